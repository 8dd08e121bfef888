import time
from contextlib import suppress
from pathlib import Path

import pytest


def _living():
    """Each living process's parent. A zombie has ended, even if nobody has reaped it."""
    if not Path("/proc/self").exists():
        pytest.skip("listing processes needs /proc")
    parents = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            state, parent, *_ = (folder / "stat").read_text().rpartition(")")[2].split()
            if state != "Z":
                parents[int(folder.name)] = int(parent)
    return parents


def children_of(parent):
    return [pid for pid, its_parent in _living().items() if its_parent == parent]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def wait_until_gone(pids):
    wait_until(lambda: _living().keys().isdisjoint(pids))
