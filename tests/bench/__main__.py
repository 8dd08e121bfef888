"""Measure the proxy beside nginx and Varnish, and print each target as met or missed.

Figures are medians over the rounds, with the least and the most in brackets.
Exits with 1 if a target is missed or a scenario could not be measured.
"""

import argparse
import sys
from http.client import HTTPException
from pathlib import Path

from dhproxy.errors import DhproxyError
from loadgen.processes import sigterm_interrupts
from tests.bench.proxy import (
    cold_files,
    compression,
    disk_entries,
    disk_hits,
    earlier,
    entries,
    fetching_ahead,
    hedging,
    machine,
    memory,
    memory_formula,
    mirrors,
    policy_misses,
    real_trace,
    throughput,
    waiters,
)

# Each with the programs that it needs.
SCENARIOS = {
    "hits": (throughput.hits, "nginx varnishd wrk"),
    "tls": (throughput.tls, "nginx wrk"),
    "conditional": (throughput.conditional, "nginx wrk"),
    "http2": (throughput.http2, "nginx wrk h2load"),
    "adaptive": (throughput.adaptive, "nginx wrk"),
    "site": (throughput.site, "nginx wrk"),
    "large": (throughput.large, "nginx wrk"),
    "copies": (memory.copies, "nginx"),
    "misses": (throughput.misses, "nginx wrk"),
    "site-misses": (earlier.site_misses, "nginx wrk"),
    "earlier-hits": (earlier.hits, "nginx wrk"),
    "cold-page": (compression.cold_page, "nginx chromium"),
    "compressed": (compression.compressed_hits, "nginx wrk"),
    "misses-adaptive": (policy_misses.adaptive_misses, "nginx wrk"),
    "waiters": (waiters.waiters, "nginx varnishd"),
    "ahead": (fetching_ahead.waiting, "nginx varnishd"),
    "ahead-hits": (fetching_ahead.hits, "nginx wrk"),
    "hedge": (hedging.hedge, ""),
    "stampede": (waiters.stampede, ""),
    "trace": (real_trace.trace, "nginx varnishd varnishstat"),
    "entries": (entries.entries, "nginx wrk"),
    "entries-adaptive": (entries.adaptive_entries, "nginx wrk"),
    "memory": (memory.memory, "nginx wrk"),
    "formula": (memory_formula.formula, ""),
    "staggered": (cold_files.staggered, "nginx"),
    "seek": (cold_files.seek, "nginx"),
    "farm": (mirrors.farm, ""),
    "long-index": (mirrors.long_index, ""),
    "disk-hits": (disk_hits.disk_hits, "nginx wrk"),
    "disk-memory": (disk_hits.memory_hits, "nginx wrk"),
    "disk-entries": (disk_entries.hundred_thousand, "nginx wrk"),
    "disk-admin": (disk_entries.admin_work, "nginx"),
    "disk-million": (disk_entries.million, "nginx wrk"),
}


def positive(text):
    if int(text) < 1:
        raise ValueError
    return int(text)


def parse_options():
    listing = "\n".join(f"  {name:17} {title(name)}" for name in SCENARIOS)
    parser = argparse.ArgumentParser(
        prog="python -m tests.bench",
        description=__doc__,
        epilog=f"scenarios:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help="default: all")
    parser.add_argument("--rounds", type=positive, default=5, metavar="N", help="default: 5")
    parser.add_argument(
        "--seconds", type=positive, default=3, metavar="S", help="of wrk in a round; default: 3"
    )
    parser.add_argument(
        "--scale", type=positive, default=10, metavar="N", help="of formula's floods; default: 10"
    )
    parser.add_argument(
        "--trace", type=Path, metavar="FILE", help="of trace and ahead; default: in $DHPROXY_TRACES"
    )
    parser.add_argument(
        "--against",
        default=earlier.RELEASE,
        metavar="FOLDER|REVISION",
        help=f"the peer of site-misses and earlier-hits; default: {earlier.RELEASE}",
    )
    options = parser.parse_intermixed_args()
    for name in options.scenarios:
        if name not in SCENARIOS:
            parser.error(f"there is no scenario {name!r}; use one of {', '.join(SCENARIOS)}")
    return options


def title(name):
    return SCENARIOS[name][0].__doc__.splitlines()[0]


def run(name, options):
    """Yields a line for each verdict, and whether it is good. One failure ends one scenario."""
    try:
        for verdict in SCENARIOS[name][0](options):
            yield str(verdict), verdict.met
    except (DhproxyError, OSError, HTTPException) as error:
        yield f"FAILED  {name} was not measured: {error}", False


def main():
    options = parse_options()
    names = options.scenarios or list(SCENARIOS)
    sys.stdout.reconfigure(line_buffering=True)
    try:
        print(machine.describe(sorted({p for name in names for p in SCENARIOS[name][1].split()})))
        machine.prepare()
    except DhproxyError as error:
        print(f"bench: {error}", file=sys.stderr)
        return 2
    print(f"Rounds: {options.rounds}, with {options.seconds} s of wrk for each contestant")
    results = []
    for name in names:
        print(f"\n{name}: {title(name)}")
        for line, good in run(name, options):
            print(" ", line)
            results.append((line, good))
    if len(names) > 1:
        print("\nSummary", *(line for line, _ in results), sep="\n  ")
    return 0 if all(good for _, good in results) else 1


if __name__ == "__main__":
    try:
        with sigterm_interrupts():
            sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
