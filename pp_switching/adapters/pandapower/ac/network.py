"""A net as an `AcNetwork`, with runpp's admittances and runopp's voltage limits, or why it cannot be one."""

from dataclasses import replace

import numpy as np
import pandapower

from pp_switching.adapters.pandapower.ac import branches as ac_branches
from pp_switching.adapters.pandapower.ac import ports as ac_ports
from pp_switching.adapters.pandapower.ac.branches import fed_ends
from pp_switching.adapters.pandapower.ac.ports import VOLTAGE_HOLDERS, is_pinned, port_groups, read_controls
from pp_switching.adapters.pandapower.charging import follow_trafos, ward_states
from pp_switching.adapters.pandapower.injections import Injections
from pp_switching.adapters.pandapower.inputs import (
    Net,
    bus_positions,
    copy_network,
    finite,
    flags,
    listing,
    numbers,
    refuse,
    refusing_faults,
)
from pp_switching.adapters.pandapower.network import Network
from pp_switching.core.ac import ASSUMED_VOLTAGE, AcNetwork
from pp_switching.core.grid import Flags, Floats, Grid, Ints, element_id
from pp_switching.core.objective import Objective
from pp_switching.core.schedule import Schedule
from pp_switching.errors import InputError, warn
from pp_switching.network.graph import Graph
from pp_switching.runtime.quiet import quietly

_UNLIMITED_PU = 2.0  # with 0, what pandapower puts in the rows that were given no limit
_SAME_PU = 1e-6
_CANNOT = 'power_flow="ac" cannot model'
_AS_GEN = "Replace it by a gen with no active power and its reactive limits"
_NOT_MODELLED = {
    "xward": "Replace it with pandapower.toolbox.replace_xward_by_internal_elements",
    "svc": _AS_GEN,
    "ssc": _AS_GEN,
    "asymmetric_load": "Replace it by a load",
    "asymmetric_sgen": "Replace it by an sgen",
}
_VOLTAGE_DEPENDENCE = [f"const_{part}_{power}_percent" for part in "zi" for power in "pq"]
_LEFT_OUT = "matpower_left_out"


def read_ac_network(
    net: Net, network: Network, units: Injections, schedule: Schedule, objective: Objective
) -> AcNetwork:
    """`units` must have been read for AC."""
    grid, case, rows = network.grid, network.case, network.branch_row
    models = ac_branches.pi_models(net, case)
    ac_branches.check_branches(net, network, models)
    ratio, wards = models.ratio[rows], ac_branches.ward_admittance(net, network)[:, rows]
    wards[0] *= ratio**2  # the pi model lies behind the tap, and the ward before it
    stub_row, stub_side = ac_branches.stub_ends(network)

    limited = not objective.fixed_dispatch
    reactive_range, of_reactive = ac_ports.reactive_ranges(net, units, limited)
    port_voltage = port_voltages(net, grid, units, limited)
    voltage_range, of_voltage = (
        bus_voltages(net, grid, units.port_bus, port_voltage)
        if limited
        else (np.tile([[0.0], [np.inf]], len(grid.buses)), [])
    )
    reactive_cost: Floats = np.zeros((3, len(units.port_unit)))
    if objective.settles_market:
        reactive_cost = ac_ports.reactive_costs(net, units, reactive_range)
    return AcNetwork(
        impedance=models.impedance[:, rows],
        charging=models.charging[:, rows] + wards,
        ratio=ratio,
        open_admittance=np.where(ac_branches.fed_ends(network), models.one_ended, 0.0)[:, rows],
        limits_current=ac_branches.limits_current(net, case)[rows],
        current_scale=ac_branches.current_scale(net, case)[:, rows],
        voltage_range=voltage_range[:, None],
        voltage_limits=voltage_limits(net, "bus")[:, None],
        port_voltage=port_voltage[:, None],
        **read_controls(net, grid, units, objective.fixed_dispatch),
        reactive_range=reactive_range[:, None],
        reactive_cost=reactive_cost,
        port_admittance=ac_ports.port_admittances(net, units, case.base_kv)[None],
        schedule=schedule,
        stubs=ac_branches.stub_elements(net, network, stub_row),
        stub_node=network.row_node[ac_branches.end_rows(case)[stub_side, stub_row]],
        stub_admittance=models.one_ended[stub_side, stub_row],
        assumed=of_voltage + of_reactive,
    )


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


