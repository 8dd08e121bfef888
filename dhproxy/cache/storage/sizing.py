"""What a policy may keep, given the cache's limits."""

from dataclasses import replace

from dhproxy.cache.entry.entry import ENTRY_OVERHEAD
from dhproxy.policies.base import Setup
from dhproxy.policies.live import live_setup

_AFFORDABLE_K = 10_000
_BYTES_FOR_A_REMEMBERED_KEY = 8192
"""Such a key takes about 500 bytes, so history stays a small part of the byte limit."""


def setup_within(k: int, max_bytes: int, one_in: int = 1, stored_bytes: int = 0) -> Setup:
    """`live_setup`, with no more history than the bytes allow, however large k is.

    `stored_bytes` is the room on a disk, which holds more entries than memory would.
    """
    fitting = max(max_bytes, stored_bytes) // ENTRY_OVERHEAD
    k = min(k, max(fitting, _AFFORDABLE_K))  # Ghost lists are sized by k.
    affordable = live_setup(max_bytes // _BYTES_FOR_A_REMEMBERED_KEY // 2, one_in)
    setup = live_setup(k, one_in)
    return replace(setup, history=min(setup.history or 0, affordable.history or 0))
