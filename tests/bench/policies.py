"""The latencies in docs/performance.md: `adaptive` and `marking:adaptive` beside other policies.

Needs DHPROXY_TRACES. Exits 1 if a target is missed.
"""

import argparse
import csv
import math
import os
import sys
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from random import Random
from statistics import geometric_mean

from dhproxy.lab.paper.simulator import simulate
from dhproxy.lab.timed import Limits, run_timeline, simulate_timed
from dhproxy.lab.timeline import timeline_of
from dhproxy.policies.capacity import Capacity
from dhproxy.policies.live import live_setup
from dhproxy.policies.table import make_policy
from dhproxy.traces.read import read_trace
from dhproxy.traces.zipf import zipf_trace

OURS = ("adaptive", "marking:adaptive")
PEER_COLUMNS = ("lru_classic", "lru_mad", "arc", "arc_mad", "lhd", "lhd_mad")
RIVALS = ("lru-mad", "arc", "s3fifo", "w-tinylfu", "gdsf", "lac")


def target(name, met):
    if not met:
        print(f"  MISSED: {name}")
    return met


def real(path):
    if not (folder := os.environ.get("DHPROXY_TRACES")):
        sys.exit("DHPROXY_TRACES does not name the folder of real traces")
    return Path(folder, path)


def table(path):
    with real(path).open() as file:
        return list(csv.DictReader(file))


def suite(seed):
    print("latency / the best of the peer's six online policies in each row")
    rows = table("suite/peer-latency.csv")
    keys = {name: read_trace(real(f"suite/{name}.txt")).keys for name in {r["trace"] for r in rows}}
    means, worst = {}, {}
    for policy in (*OURS, "lru", *RIVALS):
        ratios, to_lru = [], []
        for row in rows:
            latency = steps(keys[row["trace"]], int(row["k"]), int(row["Z"]), seed, policy)
            ratios.append(latency / min(int(row[column]) for column in PEER_COLUMNS))
            to_lru.append(latency / int(row["paper_lru"]))
        means[policy], worst[policy] = geometric_mean(ratios), max(to_lru)
        print(
            f"  {policy:17} geometric mean {means[policy]:.4f}  worst row {max(ratios):.3f}"
            f"  worst row / lru's {worst[policy]:.3f}",
            flush=True,
        )
    return [
        target("a mean of 0.975 or less", means["adaptive"] <= 0.975),
        target("within 1.5 % of lru", max(map(worst.get, OURS)) <= 1.015),
        target("a lower mean than every rival", means["adaptive"] == min(means.values())),
    ]


def beside_lru(label, latency_of):
    """Prints and returns each policy's latency over `lru`'s."""
    lru = latency_of("lru")
    ratios = {policy: latency_of(policy) / lru for policy in (*OURS, *RIVALS)}
    print(f"  {label:44}", *(f"{name} {ratio:.3f}" for name, ratio in ratios.items()), flush=True)
    return ratios


def steps(keys, k, Z, seed, policy):
    return simulate(keys, k=k, Z=Z, policy=policy, seed=seed).total_latency


def large(seed):
    print("latency / the best peer's, and in brackets / lru's:", *OURS)
    to_best, to_lru = [], []
    for row in table("large/peer-latency.csv"):
        keys = read_trace(real(f"large/{row['trace']}.txt.gz")).keys
        best, lru = int(row["best_latency"]), int(row["lru"])
        ours = [steps(keys, int(row["k"]), int(row["Z"]), seed, policy) for policy in OURS]
        to_best.append([latency / best for latency in ours])
        to_lru += [latency / lru for latency in ours]
        label = f"{row['trace']}, k={row['k']}, Z={row['Z']}, {row['best_peer']}"
        print(f"  {label:44}", *(f"{x / best:.3f} ({x / lru:.3f})" for x in ours), flush=True)
    means = [geometric_mean(column) for column in zip(*to_best, strict=True)]
    print(f"  {'geometric mean':44}", *(f"{mean:<13.4f}" for mean in means))
    return [
        target("a mean of 1 or less", means[0] <= 1),
        target("within 1.5 % of lru", max(to_lru) <= 1.015),
    ]


def held_out_cases():
    """Never tune on these: they are the only requests that are new to `adaptive`."""
    for name in ("wikimedia.tsv", "cloudphysics.csv.gz"):
        keys = read_trace(real(f"formats/{name}")).keys[20_000:80_000]
        for k, Z in product((1000, 4000), (10, 2000)):
            yield f"{name} after 20,000", keys, k, Z
    yield "financial.spc", read_trace(real("formats/financial.spc")).keys, 64, 10
    for name, tuned_on in (("epa", 0), ("nasa-july", 1500)):  # suite/nasa.txt has July's start.
        keys = read_trace(real(f"sites/{name}.log.gz")).keys[tuned_on:]
        for k, Z in product((128, 512), (10, 200)):
            yield name, keys, k, Z


