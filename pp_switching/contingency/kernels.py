"""The compiled parts of the DC scan. Importing numba is slow, so import this only where it is used.

After a contingency with the transfers j, the flow on branch k is

    (1 - lost[k]) * (f[k] + b[k] * sum over j of t[j] * (Z[j, k] + left[:, j] @ right[:, k]))

and its *size* is ``|flow| - extra[k]``. `lost` and `extra` are sparse, with a row for each contingency.
"""

from typing import Any

import numba
import numpy as np

from pp_switching.core.grid import Floats, Ints
from pp_switching.network.triangular import Entries

TIE = 1e-9  # MW; a size must be larger by this to count as worse, so that rounding does not pick the cause
_kernel: Any = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
Terms = tuple[Floats, Floats, Floats, Floats, Floats, Entries, Entries]
"""f, b, t, left, right, lost and extra."""
Worst = tuple[Floats, Floats, Ints]
"""(K,) the largest size so far, its flow and its contingency."""


@_kernel
def keep_worst(worst: Worst, terms: Terms, first: Ints, numbers: Ints, branches: Ints, table: Floats) -> None:
    """Of these contingencies on these branches. The `table` is that part of Z."""
    flow, susceptance, transfer, left, right, lost, extra = terms
    count, rank, row = len(branches), len(right), 0
    place, near, own = np.empty(len(flow), np.int64), np.empty((rank, count)), np.empty((5, count))
    before, scale, highest, after, size = own[0], own[1], own[2], own[3], own[4]
    for branch in range(len(flow)):
        place[branch] = -1
    for at in range(count):
        branch = branches[at]
        place[branch], before[at], scale[at] = at, flow[branch], susceptance[branch]
        highest[at] = worst[0][branch] + TIE
        for term in range(rank):
            near[term, at] = right[term, branch]
    for number in numbers:
        for at in range(count):
            after[at] = 0.0
        for j in range(first[number], first[number + 1]):
            factor = transfer[j]
            for at in range(count):
                after[at] += factor * table[row, at]
            for term in range(rank):
                factor = transfer[j] * left[term, j]
                for at in range(count):
                    after[at] += factor * near[term, at]
            row += 1
        for at in range(count):
            after[at] = before[at] + scale[at] * after[at]
            size[at] = abs(after[at])
        for entry in range(lost[0][number], lost[0][number + 1]):
            at = place[lost[1][entry]]
            if at >= 0:
                after[at] *= 1 - lost[2][entry]
                size[at] = abs(after[at])
        for entry in range(extra[0][number], extra[0][number + 1]):
            at = place[extra[1][entry]]
            if at >= 0:
                size[at] -= extra[2][entry]
        is_worse = False
        for at in range(count):
            is_worse |= size[at] > highest[at]
        for at in range(count if is_worse else 0):
            if size[at] > highest[at]:
                branch, highest[at] = branches[at], size[at] + TIE
                worst[0][branch], worst[1][branch], worst[2][branch] = size[at], after[at], number


@_kernel
def keep_strongest(table: Floats, scale: Floats, rows: Ints, values: Floats, weights: Floats) -> None:
    """For each of the table's m columns, the (m, L) entries with the largest ``|scale[row] * value|``.

    They come in descending order. The `weights` must begin below 0.
    """
    count, last = table.shape[1], rows.shape[1] - 1
    least = np.empty(count)
    for at in range(count):
        least[at] = weights[at, last]
    for row in range(len(table)):
        factor, is_stronger = scale[row], False
        for at in range(count):
            is_stronger |= factor * abs(table[row, at]) > least[at]
        for at in range(count if is_stronger else 0):
            weight = factor * abs(table[row, at])
            if weight > least[at]:
                to = last
                while to and weights[at, to - 1] < weight:
                    rows[at, to], values[at, to] = rows[at, to - 1], values[at, to - 1]
                    weights[at, to] = weights[at, to - 1]
                    to -= 1
                rows[at, to], values[at, to], weights[at, to] = row, table[row, at], weight
                least[at] = weights[at, last]


@_kernel
def keep_worst_listed(
    worst: Worst,
    terms: Terms,
    first: Ints,
    branches: Ints,
    listed: tuple[Ints, Floats, Floats],
    growth: float,
    most_left: Floats,
) -> Ints:
    """`keep_worst` for the (m, L) contingencies that are `listed` with their Z and their descending weights.

    From any place in a branch's list on, and beyond its end, a contingency can add no more to the flow than

        |b| * (growth * weight + most_left @ |right|)

    Returns the branches for which that could still be the worst at the end of the list.
    """
    flow, susceptance, transfer, left, right, lost, extra = terms
    (numbers, values, weights), (highest, flows, causes) = listed, worst
    open_branches, count, lowered = np.empty(len(branches), np.int64), 0, np.empty(len(flow))
    for branch in range(len(flow)):
        lowered[branch] = 0.0
    for entry in range(extra[0][-1]):
        lowered[extra[1][entry]] = max(lowered[extra[1][entry]], -extra[2][entry])
    for at in range(len(branches)):
        branch, update, is_settled = branches[at], 0.0, False
        for term in range(len(right)):
            update += most_left[term] * abs(right[term, branch])
        for place in range(numbers.shape[1]):
            most = abs(flow[branch]) + abs(susceptance[branch]) * (growth * weights[at, place] + update)
            is_settled = most + lowered[branch] <= highest[branch] + TIE
            if is_settled:
                break
            number, angle = numbers[at, place], values[at, place]
            for term in range(len(right)):
                angle += left[term, first[number]] * right[term, branch]
            after = flow[branch] + susceptance[branch] * transfer[first[number]] * angle
            if abs(after) + lowered[branch] <= highest[branch] + TIE:
                continue
            for entry in range(lost[0][number], lost[0][number + 1]):
                after *= 1 - lost[2][entry] * (lost[1][entry] == branch)
            size = abs(after)
            for entry in range(extra[0][number], extra[0][number + 1]):
                size -= extra[2][entry] if extra[1][entry] == branch else 0.0
            if size > highest[branch] + TIE:
                highest[branch], flows[branch], causes[branch] = size, after, number
        open_branches[count] = branch
        count += not is_settled
    return open_branches[:count]
