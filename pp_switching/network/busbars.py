"""Which splits the switches of a station allow, and which switches to operate for one.

The buses and switches are reduced to a small graph. Its G *bays* hold elements that can only move together,
its H junctions are busbars with nothing of their own, and its edges are switches in series. A split is
possible if the junctions can be dealt out to the two sides so that the bays of each side are connected.
Sets of these G + H vertices are the bits of an integer.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from pp_switching.core.equipment import Switchgear
from pp_switching.core.grid import Flags, Ints
from pp_switching.network.graph import Graph

MOST_VERTICES, MOST_JUNCTIONS = 62, 14
_SETS_AT_ONCE = 2**16

Chain = tuple[int, ...]


@dataclass(frozen=True)
class Operations:
    """Positions in `Switchgear.switches`, in the order in which they are operated."""

    closed: list[int]
    opened: list[int]

    def __len__(self) -> int:
        return len(self.closed) + len(self.opened)


class Busbars:
    def __init__(self, gear: Switchgear, switches: Ints, ends: dict[int, int], first_bus: int) -> None:
        """`ends` has each bus that holds an element, with its number of closed branch ends.

        Bay 0 is that of `first_bus`.
        """
        self._gear, self._switches = gear, switches
        edges, members = _reduced(gear, switches, ends)
        order = sorted(members, key=lambda bus: (first_bus not in members[bus], min(members[bus])))
        self.bays, vertex = [members[bus] for bus in order], {bus: bay for bay, bus in enumerate(order)}
        junctions = sorted({end for one, other, _ in edges for end in (one, other)} - vertex.keys())
        vertex |= {bus: len(self.bays) + number for number, bus in enumerate(junctions)}
        self.junction_count = len(junctions)
        self._edges = [(vertex[one], vertex[other], chain) for one, other, chain in edges]
        self._neighbours = [0] * (len(self.bays) + len(junctions))
        for one, other, _ in self._edges:
            self._neighbours[one] |= 1 << other
            self._neighbours[other] |= 1 << one

    @property
    def is_too_large(self) -> bool:
        return len(self._neighbours) > MOST_VERTICES or self.junction_count > MOST_JUNCTIONS

    def _sides(self, moved: Flags) -> tuple[Ints, Flags]:
        """(C, 2 ** H) the vertices of the new busbar for each deal of the junctions, and if that works."""
        count = len(self.bays)
        sides = (moved @ (1 << np.arange(count)))[:, None] | (np.arange(2**self.junction_count) << count)
        return sides, self._connected(sides) & self._connected(~sides & (2 ** len(self._neighbours) - 1))

    def _connected(self, side: Ints) -> Flags:
        bays = side & (2 ** len(self.bays) - 1)
        reached, before = bays & -bays, None
        while before is None or (reached != before).any():
            before = reached
            for vertex, neighbours in enumerate(self._neighbours):
                reached = reached | ((reached >> vertex) & 1) * (neighbours & side)
        return reached & bays == bays

    def allow(self, moved: Flags) -> Flags:
        """For (C, G) assignments of the bays."""
        size = max(1, _SETS_AT_ONCE >> self.junction_count)
        parts = [
            self._sides(moved[start : start + size])[1].any(axis=1) for start in range(0, len(moved), size)
        ]
        return np.concatenate([np.zeros(0, dtype=bool), *parts])

    def operations(self, moved: Flags) -> Operations:
        """The fewest, for a (G,) assignment that is allowed. Among equals, a breaker parts the station."""
        sides, works = self._sides(moved[None])
        return min(
            map(self._operations, sides[works].tolist()),
            key=lambda own: (len(own), not self._gear.is_breaker[own.opened].any()),
        )

    def _operations(self, side: int) -> Operations:
        gear, part = self._gear, list(range(len(self._neighbours)))
        opened, needed = [], []
        # Kruskal's algorithm within each side, where a chain costs the switches that are open in it.
        for one, other, chain in sorted(self._edges, key=lambda edge: len(self._open_in(edge[2]))):
            if (side >> one ^ side >> other) & 1:
                if not self._open_in(chain):
                    opened.append(max(chain, key=lambda switch: gear.is_breaker[switch]))
            elif (kept := part[one]) != (merged := part[other]):
                part = [kept if own == merged else own for own in part]
                needed.append((one, other, chain))
        # A junction at the end of the tree need not be reached.
        for _ in range(self.junction_count):
            degree = np.bincount([end for edge in needed for end in edge[:2]], minlength=len(part))
            degree[: len(self.bays)] = 2
            needed = [edge for edge in needed if degree[edge[0]] > 1 and degree[edge[1]] > 1]
        closed = [switch for _, _, chain in needed for switch in self._open_in(chain)]
        # Disconnectors are operated while the station is still one node, and a breaker parts it last.
        return Operations(
            *(sorted(own, key=lambda at: (gear.is_breaker[at], at)) for own in (closed, opened))
        )

    def _open_in(self, chain: Chain) -> list[int]:
        return [switch for switch in chain if not self._gear.switch_closed[switch]]

    def buses_after(self, moved: Flags) -> tuple[Ints, Ints]:
        """The buses of the first busbar and of the new one."""
        operations, closed = self.operations(moved), self._gear.switch_closed.copy()
        closed[operations.closed], closed[operations.opened] = True, False
        buses, ends = np.unique(self._gear.switch_bus[:, self._switches], return_inverse=True)
        part = Graph(len(buses), *ends.reshape(2, -1)).islands(closed[self._switches])
        first, second = (part[np.searchsorted(buses, self.bays[bay][0])] for bay in (0, int(moved.argmax())))
        return buses[part == first], buses[part == second]


def _reduced(
    gear: Switchgear, switches: Ints, ends: dict[int, int]
) -> tuple[list[tuple[int, int, Chain]], dict[int, list[int]]]:
    """The edges, and for each bus that stands for a bay, the buses of that bay which hold elements."""
    members, ends = {bus: [bus] for bus in ends}, dict(ends)
    around: dict[int, dict[int, list[Chain]]] = defaultdict(dict)

    def join(one: int, other: int, chain: Chain) -> None:
        around[other][one] = around[one].setdefault(other, [])
        around[one][other].append(chain)

    for switch, one, other in zip(switches.tolist(), *gear.switch_bus[:, switches].tolist(), strict=True):
        if one != other:
            join(one, other, (switch,))
    waiting = sorted(around)
    while waiting:
        if (bus := waiting.pop()) not in around:
            continue
        own = around[bus]
        if bus not in members and len(own) == 2 == sum(map(len, own.values())):
            (one, (first,)), (other, (second,)) = own.items()
            join(one, other, first + second)
        elif len(own) != 1 or ends.get(bus, 0) >= 2:
            continue
        elif bus in members:  # it has too few branches for a busbar, so it goes where its neighbour goes
            (neighbour,) = own
            members[neighbour] = members.get(neighbour, []) + members.pop(bus)
            ends[neighbour] = ends.get(neighbour, 0) + ends.pop(bus)
        for neighbour in around.pop(bus):
            del around[neighbour][bus]
            waiting.append(neighbour)
    edges = [
        (one, other, chain)
        for one, own in around.items()
        for other, chains in own.items()
        for chain in chains
        if one < other
    ]
    return edges, members
