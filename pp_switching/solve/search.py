"""Iterated local search over one topology: descend by single flips, kick, and descend again."""

import contextlib
import math
import os
from collections.abc import Sequence

import numpy as np

from pp_switching.formulation.problem import Problem
from pp_switching.grid import Flags, Floats, Ints
from pp_switching.solve.clock import Clock
from pp_switching.solve.incumbents import Incumbents
from pp_switching.solve.lp import UnsolvedError
from pp_switching.solve.point import Evaluator, Point
from pp_switching.solve.screen import Screen, first_order


def P(name, default):
    return float(os.environ.get(name, default))


_BATCH = int(P("BATCH", 100))
_FAILURES = 4


class Search:
    def __init__(
        self,
        problem: Problem,
        evaluator: Evaluator,
        found: Incumbents,
        clock: Clock,
        seed: Sequence[int],
        integers: Floats | None = None,
    ) -> None:
        self.problem, self.evaluator, self.found, self.clock = problem, evaluator, found, clock
        self.integers = integers
        self.screen = Screen(problem)
        self.random = np.random.default_rng(seed)
        self.steps = 0
        self.toll = 0.0

    def run(self, point: Point, patience: float, gap: float) -> None:
        with contextlib.suppress(UnsolvedError):
            self._walk(point, patience, gap)

    def _acted(self, point: Point) -> Flags:
        return point.topology[0] != self.problem.grid.closed

    def _merit(self, point: Point) -> float:
        return point.cost + self._surcharge(point.topology)

    def _surcharge(self, topology: Flags) -> float:
        return self.problem.charge(topology) + self.toll * np.count_nonzero(
            topology != self.problem.unswitched
        )

    def _movable(self, point: Point) -> Flags:
        problem, acted = self.problem, self._acted(point)
        full = problem.budget is not None and np.count_nonzero(acted) >= problem.budget
        return problem.free[0] & (acted if full else True)

    def _screened(self, point: Point, branches: Ints, cutoff: float) -> Floats:
        self.steps += 1
        self.clock.count()
        price = self.toll + self.problem.options.switching_cost
        changes, settled = self.screen.changes(
            point, self.evaluator.factors(point.topology), branches, cutoff + price
        )
        return changes + np.where(self._acted(point)[branches], -price, price)

    def _flipped(self, point: Point, branch: int, ceiling: float) -> Point | None:
        problem, topology = self.problem, point.topology.copy()
        topology[0, branch] ^= True
        if problem.budget is not None and np.count_nonzero(topology != problem.unswitched) > problem.budget:
            return None
        if not (problem.obeys_rules(topology) and (topology[0, branch] or problem.holds_together(topology))):
            return None
        cutoff = ceiling - self._surcharge(topology)
        moved = self.evaluator.evaluate(
            topology, self.clock, integers=self.integers, near=point, cutoff=cutoff
        )
        if moved is not None:
            self.found.offer(moved)
        return moved

    def _walk(self, point: Point, patience: float, gap: float) -> None:
        problem, found = self.problem, self.found
        self.toll = 200 * found.noise
        barred = np.zeros(len(problem.grid.branches))
        best, last_gain = self._merit(point), 0
        while not self.clock.expired and self.steps - last_gain < patience and not found.within(gap):
            movable = np.flatnonzero(self._movable(point) & (barred <= self.steps))
            guess = (first_order(problem, point)[0] * self.screen.leverage)[movable] - 1e30 * self._acted(
                point
            )[movable]
            branches = movable[np.argsort(guess)[:_BATCH]]
            if not len(branches):
                self.steps += 1
                continue
            changes = self._screened(point, branches, math.inf)
            for index in np.argsort(changes)[:_FAILURES]:
                barred[branches[index]] = self.steps + self.random.integers(2, 12)
                if moved := self._flipped(point, branches[index], math.inf):
                    point = moved
                    break
            if self._merit(point) < best - found.noise:
                best, last_gain = self._merit(point), self.steps
