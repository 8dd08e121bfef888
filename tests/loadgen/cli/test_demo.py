import os
import re
import signal
import subprocess
import sys

import pytest

from dhproxy import eventloop
from loadgen import demo
from tests.loadgen.helpers import children_of, launch, wait_until, wait_until_gone


def test_the_demo_shows_delayed_hits_and_then_keeps_traffic_flowing():
    with launch("demo", "--keep-running") as process:
        try:
            line = next(line for line in process.stderr if "Traffic is flowing" in line)
            admin = re.search(r"http://[\d.:]+", line)[0]
            wait_until(lambda: served(admin) > demo.REQUESTS + 50)
            children = children_of(process.pid)
        finally:
            process.send_signal(signal.SIGINT)
        out = " ".join(process.stdout.read().split())
    assert len(children) == 2
    wait_until_gone(children, seconds=0)
    assert re.search(r"delayed hit ([1-9][\d,]*) \1 ", out)
    assert re.search(r"plain [\d.]+ m?s \d+ 0 --fetch-ahead 25% [\d.]+ m?s \d+ 0 ", out)
    assert re.search(r"model ok .* origin ok ", out)
    # A busy machine may fail the stopwatch, and nothing else.
    assert process.returncode == ("stopwatch FAILED" in out)


def served(admin):
    return sum(eventloop.run(demo.scrape(admin)).outcomes.values())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_nothing_is_left_running_after_a_signal(number):
    with launch("demo") as process:
        assert "status page" in process.stderr.readline()
        children = children_of(process.pid)
        os.killpg(process.pid, number)
        assert "Traceback" not in process.stderr.read()
    assert len(children) == 2
    assert process.returncode in (130, -signal.SIGKILL)
    wait_until_gone(children, seconds=60 if number == signal.SIGKILL else 0)


def test_the_demo_needs_no_lab_extra():
    script = (
        "import sys, loadgen.cli.demo; print({'numpy', 'matplotlib', 'highspy'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
