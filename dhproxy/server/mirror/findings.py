"""What an operator should know of the mirrors: it goes to the log once, and to the status page."""

import logging

from dhproxy.server.config.mirror_route import MirrorRoute
from dhproxy.server.config.origins import Origin

log = logging.getLogger("dhproxy")
_MOST = 32
_LONGEST_PATH = 200


class Findings:
    def __init__(self) -> None:
        self.left_out: dict[tuple[str, Origin], None] = {}
        """A mirror's place, and a server that it named but that is no download host."""
        self.problems: dict[str, str] = {}
        """What was wrong with the last response for a path."""

    def note_left_out(self, route: MirrorRoute, server: Origin) -> None:
        key = route.place, server
        if key not in self.left_out and len(self.left_out) < _MOST:
            self.left_out[key] = None
            log.warning(
                "the mirror at %s/ sends clients to another host; to cache its files, add"
                " --download-hosts %s",
                route.place,
                server.authority,
            )

    def note_problem(self, target: bytes, problem: str) -> None:
        path = _path_of(target)
        if self.problems.pop(path, None) != problem:
            log.warning("%s: %s", path, problem)
        self.problems[path] = problem
        if len(self.problems) > _MOST:
            del self.problems[next(iter(self.problems))]

    def note_sound(self, target: bytes) -> None:
        self.problems.pop(_path_of(target), None)


def _path_of(target: bytes) -> str:
    """A query may hold a signature."""
    return target.partition(b"?")[0][:_LONGEST_PATH].decode("ascii", "backslashreplace")
