"""A policy run over a trace in the paper's model: one step a request, every fetch Z steps."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, count, repeat

from dhproxy.errors import InputError
from dhproxy.policies.base import Policy, Setup
from dhproxy.policies.table import make_policy
from dhproxy.traces.trace import Trace


@dataclass(frozen=True, kw_only=True)
class Result:
    requests: int
    hits: int
    delayed_hits: int
    misses: int
    total_latency: int
    """In steps."""
    evictions: list[str | None] | None = field(default=None, repr=False)
    """If asked for, the page that left in each step. None: nothing, or a placeholder."""


def simulate(
    keys: Trace | Iterable[str | None],
    *,
    k: int,
    Z: int,
    policy: str | type[Policy] = "lru",
    initial: Iterable[str] = (),
    seed: int = 0,
    schedule: bool = False,
) -> Result:
    """Run `policy` over `keys`, where None is an idle step, starting with `initial` cached."""
    check_count("k", k)
    check_count("Z", Z)
    keys = steps_of(keys)
    chooser = make_policy(policy, Setup(k=k, delay=Z, seed=seed, future=keys))
    request, evict, admit = chooser.request, chooser.evict, chooser.admit

    # The step in which each page landed or will land, for cached pages and pages in flight.
    lands: dict[str | None, int] = {}
    for page in check_initial(initial, k):
        lands[page] = 0
        admit(page, 0, 1, Z)
    placeholders = k - len(lands)
    evictions: list[str | None] | None = [None] * len(keys) if schedule else None
    misses = delayed_hits = delayed_latency = idle = 0

    earlier_keys = chain(repeat(None, min(Z, len(keys))), keys)
    for now, key, earlier in zip(count(1), keys, earlier_keys, strict=False):
        if earlier is not None and lands.get(earlier) == now:
            if placeholders:
                placeholders -= 1
                admit(earlier, now, 1, Z)
            else:
                victim = evict(earlier, now, 1, Z)
                del lands[victim]
                if victim != earlier:
                    admit(earlier, now, 1, Z)
                if evictions:
                    evictions[now - 1] = victim
        if key is None:
            idle += 1
            continue
        request(key, now)
        ready = lands.get(key)
        if ready is None:
            lands[key] = now + Z
            misses += 1
        elif ready > now:
            delayed_hits += 1
            delayed_latency += ready - now

    requests = len(keys) - idle
    return Result(
        requests=requests,
        hits=requests - delayed_hits - misses,
        delayed_hits=delayed_hits,
        misses=misses,
        total_latency=misses * Z + delayed_latency,
        evictions=evictions,
    )


def check_count(name: str, value: object) -> None:
    if not isinstance(value, int) or value < 1:
        raise InputError(f"{name} is {value!r}; it must be a whole number, 1 or more")


def steps_of(keys: Trace | Iterable[str | None]) -> Sequence[str | None]:
    if isinstance(keys, Trace):
        return keys.keys
    # A path would pass for a trace of its letters.
    if isinstance(keys, str | bytes | os.PathLike):
        raise InputError(f"{keys!r:.80} is not a list of keys; for a file, pass read_trace(path)")
    return keys if isinstance(keys, Sequence) else list(keys)


def check_initial(initial: Iterable[str], k: int) -> list[str]:
    pages = list(initial)
    if len(set(pages)) < len(pages):
        raise InputError("the initial cache names a page twice; name each page once")
    if len(pages) > k:
        raise InputError(f"the initial cache has {len(pages)} pages, but k is {k}; name fewer")
    return pages
