"""Big-M: ranges of flow and angle that hold in every allowed topology. docs/formulation.md has the proof.

The grid stays connected, so the angle across an open branch is at most the sum of ``flow limit / |b| +
shift`` along a detour of closed ones, and M is |b| times that. The detour is the longest that the budget can
force.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_switching.core.grid import Flags, Floats, Grid, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.network.detours import Detours, longest_simple_path

_MOST_REMOVALS = 6  # beyond this the worst detour is hardly shorter than the longest path
_DETOUR_STEPS = 100_000_000
_MOST_DETOUR_BRANCHES = 1000
LARGEST_USABLE = 1e9  # MW; a larger coefficient leaves nothing of the solver's tolerances


@dataclass(frozen=True, eq=False)
class BigM:
    """(2, S, K) arrays of least and most."""

    flow: Floats  # MW, while the branch is closed
    angle: Floats  # rad, angle_from - angle_to while it is open


def derive_big_m(
    problem: Problem,
    flow: Floats | None = None,
    angles: Floats | None = None,
    after_outage: bool = False,
    in_a_hurry: Callable[[], bool] = lambda: False,
) -> BigM:
    """`flow` narrows the (2, S, K) range of flows; (N,) typical `angles` only shorten the detours.

    Once `in_a_hurry` is true, the remaining branches get the wider range that takes no search.
    """
    flow = closed_flows(problem, flow, after_outage)
    closed = closed_angles(problem, flow, within_limits=not after_outage)
    reference = np.zeros(problem.grid.node_count) if angles is None else angles
    angle = np.zeros_like(flow)
    for group, period, snapshots in problem.connectivity.configurations:
        extremes = np.array([closed[0, snapshots].min(axis=0), closed[1, snapshots].max(axis=0)])
        across = _across_open(problem, group, period, extremes, reference, after_outage, in_a_hurry)
        angle[:, snapshots] = across[:, None]
    if not after_outage:
        box, shift = _range_by_angle_box(problem), problem.shift_range
        angle[0] = np.maximum(angle[0], np.maximum(box[0], shift[0] - problem.limits.open_angle))
        angle[1] = np.minimum(angle[1], np.minimum(box[1], shift[1] + problem.limits.open_angle))
    return BigM(np.where(problem.rules.may_close[problem.connectivity.group], flow, 0.0), angle)


def closed_flows(problem: Problem, flow: Floats | None = None, after_outage: bool = False) -> Floats:
    """(2, S, K) MW, the range of a closed branch's flow."""
    if after_outage:
        most = np.where(problem.limits.priced, np.inf, problem.limits.highest_emergency)
        flow = np.where(problem.grid.present, [-most, most], 0.0)
    flow = problem.limits.flow if flow is None else flow
    narrowed = _narrowed_by_injections(problem, flow, after_outage)
    for contingency in problem.contingencies.listed if after_outage and problem.contingencies else ():
        if contingency.one_circuit:  # its variable is what all its circuits would carry
            (branch,), circuits = contingency.branches, problem.grid.circuits[contingency.elements[0]]
            narrowed[..., branch] *= circuits / (circuits - 1)
    return narrowed


def closed_angles(problem: Problem, flow: Floats, within_limits: bool = True) -> Floats:
    """(2, S, K) range of angle_from - angle_to across a closed branch whose flow lies in the given range."""
    angles = np.sort(np.where(problem.grid.is_coupler, 0.0, flow) / problem.grid.susceptance, axis=0)
    angles += problem.shift_range
    if within_limits:
        angles[0] = np.maximum(angles[0], problem.limits.closed_angle[0])
        angles[1] = np.minimum(angles[1], problem.limits.closed_angle[1])
    return angles


def unbounded_branches(problem: Problem, big_m: BigM) -> Ints:
    """The switchable branches for which no usable big-M could be proven."""
    sizes = np.maximum(np.abs(big_m.flow), np.abs(big_m.angle * problem.grid.scaled_susceptance)).max(axis=0)
    free = problem.rules.free[problem.connectivity.group] & problem.grid.present
    return np.flatnonzero((free & ~(sizes < LARGEST_USABLE)).any(axis=0))


def _range_by_angle_box(problem: Problem) -> Floats:
    """(2, S, K) range of angle_from - angle_to that the bounds on the angles allow."""
    lower, upper = problem.dispatch.bounds(problem.dispatch.angle)
    starts, ends = problem.grid.from_node, problem.grid.to_node
    return np.array([lower[:, starts] - upper[:, ends], upper[:, starts] - lower[:, ends]])


