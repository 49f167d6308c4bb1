"""From actions to the operations of switches, in order, and from settings of switches back to actions."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pp_switching.core.equipment import Operation
from pp_switching.core.topology import Action
from pp_switching.errors import InputError
from pp_switching.network.busbars import Busbars
from pp_switching.network.stations import Station, setting_of
from pp_switching.network.switches import SwitchState
from pp_switching.network.switchyard import Switchyard, Trip

_DEAD = -1


def operations_of(
    yard: Switchyard,
    stations: Sequence[Station],
    actions: Sequence[Action],
    outage: Trip | None = None,
    given: Mapping[Action, list[Operation]] | None = None,
) -> list[list[Operation]] | None:
    """For each action in turn, from the state that the `outage` and the earlier actions leave.

    None if there is no safe order, or if the switches would not give the topology that the actions stand
    for. So branches that have no breakers between them must all be opened. Some may have their
    operations `given`, as those of a permitted action do.
    """
    model, state, found = _Topology(yard, stations), yard.state, []
    given = {**yard.permitted, **(given or {})}
    if outage is not None:
        state = state.after((breaker, False) for breaker in _breakers(yard, outage))
        model.lose(outage)
        for part in outage.parted:
            model.moved |= dict.fromkeys(part.buses, 2 * yard.grid.node_count + part.buses[0])
    may_go = model.out | {action.position for action in actions if action.kind == "open"}
    for action in actions:
        model.take(action)
        steps: list[Operation] | None = []
        if action in given:
            steps = given[action]
        elif action.kind == "open":
            trip = yard.opening(action.position, state)
            if yard.further_branches(trip, may_go) or not model.lost_ports.issuperset(trip.ports):
                return None
            model.lose(trip)
            steps = [Operation(breaker, False) for breaker in trip.breakers]
        elif action.kind == "close":
            steps = yard.gear.closings.get(yard.grid.branches[action.position], [])
        elif action.kind == "move":
            steps = yard.changeover(state, yard.moves[action.position].new, yard.moves[action.position].old)
        elif action.kind == "split":
            steps = _split(stations[action.position], action.setting, state, model)
        if steps is None or (needed := state.checked(steps)) is None:
            return None
        found.append(needed)
        if action.kind == "close":
            model.connect(action.position, state, state.after(needed))
        state = state.after(needed)
    return found if model.is_made_by(state, [step.switch for steps in found for step in steps]) else None


def _breakers(yard: Switchyard, outage: Trip) -> list[int]:
    """An outage that does not spread opens the breakers that its branches have to themselves."""
    trips = [outage] if outage.dead else [yard.tripped([branch]) for branch in outage.branches]
    return [one for trip in trips if set(trip.branches) <= set(outage.branches) for one in trip.breakers]


def _split(station: Station, setting: int, state: SwitchState, model: "_Topology") -> list[Operation] | None:
    if (busbars := station.busbars) is None:
        return []
    buses = {bus for switch in busbars.switches for bus in state.ends[switch]}
    if station.permitted or not any(
        switch in state.changed for bus in buses for switch, _ in state.around[bus]
    ):
        return station.operations(station.moved(setting))
    first = next((bus for bay in busbars.bays for bus in bay if model.is_live(bus)), busbars.bays[0][0])
    live = state.part(first)
    buses = live | {bus for bus in buses - live if not state.terminals(state.part(bus))}
    held = sorted(bus for bus in live if bus in model.yard.held or state.terminals([bus]))
    node = model.nodes(held)
    stays = {bus for bus in held if node[bus] == node[first]}
    switches = sorted({switch for bus in buses for switch, far in state.around[bus] if far in buses})
    busbars = Busbars(state, switches, held, first, lambda bay: set(bay) in (stays, set(held) - stays))
    moved = np.array([bay[0] not in stays for bay in busbars.bays])
    if not (busbars.scheme_count and moved.any() and np.isfinite(busbars.operation_counts(moved[None])[0])):
        return None
    return busbars.operations(moved)


class _Topology:
    """The node at which the actions so far put each bus that has elements."""

    def __init__(self, yard: Switchyard, stations: Sequence[Station]) -> None:
        self.yard, self._stations = yard, stations
        self.out, self.lost_ports, self._dead, self._closed = set[int](), set[int](), set[int](), set[int]()
        self.moved: dict[int, int] = {}
        self._stands_at: dict[
            int, int
        ] = {}  # a reconnected bus, and the one at which the grid has its branch

    def lose(self, trip: Trip) -> None:
        self.out.update(trip.branches)
        self.lost_ports.update(trip.ports)
        self._dead |= trip.dead

    def take(self, action: Action) -> None:
        if action.kind in ("open", "close"):
            (self.out if action.kind == "open" else self._closed).add(action.position)
        elif action.kind == "move":
            move = self.yard.moves[action.position]
            self.moved |= dict.fromkeys(move.bay.buses, move.to_node)
        elif action.kind == "split" and (station := self._stations[action.position]).busbars is not None:
            for bay in np.flatnonzero(station.moved(action.setting)).tolist():
                self.moved |= dict.fromkeys(
                    station.busbars.bays[bay], self.yard.grid.node_count + station.node
                )

    def connect(self, branch: int, before: SwitchState, after: SwitchState) -> None:
        """The buses that a closing energises go wherever its ends go."""
        for end in (end for end in self.yard.gear.end_bus[:, branch].tolist() if end >= 0):
            for bus in after.part(end) - before.part(end):
                if self.yard.grid.bus_node[bus] < 0 and after.terminals([bus]):
                    self._stands_at[bus] = end

    def is_live(self, bus: int) -> bool:
        if bus in self._stands_at:
            return True
        there, closed = self.yard.terminals([bus], self.out), self.yard.grid.closed
        has_branch = any(closed[branch] or branch in self._closed for _, branch in there.ends)
        return has_branch or not self.lost_ports.issuperset(there.ports)

    def nodes(self, buses: Collection[int]) -> dict[int, int]:
        grid, gear = self.yard.grid, self.yard.gear
        couplers = [branch for branch in self._closed if grid.branches[branch] in self.yard.switch_index]
        pairs = gear.end_bus[:, couplers].T.tolist()
        place = {bus: self._stands_at.get(bus, bus) for bus in set(buses).union(*pairs)}
        node = {bus: self.moved.get(at, int(grid.bus_node[at])) for bus, at in place.items()}
        joined = DisjointSet(node.values())
        for one, other in pairs:
            joined.merge(node[one], node[other])
        return {bus: _DEAD if bus in self._dead else joined[node[bus]] for bus in buses}

    def is_made_by(self, state: SwitchState, operated: Iterable[int]) -> bool:
        """Beside those switches, each part must be one node, and each node one part."""
        parts = {frozenset(state.part(bus)) for switch in operated for bus in state.ends[switch]}
        parts = {frozenset(bus for bus in part if bus in self._dead or self.is_live(bus)) for part in parts}
        node = self.nodes(frozenset().union(*parts))
        found = [{node[bus] for bus in part} for part in parts if part]
        live = [nodes for nodes in found if nodes != {_DEAD}]
        return all(len(nodes) == 1 for nodes in live) and len(set().union(*live)) == len(live)


def actions_of(
    yard: Switchyard, stations: Sequence[Station], settings: Mapping[int, bool]
) -> tuple[list[Action], list[Operation]]:
    """What these states of switches amount to, which may be nothing, and the order in which to reach them.

    A branch that they leave open at one end counts as opened. An `InputError` says, in words that follow
    the name of the settings, why they are no action.
    """
    steps = [Operation(*pair) for pair in settings.items() if yard.state.is_closed(pair[0]) != pair[1]]
    grid, state = yard.grid, yard.state.after(steps)
    actions = [
        Action(grid.branch_index[element], "close")
        for element, closing in yard.gear.closings.items()
        if all(state.is_closed(switch) for switch, _ in closing)
    ]
    moves = [(at, move) for at, move in enumerate(yard.moves) if settings.get(move.new)]
    moves = [(at, move) for at, move in moves if not state.is_closed(move.old)]
    actions += [Action(at, "move") for at, _ in moves]
    gone = {bus for _, move in moves for bus in move.bay.buses}
    border = [(switch, bus) for switch, _ in steps for bus in state.ends[switch]]
    for parts in yard.parts(state, border):
        parts = [part for part in parts if not gone.issuperset(part.buses)]
        if any(not part.branch_count for part in parts):
            raise InputError("cuts off a load or a generator")
        opened = [branch for part in parts[1:] if part.size == 1 for _, branch in part.ends]
        actions += [Action(branch, "open") for branch in opened if grid.closed[branch]]
        if busbars := [set(part.buses) for part in parts[1:] if part.size > 1]:
            actions.append(_split_of(stations, parts[0].node, busbars))
    model = _Topology(yard, stations)
    for action in (actions := list(dict.fromkeys(actions))):
        model.take(action)
    if not model.is_made_by(state, [switch for switch, _ in steps]):
        raise InputError("connects buses in a way that is no split, move, opening or closing of closable")
    closings = [yard.gear.closings[grid.branches[one.position]] for one in actions if one.kind == "close"]
    if _energised(yard, steps) - _energised(yard, [step for closing in closings for step in closing]):
        raise InputError("energises an element in a way that is no closing of closable")
    if (order := yard.state.ordered(settings)) is not None:
        return actions, order
    # A breaker that ends as it stands may have to be operated on the way.
    order = [step for steps in operations_of(yard, stations, actions) or () for step in steps]
    if {pair for pair in dict(order).items() if yard.state.is_closed(pair[0]) != pair[1]} != set(steps):
        raise InputError("operates a fictitious switch, or makes or breaks a current with a disconnector")
    return actions, order


def _energised(yard: Switchyard, steps: Sequence[Operation]) -> set[int]:
    """The dead buses with elements that these operations join to a node."""
    state, node = yard.state.after(steps), yard.grid.bus_node
    parts = (state.part(state.ends[switch][0]) for switch, closes in steps if closes)
    supplied = {bus for part in parts if node[list(part)].max() >= 0 for bus in part}
    return {bus for bus in supplied if node[bus] < 0 and state.terminals([bus])}


def _split_of(stations: Sequence[Station], node: int, busbars: list[set[int]]) -> Action:
    if len(busbars) > 1:
        raise InputError("parts a station into more than two nodes")
    for position, station in enumerate(stations):
        if station.node == node and station.busbars is not None:
            moved = np.array([not busbars[0].isdisjoint(bay) for bay in station.busbars.bays])
            return Action(position, "split", setting=setting_of(moved ^ moved[0]))
    raise InputError("splits a station that is not splittable")
