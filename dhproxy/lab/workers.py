"""Independent jobs on several cores, in processes that never outlive the caller."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import closing, contextmanager, suppress
from multiprocessing.connection import Connection, wait
from threading import Thread
from typing import Any, TypeVar

from dhproxy.errors import DhproxyError

Job = TypeVar("Job")
Result = TypeVar("Result")

_work: Callable[[Any], Any]
"""In a worker, what to do with each job. It is sent once, as it may hold long traces."""


def cores() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_jobs(
    work: Callable[[Job], Result], jobs: Sequence[Job], workers: int
) -> Generator[tuple[Job, Result], None, None]:
    """Each job with its result, as they finish. Closing this ends the workers at once."""
    workers = min(workers, len(jobs))
    if workers <= 1:
        yield from zip(jobs, map(work, jobs), strict=True)
        return
    # Not forked: a fork would inherit `caller_end`, and the locks of the caller's other threads.
    context = multiprocessing.get_context("spawn")
    worker_end, caller_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(workers, context, _start_worker, (work, worker_end))
    try:
        with _interrupts_held():
            pending = {pool.submit(_run_job, job): job for job in jobs}
        for future in as_completed(pending):
            yield pending[future], future.result()
    except BrokenExecutor:
        raise DhproxyError(
            "a worker process died, perhaps for lack of memory; try fewer --jobs"
        ) from None
    finally:
        caller_end.close()
        pool.shutdown()
        worker_end.close()


def run_until_interrupted(
    work: Callable[[Job], Result], jobs: Sequence[Job], workers: int, progress: Callable[[], None]
) -> dict[Job, Result]:
    """The results of the jobs that finished before any Ctrl-C. Calls `progress` after each."""
    results = {}
    with suppress(KeyboardInterrupt), closing(run_jobs(work, jobs, workers)) as done:
        for job, result in done:
            results[job] = result
            progress()
    return results


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Workers started meanwhile ignore Ctrl-C, which would end each with a traceback."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(work: Callable[[Any], Any], worker_end: Connection) -> None:
    global _work
    _work = work
    Thread(target=_exit_when_closed, args=(worker_end,), daemon=True).start()


def _exit_when_closed(worker_end: Connection) -> None:
    """The system closes the other end however the caller dies."""
    wait([worker_end])
    os._exit(0)


def _run_job(job: object) -> Any:
    return _work(job)
