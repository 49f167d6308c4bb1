"""Warnings for nets that solve, but perhaps not as their owner means them."""

import numpy as np
import pandas as pd

from pp_switching import errors
from pp_switching.adapters.pandapower.case import CHARACTERISTICS
from pp_switching.adapters.pandapower.charging import is_charging
from pp_switching.adapters.pandapower.injections import Injections, is_fixed_by_none, is_slack
from pp_switching.adapters.pandapower.inputs import UNIT_TABLES, Net, bus_positions, flags, listing, numbers
from pp_switching.adapters.pandapower.network import Network
from pp_switching.adapters.shifts import full_turn_warning
from pp_switching.core.grid import Flags, Grid, element_id
from pp_switching.core.options import Options
from pp_switching.errors import warn
from pp_switching.network.graph import Graph

_KVA_PLACEHOLDER_MVA = 99.999  # 99999 kVA, left in nets that were converted before pandapower used MVA


def warn_of_surprises(net: Net, network: Network, units: Injections, options: Options) -> None:
    grid, for_cost = network.grid, options.objective.settles_market
    if not for_cost or options.overload_cost is not None:
        _warn_of_unrated_tables(grid)
    elif grid.branches and not np.isfinite(grid.limit).any():
        warn("The net has no branch limits, so nothing is congested. Set max_loading_percent on branches.")
    _warn_of_unsupplied(net, flags(net, "bus", "in_service") & (grid.bus_node < 0))
    if options.objective.fixed_dispatch:
        _warn_of_several_slacks(net, grid, units, "runpp" if options.power_flow.is_ac else "rundcpp")
    elif not for_cost or len(net.poly_cost) or len(net.pwl_cost):
        _warn_of_missing_floors(net, units)
    if options.distributed_slack and options.objective.uses_set_points:
        _warn_of_idle_weights(net, units)
    _warn_of_dclines(net, units)
    _warn_of_mixed_voltages(net, network)
    _warn_of_characteristics(net, network)
    if turned := [element_id(grid.branches[branch]) for branch in np.flatnonzero(network.surplus_degrees)]:
        warn(full_turn_warning(errors.listing(turned), "rundcopp"))
    gens = units.position[units.table == "gen"]
    if len(unset := gens[is_fixed_by_none(net)[gens]]):
        warn(
            f"{listing('gen', net.gen.index[unset])}: controllable is None, which pandapower reads as False, "
            "so the power is fixed at p_mw. Set controllable to True to dispatch it, or to False to fix it."
        )
    for table in ("asymmetric_load", "asymmetric_sgen"):
        if not options.power_flow.is_ac and (in_service := flags(net, table, "in_service")).any():
            warn(
                f"{listing(table, net[table].index[in_service])}: its power is left out, as in rundcopp "
                f"and rundcpp. To count it, replace it by a {table.removeprefix('asymmetric_')}."
            )
    is_limited = flags(net, "trafo", "in_service") & (numbers(net, "trafo", "max_loading_percent", 0.0) > 0)
    if (suspect := is_limited & (numbers(net, "trafo", "sn_mva") == _KVA_PLACEHOLDER_MVA)).any():
        warn(
            f"{listing('trafo', net.trafo.index[suspect])}: sn_mva of {_KVA_PLACEHOLDER_MVA} looks like a "
            "placeholder but acts as a limit. To lift the limit, set max_loading_percent to NaN."
        )


