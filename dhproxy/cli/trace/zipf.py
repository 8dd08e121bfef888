"""dhproxy trace zipf"""

from typing import Annotated

from cyclopts import Parameter

from dhproxy.cli.common.shell import COUNT, JsonFlag
from dhproxy.cli.trace.output import OutputFormat, OutputPath, check_output, save_trace
from dhproxy.traces.zipf import zipf_trace


def zipf(
    *,
    requests: Annotated[int, COUNT, Parameter(name=["--requests", "-n"])] = 5000,
    alpha: float = 1.3,
    seed: int = 0,
    pages: Annotated[int | None, COUNT] = None,
    rate: float | None = None,
    burst: float = 1,
    output: OutputPath = "-",
    to: OutputFormat = None,
    as_json: JsonFlag = False,
) -> None:
    """Generate a trace in which page m is requested in proportion to 1 / m^alpha.

    Parameters
    ----------
    requests
        How many requests to draw.
    alpha
        The skew. Above 1, unless --pages is given.
    seed
        The same seed gives the same trace.
    pages
        Draw from pages 1 to N. Default: no bound, as in the paper.
    rate
        Add times: Poisson arrivals at this many requests a second.
    burst
        Request each page drawn this many times in a row, on average.
    """
    check_output(output, as_json=as_json)
    trace = zipf_trace(requests, alpha, seed=seed, pages=pages, rate=rate, burst=burst)
    save_trace(trace, output, to, as_json=as_json)
