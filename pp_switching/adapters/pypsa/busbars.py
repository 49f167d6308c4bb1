"""A network's buses as stations, and its splits: a bus for each second busbar, with what moved to it.

``n.meta`` records which bus each added one was split from, so that a split can be undone on any copy.
"""

from collections.abc import Hashable, Iterable, Sequence
from itertools import count

import numpy as np
import pandas as pd
from pypsa import Network

from pp_switching.adapters.pypsa import summary
from pp_switching.adapters.pypsa.changes import Changes
from pp_switching.adapters.pypsa.network import CAPACITY, DEMANDS, listing, port_columns
from pp_switching.adapters.pypsa.units import KINDS, UnitIndex
from pp_switching.core.equipment import Split, Switches, Switchgear
from pp_switching.core.grid import Grid, Solution, Units, element_id
from pp_switching.core.schedule import Schedule
from pp_switching.errors import InputError
from pp_switching.network.stations import FEWEST_BRANCHES
from pp_switching.result import Result

RECORD = "switching_busbars"
BUSBAR_TABLES = {
    name: f"busbar_{name}"
    for name in ("marginal_price", "v_ang", "p", "reactive_marginal_price", "v_mag_pu", "q")
}
"""For a result table of the buses, the one that holds their second busbars."""
_NEGLIGIBLE_MW = 1e-6


def stage_busbars(changes: Changes, result: Result, splits: Sequence[Split]) -> list[str]:
    """Leaves the network with the result's buses and these splits. Returns the names of their busbars."""
    net = changes.net
    added = _added_since(net, result)
    if not (added or splits):
        return []
    reusable, taken = {first: name for name, first in added.items()}, set(_bus_names(net))
    names: list[str] = []
    for split in splits:
        candidates = (f"{split.bus} busbar {number}" for number in count(2))
        names.append(reusable.get(split.bus) or next(name for name in candidates if name not in taken))
        taken.add(names[-1])
    wanted = dict(zip(names, splits, strict=True))
    _stage_ports(changes, added, wanted)
    new = {name: split for name, split in wanted.items() if name not in added}
    removed = added.keys() - wanted.keys()
    if new or removed:
        _stage_buses(changes, new, removed)
        _stage_bus_series(changes, new, removed)
    record = {name: first for name, first in net.meta.get(RECORD, {}).items() if name not in removed}
    changes.meta(RECORD, record | {name: split.bus for name, split in wanted.items()})
    return names


def set_busbars(net: Network, result: Result, splits: Sequence[Split] = ()) -> list[str]:
    """`stage_busbars` at once, for a private copy."""
    changes = Changes(net)
    names = stage_busbars(changes, result, splits)
    changes.commit()
    return names


def capacity_caveats(net: Network, splits: Iterable[Split]) -> list[str]:
    """PyPSA can limit the capacity at a bus, and has no limit for two buses together."""
    bounds = net.c["Bus"].static.filter(regex="^nom_(min|max)_").apply(pd.to_numeric, errors="coerce")
    limited = set(bounds.index.get_level_values(-1)[np.isfinite(bounds.to_numpy(float)).any(axis=1)])
    limited |= set(net.c["GlobalConstraint"].static.get("bus", ()))
    if not (buses := [split.bus for split in splits if split.bus in limited]):
        return []
    return [
        f"{listing('Bus', buses)}: the result keeps the limit on capacity there for both busbars together, "
        "and n.optimize() will not. Share the limit between the two buses before you optimise."
    ]


def _bus_names(net: Network) -> pd.Index:
    return net.c["Bus"].static.index.get_level_values(-1).unique()


def _added_since(net: Network, result: Result) -> dict[str, str]:
    """For each busbar that the result's network did not have, the bus that it belongs to there."""
    known, record, added = set(result.data["bus"].to_numpy()), net.meta.get(RECORD, {}), {}
    for name in _bus_names(net).intersection(list(record)).difference(list(known)):
        first = name
        for _ in record:  # a busbar may have been split again
            first = first if first in known else record.get(first, first)
        if first in known:
            added[name] = first
    return added


def _stage_ports(changes: Changes, added: dict[str, str], wanted: dict[str, Split]) -> None:
    for component in (*CAPACITY, *DEMANDS):
        static = changes.net.c[component].static
        labels = static.index.get_level_values(-1)
        for column in port_columns(changes.net, component):
            buses = static[column]
            for name, first in added.items():
                buses = buses.mask(buses == name, first)
            for name, split in wanted.items():
                moves = labels.isin([label for table, label in split.moved if table == component])
                buses = buses.mask(moves & (buses == split.bus), name)
            if not buses.equals(static[column]):
                changes.column(component, column, buses)


