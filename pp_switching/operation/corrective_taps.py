"""The best setting of a phase shifter after a contingency.

A tap adds s to the shift of its L branches and db to their susceptance b. That is the flow-cancelling
transaction t of `network.factors` with ``(1 + db H) t = db f / b - (b + db) s``, where H (L, L) is the angle
across each of them per MW sent along each.
"""

import numpy as np

from pp_switching.core.equipment import Shifter
from pp_switching.core.grid import Floats, Ints
from pp_switching.network.factors import Update
from pp_switching.operation.aftermath import MW, Aftermath, overload_of

_UNMOVED = 1e-7  # MW per degree


def best_tap(after: Aftermath, shifter: Shifter) -> tuple[float, float]:
    """The position that leaves the least overload, the nearest among equals, and that overload."""
    acts = after.live[shifter.branches]
    branches, factors = shifter.branches[acts], after.factors
    across, change = _per_transaction(after, branches)
    b, wanted = factors.susceptance[branches], shifter.susceptance[:, acts]
    db = np.where(np.isinf(wanted), 0.0, wanted - b)
    driven = db * after.flow[branches] / b - (b + db) * shifter.shift[:, acts]
    transaction = np.linalg.solve(np.eye(len(b)) + db[:, :, None] * across.T, driven[:, :, None])[:, :, 0]
    left = overload_of(after.flow + transaction @ change, after.limit)
    row = min(np.flatnonzero(left <= left.min() + MW).tolist(), key=shifter.steps)
    return float(shifter.positions[row]), float(left[row])


def best_shift(after: Aftermath, branch: int, least: float, most: float) -> tuple[float, float]:
    """The same for a continuous shifter, as a change in degrees from `least` to `most`.

    A branch's overload is half the sum of the distances of its flow from both limits, less a constant. So the
    best shift is a weighted median of those at which a flow meets a limit.
    """
    per_degree = (
        -np.radians(after.factors.susceptance[branch]) * _per_transaction(after, np.array([branch]))[1][0]
    )
    moved, change = np.isfinite(after.limit) & (np.abs(per_degree) > _UNMOVED), 0.0
    if moved.any():
        meets = ((np.outer([-1, 1], after.limit[moved]) - after.flow[moved]) / per_degree[moved]).ravel()
        order = np.argsort(meets)
        weight = np.cumsum(np.tile(np.abs(per_degree[moved]), 2)[order])
        medians = np.searchsorted(weight, weight[-1] / 2 + np.array([-0.5, 0.5]) * _UNMOVED)
        change = float(np.clip(0.0, *meets[order][medians]))
    change = min(max(change, least), most)
    return change, float(overload_of(after.flow + change * per_degree, after.limit))


def _per_transaction(after: Aftermath, branches: Ints) -> tuple[Floats, Floats]:
    """(L, L) the angles across these branches, and (L, K) the change in all flows."""
    update = Update(after.factors, branches)
    across = after.factors.across(update.response)
    change = -after.factors.susceptance * across
    change[np.arange(len(branches)), branches] += update.carries
    return across[:, branches], change
