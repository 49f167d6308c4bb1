"""Ipopt on several cores. Its linear solver takes a lock for the whole process, so threads would not do."""

import contextlib
import os
import queue
import threading
import time
from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Protocol, TypeVar

from pp_switching.errors import logger
from pp_switching.formulation.nlp import Nlp, Point
from pp_switching.opf.ac.ipopt import Ipopt, Outcome, casadi
from pp_switching.runtime.threads import in_thread
from pp_switching.runtime.worker import Process, answer_questions

Job = TypeVar("Job")
Done = TypeVar("Done")
_POLL = 0.05  # seconds
_WORTH_A_WORKER = 1.0  # seconds of solving alone, about what a worker needs to start


class Solver(Protocol):
    def solve(self, nlp: Nlp, start: Point, cutoff: float, stopped: Callable[[], bool]) -> Outcome: ...


def serve() -> None:
    solver, parent = Ipopt(), os.getppid()
    casadi()
    answer_questions(lambda job: solver.solve(job[0], job[1], job[2], lambda: os.getppid() != parent))


class Worker(Process):
    """Should it fail, its jobs are solved in this process."""

    def __init__(self) -> None:
        super().__init__(__name__)
        self._stand_in = Ipopt()

    def solve(self, nlp: Nlp, start: Point, cutoff: float, stopped: Callable[[], bool]) -> Outcome:
        if self.is_ready and not stopped():
            asked = self.ask((nlp, start, cutoff))
            while not futures.wait([asked], _POLL).done:
                if stopped():
                    return Outcome("stopped")
            if (outcome := asked.result()) is not None:
                return outcome
            logger.info("A worker process ended, so the AC search goes on with one core fewer.")
        return self._stand_in.solve(nlp, start, cutoff, stopped)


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
