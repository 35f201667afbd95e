"""Tracing spares the garbage collector, and must not leak for it."""

import gc
import weakref

from impulsive._compile import pauses


class Ring:
    def __init__(self):
        self.itself = self


def traced_garbage():
    with pauses.uncollected():
        rings = [Ring() for _ in range(pauses._FEWEST_MOVED + 100)]
        return weakref.ref(rings[0])


def test_garbage_is_collected_once_there_is_enough(monkeypatch):
    first = traced_garbage()
    monkeypatch.setattr(pauses, "_MOST_UNSEARCHED", 0)
    monkeypatch.setattr(pauses, "_SHARE_UNSEARCHED", 0)
    traced_garbage()
    assert gc.isenabled()
    assert first() is None


def test_what_the_user_has_frozen_stays_so():
    gc.freeze()
    try:
        traced_garbage()
        assert gc.get_freeze_count() > 0
    finally:
        gc.unfreeze()
