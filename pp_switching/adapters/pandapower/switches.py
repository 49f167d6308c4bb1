"""A net's switches between buses, and how they could reconnect a branch or couple two busbars."""

import copy
from collections import defaultdict
from collections.abc import Collection

import numpy as np

from pp_switching.adapters.pandapower.charging import is_charging
from pp_switching.adapters.pandapower.inputs import (
    BRANCH_BUSES,
    SWITCH_TYPES,
    UNIT_TABLES,
    Net,
    bus_positions,
    flags,
    labels,
    numbers,
    refuse,
)
from pp_switching.core.equipment import Operation, Switches
from pp_switching.core.grid import Element, Flags, Ints
from pp_switching.network.graph import Graph
from pp_switching.network.switches import Coupling, SwitchState

UNIT_BUSES = dict.fromkeys((*UNIT_TABLES, "asymmetric_load", "asymmetric_sgen", "svc", "ssc"), ("bus",)) | {
    "dcline": ("from_bus", "to_bus")
}
BUS_COLUMNS = BRANCH_BUSES | UNIT_BUSES
"""Where each table but that of switches names its buses."""
SWITCHABLE_TABLES = ("line", "trafo", "impedance")

Closings = dict[Element, list[Operation]]


def read_switches(net: Net) -> Switches:
    """A switch of no known type is taken for a breaker."""
    if not (between := (net.switch["et"] == "b").to_numpy()).any():
        return Switches.none(len(net.bus))
    ends = np.array([bus_positions(net, "switch", "bus"), bus_positions(net, "switch", "element", between)])
    impedance, closed = numbers(net, "switch", "z_ohm"), flags(net, "switch", "closed")
    ideal = between & (impedance <= 0) & flags(net, "bus", "in_service")[ends].all(axis=0)
    kind, fictitious = net.switch.get("type", net.switch["et"]), flags(net, "switch", "fictitious", False)
    breaks_load = ~(fictitious | kind.isin(["DS"]).to_numpy())
    is_breaker = breaks_load & ~kind.isin(["LS", "LBS"]).to_numpy()
    buses, in_service = _terminals(net, ends[:, between & ~ideal & closed].ravel())
    if "node_breaker" in net.bus:
        unprotected = flags(net, "bus", "node_breaker", False)
    else:
        counts = np.bincount(buses, minlength=len(net.bus))
        unprotected = _bay_buses(counts, ends[:, ideal], is_breaker[ideal])
        unprotected[ends[0, ~between & breaks_load]] = False
    return Switches(
        elements=[("switch", label) for label in net.switch.index[ideal].tolist()],
        bus=ends[:, ideal],
        closed=closed[ideal],
        is_fictitious=fictitious[ideal],
        is_breaker=is_breaker[ideal],
        breaks_load=breaks_load[ideal],
        terminals=np.bincount(buses[in_service | unprotected[buses]], minlength=len(net.bus)),
        unprotected=unprotected,
    )


def refuse_unknown_impedance(net: Net) -> None:
    fault = "z_ohm is missing or not finite, and a split may close it. Set it to 0 for an ideal switch."
    is_unknown = ~np.isfinite(numbers(net, "switch", "z_ohm"))
    refuse(net, "switch", (net.switch["et"] == "b").to_numpy() & is_unknown, fault)


def _terminals(net: Net, further: Ints) -> tuple[Ints, Flags]:
    """The bus of each end of each element, and whether that is in service."""
    buses, in_service = [further], [np.ones(len(further), dtype=bool)]
    for table, columns in BUS_COLUMNS.items():
        for column in columns if table in net and len(net[table]) else ():
            bus = net.bus.index.get_indexer(net[table][column])
            counts = (bus >= 0) & ~(is_charging(net) if table == "ward" else np.False_)
            buses.append(bus[counts])
            in_service.append(flags(net, table, "in_service")[counts])
    return np.concatenate(buses), np.concatenate(in_service)


