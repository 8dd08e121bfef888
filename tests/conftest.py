import asyncio
import contextlib
import os
import shutil
import signal
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

_PIP_CONFIG = ".config/pip/pip.conf"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Give the run a home folder of its own, for Chromium, Matplotlib and npm to write to."""
    config.addinivalue_line("markers", "process: starts another program, so `make quick` omits it")
    if hasattr(config, "workerinput"):
        return  # A worker of pytest-xdist inherits it.
    patch, home = pytest.MonkeyPatch(), tempfile.TemporaryDirectory(prefix="dhproxy-home-")
    config.add_cleanup(home.cleanup)
    config.add_cleanup(patch.undo)
    # These say where packages come from, and are only read.
    for name, file in (("NPM_CONFIG_USERCONFIG", ".npmrc"), ("PIP_CONFIG_FILE", _PIP_CONFIG)):
        if name not in os.environ and (Path.home() / file).exists():
            patch.setenv(name, str(Path.home() / file))
    patch.setenv("HOME", home.name)
    patch.setenv("npm_config_cache", f"{home.name}/.npm")
    for name in ("MPLCONFIGDIR", *(f"XDG_{k}_HOME" for k in ("CACHE", "CONFIG", "DATA", "STATE"))):
        patch.delenv(name, raising=False)


def pytest_itemcollected(item):
    starts = {"subprocess", "start_proxy", "start_origin"} & {*item.function.__code__.co_names}
    if starts or "program" in item.fixturenames:
        item.add_marker("process")


@pytest.hookimpl(wrapper=True)
def pytest_timeout_set_timer():
    """uvloop swallows what pytest-timeout's signal handler raises, and the test would hang on."""
    result = yield
    fail = signal.getsignal(signal.SIGALRM)

    def cancel_and_fail(*arguments):
        with contextlib.suppress(RuntimeError):  # No loop is running.
            for task in asyncio.all_tasks():
                task.cancel("the test ran out of time")
        fail(*arguments)

    if callable(fail):
        signal.signal(signal.SIGALRM, cancel_and_fail)
    return result


@pytest.fixture(scope="session")
def traces():
    """The folder of real traces, which are not ours to redistribute."""
    folder = os.environ.get("DHPROXY_TRACES")
    if not folder:
        pytest.skip("DHPROXY_TRACES does not name the folder of real traces")
    return Path(folder)


@pytest.fixture(scope="session")
def program():
    """Find a system program. A missing one skips the test, except in CI, which installs it."""

    def find(name):
        path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
        if not path:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
        return path

    return find


@pytest.fixture
def cli(capsys):
    """Run `dhproxy` or `loadgen` in this process. Returns (exit code, stdout, stderr)."""

    def run(command, *argv):
        main = __import__(f"{command}.cli.main", fromlist=["main"]).main
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in argv])
        return (stop.value.code, *capsys.readouterr())

    return run
