"""Figures for the paper's two open questions: `python -m dhproxy.lab.paper.open_questions DIR`."""

import math
import sys
from collections.abc import Sequence
from itertools import islice, product
from pathlib import Path
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from dhproxy.files import make_directory, write_file
from dhproxy.lab.figure_style import line_style, rendered, styled
from dhproxy.lab.paper.bursty import bursty_keys
from dhproxy.lab.paper.optimum import optimum
from dhproxy.lab.paper.simulator import simulate
from dhproxy.model.adversary import oblivious_requests

Ratios = dict[tuple[float, int], list[float]]
"""By a figure's line and its x, the ratio under each seed."""

_BURSTY_K, _BURSTY_PAGES = 5, 10


def marking_ratios(ks: Sequence[int], Zs: Sequence[int], phases: int, seeds: int) -> Ratios:
    """Randomised marking against the oblivious adversary, by Z and k."""
    ratios: Ratios = {}
    for Z, k, seed in product(Zs, ks, range(seeds)):
        requests = oblivious_requests(k=k, Z=Z, phases=phases, seed=seed)
        initial = map(str, range(1, k + 1))
        paid = simulate(requests, k=k, Z=Z, policy="marking", initial=initial, seed=seed)
        ratios.setdefault((Z, k), []).append(paid.total_latency / (phases * Z))
    return ratios


def bursty_ratios(shares: Sequence[float], Zs: Sequence[int], draws: int, seeds: int) -> Ratios:
    """LRU on bursts of Z requests, by their share and Z. No ratio is above the true one."""
    ratios: Ratios = {}
    for share, Z, seed in product(shares, Zs, range(seeds)):
        endless = bursty_keys(pages=_BURSTY_PAGES, burst=Z, share=share, seed=seed)
        keys = list(islice(endless, round(draws * (1 + share * (Z - 1)))))
        paid = simulate(keys, k=_BURSTY_K, Z=Z).total_latency
        ratios.setdefault((share, Z), []).append(paid / optimum(keys, k=_BURSTY_K, Z=Z).upper)
    return ratios


def marking_figure(ratios: Ratios) -> Figure:
    figure = Figure((9.2, 4.2), layout="constrained")
    by_k, by_bound = figure.subplots(1, 2, sharey=True)
    for n, (Z, points) in enumerate(_lines(ratios).items()):
        _plot(by_k, list(points), list(points.values()), n, f"Z={Z}")
        _plot(by_bound, [Z * math.log(k) for k in points], list(points.values()), n, "")
        expected = [1 + (Z + 1) * (sum(1 / i for i in range(1, k + 1)) - 1) / 2 for k in points]
        by_k.plot(list(points), expected, "k:", label="1 + (Z + 1)(H(k) - 1) / 2" * (n == 0))
    most = max(Z * math.log(k) for Z, k in ratios)
    by_bound.plot([0, most], [0, most / 2], "k--", label="Z ln k / 2")
    _log_axis(by_k, sorted({k for _, k in ratios}))
    by_k.set(xlabel="k (pages)", ylabel="latency / optimum", ylim=(0, None))
    by_bound.set(xlabel="Z ln k")
    by_k.legend()
    by_bound.legend()
    figure.suptitle("Randomised marking against the oblivious adversary")
    return figure


def bursty_figure(ratios: Ratios) -> Figure:
    figure = Figure((7, 4.2), layout="constrained")
    axes = figure.subplots()
    for n, (share, points) in enumerate(_lines(ratios).items()):
        _plot(axes, list(points), list(points.values()), n, f"{share:.0%}")
    _log_axis(axes, sorted({Z for _, Z in ratios}))
    axes.set(xlabel="Z (steps a fetch, and requests a burst)", ylabel="latency / optimum")
    axes.set_ylim(bottom=1)
    figure.legend(title="draws that\nare bursts", loc="outside right center")
    figure.suptitle(f"lru on bursty traces of {_BURSTY_PAGES} pages, at k={_BURSTY_K}")
    return figure


def _lines(ratios: Ratios) -> dict[float, dict[int, list[float]]]:
    lines: dict[float, dict[int, list[float]]] = {}
    for (line, x), values in ratios.items():
        lines.setdefault(line, {})[x] = values
    return lines


def _plot(axes: Axes, xs: Sequence[float], ys: list[list[float]], n: int, label: str) -> None:
    """The mean over seeds, in a band from the least to the most."""
    style = line_style(n)
    axes.plot(xs, list(map(fmean, ys)), label=label, **style)
    least, most = list(map(min, ys)), list(map(max, ys))
    axes.fill_between(xs, least, most, color=style["color"], alpha=0.25, linewidth=0)


def _log_axis(axes: Axes, ticks: list[int]) -> None:
    axes.set_xscale("log")
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.xaxis.set_minor_locator(NullLocator())


def main(directory: Path) -> None:
    make_directory(directory)
    marking = marking_ratios(ks=(2, 4, 8, 16, 32, 64), Zs=(1, 5, 10, 20), phases=100, seeds=3)
    bursty = bursty_ratios(shares=(0, 0.2, 0.5, 1), Zs=(1, 5, 10, 20, 50), draws=200, seeds=3)
    with styled():
        figures = {"oblivious": marking_figure(marking), "bursty": bursty_figure(bursty)}
        for name, figure in figures.items():
            write_file(path := directory / f"ratio-{name}.png", rendered(figure, "png"))
            print(f"drew {path}", file=sys.stderr)
    for name, ratios in (("oblivious Z={} k={}", marking), ("bursty share={} Z={}", bursty)):
        for point, values in ratios.items():
            print(f"{name.format(*point)}: {fmean(values):.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
