"""Ctrl-C, sent at the moment when a chosen module is imported."""

import subprocess
import sys

import pytest

PROGRAM = """
import runpy, signal, sys

signal.signal(signal.SIGINT, signal.default_int_handler)
_, module, reaction, *sys.argv = sys.argv

class Interrupter:
    def find_spec(self, name, *_):
        if name == module:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt as error:
                if reaction == "wraps":  # As extension modules do.
                    raise ImportError("initialization failed") from error
                raise

sys.meta_path.insert(0, Interrupter())
runpy.run_module(sys.argv[0], run_name="__main__")
"""
SERVE = "dhproxy serve --origin http://origin.test --listen 127.0.0.1:0 --admin 127.0.0.1:0"


@pytest.mark.parametrize(
    ("line", "module", "reaction"),
    [
        ("dhproxy --help", "cyclopts", "passes"),
        ("loadgen --help", "cyclopts", "passes"),
        ("loadgen --help", "loadgen.cli.report", "wraps"),
        (f"{SERVE} --check", "yarl", "wraps"),
        (f"{SERVE} --check", "aiohttp", "passes"),
        (f"{SERVE} --check", "aiohttp", "wraps"),
        ("loadgen origin --listen 127.0.0.1:0", "uvloop", "passes"),
        ("dhproxy opt - -k 1 -Z 1", "highspy", "wraps"),
    ],
)
def test_ctrl_c_while_starting_is_a_quiet_exit(line, module, reaction):
    command = [sys.executable, "-c", PROGRAM, module, reaction, *line.split()]
    run = subprocess.run(command, input="a\n", capture_output=True, text=True, timeout=60)
    assert (run.returncode, run.stdout, run.stderr) == (130, "", "")
