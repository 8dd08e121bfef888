import subprocess
import sys
from urllib.request import urlopen

import pytest

from dhproxy.errors import InputError
from loadgen.processes import start_origin, start_proxy
from tests.loadgen.helpers import wait_until_gone


def test_a_child_serves_for_the_length_of_the_block():
    with start_origin("--delay", 0, "--size", 5) as origin, urlopen(origin.url) as response:
        assert len(response.read()) == 5
    assert origin.process.returncode == 0
    assert origin.log[-1] == "loadgen: answered 1 fetches"


def test_a_child_that_cannot_start_says_why():
    with start_origin() as origin:
        taken = origin.url.removeprefix("http://")
        with pytest.raises(InputError, match="already in use"), start_origin("--listen", taken):
            pass


def test_a_child_ignores_the_settings_of_a_real_proxy(monkeypatch, tmp_path):
    monkeypatch.setenv("DHPROXY_RECORD", str(tmp_path / "real-traffic"))
    with start_origin() as origin, start_proxy(origin.url) as proxy:
        urlopen(proxy.url).close()
    assert list(tmp_path.iterdir()) == []


def test_a_child_ends_when_its_parent_is_killed():
    script = """
from loadgen.processes import start_origin
with start_origin() as origin:
    print(origin.process.pid, flush=True)
    input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as parent:
        child = int(parent.stdout.readline())
        parent.kill()
    wait_until_gone([child])
