import json
import re
from pathlib import Path

import pytest


@pytest.mark.parametrize(("k", "Z"), [(1, 1), (1, 30), (4, 5), (3, 2000)])
def test_the_flags_in_the_note_reproduce_the_ratio(lab, k, Z):
    code, out, err = lab(f"trace adversary -k {k} -Z {Z}")
    Path("attack").write_text(out)
    flags = re.search(r"with (.*), lru pays", err)[1]
    paid = json.loads(lab(f"simulate attack {flags} --json")[1])["total_latency"]
    bounds = json.loads(lab(f"opt attack {flags} --json")[1])
    assert (code, bounds["lower"], bounds["upper"]) == (0, Z, Z)
    assert paid / Z == 1 + k * (Z + 1) / 2


@pytest.mark.parametrize("name", ["attack.txt", "attack.csv", "attack.jsonl.gz"])
def test_json_and_a_randomised_policy_under_its_seed(lab, name):
    model = "-k 5 -Z 3 --policy marking --seed 7 --json"
    result = json.loads(lab(f"trace adversary {model} -o {name}")[1])
    replay = json.loads(lab(f"simulate {name} {model} --initial {','.join(result['initial'])}")[1])
    assert (result["requests"], result["optimum"], result["ratio"]) == (16, 3, 11)
    assert result["total_latency"] == replay["total_latency"] == 33


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("-k 2 -Z 2 --policy belady -o trace.txt", "reads the future"),
        ("-k 2 -Z 2 --policy absent -o trace.txt", "no policy"),
        ("-k 100000 -Z 100000", "2,000,000 or less"),
        ("-k 2 -Z 2 --json", "add -o FILE"),
        ("-k 2 -Z 2 --phases 9", "add --oblivious"),
        ("-k 1000 -Z 1000 --oblivious", "fewer --phases"),
    ],
)
def test_refusals(refusal, flags, words):
    assert words in refusal(f"trace adversary {flags}")


@pytest.mark.parametrize(("k", "Z"), [(1, 1), (1, 3), (2, 4), (4, 2)])
def test_the_oblivious_trace_ignores_the_policy_and_has_the_stated_optimum(lab, k, Z):
    line = f"trace adversary -k {k} -Z {Z} --oblivious --phases 5"
    _, out, err = lab(line)
    assert out == lab(f"{line} --policy marking")[1]
    Path("attack").write_text(out)
    flags, paid, optimum = re.search(
        r"with (.*), lru pays (\d+) and the optimum (\d+)", err
    ).groups()
    bounds = json.loads(lab(f"opt attack {flags} --json")[1])
    assert bounds["lower"] == bounds["upper"] == int(optimum) == 5 * Z
    assert json.loads(lab(f"simulate attack {flags} --json")[1])["total_latency"] == int(paid)


@pytest.mark.parametrize("policy", ["marking", "lru", "lfu", "w-tinylfu"])
def test_no_online_policy_escapes_the_oblivious_adversary(lab, policy):
    line = f"trace adversary -k 4 -Z 9 --oblivious --phases 500 --policy {policy} -o a.txt --json"
    expected = 1 + (9 + 1) * (1 / 2 + 1 / 3 + 1 / 4) / 2
    ratio = json.loads(lab(line)[1])["ratio"]
    assert expected * 0.92 < ratio < expected * (1.08 if policy == "marking" else 2)
