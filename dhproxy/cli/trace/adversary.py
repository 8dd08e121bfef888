"""`dhproxy trace adversary`."""

from typing import Annotated

from dhproxy.cli.common.model_options import K_FLAG, Z_FLAG
from dhproxy.cli.common.shell import JsonFlag, note, print_json
from dhproxy.cli.trace.output import OutputFormat, OutputPath, check_output, save_trace
from dhproxy.errors import InputError
from dhproxy.model.adversary import attack
from dhproxy.policies.base import Setup
from dhproxy.policies.table import OFFLINE, make_policy
from dhproxy.traces.trace import Trace

_MOST_REQUESTS = 2_000_000
_LONGEST_LIST = 20


def adversary(
    *,
    k: Annotated[int, K_FLAG],
    Z: Annotated[int, Z_FLAG],
    policy: str = "lru",
    seed: int = 0,
    output: OutputPath = "-",
    to: OutputFormat = None,
    json: JsonFlag = False,
) -> None:
    """Generate a trace that costs a policy some kZ/2 times the optimum, with pages 1..k cached.

    Parameters
    ----------
    policy
        The online policy to play against.
    seed
        The seed that a randomised policy will be run with. The trace defeats only that one.
    """
    check_output(output, as_json=json)
    if k * Z > _MOST_REQUESTS:
        raise InputError(f"k times Z is {k * Z:,} requests; keep it to {_MOST_REQUESTS:,} or less")
    if policy in OFFLINE:
        raise InputError(
            f"policy {policy!r} reads the future, which the adversary has yet to choose; "
            "name an online policy, such as lru"
        )
    played = attack(make_policy(policy, Setup(k=k, delay=Z, seed=seed)), k=k, Z=Z)
    ratio = played.latency / played.optimum
    trace = Trace(played.requests)
    save_trace(trace, output, to, as_json=False)
    if json:
        setting = {"k": k, "Z": Z, "policy": policy, "initial": played.initial}
        figures = {"total_latency": played.latency, "optimum": played.optimum, "ratio": ratio}
        print_json({"output": output, "requests": trace.requests} | figures | setting)
    initial = ",".join(played.initial) if k <= _LONGEST_LIST else f"$(seq -s, {k})"
    note(
        f"with -k {k} -Z {Z} --initial {initial}, {policy} pays {played.latency} "
        f"and the optimum {played.optimum}: a ratio of {ratio:,.10g}"
    )