def _across_open(
    problem: Problem,
    group: int,
    period: int,
    closed: Floats,
    reference: Floats,
    after_outage: bool,
    in_a_hurry: Callable[[], bool],
) -> Floats:
    """(2, K) rad, the range of the angle across each branch while it is open."""
    graph, grid = problem.connectivity.graph, problem.grid
    usable = problem.connectivity.built[period] & problem.rules.may_close[group]
    free = usable & problem.rules.may_open[group]
    typical = reference[graph.from_node] - reference[graph.to_node]
    length = np.maximum([closed[1] - typical, typical - closed[0]], 0.0)
    longest = np.tile(longest_simple_path(graph, usable, length.max(axis=0)), (2, 1))
    longest[:, ~usable] = np.inf
    if 0 < np.count_nonzero(free) <= _MOST_DETOUR_BRANCHES:
        removable, removals = free, problem.rules.spare_actions + np.count_nonzero(free & ~grid.closed) - 1
        if after_outage and problem.contingencies is not None:
            tripping = [one.branches for one in problem.contingencies.listed if not one.one_circuit]
            removable, removals = free.copy(), removals + max(map(len, tripping), default=0)
            removable[[branch for branches in tripping for branch in branches]] = True
        detours = Detours(graph, usable, removable, length)
        patience = _DETOUR_STEPS // (
            2 * int(np.count_nonzero(free)) * len(problem.connectivity.configurations)
        )
        for branch in np.flatnonzero(free).tolist():
            ends = int(graph.from_node[branch]), int(graph.to_node[branch])
            for side, (start, end) in enumerate((ends, ends[::-1])):
                worst = np.inf
                if removals <= _MOST_REMOVALS and not in_a_hurry():
                    worst = detours.worst(start, end, branch, max(int(removals), 0), patience)
                if worst == np.inf:
                    worst = detours.through_fixed(start, end)
                longest[side, branch] = min(longest[side, branch], worst)
    return np.array([typical - longest[1], typical + longest[0]])


def _narrowed_by_injections(problem: Problem, flow: Floats, after_outage: bool) -> Floats:
    """Narrows the ranges by what the injections can drive at all, which bounds unrated branches too."""
    grid, shift = problem.grid, np.abs(problem.shift_range).max(axis=0)
    cap = np.abs(flow).max(axis=0)
    if not after_outage:
        by_box = np.abs(grid.scaled_susceptance) * (np.abs(_range_by_angle_box(problem)).max(axis=0) + shift)
        cap = np.minimum(cap, np.where(grid.is_coupler, np.inf, by_box))
    least, most = problem.dispatch.injection_range()
    supply, intake = np.maximum(most, 0.0), np.maximum(-least, 0.0)
    if after_outage:
        moved = _moved_by_contingencies(problem, np.maximum(supply, intake).max(axis=0))
        supply, intake = supply + moved, intake + moved
    for group, period, snapshots in problem.connectivity.configurations:
        usable = problem.connectivity.built[period] & problem.rules.may_close[group]
        at_node = np.maximum(supply, intake)[snapshots].max(axis=0)
        total = _total_transfer(
            problem.connectivity.islands[period], supply[snapshots].max(0), intake[snapshots].max(0)
        )
        widest = _by_neighbours(grid, np.where(usable, cap[snapshots].max(axis=0), 0.0), at_node)
        widest = np.minimum(
            widest, _by_injection(problem, usable, widest, shift[snapshots].max(axis=0), total)
        )
        cap[snapshots] = np.minimum(cap[snapshots], _by_neighbours(grid, widest, at_node))
    return np.array([np.maximum(flow[0], -cap), np.minimum(flow[1], cap)])


def _moved_by_contingencies(problem: Problem, at_node: Floats) -> Floats:
    """(N,) MW: no injection changes by more than all that is lost. `at_node` is what nodes can inject."""
    dispatch, moved = problem.dispatch, np.zeros(len(at_node))
    most_p = np.abs(dispatch.bounds(dispatch.port_columns)).max(axis=0).sum(axis=0)
    by_port = np.abs(dispatch.port_gain) * np.where(dispatch.port_gain != 0, most_p, 0.0) + np.abs(
        dispatch.port_fixed
    )
    for losses in dict.fromkeys(problem.contingencies.by_snapshot if problem.contingencies else ()):
        ports = losses.transfers.port
        owner = np.repeat(np.arange(losses.ports.shape[0]), np.diff(losses.transfers.first))[ports >= 0]
        lost = losses.cut_off @ np.bincount(problem.grid.origin, at_node)[: losses.cut_off.shape[1]]
        np.add.at(lost, owner, by_port[:, ports[ports >= 0]].max(axis=0))
        nodes = dispatch.port_node[np.append(losses.takers, ports[ports >= 0])]
        moved[nodes] = np.maximum(moved[nodes], lost.max(initial=0.0))
    return moved


