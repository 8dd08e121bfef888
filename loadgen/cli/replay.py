"""`loadgen replay`."""

from contextlib import ExitStack, closing
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from dhproxy import eventloop
from dhproxy.cli.shell import COUNT, DURATION, JsonFlag, note, print_json
from dhproxy.cli.trace_options import TraceOptions, TracePath, load_trace
from dhproxy.errors import InputError
from dhproxy.files import refuse_to_overwrite
from dhproxy.units import format_duration
from loadgen.cli.flags import PERIOD, POSITIVE
from loadgen.cli.thresholds import Thresholds, breaches
from loadgen.output import Output
from loadgen.records import CAPPED, Header, Record, Run, header_line, record_line
from loadgen.replay.plan import at_rate, on_own_times
from loadgen.report.summary import Summary, summarise, warnings

_MOST_WORKERS = 64


def replay(
    trace: TracePath,
    /,
    *,
    target: Annotated[str, Parameter(metavar="URL")],
    rate: Annotated[float | None, POSITIVE] = None,
    speed: Annotated[float | None, POSITIVE] = None,
    max_gap: Annotated[float | None, DURATION] = None,
    max_rate: Annotated[float | None, POSITIVE] = None,
    max_in_flight: Annotated[int, COUNT] = 10_000,
    timeout: Annotated[float, PERIOD] = 30,
    warmup: Annotated[float, DURATION] = 0,
    workers: Annotated[int, COUNT] = 1,
    header: Annotated[tuple[str, ...], Parameter(show_default=False, metavar="FIELD")] = (),
    no_verify: bool = False,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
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
    no_verify
        Accept any body from `loadgen origin`, for a cache that rewrites paths or bodies.
    output
        Write the raw records here, for `loadgen report`.
    name
        What reports call this run. The default is the name of the output file.
    """
    from dhproxy.cli.progress import progress_bar
    from loadgen.client import parse_header, parse_target, require_reachable
    from loadgen.replay.pool import run_workers
    from loadgen.replay.sender import Settings

    if rate and (speed or max_gap is not None):
        raise InputError("--rate ignores the trace's times, so drop it, or --speed and --max-gap")
    if workers > min(_MOST_WORKERS, max_in_flight):
        raise InputError(f"--workers can be at most {_MOST_WORKERS}, and at most --max-in-flight")
    if output:
        refuse_to_overwrite(output, "--output", [trace])
    settings = Settings(
        target=parse_target(target),
        headers=[parse_header(field) for field in header],
        timeout=timeout,
        max_in_flight=max_in_flight,
        max_rate=max_rate,
        verify=not no_verify,
    )

    steps = load_trace(trace, reading)
    plan = at_rate(steps.keys, rate) if rate else on_own_times(steps, speed or 1, max_gap)
    last = plan.requests[-1].at
    if warmup > last:
        raise InputError(
            f"--warmup is longer than the whole replay, {format_duration(last)}; shorten it"
        )
    length = format_duration(max(last, len(plan.requests) / max_rate if max_rate else 0))
    eventloop.run(require_reachable(settings.target))

    run = Run(
        Header(
            name=name or (output.stem if output else "replay"),
            trace="standard input" if trace == "-" else Path(trace).name,
            target=str(settings.target),
            pacing=plan.pacing + (f", capped at {max_rate:,.10g} a second" if max_rate else ""),
            started=datetime.now(UTC).isoformat(timespec="seconds"),
            requests=len(plan.requests),
            warmup_seconds=warmup,
            notes=steps.notes + plan.notes,
        ),
        [],
    )
    with ExitStack() as stack:
        file = stack.enter_context(closing(Output(output))) if output else None
        if file:
            file.write(header_line(run.header))
        for line in (*plan.notes, f"replaying {len(plan.requests):,} requests over {length}"):
            note(line)
        with progress_bar("replay", len(plan.requests)) as advance:

            def keep(record: Record) -> None:
                run.records.append(record)
                advance()
                if file:
                    file.write(record_line(record))

            interrupted = eventloop.run(run_workers(plan.requests, settings, workers, keep))
        summary = summarise(run)
        code = _conclude(summary, thresholds or Thresholds(), interrupted, json)
        if summary.fell_behind and not max_rate:
            remedy = "raise --max-in-flight" if CAPPED in summary.errors else "add --workers"
            note(f"to keep to the plan, lower the pace or {remedy}")
        return code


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
