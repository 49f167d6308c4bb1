"""Ranks openings and closings by what each would do to the cost, without solving their LPs one by one.

First, for all branches: a flip needs a flow-cancelling transaction of ``t = -flow / slope`` MW, where the
slope of an opening is ``1 - PTDF of the branch itself``, and changes the cost by about ``law_price * t``.
Then, for B of them: the LPs of `reduced_model`, one for each flip, share the optimum's basis. With n nonbasic
and m basic variables they form one (m, n) tableau plus a row and a column each, and a few dual simplex pivots
on all at once give a close estimate.
"""

import math

import numpy as np
from scipy import linalg

from pp_switching.contingency.update import pivot
from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.topology import Topology
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.rules import Rules
from pp_switching.network.factors import Factors
from pp_switching.opf.monitoring import is_flow_range
from pp_switching.opf.optimum import Optimum
from pp_switching.screening.batch_simplex import Batch, solve_batch
from pp_switching.screening.flips import Flips, PostContingency, closed_flow
from pp_switching.screening.reduced_model import ReducedModel, ReducedModels

_PIVOTS = 14
_FLIP_BLOCK_NUMBERS = 100_000
_RESPONSE_NUMBERS = 4_000_000  # flips times nodes at a time, which bounds the memory
_SCREENED_NUMBERS = 20_000_000  # the same in all, at a fixed dispatch; more would take seconds
_MANY_LIMITS = 300  # in one snapshot; with more, a few pivots tell nothing
_RANKING_ONLY = 0.05  # of a first-order guess, which a flip is unlikely to keep
_AFTER_A_MISS = 0.1  # of that guess
_SCREENED = 80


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

    def with_own_row(part: slice, of_flip: Floats) -> Floats:
        return np.column_stack(
            [whole[:, part].T, of_flip + np.einsum("ij,ji->i", by_basic, of_redispatch[:, part])]
        )

    def per_flip(shared: Floats, of_flip: Floats | float) -> Floats:
        array = np.empty((count, len(shared) + 1))
        array[:, :-1], array[:, -1] = shared, of_flip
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


def ranked_stretches(
    screen: Screen, at: Optimum, factors: list[Factors], min_gain: float, refused: set[Topology], clock: Clock
) -> list[Topology]:
    """With a topology per snapshot, the flips of one branch over consecutive snapshots.

    Each changes the objective by about the sum of its screened changes, plus `change_cost` for each change
    of status that it adds.
    """
    rules = screen.problem.rules
    guess = np.where(rules.free, np.minimum(first_order(screen.problem, at), 0.0), 0.0).sum(axis=0)
    acted = ((at.statuses != rules.decisions.unswitched) & rules.free).any(axis=0)
    favoured = np.argsort(guess * screen.leverage)[: min(_SCREENED, np.count_nonzero(guess))]
    branches, changes = np.union1d(favoured, np.flatnonzero(acted)), []
    for snapshot, snapshot_factors in enumerate(factors):
        if clock.expired or not len(branches):
            return []
        clock.count()
        changes.append(screen.in_snapshot(at, snapshot, snapshot_factors, branches, math.inf))
    pairs = zip(branches, np.transpose(changes), strict=True)
    stretches = filter(None, (_best_stretch(rules, at, *pair, min_gain, refused) for pair in pairs))
    return [topology ^ at.topology for _, topology in sorted(stretches, key=lambda stretch: stretch[0])]


