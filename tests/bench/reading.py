"""Reading time by format: its growth with the trace, and how little of it `--limit` needs.

Times are CPU time, the least of three rounds. A round reads the small trace ten times and the
large one once, so that noise has as long to disturb each. Exits 1 if a target is missed.

With `--against PYTHON`, the large trace is instead read in turn here and by the dhproxy of that
interpreter, each time in a new process, for the ratios of CPU time and of peak memory. It then
exits 1 if a format is slower here by more than noise.
"""

import argparse
import gzip
import json
import struct
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path
from statistics import mean

from dhproxy.traces.read import read_trace
from dhproxy.traces.zipf import zipf_trace

SMALL, LARGE = 100_000, 1_000_000
LIMIT = 1000
ROUNDS = 3
MOST_GROWTH = 12  # Ten, and what the processor's caches add once the trace no longer fits them.
MOST_GROWTH_WITH_LIMIT = 2
MOST_AGAINST = 1.05
START = 1_700_000_000
READ_ONCE = """
import re, sys, time
from dhproxy import read_trace
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
start, before = time.process_time(), peak()
trace = read_trace(sys.argv[1])
print(time.process_time() - start, peak() - before)
"""


def log_line(step, seconds, key):
    stamp = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(seconds))
    return f'10.0.0.1 - - [{stamp}] "GET /page/{key} HTTP/1.1" 200 {step % 9999} "-" "curl/8.5"\n'


def timed_log_line(step, seconds, key):
    end = f"0.{step % 997:03} 0.{step % 997:03} MISS" if step % 3 else "0.000 - HIT"
    return f"{log_line(step, seconds, key)[:-1]} {end}\n"


def browsers_log_line(step, seconds, key):
    """Many clients, with referers and long user agents, a few a second and not all in order."""
    line = log_line(step, START + (seconds - START) * 50 - step % 7 // 6, key)
    agent = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Safari/537.36"
    client = f"10.0.{step // 5000}.{step * 7 % 251}"
    end = f'"https://example.org/page/{step % 307}" "{agent}"'
    return line.replace("10.0.0.1", client).replace('"-" "curl/8.5"', end)


def json_line(step, seconds, key):
    stamp = datetime.fromtimestamp(seconds, UTC).isoformat()
    return json.dumps({"time": stamp, "url": f"/page/{key}", "size": step % 9999}) + "\n"


def csv_line(step, seconds, key):
    return f"{seconds:.3f},/page/{key},{step % 9999}\n"


def quoted_line(step, seconds, key):
    stamp = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(seconds))
    return f'"{stamp}","/page/{key}","{step % 9999}"\n'


def binary_record(step, seconds, key):
    return struct.pack("<IQIq", int(seconds), int(key), step % 9999, -1)


FILES = {
    "keys.txt": ("", lambda step, seconds, key: f"{key}\n"),
    "steps.csv": ("", lambda step, seconds, key: f"{step};{key}\n"),
    "oracle.bin": ("", binary_record),
    "plain.csv": ("time,url,size\n", csv_line),
    "plain.csv.gz": ("time,url,size\n", csv_line),
    "quoted.csv": ('"time","url","size"\n', quoted_line),
    "umass.spc": ("", lambda step, seconds, key: f"0,{key},512,R,{seconds - START:.6f}\n"),
    "combined.log": ("", log_line),
    "timed.log": ("", timed_log_line),
    "browsers.log": ("", browsers_log_line),
    "lines.jsonl": ("", json_line),
}


def write(path, trace, requests):
    header, row = FILES[path.name]
    rows = [row(n, START + trace.times[n], trace.keys[n]) for n in range(requests)]
    data = b"".join(rows) if row is binary_record else (header + "".join(rows)).encode()
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(gzip.compress(data, 1) if path.suffix == ".gz" else data)
    return path


def cpu_seconds(path, requests, **options):
    start = time.process_time()
    trace = read_trace(path, **options)
    seconds = time.process_time() - start
    assert trace.requests == requests, f"{path.name}: read {trace.requests} of {requests}"
    return seconds


def measure(name, trace):
    with tempfile.TemporaryDirectory() as folder:
        small = write(Path(folder, "small", name), trace, SMALL)
        large = write(Path(folder, "large", name), trace, LARGE)
        rounds = [
            (
                mean(cpu_seconds(small, SMALL) for _ in range(LARGE // SMALL)),
                cpu_seconds(large, LARGE),
                cpu_seconds(small, LIMIT, limit=LIMIT),
                cpu_seconds(large, LIMIT, limit=LIMIT),
            )
            for _ in range(ROUNDS)
        ]
    return map(min, zip(*rounds, strict=True))


def read_once(python, path):
    command = [python, "-c", READ_ONCE, path]
    done = subprocess.run(command, capture_output=True, check=True, cwd=path.parent)
    return tuple(map(float, done.stdout.split()))


def compare(name, trace, peer):
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder, name), trace, LARGE)
        rounds = [read_once(sys.executable, path) + read_once(peer, path) for _ in range(ROUNDS)]
    seconds, memory, peer_seconds, peer_memory = map(min, zip(*rounds, strict=True))
    print(
        f"{name:14}{seconds:6.2f} s ({seconds / peer_seconds:.2f} x)"
        f"{memory / LARGE:6.0f} bytes a request ({memory / peer_memory:.2f} x)",
        flush=True,
    )
    return seconds / peer_seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=FILES, help=", ".join(FILES))
    parser.add_argument("--against", metavar="PYTHON")
    arguments = parser.parse_args()
    trace = zipf_trace(LARGE, 0.9, pages=100_000, rate=200)
    if arguments.against:
        ratios = [compare(name, trace, arguments.against) for name in arguments.names]
        return 0 if max(ratios) <= MOST_AGAINST else 1
    print(f"{'':14}{SMALL:>10,}{LARGE:>11,}{'growth':>8}{f'--limit {LIMIT}':>14}")
    met = []
    for name in arguments.names:
        small, large, limited_small, limited = measure(name, trace)
        met.append(
            large / small <= MOST_GROWTH and limited / limited_small <= MOST_GROWTH_WITH_LIMIT
        )
        print(
            f"{name:14}{small:8.3f} s{large:9.3f} s{large / small:8.1f}{limited:12.3f} s"
            + "  MISSED" * (not met[-1]),
            flush=True,
        )
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
