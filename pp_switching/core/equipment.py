"""What a host says about its stations and phase shifters, and a split as users see it."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pp_switching.core.grid import Element, Flags, Floats, Ints

SAME_TAP = 1e-6  # degrees


@dataclass(frozen=True, eq=False)
class Switchgear:
    """Where elements attach to buses, and the W ideal switches between buses that are in service.

    Buses are given as positions in `Grid.buses`. A switch that is in `Grid.branches` is not listed here.
    """

    bus_table: str  # the host's name for its table of buses
    end_bus: Ints  # (2, K) of each branch's from and to end; -1 at an internal bus
    port_bus: Ints  # (P,) of the ports of the `Schedule`
    others: list[tuple[Element, int]]  # in service, but neither a unit nor a branch of the DC model
    switches: list[Element] = field(default_factory=list)
    switch_bus: Ints = field(default_factory=lambda: np.zeros((2, 0), dtype=int))
    switch_closed: Flags = field(default_factory=lambda: np.zeros(0, dtype=bool))
    is_breaker: Flags = field(default_factory=lambda: np.zeros(0, dtype=bool))  # it can interrupt a current


@dataclass(frozen=True, eq=False)
class Shifter:
    """A transformer whose phase shift may be chosen, with the L branches of the grid that this changes.

    With taps, it has a row for each of its n positions, and row 0 is where it stands. Without, it is
    continuous: L is 1, n is 0, and `Dispatch.shift_degrees` holds its change in each snapshot.
    """

    element: Element
    branches: Ints  # (L,)
    standing: Floats  # (S,) its tap position or, if continuous, its shift in degrees
    positions: Floats  # (n,)
    shift: Floats  # (n, L) rad, added to `Grid.shift`
    susceptance: Floats  # (n, L) MW/rad

    @property
    def has_taps(self) -> bool:
        return bool(len(self.positions))

    def steps(self, row: int) -> float:
        """How far that position is from where it stands."""
        return float(abs(self.positions[row] - self.positions[0]))


class TapSetting(NamedTuple):
    """Where a phase shifter stood, and its position. A continuous shift has degrees for each snapshot."""

    element: Element
    before: list[float]
    after: list[float]

    @property
    def has_moved(self) -> bool:
        return bool(np.abs(np.subtract(self.after, self.before)).max() > SAME_TAP)


class Split(dict[str, Any]):
    """A split station. Its entries can be read as attributes too.

    Attributes:
        bus: The label of the bus that is split.
        moved: The (table, label) pairs on the new busbar.
        closed: Where the station has switches, those to close first.
        opened: Those to open then, in this order.
    """

    def __init__(
        self,
        bus: Hashable,
        moved: Iterable[Any],
        closed: Iterable[Any] = (),
        opened: Iterable[Any] = (),
    ) -> None:
        lists: Mapping[str, Iterable[Any]] = {"moved": moved, "closed": closed, "opened": opened}
        super().__init__(bus=bus, **{name: [tuple(pair) for pair in pairs] for name, pairs in lists.items()})

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None
