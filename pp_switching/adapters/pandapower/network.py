"""The passive network of a net as a `Grid`: which branches conduct, and which buses a slack reaches."""

import json
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.pypower.idx_brch import BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BUS_TYPE, NONE

from pp_switching.adapters.pandapower.case import Case, build_case
from pp_switching.adapters.pandapower.inputs import (
    BRANCH_BUSES,
    SWITCH_TYPES,
    Net,
    bus_positions,
    check_tables,
    finite,
    flags,
    labels,
    names,
    numbers,
    refuse,
)
from pp_switching.adapters.pandapower.switches import SWITCHABLE_TABLES, Closings, find_closings
from pp_switching.adapters.shifts import in_same_turn, surplus_turns
from pp_switching.core.grid import (
    PLACEHOLDER_RATING,
    WINDINGS,
    Element,
    Flags,
    Floats,
    Grid,
    Ints,
    element_id,
)
from pp_switching.errors import InputError, refuse_all
from pp_switching.network.graph import Graph

SHIFT_COLUMNS = {
    "trafo": ("trafo", "shift_degree"),
    "trafo3w_mv": ("trafo3w", "shift_mv_degree"),
    "trafo3w_lv": ("trafo3w", "shift_lv_degree"),
}
_RATING_COLUMNS = {"line": "max_i_ka", "trafo": "sn_mva", "impedance": "sn_mva"}

_RATED_KINDS = {table: (table, "") for table in SWITCHABLE_TABLES}  # their tables, and the ends of columns
_RATED_KINDS |= {winding: ("trafo3w", winding[-3:]) for winding in WINDINGS}
# pandapower spells it in both ways. The last counts.
_LOADING_AFTER_OUTAGE = ("max_loading_nminus1_percent", "max_loading_percent_nminus1")


@dataclass(frozen=True, eq=False)
class Network:
    """A `Grid`, and where its parts are in pandapower's arrays of R branch rows."""

    grid: Grid
    case: Case
    branch_row: Ints  # (K,) rows of `case.branch`
    surplus_degrees: Floats  # (K,) the full turns that were taken out of `case.branch`'s shifts
    row_node: Ints  # by row of `case.bus`; -1 where no slack reaches it
    loose_end: (
        Flags  # (R, 2) the from or to end is behind an open switch, or is a line's at a bus out of service
    )
    closings: Closings  # of the closable branches that switches between buses would put in


def read_network(net: Net, closable: str | Collection[Element] = ()) -> Network:
    check_tables(net)
    if not isinstance(closable, str) and not (closable and (net.switch["et"] == "b").any()):
        return _read(net, closable, {})
    grid = _read(net, (), {}).grid
    island = Graph(grid.node_count, grid.from_node, grid.to_node).islands(grid.closed)
    return _read(*find_closings(net, np.append(island, -1)[grid.bus_node], closable, grid.branch_index))


