"""The paper's four figures, from the rows of a sweep.

With one policy, the lines of a figure are traces or values of k or Z, as in the paper. With
several, the lines are the policies, at the k or Z nearest to the paper's. A point is the mean over
seeds, with a bar from the least to the most. A sweep on real times has one figure, against k.
"""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any, Literal, TypeAlias

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter

from dhproxy.lab.figure_style import line_style, rendered, short, styled
from dhproxy.lab.sweep.grid import Row
from dhproxy.units import format_duration, format_percentage

_Rows: TypeAlias = Sequence[Row]
_Parameter: TypeAlias = Literal["k", "Z"]
_Style: TypeAlias = dict[str, Any]

_USUAL = {"k": 5, "Z": 20}
_AXIS = {"k": "k (pages)", "Z": "Z (steps a fetch)"}
_RATIO = "latency / optimum"
_MOST_LINES = 8


def draw(rows: _Rows, format: str) -> dict[str, bytes]:
    """Each figure's file, by name. Without the optimum there is only the first."""
    with styled():
        return {name: rendered(figure, format) for name, figure in figures(rows).items()}


def figures(rows: _Rows) -> dict[str, Figure]:
    drawn = {"latency-vs-Z": _latency(rows)}
    if rows[0].ratio_upper is not None:
        drawn["ratio-vs-Z"] = _ratio(rows, "Z", "k")
        drawn["ratio-vs-k"] = _ratio(rows, "k", "Z")
        drawn["ratio-vs-Zk"] = _cloud(rows)
    return drawn


def draw_timed(rows: Sequence[Mapping[str, Any]], format: str) -> dict[str, bytes]:
    with styled():
        return {"latency-vs-k": rendered(timed_figure(rows), format)}


def timed_figure(rows: Sequence[Mapping[str, Any]]) -> Figure:
    """A panel for each trace, and a line for each policy under each setting."""
    formats = {"delay": format_duration, "ttl": format_duration, "fetch_ahead": format_percentage}
    varied = [name for name in formats if len({row[name] for row in rows}) > 1]
    panels: dict[str, dict[str, dict[float, list[float]]]] = {}
    for row in rows:
        line = ", ".join([row["policy"], *(formats[name](row[name]) for name in varied)])
        points = panels.setdefault(row["trace"], {}).setdefault(line, {})
        points.setdefault(row["k"], []).append(row["mean_latency"] * 1e3)
    figure, all_axes = _grid(list(panels), _AXIS["k"], "mean latency (ms)")
    styles = {line: line_style(n) for n, line in enumerate(panels[rows[0]["trace"]])}
    for axes, lines in zip(all_axes, panels.values(), strict=True):
        for line, points in lines.items():
            _plot(axes, points, styles[line])
        if max(points) > 50 * min(points):
            axes.set_xscale("log")
        axes.set_ylim(bottom=0)
    legend = ", ".join(["policy", *varied]).replace("_", " ")
    return _finish(figure, "Mean latency against k", legend, styles)


def _latency(rows: _Rows) -> Figure:
    rows, k = _near_usual(rows, "k")
    line = _subject(rows)
    panels = _groups(rows, "trace") if line == "policy" else {"": rows}
    figure, all_axes = _grid(list(panels), _AXIS["Z"], "total latency (steps)")
    styles = _styles(rows, line)
    for axes, panel in zip(all_axes, panels.values(), strict=True):
        for name, points in _groups(panel, line).items():
            _plot(axes, _by_x(points, "Z", "total_latency"), styles[name])
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    return _finish(figure, f"Total latency{_of(rows)} against Z, at k={k}", line, styles)


def _ratio(rows: _Rows, x: _Parameter, other: _Parameter) -> Figure:
    """A line follows the most that the ratio can be, and its band reaches down to the least."""
    title = f"Competitive ratio{_of(rows)} against {x}"
    line: str = other
    if _subject(rows) == "policy":
        rows, value = _near_usual(rows, other)
        line, title = "policy", f"{title}, at {other}={value}"
    styles = _styles(rows, line)
    panels = _groups(rows, "trace")
    figure, all_axes = _grid(list(panels), _AXIS[x], _RATIO)
    for axes, panel in zip(all_axes, panels.values(), strict=True):
        for name, style in styles.items():
            points = _groups(panel, line)[name]
            bounds = _by_x(points, x, "ratio_lower"), _by_x(points, x, "ratio_upper")
            _plot(axes, bounds[1], style)
            least, most = (list(map(fmean, bound.values())) for bound in bounds)
            xs = list(bounds[0])
            axes.fill_between(xs, least, most, color=style["color"], alpha=0.3, linewidth=0)
        axes.set_ylim(bottom=1)
    return _finish(figure, title, line, styles)


