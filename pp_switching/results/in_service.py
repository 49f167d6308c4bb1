"""Lists and actions that serve many states of a grid, fitted to what is in service in one of them."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

from pp_switching.adapters import host_of
from pp_switching.core.equipment import Split
from pp_switching.core.grid import Element, element_id
from pp_switching.core.objective import Objective
from pp_switching.core.options import Options
from pp_switching.core.values import is_all
from pp_switching.errors import InputError, listing, warn
from pp_switching.network.sequence import actions_of
from pp_switching.network.stations import Station, find_stations
from pp_switching.network.switchyard import Switchyard
from pp_switching.runtime.quiet import quietly

_OF_BRANCHES = ("switchable", "shiftable")
_FACTORS = ("emergency_rating", "curative_rating", "rating_factor")
_LISTED = 5


class InService:
    """One network as it stands. It is read only if something is asked that needs it."""

    def __init__(self, net: Any, options: Options) -> None:
        self._net, self._options = net, options

    @cached_property
    def _read(self) -> tuple[Switchyard, Any]:
        closable = "all" if is_all(self._options.closable) else None
        options = Options(objective=Objective.OVERLOAD, closable=closable, snapshots=self._options.snapshots)
        with quietly():
            adapter = host_of(self._net).read(self._net, options)
            return Switchyard(adapter.grid, adapter.switchgear()), adapter.schedule()

    @cached_property
    def elements(self) -> set[Element]:
        """The branches, units and buses that are connected."""
        yard, schedule = self._read
        buses = [(yard.gear.bus_table, bus) for bus in yard.grid.buses[yard.grid.bus_node >= 0].tolist()]
        return {*yard.grid.branches, *yard.grid.whole.values(), *schedule.elements, *buses}

    def is_closed(self, branch: Element) -> bool:
        """Of a branch or a coupler."""
        yard = self._read[0]
        if branch in yard.switch_index:
            return bool(yard.state.is_closed(yard.switch_index[branch]))
        return branch in self.elements

    def fitted(self) -> Options:
        """The options without what their lists name in vain here, of which a warning tells."""
        options, changes = self._options, dict[str, Any]()
        closable = () if isinstance(options.closable, str) else options.closable or ()

        def is_there(element: Element) -> bool:
            return element in self.elements or element in closable

        def kept(option: str, elements: Iterable[Element], test: Any = is_there) -> list[Element]:
            fits = {element: test(element) for element in elements}
            if gone := [element_id(element) for element, does in fits.items() if not does]:
                warn(f"{option} goes without {listing(gone, _LISTED)}, which the grid's state rules out.")
            return [element for element, does in fits.items() if does]

        if closable:
            changes["closable"] = kept("closable", closable, lambda branch: not self.is_closed(branch))
        for option in _OF_BRANCHES:
            if isinstance(listed := getattr(options, option), tuple):
                changes[option] = kept(option, listed)
        for option in _FACTORS:
            if hasattr(factors := getattr(options, option), "items"):
                changes[option] = {branch: factor for branch, factor in factors.items() if is_there(branch)}
        if isinstance(options.splittable, tuple):
            buses = [(self._read[0].gear.bus_table, bus) for bus in options.splittable]
            changes["splittable"] = [
                bus for _, bus in kept("splittable", buses, lambda one: self._stations(one[1]))
            ]
        if isinstance(options.contingencies, tuple):
            groups = [[entry] if isinstance(entry[0], str) else entry for entry in options.contingencies]
            there = set(kept("contingencies", [element for group in groups for element in group]))
            changes["contingencies"] = [
                lost for group in groups if (lost := [e for e in group if e in there])
            ]
        if options.monitored is not None:
            pairs = [(entry, None) if isinstance(entry[0], str) else entry for entry in options.monitored]
            there = set(kept("monitored", [branch for branch, _ in pairs]))
            changes["monitored"] = [
                branch if lost is None else (branch, list(filter(is_there, lost)))
                for branch, lost in pairs
                if branch in there and (not lost or any(map(is_there, lost)))
            ]
        return replace(options, **changes)

    def made_of(self, split: Split) -> list[Element | Split]:
        """What the split's switches do here, which may be nothing. Without any, the same elements move."""
        yard = self._read[0]
        if not (settings := dict.fromkeys(split.closed, True) | dict.fromkeys(split.opened, False)):
            moved = [element for element in split.moved if element in self.elements]
            return [Split(split.bus, moved)] if moved else []
        for switch in settings.keys() - yard.switch_index.keys():
            raise InputError(f"{element_id(switch)} is no switch between buses that are in service.")
        by_position = {yard.switch_index[switch]: closed for switch, closed in settings.items()}
        nodes = set(yard.grid.bus_node[yard.gear.switches.bus[:, list(by_position)]].ravel().tolist()) - {-1}
        buses = [yard.grid.buses[yard.grid.bus_node == node].tolist()[0] for node in sorted(nodes)]
        stations = [station for bus in buses for station in self._stations(bus)]
        try:
            actions = actions_of(yard, stations, by_position)[0]
            if any(action.kind not in ("open", "split") for action in actions):
                raise InputError("moves a bay between two nodes, or closes a branch")
        except InputError as error:
            raise InputError(f"Here, setting the switches of the split of bus {split.bus} {error}.") from None
        return [
            stations[at].as_split(stations[at].moved(action.setting))
            if action.kind == "split"
            else yard.grid.branches[at]
            for action in actions
            for at in [action.position]
        ]

    def _stations(self, bus: Any) -> list[Station]:
        """That of the bus, if it can be split."""
        yard, schedule = self._read
        with contextlib.suppress(InputError):
            return find_stations(yard.grid, yard.gear, schedule, [bus])
        return []