def _read(net: Net, closable: Collection[Element], closings: Closings) -> Network:
    named = {t: net[t].index.isin([label for name, label in closable if name == t]) for t in BRANCH_BUSES}
    couplers = {"switch": _closable_couplers(net, closable)}
    try:
        case = build_case(net, {t: flags(net, t, "in_service") | named[t] for t in BRANCH_BUSES} | couplers)
    except InputError:
        # A fault does not matter in a branch that is disconnected, or that no slack reaches.
        outline = build_case(net, {table: np.zeros_like(named[table]) for table in BRANCH_BUSES})
        closed = _connections(net, outline)[0]
        for table in BRANCH_BUSES.keys() & outline.rows:
            named[table] |= closed[outline.rows[table]].reshape(-1, len(net[table])).any(axis=0)
        case = build_case(net, named | couplers)
    elements = branch_elements(net, case)
    ends = case.branch[:, [F_BUS, T_BUS]].astype(int)
    closed, loose_end, live, slack_angles = _connections(net, case)
    row_node = np.where(live, np.cumsum(live) - 1, -1)
    rows = np.flatnonzero(closed | _closable_rows(net, case, elements, closable, closed, live))

    branches = [elements[row] for row in rows]
    bus_names = [name or str(label) for name, label in zip(names(net, "bus"), net.bus.index, strict=True)]
    can_switch = np.array([table in SWITCHABLE_TABLES for table, _ in branches], dtype=bool) | ~closed[rows]
    branch_names = _branch_names(net, case, bus_names)
    susceptance = _susceptance(net, case, rows, branches)
    degrees = case.branch[rows, SHIFT][None]
    # Only these branches have a column in which `apply` can write another shift.
    has_shift = np.array([table in SHIFT_COLUMNS for table, _ in branches], dtype=int)
    surplus = surplus_turns(ends[rows, 0], ends[rows, 1], degrees, has_shift)
    grid = Grid(
        snapshots=pd.RangeIndex(1),
        weights=np.ones(1),
        buses=net.bus.index.copy(),
        bus_names=bus_names,
        bus_node=row_node[case.bus_row],
        bus_xy=np.array([_point(geo) for geo in net.bus.get("geo", [None] * len(net.bus))], dtype=float),
        node_count=int(live.sum()),
        branches=branches,
        branch_names=[branch_names[row] for row in rows],
        from_node=row_node[ends[rows, 0]],
        to_node=row_node[ends[rows, 1]],
        susceptance=susceptance,
        shift=np.deg2rad(degrees - surplus),
        limit=_limits(case, rows, branches)[None],
        angle_range=in_same_turn(_angle_range(net, case, rows, branches), (degrees - surplus)[0]),
        present=np.ones((1, len(rows)), dtype=bool),
        closed=closed[rows],
        can_switch=can_switch,
        switchable=can_switch & (_marked_switchable(net, case) | ~closed)[rows],
        reference_angles={int(row_node[row]): angle for row, angle in slack_angles.items()},
        whole={branch: ("trafo3w", branch[1]) for branch in branches if branch[0] in WINDINGS},
        emergency_factors=_emergency_factors(net),
        emergency_seconds=_emergency_seconds(net),
        circuits={
            (table, label): count
            for table in ("line", "trafo")
            for label, count in zip(labels(net, table), numbers(net, table, "parallel", 1.0), strict=True)
            if count > 1
        },
    )
    return Network(grid, case, rows, surplus[0], row_node, loose_end, closings)


def _connections(net: Net, case: Case) -> tuple[Flags, Flags, Flags, dict[int, float]]:
    """The branch rows that carry power, their loose ends, the bus rows that a slack reaches, the slacks."""
    ends = case.branch[:, [F_BUS, T_BUS]].astype(int)
    bus_is_out = case.bus[:, BUS_TYPE] == NONE
    loose_end = _behind_open_switch(case)
    conducts = (case.branch[:, BR_STATUS] > 0) & ~(loose_end | bus_is_out[ends]).any(axis=1)
    if "line" in case.rows:
        loose_end[case.rows["line"]] |= bus_is_out[ends[case.rows["line"]]]
    slack_angles = _slack_angles(net, case, bus_is_out)
    island = Graph(len(case.bus), ends[:, 0], ends[:, 1]).islands(conducts)
    live = np.isin(island, island[list(slack_angles)])
    return conducts & live[ends[:, 0]], loose_end, live, slack_angles


def branch_elements(net: Net, case: Case) -> list[Element]:
    """By row of `case.branch`."""
    elements: list[Element] = []
    for table in case.rows:
        if table == "switch":
            elements += [(table, int(label)) for label in net.switch.index[case.switch_is_branch]]
        else:
            parts = WINDINGS if table == "trafo3w" else (table,)
            elements += [(part, label) for part in parts for label in labels(net, table)]
    return elements


def _branch_names(net: Net, case: Case, bus_names: list[str]) -> list[str]:
    """A branch's own name, else those of its buses."""
    every_name = []
    for table in case.rows:
        frame, given = case.stand_in[table], names(net, table)
        if table == "switch":
            frame = frame[case.switch_is_branch]
            given = [given[row] for row in np.flatnonzero(case.switch_is_branch)]
        buses = zip(
            *(frame[end].tolist() for end in BRANCH_BUSES.get(table, ("bus", "element"))), strict=True
        )
        found = [
            name or "-".join(bus_names[bus] for bus in ends) for name, ends in zip(given, buses, strict=True)
        ]
        if table == "trafo3w":
            found = [f"{name} ({winding[-2:]})" for winding in WINDINGS for name in found]
        every_name += found
    return every_name


