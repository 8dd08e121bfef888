"""Through real sockets: does `adaptive` beat `lru`, and did `advise` and `--shadow` foresee it?

It follows an operator. A proxy runs the first policy, recording its traffic and shadowing every
policy. `advise` reads that recording. Then each other policy gets the same traffic in a new proxy,
and the client's mean latency is set beside both predictions. Exits 1 if a target is missed.

The requests and sizes are a real trace's. Each page gets one of three origin delays, by hash.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from urllib.request import ProxyHandler, build_opener
from zlib import crc32

from prometheus_client.parser import text_string_to_metric_families

from dhproxy.traces.read import read_trace
from dhproxy.traces.trace import Trace
from dhproxy.traces.write import write_trace
from loadgen.processes import start_origin, start_proxy

DELAYS = (0.02, 0.1, 0.4)
TOLERANCE = 0.1
SHADOW_SECONDS = 30


def with_mixed_delays(trace):
    delays = [key and DELAYS[crc32(key.encode()) % len(DELAYS)] for key in trace.keys]
    return Trace(trace.keys, sizes=trace.sizes, delays=delays)


def run(*words):
    command = [sys.executable, "-m", *map(str, words), "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def measure(trace, proxy, rate):
    return run("loadgen", "replay", trace, "--target", proxy.url, "--rate", rate, "--max-failed=0")


def shadow_means(proxy, policies, requests):
    """Waits for the shadows, which run a little behind the traffic."""
    deadline = time.monotonic() + SHADOW_SECONDS
    while True:
        with build_opener(ProxyHandler({})).open(f"{proxy.admin}/metrics") as response:
            families = list(text_string_to_metric_families(response.read().decode()))
        samples = [sample for family in families for sample in family.samples]
        counts = by_policy(samples, "dhproxy_shadow_requests_total", policies)
        if min(counts.values()) >= requests or time.monotonic() > deadline:
            seconds = by_policy(samples, "dhproxy_shadow_latency_seconds_total", policies)
            return {policy: seconds[policy] / counts[policy] for policy in policies}
        time.sleep(0.2)


def by_policy(samples, name, policies):
    named = [sample for sample in samples if sample.name == name]
    return {p: sum(s.value for s in named if s.labels["policy"] == p) for p in policies}


def experiment(trace, folder, policies, k, rate):
    """By policy: the replay's report, the trial of `advise`, and the shadow's mean latency."""
    path, recording, names = folder / "trace.jsonl", folder / "recording", ",".join(policies)
    write_trace(trace, path)
    with start_origin("--trace", path) as origin:
        watching = ("--record", recording, "--shadow", names)
        with start_proxy(origin.url, "-k", k, "--policy", policies[0], *watching) as proxy:
            measured = {policies[0]: measure(path, proxy, rate)}
            shadowed = shadow_means(proxy, policies, trace.requests)
        advice = run("dhproxy", "advise", recording, "-k", k, "--policy", names)
        for policy in policies[1:]:
            with start_proxy(origin.url, "-k", k, "--policy", policy) as proxy:
                measured[policy] = measure(path, proxy, rate)
    return measured, {row["policy"]: row for row in advice["results"]}, shadowed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", nargs="?", help="default: formats/nasa.log in DHPROXY_TRACES")
    parser.add_argument("-k", type=int, default=64)
    parser.add_argument("--rate", type=int, default=300)
    parser.add_argument("--limit", type=int, default=10_000)
    parser.add_argument("--policy", default="lru,adaptive", help="the last must beat the first")
    flags = parser.parse_args()
    if not (flags.trace or os.environ.get("DHPROXY_TRACES")):
        parser.error("name a trace, or set DHPROXY_TRACES to the folder of real traces")
    source = Path(flags.trace or f"{os.environ['DHPROXY_TRACES']}/formats/nasa.log")
    trace = with_mixed_delays(read_trace(source, limit=flags.limit))
    policies = flags.policy.split(",")

    print(f"{source.name}: {trace.requests:,} requests at {flags.rate} a second, k={flags.k}")
    with tempfile.TemporaryDirectory() as folder:
        measured, advised, shadowed = experiment(trace, Path(folder), policies, flags.k, flags.rate)
    means = {policy: report["latency_seconds"]["mean"] for policy, report in measured.items()}
    print(f"{'mean latency':16}{'measured':>10}{'advise':>20}{'shadow':>20}")
    worst = 0
    for policy, mean in means.items():
        line = f"{policy:16}{mean * 1e3:7.1f} ms"
        for prediction in (advised[policy]["mean_latency"], shadowed[policy]):
            worst = max(worst, abs(prediction / mean - 1))
            line += f"{prediction * 1e3:9.1f} ms {prediction / mean - 1:+7.1%}"
        print(line)
    # A busy machine adds to every request what it adds to a hit, and no prediction counts that.
    for policy, report in measured.items():
        hit = report["latency_seconds_by_outcome"].get("hit") or {"mean": 0}
        print(
            f"{policy}: {report['outcomes']['miss']:,} misses, advise had "
            f"{advised[policy]['misses']:,}; a hit took {hit['mean'] * 1e3:.1f} ms"
        )
    ratio = means[policies[-1]] / means[policies[0]]
    print(f"{policies[-1]} / {policies[0]} = {ratio:.3f}; the target is below 1")
    print(f"the worst prediction is {worst:.1%} off; the target is {TOLERANCE:.0%}")
    return ratio >= 1 or worst > TOLERANCE


if __name__ == "__main__":
    sys.exit(main())
