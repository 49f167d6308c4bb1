"""Lower bounds on the cost after one opening or one split, for many of them at once and without an LP.

By `contingency.update`, the action with column d makes each limited flow

    f(x) - P d (d' f(x) - p(x)) / (d' P d)

with f, p and P as they are after the limit's contingency. That is linear in the dispatch x. So any prices mu
on those limits give a Lagrangian bound, in which each unit is on its own:

    cost >= min over x within its bounds of    cost(x) + mu @ (limits - flows(x)) + the other rows' duals

An LP finds the prices for one action, and they serve for all that are like it. Its limits are soft, so an
infeasible action has prices too. A *table* has a row for each flow or port: per unit of each of the n columns
that inject, and then the constant. C counts actions, G the bays or branches of a `Group`, and R limits.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_switching.contingency.dc import Scan
from pp_switching.contingency.losses import row_of
from pp_switching.contingency.update import pivot, respond
from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.factors import Factors
from pp_switching.opf.lp import DenseRows, Lp
from pp_switching.opf.monitoring import NONE_MONITORED, limit_range
from pp_switching.opf.ptdf_lp import PtdfOpf

_FAR = 1e8  # MW; stands in for a missing bound, as in `ptdf_lp`
_PENALTY = 30  # of a soft limit, in times the dearest cost
_PIECES = np.array([-1.0, -0.3, -0.1, -0.03, 0.0, 0.03, 0.1, 0.3, 1.0])  # of a square, as shares of its range
_NUMBERS_AT_ONCE, _KEPT_NUMBERS = 100_000, 30_000_000
_PASSED = 1e-4  # MW beyond a hard limit, which is more than any solve lets pass


class Group(NamedTuple):
    """An action's column d is a sum of the rows of `signs`."""

    branches: Ints  # (B,)
    ports: Ints  # (Q,)
    signs: Floats  # (G, B + Q)
    weights: Floats  # (G, B) ``b d``, scaled as in `contingency.update`


class _Outage(NamedTuple):
    """It adds ``q[sources] @ spread`` to the (K + P,) flows and ports q, and then takes what it loses."""

    sources: Ints  # (J,) at least one
    spread: Floats  # (J, K + P)
    lost: dict[int, float]  # shares, by position in q


class _Limited(NamedTuple):
    """R limits in T states, each of which is a snapshot after a contingency."""

    state: Ints  # (R,)
    flow: Floats  # (R, n + 1) a table
    change: Floats  # (R, G) ``P d``
    coupler: Floats  # (T, G, n + 1) ``d' f - p``
    coupling: Floats  # (T, G, G) ``d' P d``

    def slopes(self, chosen: Floats) -> Floats:
        """(C, T)"""
        pairs = (chosen[:, :, None] * chosen[:, None]).reshape(len(chosen), -1)
        return pivot(pairs @ self.coupling.reshape(-1, pairs.shape[1]).T)


@dataclass(frozen=True, eq=False)
class Prices:
    """What a bound needs of an LP's optimum. Only the limits that have a price are kept."""

    limits: Ints  # (R, 4) as in `opf.monitoring`
    duals: Floats  # (R,)
    values: Floats  # (n,)
    slopes: Floats  # (n,) of the cost there, less the duals of the other rows
    constant: float  # the cost there, plus ``mu @ limits``


