"""`dhproxy trace bursty`."""

from itertools import islice
from typing import Annotated

from cyclopts import Parameter

from dhproxy.cli.common.shell import COUNT, PERCENTAGE, JsonFlag
from dhproxy.cli.trace.output import OutputFormat, OutputPath, check_output, save_trace
from dhproxy.errors import InputError
from dhproxy.lab.paper.bursty import bursty_keys
from dhproxy.traces.trace import Trace

_MOST_REQUESTS = 50_000_000


def bursty(
    *,
    requests: Annotated[int, COUNT, Parameter(name=["--requests", "-n"])] = 5000,
    pages: Annotated[int, COUNT] = 10,
    burst: Annotated[int, COUNT] = 20,
    share: Annotated[float, PERCENTAGE, Parameter(show_default=False)] = 0.2,
    seed: int = 0,
    output: OutputPath = "-",
    to: OutputFormat = None,
    json: JsonFlag = False,
) -> None:
    """Generate a trace that mixes single requests with bursts of requests for one page.

    Parameters
    ----------
    requests
        How many requests to write.
    pages
        Draw evenly from pages 1 to N.
    burst
        How many requests in a row a burst has.
    share
        The share of draws that are bursts. The default is 20%.
    seed
        The same seed gives the same trace.
    """
    check_output(output, as_json=json)
    if requests > _MOST_REQUESTS:
        raise InputError(f"--requests {requests} is past the limit; give {_MOST_REQUESTS} or fewer")
    if share > 1:
        raise InputError(f"--share {share:.0%} is more than all the draws; give 0% to 100%")
    keys = bursty_keys(pages=pages, burst=burst, share=share, seed=seed)
    save_trace(Trace(list(islice(keys, requests))), output, to, as_json=json)
