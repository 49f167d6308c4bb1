"""The rows of pandapower's branch array as pi models, and those that are energised from one end."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandapower.pypower import idx_brch as column
from pandapower.pypower.idx_bus import BASE_KV

from pp_switching.adapters.pandapower.case import SIDES, Case
from pp_switching.adapters.pandapower.charging import Charging, read_charging
from pp_switching.adapters.pandapower.inputs import Net, bus_positions, finite, numbers, refuse
from pp_switching.adapters.pandapower.network import Network, branch_elements
from pp_switching.core.grid import WINDINGS, Complexes, Element, Flags, Floats, Ints, element_id
from pp_switching.errors import InputError

_STAR_MARGIN = 2.0  # pandapower rates a winding at its bus alone, so its star end must never bind
_UNRATED_END = 10.0  # times the rating of the other end
_SIDE_TABLES = {"line", "trafo", "impedance"}
_AC_COLUMNS = {
    "line": ("r_ohm_per_km", "c_nf_per_km", "g_us_per_km"),
    "impedance": ("rft_pu", "rtf_pu", "xtf_pu", "gf_pu", "bf_pu", "gt_pu", "bt_pu"),
}


@dataclass(frozen=True, eq=False)
class PiModels:
    """All R rows of `Case.branch`, as `AcNetwork` describes them, without the charging that wards hold."""

    impedance: Complexes  # (2, R)
    charging: Complexes  # (2, R)
    ratio: Floats  # (R,)

    @property
    def rise(self) -> Complexes:
        """(2, R) the voltage of the pi model at an open end, over that at its other end."""
        with np.errstate(all="ignore"):
            return 1 / (1 + self.impedance * self.charging)

    @property
    def one_ended(self) -> Complexes:
        """(2, R) the admittance to earth at an end while the other is open."""
        near, far = self.impedance, self.impedance[::-1]
        with np.errstate(all="ignore"):
            through = (self.charging * self.rise)[::-1] * np.where(near == far, 1.0, far / near)
            return (self.charging + through) / np.array([self.ratio**2, np.ones(len(self.ratio))])


def pi_models(net: Net, case: Case) -> PiModels:
    def at_ends(real: int, imaginary: int, real_change: int, imaginary_change: int) -> Complexes:
        start = case.branch[:, real] + 1j * case.branch[:, imaginary]
        return np.array([start, start + case.branch[:, real_change] + 1j * case.branch[:, imaginary_change]])

    with np.errstate(invalid="ignore"):
        return PiModels(
            impedance=at_ends(column.BR_R, column.BR_X, column.BR_R_ASYM, column.BR_X_ASYM) / net.sn_mva,
            charging=at_ends(column.BR_G, column.BR_B, column.BR_G_ASYM, column.BR_B_ASYM) * net.sn_mva / 2,
            ratio=case.branch[:, column.TAP].copy(),
        )


def end_rows(case: Case) -> Ints:
    """(2, R) rows of `case.bus`."""
    return case.branch[:, [column.F_BUS, column.T_BUS]].astype(int).T


def fed_ends(network: Network) -> Flags:
    """(2, R) the energised end of each row whose other end is loose, as the net stands."""
    loose = network.loose_end.T
    return network.case.in_service & ~loose & loose[::-1] & (network.row_node[end_rows(network.case)] >= 0)


def stub_ends(network: Network) -> tuple[Ints, Ints]:
    """(T,) the row and the energised side of each of `AcNetwork.stubs`."""
    fed = fed_ends(network)
    fed[:, network.branch_row] = False
    row, side = np.nonzero(fed.T)
    return row, side


def stub_elements(net: Net, network: Network, rows: Ints) -> list[Element]:
    elements = branch_elements(net, network.case)
    return [(elements[row][0].partition("_")[0], elements[row][1]) for row in rows]


def charging_rows(case: Case, charging: Charging) -> Ints:
    """(W,) the row of each ward's trafo."""
    return case.rows.get("trafo", slice(0, 0)).start + charging.trafo


