"""Each branch's worst contingency, exactly, from a few of them. Import this late, as it imports numba.

An outage changes the flows near it. So once for a factorisation, each branch gets a list of the L
contingencies with the largest weight ``scale[j] * |Z[j, k]|``, where the scale is an ample transfer. In any
topology and dispatch, one with ``|t[j]| <= growth * scale[j]`` then adds at most ``growth * weight`` to the
angle, besides the low-rank update. The list is followed until that bound settles the branch. What is left
is computed in full: the contingencies that have grown more, and the branches that are not settled.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse

from pp_switching.contingency import kernels
from pp_switching.contingency.analysis import spans
from pp_switching.contingency.losses import Losses
from pp_switching.contingency.sensitivities import Sensitivities, blocks
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.network.factorisation import Factorisation
from pp_switching.network.triangular import entries_of

_LISTED = 40
_MOST_GROWTH = 1.2
_SOLVED_NUMBERS, _FEWEST_SOLVED = 500_000, 32
_KEPT_NUMBERS = 30_000_000


def _at_once(width: int) -> int:
    return max(_SOLVED_NUMBERS // max(width, 1) // _FEWEST_SOLVED, 1) * _FEWEST_SOLVED


class Shortlist:
    """It never changes, so threads may share it."""

    def __init__(
        self,
        z: Sensitivities,
        base: Factorisation,
        losses: Losses,
        monitored: Ints,
        scale: Floats,
        threads: int,
    ) -> None:
        """`scale` is (J,) MW, above 0."""
        self.monitored, first = monitored, losses.transfers.first
        # The transfers of one contingency largely cancel, so a bound on each would tell little.
        self._single, self._several = (np.flatnonzero((np.diff(first) == 1) == one) for one in (True, False))
        self._columns, several = first[self._single], spans(first, self._several)[0]
        self._scale, shape = scale[self._columns], (len(monitored), min(_LISTED, len(self._single)))
        rows, values, weights = np.zeros(shape, dtype=int), np.zeros(shape), np.full(shape, -1.0)
        count = _at_once(len(self._single))

        def fill(start: int) -> None:
            part = slice(start, start + count)
            table = z.table(base, self._columns, monitored[part])
            kernels.keep_strongest(table, self._scale, rows[part], values[part], weights[part])

        with ThreadPoolExecutor(threads) as pool:
            list((pool.map if threads > 1 else map)(fill, range(0, len(monitored) if shape[1] else 0, count)))
        self._listed = self._single[rows], values, np.ascontiguousarray(weights.T)
        self._table = z.table(base, several, monitored) if len(several) * shape[0] <= _KEPT_NUMBERS else None
        self.numbers_held = 3 * rows.size + (0 if self._table is None else self._table.size)

    def worst(
        self,
        z: Sensitivities,
        base: Factorisation,
        losses: Losses,
        formula: tuple[Floats, Floats, Floats, Floats],
        extra: sparse.csr_array | None,
        floor: Floats,
    ) -> tuple[Floats, Ints]:
        """As `worst_by_branch`. The `formula` has f, t, left and right of `contingency.kernels`."""
        (flow, transfer, left, right), first, lost = (
            formula,
            losses.transfers.first,
            entries_of(losses.branches),
        )
        beyond = (np.zeros_like(lost[0]), *lost[1:]) if extra is None else entries_of(extra)
        terms = flow, base.susceptance, transfer, left, right, lost, beyond
        worst = floor.copy(), np.zeros(len(flow)), np.full(len(flow), NO_OUTAGE)

        def in_full(numbers: Ints, columns: Ints, branches: Ints) -> None:
            kernels.keep_worst(worst, terms, first, numbers, branches, z.table(base, columns, branches))

        size = np.abs(transfer[self._columns])
        growth = size / self._scale
        is_listed = growth <= _MOST_GROWTH
        unlisted = self._single[~is_listed]
        if self._table is None:
            unlisted = np.append(unlisted, self._several)
        elif len(self._several):
            kernels.keep_worst(worst, terms, first, self._several, self.monitored, self._table)
        for numbers in blocks(unlisted, _at_once(len(self.monitored))):
            in_full(numbers, spans(first, numbers)[0], self.monitored)
        if is_listed.any():
            most_left = (np.abs(left.take(self._columns, axis=1)) * (size * is_listed)).max(axis=1)
            unsettled = kernels.keep_worst_listed(
                worst, terms, first, self.monitored, self._listed, (growth * is_listed).max(), most_left
            )
            for branches in blocks(unsettled, _at_once(len(self._single))):
                in_full(self._single, self._columns, branches)
        return worst[1:]