def _behind_open_switch(case: Case) -> Flags:
    loose_end = np.zeros((len(case.branch), 2), dtype=bool)
    switch = case.stand_in.switch
    for table, code in SWITCH_TYPES.items():
        rows = (switch["et"].to_numpy() == code) & ~switch["closed"].to_numpy(dtype=bool)
        if not rows.any():
            continue
        frame = case.stand_in[table]
        position = frame.index.get_indexer(switch["element"][rows])
        buses = frame[list(BRANCH_BUSES[table])].to_numpy()[position]
        side = (buses == switch["bus"].to_numpy()[rows, None]).argmax(axis=1)
        # Windings are stored as hv -> star, then star -> mv, then star -> lv.
        winding = side * len(frame) if table == "trafo3w" else 0
        loose_end[case.rows[table].start + winding + position, np.minimum(side, 1)] = True
    return loose_end


def _slack_angles(net: Net, case: Case, bus_is_out: Flags) -> dict[int, float]:
    """Bus row -> rad, in bus order, which is how rundcopp picks the one slack whose angle it fixes."""
    is_slack = flags(net, "gen", "in_service") & flags(net, "gen", "slack", False)
    angles = dict.fromkeys(case.bus_row[bus_positions(net, "gen", "bus")[is_slack]].tolist(), 0.0)
    in_service = flags(net, "ext_grid", "in_service")
    rows = case.bus_row[bus_positions(net, "ext_grid", "bus")[in_service]]
    given = np.deg2rad(finite(net, "ext_grid", "va_degree", in_service)[in_service])
    angles |= zip(rows.tolist(), given.tolist(), strict=True)
    angles = {row: angles[row] for row in sorted(angles) if not bus_is_out[row]}
    if not angles:
        raise InputError("The net has no slack in service. Add an ext_grid, or set slack=True on a gen.")
    return angles


def _closable_couplers(net: Net, closable: Collection[Element]) -> Flags:
    """By row of net.switch."""
    return net.switch.index.isin(
        [label for table, label in closable if table == "switch" and not _coupler_fault(net, label)]
    )


def _coupler_fault(net: Net, label: Hashable) -> str:
    if label not in net.switch.index:
        return "which is not in net.switch. Use a label from its index."
    row = net.switch.index.get_loc(label)
    bus, other, code = (net.switch[column].iloc[row] for column in ("bus", "element", "et"))
    if code != "b":
        table = next(table for table, letter in SWITCH_TYPES.items() if letter == code)
        return f"which is not between two buses. Name its {table} {other} instead."
    if flags(net, "switch", "closed")[row]:
        return "which is closed already. Leave it out."
    ends = net.bus.index.get_indexer([bus, other])
    if (ends < 0).any() or not flags(net, "bus", "in_service")[ends].all():
        return "which ends at a bus that is not in service. Leave it out."
    if np.ptp(numbers(net, "bus", "vn_kv")[ends]) > 0:
        return "whose buses differ in vn_kv. Give them the same, or leave it out."
    return ""


def _closable_rows(
    net: Net, case: Case, elements: list[Element], closable: Collection[Element], closed: Flags, live: Flags
) -> Flags:
    row_of = {element: row for row, element in enumerate(elements)} if closable else {}
    is_disconnector = net.switch.get("type", net.switch["et"]).isin(["DS"]).to_numpy()
    cannot_make_current = is_disconnector | flags(net, "switch", "fictitious", False)

    def fault(table: str, label: Hashable) -> str:
        if table not in (*SWITCHABLE_TABLES, "switch"):
            return "but only a line, trafo or impedance can be closed, or a coupler. Leave it out."
        if table == "switch" and (words := _coupler_fault(net, label)):
            return words
        if (row := row_of.get((table, label))) is None:
            return f"which is not in net.{table}. Use a label from its index."
        if closed[row]:
            return "which is closed already. Leave it out, or list it in switchable."
        if table in ("line", "trafo") and net[table].at[label, "parallel"] == 0:
            return "which has no circuit, as parallel is 0. Set it to 1 or more."
        if table == "switch" and case.branch[row, F_BUS] == case.branch[row, T_BUS]:
            return (
                "whose buses are joined by closed switches already. Leave it out: a split of that station "
                "closes it where it needs to."
            )
        if table == "switch" and cannot_make_current[net.switch.index.get_loc(label)]:
            return (
                "which is a disconnector or is fictitious, so it cannot make a current. Name the breaker of "
                "that coupler."
            )
        for column in BRANCH_BUSES.get(table, ("bus", "element")):
            if not live[case.bus_row[bus := case.stand_in[table].at[label, column]]]:
                return (
                    f"which would energise bus {net.bus.index[bus]}: that bus is out of service or has no "
                    "path to a slack, and no breaker of its own would give it one. Connect the bus first, or "
                    "leave the branch out."
                )
        return ""

    refuse_all(
        f"The option closable names {element_id(one)}, {words}" for one in closable if (words := fault(*one))
    )
    return np.isin(np.arange(len(elements)), [row_of[element] for element in closable])


