"""Synthetic traces: page m is requested with probability proportional to m ** -alpha."""

import math
import random
from collections.abc import Iterator
from itertools import accumulate, islice

from dhproxy.errors import InputError
from dhproxy.traces.trace import Trace

_MOST_REQUESTS = 50_000_000  # A trace is held in memory, and this many take several GB.
_LARGEST_FLOAT_EXPONENT = 700
_EXACT_RANKS = 2**52


def zipf_trace(
    requests: int,
    alpha: float,
    *,
    seed: int = 0,
    pages: int | None = None,
    rate: float | None = None,
    burst: float = 1,
) -> Trace:
    """Keys are ranks: "1" is the most popular page. The same arguments give the same trace.

    `pages` bounds the universe. `rate` adds times, as Poisson arrivals at that many requests a
    second. With `burst`, each page drawn is requested that many times in a row on average.
    """
    if requests < 1 or (pages is not None and pages < 1):
        raise InputError("the numbers of requests and of pages must be 1 or more")
    if requests > _MOST_REQUESTS:
        raise InputError(f"--requests {requests} is past the limit; give {_MOST_REQUESTS} or fewer")
    if not 0 <= alpha <= 100:
        raise InputError(f"--alpha {alpha:g} is out of range; give a number from 0 to 100")
    if pages is None and alpha < 1.001:
        raise InputError(
            f"--alpha {alpha:g} cannot be drawn over endless pages; "
            "give 1.001 or more, or bound them with --pages N"
        )
    if rate is not None and not 1e-9 <= rate < math.inf:
        raise InputError(f"--rate {rate:g} must be a number of requests a second above 0")
    if not 1 <= burst < math.inf:
        raise InputError(f"--burst {burst:g} must be a mean number of requests, 1 or more")

    # One generator a purpose, so that adding times or bursts leaves the pages drawn as they are.
    ranks = _ranks(alpha, pages, random.Random(f"pages {seed}"))
    if burst > 1:
        ranks = _in_bursts(ranks, burst, random.Random(f"bursts {seed}"))
    trace = Trace(list(map(str, islice(ranks, requests))), format="zipf")
    if rate is not None:
        arrivals = random.Random(f"times {seed}")
        gaps = (arrivals.expovariate(rate) for _ in range(requests - 1))
        trace.times = [round(time, 9) for time in accumulate(gaps, initial=0.0)]
    return trace


def _ranks(alpha: float, pages: int | None, generator: random.Random) -> Iterator[int]:
    """Rejection-inversion (Hörmann and Derflinger, 1996): exact, and needs no table of pages.

    A point is drawn under the curve x ** -alpha and rounded. The curve is convex, so the area
    over [m - 1/2, m + 1/2] is at least page m's weight; points in the excess are drawn again.
    """
    power = 1 - alpha

    def area(x: float) -> float:
        return math.expm1(power * math.log(x)) / power if power else math.log(x)

    first, last = area(1.5) - 1, area(pages + 0.5 if pages else math.inf)
    while True:
        point = first + generator.random() * (last - first)
        if power * point <= -1:  # Rounding has put the point past the end of the tail.
            continue
        log_x = math.log1p(power * point) / power if power else point
        if log_x > _LARGEST_FLOAT_EXPONENT:
            # Pages this far out are never drawn twice, so a name is all that they need.
            yield _EXACT_RANKS + generator.getrandbits(128)
            continue
        rank = max(1, round(math.exp(log_x)))
        if pages and rank > pages:
            continue
        if rank > 2**20 or point >= area(rank + 0.5) - rank**-alpha:
            yield (
                rank if rank < _EXACT_RANKS or pages else _EXACT_RANKS + generator.getrandbits(128)
            )


def _in_bursts(ranks: Iterator[int], mean: float, generator: random.Random) -> Iterator[int]:
    for rank in ranks:
        yield rank
        while generator.random() * mean >= 1:
            yield rank
