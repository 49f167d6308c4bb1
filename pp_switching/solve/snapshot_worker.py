"""Searches single snapshots in another process. The main one dispatches what comes back with its own LP."""

import contextlib
from concurrent import futures
from dataclasses import dataclass, field

from pp_switching.core.clock import Clock
from pp_switching.core.options import Options
from pp_switching.formulation.problem import Problem
from pp_switching.opf.evaluator import DcEvaluator, DcSnapshotEvaluator
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.runtime.worker import Process, answer_questions
from pp_switching.search.snapshots import Improvement, Task, improve
from pp_switching.solve.strategy import BRIEF_SEARCH, WORTH_A_PROCESS

_POLL = 0.02  # seconds


@dataclass(eq=False)
class SnapshotWorker:
    evaluator: DcSnapshotEvaluator
    mip_gap: float
    searching: Clock  # of the whole search
    _process: Process | None = field(default=None, init=False)
    _is_wanted: bool = field(default=True, init=False)

    def __call__(self, at: Optimum, task: Task, clock: Clock) -> Improvement | None:
        """None while there is no process: a short search is not worth one, and it may fail."""
        searching = self.searching
        if self._is_wanted and searching.elapsed > BRIEF_SEARCH and searching.seconds_left >= WORTH_A_PROCESS:
            self._is_wanted = False
            with contextlib.suppress(OSError):
                self._process = Process(__name__)
        if self._process is None or not self._process.is_ready:
            return None
        part = self.evaluator.part(at, task.snapshot)
        answer = self._process.ask((part, self.mip_gap, task, clock.seconds_left))
        while not futures.wait([answer], _POLL).done:
            if searching.expired:
                return None
        improvement: Improvement | None = answer.result()
        return improvement

    def close(self) -> None:
        if self._process is not None:
            self._process.close()


def _answer(question: tuple[Problem, float, Task, float]) -> Improvement:
    part, mip_gap, task, seconds = question
    solvers, clock = Solvers(Options(mip_gap=mip_gap)), Clock(seconds)
    return improve(DcEvaluator(part, solvers.opf(part)), solvers.incumbents(part, clock), task, clock)


def serve() -> None:
    answer_questions(_answer)
