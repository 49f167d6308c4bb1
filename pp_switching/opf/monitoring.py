"""The limits that an LP monitors. Each enters only once a dispatch has broken it.

A monitored limit is a row of (snapshot, branch, contingency, side). After the outage of one branch it bounds
``f[branch] + LODF * f[lost]`` in MW; after any other contingency, ``f[branch]`` plus `other_terms`. A hard
limit has side 0. A priced one bounds one side, +1 or -1, and gives way by the branch's overload.
"""

import numpy as np
from scipy import sparse

from pp_switching.contingency.analysis import Flows
from pp_switching.contingency.dc import Scan
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.limits import NO_OUTAGE, Limits, Ratings
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.factors import Factors

NONE_MONITORED: Ints = np.zeros((0, 4), dtype=int)
OVERLOAD = 1e-6  # MW
_ADDED_PER_ROUND = 50
_PRICED_PER_ROUND = 400  # they mostly stay violated, so little is gained by waiting


def limit_range(limits: Limits, monitored: Ints) -> Floats:
    """(2, rows) MW"""
    snapshot, branch, contingency, side = monitored.T
    most = limits.rating(snapshot, branch, contingency)
    if limits.priced:  # as in `flow_range`
        most += OVERLOAD * (side == 0)
    rating = [np.where(side > 0, -np.inf, -most), np.where(side < 0, np.inf, most)]
    return np.where(is_flow_range(monitored), limits.flow[:, snapshot, branch], rating)


def is_flow_range(monitored: Ints) -> Flags:
    """The hard limits of normal operation, whose duals count as those of the flow's own bounds."""
    return (monitored[:, 2] == NO_OUTAGE) & (monitored[:, 3] == 0)


def lost_branch(problem: Problem, monitored: Ints) -> Ints:
    """(rows,) where one branch is all that is lost; else -1, which picks any branch, as the LODF is 0."""
    listed = problem.contingencies
    return monitored[:, 2] if listed is None else listed.branch[np.minimum(monitored[:, 2], len(listed))]


def is_curative(problem: Problem, monitored: Ints) -> Flags:
    """The limits after curative actions."""
    return monitored[:, 2] >= len(problem.contingencies or ())


def lodf_of(factors: Factors, monitored: Ints, lost: Ints) -> Floats:
    """(rows,) for the limits of one snapshot."""
    lodf = np.zeros(len(monitored))
    if (after := lost >= 0).any():
        lodf[after] = factors.lodf(lost[after], monitored[after, 1])
    return lodf


def ptdf_of(factors: Factors, monitored: Ints, lost: Ints, lodf: Floats, nodes: Ints) -> Floats:
    """(rows, nodes) MW on each monitored flow per MW injected at a node."""
    rows = factors.transfers_at(monitored[:, 1], nodes)
    rows *= factors.susceptance[monitored[:, 1], None]
    if len(after := np.flatnonzero(lodf)):
        taken_up = lodf[after] * factors.susceptance[lost[after]]
        rows[after] += factors.transfers_at(lost[after], nodes) * taken_up[:, None]
    return rows


def is_other(problem: Problem, monitored: Ints) -> Flags:
    """The limits after a contingency that is more than the loss of one branch."""
    return (monitored[:, 2] != NO_OUTAGE) & (lost_branch(problem, monitored) < 0)


def other_terms(
    problem: Problem, factors: list[Factors], monitored: Ints
) -> tuple[sparse.csr_array, Floats] | None:
    """What those contingencies add to the monitored flows: (rows, columns), and a constant."""
    if problem.contingencies is None or not (other := is_other(problem, monitored)).any():
        return None
    parts = []
    if problem.curative_states is not None and (late := is_curative(problem, monitored)).any():
        limits, other = monitored[:, :3].copy(), other & ~late
        limits[:, 2] -= len(problem.contingencies)
        parts.append(problem.curative_states.terms(limits, late, problem.dispatch.program.column_count))
    for snapshot in np.unique(monitored[other, 0]).tolist():
        rows = np.flatnonzero(other & (monitored[:, 0] == snapshot))
        terms = Scan(problem.contingencies, snapshot, factors[snapshot]).terms(*monitored[rows][:, [2, 1]].T)
        placed = sparse.coo_array(
            (terms.data, (rows[terms.row], terms.col)), (len(monitored), terms.shape[1])
        )
        parts.append(problem.dispatch.in_columns(placed, snapshot))
    matrices, constants = zip(*parts, strict=True)
    return sum(matrices[1:], matrices[0]), np.sum(constants, axis=0)


def worst_limits(
    problem: Problem,
    snapshot: int,
    scan: Scan,
    flow: Floats,
    injection: Floats,
    floor: Floats,
) -> tuple[Ints, Floats]:
    """Of one snapshot: each branch's worst limit after a contingency if above the (K,) `floor`, and its flow.

    A pair that is relieved on a branch whose other limits are hard has a row of its own.
    """
    limits, ratings = problem.limits, problem.limits.after_outage(snapshot)
    if len(relieved := limits.relieved):
        shape = scan.losses.ports.shape[0], len(flow)
        apart = sparse.csr_array((np.full(len(relieved), np.inf), tuple(relieved.T)), shape=shape)
        ratings = Ratings(ratings.usual, apart if ratings.extra is None else apart + ratings.extra)
    worst, cause = scan.worst(flow, injection, ratings, floor)
    branch = np.flatnonzero(cause != NO_OUTAGE)
    worst, cause = worst[branch], cause[branch]
    if len(relieved):
        worst = np.append(worst, scan.flows_at(flow, injection, *relieved.T))
        cause, branch = np.append(cause, relieved[:, 0]), np.append(branch, relieved[:, 1])
    snapshots = np.full(len(branch), snapshot)
    side = np.where(limits.is_hard(snapshots, branch, cause), 0, np.where(worst < 0, -1, 1))
    return np.column_stack([snapshots, branch, cause, side]), worst


