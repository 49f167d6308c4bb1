"""PTDF and LODF of any topology, from one factorisation and one low-rank update.

Opening a branch, losing it and closing it are all written as a *flow-cancelling transaction* t: MW withdrawn
at the branch's from end and injected at its to end, which the branch itself carries besides what the voltage
law gives it. With R (B, X), the unknowns per MW sent along each of B branches,

    x = x0 - t R        coupling = diag(s) - diag(b) A R'        coupling t = -f0

where s is +1 for a branch that opens, -1 for one that closes and 0 for a coupler, and f0 is what each branch
carries, or would at the present angles. A singular coupling means that a bus is cut off. For one branch alone
this is ``LODF = PTDF / (1 - PTDF of the branch itself)``. N, K and X are as in `factorisation`.
"""

import contextlib
import copy
from functools import cached_property

import numpy as np
from scipy import linalg

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.network.factorisation import (
    CANCELLED,
    Factorisation,
    SingularNetworkError,
    SplitFactorisation,
)
from pp_switching.network.graph import Graph

_MOST_UPDATES = 48  # beyond this rank, factorising again is cheaper than updating
_LARGE = 500  # unknowns


class Update:
    """Flips of B branches, away from the topology of `factors`."""

    def __init__(self, factors: "Factors", branches: Ints) -> None:
        base, self.branches = factors.base, branches
        self._closed, self._base = factors.closed, base
        # A closed coupler's transaction is an angle across it, unless other couplers tie its ends anyway.
        self.carries = 1.0 * ~(base.fused & ~base.in_loop)[branches]
        self._sign = np.where(self._closed[branches], self.carries, -1.0 * ~base.is_coupler[branches])
        self._solve(factors)

    def _solve(self, factors: "Factors") -> None:
        base, branches = self._base, self.branches
        self.response = factors.transfers(branches)  # R
        if (looped := base.in_loop[branches]).any():
            ends = base.graph.from_node[branches[looped]], base.graph.to_node[branches[looped]]
            self.response[looped] = factors.updated(base.between(*ends))

    def _carried(self, rows: Ints, branches: Ints) -> Floats:
        """For each pair, the MW that a branch would carry per MW sent along one of the B."""
        base, response = self._base, self.response
        return base.susceptance[branches] * (
            response[rows, base.starts[branches]] - response[rows, base.ends[branches]]
        )

    @cached_property
    def slope(self) -> Floats:
        """(B,) the coupling's diagonal. For a closed branch, the share of a transfer that goes round it."""
        return self._sign - self._carried(np.arange(len(self.branches)), self.branches)

    @property
    def coupling(self) -> Floats:
        """(B, B)"""
        return np.diag(self._sign) - self._carried(np.arange(len(self.branches)), self.branches[:, None])

    def lodf(self, rows: Ints, monitored: Ints) -> Floats:
        """For each pair, the share of the lost branch's flow that another takes up. No bridges."""
        shares = self._closed[monitored] * self._carried(rows, monitored) / self.slope[rows]
        shares[monitored == self.branches[rows]] = -1.0
        return np.where(self._closed[self.branches[rows]], shares, 0.0)


class _Pairwise(Update):
    """Has no R. It solves only for the pairs that are asked, which on a large grid is much less work."""

    def _solve(self, factors: "Factors") -> None:
        self._factors = factors

    def _carried(self, rows: Ints, branches: Ints) -> Floats:
        factors, sent = self._factors, self.branches[rows]
        response, weights = factors.low_rank
        angle = self._base.whole.paired(sent, branches)
        angle += ((weights.T @ factors.across(response, sent)) * factors.across(response, branches)).sum(
            axis=0
        )
        return self._base.susceptance[branches] * angle


