import pytest

from dhproxy.errors import InputError
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.client_setup import lines_for
from dhproxy.server.config.loading import load
from dhproxy.server.config.repositories.kind import Role
from dhproxy.server.config.repositories.table import KINDS
from dhproxy.server.config.routes import Router

SHA = "ab" * 32


def router(*mirrors, **flags):
    return Router(load({"mirror": list(mirrors), **flags}, {}, None).routes)


@pytest.mark.parametrize(
    ("kind", "files", "indexes"),
    [
        ("pypi", "/p/a-1-py3-none-any.whl /p/a-1.whl.metadata /p/a-1.tar.gz?s=1", "/simple/a.zip/"),
        ("npm", "/a/-/a-1.0.0.tgz /@s%2fa/-/a-1.0.0.tgz", "/a /@s%2fa /a.tgz /a/latest"),
        ("oci", f"/v2/a/blobs/sha256:{SHA} /v2/a/manifests/sha256%3A{SHA}", "/v2/a/manifests/1"),
        ("huggingface", f"/o/m/resolve/{SHA[:40]}/w.bin", "/o/m/resolve/main/w /m/resolve/abab/w"),
        ("apt", f"/pool/a/a_1_all.deb /dists/s/by-hash/SHA256/{SHA}", "/dists/s/InRelease /a.deb"),
        ("conda", "/c/noarch/a-1-0.conda /c/noarch/a-1-0.tar.bz2", "/c/noarch/repodata.json.bz2"),
        (
            "maven",
            "/g/a/1.0/a-1.0.jar /g/a/1.0/a-1.0.pom.sha1 /g/a/1-SNAPSHOT/a-1-20260101.120000-3.jar",
            "/g/a/maven-metadata.xml /g/a/1-SNAPSHOT/a-1-SNAPSHOT.jar",
        ),
        ("go", "/m/@v/v1.2.3.zip /m/@v/v1.2.3-rc.1.mod", "/m/@v/list /m/@latest /m/@v/v1.2.info"),
        ("cargo", "/crates/a/1.0.0/download /a/a-1.0.0.crate", "/config.json /do/wn/download"),
    ],
)
def test_each_kind_tells_files_from_indexes(kind, files, indexes):
    assert {KINDS[kind].role_of(path) for path in files.split()} == {Role.FILE}
    assert {KINDS[kind].role_of(path) for path in indexes.split()} == {Role.INDEX}


@pytest.mark.parametrize(
    ("mirror", "target", "at_origin"),
    [
        ("pypi=http://a.example.org", "/pypi/simple/a/", "/simple/a/"),
        ("pypi=http://a.example.org/r/simple/", "/pypi/simple/a/", "/r/simple/a/"),
        ("oci=http://a.example.org", "/v2/a/tags/list", "/v2/a/tags/list"),
        ("oci=http://a.example.org/r/v2/", "/v2/", "/r/v2/"),
    ],
)
def test_the_flag_mounts_a_repository(mirror, target, at_origin):
    route, _ = router(mirror).resolve("proxy", target)
    assert route.target_at(route.origins[0], target.encode()) == at_origin.encode()


def test_a_variable_lists_mirrors_and_implies_the_preset():
    text = "pypi=http://a.example.org,http://b.example.org, npm=http://c.example.org"
    settings = load({}, {"DHPROXY_MIRROR": text}, None)
    assert [(r.prefix, len(r.origins)) for r in settings.routes] == [("/pypi/", 2), ("/npm/", 1)]
    assert settings.preset == "mirror"


@pytest.mark.parametrize(
    ("mirrors", "message"),
    [
        (["pip=http://a.example.org"], "not a kind of repository; write pypi"),
        (["http://a.example.org"], "write a kind and a URL"),
        (["npm="], "not an origin"),
        (["go=http://a.example.org", "go=http://b.example.org"], "--mirror go has the host and"),
    ],
)
def test_a_bad_mirror_is_refused(mirrors, message):
    with pytest.raises(InputError, match=message):
        router(*mirrors)


@pytest.mark.parametrize(
    "place",
    [
        "https/other.example.org",
        "https/files.example.org@other.example.org",
        "https/other.example.org%2f.cdn.example.org",
        "https/*.cdn.example.org",
        "https/files.example.org:8443",
        "ftp/files.example.org",
        "https/a.example.org",
    ],
)
def test_a_path_reaches_only_a_download_host(place):
    hosts = "files.example.org:443,*.cdn.example.org"
    mirror = router("pypi=https://a.example.org", download_hosts=hosts)
    route, _ = mirror.resolve("proxy", "/pypi/_hosts/https/x.cdn.example.org/a.whl")
    assert route.origins[0].url == "https://x.cdn.example.org"
    with pytest.raises(ProxyError, match="does not download"):
        mirror.resolve("proxy", f"/pypi/_hosts/{place}/a.whl")


def test_a_fallback_is_not_guessed_to_be_for_one_of_several_mirrors():
    mirrors = "pypi=http://a.example.org", "npm=http://b.example.org"
    with pytest.raises(InputError, match="--fallback-origin does not say which"):
        router(*mirrors, fallback_origin="http://c.example.org")


def test_another_download_host_drops_the_indexes_and_keeps_the_files():
    before = router("pypi=https://a.example.org")
    after = router("pypi=https://a.example.org", download_hosts="files.example.org")
    for target, stays in (("/pypi/simple/a/", False), ("/pypi/a.whl", True)):
        route, url = before.resolve("proxy", target)
        assert after.leads_to(url, route.id) is stays


def test_a_mirror_keys_on_no_body_and_no_user():
    (route,) = router("npm=http://example.org", cache_methods="POST", per_user="true").routes
    assert not (route.cache_methods or route.per_user)


def route_from(tmp_path, text):
    (file := tmp_path / "dhproxy.toml").write_text(f"[[route]]\n{text}")
    return load({}, {}, file).routes[0]


@pytest.mark.parametrize(
    ("path", "target"), [("", b"/py/simple/a/"), ("/simple/", b"/py/a/")], ids=["root", "simple"]
)
def test_a_route_s_fallback_may_be_written_as_clients_have_it(tmp_path, path, target):
    route = route_from(
        tmp_path,
        f'kind = "pypi"\nprefix = "/py/"\norigin = "http://a.example.org{path}"\n'
        'fallback_origin = "http://b.example.org/simple/"',
    )
    assert {route.target_at(o, target) for o in route.origins + route.fallbacks} == {b"/simple/a/"}


@pytest.mark.parametrize(
    ("path", "extra", "at_origin"),
    [
        ("", "", "/v2/a/tags/list"),
        ("/v2/", "", "/v2/a/tags/list"),
        ("/r", "", "/r/v2/a/tags/list"),
        ("/v2/team", "", "/v2/team/a/tags/list"),
        ("", "strip_prefix = false", "/v2/b/a/tags/list"),
    ],
)
def test_a_second_registry_is_served_under_a_name(tmp_path, path, extra, at_origin):
    text = f'kind = "oci"\nprefix = "/v2/b/"\norigin = "http://b.example.org{path}"\n{extra}'
    route = route_from(tmp_path, text)
    assert route.target_at(route.origins[0], b"/v2/b/a/tags/list") == at_origin.encode()
    assert lines_for(route, ["http://proxy:80"]) == ["docker pull proxy:80/b/IMAGE"]
