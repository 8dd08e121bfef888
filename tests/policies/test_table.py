import sys

import pytest

from dhproxy.errors import DhproxyError, InputError
from dhproxy.lab.paper.simulator import simulate
from dhproxy.policies.base import Setup
from dhproxy.policies.fifo import Fifo
from dhproxy.policies.table import OFFLINE, make_policy

OWN = """
from dhproxy.policies.base import Policy
from dhproxy.policies.fifo import Fifo

class Refuser(Fifo):
    def evict(self, landing, now, size, delay):
        return landing

class Liar(Fifo):
    def evict(self, landing, now, size, delay):
        return "nobody"

class Silent(Fifo):
    def evict(self, landing, now, size, delay):
        pass

class Repeater(Fifo):
    def evict(self, landing, now, size, delay):
        return "a"

class Crasher(Fifo):
    def request(self, key, now):
        1 / 0

class Bare(Fifo):
    def __init__(self):
        pass

class Half(Policy):
    def request(self, key, now):
        pass

class Quitter(Fifo):
    def request(self, key, now):
        raise SystemExit(0)

number = 3
"""


@pytest.fixture(autouse=True)
def own_policies(tmp_path, monkeypatch):
    (tmp_path / "own_package").mkdir()
    (tmp_path / "own_package/policies.py").write_text(OWN)
    (tmp_path / "own_typo.py").write_text("class (")
    (tmp_path / "own_needy.py").write_text("import own_missing_library")
    (tmp_path / "own_script.py").write_text("raise SystemExit(0)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in [name for name in sys.modules if name.startswith("own_")]:
        del sys.modules[name]


def test_a_class_loads_from_the_current_directory():
    result = simulate(list("abab"), k=1, Z=1, policy="own_package.policies:Refuser")
    assert (result.hits, result.misses) == (1, 3)


def test_a_class_can_be_passed_itself():
    class Own(Fifo):
        pass

    keys = list("abacabd")
    assert simulate(keys, k=2, Z=2, policy=Own) == simulate(keys, k=2, Z=2, policy="fifo")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("lur", "no policy 'lur'; use one of lru, "),
        ("", "no policy ''"),
        ("./own.py:Own", "not of the form package.module:Class"),
        ("own_package.policies:", "not of the form"),
        ("own_nowhere.policies:Own", "there is no module own_nowhere.policies"),
        ("own_needy:Own", "importing it raised ModuleNotFoundError.*own_missing_library"),
        ("own_script:Own", "importing it raised SystemExit"),
        ("own_typo:Own", r"SyntaxError.*own_typo.py, line 1"),
        ("own_package.policies:Absent", "policies.py defines no Absent"),
        ("own_package.policies:number", "must be a subclass of dhproxy.Policy"),
        ("own_package.policies:Half", "define its methods admit, evict, forget"),
        ("own_package.policies:Bare", "must be built from one argument"),
        (Fifo(Setup(k=1)), "must be a subclass"),
        *((name, "can only be simulated") for name in OFFLINE),
    ],
)
def test_a_policy_that_cannot_be_made(name, message):
    with pytest.raises(InputError, match=message):
        make_policy(name, Setup(k=1))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Liar", "Liar' evicted 'nobody' at time 3, which is not cached"),
        ("Quitter", "raised SystemExit"),
        ("Silent", "evicted None"),
        ("Repeater", "evicted 'a' at time 4"),
        ("Crasher", r"Crasher' raised ZeroDivisionError.*policies.py, line 23"),
    ],
)
def test_a_policy_that_breaks_the_rules(name, message):
    with pytest.raises(DhproxyError, match=message):
        simulate(list("abcd"), k=1, Z=1, policy=f"own_package.policies:{name}")
