"""The figure of `dhproxy advise`: mean and p99 latency against cache size."""

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from dhproxy.lab.advice.study import Advice
from dhproxy.lab.figure_style import line_style, rendered, short, styled


def draw(advice: Advice, format: str) -> bytes:
    with styled():
        return rendered(figure(advice), format)


def figure(advice: Advice) -> Figure:
    drawn = Figure((9.5, 4.2), layout="constrained")
    mean, p99 = drawn.subplots(1, 2, sharex=True)
    sizes = list(advice.trials)
    for n, rival in enumerate(advice.trials[advice.best.k]):
        trials = [t for row in advice.trials.values() for t in row if t.policy == rival.policy]
        ks, style, label = [t.k for t in trials], line_style(n), short(rival.policy)
        mean.plot(ks, [t.result.mean_latency * 1e3 for t in trials], label=label, **style)
        p99.plot(ks, [t.result.p99_latency * 1e3 for t in trials], **style)
    mean.axhline(advice.least_mean_latency * 1e3, color="0.4", ls=":", label="lowest at any k")
    best = advice.best
    ring = {"marker": "o", "markersize": 11, "markerfacecolor": "none", "color": "k", "ls": ""}
    mean.plot(best.k, best.result.mean_latency * 1e3, label="advised", **ring)
    p99.plot(best.k, best.result.p99_latency * 1e3, **ring)
    for axes, title in ((mean, "Mean latency (ms)"), (p99, "p99 latency (ms)")):
        axes.set(title=title, xlabel="k (pages)", xscale="log")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.xaxis.set_minor_locator(NullLocator())
        if sizes[-1] < 100 * sizes[0]:
            axes.set_xticks(sizes[:: 1 + len(sizes) // 8])
        axes.set_ylim(0, axes.dataLim.y1 * 1.08 or 1)
    drawn.suptitle(f"Advised: {short(best.policy)} with k={best.k:,}")
    drawn.legend(loc="outside right center")
    return drawn
