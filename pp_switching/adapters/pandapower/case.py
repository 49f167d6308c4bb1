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
from pandapower.build_branch import _build_branch_ppc
from pandapower.build_bus import _build_bus_ppc
from pandapower.pd2ppc import _init_ppc
from pandapower.pypower.idx_brch import BR_R, BR_STATUS, BR_X
from pandapower.pypower.idx_bus import BASE_KV

from pp_switching.adapters.pandapower.checks import BRANCH_BUSES, refusing_faults
from pp_switching.adapters.pandapower.fusing import base_voltages
from pp_switching.adapters.pandapower.tables import Net, bus_positions, finite, flags, numbers, refuse
from pp_switching.adapters.pandapower.transformers import SIDES, set_short_circuit_voltages
from pp_switching.core.grid import Flags, Floats, Ints

# rundcpp's default. rundcopp's is 0.5, which would give flows that the power flow does not confirm.
_SWITCH_RX_RATIO = 2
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
