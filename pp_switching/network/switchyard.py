"""Between the branches and nodes of a grid and its switches: what trips together, and which bays can move."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pp_switching.core.equipment import Operation, Switchgear
from pp_switching.core.grid import Element, Flags, Grid
from pp_switching.core.limits import Contingency
from pp_switching.core.topology import Action
from pp_switching.network.switches import SwitchState


@dataclass(frozen=True)
class Terminals:
    """What is connected to some buses of one node."""

    node: int
    buses: list[int]  # those that have any
    ends: list[tuple[int, int]]  # side (0 from, 1 to) and branch, closable ones too
    ports: list[int]
    branch_count: int  # of the ends, those of closed branches

    @property
    def size(self) -> int:
        return self.branch_count + len(self.ports)


@dataclass(frozen=True)
class Trip:
    """All that goes out together. A branch that is left open at one end counts as out."""

    branches: list[int]
    ports: list[int]
    breakers: list[int] = field(default_factory=list)  # that open; positions in `Switches`
    dead: set[int] = field(default_factory=set)  # the buses within those
    parted: list[Terminals] = field(default_factory=list)  # each stays in service, apart from its node


@dataclass(frozen=True)
class Move:
    """A bay changes from one live busbar to another, while a coupler joins them."""

    bay: Terminals
    to_node: int
    new: int  # the selector to close
    old: int  # the one to open
    operation_count: int


class Switchyard:
    def __init__(self, grid: Grid, gear: Switchgear) -> None:
        self.grid, self.gear = grid, gear
        self.permitted: dict[Action, list[Operation]] = {}  # openings that only these switches may make
        self._clears_faults: list[bool] = gear.switches.is_breaker.tolist()

    # The lookups are built when first used: most runs on a grid without switches need none.
    @cached_property
    def state(self) -> SwitchState:
        return SwitchState(self.gear.switches)

    @cached_property
    def _end_bus(self) -> list[list[int]]:
        return self.gear.end_bus.T.tolist()

    @cached_property
    def _ends(self) -> dict[int, list[tuple[int, int]]]:
        ends = defaultdict(list)
        for branch, buses in enumerate(self._end_bus):
            for side, bus in enumerate(buses):
                ends[bus].append((side, branch))
        return ends

    @cached_property
    def _ports(self) -> dict[int, list[int]]:
        ports = defaultdict(list)
        for port, bus in enumerate(self.gear.port_bus.tolist()):
            ports[bus].append(port)
        return ports

    @cached_property
    def _windings(self) -> dict[Element, list[int]]:
        windings = defaultdict(list)
        for branch, element in enumerate(self.grid.branches):
            windings[self.grid.whole.get(element, element)].append(branch)
        return windings

    @cached_property
    def held(self) -> set[int]:
        return {*self._ends, *self._ports} - {-1}

    @cached_property
    def switch_index(self) -> dict[Element, int]:
        return {element: at for at, element in enumerate(self.gear.switches.elements)}

    def closed_for(self, closable: Iterable[Element]) -> list[Element]:
        """The switches that stand open, and are closed once these branches are put in."""
        steps = (step for branch in closable for step in self.gear.closings.get(branch, ()))
        return [
            self.gear.switches.elements[switch] for switch, _ in steps if not self.state.is_closed(switch)
        ]

    def terminals(self, buses: Iterable[int], without: Iterable[int] = ()) -> Terminals:
        """Of buses that are connected, `without` some branches."""
        held, lost = sorted(self.held.intersection(buses)), set(without)
        ends = [end for bus in held for end in self._ends.get(bus, ()) if end[1] not in lost]
        ports = [port for bus in held for port in self._ports.get(bus, ())]
        node = int(self.grid.bus_node[held[0]]) if held else -1
        return Terminals(node, held, ends, ports, sum(bool(self.grid.closed[branch]) for _, branch in ends))

    def tripped(
        self, branches: Iterable[int] = (), ports: Iterable[int] = (), buses: Iterable[int] = ()
    ) -> Trip:
        """By a fault on these, which spreads through all closed switches but real breakers."""
        return self._spread(self.state, self._clears_faults, branches, ports, buses)

    def outage(self, lost: Contingency, spreads: bool) -> Trip:
        """What a contingency takes out, and by which breakers."""
        branches, ports = [] if lost.one_circuit else list(lost.branches), list(lost.ports)
        return self.tripped(branches, ports) if spreads and not lost.nodes else Trip(branches, ports)

    def keeping(self, trips: Iterable[Trip]) -> Switchgear:
        """The switchgear without the use of the disconnectors that would change what these take out."""
        switches, dead = self.gear.switches, [bus for trip in trips for bus in trip.dead]
        fixed = np.isin(switches.bus, dead).any(axis=0) & ~switches.breaks_load
        return replace(self.gear, switches=replace(switches, is_fictitious=switches.is_fictitious | fixed))

    def opening(self, branch: int, state: SwitchState | None = None) -> Trip:
        """What opening the branch takes out. Here a load-break switch serves as well as a breaker."""
        return self._spread(state or self.state, self.state.breaks_load, [branch])

    @cached_property
    def opens_alone(self) -> Flags:
        """(K,) False where an opening would take out more than the branch, or part a station."""
        alone, grid = np.ones(len(self.grid.branches), dtype=bool), self.grid
        is_open_to_others = np.append(self.gear.switches.unprotected, False)[self.gear.end_bus].any(axis=0)
        for branch in np.flatnonzero(is_open_to_others & grid.closed).tolist():
            alone[branch] = not self._goes_beyond(self.opening(branch), [branch])
        return alone

    def takes_more(self, branch: int, opened: Iterable[int]) -> bool:
        """Whether its opening would take out anything but the `opened` branches."""
        return not self.opens_alone[branch] and self._goes_beyond(self.opening(branch), opened)

    def further_branches(self, trip: Trip, branches: Iterable[int]) -> list[int]:
        """The closed ones that the trip takes out beside these."""
        return [
            branch for branch in sorted(set(trip.branches).difference(branches)) if self.grid.closed[branch]
        ]

    def _goes_beyond(self, trip: Trip, branches: Iterable[int]) -> bool:
        return bool(trip.ports or trip.parted or self.further_branches(trip, branches))

    def _spread(
        self,
        state: SwitchState,
        stops: Sequence[bool],
        named: Iterable[int],
        named_ports: Iterable[int] = (),
        buses: Iterable[int] = (),
    ) -> Trip:
        grid, unprotected = self.grid, self.gear.switches.unprotected
        branches, ports, dead = set[int](), set(named_ports), set[int]()
        faulted, waiting = list(named), [*buses, *self.gear.port_bus[sorted(ports)].tolist()]
        while faulted or waiting:
            if faulted and (branch := faulted.pop()) not in branches:
                element = grid.branches[branch]
                branches.update(windings := self._windings[grid.whole.get(element, element)])
                waiting += [bus for one in windings if grid.closed[one] for bus in self._end_bus[one]]
            if waiting and (bus := waiting.pop()) >= 0 and unprotected[bus] and bus not in dead:
                dead |= (zone := state.part(bus, stops))
                reached = self.terminals(zone)
                faulted += [branch for _, branch in reached.ends]
                ports.update(reached.ports)
        border, parted = state.border(dead, closed=True), []
        breakers = [switch for switch, _ in border]
        for left in self.parts(state.after((switch, False) for switch in breakers), border, branches):
            for at, part in enumerate(left if len(left) > 1 else ()):
                if part.size < 2 or not part.branch_count:
                    branches.update(branch for _, branch in part.ends)
                    ports.update(part.ports)
                elif at:
                    parted.append(part)
        return Trip(sorted(branches), sorted(ports), breakers, dead, parted)

    def parts(
        self, state: SwitchState, border: list[tuple[int, int]], without: Iterable[int] = ()
    ) -> list[list[Terminals]]:
        """For each node that has several of these (switch, bus) pairs, its parts there, the largest first."""
        by_node, found = defaultdict(list), []
        for _, bus in border:
            by_node[self.grid.bus_node[bus]].append(bus)
        for node, buses in by_node.items():
            if node >= 0 and len(buses) > 1:
                parts = [
                    self.terminals((bus for bus in part if self.grid.bus_node[bus] == node), without)
                    for part in dict.fromkeys(frozenset(state.part(bus)) for bus in buses)
                ]
                parts.sort(key=lambda part: (-part.branch_count, -part.size))
                found.append([part for part in parts if part.size])
        return found

    @cached_property
    def moves(self) -> list[Move]:
        """Where a station stands as several nodes. The bay's old busbar keeps a branch and something else."""
        state, switches, found = self.state, self.gear.switches, []
        nodes = self.grid.bus_node[switches.bus]
        is_selector = ~(switches.breaks_load | switches.is_fictitious)
        for new in np.flatnonzero(is_selector & (nodes[0] != nodes[1]) & (nodes >= 0).all(axis=0)).tolist():
            for bus, busbar in (state.ends[new], state.ends[new][::-1]):
                for old, left in state.border(state.part(bus, state.is_real), closed=True):
                    apart = state.after([(old, False)])
                    if not is_selector[old] or left in (buses := apart.part(bus)):
                        continue
                    bay, rest = self.terminals(buses), self.terminals(apart.part(left))
                    is_bay = bay.size and bay.branch_count < 2 and rest.branch_count and rest.size > 1
                    if is_bay and (steps := self.changeover(state, new, old)):
                        found.append(Move(bay, int(self.grid.bus_node[busbar]), new, old, len(steps)))
        return found

    def changeover(self, state: SwitchState, new: int, old: int) -> list[Operation] | None:
        """From one selector to another. A coupler closes first and opens last, unless they are joined."""
        steps = [Operation(new, True), Operation(old, False)]
        one, other = map(state.part, state.ends[new])
        if one == other:
            return state.checked(steps)
        near = one | other
        near = near.union(*(state.part(far) for _, far in state.border(near, closed=False)))
        breakers = {switch for bus in near for switch, _ in state.around[bus] if state.breaks_load[switch]}
        ways = [
            [*coupling.operations, *steps, Operation(coupling.breaker, False)]
            for breaker in sorted(breakers)
            for coupling in state.couplings_by(breaker)
            if not (one.isdisjoint(coupling.buses) or other.isdisjoint(coupling.buses))
            and new not in dict(coupling.operations)
        ]
        return min(filter(None, map(state.checked, ways)), key=len, default=None)
