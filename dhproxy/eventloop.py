"""Process set-up that every server and the load generator share."""

import asyncio
import contextlib
import errno
import os
from collections.abc import Coroutine, Iterator
from typing import Any, TypeVar

from dhproxy.errors import InputError, InUseError
from dhproxy.units import Address

T = TypeVar("T")

BACKLOG = 8192
"""How many connections may wait to be accepted."""


def run(main: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run`, on uvloop where it is installed, with all the sockets the system allows."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with contextlib.closing(main):  # Or a Ctrl-C before it starts would print a warning.
        try:
            from uvloop import new_event_loop
        except ImportError:
            return asyncio.run(main)
        with asyncio.Runner(loop_factory=new_event_loop) as runner:
            return runner.run(main)


@contextlib.contextmanager
def binding(address: Address, flag: str) -> Iterator[None]:
    """Turn a failure to bind into one clear line."""
    try:
        yield
    except OSError as error:
        known = error.errno is not None and error.errno > 0
        cause = os.strerror(error.errno or 0) if known else error.strerror or str(error)
        kind = InUseError if error.errno == errno.EADDRINUSE else InputError
        raise kind(
            f"cannot listen on {address}: {cause.lower()}; choose another address with {flag}"
        ) from error
