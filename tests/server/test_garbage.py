import gc
import weakref

import pytest

from dhproxy.server import garbage


class Loop:
    def __init__(self):
        self.itself = self


@pytest.fixture
def every_collection_is_slow(monkeypatch):
    monkeypatch.setattr(garbage, "SLOW_SECONDS", -1)
    monkeypatch.setattr(garbage, "THAW_EVERY", 3)
    gc.disable()
    thresholds = gc.get_threshold()
    garbage.shorten_pauses()
    yield
    gc.callbacks.pop()
    gc.unfreeze()
    gc.set_threshold(*thresholds)
    gc.enable()


def test_survivors_are_left_out_until_the_next_thaw(every_collection_is_slow):
    loop = Loop()
    watched = weakref.ref(loop)
    gc.collect()
    del loop
    alive = []
    for _ in range(3):
        gc.collect()
        alive.append(watched() is not None)
    assert alive == [True, True, False]
