"""`loadgen replay`."""

import math
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from dhproxy import eventloop
from dhproxy.cli.common.shell import COUNT, DURATION, JsonFlag, note, print_json
from dhproxy.cli.common.simulation_options import CacheableOnly, select_steps
from dhproxy.cli.common.trace_options import TraceOptions, TracePaths, load_trace
from dhproxy.errors import InputError
from dhproxy.traces import merge
from dhproxy.traces.read import trace_name
from dhproxy.units import format_duration
from loadgen.cli.files import check_outputs, write_report
from loadgen.cli.flags import PERIOD, POSITIVE
from loadgen.cli.thresholds import Thresholds, breaches
from loadgen.clock import frozen_gc
from loadgen.records import CAPPED, Header, Record
from loadgen.records_writer import RecordsWriter
from loadgen.replay.exchange import RequestFormat
from loadgen.replay.plan import Plan, at_rate, limited, on_own_times
from loadgen.replay.requests import steps_of
from loadgen.replay.sender import Settings
from loadgen.replay.worker_pool import run_workers
from loadgen.report.run_stats import RunStats
from loadgen.report.summary import Summary, warnings
from loadgen.target import parse_header, parse_target, require_reachable, server_name, tls_context

_MOST_WORKERS = 64


def replay(
    trace: TracePaths,
    /,
    *,
    target: Annotated[str, Parameter(metavar="URL")],
    rate: Annotated[float | None, POSITIVE] = None,
    speed: Annotated[float | None, POSITIVE] = None,
    max_gap: Annotated[float | None, DURATION] = None,
    loop: bool = False,
    duration: Annotated[float | None, PERIOD] = None,
    max_rate: Annotated[float | None, POSITIVE] = None,
    max_in_flight: Annotated[int, COUNT] = 10_000,
    timeout: Annotated[float, PERIOD] = 30,
    warmup: Annotated[float, DURATION] = 0,
    workers: Annotated[int, COUNT] = 1,
    header: Annotated[tuple[str, ...], Parameter(show_default=False, metavar="FIELD")] = (),
    as_logged: bool = False,
    cacheable_only: CacheableOnly = False,
    ca: Path | None = None,
    insecure: bool = False,
    no_verify: bool = False,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    html: Path | None = None,
    name: str | None = None,
    json: JsonFlag = False,
    thresholds: Thresholds | None = None,
    reading: TraceOptions | None = None,
) -> int:
    """Send a trace to any cache, open loop, and split latency by outcome.

    Parameters
    ----------
    target
        The cache. Nothing else is contacted, whatever hosts the trace names.
    rate
        Send N steps a second, instead of keeping to the trace's times.
    speed
        Keep to the trace's times, N times as fast. The default is 1.
    max_gap
        Shorten longer pauses in the replay to this.
    loop
        Repeat the trace until --duration ends, or until Ctrl-C.
    duration
        Stop sending after this long.
    max_rate
        Hold requests back past N a second. The wait counts as lag.
    max_in_flight
        Drop a request that falls due while N are unanswered.
    timeout
        Fail a request that takes longer.
    warmup
        Send this first part of the run, but leave it out of the figures.
    workers
        Processes that send.
    header
        Add a field such as 'Host: example.org' to each request. Repeat it for more.
    as_logged
        Send each request's own host, HEAD and range, where the trace has them.
    ca
        Trust the authorities in this PEM file, instead of the system's.
    insecure
        Accept any certificate from the target.
    no_verify
        Accept any body from `loadgen origin`, for a cache that rewrites paths or bodies.
    output
        Write the raw records here, for `loadgen report`.
    html
        Write a report here, as one self-contained page.
    name
        What reports call this run. The default is the name of the output file.
    """
    if rate and (speed or max_gap is not None):
        raise InputError("--rate ignores the trace's times, so drop it, or --speed and --max-gap")
    if workers > min(_MOST_WORKERS, max_in_flight):
        raise InputError(f"--workers can be at most {_MOST_WORKERS}, and at most --max-in-flight")
    check_outputs({"--output": output, "--html": html}, [*trace, *([ca] if ca else [])])
    settings = Settings(
        target=parse_target(target),
        headers=[parse_header(field) for field in header],
        timeout=timeout,
        max_in_flight=max_in_flight,
        max_rate=max_rate,
        verify=not no_verify,
        ca=ca,
        insecure=insecure,
        duration=duration or math.inf,
    )
    tls = tls_context(settings.target, ca, insecure)

    plan, reading_notes = _plan(
        trace, reading, as_logged, cacheable_only, rate, speed or 1, max_gap
    )
    plan = limited(plan, duration, loop)
    last = plan.requests[-1].at
    if warmup > last:
        raise InputError(
            f"--warmup is longer than the whole replay, {format_duration(last)}; shorten it"
        )
    eventloop.run(require_reachable(settings.target, tls, _commonest_name(plan, settings)))

    endless = loop and not duration
    described = Header(
        name=name or (output.stem if output else "replay"),
        trace=trace_name(["standard input" if path == "-" else Path(path).name for path in trace]),
        target=str(settings.target),
        pacing=plan.pacing + (f", capped at {max_rate:,.10g} a second" if max_rate else ""),
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        requests=0 if endless else len(plan.requests),
        warmup_seconds=warmup,
        notes=reading_notes + plan.notes,
    )
    stats = RunStats(described, charts=bool(html))
    with ExitStack() as stack:
        file = stack.enter_context(closing(RecordsWriter(output, described))) if output else None
        for line in (*plan.notes, _announcement(plan, settings, endless)):
            note(line)
        interrupted = _run(plan, settings, workers, stats, file)
        summary = stats.summary()
        code = _conclude(summary, thresholds or Thresholds(), interrupted, json)
        if summary.fell_behind and not max_rate:
            remedy = "raise --max-in-flight" if CAPPED in summary.errors else "add --workers"
            note(f"to keep to the plan, lower the pace or {remedy}")
        if html:
            from loadgen.report.page import render_page

            write_report(html, render_page([stats]))
        return code


