"""Two ways to find rents that make the flow's bound high: quickly, or best by HiGHS."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from threading import Event
from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray

from dhproxy.model.flow import Flow, Paths

# Without crossover the interior-point method ends amid the optimal rents, not at a corner of
# them. Such rents leave the fewest ties between pages, so they guide a schedule far better.
# Presolve would lose that, and would lose all the work when the time limit strikes.
_OPTIONS: dict[str, str | bool] = {
    "output_flag": False,
    "solver": "ipx",
    "run_crossover": "off",
    "presolve": "off",
}


def haggle(flow: Flow) -> Iterator[Paths]:
    """Raise the rent where more than k pages want to stay, and lower it elsewhere, ever less.

    A round takes linear time, so this serves traces that are too long for the linear program.
    """
    slack = flow.k / 4
    rents = np.full(flow.end, flow.Z / flow.k / 4)
    for round in count():
        paths = Paths(flow, rents.tolist())
        yield paths
        crowding = (np.array(paths.demand()) + slack) / (flow.k + slack)
        rents *= crowding ** (1.5 * 0.95**round)


def solve(flow: Flow) -> tuple[Paths, bool]:
    """The dual solution of the linear program, and whether time ran out on the way to it."""
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)
    highs.passModel(_program(flow))
    # The rest is for turning the answer into bounds.
    highs.setOptionValue("time_limit", max(0.0, 0.9 * flow.deadline.left))
    _run_interruptibly(highs)
    duals = np.array(highs.getSolution().col_dual[-flow.end :] or [0.0] * flow.end)
    paths = Paths(flow, (np.nan_to_num(-duals, posinf=0) * flow.Z).tolist())
    return paths, highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit


def _run_interruptibly(highs: highspy.Highs) -> None:
    """Python sees Ctrl-C only in its main thread, and not while that is inside the solver."""
    stop = Event()
    highs.cbIpmInterrupt.subscribe(lambda event: event.interrupt(stop.is_set()))
    with ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(highs.run).result()
        finally:
            stop.set()


class _Columns(NamedTuple):
    """Variables of one kind. Their coefficients in `rows` are 1, -1, 1, -1, in that order."""

    cost: NDArray[np.float64]
    most: int
    rows: list[NDArray[np.int64]]


def _program(flow: Flow) -> highspy.HighsLp:
    """Rows conserve each page's flow at its misses and hits, and count the pages that stay.

    A step's row holds only the change in that count, which keeps the matrix sparse.
    """
    end, asked = flow.end, np.array(flow.asked, int)
    miss, hit, start, step = (part * (end + 1) for part in range(4))
    warm = np.array([flow.first[page] for page in flow.initial if flow.first[page] < end], int)
    cold = np.setdiff1d(np.fromiter(flow.first.values(), int), [*warm, end])

    # From each node, a page is cached since some step, and is next requested in another.
    node = np.concatenate([miss + asked, hit + asked, start + warm])
    since = np.concatenate([asked + min(flow.Z, end), asked + 1, 0 * warm])
    until = np.concatenate([np.take(flow.after_miss, asked), np.take(flow.after_hit, asked), warm])
    cost = np.zeros(len(node))
    cost[: len(asked)] = np.array(flow.miss_cost, float)[asked] / flow.Z
    more, steps = until < end, np.arange(end)

    stay = [node, hit + until, step + since, step + until + 1]
    kinds = [
        _Columns(cost[more], 1, [rows[more] for rows in stay]),
        _Columns(cost[more], 1, [node[more], miss + until[more]]),
        _Columns(cost[~more], 1, [node[~more]]),
        # The counts come last, where `solve` reads their duals.
        _Columns(np.zeros(end), flow.k, [step + steps + 1, step + steps]),
    ]
    supply = np.zeros(4 * (end + 1))
    supply[miss + cold] = supply[start + warm] = 1
    return _assemble(kinds, supply)


def _assemble(kinds: list[_Columns], supply: NDArray[np.float64]) -> highspy.HighsLp:
    sizes = [len(kind.cost) for kind in kinds]
    program = highspy.HighsLp()
    program.num_col_, program.num_row_ = sum(sizes), len(supply)
    program.col_cost_ = np.concatenate([kind.cost for kind in kinds])
    program.col_lower_ = np.zeros(sum(sizes))
    program.col_upper_ = np.repeat([float(kind.most) for kind in kinds], sizes)
    program.row_lower_ = program.row_upper_ = supply
    entries = np.repeat([len(kind.rows) for kind in kinds], sizes)
    matrix = program.a_matrix_
    matrix.start_ = np.concatenate([[0], entries.cumsum()])
    matrix.index_ = np.concatenate([np.column_stack(kind.rows).ravel() for kind in kinds])
    matrix.value_ = np.concatenate(
        [np.tile([1.0, -1, 1, -1][: len(kind.rows)], len(kind.cost)) for kind in kinds]
    )
    return program
