import json

import pytest

from dhproxy import InputError, Trace, read_trace, simulate
from dhproxy.policies.table import policy_class


def test_on_real_times_it_gives_what_the_command_gives(cli, tmp_path):
    rows = (f"{t}.5,{t * t % 7},{100 * (t * t % 7)},0.{1 + t * t % 7}\n" for t in range(99))
    (path := tmp_path / "a.csv").write_text("time,key,size,fetch_seconds\n" + "".join(rows))
    flags = ["-k", "3", "--max-bytes", "650", "--ttl", "9s", "--fetch-ahead", "25%", "--json"]
    printed = json.loads(cli("dhproxy", "simulate", path, *flags)[1])
    settings = {"max_bytes": 650, "ttl": 9, "fetch_ahead": 0.25, "policy": policy_class("lru")}
    result = simulate(read_trace(path), k=3, **settings)
    assert vars(result).items() <= printed.items()
    assert min(result.fetches_ahead, result.eviction_latency) > 0


def test_bare_keys_take_a_rate_and_a_delay():
    assert simulate(["a", "a", "b"], k=1, rate=10, delay=0.3).total_latency == 0.8


def test_what_is_assumed_is_a_warning():
    with pytest.warns(UserWarning, match="whole seconds"):
        simulate(Trace(["a", "a"], [1, 1]), k=1, delay=0.2)


@pytest.mark.parametrize(
    ("trace", "settings", "words"),
    [
        (Trace(["a"], [0.5]), {}, "how long a fetch takes"),
        (Trace(["a"], [0.5]), {"Z": 2, "ttl": 0}, "drop one or the other"),
        (Trace(["a"], [0.5]), {"delay": "200ms"}, "must be a number"),
        (Trace(["a"], [0.5]), {"delay": 1, "fetch_ahead": 25}, "such as 0.25"),
        (Trace(["a"], [0.5]), {"delay": 1, "schedule": True}, "give Z"),
        (Trace(["a", "b"], [0.5]), {"delay": 1}, "2 keys but 1 times"),
        (Trace(["a", "b"], [0.5, 0]), {"delay": 1}, "in order"),
        (Trace(["a"], [0.5], delays=[-1]), {}, "0 or more"),
        (Trace([]), {"delay": 1, "rate": 1}, "no request"),
    ],
)
def test_refusals(trace, settings, words):
    with pytest.raises(InputError, match=words):
        simulate(trace, k=1, **settings)
