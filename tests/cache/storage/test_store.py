import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dhproxy.cache.body.memory import MemoryBudget
from dhproxy.cache.entry.entry import ENTRY_OVERHEAD, Entry
from dhproxy.cache.key import key_for
from dhproxy.cache.purge import Purge, Scope
from dhproxy.cache.scheduler import Scheduler
from dhproxy.cache.storage.sizing import setup_within
from dhproxy.cache.storage.store import Store
from dhproxy.clock import Clock
from dhproxy.http.cache_meta import CacheMeta
from dhproxy.http.sharing import Audience
from dhproxy.policies.live import live_setup
from dhproxy.policies.table import make_policy

K, MAX_BYTES = 4, 30 * ENTRY_OVERHEAD
HOSTS = {"": "", "a.test": "a.test", "a.test:81": "a.test", "[::1]:81": "[::1]"}
TARGETS = st.sampled_from(["/", "/a", "/a/b", "/a" * 200])
GROUPS = st.sampled_from(["x", "y"])


def entry_of(url, size=0, vary=(), value=b"", groups=frozenset()):
    key = key_for(url, vary, dict.fromkeys(vary, value))
    terms = CacheMeta(Audience.ANYONE, vary=vary, groups=groups)
    return Entry(url, key, "origin", 200, b"head", bytes(size), terms, 0.1)


def entries_of(store):
    return {key: store.get(key) for key in store.list_keys()}


def store_of(policy, k=K):
    return Store(make_policy(policy, live_setup(k)), MAX_BYTES, MemoryBudget(0), Scheduler(Clock()))


ENTRIES = st.builds(
    entry_of,
    st.builds(str.__add__, st.sampled_from([*HOSTS]), TARGETS),
    st.sampled_from([0, 1000, 10_000, 24_000, 40_000]),
    st.sampled_from([(), (b"a",), (b"a",), (b"a", b"b")]),
    st.sampled_from([b"1", b"2"]),
    st.frozensets(GROUPS),
)
REACH = st.none() | st.frozensets(st.sampled_from([*HOSTS.values()]))
PURGES = st.builds(Purge, st.sampled_from(Scope), TARGETS | GROUPS, REACH)
STEPS = st.lists(st.one_of(ENTRIES, ENTRIES, ENTRIES, PURGES), min_size=10, max_size=40)


def is_purged(entry, purge):
    site, slash, path = entry.url.partition("/")
    return (purge.hosts is None or HOSTS[site] in purge.hosts) and {
        Scope.URL: slash + path == purge.value,
        Scope.PREFIX: (slash + path).startswith(purge.value),
        Scope.GROUP: purge.value in entry.meta.groups,
        Scope.ALL: True,
    }[purge.scope]


def after_landing(entries, new):
    """First in, first out, on a list. A new version that fits takes the old one's place."""
    entries = [e for e in entries if e.url != new.url or e.meta.vary == new.meta.vary]
    swapped = [new if e.key == new.key else e for e in entries]
    if any(e is new for e in swapped) and sum(e.size for e in swapped) <= MAX_BYTES:
        return swapped
    entries = [e for e in entries if e.key != new.key] + [new] * (new.size <= MAX_BYTES)
    while len(entries) > K or sum(e.size for e in entries) > MAX_BYTES:
        entries.pop(0)
    return entries


@given(STEPS)
def test_the_store_holds_what_a_plain_list_would(steps):
    store, model = store_of("fifo"), []
    for step in steps:
        if isinstance(step, Purge):
            left = [entry for entry in model if not is_purged(entry, step)]
            assert store.purge(step) == len(model) - len(left)
            model = left
        else:
            store.touch(step.key)
            store.land(step)
            model = after_landing(model, step)
        assert entries_of(store) == {entry.key: entry for entry in model}


