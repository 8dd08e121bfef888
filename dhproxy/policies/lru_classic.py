"""LRU as most caches have it: landing counts as a use, so the landing page is always admitted."""

from dhproxy.policies.fifo import Fifo


class LruClassic(Fifo):
    def request(self, key: str, now: float) -> None:
        if key in self._queued_at:
            self._queued_at[key] = now
            self._queued_at.move_to_end(key)
