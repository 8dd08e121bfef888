from statistics import fmean

import pytest

from dhproxy.lab.paper import open_questions


def test_the_marking_figure_sets_the_measured_ratio_beside_its_expectation():
    ratios = open_questions.marking_ratios(ks=(2, 8), Zs=(5,), phases=150, seeds=2)
    measured, expected = open_questions.marking_figure(ratios).axes[0].lines
    assert list(measured.get_ydata()) == [fmean(ratios[5, 2]), fmean(ratios[5, 8])]
    assert list(measured.get_ydata()) == pytest.approx(expected.get_ydata(), rel=0.12)


def test_a_mix_of_single_requests_and_bursts_is_worse_than_either():
    ratios = open_questions.bursty_ratios(shares=(0, 0.2, 1), Zs=(10,), draws=100, seeds=1)
    none, mix, only = (
        ln.get_ydata()[0] for ln in open_questions.bursty_figure(ratios).axes[0].lines
    )
    assert mix > max(none, only) > 1
