"""dhproxy trace info"""

from dataclasses import asdict
from typing import Annotated

from dhproxy.cli.common.shell import COUNT, DURATION, JsonFlag, note, print_json, printable
from dhproxy.cli.common.trace_options import TraceOptions, TracePaths, load_trace
from dhproxy.traces.summary import Summary, columns_found, steps_per_fetch, summarize
from dhproxy.units import format_duration, format_size

_WIDEST_KEY = 100


def info(
    trace: TracePaths,
    /,
    *,
    delay: Annotated[float | None, DURATION] = None,
    top: Annotated[int, COUNT] = 10,
    reading: TraceOptions | None = None,
    as_json: JsonFlag = False,
) -> None:
    """Describe a trace: its format, counts, span, rate and most requested keys.

    Parameters
    ----------
    delay
        The origin's delay, such as 200ms, to work out Z for. Default: the trace's mean fetch time.
    top
        How many of the most requested keys to list.
    """
    loaded = load_trace(trace, reading)
    summary = summarize(loaded, top)
    rate = summary.requests_per_second
    if delay is not None and rate is None:
        note("Z needs the time between requests, which this trace does not give")
    delay = summary.mean_fetch_seconds if delay is None else delay
    Z = steps_per_fetch(delay, rate) if delay is not None and rate else None
    columns = columns_found(loaded)
    found = [noun for noun in columns if columns[noun]]
    missing = [noun for noun in columns if not columns[noun]]
    if as_json:
        left_out = [
            {"reason": why, **{name: value for name, value in asdict(count).items() if value}}
            for why, count in loaded.left_out.items()
        ]
        print_json(
            {
                "format": loaded.format,
                **asdict(summary),
                "top_keys": [{"key": key, "requests": count} for key, count in summary.top_keys],
                "delay_seconds": delay,
                "Z": Z,
                "out_of_order": loaded.out_of_order,
                "left_out": left_out,
                "found": found,
                "not_found": missing,
            }
        )
        return
    left_out_rows = sum(count.rows for count in loaded.left_out.values())
    figures = {
        "format": loaded.format,
        "found": ", ".join(["keys", *found]),
        "not found": ", ".join(missing),
        **_figures(summary),
        "Z": Z and f"{Z:,} for a delay of {format_duration(delay or 0)}",
        "rows left out": left_out_rows and f"{left_out_rows:,}",
    }
    for name, figure in figures.items():
        if figure:
            print(f"{name:<15}{figure}")
    print(f"\n{'requests':>10} {'share':>6}  key")
    for key, count in summary.top_keys:
        shown = key if len(key) <= _WIDEST_KEY else f"{key[: _WIDEST_KEY - 3]}..."
        print(f"{count:>10,} {count / summary.requests:>6.1%}  {printable(shown)}")


def _figures(summary: Summary) -> dict[str, object]:
    span, rate = summary.span_seconds, summary.requests_per_second
    peak = summary.peak_requests_per_second
    return {
        "requests": f"{summary.requests:,}",
        "distinct keys": f"{summary.distinct_keys:,} ({summary.keys_requested_once:,} asked once)",
        "idle steps": summary.idle_steps and f"{summary.idle_steps:,}",
        "span": span is not None and format_duration(span),
        "rate": rate and f"{rate:{'.3g' if rate < 100 else ',.0f'}} a second, {peak:,} at the peak",
        "bytes": summary.total_bytes and format_size(summary.total_bytes),
        "mean fetch": summary.mean_fetch_seconds and format_duration(summary.mean_fetch_seconds),
    }
