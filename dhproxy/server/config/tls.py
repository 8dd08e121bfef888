"""The certificates that are trusted for origins."""

import contextlib
import ssl
from collections.abc import Iterator
from typing import NamedTuple

from dhproxy.errors import InputError
from dhproxy.server.config.settings import Settings


class Trust(NamedTuple):
    origins: ssl.SSLContext
    others: ssl.SSLContext
    """For fallbacks and where redirects lead. The system's certificates always hold for those."""


def for_origins(settings: Settings) -> Trust:
    leads_on = any(route.follow_redirects or route.fallbacks for route in settings.routes)
    leads_on |= settings.forwarding is not None
    if not (leads_on or settings.origin_ca or any(o.scheme == "https" for o in settings.origins)):
        unused = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Loading the system's takes a while.
        return Trust(unused, unused)
    origins = others = _trusting(settings.origin_ca)
    if leads_on and settings.origin_ca:
        others = _trusting(settings.origin_ca)
        others.load_default_certs()
    return Trust(origins, others)


def _trusting(file: str | None) -> ssl.SSLContext:
    with reading(f"--origin-ca {file}", "certificates in PEM form"):
        context = ssl.create_default_context(cafile=file)
    # Python's defaults vary. As in curl, a leaf may be trusted, and a CA may lack extensions.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.set_alpn_protocols(["http/1.1"])
    return context


@contextlib.contextmanager
def reading(files: str, wanted: str) -> Iterator[None]:
    try:
        yield
    except ssl.SSLError as error:
        raise InputError(f"cannot use {files}; give {wanted}") from error
    except OSError as error:
        raise InputError(f"cannot read {files}: {(error.strerror or '').lower()}") from error
