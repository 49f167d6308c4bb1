"""Actions as the rows of a switching order: numbered operations, each with its kind of switch and station."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import count
from typing import Any

from pp_switching.contingency.actions import Equipment
from pp_switching.core.equipment import Operation
from pp_switching.core.grid import Element, element_id
from pp_switching.core.topology import Action
from pp_switching.network.sequence import operations_of
from pp_switching.network.switchyard import Switchyard, Trip
from pp_switching.operation.names import Names

COLUMNS = ["step", "number", "snapshot", "action", "table", "label", "name", "kind", "station", "part_of"]
COLUMNS += ["before", "after", "unit", "together", "description"]
Row = dict[str, Any]
Named = list[tuple[str, Element]]  # "open" or "close", and the switch

_KINDS = {"CB": "breaker", "DS": "disconnector", "LBS": "load-break switch", "LS": "load switch"}
_NOUNS = {"open": "opening", "close": "closing", "split": "split", "move": "move"}
_AT_ENDS = {"line": "l", "trafo": "t"}
_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "impedance": ("from_bus", "to_bus")}


def switching_order(
    rows: "Rows",
    yard: Switchyard,
    equipment: Equipment,
    actions: Sequence[Action],
    outage: Trip | None = None,
    given: Mapping[Action, list[Operation]] | None = None,
) -> list[Row] | None:
    """The numbered operations of these actions, taken in turn after the `outage`; None if they have no order.

    A branch is named itself only where the network lacks its switches. See `operations_of` for `given`.
    """
    stations, given = equipment.stations, given or {}
    if (operations := operations_of(yard, stations, actions, outage, given)) is None:
        return None
    found: list[Row] = []
    for action, steps in zip(actions, operations, strict=True):
        at, switches = action.position, named(yard, steps)
        if action in given and not steps:
            continue
        if action.kind == "tap":
            shifter = equipment.shifters[at]
            before, after = map(equipment.tap_position, (action._replace(setting=0), action))
            found.append(rows.tap(shifter.element, before, after, shifter.has_taps))
        elif action.kind == "split":
            split = stations[at].as_split(stations[at].moved(action.setting))
            found += rows.of("split", (yard.gear.bus_table, split.bus), switches, split.moved)
        elif action.kind == "move":
            bus = yard.grid.buses[yard.moves[at].bay.buses].tolist()[0]
            found += rows.of("move", (yard.gear.bus_table, bus), switches)
        else:
            found += rows.of(action.kind, yard.grid.branches[at], switches)
    return [row for row in numbered(found) if row["number"] is not None]


def named(yard: Switchyard, steps: Iterable[Operation]) -> Named:
    return [("close" if closes else "open", yard.gear.switches.elements[at]) for at, closes in steps]


def numbered(rows: list[Row]) -> list[Row]:
    """A row that only heads the operations after it has no number."""
    numbers = count(1)
    return [row | {"number": None if row["number"] is None else next(numbers)} for row in rows]


def why_no_order(yard: Switchyard, actions: Iterable[Action]) -> str:
    opened = [one.position for one in actions if one.kind == "open"]
    for branch in opened:
        if yard.takes_more(branch, opened):
            others = [yard.grid.branches[at] for at in yard.further_branches(yard.opening(branch), opened)]
            lost = ", ".join(map(element_id, others)) or "a unit or a coupling"
            return (
                f"{element_id(yard.grid.branches[branch])} has no breakers of its own, and the nearest ones "
                f"would take out {lost} too. Leave that opening out."
            )
    return "The switches of a station cannot carry out all its actions together. Leave one of them out."


class Rows:
    """Words a network's operations. See `numbered` for their numbers."""

    def __init__(self, net: Any) -> None:
        self._net, self._names = net, Names(net)

    def row(self, action: str, element: Element, words: str, **more: Any) -> Row:
        """`words` have ``{}`` in place of the element."""
        name, said = self._names.name(element), self._names.words(element)
        if name not in (None, str(element[1])) and not self._names.are_identifiers:
            said += f" ({name})"
        row = {"number": 0, "action": action, "table": element[0], "label": element[1], "name": name}
        if element[0] == "switch":
            kind = _KINDS.get(self._names.column("switch", "type").get(element[1], ""), "switch")
            row |= {"kind": kind, "station": self._station(self._net.switch.at[element[1], "bus"])}
            said = f"{kind}{said.removeprefix('switch')}" if self._names.are_identifiers else said
        return dict.fromkeys(COLUMNS) | row | {"description": words.replace("{}", said)} | more

    def tap(self, element: Element, before: float, after: float, has_taps: bool = True) -> Row:
        if has_taps:
            words, unit = f"Move the tap of {{}} from {before:g} to {after:g}", "position"
        else:
            words, unit = f"Move the phase shift of {{}} from {before:.2f} to {after:.2f} degrees", "degrees"
        return self.row("tap", element, words, before=before, after=after, unit=unit)

    def redispatch(self, unit: Element, before: float | None, after: float) -> Row:
        start = "" if before is None else f" from {before:,.2f}"
        words = f"Set {{}}{start} to {after:,.2f} MW"
        return self.row("redispatch", unit, words, before=before, after=after, unit="MW")

    def operate(self, verb: str, element: Element, **more: Any) -> Row:
        return self.row(verb, element, f"{verb.capitalize()} {{}}", **more)

    def whole(self, action: str, element: Element) -> str:
        """What the action's operations are `part_of`."""
        return f"{_NOUNS[action]} of {self._names.words(element)}"

    def of(self, action: str, element: Element, switches: Named, moved: Iterable[Element] = ()) -> list[Row]:
        """A row for the action, and one for each of its switches or, if a split has none, of its elements."""
        whole = self.whole(action, element)
        switches = [*switches, *self._at_ends(action, element)]
        parts = [self.operate(verb, one, part_of=whole) for verb, one in switches]
        if element[0] == "switch" and len(switches) > 1:
            return parts  # a heading would name the breaker before its turn
        if element[0] == "switch":
            return [self.operate(action, element)]
        if action == "split" and not switches:
            parts = [self.row("move", one, "Move {} to the second busbar", part_of=whole) for one in moved]
        elif action in ("open", "close") and not self._is_switched(action, element):
            return [self.operate(action, element), *parts]
        words = (
            f"{action.capitalize()} {{}} by {'operating the switches' if switches else 'moving the elements'}"
        )
        return [self.row(action, element, f"{words} that follow", number=None), *parts]

    def _station(self, bus: int) -> str:
        """The voltage level of an operator's file, or else the switch's first bus."""
        column = self._names.column
        return column("bus", "voltage_level").get(bus) or column("bus").get(bus) or f"bus {bus}"

    @cached_property
    def _on_branches(self) -> dict[tuple[str, Any], list[tuple[Any, bool]]]:
        """By `et` and element, the label and the state of each switch on a line or a transformer."""
        switch, found = self._net.switch, defaultdict(list)
        for one in switch.loc[switch["et"] != "b", ["et", "element", "closed"]].itertuples():
            found[one.et, one.element].append((one.Index, bool(one.closed)))
        return found

    def _at_ends(self, action: str, branch: Element) -> Named:
        """Of the switches on the branch itself, the breakers to open, or all to close, breakers last."""
        if branch[0] not in _AT_ENDS:
            return []
        there = self._on_branches.get((_AT_ENDS[branch[0]], branch[1]), [])
        found = [label for label, closed in there if closed == (action == "open")]
        if self._names.are_identifiers:  # one that the file lacks stands for a disconnected end
            found = [label for label in found if label in self._names.column("switch", "origin_id")]
        kinds = self._names.column("switch", "type")
        first = [label for label in found if kinds.get(label) == "DS" and action == "close"]
        return [(action, ("switch", one)) for one in first + [one for one in found if kinds.get(one) != "DS"]]

    def _is_switched(self, action: str, branch: Element) -> bool:
        """Whether its switches do it all: in a node-breaker file, or with a breaker to open at each end."""
        table, label = branch
        if table not in _ENDS:
            return False
        detailed = self._names.column("bus", "node_breaker")
        if all(detailed.get(self._net[table].at[label, end]) == "True" for end in _ENDS[table]):
            return True
        return action == "open" and len(self._at_ends(action, branch)) > 1
