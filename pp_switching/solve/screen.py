"""What flipping each of many branches would do to the cost, without solving their LPs one by one.

Each snapshot is reduced to the injections that are closest to moving and the limits that are closest to binding;
everything else in the model is priced at its duals. The figures guide the search and prove nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.grid import Flags, Floats, Ints
from pp_switching.network.factors import Factors
from pp_switching.solve.batch_simplex import Batch, solve_batch
from pp_switching.solve.compact import Injectors, limit_factors
from pp_switching.solve.point import NO_OUTAGE, Point, limit_range, outage_shares

_MOVES = 80
_THREATENED = 120
_PIVOTS = 14
_SNAPSHOTS = 6
_CURVE = np.array([0.0, 0.01, 0.1, 1.0])  # a square's chords end at these shares of the range
BRIDGE = 1e-7  # less than this share of a transfer can go round the branch


@dataclass(frozen=True, eq=False)
class _Moves:
    injector: Ints
    lower: Floats
    upper: Floats
    cost: Floats


def closed_flow(problem: Problem, point: Point) -> Floats:
    """(S, K) what each branch carries, or would at the present angles if it were closed."""
    grid = problem.grid
    across = point.angle[:, grid.from_node] - point.angle[:, grid.to_node]
    would = np.where(grid.present, grid.susceptance * (across - grid.shift), 0.0)
    return np.where(point.topology[problem.scope.group], point.flow, would)


def first_order(problem: Problem, point: Point) -> Floats:
    """(G, K) the duals' guess at each flip's change in cost, up to a positive factor."""
    direction = np.where(point.topology[problem.scope.group], -1.0, 1.0)
    guess = point.push_price * closed_flow(problem, point) * direction
    return guess if problem.scope.group_count > 1 else guess.sum(axis=0, keepdims=True)


class Screen:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        node_count = problem.grid.node_count
        matrix = problem.injections @ sparse.diags_array(
            1.0 * (problem.program.lower < problem.program.upper)
        )
        matrix.eliminate_zeros()
        self._injectors = [
            Injectors(matrix[start : start + node_count]) for start in range(0, matrix.shape[0], node_count)
        ]
        self._far = float(np.abs(problem.demand).sum(axis=1).max()) + 1e3
        self._tiny = 1e-8 * problem.program.typical_cost
        self._susceptance = problem.grid.susceptance
        self._flows_of = sparse.csr_array(problem.scope.graph.incidence)
        self.leverage = np.full(len(problem.grid.branches), 3.0)
        """MW to push through a branch per MW of its flow, as last seen."""

    def changes(
        self, point: Point, factors: list[Factors], branches: Ints, cutoff: float
    ) -> tuple[Floats, Flags]:
        """The change in cost for each branch, and whether that figure is settled or only a lower bound."""
        congestion = np.abs(point.push_price * point.flow).sum(axis=1)
        snapshots = np.argsort(-congestion, kind="stable")[:_SNAPSHOTS]
        total, settled = np.zeros(len(branches)), np.ones(len(branches), dtype=bool)
        flow = closed_flow(self.problem, point)
        for snapshot in snapshots.tolist():
            own_cutoff = cutoff if len(snapshots) == 1 else cutoff + congestion.sum()
            change, done = self._in_snapshot(
                point, snapshot, factors[snapshot], branches, flow[snapshot], own_cutoff
            )
            total, settled = total + change, settled & done
        covered = congestion[snapshots].sum()
        return total * (congestion.sum() / covered if covered > 0 else 1.0), settled

    def _moves(self, point: Point, snapshot: int) -> _Moves:
        program, columns = self.problem.program, self._injectors[snapshot].columns
        price = np.abs(point.reduced_costs[columns])
        chosen = np.argsort(price, kind="stable")[: np.count_nonzero(price <= self._tiny) + _MOVES]
        columns = columns[chosen]
        lower = np.clip(program.lower[columns] - point.values[columns], -self._far, 0.0)
        upper = np.clip(program.upper[columns] - point.values[columns], 0.0, self._far)
        cost = np.where(price[chosen] <= self._tiny, 0.0, point.reduced_costs[columns])
        square = program.square[columns]
        if not square.any():
            return _Moves(chosen, lower, upper, cost)
        curved = np.flatnonzero(square)
        ends = (upper - lower)[curved] * _CURVE[:, None]
        slopes = square[curved] * (ends[1:-1] + ends[2:])
        up, down = (
            np.diff(np.minimum(ends, upper[curved]), axis=0),
            np.diff(np.maximum(-ends, lower[curved]), axis=0),
        )
        lower[curved], upper[curved] = down[0], up[0]
        none = np.zeros(slopes.size)
        return _Moves(
            np.append(chosen, np.tile(chosen[curved], 2 * len(slopes))),
            np.concatenate([lower, none, down[1:].ravel()]),
            np.concatenate([upper, up[1:].ravel(), none]),
            np.concatenate([cost, (cost[curved] + slopes).ravel(), (cost[curved] - slopes).ravel()]),
        )

    def _threatened(
        self, snapshot: int, factors: Factors, flow: Floats, branches: Ints, response: Floats, push: Floats
    ) -> Ints:
        """The branches that the flips would load most, at the present dispatch."""
        change = self._flows_of @ (response * -push[:, None]).T
        change[branches, np.arange(len(branches))] = 0.0
        extremes = flow + np.array([change.min(axis=1), change.max(axis=1)]) * factors.susceptance
        lower, upper = self.problem.flow_range[:, snapshot]
        room = np.minimum(upper - extremes.max(axis=0), extremes.min(axis=0) - lower) / (
            np.abs(extremes).max(axis=0) + 1.0
        )
        close = np.flatnonzero(factors.closed & (room < 0.3))
        return close[np.argsort(room[close], kind="stable")[:_THREATENED]]

    def _in_snapshot(
        self,
        point: Point,
        snapshot: int,
        factors: Factors,
        branches: Ints,
        closed_flows: Floats,
        cutoff: float,
    ) -> tuple[Floats, Flags]:
        problem, injectors, flow = self.problem, self._injectors[snapshot], point.flow[snapshot]
        count, starts, ends = len(branches), problem.grid.from_node[branches], problem.grid.to_node[branches]
        each, opening, susceptance = np.arange(count), factors.closed[branches], self._susceptance[branches]
        # A flip is a push of v MW through the branch, until 0 = own_flow + own_row @ moves + own_slope * v.
        response = factors.transfers(branches)
        own_slope = np.where(opening, 1.0, -1.0) - susceptance * (
            response[each, starts] - response[each, ends]
        )
        stuck = np.abs(own_slope) < BRIDGE
        own_slope[stuck] = 1.0
        own_flow = np.where(stuck, 0.0, closed_flows[branches])
        push = -own_flow / own_slope
        self.leverage[branches] = np.where(stuck, 0.0, 1 / np.abs(own_slope))

        flow_duals = pick(point.reduced_costs, problem.flow[snapshot], 0.0)
        watched = np.union1d(
            self._threatened(snapshot, factors, flow, branches, response, push), np.flatnonzero(flow_duals)
        )
        after_outage = (point.limits[:, 0] == snapshot) & (point.limits[:, 2] != NO_OUTAGE)
        after_outage &= factors.closed[point.limits[:, 1]] & factors.closed[point.limits[:, 2]]
        normal = np.column_stack([np.full(len(watched), snapshot), watched, np.full(len(watched), NO_OUTAGE)])
        limits = np.concatenate([normal, point.limits[after_outage]])
        duals = np.append(flow_duals[watched], point.limit_duals[after_outage])
        shares = outage_shares(factors, limits)
        by_node = limit_factors(factors, limits, shares)
        by_push = by_node.take(ends, axis=1) - by_node.take(starts, axis=1)
        by_push += (limits[:, 1, None] == branches) + shares[:, None] * (limits[:, 2, None] == branches)
        offset = np.zeros_like(by_push)
        if after_outage.any():
            exact = _after_outages(
                factors, limits[len(watched) :], flow, branches, response, susceptance, own_flow, own_slope
            )
            before = (
                flow[limits[len(watched) :, 1]] + shares[len(watched) :] * flow[limits[len(watched) :, 2]]
            )
            offset[len(watched) :] = exact - before[:, None] - by_push[len(watched) :] * push
        room = limit_range(problem, limits) - (flow[limits[:, 1]] + shares * flow[limits[:, 2]])

        moves = self._moves(point, snapshot)
        island = problem.islands[problem.scope.stage[snapshot]]
        balances = 1.0 * (island == np.unique(island[starts])[:, None])
        if island.any():
            balances = 1.0 * (island == np.unique(island[injectors.matrix.indices])[:, None])
        zeros = np.zeros((len(balances), count))
        matrix = injectors.sensitivity(np.concatenate([balances, by_node]))[:, moves.injector]
        own_row = injectors.sensitivity(response)[:, moves.injector] * susceptance[:, None]
        reach = np.minimum(problem.grid.limit[snapshot, branches], self._far)
        most = 2 * (np.abs(own_flow) + np.minimum(reach, np.abs(flow).max())) / np.abs(own_slope)
        push_range = np.where(
            opening, [-most, most], np.clip(problem.flow_range[:, snapshot, branches], -self._far, self._far)
        )
        changes, settled = _solve(
            matrix,
            np.concatenate([np.zeros((2, len(balances))), np.clip(room, -1e9, 1e9)], axis=1),
            np.append(np.zeros(len(balances)), duals),
            len(balances),
            moves,
            _Flips(
                np.concatenate([zeros, by_push]),
                np.concatenate([zeros, offset]),
                own_row,
                own_slope,
                own_flow,
                push_range,
                point.push_price[snapshot, branches],
            ),
            cutoff,
        )
        absent = ~problem.grid.present[snapshot, branches]
        return np.where(absent, 0.0, np.where(stuck, np.inf, changes)), settled | stuck | absent


def _after_outages(
    factors: Factors,
    limits: Ints,
    flow: Floats,
    branches: Ints,
    response: Floats,
    susceptance: Floats,
    own_flow: Floats,
    own_slope: Floats,
) -> Floats:
    """(limits, flips) the limited flows after both the outage and the flip, at the present dispatch."""
    watched, lost = limits[:, 1], limits[:, 2]
    shares, b = outage_shares(factors, limits)[:, None], factors.susceptance
    on_watched, on_lost = factors.across(response, watched).T, factors.across(response, lost).T
    through_lost = factors.across(factors.transfers(lost), lost).diagonal() * b[lost]
    onto_flipped = susceptance * on_lost / (1 - through_lost)[:, None]
    slope = own_slope - onto_flipped * b[lost, None] * on_lost
    push = -(own_flow + onto_flipped * flow[lost, None]) / np.where(np.abs(slope) < BRIDGE, np.inf, slope)
    after = flow[watched, None] + shares * flow[lost, None]
    after = after - (b[watched, None] * on_watched + shares * b[lost, None] * on_lost) * push
    after = np.where(lost[:, None] == branches, flow[watched, None] + shares * flow[lost, None], after)
    return np.where(watched[:, None] == branches, 0.0, after)


@dataclass(frozen=True, eq=False)
class _Flips:
    by_push: Floats  # (rows, B) each row's change per MW pushed
    offset: Floats  # (rows, B) and what the flip adds to it besides
    own_row: Floats  # (B, moves)
    own_slope: Floats
    own_flow: Floats
    push_range: Floats  # (2, B)
    push_price: Floats


def _independent(matrix: Floats) -> Ints:
    """Columns that span the matrix, the largest first."""
    if not matrix.size:
        return np.zeros(0, dtype=int)
    triangle, order = linalg.qr(matrix, mode="r", pivoting=True, check_finite=False)
    return order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-9)]


def _solve(
    matrix: Floats, room: Floats, duals: Floats, balances: int, moves: _Moves, flips: _Flips, cutoff: float
) -> tuple[Floats, Flags]:
    """Finds the basis that the duals describe, and writes the flips in its terms."""
    tight = np.append(np.arange(balances), np.flatnonzero(duals))
    marginal = np.flatnonzero(moves.cost == 0)
    interior = np.minimum(-moves.lower, moves.upper)[marginal] > 1e-6
    basic = marginal[_independent(matrix[tight][:, marginal] * np.where(interior, 1.0, 1e-3))]
    if len(basic) < len(tight):
        tight = tight[_independent(matrix[tight][:, basic].T)]
        basic = basic[: len(tight)]
    loose, resting = np.ones(len(matrix), dtype=bool), np.ones(matrix.shape[1], dtype=bool)
    loose[tight], resting[basic] = False, False
    count, move_count = len(flips.own_flow), np.count_nonzero(resting)
    size = move_count + len(tight)

    # Nonbasic: the resting moves, the tight rows, the push. Basic: the marginal moves, the loose rows, the own row.
    def sides(rows: Ints | Flags, identity: Floats) -> Floats:
        return np.concatenate(
            [matrix[rows][:, resting], identity, flips.by_push[rows], flips.offset[rows]], axis=1
        )

    try:
        upper_part = -np.linalg.solve(matrix[tight][:, basic], sides(tight, -np.eye(len(tight))))
    except np.linalg.LinAlgError:
        return -flips.push_price * flips.own_flow / flips.own_slope, np.zeros(count, dtype=bool)
    lower_part = (
        sides(loose, np.zeros((np.count_nonzero(loose), len(tight)))) + matrix[loose][:, basic] @ upper_part
    )
    whole = np.concatenate([upper_part, lower_part])
    tableau = np.zeros((len(whole) + 1, size + 1))
    tableau[:-1, :-1] = whole[:, :size]
    own_basic = flips.own_row[:, basic]

    def with_own_row(part: slice, own: Floats) -> Floats:
        return np.column_stack(
            [whole[:, part].T, own + np.einsum("ij,ji->i", own_basic, upper_part[:, part])]
        )

    left, right = np.zeros((count, 2, len(tableau))), np.zeros((count, 2, size + 1))
    left[:, 0], right[:, 0, -1] = with_own_row(slice(size, size + count), flips.own_slope), 1.0
    left[:, 1, -1], right[:, 1, :-1] = 1.0, own_basic @ upper_part[:, :size]
    right[:, 1, :move_count] += flips.own_row[:, resting]

    def per_flip(shared: Floats, own: Floats | float) -> Floats:
        array = np.empty((count, len(shared) + 1))
        array[:, :-1], array[:, -1] = shared, own
        return array

    push = np.where(flips.push_price > 0, flips.push_range[0], flips.push_range[1]) * (flips.push_price != 0)
    batch = Batch(
        objective=flips.push_price * push - duals[tight] @ flips.offset[tight],
        reduced_cost=per_flip(np.append(moves.cost[resting], duals[tight]), flips.push_price),
        value=per_flip(np.zeros(size), push),
        lower=per_flip(np.append(moves.lower[resting], np.minimum(room[0, tight], 0.0)), flips.push_range[0]),
        upper=per_flip(np.append(moves.upper[resting], np.maximum(room[1, tight], 0.0)), flips.push_range[1]),
        basic_value=with_own_row(slice(size + count, None), flips.own_flow) + left[:, 0] * push[:, None],
        basic_lower=per_flip(np.append(moves.lower[basic], room[0, loose]), 0.0),
        basic_upper=per_flip(np.append(moves.upper[basic], room[1, loose]), 0.0),
        left=left,
        right=right,
    )
    return solve_batch(tableau, batch, cutoff, _PIVOTS)
