"""The dispatch without the voltage law, in which the open branches of a topology carry nothing.

    least cost of all topologies  <=  this cost  <=  the cost of every topology that keeps those branches open

Where the first step is large, the openings have narrowed a cut that is now full. No further opening helps
then. One of them has to be undone, and often a full branch beside it has to open in its place.
"""

import contextlib
import math

import numpy as np

from pp_switching.core.grid import Flags, Floats
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.milp import transport_program
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.opf.lp import Lp, UnboundedError
from pp_switching.opf.optimum import Optimum


class Transport:
    """For one snapshot. `least_cost` and the (K,) `least_prices` are those with no branch held open."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._flow = problem, problem.dispatch.flow[0]
        self._lp = Lp(transport_program(problem))
        self._lp.load()
        self.least_cost, self.least_prices = self._solve(np.zeros(len(self._flow), dtype=bool))

    def _solve(self, opened: Flags) -> tuple[float, Floats]:
        program, columns, vertex = self._lp.program, self._flow[opened], None
        self._lp.set_bounds(columns, np.zeros(len(columns)), np.zeros(len(columns)))
        with contextlib.suppress(UnboundedError, UnsolvedError):
            vertex = self._lp.solve()
        self._lp.set_bounds(columns, program.lower[columns], program.upper[columns])
        if vertex is None:
            return -math.inf, np.zeros(len(opened))
        return vertex.objective, np.abs(pick(vertex.reduced_costs, self._flow, 0.0))

    def exchange(self, at: Optimum, free: Flags, random: np.random.Generator) -> tuple[int, int] | None:
        """A branch of a narrowed cut to close again, and a full one near it to open.

        The chance of an answer is the share of what is left to save that such cuts cost.
        """
        grid, closed = self._problem.grid, at.statuses[0]
        if not (opened := free & grid.closed & ~closed).any():
            return None
        cost, prices = self._solve(opened)
        if not cost - self.least_cost > random.random() * (at.objective - self.least_cost):
            return None
        in_cut = prices > self.least_prices + 1e-8 * self._lp.program.typical_cost
        narrowing, full = np.flatnonzero(in_cut & opened), np.flatnonzero(in_cut & free & closed)
        if not (len(narrowing) and len(full)):
            return None
        closing = int(random.choice(narrowing))
        ends = np.array([grid.from_node[closing], grid.to_node[closing]])
        hops = self._problem.connectivity.graph.hops_from(ends)[full]
        return closing, int(full[np.argmin(hops + 2 * random.random(len(full)))])
