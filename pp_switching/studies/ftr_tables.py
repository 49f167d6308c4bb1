"""The tables that `ftrs` adds to a study."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core.grid import Floats, Ints
from pp_switching.market.ftr import Auction
from pp_switching.market.settlement import total
from pp_switching.result import Result
from pp_switching.studies.stacking import Stacked
from pp_switching.studies.tables import by_entry


def available(data: xr.Dataset) -> dict[str, Callable[[Stacked], pd.DataFrame]]:
    needs = {"ftr_rights": "ftr_mw", "ftr_loading": "ftr_mw"}
    return {name: maker for name, maker in MAKERS.items() if needs.get(name, "ftr_rent") in data}


def _summary(study: Stacked) -> pd.DataFrame:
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


def _loading(study: Stacked) -> pd.DataFrame:
    def rows(_: Result, data: xr.Dataset) -> pd.DataFrame:
        names = {"branch": data["branch"].to_numpy(), "name": data["branch_name"].to_numpy()}
        table = pd.DataFrame({**names, "loading_percent": 100 * data["ftr_loading"].to_numpy()})
        return table.sort_values("loading_percent", ascending=False, kind="stable")

    return _each_entry(study, rows)


MAKERS: dict[str, Callable[[Stacked], pd.DataFrame]] = {
    "ftr": _summary,
    "ftr_worst_portfolio": _worst_portfolio,
    "ftr_rights": _rights,
    "ftr_loading": _loading,
}
