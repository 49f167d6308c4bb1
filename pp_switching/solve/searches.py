"""Sets searches going: side by side, from a feasible start that is found first if need be."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

from pp_switching.core.grid import Flags, Floats
from pp_switching.core.incumbents import Incumbents
from pp_switching.formulation.problem import Problem
from pp_switching.opf.dc import Evaluator, Point
from pp_switching.opf.effort import Effort, in_thread
from pp_switching.opf.lp import UnsolvedError
from pp_switching.proof.milp import dispatch
from pp_switching.runtime.clock import Clock
from pp_switching.search.iterated import ALL_ROUND, EXPLORER, REFINER, search
from pp_switching.search.moves import Walker
from pp_switching.search.repair import repair
from pp_switching.search.snapshots import search_periods


@dataclass(eq=False)
class Searches:
    problem: Problem
    found: Incumbents
    evaluator: Evaluator
    effort: Effort
    gap: float
    affordable: Callable[[Flags], bool]
    _walkers: int = 0

    def run(self, clock: Clock, threads: int, patience: float) -> None:
        """`patience` is the number of rounds without a gain after which to give up."""
        with contextlib.suppress(UnsolvedError):
            if len(self.problem.integers):
                self._with_commitment(clock, patience)
            elif (start := self._start(clock)) is not None:
                self.found.offer(start)
                self._search(start, self.found, clock.part(), threads, patience)

    def _start(self, clock: Clock) -> Point | None:
        if (best := self.found.best_point) is not None and self.problem.obeys_rules(best.topology):
            return best
        topology = repair(self.problem, self.evaluator, clock.part(0.5), self.effort)
        return None if topology is None else self.evaluator.evaluate(topology, clock)

    def _search(
        self,
        start: Point,
        found: Incumbents,
        clock: Clock,
        threads: int,
        patience: float,
        integers: Floats | None = None,
    ) -> None:
        def walker(evaluator: Evaluator) -> Walker:
            self._walkers += 1
            return Walker(
                self.problem, evaluator, found, clock, (self.problem.options.seed, self._walkers), integers
            )

        if self.problem.scope.group_count > 1:
            search_periods(
                walker(self.evaluator), start, self.effort, threads, patience, self.gap, self.affordable
            )
            return
        temperaments = [EXPLORER if number % 2 else REFINER for number in range(threads - 1)]
        others = [
            in_thread(
                search, walker(self.effort.evaluator(self.problem)), start, temperament, math.inf, self.gap
            )
            for temperament in temperaments
        ]
        try:
            search(walker(self.evaluator), start, EXPLORER if others else ALL_ROUND, patience, self.gap)
        finally:
            clock.stop()
        for other in others:
            other.result()

    def _with_commitment(self, clock: Clock, patience: float) -> None:
        """Searches with the integers relaxed, then held, and commits anew after each search."""
        problem, found = self.problem, self.found
        integers = None
        while not (clock.expired or found.within(self.gap)) and (start := self._start(clock)) is not None:
            before, trial = found.objective, Incumbents(problem, clock, None if integers is None else found)
            point = self.evaluator.evaluate(start.topology, clock, integers=integers)
            if point is None:
                return
            trial.offer(point)
            self._search(
                point, trial, clock.part(0.3), 1, min(patience, 20 * problem.spare_actions), integers
            )
            if trial.best is not None:
                committed = dispatch(
                    problem, trial.best.topology, clock.part(0.4), self.effort, self.evaluator
                )
                if committed.best_point is not None:
                    found.offer(committed.best_point)
            if found.best is None or (
                integers is not None and found.objective >= before and patience < math.inf
            ):
                return
            integers = found.best.integers