def _warn_of_unrated_tables(grid: Grid) -> None:
    """An impedance always has a rating, which would hide that nothing else has one."""
    table = np.array([grid.whole.get(branch, branch)[0] for branch in grid.branches])
    rated = set(table[np.isfinite(grid.limit[0])])
    if rated and (unrated := [name for name in ("line", "trafo", "trafo3w") if name in set(table) - rated]):
        warn(
            f"No {' and no '.join(unrated)} has a rating, so none of them counts as overloaded. "
            "Set max_loading_percent on them."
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
        if table == "ward":
            rows &= ~is_charging(net)
        if rows.any():
            stranded.append(listing(table, net[table].index[rows]))
    if stranded:
        warn(
            f"No slack reaches {listing('bus', net.bus.index[bus_is_cut_off])}, so the load there is not "
            f"supplied, and these elements are left out: {'; '.join(stranded)}. "
            "To dispatch an island, give it an ext_grid or a gen with slack=True."
        )


def _warn_of_mixed_voltages(net: Net, network: Network) -> None:
    case = network.case
    differs = (numbers(net, "bus", "vn_kv") != case.base_kv) & (network.grid.bus_node >= 0)
    if differs.any():
        first = differs.argmax()
        warn(
            f"Closed switches fuse {listing('bus', net.bus.index[case.bus_row == case.bus_row[first]])}, "
            f"which differ in vn_kv. As in rundcopp, their branches are converted at {case.base_kv[first]:g} "
            "kV, but rundcpp may choose another of the voltages. Give all fused buses the same vn_kv."
        )


def _warn_of_characteristics(net: Net, network: Network) -> None:
    """pandapower takes made-up values for a missing step, and one step for all who share a curve."""
    for table in ("trafo", "trafo3w"):
        tabulated = flags(net, table, "tap_dependency_table", False)
        if not tabulated.any():
            continue
        used = tabulated & net[table].index.isin(
            [label for part, label in network.grid.branches if part.partition("_")[0] == table]
        )
        curve, step = (numbers(net, table, name, np.nan) for name in ("id_characteristic_table", "tap_pos"))
        known = set(zip(net[CHARACTERISTICS]["id_characteristic"], net[CHARACTERISTICS]["step"], strict=True))
        listed = np.array([pair in known for pair in zip(curve, step, strict=True)])
        if (missing := used & ~listed).any():
            warn(
                f"{listing(table, net[table].index[missing])}: its tap_pos is not a step in "
                f"net.{CHARACTERISTICS}, so pandapower makes up its impedance, ratio and phase shift. "
                "Add the step to that table."
            )
        steps = pd.Series(np.where(tabulated & listed, step, np.nan)).groupby(curve).transform("nunique")
        if (shared := used & (steps > 1).to_numpy()).any():
            warn(
                f"{listing(table, net[table].index[shared])}: transformers at different tap positions share "
                "an id_characteristic_table, and pandapower uses the values of one position for all of "
                "them. Give each transformer a characteristic of its own."
            )


def _warn_of_several_slacks(net: Net, grid: Grid, units: Injections, flow: str) -> None:
    slacks = np.flatnonzero(is_slack(net, units))
    node = grid.bus_node[units.port_bus[slacks]]
    island = Graph(grid.node_count, grid.from_node, grid.to_node).islands(grid.closed)[node]
    for first, second in np.argwhere((island[:, None] == island) & (node[:, None] != node))[:1]:
        warn(
            f"{element_id(units.elements[slacks[first]])} and {element_id(units.elements[slacks[second]])} "
            f"are slacks of one island. Each keeps the power that {flow} gives it now, also after switching "
            f"or the loss of a branch, where {flow} would keep its angle and give other flows. To model "
            "the grid between them, join them by an impedance and keep one slack."
        )


def _warn_of_idle_weights(net: Net, units: Injections) -> None:
    for table in ("sgen", "storage", "xward"):
        fixed = units.position[(units.table == table) & ~units.in_model]
        if len(rows := fixed[numbers(net, table, "slack_weight", 0.0)[fixed] > 0]):
            remedy = "Put a gen beside it" if table == "xward" else "Set controllable to True"
            warn(
                f"{listing(table, net[table].index[rows])}: its slack_weight gives it no share of the "
                f"set-points' imbalance, as its power is fixed. {remedy} to take that share."
            )


def _warn_of_missing_floors(net: Net, units: Injections) -> None:
    for table, effect in (("gen", "consume"), ("sgen", "consume"), ("load", "generate")):
        rows = units.position[(units.table == table) & (units.lower == -np.inf)]
        if len(rows):
            warn(
                f"{listing(table, net[table].index[rows])}: there is no min_p_mw, so it may {effect} power "
                "without limit. Set min_p_mw, usually to 0."
            )


def _warn_of_dclines(net: Net, units: Injections) -> None:
    if not len(net.dcline):
        return
    modelled = np.isin(np.arange(len(net.dcline)), units.position[units.table == "dcline"])
    if (dangling := flags(net, "dcline", "in_service") & ~modelled).any():
        warn(
            f"{listing('dcline', net.dcline.index[dangling])}: it is left out, as one of its buses is out "
            "of service or is not connected to a slack. To use it, give the islands at both its ends an "
            "ext_grid or a gen with slack=True."
        )
    if (idle := modelled & (numbers(net, "dcline", "p_mw") == 0)).any():
        warn(
            f"{listing('dcline', net.dcline.index[idle])}: with p_mw = 0 it can only run from to_bus to "
            "from_bus, as in rundcopp. Choose the direction with the sign of p_mw."
        )
