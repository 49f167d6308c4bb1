"""A second search in another process, as threads would wait for Python's lock most of the time.

The two tell each other their best topologies several times a second. Each dispatches what it is told with
its own LP, so no figure of the answer comes from the other process.
"""

import contextlib
import math
import time
from concurrent import futures
from dataclasses import dataclass
from typing import Any

from pp_switching.core.clock import Clock
from pp_switching.core.evaluator import Evaluator
from pp_switching.core.grid import Floats
from pp_switching.core.incumbents import Candidate, Incumbents
from pp_switching.core.options import Options
from pp_switching.errors import UnsolvedError, logger
from pp_switching.formulation.problem import Problem
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.opf.station_evaluator import evaluator_of
from pp_switching.runtime.threads import in_thread
from pp_switching.runtime.worker import Process, answer_questions
from pp_switching.search.iterated import iterate
from pp_switching.search.local import LocalSearch
from pp_switching.search.tuning import Settings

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
    try:
        process = Process(__name__)
    except OSError:
        return False

    def answer() -> Any:
        while not (futures.wait([process.latest], _POLL).done or clock.expired):
            pass
        return process.latest.result() if process.latest.done() else None

    with contextlib.closing(process):
        if answer() is not None:
            process.ask(brief)
        while (news := answer()) is not None:
            if isinstance(news, _News):
                _take(news, evaluator, found, clock)
                left = clock.seconds_left - _LAST_NEWS
                pause = Clock(min(_BETWEEN_NEWS, left) if left > _POLL else None, whole=clock)
                while not pause.expired:
                    time.sleep(_POLL)
            if clock.expired:
                break
            process.ask(_news(found))
    if not clock.expired:
        logger.info("A worker process ended, so the search goes on in threads.")
    return clock.expired


class _Partner:
    def __init__(self) -> None:
        self._running: futures.Future[None] | None = None

    def answer(self, question: Brief | _News) -> object:
        if isinstance(question, Brief):
            self._brief, self._solvers = question, Solvers(Options(mip_gap=question.mip_gap))
            self._found, self._listener = (
                self._solvers.incumbents(question.problem, Clock()),
                self._evaluator(),
            )
            return True
        if self._running is not None and self._running.done():
            self._running.result()  # an error ends the process, which the parent notices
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


def serve() -> None:
    answer_questions(_Partner().answer)
