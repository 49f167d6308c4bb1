"""What a host says about its stations and phase shifters, and a split as users see it."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pp_switching.core.grid import Element, Flags, Floats, Ints

SAME_TAP = 1e-6  # degrees


class Operation(NamedTuple):
    switch: int  # its position in `Switches`
    closes: bool


@dataclass(frozen=True, eq=False)
class Switches:
    """The W ideal switches between buses that are in service. Buses are positions in `Grid.buses`."""

    elements: list[Element]
    bus: Ints  # (2, W)
    closed: Flags
    is_fictitious: Flags  # nobody can operate it
    is_breaker: Flags  # it clears a fault
    breaks_load: Flags  # it may make and break a current
    terminals: Ints  # (B,) how many elements end at each bus, be they energised or not
    unprotected: Flags  # (B,) the elements at the bus have no breakers but those that are listed here

    @classmethod
    def none(cls, bus_count: int) -> "Switches":
        no, counts = np.zeros(0, dtype=bool), np.zeros(bus_count, dtype=int)
        return cls([], np.zeros((2, 0), dtype=int), no, no, no, no, counts, counts > 0)


@dataclass(frozen=True, eq=False)
class Switchgear:
    """Where elements attach to buses. A closable branch is attached where its `closings` would put it."""

    bus_table: str  # the host's name for its table of buses
    end_bus: Ints  # (2, K) of each branch's from and to end; -1 at an internal bus
    port_bus: Ints  # (P,) of the ports of the `Schedule`
    others: list[tuple[Element, int]]  # in service, but neither a unit nor a branch of the DC model
    switches: Switches
    closings: dict[Element, list[Operation]] = field(default_factory=dict)  # of the closable that need some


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
    pi_model: Floats | None = None  # (3, n, L) with taps: resistance, reactance and ratio, as in `AcNetwork`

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
        opened: Those to open then, in this order. A coupler that is open now may be in both lists.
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
