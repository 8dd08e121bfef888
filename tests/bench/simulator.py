"""The simulator beside libCacheSim: speed, growth with k and Z, and agreement at Z=1.

Needs the `bench` extra. The agreement part also needs DHPROXY_TRACES. Times are CPU time, and
each figure is the median of rounds that alternate the contestants. Exits 1 if a target is missed.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

import libcachesim

from dhproxy.lab.paper.simulator import simulate
from dhproxy.policies.table import OFFLINE, ONLINE
from dhproxy.traces.read import read_trace
from dhproxy.traces.zipf import zipf_trace

ROUNDS = 5
K, Z = 1000, 100
PEER_PROGRAM = f"""
import sys, libcachesim as peer
settings = peer.ReaderInitParam(ignore_obj_size=True)
reader = peer.TraceReader(sys.argv[1], peer.TraceType.PLAIN_TXT_TRACE, settings)
peer.LRU({K}).process_trace(reader)
"""
PEERS = {
    "lru": libcachesim.LRU,
    "fifo": libcachesim.FIFO,
    "lfu": libcachesim.LFU,
    "arc": libcachesim.ARC,
    "sieve": libcachesim.Sieve,
    "s3fifo": libcachesim.S3FIFO,
}


def peer_miss_ratio(policy, path, k, **options):
    settings = libcachesim.ReaderInitParam(ignore_obj_size=True)
    reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.PLAIN_TXT_TRACE, settings)
    return PEERS[policy](k, **options).process_trace(reader)[0]


def zipf_keys(requests):
    return zipf_trace(requests, 0.9, pages=100_000).keys


def cpu_seconds(work):
    def clock():
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    start = clock()
    work()
    return clock() - start


def compare(label, ours, theirs, target=None, rounds=ROUNDS):
    """Prints how many times as long `ours` takes. Returns whether that meets the target."""
    pairs = [(cpu_seconds(ours), cpu_seconds(theirs)) for _ in range(rounds)]
    ratios = [a / b for a, b in pairs]
    met = target is None or median(ratios) <= target
    print(
        f"  {label:44} {median(a for a, _ in pairs):5.2f} s / {median(b for _, b in pairs):5.2f} s"
        f" = {median(ratios):4.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        + ("" if met else f"  MISSED, target {target}"),
        flush=True,
    )
    return met


def speed():
    keys = zipf_keys(1_000_000)
    print(f"lru, {len(keys):,} requests, k={K}, Z={Z}, reading included: dhproxy / libCacheSim")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trace.txt"
        path.write_text("\n".join(keys) + "\n")

        def process(*words):
            return partial(
                subprocess.run, [sys.executable, *words], check=True, capture_output=True
            )

        def ours():
            simulate(read_trace(path).keys, k=K, Z=Z)

        command = process("-m", "dhproxy", "simulate", path, "-k", str(K), "-Z", str(Z))
        peer = partial(peer_miss_ratio, "lru", path, K)
        return [
            compare("whole process", command, process("-c", PEER_PROGRAM, path), 4),
            compare("in process", ours, peer, 4),
            # By default the peer sets up 2^24 buckets, and that is most of its time.
            compare("in process, peer's table cut to 2^16", ours, partial(peer, hashpower=16)),
        ]


def growth():
    keys = zipf_keys(50_000)
    print(f"{len(keys):,} requests: k and Z ten times larger / as given")
    met = []
    for policy in (*ONLINE, "marking:lru-mad", "marking:adaptive", *OFFLINE):
        for k, delay in ((3, 5), (16, 20), (100, 100), (1000, 500)):
            large = partial(simulate, keys, k=10 * k, Z=10 * delay, policy=policy)
            small = partial(simulate, keys, k=k, Z=delay, policy=policy)
            met.append(compare(f"{policy}, k={k}, Z={delay}", large, small, 2, rounds=3))
    return met


def agreement():
    if not (folder := os.environ.get("DHPROXY_TRACES")):
        print("agreement skipped: DHPROXY_TRACES does not name the folder of real traces")
        return []
    traces = {path: read_trace(path).keys for path in sorted(Path(folder).glob("suite/*.txt"))}
    print(f"Z=1, the largest difference in misses from libCacheSim over {len(traces)} traces")
    met = []
    for policy in PEERS:
        for k in (16, 128, 1024):
            pairs = [both_misses(policy, k, *trace) for trace in traces.items()]
            gap = max(abs(ours / theirs - 1) for ours, theirs in pairs)
            # Below k=20 the peer's S3-FIFO has a small queue of one page, and refuses to fill it.
            idle = [theirs for _, theirs in pairs] == list(map(len, traces.values()))
            met.append(gap <= 0.01 or idle)
            remark = "  (the peer misses every request)" * idle + "  MISSED" * (not met[-1])
            print(f"  {policy:7} k={k:<5} {gap:8.3%}{remark}")
    return met


def both_misses(policy, k, path, keys):
    theirs = round(peer_miss_ratio(policy, path, k, hashpower=16) * len(keys))
    return simulate(keys, k=k, Z=1, policy=policy).misses, theirs


def main():
    parts = {"speed": speed, "growth": growth, "agreement": agreement}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="default: all three")
    chosen = parser.parse_args().part
    results = [all(part()) for name, part in parts.items() if chosen in (None, name)]
    return not all(results)


if __name__ == "__main__":
    sys.exit(main())
