import csv

import pytest

from dhproxy import InputError, optimum, read_trace
from tests.model.instances import Case, replayed


@pytest.mark.parametrize(
    ("name", "k", "Z"), [("nasa", 5, 20), ("network", 30, 50), ("web07", 5, 1)]
)
def test_agrees_with_the_reference_bounds(traces, name, k, Z):
    rows = csv.DictReader((traces / "suite/optimum.csv").read_text().splitlines())
    [row] = (row for row in rows if (row["trace"], row["k"], row["Z"]) == (name, str(k), str(Z)))
    keys = read_trace(traces / f"suite/{name}.txt", limit=5000).keys
    bounds = optimum(keys, k=k, Z=Z, time_limit=600)
    assert int(row["lower"]) <= bounds.lower <= bounds.upper <= int(row["upper"])
    assert replayed(Case(keys, k, Z, ()), bounds.evictions) == bounds.upper


@pytest.mark.parametrize(("keys", "latency"), [([], 0), ([None], 0), (["a", "a"], 5)])
def test_traces_that_leave_no_choice(keys, latency):
    bounds = optimum(keys, k=1, Z=3)
    assert (bounds.lower, bounds.upper, len(bounds.evictions)) == (latency, latency, len(keys))


@pytest.mark.parametrize(
    "wrong",
    [{"k": 0}, {"Z": 1.5}, {"initial": "ab"}, {"time_limit": -1}, {"time_limit": float("nan")}],
)
def test_bad_arguments(wrong):
    with pytest.raises(InputError):
        optimum(["a"], **{"k": 1, "Z": 1} | wrong)
