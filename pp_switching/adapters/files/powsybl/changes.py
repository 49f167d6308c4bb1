"""What has changed on a net since it was read, made on pypowsybl's network of the same file."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters import journal
from pp_switching.adapters.files.powsybl.ratings import SIDES
from pp_switching.adapters.files.powsybl.settings import TAPS, UNITS, connected_alike, nodes, update
from pp_switching.adapters.pandapower.inputs import (
    BRANCH_BUSES,
    SWITCH_TYPES,
    Net,
    check_tables,
    flags,
    listing,
    names,
    numbers,
)
from pp_switching.adapters.pandapower.network import SHIFT_COLUMNS
from pp_switching.adapters.pandapower.switches import read_switches
from pp_switching.core.grid import Flags, Floats
from pp_switching.network.switches import SwitchState

_UNIT_TABLES = ("ext_grid", "gen", "sgen", "load", "storage")
_VOLTAGES = ("vm_pu", "target_vm_pu", "applied_vm_pu")
_SET_POINTS = ("p_mw", "q_mvar", "scaling", "target_q_mvar", *_VOLTAGES)
_WRITTEN = {
    "switch": ("closed",),
    "ward": ("in_service",),  # the charging of a transformer, which is switched with it
    **dict.fromkeys(("line", "impedance"), ("in_service",)),
    **dict.fromkeys(("trafo", "trafo3w"), ("in_service", "tap_pos")),
    **dict.fromkeys(_UNIT_TABLES, _SET_POINTS),
}
# These pose a study, and are no part of the grid.
_STUDY_TABLES = ("poly_cost", "pwl_cost", "controller", "output_writer", "q_capability_characteristic")
_STUDY_COLUMNS = ("switchable", "controllable")
_ROUNDING = 1e-6


def carry_over(net: Net, original: Net, network: Any) -> list[str]:
    """`original` is the net as it was read from `network`. Returns what cannot be carried over."""
    check_tables(net)
    net = _as_decided(net)
    if faults := list(_other_changes(net, original)):
        return faults
    for table in _WRITTEN:
        net[table] = net[table].loc[original[table].index]
    return [
        *_set_switches(net, original, network),
        *_set_branches(net, original, network),
        *_set_taps(net, original, network),
        *_set_units(net, original, network),
    ]


def _as_decided(net: Net) -> Net:
    """At a fixed dispatch, `apply` writes how a power flow settled. The file's own tool works that out.

    The voltages stay, as their columns tell the target apart, and the user may have changed it since.
    """
    net, voltages = copy.copy(net), net.gen.filter(_VOLTAGES)
    for entry in reversed(net.get(journal.KEY, ())):
        if not entry.fixed_dispatch:
            break
        tables = entry.undone({(table,): net[table] for table in _UNIT_TABLES})
        dict.update(net, {name: table for (name,), table in tables.items()})
    net["gen"] = net.gen.assign(**voltages)
    return net


def unwritten_voltages(net: Net, original: Net) -> str:
    """Names the generators that hold another bus, and whose vm_pu was changed in place of their target."""
    new = {"gen": net.gen.loc[original.gen.index]}

    def same(column: str, other: Net, other_column: str) -> Flags:
        one, two = numbers(new, "gen", column, np.nan), numbers(other, "gen", other_column, np.nan)
        return np.isclose(one, two, rtol=0, atol=1e-9)

    is_moved = ~same("vm_pu", original, "vm_pu") & ~same("vm_pu", new, "applied_vm_pu")
    rows = is_moved & same("target_vm_pu", original, "target_vm_pu")
    return _named(original, "gen", rows) if rows.any() else ""


def _named(net: Net, table: str, rows: Flags) -> str:
    labels = zip(net[table].index[rows], np.array(names(net, table), dtype=object)[rows], strict=True)
    return listing(table, [f"{label} ({name})" if name else label for label, name in labels])


def _other_changes(net: Net, original: Net) -> Iterator[str]:
    if net.f_hz != original.f_hz:
        yield "f_hz has changed"
    for table in sorted({*net, *original}):
        new, old = (one.get(table) for one in (net, original))
        if table.startswith(("_", "res_")) or table in _STUDY_TABLES:
            continue
        new, old = (one if isinstance(one, pd.DataFrame) else pd.DataFrame() for one in (new, old))
        if (added := ~new.index.isin(old.index)).any():
            why = ", as where a station without switches is split" * (table == "bus")
            yield f"{_named(net, table, added)} is not in the file{why}"
        if (removed := ~old.index.isin(new.index)).any():
            yield f"{_named(original, table, removed)} has been removed"
        skipped = (*_WRITTEN.get(table, ()), *_STUDY_COLUMNS)
        columns = new.columns.union(old.columns).difference(skipped)
        new, old = (one.reindex(index=old.index[~removed], columns=columns) for one in (new, old))
        for column in columns if len(old) else ():
            if (differs := ~_same(new[column], old[column], (table, column) in SHIFT_COLUMNS.values())).any():
                yield f"{column} of {_named({table: original[table][~removed]}, table, differs)} has changed"


def _same(new: pd.Series, old: pd.Series, is_angle: bool) -> Flags:
    """A workbook rounds, and `apply` may take a full turn out of a phase shift."""
    same = journal.same_cells(new, old)
    if not same.all():
        one, other = (
            pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan) for column in (new, old)
        )
        turns = np.round((one - other) / 360) if is_angle else 0.0
        same |= np.isclose(one - 360 * turns, other, rtol=1e-12, atol=1e-12)
    return same


def _set_switches(net: Net, original: Net, network: Any) -> Iterator[str]:
    closed = flags(net, "switch", "closed")
    moved = (closed != flags(original, "switch", "closed")) & (net.switch["et"] == "b").to_numpy()
    for name, is_closed in zip(original.switch["origin_id"][moved], closed[moved], strict=True):
        update(network, ("switches", name, "open"), not is_closed)
    connected = network.get_injections().query("bus_id != ''").index
    for table in (*_UNIT_TABLES, "shunt"):
        if (
            revived := original[table]["origin_id"].isin(connected).to_numpy()
            & ~flags(net, table, "in_service")
        ).any():
            yield f"{_named(net, table, revived)} is out of service, but the switches would connect it"


def _set_branches(net: Net, original: Net, network: Any) -> Iterator[str]:
    """In a node-breaker model, a branch is opened by the same breakers as in its switching order."""
    before, opened, state = nodes(network), {}, None
    is_open, was_open = (~flags(one, "switch", "closed") for one in (net, original))
    for table, columns in BRANCH_BUSES.items():
        own = (net.switch["et"] == SWITCH_TYPES.get(table)).to_numpy()
        in_service = flags(net, table, "in_service")
        changed = in_service != flags(original, table, "in_service")
        changed |= net[table].index.isin(net.switch["element"][own & (is_open != was_open)])
        for at in np.flatnonzero(changed):
            row, named = net[table].iloc[at], _named(net, table, np.arange(len(changed)) == at)
            open_ends = net.switch["bus"][own & is_open & (net.switch["element"] == row.name)].tolist()
            for column, (kind, name, side) in zip(columns, _terminals(table, row, before), strict=False):
                connects = in_service[at] and row[column] not in open_ends
                if connects and kind == "injections" and name == row["origin_id"]:
                    yield f"closing {named} would bring in the power at its boundary"
                if not net.bus.at[row[column], "node_breaker"]:
                    update(network, (kind, name, f"connected{side}"), connects)
                elif not connects:
                    state = state or SwitchState(read_switches(net))
                    bay = state.part(net.bus.index.get_loc(row[column]), state.breaks_load)
                    for breaker, _ in state.border(bay, closed=True):
                        label = state.switches.elements[breaker][1]
                        update(network, ("switches", net.switch.at[label, "origin_id"], "open"), True)
                    opened[name, side] = named
                if connects != (before[name, side] != ""):
                    before = before.drop((name, side))
    after = nodes(network)
    others = before.drop(list(opened), errors="ignore")
    buses = after[others.index]
    is_hit = ~connected_alike(others, after) | (buses.isin(after[list(opened)]) & (buses != ""))
    if opened and is_hit.any():
        yield (
            f"no breakers open {', '.join(dict.fromkeys(opened.values()))} and nothing else, as they would "
            f"change how {is_hit.index[is_hit][0][0]!r} is connected"
        )


def _terminals(table: str, row: pd.Series, known: pd.Series) -> list[tuple[str, str, str]]:
    """For each end that the file has, pypowsybl's table, id and side."""
    if table == "trafo3w":
        sides = (SIDES.index(row[f"origin_side_{winding}"]) + 1 for winding in ("hv", "mv", "lv"))
        return [("3_windings_transformers", row["origin_id"], str(side)) for side in sides]
    if isinstance(row.get("origin_id_from"), str):
        return [("injections", row[f"origin_id_{end}"], "") for end in ("from", "to")]
    if (row["origin_id"], "") in known.index:
        return [("injections", row["origin_id"], "")]
    return [("branches", row["origin_id"], side) for side in "12"]