class Factors:
    """The linear power flow of one topology. Injections are in MW; each island's anchor balances them."""

    def __init__(self, base: Factorisation, closed: Flags) -> None:
        self.base, self.graph, self.closed = base, base.graph, base.closed
        self._update: Update | None = None
        if len(changed := np.flatnonzero(closed != base.closed)):
            update = Update(self, changed)
            try:
                inverse = np.linalg.inv(update.coupling)
            except np.linalg.LinAlgError as error:
                raise SingularNetworkError from error
            if base.may_cancel and (CANCELLED * np.abs(inverse.diagonal()) > 100).any():
                raise SingularNetworkError
            self._update, self._transactions = update, (inverse * base.susceptance[changed]).T
        self.closed, self.susceptance = closed, base.susceptance * closed

    @property
    def low_rank(self) -> tuple[Floats, Floats]:
        """V and W, where its inverse is that of `Factorisation.whole` plus ``V' W V``."""
        response, weights = self.base.low_rank
        if self._update is None:
            return response, weights
        if not len(response):
            return self._update.response, self._transactions
        return np.vstack([response, self._update.response]), linalg.block_diag(weights, self._transactions)

    def switched(self, closed: Flags) -> "Factors":
        """Those of another topology with the same islands."""
        base, changed = self.base, closed != self.base.closed
        # A coupler that has been switched changes which unknowns there are.
        if (changed & base.is_coupler).any():
            base = Factorisation(self.graph, base.given_susceptance, closed, base.anchors)
        return Factors(base, closed)

    def split(self, graph: Graph, origin: Ints) -> "Factors":
        """Those of the same statuses on the `graph`, whose new busbars are beside their `origin`."""
        base = self.base
        if not base.fused.any():
            with contextlib.suppress(SingularNetworkError):
                return Factors(SplitFactorisation(base.whole, graph, origin), self.closed)
        return Factors(Factorisation(graph, base.given_susceptance, self.closed, base.anchors), self.closed)

    def across(self, angles: Floats, branches: Ints | slice = slice(None)) -> Floats:
        """(..., X) angles to (..., branches) angle differences."""
        return angles.take(self.base.starts[branches], axis=-1) - angles.take(
            self.base.ends[branches], axis=-1
        )

    def updated(self, angles: Floats) -> Floats:
        """(rows, X) angles of the factorised topology to those of this one, in place."""
        if (update := self._update) is not None:
            angles += (self.across(angles, update.branches) @ self._transactions) @ update.response
        return angles

    def angles(self, injection: Floats) -> Floats:
        """(rows, N) injections to (rows, X) angles, without phase shifts."""
        return self.updated(self.base.solve(injection))

    def angles_per_mw(self, nodes: Ints) -> Floats:
        """(nodes, X) each one's angle per MW injected anywhere, by the symmetry of the matrix."""
        injection = np.zeros((len(nodes), self.base.size))
        injection[np.arange(len(nodes)), nodes] = 1.0
        return self.angles(injection)

    def transfers(self, branches: Ints) -> Floats:
        """(branches, X) angles for 1 MW sent from each branch's from end to its to end."""
        return self.updated(self.base.transfers(branches))

    def transfers_at(self, branches: Ints, unknowns: Ints) -> Floats:
        """Some columns of `transfers`, which on a large grid is much less work."""
        base, update = self.base, self._update
        if 3 * len(unknowns) > base.size or base.size < _LARGE or base.in_loop.any():
            return self.transfers(branches).take(unknowns, axis=1)
        if update is None:
            return base.transfers(branches, unknowns)
        # By symmetry, the angles across the flipped branches are in their own response.
        transactions = self.across(update.response, branches).T @ self._transactions
        return base.transfers(branches, unknowns) + transactions @ update.response.take(unknowns, axis=1)

    def ptdf(self, branches: Ints) -> Floats:
        """(branches, X) MW on each branch per MW injected at each node, by the symmetry of the matrix."""
        rows = self.transfers(branches)
        rows *= self.susceptance[branches, None]
        return rows

    def weighted_ptdf(self, weights: Floats) -> Floats:
        """(rows, K) weights to the (rows, X) weighted sums of the PTDF's rows, by one solve each."""
        return self.angles(self._sources(self.susceptance * weights))

    def _sources(self, values: Floats) -> Floats:
        starts, ends, size = self.base.starts, self.base.ends, self.base.size
        return np.array(
            [np.bincount(starts, row, size) - np.bincount(ends, row, size) for row in values], float
        ).reshape(len(values), size)

    def power_flow(self, injection: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """(rows, N) injections and (rows, K) shifts to (rows, K) flows and (rows, N) angles."""
        count = self.graph.node_count
        if shift.any():
            sources = self._sources(self.susceptance * shift)
            sources[:, :count] += injection
            injection, shift = sources, shift * ~self.base.fused
        angles = self.angles(injection)
        return self.susceptance * (self.across(angles) - shift), angles[:, :count]

    def lodf(self, outages: Ints, monitored: Ints) -> Floats:
        """For each pair of a lost and a monitored branch."""
        distinct, rows = np.unique(outages, return_inverse=True)
        return self._losing(distinct).lodf(rows, monitored)

    def slopes(self, branches: Ints) -> Floats:
        """`Update.slope` of each."""
        distinct, rows = np.unique(branches, return_inverse=True)
        slopes, looped = np.empty(len(distinct)), self.base.in_loop[distinct]
        for part in filter(np.any, (looped, ~looped)):
            slopes[part] = self._losing(distinct[part]).slope
        return slopes[rows]

    def _losing(self, branches: Ints) -> Update:
        is_whole = self.base.size < _LARGE or self.base.in_loop[branches].any()
        return (Update if is_whole else _Pairwise)(self, branches)


class LinearNetwork:
    """Gives the `Factors` of any topology with the islands of the first. Not for sharing between threads."""

    def __init__(self, graph: Graph, susceptance: Floats, closed: Flags) -> None:
        self._graph, self._susceptance = graph, susceptance
        self.island = graph.islands(closed)
        self.anchors = np.unique(self.island, return_index=True)[1]
        self._base = Factorisation(graph, susceptance, closed, self.anchors)

    def split(self, graph: Graph, origin: Ints) -> "LinearNetwork | None":
        """That of the `graph` with new busbars, by the same LU. None where it needs one of its own."""
        if self._base.fused.any():
            return None
        network = copy.copy(self)
        network._graph, network.island = graph, self.island[origin]
        try:
            if len(origin) > len(self.island):
                network._base = SplitFactorisation(self._base, graph, origin)
        except SingularNetworkError:
            return None
        return network

    def factors(self, closed: Flags) -> Factors:
        changed = closed != self._base.closed
        if np.count_nonzero(changed) > _MOST_UPDATES or (changed & self._base.is_coupler).any():
            self._base = Factorisation(self._graph, self._susceptance, closed, self.anchors)
        return Factors(self._base, closed)
