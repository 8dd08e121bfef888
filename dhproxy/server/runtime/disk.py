"""Opening and closing `--cache-dir`, and what the operator should hear of it at the start."""

import contextlib
import logging
import os
import shutil
from collections.abc import AsyncIterator
from functools import partial

from dhproxy.cache.partition import is_orphaned
from dhproxy.server.config.settings import Settings
from dhproxy.server.runtime.node import Node
from dhproxy.units import format_size

log = logging.getLogger("dhproxy")

_LARGE_MEAN = 128 * 1024
"""Few sites have entries of this size on average."""


@contextlib.asynccontextmanager
async def running(node: Node) -> AsyncIterator[None]:
    if (disk := node.deps.cache.store.disk) is None:
        yield
        return
    with contextlib.closing(folder := disk.folder):
        with contextlib.suppress(OSError):  # The index reports it, and tries again.
            folder.claim()
        for warning in _warnings(node.settings, folder.path):
            log.warning("%s", warning)
        disk.upkeep.start(partial(_current_route_id, node))
        try:
            yield
        finally:
            await disk.close()


def _current_route_id(node: Node, url: str, route_id: str) -> str | None:
    """Users' copies from an earlier run go too."""
    if is_orphaned(url, node.deps.keyed_digest.name):
        return None
    return node.deps.router.current_route_id(url, route_id)


def _warnings(settings: Settings, path: str) -> list[str]:
    budget, warnings = settings.max_disk_bytes, []
    if (mean := budget / settings.k) > 2 * _LARGE_MEAN:
        warnings.append(
            f"-k {settings.k} will leave most of --max-disk-bytes {format_size(budget)} unused,"
            f" unless entries average {format_size(mean / 2)}; try -k {budget // 16384}"
        )
    with contextlib.suppress(OSError):
        if budget > (total := shutil.disk_usage(path).total) > 0:
            warnings.append(
                f"--max-disk-bytes {format_size(budget)} is more than the {format_size(total)}"
                f" of the disk that holds {path}; entries will be evicted when that is nearly full"
            )
        if (status := os.stat(path)).st_uid != os.geteuid() or status.st_mode & 0o022:
            warnings.append(f"another user can replace what is in {path}; make it this user's own")
    return warnings
