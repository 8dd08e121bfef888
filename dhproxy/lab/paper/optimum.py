"""The optimum as users call it: arguments checked, and never worse than the paper's LRU."""

from collections.abc import Callable, Iterable

from dhproxy.errors import InputError
from dhproxy.lab.extra import require
from dhproxy.lab.paper.simulator import simulate, steps_of
from dhproxy.model.bounds import Bounds
from dhproxy.model.deadline import Deadline
from dhproxy.traces.trace import Trace

TIME_LIMIT = 60.0


def optimum(
    keys: Trace | Iterable[str | None],
    *,
    k: int,
    Z: int,
    initial: Iterable[str] = (),
    time_limit: float = TIME_LIMIT,
) -> Bounds:
    """Bound the least total latency of any schedule, within `time_limit` seconds."""
    return watch_optimum(keys, k, Z, initial, time_limit, lambda bounds: None)


def watch_optimum(
    keys: Trace | Iterable[str | None],
    k: int,
    Z: int,
    initial: Iterable[str],
    time_limit: float,
    on_bounds: Callable[[Bounds], None],
) -> Bounds:
    """`optimum`, which also tells `on_bounds` of the bounds so far."""
    if not time_limit >= 0:
        raise InputError(f"the time limit is {time_limit!r}; give it in seconds, 0 or more")
    require("highspy")
    from dhproxy.model.optimum import bound_optimum

    deadline = Deadline(time_limit)
    keys, pages = steps_of(keys), list(initial)
    lru = simulate(keys, k=k, Z=Z, initial=pages, schedule=True).evictions or []
    return bound_optimum(keys, lru, k=k, Z=Z, initial=pages, deadline=deadline, on_bounds=on_bounds)
