"""Runs fills. Each goes at the origin's speed for as long as a reader wants what it brings."""

import asyncio
import logging

from dhproxy.cache.body.file import BodyFile
from dhproxy.cache.body.fill import Fill
from dhproxy.cache.flight.state import Ending
from dhproxy.http.messages import ProxyError
from dhproxy.server.pipeline import origin
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.parts.resume import ChangedError, RefusedError, Source

log = logging.getLogger("dhproxy")


def begin(deps: Dependencies, url: str, file: BodyFile, span: range, began: float) -> Fill:
    fill = Fill(url, span, began, deps.settings.abandoned_timeout)
    file.begin_fill(fill)
    return fill


def start(deps: Dependencies, url: str, file: BodyFile, span: range, source: Source) -> Fill:
    """Ask the origin for the span, in a task of its own."""
    fill = begin(deps, url, file, span, deps.clock.monotonic())
    source.narrow(span)
    source.give_up = lambda: fill.is_unwanted

    def end(_: object) -> None:
        del deps.fetches[fill]
        file.end_fill(fill, None, deps.clock.monotonic())
        failure, ending = fill.failure, Ending.STORED if file.stored else Ending.SHARED
        if isinstance(failure, ChangedError | RefusedError):
            failure, ending = None, Ending.OUTDATED if file.outdated else Ending.UNSHAREABLE
        origin.count_fetch(deps, ending, failure, None, fill.seconds)

    deps.fetches[fill] = task = asyncio.create_task(run(deps, file, fill, source))
    task.add_done_callback(end)
    return fill


async def run(deps: Dependencies, file: BodyFile, fill: Fill, source: Source) -> None:
    """A failure stays with the fill, for its readers to mend."""
    clock, failure = deps.clock, None
    try:
        if source.upstream is None:
            part = await source.open()
            if len(part.span) == part.length != fill.stop - fill.start:
                if not file.restart_fill(fill):
                    return
                source.seekable = False
            source.stop = part.span.stop
        file.answer_fill(fill, source.stop, clock.monotonic())
        source.narrow(range(fill.position, fill.stop))
        await asyncio.sleep(0)  # So that its waiters say what they want.
        while chunk := await source.read():
            if not file.write(fill, chunk, clock.monotonic()):
                return
            del chunk  # Or it would stay in memory until the next one came.
            if not (file.retained or await file.make_room()):
                return
            if fill.position < fill.stop:  # Else the body lands before any client has its end.
                await file.drain()
        file.finish_fill(fill)
    except ProxyError as error:
        failure = error
        if isinstance(error, ChangedError):
            file.outdate()
    except Exception:
        log.exception("a fetch failed unexpectedly")
        failure = ProxyError(502, "the fetch failed")
    finally:
        source.close()
        file.end_fill(fill, failure, clock.monotonic())
