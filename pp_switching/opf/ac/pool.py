"""Ipopt on several cores. Its linear solver takes a lock for the whole process, so threads would not do."""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Any, Protocol, TypeVar

from pp_switching.core.errors import logger
from pp_switching.formulation.nlp import Nlp, Point
from pp_switching.opf.ac.ipopt import Ipopt, Outcome, casadi
from pp_switching.runtime.threads import in_thread

Job = TypeVar("Job")
Done = TypeVar("Done")
_POLL = 0.05  # seconds
_WORTH_A_WORKER = 1.0  # seconds of solving alone, about what a worker needs to start
_START = f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); import {__name__} as m; m.serve()"


class Solver(Protocol):
    def solve(self, nlp: Nlp, start: Point, cutoff: float, stopped: Callable[[], bool]) -> Outcome: ...


def serve() -> None:
    """The worker's side. It ends with its input, so also with a parent that is killed."""
    answers, solver, parent = os.fdopen(os.dup(1), "wb"), Ipopt(), os.getppid()
    os.dup2(2, 1)
    answer: object = casadi().__version__
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            pickle.dump(answer, answers)
            answers.flush()
            nlp, start, cutoff = pickle.load(sys.stdin.buffer)
            answer = solver.solve(nlp, start, cutoff, lambda: os.getppid() != parent)


class Worker:
    """Another process. Should it fail, its jobs are solved in this one."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
            start_new_session=True,  # Ctrl-C is the parent's to handle
        )
        self._stand_in, self._latest = Ipopt(), in_thread(self._ask, sys.path)

    @property
    def is_ready(self) -> bool:
        return self._latest.done() and self._latest.result() is not None

    def _ask(self, question: object) -> Any:
        assert self._process.stdin is not None and self._process.stdout is not None
        try:
            pickle.dump(question, self._process.stdin)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            return None

    def solve(self, nlp: Nlp, start: Point, cutoff: float, stopped: Callable[[], bool]) -> Outcome:
        if self.is_ready and not stopped():
            self._latest = in_thread(self._ask, (nlp, start, cutoff))
            while not futures.wait([self._latest], _POLL).done:
                if stopped():
                    return Outcome("stopped")
            if (outcome := self._latest.result()) is not None:
                return outcome
            logger.info("A worker process ended, so the AC search goes on with one core fewer.")
        return self._stand_in.solve(nlp, start, cutoff, stopped)

    def close(self) -> None:
        self._process.kill()
        self._latest.result()
        with contextlib.suppress(OSError), self._process:
            pass  # leaving the block closes the pipes and waits


class Pool:
    """One solver in this process, and workers once there has been enough to do. Close it."""

    def __init__(self, threads: int) -> None:
        self.here, self.threads = Ipopt(), threads
        self._workers: list[Worker] = []
        self._to_start, self._busy = threads - 1, 0.0

    def map(self, job: Callable[[Solver, Job], Done], items: Iterable[Job]) -> list[Done]:
        waiting: queue.SimpleQueue[tuple[int, Job]] = queue.SimpleQueue()
        done: dict[int, Done] = {}
        for item in enumerate(items):
            waiting.put(item)
        failed, started = threading.Event(), time.monotonic()

        def work(solver: Solver) -> None:
            with contextlib.suppress(queue.Empty):
                while not failed.is_set():
                    position, item = waiting.get_nowait()
                    done[position] = job(solver, item)

        ready = [worker for worker in self._workers if worker.is_ready]
        others = [in_thread(work, worker) for worker in ready[: max(waiting.qsize() - 1, 0)]]
        try:
            work(self.here)
        finally:
            failed.set()
            futures.wait(others)
        for other in others:
            other.result()
        self._busy += time.monotonic() - started
        while self._to_start and self._busy > _WORTH_A_WORKER:
            self._to_start -= 1
            with contextlib.suppress(OSError):
                self._workers.append(Worker())
        return [done[position] for position in range(len(done))]

    def close(self) -> None:
        while self._workers:
            self._workers.pop().close()