def _plan(
    paths: list[str],
    reading: TraceOptions | None,
    as_logged: bool,
    cacheable_only: bool,
    rate: float | None,
    speed: float,
    max_gap: float | None,
) -> tuple[Plan, list[str]]:
    """Also returns the reader's notes. The trace itself is not needed during the run."""
    trace = load_trace(paths, reading)
    if cacheable_only:
        wanted, census = select_steps(trace, cacheable_only=True)
        if census.left_out:
            merge.keep(trace, wanted)
            trace.notes.append(f"left out {census.describe_left_out()}")
    steps, notes = steps_of(trace, as_logged)
    if rate:
        plan = at_rate(trace.keys, rate, steps=steps)
    else:
        plan = on_own_times(trace, speed, max_gap, steps)
    pacing = f"as logged, {plan.pacing}" if as_logged else plan.pacing
    return Plan(plan.requests, pacing, notes + plan.notes), trace.notes


def _commonest_name(plan: Plan, settings: Settings) -> str | None:
    """One stray host in a log should not decide whether the run starts."""
    ((host, _),) = Counter(request.host for request in plan.requests.rows).most_common(1)
    return server_name(host or RequestFormat(settings.target, settings.headers).host)


def _announcement(plan: Plan, settings: Settings, endless: bool) -> str:
    if endless:
        return f"replaying {len(plan.requests.rows):,} requests in a loop; stop it with Ctrl-C"
    count = len(plan.requests)
    length = max(plan.requests[-1].at, count / (settings.max_rate or math.inf))
    return f"replaying {count:,} requests over {format_duration(min(length, settings.duration))}"


def _run(
    plan: Plan, settings: Settings, workers: int, stats: RunStats, file: RecordsWriter | None
) -> bool:
    """Returns whether a signal stopped the run."""
    from dhproxy.cli.common.progress import progress_bar

    with progress_bar("replay", stats.header.requests or None) as advance, frozen_gc():

        def keep(records: list[Record]) -> None:
            if file:
                file.write(records)
            stats.add(records)
            advance(len(records))

        return eventloop.run(run_workers(plan.requests, settings, workers, keep))


def _conclude(summary: Summary, thresholds: Thresholds, interrupted: bool, json: bool) -> int:
    from loadgen.report.terminal import plain_console, print_run

    failures = breaches(summary, thresholds)
    if json:
        verdict = {"ok": not (failures or interrupted), "interrupted": interrupted}
        print_json(verdict | {"breaches": failures} | asdict(summary))
        for line in warnings(summary):
            note(line)
    else:
        print_run(plain_console(), summary)
    for failure in failures:
        note(f"loadgen: {failure}")
    return 130 if interrupted else int(bool(failures))
