"""`dhproxy warm`."""

import asyncio
import contextlib
import re
import ssl
import sys
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from typing import Annotated

import aiohttp
from cyclopts import Parameter
from yarl import URL

from dhproxy.cli.common.progress import progress_bar
from dhproxy.cli.common.shell import COUNT, DURATION, JsonFlag, counted, note, print_json, printable
from dhproxy.cli.warm import lists
from dhproxy.cli.warm.lists import MOST_URLS, Listed, Page, page_at
from dhproxy.cli.warm.target import PageError, Result, Target
from dhproxy.errors import DhproxyError, InputError
from dhproxy.server.admin.advice import ADVICE
from dhproxy.traces.input.source import BLOCK

_MOST_AT_ONCE = 1000
_MOST_SITEMAPS = 50_000
_EXAMPLES = 5
_OUTCOMES = ("stored", "already_cached", "not_stored", "failed")
_FIELD = re.compile(r"([-!#$%&'*+.^`|~\w]+):[ \t]*([ -~]*)", re.ASCII)
_Results = dict[Result, list[Page]]


def warm(
    file: Annotated[str, Parameter(allow_leading_hyphen=True)],
    /,
    *,
    target: str,
    concurrency: Annotated[int, COUNT] = 4,
    host: str | None = None,
    header: Annotated[tuple[str, ...], Parameter(show_default=False, metavar="FIELD")] = (),
    timeout: Annotated[float, DURATION] = 60,
    ca: str | None = None,
    json_output: JsonFlag = False,
) -> int:
    """Fill a proxy's cache from a list of URLs or a sitemap.

    Parameters
    ----------
    file
        URLs or paths, one a line; a sitemap; or an index of sitemaps. It may be gzipped. - is
        standard input, and a URL is fetched through the target.
    target
        The proxy's address for clients, such as http://127.0.0.1:8080. Nothing else is contacted.
    concurrency
        The most requests at once.
    host
        The site's name, for paths without one. The target's if none.
    header
        A header that visitors' requests have, such as 'X-Forwarded-Proto: https'. May be repeated.
    timeout
        The longest silence to bear within one request.
    ca
        Trust the certificates in this file for an HTTPS target.
    """
    url = _target_url(target)
    if concurrency > _MOST_AT_ONCE or timeout <= 0:
        raise InputError(f"give a --concurrency up to {_MOST_AT_ONCE}, and a --timeout above zero")
    default_host = page_at(f"//{host}" if host else str(url)).host
    headers = dict(map(_header, header))
    is_url = re.match(r"(?i)https?://", file)
    listed = Listed([page_at(file)], are_sitemaps=True) if is_url else _read_file(file)

    async def run() -> _Results:
        async with aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=concurrency, ssl=_trust(ca)),
            timeout=aiohttp.ClientTimeout(sock_connect=timeout, sock_read=timeout),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            max_field_size=2**16,  # A page may have thousands of tags.
        ) as session:
            return await _warm_all(Target(session, url, default_host, headers), listed, concurrency)

    if not (results := asyncio.run(run())):
        raise InputError(f"{file}: lists no URLs")
    (_print_json if json_output else _print)(results)
    return int(_count(results, "failed") > 0)


def _target_url(text: str) -> URL:
    with contextlib.suppress(ValueError):
        url = URL(text if "://" in text else f"http://{text}")
        if url.scheme in ("http", "https") and url.host and url.path_qs in ("", "/"):
            return url.origin()
    raise InputError("give --target a URL with no path, such as http://127.0.0.1:8080")


def _header(text: str) -> tuple[str, str]:
    """No error shows the value, which may be a credential."""
    if (field := _FIELD.fullmatch(text)) is None:
        raise InputError("give --header a name and a value, such as 'X-Forwarded-Proto: https'")
    if field[1].title() == "Host":
        raise InputError("name the site with --host, not with --header")
    return field[1].title(), field[2].rstrip()


def _trust(ca: str | None) -> ssl.SSLContext | bool:
    try:
        return ssl.create_default_context(cafile=ca) if ca else True
    except OSError:
        raise InputError(f"--ca: {ca} is not a readable file of PEM certificates") from None


def _read_file(name: str) -> Listed:
    try:
        with open(sys.stdin.fileno() if name == "-" else name, "rb", closefd=name != "-") as file:
            return lists.read(iter(lambda: file.read(BLOCK), b""), note)
    except OSError as error:
        raise InputError(f"{name}: {(error.strerror or str(error)).lower()}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


async def _warm_all(target: Target, listed: Listed, concurrency: int) -> _Results:
    results: _Results = defaultdict(list)
    pages = await _pages_of(target, listed, results)

    async def work(queue: Iterator[Page], advance: Callable[[], None]) -> None:
        for page in queue:
            results[await target.warm(page)].append(page)
            advance()

    with progress_bar("Warming", len(pages)) as advance:
        queue = iter(pages)
        try:
            async with asyncio.TaskGroup() as workers:
                for _ in range(concurrency):
                    workers.create_task(work(queue, advance))
        except* DhproxyError as errors:
            raise errors.exceptions[0] from None
    return results


async def _pages_of(target: Target, listed: Listed, results: _Results) -> list[Page]:
    """Each once, in order. A sitemap that cannot be read goes into `results`."""
    pages: dict[Page, None] = {}
    sitemaps: set[Page] = set()
    unread: deque[Page] = deque()

    def take(listed: Listed) -> None:
        if listed.are_sitemaps:
            unread.extend(page for page in dict.fromkeys(listed.pages) if page not in sitemaps)
            sitemaps.update(listed.pages)
        else:
            pages.update(dict.fromkeys(listed.pages))
        if len(pages) > MOST_URLS or len(sitemaps) > _MOST_SITEMAPS:
            raise InputError(
                f"one run takes at most {MOST_URLS:,} URLs and {_MOST_SITEMAPS:,} sitemaps"
            )

    take(listed)
    while unread:
        sitemap = unread.popleft()
        try:
            found = lists.read(await target.download(sitemap), note)
        except (PageError, InputError) as error:
            results[Result("failed", f"sitemap: {error}")].append(sitemap)
        else:
            take(found)
    return list(pages)


def _count(results: _Results, outcome: str) -> int:
    return sum(len(pages) for result, pages in results.items() if result.outcome == outcome)


def _problems(results: _Results) -> list[tuple[Result, list[Page]]]:
    """The commonest first."""
    found = [(result, pages) for result, pages in results.items() if result.reason]
    return sorted(found, key=lambda problem: (-len(problem[1]), problem[0]))


def _print(results: _Results) -> None:
    counts = [f"{_count(results, name):,} {name.replace('_', ' ')}" for name in _OUTCOMES]
    print(f"{counted(sum(map(len, results.values())), 'URL')}: {', '.join(counts)}")
    meanings = {str(reason): advice.meaning for reason, advice in ADVICE.items()}
    for (outcome, reason), pages in _problems(results):
        meaning = f". {meanings[reason]}" if reason in meanings else ""
        print("\n" + printable(f"{len(pages):,} {outcome.replace('_', ' ')}: {reason}{meaning}"))
        for page in pages[:_EXAMPLES]:
            print(f"  {page}")
        if len(pages) > _EXAMPLES:
            print(f"  and {len(pages) - _EXAMPLES:,} more, which --json lists")


def _print_json(results: _Results) -> None:
    problems = [
        {"url": str(page), **result._asdict()}
        for result, pages in _problems(results)
        for page in pages
    ]
    counts = {name: _count(results, name) for name in _OUTCOMES}
    print_json({"ok": not counts["failed"], **counts, "problems": problems})
