"""The one update for openings, closings, splits, taps and outages.

Let d be a column over the branches: a unit vector for an opening, and for a split +1 on each from end that
moves and -1 on each to end. An angle t along d acts as the flow-cancelling transactions ``w = b d`` of
`network.factors`, and changes the flows by

    P d t = (w - diag(b) A R' w) t        It must bring ``d' f - p``, the breaker's flow, to zero,

where p is the injection that moves. So ``t = -(d' f - p) / slope`` with ``slope = d' P d``, and a slope of 0
means islanding. Afterwards P is ``P - u u' / slope`` with ``u = P d``, so any action can follow any other.
Columns are scaled so that a slope is the share of a transfer that can go round.
"""

import numpy as np

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.network.factors import Factors, Update
from pp_switching.network.stations import Station

ISLANDING = 1e-7  # a slope below this


def pivot(slope: Floats) -> Floats:
    """To divide by: inf where the action would cut off a bus, so that nothing changes."""
    return np.where(np.abs(slope) < ISLANDING, np.inf, slope)


def respond(factors: Factors, branches: Ints, weights: Floats) -> tuple[Floats, Floats]:
    """(C, K) the change in each flow and in the angle across each branch, for (C, B) transactions w."""
    update = Update(factors, branches)
    across = factors.across(-weights @ update.response)
    change = factors.susceptance * across
    change[:, branches] += weights * update.carries
    return change, across


def transaction_after_outage(
    slope: Floats, flow: Floats, on_lost: Floats, onto_breaker: Floats, lost_flow: Floats
) -> Floats:
    """(C, R) t of C columns, each after the loss of each of R branches.

    `on_lost` is ``P d`` on that branch, and `onto_breaker` the share of its flow that ``d' f`` loses.
    """
    return (onto_breaker * lost_flow - flow) / pivot(slope[:, None] - onto_breaker * on_lost)


def columns_by_bay(station: Station, counted: Flags) -> tuple[Ints, Floats]:
    """Its branches among the (K,) `counted`, and the (G, B) column of each bay. A split's is their sum."""
    ends = counted[station.branches]
    branches, column = np.unique(station.branches[ends], return_inverse=True)
    signs = np.zeros((len(station.idle), len(branches)))
    np.add.at(signs, (station.end_bay[ends], column), 1.0 - 2.0 * station.sides[ends])
    return branches, signs


def scale_of(susceptance: Floats) -> float:
    """Of a column over these branches."""
    return float(np.abs(susceptance).sum()) / max(len(susceptance), 1) or 1.0


class Bays:
    """The update for each of a station's G bays. C assignments then take products with a (C, G) mask."""

    def __init__(self, station: Station, factors: Factors, flow: Floats, injection: Floats) -> None:
        self.station, self._factors, self._flow = station, factors, flow
        self.branches, self.signs = columns_by_bay(station, factors.closed)
        self.scale = scale_of(susceptance := factors.susceptance[self.branches])
        self.weights = self.signs * susceptance / self.scale
        self.change = respond(factors, self.branches, self.weights)[0]
        self.coupler_flow = self.signs @ flow[self.branches] - np.bincount(
            station.port_bay, injection[station.ports], len(station.idle)
        )
        self._coupling = self.signs @ self.change[:, self.branches].T

    def slope(self, moved: Floats) -> Floats:
        return pivot(((moved @ self._coupling) * moved).sum(axis=1))

    def transaction(self, moved: Floats) -> Floats:
        return -(moved @ self.coupler_flow) / self.slope(moved)


def barred_cuts(factors: Factors, protected: Flags) -> tuple[np.ndarray, np.ndarray]:
    """The `cut_classes`, and those that a coupler must not have: it is a bridge, or would leave one."""
    labels = factors.graph.cut_classes(factors.closed)
    return labels, np.unique(np.append(labels[protected], np.uint64(0)))


def holds_together(station: Station, moved: Flags, labels: np.ndarray, barred: np.ndarray) -> Flags:
    """(C,) the coupler's label among the `Graph.cut_classes` is none of the sorted `barred` ones.

    With label 0 the split cuts off a bus, and with that of a branch it makes a bridge of that branch.
    """
    coupler = np.bitwise_xor.reduce(moved[:, station.end_bay] * labels[station.branches], axis=1)
    return barred[np.searchsorted(barred, coupler) % len(barred)] != coupler
