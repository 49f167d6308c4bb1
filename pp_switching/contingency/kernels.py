"""The compiled part of the DC scan. Importing numba is slow, so import this only where it is used.

After contingency c, with its transfers j, the flows on the M monitored branches are

    f + sum over j of (t[j] * table[j] + left[j] @ right)
"""

from typing import Any

import numba
import numpy as np

from pp_switching.core.grid import Floats, Ints

_kernel: Any = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
Entries = tuple[Ints, Ints, Floats]
"""Of a (C, K) matrix: where each row begins, the columns and the values."""


@_kernel
def _add(total: Floats, terms: Floats, factor: float) -> None:
    for at in range(len(total)):
        total[at] += factor * terms[at]


@_kernel
def worst_contingencies(
    first: Ints,
    flow: Floats,
    transfer: Floats,
    table: Floats,
    left: Floats,
    right: Floats,
    place: Ints,
    lost: Entries,
    extra: Entries,
    floor: Floats,
) -> Ints:
    """(M,) the contingency with the largest ``|flow| - extra`` above the floor, or -1.

    `place` gives each of the K branches its position among the M, or -1. `lost` holds shares of them.
    """
    highest, cause, after = floor.copy(), np.full(len(flow), -1, np.int32), np.empty_like(flow)
    for number in range(len(first) - 1):
        for at in range(len(flow)):
            after[at] = flow[at]
        for j in range(first[number], first[number + 1]):
            _add(after, table[j], transfer[j])
            for rank in range(len(right)):
                _add(after, right[rank], left[j, rank])
        for entry in range(lost[0][number], lost[0][number + 1]):
            at = place[lost[1][entry]]
            if at >= 0:
                after[at] *= 1 - lost[2][entry]
        for entry in range(extra[0][number], extra[0][number + 1]):
            at = place[extra[1][entry]]
            if at >= 0:
                after[at] = max(abs(after[at]) - extra[2][entry], 0.0)
        for at in range(len(flow)):
            size = abs(after[at])
            cause[at] = np.int32(number) if size > highest[at] else cause[at]
            highest[at] = size if size > highest[at] else highest[at]
    return cause
