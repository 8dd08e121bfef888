from dhproxy.cache.uncacheable import SECONDS, UncacheableKeys
from dhproxy.http.not_stored import NotStored


def test_a_hint_lapses():
    uncacheable = UncacheableKeys()
    uncacheable.add("/a", 0, credentials_only=False, reason=NotStored.PRIVATE)
    assert [uncacheable.reason_for("/a", now, False) for now in (SECONDS - 1, SECONDS)] == [
        NotStored.PRIVATE,
        None,
    ]
    assert not uncacheable.reason_for("/b", 0, False)


def test_a_hint_about_credentials_neither_binds_strangers_nor_is_cleared_by_them():
    uncacheable = UncacheableKeys()
    uncacheable.add("/a", 0, credentials_only=True, reason=NotStored.COOKIE)
    uncacheable.clear("/a", credentials=False)
    assert [uncacheable.reason_for("/a", 0, credentials) for credentials in (False, True)] == [
        None,
        NotStored.COOKIE,
    ]
    uncacheable.clear("/a", credentials=True)
    assert len(uncacheable) == 0
