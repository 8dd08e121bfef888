"""`loadgen demo`."""

import sys
from contextlib import suppress
from dataclasses import asdict

from dhproxy import eventloop
from dhproxy.cli.common.progress import progress_bar
from dhproxy.cli.common.shell import JsonFlag, note, print_json
from dhproxy.errors import DhproxyError
from dhproxy.outcome import Outcome
from dhproxy.units import parse_address
from loadgen import demo as scenario
from loadgen import demo_ahead
from loadgen.check.run import cross_check, own_proxy
from loadgen.check.terminal import print_verdict
from loadgen.processes import FREE_PORT, Server, sigterm_interrupts, start_origin, start_proxy
from loadgen.report.run_stats import summarise
from loadgen.report.summary import Summary, warnings
from loadgen.report.terminal import figures_table, plain_console
from loadgen.report.words import duration, label, percent

_BAR = 20
_COLOURS: dict[str, str] = {
    Outcome.HIT: "green",
    Outcome.DELAYED_HIT: "yellow",
    Outcome.MISS: "blue",
}


def demo(*, keep_running: bool = False, admin: str = FREE_PORT, json: JsonFlag = False) -> int:
    """See delayed hits: replay a trace through a real proxy, fetch ahead, and cross-check.

    Parameters
    ----------
    keep_running
        Then keep traffic flowing until Ctrl-C, to watch on the status page.
    admin
        HOST:PORT of the status page and the metrics. Port 0 picks a free one.
    """
    flags = ("-k", scenario.K, "--shadow", scenario.SHADOWS, "--admin", parse_address(admin))
    with (
        sigterm_interrupts(),
        start_origin("--delay", scenario.DELAY) as origin,
        start_proxy(origin.url, *flags) as proxy,
    ):
        note(f"origin {origin.url}, proxy {proxy.url}, status page {proxy.admin}/")
        ok = _show(origin, proxy, json)
        if keep_running:
            _keep_running(origin, proxy)
    return 0 if ok else 1


def _show(origin: Server, proxy: Server, json: bool) -> bool:
    trace = scenario.demo_trace()
    with progress_bar("replay", trace.requests) as advance:
        summary = summarise(eventloop.run(scenario.replay(trace, proxy.url, advance)))
    metrics = eventloop.run(scenario.scrape(proxy.admin))
    if not json:
        _print_replay(summary, metrics)
    with progress_bar("fetch ahead", 2 * demo_ahead.REQUESTS) as advance:
        compared = demo_ahead.compare(origin.url, advance)
    if not json:
        _print_comparison(compared)
    with (
        own_proxy(origin.url, scenario.CHECK) as url,
        progress_bar("cross-check", scenario.CHECKED) as advance,
    ):
        verdict = cross_check(trace.keys[: scenario.CHECKED], url, scenario.CHECK, advance)

    agree = all(metrics.outcomes.get(name, 0) == n for name, n in summary.outcomes.items())
    ok = verdict.ok and agree and summary.verified == trace.requests
    ok &= all(result.verified == demo_ahead.REQUESTS for result in compared)
    if json:
        parts = {"replay": asdict(summary), "metrics": metrics._asdict(), "check": asdict(verdict)}
        parts["expiring"] = {name: result._asdict() for name, result in compared._asdict().items()}
        print_json({"ok": ok} | parts)
    else:
        print_verdict(plain_console(), verdict)
    for line in warnings(summary):
        note(line)
    if not agree:
        note("loadgen: the proxy's metrics do not match what the client saw")
    return ok


def _print_replay(s: Summary, metrics: scenario.Metrics) -> None:
    console = plain_console()
    console.print(
        f"\n{s.planned:,} requests at {scenario.RATE} a second, k={scenario.K},"
        f" an origin that takes {duration(scenario.DELAY)}\n",
        style="bold",
    )
    table = figures_table("", "requests", "in /metrics", "mean wait", "all waiting")
    table.add_column()
    for outcome, times in s.latency_seconds_by_outcome.items():
        waiting = s.waiting_seconds_by_outcome[outcome]
        table.add_row(
            label(outcome),
            f"{s.outcomes[outcome]:,}",
            f"{metrics.outcomes.get(outcome, 0):,}",
            duration(times.mean),
            percent(waiting, s.waiting_seconds),
            "" if console.options.ascii_only else "█" * round(_BAR * waiting / s.waiting_seconds),
            style=_COLOURS.get(outcome),
        )
    console.print(table)
    spared = percent(s.completed - metrics.origin_fetches, s.completed)
    delayed = s.waiting_seconds_by_outcome.get(Outcome.DELAYED_HIT, 0)
    console.print(
        f"\nThe origin saw {metrics.origin_fetches:,} fetches, so the usual hit ratio is {spared}."
        f" But {s.outcomes[Outcome.DELAYED_HIT]:,} of those hits were delayed: they waited for a"
        f" fetch that another request began, and did {percent(delayed, s.waiting_seconds)} of all"
        f" the waiting. About {metrics.effective_z:.0f} requests arrive during one fetch:"
        " that is Z.\n",
        width=min(console.width, 80),
    )


def _print_comparison(compared: demo_ahead.Comparison) -> None:
    console = plain_console()
    console.print(
        f"{demo_ahead.REQUESTS:,} requests for pages that expire after {demo_ahead.LIFETIME} s\n",
        style="bold",
    )
    table = figures_table("", "mean wait", "fetches", "stale replies")
    names = "plain", f"--fetch-ahead {demo_ahead.BUDGET}"
    for name, result in zip(names, compared, strict=True):
        wait = duration(result.mean_wait_seconds)
        table.add_row(name, wait, f"{result.origin_fetches:,}", f"{result.stale:,}")
    console.print(table, "")


def _keep_running(origin: Server, proxy: Server) -> None:
    def alive() -> bool:
        return origin.process.poll() is None and proxy.process.poll() is None

    with suppress(KeyboardInterrupt):
        sys.stdout.flush()
        note(f"Traffic is flowing. Watch it at {proxy.admin}/ and stop it with Ctrl-C.")
        eventloop.run(scenario.keep_sending(proxy.url, alive))
        raise DhproxyError("the origin or the proxy has stopped; run the demo again")