class Tables:
    """The flows and the dispatch of the unswitched grid, in the columns that inject."""

    def __init__(self, problem: Problem, factors: list[Factors]) -> None:
        self.problem, self.factors = problem, factors
        dispatch, opf = problem.dispatch, PtdfOpf(problem)
        self._program = program = opf.lp.program
        self._lp = Lp(program, presolve=False)
        (count, nodes), ports = dispatch.demand.shape, len(dispatch.port_node)
        by_port = sparse.eye_array(ports, len(problem.grid.branches) + ports, k=len(problem.grid.branches))
        terms = [dispatch.in_columns(by_port.tocoo(), snapshot) for snapshot in range(count)]
        matrix = sparse.vstack([dispatch.injections, *(rows for rows, _ in terms)], format="csc")
        fixed = matrix @ opf.held + np.concatenate([-dispatch.demand.ravel(), *(own for _, own in terms)])
        is_used = (np.diff(matrix.indptr) > 0) | (dispatch.program.square != 0)
        self._columns = np.flatnonzero(is_used[opf.columns])  # of the LP
        self.width = len(self._columns) + 1
        table = sparse.hstack([matrix[:, opf.columns[self._columns]], sparse.csc_array(fixed[:, None])])
        table, first_port = table.tocsr(), count * nodes
        self._nodes = [table[at * nodes : (at + 1) * nodes].T.tocsr() for at in range(count)]
        self._ports = [table[first_port + at * ports : first_port + (at + 1) * ports] for at in range(count)]
        self._by_shifts = [
            own.power_flow(np.zeros((1, nodes)), shift[None])[0][0]
            for own, shift in zip(factors, problem.grid.shift, strict=True)
        ]
        position = np.full(dispatch.program.column_count + 1, -1)
        position[opf.columns] = np.arange(len(opf.columns))
        self._overload, self._held_overload = (
            position[dispatch.overload],
            pick(opf.held, dispatch.overload, 0),
        )
        self._balances = program.matrix[len(dispatch.local_rows) :][:, self._columns].toarray()
        self._square = program.square[self._columns]
        self._range = np.clip([program.lower[self._columns], program.upper[self._columns]], -_FAR, _FAR)
        self._penalty = _PENALTY * max(np.abs(program.cost).max(initial=0.0), program.typical_cost)
        self._rows: dict[tuple[int, int], Floats] = {}
        self._outages: dict[tuple[int, int], _Outage] = {}

    def table(self, snapshot: int, quantities: Ints) -> Floats:
        """(quantities, n + 1) for positions among the K flows and then the P ports."""
        width, count = self.width, len(self.problem.grid.branches)
        if len(self._rows) * width > _KEPT_NUMBERS:
            self._rows.clear()
        keys = [(snapshot, quantity) for quantity in quantities.tolist()]
        if len(new := np.unique([key[1] for key in keys if key not in self._rows])):
            branches, nodes = new[new < count], self._nodes[snapshot]
            flows = (nodes @ self.factors[snapshot].ptdf(branches)[:, : nodes.shape[1]].T).T
            flows[:, -1] += self._by_shifts[snapshot][branches]
            rows = [*flows, *self._ports[snapshot][new[new >= count] - count].toarray()]
            self._rows.update(zip([(snapshot, quantity) for quantity in new.tolist()], rows, strict=True))
        return np.array([self._rows[key] for key in keys]).reshape(-1, width)

    def outage(self, snapshot: int, number: int) -> _Outage:
        if (known := self._outages.get((snapshot, number))) is not None:
            return known
        count = len(self.problem.grid.branches)
        size = count + len(self.problem.dispatch.port_node)
        if number == NO_OUTAGE or (contingencies := self.problem.contingencies) is None:
            return _Outage(np.zeros(1, dtype=int), np.zeros((1, size)), {})
        scan = Scan(contingencies, snapshot, self.factors[snapshot])
        losses, transfers = scan.losses, scan.losses.transfers
        shares = losses.branches[[number]]
        lost = dict(zip(shares.indices.tolist(), shares.data.tolist(), strict=True))
        lost |= dict.fromkeys((count + row_of(losses.ports, number)).tolist(), 1.0)
        own = np.arange(*transfers.first[number : number + 2])
        source = np.where(transfers.port[own] >= 0, count + transfers.port[own], transfers.branch[own])
        spread = np.zeros((len(sources := np.unique(np.maximum(source, 0))), size))
        kept = np.ones(count)
        kept[shares.indices] -= shares.data
        for row, quantity in zip(spread, sources, strict=True):
            unit, these = 1.0 * (np.arange(size) == quantity), own[source == quantity]
            (after,) = scan.flows(unit[:count], unit[count:], np.array([number]))
            row[:count] = after.flow[0] / np.where(kept > 0, kept, 1.0) - unit[:count]
            row[count + losses.takers] = -transfers.sign[these] @ losses.shares[losses.share_row[these]]
        if len(self._outages) * size > _KEPT_NUMBERS:
            self._outages.clear()
        return self._outages.setdefault((snapshot, number), _Outage(sources, spread, lost))

    def prices(self, limits: Ints, table: Floats, clock: Clock) -> Prices | None:
        """Of the LP with these limits on the flows of the (R, n + 1) table. None if it has no dispatch."""
        program, columns, (snapshot, branch, _, side) = self._program, self._columns, limits.T
        overload = self._overload[snapshot, branch]
        sides = limit_range(self.problem.limits, limits) + side * self._held_overload[snapshot, branch]
        dense = np.column_stack([table[:, :-1], -side * (overload >= 0)])
        places = np.column_stack([np.broadcast_to(columns, table[:, :-1].shape), overload])
        self._lp.load()
        self._lp.set_bounds(columns, *self._range)
        rows = DenseRows([(dense, places)], *(sides - table[:, -1]))
        self._lp.add_soft_rows(rows, np.full(len(limits), self._penalty))
        clock.count()
        if (vertex := self._lp.solve(clock.seconds_left)) is None:
            return None
        duals, values = vertex.added_duals, vertex.values
        binding = np.where(duals > 0, *sides) + side * pick(values, overload, 0.0)
        kept = (duals != 0) & np.isfinite(binding)
        slopes = program.cost + 2 * program.square * values - vertex.row_duals @ program.matrix
        constant = vertex.objective + float(duals[kept] @ binding[kept])
        return Prices(limits[kept], duals[kept], values[columns], slopes[columns], constant)

    @cached_property
    def without_limits(self) -> Prices | None:
        return self.prices(NONE_MONITORED, np.zeros((0, self.width)), Clock())

    def rebalanced(self, values: Floats, slopes: Floats) -> Floats:
        """(C, n) with the balances priced by the merit order. Any other price gives a weaker bound."""
        square, room, every = self._square, self._range - values, np.arange(len(slopes))
        edges = room
        if square.any():
            inner = np.clip(_PIECES[1:-1, None] * np.minimum(room[1] - room[0], 1e3), *room)
            edges = np.vstack([room[0], inner, room[1]])
        for balance in self._balances:
            if not len(own := np.flatnonzero(balance)):
                continue
            net, ends = balance[own], edges[:, own]
            price = (slopes[:, None, own] + square[own] * (ends[1:] + ends[:-1])) / net
            order = (price := price.reshape(len(slopes), -1)).argsort(axis=1)
            served = np.abs(np.diff(ends, axis=0) * net).ravel()[order].cumsum(axis=1)
            marginal = (served[:, :-1] < -(ends * net).min(axis=0).sum()).sum(axis=1)
            slopes = slopes - price[every, order[every, marginal], None] * balance
        return slopes

    def least_change(self, values: Floats, slopes: Floats) -> Floats:
        """(C,) of ``slopes @ dx + square @ dx**2``, where ``values + dx`` is within the bounds."""
        square, room = self._square, self._range - values
        steps, curved = np.where(slopes > 0, room[0], room[1]), square > 0
        steps[:, curved] = np.clip(-slopes[:, curved] / (2 * square[curved]), *room[:, curved])
        return np.einsum("cn,cn->c", slopes, steps) + steps[:, curved] ** 2 @ square[curved]


