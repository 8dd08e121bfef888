"""What each reason for going to the origin has cost, and each URL's last such requests.

Hits never come here. Every table is bounded, and none holds a cookie's value.
"""

import re
from collections import OrderedDict
from collections.abc import Callable
from heapq import nlargest
from typing import NamedTuple

from dhproxy.cache.key import normal_target, site_and_normal_target
from dhproxy.http.messages import Request
from dhproxy.http.not_stored import Cause, Missed, NotStored, Reason
from dhproxy.outcome import Outcome

RECENT_URLS = 2000
RECENT_REQUESTS = 5
_BATCH = 64
_EXAMPLES, _MOST_CANDIDATES = 8, 64
_LONGEST_URL = 1024
_LONGEST_SITE = 100
_LONGEST_NAMES = 200
_MOST_CAUSES = 12
_LONGEST_HEADER = 64
_ABOUT_COOKIES = frozenset({NotStored.COOKIE, NotStored.BYPASS_COOKIE, Missed.VARIANT})
_QUOTED = re.compile(rb'"[^"]*"?')
# A cookie without a name is all value, which may end in the `=` of Base64.
_COOKIE_NAME = re.compile(rb"(?:^|;) *([-.\w]{1,64})=[^=;]")


class Wait(NamedTuple):
    """A request's wait for one fetch. One that was refused a share of it goes on to another."""

    reason: Reason
    seconds: float
    causes: tuple[Cause, ...] = ()


class PastRequest(NamedTuple):
    at: float
    """Unix time."""
    method: bytes
    status: int
    outcome: Outcome
    reason: Reason
    waited: float
    refused: Reason | None
    """Why it could not share a fetch that it had first waited for."""
    cookie_names: bytes
    """With spaces between them. Only for the reasons that cookies bear on."""
    causes: tuple[Cause, ...]
    """All that the heads showed against storing its response."""


class Tally:
    __slots__ = ("_examples", "last", "last_at", "requests", "seconds")

    def __init__(self) -> None:
        self.requests = 0
        self.seconds = 0.0
        self.last_at = 0.0
        self.last: tuple[str, PastRequest] | None = None
        """The last request with this reason, and its url."""
        self._examples: dict[str, float] = {}

    def add_wait(self, url: str, seconds: float, now: float) -> None:
        self.seconds += seconds
        self.last_at = now
        if url in self._examples:
            self._examples[url] += seconds
        elif url:
            if len(self._examples) >= _MOST_CANDIDATES:
                self._examples = {kept: self._examples[kept] for kept in self.examples()}
            self._examples[url] = seconds

    def examples(self) -> list[str]:
        """The urls that waited longest, of those remembered."""
        return sorted(self._examples, key=self._examples.__getitem__, reverse=True)[:_EXAMPLES]


_Recent = OrderedDict[tuple[str, int], tuple[PastRequest, ...]]
"""By site and the hash of the target, so that a long URL takes no more room."""


class Reasons:
    """Requests are entered a batch at a time, which is quicker, and before anything is read."""

    def __init__(self) -> None:
        self._tallies: dict[Reason, Tally] = {reason: Tally() for reason in (*NotStored, *Missed)}
        self._batch: list[tuple[str, bytes, int, Outcome, list[Wait], float, bytes]] = []
        # Apart, so that a crawler's first requests do not push out the reasons worth reading.
        self._cold: _Recent = OrderedDict()
        self._others: _Recent = OrderedDict()

    def add(
        self,
        url: str,
        request: Request,
        status: int,
        outcome: Outcome,
        waits: list[Wait],
        now: float,
    ) -> None:
        """The last of `waits` brought the reply. `url` is empty if the request had no route."""
        reason, _, causes = waits[-1]
        about_cookies = reason in _ABOUT_COOKIES
        if causes:
            causes = tuple(c for c in causes[:_MOST_CAUSES] if len(c.header) <= _LONGEST_HEADER)
            about_cookies |= any(cause.reason in _ABOUT_COOKIES for cause in causes)
            waits = [*waits[:-1], Wait(reason, waits[-1].seconds, causes)]
        names = _cookie_names(request) if about_cookies else b""
        self._batch.append((url, request.method, status, outcome, waits, now, names))
        if len(self._batch) >= _BATCH or len(url) > _LONGEST_URL:
            self._enter_batch()

    @property
    def tallies(self) -> dict[Reason, Tally]:
        self._enter_batch()
        return self._tallies

    def _enter_batch(self) -> None:
        batch, self._batch, tallies, cold = self._batch, [], self._tallies, Missed.COLD
        for url, method, status, outcome, waits, now, names in batch:
            routed, waited = "/" in url, 0.0  # `OPTIONS *` has no page.
            example = url if routed and len(url) <= _LONGEST_URL else ""
            for reason, seconds, _ in waits:
                tallies[reason].add_wait(example, seconds, now)
                waited += seconds
            reason, _, causes = waits[-1]
            tallies[reason].requests += 1
            if not routed:
                continue
            refused = waits[0].reason if len(waits) > 1 else None
            past = PastRequest(now, method, status, outcome, reason, waited, refused, names, causes)
            if example:
                tallies[reason].last = example, past
            recent = self._cold if reason is cold else self._others
            site, target = site_and_normal_target(url)
            key = site[:_LONGEST_SITE], hash(target)
            recent[key] = (past, *recent.pop(key, ()))[:RECENT_REQUESTS]
            if len(recent) > RECENT_URLS:
                recent.popitem(last=False)

    def recent(self, target: str, reaches: Callable[[str], bool]) -> list[tuple[str, PastRequest]]:
        """The last requests for any spelling of `target`, with their sites, newest first."""
        self._enter_batch()
        wanted = hash(normal_target(target))
        found = [
            (site, past)
            for recent in (self._others, self._cold)
            for (site, hashed), requests in recent.items()
            if hashed == wanted and reaches(site)
            for past in requests
        ]
        return nlargest(RECENT_REQUESTS, found, key=lambda item: item[1].at)


def _cookie_names(request: Request) -> bytes:
    cookies = _QUOTED.sub(b"_", request.index.get(b"cookie", b""))
    names = b" ".join([*_COOKIE_NAME.findall(cookies), b""])
    return names[:_LONGEST_NAMES].rpartition(b" ")[0]
