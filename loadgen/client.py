"""An HTTP client that contacts the target and nothing else, and sends paths byte for byte."""

import asyncio
import os
import re
import ssl
from collections.abc import Sequence

import aiohttp
from yarl import URL

from dhproxy.errors import DhproxyError, InputError
from loadgen.origin.bodies import SIZE_FIELD, Body

_CONNECT_SECONDS = 10
_FIELD = re.compile(r"([\w!#$%&'*+.^`|~-]+):[ \t]*([\t -~]*)", re.ASCII)


def parse_target(text: str) -> URL:
    try:
        url = URL(text if "://" in text else f"http://{text}")
        usable = url.scheme in ("http", "https") and url.host and url.port
        usable = usable and not re.search(r"[^\w.:%-]", url.raw_host or "")
    except ValueError:
        usable = False
    if not usable:
        raise InputError(f"--target {text!r} is not a URL; write one such as http://127.0.0.1:8080")
    if url.user or url.password or url.query_string or url.fragment:
        raise InputError(
            "--target takes a scheme, host, port and path only; send credentials with --header"
        )
    return url


def parse_header(text: str) -> tuple[str, str]:
    if not (match := _FIELD.fullmatch(text)):
        raise InputError(f"--header {text!r} is not a field; write one such as 'Host: example.org'")
    return match[1], match[2]


def url_for(target: URL, path: str) -> URL:
    """`path` may hold a query. Left inside the path, even an empty one arrives as it is."""
    return target.with_path(target.raw_path.rstrip("/") + path, encoded=True)


def open_session(
    timeout: float | None, headers: Sequence[tuple[str, str]] = ()
) -> aiohttp.ClientSession:
    """Callers also pass `allow_redirects=False`, which aiohttp takes only by request."""
    named = any(name.lower() == "user-agent" for name, _ in headers)
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, ttl_dns_cache=None),
        timeout=aiohttp.ClientTimeout(total=timeout),
        headers=[*headers] if named else [*headers, ("User-Agent", "loadgen")],
        skip_auto_headers=("Accept-Encoding",),
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
    )


async def read_body(response: aiohttp.ClientResponse, path: str | None) -> tuple[int, bool | None]:
    """The body's size and, if the embedded origin made it, whether it is the one for `path`."""
    promised = response.headers.get(SIZE_FIELD)
    plain = response.status == 200 and "Content-Encoding" not in response.headers
    body = Body(path) if path and promised and plain else None
    size, same = 0, True
    while chunk := await response.content.readany():
        if body and same:
            same = chunk == body.part(size, len(chunk))
        size += len(chunk)
    return size, (same and str(size) == promised) if body else None


async def require_reachable(target: URL) -> None:
    try:
        async with asyncio.timeout(_CONNECT_SECONDS):
            _, writer = await asyncio.open_connection(
                target.raw_host, target.port, ssl=target.scheme == "https"
            )
        writer.close()
    except (OSError, UnicodeError) as error:
        raise DhproxyError(
            f"cannot reach {target}: {describe(error)}; start the cache, or correct --target"
        ) from error


def describe(error: BaseException) -> str:
    """A few words that are the same for every failure of one kind, so that they can be counted."""
    match error:
        case TimeoutError():
            return "timed out"
        case ssl.SSLError() | aiohttp.ClientSSLError():
            return "TLS failed"
        case aiohttp.ClientPayloadError():
            return "body cut short"
        case aiohttp.ClientResponseError():
            return "not valid HTTP"
        case OSError(errno=int(number)):
            return os.strerror(number).lower() if number > 0 else "host name not found"
        case aiohttp.ServerDisconnectedError():
            return "connection closed"
    return "connection failed"
