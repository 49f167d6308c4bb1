"""What flipping each of many branches would do to the cost, without solving their LPs one by one."""

import numpy as np
from scipy import linalg

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.network.factors import Factors
from pp_switching.opf.batch_simplex import Batch, solve_batch
from pp_switching.opf.dc import Point
from pp_switching.opf.reduced_model import LocalModel, LocalModels, closed_flow

_PIVOTS = 14


def first_order(problem: Problem, point: Point) -> Floats:
    """(G, K) the duals' guess at each flip's change in cost, up to a positive factor."""
    direction = np.where(point.topology[problem.scope.group], -1.0, 1.0)
    guess = point.push_price * closed_flow(problem, point) * direction
    return guess if problem.scope.group_count > 1 else guess.sum(axis=0, keepdims=True)


class Screen:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.models = LocalModels(problem)
        self.leverage = np.where(problem.grid.closed, 3.0, 0.3)
        """The factor that `first_order` leaves out, as last seen: MW to push per MW of flow."""

    def changes(self, point: Point, factors: list[Factors], branches: Ints, cutoff: float) -> Floats:
        """The change in cost for each branch, as far as a local model and a few pivots tell."""
        snapshots, to_all = self.models.snapshots(point)
        # A loss in one snapshot can be made good in the others.
        own_cutoff = cutoff if len(snapshots) == 1 else np.inf
        total = np.zeros(len(branches))
        for snapshot in snapshots:
            total += self.in_snapshot(point, snapshot, factors[snapshot], branches, own_cutoff)
        return total * to_all

    def in_snapshot(
        self, point: Point, snapshot: int, factors: Factors, branches: Ints, cutoff: float
    ) -> Floats:
        model = self.models.around(point, snapshot, factors, branches)
        change = _solve(model, cutoff)
        stuck, present = model.flips.stuck, self.problem.grid.present[snapshot, branches]
        self.leverage[branches] = np.where(stuck, 0.1, 1 / np.abs(model.flips.slope))
        return np.where(present, np.where(stuck, np.inf, change), 0.0)


def _independent(matrix: Floats) -> Ints:
    """Columns that span the matrix, the largest first."""
    if not matrix.size:
        return np.zeros(0, dtype=int)
    triangle, order = linalg.qr(matrix, mode="r", pivoting=True, check_finite=False)
    return order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-9)]


def _basis(model: LocalModel) -> tuple[Ints, Ints]:
    """The tight rows and the marginal moves that the duals describe, as many of one as of the other."""
    moves = model.moves
    tight = np.append(np.arange(model.balances), np.flatnonzero(model.duals))
    marginal = np.flatnonzero(moves.cost == 0)
    interior = np.minimum(-moves.lower, moves.upper)[marginal] > 1e-6
    basic = marginal[_independent(model.matrix[tight][:, marginal] * np.where(interior, 1.0, 1e-3))]
    if len(basic) < len(tight):
        tight = tight[_independent(model.matrix[tight][:, basic].T)]
    return tight, basic[: len(tight)]


def _solve(model: LocalModel, cutoff: float) -> Floats:
    """Writes the flips in terms of the present basis, and pivots on from there.

    Nonbasic are the resting moves, the tight rows and the push; basic are the marginal moves, the loose rows
    and the flip's own equation.
    """
    matrix, moves, flips, room = model.matrix, model.moves, model.flips, model.room
    tight, basic = _basis(model)
    loose, resting = np.ones(len(matrix), dtype=bool), np.ones(matrix.shape[1], dtype=bool)
    loose[tight], resting[basic] = False, False
    count, resting_count = len(flips.branches), np.count_nonzero(resting)
    size = resting_count + len(tight)

    def sides(rows: Ints | Flags, by_tight: Floats) -> Floats:
        return np.concatenate(
            [matrix[rows][:, resting], by_tight, model.by_push[rows], model.offset[rows]], axis=1
        )

    try:
        of_moves = -np.linalg.inv(matrix[tight][:, basic]) @ sides(tight, -np.eye(len(tight)))
    except np.linalg.LinAlgError:
        return model.push_price * flips.push
    of_rows = (
        sides(loose, np.zeros((np.count_nonzero(loose), len(tight)))) + matrix[loose][:, basic] @ of_moves
    )
    whole = np.concatenate([of_moves, of_rows])
    tableau = np.zeros((len(whole) + 1, size + 1))
    tableau[:-1, :-1] = whole[:, :size]
    by_basic = model.by_move[:, basic]

    def with_own_row(part: slice, own: Floats) -> Floats:
        return np.column_stack([whole[:, part].T, own + np.einsum("ij,ji->i", by_basic, of_moves[:, part])])

    def per_flip(shared: Floats, own: Floats | float) -> Floats:
        array = np.empty((count, len(shared) + 1))
        array[:, :-1], array[:, -1] = shared, own
        return array

    left, right = np.zeros((count, 2, len(tableau))), np.zeros((count, 2, size + 1))
    left[:, 0], right[:, 0, -1] = with_own_row(slice(size, size + count), flips.slope), 1.0
    left[:, 1, -1], right[:, 1, :-1] = 1.0, by_basic @ of_moves[:, :size]
    right[:, 1, :resting_count] += model.by_move[:, resting]
    push = np.where(model.push_price > 0, *model.push_range) * (model.push_price != 0)
    batch = Batch(
        objective=model.push_price * push - model.duals[tight] @ model.offset[tight],
        reduced_cost=per_flip(np.append(moves.cost[resting], model.duals[tight]), model.push_price),
        value=per_flip(np.zeros(size), push),
        lower=per_flip(np.append(moves.lower[resting], np.minimum(room[0, tight], 0.0)), model.push_range[0]),
        upper=per_flip(np.append(moves.upper[resting], np.maximum(room[1, tight], 0.0)), model.push_range[1]),
        basic_value=with_own_row(slice(size + count, None), flips.flow) + left[:, 0] * push[:, None],
        basic_lower=per_flip(np.append(moves.lower[basic], room[0, loose]), 0.0),
        basic_upper=per_flip(np.append(moves.upper[basic], room[1, loose]), 0.0),
        left=left,
        right=right,
    )
    return solve_batch(tableau, batch, cutoff, _PIVOTS)
