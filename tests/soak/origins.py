"""Origins that serve the pages unreliably, and remember what they did."""

import asyncio
import gzip
import math
import random
import re
import time
from collections import Counter
from enum import Enum, auto

from tests.server.messages import CHUNKED, LAST_CHUNK, chunk, response
from tests.soak.pages import (
    FILES,
    IN_PARTS,
    KINDS,
    LOGINS,
    MIRRORED,
    RANGE_REFUSALS,
    audience,
    body_of,
    group_of,
    is_refused,
    kind_of,
    page_of,
)

FAULTS = {"reset": 10, "close": 10, "503": 15, "cut": 15, "cut by reset": 15, "stall": 1}
"""In a thousand answers."""
TLS_FAULTS = {**FAULTS, "cut without close_notify": 15}
REFUSALS = ("reset", "close", "503", "429", "hang")
"""The faults that begin no page, so that another member can answer in full."""
SPELLS = ("503", None, None, "hang", None, None)
SPELL_LENGTH = 150
"""For this many answers of the pool, the sick member has one fault always, or else any at times."""
FAULT_REACH = 2
"""Seconds after a fault in which a request may still join the fetch that it broke."""
CHANGES = 0.1
"""How often a file has changed, unannounced, when a part of it is asked for under If-Range."""


class Role(Enum):
    ALONE = auto()
    SICK = auto()
    SOUND = auto()
    FILE_HOST = auto()
    """Where the redirects lead."""


