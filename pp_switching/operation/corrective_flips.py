"""The best openings and closings after a contingency.

With f the flows after the contingency, the flip of branch j changes them by ``LODF[:, j] * f[j]``, or its
like for a closing. On the overloaded branches alone that bounds the overload from below, for all j at once.
Flips are then judged on all branches, the lowest bound first, until no bound is below the overload of the
last one wanted.
"""

import numpy as np

from pp_switching.core.grid import Floats, Ints
from pp_switching.network.factors import Update
from pp_switching.operation.aftermath import MW, Aftermath, overload_of

_BRIDGE = 1e-9  # less than this share of a transfer can go round the branch
_AT_ONCE = 24


def best_flips(
    after: Aftermath, places: Ints, shift: Floats, new_bridges: bool, top: int
) -> list[tuple[int, float]]:
    """Of the branches at `places`, the `top` that help most, each with the overload that it leaves."""
    if not len(places):
        return []
    factors, graph = after.factors, after.factors.graph
    slope = Update(factors, places).slope
    usable = (np.abs(slope) > _BRIDGE) & ~np.isin(places, after.lost)
    if not new_bridges:
        _, members, counts = np.unique(after.cut_classes, return_inverse=True, return_counts=True)
        usable &= ~(factors.closed & (counts[members] > 1))[places]
    across = after.angle[graph.from_node] - after.angle[graph.to_node] - shift
    carried = np.where(factors.closed, after.flow, factors.base.susceptance * across)
    return _best(after, places[usable], -carried[places[usable]] / slope[usable], top)


def _best(after: Aftermath, branches: Ints, transaction: Floats, top: int) -> list[tuple[int, float]]:
    factors, flow, ceiling = after.factors, after.flow, after.overload - MW
    over = np.flatnonzero(np.abs(flow) > after.limit)
    changed = flow[over] - factors.across(factors.ptdf(over), branches).T * transaction[:, None]
    bounds = overload_of(np.where(branches[:, None] == over, 0.0, changed), after.limit[over])
    bounds[factors.base.is_coupler[branches]] = 0.0  # its update is not symmetric
    order = np.argsort(bounds, kind="stable")
    best: list[tuple[int, float]] = []
    for start in range(0, len(order), _AT_ONCE):
        own = order[start : start + _AT_ONCE]
        if not len(own := own[bounds[own] < (best[-1][1] if len(best) == top else ceiling)]):
            break
        response = factors.across(Update(factors, branches[own]).response)
        flows = flow - factors.susceptance * response * transaction[own, None]
        flows[np.arange(len(own)), branches[own]] = np.where(
            factors.closed[branches[own]], 0.0, transaction[own]
        )
        found = zip(branches[own].tolist(), overload_of(flows, after.limit).tolist(), strict=True)
        best = sorted([*best, *(pair for pair in found if pair[1] < ceiling)], key=lambda pair: pair[1])[:top]
    return best
