from dhproxy.cache.entry.prepared_head import parse, prepare
from tests.http.heads import response


def test_a_head_parses_back():
    original = response("A: b: c", "Empty: ", "a: \xe9")
    assert parse(prepare(original)).fields == original.fields
