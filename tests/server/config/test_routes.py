import sys
from fnmatch import fnmatchcase
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dhproxy.cache.purge import Scope
from dhproxy.http.messages import ProxyError
from dhproxy.http.rules import QueryRules
from dhproxy.server.config.origins import parse_origins
from dhproxy.server.config.routes import Route, Router


def route(origin, **settings):
    return Route(origins=parse_origins(f"http://{origin}"), **settings)


ROUTER = Router(
    [
        route("rest", query=QueryRules(("utm_*", "ref"))),
        route("static", prefix="/static/"),
        route("wild", host="*.example.com", preserve_host=True),
        route("api", host="api.example.com"),
        route("v2", host="api.example.com", prefix="/v2/"),
    ]
)


@pytest.mark.parametrize(
    ("authority", "target", "origin", "url"),
    [
        ("any", "/a", "rest", "/a"),
        ("any", "/static/a?ref=1", "static", "/static/a?ref=1"),
        ("example.com", "/a", "rest", "/a"),
        ("evilexample.com", "/a", "rest", "/a"),
        ("www.example.com:81", "/static/a", "wild", "www.example.com:81/static/a"),
        ("api.example.com.:81", "/a", "api", "api.example.com/a"),
        ("api.example.com", "/v2/a", "v2", "api.example.com/v2/a"),
        ("any", "/a?utm_x=1&b=%2F+&ref&refer=2", "rest", "/a?b=%2F+&refer=2"),
        ("any", "/a?ref=1", "rest", "/a"),
        ("any", "/a?", "rest", "/a?"),
    ],
)
def test_the_most_specific_route_wins(authority, target, origin, url):
    found, key = ROUTER.resolve(authority, target)
    assert (found.origins[0].host, key) == (origin, url)


@pytest.mark.parametrize(
    "target", ["/static/../secret", "/static/%2e%2E/x", "/static/..;/x", "/static/..%5Cx"]
)
def test_a_path_cannot_climb_out_of_its_prefix(target):
    with pytest.raises(ProxyError, match="cannot be routed"):
        ROUTER.resolve("any", target)
    assert Router([route("only")]).resolve("any", target)[1] == target


def test_a_request_with_no_route_is_refused():
    with pytest.raises(ProxyError, match="no route"):
        Router([route("api", host="api")]).resolve("other", "/")


def covered(scope, value, authority):
    urls = ["/a", "/a?b", "/static/a", "api.example.com/a", "www.example.com:81/a"]
    purges = ROUTER.purges(scope, value, authority)
    return [url for url in urls if any(purge.covers(url, frozenset()) for purge in purges)]


def test_a_purge_reaches_the_urls_that_clients_of_that_host_get():
    assert covered(Scope.URL, "/a", None) == ["/a", "api.example.com/a", "www.example.com:81/a"]
    assert covered(Scope.URL, "/a", "www.example.com") == ["www.example.com:81/a"]
    assert covered(Scope.URL, "/a?utm_x=1&b", "any") == ["/a?b"]
    assert covered(Scope.PREFIX, "/", "api.example.com") == ["api.example.com/a"]


def test_a_groups_name_is_not_taken_for_a_path():
    router = Router([route("rest"), route("api", host="a.test", prefix="/api/")])
    (purge,) = router.purges(Scope.GROUP, "/api/posts", "a.test")
    assert purge.covers("/index", frozenset({"/api/posts"}))


def chosen(router, target, host="any"):
    try:
        return router.resolve(host, target)[0].origins[0].host
    except ProxyError:
        return None


