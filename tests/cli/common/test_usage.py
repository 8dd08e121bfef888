from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("serve http://127.0.0.1:8000", "did you mean --origin http://127.0.0.1:8000?"),
        ("serve site.toml", "did you mean --config site.toml?"),
        ("purge /a 127.0.0.1:1", "did you mean --admin 127.0.0.1:1?"),
        ("purge /a b", "purge did not expect 'b'; quote"),
        ("purge *", "--prefix and --group"),
        ("serve --port 80", "did you mean --listen?"),
        ("serve --host=::", "did you mean --listen?"),
        ("serve --ttl 1m", "did you mean --default-ttl?"),
        ("serve --gzip", "did you mean --compress?"),
        ("serve --add-header x", "did you mean --set-response-header?"),
        ("reload", "send the proxy SIGHUP"),
        ("serve --orgin x", "did you mean --origin?"),
        ("serve -origin x", "did you mean --origin?"),
        ("serve --timeout 1s", " or --connect-timeout or "),
        ("serve --slow", "--slow is not a known flag; --help lists them"),
        ("explain a.css", "begins with /"),
    ],
)
def test_a_slip_gets_what_was_meant_and_no_wild_guess(refusal, line, advice):
    assert advice in refusal(line)


@pytest.mark.parametrize(("key", "meant"), [("port", "listen"), ("ttl", "default_ttl")])
def test_a_file_gets_the_same_advice(refusal, key, meant):
    Path("site.toml").write_text(f"{key} = 80")
    assert f"did you mean {meant!r}?" in refusal("serve --config site.toml")
