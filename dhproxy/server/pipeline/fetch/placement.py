"""Where a fetch puts a body, in memory or in a file, and when a file may land."""

from dhproxy.cache.body.file import BodyFile
from dhproxy.cache.body.shared import WINDOW
from dhproxy.cache.flight.decision import is_usable
from dhproxy.cache.flight.state import Flight
from dhproxy.http import parts
from dhproxy.http.messages import Response
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.fetch_request import FetchRequest


def place(
    deps: Dependencies,
    flight: Flight,
    fetch_request: FetchRequest,
    storable: Response | None,
    length: int | None,
    span: range | None,
    seekable: bool,
) -> bool:
    """`storable` is the response, if it is. Returns whether it is too long to be shared."""
    in_memory = deps.settings.retained_bytes
    limit = in_memory if storable and span is None else 0
    if flight.begin_body(length, limit, span.start if span else 0):
        return False
    if storable is None or length is None or (length <= WINDOW and not span):
        return False
    restartable = parts.can_be_fetched(fetch_request.request, storable, length)
    if span is not None and not restartable:
        return False
    room = min(length, parts.PART) if restartable and seekable else length
    if (file := deps.cache.new_file(length, room, restartable, seekable)) is None:
        return length > in_memory
    if fetch_request.may_use_file:
        flight.move_body(file)
    return False


def file_for_overflow(
    deps: Dependencies, fetch_request: FetchRequest, size: int
) -> BodyFile | None:
    """For a body of unknown length that has outgrown its memory, if there is room."""
    return deps.cache.new_file(None, size, False, False) if fetch_request.may_use_file else None


def lands_when_whole(
    deps: Dependencies, flight: Flight, fetch_request: FetchRequest, file: BodyFile
) -> bool:
    """For a file that could land at once, empty, and gain its parts as requests need them.

    A temporary file can only land by being read into memory. And an unfinished download must not
    replace a whole version that could stand in for it, if there is room for both.
    """
    if not (flight.head and flight.will_store):
        return False
    if file.path is None:
        return True
    old = deps.cache.store.get(flight.head.key)
    return (
        old is not None
        and (old.file is None or old.file.complete)
        and is_usable(old.meta, deps.clock.time(), fetch_request.route.overrides)
        and file.reserve(file.length or 0)
    )
