"""The dispatch and the prices of any topology of one problem. Nothing here writes on a network."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.errors import InfeasibleError, UnsolvedError
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.result import Result
from pp_switching.core.topology import UNSWITCHED, Topology, only
from pp_switching.formulation.naming import topology_named
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.reconfigured import with_shifts_held
from pp_switching.network.factors import LinearNetwork
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.milp import best_dispatch
from pp_switching.result import Posed, Priced, price
from pp_switching.runtime.threads import in_thread
from pp_switching.solve.driver import Driver


class Pricer:
    """`seconds` limits each unit commitment; a dispatch without integers always runs to its end."""

    def __init__(self, posed: Posed) -> None:
        self.posed, self.problem, self.statuses = posed, posed.problem, posed.problem.rules.decisions.statuses
        self._solvers = Solvers(posed.options)
        self._opf = self._solvers.opf(self.problem)
        self._costs: dict[Topology, float] = {}

    def topology_of(self, result: Result) -> Topology:
        """A branch that is not built counts as not switched."""
        grid, decisions = self.problem.grid, self.problem.rules.decisions
        acted = np.zeros_like(decisions.unswitched)
        differs = (result.data["status"].to_numpy() != grid.closed) & grid.present
        np.logical_or.at(acted, self.problem.connectivity.group, differs)
        return decisions.topology(decisions.unswitched ^ acted) | topology_named(
            self.problem, (), result.splits, result.taps
        )

    def problem_of(self, topology: Topology) -> Problem:
        """With that topology's splits and taps."""
        return self._opf.for_topology(topology).problem

    def cost(self, topology: Topology, seconds: float | None = None) -> float:
        """inf if the topology splits the grid, or if no feasible dispatch was found."""
        if topology not in self._costs:
            problem, statuses, best = self.problem_of(topology), self.statuses(topology), None
            if problem.connectivity.holds_together(statuses):
                with contextlib.suppress(UnsolvedError):
                    if len(problem.dispatch.integers):
                        arguments = topology, Clock(seconds), self._solvers, self._opf
                        best = in_thread(best_dispatch, *arguments).result().best
                    else:
                        best = self._opf.dispatch(topology)
            self._costs[topology] = math.inf if best is None else best.cost
        return self._costs[topology]

    def standing(self) -> "Pricer":
        """For the grid as it stands, where the continuous shifters do not move either."""
        if not len(continuous := self.problem.rules.continuous_shifters):
            return self
        return Pricer(replace(self.posed, problem=with_shifts_held(self.problem, continuous)))

    def priced(self, topology: Topology, seconds: float | None = None) -> Priced | None:
        """None if infeasible. Solved from scratch, so that among equal dispatches it is always the same."""
        clock = Clock(seconds if len(self.problem.dispatch.integers) else None)
        driver = Driver(self.problem, self.posed.options, clock, clock)
        try:
            priced = price(self.posed, driver, in_thread(driver.evaluate, topology, False).result())
        except InfeasibleError:
            return None
        self.posed.adapter.complete(*priced)
        return priced

    def flows_on(
        self, closed: Flags, result: Result, topology: Topology = UNSWITCHED, shift: Floats | None = None
    ) -> Floats:
        """(S, K) MW if the result's dispatch ran on the (S, K) branches `closed`, with the topology's splits
        and taps. `shift` is by default the grid's, or the result's where it chose one that no tap sets.
        """
        own, first = self.problem_of(topology), self.problem
        grid, graph = own.grid, own.connectivity.graph
        injection = result.data["flow"].to_numpy() @ first.connectivity.graph.incidence
        injection = np.pad(injection, ((0, 0), (0, grid.node_count - first.grid.node_count)))
        if (schedule := self.posed.declared.schedule) is not None and only(topology, "split"):
            ports = schedule.injection(
                schedule.p_of(result.data["power"].to_numpy()[:, : len(schedule.elements)])
            )
            np.add.at(injection.T, own.dispatch.port_node, ports.T)
            np.subtract.at(injection.T, schedule.port_node, ports.T)
        if shift is None:
            shift = grid.shift if first.rules.has_taps else shift_of(result)
        moved = np.zeros_like(shift)
        for mask, snapshots in distinct_rows(closed):
            factors = LinearNetwork(graph, grid.susceptance, mask).factors(mask)
            moved[snapshots] = factors.power_flow(injection[snapshots], shift[snapshots])[0]
        return moved

    def without_switching(self, result: Result) -> Result:
        """The result's own dispatch on the unswitched grid, to compare with where no other is feasible."""
        grid, data, dims = self.problem.grid, result.data, ("snapshot", "branch")
        closed, shift = grid.closed & grid.present, shift_of(result).copy()
        for shifter in self.problem.rules.shifters:
            shift[:, shifter.branches] = grid.shift[:, shifter.branches]
        flow = self.flows_on(closed, result, shift=shift)
        data = data.drop_dims("busbar", errors="ignore").drop_vars(
            ["unsplit_node", "unit_node"], errors="ignore"
        )
        data = data.assign(status=(dims, closed), flow=(dims, flow), shift=(dims, grid.shift))
        if "phase_shift" in data:
            data = data.assign(phase_shift=(dims, np.degrees(shift)))
        data = data.assign_coords(
            {"node": ("bus", grid.bus_node)}
            | {name: ("branch", getattr(grid, name)) for name in ("from_node", "to_node", "susceptance")}
        )
        stats = {name: value for name, value in result.stats.items() if name not in ("splits", "taps")}
        return replace(result, cost=math.nan, opened=[], closed=[], data=data, stats=stats)


def distinct_rows(closed: Flags) -> list[tuple[Flags, Ints]]:
    """Each distinct row of an (S, K) mask, with the snapshots that have it."""
    distinct, which = np.unique(closed, axis=0, return_inverse=True)
    return [(row, np.flatnonzero(which.ravel() == number)) for number, row in enumerate(distinct)]


def shift_of(result: Result) -> Floats:
    """(S, K) rad, with what the optimisation chose for a variable phase shifter."""
    data = result.data
    return np.radians(data["phase_shift"].to_numpy()) if "phase_shift" in data else data["shift"].to_numpy()
