"""A trace in memory, whichever format it came from."""

import operator
import re
from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import compress, count, repeat

_URL = re.compile(r"(?is)https?://(?:[^/?#@]*@)?([^/?#]*)(.*)")
_LONGEST_HEAD = 2048
_RANGE = re.compile(r"bytes=([0-9]{1,15})-([0-9]{0,19})")


class CacheStatus(StrEnum):
    """What the cache that wrote a log did with a request."""

    HIT = "hit"
    """Served from the cache without waiting for the origin, whether fresh or stale."""
    DELAYED_HIT = "delayed_hit"
    """Waited for a fetch that another request had started."""
    MISS = "miss"
    """Fetched, because the response was absent or had expired."""
    REVALIDATED = "revalidated"
    """Served from the cache once the origin had confirmed it."""
    UNCACHEABLE = "uncacheable"
    """Passed to the origin, and not for storing."""


@dataclass
class Trace:
    """Parallel columns with one row a step, in time order.

    A column that the file lacks is None, and so is a cell that is not known.
    """

    keys: list[str | None]
    """What each step requests. None is an idle step. In a log of several hosts, a URL."""
    times: list[float] | None = None
    """Seconds, on the file's own epoch."""
    sizes: list[int | None] | None = None
    """Bytes, where known."""
    delays: list[float | None] | None = None
    """Seconds that the origin took, where known. A hit has none."""
    format: str = "keys"
    notes: list[str] = field(default_factory=list)
    """What was assumed or left out while reading, for the user."""
    hosts: list[str | None] | None = None
    """The host asked for, in lower case, where the log has it apart from the key."""
    methods: list[str | None] | None = None
    """GET or HEAD."""
    statuses: list[int | None] | None = None
    """The response's status code."""
    cache_statuses: list[CacheStatus | None] | None = None
    ranges: list[str | None] | None = None
    """The Range header's value, such as `bytes=0-1023`."""
    clients: list[str | None] | None = field(default=None, kw_only=True)
    """Who asked: an address without its port, or a name."""
    referers: list[str | None] | None = field(default=None, kw_only=True)
    """The Referer header's value. `referring_keys` gives the key of the page that it names."""

    @property
    def requests(self) -> int:
        return len(self.keys) - self.keys.count(None)


def least_sizes(trace: Trace) -> list[int | None] | None:
    """How large each row shows its whole page to be, at least.

    A partial response reaches to the end of its part. Logs give the size of the part or that of
    the page, so the range's own end bounds what is added. A 304 or a HEAD shows nothing, unless
    its size is too large to be that of a head.
    """
    if not (trace.sizes and (trace.ranges or trace.statuses or trace.methods)):
        return trace.sizes
    sizes = trace.sizes.copy()
    for column, bodiless in ((trace.statuses, 304), (trace.methods, "HEAD")):
        for step in compress(count(), map(operator.eq, column or (), repeat(bodiless))):
            if (sizes[step] or 0) < _LONGEST_HEAD:
                sizes[step] = None
    ranges = trace.ranges or []
    for step in compress(count(), ranges):
        is_partial = not trace.statuses or trace.statuses[step] in (206, None)
        part = _RANGE.fullmatch(ranges[step] or "")
        if is_partial and part and (size := sizes[step]):
            end = int(part[1]) + size
            sizes[step] = max(size, min(end, int(part[2]) + 1)) if part[2] else end
    return sizes


def referring_keys(trace: Trace) -> list[str | None] | None:
    """For each row, the key of the page in this trace that its Referer names, if there is one.

    A log that names no host is taken to be of the site that refers to its pages most often.
    """
    if not trace.referers:
        return None
    counts = Counter(filter(None, trace.referers))
    urls = {url: host_and_target(url.partition("#")[0]) for url in counts}
    keys = {host_and_target(key): key for key in dict.fromkeys(trace.keys) if key}
    sites = Counter[str | None]()
    for url, (host, target) in urls.items():
        if host and (None, target) in keys:
            sites[host] += counts[url]
    own = set(filter(None, trace.hosts or ())) or dict(sites.most_common(1))
    pages: dict[str | None, str | None] = {
        url: keys.get((host, target)) or (keys.get((None, target)) if host in own else None)
        for url, (host, target) in urls.items()
    }
    return list(map(pages.get, trace.referers))


def host_and_target(key: str, host: str | None = None) -> tuple[str | None, str]:
    """A row's host and request target, from its key and its cell in `Trace.hosts`.

    A key that is not a URL is returned as it is, even if it is an id and not a path.
    """
    url = _URL.fullmatch(key)
    if url is None:
        return host, key
    return site(url[1]) or host, url[2] if url[2].startswith("/") else f"/{url[2]}"


def site(authority: str) -> str | None:
    """One spelling of a host: in lower case, without a default port. None for no host."""
    host = re.sub(r":(?:80|443)$", "", authority.strip().lower())
    return None if host in ("", "-", "_", "null") else host
