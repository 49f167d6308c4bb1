"""Lower bounds on the cost after one more opening, for all branches at once and without an LP.

Any prices mu on the flow limits give a Lagrangian bound, the merit order with those prices added:

    cost >= min over the dispatch p of (cost - PTDF' mu) @ p + mu @ (limits - fixed flows)

with the PTDF after the opening. Prices that were optimal for a similar topology give a good one. In an angle
box, the nodes' angles follow the flows as further rows. Their prices add up to zero, so the offset drops out.
"""

from dataclasses import dataclass

import numpy as np

from pp_switching.core.grid import Floats, Ints
from pp_switching.formulation.problem import DispatchProgram
from pp_switching.network.factors import Factors, after_outage

BRIDGE = 1e-10  # less than this share of a transfer can go round the branch
_TRUSTED = 1e-6  # below this share, rounding spoils the bound
_RECENT = 32


@dataclass(frozen=True, eq=False)
class MeritOrder:
    """One snapshot in which each column is MW of net injection, and only their sum is constrained."""

    cost: Floats
    width: Floats
    by_node: Floats  # (columns + 1, N) injections per MW of each column; last, those at the lower bounds
    constant: float  # the cost at the lower bounds

    @classmethod
    def of(cls, dispatch: DispatchProgram) -> "MeritOrder | None":
        """None where the dispatch is more than a merit order."""
        program, injections = dispatch.program, dispatch.injections.tocsc()
        columns = np.flatnonzero(np.diff(injections.indptr))
        net = injections.sum(axis=0)[columns]
        if len(dispatch.local_rows) or program.square.any() or (np.abs(net) < 1e-3).any():
            return None
        if np.delete(program.cost, columns).any():
            return None
        lower, upper = np.sort([program.lower[columns] * net, program.upper[columns] * net], axis=0)
        demand = dispatch.demand.sum()
        if np.isinf(lower).sum() == 1 and np.isfinite(rest := upper[np.isfinite(lower)].sum()):
            lower = np.where(np.isinf(lower), demand - rest, lower)
        if not np.isfinite(lower).all():
            return None
        width = np.minimum(upper - lower, demand - lower.sum())
        per_mw, cost = (injections[:, columns].toarray() / net).T, program.cost[columns] / net
        varying = width > 0
        by_node = np.vstack([per_mw[varying], lower @ per_mw - dispatch.demand[0]])
        return cls(cost[varying], width[varying], by_node, program.offset + cost @ lower)

    def cheapest(self, cost: Floats) -> Floats:
        """For (B, columns) costs, the least cost of the MW that the lower bounds leave unserved."""
        order = cost.argsort(axis=1)
        width = self.width[order]
        taken = np.minimum(np.maximum(-self.by_node[-1].sum() - width.cumsum(axis=1) + width, 0.0), width)
        return np.einsum("ij,ij->i", cost[np.arange(len(cost))[:, None], order], taken)


@dataclass(frozen=True, eq=False)
class Flows:
    """The flows of one topology, (K + angles, K + columns + 1): dense, so for small grids only.

    They are per MW sent along each branch, per MW of each column of the merit order, and at its lower bounds.
    """

    table: Floats
    branch_count: int

    @classmethod
    def of(cls, shift: Floats, merit_order: MeritOrder, factors: Factors, nodes: Ints) -> "Flows":
        angles = np.vstack(
            [factors.transfers(np.arange(len(factors.closed))), factors.angles(merit_order.by_node[:-1])]
        )
        flow, angle = factors.power_flow(merit_order.by_node[-1:], shift)
        table = [[factors.across(angles) * factors.susceptance, angles[:, nodes]], [flow, angle[:, nodes]]]
        return cls(np.block(table).T.copy(), len(factors.closed))

    @property
    def detour_share(self) -> Floats:
        return 1.0 - self.table.diagonal()[: self.branch_count]

    def without(self, branch: int) -> "Flows":
        return Flows(after_outage(self.table, branch), self.branch_count)


class LastOpening:
    """Remembers the prices that LPs found, and bounds other topologies with them."""

    def __init__(self, flow_range: Floats, angle_range: Floats, merit_order: MeritOrder) -> None:
        self._merit_order, self._range = merit_order, np.hstack([flow_range, angle_range])
        count = flow_range.shape[1]
        self._priced = np.zeros(0, dtype=int)
        self._prices = np.zeros((count + _RECENT, 0))  # the best known for each opening, then the latest
        self._learnt = 0

    def learn(self, opened: int, prices: Floats) -> None:
        """(K + angles,) duals of the limits in a topology whose last opening was this branch."""
        if len(new := np.setdiff1d(np.flatnonzero(prices), self._priced, assume_unique=True)):
            self._priced = np.append(self._priced, new)
            self._prices = np.pad(self._prices, ((0, 0), (0, len(new))))
        self._prices[[opened, -1 - self._learnt % _RECENT]] = prices[self._priced]
        self._learnt += 1

    def unsettled(self, flows: Flows, branches: Ints, needed: Floats) -> Ints:
        """Those of the branches whose opening is not proven to cost at least what is `needed` of each.

        A branch that is open already stands for opening nothing more.
        """
        places = np.flatnonzero(self._bounds(flows, branches, branches) < needed)
        if len(places) and (recent := min(self._learnt, _RECENT)):
            rows = np.tile(-1 - np.arange(recent), len(places))
            bounds = self._bounds(flows, np.repeat(branches[places], recent), rows).reshape(-1, recent)
            self._prices[branches[places]] = self._prices[-1 - bounds.argmax(axis=1)]
            places = places[bounds.max(axis=1) < needed[places]]
        return branches[places]

    def _bounds(self, flows: Flows, branches: Ints, rows: Ints) -> Floats:
        merit_order, table, priced = self._merit_order, flows.table, self._priced
        count, limited = flows.branch_count, table[priced]
        prices = (
            self._prices[rows] * (priced != branches[:, None]) * (limited.any(axis=1) | (priced >= count))
        )
        share = 1.0 - table[branches, branches]
        diverted = np.einsum("ij,ji->i", prices, limited[:, branches]) / share
        charged = prices @ limited[:, count:] + diverted[:, None] * table[branches, count:]
        limits = np.where(
            prices > 0, self._range[0, priced], np.where(prices < 0, self._range[1, priced], 0.0)
        )
        bounds = merit_order.cheapest(merit_order.cost - charged[:, :-1]) + np.einsum(
            "ij,ij->i", prices, limits
        )
        return np.where(np.abs(share) > _TRUSTED, bounds - charged[:, -1] + merit_order.constant, -np.inf)
