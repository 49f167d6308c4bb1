"""pandapower's AC power flow of a result, on a copy of the net. See `AcFlow`."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower

from pp_switching.adapters.pandapower.ac.branches import lacks_impedance, pi_models
from pp_switching.adapters.pandapower.charging import follow_trafos, read_charging
from pp_switching.adapters.pandapower.inputs import (
    BRANCH_BUSES,
    SWITCH_TYPES,
    Net,
    bus_positions,
    check_tables,
    copy_network,
    flags,
    labels,
    numbers,
    refusing_faults,
)
from pp_switching.adapters.pandapower.network import SWITCHABLE_TABLES, read_network
from pp_switching.adapters.pandapower.setpoints import apply
from pp_switching.adapters.pandapower.splitting import added_buses, by_bus, set_taps, undo_splits
from pp_switching.adapters.protocol import AcFlow, no_impedance_error, refuse_unknown
from pp_switching.core.grid import Floats, element_id
from pp_switching.errors import InputError
from pp_switching.result import Result
from pp_switching.runtime.quiet import quietly

_OPTIONS = [
    *(name for name in inspect.signature(pandapower.runpp).parameters if name not in ("net", "kwargs")),
    *("numba", "lightsim2grid", "trafo3w_losses", "init_vm_pu", "init_va_degree"),
]


def as_solved(net: Net, result: Result) -> tuple[Net, dict[str, Any]]:
    """A copy with statuses, splits and taps as before `apply`, and the options that select the run."""
    check_tables(net)
    net = copy_network(net)
    undo_splits(net, result)
    set_taps(net, result, undo=True)
    open_switches = net.switch[~flags(net, "switch", "closed")]
    for table, label in result.opened + result.closed:
        if table not in (*SWITCHABLE_TABLES, "switch") or label not in net[table].index:
            raise InputError(
                f"The net has no {element_id((table, label))}. Pass the network that was solved, or a copy."
            )
        if table == "switch":
            # Those without an impedance are undone already, unless the result is too old to list them.
            if net.switch.at[label, "z_ohm"] > 0 or not result.closed_switches:
                net.switch.at[label, "closed"] = False
        elif label not in open_switches["element"][open_switches["et"] == SWITCH_TYPES.get(table)].tolist():
            net[table].at[label, "in_service"] = (table, label) in result.opened
    follow_trafos(net)
    return net, {}


def limits(net: Net, result: Result) -> Floats:
    """(S, K) MW"""
    return result.data["limit"].to_numpy()


def ac_power_flow(net: Net, result: Result, options: Mapping[str, Any]) -> AcFlow:
    refuse_unknown(options, _OPTIONS)
    net = copy_network(net)
    ac_limit = result.options.ac_limit if result.options else None  # the check holds what the run held
    options = {**({"trafo_loading": ac_limit} if ac_limit else {}), **options}
    with quietly():
        apply(net, result)
        converged = _run(net, {**_start_without_dc(net, result, options), **options})
    tables = [table for table in BRANCH_BUSES if len(net[table])]
    columns = np.hstack(
        [np.empty((3, 0)), *(_branch_columns(net, table, converged, ac_limit) for table in tables)]
    )
    ends = [[bus_positions(net, table, end) for end in BRANCH_BUSES[table][:2]] for table in tables]
    voltage = numbers(net, "res_bus", "vm_pu") if converged else np.full(len(net.bus), np.nan)
    allowed = [numbers(net, "bus", "min_vm_pu", -np.inf), numbers(net, "bus", "max_vm_pu", np.inf)]
    added = added_buses(net, result)
    return AcFlow(
        converged=np.array([converged]),
        branches=[(table, label) for table in tables for label in labels(net, table)],
        ends=np.hstack([np.empty((2, 0), dtype=int), *ends]).T,
        loading=columns[[0]],
        most_loading=columns[[1]],
        loss=columns[[2]],
        buses=[
            ("busbar", added[label]) if label in added else ("bus", label) for label in labels(net, "bus")
        ],
        voltage=voltage[None],
        voltage_range=np.array(allowed)[:, None],
    )


def _start_without_dc(net: Net, result: Result, options: Mapping[str, Any]) -> dict[str, Any]:
    """runpp starts from a DC power flow, which fails on a branch without reactance. The result has angles."""
    if np.isfinite(result.data["susceptance"].to_numpy()).all():
        return {}
    network = read_network(net)
    for branch in np.flatnonzero(lacks_impedance(network, pi_models(net, network.case))):
        raise no_impedance_error(element_id(network.grid.branches[branch]), "pandapower")
    if "init" in options or not network.grid.is_coupler.any():
        return {}
    angle = by_bus(net, result, "angle")
    return {"init_vm_pu": "flat", "init_va_degree": np.nan_to_num(np.rad2deg(angle))}


def _run(net: Net, options: Mapping[str, Any]) -> bool:
    remedy = "Correct the net, or the options, until pandapower.runpp(net) runs."
    with refusing_faults("run an AC power flow on the net", remedy):
        try:
            # Compiling for numba takes longer than all the power flows of a check. pandapower would pick
            # lightsim2grid wherever that is installed, though it refuses some options.
            pandapower.runpp(net, **{"numba": False, "lightsim2grid": False, **options})
        except pandapower.LoadflowNotConverged:
            return False
    return True


def _branch_columns(net: Net, table: str, converged: bool, ac_limit: str | None) -> Floats:
    """(3, rows) loading, its limit and the loss. A branch with no limit of its own still has its rating."""
    most = numbers(net, table, "max_loading_percent", 0.0)
    most[(most <= 0) | (table == "impedance")] = 100.0
    if not converged:
        return np.array([most * np.nan, most, most * np.nan])
    with np.errstate(all="ignore"):
        loading = _loading(net, table, ac_limit)
    loading[~np.isfinite(loading)] = np.nan  # a rating of 0 means none
    return np.array([loading, most, numbers(net, f"res_{table}", "pl_mw")])


def _loading(net: Net, table: str, ac_limit: str | None) -> Floats:
    """Percent. A trafo's counts the charging that wards hold for it."""
    results, columns = f"res_{table}", BRANCH_BUSES[table]
    ends = [column.removesuffix("_bus") for column in columns]
    power = np.array(
        [numbers(net, results, f"p_{e}_mw") + 1j * numbers(net, results, f"q_{e}_mvar") for e in ends]
    )
    buses = np.array([bus_positions(net, table, column) for column in columns])
    voltage, base_kv = numbers(net, "res_bus", "vm_pu")[buses], numbers(net, "bus", "vn_kv")[buses]
    if table == "impedance":
        carried = np.abs(power) / (voltage if ac_limit == "current" else 1.0)
        return 100 * carried.max(axis=0) / numbers(net, table, "sn_mva")
    loading = numbers(net, results, "loading_percent")
    if table == "line" and ac_limit == "power":
        most_ka = np.prod([numbers(net, table, name) for name in ("max_i_ka", "df", "parallel")], axis=0)
        return 100 * np.abs(power).max(axis=0) / (np.sqrt(3) * base_kv[0] * most_ka)
    if table == "trafo" and len((charging := read_charging(net)).ward):
        drawn = numbers(net, "res_ward", "q_mvar")[charging.ward]
        np.add.at(power, (charging.side, charging.trafo), 1j * drawn)
        if net["_options"]["trafo_loading"] == "current":
            power *= np.array([numbers(net, table, f"vn_{end}_kv") for end in ends]) / (voltage * base_kv)
        rating = np.prod([numbers(net, table, name) for name in ("sn_mva", "df", "parallel")], axis=0)
        loading[charging.trafo] = (100 * np.abs(power).max(axis=0) / rating)[charging.trafo]
    return loading
