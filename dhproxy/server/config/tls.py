"""The certificates that are trusted for origins."""

import contextlib
import ssl
from collections.abc import Iterator

from dhproxy.errors import InputError
from dhproxy.server.config.settings import Settings


def for_origins(settings: Settings) -> ssl.SSLContext:
    secure = any(origin.scheme == "https" for origin in settings.origins)
    if not (secure or settings.origin_ca or any(r.follow_redirects for r in settings.routes)):
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Loading the system's takes a while.
    with reading(f"--origin-ca {settings.origin_ca}", "certificates in PEM form"):
        context = ssl.create_default_context(cafile=settings.origin_ca)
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
