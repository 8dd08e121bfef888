import json
from pathlib import Path

import pytest


def test_json(lab):
    result = json.loads(lab("phases trace.txt -k 2 -Z 2 --json")[1])
    assert result["superphases"] == [
        {"first_phase": 1, "last_phase": 3, "first_step": 1, "last_step": 8, "latency": 8},
        {"first_phase": 4, "last_phase": 5, "first_step": 9, "last_step": 18, "latency": 9},
    ]
    assert [phase["first_step"] for phase in result["phases"]] == [1, 3, 5, 9, 12]
    latencies = [phase["latency"] for phase in result["phases"]]
    assert (sum(latencies[:3]), sum(latencies[3:])) == (8, 9)
    names = ("marking", "total_latency", "superphase_bound", "lower_bound", "ratio", "ratio_bound")
    assert [result[name] for name in names] == [True, 17, 32, 2, 8.5, 32]


def test_text(lab):
    lines = [" ".join(line.split()) for line in lab("phases trace.txt -k 2 -Z 2")[1].splitlines()]
    assert lines[1] == "1 1-3 1-8 8 25.0%"
    assert lines[-3:] == [
        "worst superphase 9, within 4kZ² = 32",
        "optimum at least (m-1)Z = 2",
        "ratio at most 8.50, within 8kZ = 32",
    ]


def test_each_phase_stands_beside_its_bound(lab):
    Path("trace.txt").write_text("\n".join("aaaaab"))
    phases = json.loads(lab("phases trace.txt -k 1 -Z 3 --json")[1])["phases"]
    assert [(phase["latency"], phase["bound"]) for phase in phases] == [(6, 9), (3, 3)]
    lines = [" ".join(line.split()) for line in lab("phases trace.txt -k 1 -Z 3")[1].splitlines()]
    assert lines[4:6] == ["1 1-5 6 9 66.7%", "2 6 3 3 100.0%"]
    assert "worst phase 3 in phase 2, within kZ·min(Z, steps) = 3" in lines


def test_a_policy_that_is_not_marking(lab):
    Path("trace.txt").write_text("\n".join("1234254"))
    code, out, _ = lab("phases trace.txt -k 3 -Z 1 --policy fifo")
    assert code == 0
    assert "no: step 7 evicts" in out


def test_a_saved_schedule_brings_its_own_model(lab):
    upper = json.loads(lab("opt trace.txt -k 2 -Z 5 --initial 1 --schedule s --json")[1])["upper"]
    result = json.loads(lab("phases trace.txt --schedule s --json")[1])
    assert [result[name] for name in ("k", "Z", "policy", "total_latency")] == [2, 5, None, upper]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("-k 2", "give -k and -Z"),
        ("-k 2 -Z 5 --policy absent", "no policy 'absent'"),
        ("--schedule s --policy lru", "drop one"),
        ("--schedule s -k 3", "another -k"),
        ("--schedule s -k 2 -Z 4", "another -Z"),
        ("--schedule s --initial 1", "another --initial"),
        ("--schedule s --limit 9", "s: invalid at step 10: the schedule has 18 steps"),
        ("--schedule absent", "absent: cannot be read"),
        ("--schedule trace.txt", "not JSON"),
    ],
)
def test_refusals(lab, refusal, flags, words):
    lab("opt trace.txt -k 2 -Z 5 --schedule s")
    assert words in refusal(f"phases trace.txt {flags}")