def after_contingencies(
    problem: Problem,
    factors: list[Factors],
    flow: Floats,
    values: Floats,
    floor: Floats,
) -> tuple[Ints, Floats]:
    """`worst_limits` in all snapshots."""
    if (contingencies := problem.contingencies) is None:
        return NONE_MONITORED, np.zeros(0)
    injection = problem.dispatch.port_injection(values)
    found = [
        worst_limits(problem, at, Scan(contingencies, at, factors[at]), flow[at], injection[at], floor[at])
        for at in range(len(flow))
    ]
    if problem.curative_states is not None:
        values = np.append(values, 0.0)
        values[problem.dispatch.flow] = flow
        found += [_after_actions(problem, at, flow[at], values, floor[at]) for at in range(len(flow))]
    rows, flows = zip(*found, strict=True)
    return np.concatenate(rows), np.concatenate(flows)


def _after_actions(
    problem: Problem, snapshot: int, flow: Floats, values: Floats, floor: Floats
) -> tuple[Ints, Floats]:
    """`worst_limits` after the curative actions."""
    states, limits = problem.curative_states, problem.limits.final
    assert states is not None and limits is not None and problem.contingencies is not None
    block = Flows(states.numbers, np.arange(len(flow)), states.flows(snapshot, flow, values))
    size, is_wanted = block.sizes(limits.after_outage(snapshot)), np.zeros(block.flow.shape, dtype=bool)
    relieved = limits.relieved[np.isin(limits.relieved[:, 0], states.numbers)]
    is_wanted[np.searchsorted(states.numbers, relieved[:, 0]), relieved[:, 1]] = True
    size[is_wanted | np.isinf(limits.emergency[snapshot])] = -np.inf
    is_wanted[size.argmax(axis=0), block.branches] |= size.max(axis=0) > floor
    row, branch = np.nonzero(is_wanted)
    snapshots, worst = np.full(len(branch), snapshot), block.flow[row, branch]
    side = np.where(limits.is_hard(snapshots, branch, states.numbers[row]), 0, np.where(worst < 0, -1, 1))
    return np.column_stack([snapshots, branch, len(problem.contingencies) + states.numbers[row], side]), worst


def _most_violated(rows: Ints, excess: Floats, size: Floats, known: Ints, most: int) -> Ints:
    """At most so many of each snapshot."""
    if not len(order := np.flatnonzero(excess > OVERLOAD)):
        return NONE_MONITORED
    rows = rows[order[np.lexsort((-excess[order] / (size[order] + 1.0), rows[order, 0]))]]
    # A limit in the LP can still be passed by the solver's tolerance.
    seen = set(map(tuple, known.tolist()))
    rows = rows[[tuple(row) not in seen for row in rows.tolist()]]
    return rows[np.arange(len(rows)) - np.searchsorted(rows[:, 0], rows[:, 0]) < most]


def _with_all_in(limits: Limits, excess: Floats, side: Floats | None, known: Ints, most: int) -> Ints:
    """From (S, K) arrays."""
    at = np.nonzero(excess > OVERLOAD)
    if not (count := len(at[0])):
        return NONE_MONITORED
    sides = np.zeros(count, dtype=int) if side is None else side[at].astype(int)
    rows = np.column_stack([*at, np.full(count, NO_OUTAGE), sides])
    return _most_violated(rows, excess[at], limits.normal[at], known, most)


def overloads(problem: Problem, closed: Flags, flow: Floats, values: Floats, known: Ints) -> Ints:
    """The most violated limits of normal operation, but for those `known`."""
    limits = problem.limits
    excess = np.where(closed, np.maximum(flow - limits.flow[1], limits.flow[0] - flow), 0.0)
    broken = _with_all_in(limits, excess, None, known, _ADDED_PER_ROUND)
    if len(broken) or not limits.priced:
        return broken
    excess = np.abs(flow) - limits.normal - pick(values, problem.dispatch.overload, 0.0)
    return _with_all_in(
        limits, np.where(limits.hard[0], 0.0, excess), np.sign(flow), known, _PRICED_PER_ROUND
    )


def outage_overloads(
    problem: Problem, factors: list[Factors], flow: Floats, values: Floats, known: Ints
) -> Ints:
    """The worst limits of the branches most overloaded after a contingency, unless they are `known`."""
    if problem.contingencies is None:
        return NONE_MONITORED
    limits, overload = problem.limits, pick(values, problem.dispatch.overload, 0.0)
    floor = limits.emergency + overload * ~limits.hard[1]
    rows, worst = after_contingencies(problem, factors, flow, values, floor)
    rating = np.abs(limit_range(limits, rows)).min(axis=0)
    excess = np.abs(worst) - rating - overload[rows[:, 0], rows[:, 1]] * (rows[:, 3] != 0)
    return _most_violated(
        rows, excess, rating, known, _PRICED_PER_ROUND if limits.priced else _ADDED_PER_ROUND
    )
