"""What the solve of one snapshot leaves for the next: topologies, LP bases and factorisations.

All of it is only a start: each topology is dispatched again, and each LP is solved to its own optimum.

An earlier optimum's duals estimate what its topology costs now, as ``objective + slope @ change`` in the LP's
numbers. Where only bounds and right sides change, the duals stay feasible, and that is a lower bound.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pp_switching.core.grid import Floats
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.topology import Topology
from pp_switching.core.values import same
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Program
from pp_switching.network.factors import LinearNetwork
from pp_switching.opf.optimum import Optimum

_KEPT_OPTIMA, _KEPT_NUMBERS = 64, 2e6
_MOST_STARTS = 4


@dataclass(frozen=True, eq=False)
class _Earlier:
    optimum: Optimum
    slope: Floats  # of its objective, by `_numbers`
    intercept: float


class WarmStart:
    """For one solve at a time."""

    def __init__(self) -> None:
        self.networks: dict[int, LinearNetwork] = {}  # by period
        self.solves = 0  # before the present one, since everything was forgotten
        self._problem: Problem | None = None
        self._numbers: Floats = np.zeros(0)
        self._earlier: deque[_Earlier] = deque()
        self._bounds_hold = True

    def turn_to(self, problem: Problem) -> None:
        """Forgets everything, unless branches, columns and rows mean what they did in the last problem."""
        last, self._problem, self._numbers = self._problem, problem, _numbers(problem.dispatch.program)
        if last is not None and _alike(last, problem):
            self.solves += 1
            self._bounds_hold &= _duals_stay_feasible(last, problem)
            return
        self.solves = 0
        kept = np.clip(_KEPT_NUMBERS // len(self._numbers), _MOST_STARTS, _KEPT_OPTIMA)
        self.networks, self._earlier, self._bounds_hold = {}, deque(maxlen=int(kept)), True

    def keep(self, optimum: Optimum | None) -> None:
        """One of the present problem. With integers, a topology's dispatch is a MILP, too dear for a try."""
        if optimum is not None and self._problem is not None and not len(optimum.integers):
            slope = _slope(self._problem.dispatch.program, optimum)
            self._earlier.append(_Earlier(optimum, slope, optimum.objective - float(slope @ self._numbers)))

    def near(self, topology: Topology) -> Optimum | None:
        """The topology's latest optimum."""
        return next(
            (one.optimum for one in reversed(self._earlier) if one.optimum.topology == topology), None
        )

    def starts(self, found: Incumbents[Optimum], last: Sequence[Topology]) -> Iterator[Topology]:
        """The few that promise most. Without bounds to judge by, those of `last` come first."""
        estimates: dict[Topology, float] = {}
        for one in self._earlier:
            if topology := one.optimum.topology:
                known = estimates.get(topology, -math.inf) if self._bounds_hold else -math.inf
                estimates[topology] = max(known, one.intercept + float(one.slope @ self._numbers))
        if not self._bounds_hold:
            estimates |= dict.fromkeys((topology for topology in last if topology in estimates), -math.inf)
        for topology in sorted(estimates, key=estimates.__getitem__)[:_MOST_STARTS]:
            if not self._bounds_hold or estimates[topology] < found.objective - found.idle:
                yield topology


def _numbers(program: Program) -> Floats:
    sides = program.lower, program.upper, program.row_lower, program.row_upper
    numbers = np.concatenate([[program.offset], program.cost, program.square, *sides])
    return np.where(np.isfinite(numbers), numbers, 0.0)


def _slope(program: Program, optimum: Optimum) -> Floats:
    """The columns and rows that a split adds are left out."""
    values, reduced = optimum.values[: program.column_count], optimum.reduced_costs[: program.column_count]
    duals = reduced, optimum.row_duals[: program.row_count]
    sides = [side(dual, 0.0) for dual in duals for side in (np.maximum, np.minimum)]
    return np.concatenate([[1.0], values, values**2, *sides])


def _alike(first: Problem, second: Problem) -> bool:
    def outline(problem: Problem) -> list[object]:
        limits, rules = problem.limits, problem.rules
        return [
            problem.dispatch.program.matrix.shape,
            (problem.suits_ptdf, problem.dispatch_is_fixed),
            [np.isfinite(limit) for limit in (limits.flow, limits.normal, limits.emergency)],
            (
                problem.contingencies and problem.contingencies.listed,
                limits.hard,
                rules.stations,
                rules.shifters,
                rules.decisions.unswitched,
            ),
        ]

    return (
        same(first.grid, second.grid, "snapshots", "weights", "limit")
        and same(first.dispatch, second.dispatch, "program", "port_fixed")
        and same(outline(first), outline(second))
    )


def _duals_stay_feasible(first: Problem, second: Problem) -> bool:
    """Splits, taps and a fixed dispatch have other duals than those of the program."""
    one, other = first.dispatch.program, second.dispatch.program
    return (
        not (second.rules.reconfigures or second.dispatch_is_fixed)
        and same((one.cost, one.square), (other.cost, other.square))
        and same(first.limits, second.limits)
        and same(first.rules.decisions, second.rules.decisions)
        and (one.matrix is other.matrix or not (one.matrix != other.matrix).nnz)
    )
