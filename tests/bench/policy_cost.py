"""What `adaptive` costs in CPU time and memory, beside `lru` and an earlier commit.

Run it as `python -m tests.bench.policy_cost`, in a Git checkout. Exits 1 if a target is missed.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from statistics import median

from dhproxy.policies.capacity import Capacity
from dhproxy.policies.live import live_setup
from dhproxy.policies.table import make_policy
from tests.bench.generator import BASELINE, ROOT, check_out
from tests.bench.proxy.figures import alternate, judge

K = 100_000
STEP_PROGRAM = """
import sys, time
from dhproxy.lab.paper.simulator import simulate
from dhproxy.traces.zipf import zipf_trace
keys = zipf_trace(50_000, 0.9, seed=0, pages=100_000).keys
start = time.process_time()
simulate(keys, k=int(sys.argv[1]), Z=int(sys.argv[2]), policy="adaptive")
print((time.process_time() - start) / len(keys) * 1e6)
"""


def step(flags):
    """Microseconds for one request of a simulated Zipf trace, misses included."""
    with tempfile.TemporaryDirectory() as baseline:
        check_out(flags.baseline, Path(baseline))
        for k, Z in ((16, 20), (128, 20), (1000, 100), (10_000, 1000)):
            command = [sys.executable, "-c", STEP_PROGRAM, str(k), str(Z)]
            ours, theirs = alternate(
                [ROOT, baseline],
                lambda source, command=command: float(subprocess.check_output(command, cwd=source)),
                flags.rounds,
            )
            label = f"k={k}, Z={Z}: {median(ours):.1f} us / {median(theirs):.1f} us"
            yield judge(label, [a / b for a, b in zip(ours, theirs, strict=True)], "at most", 0.5)


def churned(policy):
    """A cache after 3k new keys of 44 characters, and the CPU time that each took."""
    capacity, pauses = Capacity(make_policy(policy, live_setup(K))), []
    for number in range(3 * K):
        key, start = f"/images/{number:032}.jpg", time.thread_time()
        capacity.policy.request(key, number / 1000)
        capacity.land(key, number / 1000, 1, 0.1)
        pauses.append(time.thread_time() - start)
    return capacity, pauses


def pauses(flags):
    """Hits, and misses of keys never seen, in a full cache. The pause includes filling it."""
    for policy in ("lru", "adaptive", "marking:adaptive"):
        capacity, times = churned(policy)
        hot, start = list(capacity.sizes)[:10_000], time.thread_time()
        for key in hot:
            capacity.policy.request(key, 1000)
        hit, miss = (time.thread_time() - start) / len(hot) * 1e6, sum(times[-K:]) / K * 1e6
        label = f"{policy}: hit {hit:.1f} us, miss {miss:.1f} us, longest pause"
        yield judge(label, [max(times) * 1000], "under", 50, ".0f", " ms")


def memory(flags):
    """Bytes for each cached page with the history full, beyond its key and the cache's index."""
    # The limits only guard against growth.
    for policy, most in (("lru", 200), ("adaptive", 550), ("marking:adaptive", 850)):
        tracemalloc.start()
        capacity = churned(policy)[0]
        held = tracemalloc.get_traced_memory()[0]
        del capacity.policy
        held -= tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        yield judge(policy, [held / K], "at most", most, ".0f", " B")


def main():
    parts = {part.__name__: part for part in (step, pauses, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="default: all")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--baseline", default=BASELINE, metavar="COMMIT")
    flags, met = parser.parse_args(), []
    for name in [flags.part] if flags.part else parts:
        print(parts[name].__doc__)
        for verdict in parts[name](flags):
            print(" ", verdict, flush=True)
            met.append(verdict.met)
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
