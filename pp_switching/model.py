"""A network read into a linopy model, and the way from there to results on the network."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from pp_switching import assemble
from pp_switching.core.errors import InputError, warn
from pp_switching.core.grid import Element, Flags, Solution, element_id
from pp_switching.core.options import Options
from pp_switching.core.result import Result
from pp_switching.formulation import variables
from pp_switching.formulation.problem import Problem, pose_problem
from pp_switching.formulation.program import ModelMatrices
from pp_switching.formulation.scope import define_scope, find_switchable
from pp_switching.formulation.standalone import Generated, complete_model
from pp_switching.hosts import Adapter, host_of
from pp_switching.proof.solvers import check_solver
from pp_switching.runtime.clock import Clock
from pp_switching.runtime.supervise import supervised
from pp_switching.solve.driver import Solver

if TYPE_CHECKING:
    import linopy


class SwitchingModel:
    """The switching problem of one network, with its linopy model. Users get `api.EditableModel` instead."""

    def __init__(self, net: Any, options: Options) -> None:
        check_solver(options)
        self.net, self.options = net, options
        self.adapter: Adapter = host_of(net).read(net, options)
        grid, enforce = self.adapter.grid, options.network_angle_limits
        self._enforces_angles = self.adapter.enforces_angle_range if enforce is None else bool(enforce)
        self._scope = define_scope(grid, options, self._enforces_angles)
        self._generated = Generated()
        variables.define_angles(self.model, grid, self._scope, options)
        variables.define_statuses(self.model, grid, self._scope, options)
        self.adapter.add_user_constraints()

    @property
    def model(self) -> "linopy.Model":
        return self.adapter.dispatch.model

    def status(self, branch: Element) -> "linopy.Variable":
        index = np.flatnonzero(find_switchable(self.adapter.grid, [branch], "status"))[0]
        if not self._scope.candidates[index]:
            raise InputError(f"{branch!r} has no status because it is not switchable. Add it to switchable.")
        return self.model.variables[variables.STATUS].sel(branch=element_id(branch), drop=True)

    def pose(self) -> tuple[ModelMatrices, Problem]:
        dispatch = self.adapter.dispatch
        generated = self._generated
        matrices = ModelMatrices(
            self.model, dispatch.constant_cost, dispatch.balance, generated.rows, generated.variables
        )
        return matrices, pose_problem(self.adapter.grid, self._scope, self.options, dispatch, matrices)

    def write_switching_rows(self) -> None:
        """Completes the linopy model, for users to read or solve. `solve` derives these rows anew."""
        matrices, problem = self.pose()
        self._generated = complete_model(self.model, problem, matrices.column_labels)

    def _topology(self, branches: Iterable[Element], purpose: str) -> Flags:
        """The network as it stands with the given branches switched."""
        grid = self.adapter.grid
        return np.tile(grid.closed ^ find_switchable(grid, branches, purpose), (self._scope.group_count, 1))

    def solve(
        self, clock: Clock, searching: Clock, given: Iterable[Element] | None = None
    ) -> tuple[Solution, Result]:
        """The best topology in the DC model, or the one with the `given` branches switched."""
        matrices, problem = self.pose()
        options = self.options
        starts = [] if options.start is None else [self._topology(options.start, "start")]
        solver = Solver(problem, clock, searching, starts, setup_seconds=clock.elapsed)
        if given is None:
            point = supervised(solver.solve, solver.found, clock, searching, options.progress)
        else:
            topology = self._topology(given, "opened")
            _refuse_splitting(problem, topology)
            point = supervised(
                lambda: solver.evaluate(topology), solver.found, clock, searching, options.progress
            )
        solution = assemble.solution(problem, matrices, point)
        self.warn_of_broken_angle_limits(solution)
        return solution, assemble.result(self.adapter, matrices, solver, point, solution)

    def warn_of_broken_angle_limits(self, solution: Solution) -> None:
        """The network's own limits can be broken only where they are not enforced."""
        if self._enforces_angles:
            return
        grid = self.adapter.grid
        across = solution.angle[:, grid.from_node] - solution.angle[:, grid.to_node]
        beyond = np.where(
            solution.closed, np.maximum(across - grid.angle_range[1], grid.angle_range[0] - across), 0.0
        )
        if len(broken := np.flatnonzero((beyond > 1e-6).any(axis=0))):
            worst = element_id(grid.branches[int(beyond.max(axis=0).argmax())])
            warn(
                f"The result breaks the network's own angle limits on {len(broken)} of its branches, "
                f"most on {worst} (by {math.degrees(beyond.max()):.2f} degrees). "
                "Pass network_angle_limits=True to enforce them."
            )


def _refuse_splitting(problem: Problem, topology: Flags) -> None:
    if problem.holds_together(topology):
        return
    grid, graph = problem.grid, problem.scope.graph
    names = ", ".join(
        element_id(grid.branches[index]) for index in np.flatnonzero(grid.closed & ~topology[0])
    )
    for present in problem.scope.stages:
        island = graph.islands(topology[0] & present)
        for branch in np.flatnonzero(present & (island[grid.from_node] != island[grid.to_node])):
            node = min(
                grid.from_node[branch], grid.to_node[branch], key=lambda end: (island == island[end]).sum()
            )
            raise InputError(
                f"Opening {names} cuts off {grid.describe_node(node)}. Keep one of its branches closed."
            )
    raise InputError(
        f"With {names} open, a listed outage would cut off a bus. Open fewer, or list fewer outages."
    )
