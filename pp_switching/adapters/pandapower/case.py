"""pandapower's own per-unit arrays for the passive network: taps, windings and fused buses.

The converter alters the net that it is given, so it gets a stand-in. There, buses are labelled by
position, and only what shapes the passive network is filled in.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import _init_rundcopp_options, _select_is_elements_numba
from pandapower.build_branch import (
    _build_branch_ppc,
    _get_vk_values,
    _get_vk_values_from_table,
    wye_delta_vector,
    z_br_to_bus_vector,
)
from pandapower.build_bus import _build_bus_ppc, create_bus_lookup_numpy
from pandapower.pd2ppc import _init_ppc
from pandapower.pypower.idx_brch import BR_R, BR_STATUS, BR_X
from pandapower.pypower.idx_bus import BASE_KV

from pp_switching.adapters.pandapower.injections import is_controllable
from pp_switching.adapters.pandapower.inputs import (
    BRANCH_BUSES,
    Net,
    bus_positions,
    finite,
    flags,
    numbers,
    refuse,
    refusing_faults,
)
from pp_switching.core.grid import Flags, Floats, Ints

# rundcpp's default. rundcopp's is 0.5, which would give flows that the power flow does not confirm.
_SWITCH_RX_RATIO = 2
SIDES = ("hv", "mv", "lv")
_POSITIVE = {
    "line": (),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv"),
    "trafo3w": (*(f"sn_{side}_mva" for side in SIDES), *(f"vn_{side}_kv" for side in SIDES)),
    "impedance": ("sn_mva",),
}
_FINITE = {
    "line": ("x_ohm_per_km", "length_km"),
    "trafo": ("pfe_kw", "i0_percent", "shift_degree"),
    "trafo3w": ("pfe_kw", "i0_percent", "shift_mv_degree", "shift_lv_degree"),
    "impedance": ("xft_pu",),
}
_OPTIONAL = ("max_loading_percent", "max_i_ka", "df")
_WITHOUT_BRANCHES = (
    *("ext_grid", "gen", "sgen", "load", "storage", "motor", "ward", "xward", "shunt"),
    *("asymmetric_load", "asymmetric_sgen", "svc", "ssc", "tcsc", "vsc"),
    *("bus_dc", "line_dc", "load_dc", "source_dc"),
)
_RANKED = ("ext_grid", "gen", "load", "motor", "sgen", "shunt", "ward", "xward")
CHARACTERISTICS = "trafo_characteristic_table"
_SHORT_CIRCUIT = {
    "trafo": ("vk_percent", "vkr_percent"),
    "trafo3w": tuple(f"{part}_{side}_percent" for side in SIDES for part in ("vk", "vkr")),
}
_ROUNDING = 1e-12  # of a transformer's largest reactance


@dataclass(frozen=True, eq=False)
class Case:
    """Every branch of the net, in service or not, between the buses that its table names."""

    stand_in: Net
    bus: Floats  # pandapower's bus array: the net's buses, then a star point for each trafo3w
    branch: Floats  # pandapower's branch array
    bus_row: Ints  # (B,) fused buses share a row of `bus`
    rows: dict[str, slice]  # table -> rows of `branch`
    switch_is_branch: (
        Flags  # by row of net.switch: between two buses, and closable or closed with an impedance
    )

    @property
    def base_kv(self) -> Floats:
        """(B,) fused buses share one."""
        return self.bus[self.bus_row, BASE_KV]

    @property
    def in_service(self) -> Flags:
        """By row of `branch`."""
        return self.branch[:, BR_STATUS] > 0


def build_case(net: Net, used: Mapping[str, Flags]) -> Case:
    """`used` marks, by table, the branches whose values matter. Faults in the others are passed over.

    The open switches between buses that it marks become branches that are out of service.
    """
    closable = used.get("switch", np.zeros(len(net.switch), dtype=bool))
    stand_in = copy.copy(net)
    for table in _WITHOUT_BRANCHES:
        stand_in[table] = net[table].iloc[:0]
    stand_in["bus"] = _buses(net)
    stand_in["switch"] = _switches(net, closable)
    for table in BRANCH_BUSES:
        stand_in[table] = _branches(net, table, used[table])
    without_reactance = {
        table: set_short_circuit_voltages(net, stand_in, table, used[table])
        for table in ("trafo", "trafo3w")
        if len(net[table])
    }
    stand_in["_pd2ppc_lookups"] = {}
    _init_rundcopp_options(stand_in, False, _SWITCH_RX_RATIO, 0, "hv")
    ppc = _convert(net, stand_in)
    lookups = stand_in["_pd2ppc_lookups"]
    for table, is_zero in without_reactance.items():
        ppc["branch"][lookups["branch"][table][0] + np.flatnonzero(is_zero), BR_X] = 0.0
    switch_is_branch = np.asarray(stand_in["_impedance_bb_switches"], dtype=bool)
    if (couplers := closable & switch_is_branch).any():
        rows = lookups["branch"]["switch"][0] + np.flatnonzero(couplers[switch_is_branch])
        ppc["branch"][rows, BR_STATUS] = 0
        ppc["branch"][np.ix_(rows[numbers(net, "switch", "z_ohm")[couplers] <= 0], [BR_R, BR_X])] = 0.0
    return Case(
        stand_in=stand_in,
        bus=ppc["bus"],
        branch=ppc["branch"],
        bus_row=lookups["bus"][: len(net.bus)],
        rows={table: slice(*span) for table, span in lookups["branch"].items()},
        switch_is_branch=switch_is_branch,
    )


def _convert(net: Net, stand_in: Net) -> dict[str, Any]:
    remedy = "Correct the branch tables until pandapower.rundcpp(net) runs."
    with refusing_faults("convert the net's branches", remedy), np.errstate(all="ignore"):
        stand_in["_is_elements"] = _select_is_elements_numba(stand_in)
        ppc = _init_ppc(stand_in, mode="opf")
        _build_bus_ppc(stand_in, ppc)
        voltage = base_voltages(net, stand_in, stand_in["_pd2ppc_lookups"]["bus"][: len(net.bus)])
        ppc["bus"][:, BASE_KV] = np.r_[voltage, voltage[bus_positions(net, "trafo3w", "hv_bus")]]
        _build_branch_ppc(stand_in, ppc)
    return ppc


def _buses(net: Net) -> pd.DataFrame:
    in_service = flags(net, "bus", "in_service")
    voltage = numbers(net, "bus", "vn_kv")
    valid = np.isfinite(voltage) & (voltage > 0)
    refuse(net, "bus", in_service & ~valid, "vn_kv is missing or not above 0. Set the rated voltage.")
    return pd.DataFrame({"vn_kv": np.where(valid, voltage, 1.0), "in_service": in_service})


def _switches(net: Net, closable: Flags) -> pd.DataFrame:
    if not len(net.switch):
        return net.switch.copy()
    between_buses = net.switch["et"].to_numpy() == "b"
    closed = flags(net, "switch", "closed") | closable
    impedance = numbers(net, "switch", "z_ohm")
    # pandapower fuses such buses only where numba is installed, so there is no answer to agree with.
    fault = "z_ohm is missing or not finite. Set it to 0 for an ideal switch."
    refuse(net, "switch", between_buses & closed & ~np.isfinite(impedance), fault)
    far_bus = bus_positions(net, "switch", "element", between_buses)
    return net.switch.assign(
        bus=bus_positions(net, "switch", "bus"),
        element=np.where(between_buses, far_bus, numbers(net, "switch", "element", -1)).astype(int),
        closed=closed,
        z_ohm=np.where(closable & (impedance <= 0), 1.0, impedance),  # lest the converter fuse its buses
        in_ka=numbers(net, "switch", "in_ka", np.nan),
    )


def _branches(net: Net, table: str, used: Flags) -> pd.DataFrame:
    """A checked copy. Faulty values in the rows that are not used are replaced."""
    frame = net[table]
    if not len(frame):
        return frame.copy()
    in_service = flags(net, table, "in_service")
    columns: dict[str, Any] = {name: numbers(net, table, name) for name in _OPTIONAL if name in frame}
    if table in ("line", "trafo"):
        circuits = finite(net, table, "parallel", used)
        refuse(net, table, circuits < 0, "parallel is negative. Set it to the number of circuits.")
        in_service &= numbers(net, table, "parallel") != 0
        used = used & (circuits > 0)
        columns["parallel"] = np.where(used, circuits, 1.0)
    if table == "trafo":
        derating = numbers(net, table, "df")
        refuse(net, table, used & (derating <= 0), "df is 0 or negative. Set it to 1 for the full rating.")
        columns["df"] = np.where(used, derating, 1.0)
    for name in _POSITIVE[table]:
        columns[name] = finite(net, table, name, used)
        refuse(net, table, columns[name] <= 0, f"{name} is 0 or negative. Give it a value above 0.")
    for name in _FINITE[table]:
        finite(net, table, name, used)
        columns[name] = np.nan_to_num(numbers(net, table, name), posinf=0.0, neginf=0.0)
    buses = {name: bus_positions(net, table, name) for name in BRANCH_BUSES[table]}
    return frame.assign(**columns, **buses, in_service=in_service)


def base_voltages(net: Net, stand_in: Net, bus_row: Ints) -> Floats:
    """(B,) kV. Of fused buses, rundcopp keeps one, chosen by its label and by the units that it has."""
    rated = stand_in.bus["vn_kv"].to_numpy()
    if (rated == rated[bus_row]).all():
        return rated
    labels, in_service = net.bus.index.to_numpy(dtype=np.int64), stand_in.bus["in_service"].to_numpy()
    if labels.min() < 0 or labels.max() > 1e8:  # pandapower needs an array as long as the largest label
        labels = np.arange(len(labels))
    probe = copy.copy(stand_in)
    probe["_is_elements"] = {}
    for table in _RANKED:
        counts = flags(net, table, "in_service")
        if table in ("load", "sgen"):
            counts &= ~is_controllable(net, table)
        buses = bus_positions(net, table, "bus")[counts]
        if table == "gen":  # a dcline is a gen at each end
            linked = flags(net, "dcline", "in_service")
            buses = np.r_[
                buses, *(bus_positions(net, "dcline", end)[linked] for end in ("from_bus", "to_bus"))
            ]
        probe[table] = pd.DataFrame({"bus": labels[buses]})
        probe["_is_elements"][table] = in_service[buses]
    switch = stand_in.switch[(stand_in.switch["et"] == "b") & stand_in.switch["closed"]]
    probe["switch"] = switch.assign(bus=labels[switch["bus"]], element=labels[switch["element"]])
    is_live = in_service[switch["bus"]] & in_service[switch["element"]]
    return rated[create_bus_lookup_numpy(probe, labels, is_live)[0][labels]]


def set_short_circuit_voltages(net: Net, stand_in: Net, table: str, used: Flags) -> Flags:
    """Checks them and puts them in `stand_in`. Returns (windings, rows): which have no reactance.

    The converter fails on such a winding. It is given a reactance here, which the caller sets back to 0.
    """
    frame, columns = stand_in[table], _SHORT_CIRCUIT[table]
    tabulated = flags(net, table, "tap_dependency_table", False)
    values = _at_tap_position(net, table, tabulated)
    for name, column in zip(columns, values, strict=True):
        missing = used & ~np.isfinite(column)
        fault = f"{name} is missing or not finite for its tap position. Complete net.{CHARACTERISTICS}."
        refuse(net, table, missing & tabulated, fault)
        fault = f"{name} is missing or not finite. Give it a value, or take the element out of service."
        refuse(net, table, missing, fault)
    # The converter fails on a characteristic with a gap or no reactance, even in a row that is not used.
    tabulated &= used | (np.abs(values[::2]) > np.abs(values[1::2])).all(axis=0)
    total, resistive = np.where(used, values[::2], 1.0), np.where(used, values[1::2], 0.0)
    for name, too_large in zip(columns[1::2], np.abs(resistive) > np.abs(total), strict=True):
        fault = f"{name} is larger than {name.replace('vkr_', 'vk_')}, of which it is a part. Correct them."
        refuse(net, table, too_large, fault)

    reactive = np.sqrt(total**2 - resistive**2)
    if table == "trafo":
        is_zero = reactive == 0
        added = is_zero * 1.0
    else:
        rating = frame[[f"sn_{side}_mva" for side in SIDES]].to_numpy(float).T
        star = np.abs(wye_delta_vector(z_br_to_bus_vector(reactive, rating), rating) / rating)
        is_zero = star <= _ROUNDING * star.max(axis=0)
        # A winding's reactance is part of two pairs': hv-mv, mv-lv and lv-hv, each on its smaller rating.
        pairs = is_zero * 1.0 + np.roll(is_zero, -1, axis=0)
        added = pairs * np.minimum(rating, np.roll(rating, -1, axis=0)) / rating[0]
    values[::2], values[1::2] = np.where(added > 0, np.hypot(reactive + added, resistive), total), resistive
    frame[list(columns)] = values.T
    if "tap_dependency_table" in frame:
        frame["tap_dependency_table"] = tabulated
        _give_own_steps(stand_in, table, tabulated & is_zero.any(axis=0))
    else:
        frame["tap_dependent_impedance"] = False
    return is_zero


def _at_tap_position(net: Net, table: str, tabulated: Flags) -> Floats:
    """(columns, rows) from a characteristic where a transformer has one, else from its own row."""
    voltages = {name: numbers(net, table, name, np.nan) for name in _SHORT_CIRCUIT[table]}
    frame, kind = net[table].assign(**voltages), "2W" if table == "trafo" else "3W"
    if tabulated.any() and not isinstance(net.get(CHARACTERISTICS), pd.DataFrame):
        fault = f"tap_dependency_table is True, but net.{CHARACTERISTICS} is missing. Add that table."
        refuse(net, table, tabulated, fault)
    unnamed = tabulated & np.isnan(numbers(net, table, "id_characteristic_table", np.nan))
    refuse(net, table, unnamed, "tap_dependency_table is True, but id_characteristic_table is empty. Set it.")
    values: Any = list(voltages.values())
    remedy = "Correct the characteristics until pandapower.rundcpp(net) runs."
    with refusing_faults(f"look up the impedances of net.{table} at their tap positions", remedy):
        if tabulated.any():
            frame["tap_dependency_table"] = tabulated
            values = _get_vk_values_from_table(frame, net[CHARACTERISTICS], kind)
        elif "tap_dependency_table" not in frame:
            values = _get_vk_values(frame, net.get("characteristic"), kind)
        return np.array(values, dtype=float)


def _give_own_steps(stand_in: Net, table: str, chosen: Flags) -> None:
    """Makes the converter find the chosen rows' own short-circuit voltages in the characteristics."""
    frame = stand_in[table]
    for label in frame.index[chosen]:
        steps, row = stand_in[CHARACTERISTICS], frame.loc[label]
        curve = steps[steps["id_characteristic"] == row["id_characteristic_table"]]
        unused = steps["id_characteristic"].max() + 1
        curve = curve.assign(id_characteristic=unused, **row[list(_SHORT_CIRCUIT[table])])
        stand_in[CHARACTERISTICS] = pd.concat([steps, curve], ignore_index=True)
        frame.loc[label, "id_characteristic_table"] = unused
