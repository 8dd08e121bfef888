from dhproxy.http.keyed_digest import KeyedDigest


def test_a_digest_depends_on_the_key_and_on_where_the_parts_end():
    one, other = KeyedDigest(), KeyedDigest()
    assert one.of(b"ab", b"c") == one.of(b"ab", b"c") != other.of(b"ab", b"c")
    assert len({one.of(b"ab", b"c"), one.of(b"a", b"bc"), one.of(b"abc"), one.of(b"abc", b"")}) == 4
