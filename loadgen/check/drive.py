"""Sends a trace through a proxy, and asks the origin what it saw."""

import asyncio
import math
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import chain, pairwise

import aiohttp
from yarl import URL

from dhproxy.errors import DhproxyError
from dhproxy.server.slot_fields import SEQUENCE, SLOT, SlotReport, parse_report
from dhproxy.server.slot_fields import Sequence as Place
from loadgen.cache_status import outcome_of
from loadgen.check.evidence import Answer, Evidence, Terms
from loadgen.client import describe, open_session, read_body, require_reachable, url_for
from loadgen.clock import short_collections
from loadgen.paths import STATS, run_prefix
from loadgen.records import WRONG_BODY, Record
from loadgen.replay.plan import Planned, at_rate
from loadgen.replay.sender import Settings, send_plan

_LEAD_SLOTS, _LEAD_SECONDS = 32, 0.1
"""How far ahead of the proxy's clock requests are sent, at least."""
PATIENCE = 60
"""Seconds without an answer, beyond what the trace explains, after which a check gives up."""


async def gather_evidence(
    keys: Sequence[str | None], target: URL, terms: Terms, advance: Callable[[], object]
) -> Evidence:
    """Calls `advance` for each answer."""
    await require_reachable(target)
    async with open_session(None) as session:
        driver = _Driver(keys, session, target, terms, advance)
        await driver.count_fetches()
        with short_collections():
            answers = await (driver.free_running() if terms.free_running else driver.slotted())
        return Evidence(answers, await driver.count_fetches())


class _Driver:
    def __init__(
        self,
        keys: Sequence[str | None],
        session: aiohttp.ClientSession,
        target: URL,
        terms: Terms,
        advance: Callable[[], object],
    ) -> None:
        self.session = session
        self.target = target
        self.terms = terms
        self.advance = advance
        self.run = secrets.token_hex(6)
        self.plan = at_rate(keys, 1 / terms.slot, run_prefix(self.run)).requests
        self.steps = [step for step, key in enumerate(keys) if key is not None]
        self.gaps = [after - before for before, after in pairwise(self.steps)] + [0]
        self.patience = PATIENCE + 2 * (terms.Z + max(self.gaps)) * terms.slot

    async def count_fetches(self) -> int:
        """The origin's count for this run. Asked first, it also shows what the target is."""
        url = url_for(self.target, f"{STATS}?run={self.run}")
        # Past the cache, since a policy would take this for a page of the trace.
        headers = {"Cache-Control": "no-store"}
        try:
            async with (
                asyncio.timeout(self.patience),
                self.session.get(url, headers=headers, allow_redirects=False) as response,
            ):
                self._require_clock(parse_report(response.headers.get(SLOT, "")))
                with suppress(ValueError, LookupError, TypeError, aiohttp.ContentTypeError):
                    return int((await response.json())["fetches"])
        except (aiohttp.ClientError, OSError) as error:
            raise DhproxyError(f"{self.target} did not answer: {describe(error)}") from error
        raise DhproxyError(
            f"{self.target} answered {response.status} for the origin's count of fetches;"
            " the proxy's --origin must be a running `loadgen origin`"
        )

    def _require_clock(self, report: SlotReport | None) -> None:
        if self.terms.free_running:
            problem = report and "is slotted; drop --free-running, or the proxy's --slot"
        elif not report:
            problem = "is not slotted; start it with --slot and -Z, or add --free-running"
        else:
            problem = f"has Z={report.Z}, not {self.terms.Z}; give both the same -Z"
            problem = problem if report.Z != self.terms.Z else None
        if problem:
            raise DhproxyError(f"the proxy at {self.target} {problem}")

    async def slotted(self) -> list[Answer]:
        """At most Z requests wait for a fetch, so the other lanes' wait for their slots."""
        answers: list[Answer] = []
        lead = max(_LEAD_SLOTS, math.ceil(_LEAD_SECONDS / self.terms.slot))
        lanes = min(self.terms.Z + lead, len(self.plan))
        numbers = iter(range(lanes, len(self.plan)))

        async def lane(first: int, watchdog: asyncio.Timeout) -> None:
            # A rush of new connections would delay the first answers. So the lead is in place
            # before request 0 starts the run, and the other lanes open one by one.
            await asyncio.sleep(max(0, first - lead) * self.terms.slot if first else _LEAD_SECONDS)
            for n in chain([first], numbers):
                answers.append(await self._ask(n))
                self.advance()
                watchdog.reschedule(asyncio.get_running_loop().time() + self.patience)

        try:
            async with asyncio.timeout(self.patience) as watchdog, asyncio.TaskGroup() as group:
                for first in range(lanes):
                    group.create_task(lane(first, watchdog))
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        except TimeoutError:
            raise DhproxyError(
                f"{self.target} stopped answering after {len(answers):,} requests"
            ) from None
        return sorted(answers)

    async def _ask(self, n: int) -> Answer:
        url = url_for(self.target, self.plan[n].path)
        headers = {SEQUENCE: str(Place(self.run, n, self.gaps[n]))}
        try:
            async with self.session.get(url, headers=headers, allow_redirects=False) as response:
                _, intact = await read_body(response, url.raw_path)
                answered = time.time()
        except (aiohttp.ClientError, OSError) as error:
            raise _lost(n, self.plan[n], describe(error)) from error
        if not intact:
            why = WRONG_BODY if response.status == 200 else f"status {response.status}"
            raise _lost(n, self.plan[n], why)
        if not (report := parse_report(response.headers.get(SLOT, ""))):
            raise _lost(n, self.plan[n], f"no {SLOT} field")
        return Answer(self.steps[n], outcome_of(response.headers), answered - report.began, report)

    async def free_running(self) -> list[Answer]:
        records: list[Record] = []

        def keep(record: Record) -> None:
            records.append(record)
            self.advance()

        settings = Settings(self.target, timeout=self.patience, max_in_flight=len(self.plan))
        await send_plan(self.plan, settings, time.monotonic(), keep)
        records.sort()
        for n, record in enumerate(records):
            if not record.verified:
                raise _lost(n, self.plan[n], record.error or f"status {record.status}")
        return [Answer(s, r.outcome, r.latency) for s, r in zip(self.steps, records, strict=True)]


def _lost(n: int, request: Planned, why: str) -> DhproxyError:
    return DhproxyError(f"the check failed at request {n + 1:,}, for {request.key[:80]!r}: {why}")
