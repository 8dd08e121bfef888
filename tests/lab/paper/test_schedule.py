import json
from pathlib import Path

import pytest

from dhproxy.errors import InputError
from dhproxy.lab.paper.schedule import Schedule, load_schedule, save_schedule
from tests.model.instances import NOT_MONOTONE, replayed

VERSION_1 = Path(__file__).with_name("schedule-v1.json")


def test_opens_version_1():
    schedule = load_schedule(VERSION_1)
    assert (schedule.k, schedule.Z, schedule.initial) == (2, 5, [])
    assert replayed(NOT_MONOTONE, schedule.evictions) == 35


def test_any_key_survives(tmp_path):
    schedule = Schedule(k=2, Z=1, initial=["é"], evictions=[None, "null", '"\n', "\udcff"])
    save_schedule(schedule, tmp_path / "file")
    assert load_schedule(tmp_path / "file") == schedule


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"format": "other"}, '"format"'),
        ({"version": 2}, "version 2"),
        ({"k": 0}, '"k"'),
        ({"Z": True}, '"Z"'),
        ({"initial": ["a", "b", "c"]}, '"initial"'),
        ({"initial": [["a"]]}, '"initial"'),
        ({"evictions": [1]}, '"evictions"'),
        ({"evictions": None}, '"evictions"'),
    ],
)
def test_a_wrong_field_is_named(tmp_path, change, problem):
    (tmp_path / "file").write_text(json.dumps(json.loads(VERSION_1.read_text()) | change))
    with pytest.raises(InputError, match=f"file: .*{problem}"):
        load_schedule(tmp_path / "file")


@pytest.mark.parametrize("data", [b"", b"\xff\x00\x01", b"[" * 100_000], ids=len)
def test_a_file_that_is_not_json(tmp_path, data):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(InputError, match="is not JSON"):
        load_schedule(tmp_path / "file")
