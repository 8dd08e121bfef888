"""Load from wrk, checked against the origin's count of fetches."""

import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from dhproxy.errors import DhproxyError
from tests.bench.proxy.client import PATH, TIMEOUT, request_bytes
from tests.bench.proxy.machine import cpu_seconds, program

CONNECTIONS = 64
_SCRIPT = Path(__file__).with_name("load.lua")
_KEYS_A_RUN = 10**8
_PASSES = 5
_CHANGING = {"Referer": "https://www.example.org/articles/%d"}
"""Real requests differ in more than their targets, so no cache may gain from their being alike."""


@dataclass(frozen=True)
class Load:
    """Times are seconds."""

    requests: int
    bytes: int
    seconds: float
    p99: float
    longest: float
    cpu: float
    """The cache's."""
    own_cpu: float
    """wrk's."""
    fetches: int

    @property
    def rate(self):
        return self.requests / self.seconds

    @property
    def cpu_a_request(self):
        return self.cpu / self.requests


def hits(cache, origin, size, keys, seconds, connections=CONNECTIONS, sent=None):
    """Random ones of the range `keys`, which the cache must hold. Each brings `sent` bytes."""
    sent = size if sent is None else sent
    load = _run(cache, origin, [size], "random", keys, seconds, connections)
    if load.fetches:
        raise DhproxyError(f"{cache.name} made {load.fetches:,} fetches in a run of hits")
    if load.bytes < load.requests * sent:
        raise DhproxyError(f"{cache.name} sent bodies shorter than {sent:,} bytes")
    return load


def misses(cache, origin, sizes, run, seconds, connections=CONNECTIONS):
    """Keys that no other value of `run`, from 1 up, asks for. They take `sizes` in turn."""
    keys = range(run * _KEYS_A_RUN, (run + 1) * _KEYS_A_RUN)
    load = _run(cache, origin, sizes, "ascending", keys, seconds, connections)
    if load.fetches < load.requests:
        raise DhproxyError(
            f"{cache.name} made only {load.fetches:,} fetches for {load.requests:,} misses"
        )
    return load


def fill(cache, origin, size, keys, connections=CONNECTIONS):
    """Ask for each of the range `keys`, a second at a time. Returns the loads."""
    loads, left = [], keys
    while left:
        loads.append(_run(cache, origin, [size], "ascending", left, 1, connections))
        left = left[loads[-1].requests :]
    return loads


def warm(cache, origin, size, keys):
    """Fill until a pass needs no fetch. A cache may drop those under way when wrk hangs up."""
    for _ in range(_PASSES):
        if not any(load.fetches for load in fill(cache, origin, size, keys)):
            return
    raise DhproxyError(f"{cache.name} does not keep {len(keys):,} bodies of {size:,} bytes")


def _run(cache, origin, sizes, order, keys, seconds, connections):
    flags = ("-t1", f"-c{connections}", f"-d{seconds}", f"--timeout={TIMEOUT}", f"-s{_SCRIPT}")
    request = request_bytes(
        cache.port, PATH + cache.query, _CHANGING | (cache.fields or {})
    ).decode()
    script = (request, order, keys.start, len(keys), *sizes)
    command = [program("wrk"), *flags, cache.url, "--", *map(str, script)]
    output, costs = run_load(cache, origin, command)
    result = json.loads(output.splitlines()[-1])
    if errors := [f"{count:,} {kind}" for kind, count in result.pop("errors").items() if count]:
        raise DhproxyError(f"wrk saw errors from {cache.name}: {', '.join(errors)}")
    if not result["requests"]:
        raise DhproxyError(f"{cache.name} answered no request in {seconds} s")
    return Load(**result, **costs)


def run_load(cache, origin, command):
    """What it printed, and the fields of a Load that it cannot know."""
    fetches, cpu = origin.fetches(), cpu_seconds(cache.pid)
    own_cpu = _children_cpu()
    done = subprocess.run(command, capture_output=True, text=True)
    own_cpu = _children_cpu() - own_cpu
    cpu, fetches = cpu_seconds(cache.pid) - cpu, origin.fetches() - fetches
    if done.returncode or done.stderr:
        raise DhproxyError(f"{command[0]} failed on {cache.name}: {' '.join(done.stderr.split())}")
    return done.stdout, {"cpu": cpu, "own_cpu": own_cpu, "fetches": fetches}


def _children_cpu():
    times = os.times()
    return times.children_user + times.children_system
