"""What a failed fetch means for the requests after it: who waits, and when to try again."""

from dataclasses import dataclass

from dhproxy.http.fields import parse_date, parse_seconds
from dhproxy.http.messages import ProxyError, Response

RETRY_SECONDS = 1.0
"""How long stale entries stand in for a failing origin before it is tried again."""
RESUME_DELAYS = (0, 0.25, 1.0)
"""Before each request in a row for the rest of a body that has broken off."""
SLOW_SECONDS = 2.0
"""A failure that took this long is as bad as a timeout."""
REMEMBERED_SECONDS = 300.0
LONGEST_PAUSE = {429: 300.0, 503: 60.0}
"""The most of a Retry-After that is heeded. Maintenance pages tend to overstate theirs."""


def is_origin_trouble(status: int) -> bool:
    """Whether the status speaks of the origin's state, and not of the page."""
    return status >= 500 or status in (408, 429)


@dataclass(frozen=True, slots=True)
class Failure:
    """The last failure of a page or of an origin. Times are Unix seconds."""

    at: float
    retry_at: float
    """Before then, no stale entry that can stand in is revalidated."""
    unreachable: bool
    """Whether there was no response, which is what `grace` covers."""
    slow: bool

    @classmethod
    def of_error(cls, error: ProxyError, seconds: float, now: float) -> "Failure":
        """`seconds` is how long the fetch waited in vain."""
        slow = not error.limit and (error.status == 504 or seconds >= SLOW_SECONDS)
        return cls(now, now + RETRY_SECONDS, True, slow)

    @classmethod
    def of_response(
        cls, response: Response, seconds: float, now: float, credentials: bool
    ) -> "Failure":
        """A pause that is asked of one user, known by `credentials`, binds nobody else."""
        pause = 0 if credentials else _pause(response, now)
        return cls(now, now + max(pause, RETRY_SECONDS), False, seconds >= SLOW_SECONDS)

    @property
    def asks_for_pause(self) -> bool:
        return self.retry_at > self.at + RETRY_SECONDS

    def prefers_stale(self, now: float, retrying: bool) -> bool:
        """Whether a request takes a stale entry at once, in place of waiting for the origin.

        After a quick failure, the one request that tries again waits for its answer.
        """
        recent = now < self.at + REMEMBERED_SECONDS
        return now < self.retry_at or (recent and (self.slow or retrying))


def _pause(response: Response, now: float) -> float:
    """RFC 9110, 10.2.3. A date is measured against the origin's own clock."""
    value = response.index.get(b"retry-after", b"")
    seconds: float | None = parse_seconds(value)
    if seconds is None:
        seconds = (parse_date(value) or 0) - (parse_date(response.index.get(b"date")) or now)
    return min(seconds, LONGEST_PAUSE.get(response.status, 0))
