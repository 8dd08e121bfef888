import re
from pathlib import Path

import pytest

from tests.conformance import suite

DOCS = Path(__file__).parents[2] / "docs" / "caching.md"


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
    assert suite.failures(tests).keys() == explained
    for kind, (passed, total) in suite.scores(tests).items():
        assert passed >= suite.TARGETS[kind]
        assert f"{passed} of {total} {kind}" in page
