"""A `Problem` as the AC OPF takes it: one snapshot at a time, on the grid as it is split."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pp_switching.core.ac import AcNetwork
from pp_switching.core.grid import Flags, Floats, Ints, element_id
from pp_switching.core.topology import RECONFIGURING, Topology, only
from pp_switching.errors import InputError
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.formulation.reconfigured import reconfigured
from pp_switching.network.ac_grid import AcGrid

_LEAST_VOLTAGE = 0.2  # per unit; the equations are singular at 0


@dataclass(frozen=True, eq=False)
class Part:
    """What one snapshot has of the dispatch program, apart from angles and nodal balances."""

    columns: Ints  # that are free
    rows: Ints
    tied: Flags  # (K,) flows that a row, a cost or a bound of the user's refers to
    tied_overload: Flags  # (K,) likewise


def parts_of(problem: Problem) -> list[Part]:
    """Refuses what the snapshots cannot decide one by one."""
    grid, dispatch, program = problem.grid, problem.dispatch, problem.dispatch.program
    _refuse_unsupported(problem)
    free = np.append(program.lower < program.upper, False)
    free[dispatch.flow], free[dispatch.decisions], free[-1] = True, False, False
    local = abs(program.matrix[dispatch.local_rows]) @ sparse.diags_array(1.0 * free[:-1])
    local.eliminate_zeros()
    links = sparse.block_array([[None, local.T], [local, None]])
    group = csgraph.connected_components(links, directed=False)[1]
    injections, steps = dispatch.injections.tocoo(), np.arange(len(grid.snapshots))[:, None]
    placed = np.hstack([dispatch.flow, dispatch.angle, dispatch.shift, dispatch.overload])
    columns = np.append(placed, injections.col)
    snapshots = np.append(np.broadcast_to(steps, placed.shape), injections.row // grid.node_count)
    groups, snapshots = group[columns[free[columns]]], snapshots[free[columns]]
    owner = np.zeros(len(group), dtype=int)
    owner[groups] = snapshots
    for other in snapshots[owner[groups] != snapshots][:1]:
        raise InputError(
            f"A constraint ties snapshot {grid.snapshots[other]} to another, and "
            'power_flow="ac" solves each snapshot by itself. Remove it, or solve one snapshot at a time.'
        )
    in_rows = np.append(local.sum(axis=0) > 0, False)
    tied = in_rows[dispatch.flow] | np.isfinite(users_flow_bounds(problem)).any(axis=0)
    tied = (tied | (pick(np.abs(program.cost) + program.square, dispatch.flow, 0.0) > 0)) & grid.present
    least, most = dispatch.bounds(dispatch.overload)
    tied_overload = (in_rows[dispatch.overload] | (least > 0) | (most < np.inf)) & (dispatch.overload >= 0)
    for branch in np.flatnonzero(tied.any(axis=0) & ac_of(problem).is_ideal):
        raise InputError(
            f"{element_id(grid.branches[branch])} is an ideal switch, whose flow cannot be limited with "
            'power_flow="ac". Give it an impedance, or take its flow out of your constraints.'
        )
    free[dispatch.angle] = free[dispatch.flow[~tied]] = free[dispatch.overload[~tied_overload]] = False
    of_column, of_row = np.split(owner[group], [program.column_count])
    return [
        Part(np.flatnonzero(free[:-1] & (of_column == at)), dispatch.local_rows[of_row == at], *ties)
        for at, ties in enumerate(zip(tied, tied_overload, strict=True))
    ]


def _refuse_unsupported(problem: Problem) -> None:
    dispatch = problem.dispatch
    if len(dispatch.integers):
        raise InputError(
            'The dispatch has integer variables, such as unit commitment, which power_flow="ac" cannot '
            "choose. Fix them, for instance at the values of a DC run."
        )
    if problem.contingencies is not None and not ac_of(problem).is_fixed:
        for branch in np.flatnonzero((dispatch.shift >= 0).any(axis=0)):
            raise InputError(
                f"{element_id(problem.grid.branches[branch])} has a variable phase shift, which does not "
                'work with both contingencies and power_flow="ac" unless the dispatch is fixed. Give it a '
                "fixed phase_shift, and leave it out of shiftable and taps."
            )
    if problem.connectivity.group_count > 1:
        rows = np.append(dispatch.local_rows, dispatch.rule_rows)
        if dispatch.program.matrix[rows][:, dispatch.decisions].nnz:
            raise InputError(
                'Constraints on the statuses do not work with both topology="per_snapshot" and '
                'power_flow="ac". Use one topology for all snapshots, or solve one snapshot at a time.'
            )


def ac_of(problem: Problem) -> AcNetwork:
    assert problem.ac is not None
    return problem.ac


def users_flow_bounds(problem: Problem, snapshots: int | slice = slice(None)) -> Floats:
    """(2, S, K) the least and the most MW where the user has set them, as they lie within the rating."""
    dispatch, limits = problem.dispatch, problem.limits
    least, most = dispatch.bounds(dispatch.flow[snapshots])
    rating = np.inf if limits.priced else limits.normal[snapshots] * (1 - 1e-9)
    return np.array([np.where(least > -rating, least, -np.inf), np.where(most < rating, most, np.inf)])


def bus_voltage_range(problem: Problem) -> Floats:
    """(2, S, N) what the buses of each node allow."""
    grid, ac = problem.grid, ac_of(problem)
    ends, live = np.zeros((2, len(grid.snapshots), grid.node_count)), grid.bus_node >= 0
    ends[1] = np.inf
    for side, narrow in enumerate((np.maximum, np.minimum)):
        narrow.at(ends[side].T, grid.bus_node[live], ac.voltage_range[side].T[live])
    return ends


@dataclass(frozen=True, eq=False)
class SplitGrid:
    """The problem after the splits and taps of a topology."""

    problem: Problem
    origin: Ints  # (N,) the node that each was split from, or itself
    key: Ints  # (N,) the same for a busbar in every topology

    @classmethod
    def of(cls, first: Problem, topology: Topology) -> "SplitGrid":
        positions = np.array([split.position for split in sorted(only(topology, "split"))], dtype=int)
        nodes = np.arange(first.grid.node_count)
        origin = np.append(nodes, [first.rules.stations[at].node for at in positions]).astype(int)
        problem = reconfigured(first, topology) if only(topology, *RECONFIGURING) else first
        return cls(problem, origin, np.append(nodes, len(nodes) + positions))

    @cached_property
    def voltage_range(self) -> Floats:
        """(2, S, N) what the buses and the ports of each node allow."""
        ac, port_node = ac_of(self.problem), self.problem.dispatch.port_node
        ends = bus_voltage_range(self.problem).take(self.origin, axis=2)
        ends[0] = np.maximum(ends[0], _LEAST_VOLTAGE)
        for side, narrow in enumerate((np.maximum, np.minimum)):
            narrow.at(ends[side].T, port_node, ac.port_voltage[side].T)
        return ends

    def ac_grid(self, snapshot: int, statuses: Flags) -> AcGrid:
        problem, ac = self.problem, ac_of(self.problem)
        present = problem.grid.present[snapshot]
        return AcGrid(
            problem.connectivity.graph,
            ac,
            statuses[problem.connectivity.group[snapshot]] & present,
            present,
            problem.grid.shift[snapshot],
            problem.dispatch.port_node,
            ac.port_admittance[snapshot],
        )
