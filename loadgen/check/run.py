"""A whole check, against a given proxy or one started for it."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from yarl import URL

from dhproxy import eventloop
from dhproxy.errors import DhproxyError
from loadgen.check.drive import PATIENCE, gather_evidence
from loadgen.check.evidence import Terms
from loadgen.check.legs import Verdict, judge
from loadgen.processes import start_origin, start_proxy

_EXCEPTION = re.compile(r"(?:\w+\.)*(\w+Error: .*)")
_SLOTTED_SHARE = 0.25
"""The origin's default delay, as a share of Z slots. The proxy holds an early answer."""


def cross_check(
    keys: Sequence[str | None], target: URL, terms: Terms, advance: Callable[[], object]
) -> Verdict:
    return judge(keys, eventloop.run(gather_evidence(keys, target, terms, advance)), terms)


@contextmanager
def own_origin_and_proxy(terms: Terms, origin_delay: float | None) -> Iterator[URL]:
    """Only k may push a page out, so bodies are small and outlive any run."""
    if origin_delay is None:
        origin_delay = terms.Z * terms.slot * (1 if terms.free_running else _SLOTTED_SHARE)
    with (
        start_origin("--delay", f"{origin_delay:.9f}", "--size", 65, "--ttl", "400d") as origin,
        own_proxy(origin.url, terms) as url,
    ):
        yield url


@contextmanager
def own_proxy(origin: str, terms: Terms) -> Iterator[URL]:
    """If the check breaks off, the error quotes the proxy's last exception."""
    flags = ["-k", terms.k, "--policy", terms.policy, "--max-bytes", "1TiB"]
    flags += ["--first-byte-timeout", f"{PATIENCE + terms.Z * terms.slot:.0f}"]
    if not terms.free_running:
        flags += ["--slot", f"{terms.slot:.9f}", "-Z", terms.Z]
    failure = None
    with start_proxy(origin, *flags) as proxy:
        try:
            yield URL(proxy.url)
        except DhproxyError as error:
            failure = error
        finally:
            proxy.process.kill()  # Nobody awaits the answers that draining would wait for.
    if failure:
        said = [match[1] for match in map(_EXCEPTION.fullmatch, proxy.log) if match]
        raise DhproxyError(f"{failure}. The proxy said: {said[-1]}") if said else failure