def resembling_cases():
    """The tuned traces at another k and Z, and synthetic ones like those used in tuning."""
    for name, k in (("glimpse", 500), ("multi2", 2000), ("orm-night", 2500), ("sprite", 500)):
        yield name, read_trace(real(f"large/{name}.txt.gz")).keys, k, 200
    pages = list(enumerate(zipf_trace(40_000, 0.8, seed=2026, pages=600).keys))
    yield "Zipf, all replaced", [f"{n // 8000} {page}" for n, page in pages], 500, 50
    yield "Zipf, half replaced", [f"{int(p) % 2 * (n // 8000)} {p}" for n, p in pages], 500, 50


def in_steps(cases, seed):
    print(f"{cases.__name__}: latency / lru's")
    rows = [
        beside_lru(f"{name}, k={k}, Z={Z}", partial(steps, keys, k, Z, seed))
        for name, keys, k, Z in cases()
    ]
    means = {name: geometric_mean(row[name] for row in rows) for name in rows[0]}
    print(f"  {'geometric mean':44}", *(f"{name} {mean:.3f}" for name, mean in means.items()))
    to_best = [row["adaptive"] / min(1, *map(row.get, RIVALS)) for row in rows]
    print(
        f"  adaptive / the best of the others in each row: {geometric_mean(to_best):.3f}"
        f" ({min(to_best):.3f} to {max(to_best):.3f})"
    )
    return [target("within 1.5 % of lru", max(row[p] for row in rows for p in OURS) <= 1.015)]


def timed(seed):
    def row(label, timeline, **limits):
        return beside_lru(
            label,
            lambda policy: (
                simulate_timed(timeline, policy=policy, seed=seed, **limits).mean_latency
            ),
        )

    print("on a clock in seconds: latency / lru's")
    wikimedia = timeline_of(read_trace(real("formats/wikimedia.tsv")))
    nasa = timeline_of(read_trace(real("formats/nasa.log")), delay=0.2)
    random = Random(0)
    drawn = [random.choice((0.02, 0.1, 0.5)) for _ in nasa.keys]
    by_page = dict(zip(nasa.keys, drawn, strict=True))
    slow_pages = replace(nasa, delays=[by_page[key] for key in nasa.keys])
    ratios = [
        row("wikimedia, own fetch times, k=1000", wikimedia, k=1000),
        row("wikimedia, own fetch times and sizes, 16 MiB", wikimedia, k=10_000, max_bytes=2**24),
        row("nasa, 200 ms, own sizes, 1 MiB", nasa, k=10_000, max_bytes=2**20),
        row("nasa, 20/100/500 ms by page, k=64", slow_pages, k=64),
        row("nasa, 20/100/500 ms by request, k=64", replace(nasa, delays=drawn), k=64),
    ]
    return [target("less latency than lru", max(each["adaptive"] for each in ratios) < 1)]


def expiry(seed):
    def latency(timeline, policy, ttl, told):
        chooser = make_policy(policy, replace(live_setup(64), seed=seed))
        if not told:
            chooser.note_expiry = lambda *_: None
        return run_timeline(timeline, chooser, Limits(ttl=ttl))[0].total_latency

    def misses(keys, policy, told):
        capacity, expiries, total = Capacity(make_policy(policy, live_setup(500))), {}, 0
        for now, key in enumerate(keys):
            capacity.policy.request(key, now)
            if key not in capacity.sizes or now >= expiries[key]:
                total += 1
                expiries[key] = now + Random(key).choice((30, 1000, 30_000))
                expires = expiries[key] if told else math.inf
                if key in capacity.sizes:
                    capacity.renew(key, expires, revalidatable=False)
                else:
                    capacity.land(key, now, 1, 0.5, expires)
        return total

    def row(label, measure):
        lru = measure("lru", told=False)
        told, blind = (measure("adaptive", told=told) / lru for told in (True, False))
        print(f"  {label:44} told {told:.3f}  not told {blind:.3f}", flush=True)
        return told / blind

    print("pages that expire and have no validator: adaptive's latency / lru's")
    nasa = timeline_of(read_trace(real("formats/nasa.log")), delay=0.2)
    web = read_trace(real("suite/web07.txt")).keys
    ratios = [
        *(row(f"nasa, k=64, all last {t} s", partial(latency, nasa, ttl=t)) for t in (60, 600)),
        row("web07, k=500, three lifetimes", partial(misses, web)),
    ]
    return [target("knowing helps", geometric_mean(ratios) < 1)]


def main():
    parts = {
        "held-out": partial(in_steps, held_out_cases),
        "resembling": partial(in_steps, resembling_cases),
        "large": large,
        "suite": suite,
        "timed": timed,
        "expiry": expiry,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="default: all")
    parser.add_argument("--seed", type=int, default=0)
    chosen = parser.parse_args()
    results = [
        all(part(chosen.seed)) for name, part in parts.items() if chosen.part in (None, name)
    ]
    return not all(results)


if __name__ == "__main__":
    sys.exit(main())