def _total_transfer(island: Ints, supply: Floats, intake: Floats) -> Floats:
    """(N,) the most power that changes hands in each node's island."""
    # The widest node only balances the others, so one unlimited slack does no harm.
    order = np.lexsort((-(supply + intake), island))
    others = np.ones(len(island), dtype=bool)
    others[order[np.unique(island[order], return_index=True)[1]]] = False
    by_others = np.maximum(*(np.bincount(island, np.where(others, side, 0.0)) for side in (supply, intake)))
    return np.minimum.reduce([by_others, np.bincount(island, supply), np.bincount(island, intake)])[island]


def _by_neighbours(grid: Grid, cap: Floats, at_node: Floats) -> Floats:
    """A branch carries no more than the rest of its node can bring or take."""
    nodes = np.concatenate([grid.from_node, grid.to_node])
    for _ in range(3):
        both = np.tile(cap, 2)
        unlimited = np.isinf(both)
        finite = np.where(unlimited, 0.0, both)
        rest = np.bincount(nodes, finite, grid.node_count)[nodes] - finite + at_node[nodes]
        rest[np.bincount(nodes, unlimited, grid.node_count)[nodes] > unlimited] = np.inf
        cap = np.minimum(
            cap, np.where(grid.from_node == grid.to_node, np.inf, rest.reshape(2, -1).min(axis=0))
        )
    return cap


def _by_injection(problem: Problem, usable: Flags, cap: Floats, shift: Floats, total: Floats) -> Floats:
    """Among positive reactances flow has no loops, so no branch carries more than is injected in all.

    Phase shifts and the flows on negative reactances count as further injections within their mesh.
    """
    grid, graph = problem.grid, problem.connectivity.graph
    meshed = usable & ~graph.bridges(usable)
    mesh = graph.islands(meshed)[grid.from_node]
    negative = meshed & (grid.susceptance < 0)
    unrated = negative & np.isinf(cap)

    def with_sources(sources: Floats) -> Floats:
        circulating = np.bincount(mesh, np.where(meshed, sources, 0.0))[mesh]
        return total[grid.from_node] + np.where(meshed, circulating, 0.0)

    by_shift = np.where(shift > 0, np.abs(grid.susceptance), 0.0) * shift
    sources = np.where(negative, np.where(unrated, 0.0, cap), by_shift)
    if unrated.any():
        sources[unrated] = _on_negative_reactances(problem, meshed, unrated, with_sources(sources), shift)
    return np.where(negative, sources, with_sources(sources))


def _on_negative_reactances(
    problem: Problem, meshed: Flags, unrated: Flags, driven: Floats, shift: Floats
) -> Floats:
    """Limits where the rest of the grid outweighs the negative reactances, as it does after any opening."""
    susceptance, incidence = problem.grid.susceptance, problem.connectivity.graph.incidence
    if (meshed & problem.grid.is_coupler).any():
        return np.full(np.count_nonzero(unrated), np.inf)
    positive = np.where(meshed & (susceptance > 0), susceptance, 0.0)
    # A weak tie to ground makes the matrix regular, and can only lower the margin.
    ground = 1e-7 * np.abs(susceptance).min() * sparse.eye_array(problem.grid.node_count)
    lu = splu(sparse.csc_array(incidence.T @ sparse.diags_array(positive) @ incidence + ground))
    ends = incidence[np.flatnonzero(unrated)]
    outside = np.column_stack([ends @ lu.solve(ends[[row]].toarray()[0]) for row in range(ends.shape[0])])
    reactance = -1 / susceptance[unrated]
    margin = np.linalg.eigvalsh(outside - np.diag(reactance))[0]
    if margin <= 1e-4 * reactance.max():
        return np.full(len(reactance), np.inf)
    return driven[unrated] + np.linalg.norm(reactance * driven[unrated] + shift[unrated]) / (0.99 * margin)