def _cloud(rows: _Rows) -> Figure:
    """Twice: on its own scale, and beside the theorem's bound."""
    line = _subject(rows)
    styles = _styles(rows, line)
    for style in styles.values():
        style["linestyle"] = ""
    figure, (near, far) = _grid(["Measured", "Beside the bound for marking"], "Zk", _RATIO)
    ends = [float(pick(row.Z * row.k for row in rows)) for pick in (min, max)]
    for axes in (near, far):
        for name, points in _groups(rows, line).items():
            xs = [float(row.Z * row.k) for row in points]
            least, most = _column(points, "ratio_lower"), _column(points, "ratio_upper")
            axes.plot(xs, most, **styles[name])
            axes.vlines(xs, least, most, color=styles[name]["color"], alpha=0.5)
        axes.set_xscale("log")
        # Only powers of ten are labelled, so take in two of them.
        decade = 10.0 ** math.floor(math.log10(ends[0]))
        axes.set_xlim(decade / 1.4, max(ends[1], 10 * decade) * 1.4)
    far.plot(ends, [8 * end for end in ends], "k_--")
    far.annotate("8kZ", (ends[1], 8 * ends[1]), (-8, 0), textcoords="offset points", ha="right")
    far.set_yscale("log")
    near.set_ylim(bottom=1)
    for axis in (near.xaxis, far.xaxis, far.yaxis):
        axis.set_major_formatter("{x:,.0f}")
        axis.set_minor_formatter(NullFormatter())
    return _finish(figure, f"Competitive ratio{_of(rows)} against Zk", line, styles)


def _subject(rows: _Rows) -> str:
    """What a figure compares."""
    return "policy" if len(_groups(rows, "policy")) > 1 else "trace"


def _of(rows: _Rows) -> str:
    return "" if _subject(rows) == "policy" else f" of {short(rows[0].policy)}"


def _near_usual(rows: _Rows, parameter: _Parameter) -> tuple[_Rows, int]:
    groups = _groups(rows, parameter)
    value = min(groups, key=lambda value: abs(value - _USUAL[parameter]))
    return groups[value], value


def _groups(rows: _Rows, field: str) -> dict[Any, _Rows]:
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(getattr(row, field), []).append(row)
    return dict(groups)


def _column(rows: _Rows, field: str) -> list[float]:
    return [float(getattr(row, field)) for row in rows]


def _by_x(rows: _Rows, x: str, y: str) -> dict[float, list[float]]:
    return {float(value): _column(runs, y) for value, runs in _groups(rows, x).items()}


def _plot(axes: Axes, points: dict[float, list[float]], style: _Style) -> None:
    """`points` has each x's values under the different seeds."""
    xs, ys = list(points), list(points.values())
    axes.plot(xs, list(map(fmean, ys)), **style)
    if any(len(values) > 1 for values in ys):
        axes.vlines(xs, list(map(min, ys)), list(map(max, ys)), color=style["color"])


def _styles(rows: _Rows, field: str) -> dict[Any, _Style]:
    """Names get colours that differ. Numbers get a ramp, and are thinned to a legible few."""
    values = list(_groups(rows, field))
    if field not in _AXIS:
        return {value: line_style(n) for n, value in enumerate(values)}
    styles = {}
    shown = min(len(values), _MOST_LINES)
    for n in range(shown):
        share = n / max(1, shown - 1)
        colour = matplotlib.colormaps["viridis"](0.88 * share)
        styles[values[round(share * (len(values) - 1))]] = line_style(n) | {"color": colour}
    return styles


def _grid(titles: list[str], x_label: str, y_label: str) -> tuple[Figure, list[Axes]]:
    columns = min(len(titles), max(3, math.ceil(math.sqrt(len(titles)))))
    lines = math.ceil(len(titles) / columns)
    size = (max(7, 2.4 * columns + 1.4, 4.6 * min(columns, 2)), max(4.2, 2.1 * lines + 0.7))
    figure = Figure(size, layout="constrained")
    figure.supxlabel(x_label)
    figure.supylabel(y_label)
    all_axes = [figure.add_subplot(lines, columns, n + 1) for n in range(len(titles))]
    for axes, title in zip(all_axes, titles, strict=True):
        axes.set_title(short(title))
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return figure, all_axes


def _finish(figure: Figure, title: str, field: str, styles: dict[Any, _Style]) -> Figure:
    figure.suptitle(title)
    figure.legend(
        [Line2D([], [], **style) for style in styles.values()],
        [short(str(name)) for name in styles],
        title=field,
        loc="outside right center",
        ncols=math.ceil(len(styles) / 18),
    )
    return figure
