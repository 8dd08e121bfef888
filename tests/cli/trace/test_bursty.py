from itertools import groupby

import pytest


def runs(out):
    return [len(list(same)) for _, same in groupby(out.split())]


@pytest.mark.parametrize("share", [0, 20, 100])
def test_the_share_of_draws_that_are_bursts(lab, share):
    line = f"trace bursty -n 7000 --pages 1000000 --burst 7 --share {share}%"
    out = lab(line)[1]
    assert out == lab(line)[1] != lab(f"{line} --seed 1")[1]
    assert sum(runs(out)) == 7000
    whole = runs(out)[:-1]
    assert set(whole) <= {1, 7}
    assert whole.count(7) / len(whole) == pytest.approx(share / 100, abs=0.02)


@pytest.mark.parametrize(
    ("flags", "words"),
    [("--share 101%", "0% to 100%"), ("--burst 0", "1 or more"), ("-n 999999999", "the limit")],
)
def test_refusals(refusal, flags, words):
    assert words in refusal(f"trace bursty {flags}")
