"""The compiled levels of the tree of covers. Import it only where it is used.

A table has a column and a row for each of the K branches, as `covers.py` builds it. Opening branch k is one
step of Gaussian elimination, in which its transaction cancels its flow:

    table - outer(table[:, k], table[k]) / table[k, k]
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.proof.certificates import OPTIONS, Bounds, certify, copy, kernel, margin_of

# numba renews the cache when this file changes, so touch it after editing certificates.py.
_cached: Any = numba.njit(cache=True, nogil=True, **OPTIONS)

BRIDGE = 1e-10  # less than this share of a transfer can go round the branch
TRUSTED = 1e-6  # below this share, rounding spoils the elimination
_SMALL_COVER = 6  # above the last level, a smaller one does not repay the LP that finds it


class Levels(NamedTuple):
    """The nodes on a path of the tree, by the number of openings that are left."""

    table: Floats  # (L, C, R)
    undecided: Flags  # (L, K)
    cover: Ints  # (L, K + L)
    basis: Floats  # (L, C + R) of the LP in which the law gives way
    width: Floats  # (L, K)
    dispatch_basis: Floats  # (C + R,) of the last LP in which it does not


@kernel
def _columns(table: Floats, undecided: Flags) -> Ints:
    """The branches that can be opened, and all columns that are no branch."""
    columns, count = np.empty(len(table), np.int64), 0
    for column in range(len(table)):
        columns[count] = column
        count += column >= len(undecided) or (undecided[column] and abs(table[column, column]) > BRIDGE)
    return columns[:count]


@_cached
def eliminate(table: Floats, columns: Ints, branch: int, into: Floats) -> None:
    opened = table[branch]
    for column in columns:
        old, new, factor = table[column], into[column], table[column, branch] / opened[branch]
        for row in range(len(new)):
            new[row] = old[row] - factor * opened[row]
        new[branch] = 0.0


@kernel
def _heaviest(reduced: Floats, susceptance: Floats, allowance: float, left: int, into: Ints) -> int:
    """Lists branches by ``|reduced| * susceptance``, until any `left` of the rest are within allowance."""
    listed = np.empty(len(into))
    for count in range(len(into)):
        into[count], listed[count] = 0, 0.0
        for branch in range(len(susceptance)):
            if abs(reduced[branch]) * susceptance[branch] > listed[count]:
                into[count], listed[count] = branch, abs(reduced[branch]) * susceptance[branch]
        reduced[into[count]], total = 0.0, 0.0
        for at in range(max(count + 1 - left, 0), count + 1):
            total += listed[at]
        if count + 1 >= left and total <= allowance:
            break
    return count + 1 - left


@_cached
def find_cover(levels: Levels, left: int, bounds: Bounds, span: float) -> int:
    """Writes few branches of which any better topology opens one. Returns their number, or -1 for no proof.

    Opening a branch takes at most ``|its law's price| * susceptance * span`` from a certificate's margin,
    where `span` is the widest angle across an open branch. So both a wide margin and few prices can serve.
    """
    table, cover, width = levels.table[left], levels.cover[left], levels.width[left]
    columns, prices, reduced = (
        _columns(table, levels.undecided[left]),
        np.empty(table.shape[1]),
        np.empty(len(table)),
    )
    dispatch, trial, size = columns[len(width) - len(table) :], np.empty(len(cover), np.int64), -1
    for rounds in (0, left):
        basis = levels.basis[left] if rounds else levels.dispatch_basis
        certify(table, columns if rounds else dispatch, bounds, basis, width, rounds, prices)
        margin = margin_of(table, columns, bounds, prices, reduced)
        if margin > 0:
            count = _heaviest(reduced, bounds.susceptance, margin / span, left, trial)
            if size < 0 or count <= size:
                size = count
                for at in range(count):
                    cover[at] = trial[at]
        if 0 <= size <= (_SMALL_COVER if left <= 2 else 0):
            break
    return size


@kernel
def _settles_last(levels: Levels, bounds: Bounds) -> bool:
    """Whether the node with one opening left is no better, with or without it.

    A price on the flow of branch k that cancels the price of its law makes a certificate for opening k.
    """
    table, leaf, width = levels.table[1], levels.table[0], levels.width[1]
    columns, prices, reduced = (
        _columns(table, levels.undecided[1]),
        np.empty(table.shape[1]),
        np.empty(len(table)),
    )
    count = len(width)
    dispatch, best, margins, price = (
        columns[count - len(table) :],
        np.zeros(count),
        np.empty(count),
        np.empty(count),
    )
    for at in range(-1, len(columns) - len(dispatch)):
        if at >= 0:
            if abs(table[columns[at], columns[at]]) < TRUSTED:
                return False
            if best[columns[at]] > 0:
                continue
            eliminate(table, dispatch, columns[at], leaf)
            copy(levels.dispatch_basis, levels.basis[0])
        this, basis = (table, levels.dispatch_basis) if at < 0 else (leaf, levels.basis[0])
        certify(this, dispatch, bounds, basis, width, min(at + 1, 1), prices)
        if margin_of(this, dispatch, bounds, prices, reduced) <= 0:
            return False
        margins.fill(margin_of(table, columns, bounds, prices, reduced))
        for branch in range(count):
            price[branch] = -reduced[branch] / table[branch, branch]
        for column in dispatch:
            lower, upper, cost, flow = (
                bounds.lower[column],
                bounds.upper[column],
                reduced[column],
                table[column],
            )
            for branch in range(count):
                charged = cost + price[branch] * flow[branch]
                margins[branch] += min(charged * lower, charged * upper) - min(cost * lower, cost * upper)
        for branch in range(count):
            best[branch] = max(best[branch], margins[branch])
    return True


@_cached
def settles(levels: Levels, top: int, bounds: Bounds, span: float, charge: float) -> tuple[bool, int]:
    """Whether the node with `top` openings left has nothing better below it, and the nodes that it took."""
    sizes, taken = np.empty(top + 1, np.int64), np.empty(top + 1, np.int64)
    left, nodes = top, 0
    while True:
        nodes, sizes[left], taken[left] = nodes + 1, 0, 0
        if left > 1:
            sizes[left] = find_cover(levels, left, bounds, span)
        if sizes[left] < 0 or (left == 1 and not _settles_last(levels, bounds)):
            return False, nodes
        while taken[left] == sizes[left]:
            left += 1
            if left > top:
                return True, nodes
        table, undecided, branch = levels.table[left], levels.undecided[left], levels.cover[left, taken[left]]
        if abs(table[branch, branch]) < TRUSTED:
            return False, nodes
        taken[left], undecided[branch], left = taken[left] + 1, False, left - 1
        eliminate(table, _columns(table, undecided), branch, levels.table[left])
        levels.table[left, -1, -1] += charge
        copy(levels.basis[left + 1], levels.basis[left])
        copy(levels.width[left + 1], levels.width[left])
        for other in range(len(undecided)):
            levels.undecided[left, other] = undecided[other] and abs(table[other, other]) > BRIDGE