def with_slacks_of_runpp(net: Net, grid: Grid, schedule: Schedule) -> Schedule:
    """Where an island has slacks at several nodes, all get the set-points that runpp finds."""
    node = schedule.port_node[schedule.first_port[schedule.slacks]]
    island = Graph(grid.node_count, grid.from_node, grid.to_node).islands(grid.closed)[node]
    if len(np.unique(node)) == len(np.unique(island)):
        return schedule
    net, slacks = copy_network(net), [schedule.elements[unit] for unit in schedule.slacks]
    remedy = "Correct the net until pandapower.runpp(net) runs, or keep one slack in each island."
    with quietly(), refusing_faults("run an AC power flow on the net", remedy):
        follow_trafos(net)
        try:
            pandapower.runpp(net, numba=False, lightsim2grid=False)
        except pandapower.LoadflowNotConverged:
            raise InputError(
                f"An island has several slacks, among them {element_id(slacks[-1])}, and the AC power flow "
                f"that would share the power between them does not converge. {remedy}"
            ) from None
    set_point = schedule.set_point.copy()
    set_point[0, schedule.slacks] = [net[f"res_{table}"].at[label, "p_mw"] for table, label in slacks]
    return replace(schedule, set_point=set_point, angle_holders=0)


def check_ac_tables(net: Net, network: Network, units: Injections, objective: Objective) -> None:
    is_live = network.grid.bus_node >= 0
    for table, remedy in _NOT_MODELLED.items():
        if table in net:
            used = flags(net, table, "in_service")
            used &= is_live[bus_positions(net, table, "bus", used)]
            refuse(net, table, used, f"{_CANNOT} this kind of element. {remedy}, or take it out of service.")
    _check_settings(net, network, objective)
    for group in port_groups(net, units):
        if group.table == "load":
            _check_loads(net, group.used)
        elif not objective.fixed_dispatch:
            _check_capability(net, group.table, group.used, objective)
    _warn_of_stray_charging(net)


def _check_loads(net: Net, used: Flags) -> None:
    if not net.get("user_pf_options", {}).get("voltage_depend_loads", True):
        return
    for column in (name for name in _VOLTAGE_DEPENDENCE if name in net.load):
        fault = (
            f"{column} is not 0, and {_CANNOT} a load that depends on the voltage. Set it to 0, and give "
            "a part of constant impedance as a shunt."
        )
        refuse(net, "load", used & (numbers(net, "load", column) != 0), fault)


def _check_capability(net: Net, table: str, used: Flags, objective: Objective) -> None:
    if _LEFT_OUT in net[table]:
        notes = net[table][_LEFT_OUT].fillna("").astype(str).to_numpy()
        for note in sorted(set(notes[used]) - {""}):
            if objective.settles_market or "capability" in note:
                fault = (
                    f"its MATPOWER file gives it {note}, which {_CANNOT}. To solve without, drop the column "
                    f"{_LEFT_OUT} of net.{table}."
                )
                refuse(net, table, used & (notes == note), fault)


def _check_settings(net: Net, network: Network, objective: Objective) -> None:
    """runpp obeys ``net.user_pf_options``, and would then not confirm the result."""
    rows, is_power_flow = network.case.rows, objective.fixed_dispatch
    defaults = {  # each with whether it matters in this net
        "trafo_model": ("t", "trafo" in rows or "trafo3w" in rows),
        "trafo3w_losses": ("hv", "trafo3w" in rows),
        "switch_rx_ratio": (2, "switch" in rows),
        "consider_line_temperature": (False, "line" in rows),
        "tdpf": (False, "line" in rows),
        "neglect_open_switch_branches": (False, fed_ends(network).any()),
        "calculate_voltage_angles": (
            True,
            network.grid.shift.any() or len(network.grid.reference_angles) > 1,
        ),
        "distributed_slack": (False, is_power_flow),
        "enforce_p_lims": (False, is_power_flow),
    }
    for name, value in net.get("user_pf_options", {}).items():
        default, matters = defaults.get(name, (None, False))
        if matters and value != default:
            raise InputError(
                f"net.user_pf_options has {name}={value!r}, which {_CANNOT}: it solves the net as runpp does "
                f"with {name}={default!r}. Remove that entry."
            )


def _warn_of_stray_charging(net: Net) -> None:
    buses, in_service = ward_states(net)
    stray = (in_service != flags(net, "ward", "in_service")) | (in_service & (buses != net.ward["bus"]))
    if np.any(stray):
        warn(
            f"{listing('ward', net.ward.index[stray])}: it holds the charging of a trafo, and its bus or "
            "status differs from that trafo's. Here it follows the trafo, but runpp takes it as it stands. "
            "Switch and move it with its trafo, as apply does."
        )
