"""Logs in the layouts of real products, kept in `logs` beside the folder of real traces."""

import csv

import pytest

from dhproxy.errors import InputError
from dhproxy.traces.read import read_trace
from dhproxy.traces.summary import summarize


@pytest.fixture
def logs(traces):
    if not (traces.parent / "logs" / "expected.csv").exists():
        pytest.skip("there is no folder of logs beside DHPROXY_TRACES")
    return traces.parent / "logs"


@pytest.mark.parametrize("folder", [".", "more"])
def test_each_log_gives_its_expected_figures_with_no_flags(logs, folder):
    logs = logs / folder
    rows = list(csv.DictReader((logs / "expected.csv").read_text().splitlines()))
    assert rows
    for row in rows:
        name = row.pop("file")
        if name == "rotated-cat.log":
            with pytest.raises(InputError, match="gzip data"):
                read_trace(logs / name)
            continue
        summary = summarize(read_trace(sorted(logs.glob(name))), 1)
        for figure, value in row.items():
            margin = 0.5 if figure == "span_seconds" else 1e-4
            if value:
                assert getattr(summary, figure) == pytest.approx(float(value), abs=margin), name
