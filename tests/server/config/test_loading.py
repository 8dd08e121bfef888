import codecs
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dhproxy.errors import InputError
from dhproxy.server.config.loading import load
from dhproxy.server.config.settings import SPECS

SAMPLE = Path(__file__).with_name("settings-v1.toml")
ORIGIN = {"origin": "http://127.0.0.1:8000"}


def from_text(folder, text, **flags):
    path = folder / "dhproxy.toml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return load(flags, {}, path)


def test_a_version_1_file_opens_whole():
    settings = load({}, {}, SAMPLE)
    assert (settings.k, settings.max_bytes, settings.policy) == (50_000, 2**30, "adaptive")
    assert settings.access_log == str(SAMPLE.with_name("access.log"))
    static, wildcard, rest = settings.routes
    assert (static.prefix, static.overrides.force_ttl, static.origins) == (
        "/static/",
        86400,
        rest.origins,
    )
    assert (wildcard.host, wildcard.preserve_host, wildcard.coalesce) == (
        "*.example.com",
        True,
        False,
    )
    assert wildcard.query.ignored == rest.query.ignored == ("utm_*", "fbclid")


@pytest.mark.parametrize("form", ["{}\r", " {}  ", '"{}"', "'{}'\r"])
def test_variables_as_environment_files_leave_them(form):
    plain = {"DHPROXY_ORIGIN": "http://a,http://b", "DHPROXY_K": "5", "DHPROXY_ACCESS_LOG": "a.log"}
    written = {name: form.format(value) for name, value in plain.items()}
    assert load({}, written, None) == load({}, plain, None)


