"""The flows after a split, by the update of `network.factors` with a column for each assignment.

Let d be +1 on each from end that moves and -1 on each to end. An angle between the two busbars acts on those
branches as flow-cancelling transactions ``w t``, with ``w = b d / mean |b|``. It changes the flows by

    T t = (w - diag(b) A R' w) t        and must bring ``d' f - p``, the coupler's flow, to zero,

where p is the injection that moves. So ``t = -(d' f - p) / slope`` with ``slope = d' T``, as for an opening.
All of this is linear in the G bays, so C assignments take products with a (C, G) mask.
"""

import numpy as np

from pp_switching.core.grid import Flags, Floats
from pp_switching.network.factors import Factors, Update
from pp_switching.network.stations import Station

ISLANDING = 1e-7  # a slope below this


class Bays:
    """The update for each bay of one station."""

    def __init__(self, station: Station, factors: Factors, flow: Floats, injection: Floats) -> None:
        self.station, self._factors, self._flow, count = station, factors, flow, len(station.idle)
        closed = factors.closed[station.branches]
        self.branches, column = np.unique(station.branches[closed], return_inverse=True)
        self.signs = np.zeros((count, len(self.branches)))  # d
        np.add.at(self.signs, (station.end_bay[closed], column), 1.0 - 2.0 * station.sides[closed])
        susceptance, update = factors.susceptance[self.branches], Update(factors, self.branches)
        self.scale = float(np.abs(susceptance).sum()) / max(len(susceptance), 1) or 1.0
        self.weights = self.signs * susceptance / self.scale  # w
        self.response = self.weights @ update.response
        self.change = -factors.susceptance * factors.across(self.response)  # (G, K) T
        self.change[:, self.branches] += self.weights * update.carries
        self.coupler_flow = self.signs @ flow[self.branches] - np.bincount(
            station.port_bay, injection[station.ports], count
        )
        self._coupling = self.signs @ self.change[:, self.branches].T

    def slope(self, moved: Floats) -> Floats:
        slope = ((moved @ self._coupling) * moved).sum(axis=1)
        return np.where(np.abs(slope) < ISLANDING, np.inf, slope)

    def transaction(self, moved: Floats) -> Floats:
        return -(moved @ self.coupler_flow) / self.slope(moved)


def holds_together(station: Station, moved: Flags, labels: np.ndarray, barred: np.ndarray) -> Flags:
    """(C,) the coupler's label among the `Graph.cut_classes` is none of the sorted `barred` ones.

    With label 0 the split cuts off a bus, and with that of a branch it makes a bridge of that branch.
    """
    coupler = np.bitwise_xor.reduce(moved[:, station.end_bay] * labels[station.branches], axis=1)
    return barred[np.searchsorted(barred, coupler) % len(barred)] != coupler
