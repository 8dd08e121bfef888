"""`dhproxy list` against a real proxy."""

import json

import pytest

from tests.promises import harness

pytestmark = pytest.mark.filterwarnings("ignore:Cyclopts application invoked without tokens")


def test_it_lists_what_is_stored_and_shows_a_soft_purge():
    with harness.site() as origin, harness.proxy(origin) as proxy:
        for target in ("/plain", "/news/1", "/news/2"):
            harness.ask(proxy.public, target)

        def run(*words):
            code, out, err = harness.run("dhproxy", *words, "--admin", proxy.admin)
            assert code == 0, err
            return out

        assert "1 purged" in run("purge", "--soft", "/news/2")
        heading, fresh, expired = map(str.split, run("list", "--group", "news").splitlines())
        assert (heading[-1], fresh[-1], expired[-2:]) == ("URL", "/news/1", ["expired", "/news/2"])
        (node,) = json.loads(run("list", "--limit", 2, "--json"))["nodes"]
        assert [entry["url"] for entry in node["entries"]] == ["/news/1", "/news/2"]


def test_bad_flags_are_named():
    code, _, err = harness.run("dhproxy", "list", "--prefix", "news")
    assert (code, "begins with /" in err) == (2, True)
