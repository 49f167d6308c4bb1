"""Warnings for nets that solve, but perhaps not as their owner means them."""

import numpy as np

from pp_switching.core.errors import warn
from pp_switching.core.grid import Flags, Grid
from pp_switching.hosts.pandapower.checks import UNIT_TABLES
from pp_switching.hosts.pandapower.injections import Injections
from pp_switching.hosts.pandapower.tables import Net, bus_positions, flags, listing, numbers

_KVA_PLACEHOLDER_MVA = 99.999  # 99999 kVA, left in nets that were converted before pandapower used MVA


def warn_of_surprises(net: Net, grid: Grid, units: Injections) -> None:
    if grid.branches and not np.isfinite(grid.limit).any():
        warn("The net has no branch limits, so nothing is congested. Set max_loading_percent on branches.")
    _warn_of_unsupplied(net, flags(net, "bus", "in_service") & (grid.bus_node < 0))
    _warn_of_missing_floors(net, units)
    _warn_of_dclines(net, units)
    for table in ("asymmetric_load", "asymmetric_sgen"):
        if (in_service := flags(net, table, "in_service")).any():
            warn(
                f"{listing(table, net[table].index[in_service])}: left out, as in rundcopp and rundcpp. "
                f"To count its power, replace it by a {table.removeprefix('asymmetric_')}."
            )
    is_limited = flags(net, "trafo", "in_service") & (numbers(net, "trafo", "max_loading_percent", 0.0) > 0)
    if (suspect := is_limited & (numbers(net, "trafo", "sn_mva") == _KVA_PLACEHOLDER_MVA)).any():
        warn(
            f"{listing('trafo', net.trafo.index[suspect])}: sn_mva of {_KVA_PLACEHOLDER_MVA} looks like a "
            "placeholder but acts as a limit. To lift the limit, set max_loading_percent to NaN."
        )


def _warn_of_unsupplied(net: Net, bus_is_cut_off: Flags) -> None:
    if not bus_is_cut_off.any():
        return
    stranded = []
    for table in UNIT_TABLES:
        if table == "dcline":
            continue
        rows = flags(net, table, "in_service") & bus_is_cut_off[bus_positions(net, table, "bus")]
        if table == "shunt":
            rows &= numbers(net, table, "p_mw") != 0
        if rows.any():
            stranded.append(listing(table, net[table].index[rows]))
    if stranded:
        warn(
            f"No slack reaches {listing('bus', net.bus.index[bus_is_cut_off])}, so load there is not "
            f"supplied and these are left out: {'; '.join(stranded)}. "
            "To dispatch an island, give it an ext_grid or a gen with slack=True."
        )


def _warn_of_missing_floors(net: Net, units: Injections) -> None:
    if not len(net.poly_cost) and not len(net.pwl_cost):
        return
    for table, effect in (("gen", "consume"), ("sgen", "consume"), ("load", "generate")):
        rows = units.position[(units.table == table) & (units.lower == -np.inf)]
        if len(rows):
            warn(f"{listing(table, net[table].index[rows])}: no min_p_mw, so it may {effect}. Set it.")


def _warn_of_dclines(net: Net, units: Injections) -> None:
    if not len(net.dcline):
        return
    modelled = np.isin(np.arange(len(net.dcline)), units.position[units.table == "dcline"])
    if (dangling := flags(net, "dcline", "in_service") & ~modelled).any():
        warn(
            f"{listing('dcline', net.dcline.index[dangling])}: left out, as an end is out of service or has "
            "no slack. To use it, give both its islands an ext_grid or a gen with slack=True."
        )
    if (idle := modelled & (numbers(net, "dcline", "p_mw") == 0)).any():
        warn(
            f"{listing('dcline', net.dcline.index[idle])}: with p_mw = 0 it can only run from to_bus to "
            "from_bus, as in rundcopp. Choose the direction with the sign of p_mw."
        )
