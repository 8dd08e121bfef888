import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from loadgen.paths import RESERVED, STATS, paths_for, run_prefix, split_run


@pytest.mark.parametrize(
    ("key", "path"),
    [
        ("/a%3Ab%28c%29?x=1%2F2&y=a+b", "/a%3Ab%28c%29?x=1%2F2&y=a+b"),
        ("/a//b/../c?", "/a//b/../c?"),
        ("/a b#c\r\n", "/a%20b%23c%0D%0A"),
        ("/caf\udce9", "/caf%E9"),
        ("https://elsewhere.example:8443/a?b", "/a?b"),
        ("http://elsewhere.example?b", "/?b"),
        ("007", "/007"),
        ("a/b?é", "/a%2Fb%3F%C3%A9"),
    ],
)
def test_a_key_gets_the_path_that_it_suggests(key, path):
    assert paths_for([key, None, key]) == {key: path}


@pytest.mark.parametrize("key", [STATS, "..", "k" * 100_000])
def test_a_key_that_cannot_be_a_path_is_hashed(key):
    assert re.fullmatch(RESERVED + "key/[0-9a-f]{64}", paths_for([key])[key])


def test_a_real_path_wins_over_keys_that_resemble_it():
    paths = paths_for(["a", "http://one.example/a", "/a", "http://two.example/a"])
    assert paths["/a"] == "/a"
    assert len(set(paths.values())) == 4


PIECES = ["/", "a", " ", "%20", "%", "#", "?", ".", "é", "\udcc3", "\udca9", "\ud800", "http://h"]


@given(st.lists(st.lists(st.sampled_from(PIECES), max_size=3).map("".join) | st.text(), min_size=9))
def test_distinct_keys_get_distinct_valid_paths(keys):
    paths = paths_for(keys)
    assert len(set(paths.values())) == len(set(keys))
    assert all(re.fullmatch(r'/[!"$-~]*', path) for path in paths.values())


def test_a_run_prefix_comes_off_again():
    assert split_run(run_prefix("ab12") + "/a?b") == ("ab12", "/a?b")
    assert split_run("/a") == (None, "/a")
