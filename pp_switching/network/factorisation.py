"""The equations of the linear power flow for one topology, factorised.

With the incidence matrix A (K, N) and susceptances b, angles solve ``B theta = p`` with B = A' diag(b) A.
A *coupler*, a branch of zero reactance, has no finite b. Its flow is one more unknown, and its ends have one
angle:

    | B     w Z'      | | theta |   | p |        flow of the couplers = w y
    | w Z   -w C C'   | | y     | = | 0 |

Z holds the closed couplers' rows of A, and w only scales. The columns of C are the loops among couplers, if
any, where the flow then splits as over equal reactances. Numbering y after the N angles and a zero lets every
branch's flow be read as ``susceptance * (x[starts] - x[ends])`` from the X unknowns x.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, sparse

from pp_switching.core.grid import Flags, Floats, Ints, with_couplers_scaled
from pp_switching.network.graph import Graph
from pp_switching.network.lu import SymmetricLu

if TYPE_CHECKING:
    from pp_switching.network.triangular import Triangles

CANCELLED = 1e-10  # what is left of reactances of opposite sign, below which it is rounding
_WEAK = 1e-6  # of a moved branch's susceptance; busbars that are tied by less get an LU of their own
_CACHED_NUMBERS, _FEWEST_CACHED = 12_000_000, 320
_CACHED_PAIRS, _FILLED_AT_ONCE = 200_000, 32
_SOLVED_AT_ONCE, _FEWEST_AT_ONCE = 30_000, 4  # numbers and rows; SuperLU slows down once they leave the cache


class SingularNetworkError(ArithmeticError):
    """Reactances of opposite sign cancel, so the injections do not determine the flows."""


class Factorisation:
    """The LU of that matrix, and the solves that were asked of it. Each anchor has angle 0."""

    def __init__(self, graph: Graph, susceptance: Floats, closed: Flags, anchors: Ints) -> None:
        self.graph, self.closed, self.is_coupler = graph, closed.copy(), np.isinf(susceptance)
        self.given_susceptance, self.anchors = susceptance, anchors
        self.tables: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()  # kept for `contingency.dc`
        self.susceptance = with_couplers_scaled(susceptance)
        self.fused = closed & self.is_coupler
        self.in_loop = self.fused & ~graph.bridges(self.fused) if self.fused.any() else self.fused
        count = int(self.fused.sum())
        self.size = graph.node_count + count + bool(count)
        self.starts, self.ends = graph.from_node.copy(), graph.to_node.copy()
        self.starts[self.fused], self.ends[self.fused] = (
            np.arange(self.size - count, self.size),
            graph.node_count,
        )
        self._free = np.ones(self.size)
        self._free[anchors] = self._free[self.ends[self.fused]] = 0.0
        self.matrix = sparse.csc_array(self._matrix() + sparse.diags_array(1.0 - self._free))
        self._lu = SymmetricLu(self.matrix)
        try:
            lu = self._lu.in_this_thread()
        except RuntimeError as error:
            raise SingularNetworkError from error
        self.may_cancel = bool((susceptance < 0).any())
        if self.may_cancel and np.abs(lu.U.diagonal()).min() < CANCELLED * np.abs(susceptance).min():
            raise SingularNetworkError
        self._capacity = min(len(closed), max(_CACHED_NUMBERS // self.size, _FEWEST_CACHED))
        self._cache = np.empty((self._capacity, self.size))
        self._slot, self._owner = np.full(len(closed) + 1, -1), np.full(self._capacity, -1)
        self._paired = np.array([len(closed) ** 2]), np.zeros(1)  # ascending keys, up to one that is no pair
        self._last_use, self._calls = np.zeros(self._capacity, dtype=int), 0

    @property
    def whole(self) -> "Factorisation":
        """The one that has the LU."""
        return self

    @property
    def low_rank(self) -> tuple[Floats, Floats]:
        """V and W, where its inverse is that of the `whole` one plus ``V' W V``."""
        return np.zeros((0, self.size)), np.zeros((0, 0))

    @cached_property
    def pairs(self) -> Ints:
        """(2, K) `starts` and `ends`."""
        return np.array([self.starts, self.ends])

    @cached_property
    def triangles(self) -> "Triangles":
        """The LU for the compiled solves. Only the `whole` one has it."""
        from pp_switching.network.triangular import Triangles

        return Triangles(self._lu.in_this_thread(), self._free > 0)

    def _matrix(self) -> sparse.sparray:
        incidence = self.graph.incidence @ sparse.diags_array(self._free[: self.graph.node_count])
        matrix = incidence.T @ sparse.diags_array(self.susceptance * (self.closed & ~self.fused)) @ incidence
        if not self.fused.any():
            return matrix
        scale, looped = self.susceptance[self.fused][0], self.graph.incidence[np.flatnonzero(self.in_loop)]
        loops = sparse.csr_array((np.count_nonzero(self.fused),) * 2)
        if self.in_loop.any():
            basis = linalg.null_space(looped[:, np.unique(looped.indices)].toarray().T)
            chosen = sparse.eye_array(loops.shape[0], format="csr")[np.flatnonzero(self.in_loop[self.fused])]
            loops = chosen.T @ sparse.csr_array((basis @ basis.T).round(14)) @ chosen
        ties, zero = scale * incidence[np.flatnonzero(self.fused)], sparse.csr_array((1, 1))
        return sparse.block_array([[matrix, None, ties.T], [None, zero, None], [ties, None, -scale * loops]])

    def solve(self, injection: Floats) -> Floats:
        """(rows, N or X) right-hand sides to (rows, X) unknowns."""
        if injection.shape[1] < self.size:
            injection = np.pad(injection, ((0, 0), (0, self.size - injection.shape[1])))
        lu = self._lu.in_this_thread()
        if injection.size <= _SOLVED_AT_ONCE or len(injection) <= _FEWEST_AT_ONCE:
            return lu.solve((injection * self._free).T).T
        unknowns, count = np.empty(injection.shape), max(_SOLVED_AT_ONCE // self.size, _FEWEST_AT_ONCE)
        for start in range(0, len(injection), count):
            unknowns[start : start + count] = lu.solve((injection[start : start + count] * self._free).T).T
        return unknowns

    def between(self, starts: Ints, ends: Ints) -> Floats:
        """(pairs, X) the unknowns for 1 MW sent from each start to its end."""
        if "triangles" in vars(self):  # quicker, but not worth the import of numba
            return self._compiled(np.array([starts, ends]), np.arange(self.size))
        injection, rows = np.zeros((len(starts), self.size)), np.arange(len(starts))
        injection[rows, starts] += 1.0
        injection[rows, ends] -= 1.0
        return self.solve(injection)

    def _compiled(self, sent: Ints, unknowns: Ints) -> Floats:
        read = np.array([unknowns, np.full(len(unknowns), self.anchors[0])])
        return self.triangles.table(read, sent, transposed=True)

    def transfers(self, branches: Ints, unknowns: Ints | None = None) -> Floats:
        """`between` the ends of each branch, from a cache; all X unknowns, or some."""
        if len(branches) > self._capacity and unknowns is not None:  # they would not stay in the cache
            return self._compiled(self.pairs[:, branches], unknowns)
        if len(branches) > self._capacity:
            parts = np.array_split(branches, -(-len(branches) // self._capacity))
            return np.concatenate([self.transfers(part) for part in parts])
        slots, self._calls = self._slot[branches], self._calls + 1
        self._last_use[slots[slots >= 0]] = self._calls
        if slots.min(initial=0) < 0:
            self._fill(np.unique(branches[slots < 0]))
            slots = self._slot[branches]
        if unknowns is None:
            return self._cache[slots]
        return self._cache.take(slots[:, None] * self.size + unknowns)

    def paired(self, sent: Ints, read: Ints) -> Floats:
        """For pairs of branches, the angle across one per MW sent along the other, from a cache."""
        keys, (known, values) = sent * len(self.closed) + read, self._paired
        if len(new := np.unique(keys[known[np.searchsorted(known, keys)] != keys])):
            if len(known) > _CACHED_PAIRS:
                self._paired = known[-1:], values[-1:]
                return self.paired(sent, read)
            along, across = np.divmod(new, len(self.closed))
            solved, places = (
                self.triangles.paired(self.pairs[:, across], self.pairs[:, along]),
                np.searchsorted(known, new),
            )
            self._paired = known, values = np.insert(known, places, new), np.insert(values, places, solved)
        return values[np.searchsorted(known, keys)]

    def _fill(self, branches: Ints) -> None:
        """In place of those that have gone unused for longest."""
        slots = np.argsort(self._last_use, kind="stable")[: len(branches)]
        self._slot[self._owner[slots]] = -1
        self._slot[branches], self._owner[slots], self._last_use[slots] = slots, branches, self._calls
        count = max(_SOLVED_AT_ONCE // self.size, _FILLED_AT_ONCE)
        for start in range(0, len(branches), count):
            batch = branches[start : start + count]
            self._cache[slots[start : start + count]] = self.between(self.starts[batch], self.ends[batch])


class SplitFactorisation(Factorisation):
    """The same equations with new busbars, by the LU of the grid in which they are fused and has no coupler.

    With D +1 on each from end and -1 on each to end that has moved to a new busbar, an angle of 1 between the
    busbars gives the angles V: ``-B^-1 A' b D`` and, at the new one, 1 more. The inverse gains

        V' (D' P D)^-1 V        where P = b - b A B^-1 A' b
    """

    def __init__(self, whole: Factorisation, graph: Graph, origin: Ints) -> None:
        """`origin` gives each node of the `graph` the one that it is fused with."""
        shared = "closed", "is_coupler", "given_susceptance", "anchors", "susceptance", "fused", "in_loop"
        vars(self).update({name: getattr(whole, name) for name in shared}, may_cancel=whole.may_cancel)
        self._whole, self._origin, self.graph, self.size = whole, origin, graph, graph.node_count
        self.starts, self.ends, new = graph.from_node, graph.to_node, np.arange(whole.size, self.size)
        moved = np.flatnonzero(self.closed & (np.maximum(self.starts, self.ends) >= whole.size))
        signs = 1.0 * (self.starts[moved] == new[:, None]) - (self.ends[moved] == new[:, None])
        weights = signs * self.susceptance[moved]
        self._response = -(weights @ whole.transfers(moved))[:, origin]
        self._response[:, new] += np.eye(len(new))
        coupling = (self._response[:, self.starts[moved]] - self._response[:, self.ends[moved]]) @ weights.T
        if np.linalg.svd(coupling, compute_uv=False).min() <= _WEAK * np.abs(weights).max(initial=0.0):
            raise SingularNetworkError
        self._weights = np.linalg.inv(coupling)

    @property
    def whole(self) -> Factorisation:
        return self._whole

    @property
    def low_rank(self) -> tuple[Floats, Floats]:
        return self._response, self._weights

    def solve(self, injection: Floats) -> Floats:
        count = self._whole.size
        fused = injection[:, :count].copy()
        np.add.at(fused.T, self._origin[count:], injection[:, count:].T)
        angles = self._whole.solve(fused).take(self._origin, axis=1)
        return angles + injection @ self._response.T @ self._weights @ self._response

    def transfers(self, branches: Ints, unknowns: Ints | None = None) -> Floats:
        response, columns = self._response, slice(None) if unknowns is None else unknowns
        across = response[:, self.starts[branches]] - response[:, self.ends[branches]]
        angles = self._whole.transfers(branches, self._origin[columns])
        return angles + across.T @ self._weights @ response[:, columns]
