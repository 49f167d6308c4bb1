"""The voltages that a net's buses and units allow, as runopp reads them."""

import numpy as np

from pp_switching.adapters.pandapower.ac.ports import VOLTAGE_HOLDERS, is_pinned, port_groups
from pp_switching.adapters.pandapower.injections import Injections
from pp_switching.adapters.pandapower.inputs import Net, finite, listing, numbers, refuse
from pp_switching.core.ac import ASSUMED_VOLTAGE
from pp_switching.core.grid import Floats, Grid, Ints, element_id
from pp_switching.errors import InputError

_UNLIMITED_PU = 2.0  # with 0, what pandapower puts in the rows that were given no limit
_SAME_PU = 1e-6


def voltage_limits(net: Net, table: str) -> Floats:
    """(2, rows) 0 and inf where there is none."""
    lower, upper = numbers(net, table, "min_vm_pu", 0.0), numbers(net, table, "max_vm_pu", np.inf)
    return np.array([np.maximum(lower, 0.0), np.where(upper == _UNLIMITED_PU, np.inf, upper)])


def port_voltages(net: Net, grid: Grid, units: Injections, limited: bool) -> Floats:
    """(2, P)"""
    allowed = np.tile([[0.0], [np.inf]], len(units.port_unit))
    held = np.full(len(units.port_unit), np.nan)
    for group in port_groups(net, units):
        table, name = group.table, f"vm{group.end}_pu"
        if table not in VOLTAGE_HOLDERS:
            continue
        pinned = group.used & is_pinned(net, table, limited)
        pinned &= limited | np.isnan(numbers(net, table, "target_q_mvar", np.nan))
        set_point = finite(net, table, name, pinned)
        refuse(net, table, set_point <= 0, f"{name} is 0 or negative. Set it to the voltage to hold.")
        held[group.ports] = np.where(pinned, set_point, np.nan)[group.rows]
        if table == "gen" and limited:
            limits = voltage_limits(net, table)
            _refuse_empty(net, table, limits, group.used & ~pinned)
            allowed[:, group.ports] = limits[:, group.rows]
    first: dict[int, int] = {}
    for port in np.flatnonzero(~np.isnan(held)).tolist():
        other = first.setdefault(grid.bus_node[units.port_bus[port]], port)
        if abs(held[port] - held[other]) > _SAME_PU:
            one, two = (element_id(units.elements[units.port_unit[each]]) for each in (other, port))
            raise InputError(
                f"{one} and {two} hold the same bus at {held[other]:g} and at {held[port]:g} per unit, which "
                'power_flow="ac" cannot solve. Give them the same vm_pu.'
            )
        allowed[:, port] = held[other]
    return allowed


def bus_voltages(net: Net, grid: Grid, port_bus: Ints, port_voltage: Floats) -> tuple[Floats, list[str]]:
    """(2, B), and what was assumed. A bus without a limit has that of the buses that it is fused with."""
    node, live, limits = grid.bus_node, grid.bus_node >= 0, voltage_limits(net, "bus")
    _refuse_empty(net, "bus", limits, live)
    pinned = port_voltage[0] == port_voltage[1]
    of_buses = _by_node(grid, node[live], limits[:, live])[:, node]
    of_units = _by_node(grid, node[port_bus], port_voltage)[:, node]
    held = _by_node(grid, node[port_bus[pinned]], port_voltage[:, pinned])[:, node]
    is_held = _is_given(held)[0]

    assumed = (
        float(port_voltage[0, pinned].min(initial=ASSUMED_VOLTAGE[0])),
        float(port_voltage[1, pinned].max(initial=ASSUMED_VOLTAGE[1])),
    )
    # What is assumed must not contradict what is given.
    given = np.vstack([of_buses, of_units])
    given = np.where((given > 0) & (given < np.inf), given, np.nan)
    wide = np.array([np.fmin.reduce(given, initial=assumed[0]), np.fmax.reduce(given, initial=assumed[1])])
    allowed = np.where(_is_given(limits), limits, np.where(_is_given(of_buses), of_buses, wide))

    overruled = live & is_held & ((held[0] < allowed[0]) | (held[0] > allowed[1]))
    allowed[:, overruled] = np.minimum(allowed, held)[0, overruled], np.maximum(allowed, held)[1, overruled]
    together = _by_node(grid, np.r_[node[live], node[port_bus]], np.hstack([allowed[:, live], port_voltage]))
    fault = "min_vm_pu and max_vm_pu, with those of its gens and fused buses, allow no voltage. Correct them."
    refuse(net, "bus", live & (together[0] > together[1])[node], fault)

    sentences = []
    if (missing := live & ~(_is_given(of_buses) | _is_given(of_units)).all(axis=0)).any():
        sentences.append(
            f"A voltage limit is missing for {listing('bus', net.bus.index[missing])}, so {assumed[0]:g} to "
            f"{assumed[1]:g} per unit is assumed. Set min_vm_pu and max_vm_pu."
        )
    if overruled.any():
        sentences.append(
            f"A unit that is not controllable holds {listing('bus', net.bus.index[overruled])} outside its "
            "voltage limits, which give way, as in runopp. Correct vm_pu, or set controllable to True."
        )
    return allowed, sentences


def _is_given(limits: Floats) -> np.ndarray:
    return np.array([limits[0] > 0, limits[1] < np.inf])


def _by_node(grid: Grid, node: Ints, limits: Floats) -> Floats:
    """(2, N) the narrowest."""
    narrowest = np.tile([[0.0], [np.inf]], grid.node_count)
    np.maximum.at(narrowest[0], node, limits[0])
    np.minimum.at(narrowest[1], node, limits[1])
    return narrowest


def _refuse_empty(net: Net, table: str, limits: Floats, used: np.ndarray) -> None:
    empty = (limits[0] > limits[1]) | (limits[1] <= 0) | np.isinf(limits[0])
    refuse(net, table, used & empty, "min_vm_pu and max_vm_pu allow no voltage. Correct them.")