def _best_stretch(
    rules: Rules, at: Optimum, branch: int, changes: Floats, min_gain: float, refused: set[Topology]
) -> tuple[float, Topology] | None:
    """The change in the objective and the topology, for the best allowed stretch among the most promising."""
    decisions, now = rules.decisions, at.statuses[:, branch]
    count, choices = len(now), []
    changes = np.clip(np.where(rules.free[:, branch], changes, np.inf), -1e15, 1e15)
    padded = np.concatenate([[decisions.initial[branch]], now])
    switches = np.append(0, np.cumsum(padded[1:] != padded[:-1]))
    first, end = np.triu_indices(count + 1, 1)
    for status in (False, True):
        sums = np.append(0.0, np.cumsum(np.where(now != status, changes, 0.0)))
        after = np.append(now, status)[end] != status
        more = (
            1 * (padded[first] != status) + after - (switches[np.minimum(end + 1, count)] - switches[first])
        )
        gain = sums[end] - sums[first] + decisions.change_cost * more
        if decisions.max_changes is not None:
            made = np.count_nonzero(at.statuses != np.vstack([decisions.initial, at.statuses[:-1]]))
            gain[made + more > decisions.max_changes] = np.inf
        best = np.argsort(gain, kind="stable")[
            : min(4 * count, np.count_nonzero(gain < decisions.switching_cost))
        ]
        choices += [(gain[i], sums[end[i]] - sums[first[i]], first[i], end[i], status) for i in best]
    for _, change, start, stop, status in sorted(choices):
        statuses = at.statuses.copy()
        statuses[start:stop, branch] = status
        in_all = change + decisions.charge(statuses) - at.charge
        if (
            in_all < -min_gain
            and rules.admit(statuses)
            and (new := decisions.topology(statuses)) not in refused
        ):
            return in_all, new
    return None


class OverloadScreen(Screen):
    """At a fixed dispatch. A flip's overload on the monitored limits alone is a lower bound on the whole."""

    def changes(self, optimum: Optimum, factors: list[Factors], branches: Ints, cutoff: float) -> Floats:
        """Of very many flips, only those with the best first order. The others get inf."""
        chosen, changes = np.arange(len(branches)), np.full(len(branches), np.inf)
        if len(branches) > (most := _SCREENED_NUMBERS // self.problem.grid.node_count):
            self.leverage[branches] = 1 / np.abs(pivot(factors[0].slopes(branches)))
            guess = first_order(self.problem, optimum).sum(axis=0) * self.leverage
            chosen = np.argsort(guess[branches], kind="stable")[:most]
        changes[chosen] = super().changes(optimum, factors, branches[chosen], cutoff)
        return changes

    def lower_bounds(self, optimum: Optimum, factors: list[Factors], branches: Ints) -> Floats:
        """On the cost after each flip; -inf where nothing is known."""
        if self.problem.grid.is_coupler.any():
            return np.full(len(branches), -np.inf)
        bounds = np.full(len(branches), self.problem.dispatch.program.offset)
        for snapshot, snapshot_factors in enumerate(factors):
            bounds += self._penalty(optimum, snapshot, snapshot_factors, branches, only_exact=True)
        return bounds

    def in_snapshot(
        self, optimum: Optimum, snapshot: int, factors: Factors, branches: Ints, cutoff: float
    ) -> Floats:
        dispatch = self.problem.dispatch
        columns = np.unique(dispatch.overload[snapshot][dispatch.overload[snapshot] >= 0])
        now = dispatch.program.cost[columns] @ optimum.values[columns]
        return self._penalty(optimum, snapshot, factors, branches, only_exact=False) - now

    def _penalty(
        self, optimum: Optimum, snapshot: int, factors: Factors, branches: Ints, only_exact: bool
    ) -> Floats:
        problem, monitored = self.problem, optimum.monitored[optimum.monitored[:, 0] == snapshot]
        states = PostContingency(problem, optimum, snapshot, factors)
        limits = states.at(monitored[np.argsort(monitored[:, 1], kind="stable")])
        limits, penalty = limits[limits.exact | (not only_exact)], np.zeros(len(branches))
        size = max(16, _FLIP_BLOCK_NUMBERS // max(len(limits.flow), 1))
        for start in range(0, len(branches), size):
            flips = Flips.of(problem, optimum, snapshot, factors, branches[start : start + size])
            penalty[start : start + size] = states.penalty(
                limits, flips.flows(factors, limits, states) - limits.flow
            )
            self.leverage[flips.branches] = np.where(flips.is_bridge, 0.1, 1 / np.abs(flips.slope))
        return penalty
