import json
import sys
from pathlib import Path

import pytest

import dhproxy
from tests.model.instances import NOT_MONOTONE, replayed


def test_json_and_the_saved_schedule(lab):
    code, out, err = lab("opt trace.txt -k 2 -Z 5 --schedule best.json --json")
    assert (code, err) == (0, "")
    assert json.loads(out) == {"k": 2, "Z": 5, "requests": 18, "lower": 35, "upper": 35} | {
        "exact": True,
        "gap": 0,
        "timed_out": False,
    }
    assert replayed(NOT_MONOTONE, json.loads(Path("best.json").read_text())["evictions"]) == 35


def test_initial_and_limit(lab):
    out = lab("opt trace.txt -k 2 -Z 5 --initial 3,4 --limit 4")[1]
    assert out.splitlines()[1:] == ["lower  5", "upper  5", "exact  yes"]


def test_a_time_limit_gives_the_bounds_so_far(lab):
    code, out, err = lab("opt trace.txt -k 2 -Z 5 --time-limit 0s")
    assert (code, out.splitlines()[1:]) == (0, ["lower  26", "upper  40", "exact  no, 53.8% apart"])
    assert "--time-limit" in err


@pytest.fixture
def ctrl_c_in_the_solver(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("dhproxy.model.rents.solve", interrupt)


def test_ctrl_c_gives_the_bounds_so_far(lab, ctrl_c_in_the_solver):
    code, out, err = lab("opt trace.txt -k 2 -Z 5 --schedule best.json --json")
    result = json.loads(out)
    assert (code, result["interrupted"], result["timed_out"]) == (130, True, False)
    assert 26 < result["lower"] <= 35 <= result["upper"]
    assert "interrupted" in err
    schedule = json.loads(Path("best.json").read_text())["evictions"]
    assert replayed(NOT_MONOTONE, schedule) == result["upper"]
    code, out, _ = lab("opt trace.txt -k 2 -Z 5")
    assert (code, out.splitlines()[1]) == (130, f"lower  {result['lower']}")


def test_ctrl_c_still_reaches_a_program_that_calls_the_api(ctrl_c_in_the_solver):
    with pytest.raises(KeyboardInterrupt):
        dhproxy.optimum(NOT_MONOTONE.requests, k=2, Z=5)


def test_without_the_extra(lab, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    code, out, err = lab("opt trace.txt -k 2 -Z 5")
    assert (code, out) == (1, "")
    assert "pip install '.[lab]'" in err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("trace.txt -k 0 -Z 1", "1 or more"),
        ("trace.txt -k 1", "-Z"),
        ("trace.txt -k 1 -Z 1 --time-limit soon", "not a duration"),
        ("trace.txt -k 1 -Z 1 --initial a,b", "2 pages"),
        ("trace.txt -k 2 -Z 1 --initial a,", "empty name"),
        ("trace.txt -k 1 -Z 1 --schedule ./trace.txt", "also an input"),
        ("trace.txt -k 1 -Z 1 --schedule absent/file", "cannot be written"),
        ("absent -k 1 -Z 1 --schedule trace.txt", "absent: cannot be read"),
    ],
)
def test_refusals(refusal, flags, words):
    assert words in refusal(f"opt {flags}")
