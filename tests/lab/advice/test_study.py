from contextlib import nullcontext

import pytest

from dhproxy.lab.advice import study as advice_module
from dhproxy.lab.advice.estimate import Estimator
from dhproxy.lab.advice.plot import figure
from dhproxy.lab.advice.study import Study
from dhproxy.lab.timed import Limits
from dhproxy.lab.timeline import timeline_of
from dhproxy.traces.trace import Trace
from dhproxy.traces.zipf import zipf_trace


def timeline(keys, size=None):
    """A request a second, and fetches of 100 ms."""
    trace = Trace(list(map(str, keys)), sizes=size and [size] * len(keys))
    return Estimator(timeline_of(trace, rate=1, delay=0.1))


# 15 pages in a loop, and after every fifth request a page that never comes again.
LOOP = [key for n in range(600) for key in [n % 15, *[1000 + n] * (n % 5 == 0)]]


def test_more_cache_stops_paying_once_the_pages_that_return_fit():
    advice = Study(timeline(LOOP), ["lru"]).run()
    assert list(advice.trials) == [10, 20, 50, 100, 200]
    assert (advice.enough_k, advice.best.k) == (20, 20)
    assert advice.least_mean_latency == pytest.approx((15 + 120) * 0.1 / 720)


def test_given_sizes_are_judged_against_one_that_holds_every_page():
    advice = Study(timeline(LOOP), ["lru", "marking"], sizes=[12, 3]).run()
    assert (list(advice.trials), advice.enough_k) == ([3, 12], None)
    assert (advice.best.policy, advice.best.k, advice.baseline.policy) == ("marking", 12, "lru")


def test_a_tie_goes_to_the_policy_that_does_better_with_less_room():
    advice = Study(timeline(list(range(15)) * 40), ["lru", "marking"]).run()
    assert advice.best.result == advice.baseline.result
    assert (advice.best.policy, advice.best.k) == ("marking", 20)


def test_under_a_byte_ceiling_more_entries_stop_paying_when_the_bytes_run_out():
    keys = [key for n in range(600) for key in (n % 5, 100 + n % 30)]
    assert Study(timeline(keys, size=100), ["lru"]).run().enough_k == 50
    assert (
        Study(timeline(keys, size=100), ["lru"], limits=Limits(max_bytes=1000)).run().enough_k == 10
    )


def test_with_no_ceiling_even_one_huge_page_fits():
    keys = ["huge", *map(str, range(500)), "huge", "huge"]
    trace = Trace(keys, sizes=[2**32 if key == "huge" else 1 for key in keys])
    advice = Study(Estimator(timeline_of(trace, rate=1, delay=0.1)), ["lru"], sizes=[1]).run()
    assert advice.best.result.hits == 1


def test_workers_give_the_same_advice(monkeypatch):
    monkeypatch.setattr(advice_module, "_WORTH_WORKERS", 0)
    study, done = Study(timeline(LOOP), ["lru", "marking"]), []
    assert study.run(2, lambda runs: nullcontext(lambda: done.append(runs))) == study.run()
    assert done == [10] * 10


@pytest.mark.parametrize("max_bytes", [None, 3000])
@pytest.mark.parametrize("keys", [LOOP, zipf_trace(3000, 1.3, seed=0).keys, range(300)])
def test_a_long_trace_gets_advice_as_good_from_fewer_runs(monkeypatch, keys, max_bytes):
    setting = (
        timeline(keys, size=100),
        ["lru", "marking", "lfu"],
        (),
        max_bytes and Limits(max_bytes=max_bytes),
    )
    full = Study(*setting).run()
    monkeypatch.setattr(advice_module, "_LONG_TRACE", 0)
    narrow = Study(*setting).run()
    assert narrow.trials[narrow.best.k] == full.trials[narrow.best.k]
    assert narrow.best.result.mean_latency * (1 - advice_module.ENOUGH) <= full.least_mean_latency
    assert sum(len(trials) > 1 for trials in narrow.trials.values()) <= 2 + bool(max_bytes)
    assert narrow.trials != full.trials
    assert all(set(narrow.trials[k]) <= set(trials) for k, trials in full.trials.items())


def test_the_figure_has_a_line_for_each_policy_in_milliseconds():
    advice = Study(timeline(LOOP), ["lru", "fifo"], sizes=[1, 200]).run()
    mean, p99 = figure(advice).axes
    assert [line.get_label() for line in mean.lines[:2]] == ["lru", "fifo"]
    assert list(mean.lines[0].get_ydata()) == pytest.approx([100, 18.75])
    assert list(p99.lines[0].get_ydata()) == pytest.approx([100, 100])
