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
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pp_switching.core.grid import Floats, Ints
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.factors import Factors
from pp_switching.opf.angle_box import MILLIRAD
from pp_switching.opf.monitoring import is_flow_range, limit_range, lodf_of, lost_branch, other_terms, ptdf_of
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.ptdf_lp import Injectors, on_columns
from pp_switching.screening.flips import Flips, PostContingency

_REDISPATCH_STEPS = 70
_THREATENED = 100
_SNAPSHOTS = 6
_TIGHT_BOX = 0.7  # of the angle box; while the angles spread less, it is left out
_CURVE = np.array([0.0, 0.01, 0.1, 1.0])  # a square's chords end at these shares of the range


@dataclass(frozen=True, eq=False)
class Steps:
    """Changes of injection columns, with the range and the reduced cost of each."""

    injector: Ints
    lower: Floats
    upper: Floats
    cost: Floats

    def extended(self, lower: Floats, upper: float, cost: Floats, typical_cost: float) -> "Steps":
        """With steps at the end that have no injector."""
        cost = np.where(np.abs(cost) <= 1e-8 * typical_cost, 0.0, cost)
        uppers = np.append(self.upper, np.full(len(cost), upper))
        return Steps(self.injector, np.append(self.lower, lower), uppers, np.append(self.cost, cost))


