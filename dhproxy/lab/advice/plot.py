"""The figure of `dhproxy advise`: latency against cache size and the fetch-ahead budget."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter

from dhproxy.lab.advice.remedies import Remedies
from dhproxy.lab.advice.study import Advice
from dhproxy.lab.figure_style import line_style, rendered, short, styled


def draw(advice: Advice, remedies: Remedies, format: str) -> bytes:
    with styled():
        return rendered(figure(advice, remedies), format)


def figure(advice: Advice, remedies: Remedies | None = None) -> Figure:
    panels = 3 if remedies and remedies.fetch_ahead else 2
    drawn = Figure((1.5 + 4 * panels, 4.2), layout="constrained")
    mean, p99, *budget = drawn.subplots(1, panels)
    if remedies and budget:
        _against_budget(budget[0], remedies)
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


def _against_budget(axes: Axes, remedies: Remedies) -> None:
    plain = remedies.plain
    trials = [plain, *remedies.fetch_ahead]
    budgets = [trial.limits.fetch_ahead for trial in trials]
    means = [trial.result.mean_latency * 1e3 for trial in trials]
    axes.plot(budgets, means, **line_style(0))
    for trial, budget, mean in zip(trials[1:], budgets[1:], means[1:], strict=True):
        spent = f"{remedies.extra_fetches(trial):+.0%}"
        axes.annotate(spent, (budget, mean), (3, 4), textcoords="offset points", size=8)
    if remedies.stale:
        level = remedies.stale.result.mean_latency * 1e3
        axes.axhline(level, color="0.4", ls="--", label="stale use")
    axes.set(
        title=f"Mean latency (ms) of {short(plain.policy)} at k={plain.k:,}",
        xlabel="--fetch-ahead (each point shows the fetches added)",
        xlim=(-0.03 * budgets[-1], 1.12 * budgets[-1]),
        ylim=(0, axes.dataLim.y1 * 1.08 or 1),
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
