import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dhproxy.errors import InputError
from dhproxy.traces.read import read_trace
from dhproxy.traces.trace import Trace
from dhproxy.traces.write import write_trace
from tests.traces.helpers import NOON, columns

FULL = Trace(
    ["/a,b", None, "=1+1", ' "é"\n', "'=2", "007"],
    [NOON + n / 4 for n in range(6)],
    [1, None, 0, 3, 4, 5],
    [0.25, None, None, 1e-05, 0, 1],
)


@pytest.mark.parametrize(
    "name", ["t", "t.csv.gz", "t.tsv.bz2", "t.jsonl.xz", "t.json.zst", "T.CSV"]
)
def test_every_column_survives(tmp_path, name):
    assert write_trace(FULL, tmp_path / name) == []
    assert columns(read_trace(tmp_path / name)) == columns(FULL)


@settings(max_examples=100)
@given(st.lists(st.text(min_size=1) | st.text("a1,;\t\n\"' =", min_size=1), min_size=1), st.data())
def test_any_keys_survive_in_some_format(tmp_path, keys, data):
    keys = [key.replace("\ufeff", "x") for key in keys]
    times = data.draw(st.sampled_from([None, list(map(float, range(len(keys))))]))
    notes = write_trace(Trace(keys, times), tmp_path / "t")
    format = notes[0].split()[-1] if notes else None
    assert columns(read_trace(tmp_path / "t", format=format)) == (keys, times, None, None)


def test_a_formula_stays_text_in_a_spreadsheet(tmp_path):
    write_trace(Trace(["=1+1", "@x", "-17"]), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "key\n'=1+1\n'@x\n-17\n"


def test_what_a_format_cannot_hold_is_stated(tmp_path):
    trace = Trace(["a", None, "b"], [1, 2, 3], [5, None, 5])
    (note,) = write_trace(trace, tmp_path / "t", "keys")
    assert "idle steps, times, sizes" in note


@pytest.mark.parametrize(
    ("format", "words"), [("keys", "cannot hold the key"), ("har", "cannot be written")]
)
def test_a_refusal_leaves_the_old_file(tmp_path, format, words):
    (tmp_path / "t").write_text("old")
    with pytest.raises(InputError, match=words):
        write_trace(FULL, tmp_path / "t", format)
    assert (tmp_path / "t").read_text() == "old"


def test_replacing_a_file_keeps_its_link_and_mode(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    write_trace(Trace(["a"]), tmp_path / "link")
    assert (tmp_path / "real").read_text() == "a\n"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600
    assert sorted(os.listdir(tmp_path)) == ["link", "real"]


def test_a_path_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(InputError, match=r"t\.csv: cannot be written"):
        write_trace(FULL, tmp_path / "missing" / "t.csv")
