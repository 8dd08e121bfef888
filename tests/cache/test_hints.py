from dhproxy.cache.hints import SECONDS, Hints


def test_a_hint_lapses():
    hints = Hints()
    hints.add("/a", 0, credentials_only=False)
    assert [hints.apply("/a", now, False) for now in (SECONDS - 1, SECONDS)] == [True, False]
    assert not hints.apply("/b", 0, False)


def test_a_hint_about_credentials_neither_binds_strangers_nor_is_cleared_by_them():
    hints = Hints()
    hints.add("/a", 0, credentials_only=True)
    hints.clear("/a", credentials=False)
    assert [hints.apply("/a", 0, credentials) for credentials in (False, True)] == [False, True]
    hints.clear("/a", credentials=True)
    assert len(hints) == 0
