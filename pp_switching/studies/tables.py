"""A study's tidy tables. Prices are means over the snapshots and money is their sum, both with weights."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core.equipment import Split
from pp_switching.core.grid import Floats, Ints, element_id
from pp_switching.core.tables import CARRIER_COLUMNS, branch_name
from pp_switching.market.figures import (
    NOISE,
    ac_state,
    bus_name,
    busbar_prices,
    contingency_id,
    distinct_names,
    is_congested,
    loading,
    mean,
    moved_units,
    typical_size,
)
from pp_switching.market.ftr import Auction
from pp_switching.market.settlement import total
from pp_switching.result import Result
from pp_switching.studies.entry import Entry
from pp_switching.studies.stacking import Stacked, effort_names

# A base below this share of the mean size of its kind is too near zero for a percent change.
_SMALL_PRICE, _SMALL_TOTAL = 0.02, 1e-3


def action_id(action: Any) -> str:
    """Of a branch or a split."""
    if isinstance(action, Split):
        return f"split of bus {action.bus} ({', '.join(map(element_id, action.moved))})"
    return element_id(action)


def _percent_of(values: Floats, base: Floats, small: float = _SMALL_PRICE) -> Floats:
    is_usable = np.abs(base) > max(small * typical_size(base), 1e-9)
    return np.divide(100 * values, base, out=np.full(len(base), np.nan), where=is_usable)


def per_entry(
    study: Stacked,
    columns: Iterable[str],
    rows: Callable[[Result, Result | None], Iterable[object]],
    chosen: Iterable[Entry] | None = None,
) -> pd.DataFrame:
    """Joins the columns that `rows` gives for each solved entry and its reference."""
    columns, parts = list(columns), []
    for entry in study._entries.values() if chosen is None else chosen:
        if entry.result is not None:
            reference = study._entries.get(entry.reference)
            values = rows(entry.result, None if reference is None else reference.result)
            parts.append(pd.DataFrame(dict(zip(columns, values, strict=True))).assign(case=entry.name))
    parts = [part for part in parts if len(part)]
    return (
        pd.concat(parts, ignore_index=True)[["case", *columns]]
        if parts
        else pd.DataFrame(columns=["case", *columns])
    )


def by_entry(study: Stacked, *names: str) -> pd.DataFrame:
    return pd.DataFrame({name: study.data[name].to_numpy() for name in ("case", *names)})


def entries(study: Stacked) -> pd.DataFrame:
    labels = ("group", "reference", "budget", "setting", "outcome", "actions")
    figures = ("total_cost", "base_cost", "savings", "switching_cost", "bound", "gap")
    table = by_entry(study, *labels, *figures, "message").rename(columns={"total_cost": "cost"})
    results = [entry.result for entry in study._entries.values()]
    names = ["overload", "base_overload"] if "overload" in study.data else []
    if names and study.objective.has_prices:
        names += ["bill", "base_bill", "bill_savings", "penalty", "base_penalty"]
    for name in names:
        table.insert(table.shape[1] - 1, name, [getattr(result, name, np.nan) for result in results])
    if study.power_flow.is_ac:
        states = [{} if result is None else ac_state(result) for result in results]
        for name in ("losses", "min_voltage", "max_voltage"):
            table.insert(table.shape[1] - 1, name, [state.get(name, np.nan) for state in states])
    return table


def effort(study: Stacked) -> pd.DataFrame:
    return by_entry(study, "outcome", "gap", *effort_names(study.power_flow))


def actions(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, _: Result | None) -> list[object]:
        table = result.actions
        return [table["action"], table["element"].map(element_id), table["name"], table["description"]]

    return per_entry(study, ("action", "branch", "name", "description"), rows)


def frontier(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, _: Result | None) -> list[object]:
        table = result.frontier.reset_index()
        listed = ["; ".join(map(action_id, switched)) for switched in table["actions"]]
        return [table["at_most"], table["cost"], table["savings"], listed]

    return per_entry(study, ("at_most", "cost", "savings", "actions"), rows)


def overloads(study: Stacked) -> pd.DataFrame:
    figures = ("flow", "limit", "before", "after")

    def rows(result: Result, _: Result | None) -> list[object]:
        table = result.overloads
        ids = [element_id(branch) for branch in table["branch"]]
        names = result.data["branch_name"].sel(branch=ids).to_numpy()
        lost = table["contingency"].map(contingency_id)
        return [table["snapshot"], ids, names, lost, *(table[name] for name in figures)]

    return per_entry(study, ("snapshot", "branch", "name", "contingency", *figures), rows)


def redispatch(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, _: Result | None) -> list[object]:
        return [column for _, column in moved_units(result).items()]

    return per_entry(study, ("unit", "name", "up", "down", "cost"), rows)


def carriers(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, _: Result | None) -> list[object]:
        return [column for _, column in result.by_carrier.reset_index().items()]

    return per_entry(study, ("carrier", *CARRIER_COLUMNS), rows)


def _terms_of(result: Result, terms: pd.Index) -> Floats:
    """Hard limits have no `overload_penalty`."""
    return result.settlement.reindex(terms, fill_value=0.0).to_numpy()


def settlement(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, base: Result | None) -> list[object]:
        values = result.settlement.to_numpy()
        old = values * np.nan if base is None else _terms_of(base, result.settlement.index)
        percent, is_energy = values * np.nan, result.settlement.index == "losses"
        for kind in (is_energy, ~is_energy):  # MWh are not small beside money
            percent[kind] = _percent_of(values[kind], old[kind], _SMALL_TOTAL)
        return [result.settlement.index, values, values - old, percent]

    return per_entry(study, ("term", "value", "change", "percent_of_base"), rows)


def lmp(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, base: Result | None) -> list[object]:
        data, price = result.data, mean(result.data, "lmp")
        old = price * np.nan if base is None else mean(base.data, "lmp")
        return [
            data["bus"].to_numpy(),
            data["bus_name"].to_numpy(),
            price,
            price - old,
            _percent_of(price - old, old),
        ]

    return per_entry(study, ("bus", "name", "lmp", "change", "change_percent"), rows)


def lmp_changes(study: Stacked) -> pd.DataFrame:
    changes = lmp(study).astype({"change_percent": float}).groupby("case", sort=False)["change_percent"]
    names = {"mean": "mean_percent", "min": "min_percent", "max": "max_percent", "count": "buses"}
    return changes.agg(list(names)).rename(columns=names).reset_index()


def _variation(table: pd.DataFrame, study: Stacked, keys: list[str], column: str) -> pd.DataFrame:
    """Mean square deviation, least and greatest value over the entries of each group."""
    group = table["case"].map({entry.name: entry.group for entry in study._entries.values()})
    values = (
        table[column]
        .astype(float)
        .groupby([group.rename("group"), *(table[key] for key in keys)], sort=False)
    )
    return pd.DataFrame({"variance": values.var(ddof=0), "min": values.min(), "max": values.max()})


def _mean_power_at_buses(data: xr.Dataset, kind: str) -> Floats:
    counts = data["kind"].to_numpy() == kind
    if "unit_node" in data:  # a unit on a new busbar does not get its bus's price
        nodes = data["node"].to_series().reindex(data["unit_bus"].to_numpy())
        counts &= data["unit_node"].to_numpy() == nodes.to_numpy()
    power = pd.Series(mean(data, "power") * counts)
    at_buses = power.groupby(data["unit_bus"].to_numpy()).sum()
    return np.abs(at_buses.reindex(data["bus"].to_numpy(), fill_value=0.0).to_numpy())


def lmp_variance(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, _: Result | None) -> list[object]:
        data = result.data
        power = [_mean_power_at_buses(data, kind) for kind in ("generator", "load")]
        return [data["bus"].to_numpy(), data["bus_name"].to_numpy(), mean(data, "lmp"), *power]

    keys = ["bus", "name"]
    table = per_entry(study, (*keys, "lmp", "generation", "load"), rows)
    varying = _variation(table, study, keys, "lmp")
    for kind in ("generation", "load"):
        varying[f"least_{kind}_mw"] = _variation(table, study, keys, kind)["min"]
    return varying.sort_values("variance", ascending=False, kind="stable").reset_index()


def branches(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, base: Result | None) -> list[object]:
        data, rent = result.data, total(result.data, "congestion_rent")
        old = rent * np.nan
        if base is not None:
            rents = pd.Series(total(base.data, "congestion_rent"), base.data.indexes["branch"])
            old = rents.reindex(data.indexes["branch"]).to_numpy()
        operation = [
            mean(data, "status"),
            mean(data, "flow"),
            100 * loading(data).max(axis=0),
            is_congested(data),
        ]
        money = [rent, _percent_of(rent - old, old), mean(data, "flowgate_price")]
        return [data["branch"].to_numpy(), data["branch_name"].to_numpy(), *operation, *money]

    operation = ("closed_share", "flow_mw", "loading_percent", "congested")
    money = ("congestion_rent", "rent_change_percent", "flowgate_price")
    table = per_entry(study, ("branch", "name", *operation, *money), rows)
    return table.drop(columns=list(money)) if not study.objective.has_prices else table


def branch_volatility(study: Stacked) -> pd.DataFrame:
    table, keys = branches(study), ["branch", "name"]
    rent = _variation(table, study, keys, "congestion_rent").add_prefix("rent_")
    flowgate = _variation(table, study, keys, "flowgate_price").add_prefix("flowgate_")
    both = pd.concat([rent, flowgate], axis=1)
    return both.sort_values("rent_variance", ascending=False, kind="stable").reset_index()


def congestion(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, _: Result | None) -> list[object]:
        data = result.data
        noise = NOISE * typical_size(data["lmp"].to_numpy()) * (np.abs(data["flow"].to_numpy()) + 1)
        has_rent = (np.abs(data["congestion_rent"].to_numpy()) > noise).any(axis=0)
        return [[int(is_congested(data).sum())], [int(has_rent.sum())]]

    return per_entry(study, ("at_limit", "with_congestion_rent"), rows)


def changes(study: Stacked) -> pd.DataFrame:
    """Each entry against the solved one before it in its group."""
    rows = []
    last: dict[str, dict[str, str]] = {}
    for entry in study._entries.values():
        if entry.result is None:
            continue
        result = entry.result
        ids = [element_id(branch) for branch in (*result.opened, *result.closed)]
        now = dict(zip(ids, distinct_names(result.data)[ids], strict=True))
        now |= {action_id(one): f"split of bus {bus_name(result.data, one.bus)}" for one in result.splits}
        before = last.get(entry.group, {})
        added = "; ".join(name for branch, name in now.items() if branch not in before)
        undone = "; ".join(name for branch, name in before.items() if branch not in now)
        rows.append((entry.name, len(now), len(now.keys() & before.keys()), added, undone))
        last[entry.group] = now
    return pd.DataFrame(rows, columns=["case", "actions", "kept", "newly_switched", "switched_back"])


def binding_outages(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, _: Result | None) -> list[object]:
        table = result.binding_outages
        return [
            table["snapshot"],
            table["outage"].map(contingency_id),
            table["branch"].map(element_id),
            table["price"],
        ]

    return per_entry(study, ("snapshot", "outage", "branch", "price"), rows)


def splits(study: Stacked) -> pd.DataFrame:
    lists, prices = ("moved", "closed", "opened"), ["lmp", "busbar_lmp"]

    def rows(result: Result, _: Result | None) -> list[object]:
        buses = [split.bus for split in result.splits]
        listed = [["; ".join(map(element_id, split[name])) for split in result.splits] for name in lists]
        return [buses, [bus_name(result.data, bus) for bus in buses], *listed, *busbar_prices(result).T]

    table = per_entry(study, ("bus", "name", *lists, *prices), rows)
    return table.drop(columns=prices) if not study.objective.has_prices else table


def taps(study: Stacked) -> pd.DataFrame:
    columns = ("snapshot", "transformer", "name", "before", "position")

    def rows(result: Result, _: Result | None) -> list[object]:
        snapshots = result.data.indexes["snapshot"]
        found = [
            (snapshot, element_id(element), branch_name(result.data, element), old, new)
            for element, before, after in result.moved_taps
            for snapshot, old, new in zip(
                snapshots,
                *(np.broadcast_to(positions, len(snapshots)) for positions in (before, after)),
                strict=True,
            )
        ]
        return [[row[place] for row in found] for place in range(len(columns))]

    return per_entry(study, columns, rows)


def voltages(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, _: Result | None) -> list[object]:
        data, voltage = result.data, result.data["voltage"].to_numpy()
        ends = np.fmin.reduce(voltage), np.fmax.reduce(voltage)
        return [data["bus"].to_numpy(), data["bus_name"].to_numpy(), *ends, mean(data, "reactive_lmp")]

    table = per_entry(study, ("bus", "name", "min_voltage", "max_voltage", "reactive_lmp"), rows)
    return table.drop(columns="reactive_lmp") if not study.objective.has_prices else table


def checked_outages(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, _: Result | None) -> list[object]:
        table = result.checked_outages
        return [table["snapshot"], table["outage"].map(contingency_id), table["check"]]

    return per_entry(study, ("snapshot", "outage", "check"), rows)


def ftr_tables(data: xr.Dataset) -> dict[str, Callable[[Stacked], pd.DataFrame]]:
    """Those that `ftrs` has added to the study."""
    needs = {"ftr_rights": "ftr_mw", "ftr_loading": "ftr_mw"}
    return {name: maker for name, maker in FTR_TABLES.items() if needs.get(name, "ftr_rent") in data}


def _ftr_summary(study: Stacked) -> pd.DataFrame:
    names = ("rent", "feasible", "payout", "shortfall", "prorating", "worst_payout", "worst_shortfall")
    table = by_entry(study, *(f"ftr_{name}" for name in names if f"ftr_{name}" in study.data))
    table = table.rename(columns=lambda name: name.removeprefix("ftr_"))
    return table.astype({"feasible": "boolean"}) if "feasible" in table else table


def _each_entry(study: Stacked, rows: Callable[[Result, xr.Dataset], pd.DataFrame]) -> pd.DataFrame:
    parts = {
        entry.name: rows(entry.result, study.data.sel(case=entry.name))
        for entry in study._entries.values()
        if entry.result is not None
    }
    parts = {name: part for name, part in parts.items() if len(part)} or parts
    return pd.concat(parts, names=["case"]).reset_index("case").reset_index(drop=True)


def _described(result: Result, source: Ints, sink: Ints, megawatts: Floats) -> pd.DataFrame:
    labels, names = result.data["bus"].to_numpy(), result.data["bus_name"].to_numpy()
    value = total(result.data, "lmp")
    ends = {
        "source": labels[source],
        "sink": labels[sink],
        "source_name": names[source],
        "sink_name": names[sink],
    }
    return pd.DataFrame({**ends, "mw": megawatts, "payout": megawatts * (value[sink] - value[source])})


def _rights(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, data: xr.Dataset) -> pd.DataFrame:
        table = _described(result, *(data[f"ftr_{name}"].to_numpy() for name in ("source", "sink", "mw")))
        return table.assign(
            paid=table["payout"] * np.where(table["payout"] > 0, data["ftr_prorating"].item(), 1)
        )

    return _each_entry(study, rows)


def _worst_portfolio(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, data: xr.Dataset) -> pd.DataFrame:
        auction, at_buses = Auction(result.data, None), np.nan_to_num(data["ftr_worst_injection"].to_numpy())
        injection = np.zeros(auction.graph.node_count)
        np.add.at(injection, auction.bus_node, at_buses)
        source, sink, megawatts = np.array(auction.rights(injection)).reshape(-1, 3).T
        return _described(result, source.astype(int), sink.astype(int), megawatts)

    return _each_entry(study, rows)


def _ftr_loading(study: Stacked) -> pd.DataFrame:
    def rows(_: Result, data: xr.Dataset) -> pd.DataFrame:
        names = {"branch": data["branch"].to_numpy(), "name": data["branch_name"].to_numpy()}
        table = pd.DataFrame({**names, "loading_percent": 100 * data["ftr_loading"].to_numpy()})
        return table.sort_values("loading_percent", ascending=False, kind="stable")

    return _each_entry(study, rows)


FTR_TABLES: dict[str, Callable[[Stacked], pd.DataFrame]] = {
    "ftr": _ftr_summary,
    "ftr_worst_portfolio": _worst_portfolio,
    "ftr_rights": _rights,
    "ftr_loading": _ftr_loading,
}