def _keys(net: Network, names: Iterable[str]) -> pd.Index:
    """The labels under which PyPSA keeps these buses."""
    index = pd.Index(list(names), name="name", dtype=_bus_names(net).dtype)
    if not net.has_scenarios:
        return index
    return pd.MultiIndex.from_product([net.scenarios, index], names=["scenario", "name"])


def _stage_buses(changes: Changes, new: dict[str, Split], removed: set[str]) -> None:
    net = changes.net
    kept = [name for name in _bus_names(net) if name not in removed]
    static = net.c["Bus"].static
    rows = static.index.get_indexer(_keys(net, [*kept, *(split.bus for split in new.values())]))
    static = static.iloc[rows].set_axis(_keys(net, [*kept, *new])).copy()
    # PyPSA derives these from the generators at a bus.
    static.loc[static.index.get_level_values(-1).isin(list(new)), ["control", "generator"]] = ["PQ", ""]
    changes.static("Bus", static)


def _stage_bus_series(changes: Changes, new: dict[str, Split], removed: set[str]) -> None:
    """A busbar takes the results that a run wrote for it, or else what held while it was one with its bus."""
    net = changes.net
    dynamic = net.c["Bus"].dynamic
    firsts, seconds = _keys(net, [split.bus for split in new.values()]), _keys(net, new)
    is_written = np.resize([summary.has_split(net, split) for split in new.values()], len(firsts)).astype(
        bool
    )
    for attribute, table in dynamic.items():
        if table.empty:
            continue
        gone = table.columns.get_level_values(-1).isin(list(removed))
        if attribute in BUSBAR_TABLES.values():
            changes.table("Bus", attribute, table.loc[:, ~gone & ~table.columns.isin(firsts)])
            continue
        values = table.reindex(columns=firsts).to_numpy()
        if attribute in ("p", "q"):
            values = 0.0 * values  # the first holds the sum
        if (of_busbars := dynamic.get(BUSBAR_TABLES.get(attribute, ""))) is not None and not of_busbars.empty:
            given = of_busbars.reindex(index=table.index, columns=firsts).to_numpy(float)
            values = np.where(np.isnan(given), values, np.where(is_written, given, np.nan))
        copied = pd.DataFrame(values, table.index, seconds).loc[:, firsts.isin(table.columns)]
        table = pd.concat([table.loc[:, ~gone], copied], axis="columns", sort=False).rename_axis(
            columns=table.columns.names
        )
        if net.has_scenarios:
            order = np.argsort(net.scenarios.get_indexer(table.columns.get_level_values(0)), kind="stable")
            table = table.iloc[:, order]
        changes.table("Bus", attribute, table)


def read_switchgear(grid: Grid, index: UnitIndex, named: str | Iterable[Hashable] | None) -> Switchgear:
    ends, (port_unit, port_bus) = np.array([grid.from_node, grid.to_node]), index.ports()
    count = np.bincount(ends[:, grid.closed & (ends[0] != ends[1])].ravel(), minlength=grid.node_count)
    is_link = np.array([KINDS[component] == "link" for component, _ in index.elements], dtype=bool)
    # PyPSA counts links among its branches, and a DC bus often has nothing else.
    linked = grid.buses[port_bus[is_link[port_unit] & (count[port_bus] < 2 * FEWEST_BRANCHES)]]
    if named is not None and not isinstance(named, str) and (buses := [b for b in named if b in linked]):
        raise InputError(
            f"{listing('Bus', buses)} cannot be split: each busbar needs {FEWEST_BRANCHES} active lines or "
            "transformers, and links and processes do not count. Leave it out."
        )
    return Switchgear("Bus", ends, port_bus, [], Switches.none(len(grid.buses)))


def refuse_altered_ports(schedule: Schedule, solution: Solution, units: Units) -> None:
    """A split moves the terms that PyPSA gave a unit in the nodal balance, and leaves a user's behind."""
    first, second = np.where(schedule.variables >= 0, solution.values[schedule.variables], 0.0)
    expected = schedule.injection(first - second)
    differs = np.abs(units.injection[:, : expected.shape[1]] - expected) > _NEGLIGIBLE_MW
    for port in np.flatnonzero(differs.any(axis=0) & (solution.port_node != schedule.port_node)):
        raise InputError(
            f"Your constraints change the terms of {element_id(schedule.elements[schedule.port_unit[port]])} "
            f"in the nodal balance of {listing('Bus', solution.grid.buses[[units.port_bus[port]]])}, and a "
            "split cannot move those. Use a variable of your own for that power, or do not split this bus."
        )
