import pytest

from loadgen.report.comparison import verdicts
from loadgen.report.run_stats import summarise
from tests.loadgen.helpers import completed, run_of


def run(latency, keys="abab", statuses=(200,) * 5, change=None, **header):
    records = [
        completed(at, key, "miss", latency)._replace(status=status, **{"bytes": 9} | (change or {}))
        for at, (key, status) in enumerate(zip(keys, statuses, strict=False))
    ]
    return run_of(records, **{"name": "theirs"} | header)


def compared(other, **ours):
    (line,) = verdicts([summarise(other), summarise(run(1, name="ours", **ours))])
    return line


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (run(2), "50% less with ours than with theirs"),
        (run(2, trace="copy.log"), "50% less"),
        (run_of(run(2).records[::-1], name="theirs"), "50% less"),
        (run(2, statuses=[200, 203, 200, 200], change={"bytes": 10}), "50% less"),
        (run(1.01), "are level"),
        (run(2, change={"lag": 1.5}), "the generator's own lag"),
    ],
)
def test_runs_of_the_same_work_are_ranked(other, words):
    assert words in compared(other)


def test_a_cache_that_started_warm_is_not_just_called_the_winner():
    warm = run(0.01, change={"outcome": "hit"})
    assert "theirs may have started warm: it hit 2 pages at their first request" in compared(warm)
    assert "warm" not in compared(warm, change={"outcome": "hit"})


def test_pages_that_a_warmup_brought_are_no_head_start():
    warmed = run(0.01, change={"outcome": "hit"}, warmup_seconds=2)
    assert compared(warmed, warmup_seconds=2).endswith("less with theirs than with ours.")


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (run(0.01, statuses=[404] * 4), "theirs got 4 with status 4xx; ours got 4 with status 2xx"),
        (run(0.01, statuses=[301] * 4), "4 with status 3xx"),
        (run(0.01, statuses=[200, 200, 200, 206]), "1 with status 206"),
        (run(0.01, change={"bytes": 0}), "theirs got 0 bytes, and ours got 36 bytes"),
        (run(2, keys="abcd"), "sent different requests"),
        (run(2, keys="aabb"), "sent different requests"),
        (run(2, change={"at": 0}), "sent different requests"),
        (run(2, keys="abcd", trace="other.log"), "different traces"),
        (run(2, keys="ababa"), "theirs completed 5 of 5"),
        (run(2, pacing="at 5 a second"), "at 5 a second"),
        (run(2, warmup_seconds=1), "after 1 to warm up"),
        (run(2, change={"ending": "failed"}), "theirs completed 0 of 4"),
    ],
)
def test_runs_of_different_work_are_told_apart_and_not_ranked(other, words):
    line = compared(other)
    assert words in line
    assert "not ranked" in line


def test_the_same_statuses_for_other_requests_are_other_answers():
    line = compared(run(2, statuses=[404, 200, 200, 200]), statuses=[200, 404, 200, 200])
    assert "but to other requests" in line
