"""Every online policy under the calls that the proxy makes, which the simulator never does."""

import gc
import sys
from dataclasses import replace
from random import Random
from types import FunctionType, ModuleType

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from dhproxy.policies.live import live_setup
from dhproxy.policies.ranked import Restrictable
from dhproxy.policies.room import Room
from dhproxy.policies.table import ONLINE, make_policy, policy_class

NAMES = [*ONLINE, *(f"marking:{n}" for n in ONLINE if issubclass(policy_class(n), Restrictable))]
MAX_BYTES = 1000
KEYS = st.sampled_from("abcdefg")
SIZES = [0, 1, 10, 300, 700, MAX_BYTES, MAX_BYTES + 1]
DELAYS = [0, 1e-7, 0.1, 60]
PAUSES = [0, 0, 1e-6, 0.05, 1e6]


def make_room(name, k, history, max_bytes=MAX_BYTES):
    return Room(make_policy(name, replace(live_setup(k), history=history)), max_bytes)


def land(room, key, now, size, delay):
    """As the store does it: a page that is cached already leaves first."""
    if key in room.sizes:
        room.remove(key)
    allowed = {key, *room.sizes}
    victims = room.land(key, now, size, delay)
    assert len(set(victims)) == len(victims)
    assert set(room.sizes) == allowed - set(victims)
    assert len(room.sizes) <= room.k
    assert room.bytes <= room.max_bytes


def drain(room, now):
    """A policy that lost track of a page cannot evict it for one that needs the whole cache."""
    for attempt in range(3):
        room.policy.request("whole", now + attempt)
    land(room, "whole", now + 3, MAX_BYTES, 1e6)


@pytest.mark.parametrize("name", NAMES)
def test_any_order_of_calls(name):
    class Proxy(RuleBasedStateMachine):
        @initialize(
            k=st.sampled_from([1, 2, 4, 100_000]),
            history=st.sampled_from([0, 1, 100]),
            now=st.sampled_from([0, 1.8e9]),
        )
        def start(self, k, history, now):
            self.room, self.now = make_room(name, k, history), now

        @rule(key=KEYS, pause=st.sampled_from(PAUSES))
        def request(self, key, pause):
            self.now += pause
            self.room.policy.request(key, self.now)

        @rule(key=KEYS, size=st.sampled_from(SIZES), delay=st.sampled_from(DELAYS))
        def land(self, key, size, delay):
            land(self.room, key, self.now, size, delay)

        @rule(key=KEYS)
        def purge(self, key):
            self.room.remove(key)

        def teardown(self):
            if hasattr(self, "room"):
                drain(self.room, self.now)

    run_state_machine_as_test(Proxy, settings=settings(max_examples=15, stateful_step_count=40))


def churn(room, random, steps, now, key_of):
    """Mostly ordinary traffic, with some fetches that land unasked and some that are lost."""
    flights = []
    for step in range(steps):
        now += random.choice(PAUSES[:-1])
        key, dice = key_of(step), random.random()
        if dice < 0.05:
            room.remove(key)
            continue
        if dice > 0.1:
            room.policy.request(key, now)
        if key not in room.sizes and dice < 0.9:
            flights.append(key)
        if len(flights) > 5:
            size = random.choice(SIZES) if random.random() < 0.02 else random.randrange(20)
            land(room, flights.pop(random.randrange(5)), now, size, random.choice(DELAYS))
    return now


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("k", "history"), [(3, 0), (50, 20), (400, 1000)])
def test_long_runs_in_caches_large_enough_to_be_sampled(name, k, history):
    random, room = Random(k), make_room(name, k, history)
    drain(room, churn(room, random, 3000, 0, lambda _: str(int(300 ** random.random()))))


def footprint(root):
    seen, stack, total = set(), [root], 0
    while stack:
        item = stack.pop()
        if id(item) not in seen and not isinstance(item, type | ModuleType | FunctionType):
            seen.add(id(item))
            total += sys.getsizeof(item)
            stack += gc.get_referents(item)
    return total


@pytest.mark.parametrize("name", NAMES)
def test_memory_stops_growing_however_many_keys_pass(name):
    random, room = Random(0), make_room(name, 20, 50)
    now = churn(room, random, 3000, 0, lambda step: f"early {step // 2}")
    early = footprint(room.policy)
    churn(room, random, 12_000, now, lambda step: f"late {step // 2}")
    # Remembering one in twenty of the 6,000 later keys would take more than this.
    assert footprint(room.policy) < early + 15_000


@pytest.mark.parametrize("name", NAMES)
def test_no_call_walks_the_whole_cache(name):
    """Counts function calls, in the worst state for a clock: every page was just requested."""
    k = 20_000
    room = make_room(name, k, 2 * k, max_bytes=float("inf"))
    for now in range(k):
        room.policy.request(str(now), now)
        room.land(str(now), now, 1, 0.1)
    for now in range(k, 3 * k):
        room.policy.request(str(now % k), now)

    calls = []
    sys.setprofile(lambda frame, event, _: event.endswith("call") and calls.append(event))
    try:
        room.policy.request("new", 3 * k)
        room.land("new", 3 * k, 1, 0.1)
    finally:
        sys.setprofile(None)
    assert 0 < len(calls) < k * 0.75