def _set_taps(net: Net, original: Net, network: Any) -> Iterator[str]:
    """As in reading, a winding's tap is its phase shifter if it has one."""
    for table in ("trafo", "trafo3w"):
        position = numbers(net, table, "tap_pos", np.nan)
        for at in np.flatnonzero(
            ~np.isclose(position, numbers(original, table, "tap_pos", np.nan), equal_nan=True)
        ):
            row = net[table].iloc[at]
            name, side = row["origin_id"], row.get("origin_side_hv", "")
            for kind in TAPS:
                changers = getattr(network, f"get_{kind}")()
                if len(found := changers[(changers.index == name) & (changers["side"] == side)]):
                    break
            if len(found) and position[at] in range(found["low_tap"].item(), found["high_tap"].item() + 1):
                update(network, (kind, name, f"tap{side}"), int(position[at]))
            else:
                named = _named(net, table, np.arange(len(position)) == at)
                yield f"{named} has no tap position {position[at]:g} in the file"


def _set_points(net: Net, table: str) -> dict[str, Floats]:
    """MW and Mvar into the grid, and kV at the regulated bus. NaN where a unit holds none."""

    def column(name: str) -> Floats:
        return numbers(net, table, name, np.nan)

    factor = numbers(net, table, "scaling", 1.0) * (-1.0 if table in ("load", "storage") else 1.0)
    reactive = np.where(np.isnan(column("q_mvar")), column("target_q_mvar"), column("q_mvar") * factor)
    kv = net.bus["vn_kv"].loc[net[table]["bus"]].to_numpy()
    far = net[table].get("regulated_bus_name", pd.Series(None, net[table].index, object))
    far_kv = far.map(dict(zip(net.bus["name"], net.bus["vn_kv"], strict=True))).to_numpy(float)
    has_target = np.isclose(column("vm_pu"), column("applied_vm_pu"), rtol=0, atol=1e-9)
    local = np.where(has_target, column("target_vm_pu"), column("vm_pu")) * kv
    voltage = np.where(np.isnan(far_kv), local, column("target_vm_pu") * far_kv)
    return {"p": column("p_mw") * factor, "q": reactive, "v": np.where(np.isnan(reactive), voltage, np.nan)}


