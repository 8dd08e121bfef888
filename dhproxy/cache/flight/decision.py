"""The storage decision, made when a response's head arrives and again as its body grows."""

from dhproxy.cache.entry.entry import Entry
from dhproxy.http.cache_meta import CacheMeta, Overrides
from dhproxy.http.failures import is_origin_trouble
from dhproxy.http.not_stored import NotStored
from dhproxy.http.reuse import Reuse, covers_failure, judge, worth_storing


def why_not_stored(
    status: int,
    meta: CacheMeta,
    size: int,
    largest: int,
    has_room: bool,
    replaces: Entry | None,
    now: float,
    overrides: Overrides,
) -> NotStored | None:
    """None if it is to be stored. `size` is the least that the body is known to take."""
    if not worth_storing(meta, now, overrides):
        return meta.not_stored or NotStored.NO_LIFETIME
    if size > largest:
        return NotStored.TOO_LARGE
    if not has_room:
        return NotStored.NO_ROOM
    if is_origin_trouble(status) and replaces and is_usable(replaces.meta, now, overrides):
        return NotStored.ORIGIN_ERROR
    return None


def is_usable(meta: CacheMeta, now: float, overrides: Overrides) -> bool:
    """Whether a stored response could answer a request now, or stand in for a failure."""
    return (
        covers_failure(meta, {}, now, 0, overrides)
        or judge(meta, {}, now, overrides) is not Reuse.NO
    )
