"""The proof for a small budget on a small grid, with no big-M: branching on covers.

If the voltage law on a set of branches alone forces a cost no lower than the incumbent's, every better
topology opens one of them. The tree branches on which is the first, and `LastOpening` settles its last level.
"""

from dataclasses import replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.incumbents import Incumbents
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.equations import NetworkColumns, define_voltage_law
from pp_switching.formulation.problem import Problem
from pp_switching.opf.lp import (
    Status,
    cost_scale,
    iteration_count,
    pass_program,
    quiet_highs,
)
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.last_opening import BRIDGE, Flows, LastOpening, MeritOrder

_SLACK_PRICE = 100  # times the dearest unit
_FIRST_GIVE, _LEAST_GIVE, _MOST_GIVE = 2e-3, 1e-6, 10.0  # rad
_REWEIGHTINGS = 3  # per level below the node: a small cover pays most near the root


def suits_covers(problem: Problem) -> bool:
    """Whether they apply at all. `solve.strategy` knows at what size they pay."""
    return bool(
        len(problem.dispatch.flow) == 1
        and problem.rules.budget is not None
        and problem.rules.spare_actions > 0
        and problem.suits_ptdf
        and not (
            problem.rules.exact_budget or len(problem.dispatch.rule_rows) or len(problem.dispatch.integers)
        )
        and problem.contingencies is None
        and not (problem.limits.priced or problem.connectivity.protected.any())
        and (problem.grid.present & problem.grid.closed & ~problem.grid.is_coupler).all()
        and not problem.connectivity.islands[0].any()
        and (problem.limits.flow[0] <= 0).all()
        and (problem.limits.flow[1] >= 0).all()
        and MeritOrder.of(problem.dispatch) is not None
    )


def _boxed_nodes(problem: Problem) -> Ints:
    return np.arange(problem.grid.node_count * problem.limits.angle_box)


class _Relaxation:
    """The LP in flows and angles, in which the law may give way. Dear slacks keep it feasible."""

    def __init__(self, problem: Problem, solvers: Solvers) -> None:
        program = problem.dispatch.program
        law = define_voltage_law(problem, NetworkColumns.normal(problem))
        self._flow, self._range, self._target = problem.dispatch.flow[0], problem.limits.flow[:, 0], law.lower
        self._limited = np.append(self._flow, problem.dispatch.angle[0, _boxed_nodes(problem)])
        self._law_rows = program.row_count + np.arange(len(law))
        rows = np.append(problem.dispatch.balance[problem.dispatch.balance >= 0], self._law_rows)
        dearest = max(np.abs(program.cost).max(), program.typical_cost)
        program = program.with_rows(law).with_slacks(rows, _SLACK_PRICE * dearest)
        self._scale, self._solvers = cost_scale(problem.dispatch.program), solvers
        self._highs = quiet_highs(simplex_dual_edge_weight_strategy=1)
        pass_program(self._highs, replace(program, integer=program.integer & False), self._scale)

    def solve(self, closed: Flags, give: Floats | float) -> float:
        """The least cost when each closed branch's flow may miss the law by `give` MW."""
        highs, slack = self._highs, np.where(closed, give, np.inf)
        highs.changeColsBounds(len(closed), self._flow, *np.where(closed, self._range, 0.0))
        highs.changeRowsBounds(len(closed), self._law_rows, self._target - slack, self._target + slack)
        for _ in range(2):
            highs.run()
            self._solvers.milp_iterations += iteration_count(highs)
            if highs.getModelStatus() == Status.kOptimal:
                return highs.getObjectiveValue() / self._scale
            highs.clearSolver()
        raise UnsolvedError(highs.modelStatusToString(highs.getModelStatus()))

    def law_duals(self) -> Floats:
        return np.array(self._highs.getSolution().row_dual[self._law_rows[0] :]) / self._scale

    def monitored_duals(self) -> Floats:
        return np.array(self._highs.getSolution().col_dual)[self._limited] / self._scale


class _OutOfTimeError(Exception):
    pass


