"""A net over time: its profiles as a `Timeline`, and the actions of an earlier run as a start."""

import contextlib
import copy
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters.pandapower.ac.ports import VOLTAGE_HOLDERS, is_pinned
from pp_switching.adapters.pandapower.charging import follow_trafos, is_charging
from pp_switching.adapters.pandapower.injections import is_controllable, read_injections, read_schedule
from pp_switching.adapters.pandapower.inputs import (
    BRANCH_BUSES,
    Net,
    check_tables,
    flags,
    listing,
    names,
    numbers,
)
from pp_switching.adapters.pandapower.network import SWITCHABLE_TABLES, Network, read_network
from pp_switching.adapters.pandapower.switchgear import read_switchgear, stored_splits
from pp_switching.adapters.timeline import InitialConditions, chosen_positions, step_weights
from pp_switching.core.equipment import Split
from pp_switching.core.grid import Element, Flags, Floats, Ints
from pp_switching.core.objective import Objective
from pp_switching.core.options import Options
from pp_switching.core.values import suggest
from pp_switching.errors import InputError, warn
from pp_switching.migrations import tables_to_digest
from pp_switching.network.stations import find_stations
from pp_switching.result import Result

FLAGS = ("in_service", "closed", "controllable", "switchable")
_OPTIONAL = (  # pandapower adds these only when given
    *("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "min_vm_pu", "max_vm_pu"),
    "max_loading_percent",
)
_FORMS = (
    'Pass {("load", "p_mw"): table} with a row per time step and a column per load, '
    "or one table with headings such as load.3.p_mw. A table is a DataFrame or a CSV file."
)
_OF_LOOPS = ("controller", "output_writer")
_DISPATCHABLE = ("gen", "sgen", "load", "storage")


@dataclass(frozen=True, eq=False)
class Profile:
    table: str
    column: str
    rows: Ints  # (n,) positions in the table
    values: Floats  # (steps, n)


def read_profiles(net: Net, profiles: Any) -> tuple[pd.Index, list[Profile]]:
    """The time steps, and the checked profiles in the order of their names."""
    found: dict[tuple[str, str], Profile] = {}
    steps = None
    for table, column, frame in _named_frames(net, profiles):
        name = f"{table}.{column}"
        if (table, column) in found:
            raise InputError(f"There are two profiles of {name}. Join them in one table.")
        steps = frame.index if steps is None else steps
        if not frame.index.equals(steps):
            raise InputError(
                f"The profile of {name} has other time steps than the first profile. Give all the same rows."
            )
        found[table, column] = _profile(net, table, column, frame)
    if steps is None or not len(steps):
        raise InputError(f"A pandapower net holds one snapshot, so run_series needs profiles. {_FORMS}")
    if steps.has_duplicates:
        raise InputError(
            f"The profiles have the time step {steps[steps.duplicated()][0]} twice. Label each row once; "
            "where clocks go back, give the times with their offset or in UTC."
        )
    return steps, [found[key] for key in sorted(found)]


def _named_frames(net: Net, profiles: Any) -> Iterator[tuple[str, str, pd.DataFrame]]:
    if profiles is None:
        return
    if not isinstance(profiles, Mapping):
        yield from _split(net, _frame(profiles))
        return
    for key, source in profiles.items():
        parts = key.split(".") if isinstance(key, str) else key
        if not (
            isinstance(parts, tuple | list) and len(parts) == 2 and all(isinstance(p, str) for p in parts)
        ):
            raise InputError(f"The profile's key {key!r} names no table and column. {_FORMS}")
        table, column = parts
        _check_column(net, table, column)
        if isinstance(source, pd.Series):
            frame = pd.DataFrame(dict.fromkeys(net[table].index, source), index=source.index)
        else:
            frame = _frame(source)
        if len(frame.columns) or len(net[table]):
            yield table, column, frame


def _split(net: Net, frame: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    groups: dict[tuple[str, str], list[tuple[int, str]]] = {}
    for position, heading in enumerate(frame.columns):
        if not (match := re.fullmatch(r"(\w+)\.(.+)\.(\w+)", str(heading))):
            raise InputError(
                f"The profiles' heading {heading!r} names no table, element and column. {_FORMS}"
            )
        groups.setdefault((match[1], match[3]), []).append((position, match[2]))
    for (table, column), members in groups.items():
        _check_column(net, table, column)
        positions, elements = zip(*members, strict=True)
        yield table, column, frame.iloc[:, list(positions)].set_axis(list(elements), axis="columns")


def _frame(source: Any) -> pd.DataFrame:
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"A profile cannot be a {type(source).__name__}. {_FORMS}")
    return source


def _check_column(net: Net, table: str, column: str) -> None:
    tables = [name for name, value in net.items() if isinstance(value, pd.DataFrame)]
    tables = [name for name in tables if not name.startswith(("res_", "_"))]
    if table not in tables:
        used = [name for name in tables if len(net[name])]
        raise InputError(f"A profile names the table {table!r}, which the net lacks. {suggest(table, used)}")
    if column not in net[table] and column not in _OPTIONAL:
        choices = suggest(column, map(str, net[table].columns))
        raise InputError(f"A profile names the column {column!r}, which net.{table} lacks. {choices}")
    if column in ("bus", "element") or column.endswith("_bus"):
        raise InputError(
            f"A profile of {table}.{column} would move elements to other buses, which is not possible. "
            "Create an element for each place, and give a profile of in_service."
        )


def _profile(net: Net, table: str, column: str, frame: pd.DataFrame) -> Profile:
    name = f"{table}.{column}"
    rows = _rows(net, table, name, frame.columns)
    values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    is_bad = ~np.isin(values, (0, 1)) if column in FLAGS else np.isnan(values)
    if column not in _OPTIONAL:
        is_bad |= np.isinf(values)
    for step, element in np.argwhere(is_bad)[:1]:
        wanted = "1 or 0" if column in FLAGS else "a number"
        raise InputError(
            f"The profile of {name} has {frame.iat[step, element]} for {table} {frame.columns[element]} at "
            f"time step {frame.index[step]}. Give it {wanted}."
        )
    order = np.argsort(rows)
    return Profile(table, column, rows[order], values[:, order])


def _rows(net: Net, table: str, name: str, headings: pd.Index) -> Ints:
    """Headings are all indices, or all names."""
    texts = pd.Index([str(heading) for heading in headings])
    if not len(texts):
        raise InputError(f"The profile of {name} has no columns beside its time steps. {_FORMS}")
    if texts.has_duplicates:
        raise InputError(
            f"The profile of {name} has the column {texts[texts.duplicated()][0]} twice. Keep one."
        )
    by_index = net[table].index.astype(str).get_indexer(texts)
    known = pd.Series(np.arange(len(net[table])), names(net, table))
    by_name = known[~known.index.duplicated(keep=False)].reindex(texts, fill_value=-1).to_numpy()
    are_numbers = headings.dtype.kind in "iu"
    fits_index, fits_name = (by_index >= 0).all(), (by_name >= 0).all() and not are_numbers
    if fits_index and fits_name and (by_index != by_name).any():
        raise InputError(
            f"The headings of the profile of {name} fit both the index and the names of net.{table}, "
            "and mean other elements in each. Pass a DataFrame whose columns are indices, as integers."
        )
    if fits_index or fits_name:
        return by_index if fits_index else by_name
    nearer = by_index if are_numbers or (by_index >= 0).sum() >= (by_name >= 0).sum() else by_name
    raise InputError(
        f"The profile of {name} has columns for {listing(table, texts[nearer < 0])}, which the net lacks or "
        f"has twice. Head all columns with indices of net.{table}, or all with names that occur once."
    )


@dataclass(frozen=True, eq=False)
class NetTemplate:
    net: Net
    branches_vary: bool
    closable: str | Collection[Element]
    is_weighted = needs_tables = False
    state_varies = True

    def network(
        self, section: list[Profile], start: int, stop: int, conditions: InitialConditions
    ) -> tuple[Net, dict[str, Any]]:
        net = copy.copy(self.net)  # tables without a profile are shared, and only read
        for profile in section:
            table, column = profile.table, profile.column
            values: np.ndarray
            if column == "controllable":
                # That of an ext_grid concerns its voltage alone.
                values = ~is_pinned(net, table, True) if table == "ext_grid" else is_controllable(net, table)
            else:
                values = flags(net, table, column) if column in FLAGS else numbers(net, table, column, np.nan)
            values[profile.rows] = profile.values[start]
            net[table] = net[table].assign(**{column: values})
        if self.branches_vary:
            net["ward"] = net.ward.copy()
            follow_trafos(net)
        return net, {}

    def usable(self, net: Net, actions: Iterable[Any]) -> list[Any]:
        actions = [Split(**action) if isinstance(action, dict) else action for action in actions]
        if self.branches_vary or any(isinstance(action, Split) for action in actions):
            return usable_actions(net, actions, self.closable)
        return actions

    def costs(self, net: Net, result: Result) -> Floats:
        return np.array([result.cost])

    def conditions_after(self, net: Net, result: Result | None, count: int) -> InitialConditions:
        return {}


@dataclass(frozen=True, eq=False)
class NetTimeline:
    snapshots: pd.Index
    weights: Floats
    template: NetTemplate
    profiles: list[Profile]
    options: Options

    def section(self, start: int, stop: int) -> list[Profile]:
        return [replace(profile, values=profile.values[start:stop]) for profile in self.profiles]

    def inputs(self, derived: bool = False) -> dict[str, Any]:
        net, older = self.template.net, derived and not self.options.power_flow.is_ac
        tables = {
            f"net.{name}": table.drop(columns="geo", errors="ignore").sort_index(axis="columns", key=_as_text)
            for name, table in tables_to_digest(net, is_charging(net), older).items()
            if isinstance(table, pd.DataFrame) and len(table) and not name.startswith("_")
        }
        profiles = {f"profile {p.table}.{p.column}": (p.rows, p.values) for p in self.profiles}
        return tables | profiles | {"net.sn_mva": net.sn_mva, "net.f_hz": net.f_hz}

    def check_windows(self, window: int | None, rolling: bool) -> None:
        if rolling or window not in (None, 1):
            raise InputError(
                "A pandapower net has nothing that ties time steps together. Leave window and rolling out. "
                "For storage, commitment or limits on changes, use a PyPSA network."
            )
        net, options = self.template.net, self.options
        is_held = options.objective.fixed_dispatch or options.hold_storage
        is_free = flags(net, "storage", "in_service") & flags(net, "storage", "controllable", False)
        if is_free.any() and len(self.snapshots) > 1 and not is_held:
            warn(
                f"{listing('storage', net.storage.index[is_free])}: it is dispatched in each time step on "
                "its own, with no state of charge, as in rundcopp. Set controllable to False and give a "
                "profile of p_mw, or use a PyPSA network."
            )


def read_timeline(net: Net, profiles: Any, weights: Any, options: Options) -> NetTimeline:
    check_tables(net)
    steps, read = read_profiles(net, profiles)
    hours = step_weights(steps, weights)
    if options.snapshots is not None:
        chosen = chosen_positions(steps, options.snapshots)
        steps, hours = steps[chosen], hours[chosen]
        read = [replace(profile, values=profile.values[chosen]) for profile in read]
    _warn_of_idle_profiles(net, read, options.objective)
    if options.power_flow.is_ac:
        _warn_of_idle_ac_profiles(net, read, options.objective)
    if "controller" in net and flags(net, "controller", "in_service", True).any():
        warn("run_series does not run the net's controllers. Give their values as profiles.")
    bare = copy.copy(net)
    for name, value in net.items():
        if isinstance(value, pd.DataFrame) and (name.startswith("res_") or name in _OF_LOOPS):
            bare[name] = value.iloc[:0].copy()
    bare["_ppc"] = None
    bare.pop("profiles", None)  # SimBench keeps a year of them here
    tables = ("bus", "switch", "ext_grid", "gen", *BRANCH_BUSES)
    vary = any(profile.table in tables and profile.column in ("in_service", "closed") for profile in read)
    template = NetTemplate(bare, vary, options.closable or ())
    return NetTimeline(steps, hours, template, read, options)


def _as_text(labels: pd.Index) -> pd.Index:
    return labels.astype(str)


def _warn_of_idle_profiles(net: Net, profiles: list[Profile], objective: Objective) -> None:
    given = {(profile.table, profile.column) for profile in profiles}
    for profile in profiles:
        table, column = profile.table, profile.column
        if table not in (*_DISPATCHABLE, "ext_grid") or (table, "controllable") in given:
            continue
        is_dispatched = is_controllable(net, table)[profile.rows]
        if objective.fixed_dispatch and column in ("min_p_mw", "max_p_mw") and (table, "p_mw") not in given:
            idle, reason = np.ones_like(is_dispatched), "stays at its set-point. Give a profile of p_mw"
        elif objective.settles_market and column in ("p_mw", "scaling") and (table, "max_p_mw") not in given:
            idle, reason = is_dispatched, "is dispatched freely. Give a profile of max_p_mw"
        elif column in ("min_p_mw", "max_p_mw") and table != "sgen" and (table, "p_mw") not in given:
            idle, reason = ~is_dispatched, "is not controllable. Give a profile of p_mw"
        else:
            continue
        _warn_of_idle(net, profile, idle, reason)


def _warn_of_idle_ac_profiles(net: Net, profiles: list[Profile], objective: Objective) -> None:
    given, limited = {(profile.table, profile.column) for profile in profiles}, not objective.fixed_dispatch
    for profile in profiles:
        table, column, rows = profile.table, profile.column, profile.rows
        if (table, "controllable") in given:
            continue
        is_limit = re.fullmatch(r"(min|max)_(vm_pu|q\w*_mvar)", column) is not None
        if is_limit and not limited:
            idle, reason = np.ones(len(rows), dtype=bool), f'has no such limit for objective="{objective}"'
        elif table in VOLTAGE_HOLDERS and re.fullmatch(r"vm\w*_pu", column):
            idle = ~is_pinned(net, table, limited)[rows]
            reason = "has its voltage chosen freely. Give profiles of its bus's min_vm_pu and max_vm_pu"
        elif column == "q_mvar" and limited and (table, "max_q_mvar") not in given:
            idle, reason = is_controllable(net, table)[rows], "is controllable. Give profiles of its limits"
        elif is_limit and table in ("load", "storage") and (table, "q_mvar") not in given:
            idle, reason = ~is_controllable(net, table)[rows], "is not controllable. Give a profile of q_mvar"
        else:
            continue
        _warn_of_idle(net, profile, idle, reason)


def _warn_of_idle(net: Net, profile: Profile, idle: Flags, reason: str) -> None:
    if idle.any():
        elements = listing(profile.table, net[profile.table].index[profile.rows[idle]])
        warn(f"{elements}: the profile of {profile.column} has no effect, as the element {reason}.")


def previous_topology(net: Net, options: Options | None = None) -> list[Element | Split]:
    """The actions of the last result on the net, as far as the net and the options allow them."""
    options = options or Options()
    closable = options.closable or ()
    if isinstance(closable, str):
        grid = read_network(net, closable).grid
        closable = [grid.branches[branch] for branch in np.flatnonzero(~grid.closed)]
    opened = [
        (table, int(label))
        for table in SWITCHABLE_TABLES
        if (results := f"res_{table}") in net
        for label in net[results].index[flags(net, results, "opened", False)]
        if (table, label) not in closable
    ]
    switched = [*opened, *(branch for branch in closable if _conducted(net, branch))]
    if not switched and options.splittable is None:
        return []
    network = read_network(net, closable)
    grid = network.grid
    splits = [] if options.splittable is None else stored_splits(net, grid)
    if isinstance(options.splittable, tuple):
        nodes = grid.bus_node[grid.buses.isin(options.splittable)]
        splits = [split for split in splits if grid.bus_node[grid.buses.get_loc(split.bus)] in nodes]
    return _usable(net, network, [*switched, *splits])


def usable_actions(
    net: Net, actions: Iterable[Element | Split], closable: str | Collection[Element]
) -> list[Element | Split]:
    return _usable(net, read_network(net, closable), list(actions))


def _conducted(net: Net, branch: Element) -> bool:
    results = f"res_{branch[0]}"
    if results not in net or branch[1] not in net[results].index:
        return False
    row = net[results].index.get_loc(branch[1])
    if branch[0] == "switch":
        return bool(flags(net, results, "closed", False)[row])
    return not np.isnan(numbers(net, results, "admittance_price", np.nan)[row])


def _usable(net: Net, network: Network, actions: list[Element | Split]) -> list[Element | Split]:
    grid, splits = network.grid, [action for action in actions if isinstance(action, Split)]
    usable = [action for action in actions if not isinstance(action, Split) and action in grid.branch_index]
    if not splits:
        return [*usable]
    units = read_injections(net, grid.bus_node >= 0, network.case.base_kv, limited=False)
    gear = read_switchgear(net, network, units)
    schedule = read_schedule(net, grid, units, np.full(len(units.elements), -1), False)
    by_node = {}
    for split in splits:
        with contextlib.suppress(InputError):
            (station,) = find_stations(grid, gear, schedule, [split.bus])
            present = {element for bay in station.elements for element in bay}
            by_node[station.node] = station.as_split(station.assignment_of(present.intersection(split.moved)))
    return [*usable, *by_node.values()]
