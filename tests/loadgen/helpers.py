import subprocess
import sys
import time
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import pytest
from aiohttp.test_utils import RawTestServer

from loadgen.records import COMPLETED, Header, Record, Run, header_line, record_line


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


def wait_until_gone(pids, seconds=60):
    wait_until(lambda: _living().keys().isdisjoint(pids), seconds)


@asynccontextmanager
async def serving(handler):
    """An HTTP server in the test's own loop. Yields its URL."""
    async with RawTestServer(handler) as server:
        yield server.make_url("")


def launch(*argv):
    """`loadgen` as a process of its own, in its own group, as a terminal would start it."""
    return subprocess.Popen(
        [sys.executable, "-m", "loadgen", *map(str, argv)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def completed(at, key, outcome, latency):
    return Record(at, key, COMPLETED, 0.0, latency, outcome, 200, 10, True)


def run_of(records, **fields):
    header = {
        "name": "ours",
        "trace": "site.log",
        "target": "http://127.0.0.1:8080",
        "pacing": "on its own times",
        "started": "2026-01-01T00:00:00+00:00",
        "requests": len(records),
    }
    return Run(Header(**header | fields), records)


def save(run, path):
    path.write_bytes(header_line(run.header) + b"".join(map(record_line, run.records)))
    return path
