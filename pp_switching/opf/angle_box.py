"""The angle box as rows of the LP by PTDFs, each added once a dispatch has broken it:

    lower <= B^-1 p + fixed angle + offset <= upper

The offset, a column for each island, is the angle of its anchor. A limit is a row of (snapshot, node).
"""

import numpy as np

from pp_switching.core.grid import Floats, Ints
from pp_switching.formulation.problem import Problem

NO_ANGLES: Ints = np.zeros((0, 2), dtype=int)
MILLIRAD = 1e3  # brings angles to the size of flows in MW
_PASSED = 1e-9  # rad
_ADDED_PER_SIDE = 3
_SLACK = 0.02  # rad; a limit with more room than this is not carried over to the next topology


class AngleBox:
    """`island` (S, N) numbers the islands of all snapshots in one run."""

    def __init__(self, problem: Problem, island: Ints) -> None:
        self.range, self.island = problem.dispatch.bounds(problem.dispatch.angle), island
        self._order = np.argsort(island.ravel(), kind="stable")
        self._starts = np.searchsorted(island.ravel()[self._order], np.arange(island.max() + 1))

    def _most(self, values: Floats) -> Floats:
        return np.maximum.reduceat(values.ravel()[self._order], self._starts)

    def centred(self, angle: Floats) -> Floats:
        """(S, N) with each island shifted to the middle of the room that it has."""
        offset = (self._most(self.range[0] - angle) - self._most(angle - self.range[1])) / 2
        return angle + offset[self.island]

    def broken(self, centred: Floats, known: Ints) -> Ints:
        """The highest and the lowest angles outside the box, but for those `known`."""
        found = [NO_ANGLES]
        for excess in (centred - self.range[1], self.range[0] - centred):
            excess[known[:, 0], known[:, 1]] = 0.0
            for snapshot in np.flatnonzero((excess > _PASSED).any(axis=1)).tolist():
                nodes = np.flatnonzero(excess[snapshot] > _PASSED)
                nodes = nodes[np.argsort(-excess[snapshot, nodes], kind="stable")[:_ADDED_PER_SIDE]]
                found.append(np.column_stack([np.full(len(nodes), snapshot), nodes]))
        broken = np.concatenate(found)
        return broken[np.argsort(broken[:, 0], kind="stable")]

    def far_from_binding(self, centred: Floats, limits: Ints) -> np.ndarray:
        (lower, upper), angle = self.range[:, limits[:, 0], limits[:, 1]], centred[limits[:, 0], limits[:, 1]]
        return np.minimum(upper - angle, angle - lower) > _SLACK