class ActionBounds:
    """For the actions of one group, which are (C, G) masks of its rows."""

    def __init__(self, tables: Tables, group: Group) -> None:
        self._tables, self._group = tables, group
        self._own = np.append(group.branches, len(tables.problem.grid.branches) + group.ports)

    def _before(self, snapshot: int, quantities: Ints) -> Floats:
        """(quantities, n + 1 + G) their table and their ``P d``.

        The latter is a flow round loops, so a contingency diverts it as it does any flow.
        """
        factors, (branches, _, _, weights) = self._tables.factors[snapshot], self._group
        change = respond(factors, branches, weights * factors.closed[branches])[0]
        is_flow = quantities < change.shape[1]
        change = change[:, quantities * is_flow] * is_flow
        return np.hstack([self._tables.table(snapshot, quantities), change.T])

    def _in_snapshot(self, snapshot: int, limits: Ints) -> tuple[Ints, Floats, Floats]:
        """Each limit's state, `_before` for each limit in its state, and ``d'`` times it in each state."""
        numbers, state = np.unique(limits[:, 2], return_inverse=True)
        outages = [self._tables.outage(snapshot, number) for number in numbers.tolist()]
        sizes, signs, own = np.array([len(one.sources) for one in outages]), self._group.signs, self._own
        first, sources = np.cumsum(sizes) - sizes, np.concatenate([one.sources for one in outages])
        before = self._before(snapshot, np.concatenate([sources, own, limits[:, 1]]))
        at_sources, at_own, limited = np.split(before, [len(sources), len(sources) + len(own)])
        for row, at, branch in zip(limited, state.tolist(), limits[:, 1].tolist(), strict=True):
            _, spread, lost = outages[at]
            row += spread[:, branch] @ at_sources[first[at] : first[at] + len(spread)]
            row *= 1.0 - lost.get(branch, 0.0)
        places = own.tolist()
        kept = 1.0 - np.array([[one.lost.get(place, 0.0) for place in places] for one in outages])
        spread = np.concatenate([one.spread[:, own] for one in outages]) * kept.repeat(sizes, axis=0)
        diverted = np.add.reduceat((spread @ signs.T)[:, :, None] * at_sources[:, None], first)
        return state, limited, (signs * kept[:, None]) @ at_own + diverted

    def _limited(self, limits: Ints) -> _Limited:
        width, count = self._tables.width, len(self._group.signs)
        state, limited = np.zeros(len(limits), dtype=int), np.zeros((len(limits), width + count))
        couplers = np.zeros((0, count, width + count))
        for snapshot in np.unique(limits[:, 0]).tolist():
            rows = limits[:, 0] == snapshot
            state[rows], limited[rows], more = self._in_snapshot(snapshot, limits[rows])
            state[rows] += len(couplers)
            couplers = np.concatenate([couplers, more])
        return _Limited(state, *np.split(limited, [width], axis=1), *np.split(couplers, [width], axis=2))

    def prices(self, limits: Ints, chosen: Flags, clock: Clock) -> Prices | None:
        """Of the LP with these limits after one (G,) action."""
        state, flow, change, coupler, coupling = self._limited(limits)
        angle = chosen @ coupler / pivot(chosen @ coupling @ chosen)[:, None]
        return self._tables.prices(limits, flow - (change @ chosen)[:, None] * angle[state], clock)

    def bounds(self, prices: Prices, chosen: Flags, enough: float = np.inf) -> Floats:
        """(C,) on the cost, if each action leaves all the priced limits in place. Rougher above `enough`."""
        limited = self._limited(prices.limits)
        size = len(chosen) * max(self._tables.width, len(prices.limits), chosen.shape[1] ** 2)
        blocks = np.array_split(chosen, min(1 + size // _NUMBERS_AT_ONCE, len(chosen)))
        return np.concatenate([self._of_block(prices, limited, 1.0 * block, enough) for block in blocks])

    def _of_block(self, prices: Prices, limited: _Limited, chosen: Floats, enough: float) -> Floats:
        tables, (state, flow, change, coupler, _) = self._tables, limited
        by_state = (state == np.arange(len(coupler))[:, None]) * prices.duals @ change
        diverted = chosen @ by_state.T / limited.slopes(chosen)
        weights = (diverted[:, :, None] * chosen[:, None]).reshape(len(chosen), -1)
        priced = prices.duals @ flow - weights @ coupler.reshape(-1, tables.width)
        there = prices.constant - priced @ np.append(prices.values, 1.0)
        slopes = prices.slopes - priced[:, :-1]
        least = there + tables.least_change(prices.values, slopes)
        if len(low := np.flatnonzero(least < enough)):
            slopes = tables.rebalanced(prices.values, slopes[low])
            least[low] = there[low] + tables.least_change(prices.values, slopes)
        return least


class FixedBounds(ActionBounds):
    """A fixed dispatch needs no duals: the bound is what the overloads of the given limits cost."""

    def prices(self, limits: Ints, chosen: Flags, clock: Clock) -> Prices | None:
        if (free := self._tables.without_limits) is None:
            return None
        columns = self._tables.problem.dispatch.overload[limits[:, 0], limits[:, 1]]
        return replace(free, limits=limits[np.argsort(columns, kind="stable")])

    def _of_block(self, prices: Prices, limited: _Limited, chosen: Floats, enough: float) -> Floats:
        problem, point, limits = self._tables.problem, np.append(prices.values, 1.0), prices.limits
        angle = chosen @ (limited.coupler @ point).T / limited.slopes(chosen)
        flow = limited.flow @ point - chosen @ limited.change.T * angle[:, limited.state]
        is_hard, program = limits[:, 3] == 0, problem.dispatch.program
        lower, upper = limit_range(problem.limits, limits[is_hard])
        hard, priced = flow[:, is_hard], limits[~is_hard].T
        fails = ((hard < lower - _PASSED) | (hard > upper + _PASSED)).any(axis=1)
        columns, first = np.unique(problem.dispatch.overload[priced[0], priced[1]], return_index=True)
        excess = np.abs(flow[:, ~is_hard]) - problem.limits.rating(*priced[:3])
        if len(columns) < len(priced.T):
            excess = np.maximum.reduceat(excess, first, axis=1)
        fails |= (excess > program.upper[columns] + _PASSED).any(axis=1)
        cost = np.maximum(excess - program.lower[columns], 0.0) @ program.cost[columns]
        return np.where(fails, np.inf, prices.constant + cost)
