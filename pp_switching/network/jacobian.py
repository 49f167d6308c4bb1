"""The compiled kernels of the AC power flow. Importing numba is slow, so import this only where it is used.

The Jacobian has a block of 2 by 2 for each joint and for each end of a branch, open or closed:

    d(MW, Mvar drawn at the near joint) / d(angle, magnitude at the far joint)

So one elimination order serves all outages, whichever joints hold their voltage. The blocks are factorised in
place as ``(D + L) D^-1 (D + U)``. First come the M inverses of D, then the blocks of L, then those of U.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_switching.core.grid import Complexes, Flags, Floats, Ints
from pp_switching.network.ac_grid import Joints

_TINY_PIVOT = 1e-8  # of its row. Newton's next step makes up for what is added to it
_kernel: Any = numba.njit(cache=True, nogil=True, error_model="numpy")


class Pattern(NamedTuple):
    order: Ints  # (M,) the joints as they are eliminated
    starts: Ints  # (M + 1,) in `later`, of each in turn
    later: Ints  # (F,) the joints that it is joined to by then, in that order
    place: Ints  # (2, K) the block of each end


@lru_cache(32)
def pattern_of(joints: Joints) -> Pattern:
    """SuperLU finds the order and the fill, on a matrix in which nothing cancels."""
    ends, count = joints.ends, len(joints.first_node)
    every, degree = np.arange(count), np.bincount(ends.ravel(), minlength=count)
    entries = np.append(-np.ones(ends.size), degree + 1e-9)
    matrix = sparse.csc_array((entries, (np.append(ends, every), np.append(ends[::-1], every))))
    factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, 1, 1, {"SymmetricMode": True})
    lower, rank = factors.L, factors.perm_c.astype(int)
    keys = np.repeat(every, np.diff(lower.indptr)) * count + lower.indices
    keys, order = np.sort(keys[keys // count < keys % count]), np.argsort(rank)
    near, far = rank[ends], rank[ends[::-1]]
    place = count + np.searchsorted(keys, np.minimum(near, far) * count + np.maximum(near, far))
    place = np.where(near == far, ends, place + len(keys) * (near < far))
    return Pattern(order, np.searchsorted(keys, np.arange(count + 1) * count), order[keys % count], place)


@_kernel
def islands(count: int, ends: Ints, closed: Flags) -> Ints:
    """(M,) the first joint of each one's island."""
    root = np.arange(count)
    for branch in range(len(closed)):
        if closed[branch]:
            one, other = ends[0, branch], ends[1, branch]
            while root[one] != root[other]:
                if root[one] < root[other]:
                    one, other = other, one
                above, root[one] = root[one], root[other]
                one = above
    for joint in range(count):
        root[joint] = root[root[joint]]
    return root


@_kernel
def balance(
    state: Floats, ends: Ints, admittance: Complexes, shunt: Complexes, voltage: Complexes, drawn: Complexes
) -> None:
    """Fills the (M,) `voltage` and the MVA `drawn`, from the (M, 2) angles and magnitudes."""
    for joint in range(len(state)):
        angle, size = state[joint, 0], state[joint, 1]
        voltage[joint] = complex(size * np.cos(angle), size * np.sin(angle))
        drawn[joint] = shunt[joint] * voltage[joint]
    for branch in range(ends.shape[1]):
        one, other = ends[0, branch], ends[1, branch]
        drawn[one] += admittance[0, 0, branch] * voltage[one] + admittance[1, 0, branch] * voltage[other]
        drawn[other] += admittance[0, 1, branch] * voltage[other] + admittance[1, 1, branch] * voltage[one]
    for joint in range(len(state)):
        drawn[joint] = voltage[joint] * drawn[joint].conjugate()


@_kernel
def assemble(
    blocks: Floats,
    place: Ints,
    state: Floats,
    ends: Ints,
    admittance: Complexes,
    voltage: Complexes,
    drawn: Complexes,
    free: Flags,
) -> None:
    """Fills `blocks` of zeros. An equation that is not `free` becomes: its unknown does not change."""
    for joint in range(len(state)):
        blocks[joint, 1] = 2 * drawn[joint].real / state[joint, 1]
        blocks[joint, 3] = 2 * drawn[joint].imag / state[joint, 1]
    for side in range(2):
        for branch in range(ends.shape[1]):
            near, far, at = ends[side, branch], ends[1 - side, branch], place[side, branch]
            term = voltage[near] * (admittance[1, side, branch] * voltage[far]).conjugate()
            by_near, by_far = 1 / state[near, 1], 1 / state[far, 1]
            if free[near, 0]:
                blocks[near, 0] -= term.imag
                blocks[near, 1] -= term.real * by_near
                blocks[at, 0] += term.imag
                blocks[at, 1] += term.real * by_far
            if free[near, 1]:
                blocks[near, 2] += term.real
                blocks[near, 3] -= term.imag * by_near
                blocks[at, 2] -= term.real
                blocks[at, 3] += term.imag * by_far
    for joint in range(len(state)):
        if not free[joint, 0]:
            blocks[joint, 0], blocks[joint, 1] = 1.0, 0.0
        if not free[joint, 1]:
            blocks[joint, 2], blocks[joint, 3] = 0.0, 1.0


