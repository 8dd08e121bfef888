import pytest

from dhproxy.traces.columns.http_cells import cache_status_of, range_of, skips_the_origin
from dhproxy.traces.trace import host_and_target

SPELLINGS = {
    "hit": "HIT|STALE|UPDATING|TCP_IMS_HIT/304|Hit from cloudfront|MISS, HIT|c; hit|true|1|1.0",
    "delayed_hit": "delayed_hit|HIT-CLUSTER-WAIT|TCP_CF_HIT/200|c; fwd=uri-miss; collapsed",
    "miss": "Miss|EXPIRED|MISS-WAIT|PARTIAL_HIT|TCP_REFRESH_MODIFIED/200|c; fwd=stale|False|0|0.0",
    "revalidated": "REVALIDATED|RefreshHit|TCP_REFRESH_UNMODIFIED/200|c; fwd=stale; fwd-status=304",
    "uncacheable": "pass|BYPASS|dynamic|HITPASS|CONFIG_NOCACHE|PRIVATE_NOSTORE|c; fwd=bypass",
    None: "-||-1|unknown|Error|HIT-SYNTH|white",
}


@pytest.mark.parametrize("status", SPELLINGS)
def test_cache_statuses_as_products_spell_them(status):
    cells = SPELLINGS[status].split("|")
    assert dict.fromkeys(cells, status) == {cell: cache_status_of(cell) for cell in cells}


@pytest.mark.parametrize(
    ("cell", "status"),
    [
        ("c; fwd=uri-miss; key=GET-/dynamic/hit", "miss"),
        ('c; hit; key="/a, pass; b"; detail=nocache', "hit"),
        ("c; fwd=uri-miss; collapsed=?0", "miss"),
        ("c; fwd=method", "uncacheable"),
    ],
)
def test_only_the_parameters_of_cache_status_that_are_true_and_fixed_count(cell, status):
    assert cache_status_of(cell) == status


def test_a_response_that_the_cache_made_itself_had_no_fetch():
    assert all(map(skips_the_origin, ["Redirect", "error", "TCP_DENIED/403", "delayed_hit"]))
    assert not any(map(skips_the_origin, ["-", "", "miss", "pass", "RefreshHit"]))


def test_only_byte_ranges_are_ranges():
    cells = ["bytes=0-9, 20-", "-500", "5-9", "-", "-1", "0-9\r\nX: y"]
    assert list(map(range_of, cells)) == ["bytes=0-9,20-", "bytes=-500", "bytes=5-9", *[None] * 3]


@pytest.mark.parametrize(
    ("key", "host", "parts"),
    [
        ("/a", "a.test", ("a.test", "/a")),
        ("https://ann@A.test:443?b", None, ("a.test", "/?b")),
        ("http://a.test:8080//a", "other", ("a.test:8080", "//a")),
        ("17", None, (None, "17")),
    ],
)
def test_a_key_gives_its_host_and_target(key, host, parts):
    assert host_and_target(key, host) == parts
