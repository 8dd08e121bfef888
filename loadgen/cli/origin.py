"""`loadgen origin`."""

import random
from typing import Annotated

from cyclopts import Parameter

from dhproxy import eventloop
from dhproxy.cli.common.shell import DURATION, SIZE, note
from dhproxy.cli.common.trace_options import TraceOptions, load_trace
from dhproxy.errors import InputError
from dhproxy.traces.trace import Trace
from dhproxy.units import format_duration, format_size, parse_address
from loadgen.origin.profile import Distribution, OriginProfile, delays_in, sizes_in

_DELAY = 0.1
_SIZE = 1024


def origin(
    *more_files: str,
    listen: str = "127.0.0.1:8000",
    delay: Annotated[float | None, DURATION] = None,
    delay_distribution: Distribution = "fixed",
    size: Annotated[int | None, SIZE] = None,
    ttl: Annotated[float, DURATION, Parameter(show_default=False)] = 86400,
    trace: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    seed: int = 0,
    reading: TraceOptions | None = None,
) -> None:
    """Serve every path, after a delay, with a body that `replay` can verify.

    Parameters
    ----------
    more_files
        The rest of a rotated set, as in --trace access.log*.
    listen
        HOST:PORT. Port 0 picks a free one.
    delay
        The mean time that a fetch takes. The default is the trace's, or else 100ms.
    delay_distribution
        How delays spread about that mean.
    size
        The size of a body. The default is the trace's, or else 1KiB.
    ttl
        How long caches may keep a response. The default is 1d.
    trace
        Take each key's size and delay from this trace.
    seed
        Seeds the delays.
    """
    from loadgen.origin.server import Origin

    address = parse_address(listen)
    if trace is None and more_files:
        raise InputError(f"unexpected {more_files[0]!r}; name a trace with --trace FILE")
    if trace is None and reading not in (None, TraceOptions()):
        raise InputError("flags for reading a trace need one; name it with --trace FILE")
    known = Trace([]) if trace is None else load_trace([trace, *more_files], reading)
    profile = OriginProfile(
        size=_SIZE if size is None else size,
        delay=_DELAY if delay is None else delay,
        sizes=sizes_in(known) if size is None else {},
        delays=delays_in(known) if delay is None else {},
        distribution=delay_distribution,
        rng=random.Random(seed),
    )
    if trace is not None:
        sizes = "from the trace" if profile.sizes else format_size(profile.size)
        delays = "from the trace" if profile.delays else format_duration(profile.delay)
        note(f"sizes: {sizes}; delays: {delays}")
    server = Origin(profile, ttl)
    eventloop.run(server.serve(address, lambda url: note(f"loadgen: serving {url}")))
    note(f"loadgen: answered {server.fetches:,} fetches")
