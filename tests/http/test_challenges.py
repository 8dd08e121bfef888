import pytest

from dhproxy.http.challenges import Challenge, parse, token_in


@pytest.mark.parametrize(
    ("field", "challenge"),
    [
        (b'Bearer realm="r",service="s",scope="a:pull,push"', Challenge("r", "s", "a:pull,push")),
        (b'Basic realm="b", bearer REALM = r , scope="a\\"b"', Challenge("r", "", 'a"b')),
        (b'Bearer realm="r", Basic realm="b", service="s"', Challenge("r")),
        (b"Negotiate abc==, Basic", Challenge()),
        (b'Bearer error="invalid_token"', None),
        (b"", None),
    ],
)
def test_a_challenge_is_read(field, challenge):
    assert parse(field) == challenge


@pytest.mark.parametrize(
    ("body", "token"),
    [
        (b'{"token": "t"}', (b"Bearer t", 50)),
        (b'{"token": "", "access_token": "t", "expires_in": 4}', (b"Bearer t", 3)),
        (b'{"token": "t", "expires_in": 1e999}', (b"Bearer t", 3590)),
        (b'{"token": "t", "expires_in": "soon"}', (b"Bearer t", 50)),
        (b'{"token": "t\\r\\nX: 1"}', None),
        (b"[]", None),
        (b"\xff", None),
    ],
)
def test_a_token_is_renewed_before_it_expires(body, token):
    assert token_in(body) == token
