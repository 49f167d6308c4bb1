"""A small linear model of one snapshot around a solved dispatch, in which chosen branches can be flipped.

It keeps the injections that are closest to moving and the limits that are closest to binding; everything else
is priced at its duals. It guides the search and proves nothing. A flip is written as a *push*: MW sent
through the branch against the voltage law, until an opened branch carries nothing or a closed one obeys it.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.factors import Factors
from pp_switching.opf.dc import NO_OUTAGE, Point, limit_range, outage_shares
from pp_switching.opf.ptdf_lp import Injectors, limit_factors

_MOVES = 70
_THREATENED = 100
_SNAPSHOTS = 6
_MILLIRAD = 1e3  # brings angles to the size of flows in MW
_CURVE = np.array([0.0, 0.01, 0.1, 1.0])  # a square's chords end at these shares of the range
_BRIDGE = 1e-7  # less than this share of a transfer can go round the branch


@dataclass(frozen=True, eq=False)
class Moves:
    """Changes of injection columns, with the range and the reduced cost of each."""

    injector: Ints
    lower: Floats
    upper: Floats
    cost: Floats


@dataclass(frozen=True, eq=False)
class Flips:
    """Flip b is complete where ``flow[b] + by_move[b] @ moves + slope[b] * push[b] = 0``."""

    branches: Ints  # (B,)
    response: Floats  # (B, N) angles per MW sent from end to end
    flow: Floats
    slope: Floats
    stuck: Flags  # bridges

    @property
    def push(self) -> Floats:
        """At the present dispatch."""
        return -self.flow / self.slope


@dataclass(frozen=True, eq=False)
class LocalModel:
    """Its rows change by ``matrix @ moves + by_push @ pushes + offset @ flipped``; the first are balances."""

    snapshot: int
    moves: Moves
    flips: Flips
    balances: int
    matrix: Floats  # (rows, moves)
    by_push: Floats  # (rows, B)
    offset: Floats  # (rows, B)
    room: Floats  # (2, rows)
    duals: Floats  # (rows,)
    by_move: Floats  # (B, moves)
    push_range: Floats  # (2, B)
    push_price: Floats  # (B,)
    largest_flow: float


def closed_flow(problem: Problem, point: Point) -> Floats:
    """(S, K) what each branch carries, or would at the present angles if it were closed."""
    grid = problem.grid
    across = point.angle.take(grid.from_node, axis=1) - point.angle.take(grid.to_node, axis=1)
    would = np.where(grid.present, grid.susceptance * (across - grid.shift), 0.0)
    return np.where(point.topology[problem.scope.group], point.flow, would)


class LocalModels:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        node_count = problem.grid.node_count
        matrix = problem.injections @ sparse.diags_array(
            1.0 * (problem.program.lower < problem.program.upper)
        )
        matrix.eliminate_zeros()
        starts = range(0, matrix.shape[0], node_count)
        self.injectors = [Injectors(matrix[start : start + node_count]) for start in starts]
        self._far = float(np.abs(problem.demand).sum(axis=1).max()) + 1e3

    def snapshots(self, point: Point) -> tuple[list[int], float]:
        """The most congested snapshots, and the factor from their congestion to that of all."""
        if len(point.flow) == 1:
            return [0], 1.0
        congestion = np.abs(point.push_price * point.flow).sum(axis=1)
        chosen = np.argsort(-congestion, kind="stable")[:_SNAPSHOTS]
        covered = congestion[chosen].sum()
        return chosen.tolist(), congestion.sum() / covered if covered > 0 else 1.0

    def around(
        self, point: Point, snapshot: int, factors: Factors, branches: Ints, watch: Ints | None = None
    ) -> LocalModel:
        """`watch` names branches whose limits to include besides those that single flips threaten."""
        problem, grid, flow = self.problem, self.problem.grid, point.flow[snapshot]
        flips = self._flips(point, snapshot, factors, branches)
        flow_duals = pick(point.reduced_costs, problem.flow[snapshot], 0.0)
        threatened, overloaded = self._threatened(snapshot, factors, flow, flips)
        wanted = flow_duals != 0
        wanted[threatened] = True
        if watch is not None:
            wanted[watch] |= factors.closed[watch]
        watched = np.flatnonzero(wanted)
        outages = (point.limits[:, 0] == snapshot) & (point.limits[:, 2] != NO_OUTAGE)
        outages &= factors.closed[point.limits[:, 1]] & factors.closed[point.limits[:, 2]]
        normal = np.column_stack([np.full(len(watched), snapshot), watched, np.full(len(watched), NO_OUTAGE)])
        limits = np.concatenate([normal, point.limits[outages]])
        duals = np.append(flow_duals[watched], point.limit_duals[outages])
        shares = outage_shares(factors, limits)
        present = flow[limits[:, 1]] + shares * flow[limits[:, 2]]

        by_node = limit_factors(factors, limits, shares)
        by_push = -factors.across(by_node, branches)
        by_push += limits[:, 1, None] == branches
        offset = np.zeros_like(by_push)
        if outages.any():
            after = slice(len(watched), None)
            by_push[after] += shares[after, None] * (limits[after, 2, None] == branches)
            exact = _after_outages(
                factors, limits[after], shares[after], flow, flips, grid.susceptance[branches]
            )
            offset[after] = exact - present[after, None] - by_push[after] * flips.push

        room = np.clip(limit_range(problem, limits) - present, -1e9, 1e9)
        tight = (duals != 0) | np.isin(limits[:, 1], overloaded)
        if problem.options.angle_limit is not None:
            spreads, spread_room, spread_duals = _angle_spreads(problem, point, snapshot, factors, flips)
            by_node = np.concatenate([by_node, spreads])
            by_push = np.concatenate([by_push, -factors.across(spreads, branches)])
            offset = np.pad(offset, ((0, len(spreads)), (0, 0)))
            room, duals = np.concatenate([room, spread_room], axis=1), np.append(duals, spread_duals)
            tight = np.append(tight, spread_duals != 0)

        injectors, island = self.injectors[snapshot], problem.islands[problem.scope.stage[snapshot]]
        balances = 1.0 * (island == np.unique(island[injectors.matrix.indices])[:, None])
        matrix = injectors.sensitivity(np.concatenate([balances, by_node]))
        moves = self._moves(point, snapshot, matrix[len(balances) :][tight])
        largest_flow = float(np.abs(flow).max())
        most = 2 * (np.abs(flips.flow) + largest_flow) / np.abs(flips.slope)
        closing_range = np.clip(problem.flow_range[:, snapshot, branches], -self._far, self._far)
        none = np.zeros((len(balances), len(branches)))
        return LocalModel(
            snapshot=snapshot,
            moves=moves,
            flips=flips,
            balances=len(balances),
            matrix=matrix[:, moves.injector],
            by_push=np.concatenate([none, by_push]),
            offset=np.concatenate([none, offset]),
            room=np.concatenate([np.zeros((2, len(balances))), room], axis=1),
            duals=np.append(np.zeros(len(balances)), duals),
            by_move=injectors.sensitivity(flips.response, moves.injector) * grid.susceptance[branches, None],
            push_range=np.where(factors.closed[branches], [-most, most], closing_range),
            push_price=point.push_price[snapshot, branches],
            largest_flow=largest_flow,
        )

    def _flips(self, point: Point, snapshot: int, factors: Factors, branches: Ints) -> Flips:
        grid, each = self.problem.grid, np.arange(len(branches))
        response = factors.transfers(branches)
        own = response[each, grid.from_node[branches]] - response[each, grid.to_node[branches]]
        slope = np.where(factors.closed[branches], 1.0, -1.0) - grid.susceptance[branches] * own
        stuck = np.abs(slope) < _BRIDGE
        flow = np.where(stuck, 0.0, closed_flow(self.problem, point)[snapshot, branches])
        return Flips(branches, response, flow, np.where(stuck, 1.0, slope), stuck)

    def _threatened(self, snapshot: int, factors: Factors, flow: Floats, flips: Flips) -> tuple[Ints, Ints]:
        """The branches that single flips would load most at the present dispatch, and those they overload."""
        angles = np.multiply(flips.response.T, -flips.push, dtype=np.float32, order="C")
        change = angles[factors.graph.from_node]
        change -= angles[factors.graph.to_node]
        change[flips.branches, np.arange(len(flips.branches))] = 0.0
        change = np.ascontiguousarray(change.T)
        extremes = flow + np.array([change.min(axis=0), change.max(axis=0)]) * factors.susceptance
        lower, upper = self.problem.flow_range[:, snapshot]
        room = np.minimum(upper - extremes.max(axis=0), extremes.min(axis=0) - lower)
        room /= np.abs(extremes).max(axis=0) + 1.0
        close = np.flatnonzero(factors.closed & (room < 0.4))
        close = close[np.argsort(room[close], kind="stable")[:_THREATENED]]
        return close, close[room[close] < 0]

    def _moves(self, point: Point, snapshot: int, effects: Floats) -> Moves:
        """All marginal columns, and those that shift most flow on the tight limits for the least money."""
        program, columns = self.problem.program, self.injectors[snapshot].columns
        lower = np.clip(program.lower[columns] - point.values[columns], -self._far, 0.0)
        upper = np.clip(program.upper[columns] - point.values[columns], 0.0, self._far)
        cost = point.reduced_costs[columns]
        marginal = np.abs(cost) <= 1e-8 * program.typical_cost
        chosen = np.arange(len(columns))
        if len(columns) > (count := np.count_nonzero(marginal) + _MOVES):
            effect = np.abs(effects - effects.mean(axis=1, keepdims=True)).max(axis=0, initial=0.0) + 0.1
            worth = effect * np.sqrt(upper - lower) / (np.abs(cost) + 0.01 * program.typical_cost)
            chosen = np.argsort(np.where(marginal, -np.inf, -worth), kind="stable")[:count]
        moves = Moves(chosen, lower[chosen], upper[chosen], np.where(marginal, 0.0, cost)[chosen])
        square = program.square[columns[chosen]]
        return _with_chords(moves, square) if square.any() else moves


def _angle_spreads(
    problem: Problem, point: Point, snapshot: int, factors: Factors, flips: Flips
) -> tuple[Floats, Floats, Floats]:
    """The angle box as limits on pairs of a high and a low node: their rows by node, room and duals."""
    angle, island = point.angle[snapshot], problem.islands[problem.scope.stage[snapshot]]
    priced = point.reduced_costs[problem.angle[snapshot]]
    after, order = angle - flips.response * flips.push[:, None], np.argsort(angle)
    pairs = [*itertools.product(order[-3:], order[:3]), *zip(after.argmax(1), after.argmin(1), strict=True)]
    duals = dict.fromkeys(pairs, 0.0)
    # The duals of an island's angle bounds add up to zero, so they can be dealt out to pairs.
    for high, low in itertools.product(np.flatnonzero(priced < 0), np.flatnonzero(priced > 0)):
        if island[high] == island[low]:
            duals[high, low] = share = max(priced[high], -priced[low])
            priced[[high, low]] += -share, share
    high, low = np.array(list(duals)).T
    kept = (island[high] == island[low]) & (high != low)
    high, low = high[kept], low[kept]
    injection = np.zeros((len(high), len(angle)))
    injection[np.arange(len(high)), high], injection[np.arange(len(high)), low] = _MILLIRAD, -_MILLIRAD
    bounds = problem.program.lower[problem.angle[snapshot]], problem.program.upper[problem.angle[snapshot]]
    room = np.array([bounds[0][high] - bounds[1][low], bounds[1][high] - bounds[0][low]]) - (
        angle[high] - angle[low]
    )
    return factors.angles(injection), room * _MILLIRAD, np.array(list(duals.values()))[kept] / _MILLIRAD


def _with_chords(moves: Moves, square: Floats) -> Moves:
    """Splits each move with a square in its cost into a flat middle and dearer steps on both sides."""
    curved = np.flatnonzero(square)
    lower, upper = moves.lower.copy(), moves.upper.copy()
    ends = (upper - lower)[curved] * _CURVE[:, None]
    slopes = square[curved] * (ends[1:-1] + ends[2:])
    up, down = (
        np.diff(np.minimum(ends, upper[curved]), axis=0),
        np.diff(np.maximum(-ends, lower[curved]), axis=0),
    )
    lower[curved], upper[curved] = down[0], up[0]
    none = np.zeros(slopes.size)
    return Moves(
        np.append(moves.injector, np.tile(moves.injector[curved], 2 * len(slopes))),
        np.concatenate([lower, none, down[1:].ravel()]),
        np.concatenate([upper, up[1:].ravel(), none]),
        np.concatenate(
            [moves.cost, (moves.cost[curved] + slopes).ravel(), (moves.cost[curved] - slopes).ravel()]
        ),
    )


def _after_outages(
    factors: Factors, limits: Ints, shares: Floats, flow: Floats, flips: Flips, flipped_susceptance: Floats
) -> Floats:
    """(limits, B) the limited flows after both the outage and the flip, at the present dispatch."""
    watched, lost, susceptance = limits[:, 1], limits[:, 2], factors.susceptance
    on_watched, on_lost = factors.across(flips.response, watched).T, factors.across(flips.response, lost).T
    through_lost = factors.across(factors.transfers(lost), lost).diagonal() * susceptance[lost]
    onto_flipped = flipped_susceptance * on_lost / (1 - through_lost)[:, None]
    slope = flips.slope - onto_flipped * susceptance[lost, None] * on_lost
    push = -(flips.flow + onto_flipped * flow[lost, None]) / np.where(np.abs(slope) < _BRIDGE, np.inf, slope)
    push[lost[:, None] == flips.branches] = 0.0
    by_push = -(susceptance[watched, None] * on_watched + (shares * susceptance[lost])[:, None] * on_lost)
    after = (flow[watched] + shares * flow[lost])[:, None] + by_push * push
    return np.where(watched[:, None] == flips.branches, 0.0, after)