@dataclass(frozen=True, eq=False)
class ReducedModel:
    snapshot: int
    redispatch: Steps
    flips: Flips
    balances: int  # the first rows
    monitored: Ints  # the limits that follow them
    matrix: Floats  # (R, M)
    by_transaction: Floats  # (R, B)
    offset: Floats  # (R, B)
    room: Floats  # (2, R)
    duals: Floats  # (R,)
    by_redispatch: Floats  # (B, M)
    transaction_range: Floats  # (2, B)
    law_price: Floats  # (B,)
    largest_flow: float
    flow_range: Floats  # (2, K)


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
        self._tight_spread = (
            _TIGHT_BOX * np.diff(problem.dispatch.bounds(problem.dispatch.angle), axis=0).min()
        )
        self._far = float(np.abs(problem.dispatch.demand).sum(axis=1).max()) + 1e3

    def snapshots(self, optimum: Optimum) -> tuple[list[int], float]:
        """The most congested snapshots, and the factor from their congestion to that of all."""
        if len(optimum.flow) == 1:
            return [0], 1.0
        congestion = np.abs(optimum.law_price * optimum.flow).sum(axis=1)
        chosen = np.argsort(-congestion, kind="stable")[:_SNAPSHOTS]
        covered = congestion[chosen].sum()
        return chosen.tolist(), congestion.sum() / covered if covered > 0 else 1.0

    def flow_range(self, optimum: Optimum, snapshot: int) -> Floats:
        """(2, K) MW. A priced rating counts as hard here, unless it is passed and so monitored already."""
        limits = self.problem.limits
        if not limits.priced:
            return limits.flow[:, snapshot]
        most = limits.normal[snapshot] + pick(optimum.values, self.problem.dispatch.overload[snapshot], 0.0)
        in_snapshot = optimum.monitored[
            (optimum.monitored[:, 0] == snapshot) & (optimum.monitored[:, 2] == NO_OUTAGE)
        ]
        most[in_snapshot[in_snapshot[:, 3] != 0, 1]] = np.inf
        return np.clip(limits.flow[:, snapshot], -most, most)

    def around(
        self, optimum: Optimum, snapshot: int, factors: Factors, branches: Ints, watch: Ints | None = None
    ) -> ReducedModel:
        """`watch` names branches whose limits to include besides those that single flips threaten."""
        problem, grid, flow = self.problem, self.problem.grid, optimum.flow[snapshot]
        flips = Flips.of(problem, optimum, snapshot, factors, branches)
        flow_range = self.flow_range(optimum, snapshot)
        flow_duals = pick(optimum.reduced_costs, problem.dispatch.flow[snapshot], 0.0)
        threatened, overloaded = self._threatened(flow_range, factors, flow, flips)
        wanted = flow_duals != 0
        wanted[threatened] = True
        if watch is not None:
            wanted[watch] |= factors.closed[watch]
        watched = np.flatnonzero(wanted)
        known = optimum.monitored
        kept = (known[:, 0] == snapshot) & ~is_flow_range(known) & factors.closed[known[:, 1]]
        kept &= np.append(factors.closed, True)[lost_branch(problem, known)]
        normal = np.column_stack(np.broadcast_arrays(snapshot, watched, NO_OUTAGE, 0))
        monitored = np.concatenate([normal, known[kept]])
        duals = np.append(flow_duals[watched], optimum.monitored_duals[kept])
        lost, side = lost_branch(problem, monitored), monitored[:, 3]
        lodf = lodf_of(factors, monitored, lost)
        present = flow[monitored[:, 1]] + lodf * flow[lost]

        injectors, base = self.injectors[snapshot], factors.base
        nodes = np.concatenate([base.starts[branches], base.ends[branches], injectors.nodes])
        by_node = ptdf_of(factors, monitored, lost, lodf, nodes)
        on_flipped = (monitored[:, 1, None] == branches) + lodf[:, None] * (lost[:, None] == branches)
        if (other := other_terms(problem, [factors] * len(optimum.flow), monitored)) is not None:
            on_flow = on_columns(other[0], problem.dispatch.flow[snapshot])
            rows = np.flatnonzero(on_flow.any(axis=1))
            by_node[rows] += factors.weighted_ptdf(on_flow[rows])[:, nodes]
            on_flipped += on_flow[:, branches]
            present += other[0] @ optimum.values + other[1]
        at_starts, at_ends, by_node = np.split(by_node, [len(branches), 2 * len(branches)], axis=1)
        by_transaction = on_flipped * flips.update.carries - at_starts + at_ends
        offset = np.zeros_like(by_transaction)
        if (after := lost >= 0).any():
            states = PostContingency(problem, replace(optimum, monitored=monitored[after]), snapshot, factors)
            exact = flips.flows(factors, states.at(monitored[after]), states).T
            offset[after] = exact - present[after, None] - by_transaction[after] * flips.transaction

        overload = problem.dispatch.overload[snapshot, monitored[:, 1]]
        room = limit_range(problem.limits, monitored) + side * pick(optimum.values, overload, 0.0)
        room[:, : len(watched)] = flow_range[:, watched]
        room = np.clip(room - present, -1e9, 1e9)
        tight = (duals != 0) | np.isin(monitored[:, 1], overloaded)
        if problem.limits.angle_box and np.ptp(optimum.angle[snapshot]) > self._tight_spread:
            spreads, spread_room, spread_duals = _angle_spreads(problem, optimum, snapshot, factors, flips)
            by_node = np.concatenate([by_node, spreads[:, injectors.nodes]])
            by_transaction = np.concatenate([by_transaction, -factors.across(spreads, branches)])
            offset = np.pad(offset, ((0, len(spreads)), (0, 0)))
            room, duals = np.concatenate([room, spread_room], axis=1), np.append(duals, spread_duals)
            tight = np.append(tight, spread_duals != 0)

        island = problem.connectivity.islands[problem.connectivity.period[snapshot], injectors.nodes]
        balances = 1.0 * (island == np.unique(island)[:, None])
        matrix = injectors.from_own_nodes(np.concatenate([balances, by_node]))
        limits = slice(len(balances), len(balances) + len(monitored))
        if other is not None:
            matrix[limits] += on_columns(other[0], injectors.columns)
        redispatch = self._redispatch(optimum, snapshot, matrix[len(balances) :][tight])
        matrix = matrix[:, redispatch.injector]
        by_redispatch: Floats = (
            injectors.sensitivity(flips.response, redispatch.injector)
            * grid.scaled_susceptance[branches, None]
        )
        if len(columns := np.unique(overload[side != 0])):
            # Overloads are further steps, which inject nothing.
            redispatch = redispatch.extended(
                problem.dispatch.program.lower[columns] - optimum.values[columns],
                self._far,
                optimum.reduced_costs[columns],
                problem.dispatch.program.typical_cost,
            )
            matrix, by_redispatch = (
                np.pad(part, ((0, 0), (0, len(columns)))) for part in (matrix, by_redispatch)
            )
            matrix[limits, -len(columns) :] = -side[:, None] * (overload[:, None] == columns)
        largest_flow = float(np.abs(flow).max())
        most = 2 * (np.abs(flips.flow) + largest_flow) / np.abs(flips.slope)
        closing_range = np.clip(flow_range[:, branches], -self._far, self._far)
        none = np.zeros((len(balances), len(branches)))
        return ReducedModel(
            snapshot=snapshot,
            redispatch=redispatch,
            flips=flips,
            balances=len(balances),
            monitored=monitored,
            matrix=matrix,
            by_transaction=np.concatenate([none, by_transaction]),
            offset=np.concatenate([none, offset]),
            room=np.concatenate([np.zeros((2, len(balances))), room], axis=1),
            duals=np.append(np.zeros(len(balances)), duals),
            by_redispatch=by_redispatch,
            transaction_range=np.where(factors.closed[branches], [-most, most], closing_range),
            law_price=optimum.law_price[snapshot, branches],
            largest_flow=largest_flow,
            flow_range=flow_range,
        )

    def _threatened(
        self, flow_range: Floats, factors: Factors, flow: Floats, flips: Flips
    ) -> tuple[Ints, Ints]:
        """The branches that single flips would load most at the present dispatch, and those they overload."""
        angles = np.multiply(flips.response.T, -flips.transaction, dtype=np.float32, order="C")
        change = angles[factors.base.starts]
        change -= angles[factors.base.ends]
        change[flips.branches, np.arange(len(flips.branches))] = 0.0
        change = np.ascontiguousarray(change.T)
        extremes = flow + np.array([change.min(axis=0), change.max(axis=0)]) * factors.susceptance
        lower, upper = flow_range
        room = np.minimum(upper - extremes.max(axis=0), extremes.min(axis=0) - lower)
        room /= np.abs(extremes).max(axis=0) + 1.0
        close = np.flatnonzero(factors.closed & (room < 0.4))
        close = close[np.argsort(room[close], kind="stable")[:_THREATENED]]
        return close, close[room[close] < 0]

    def _redispatch(self, optimum: Optimum, snapshot: int, effects: Floats) -> Steps:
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
        redispatch = Steps(chosen, lower[chosen], upper[chosen], np.where(marginal, 0.0, cost)[chosen])
        square = program.square[columns[chosen]]
        return _with_chords(redispatch, square) if square.any() else redispatch