def _refuse_branches(branches: list[Element], faulty: Flags, fault: str) -> None:
    if faulty.any():
        raise InputError(f"{element_id(branches[int(faulty.argmax())])}: {fault}")


def _susceptance(net: Net, case: Case, rows: Ints, branches: list[Element]) -> Floats:
    """(K,) MW/rad; inf for a branch without reactance."""
    reactance, ratio, shift = case.branch[rows][:, [BR_X, TAP, SHIFT]].T
    valid = np.isfinite([reactance, ratio, shift]).all(axis=0) & (ratio != 0)
    fault = "its impedance and tap data give no finite reactance, ratio and phase shift. Correct them."
    _refuse_branches(branches, ~valid, fault)
    return np.divide(net.sn_mva, reactance * ratio, out=np.full(len(rows), np.inf), where=reactance != 0)


def _limits(case: Case, rows: Ints, branches: list[Element]) -> Floats:
    limit = case.branch[:, RATE_A].copy()
    for table, column in _RATING_COLUMNS.items():
        if table in case.rows:
            limit[case.rows[table]][numbers(case.stand_in, table, column) >= PLACEHOLDER_RATING] = np.inf
    limit = limit[rows]
    _refuse_branches(branches, limit < 0, "its limit is negative. Check its rating and max_loading_percent.")
    return np.where(limit > 0, limit, np.inf)


def _angle_range(net: Net, case: Case, rows: Ints, branches: list[Element]) -> Floats:
    degrees = np.tile([[-np.inf], [np.inf]], len(case.branch))
    for table in case.rows.keys() & SWITCHABLE_TABLES:
        degrees[0, case.rows[table]] = numbers(net, table, "min_angle_degree", -np.inf)
        degrees[1, case.rows[table]] = numbers(net, table, "max_angle_degree", np.inf)
    degrees = degrees[:, rows]
    _refuse_branches(
        branches, degrees[0] > degrees[1], "min_angle_degree is above max_angle_degree. Correct it."
    )
    return np.deg2rad(degrees)


def _emergency_factors(net: Net) -> dict[Element, float]:
    """From pandapower's limits after an outage, or else from the column of an operator's file."""
    factors: dict[Element, float] = {}
    for kind, (table, suffix) in _RATED_KINDS.items():
        factor: Floats = np.ones(len(net[table]))
        if "origin_format" in net:  # in any other net, a column of that name is the user's own business
            factor = numbers(net, table, column := f"emergency_rating{suffix}", 1.0)
            fault = f"{column} must be a factor of at least 1. Correct it."
            refuse(net, table, (factor < 1 - 1e-9) | np.isinf(factor), fault)
            factor = np.maximum(factor, 1.0)
        for column in _LOADING_AFTER_OUTAGE:
            if column in net[table]:
                after, normal = (numbers(net, table, name, 0.0) for name in (column, "max_loading_percent"))
                ratio = np.divide(after, normal, out=np.zeros(len(after)), where=normal > 0)
                factor = np.where(after > 0, ratio, factor)
        given = zip(labels(net, table), factor.tolist(), strict=True)
        factors |= {(kind, label): value for label, value in given if value != 1}
    return factors


def _emergency_seconds(net: Net) -> dict[Element, float]:
    return {
        (kind, label): seconds
        for kind, (table, suffix) in (_RATED_KINDS if "origin_format" in net else {}).items()
        for label, seconds in zip(
            labels(net, table), numbers(net, table, f"temporary_limit_s{suffix}", 0.0).tolist(), strict=True
        )
        if seconds > 0
    }


def _marked_switchable(net: Net, case: Case) -> Flags:
    marked = np.ones(len(case.branch), dtype=bool)
    for table in SWITCHABLE_TABLES:
        if table in case.rows and "switchable" in net[table]:
            # A gap is refused: in a column set for a few rows it could mean either.
            marked[case.rows[table]] = flags(net, table, "switchable")
    return marked


def _point(geo: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (KeyError, IndexError, TypeError, ValueError):
        return np.nan, np.nan
