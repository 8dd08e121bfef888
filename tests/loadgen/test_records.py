from pathlib import Path

import pytest

from dhproxy.errors import InputError
from loadgen.records import Record, read_run
from tests.loadgen.helpers import completed, run_of, save

VERSION_1 = Path(__file__).with_name("records-v1.jsonl")


def test_version_1_still_opens():
    timed_out = Record(0.5, "/b", "failed", 0.001, 30.0, error="timed out")
    assert read_run(VERSION_1) == run_of([completed(0, "/a", "miss", 0.2), timed_out])


def test_any_key_comes_back_as_it_was(tmp_path):
    run = run_of([completed(0, key, "hit", 0.1) for key in ("\udcff\n", "007", '"\u2028')])
    assert read_run(save(run, tmp_path / "run")) == run


def test_a_file_cut_off_opens_with_a_note(tmp_path):
    (tmp_path / "run").write_bytes(VERSION_1.read_bytes()[:-20])
    run = read_run(tmp_path / "run")
    assert len(run.records) == 1
    assert run.header.notes == ["the records are cut off in line 3"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version":1', '"version":2', "version 2.*upgrade"),
        ("loadgen-records", "other", "not a file of records"),
        ('{"format"', "[" * 100_000, "not a file of records"),
        ('"notes":[]', '"notes":[1]', "not a file of records"),
        ('"latency":0.2', '"latency":NaN', "line 2.*latency"),
        ('"latency":0.2', '"latency":"0.2"', "line 2.*latency"),
        ('"key":"/b",', "", "line 3.*key"),
        ('"miss"', '"<b>"', "line 2.*outcome"),
    ],
    ids=range(8),
)
def test_a_file_that_cannot_be_trusted_is_refused(tmp_path, old, new, message):
    (tmp_path / "run").write_text(VERSION_1.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_run(tmp_path / "run")
