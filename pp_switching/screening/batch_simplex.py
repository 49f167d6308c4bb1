"""The dual simplex method on many small LPs at once, which differ from one tableau in a row and a column.

No solver offers this, and it is what makes screening cheap: the LPs share the tableau, and each keeps
only its own pivots, as rank-one terms.
"""

from dataclasses import dataclass, fields

import numpy as np

from pp_switching.core.grid import Flags, Floats

_FEASIBLE = 1e-4
_SMALLEST_PIVOT = 1e-7


@dataclass
class Batch:
    """B problems: minimise ``objective + reduced_cost @ dy`` while m basic values move by ``tableau @ dy``.

    Each starts dual feasible, and every nonbasic variable has finite bounds.
    """

    objective: Floats  # (B,)
    reduced_cost: Floats  # (B, n)
    value: Floats  # (B, n)
    lower: Floats
    upper: Floats
    basic_value: Floats  # (B, m)
    basic_lower: Floats
    basic_upper: Floats
    left: Floats  # (B, rank, m) a problem's tableau is the shared one plus left.T @ right
    right: Floats  # (B, rank, n)

    def only(self, kept: Flags) -> "Batch":
        return Batch(*(getattr(self, field.name)[kept] for field in fields(self)))


def solve_batch(tableau: Floats, batch: Batch, cutoff: float, most_pivots: int) -> Floats:
    """The optima, inf where infeasible; only lower bounds past `cutoff` or when the pivots run out."""
    count = len(batch.objective)
    bounds, alive = batch.objective.copy(), np.arange(count)
    scale = 1 / np.sqrt(1 + np.einsum("ij,ij->i", tableau, tableau))
    transposed = np.ascontiguousarray(tableau.T)
    for pivots in range(most_pivots + 1):
        excess = np.maximum(batch.basic_value - batch.basic_upper, batch.basic_lower - batch.basic_value)
        excess *= scale
        # The problem's own row comes first: until it holds, the other values mean nothing.
        leaving = excess.argmax(axis=1) if pivots else np.full(count, len(scale) - 1)
        going = (excess.max(axis=1) > _FEASIBLE) & (batch.objective < cutoff)
        bounds[alive] = batch.objective
        if pivots == most_pivots or not going.any():
            break
        if not going.all():
            batch, alive, leaving = batch.only(going), alive[going], leaving[going]
        _pivot(tableau, transposed, batch, leaving)
    return bounds


def _pivot(tableau: Floats, transposed: Floats, batch: Batch, leaving: np.ndarray) -> None:
    each = np.arange(len(leaving))
    at_row = each, leaving
    row = tableau[leaving] + np.matmul(batch.left[each, :, leaving][:, None], batch.right)[:, 0]
    target = np.clip(batch.basic_value[at_row], batch.basic_lower[at_row], batch.basic_upper[at_row])
    needed = target - batch.basic_value[at_row]

    # The long-step ratio test: use up the cheapest variables whole, and let the last one needed enter.
    room = np.where(row * needed[:, None] > 0, batch.upper, batch.lower) - batch.value
    size = np.abs(row)
    usable = (size > _SMALLEST_PIVOT) & (room != 0)
    ratio = np.divide(np.abs(batch.reduced_cost) + 1e-12, size, out=np.full(row.shape, np.inf), where=usable)
    order = ratio.argsort(axis=1)
    relief = (np.abs(room) * size * usable)[each[:, None], order].cumsum(axis=1)
    enough = relief >= np.abs(needed)[:, None] - 1e-9
    entering = order[each, enough.argmax(axis=1)]
    infeasible = ~enough[:, -1]
    at_column = each, entering
    step = np.where(ratio < ratio[at_column][:, None], room, 0.0)
    tied = np.abs(needed - np.einsum("ij,ij->i", row, step)) > np.abs(room * row)[at_column] + 1e-9
    for problem in np.flatnonzero(tied & ~infeasible):
        passed = order[problem, : enough[problem].argmax()]
        step[problem, passed] = room[problem, passed]
    pivot = np.where(infeasible | ~usable[at_column], 1.0, row[at_column])
    step[at_column] = (needed - np.einsum("ij,ij->i", row, step)) / pivot

    own_terms = np.stack(
        [np.matmul(batch.right, step[:, :, None])[:, :, 0], batch.right[each, :, entering]], axis=1
    )
    own_change = np.matmul(own_terms, batch.left)
    batch.basic_value += step @ transposed + own_change[:, 0]
    batch.objective += np.where(infeasible, np.inf, np.einsum("ij,ij->i", batch.reduced_cost, step))
    batch.value += step

    column = transposed[entering] + own_change[:, 1]
    column[at_row] += 1.0
    row[at_column] -= 1.0
    row /= -pivot[:, None]
    batch.reduced_cost += batch.reduced_cost[at_column][:, None] * row
    batch.left = np.concatenate([batch.left, column[:, None]], axis=1)
    batch.right = np.concatenate([batch.right, row[:, None]], axis=1)
    batch.basic_value[at_row], batch.value[at_column] = batch.value[at_column], target
    batch.basic_lower[at_row], batch.lower[at_column] = batch.lower[at_column], batch.basic_lower[at_row]
    batch.basic_upper[at_row], batch.upper[at_column] = batch.upper[at_column], batch.basic_upper[at_row]