@_kernel
def _subtract(blocks: Floats, at: int, left: int, a: float, b: float, c: float, d: float) -> None:
    e, f, g, h = blocks[left, 0], blocks[left, 1], blocks[left, 2], blocks[left, 3]
    blocks[at, 0] -= e * a + f * c
    blocks[at, 1] -= e * b + f * d
    blocks[at, 2] -= g * a + h * c
    blocks[at, 3] -= g * b + h * d


@_kernel
def factorise(blocks: Floats, order: Ints, starts: Ints, later: Ints) -> None:
    lower, upper, first = len(order), len(order) + len(later), np.empty_like(order)
    for step in range(len(order)):
        first[order[step]] = starts[step]
    scaled = np.empty((len(order), 4))  # D^-1 U of one row
    for step in range(len(order)):
        pivot, start, stop, tiny = order[step], starts[step], starts[step + 1], 0.0
        a, b, c, d = blocks[pivot, 0], blocks[pivot, 1], blocks[pivot, 2], blocks[pivot, 3]
        for entry in range(start, stop):
            tiny = max(tiny, _TINY_PIVOT * abs(blocks[upper + entry, 0]))
        if abs(a) + abs(b) < tiny:  # as between a reactance and a series capacitor that cancels it
            a, d = a + tiny, d + tiny * (abs(c) + abs(d) < tiny)
        inverse = 1 / (a * d - b * c)
        a, b, c, d = d * inverse, -b * inverse, -c * inverse, a * inverse
        blocks[pivot, 0], blocks[pivot, 1], blocks[pivot, 2], blocks[pivot, 3] = a, b, c, d
        for entry in range(start, stop):
            for column in range(2):
                top, bottom = blocks[upper + entry, column], blocks[upper + entry, 2 + column]
                scaled[entry - start, column] = a * top + b * bottom
                scaled[entry - start, 2 + column] = c * top + d * bottom
        for entry in range(start, stop):
            joint, row = later[entry], entry - start
            a, b, c, d, at = scaled[row, 0], scaled[row, 1], scaled[row, 2], scaled[row, 3], first[joint]
            _subtract(blocks, joint, lower + entry, a, b, c, d)
            for other in range(entry + 1, stop):
                while later[at] != later[other]:
                    at += 1
                row = other - start
                e, f, g, h = scaled[row, 0], scaled[row, 1], scaled[row, 2], scaled[row, 3]
                _subtract(blocks, lower + at, lower + other, a, b, c, d)
                _subtract(blocks, upper + at, lower + entry, e, f, g, h)


@_kernel
def solve(blocks: Floats, order: Ints, starts: Ints, later: Ints, sides: Floats) -> None:
    """In place, for (R, M, 2) right sides."""
    lower, upper = len(order), len(order) + len(later)
    for x in sides:
        for step in range(len(order)):
            at = order[step]
            top = blocks[at, 0] * x[at, 0] + blocks[at, 1] * x[at, 1]
            bottom = blocks[at, 2] * x[at, 0] + blocks[at, 3] * x[at, 1]
            x[at, 0], x[at, 1] = top, bottom
            for entry in range(starts[step], starts[step + 1]):
                x[later[entry], 0] -= blocks[lower + entry, 0] * top + blocks[lower + entry, 1] * bottom
                x[later[entry], 1] -= blocks[lower + entry, 2] * top + blocks[lower + entry, 3] * bottom
        for step in range(len(order) - 1, -1, -1):
            at, top, bottom = order[step], 0.0, 0.0
            for entry in range(starts[step], starts[step + 1]):
                angle, size = x[later[entry], 0], x[later[entry], 1]
                top += blocks[upper + entry, 0] * angle + blocks[upper + entry, 1] * size
                bottom += blocks[upper + entry, 2] * angle + blocks[upper + entry, 3] * size
            x[at, 0] -= blocks[at, 0] * top + blocks[at, 1] * bottom
            x[at, 1] -= blocks[at, 2] * top + blocks[at, 3] * bottom


def transposed(blocks: Floats, count: int) -> Floats:
    """The factors of the transposed Jacobian of `count` joints."""
    lower, upper = np.split(blocks[count:], 2)
    return np.ascontiguousarray(np.vstack([blocks[:count], upper, lower])[:, [0, 2, 1, 3]])
