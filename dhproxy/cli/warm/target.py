"""The one server that warming talks to. A page's own host goes only in the Host header."""

import contextlib
import re
from collections.abc import AsyncIterator
from typing import NamedTuple
from urllib.parse import urljoin

import aiohttp
from yarl import URL

from dhproxy.cli.warm.lists import MOST_BYTES, Page, page_at
from dhproxy.errors import DhproxyError, InputError

_CODINGS = "gzip, deflate, br, zstd"
_MOST_REDIRECTS = 5
_REDIRECTS = (301, 302, 303, 307, 308)
_WORTH_DRAINING = 2**20
"""A longer body that is not being stored costs more than a new connection."""
_OURS = re.compile(r"(?:^|,)\s*dhproxy\s*;([^,]*)")


class Result(NamedTuple):
    outcome: str
    """stored, already_cached, not_stored or failed."""
    reason: str = ""


class PageError(Exception):
    """One request failed, and the others may not."""


def result_of(status: int, cache_status: str) -> Result:
    if status >= 400:
        return Result("failed", f"status {status}")
    if not (members := _OURS.findall(cache_status)):
        return Result("failed", "no Cache-Status from dhproxy; is --target the clients' port?")
    said = dict(part.strip().partition("=")[::2] for part in members[-1].split(";"))
    if said.get("detail") == "stale":
        return Result("failed", "the origin failed, and a stale copy was served")
    if "detail" in said:
        return Result("not_stored", said["detail"])
    return Result("already_cached" if "hit" in said or "collapsed" in said else "stored")


class Target:
    def __init__(
        self, session: aiohttp.ClientSession, url: URL, host: str, headers: dict[str, str]
    ) -> None:
        self.host = host
        """For pages that name none."""
        self._session = session
        self._url = url
        self._headers = {"User-Agent": "dhproxy-warm", **headers}

    async def warm(self, page: Page) -> Result:
        try:
            async with self._get(page, {"Accept-Encoding": _CODINGS, **self._headers}) as response:
                members = ",".join(response.headers.getall("Cache-Status", ()))
                result = result_of(response.status, members)
                length = response.content_length
                if result.outcome == "stored" or (length is not None and length < _WORTH_DRAINING):
                    async for _ in response.content.iter_any():
                        pass
                return result
        except PageError as error:
            return Result("failed", str(error))

    async def download(self, page: Page) -> list[bytes]:
        """A sitemap, perhaps packed, and cut off just past its limit. Raises PageError."""
        async with self._get(page, {**self._headers, "Accept-Encoding": "gzip"}) as response:
            if response.status in _REDIRECTS:
                raise PageError("redirects to another host")
            if response.status != 200:
                raise PageError(f"status {response.status}")
            chunks, size = [], 0
            while size <= MOST_BYTES and (chunk := await response.content.readany()):
                chunks.append(chunk)
                size += len(chunk)
            return chunks

    @contextlib.asynccontextmanager
    async def _get(
        self, page: Page, headers: dict[str, str]
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Follows redirects within the page's host."""
        host = page.host or self.host
        try:
            for _ in range(_MOST_REDIRECTS + 1):
                async with self._session.get(
                    URL(f"{self._url}{page.target}", encoded=True),
                    headers={"Host": host, **headers},
                    allow_redirects=False,
                ) as response:
                    following = _redirected(response, Page(host, page.target))
                    if following is None:
                        yield response
                        return
                page = following
        except aiohttp.ClientSSLError as error:
            raise DhproxyError(f"{self._url}: {error.os_error}; --ca names whom to trust") from None
        except aiohttp.ClientConnectorError:
            raise DhproxyError(f"cannot connect to {self._url}; is the proxy running?") from None
        except TimeoutError:
            raise PageError("nothing came within --timeout") from None
        except aiohttp.ClientError:
            raise PageError("the response was cut short or malformed") from None
        raise PageError(f"more than {_MOST_REDIRECTS} redirects; does the site need HTTPS?")


def _redirected(response: aiohttp.ClientResponse, page: Page) -> Page | None:
    if response.status not in _REDIRECTS or "Location" not in response.headers:
        return None
    try:
        following = page_at(urljoin(f"http://{page}", response.headers["Location"]))
    except (InputError, ValueError):
        return None
    return following if following.host == page.host else None
