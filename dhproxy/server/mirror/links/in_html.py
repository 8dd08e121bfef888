"""The links of an HTML index. All else stays byte for byte."""

import html
import re
from collections.abc import Callable

from dhproxy.server.mirror.links.base import UnusableIndexError

_LONGEST_TAG = 64 * 1024
_START = re.compile(rb"<(?:!--|(a|base)\s)", re.IGNORECASE)
_LONGEST_START = len(b"<base ")
_ATTRIBUTES = re.compile(rb"""(?:[^>=]++|=\s*+(?:"[^"]*+"|'[^']*+'|(?!["'])[^\s>]*+))*+>""")
_ATTRIBUTE = re.compile(rb"""([^\s=>/]+)(?:\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s>]*)))?""")
# Without its semicolon, `&copy=1` in an attribute is no reference.
_REFERENCE = re.compile(r"&#?\w+;")


class HtmlLinks:
    def __init__(self, move: Callable[[str], str], set_base: Callable[[str], None]) -> None:
        self._move, self._set_base = move, set_base
        self._rest = b""
        self._in_comment = False

    def feed(self, piece: bytes) -> bytes:
        text, out, at = self._rest + piece, [], 0
        held = max(len(text) - _LONGEST_START, 0) if piece else len(text)
        while True:
            if self._in_comment:
                if (end := text.find(b"-->", at)) < 0:
                    break
                out.append(text[at:end])
                at, self._in_comment = end, False
            if (start := _START.search(text, at)) is None:
                break
            if not start[1]:
                out.append(text[at : start.end()])
                at, self._in_comment = start.end(), True
            elif tag := _ATTRIBUTES.match(text, start.end()):
                out += text[at : start.start()], self._rewritten(start, tag[0])
                at = tag.end()
            elif piece and len(text) - start.start() <= _LONGEST_TAG:
                held = start.start()
                break
            else:
                raise UnusableIndexError("it has an HTML tag that does not end")
        held = max(held, at)
        self._rest = text[held:]
        return b"".join([*out, text[at:held]])

    def _rewritten(self, start: re.Match[bytes], attributes: bytes) -> bytes:
        for found in _ATTRIBUTE.finditer(attributes):
            if found[1].lower() != b"href" or found.lastindex in (None, 1):
                continue
            link = found[found.lastindex or 0].decode(errors="surrogateescape").strip()
            link = _REFERENCE.sub(lambda reference: html.unescape(reference[0]), link)
            if start[1].lower() == b"base":
                self._set_base(link)
                return b""  # It would lead the rewritten links away from the proxy again.
            if (moved := self._move(link)) != link:
                value = b'href="%b"' % html.escape(moved).encode(errors="surrogateescape")
                attributes = attributes[: found.start()] + value + attributes[found.end() :]
            break
        return start[0] + attributes
