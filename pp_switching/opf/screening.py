"""Ranks openings and closings by what each would do to the cost, without solving their LPs one by one.

First, for all branches: a flip needs a flow-cancelling transaction of ``t = -flow / slope`` MW, where the
slope of an opening is ``1 - PTDF of the branch itself``, and changes the cost by about ``law_price * t``.
Then, for B of them: the LPs of `reduced_model`, one for each flip, share the optimum's basis. With n nonbasic
and m basic variables they form one (m, n) tableau plus a row and a column each, and a few dual simplex pivots
on all at once give a close estimate.
"""

import numpy as np
from scipy import linalg

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.network.factors import Factors
from pp_switching.opf.batch_simplex import Batch, solve_batch
from pp_switching.opf.flips import closed_flow
from pp_switching.opf.monitoring import is_flow_range
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.reduced_model import ReducedModel, ReducedModels

_PIVOTS = 14
_RESPONSE_NUMBERS = 4_000_000  # flips times nodes at a time, which bounds the memory
_MANY_LIMITS = 300  # in one snapshot; with more, a few pivots tell nothing
_RANKING_ONLY = 0.05  # of a first-order guess, which a flip is unlikely to keep
_AFTER_A_MISS = 0.1  # of that guess


def is_crowded(optimum: Optimum) -> bool:
    """So many hard limits bind that only the LP itself can judge a flip."""
    if len(optimum.monitored) <= _MANY_LIMITS:
        return False
    hard = is_flow_range(optimum.monitored) & (optimum.monitored_duals != 0)
    return int(hard.sum()) > _MANY_LIMITS * len(optimum.flow)


def first_order(problem: Problem, optimum: Optimum) -> Floats:
    """(G, K) the duals' guess at each flip's change in cost, up to a positive factor."""
    direction = np.where(optimum.statuses[problem.connectivity.group], -1.0, 1.0)
    guess = optimum.law_price * closed_flow(problem, optimum) * direction
    return guess if problem.connectivity.group_count > 1 else guess.sum(axis=0, keepdims=True)