class Site:
    def __init__(self, seed, tls):
        self.versions = Counter()
        self.faults = Counter()
        self.sent_whole = Counter()
        """How often each page was sent for each visitor with no fault, and not just confirmed."""
        self.healthy = False
        self.outage = None
        """The fault with which every origin answers every request."""
        self.delay = 0
        self.cut_once = set()
        """Targets whose next whole body breaks off. A redirect moves on meanwhile."""
        self.file_host = None
        self._seed = seed
        self._odds = TLS_FAULTS if tls else FAULTS
        self._answers = 0
        self._failing = Counter()
        self._failed_at = {}

    def has_failed(self, target, since):
        """Whether a fault that no failover hides can have met a request sent at `since`."""
        last = self._failed_at.get(target, -math.inf)
        return self._failing[target] > 0 or last > since - FAULT_REACH

    async def answer(self, role, visit):
        """But for the sick member's spells, it depends on the seed and the request alone."""
        if visit.target == "/":
            return visit.reply(None, status=204)  # The check on a member that is down.
        number, version = visit.head.get("X-Request"), None
        if role is Role.FILE_HOST:
            link = re.fullmatch(r"(.*)/v(\d+)\?signature=(.*)", visit.target)
            visit.target, version, number = link[1], int(link[2]), f"{link[3]} redirected"
        dice = random.Random(f"{self._seed} origin {number} {visit.head.get('Range')}")
        fault = self._choose_fault(role, visit.target, dice)
        self.faults[fault] += 1
        hidden = role is Role.SICK and fault in REFUSALS and visit.method in ("GET", "HEAD")
        excuses = bool(fault) and not hidden
        self._failing[visit.target] += excuses
        try:
            await self._answer(visit, dice, fault, version)
        finally:
            if excuses:
                self._failing[visit.target] -= 1
                self._failed_at[visit.target] = time.monotonic()

    def _choose_fault(self, role, target, dice):
        self._answers += 1
        if self.outage or self.healthy or role is Role.SOUND:
            return self.outage
        if role is Role.SICK and (spell := SPELLS[self._answers // SPELL_LENGTH % len(SPELLS)]):
            return spell
        weights = [*self._odds.values(), 1000 - sum(self._odds.values())]
        if kind_of(target) in FILES:
            weights[-1] //= 4  # There are few of them, so more of them must fail.
        return dice.choices([*self._odds, None], weights)[0]

    async def _answer(self, visit, dice, fault, linked_version):
        target, head, kind = visit.target, visit.head, kind_of(visit.target)
        if visit.method == "PUT":
            await visit.body()
            self.versions[target] += 1
        if head.get("If-Range") and kind in FILES and not self.healthy and dice.random() < CHANGES:
            self.versions[target] += 1
            self.faults["changed"] += 1

        language = (
            (await visit.body()).decode() if kind == "search" else head.get("Accept-Language")
        )
        logged_in = any(map(head.get, LOGINS))
        who = audience(target, head.get("X-Visitor"), language, logged_in)
        version = self.versions[target] if linked_version is None else linked_version
        page = f'"{target} {version} {who}"'
        tag = page if linked_version is None else '"the same for all"'
        fields = ["Cache-Control: private"] if kind == "kept" and logged_in else [*KINDS[kind]]
        fields += [f"ETag: {tag}", f"X-Page: {page}", f'Cache-Groups: "{group_of(target)}"']
        fields += [f"Set-Cookie: user={who}"] * (kind == "cookie")
        is_text = kind not in (*FILES, *MIRRORED) and page_of(target) % 3 != 0
        fields += ["Content-Type: text/plain"] * is_text
        if fault != "503":
            await asyncio.sleep(self.delay or dice.choice((0, 0, 0.002, 0.02)))

        if fault in REFUSALS:
            await _refuse(visit, fault)
        elif is_refused(target, _user_in(head), logged_in):
            visit.reply(b"", KINDS[kind][0], status=404)
        elif visit.method == "PUT":
            visit.reply(None, f"ETag: {page}", status=204)
        elif kind == "moved" and linked_version is None:
            link = f"{self.file_host}{target}/v{version}?signature={dice.getrandbits(64):x}"
            visit.reply(b"", f"Location: {link}", fields[-1], status=302)
        elif head.get("If-None-Match") == tag:
            visit.reply(None, *fields, status=304)
        elif visit.method == "HEAD":
            visit.reply(None, *fields)
        elif kind == "no-ranges" and head.get("Range"):
            self.faults["refused a range"] += 1
            visit.reply(b"no ranges", KINDS[kind][0], status=dice.choice(RANGE_REFUSALS))
        elif kind in IN_PARTS and head.get("Range") and head.get("If-Range") in (None, tag):
            self.faults[f"a part of {kind}"] += 1
            if kind == "private-parts":
                fields[0], who = "Cache-Control: private, no-store", head.get("X-Visitor")
            await _send_part(visit, dice, fault, fields, body_of(target, version, who))
        else:
            if target in self.cut_once:
                self.cut_once.remove(target)
                self.versions[target] += kind == "moved"
                fault = "cut"
            self.sent_whole[target, head.get("X-Visitor")] += not fault and not logged_in
            framing = "length" if kind in IN_PARTS else None
            body = body_of(target, version, who, f"http://{head.get('Host')}")
            await _send(visit, dice, fault, fields, body, 200, framing)


def _user_in(head):
    return "".join(filter(None, map(head.get, LOGINS))).removeprefix("token=")


async def _refuse(visit, fault):
    if fault.isdigit():
        visit.reply(b"sorry", f"X-Fault: {fault}", status=int(fault))
    elif fault == "reset":
        visit.reset()
    else:
        if fault == "hang":
            await visit.rest()
        visit.close()


async def _send_part(visit, dice, fault, fields, body):
    first, last = re.fullmatch(r"bytes=(\d+)-(\d*)", visit.head.get("Range")).groups()
    if not (part := body[int(first) : int(last or len(body)) + 1]):
        visit.reply(b"", f"Content-Range: bytes */{len(body)}", status=416)
        return
    fields = [*fields, f"Content-Range: bytes {first}-{int(first) + len(part) - 1}/{len(body)}"]
    framing, accepted = "length", visit.head.get("Accept-Encoding") or ""
    if kind_of(visit.target) == "gzipped-parts" and "gzip" in accepted:
        framing, part = "chunks", gzip.compress(part, 1)
        fields.append("Content-Encoding: gzip")
    await _send(visit, dice, fault, fields, part, 206, framing)


async def _send(visit, dice, fault, fields, body, status=200, framing=None):
    fields = [*fields, *[f"X-Fault: {fault}"] * bool(fault)]
    # Nobody can tell a proper close from the end of a body that has no other framing.
    framing = framing or dice.choice(["length", "chunks", *["close"] * (fault != "cut")])
    if framing == "length":
        data = response(body, *fields, status=status)
    elif framing == "chunks":
        step = len(body) // 3 + 1
        chunks = [chunk(body[start : start + step]) for start in range(0, len(body), step)]
        data = response(b"".join([*chunks, LAST_CHUNK]), *fields, CHUNKED, status=status)
    else:
        data = response(None, *fields, "Connection: close") + body
    if fault:
        data = data[: dice.randrange(len(data))]
    middle = dice.randrange(len(data) + 1)
    await visit.write(data[:middle])
    await asyncio.sleep(dice.choice((0, 0, 0.005)))
    await visit.write(data[middle:])
    if fault == "cut without close_notify":
        visit.cut()
    if fault in ("stall", "cut without close_notify"):
        await visit.rest()
    if fault == "cut by reset":
        visit.reset()
    elif fault or framing == "close":
        visit.close()
    else:
        visit.end()
