"""What an `Action` does to a grid, and how users see it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pp_switching.core.ac import AcNetwork
from pp_switching.core.equipment import Shifter, Split
from pp_switching.core.grid import Element, Grid, Ints, element_id
from pp_switching.core.tables import describe_action, describe_split, describe_tap
from pp_switching.core.topology import UNSWITCHED, Action, Topology, only
from pp_switching.network.stations import Station, with_split
from pp_switching.network.switchyard import Move

PER_DEGREE = 10**12
"""The setting of a continuous shifter's action counts so many steps for each degree that it adds."""
COUPLED = 1
"""The setting of a move that is under way: the coupler is closed, and the two busbars are one node."""


@dataclass(frozen=True, eq=False)
class Equipment:
    """What actions act on, in one snapshot of the topology that the actions `taken` have given."""

    grid: Grid
    snapshot: int
    port_node: Ints
    stations: Sequence[Station] = ()
    shifters: Sequence[Shifter] = ()
    moves: Sequence[Move] = ()
    port_elements: Sequence[Element] = ()  # (P,) to name what a move takes along
    taken: Topology = UNSWITCHED

    def after(self, actions: Topology) -> "Equipment":
        grid, port_node = self.switched(actions)
        return replace(self, grid=grid, port_node=port_node, taken=self.taken | actions)

    @cached_property
    def busbars(self) -> dict[int, int]:
        """By station that is split, its second busbar."""
        split = sorted(action.position for action in only(self.taken, "split"))
        return {at: node for node, at in enumerate(split, self.grid.node_count - len(split))}

    @cached_property
    def couplers(self) -> list[tuple[int, int]]:
        """The ends of the open couplers that moves and merges close. As links, they follow the branches."""
        merges = [(node, self.stations[at].node) for at, node in self.busbars.items()]
        return [(move.bay.node, move.to_node) for move in self.moves] + merges

    def link(self, action: Action) -> int:
        """What an action other than a split or a tap opens or closes."""
        if action.kind == "merge":
            return len(self.grid.branches) + len(self.moves) + list(self.busbars).index(action.position)
        return action.position + len(self.grid.branches) * (action.kind == "move")

    def tap_row(self, position: int) -> int:
        """Where that shifter stands."""
        return next((one.setting for one in self.taken if one[:2] == (position, "tap")), 0)

    def switched(self, actions: Iterable[Action]) -> tuple[Grid, Ints]:
        """The grid and the (P,) nodes of the ports. New busbars come in the order of the stations."""
        grid, port_node, closed = self.grid, self.port_node, self.grid.closed.copy()
        for at, kind, _, setting in sorted(actions):
            if kind == "split":
                grid, port_node = with_split(
                    grid, port_node, self.stations[at], self.stations[at].moved(setting)
                )
            elif kind == "merge":
                nodes = grid.from_node, grid.to_node, port_node
                start, end, port_node = (
                    np.where(one == self.busbars[at], self.stations[at].node, one) for one in nodes
                )
                grid = replace(grid, from_node=start, to_node=end)
            elif kind == "move":
                grid, port_node = _with_move(grid, port_node, self.moves[at], setting == COUPLED)
            elif kind == "tap":
                shifter, shift, susceptance = self.shifters[at], grid.shift.copy(), grid.susceptance.copy()
                if shifter.has_taps:
                    shift[:, shifter.branches] += shifter.shift[setting] - shifter.shift[self.tap_row(at)]
                    susceptance[shifter.branches] = shifter.susceptance[setting]
                else:
                    shift[self.snapshot, shifter.branches] += np.radians(setting / PER_DEGREE)
                grid = replace(grid, shift=shift, susceptance=susceptance)
            else:
                closed[at] = kind == "close"
        return replace(grid, closed=closed), port_node

    def switched_in_ac(self, ac: AcNetwork, actions: Iterable[Action]) -> AcNetwork:
        """With the stubs and the regulated buses on their busbars, and the pi models of the taps."""
        new_busbar = self.grid.node_count
        for at, kind, _, setting in sorted(actions):
            if kind == "split":
                station, bays = self.stations[at], np.flatnonzero(self.stations[at].moved(setting))
                moved = {element for bay in bays for element in station.elements[bay]}
                going = (ac.stub_node == station.node) & np.array([stub in moved for stub in ac.stubs], bool)
                ac = replace(ac, stub_node=np.where(going, new_busbar, ac.stub_node))
                if station.busbars is not None and (ac.regulated_node == station.node).any():
                    assignment = station.moved(setting)
                    buses = station.busbars.buses_after(assignment, station.operations(assignment))[1]
                    ac = _with_regulated(ac, buses, new_busbar)
                new_busbar += 1
            elif kind == "merge" or (kind == "move" and setting == COUPLED):
                old, new = self.couplers[self.link(Action(at, kind)) - len(self.grid.branches)]
                stubs, regulated = (
                    np.where(node == old, new, node) for node in (ac.stub_node, ac.regulated_node)
                )
                ac = replace(ac, stub_node=stubs, regulated_node=regulated)
            elif kind == "move":
                ac = _with_regulated(ac, self.moves[at].bay.buses, self.moves[at].to_node)
            elif kind == "tap" and (model := self.shifters[at].pi_model) is not None:
                impedance, ratio, branches = ac.impedance.copy(), ac.ratio.copy(), self.shifters[at].branches
                resistance, reactance, ratio[branches] = model[:, setting]
                impedance[:, branches] = resistance + 1j * reactance
                ac = replace(ac, impedance=impedance, ratio=ratio)
        return ac

    def tap_position(self, action: Action) -> float:
        """Of a continuous shifter, its shift in degrees."""
        if (shifter := self.shifters[action.position]).has_taps:
            return int(shifter.positions[action.setting])
        return float(shifter.standing[self.snapshot] + action.setting / PER_DEGREE)

    def as_offered(self, actions: Iterable[Action]) -> tuple[Action, ...]:
        """Without the settings of continuous shifters, which no list has."""
        free = {(at, "tap") for at, shifter in enumerate(self.shifters) if not shifter.has_taps}
        return tuple(one._replace(setting=0) if one[:2] in free else one for one in actions)

    def record(self, action: Action) -> Any:
        """The branch, a `Split`, a dict like `Result.taps`, or a move's `bus`, `moved` and `to`.

        A split names no switches, as those depend on what the outage and the earlier actions have left.
        """
        at, grid = action.position, self.grid
        if action.kind == "split":
            split = self.stations[at].as_split(self.stations[at].moved(action.setting))
            return Split(split.bus, split.moved)
        if action.kind == "tap":
            return {self.shifters[at].element: self.tap_position(action)}
        if action.kind == "merge":
            return {"bus": self.stations[at].bus}
        if action.kind == "move":
            move = self.moves[at]
            bus, to = grid.buses[[self._first_bus[move.bay.node], self._first_bus[move.to_node]]].tolist()
            moved = [grid.whole.get(grid.branches[k], grid.branches[k]) for _, k in move.bay.ends]
            return {
                "bus": bus,
                "moved": moved + [self.port_elements[port] for port in move.bay.ports],
                "to": to,
            }
        return grid.branches[at]

    def describe(self, action: Action, reworded: Callable[[str], str] | None = None) -> str:
        """`reworded` puts a file's identifiers in place of labels."""
        at, grid, record = action.position, self.grid, self.record(action)
        if action.kind in ("open", "close"):
            buses = [self._first_bus.get(int(nodes[at])) for nodes in (grid.from_node, grid.to_node)]
            ends = ["" if bus is None else grid.bus_names[bus] for bus in buses]
            return describe_action(action.kind, record, grid.branch_names[at], ends)
        if action.kind == "split":
            name = str(record.bus) if reworded else grid.bus_names[grid.buses.get_loc(record.bus)]
            words = describe_split(record, name)
        elif action.kind == "tap":
            before = self.tap_position(action._replace(setting=self.tap_row(at)))
            words = describe_tap(self.shifters[at], [before], [self.tap_position(action)])
        elif action.kind == "merge":
            words = f"Join the busbars of bus {record['bus']} again"
        else:
            moved = " and ".join(map(element_id, record["moved"]))
            words = f"Move {moved} from bus {record['bus']} to bus {record['to']}"
        return reworded(words) if reworded else words

    @cached_property
    def _first_bus(self) -> dict[int, int]:
        """Of fused buses, the first gives the node its name."""
        nodes, buses = np.unique(self.grid.bus_node, return_index=True)
        return dict(zip(nodes.tolist(), buses.tolist(), strict=True))


def undone(action: Action, taken: Iterable[Action]) -> Action | None:
    """The opening, closing or split among those `taken` that the action takes back."""
    kind = {"open": "close", "close": "open", "merge": "split"}.get(action.kind)
    return next((one for one in taken if one[:2] == (action.position, kind)), None)


def _with_regulated(ac: AcNetwork, buses: list[int], node: int) -> AcNetwork:
    """Units that hold the voltage of one of these buses from afar now hold it at that node."""
    if ac.regulated_bus is None or not (going := np.isin(ac.regulated_bus, buses)).any():
        return ac
    return replace(ac, regulated_node=np.where(going, node, ac.regulated_node))


def _with_move(grid: Grid, port_node: Ints, move: Move, coupled: bool) -> tuple[Grid, Ints]:
    ends, port_node = np.array([grid.from_node, grid.to_node]), port_node.copy()
    if coupled:
        ends[ends == move.bay.node] = port_node[port_node == move.bay.node] = move.to_node
    for side, branch in move.bay.ends:
        ends[side, branch] = move.to_node
    port_node[move.bay.ports] = move.to_node
    return replace(grid, from_node=ends[0], to_node=ends[1]), port_node
