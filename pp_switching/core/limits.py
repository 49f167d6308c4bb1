"""What the flows must keep to, and the outages that they must survive. Shapes are those of `core.grid`."""

from dataclasses import dataclass

from pp_switching.core.grid import Element, Flags, Floats


@dataclass(frozen=True, eq=False)
class Limits:
    flow: Floats  # (2, S, K) MW while closed: the rating, the model's bounds and the angle limits together
    emergency: Floats  # (S, K) MW after a contingency
    closed_angle: Floats  # (2, K) rad, range of angle_from - angle_to while closed
    open_angle: float  # rad, limit on angle_from - angle_to - shift while open
    angle_box: bool  # every angle is bounded, and none is fixed


@dataclass(frozen=True, eq=False)
class Contingencies:
    outages: Flags  # (K,) the branches that are lost, one at a time
    emergency_factor: Floats  # (K,) on the normal rating
    left_out: list[Element]  # listed, but bridges already
