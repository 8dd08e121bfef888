"""`dhproxy trace adversary`."""

import math
from typing import Annotated

from dhproxy.cli.common.model_options import K_FLAG, Z_FLAG
from dhproxy.cli.common.shell import COUNT, JsonFlag, note, print_json
from dhproxy.cli.trace.output import OutputFormat, OutputPath, check_output, save_trace
from dhproxy.errors import InputError
from dhproxy.lab.paper.simulator import simulate
from dhproxy.model.adversary import Attack, attack, oblivious_requests
from dhproxy.policies.base import Setup
from dhproxy.policies.table import OFFLINE, make_policy
from dhproxy.traces.trace import Trace

_MOST_REQUESTS = 2_000_000
_MOST_OBLIVIOUS_STEPS = 20_000_000
_PHASES = 100
_LONGEST_LIST = 20


def adversary(
    *,
    k: Annotated[int, K_FLAG],
    Z: Annotated[int, Z_FLAG],
    policy: str = "lru",
    seed: int = 0,
    oblivious: bool = False,
    phases: Annotated[int | None, COUNT] = None,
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
        The seed that a randomised policy will be run with. With --oblivious, also the trace's.
    oblivious
        Draw the requests without looking at the policy, which is the fair test of a randomised
        one. The ratio is then some Z ln k / 2, whatever the policy's seed.
    phases
        How many phases an oblivious trace has. The default is 100.
    """
    check_output(output, as_json=json)
    if k * Z > _MOST_REQUESTS:
        raise InputError(f"k times Z is {k * Z:,} requests; keep it to {_MOST_REQUESTS:,} or less")
    if phases and not oblivious:
        raise InputError("--phases is the length of an oblivious trace; add --oblivious")
    if policy in OFFLINE and not oblivious:
        raise InputError(
            f"policy {policy!r} reads the future, which the adversary has yet to choose; "
            "name an online policy, such as lru"
        )
    if oblivious:
        played = _oblivious(k, Z, policy, seed, phases or _PHASES)
    else:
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


def _oblivious(k: int, Z: int, policy: str, seed: int, phases: int) -> Attack:
    if (steps := phases * Z * (k + 1) * (1 + math.log(k))) > _MOST_OBLIVIOUS_STEPS:
        raise InputError(
            f"the trace would have about {steps:,.0f} steps; keep it to "
            f"{_MOST_OBLIVIOUS_STEPS:,} or less, with fewer --phases or a lower -k or -Z"
        )
    requests = oblivious_requests(k=k, Z=Z, phases=phases, seed=seed)
    initial = [str(page) for page in range(1, k + 1)]
    paid = simulate(requests, k=k, Z=Z, policy=policy, initial=initial, seed=seed)
    return Attack(requests, initial, paid.total_latency, optimum=phases * Z)
