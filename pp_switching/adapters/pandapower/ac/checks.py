"""What a net may hold in DC but not with ``power_flow="ac"``, as it would change the answer."""

import numpy as np

from pp_switching.adapters.pandapower.ac.branches import fed_ends
from pp_switching.adapters.pandapower.ac.ports import port_groups
from pp_switching.adapters.pandapower.charging import ward_states
from pp_switching.adapters.pandapower.injections import Injections
from pp_switching.adapters.pandapower.inputs import Net, bus_positions, flags, listing, numbers, refuse
from pp_switching.adapters.pandapower.network import Network
from pp_switching.core.grid import Flags
from pp_switching.core.objective import Objective
from pp_switching.errors import InputError, warn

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