class CoverTree:
    def __init__(self, problem: Problem, found: Incumbents[Optimum], clock: Clock, solvers: Solvers) -> None:
        self.problem, self.found, self.clock, self.solvers = problem, found, clock, solvers
        self.opf = solvers.opf(problem)
        self._loose, self._strict = _Relaxation(problem, solvers), _Relaxation(problem, solvers)
        self._give = np.full(problem.rules.spare_actions + 1, _FIRST_GIVE)
        self._weights = np.ones((problem.rules.spare_actions + 2, len(problem.grid.branches)))

    def prove(self) -> None:
        problem, start = self.problem, self.problem.rules.nearest_allowed
        merit_order = MeritOrder.of(problem.dispatch)
        assert merit_order is not None
        nodes = _boxed_nodes(problem)
        box = problem.dispatch.bounds(problem.dispatch.angle[0, nodes])
        self._last = LastOpening(problem.limits.flow[:, 0], box, merit_order)
        flows = Flows.of(problem.grid.shift, merit_order, self.opf.factors(start)[0], nodes)
        try:
            self._branch(start[0], problem.rules.free[0], flows, problem.rules.spare_actions)
        except (_OutOfTimeError, UnsolvedError):
            return
        self.found.raise_bound(self.found.objective)

    def _needed(self, closed: Flags) -> float:
        """What a topology with at least these openings must cost to be of no interest."""
        charge = self.problem.rules.decisions.switching_cost * np.count_nonzero(~closed)
        return self.found.objective - self.found.noise - charge

    def _count_node(self) -> None:
        self.solvers.nodes += 1
        self.clock.count()
        if self.clock.expired:
            raise _OutOfTimeError

    def _settle(self, closed: Flags) -> None:
        if self.problem.connectivity.holds_together(closed[None]):
            self.found.offer(self.opf.solve(closed[None]))

    def _branch(self, closed: Flags, undecided: Flags, flows: Flows, left: int) -> None:
        self._count_node()
        undecided = undecided & (np.abs(flows.detour_share) > BRIDGE)
        for branch in self._cover(closed, undecided, left).tolist():
            undecided[branch], child = False, closed.copy()
            child[branch] = False
            if left > 2:
                self._branch(child, undecided, flows.without(branch), left - 1)
            else:
                self._finish(child, undecided & (left == 2), flows.without(branch), branch)

    def _cover(self, closed: Flags, undecided: Flags, left: int) -> Ints:
        """Few branches of which any better topology opens one, the weightiest first.

        The more the law may give way, the fewer branches have a dual. Those duals still bound the cost under
        the strict law, by the objective plus what the giving way has earned. Each try lets the branches
        that mattered least in the last one give most.
        """
        susceptance = np.abs(self.problem.grid.susceptance)
        weights, give = self._weights[left + 1], self._give[left]
        best, tries = None, 0
        while best is None or (tries < _REWEIGHTINGS * (left - 1) and best.any()):
            slack = np.minimum(give / (weights + 0.01), _MOST_GIVE) * susceptance * undecided
            cost = self._loose.solve(closed, slack)
            duals = np.abs(self._loose.law_duals()) * undecided
            duals[duals < 1e-12 * self.problem.dispatch.program.typical_cost] = 0.0
            tries += 1
            if cost + duals @ slack >= self._needed(closed):
                if best is None or np.count_nonzero(duals) <= np.count_nonzero(best):
                    best = duals
                if duals.any():
                    weights = self._weights[left] = duals * susceptance / (duals * susceptance).max()
                    self._give[left] = give = min(max(give, _LEAST_GIVE), _MOST_GIVE)
                give *= 2
            elif give > _LEAST_GIVE:
                give /= 4 if best is None else 2
            elif give:
                self._settle(closed)  # it may be a new incumbent
                give = 0.0
            elif best is None:
                return np.flatnonzero(undecided)
        return np.argsort(-best * susceptance, kind="stable")[: np.count_nonzero(best)]

    def _finish(self, closed: Flags, undecided: Flags, flows: Flows, previous: int) -> None:
        """This topology, and each with one more opening."""
        self._count_node()
        branches = np.append(previous, np.flatnonzero(undecided & (np.abs(flows.detour_share) > BRIDGE)))
        while True:
            needed = self._needed(closed) - self.problem.rules.decisions.switching_cost * (
                branches != previous
            )
            branches = self._last.unsettled(flows, branches, needed)
            if not len(branches):
                return
            self._count_node()
            child = closed.copy()
            child[branches[0]] = False
            if self._strict.solve(child, 0.0) < self._needed(child):
                self._settle(child)
            duals = self._strict.monitored_duals()
            duals[: len(child)] *= child
            self._last.learn(branches[0], duals)
            branches = branches[1:]
