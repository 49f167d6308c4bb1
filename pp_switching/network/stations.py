"""The stations that may be split, and the ways to split each.

A *bay* is what moves as one: an element or, where switches decide, all that hang on the same ones. An
*assignment* is a (G,) mask of the bays on the new busbar. Bay 0 always stays, as the busbars are alike.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations
from math import comb
from typing import Any

import numpy as np

from pp_switching.core.equipment import Operation, Split, Switchgear
from pp_switching.core.grid import Element, Flags, Floats, Grid, Ints, element_id
from pp_switching.core.schedule import Schedule
from pp_switching.errors import InputError, refuse_all, warn
from pp_switching.network.busbars import Busbars
from pp_switching.network.graph import Graph
from pp_switching.network.switches import SwitchState

FEWEST_BRANCHES = 2  # on each busbar; where there are switches, one with a unit will do
MOST_LISTED_BAYS = 17
MOST_LISTED = 1024  # assignments of a station, see `Station.listed`
_MOST_MOVED = 10  # bays in a listed assignment


@dataclass(frozen=True, eq=False)
class Station:
    node: int
    bus: Hashable  # the label that names it
    branches: Ints  # (E,) of each branch end
    sides: Ints  # (E,) 0 for a from end, 1 for a to end
    end_bay: Ints  # (E,)
    ports: Ints  # (Q,)
    port_bay: Ints  # (Q,)
    elements: list[list[Element]]  # (G,)
    branch_count: Ints  # (G,) the ends of branches that are closed as the network stands
    idle: Flags  # (G,) nothing in the bay ever carries active power
    gear: Switchgear
    busbars: Busbars | None  # None where the network has no switches for it
    permitted: dict[int, list[Operation]] | None = None  # the only splits, by their setting

    def allows(self, moved: Flags) -> Flags:
        """For (C, G) assignments."""
        allowed = ~moved[:, 0] & self._fills_both(moved)
        allowed[allowed] = np.isfinite(self.operation_counts(moved[allowed]))
        return allowed

    @property
    def fewest_branches(self) -> int:
        return FEWEST_BRANCHES if self.busbars is None else 1

    def _fills_both(self, moved: Flags) -> Flags:
        counts = np.array([self.branch_count, np.bincount(self.port_bay, minlength=len(self.idle))], float)
        on_new = counts @ moved.T
        branches, ports = np.stack([on_new, counts.sum(axis=1)[:, None] - on_new], axis=1)
        return ((branches >= self.fewest_branches) & (branches + ports >= FEWEST_BRANCHES)).all(axis=0)

    def with_active_ports(self, active: Flags) -> "Station":
        """With only these of the (P,) ports keeping their bays from being idle."""
        idle = np.ones_like(self.idle)
        idle[self.end_bay] = idle[self.port_bay[active[self.ports]]] = False
        return self if (idle == self.idle).all() else replace(self, idle=idle)

    @cached_property
    def movable(self) -> Ints:
        """The bays that are worth moving. Switches may force an idle one to go along."""
        return np.flatnonzero(~self.idle[1:] | (self.busbars is not None)) + 1

    @property
    def free_bays(self) -> int:
        """Listing its `assignments` takes two to the power of this."""
        return len(self.movable) if self.permitted is None else 0

    @cached_property
    def assignments(self) -> Flags:
        """(C, G) all that are allowed, and differ in more than idle bays. See `MOST_LISTED_BAYS`."""
        if self.permitted is not None:
            return np.array([self.moved(setting) for setting in self.permitted])
        moved = np.zeros((2 ** len(self.movable), len(self.idle)), dtype=bool)
        for bit, bay in enumerate(self.movable.tolist()):
            moved.reshape(-1, 2, 2**bit, len(self.idle))[:, 1, :, bay] = True
        moved = moved[self.allows(moved)]
        moved = moved[np.argsort(self.operation_counts(moved), kind="stable")]
        active = moved[:, self.movable] @ (~self.idle[self.movable] << np.arange(len(self.movable)))
        return moved[np.unique(active, return_index=True)[1]]

    @cached_property
    def listed(self) -> tuple[Flags, Ints]:
        """(C, G) allowed assignments of a station of any size, and (C,) their operations, the fewest first.

        They are those of the couplers alone, then with one bay moved, with two, and so on, as far as
        `MOST_LISTED` leaves room.
        """
        if self.permitted is not None:
            return self.assignments, self.operation_counts(self.assignments).astype(int)
        if self.busbars is None:
            starts, free = np.zeros((1, len(self.idle)), dtype=bool), ~self.idle[None]
        else:
            starts, free = self.busbars.by_couplers()
        sizes = free.sum(axis=1).tolist()
        totals = np.cumsum([sum(comb(size, count) for size in sizes) for count in range(_MOST_MOVED + 1)])
        most = max(int((totals <= MOST_LISTED).sum()) - 1, self.fewest_branches)
        blocks = []
        for start, bays, size in zip(starts, free, sizes, strict=True):
            blocks.append(block := np.tile(start, (len(changes := _subsets(size, most)), 1)))
            block[:, bays] ^= changes
        moved = np.concatenate(blocks)
        moved ^= moved[:, :1]
        packed = np.packbits(moved := moved[self._fills_both(moved)], axis=1)
        moved = moved[np.sort(np.unique(packed.view(f"V{packed.shape[1]}"), return_index=True)[1])]
        order = np.argsort(counts := self.operation_counts(moved), kind="stable")
        return moved[order], counts[order].astype(int)

    @property
    def most_assignments(self) -> float:
        """Their number where that is quickly known, else an upper limit."""
        return len(self.assignments) if self.free_bays <= 8 else 2.0 ** len(self.movable)

    def moved(self, setting: int) -> Flags:
        """The assignment of an `Action`."""
        return np.array([setting >> bay & 1 for bay in range(len(self.idle))], dtype=bool)

    def operation_counts(self, moved: Flags) -> Floats:
        """(C,) how often a switch is operated: 0 without switches, and inf where there is no safe order."""
        if self.permitted is not None:
            ways = (self.permitted.get(setting_of(one)) for one in moved)
            return np.array([np.inf if steps is None else len(steps) for steps in ways], dtype=float)
        return np.zeros(len(moved)) if self.busbars is None else self.busbars.operation_counts(moved)

    def operations(self, moved: Flags) -> list[Operation]:
        """In order, for a (G,) assignment that is allowed."""
        if self.permitted is not None:
            return self.permitted[setting_of(moved)]
        return [] if self.busbars is None else self.busbars.operations(moved)

    def operation_count(self, moved: Flags) -> int:
        return int(self.operation_counts(moved[None])[0])

    def beside(self, moved: Flags) -> Flags:
        """(C, G) the allowed assignments with one bay on the other busbar."""
        return self._changed(moved, [[bay] for bay in [0, *self.movable.tolist()]])

    def alike(self, moved: Flags, grid: Grid) -> Flags:
        """(C, G) the allowed assignments that move an idle bay, or exchange two with parallel branches."""
        far = np.array([grid.to_node, grid.from_node])[self.sides, self.branches]
        leads_to = [sorted(far[self.end_bay == bay].tolist()) for bay in range(len(moved))]
        changes = [[bay] for bay in np.flatnonzero(self.idle).tolist()]
        changes += [
            [one, other]
            for one in np.flatnonzero(moved).tolist()
            for other in np.flatnonzero(~moved).tolist()
            if leads_to[one] == leads_to[other]
        ]
        return self._changed(moved, changes)

    def _changed(self, moved: Flags, changes: list[list[int]]) -> Flags:
        """With each list of bays on the other busbar, where that is allowed."""
        others = np.tile(moved, (len(changes), 1))
        for row, bays in zip(others, changes, strict=True):
            row[bays] ^= True
        others ^= others[:, :1]
        return others[self.allows(others)]

    def as_split(self, moved: Flags) -> Split:
        elements = [element for bay in np.flatnonzero(moved).tolist() for element in self.elements[bay]]
        if self.busbars is None:
            return Split(self.bus, elements)
        operations = self.operations(moved)
        closed, opened = (
            [self.gear.switches.elements[switch] for switch, closes in operations if closes == wanted]
            for wanted in (True, False)
        )
        return Split(self.bus, dict.fromkeys(elements), closed, opened)

    def assignment_of(self, elements: Iterable[Element]) -> Flags:
        """From what a user names on one of the two busbars."""
        named, start = set(elements), f"The split of {self.gear.bus_table} {self.bus}"
        moved = np.array([bool(named.intersection(in_bay)) for in_bay in self.elements])
        for stranger in sorted(named.difference(*self.elements), key=str):
            raise InputError(
                f"{start} moves {element_id(stranger)}, which is not in service there. Choose from "
                f"{', '.join(element_id(element) for in_bay in self.elements for element in in_bay)}."
            )
        for bay in np.flatnonzero(moved).tolist():
            for left in (element for element in self.elements[bay] if element not in named):
                first = next(element for element in self.elements[bay] if element in named)
                raise InputError(
                    f"{start} parts {element_id(first)} from {element_id(left)}, and no switch can do that. "
                    "Move both or neither."
                )
        moved ^= moved[0]
        if not self._fills_both(moved[None])[0]:
            other = "" if self.busbars is None else ", or one and a unit"
            raise InputError(
                f"{start} leaves a busbar with fewer than two branches. Give each at least two{other}."
            )
        if self.permitted is not None and setting_of(moved) not in self.permitted:
            raise InputError(f"{start} is not permitted. Leave it out.")
        if not self.allows(moved[None])[0]:
            raise InputError(
                f"{start} cannot be made with the station's switches, unless a disconnector breaks a current "
                "or a fictitious switch is operated. Move other elements."
            )
        return moved


def with_split(grid: Grid, port_node: Ints, station: Station, moved: Flags) -> tuple[Grid, Ints]:
    """The grid and the (P,) nodes of the ports, with the `moved` bays on a new busbar, which comes last."""
    ends, port_node, going = (
        np.array([grid.from_node, grid.to_node]),
        port_node.copy(),
        moved[station.end_bay],
    )
    ends[station.sides[going], station.branches[going]] = grid.node_count
    port_node[station.ports[moved[station.port_bay]]] = grid.node_count
    count, split_from = grid.node_count + 1, (*grid.split_from, station.node)
    return replace(
        grid, node_count=count, from_node=ends[0], to_node=ends[1], split_from=split_from
    ), port_node


@cache
def _subsets(size: int, most: int) -> Flags:
    """(C, size) all with at most so many members."""
    chosen = [members for count in range(most + 1) for members in combinations(range(size), count)]
    subsets = np.zeros((len(chosen), size), dtype=bool)
    for row, members in zip(subsets, chosen, strict=True):
        row[list(members)] = True
    return subsets


def setting_of(moved: Flags) -> int:
    """The inverse of `Station.moved`."""
    return sum(1 << bay for bay in np.flatnonzero(moved).tolist())


def find_stations(
    grid: Grid, gear: Switchgear, schedule: Schedule, named: str | Iterable[Hashable]
) -> list[Station]:
    """Those of ``"all"`` nodes that can be split, or those of the named buses, which must."""
    reader = _Reader(grid, gear, schedule)
    if isinstance(named, str):
        nodes = np.flatnonzero(reader.branch_count >= 2 * reader.fewest).tolist()
        return [station for station in map(reader.station, nodes) if isinstance(station, Station)]
    stations: dict[int, Station] = {}
    faults = []
    for label in named:
        if label not in grid.buses or (node := int(grid.bus_node[grid.buses.get_loc(label)])) < 0:
            faults.append(
                f"The bus {label!r} is unknown or not supplied, so it cannot be split. Give splittable a "
                f"bus's label, such as {grid.buses.tolist()[0]!r}."
            )
        elif isinstance(station := reader.station(node, label), str):
            faults.append(f"{gear.bus_table} {label} cannot be split: {station}. Leave it out of splittable.")
        else:
            stations.setdefault(node, station)
    refuse_all(faults)
    return list(stations.values())


@dataclass(frozen=True)
class _Attached:
    element: Element
    bus: int
    end: tuple[int, int] | None = None  # side and branch
    port: int | None = None


class _Reader:
    def __init__(self, grid: Grid, gear: Switchgear, schedule: Schedule) -> None:
        self._grid, self._gear = grid, gear
        self._counts = grid.closed & (grid.from_node != grid.to_node)
        ends = np.array([grid.from_node, grid.to_node])
        self.branch_count = np.bincount(ends[:, self._counts].ravel(), minlength=grid.node_count)
        self._slack_ports = set(schedule.first_port[schedule.slacks[: schedule.angle_holders]].tolist())
        attached = [
            _Attached(grid.whole.get(element, element), bus, end=(side, branch))
            for branch, (element, buses) in enumerate(
                zip(grid.branches, gear.end_bus.T.tolist(), strict=True)
            )
            for side, bus in enumerate(buses)
            if bus >= 0
        ]
        attached += [
            _Attached(schedule.elements[unit], bus, port=port)
            for port, (unit, bus) in enumerate(zip(schedule.port_unit, gear.port_bus.tolist(), strict=True))
        ]
        attached += [_Attached(element, bus) for element, bus in gear.others]
        self._attached: dict[int, list[_Attached]] = defaultdict(list)
        for one in attached:
            self._attached[int(grid.bus_node[one.bus])].append(one)
        self._state, switches = SwitchState(gear.switches), gear.switches
        self._switches: dict[int, list[int]] = defaultdict(list)  # by the node that they lie within
        for switch, node in enumerate(self._nodes_of_switches().tolist()):
            self._switches[node].append(switch)
        self._switches.pop(-1, None)
        self.fewest = np.where(np.isin(np.arange(grid.node_count), list(self._switches)), 1, FEWEST_BRANCHES)
        self._held: dict[int, list[int]] = defaultdict(list)
        for bus in np.flatnonzero(switches.terminals).tolist():
            self._held[int(grid.bus_node[bus])].append(bus)
        self._first_bus = dict(zip(*np.unique(grid.bus_node, return_index=True), strict=True))

    def _nodes_of_switches(self) -> Ints:
        """(W,) the node that each lies within, or -1. A spare busbar belongs to the one node beside it."""
        switches, node = self._gear.switches, self._grid.bus_node.copy()
        ends, graph = switches.bus, Graph(len(node), *switches.bus)
        part, taken = graph.islands(switches.closed), (switches.terminals > 0) | (node >= 0)
        taken[ends[:, [switch for closing in self._gear.closings.values() for switch, _ in closing]]] = True
        is_spare = ~np.isin(part, part[taken])
        spare, beside = graph.islands(is_spare[ends[0]] & is_spare[ends[1]]), defaultdict(set)
        for one, other in ends[:, is_spare[ends].any(axis=0) & (node[ends] >= 0).any(axis=0)].T.tolist():
            beside[spare[one if is_spare[one] else other]].add(max(node[one], node[other]))
        owner = np.full(len(node), -1)
        for group, nodes in beside.items():
            owner[group] = nodes.pop() if len(nodes) == 1 else -1
        node[is_spare] = owner[spare[is_spare]]
        return np.where(node[ends[0]] == node[ends[1]], node[ends[0]], -1)

    def _branch_ends(self, attached: Iterable[_Attached]) -> int:
        return sum(bool(self._counts[one.end[1]]) for one in attached if one.end)

    def station(self, node: int, label: Hashable = None) -> Station | str:
        """Or why there is none."""
        if (count := self.branch_count[node]) < 2 * self.fewest[node]:
            return f"it has {count} branches in service, and each busbar needs {self.fewest[node]}"
        attached, busbars = self._attached[node], None
        # A slack stays, so that the angles keep their reference.
        slacks = [one for one in attached if one.port in self._slack_ports]
        first = (slacks or [one for one in attached if self._branch_ends([one])])[0]
        groups: dict[Any, list[_Attached]] = {}
        if node in self._switches:
            groups = {bus: [] for bus in self._held[node]}
            for one in attached:
                groups.setdefault(one.bus, []).append(one)

            def fills_a_busbar(buses: list[int]) -> bool:
                there = [one for bus in buses for one in groups[bus]]
                ends = self._branch_ends(there)
                return ends > 0 and ends + sum(one.port is not None for one in there) >= FEWEST_BRANCHES

            busbars = Busbars(self._state, self._switches[node], groups, first.bus, fills_a_busbar)
            bays = [[one for bus in buses for one in groups[bus]] for buses in busbars.bays]
        else:
            for one in [first, *(one for one in attached if one is not first)]:
                groups.setdefault(one.element, []).append(one)
            bays = list(groups.values())
        if label is None:
            label = self._grid.buses[[self._first_bus[node]]].tolist()[0]
        if busbars is not None and busbars.is_too_large:
            warn(f"The station of bus {label} has too many busbar sections to search, so it is left whole.")
            return "it has too many busbar sections"
        if busbars is not None and not busbars.scheme_count:
            return "it has no breaker that could part it into two busbars"
        station = self._from_bays(node, label, bays, busbars)
        if busbars is not None and not station.most_assignments:
            return "its switches cannot give two busbars with two branches each, or with one and a unit"
        return station

    def _from_bays(
        self, node: int, label: Hashable, bays: list[list[_Attached]], busbars: Busbars | None
    ) -> Station:
        ends = [(*one.end, bay) for bay, in_bay in enumerate(bays) for one in in_bay if one.end]
        ports = [(one.port, bay) for bay, in_bay in enumerate(bays) for one in in_bay if one.port is not None]
        (sides, branches, end_bay), (port, port_bay) = np.array(ends).T, np.array(ports, int).reshape(-1, 2).T
        idle = np.ones(len(bays), dtype=bool)
        idle[end_bay] = idle[port_bay] = False
        elements = [list(dict.fromkeys(one.element for one in in_bay)) for in_bay in bays]
        counts = np.array([self._branch_ends(in_bay) for in_bay in bays])
        return Station(
            node, label, branches, sides, end_bay, port, port_bay, elements, counts, idle, self._gear, busbars
        )
