"""LRU-MAD (Atre, Sherry, Wang and Berger): recency weighted by mean aggregate delay."""

from dhproxy.policies.aggregate import INSTANT, AggregateDelay


class LruMad(AggregateDelay):
    def rank(self, key: str, now: float) -> float:
        page = self.windows[key]
        return page.weight / (now - page.last or INSTANT)
