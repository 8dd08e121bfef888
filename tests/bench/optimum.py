"""`dhproxy opt` beside the reference bounds in the real traces' suite/optimum.csv.

Needs DHPROXY_TRACES. Each row runs the whole command once. The target is on CPU time, which a
busy machine changes least. Exits 1 if a target is missed.
"""

import csv
import json
import os
import subprocess
import sys
import time
from pathlib import Path

MOST_GAP, MOST_SECONDS = 0.005, 10


def cpu_seconds():
    times = os.times()
    return times.children_user + times.children_system


def meets_targets(suite, row):
    command = [sys.executable, "-m", "dhproxy", "opt", suite / f"{row['trace']}.txt", "--json"]
    command += ["--limit", "5000", "-k", row["k"], "-Z", row["Z"]]
    cpu, wall = cpu_seconds(), time.monotonic()
    found = json.loads(subprocess.check_output(command))
    cpu, wall = cpu_seconds() - cpu, time.monotonic() - wall
    overlaps = found["lower"] <= int(row["upper"]) and int(row["lower"]) <= found["upper"]
    met = overlaps and found["gap"] <= MOST_GAP and cpu < MOST_SECONDS
    print(
        f"{row['trace']:<11} k={row['k']:<3} Z={row['Z']:<3}"
        f"  reference {row['lower']:>6} to {row['upper']:>6}"
        f"  found {found['lower']:>6} to {found['upper']:>6} ({found['gap']:.3%})"
        f"  {cpu:4.1f} s CPU  {wall:4.1f} s wall  {'ok' if met else 'MISSED'}",
        flush=True,
    )
    return met


def main():
    if not os.environ.get("DHPROXY_TRACES"):
        sys.exit("set DHPROXY_TRACES to the folder of real traces")
    suite = Path(os.environ["DHPROXY_TRACES"], "suite")
    rows = csv.DictReader((suite / "optimum.csv").read_text().splitlines())
    met = [meets_targets(suite, row) for row in rows]
    return 0 if met and all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