@given(st.sampled_from(["lru", "lru-mad", "arc", "sieve", "s3fifo", "adaptive"]), STEPS)
def test_under_any_policy_the_limits_hold_and_an_empty_store_remembers_nothing(policy, steps):
    store = store_of(policy)
    for step in steps:
        if isinstance(step, Purge):
            store.purge(step)
        else:
            store.touch(step.key)
            left = store.land(step)
            assert (step.key in entries_of(store)) == all(entry is not step for entry in left)
        assert store.catalog.capacity.sizes == {
            key: entry.size for key, entry in entries_of(store).items()
        }
        assert len(entries_of(store)) <= K
        assert (
            store.catalog.capacity.bytes == sum(store.catalog.capacity.sizes.values()) <= MAX_BYTES
        )
    store.purge(Purge(Scope.ALL))
    assert not any(
        value
        for value in (vars(store.memory) | vars(store.catalog)).values()
        if isinstance(value, dict)
    )


def test_a_request_selects_by_the_fields_that_the_latest_entry_varies_by():
    store, index = store_of("fifo"), {b"a": b"1", b"b": b"1"}
    for vary in [(), (b"a",), (b"a", b"b"), ()]:
        store.land(entry := entry_of("/", vary=vary, value=b"1"))
        assert entries_of(store) == {store.key_of("/", index): entry}
        assert (store.key_of("/", {}) == entry.key) == (not vary)


def test_a_smaller_store_keeps_the_newest_entries():
    store = store_of("lru")
    for url in ("/1", "/2", "/3"):
        store.land(entry_of(url))
    list(store.reshape(make_policy("fifo", live_setup(2)), MAX_BYTES))
    assert (list(entries_of(store)), store.evictions) == (["/2", "/3"], 1)


@given(st.sampled_from(["lru", "arc", "s3fifo", "adaptive"]), STEPS, STEPS)
def test_a_store_goes_on_working_between_the_steps_of_a_change_of_policy(policy, before, during):
    store = store_of("fifo")

    def take(step):
        if isinstance(step, Purge):
            store.purge(step)
        else:
            store.touch(step.key)
            store.land(step)

    for step in before:
        take(step)
    steps = store.reshape(make_policy(policy, live_setup(3)), MAX_BYTES)
    for step in during[:3]:
        next(steps, None)
        take(step)
    list(steps)
    assert store.catalog.capacity.sizes == {
        key: entry.size for key, entry in entries_of(store).items()
    }
    assert len(entries_of(store)) <= 3


@pytest.mark.parametrize("policy", ["lru", "lru-mad", "arc", "s3fifo", "adaptive"])
@pytest.mark.parametrize(
    "make",
    [
        lambda n: entry_of(f"/{n}"),
        lambda n: entry_of(f"/{n}" + "x" * 30_000),
        lambda n: entry_of(f"host{n}.test/", vary=(b"a",)),
        lambda n: entry_of("/", vary=tuple(b"x-%d" % i for i in range(50)), value=b"%d" % n),
        lambda n: entry_of(f"/{n}", groups=frozenset(f"{n}-{i}" for i in range(100))),
    ],
    ids=["tiny", "long urls", "hosts", "variants", "groups"],
)
def test_the_memory_that_entries_and_their_history_take_is_near_what_is_charged(policy, make):
    limit = 2**20
    store = Store(
        make_policy(policy, setup_within(10**6, limit)), limit, MemoryBudget(0), Scheduler(Clock())
    )
    tracemalloc.start()
    for number in range(count := 3 * limit // make(0).size):
        store.touch((entry := make(number)).key)
        store.land(entry)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 1.1 * limit + 600 * (count - len(entries_of(store)))


def test_history_is_bounded_by_the_bytes_however_large_k_is():
    assert setup_within(10**9, 16 * 2**20).history < 13_000
    assert setup_within(10_000, 256 * 2**20) == live_setup(10_000)


def test_the_policy_hears_when_an_entry_expires_on_its_own_clock_and_again_when_it_is_renewed():
    class Still(Clock):
        time, monotonic = staticmethod(lambda: 1000), staticmethod(lambda: 7)

    policy, heard = make_policy("fifo", live_setup(K)), []
    policy.note_expiry = lambda *told: heard.append(told)
    store = Store(policy, MAX_BYTES, MemoryBudget(0), Scheduler(Still()))
    for expires in (1060, 1100):
        entry = entry_of("/")
        entry.meta.expires, entry.meta.stale_while_revalidate = expires, 5
        store.land(entry)
    assert heard == [("/", 72, False), ("/", 112, False)]