def ward_admittance(net: Net, network: Network) -> Complexes:
    """(2, R) to earth at the buses of the trafos in the grid."""
    charging, admittance = read_charging(net), np.zeros((2, len(network.case.branch)), dtype=complex)
    rows = charging_rows(network.case, charging)
    used = np.isin(np.arange(len(net.ward)), charging.ward[np.isin(rows, network.branch_row)])
    drawn = finite(net, "ward", "qz_mvar", used) * used
    np.add.at(admittance, (charging.side, rows), -1j * drawn[charging.ward])
    return admittance


def check_branches(net: Net, network: Network, models: PiModels) -> None:
    case, used = network.case, np.logical_or(*fed_ends(network))
    used[network.branch_row] = True
    for table in _AC_COLUMNS.keys() & case.rows:
        for name in _AC_COLUMNS[table]:
            if name in net[table]:
                finite(net, table, name, used[case.rows[table]])
    valid = np.isfinite([*models.impedance, *models.charging, models.ratio]).all(axis=0)
    for row in np.flatnonzero(used & ~valid)[:1]:
        raise InputError(
            f"{element_id(branch_elements(net, case)[row])}: its impedance and tap data give no finite "
            'admittance, which power_flow="ac" needs. Correct them.'
        )
    for branch in np.flatnonzero(lacks_impedance(network, models))[:1]:
        raise InputError(
            f'{element_id(network.grid.branches[branch])} has no impedance, which power_flow="ac" and '
            "pandapower's AC power flow cannot solve. Give it its real resistance or reactance, or replace "
            "it by a switch between its buses."
        )


def lacks_impedance(network: Network, models: PiModels) -> Flags:
    """(K,) the branches on which runpp fails. An ideal switch is none of them, as it fuses its buses."""
    grid = network.grid
    lacking = (models.impedance[:, network.branch_row] == 0).any(axis=0)
    for branch in np.flatnonzero(grid.is_coupler):
        table, label = grid.branches[branch]
        if table == "trafo":  # there, the magnetising branch adds to the resistance
            lacking[branch] = network.case.stand_in.trafo.at[label, "vkr_percent"] == 0
        elif table in (*WINDINGS, "switch"):
            lacking[branch] = table != "switch"
    return lacking


def current_scale(net: Net, case: Case) -> Floats:
    """(2, R) an end's base voltage over the voltage at which its rating in MVA is meant.

    An operator's file limits the current at each end by itself, at a factor on the lower of the two limits.
    """
    rated = (base := case.bus[end_rows(case), BASE_KV]).copy()
    if "line" in case.rows:
        rated[:, case.rows["line"]] = numbers(net, "bus", "vn_kv")[bus_positions(net, "line", "from_bus")]
    if "trafo" in case.rows:
        rated[:, case.rows["trafo"]] = case.stand_in.trafo[["vn_hv_kv", "vn_lv_kv"]].to_numpy(float).T
    if "trafo3w" in case.rows:
        high, middle, low = (numbers(case.stand_in, "trafo3w", f"vn_{side}_kv") for side in SIDES)
        star = high / _STAR_MARGIN
        rated[:, case.rows["trafo3w"]] = np.r_[high, star, star], np.r_[star, middle, low]
    scale = np.divide(base, rated, out=np.ones(base.shape), where=rated > 0)
    for table in case.rows.keys() & _SIDE_TABLES if "origin_format" in net else ():
        factors = np.array([numbers(net, table, f"limit_factor_{side}", 1.0) for side in (1, 2)])
        refuse(
            net, table, factors.min(axis=0) < 1, "limit_factor_1 or limit_factor_2 is below 1. Correct it."
        )
        scale[:, case.rows[table]] *= np.minimum(factors, _UNRATED_END)
    return scale


def limits_current(net: Net, case: Case) -> Flags:
    """(R,)"""
    by_power = ["impedance", *(("trafo", "trafo3w") if trafo_loading(net) == "power" else ())]
    limits = np.ones(len(case.branch), dtype=bool)
    for table in case.rows.keys() & by_power:
        limits[case.rows[table]] = False
    for table in case.rows.keys() & _SIDE_TABLES if "origin_format" in net else ():
        given = net[table].get("permanent_limit_type", np.full(len(net[table]), None))
        limits[case.rows[table]] = np.where(pd.isna(given), limits[case.rows[table]], given == "current")
    return limits


def trafo_loading(net: Net) -> str:
    return "power" if net.get("user_pf_options", {}).get("trafo_loading") == "power" else "current"
