"""A whole check, against a given proxy or one started for it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from yarl import URL

from dhproxy import eventloop
from loadgen.check.drive import gather_evidence
from loadgen.check.evidence import Terms
from loadgen.check.legs import Verdict, judge
from loadgen.processes import start_origin, start_proxy

_SLOTTED_SHARE = 0.25
"""The origin's default delay, as a share of Z slots. The proxy holds an early answer."""


def cross_check(
    keys: Sequence[str | None], target: URL, terms: Terms, advance: Callable[[], object]
) -> Verdict:
    return judge(keys, eventloop.run(gather_evidence(keys, target, terms, advance)), terms)


@contextmanager
def own_proxy(terms: Terms, origin_delay: float | None = None) -> Iterator[URL]:
    """Only k may push a page out, so bodies are small and outlive any run."""
    if origin_delay is None:
        origin_delay = terms.Z * terms.slot * (1 if terms.free_running else _SLOTTED_SHARE)
    clock = () if terms.free_running else ("--slot", f"{terms.slot:.9f}", "-Z", terms.Z)
    with (
        start_origin("--delay", f"{origin_delay:.9f}", "--size", 65, "--ttl", "400d") as origin,
        start_proxy(
            origin.url, "-k", terms.k, "--policy", terms.policy, "--max-bytes", "1TiB", *clock
        ) as proxy,
    ):
        yield URL(proxy.url)
