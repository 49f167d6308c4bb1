"""A small linear model of one snapshot around an optimum, in which B chosen branches can be flipped.

It guides the search and proves nothing. Its variables are M redispatch steps d, those closest to being
marginal, and a flow-cancelling transaction t for each flip (see `network.factors`). Its R rows are the
islands' balances and the limits closest to binding. Everything else is priced at the optimum's duals:

    minimise    redispatch.cost @ d + law_price @ t + duals @ (change of the rows)
    such that   room[0] <= matrix @ d + by_transaction @ t + offset @ flipped <= room[1]
                flips.flow + by_redispatch @ d + flips.slope * t = 0      for a flipped branch; else t = 0

`offset` is how a flip changes the LODFs of the limits after outages, at the present dispatch.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.factors import Factors, Update
from pp_switching.opf.monitoring import (
    NO_OUTAGE,
    limit_range,
    lodf_of,
    ptdf_of,
)
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.ptdf_lp import Injectors

_REDISPATCH_STEPS = 70
_THREATENED = 100
_SNAPSHOTS = 6
_MILLIRAD = 1e3  # brings angles to the size of flows in MW
_CURVE = np.array([0.0, 0.01, 0.1, 1.0])  # a square's chords end at these shares of the range
_BRIDGE = 1e-7  # less than this share of a transfer can go round the branch


@dataclass(frozen=True, eq=False)
class Redispatch:
    """Changes of injection columns, with the range and the reduced cost of each."""

    injector: Ints
    lower: Floats
    upper: Floats
    cost: Floats


@dataclass(frozen=True, eq=False)
class Flips:
    update: Update
    branches: Ints  # (B,)
    response: Floats  # (B, X) angles per MW sent from end to end
    flow: Floats  # (B,) MW that the branch carries, or would if it were closed
    slope: Floats  # (B,)
    is_bridge: Flags  # (B,)

    @property
    def transaction(self) -> Floats:
        """At the present dispatch."""
        return -self.flow / self.slope


@dataclass(frozen=True, eq=False)
class ReducedModel:
    snapshot: int
    redispatch: Redispatch
    flips: Flips
    balances: int  # the first rows
    matrix: Floats  # (R, M)
    by_transaction: Floats  # (R, B)
    offset: Floats  # (R, B)
    room: Floats  # (2, R)
    duals: Floats  # (R,)
    by_redispatch: Floats  # (B, M)
    transaction_range: Floats  # (2, B)
    law_price: Floats  # (B,)
    largest_flow: float


def closed_flow(problem: Problem, optimum: Optimum) -> Floats:
    """(S, K) what each branch carries, or would at the present angles if it were closed."""
    grid = problem.grid
    across = optimum.angle.take(grid.from_node, axis=1) - optimum.angle.take(grid.to_node, axis=1)
    would = np.where(grid.present, grid.scaled_susceptance * (across - grid.shift), 0.0)
    return np.where(optimum.statuses[problem.connectivity.group], optimum.flow, would)


class ReducedModels:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        node_count = problem.grid.node_count
        matrix = problem.dispatch.injections @ sparse.diags_array(
            1.0 * (problem.dispatch.program.lower < problem.dispatch.program.upper)
        )
        matrix.eliminate_zeros()
        starts = range(0, matrix.shape[0], node_count)
        self.injectors = [Injectors(matrix[start : start + node_count]) for start in starts]
        self._far = float(np.abs(problem.dispatch.demand).sum(axis=1).max()) + 1e3

    def snapshots(self, optimum: Optimum) -> tuple[list[int], float]:
        """The most congested snapshots, and the factor from their congestion to that of all."""
        if len(optimum.flow) == 1:
            return [0], 1.0
        congestion = np.abs(optimum.law_price * optimum.flow).sum(axis=1)
        chosen = np.argsort(-congestion, kind="stable")[:_SNAPSHOTS]
        covered = congestion[chosen].sum()
        return chosen.tolist(), congestion.sum() / covered if covered > 0 else 1.0

    def around(
        self, optimum: Optimum, snapshot: int, factors: Factors, branches: Ints, watch: Ints | None = None
    ) -> ReducedModel:
        """`watch` names branches whose limits to include besides those that single flips threaten."""
        problem, grid, flow = self.problem, self.problem.grid, optimum.flow[snapshot]
        flips = self._flips(optimum, snapshot, factors, branches)
        flow_duals = pick(optimum.reduced_costs, problem.dispatch.flow[snapshot], 0.0)
        threatened, overloaded = self._threatened(snapshot, factors, flow, flips)
        wanted = flow_duals != 0
        wanted[threatened] = True
        if watch is not None:
            wanted[watch] |= factors.closed[watch]
        watched = np.flatnonzero(wanted)
        outages = (optimum.monitored[:, 0] == snapshot) & (optimum.monitored[:, 2] != NO_OUTAGE)
        outages &= factors.closed[optimum.monitored[:, 1]] & factors.closed[optimum.monitored[:, 2]]
        normal = np.column_stack([np.full(len(watched), snapshot), watched, np.full(len(watched), NO_OUTAGE)])
        monitored = np.concatenate([normal, optimum.monitored[outages]])
        duals = np.append(flow_duals[watched], optimum.monitored_duals[outages])
        lodf = lodf_of(factors, monitored)
        present = flow[monitored[:, 1]] + lodf * flow[monitored[:, 2]]

        by_node = ptdf_of(factors, monitored, lodf)
        by_transaction = -factors.across(by_node, branches)
        by_transaction += (monitored[:, 1, None] == branches) * flips.update.carries
        offset = np.zeros_like(by_transaction)
        if outages.any():
            after = slice(len(watched), None)
            by_transaction[after] += (
                lodf[after, None] * (monitored[after, 2, None] == branches) * flips.update.carries
            )
            exact = _after_outages(
                factors, monitored[after], lodf[after], flow, flips, grid.scaled_susceptance[branches]
            )
            offset[after] = exact - present[after, None] - by_transaction[after] * flips.transaction

        room = np.clip(limit_range(problem.limits, monitored) - present, -1e9, 1e9)
        tight = (duals != 0) | np.isin(monitored[:, 1], overloaded)
        if problem.limits.angle_box:
            spreads, spread_room, spread_duals = _angle_spreads(problem, optimum, snapshot, factors, flips)
            by_node = np.concatenate([by_node, spreads])
            by_transaction = np.concatenate([by_transaction, -factors.across(spreads, branches)])
            offset = np.pad(offset, ((0, len(spreads)), (0, 0)))
            room, duals = np.concatenate([room, spread_room], axis=1), np.append(duals, spread_duals)
            tight = np.append(tight, spread_duals != 0)

        injectors, island = (
            self.injectors[snapshot],
            problem.connectivity.islands[problem.connectivity.period[snapshot]],
        )
        balances = 1.0 * (island == np.unique(island[injectors.matrix.indices])[:, None])
        matrix = injectors.sensitivity(np.concatenate([balances, by_node[:, : grid.node_count]]))
        redispatch = self._redispatch(optimum, snapshot, matrix[len(balances) :][tight])
        largest_flow = float(np.abs(flow).max())
        most = 2 * (np.abs(flips.flow) + largest_flow) / np.abs(flips.slope)
        closing_range = np.clip(problem.limits.flow[:, snapshot, branches], -self._far, self._far)
        none = np.zeros((len(balances), len(branches)))
        return ReducedModel(
            snapshot=snapshot,
            redispatch=redispatch,
            flips=flips,
            balances=len(balances),
            matrix=matrix[:, redispatch.injector],
            by_transaction=np.concatenate([none, by_transaction]),
            offset=np.concatenate([none, offset]),
            room=np.concatenate([np.zeros((2, len(balances))), room], axis=1),
            duals=np.append(np.zeros(len(balances)), duals),
            by_redispatch=injectors.sensitivity(flips.response, redispatch.injector)
            * grid.scaled_susceptance[branches, None],
            transaction_range=np.where(factors.closed[branches], [-most, most], closing_range),
            law_price=optimum.law_price[snapshot, branches],
            largest_flow=largest_flow,
        )

    def _flips(self, optimum: Optimum, snapshot: int, factors: Factors, branches: Ints) -> Flips:
        update = Update(factors, branches)
        is_bridge = np.abs(update.slope) < _BRIDGE
        flow = np.where(is_bridge, 0.0, closed_flow(self.problem, optimum)[snapshot, branches])
        return Flips(
            update, branches, update.response, flow, np.where(is_bridge, 1.0, update.slope), is_bridge
        )

    def _threatened(self, snapshot: int, factors: Factors, flow: Floats, flips: Flips) -> tuple[Ints, Ints]:
        """The branches that single flips would load most at the present dispatch, and those they overload."""
        angles = np.multiply(flips.response.T, -flips.transaction, dtype=np.float32, order="C")
        change = angles[factors.base.starts]
        change -= angles[factors.base.ends]
        change[flips.branches, np.arange(len(flips.branches))] = 0.0
        change = np.ascontiguousarray(change.T)
        extremes = flow + np.array([change.min(axis=0), change.max(axis=0)]) * factors.susceptance
        lower, upper = self.problem.limits.flow[:, snapshot]
        room = np.minimum(upper - extremes.max(axis=0), extremes.min(axis=0) - lower)
        room /= np.abs(extremes).max(axis=0) + 1.0
        close = np.flatnonzero(factors.closed & (room < 0.4))
        close = close[np.argsort(room[close], kind="stable")[:_THREATENED]]
        return close, close[room[close] < 0]

    def _redispatch(self, optimum: Optimum, snapshot: int, effects: Floats) -> Redispatch:
        """All marginal columns, and those that shift most flow on the tight limits for the least money."""
        program, columns = self.problem.dispatch.program, self.injectors[snapshot].columns
        lower = np.clip(program.lower[columns] - optimum.values[columns], -self._far, 0.0)
        upper = np.clip(program.upper[columns] - optimum.values[columns], 0.0, self._far)
        cost = optimum.reduced_costs[columns]
        marginal = np.abs(cost) <= 1e-8 * program.typical_cost
        chosen = np.arange(len(columns))
        if len(columns) > (count := np.count_nonzero(marginal) + _REDISPATCH_STEPS):
            effect = np.abs(effects - effects.mean(axis=1, keepdims=True)).max(axis=0, initial=0.0) + 0.1
            worth = effect * np.sqrt(upper - lower) / (np.abs(cost) + 0.01 * program.typical_cost)
            chosen = np.argsort(np.where(marginal, -np.inf, -worth), kind="stable")[:count]
        redispatch = Redispatch(chosen, lower[chosen], upper[chosen], np.where(marginal, 0.0, cost)[chosen])
        square = program.square[columns[chosen]]
        return _with_chords(redispatch, square) if square.any() else redispatch


def _angle_spreads(
    problem: Problem, optimum: Optimum, snapshot: int, factors: Factors, flips: Flips
) -> tuple[Floats, Floats, Floats]:
    """The angle box as limits on pairs of a high and a low node: their rows by node, room and duals."""
    angle, island = (
        optimum.angle[snapshot],
        problem.connectivity.islands[problem.connectivity.period[snapshot]],
    )
    priced = optimum.reduced_costs[problem.dispatch.angle[snapshot]]
    after, order = angle - flips.response[:, : len(angle)] * flips.transaction[:, None], np.argsort(angle)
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
    bounds = problem.dispatch.bounds(problem.dispatch.angle[snapshot])
    room = np.array([bounds[0][high] - bounds[1][low], bounds[1][high] - bounds[0][low]]) - (
        angle[high] - angle[low]
    )
    return factors.angles(injection), room * _MILLIRAD, np.array(list(duals.values()))[kept] / _MILLIRAD


def _with_chords(redispatch: Redispatch, square: Floats) -> Redispatch:
    """Splits each step with a square in its cost into a flat middle and dearer steps on both sides."""
    curved = np.flatnonzero(square)
    lower, upper = redispatch.lower.copy(), redispatch.upper.copy()
    ends = (upper - lower)[curved] * _CURVE[:, None]
    slopes = square[curved] * (ends[1:-1] + ends[2:])
    up, down = (
        np.diff(np.minimum(ends, upper[curved]), axis=0),
        np.diff(np.maximum(-ends, lower[curved]), axis=0),
    )
    lower[curved], upper[curved] = down[0], up[0]
    none = np.zeros(slopes.size)
    return Redispatch(
        np.append(redispatch.injector, np.tile(redispatch.injector[curved], 2 * len(slopes))),
        np.concatenate([lower, none, down[1:].ravel()]),
        np.concatenate([upper, up[1:].ravel(), none]),
        np.concatenate(
            [
                redispatch.cost,
                (redispatch.cost[curved] + slopes).ravel(),
                (redispatch.cost[curved] - slopes).ravel(),
            ]
        ),
    )


def _after_outages(
    factors: Factors, monitored: Ints, lodf: Floats, flow: Floats, flips: Flips, flipped_susceptance: Floats
) -> Floats:
    """(limits, B) the monitored flows after both the outage and the flip, at the present dispatch."""
    watched, lost, susceptance = monitored[:, 1], monitored[:, 2], factors.susceptance
    on_watched, on_lost = factors.across(flips.response, watched).T, factors.across(flips.response, lost).T
    onto_flipped = flipped_susceptance * on_lost / Update(factors, lost).slope[:, None]
    slope = flips.slope - onto_flipped * susceptance[lost, None] * on_lost
    transaction = -(flips.flow + onto_flipped * flow[lost, None]) / np.where(
        np.abs(slope) < _BRIDGE, np.inf, slope
    )
    transaction[lost[:, None] == flips.branches] = 0.0
    by_transaction = -(
        susceptance[watched, None] * on_watched + (lodf * susceptance[lost])[:, None] * on_lost
    )
    after = (flow[watched] + lodf * flow[lost])[:, None] + by_transaction * transaction
    return np.where(watched[:, None] == flips.branches, 0.0, after)
