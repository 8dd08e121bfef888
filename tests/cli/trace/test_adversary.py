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
    ],
)
def test_refusals(refusal, flags, words):
    assert words in refusal(f"trace adversary {flags}")