def _set_units(net: Net, original: Net, network: Any) -> Iterator[str]:
    rows = {kind: getattr(network, f"get_{kind}")(all_attributes=True) for kind in UNITS}
    # A compensator that does not regulate gives no Mvar, whatever its set-point.
    rows["static_var_compensators"] = rows["static_var_compensators"].query("regulating")
    for table in _UNIT_TABLES:
        new, old = _set_points(net, table), _set_points(original, table)
        for part, words in {"p": "active power", "q": "reactive power", "v": "voltage"}.items():
            left = ~np.isclose(new[part], old[part], rtol=0, atol=_ROUNDING, equal_nan=True)
            for kind, (sign, columns) in UNITS.items():
                here = left & np.isfinite(new[part] + old[part]) & (part in columns)
                for at in np.flatnonzero(
                    here & original[table]["origin_id"].isin(rows[kind].index).to_numpy()
                ):
                    name, column = net[table]["origin_id"].iloc[at], columns[part]
                    # As in reading, a regulation that names a terminal has its target apart.
                    mode = rows[kind].loc[name].get("regulation_mode")
                    if part != "p" and pd.notna(rows[kind].loc[name].get("regulation_value")):
                        is_regulated = part == "v" or (
                            mode == "REACTIVE_POWER" and np.isnan(rows[kind].at[name, column])
                        )
                        column = "regulation_value" if is_regulated else column
                    update(
                        network, (kind, name, column), new[part][at] * (1.0 if part == "v" else sign) + 0.0
                    )
                    left[at] = False
            if left.any():
                yield f"the file has no set-point for this {words} of {_named(net, table, left)}"
