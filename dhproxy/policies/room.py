"""Which pages fit under k entries and a byte ceiling, with a policy choosing who leaves."""

import math

from dhproxy.policies.base import Policy


class Room:
    """The accounting that the proxy's store, its shadows and the timed simulator share."""

    def __init__(self, policy: Policy, max_bytes: float = math.inf) -> None:
        self.policy = policy
        self.k = policy.setup.k
        self.max_bytes = max_bytes
        self.sizes: dict[str, int] = {}
        self.bytes = 0

    def land(self, key: str, now: float, size: int, delay: float) -> list[str]:
        """Offer a page that is not cached. Returns who left: `key` last, if it was refused."""
        if size > self.max_bytes:
            self.policy.forget(key)
            return [key]
        share = max(1.0, size * self.k / self.max_bytes)
        victims: list[str] = []
        while len(self.sizes) >= self.k or self.bytes + size > self.max_bytes:
            victim = self.policy.evict(key, now, share, delay)
            victims.append(victim)
            if victim == key:
                return victims
            self.bytes -= self.sizes.pop(victim)
        self.policy.admit(key, now, share, delay)
        self.sizes[key] = size
        self.bytes += size
        return victims

    def resize(self, key: str, size: int) -> bool:
        """Give a cached page a new size, if that fits without evicting."""
        total = self.bytes - self.sizes[key] + size
        if total > self.max_bytes:
            return False
        self.sizes[key] = size
        self.bytes = total
        return True

    def remove(self, key: str) -> None:
        """The page leaves, or will not land, for a reason other than eviction."""
        self.bytes -= self.sizes.pop(key, 0)
        self.policy.forget(key)