def test_a_flag_beats_a_variable_which_beats_the_file():
    environ = {"DHPROXY_K": "2", "DHPROXY_MAX_BYTES": "64MiB", "DHPROXY_POLICY": ""}
    settings = load({"k": "3"}, environ, SAMPLE)
    assert (settings.k, settings.max_bytes, settings.policy) == (3, 2**26, "adaptive")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("max_bytes", "max-bytes").replace("version = 1\n", ""),
    ],
)
def test_a_file_as_people_save_it_gives_the_same_settings(tmp_path, save):
    text = SAMPLE.read_text()
    assert from_text(tmp_path, save(text)) == from_text(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_byts = 1", "unknown key 'max_byts'; did you mean 'max_bytes'?"),
        ("[[routes]]", "did you mean 'route'?"),
        ("[route]", "[[route]]"),
        ("[[route]]\nprefx = '/a'", "route 1: unknown key 'prefx'; did you mean 'prefix'?"),
        ("[[route]]\nk = 1", "move it above the first [[route]]"),
        ("[[route]]\nhost = 'a:80'", "no port"),
        ("[[route]]\nprefix = 'a'", "start of a path"),
        ("[[route]]\n[[route]]", "route 2 has the host and prefix of an earlier route"),
        ("version = 2", "upgrade dhproxy"),
        ("k = true", "k must be text or a number"),
        ("k = 0", "1 or more"),
        ("cache = 'maybe'", "neither true nor false"),
        ("grace = nan", "not a duration"),
        ("max_bytes = 1GiB", "line 1"),
        ("k = 1\ngrace =\N{NO-BREAK SPACE}1", "there is a no-break space"),
        ("policy = \N{LEFT DOUBLE QUOTATION MARK}lru", "left double quotation mark"),
        ("```toml\nk = 1\n```", "remove the lines of backticks"),
        ("max_bytes = 1\nmax-bytes = 2", "set twice"),
        (b"# caf\xe9\nk = 1\npolicy = '\xe9'", "line 3, is not UTF-8"),
        pytest.param("k = " + "[" * 5000, "nested too deeply", id="deep"),
        pytest.param("#" * 2**21, "larger than 1 MiB", id="huge"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)) as error:
        from_text(tmp_path, text, **ORIGIN)
    assert "dhproxy.toml" in str(error.value)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"origin": "localhost:8000"}, "not an origin"),
        ({"origin": "http://a/base?b"}, "a query"),
        ({"origin": "unix:/" + "a" * 200}, "107 bytes"),
        ({"origin": "unix:"}, "not an origin"),
        ({"cache_methods": "POST,PUT"}, "'PUT' is not a method to cache"),
        ({"origin": ""}, "not an origin"),
        ({"follow_redirects": "*"}, "not a host"),
        ({"follow_redirects": "https://cdn.test"}, "not a host"),
        ({"follow_redirects": "cdn.test:65536"}, "not a host"),
        ({"origin": "http://user:secret@a"}, "user name"),
        ({"Z": "3"}, "add --slot"),
        ({"slot": "10ms"}, "add -Z or --backend-delay"),
        ({"slot": "10ms", "Z": "0"}, "-Z: '0' must be"),
        ({"slot": "10ms", "Z": "3", "backend_delay": "200ms"}, "contradicts"),
        ({"tls_key": "key.pem"}, "add --tls-cert"),
        ({"listen": "8081"}, "its own port"),
        ({"max_bytes": "1MiB", "max_object_bytes": "2MiB"}, "above --max-bytes"),
        ({"record": "a", "access_log": "a"}, "a file of its own"),
    ],
)
def test_flags_that_cannot_work(flags, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(ORIGIN | flags, {}, None)


@pytest.mark.parametrize(("delay", "slots"), [("70ms", 7), ("71ms", 8), ("1ms", 1)])
def test_z_is_the_delay_over_the_slot_rounded_up(delay, slots):
    flags = ORIGIN | {"slot": "10ms", "backend_delay": delay}
    assert load(flags, {}, None).slots_per_fetch == slots


VALUES = [
    "1",
    "-1",
    "1e999",
    "true",
    "''",
    "'\\u0000'",
    '"\\u0000"',
    "[1]",
    "{a=1}",
    "2026-01-01",
    "'é'",
]
LINES = st.builds(
    "{} = {}".format, st.sampled_from([*SPECS, "host", "prefix"]), st.sampled_from(VALUES)
)


@given(st.lists(LINES | st.just("[[route]]"), max_size=3).map("\n".join) | st.binary(max_size=40))
def test_any_file_gives_settings_or_an_input_error(tmp_path, text):
    try:
        assert from_text(tmp_path, text, **ORIGIN).routes
    except InputError as error:
        assert "\n" not in str(error)


def test_a_tilde_is_the_home_folder_where_no_shell_has_read_it(tmp_path):
    path = tmp_path / "dhproxy.toml"
    path.write_text('access_log = "~/log"')
    settings = load(ORIGIN, {"DHPROXY_CACHE_DIR": "~/cache"}, path)
    assert (settings.access_log, settings.cache_dir) == (
        f"{Path.home()}/log",
        f"{Path.home()}/cache",
    )


def test_a_route_inherits_a_forced_lifetime_unless_it_has_a_default_of_its_own(tmp_path):
    path = tmp_path / "dhproxy.toml"
    path.write_text(
        'origin = "http://127.0.0.1:1"\nforce_ttl = 9\n'
        '[[route]]\nprefix = "/a"\n[[route]]\nprefix = "/b"\ndefault_ttl = 5'
    )
    assert [route.overrides.force_ttl for route in load({}, {}, path).routes] == [9, None, 9]


def test_any_explicit_setting_takes_the_place_of_a_presets(tmp_path):
    path = tmp_path / "dhproxy.toml"
    path.write_text('preset = "site"\npolicy = "fifo"')
    settings = load({**ORIGIN, "drop_cookies": ""}, {"DHPROXY_PRESERVE_HOST": "no"}, path)
    assert (settings.policy, settings.drop_cookies, settings.preserve_host) == ("fifo", (), False)
    assert settings.ignore_client_refresh
    assert {"policy", "drop_cookies", "preserve_host"}.isdisjoint(dict(settings.from_preset))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('version = "1"', "without quotes"),
        ('preset = "blog"', "write site or mirror"),
        ('set_response_header = "A: secret\\r\\nSet-Cookie: b"', "line break"),
        ('set_request_header = "Bearer secret"', "needs a colon"),
        ('set_request_header = ["A b: secret"]', "not a header's name"),
        ('set_response_header = "Content-Length: 1"', "itself manages"),
        ('remove_request_header = "Transfer-Encoding"', "itself manages"),
        ('key_header = "X-*"', "not a header's name"),
    ],
)
def test_a_bad_rule_is_named_without_its_value(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as raised:
        from_text(tmp_path, text, **ORIGIN)
    assert "secret" not in str(raised.value)


def test_a_route_has_patterns_and_a_name(tmp_path):
    text = '[[route]]\npath = "*.m3u8"\nname = "lists"\n[[route]]\npath = ["/é/*", "*.a, *%2Eb"]'
    routes = from_text(tmp_path, text, **ORIGIN).routes
    assert [(route.name, route.paths) for route in routes] == [
        ("lists", ("*.m3u8",)),
        ("", ("/%C3%A9/*", "*.a", "*.b")),
        ("", ()),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('path = ".m3u8"', "begin it with / or *"),
        ('path = ""', "begin it with / or *"),
        ("path = []", "path has no pattern"),
        ('path = "*.{jpg,png}"', "only * is special"),
        ('path = "*.php?a=*"', "the query is not matched"),
        (f'path = "{"*a" * 600}"', "longer than 1024"),
        ("path = true", "must be a list of text"),
        ('path = "*.a,*.b"\n[[route]]\npath = ["*.b", "*.a"]', "route 2 has the host, prefix and"),
        ('name = ""', "is not a name for a route"),
        ('name = "a\\"}\\n"', "is not a name for a route"),
        (f'name = "{"a" * 65}"', "is not a name for a route"),
        ('name = "a"\n[[route]]\nprefix = "/b"\nname = "a"', "has the name of an earlier route"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_pattern_or_name_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        from_text(tmp_path, f"[[route]]\n{text}", **ORIGIN)
