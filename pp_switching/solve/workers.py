"""Searches in another process, as threads would wait for Python's lock most of the time.

A *partner* searches the whole problem beside the run, and the two tell each other their best topologies
several times a second. A `SnapshotWorker` searches single snapshots. The run dispatches what it is told with
its own LP, so no figure of the answer comes from the other process.
"""

import contextlib
import math
import time
from concurrent import futures
from dataclasses import dataclass, field
from functools import cache, partial

from pp_switching.core.clock import Clock
from pp_switching.core.evaluator import Evaluator
from pp_switching.core.grid import Floats
from pp_switching.core.incumbents import Candidate, Incumbents
from pp_switching.core.options import Options
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.problem import Problem
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.runtime.parallel import Worker
from pp_switching.runtime.threads import in_thread
from pp_switching.screening.evaluator import DcEvaluator, DcSnapshotEvaluator
from pp_switching.screening.station_evaluator import evaluator_of
from pp_switching.search.iterated import iterate
from pp_switching.search.local import LocalSearch
from pp_switching.search.snapshots import Improvement, Task, improve
from pp_switching.search.tuning import Settings
from pp_switching.solve.strategy import BRIEF_SEARCH, WORTH_A_PROCESS

_POLL = 0.02  # seconds
_BETWEEN_NEWS, _LAST_NEWS = 0.25, 0.1  # seconds


@dataclass(frozen=True, eq=False)
class Brief:
    problem: Problem
    integers: Floats | None
    mip_gap: float
    settings: Settings
    seed: tuple[int, int]
    first_cost: float  # of the first topology that the run found


@dataclass(frozen=True, eq=False)
class _News:
    best: Candidate
    bound: float


def _news(found: Incumbents[Optimum]) -> _News:
    return _News(found.history[-1][0], found.bound)


def _take(news: _News, evaluator: Evaluator[Optimum], found: Incumbents[Optimum], clock: Clock) -> None:
    if news.best.objective < found.objective - found.noise:
        with contextlib.suppress(UnsolvedError):
            found.offer(evaluator.evaluate(news.best.topology, clock, found.best))


def search_beside(
    brief: Brief, evaluator: Evaluator[Optimum], found: Incumbents[Optimum], clock: Clock
) -> bool:
    """Until the clock ends. False if the process failed."""
    with contextlib.closing(Worker(_partner)) as worker:
        worker.wait(ended := lambda: clock.expired)
        worker.call(partial(_brief_partner, brief), ended)
        while (news := worker.call(partial(_tell_partner, _news(found)), ended)) is not None:
            _take(news, evaluator, found, clock)
            left = clock.seconds_left - _LAST_NEWS
            pause = Clock(min(_BETWEEN_NEWS, left) if left > _POLL else None, whole=clock)
            while not pause.expired:
                time.sleep(_POLL)
    return clock.expired


class _Partner:
    def __init__(self) -> None:
        self._running: futures.Future[None] | None = None

    def take_brief(self, brief: Brief) -> None:
        self._brief, self._solvers = brief, Solvers(Options(mip_gap=brief.mip_gap))
        self._found, self._listener = self._solvers.incumbents(brief.problem, Clock()), self._evaluator()

    def answer(self, question: _News) -> _News:
        if self._running is not None and self._running.done():
            self._running.result()  # an error reaches the run, which goes on in a thread
        self._found.raise_bound(question.bound)
        _take(question, self._listener, self._found, Clock())
        if (start := self._found.best) is None:
            return _News(question.best, -math.inf)
        if self._running is None:
            search = LocalSearch(self._evaluator(), self._found, Clock(), self._brief.seed)
            self._found.first_cost = self._brief.first_cost
            self._running = in_thread(iterate, search, start, self._brief.settings, math.inf, 0.0)
        return _news(self._found)

    def _evaluator(self) -> Evaluator[Optimum]:
        brief = self._brief
        return evaluator_of(brief.problem, self._solvers.opf(brief.problem), brief.integers, brief.seed[0])


@cache
def _partner() -> _Partner:
    """Only ever made in a worker."""
    return _Partner()


def _brief_partner(brief: Brief) -> None:
    _partner().take_brief(brief)


def _tell_partner(news: _News) -> _News:
    return _partner().answer(news)


@dataclass(eq=False)
class SnapshotWorker:
    evaluator: DcSnapshotEvaluator
    mip_gap: float
    searching: Clock  # of the whole search
    _worker: Worker | None = field(default=None, init=False)

    def __call__(self, at: Optimum, task: Task, clock: Clock) -> Improvement | None:
        """None while there is no process: a short search is not worth one, and it may fail."""
        searching = self.searching
        is_worth_one = searching.elapsed > BRIEF_SEARCH and searching.seconds_left >= WORTH_A_PROCESS
        if self._worker is None and is_worth_one:
            self._worker = Worker(_partner)
        if self._worker is None or not self._worker.is_ready:
            return None
        part = self.evaluator.part(at, task.snapshot)
        job = partial(_improve, part, self.mip_gap, task, clock.seconds_left)
        return self._worker.call(job, lambda: searching.expired)

    def close(self) -> None:
        if self._worker is not None:
            self._worker.close()


def _improve(part: Problem, mip_gap: float, task: Task, seconds: float) -> Improvement:
    solvers, clock = Solvers(Options(mip_gap=mip_gap)), Clock(seconds)
    return improve(DcEvaluator(part, solvers.opf(part)), solvers.incumbents(part, clock), task, clock)
