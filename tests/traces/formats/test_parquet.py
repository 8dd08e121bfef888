import gzip
import sys
from datetime import UTC, datetime, timedelta

import pyarrow
import pyarrow.parquet
import pytest

from dhproxy.traces.read import read_trace
from tests.traces.helpers import NOON, columns, parse, refusal


@pytest.fixture
def path(tmp_path):
    table = {
        "time": [datetime.fromtimestamp(NOON + n, UTC) for n in (0.5, 1, 2)],
        "request": [{"uri": "/a", "method": method} for method in ("GET", "POST", "HEAD")],
        "bytes": [5, 6, None],
        "latency": [timedelta(milliseconds=250)] * 3,
        "cache_hit": [False, False, True],
        "tags": [["x"], [], None],
    }
    pyarrow.parquet.write_table(pyarrow.table(table), tmp_path / "log")
    return tmp_path / "log"


def test_columns_are_read_by_name_and_type_from_a_file_or_a_stream(path):
    for trace in (read_trace(path), parse(gzip.compress(path.read_bytes()))):
        assert columns(trace) == (["/a", "/a"], [NOON + 0.5, NOON + 2], [5, None], [0.25, None])


def test_a_cut_off_file_is_refused(path):
    assert "cannot be read as Parquet" in refusal(path.read_bytes()[:-20])


def test_without_pyarrow_the_error_names_the_extra(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    assert "pip install pyarrow" in refusal(path.read_bytes())
