"""Ipopt or power flows on several cores. Each takes a lock for the whole process, so threads would not do."""

import contextlib
import queue
import threading
import time
from collections.abc import Callable, Iterable
from concurrent import futures
from functools import cache, partial
from typing import Protocol, TypeVar

from pp_switching.formulation.nlp import Nlp, Point
from pp_switching.opf.ac.ipopt import Ipopt, Outcome, casadi
from pp_switching.runtime.parallel import Worker
from pp_switching.runtime.threads import in_thread

Job = TypeVar("Job")
Done = TypeVar("Done")
_WORTH_A_WORKER = 1.0  # seconds of solving alone, about what a worker needs to start


class Solver(Protocol):
    def solve(self, nlp: Nlp, start: Point, cutoff: float, stopped: Callable[[], bool]) -> Outcome: ...


_worker_ipopt = cache(Ipopt)  # only ever made in a worker


def _solve(nlp: Nlp, start: Point, cutoff: float) -> Outcome:
    return _worker_ipopt().solve(nlp, start, cutoff, lambda: False)


class IpoptWorker(Worker):
    """Should it fail, its jobs are solved in this process."""

    def __init__(self, prepare: Callable[[], object] = casadi) -> None:
        super().__init__(prepare)
        self._stand_in = Ipopt()

    def solve(self, nlp: Nlp, start: Point, cutoff: float, stopped: Callable[[], bool]) -> Outcome:
        if (outcome := self.call(partial(_solve, nlp, start, cutoff), stopped)) is not None:
            return outcome
        return Outcome("stopped") if stopped() else self._stand_in.solve(nlp, start, cutoff, stopped)


class Pool:
    """One solver in this process, and workers once there has been enough to do. Close it."""

    def __init__(self, threads: int, prepare: Callable[[], object] = casadi) -> None:
        self.here, self.threads, self._prepare = Ipopt(), threads, prepare
        self._workers: list[IpoptWorker] = []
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
            self._workers.append(IpoptWorker(self._prepare))
        return [done[position] for position in range(len(done))]

    def close(self) -> None:
        while self._workers:
            self._workers.pop().close()
