import re
import warnings
from pathlib import Path

import pytest

from tests.conformance import suite

DOCS = Path(__file__).parents[2] / "docs" / "caching.md"
SCORES = DOCS.with_name("performance.md")


def make(name, result=True, kind="required", depends_on=()):
    return {"id": name, "kind": kind, "result": result, "depends_on": depends_on}


def test_a_pass_does_not_count_when_what_it_depends_on_fails():
    tests = [
        make("base", ["Assertion", "no"], kind="check"),
        make("middle", depends_on=["base"]),
        make("top", kind="optimal", depends_on=["middle"]),
        make("free"),
    ]
    assert suite.scores(tests) == {"required": (1, 2), "optimal": (0, 1)}


@pytest.mark.timeout(600)
def test_the_failures_are_just_those_that_the_docs_explain(program):
    program("npm")
    tests = suite.run()
    page = DOCS.read_text()
    explained = set(re.findall(r"`([^`]+)`", page)) & {test["id"] for test in tests}
    if surprises := {n: why for n, why in suite.failures(tests).items() if n not in explained}:
        # The suite sleeps on the real clock, so a stalled machine can fail a test of it.
        warnings.warn(f"running the suite once more, after {surprises}", stacklevel=1)
        tests = suite.run()
    failures = suite.failures(tests)
    assert failures.keys() == explained, {n: failures.get(n) for n in failures.keys() ^ explained}
    for kind, (passed, total) in suite.scores(tests).items():
        assert passed >= suite.TARGETS[kind]
        assert f"{passed} of {total} {kind}" in SCORES.read_text()
