"""`dhproxy purge` against real proxies."""

import json
import socket
from contextlib import closing
from http.client import HTTPConnection

import pytest

from loadgen.processes import start_origin, start_proxy


@pytest.fixture(scope="module")
def origin():
    with start_origin("--delay", "0") as server:
        yield server


@pytest.fixture(scope="module")
def nodes(origin):
    with start_proxy(origin.url) as plain, start_proxy(origin.url, "--admin-token=t0k") as guarded:
        yield plain, guarded


def address(url):
    return url.removeprefix("http://")


def was_cached(proxy, target):
    with closing(HTTPConnection(address(proxy.url))) as connection:
        connection.request("GET", target)
        return "; hit" in connection.getresponse().getheader("Cache-Status")


@pytest.mark.parametrize(
    ("words", "gone"),
    [
        (["/a/1"], {"/a/1"}),
        (["https://site.test/a/1?x#top"], {"/a/1?x"}),
        (["/café au lait"], {"/caf%C3%A9%20au%20lait"}),
        (["--prefix", "/a/"], {"/a/1", "/a/1?x"}),
        (["--group", "unused"], set()),
        (["--tag", "unused"], set()),
        (["--all"], {"/a/1", "/a/1?x", "/ab", "/caf%C3%A9%20au%20lait"}),
    ],
)
def test_just_what_is_named_goes(cli, nodes, words, gone):
    proxy, targets = nodes[0], ["/a/1", "/a/1?x", "/ab", "/caf%C3%A9%20au%20lait"]
    cli("dhproxy", "purge", "--all", "--admin", proxy.admin)
    assert not any([was_cached(proxy, target) for target in targets])  # noqa: C419 - fills it
    code, out, _ = cli("dhproxy", "purge", *words, "--admin", proxy.admin)
    assert (code, out) == (0, f"{address(proxy.admin)}: {len(gone)} purged, 0 outdated in flight\n")
    assert {target for target in targets if not was_cached(proxy, target)} == gone


def test_each_node_is_purged_and_reported_though_others_fail(cli, origin, nodes):
    for node in nodes:
        was_cached(node, "/everywhere")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        listed = [f"127.0.0.1:{deaf.getsockname()[1]}", origin.url, nodes[1].admin, nodes[0].admin]
        flags = ["--admin", ",".join(listed[:2]), "--admin", listed[2], "--admin", listed[3]]
        code, out, err = cli("dhproxy", "purge", "/everywhere", *flags, "--json")
    result = json.loads(out)
    assert (code, result["ok"], result["purged"]) == (1, False, 1)
    assert [node["admin"] for node in result["nodes"]] == list(map(address, listed))
    assert [node["ok"] for node in result["nodes"]] == [False, False, False, True]
    causes = ["connection refused", "not a dhproxy admin port", "token is missing or wrong"]
    assert all(cause in line for cause, line in zip(causes, err.splitlines(), strict=True))
    assert [was_cached(node, "/everywhere") for node in nodes] == [False, True]


def test_the_environment_can_name_the_nodes_and_the_token(cli, nodes, monkeypatch):
    monkeypatch.setenv("DHPROXY_ADMIN", ",".join(node.admin for node in nodes))
    monkeypatch.setenv("DHPROXY_ADMIN_TOKEN", "t0k")
    code, out, _ = cli("dhproxy", "purge", "--all")
    assert (code, len(out.splitlines())) == (0, 2)


@pytest.mark.parametrize(
    "words",
    [
        [],
        [""],
        ["a.css"],
        ["/a", "--all"],
        ["--prefix", ""],
        ["--group", ""],
        ["/a", "--admin", "127.0.0.1:port"],
        ["/a", "--admin-token", "two words"],
    ],
)
def test_an_unclear_command_is_one_line_and_asks_nobody(cli, nodes, words):
    code, out, err = cli("dhproxy", "purge", *words, "--admin", nodes[0].admin)
    assert (code, out, len(err.splitlines())) == (2, "", 1)


@pytest.mark.parametrize("words", [["/page/*"], ["--prefix", "/page/*"]])
def test_a_wildcard_that_purges_nothing_is_pointed_to_prefix(cli, nodes, words):
    _, out, err = cli("dhproxy", "purge", *words, "--admin", nodes[0].admin)
    assert "0 purged" in out
    assert "did you mean --prefix /page/?" in err


def test_a_folder_that_purges_nothing_is_pointed_to_prefix(cli, nodes):
    code, out, err = cli("dhproxy", "purge", "/folder/", "--admin", nodes[0].admin)
    assert (code, "0 purged" in out, "add --prefix" in err) == (0, True, True)


def test_a_url_may_hold_a_star(cli, nodes):
    was_cached(nodes[0], "/star/*")
    code, out, err = cli("dhproxy", "purge", "/star/*", "--admin", nodes[0].admin)
    assert (code, "1 purged" in out, err) == (0, True, "")
