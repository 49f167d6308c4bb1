"""The compiled parts of the DC scan. Importing numba is slow, so import this only where it is used.

After a contingency with the transfers j, the flow on branch k is

    (1 - lost[k]) * (f[k] + b[k] * sum over j of t[j] * (Z[j, k] + left[:, j] @ right[:, k]))

and its *size* is ``|flow| - extra[k]``. `lost` and `extra` are sparse, with a row for each contingency.
"""

import numpy as np

from pp_switching.core.grid import Floats, Ints
from pp_switching.network.triangular import Entries, kernel

TIE = 1e-9  # MW; a size must be larger by this to count as worse, so that rounding does not pick the cause
Terms = tuple[Floats, Floats, Floats, Floats, Floats, Entries, Entries]
"""f, b, t, left, right, lost and extra."""
Worst = tuple[Floats, Floats, Ints]
"""(K,) the largest size so far, its flow and its contingency."""


@kernel
def subtract_rows(table: Floats, other: Floats, rows: Ints, columns: Ints) -> None:
    """``table -= other[rows][:, columns]`` with no copy of it. Row 0 counts as empty."""
    for place in range(len(rows)):
        row = rows[place]
        for at in range(len(columns) if row else 0):
            table[place, at] -= other[row, columns[at]]


@kernel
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


@kernel
def keep_strongest(table: Floats, scale: Floats, rows: Ints, values: Floats, weights: Floats) -> None:
    """For each of the table's m columns, the (m, L) entries with the largest ``|scale[row] * value|``.

    They come in descending order. The `weights` must begin below 0.
    """
    # Unsigned places spare numba its check for negative indices.
    count, last, one = table.shape[1], np.uint64(rows.shape[1] - 1), np.uint64(1)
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
                while to and weights[at, to - one] < weight:
                    rows[at, to], weights[at, to] = rows[at, to - one], weights[at, to - one]
                    to -= one
                rows[at, to], weights[at, to] = row, weight
                least[at] = weights[at, last]
    for at in range(count):
        for place in range(rows.shape[1]):
            values[at, place] = table[rows[at, place], at]


@kernel
def keep_worst_listed(
    worst: Worst,
    terms: Terms,
    first: Ints,
    branches: Ints,
    listed: tuple[Ints, Floats, Floats],
    growth: float,
    most_left: Floats,
) -> Ints:
    """`keep_worst` for the (m, L) contingencies that are `listed` with their Z and (L, m) falling weights.

    From any place in a branch's list on, and beyond its end, a contingency can add no more to the flow than

        |b| * (growth * weight + most_left @ |right|)

    Returns the branches for which that could still be the worst at the end of the list.
    """
    flow, susceptance, transfer, left, right, lost, extra = terms
    (numbers, values, weights), (highest, flows, causes) = listed, worst
    (lost_first, lost_branch, lost_share), (extra_first, extra_branch, extra_flow) = lost, extra
    unsettled, count = np.empty(len(branches), np.int64), 0
    lowered, update = np.empty(len(flow)), np.empty(len(flow))
    for branch in range(len(flow)):
        lowered[branch] = update[branch] = 0.0
    for term in range(len(right)):
        for branch in range(len(flow)):
            update[branch] += most_left[term] * abs(right[term, branch])
    for entry in range(extra_first[-1]):
        lowered[extra_branch[entry]] = max(lowered[extra_branch[entry]], -extra_flow[entry])
    for at in range(len(branches)):
        branch, place = branches[at], 0
        before, b, passed = flow[branch], susceptance[branch], highest[branch] + TIE - lowered[branch]
        most, per_weight = abs(before) + abs(b) * update[branch], abs(b) * growth
        while place < len(weights) and most + per_weight * weights[place, at] > passed:
            number, angle = numbers[at, place], values[at, place]
            j, place = first[number], place + 1
            for term in range(len(right)):
                angle += left[term, j] * right[term, branch]
            after = before + b * transfer[j] * angle
            if abs(after) > passed:
                for entry in range(lost_first[number], lost_first[number + 1]):
                    after *= 1 - lost_share[entry] * (lost_branch[entry] == branch)
                size = abs(after)
                for entry in range(extra_first[number], extra_first[number + 1]):
                    size -= extra_flow[entry] if extra_branch[entry] == branch else 0.0
                if size > highest[branch] + TIE:
                    highest[branch], flows[branch], causes[branch] = size, after, number
                    passed = size + TIE - lowered[branch]
        unsettled[count] = branch
        count += place == len(weights)
    return unsettled[:count]
