import pytest
from hypothesis import given
from hypothesis import strategies as st

from dhproxy.lab.paper.simulator import simulate
from dhproxy.model.adversary import attack
from dhproxy.policies.base import Setup
from dhproxy.policies.table import ONLINE, make_policy
from tests.model.instances import Case, exhaustive_optimum, words


def against(policy, k, Z):
    return attack(make_policy(policy, Setup(k=k, delay=Z)), k=k, Z=Z)


def test_one_request_then_k_bursts():
    assert against("lru", 2, 2).requests == words("3 . . 1 1 . . 2 2")


@given(st.integers(1, 30), st.integers(1, 50))
def test_the_ratio_of_lru_is_exact(k, Z):
    played = against("lru", k, Z)
    latency = simulate(played.requests, k=k, Z=Z, initial=played.initial).total_latency
    assert latency / played.optimum == 1 + k * (Z + 1) / 2


@pytest.mark.parametrize("policy", ONLINE)
@pytest.mark.parametrize(("k", "Z"), [(1, 1), (1, 4), (3, 1), (4, 5)])
def test_every_online_policy_misses_every_burst_and_the_optimum_none(policy, k, Z):
    played = against(policy, k, Z)
    result = simulate(played.requests, k=k, Z=Z, policy=policy, initial=played.initial)
    assert result.total_latency == played.latency == Z + k * Z * (Z + 1) // 2
    assert exhaustive_optimum(Case(played.requests, k, Z, played.initial)) == played.optimum
