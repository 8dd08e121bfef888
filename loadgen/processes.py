"""An origin and a proxy as child processes, on free ports, that never outlive their parent.

with start_origin("--delay", "50ms") as origin, start_proxy(origin.url, "-k", 16) as proxy:
    ...  # proxy.url, proxy.admin, proxy.process.pid
"""

import os
import re
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from queue import Empty, SimpleQueue

from dhproxy.errors import DhproxyError, InputError
from loadgen.exit_with_parent import GRACE

FREE_PORT = "127.0.0.1:0"
_START_SECONDS = 60
_SERVING = re.compile(
    r": serving (?P<url>https?://[^\s,]+)[^,]*(?:, admin (?P<admin>https?://[^\s,]+))?"
)


@dataclass(frozen=True)
class Server:
    url: str
    admin: str
    """Empty for an origin."""
    process: subprocess.Popen[str]
    log: deque[str]
    """The last lines of its stderr."""


def start_origin(*flags: object) -> AbstractContextManager[Server]:
    """`loadgen origin`, with any further flags."""
    return _start("loadgen", "origin", *_on_free_ports(flags, "--listen"))


def start_proxy(origin: str, *flags: object) -> AbstractContextManager[Server]:
    """`dhproxy serve` in front of the URL `origin`, with any further flags."""
    words = _on_free_ports(flags, "--listen", "--admin")
    return _start("dhproxy", "serve", "--origin", origin, *words)


@contextmanager
def sigterm_interrupts() -> Iterator[None]:
    """Make SIGTERM unwind as Ctrl-C does, so that children are gone before their parent is."""
    # A shell starts background jobs with SIGINT ignored.
    interrupt = signal.signal(signal.SIGINT, signal.default_int_handler)
    terminate = signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, terminate)
        signal.signal(signal.SIGINT, interrupt)


def _on_free_ports(flags: Iterable[object], *addresses: str) -> list[str]:
    words = [str(flag) for flag in flags]
    given = {word.partition("=")[0] for word in words}
    return words + [f"{flag}={FREE_PORT}" for flag in addresses if flag not in given]


@contextmanager
def _start(program: str, command: str, *flags: str) -> Iterator[Server]:
    # The settings of a real proxy, such as its snapshot file, are not for this one to use.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("DHPROXY_")}
    # In a session of its own the child does not see the terminal's Ctrl-C, so it keeps
    # answering until its parent has finished with it.
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "loadgen.exit_with_parent", program, command, *flags],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        env=environment,
        text=True,
        errors="replace",
        start_new_session=True,
    ) as process:
        log: deque[str] = deque(maxlen=200)
        serving: SimpleQueue[re.Match[str] | None] = SimpleQueue()
        reader = threading.Thread(target=_drain, args=(process.stderr, log, serving), daemon=True)
        reader.start()
        try:
            match = None
            with suppress(Empty):
                match = serving.get(timeout=_START_SECONDS)
            if not match:
                raise _failure(f"{program} {command}", process, log)
            yield Server(match["url"], match["admin"] or "", process, log)
        finally:
            _stop(process)
            reader.join()


def _drain(
    lines: Iterable[str], log: deque[str], serving: SimpleQueue[re.Match[str] | None]
) -> None:
    for line in lines:
        log.append(line.rstrip())
        if match := _SERVING.search(line):
            serving.put(match)
    serving.put(None)


def _failure(name: str, process: subprocess.Popen[str], log: deque[str]) -> DhproxyError:
    with suppress(subprocess.TimeoutExpired):
        process.wait(GRACE)
    kind = InputError if process.returncode == 2 else DhproxyError
    return kind(f"`{name}` did not start: {log[-1] if log else 'it printed nothing'}")


def _stop(process: subprocess.Popen[str]) -> None:
    process.terminate()
    try:
        with suppress(subprocess.TimeoutExpired):
            process.wait(GRACE)
    finally:
        process.kill()
        process.wait()
