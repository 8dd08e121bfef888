"""Why no connection to an origin was made: in full for the operator, and in short for a client."""

import errno
import os
import socket
import ssl

from dhproxy.server.config.origins import Origin
from dhproxy.server.upstream.base import UnreachedError
from dhproxy.server.upstream.http1.forward_proxy import ForwardProxyError

_WRONG_NAME = "is for another name", "see --origin-name"
# By OpenSSL's X509_V_ERR codes.
_FLAWS = {
    9: ("is not valid yet", "check the clocks"),
    10: ("has expired", "renew it"),
    62: _WRONG_NAME,
    64: _WRONG_NAME,
}
_UNTRUSTED = "is not trusted", "see --origin-ca"
_NOT_TLS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "PACKET_LENGTH_TOO_LONG")


def is_out_of_files(error: object) -> bool:
    return isinstance(error, OSError) and error.errno == errno.EMFILE


def for_client(error: OSError) -> UnreachedError:
    """It names no host."""
    if isinstance(error, TimeoutError):
        return UnreachedError(504, "the origin could not be reached in time")
    if isinstance(error, ssl.SSLCertVerificationError):
        flaw, _ = _FLAWS.get(error.verify_code, _UNTRUSTED)
        return UnreachedError(502, f"the origin's certificate {flaw}")
    if isinstance(error, ssl.SSLError):
        return UnreachedError(502, f"the TLS handshake with the origin failed ({_reason(error)})")
    if isinstance(error, ForwardProxyError):
        return UnreachedError(502, str(error))
    return UnreachedError(502, "the origin could not be reached")


def for_operator(error: OSError, origin: Origin) -> str:
    """The cause, and what to do."""
    if isinstance(error, ssl.SSLCertVerificationError):
        flaw, advice = _FLAWS.get(error.verify_code, _UNTRUSTED)
        return f"its certificate {flaw} ({error.verify_message}); {advice}"
    if isinstance(error, ssl.SSLError):
        if getattr(error, "reason", None) in _NOT_TLS:
            return "the TLS handshake failed; if it speaks plain HTTP, write http://"
        return f"the TLS handshake failed ({_reason(error)}); if it needs a name, see --origin-name"
    if isinstance(error, ForwardProxyError):
        return f"{error}; see --origin-proxy"
    through = f"through the proxy {origin.proxy}: " if origin.proxy else ""
    if isinstance(error, ConnectionRefusedError):
        return f"{through}connection refused; check that it is running, and its address"
    if isinstance(error, socket.gaierror):
        cause = "its name is not known"
    elif isinstance(error, TimeoutError):
        cause = "no connection in time"
    else:
        cause = os.strerror(error.errno).lower() if error.errno else str(error) or "it hung up"
    return (
        f"{through}{cause}; {'raise ulimit -n' if is_out_of_files(error) else 'check its address'}"
    )


def _reason(error: ssl.SSLError) -> str:
    return (getattr(error, "reason", None) or "it hung up").lower().replace("_", " ")
