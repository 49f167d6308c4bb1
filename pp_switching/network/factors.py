"""Linear power flow for many topologies from one sparse factorisation."""

import numpy as np
from scipy import sparse

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.network.graph import Graph
from pp_switching.network.lu import SymmetricLu

_MOST_UPDATES = 48  # beyond this rank, factorising again is cheaper than updating
_CACHED_NUMBERS = 12_000_000
_OUTAGE_BLOCK_NUMBERS = 2_000_000
_CANCELLED = 1e-10  # what is left of reactances of opposite sign, below which it is rounding


class SingularNetworkError(ArithmeticError):
    """Reactances of opposite sign cancel, so the injections do not determine the flows."""


class _Factorisation:
    """The LU of one topology's susceptance matrix, and the solves that were asked of it."""

    def __init__(self, graph: Graph, susceptance: Floats, closed: Flags, anchors: Ints) -> None:
        self.graph, self.closed = graph, closed.copy()
        self._free = np.ones(graph.node_count)
        self._free[anchors] = 0.0
        incidence = graph.incidence @ sparse.diags_array(self._free)
        matrix = incidence.T @ sparse.diags_array(susceptance * closed) @ incidence
        self._lu = SymmetricLu(sparse.csc_array(matrix + sparse.diags_array(1.0 - self._free)))
        try:
            lu = self._lu.in_this_thread()
        except RuntimeError as error:
            raise SingularNetworkError from error
        self.may_cancel = bool((susceptance < 0).any())
        if self.may_cancel and np.abs(lu.U.diagonal()).min() < _CANCELLED * np.abs(susceptance).min():
            raise SingularNetworkError
        self._capacity = min(len(closed), _CACHED_NUMBERS // graph.node_count)
        self._cache = np.empty((self._capacity, graph.node_count))
        self._slot = np.full(len(closed), -1)
        self._used = 0

    def angles(self, injection: Floats) -> Floats:
        return self._lu.in_this_thread().solve((injection * self._free).T).T

    def transfers(self, branches: Ints) -> Floats:
        if len(branches) > self._capacity:
            return self._solve_transfers(branches)
        if self._slot[branches].min(initial=0) < 0:
            missing = np.unique(branches[self._slot[branches] < 0])
            if self._used + len(missing) > self._capacity:
                self._slot[:], self._used = -1, 0
                missing = np.unique(branches)
            slots = np.arange(self._used, self._used + len(missing))
            self._cache[slots], self._slot[missing] = self._solve_transfers(missing), slots
            self._used += len(missing)
        return self._cache[self._slot[branches]]

    def _solve_transfers(self, branches: Ints) -> Floats:
        injection = np.zeros((len(branches), self.graph.node_count))
        rows = np.arange(len(branches))
        injection[rows, self.graph.from_node[branches]] += 1.0
        injection[rows, self.graph.to_node[branches]] -= 1.0
        return self.angles(injection)


class Factors:
    """The linear power flow of one topology: a factorisation plus a low-rank (Woodbury) update.

    Injections are in MW; each island's anchor takes up its imbalance and has angle 0.
    """

    def __init__(self, base: _Factorisation, susceptance: Floats, closed: Flags) -> None:
        self._base, self.closed = base, closed
        self.graph = base.graph
        self.susceptance = susceptance * closed
        self._changed = changed = np.flatnonzero(closed != base.closed)
        self._responses = base.transfers(changed)
        reactance = np.where(closed[changed], 1.0, -1.0) / susceptance[changed]
        try:
            self._coupling = np.linalg.inv(np.diag(reactance) + self.across(self._responses, changed))
        except np.linalg.LinAlgError as error:
            raise SingularNetworkError from error
        if base.may_cancel and (_CANCELLED * np.abs(self._coupling.diagonal() * reactance) > 100).any():
            raise SingularNetworkError

    def across(self, angles: Floats, branches: Ints | slice = slice(None)) -> Floats:
        """(..., N) angles to (..., branches) angle differences."""
        starts, ends = self.graph.from_node[branches], self.graph.to_node[branches]
        return angles.take(starts, axis=-1) - angles.take(ends, axis=-1)

    def _updated(self, angles: Floats) -> Floats:
        if len(self._changed):
            angles -= (self.across(angles, self._changed) @ self._coupling) @ self._responses
        return angles

    def angles(self, injection: Floats) -> Floats:
        """(rows, N) injections to (rows, N) angles, without phase shifts."""
        return self._updated(self._base.angles(injection))

    def transfers(self, branches: Ints) -> Floats:
        """(branches, N) angles for 1 MW sent from each branch's from end to its to end.

        The matrix is symmetric, so a row is also the angle across that branch per MW injected at each node.
        """
        return self._updated(self._base.transfers(branches))

    def leaving(self, flow: Floats) -> Floats:
        """(rows, K) flows to the (rows, N) power that leaves each node."""
        graph, count = self.graph, self.graph.node_count
        return np.array(
            [
                np.bincount(graph.from_node, row, count) - np.bincount(graph.to_node, row, count)
                for row in flow
            ],
            dtype=float,
        )

    def power_flow(self, injection: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """(rows, N) injections and (rows, K) shifts to (rows, K) flows and (rows, N) angles."""
        if shift.any():
            injection = injection + self.leaving(self.susceptance * shift)
        angles = self.angles(injection)
        return self.susceptance * (self.across(angles) - shift), angles

    def lodf(self, outages: Ints, monitored: Ints) -> Floats:
        """For each pair, the share of the lost branch's flow that the other takes up. No bridges."""
        distinct, row = np.unique(outages, return_inverse=True)
        angles = self.transfers(distinct)
        starts, ends = self.graph.from_node, self.graph.to_node

        def carried_by(branches: Ints) -> Floats:
            return self.susceptance[branches] * (angles[row, starts[branches]] - angles[row, ends[branches]])

        return np.where(self.closed[outages], carried_by(monitored) / (1.0 - carried_by(outages)), 0.0)

    def lodf_block(self, outages: Ints) -> Floats:
        """(outages, K) line outage distribution factors, with -1 for the lost branch itself. No bridges."""
        block = self.across(self.transfers(outages))
        block *= self.susceptance
        own = np.arange(len(outages)), outages
        block /= (1.0 - block[own])[:, None]
        block[own] = -1.0
        return block

    def outage_blocks(self, outages: Ints) -> list[Ints]:
        """The outages in groups small enough for `lodf_block`."""
        size = max(1, _OUTAGE_BLOCK_NUMBERS // max(len(self.closed), 1))
        return [outages[start : start + size] for start in range(0, len(outages), size)]


class LinearNetwork:
    """Gives the `Factors` of any topology with the islands of the first. Not for sharing between threads."""

    def __init__(self, graph: Graph, susceptance: Floats, closed: Flags) -> None:
        self._graph, self._susceptance = graph, susceptance
        self.island = graph.islands(closed)
        self.anchors = np.unique(self.island, return_index=True)[1]
        self._base = _Factorisation(graph, susceptance, closed, self.anchors)

    def factors(self, closed: Flags) -> Factors:
        if np.count_nonzero(closed != self._base.closed) > _MOST_UPDATES:
            self._base = _Factorisation(self._graph, self._susceptance, closed, self.anchors)
        return Factors(self._base, self._susceptance, closed)