@pytest.mark.parametrize(
    ("host", "target", "origin"),
    [
        ("any", "/live/a.m3u8", "lists"),
        ("any", "/live/a.m3u8?b.ts", "lists"),
        ("any", "/live/a%2Em%33u8", "lists"),
        ("any", "/live/b.M3U8", "live"),
        ("any", "/live/b.ts?a.m3u8", "live"),
        ("any", "/live/hd/a.m3u8", "hd"),
        ("any", "/live/a.mpd", "lists"),
        ("any", "/live/a.key", "later"),
        ("any", "/a.m3u8", "rest"),
        ("any", "/@a/b/-/b.tgz", "packages"),
        ("own", "/@a/b/-/b.tgz", "own"),
        ("any", "/a/-/../../secret?.tgz", None),
    ],
)
def test_a_pattern_beats_only_a_route_with_the_same_host_and_prefix(host, target, origin):
    routes = [
        route("rest"),
        route("live", prefix="/live/"),
        route("lists", prefix="/live/", paths=("*.m3u8", "*.mpd")),
        route("later", prefix="/live/", paths=("/live/a.*",)),
        route("hd", prefix="/live/hd/"),
        route("packages", paths=("*/-/*.tgz",)),
        route("own", host="own"),
    ]
    assert chosen(Router(routes), target, host) == origin


def test_a_lone_route_keeps_to_its_pattern_however_many_stars_it_has():
    router = Router([route("stars", paths=("*a" * 400 + "*b*c",))])
    assert chosen(router, "/" + "a" * 30_000 + "c") is None
    assert chosen(router, "/" + "a" * 30_000 + "bc") == "stars"


def test_a_pattern_and_a_name_leave_stored_entries_their_identity():
    assert route("a", paths=("*.ts",), name="video").id == route("a").id


def test_a_purge_reaches_both_a_patterns_route_and_the_one_behind_it():
    router = Router([route("lists", host="a", paths=("*",), query=QueryRules(("v",))), route("b")])
    for scope, value, urls in (Scope.URL, "/x?v=1", ["a/x"]), (Scope.PREFIX, "/", ["a/x", "/y"]):
        purges = router.purges(scope, value, "a")
        assert [u for u in ("a/x", "/y") if any(p.covers(u, frozenset()) for p in purges)] == urls


PATHS = st.text("ab/", max_size=5).map("/{}".format)
PLACES = st.tuples(
    st.sampled_from(["", "a.b", "b", "*.b", "*.a.b"]),
    st.text("ab/", max_size=3).map("/{}".format),
    st.lists(st.text("ab/*", max_size=4).map("*{}".format) | PATHS.map("{}*".format), max_size=2),
    st.booleans(),
)


@given(st.lists(PLACES, min_size=1, max_size=12), st.lists(PATHS, min_size=5, max_size=5))
def test_the_index_chooses_as_trying_each_route_in_turn_would(places, targets):
    routes = [
        route(f"r{number}", host=host, prefix=prefix, paths=tuple(paths), strip_prefix=strip)
        for number, (host, prefix, paths, strip) in enumerate(places)
    ]
    router = Router(routes)
    for host, target in product(["a.b", "b", "c.a.b", "ab"], targets):
        fitting = [
            r
            for r in routes
            if r.serves(host) and r.takes(target)
            if not r.paths or any(fnmatchcase(target, pattern) for pattern in r.paths)
        ]
        best = max(
            fitting,
            key=lambda r: (r.host == host, len(r.host), len(r.prefix), bool(r.paths)),
            default=None,
        )
        assert chosen(router, target, host) == (best and best.origins[0].host)


@pytest.mark.parametrize(
    "place",
    [
        lambda n: {"prefix": f"/app{n}/"},
        lambda n: {"host": f"site{n}.test"},
        lambda n: {"host": f"*.site{n}.test"},
        lambda n: {"paths": (f"*.type{n}",)},
        lambda n: {"paths": (f"/app{n}/*",)},
    ],
)
def test_a_thousand_routes_take_about_as_many_calls_as_one(place):
    def use(router):
        for host, target in ("www.site0.test", "/app0/a.type0"), ("site0.test", "/other"):
            router.current_route_id(router.resolve(host, target)[1], "")
            router.purges(Scope.URL, target, host)

    def calls(count):
        use(router := Router([route("rest"), *(route("a", **place(n)) for n in range(count))]))
        events = []
        sys.setprofile(lambda frame, event, _: events.append(event))
        try:
            use(router)
        finally:
            sys.setprofile(None)
        return len(events)

    assert calls(1000) < 1.5 * calls(1)
