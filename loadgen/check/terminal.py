"""A cross-check's verdict in the terminal."""

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from dhproxy.cli.common.shell import printable
from loadgen.check.legs import Mismatch, Verdict
from loadgen.report.words import counted, duration, label, shortened

_MARKS = {True: Text("ok", "green"), False: Text("FAILED", "bold red"), None: Text("note", "dim")}


def print_verdict(console: Console, v: Verdict) -> None:
    clock = "free-running, a step every" if v.free_running else "slots of"
    settings = f"k={v.k}, Z={v.Z}, {v.policy}, {clock} {duration(v.slot_seconds)}"
    console.print(
        printable(f"Cross-check of {counted(v.requests, 'request')}: {settings}"), style="bold"
    )
    outcomes = {"hit": v.hits, "delayed hit": v.delayed_hits, "miss": v.misses}
    console.print(", ".join(counted(number, noun) for noun, number in outcomes.items()))
    totals = {
        "model": v.model_latency,
        "proxy": v.proxy_latency,
        "stopwatch": v.measured_latency,
        # The policy leg simulates the proxy's own keys and slots, and so has the last word.
        "simulator": None if v.free_running or v.legs["policy"].ok else v.simulated_latency,
    }
    figures = (f"{name} {total:.0f}" for name, total in totals.items() if total is not None)
    console.print(f"Latency in slots: {', '.join(figures)}\n")

    legs = Table.grid(Column(), Column(), Column(overflow="fold"), padding=(0, 2))
    for name, leg in v.legs.items():
        legs.add_row(name, _MARKS[leg.ok], printable(leg.detail))
    console.print(legs)
    if v.first_mismatch:
        _print_mismatch(console, v.first_mismatch)


def _print_mismatch(console: Console, mismatch: Mismatch) -> None:
    key = shortened(mismatch.key)
    console.print(f"\nThe first to differ is request {mismatch.request:,}, for {key}:")
    for name, side in (("model", mismatch.model), ("proxy", mismatch.proxy)):
        console.print(f"  {name}: {label(side.status)} in step {side.step}, latency {side.latency}")
