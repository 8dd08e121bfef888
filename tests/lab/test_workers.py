import multiprocessing
import os
import signal
import subprocess
import sys
import time

import pytest

from dhproxy.errors import DhproxyError
from dhproxy.lab.workers import run_jobs


def test_one_worker_needs_no_process():
    assert list(run_jobs(lambda job: os.getpid(), "a", 8)) == [("a", os.getpid())]


def test_each_job_meets_its_answer():
    assert dict(run_jobs(abs, range(-5, 0), 2)) == {job: -job for job in range(-5, 0)}


def test_an_error_reaches_the_caller():
    with pytest.raises(ValueError, match="'x'"):
        list(run_jobs(int, ["1", "x"], 2))


def test_a_worker_that_dies_is_one_error():
    with pytest.raises(DhproxyError, match="worker process died"):
        list(run_jobs(os._exit, [1, 1], 2))


def test_ctrl_c_is_for_the_caller_alone():
    assert dict(run_jobs(signal.raise_signal, [signal.SIGINT] * 2, 2)) == {signal.SIGINT: None}
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, [])


def test_closing_ends_busy_workers():
    others = set(multiprocessing.active_children())
    finished = run_jobs(time.sleep, [0, 600, 600, 600], 2)
    assert next(finished) == (0, None)
    finished.close()
    assert set(multiprocessing.active_children()) <= others


def test_workers_die_with_a_caller_that_is_killed():
    program = (
        "import time; from dhproxy.lab.workers import run_jobs\n"
        "for _ in run_jobs(time.sleep, [0, 600, 600], 2): print('busy', flush=True)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as caller:
        assert caller.stdout.readline() == b"busy\n"
        caller.kill()
        # The workers hold this pipe too, so it ends only when they have.
        assert caller.stdout.read() == b""