class Screen:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.models = ReducedModels(problem)
        self.leverage = np.where(problem.grid.closed, 3.0, 0.3)
        """The factor that `first_order` leaves out, as last seen: MW of transaction per MW of flow."""

    def changes(self, optimum: Optimum, factors: list[Factors], branches: Ints, cutoff: float) -> Floats:
        """The change in cost for each branch, as far as the reduced model and a few pivots tell."""
        if is_crowded(optimum):
            return _RANKING_ONLY * (first_order(self.problem, optimum).sum(axis=0) * self.leverage)[branches]
        if len(branches) > (most := max(_RESPONSE_NUMBERS // self.problem.grid.node_count, 1)):
            blocks = np.array_split(branches, -(-len(branches) // most))
            return np.concatenate([self.changes(optimum, factors, block, cutoff) for block in blocks])
        snapshots, to_all = self.models.snapshots(optimum)
        # A loss in one snapshot can be made good in the others.
        own_cutoff = cutoff if len(snapshots) == 1 else np.inf
        total = np.zeros(len(branches))
        for snapshot in snapshots:
            total += self.in_snapshot(optimum, snapshot, factors[snapshot], branches, own_cutoff)
        return total * to_all

    def missed(self, optimum: Optimum, statuses: Flags) -> None:
        """These did not improve on the optimum. Where flips are not screened, they now rank lower."""
        if is_crowded(optimum):
            self.leverage[(statuses != optimum.statuses).any(axis=0)] *= _AFTER_A_MISS

    def in_snapshot(
        self, optimum: Optimum, snapshot: int, factors: Factors, branches: Ints, cutoff: float
    ) -> Floats:
        model = self.models.around(optimum, snapshot, factors, branches)
        change = change_in_cost(model, cutoff)
        is_bridge, present = model.flips.is_bridge, self.problem.grid.present[snapshot, branches]
        self.leverage[branches] = np.where(is_bridge, 0.1, 1 / np.abs(model.flips.slope))
        return np.where(present, np.where(is_bridge, np.inf, change), 0.0)


def _independent(matrix: Floats) -> Ints:
    """Columns that span the matrix, the largest first."""
    if not matrix.size:
        return np.zeros(0, dtype=int)
    triangle, order = linalg.qr(matrix, mode="r", pivoting=True, check_finite=False)
    return order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-9)]


def _basis(model: ReducedModel) -> tuple[Ints, Ints]:
    """The tight rows and the marginal redispatch that the duals describe, as many of one as of the other."""
    redispatch = model.redispatch
    tight = np.append(np.arange(model.balances), np.flatnonzero(model.duals))
    marginal = np.flatnonzero(redispatch.cost == 0)
    interior = np.minimum(-redispatch.lower, redispatch.upper)[marginal] > 1e-6
    basic = marginal[_independent(model.matrix[tight][:, marginal] * np.where(interior, 1.0, 1e-3))]
    if len(basic) < len(tight):
        tight = tight[_independent(model.matrix[tight][:, basic].T)]
    return tight, basic[: len(tight)]


def change_in_cost(model: ReducedModel, cutoff: float) -> Floats:
    """Writes the flips in terms of the present basis, and pivots on from there.

    Nonbasic are the resting redispatch, the tight rows and the transaction; basic are the marginal
    redispatch, the loose rows and the flip's own equation.
    """
    matrix, redispatch, flips, room = model.matrix, model.redispatch, model.flips, model.room
    tight, basic = _basis(model)
    loose, resting = np.ones(len(matrix), dtype=bool), np.ones(matrix.shape[1], dtype=bool)
    loose[tight], resting[basic] = False, False
    count, resting_count = len(flips.flow), np.count_nonzero(resting)
    size = resting_count + len(tight)

    def sides(rows: Ints | Flags, by_tight: Floats) -> Floats:
        return np.concatenate(
            [matrix[rows][:, resting], by_tight, model.by_transaction[rows], model.offset[rows]], axis=1
        )

    try:
        of_redispatch = -np.linalg.inv(matrix[tight][:, basic]) @ sides(tight, -np.eye(len(tight)))
    except np.linalg.LinAlgError:
        return model.law_price * flips.transaction
    of_rows = (
        sides(loose, np.zeros((np.count_nonzero(loose), len(tight))))
        + matrix[loose][:, basic] @ of_redispatch
    )
    whole = np.concatenate([of_redispatch, of_rows])
    tableau = np.zeros((len(whole) + 1, size + 1))
    tableau[:-1, :-1] = whole[:, :size]
    by_basic = model.by_redispatch[:, basic]

    def with_own_row(part: slice, own: Floats) -> Floats:
        return np.column_stack(
            [whole[:, part].T, own + np.einsum("ij,ji->i", by_basic, of_redispatch[:, part])]
        )

    def per_flip(shared: Floats, own: Floats | float) -> Floats:
        array = np.empty((count, len(shared) + 1))
        array[:, :-1], array[:, -1] = shared, own
        return array

    left, right = np.zeros((count, 2, len(tableau))), np.zeros((count, 2, size + 1))
    left[:, 0], right[:, 0, -1] = with_own_row(slice(size, size + count), flips.slope), 1.0
    left[:, 1, -1], right[:, 1, :-1] = 1.0, by_basic @ of_redispatch[:, :size]
    right[:, 1, :resting_count] += model.by_redispatch[:, resting]
    transaction = np.where(model.law_price > 0, *model.transaction_range) * (model.law_price != 0)
    batch = Batch(
        objective=model.law_price * transaction - model.duals[tight] @ model.offset[tight],
        reduced_cost=per_flip(np.append(redispatch.cost[resting], model.duals[tight]), model.law_price),
        value=per_flip(np.zeros(size), transaction),
        lower=per_flip(
            np.append(redispatch.lower[resting], np.minimum(room[0, tight], 0.0)), model.transaction_range[0]
        ),
        upper=per_flip(
            np.append(redispatch.upper[resting], np.maximum(room[1, tight], 0.0)), model.transaction_range[1]
        ),
        basic_value=with_own_row(slice(size + count, None), flips.flow) + left[:, 0] * transaction[:, None],
        basic_lower=per_flip(np.append(redispatch.lower[basic], room[0, loose]), 0.0),
        basic_upper=per_flip(np.append(redispatch.upper[basic], room[1, loose]), 0.0),
        left=left,
        right=right,
    )
    return solve_batch(tableau, batch, cutoff, _PIVOTS)
