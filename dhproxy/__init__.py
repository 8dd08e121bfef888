"""A caching HTTP proxy and a lab for delayed hits.

The names in `__all__` are the Python API, which docs/lab.md describes. Every module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "Bounds",
    "DhproxyError",
    "InputError",
    "Policy",
    "Result",
    "Setup",
    "TimedResult",
    "Trace",
    "optimum",
    "read_trace",
    "simulate",
]

if TYPE_CHECKING:
    from dhproxy.errors import DhproxyError, InputError
    from dhproxy.lab.api import simulate
    from dhproxy.lab.paper.optimum import optimum
    from dhproxy.lab.paper.simulator import Result
    from dhproxy.lab.timed import TimedResult
    from dhproxy.model.bounds import Bounds
    from dhproxy.policies.base import Policy, Setup
    from dhproxy.traces.read import read_trace
    from dhproxy.traces.trace import Trace
else:
    _HOMES = {
        "Bounds": "model.bounds",
        "DhproxyError": "errors",
        "InputError": "errors",
        "Policy": "policies.base",
        "Result": "lab.paper.simulator",
        "Setup": "policies.base",
        "TimedResult": "lab.timed",
        "Trace": "traces.trace",
        "optimum": "lab.paper.optimum",
        "read_trace": "traces.read",
        "simulate": "lab.api",
    }

    # Every command imports this package, so it loads nothing until a name is used.
    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__():
        return sorted({*globals(), *__all__})