def _bay_buses(terminals: Ints, ends: Ints, is_breaker: Flags) -> Flags:
    """(B,) those of one element each, if the net draws the breakers of its bays. Else all are implied."""
    zone = Graph(len(terminals), *ends).islands(~is_breaker)
    is_bay = (terminals == 1) & np.isin(np.arange(len(terminals)), ends)
    has_breaker = (np.bincount(zone, terminals)[zone] == 1) & np.isin(zone, zone[ends[:, is_breaker]])
    return is_bay & (is_bay & has_breaker).any()


def find_closings(
    net: Net, island: Ints, closable: str | Collection[Element], conducting: Collection[Element]
) -> tuple[Net, list[Element], Closings]:
    """A stand-in whose closable branches are open and end at live buses, those branches, and their switches.

    `island` is by bus, and -1 where it is dead. No two closings take the same dead buses.
    """
    state = SwitchState(read_switches(net))
    by_breaker: dict[Element, list[Coupling]] = defaultdict(list)
    by_dead_bus: dict[int, list[tuple[int, Coupling]]] = defaultdict(list)
    for coupling in state.couplings:
        dead, live = sorted(coupling.buses, key=island.__getitem__)
        if island[dead] >= 0:
            by_breaker[state.switches.elements[coupling.breaker]].append(coupling)
        elif island[live] >= 0 and state.terminals(part := state.part(dead)) == 1:
            for bus in part:
                by_dead_bus[bus].append((live, coupling))
    takes_all, index = isinstance(closable, str), {one: at for at, one in enumerate(state.switches.elements)}
    named = [*_open_branches(net, conducting), *by_breaker] if isinstance(closable, str) else closable
    stand_in, found, closings, taken, met = copy.copy(net), [], Closings(), set[int](), set[int]()
    dict.update(stand_in, {table: net[table].copy() for table in (*SWITCHABLE_TABLES, "switch")})

    def is_free(way: Coupling) -> bool:
        return taken.isdisjoint({*way.between, *way.buses}) and met.isdisjoint(way.between)

    for element in named:
        table, label = element
        columns = ("bus", "element") if table == "switch" else BRANCH_BUSES.get(table, ())
        buses, ways = [], []
        if element in index or takes_all or (table in SWITCHABLE_TABLES and label in net[table].index):
            buses = net.bus.index.get_indexer([net[table].at[label, end] for end in columns]).tolist()
        if element in index:
            ways = [way for way in by_breaker[element] if is_free(way)][:1]
            buses = list(ways[0].buses) if ways else buses
        for side, bus in enumerate(buses if table != "switch" else ()):
            for live, way in [pair for pair in by_dead_bus[bus] if is_free(pair[1])][:1]:
                buses[side] = live
                ways.append(way)
        is_live = bool(buses) and (island[buses] >= 0).all()
        if takes_all and not (is_live and np.ptp(island[buses]) == 0 and (ways or element not in index)):
            continue
        found.append(element)
        if ways and is_live:
            closings[element] = [step for way in ways for step in way.operations]
            taken.update(bus for way in ways for bus in way.between)
            met.update(buses)
            for column, bus in zip(columns, buses, strict=True):
                stand_in[table].at[label, column] = net.bus.index[bus]
            stand_in[table].at[label, "closed" if table == "switch" else "in_service"] = False
    return stand_in, found, closings


def _open_branches(net: Net, conducting: Collection[Element]) -> list[Element]:
    """Those that have a circuit, and the open breakers between buses that have an impedance."""
    found = [
        (table, label)
        for table in SWITCHABLE_TABLES
        for label, circuits in zip(labels(net, table), numbers(net, table, "parallel", 1.0), strict=True)
        if circuits > 0 and (table, label) not in conducting
    ]
    couplers = ~net.switch["et"].isin(SWITCH_TYPES.values()).to_numpy() & ~flags(net, "switch", "closed")
    couplers &= (numbers(net, "switch", "z_ohm") > 0) & ~flags(net, "switch", "fictitious", False)
    couplers &= ~net.switch.get("type", net.switch["et"]).isin(["DS"]).to_numpy()
    return found + [("switch", label) for label in net.switch.index[couplers].tolist()]
