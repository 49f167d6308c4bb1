"""The limits that an LP monitors. Each enters only once a dispatch has broken it.

A monitored limit is a row of (snapshot, branch, contingency, side). After the outage of a branch it bounds
``f[branch] + LODF * f[outage]`` in MW; after any other contingency, ``f[branch]`` plus `other_terms`. A hard
limit has side 0. A priced one bounds one side, +1 or -1, and gives way by the branch's overload.
"""

import numpy as np
from scipy import sparse

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.limits import NO_OUTAGE, Limits
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.factors import Factors
from pp_switching.network.outages import change_by, worst_flows

NONE_MONITORED: Ints = np.zeros((0, 4), dtype=int)
OVERLOAD = 1e-6  # MW
_ADDED_PER_ROUND = 50
_PRICED_PER_ROUND = 400  # they mostly stay violated, so little is gained by waiting


def limit_range(limits: Limits, monitored: Ints) -> Floats:
    """(2, rows) MW"""
    snapshot, branch, outage, side = monitored.T
    most = np.where(outage == NO_OUTAGE, limits.normal[snapshot, branch], limits.emergency[snapshot, branch])
    rating = [np.where(side > 0, -np.inf, -most), np.where(side < 0, np.inf, most)]
    return np.where(is_flow_range(monitored), limits.flow[:, snapshot, branch], rating)


def is_flow_range(monitored: Ints) -> Flags:
    """The hard limits of normal operation, whose duals count as those of the flow's own bounds."""
    return (monitored[:, 2] == NO_OUTAGE) & (monitored[:, 3] == 0)


def lost_branch(monitored: Ints) -> Ints:
    """Any branch where the LODF is 0."""
    return np.maximum(monitored[:, 2], 0)


def lodf_of(factors: Factors, monitored: Ints) -> Floats:
    """(rows,) for the limits of one snapshot; 0 but after the outage of a branch."""
    lodf = np.zeros(len(monitored))
    if (after := monitored[:, 2] >= 0).any():
        lodf[after] = factors.lodf(monitored[after, 2], monitored[after, 1])
    return lodf


def ptdf_of(factors: Factors, monitored: Ints, lodf: Floats, nodes: Ints | None = None) -> Floats:
    """(rows, X or nodes) MW on each monitored flow per MW injected at a node."""

    def transfers(branches: Ints) -> Floats:
        return factors.transfers(branches) if nodes is None else factors.transfers_at(branches, nodes)

    rows = transfers(monitored[:, 1])
    rows *= factors.susceptance[monitored[:, 1], None]
    if len(after := np.flatnonzero(lodf)):
        lost = monitored[after, 2]
        rows[after] += transfers(lost) * (lodf[after] * factors.susceptance[lost])[:, None]
    return rows


def other_terms(
    problem: Problem, factors: list[Factors], monitored: Ints
) -> tuple[sparse.csr_array, Floats] | None:
    """What the other contingencies add to the monitored flows: (rows, columns), and a constant."""
    if not (is_other := monitored[:, 2] < NO_OUTAGE).any():
        return None
    assert problem.contingencies is not None
    dispatch, constant, entries = problem.dispatch, np.zeros(len(monitored)), []
    for snapshot, number in np.unique(monitored[is_other][:, [0, 2]], axis=0).tolist():
        rows = np.flatnonzero((monitored[:, 0] == snapshot) & (monitored[:, 2] == number))
        contingency = problem.contingencies.others[-2 - number]
        columns, surplus = dispatch.surplus(contingency, snapshot)
        terms = change_by(contingency, factors[snapshot], surplus.T)[:, monitored[rows, 1]].T
        entries.append((terms[:, :-1].ravel(), np.repeat(rows, len(columns)), np.tile(columns, len(rows))))
        constant[rows] = terms[:, -1]
    values, *places = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array(
        (values, tuple(places)), shape=(len(monitored), dispatch.program.column_count)
    ), constant


def after_contingencies(
    problem: Problem,
    factors: list[Factors],
    flow: Floats,
    values: Floats,
    floor: Floats,
    precise: bool = False,
) -> tuple[Floats, Ints]:
    """(S, K) each branch's largest flow after a contingency if above `floor`, and the contingency."""
    worst, culprit = np.zeros_like(flow), np.full(flow.shape, NO_OUTAGE)
    if (contingencies := problem.contingencies) is not None:
        rated, injection = (
            np.isfinite(problem.limits.emergency.min(axis=0)),
            problem.dispatch.port_injection(values),
        )
        for _, _, own in problem.connectivity.configurations:
            worst[own], culprit[own] = worst_flows(
                contingencies, factors[own[0]], flow[own], injection[own], rated, floor[own], precise
            )
    return worst, culprit


def _most_violated(
    excess: Floats, size: Floats, outage: Ints | int, side: Floats | int, known: Ints, most: int
) -> Ints:
    """From (S, K) arrays."""
    found = [NONE_MONITORED]
    for snapshot in np.flatnonzero((excess > OVERLOAD).any(axis=1)).tolist():
        branches = np.flatnonzero(excess[snapshot] > OVERLOAD)
        branches = branches[
            np.argsort(-excess[snapshot, branches] / (size[snapshot, branches] + 1.0), kind="stable")
        ]
        rest = (np.broadcast_to(part, excess.shape)[snapshot, branches] for part in (outage, side))
        rows = np.column_stack([np.full(len(branches), snapshot), branches, *rest]).astype(int)
        # A limit in the LP can still be passed by the solver's tolerance.
        seen = set(map(tuple, known[known[:, 0] == snapshot].tolist()))
        found.append(rows[[tuple(row) not in seen for row in rows.tolist()]][:most])
    return np.concatenate(found)


def overloads(problem: Problem, closed: Flags, flow: Floats, values: Floats, known: Ints) -> Ints:
    """The most violated limits of normal operation, but for those `known`."""
    limits = problem.limits
    excess = np.where(closed, np.maximum(flow - limits.flow[1], limits.flow[0] - flow), 0.0)
    broken = _most_violated(excess, limits.normal, NO_OUTAGE, 0, known, _ADDED_PER_ROUND)
    if len(broken) or not limits.priced:
        return broken
    excess = np.abs(flow) - limits.normal - pick(values, problem.dispatch.overload, 0.0)
    return _most_violated(excess, limits.normal, NO_OUTAGE, np.sign(flow), known, _PRICED_PER_ROUND)


def outage_overloads(
    problem: Problem, factors: list[Factors], flow: Floats, values: Floats, known: Ints, precise: bool = False
) -> Ints:
    """The worst limits of the branches most overloaded after a contingency, unless they are `known`."""
    if problem.contingencies is None:
        return NONE_MONITORED
    limits = problem.limits
    allowed = limits.emergency + pick(values, problem.dispatch.overload, 0.0)
    worst, culprit = after_contingencies(problem, factors, flow, values, allowed, precise)
    most = _PRICED_PER_ROUND if limits.priced else _ADDED_PER_ROUND
    return _most_violated(
        np.abs(worst) - allowed, limits.emergency, culprit, np.sign(worst) * limits.priced, known, most
    )
