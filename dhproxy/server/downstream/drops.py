"""Why the proxy ends a client's connection, or one HTTP/2 stream, without a whole reply."""

from enum import StrEnum, auto


class DropCause(StrEnum):
    STALLED = auto()
    """It took no byte for `client_timeout`."""
    MEMORY = auto()
    """It was reading an evicted body, and such bodies were past their budget."""
    BROKEN_REPLY = auto()
    """The origin broke off, or the request's body did, after the reply had begun."""
    HALF_CLOSED = auto()
    """It closed its side, and its event stream fell silent or a new client needed its place."""
    HANDSHAKE_TIMEOUT = auto()
    TLS_ERROR = auto()
    MAX_CONNECTIONS = auto()
    """It was refused, and so were too many after it to wait until it had read its 503."""
    PROTOCOL_ERROR = auto()
    """It broke the rules of HTTP/2 for the whole connection."""
    EXCESS = auto()
    """It went past a limit of HTTP/2 on header fields, resets or idle frames."""
    SHUTDOWN = auto()
