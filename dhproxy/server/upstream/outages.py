"""Which routes' origins are failing as a whole, judged by how their fetches have ended.

`health` knows each member of a pool. A failure here is one that no member made good.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace

from dhproxy.http.failures import RETRY_SECONDS, Failure
from dhproxy.server.config.routes import Route

_MOST_PAGES = 256


@dataclass(slots=True)
class _Record:
    failure: Failure | None = None
    failed: float = -math.inf
    answered: float = -math.inf
    troubled: set[int] = field(default_factory=set)
    """Hashes of the urls that have failed since the last answer."""
    broken: set[int] = field(default_factory=set)
    """Of those whose last fetch failed before the origin answered for another."""


class Outages:
    """`began` and `ended` are a fetch's monotonic times, and `now` is the Unix time."""

    def __init__(self) -> None:
        self._records: defaultdict[str, _Record] = defaultdict(_Record)

    def failure_of(self, route: Route) -> Failure | None:
        return self._records[route.authorities].failure

    def is_failing(self, route: Route, now: float) -> bool:
        """Whether the origin should be spared every fetch that can be done without."""
        failure = self.failure_of(route)
        return failure is not None and failure.prefers_stale(now, retrying=False)

    def is_in_doubt(self, route: Route, now: float) -> bool:
        """Whether it is failing, or may be beginning to: its last fetch failed."""
        return bool(self._records[route.authorities].troubled) or self.is_failing(route, now)

    def note_trouble(self, route: Route, url: str | None) -> None:
        """`url` is None if no response came. A page known to fail by itself raises no doubt."""
        record = self._records[route.authorities]
        if hash(url) not in record.broken and len(record.troubled) < _MOST_PAGES:
            record.troubled.add(hash(url))

    def note_answer(self, route: Route, url: str, began: float, ended: float) -> None:
        """An answer ends an outage, but not a pause that was asked for after its request."""
        record = self._records[route.authorities]
        record.answered = ended
        if record.troubled:
            earlier = record.broken if len(record.broken) < _MOST_PAGES else set()
            record.broken, record.troubled = (earlier | record.troubled) - {hash(None)}, set()
        record.broken.discard(hash(url))
        if record.failure and (began >= record.failed or not record.failure.asks_for_pause):
            record.failure = None

    def note_failure(self, route: Route, failure: Failure, began: float, ended: float) -> None:
        """A quick failure costs the next request little, and so stays with its page. So does a
        slow one, if the origin answered other fetches meanwhile.
        """
        record = self._records[route.authorities]
        if failure.asks_for_pause:
            record.failure, record.failed = failure, ended
        elif failure.slow and record.answered <= began:
            # Fetches that time out one after another must not keep putting off the next try.
            retry_at = (record.failure or failure).retry_at
            record.failure, record.failed = replace(failure, retry_at=retry_at), ended

    def note_retry(self, route: Route, now: float) -> None:
        """Space the tries out, however many pages have expired."""
        record = self._records[route.authorities]
        if record.failure and self.is_failing(route, now):
            retry_at = now + RETRY_SECONDS
            record.failure = replace(record.failure, at=now, retry_at=retry_at)
