"""Run jobs in this process, one after another."""

import contextlib
import signal
import threading
from collections.abc import Generator, Iterable, Iterator
from typing import Any

from nestedoco.sweeps.cells import Job, Outcome, compute


@contextlib.contextmanager
def _passing_on_interruptions() -> Iterator[None]:
    """`run` and its like answer Ctrl-C with the episodes so far, which must not be stored as a finished cell."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    interrupted = False

    def notice(*arguments: Any) -> None:
        nonlocal interrupted
        try:
            previous(*arguments)
        except KeyboardInterrupt:
            interrupted = True
            raise

    signal.signal(signal.SIGINT, notice)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if interrupted:
        raise KeyboardInterrupt


def run_here(jobs: Iterable[Job]) -> Generator[tuple[Job, list[Outcome]], None, None]:
    for job in jobs:
        with _passing_on_interruptions():
            outcomes = compute(job.case, job.seeds)
        yield job, outcomes
