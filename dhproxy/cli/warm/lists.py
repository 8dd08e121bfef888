"""Reads a list of URLs, a sitemap or an index of sitemaps (sitemaps.org), packed or not."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple
from urllib.parse import quote
from xml.parsers import expat

from dhproxy.cache.key import host_name
from dhproxy.errors import InputError
from dhproxy.traces.input.source import unpacked
from dhproxy.traces.input.text import Content

MOST_BYTES = 50 * 2**20
"""Of one file, unpacked. It is the limit that the protocol sets for a sitemap."""
MOST_URLS = 1_000_000
_LONGEST_URL = 8192
_DEEPEST_ELEMENT = 32
_MOST_ELEMENTS = 2_000_000
_MOST_HEADINGS = 5

_URL = re.compile(r"(?:(?:https?:)?//(?:[^/?#@]*@)?([^/?#]*)|(?=/))([^#]*).*", re.I | re.S)
_AUTHORITY = re.compile(r"(?:[-\w.]+|\[[\da-f:.]+\])(?::\d{1,5})?", re.ASCII)
_DEFAULT_PORT = re.compile(r"(?i)(http://[^/?#]*):80(?=[/?#]|$)|(https://[^/?#]*):443(?=[/?#]|$)")
_WEB_PAGE = re.compile(r"\s*<(?:!doctype\s+)?html\b", re.I)
_AS_BROWSERS_SEND = "!$%&'()*+,/:;=?@[\\]^|"
_ITEM_OF = {"urlset": "url", "sitemapindex": "sitemap"}


class Page(NamedTuple):
    host: str
    """Empty if only a path was given."""
    target: str

    def __str__(self) -> str:
        return self.host + self.target


class Listed(NamedTuple):
    pages: list[Page]
    are_sitemaps: bool = False


def page_at(url: str) -> Page:
    """From a path or a whole URL, spelled as a browser would ask for it."""
    if len(url) > _LONGEST_URL:
        raise InputError(f"a URL is longer than {_LONGEST_URL:,} characters")
    if plain := _DEFAULT_PORT.match(url):
        url = (plain[1] or plain[2]) + url[plain.end() :]
    if not (parts := _URL.fullmatch(url)):
        raise InputError(f"{url[:80]!r} is not a URL; begin it with /, http:// or https://")
    host = (parts[1] or "").lower()
    try:
        if not host.isascii():
            host = host_name(host).encode("idna").decode() + host.removeprefix(host_name(host))
        target = quote(parts[2], _AS_BROWSERS_SEND, errors="surrogateescape")
    except UnicodeError:
        raise InputError(f"{url[:80]!r} has characters that no URL can have") from None
    if parts[1] is not None and not _AUTHORITY.fullmatch(host):
        raise InputError(f"{url[:80]!r} has no valid host")
    return Page(host, "/" + target.removeprefix("/"))


def read(chunks: Iterable[bytes], note: Callable[[str], None]) -> Listed:
    """Raises InputError."""
    try:
        head, plain = unpacked(_bounded(chunks))
        text = "".join(Content(head, _bounded(plain), None, lambda _: None).pieces)
    except InputError as error:
        raise InputError(str(error).partition(", or read its")[0]) from None
    if _WEB_PAGE.match(text):
        raise InputError("is a web page; give the site's sitemap, or a file that lists its pages")
    if text.lstrip().startswith("<"):
        return _Sitemap().read(text.lstrip())
    return Listed(_from_lines(text, note))


def _bounded(chunks: Iterable[bytes]) -> Iterator[bytes]:
    size = 0
    for chunk in chunks:
        if (size := size + len(chunk)) > MOST_BYTES:
            raise InputError(f"is longer than {MOST_BYTES >> 20} MiB when unpacked; split it")
        yield chunk


def _from_lines(text: str, note: Callable[[str], None]) -> list[Page]:
    """One URL a line. Under a heading with several columns, the first URL of each row."""
    if text.rstrip().count("\n") >= MOST_URLS:
        raise InputError(f"has more than {MOST_URLS:,} lines; split it")
    pages: list[Page] = []
    headings, separator = 0, "\t"
    for number, line in enumerate(map(str.strip, text.rstrip().split("\n")), 1):
        if not line.strip(',;"\t ') or line.startswith("#"):
            continue
        if not pages and "/" not in line and headings < _MOST_HEADINGS:
            headings, separator = headings + 1, max("\t,;", key=line.count)
            note(f"line {number} is taken for a heading: {line[:80]}")
            continue
        try:
            pages.append(page_at(_url_in(line, separator)))
        except (InputError, csv.Error) as error:
            raise InputError(f"line {number}: {error}") from None
    return pages


def _url_in(line: str, separator: str) -> str:
    if separator not in line and not line.startswith('"'):
        return line
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator))]
    return next(filter(_URL.fullmatch, cells), line)


class _Sitemap:
    def __init__(self) -> None:
        self._pages: list[Page] = []
        self._root = ""
        self._open: list[str] = []
        self._loc: list[str] = []
        """The elements that are open within a URL. An image has a `loc` too, elsewhere."""
        self._elements = 0
        self._text: list[str] = []

    def read(self, text: str) -> Listed:
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._add_text
        try:
            parser.Parse(text, True)
        except (expat.ExpatError, UnicodeError) as error:
            raise InputError(f"is not well-formed XML: {error}") from None
        return Listed(self._pages, self._root == "sitemapindex")

    def _refuse_doctype(self, name: str, *_: object) -> None:
        """Its entities could expand without bound, or name other files."""
        cause = "is a web page" if name.lower() == "html" else "has a DOCTYPE"
        raise InputError(f"{cause}, and so is no sitemap")

    def _start(self, name: str, _: object) -> None:
        if not self._open:
            prefix, colon, self._root = name.rpartition(":")
            if self._root not in _ITEM_OF:
                raise InputError(f"begins with <{name[:80]}>, not <urlset> or <sitemapindex>")
            self._loc = [name, prefix + colon + _ITEM_OF[self._root], prefix + colon + "loc"]
        self._open.append(name)
        self._elements += 1
        if len(self._open) > _DEEPEST_ELEMENT or self._elements > _MOST_ELEMENTS:
            raise InputError("has more elements, or deeper ones, than a sitemap can need")

    def _add_text(self, text: str) -> None:
        if self._open == self._loc:
            self._text.append(text)

    def _end(self, _: str) -> None:
        if self._open == self._loc:
            self._pages.append(page_at("".join(self._text).strip()))
            self._text = []
        self._open.pop()
