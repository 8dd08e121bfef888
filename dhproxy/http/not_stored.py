"""Why a response was not stored, or was not in the cache when it was asked for."""

from enum import StrEnum
from typing import NamedTuple


class NotStored(StrEnum):
    METHOD = "method"
    CACHE_OFF = "cache-off"
    BYPASS_COOKIE = "bypass-cookie"
    WEBSOCKET = "websocket"
    PRECONDITION = "precondition"
    """The request has If-Match or If-Unmodified-Since."""
    REQUEST_BODY = "request-body"
    MUTATION = "mutation"
    """Its method is in `--cache-methods`, but it may change something."""
    MAX_FORWARDS = "max-forwards"
    REQUEST_NO_STORE = "request-no-store"
    """These pass the cache by. The rest are found in the response, or befall its fetch."""

    NO_STORE = "no-store"
    PRIVATE = "private"
    SET_COOKIE = "set-cookie"
    STATUS = "status"
    """It speaks of one request, or is not cacheable without a lifetime from the origin."""
    EVENT_STREAM = "event-stream"
    VARY = "vary"
    """No other request can match what it varies by."""
    AUTHORIZATION = "authorization"
    COOKIE = "cookie"
    NO_LIFETIME = "no-lifetime"
    """It has neither freshness nor a validator."""
    HEAD = "head"
    """It answers a HEAD, and so has no body."""
    TOO_LARGE = "too-large"
    NO_ROOM = "no-room"
    """Other fetches had taken the memory for bodies on their way."""
    ORIGIN_ERROR = "origin-error"
    """The fetch failed, or brought an error that is worth less than the stored response."""
    ERROR = "error"
    """The proxy answered for itself."""
    PURGED = "purged"
    SUPERSEDED = "superseded"
    """A fetch that began later had already landed."""
    NOT_ADMITTED = "not-admitted"
    """The eviction policy preferred what it had."""


class Missed(StrEnum):
    """Why a request waited for the origin, though the response that it got was stored."""

    COLD = "cold"
    """Nothing was stored: it is the first request, or the entry was evicted or purged."""
    EXPIRED = "expired"
    VARIANT = "variant"
    """Only other variants were stored."""
    CLIENT_REFRESH = "client-refresh"
    MUST_VALIDATE = "must-validate"
    """Each use of the response needs the origin's consent."""


Reason = NotStored | Missed


class Cause(NamedTuple):
    """One of the things, perhaps several, that keep a response from being stored."""

    reason: NotStored
    header: bytes = b""
    """The field to blame, in lower case."""
