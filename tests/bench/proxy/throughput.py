"""Requests a second, for hits and for misses."""

from dataclasses import replace
from functools import partial
from itertools import count

from tests.bench.proxy import client, h2load, wrk
from tests.bench.proxy.contestants import both_with_tls, dhproxy, nginx, varnish
from tests.bench.proxy.figures import alternate, judge, print_table, ratios, spread
from tests.bench.proxy.machine import KIB, MIB
from tests.bench.proxy.origins import instant_origin

KEYS = range(1000)
ANALYTICS = (
    "_ga=GA1.1.%d.1766000000; _ga_4F2A9XQ7=GS2.1.s1766000000$o3$g1$t1766000300$j60$l0$h0;"
    " _gid=GA1.2.1907365511.1766000000; _fbp=fb.1.1766000000000.518736542918273645"
)
COOKIES = f"{ANALYTICS}; csrftoken=Zx8qLm3vB7nK1pR5tY9wC2dF6gH0jS4a; consent=all"
COLUMNS = {
    "requests a second": (",.0f", lambda load: load.rate),
    "CPU µs a request": (",.1f", lambda load: load.cpu_a_request * 1e6),
    # Where wrk takes longer than the cache, the rate is wrk's, and CPU time says more.
    "the load's": (",.1f", lambda load: load.own_cpu / load.requests * 1e6),
    "% of a core": (".0f", lambda load: load.cpu / load.seconds * 100),
    "p99 ms": (".2f", lambda load: load.p99 * 1e3),
}


def hits(options):
    """1 KiB hits over 1,000 keys, 64 connections."""
    with (
        instant_origin(KIB) as origin,
        dhproxy(origin) as proxy,
        nginx(origin) as first,
        varnish(origin) as second,
    ):
        ours, of_nginx, of_varnish = race_hits([proxy, first, second], origin, KIB, options)
    yield compare("1 KiB hits / nginx", ours, of_nginx, 1.0)
    yield compare("1 KiB hits / Varnish", ours, of_varnish, 1.3)
    yield judge("p99 of 1 KiB hits / nginx", ratios(ours, of_nginx, "p99"), "at most", 1.5)


def tls(options):
    """1 KiB hits over TLS, on 64 connections that stay open."""
    with instant_origin(KIB) as origin, both_with_tls(origin) as caches:
        results = race_hits(caches, origin, KIB, options)
    yield compare("1 KiB hits over TLS / nginx", *results, 1.0)


def conditional(options):
    """304s, then ranges of 1 KiB, of stored bodies of 8 KiB. 1,000 keys, 64 connections."""
    size = 8 * KIB
    with instant_origin(size) as origin, dhproxy(origin) as proxy, nginx(origin) as peer:
        for label, results in race_conditional([proxy, peer], origin, size, options):
            yield compare(f"{label} / nginx", *results, 0.8)


def http2(options):
    """1 KiB hits by HTTP/2 over TLS, from h2load: 16 connections of 10 streams, 1,000 keys."""
    with instant_origin(KIB) as origin, both_with_tls(origin) as caches:
        for cache in caches:
            wrk.warm(cache, origin, KIB, KEYS)
        measure = partial(h2load.hits, origin=origin, size=KIB, keys=KEYS, seconds=options.seconds)
        results = alternate(caches, measure, options.rounds)
    columns = {name: column for name, column in COLUMNS.items() if name != "p99 ms"}
    print_table([cache.name for cache in caches], results, columns)
    yield compare("HTTP/2 hits / nginx", *results, 0.7)


def adaptive(options):
    """1 KiB hits over 1,000 keys, 64 connections, by policy."""
    with (
        instant_origin(KIB) as origin,
        dhproxy(origin, "--policy", "adaptive", name="adaptive") as proxy,
        dhproxy(origin, "--policy", "lru", name="lru") as plain,
    ):
        results = race_hits([proxy, plain], origin, KIB, options)
    yield compare("1 KiB hits, adaptive / lru", *results, 0.8)


