"""What the flows must keep to, and the contingencies that they must survive. Shapes: `core.grid`."""

from collections.abc import Iterable
from dataclasses import dataclass

from pp_switching.core.grid import Element, Flags, Floats, Ints, element_id

NO_OUTAGE = -1
"""A contingency's number is that of its lost branch, or ``-2 - i`` for the i-th of `Contingencies.others`."""


@dataclass(frozen=True, eq=False)
class Limits:
    flow: Floats  # (2, S, K) MW while closed: the model's bounds, the angle limits, and ratings that are hard
    normal: Floats  # (S, K) MW, the rating
    emergency: Floats  # (S, K) MW after a contingency
    priced: bool  # both ratings may be passed, by a branch's overload
    closed_angle: Floats  # (2, K) rad, range of angle_from - angle_to while closed
    open_angle: float  # rad, limit on angle_from - angle_to - shift while open
    angle_box: bool  # every angle is bounded, and none is fixed


@dataclass(frozen=True, eq=False)
class Contingency:
    """Elements that are lost together, with the part of the grid that only they supplied.

    It leaves a surplus at J nodes: what the lost branches took away, less what the lost ports brought.
    """

    elements: tuple[Element, ...]
    branches: Ints  # (L,) all that carry nothing afterwards
    ties: Ints  # a forest of those, which would reattach the nodes that are cut off
    cut_off: Ints  # nodes
    ports: Ints  # (Q,) of the `Schedule`
    takers: Ints  # the ports of the slacks
    shares: Floats  # of its island's lost MW that each of those makes good
    nodes: Ints  # (J,) with the slacks'
    by_flow: Floats  # (J, L) MW of surplus per MW, after the slacks have taken it up
    by_port: Floats  # (J, Q)

    def remaining(self, closed: Flags) -> Flags:
        """(K,) with the ties, which carry nothing and keep the islands as they are."""
        closed = closed.copy()
        closed[self.branches] = False
        closed[self.ties] = True
        return closed


@dataclass(frozen=True, eq=False)
class Contingencies:
    outages: Flags  # (K,) the branches that are lost, one at a time
    others: list[Contingency]
    emergency_factor: Floats  # (K,) on the normal rating
    left_out: list[Element]  # listed, but bridges already


def contingency_name(number: int, branches: list[Element], others: list[tuple[Element, ...]]) -> object:
    """As users see it: None, an element, or a tuple of the elements that are lost together."""
    if number >= NO_OUTAGE:
        return None if number == NO_OUTAGE else branches[number]
    elements = others[-2 - number]
    return elements[0] if len(elements) == 1 else elements


def others_id(elements: Iterable[Element]) -> str:
    """As one string, for coordinates and messages."""
    return " with ".join(map(element_id, elements))
