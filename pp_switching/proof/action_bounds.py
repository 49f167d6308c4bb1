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

from dataclasses import dataclass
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
from pp_switching.opf.monitoring import limit_range
from pp_switching.opf.ptdf_lp import PtdfOpf

_FAR = 1e8  # MW; stands in for a missing bound, as in `ptdf_lp`
_PENALTY = 30  # of a soft limit, in times the dearest cost
_PIECES = np.array([-1.0, -0.3, -0.1, -0.03, 0.0, 0.03, 0.1, 0.3, 1.0])  # of a square, as shares of its range
_NUMBERS_AT_ONCE, _KEPT_NUMBERS = 50_000, 10_000_000


class Group(NamedTuple):
    """An action's column d is a sum of the rows of `signs`."""

    branches: Ints  # (B,)
    ports: Ints  # (Q,)
    signs: Floats  # (G, B + Q)
    weights: Floats  # (G, B) ``b d``, scaled as in `contingency.update`


class _Outage(NamedTuple):
    """It makes ``kept * q + spread @ q[sources]`` of the (K + P,) flows and ports q."""

    kept: Floats
    spread: Floats
    sources: Ints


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
        width, count = len(self._columns) + 1, len(self.problem.grid.branches)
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
        count = len(self.problem.grid.branches)
        size = count + len(self.problem.dispatch.port_node)
        if len(self._outages) * size > _KEPT_NUMBERS:
            self._outages.clear()
        if (known := self._outages.get((snapshot, number))) is not None:
            return known
        outage = _Outage(np.ones(size), np.zeros((size, 0)), np.zeros(0, dtype=int))
        if number != NO_OUTAGE and (contingencies := self.problem.contingencies) is not None:
            scan, kept = Scan(contingencies, snapshot, self.factors[snapshot]), outage.kept
            losses, transfers = scan.losses, scan.losses.transfers
            kept[:count] -= losses.branches[[number]].toarray()[0]
            kept[count + row_of(losses.ports, number)] = 0.0
            own = np.arange(*transfers.first[number : number + 2])
            source = np.where(transfers.port[own] >= 0, count + transfers.port[own], transfers.branch[own])
            spread = np.zeros((size, len(sources := np.unique(source[source >= 0]))))
            for column, quantity in zip(spread.T, sources, strict=True):
                unit, these = 1.0 * (np.arange(size) == quantity), own[source == quantity]
                (after,) = scan.flows(unit[:count], unit[count:], np.array([number]))
                column[:count] = after.flow[0] - (kept * unit)[:count]
                column[count + losses.takers] = (
                    -transfers.sign[these] @ losses.shares[losses.share_row[these]]
                )
            outage = _Outage(kept, spread, sources)
        self._outages[snapshot, number] = outage
        return outage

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
        steps, curved = np.where(slopes > 0, *room), square > 0
        steps[:, curved] = np.clip(-slopes[:, curved] / (2 * square[curved]), *room[:, curved])
        return np.einsum("cn,cn->c", slopes, steps) + steps[:, curved] ** 2 @ square[curved]


class ActionBounds:
    """For the actions of one group, which are (C, G) masks of its rows."""

    def __init__(self, tables: Tables, group: Group) -> None:
        self._tables, self._group, self._count = tables, group, len(tables.problem.grid.branches)
        self._changes: dict[int, Floats] = {}
        self._couplers: dict[tuple[int, int], tuple[Floats, Floats]] = {}

    def _change(self, snapshot: int) -> Floats:
        """(K + P, G) ``P d``. It is a flow round loops, so a contingency diverts it as it does any flow."""
        if snapshot not in self._changes:
            factors, (branches, _, _, weights) = self._tables.factors[snapshot], self._group
            weights = weights * factors.closed[branches]
            ports = len(self._tables.problem.dispatch.port_node)
            self._changes[snapshot] = np.pad(respond(factors, branches, weights)[0].T, ((0, ports), (0, 0)))
        return self._changes[snapshot]

    def _after(self, state: tuple[int, int], quantities: Ints) -> tuple[Floats, Floats]:
        """Their table and their ``P d``, in a snapshot after a contingency."""
        kept, spread, sources = self._tables.outage(*state)
        needed, count = np.append(quantities, sources), len(quantities)
        table, change = (
            kept[quantities, None] * before[:count] + spread[quantities] @ before[count:]
            for before in (self._tables.table(state[0], needed), self._change(state[0])[needed])
        )
        return table, change

    def _coupler(self, state: tuple[int, int]) -> tuple[Floats, Floats]:
        """(G, n + 1) ``d' f - p`` and (G, G) ``d' P d``."""
        if state not in self._couplers:
            branches, ports, signs, _ = self._group
            table, change = self._after(state, np.append(branches, self._count + ports))
            self._couplers[state] = signs @ table, signs @ change
        return self._couplers[state]

    def _by_state(self, limits: Ints) -> list[tuple[list[int], Floats, Floats, Floats, Floats]]:
        """The positions of each state's limits, with `_after` and `_coupler`."""
        positions: dict[tuple[int, int], list[int]] = {}
        for position, (snapshot, _, contingency, _) in enumerate(limits.tolist()):
            positions.setdefault((snapshot, contingency), []).append(position)
        return [
            (own, *self._after(state, limits[own, 1]), *self._coupler(state))
            for state, own in positions.items()
        ]

    def prices(self, limits: Ints, chosen: Flags, clock: Clock) -> Prices | None:
        """Of the LP with these limits after one (G,) action."""
        table = self._tables.table(0, 0 * limits[:, 1])
        for own, before, change, coupler, coupling in self._by_state(limits):
            table[own] = before - np.outer(change @ chosen, chosen @ coupler) / pivot(
                chosen @ coupling @ chosen
            )
        return self._tables.prices(limits, table, clock)

    def bounds(self, prices: Prices, chosen: Flags, enough: float = np.inf) -> Floats:
        """(C,) on the cost, if each action leaves all the priced limits in place. Rougher above `enough`."""
        states, point, bounds = self._by_state(prices.limits), np.append(prices.values, 1.0), []
        tables = self._tables
        for block in np.array_split(1.0 * chosen, 1 + len(chosen) * len(point) // _NUMBERS_AT_ONCE):
            priced = np.zeros((len(block), len(point)))
            for own, before, change, coupler, coupling in states:
                slope = pivot(((block @ coupling) * block).sum(axis=1))
                diverted = block @ (prices.duals[own] @ change) / slope
                priced += prices.duals[own] @ before - (diverted[:, None] * block) @ coupler
            there, slopes = prices.constant - priced @ point, prices.slopes - priced[:, :-1]
            least = there + tables.least_change(prices.values, slopes)
            if len(low := np.flatnonzero(least < enough)):
                slopes = tables.rebalanced(prices.values, slopes[low])
                least[low] = there[low] + tables.least_change(prices.values, slopes)
            bounds.append(least)
        return np.concatenate(bounds)