def site(options):
    """1 KiB hits under --preset site, against hits without cookies.

    But for the first row, each is from another visitor, as they are behind a balancer.
    """
    for label, kind, cookies, flags in (
        ("images for one browser", {}, COOKIES.replace("%d", "1"), ()),
        ("images", {}, COOKIES, ()),
        ("compressed text", {"text": True}, COOKIES, ("--bypass-cookies", "sessionid")),
        ("Vary: Cookie", {"vary": "Cookie"}, ANALYTICS, ()),
    ):
        with (
            instant_origin(KIB, **kind) as origin,
            dhproxy(origin, "--preset", "site", *flags, name=" ".join(["site", *flags])) as proxy,
            dhproxy(origin, name="plain") as plain,
        ):
            visited = replace(proxy, fields={"Cookie": cookies})
            results = race_hits([visited, plain], origin, KIB, options)
        yield compare(f"1 KiB hits, site / plain, {label}", *results, 0.8)


def large(options):
    """100 KiB hits, then 1 MiB hits, over 1,000 keys, 64 connections."""
    for label, size in (("100 KiB", 100 * KIB), ("1 MiB", MIB)):
        with (
            instant_origin(size) as origin,
            dhproxy(origin, "--max-bytes", "2GiB") as proxy,
            nginx(origin, nopush="off") as peer,
        ):
            results = race_hits([proxy, peer], origin, size, options)
        yield compare(f"{label} hits / nginx", *results, 0.8)


def misses(options):
    """1 KiB misses from an instant origin, 64 connections. Each is stored, in room for 10,000."""
    runs = count(1)
    with instant_origin(KIB) as origin, dhproxy(origin) as proxy, nginx(origin) as peer:

        def measure(cache):
            return wrk.misses(cache, origin, [KIB], next(runs), options.seconds)

        for cache in (proxy, peer):
            wrk.fill(cache, origin, KIB, range(10_000))
        results = race([proxy, peer], measure, options)
        print(f"  objects held at the end: dhproxy {proxy.objects():,}, nginx {peer.objects():,}")
    yield compare("misses / nginx", *results, 0.7)


def compare(label, ours, theirs, target):
    """The verdict is on the rates. Beside it stands what the CPU times alone would give."""
    verdict = judge(label, ratios(ours, theirs, "rate"), "at least", target)
    by_cpu = spread(ratios(theirs, ours, "cpu_a_request"), unit=" x")
    return verdict._replace(figure=f"{verdict.figure}, by CPU time {by_cpu}")


def race_hits(caches, origin, size, options):
    for cache in caches:
        wrk.warm(cache, origin, size, KEYS)
    return race(caches, lambda cache: wrk.hits(cache, origin, size, KEYS, options.seconds), options)


def race_conditional(caches, origin, size, options):
    """Yields a label and the results, for 304s and then for ranges of 1 KiB."""
    path = client.PATH % (size, 0)
    with client.connect(origin.port) as connection:
        stored = client.get(connection, path).headers
    validators = {"If-None-Match": stored["ETag"], "If-Modified-Since": stored["Last-Modified"]}
    for label, status, sent, fields in (
        ("304s", 304, 0, validators),
        ("ranges", 206, KIB, {"Range": "bytes=2048-3071"}),
    ):
        for cache in caches:
            wrk.warm(cache, origin, size, KEYS)
            with client.connect(cache.port) as connection:
                client.get(connection, path, client.BROWSER | fields, status)
        measure = partial(
            wrk.hits, origin=origin, size=size, keys=KEYS, seconds=options.seconds, sent=sent
        )
        yield label, race([replace(cache, fields=fields) for cache in caches], measure, options)


def race(caches, measure, options):
    results = alternate(caches, measure, options.rounds)
    print_table([cache.name for cache in caches], results, COLUMNS)
    return results
