"""The libraries that only the `lab` extra installs."""

from importlib import import_module
from types import ModuleType

from dhproxy.errors import DhproxyError


def require(module_name: str) -> ModuleType:
    """Import a module that needs the extra, or say how to install it."""
    try:
        return import_module(module_name)
    except ModuleNotFoundError as error:
        raise DhproxyError(
            f"this needs {error.name or module_name}, from the lab extra; "
            "in the dhproxy checkout, run: pip install '.[lab]'"
        ) from error
