from dhproxy.waiting import Cause, WaitingByCause


def test_an_eviction_is_the_cause_only_while_the_page_would_be_fresh():
    waiting = WaitingByCause()
    assert waiting.cause("a", 0, is_stored=False) is Cause.FIRST_REQUEST
    waiting.evicted("a", expires=60)
    assert waiting.cause("a", 59, is_stored=False) is Cause.EVICTION
    assert waiting.cause("a", 60, is_stored=False) is Cause.EXPIRY
    assert waiting.cause("a", 59, is_stored=True) is Cause.EXPIRY


def test_only_the_latest_evictions_are_remembered():
    waiting = WaitingByCause(most_keys=2)
    for key in "abcdefa":
        waiting.evicted(key, expires=60)
    causes = [waiting.cause(key, 0, is_stored=False) for key in "abf"]
    assert causes == [Cause.EVICTION, Cause.FIRST_REQUEST, Cause.EVICTION]
