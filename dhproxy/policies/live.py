"""What a policy is told in the proxy, and so in the simulations and shadows that predict it."""

from dhproxy.policies.base import Setup


def live_setup(k: int, one_in: int = 1) -> Setup:
    """For a cache of k pages on a clock in seconds, or its part for one key in `one_in`."""
    return Setup(k=round(k / one_in), delay=0.1, history=(2 * k + 10_000) // one_in)
