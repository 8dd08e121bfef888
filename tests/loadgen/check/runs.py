"""Evidence as a proxy that follows the model would give it, for tests to spoil."""

from dataclasses import replace

from dhproxy.lab.paper.simulator import simulate
from dhproxy.model import fsm
from dhproxy.server.slotted.fields import SlotReport
from dhproxy.traces.zipf import zipf_trace
from loadgen.check.evidence import CheckSettings, Evidence, OriginStats, Response
from loadgen.check.legs import judge

SETTINGS = CheckSettings(k=8, Z=6, slot=0.01)
KEYS = [f"/{key}" for key in zipf_trace(600, 1.1, pages=40).keys]


def evidence_of(keys=KEYS, policy="lru", seed=0):
    k, Z, slot = SETTINGS.k, SETTINGS.Z, SETTINGS.slot
    steps = [*keys, *[None] * Z]
    evictions = simulate(steps, k=k, Z=Z, policy=policy, seed=seed, schedule=True).evictions
    missed_in, victim_missed_in = {}, {}
    results = fsm.run(steps, evictions, k=k, Z=Z)
    for step, (status, _) in enumerate(results):
        victim_missed_in[step] = missed_in.get(evictions[step])
        if status == "miss":
            missed_in[steps[step]] = step + 1
    responses = []
    for step, (status, latency) in enumerate(results):
        if status:
            evicted = victim_missed_in[step + Z] if status == "miss" else None
            report = SlotReport(step + 1, latency, Z, step * slot, evicted)
            responses.append(Response(step, steps[step], status, latency * slot, report))
    misses = sum(response.outcome == "miss" for response in responses)
    return Evidence(responses, OriginStats(misses, slot, 2 * slot))


def verdict_on(evidence, keys=KEYS, **settings):
    return judge(keys, evidence, replace(SETTINGS, **settings))


def failed(verdict):
    names = [name for name, leg in verdict.legs.items() if leg.ok is False]
    assert verdict.ok == (not names)
    return names
