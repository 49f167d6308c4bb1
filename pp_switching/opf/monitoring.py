"""The limits that an LP monitors. Each enters only once a dispatch has broken it.

A monitored limit is a row of (snapshot, branch, outage), and bounds ``f[branch] + LODF * f[outage]`` in MW.
"""

import numpy as np

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.limits import Limits
from pp_switching.formulation.problem import Problem
from pp_switching.network.factors import Factors

NO_OUTAGE = -1
NONE_MONITORED: Ints = np.zeros((0, 3), dtype=int)
_OVERLOAD = 1e-6  # MW
_ADDED_PER_ROUND = 50


def limit_range(limits: Limits, monitored: Ints) -> Floats:
    """(2, rows) MW"""
    snapshot, branch, outage = monitored.T
    emergency = limits.emergency[snapshot, branch]
    return np.where(outage == NO_OUTAGE, limits.flow[:, snapshot, branch], [-emergency, emergency])


def lodf_of(factors: Factors, monitored: Ints) -> Floats:
    """(rows,) for the limits of one snapshot; 0 for those of normal operation."""
    lodf = np.zeros(len(monitored))
    if (after := monitored[:, 2] != NO_OUTAGE).any():
        lodf[after] = factors.lodf(monitored[after, 2], monitored[after, 1])
    return lodf


def ptdf_of(factors: Factors, monitored: Ints, lodf: Floats) -> Floats:
    """(rows, X) MW on each monitored flow per MW injected at a node."""
    rows = factors.ptdf(monitored[:, 1])
    if len(after := np.flatnonzero(lodf)):
        lost = monitored[after, 2]
        rows[after] += factors.transfers(lost) * (lodf[after] * factors.susceptance[lost])[:, None]
    return rows


def _worst(snapshot: int, excess: Floats, size: Floats, outage: Ints, known: Ints) -> Ints:
    branches = np.flatnonzero(excess > _OVERLOAD)
    if not len(branches):
        return NONE_MONITORED
    # A limit in the LP can still be passed by the solver's tolerance.
    seen = set(map(tuple, known[known[:, 0] == snapshot, 1:].tolist()))
    branches = branches[np.argsort(-excess[branches] / (size[branches] + 1.0), kind="stable")]
    pairs = [
        pair for pair in zip(branches.tolist(), outage[branches].tolist(), strict=True) if pair not in seen
    ]
    return np.array([(snapshot, *pair) for pair in pairs[:_ADDED_PER_ROUND]], dtype=int).reshape(-1, 3)


def overloads(problem: Problem, closed: Flags, flow: Floats, known: Ints) -> Ints:
    """The most violated limits of normal operation, but for those `known`."""
    excess = np.where(closed, np.maximum(flow - problem.limits.flow[1], problem.limits.flow[0] - flow), 0.0)
    no_outage = np.full(flow.shape[1], NO_OUTAGE)
    found = [
        _worst(snapshot, excess[snapshot], problem.grid.limit[snapshot], no_outage, known)
        for snapshot in np.flatnonzero((excess > _OVERLOAD).any(axis=1)).tolist()
    ]
    return np.concatenate([NONE_MONITORED, *found])


def outage_overloads(problem: Problem, factors: list[Factors], flow: Floats, known: Ints) -> Ints:
    """For the branches most overloaded after an outage, the limit for their worst outage not yet `known`."""
    contingencies, emergency = problem.contingencies, problem.limits.emergency
    if contingencies is None:
        return NONE_MONITORED
    worst, culprit = np.zeros_like(flow), np.full(flow.shape, NO_OUTAGE)
    for _, _, snapshots in problem.connectivity.configurations:
        own = factors[snapshots[0]]
        for outages in own.outage_blocks(np.flatnonzero(contingencies.outages & own.closed)):
            lodf = own.lodf_block(outages)
            for snapshot in snapshots:
                after = lodf * flow[snapshot, outages, None]
                after += flow[snapshot]
                np.abs(after, out=after)
                seen = known[(known[:, 0] == snapshot) & np.isin(known[:, 2], outages)]
                after[np.searchsorted(outages, seen[:, 2]), seen[:, 1]] = 0.0
                most = after.max(axis=0)
                higher = np.flatnonzero((most > worst[snapshot]) & (most > emergency[snapshot]))
                worst[snapshot, higher] = most[higher]
                culprit[snapshot, higher] = outages[after[:, higher].argmax(axis=0)]
    excess = worst - emergency
    return np.concatenate([_worst(s, excess[s], emergency[s], culprit[s], known) for s in range(len(flow))])
