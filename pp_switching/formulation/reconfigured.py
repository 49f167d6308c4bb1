"""The problem on a grid whose stations are split and whose taps are set.

Openings and closings change statuses alone. A split gives the grid another node, and a tap another phase
shift and susceptance, so these make a new `Problem`, in which everything else works as before. Its columns
and rows continue those of the first.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pp_switching.contingency.actions import Equipment
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.topology import Topology, only
from pp_switching.formulation.problem import DispatchProgram, Problem, flow_range
from pp_switching.network.graph import Graph
from pp_switching.network.stations import with_split


def reconfigured(problem: Problem, topology: Topology) -> Problem:
    """With the splits and taps of the topology. The new busbars are numbered in the order of the stations."""
    rules, grid, splits = problem.rules, problem.grid, sorted(only(topology, "split"))
    if problem.ac is not None:
        equipment = Equipment(grid, 0, problem.dispatch.port_node, rules.stations, rules.shifters)
        problem = replace(problem, ac=equipment.switched_in_ac(problem.ac, topology))
    if splits:
        split_grid, port_node = grid, problem.dispatch.port_node
        for split in splits:
            station = rules.stations[split.position]
            split_grid, port_node = with_split(split_grid, port_node, station, station.moved(split.setting))
        origin = split_grid.origin[grid.node_count :]
        ends = np.array([split_grid.from_node, split_grid.to_node])
        problem = with_nodes(problem, origin, ends, port_node)
    if taps := only(topology, "tap"):
        shift, susceptance, held = grid.shift.copy(), grid.susceptance.copy(), np.zeros_like(grid.closed)
        for tap in taps:
            shifter = rules.shifters[tap.position]
            shift[:, shifter.branches] += shifter.shift[tap.setting]
            susceptance[shifter.branches], held[shifter.branches] = shifter.susceptance[tap.setting], True
        problem = replace(problem, grid=replace(problem.grid, shift=shift, susceptance=susceptance))
        problem = with_shifts_held(problem, held)
    return replace(problem, rules=rules.after(topology))


def with_nodes(problem: Problem, origin: Ints, ends: Ints, port_node: Ints) -> Problem:
    """Adds a node beside each of `origin`, and moves the (2, K) branch `ends` and the ports as given."""
    grid, connectivity = problem.grid, problem.connectivity
    beside = np.append(np.arange(grid.node_count), origin)
    graph = Graph(len(beside), ends[0], ends[1])
    split_grid = replace(
        grid,
        node_count=len(beside),
        from_node=ends[0],
        to_node=ends[1],
        split_from=(*grid.split_from, *origin.tolist()),
    )
    islands, contingencies = connectivity.islands[:, beside], problem.contingencies
    contingencies = None if contingencies is None else contingencies.moved(split_grid, port_node)
    severing = [replace(one, cut_off=one.cut_off[beside]) for one in connectivity.severing]
    return replace(
        problem,
        grid=split_grid,
        connectivity=replace(connectivity, graph=graph, islands=islands, severing=severing),
        dispatch=_with_balances(problem, origin, ends, port_node),
        contingencies=contingencies,
    )


def _with_balances(problem: Problem, origin: Ints, ends: Ints, port_node: Ints) -> DispatchProgram:
    """Each term that moves leaves the balance of its old node for that of its new one."""
    grid, dispatch, program = problem.grid, problem.dispatch, problem.dispatch.program
    shape = len(grid.snapshots), len(origin)
    numbers = np.arange(shape[0] * shape[1]).reshape(shape)
    balance = np.hstack([dispatch.balance, program.row_count + numbers])
    angle = np.hstack([dispatch.angle, program.column_count + numbers])
    box = dispatch.bounds(dispatch.angle[:, origin]).reshape(2, -1) if problem.limits.angle_box else None
    program = program.with_columns(numbers.size, *((-np.inf, np.inf) if box is None else box))
    program = program.with_equations(
        sparse.csr_array((numbers.size, program.column_count)), 0.0 * numbers.ravel()
    )

    before = np.array([grid.from_node, grid.to_node])
    (side, branch), port = np.nonzero(ends != before), np.flatnonzero(port_node != dispatch.port_node)
    by_end = before[side, branch], ends[side, branch]
    by_port, gain = (dispatch.port_node[port], port_node[port]), dispatch.port_gain[:, port]
    terms: list[tuple[tuple[Ints, Ints], Ints, Floats | float]] = [
        (by_end, dispatch.flow[:, branch], 2.0 * side - 1.0),
        (by_end, dispatch.loss[:, branch], -0.5),
        (by_port, dispatch.port_columns[0][:, port], gain),
        (by_port, dispatch.port_columns[1][:, port], -gain),
    ]
    entries = [
        (
            np.broadcast_to(sign * factor, columns.shape)[columns >= 0],
            balance[:, at][columns >= 0],
            columns[columns >= 0],
        )
        for nodes, columns, factor in terms
        for sign, at in zip((-1.0, 1.0), nodes, strict=True)
    ]
    values, *places = map(np.concatenate, zip(*entries, strict=True))
    matrix = program.matrix + sparse.csr_array((values, tuple(places)), shape=program.matrix.shape)
    demand = np.zeros(program.row_count)
    for sign, at in zip((1.0, -1.0), by_port, strict=True):
        np.add.at(demand, balance[:, at], sign * dispatch.port_fixed[:, port])
    program = replace(
        program, matrix=matrix, row_lower=program.row_lower + demand, row_upper=program.row_upper + demand
    )
    return replace(dispatch, program=program, balance=balance, angle=angle, port_node=port_node)


def with_dispatch(problem: Problem, dispatch: DispatchProgram) -> Problem:
    """For another range of phase shifts, which the limits on angles turn into another range of flows."""
    limits = problem.limits
    flow = flow_range(problem.grid, dispatch, limits)
    return replace(problem, dispatch=dispatch, limits=replace(limits, flow=flow))


def with_shifts_held(problem: Problem, branches: Flags | Ints) -> Problem:
    """These branches keep the shift of the grid."""
    dispatch, shift = problem.dispatch, problem.dispatch.shift.copy()
    program = dispatch.program.with_bounds(shift[:, branches], 0.0, 0.0)
    shift[:, branches] = -1
    return with_dispatch(problem, replace(dispatch, program=program, shift=shift))


def with_free_taps(problem: Problem) -> Problem:
    """Each tap's shift takes any value in its range, at the present susceptance and with no limit on angles.

    That guides the choice of taps. Without the voltage law it is a relaxation.
    """
    if not (tapped := [shifter for shifter in problem.rules.shifters if shifter.has_taps]):
        return problem
    dispatch = problem.dispatch
    program = problem.dispatch.program
    branches = np.concatenate([shifter.branches for shifter in tapped])
    least, most = (
        np.degrees(np.concatenate([extreme(shifter.shift, axis=0) for shifter in tapped]))
        for extreme in (np.min, np.max)
    )
    shift, closed_angle = dispatch.shift.copy(), problem.limits.closed_angle.copy()
    shift[:, branches] = program.column_count + np.arange(len(branches))
    closed_angle[:, branches] = [[-np.inf], [np.inf]]
    dispatch = replace(dispatch, program=program.with_columns(len(branches), least, most), shift=shift)
    return with_dispatch(
        replace(problem, limits=replace(problem.limits, closed_angle=closed_angle)), dispatch
    )
