import random

import pytest

from dhproxy.lab.advice.estimate import Estimator
from dhproxy.lab.timed import Limits
from dhproxy.lab.timeline import timeline_of
from dhproxy.traces.trace import Trace


@pytest.fixture(autouse=True)
def short_samples(monkeypatch):
    monkeypatch.setattr("dhproxy.lab.advice.estimate.SAMPLE_REQUESTS", 4000)


@pytest.fixture(scope="module")
def timeline():
    """Zipf traffic, and a rush on one slow page that is a fifth of all the waiting."""
    draw, pages = random.Random(0), range(1, 10_001)
    drawn = draw.choices(pages, [page**-0.8 for page in pages], k=30_000)
    drawn[9000:9000] = [0] * 500
    sizes = [1000 + page * 7919 % 9000 for page in drawn]
    delays = [0.05 + page * 31 % 100 / 1000 if page else 1 for page in drawn]
    return timeline_of(Trace(list(map(str, drawn)), sizes=sizes, delays=delays), rate=500)


@pytest.mark.parametrize(
    ("k", "limits"),
    [
        (2000, Limits()),
        (2000, Limits(ttl=10)),
        (10_000, Limits(max_bytes=8e6, max_object_bytes=9000, entry_overhead=1000)),
    ],
)
def test_a_sample_comes_close_to_the_whole(timeline, k, limits):
    sampled, error, one_in = Estimator(timeline, sample=True).estimate(k, "lru", limits)
    whole = Estimator(timeline).estimate(k, "lru", limits).result
    assert (one_in > 1, 0 < error <= 0.03, sampled.requests) == (True, True, whole.requests)
    for name in ("mean_latency", "hit_ratio", "delayed_hit_latency"):
        assert getattr(sampled, name) == pytest.approx(getattr(whole, name), rel=0.04), name
    assert sampled.peak_bytes == pytest.approx(whole.peak_bytes, rel=0.1)


@pytest.mark.parametrize("k", [20, 10_000], ids=["too small to scale", "holds every page"])
def test_some_sizes_are_exact(timeline, k):
    sampled, error, one_in = Estimator(timeline, sample=True).estimate(k, "lru", Limits())
    whole = Estimator(timeline).estimate(k, "lru", Limits()).result
    assert (error, one_in) == (0, 1)
    assert sampled.total_latency == pytest.approx(whole.total_latency)
    assert (sampled.misses, sampled.p99_latency) == (whole.misses, whole.p99_latency)
