"""Compiled solves by a sparse LU. Importing numba is slow, so import this only where it is used.

A *pair* of unknowns stands for the vector with +1 at the first and -1 at the second. For pairs p and q,

    table[p, q] = p' B^-1 q        where B = L D U, and both triangles have a unit diagonal

The right-hand sides q lie side by side, so that each entry of a triangle is one vector operation on all of
them. L is followed only from the rows that q reaches, and U only to those that p needs.
"""

from typing import Any

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from pp_switching.core.grid import Flags, Floats, Ints

_LANES = 32  # right-hand sides at a time; with more, they leave the cache
kernel: Any = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
Entries = tuple[Ints, Ints, Floats]
"""Of a compressed matrix: where each row or column begins, the other index, and the values."""


def entries_of(matrix: sparse.csr_array | sparse.csc_array) -> Entries:
    """Of one type whatever its size, so that a kernel is compiled once."""
    return matrix.indptr.astype(int, copy=False), matrix.indices.astype(int, copy=False), matrix.data


def _without_diagonal(triangle: sparse.csr_array | sparse.csc_array) -> Entries:
    """Each row or column is divided by it."""
    first, index, values = entries_of(triangle)
    owner = np.repeat(np.arange(len(first) - 1), np.diff(first))
    kept = index != owner
    return first - np.arange(len(first)), index[kept], (values / triangle.diagonal()[owner])[kept]


class Triangles:
    """An LU as plain arrays, which any thread may use. What is sent to no `free` unknown is lost."""

    def __init__(self, lu: SuperLU, free: Flags) -> None:
        self._lower, self._upper = _without_diagonal(lu.L), _without_diagonal(lu.U.tocsr())
        self._pivots = 1 / lu.U.diagonal()
        # One more row takes what is lost.
        self._equation, self._unknown = (
            np.where(free, lu.perm_r, len(free)).astype(int),
            lu.perm_c.astype(int),
        )

    def table(self, read: Ints, sent: Ints, transposed: bool = False) -> Floats:
        """(p, q), or else (q, p), for (2, p) and (2, q) pairs."""
        table = np.empty((read.shape[1], sent.shape[1])[:: -1 if transposed else 1])
        pairs = np.ascontiguousarray(self._unknown[read]), np.ascontiguousarray(self._equation[sent])
        work = np.empty((len(self._pivots) + 1, min(_LANES, sent.shape[1])))
        if table.size:
            _solve(self._lower, self._pivots, self._upper, *pairs, work, table, transposed)
        return table

    def paired(self, read: Ints, sent: Ints) -> Floats:
        """(p,) the diagonal of that table."""
        parts = (slice(begin, begin + _LANES) for begin in range(0, sent.shape[1], _LANES))
        return np.concatenate([[], *(self.table(read[:, part], sent[:, part]).diagonal() for part in parts)])


@kernel
def _mark(triangle: Entries, pairs: Ints, begin: int, end: int, marked: Flags) -> None:
    """The rows of some pairs, and all that the triangle leads to from there."""
    first, index, _ = triangle
    for row in range(len(marked)):
        marked[row] = False
    for pair in range(begin, end):
        marked[pairs[0, pair]] = marked[pairs[1, pair]] = True
    for row in range(len(first) - 1):
        if marked[row]:
            for entry in range(first[row], first[row + 1]):
                marked[index[entry]] = True


@kernel
def _solve(
    lower: Entries,
    pivots: Floats,
    upper: Entries,
    read: Ints,
    sent: Ints,
    x: Floats,
    table: Floats,
    transposed: bool,
) -> None:
    size, lanes, zero = len(pivots), x.shape[1], np.int64(0)
    reached, needed = np.empty(size + 1, np.bool_), np.empty(size + 1, np.bool_)
    _mark(upper, read, zero, read.shape[1], needed)
    for begin in range(0, sent.shape[1], lanes):
        count = min(lanes, sent.shape[1] - begin)
        _mark(lower, sent, begin, begin + count, reached)
        for row in range(size + 1):
            if reached[row] or needed[row]:
                for lane in range(lanes):
                    x[row, lane] = 0.0
        for lane in range(count):
            x[sent[0, begin + lane], lane] += 1.0
            x[sent[1, begin + lane], lane] -= 1.0
        for row in range(size):
            if reached[row]:
                for entry in range(lower[0][row], lower[0][row + 1]):
                    other, factor = lower[1][entry], lower[2][entry]
                    for lane in range(lanes):
                        x[other, lane] -= factor * x[row, lane]
                for lane in range(lanes):
                    x[row, lane] *= pivots[row]
        for row in range(size - 1, -1, -1):
            if needed[row]:
                for entry in range(upper[0][row], upper[0][row + 1]):
                    other, factor = upper[1][entry], upper[2][entry]
                    for lane in range(lanes):
                        x[row, lane] -= factor * x[other, lane]
        if transposed:
            for pair in range(0, read.shape[1], _LANES):
                starts, ends = read[0, pair : pair + _LANES], read[1, pair : pair + _LANES]
                for lane in range(count):
                    into = table[begin + lane, pair:]
                    for at in range(len(starts)):
                        into[at] = x[np.uint64(starts[at]), lane] - x[np.uint64(ends[at]), lane]
        else:
            for pair in range(read.shape[1]):
                start, end, into = read[0, pair], read[1, pair], table[pair, begin:]
                for lane in range(count):
                    into[lane] = x[start, lane] - x[end, lane]
