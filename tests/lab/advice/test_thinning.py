import math
from collections import Counter

import pytest

from dhproxy.lab.advice.thinning import Thinning
from dhproxy.traces.read import read_trace


@pytest.fixture
def thinned(tmp_path, monkeypatch):
    monkeypatch.setattr("dhproxy.lab.advice.thinning.MOST_ROWS", 10_000)

    def read(pages, most_scale=math.inf):
        """Three files, each of which has every page equally often."""
        paths = [tmp_path / f"log.{n}" for n in range(3)]
        for n, path in enumerate(paths):
            rows = (f"{n * 20_000 + row},/{row % pages}\n" for row in range(20_000))
            path.write_text("time,key\n" + "".join(rows))
        thinning = Thinning(most_scale)
        trace = read_trace(paths, thin=thinning)
        thinning.finish(trace)
        return thinning, trace

    return read


def test_a_page_keeps_all_of_its_requests_in_every_file_or_none(thinned):
    thinning, trace = thinned(20_000)
    assert (thinning.scale, thinning.responses.total()) == (8, 60_000)
    assert set(Counter(trace.keys).values()) == {3}
    assert len(trace.times) == trace.requests == pytest.approx(60_000 / 8, rel=0.05)


def test_few_pages_or_a_small_cache_are_not_thinned_further(thinned):
    assert thinned(100)[1].requests == 60_000
    assert thinned(20_000, most_scale=3)[0].scale == 2
