"""The dispatch of any topology of one model. Nothing here writes on a network."""

import math
from dataclasses import replace

import numpy as np

from pp_switching import assemble
from pp_switching.core.errors import InfeasibleError
from pp_switching.core.grid import Flags, Floats, Solution
from pp_switching.core.result import Result
from pp_switching.model import SwitchingModel
from pp_switching.network.factors import LinearNetwork
from pp_switching.opf.effort import Effort, in_thread
from pp_switching.opf.lp import UnsolvedError
from pp_switching.proof.milp import dispatch
from pp_switching.runtime.clock import Clock
from pp_switching.solve.driver import Solver

Priced = tuple[Solution, Result]


class Topologies:
    """`seconds` limits each unit commitment; a dispatch without integers always runs to its end."""

    def __init__(self, built: SwitchingModel) -> None:
        self.built = built
        self._matrices, self.problem = built.pose()
        self._effort = Effort()
        self._evaluator = self._effort.evaluator(self.problem)
        self._costs: dict[bytes, float] = {}

    def of(self, result: Result) -> Flags:
        """The result's topology. A branch that is not built counts as not switched."""
        grid = self.problem.grid
        acted = np.zeros_like(self.problem.unswitched)
        differs = (result.data["status"].to_numpy() != grid.closed) & grid.present
        np.logical_or.at(acted, self.problem.scope.group, differs)
        return self.problem.unswitched ^ acted

    def cost(self, topology: Flags, seconds: float | None = None) -> float:
        """inf if the topology splits the grid, or if no feasible dispatch was found."""
        key = topology.tobytes()
        if key not in self._costs:
            self._costs[key] = self._cost(topology, seconds)
        return self._costs[key]

    def _cost(self, topology: Flags, seconds: float | None) -> float:
        problem = self.problem
        if not problem.holds_together(topology):
            return math.inf
        try:
            if len(problem.integers):
                arguments = problem, topology, Clock(seconds), self._effort, self._evaluator
                point = in_thread(dispatch, *arguments).result().best_point
            else:
                point = self._evaluator.evaluate(topology)
        except UnsolvedError:
            return math.inf
        return math.inf if point is None else point.cost

    def priced(self, topology: Flags, seconds: float | None = None) -> Priced | None:
        """None if infeasible. Solved from scratch, so that among equal dispatches it is always the same."""
        clock = Clock(seconds if len(self.problem.integers) else None)
        solver = Solver(self.problem, clock, clock)
        try:
            point = in_thread(solver.evaluate, topology).result()
        except InfeasibleError:
            return None
        solution = assemble.solution(self.problem, self._matrices, point)
        result = assemble.result(self.built.adapter, self._matrices, solver, point, solution)
        return self.completed((solution, result))

    def completed(self, priced: Priced) -> Priced:
        """Ready for the host's `apply`."""
        self.built.adapter.complete(*priced)
        return priced

    def flows_on(self, closed: Flags, result: Result) -> Floats:
        """(S, K) MW if the result's dispatch ran on the (S, K) branches `closed`."""
        grid, graph = self.problem.grid, self.problem.scope.graph
        flow, shift = result.data["flow"].to_numpy(), shift_of(result)
        moved = np.zeros_like(flow)
        for state, snapshots in states(closed):
            factors = LinearNetwork(graph, grid.susceptance, state).factors(state)
            moved[snapshots] = factors.power_flow(factors.leaving(flow[snapshots]), shift[snapshots])[0]
        return moved

    def without_switching(self, result: Result) -> Result:
        """The result's own dispatch on the unswitched grid, to compare with where no other is feasible."""
        closed = self.problem.closed_in_snapshots(self.problem.unswitched)
        dims = ("snapshot", "branch")
        data = result.data.assign(status=(dims, closed), flow=(dims, self.flows_on(closed, result)))
        return replace(result, cost=math.nan, opened=[], closed=[], data=data)


def states(closed: Flags) -> list[tuple[Flags, np.ndarray]]:
    """Each distinct row of an (S, K) mask, with the snapshots that have it."""
    distinct, which = np.unique(closed, axis=0, return_inverse=True)
    return [(state, np.flatnonzero(which.ravel() == number)) for number, state in enumerate(distinct)]


def shift_of(result: Result) -> Floats:
    """(S, K) rad, with what the optimisation chose for a variable phase shifter."""
    data = result.data
    return np.radians(data["phase_shift"].to_numpy()) if "phase_shift" in data else data["shift"].to_numpy()
