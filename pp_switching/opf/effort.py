"""What the stages of one call share."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pp_switching.formulation.problem import Problem
from pp_switching.network.lu import free_this_threads_lus
from pp_switching.opf.angle_lp import AngleEvaluator
from pp_switching.opf.dc import Evaluator
from pp_switching.opf.ptdf_lp import CompactEvaluator

Outcome = TypeVar("Outcome")


@dataclass
class Effort:
    """Counts the solver's work, from any thread."""

    nodes: int = 0
    milp_iterations: int = 0
    milp_size: tuple[int, int] | None = None
    _tallies: list[Any] = field(default_factory=list)

    def evaluator(self, problem: Problem, elastic: bool = False) -> Evaluator:
        made = (
            CompactEvaluator(problem)
            if problem.is_plain and not elastic
            else AngleEvaluator(problem, elastic)
        )
        self._tallies.append(made.tally)
        return made

    @property
    def lp_solves(self) -> int:
        return sum(tally.solves for tally in self._tallies)

    @property
    def simplex_iterations(self) -> int:
        return self.milp_iterations + sum(tally.iterations for tally in self._tallies)


def thread_count(problem: Problem) -> int:
    """Threads that race would give another answer on each run, so a limit on work takes one."""
    if problem.options.work_limit is not None:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return problem.options.threads or min(cores, 2)


def in_thread(job: Callable[..., Outcome], *arguments: Any) -> "Future[Outcome]":
    """A thread that does not hold up the interpreter's exit. HiGHS keeps one pool of workers per thread."""
    future: Future[Outcome] = Future()

    def work() -> None:
        try:
            future.set_result(job(*arguments))
        except BaseException as error:
            future.set_exception(error)
        finally:
            free_this_threads_lus()

    threading.Thread(target=work, daemon=True).start()
    return future
