"""Can one sending process hold a rate? The target is p99 lag under 5 ms at 2,000 a second.

The peer is a loop that keeps the same plan and sends nothing. Its lag is the machine's own.
CPU time is that of the worker and its parent, less their start-up.
"""

import argparse
import json
import resource
import subprocess
import sys
import time

from dhproxy import eventloop
from loadgen.clock import sleep_until
from loadgen.processes import start_origin
from loadgen.report.summary import spread

TARGET_LAG = 0.005


async def idle_lag(rate, requests):
    start, lags = time.monotonic(), []
    for n in range(requests):
        await sleep_until(start + n / rate)
        lags.append(time.monotonic() - start - n / rate)
    return spread(lags)


def children_cpu():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def replay(target, rate, requests):
    command = [sys.executable, "-m", "loadgen", "replay", "-", "--json"]
    before = children_cpu()
    done = subprocess.run(
        [*command, "--target", target, "--rate", str(rate)],
        input="".join(f"/page/{n % 1000}\n" for n in range(requests)),
        capture_output=True,
        text=True,
        check=True,
    )
    return json.loads(done.stdout), children_cpu() - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=2000)
    parser.add_argument("--seconds", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=3)
    flags = parser.parse_args()
    requests = flags.rate * flags.seconds

    print(f"{flags.rate:,} requests a second for {flags.seconds} s; 1 KiB bodies, all verified")
    print("completed   p50 lag   p99 lag   max lag   idle p99   ratio   CPU a request")
    held = 0
    with start_origin("--delay", 0) as origin:
        _, start_up = replay(origin.url, flags.rate, 1)
        for _ in range(flags.rounds):
            idle = eventloop.run(idle_lag(flags.rate, requests))
            result, cpu = replay(origin.url, flags.rate, requests)
            lag = result["lag_seconds"]
            held += result["verified"] == requests and lag["p99"] < TARGET_LAG
            times = (lag["p50"], lag["p99"], lag["max"], idle.p99)
            print(
                f"{result['completed']:9,}",
                *(f"{seconds * 1e3:6.2f} ms" for seconds in times),
                f"{lag['p99'] / idle.p99:8.2f} {(cpu - start_up) / requests * 1e6:12.0f} µs",
            )
    print(f"p99 lag was under {TARGET_LAG * 1e3:g} ms in {held} of {flags.rounds} rounds")
    return held < flags.rounds


if __name__ == "__main__":
    sys.exit(main())
