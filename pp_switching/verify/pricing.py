"""The dispatch and the prices of any topology of one problem. Nothing here writes on a network."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.topology import EVERY_SNAPSHOT, UNSWITCHED, Action, Topology, only
from pp_switching.errors import InfeasibleError, UnsolvedError
from pp_switching.formulation.naming import topology_named
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.reconfigured import with_dispatch
from pp_switching.network.factors import LinearNetwork
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.milp import best_dispatch
from pp_switching.result import Result
from pp_switching.results.assembly import Posed, Priced, price
from pp_switching.runtime.threads import in_thread
from pp_switching.solve.driver import Driver

_UNMOVED = 1e-7  # degrees


class Pricer:
    """`seconds` limits each unit commitment; a dispatch without integers always runs to its end.

    Here a continuous shifter stays where it stands unless the topology has a tap action for it. Then its
    shift is optimised or, with `like`, is that of this result.
    """

    def __init__(self, posed: Posed, like: Result | None = None) -> None:
        self.posed, self.problem, self.statuses = posed, posed.problem, posed.problem.rules.decisions.statuses
        self._solvers, self._like = Solvers(posed.options), like
        self.shifts = frozenset(
            Action(position, "tap")
            for position, shifter in enumerate(self.problem.rules.shifters)
            if not shifter.has_taps
        )
        self._latest: tuple[Topology, DcOpf] | None = None
        self._costs: dict[Topology, float] = {}

    def topology_of(self, result: Result) -> Topology:
        """A branch that is not built counts as not switched."""
        grid, decisions = self.problem.grid, self.problem.rules.decisions
        acted = np.zeros_like(decisions.unswitched)
        differs = (result.data["status"].to_numpy() != grid.closed) & grid.present
        np.logical_or.at(acted, self.problem.connectivity.group, differs)
        shifted = {tap for tap in self.shifts if self.moves(tap, result).any()}
        named = topology_named(self.problem, (), result.splits, result.taps)
        return decisions.topology(decisions.unswitched ^ acted) | named | shifted

    def moves(self, tap: Action, result: Result) -> Flags:
        """(S,) where the result moves a continuous shifter."""
        return np.abs(self._change(tap, result)) > _UNMOVED

    def _change(self, tap: Action, result: Result) -> Floats:
        shifter = self.problem.rules.shifters[tap.position]
        return np.asarray(result.taps[shifter.element], dtype=float) - shifter.standing

    def _parted(self, topology: Topology) -> tuple[DcOpf, Topology]:
        """The OPF with the topology's continuous shifters, and its other actions."""
        shifts = frozenset(own for own in topology if own._replace(snapshot=EVERY_SNAPSHOT) in self.shifts)
        if self._latest is None or self._latest[0] != shifts:
            self._latest = shifts, self._solvers.opf(self._with_shifts(shifts))
        return self._latest[1], topology - shifts

    def _with_shifts(self, shifts: Topology) -> Problem:
        if not self.shifts:
            return self.problem
        dispatch, program = self.problem.dispatch, self.problem.dispatch.program
        lower, upper = np.append(program.lower, 0.0), np.append(program.upper, 0.0)
        for tap in self.shifts:
            columns = dispatch.shift[:, self.problem.rules.shifters[tap.position].branches[0]]
            moves = np.array(
                [tap in shifts or tap._replace(snapshot=at) in shifts for at in range(len(columns))]
            )
            if self._like is not None:
                lower[columns] = upper[columns] = self._change(tap, self._like)
            lower[columns[~moves]] = upper[columns[~moves]] = 0.0
        program = replace(program, lower=lower[:-1], upper=upper[:-1])
        return with_dispatch(self.problem, replace(dispatch, program=program))

    def problem_of(self, topology: Topology) -> Problem:
        """With that topology's splits and taps."""
        opf, rest = self._parted(topology)
        return opf.for_topology(rest).problem

    def cost(self, topology: Topology, seconds: float | None = None) -> float:
        """inf if the topology splits the grid, or if no feasible dispatch was found."""
        if topology not in self._costs:
            (opf, rest), problem, best = self._parted(topology), self.problem_of(topology), None
            if problem.connectivity.holds_together(self.statuses(rest)):
                with contextlib.suppress(UnsolvedError):
                    if len(problem.dispatch.integers):
                        best = (
                            in_thread(best_dispatch, rest, Clock(seconds), self._solvers, opf).result().best
                        )
                    else:
                        best = opf.dispatch(rest)
            self._costs[topology] = math.inf if best is None else best.cost
        return self._costs[topology]

    def priced(self, topology: Topology, seconds: float | None = None) -> Priced | None:
        """None if infeasible. Solved from scratch, so that among equal dispatches it is always the same."""
        clock = Clock(seconds if len(self.problem.dispatch.integers) else None)
        opf, rest = self._parted(topology)
        posed = replace(self.posed, problem=opf.problem)
        driver = Driver(posed.problem, posed.options, clock, clock)
        try:
            priced = price(posed, driver, in_thread(driver.evaluate, rest, False).result())
        except InfeasibleError:
            return None
        posed.adapter.complete(*priced)
        return priced

    def flows_on(self, closed: Flags, result: Result, topology: Topology, tapped: Floats) -> Floats:
        """(S, K) MW if the result's dispatch ran on the (S, K) branches `closed`, with the topology's splits
        and taps, and with the (S, K) rad `tapped` as the shifts of the shifters.
        """
        own, first, data = self.problem_of(topology), self.problem, result.data
        grid, graph, shift = own.grid, own.connectivity.graph, shift_of(result).copy()
        for shifter in first.rules.shifters:
            shift[:, shifter.branches] = tapped[:, shifter.branches]
        unsplit, half_loss = first.connectivity.graph.incidence, data["loss"].to_numpy() / 2
        injection = data["flow"].to_numpy() @ unsplit + half_loss @ abs(unsplit)
        injection = np.pad(injection, ((0, 0), (0, grid.node_count - first.grid.node_count)))
        injection -= half_loss @ abs(graph.incidence)
        if (schedule := self.posed.declared.schedule) is not None and only(topology, "split"):
            ports = schedule.injection(schedule.p_of(data["power"].to_numpy()[:, : len(schedule.elements)]))
            np.add.at(injection.T, own.dispatch.port_node, ports.T)
            np.subtract.at(injection.T, schedule.port_node, ports.T)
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
        flow = self.flows_on(closed, result, UNSWITCHED, grid.shift)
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
