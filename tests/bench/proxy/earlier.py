"""Today's code beside an earlier dhproxy, which `--against` names."""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path
from unittest import mock

from dhproxy.errors import DhproxyError
from tests.bench.proxy import wrk
from tests.bench.proxy.contestants import dhproxy
from tests.bench.proxy.figures import judge, ratios
from tests.bench.proxy.machine import KIB, program, scratch
from tests.bench.proxy.origins import instant_origin
from tests.bench.proxy.throughput import COOKIES, compare, race, race_conditional, race_hits

RELEASE = "469c7c2"
_REPOSITORY = Path(__file__).parents[3]
_ENTRIES = 10_000
_TRACKING = "?page=2&utm_source=newsletter&gclid=Cj0KCQiA%d"


def site_misses(options):
    """CPU time for a real site's miss, against an earlier dhproxy. 64 connections.

    `--preset site` with a full cache, cookies, tracking parameters, Vary and 20 KiB of gzip.
    Values change in each request and in each response.
    """
    size, runs = 20 * KIB, count(1)
    with (
        instant_origin(size, vary="Accept-Encoding", text=True, application=True) as origin,
        _both(origin, options.against, "--preset", "site", "-k", _ENTRIES) as caches,
    ):

        def measure(cache):
            return wrk.misses(cache, origin, [size], next(runs), options.seconds)

        caches = [replace(cache, fields={"Cookie": COOKIES}, query=_TRACKING) for cache in caches]
        for cache in caches:
            wrk.fill(cache, origin, size, range(_ENTRIES + _ENTRIES // 10))
            if (held := cache.objects()) < _ENTRIES:
                raise DhproxyError(f"{cache.name} is not full: it holds {held:,} of {_ENTRIES:,}")
        costs = ratios(*race(caches, measure, options), "cpu_a_request")
    yield judge(f"CPU time for a site's miss / {options.against}", costs, "at most", 0.6)


def hits(options):
    """1 KiB hits, 304s and ranges, against an earlier dhproxy. 1,000 keys, 64 connections."""
    with instant_origin(KIB) as origin, _both(origin, options.against) as caches:
        results = race_hits(caches, origin, KIB, options)
    yield compare(f"1 KiB hits / {options.against}", *results, 1.0)
    with instant_origin(8 * KIB) as origin, _both(origin, options.against) as caches:
        for label, results in race_conditional(caches, origin, 8 * KIB, options):
            yield compare(f"{label} / {options.against}", *results, 1.0)


@contextmanager
def _both(origin, against, *flags):
    """Both run with this Python and its libraries, so that only their own code differs."""
    with ExitStack() as stack:
        ours = stack.enter_context(dhproxy(origin, *flags))
        folder = stack.enter_context(_checkout(against))
        with mock.patch.dict(os.environ, PYTHONPATH=str(folder), PYTHONDONTWRITEBYTECODE="1"):
            found = _run(sys.executable, "-P", "-c", "import dhproxy; print(dhproxy.__file__)")
            if not Path(found.decode().strip()).is_relative_to(folder):
                raise DhproxyError(f"{against} has no dhproxy package; name a checkout's root")
            theirs = stack.enter_context(dhproxy(origin, *flags, name=against))
        yield [ours, theirs]


@contextmanager
def _checkout(against):
    """A folder as it is, or a revision of this repository in a temporary one."""
    if Path(against).is_dir():
        yield Path(against).resolve()
        return
    archive = _run(program("git"), "-C", _REPOSITORY, "archive", "--end-of-options", against)
    with scratch() as folder:
        _run(program("tar"), "-x", "-C", folder, given=archive)
        yield folder


def _run(*command, given=b""):
    done = subprocess.run(command, input=given, capture_output=True)
    if done.returncode:
        said = " ".join(done.stderr.decode(errors="replace").split())[-300:]
        raise DhproxyError(f"--against takes a checkout's folder or a git revision: {said}")
    return done.stdout