def _angle_spreads(
    problem: Problem, optimum: Optimum, snapshot: int, factors: Factors, flips: Flips
) -> tuple[Floats, Floats, Floats]:
    """The angle box as limits on pairs of a high and a low node: their rows by node, room and duals."""
    angle = optimum.angle[snapshot]
    island = problem.connectivity.islands[problem.connectivity.period[snapshot]]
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
    injection[np.arange(len(high)), high], injection[np.arange(len(high)), low] = MILLIRAD, -MILLIRAD
    bounds = problem.dispatch.bounds(problem.dispatch.angle[snapshot])
    room = np.array([bounds[0][high] - bounds[1][low], bounds[1][high] - bounds[0][low]]) - (
        angle[high] - angle[low]
    )
    return factors.angles(injection), room * MILLIRAD, np.array(list(duals.values()))[kept] / MILLIRAD


def _with_chords(redispatch: Steps, square: Floats) -> Steps:
    """Splits each step with a square in its cost into a flat middle and dearer steps on both sides."""
    curved = np.flatnonzero(square)
    lower, upper = redispatch.lower.copy(), redispatch.upper.copy()
    ends = (upper - lower)[curved] * _CURVE[:, None]
    slopes = square[curved] * (ends[1:-1] + ends[2:])
    up = np.diff(np.minimum(ends, upper[curved]), axis=0)
    down = np.diff(np.maximum(-ends, lower[curved]), axis=0)
    lower[curved], upper[curved] = down[0], up[0]
    none = np.zeros(slopes.size)
    return Steps(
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
