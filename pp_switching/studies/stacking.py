"""Entries as one xarray Dataset with a `case` dimension, and back."""

import json
import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching import migrations
from pp_switching.core.objective import Objective, PowerFlow
from pp_switching.errors import InputError
from pp_switching.result import Result
from pp_switching.studies.entry import Entry, actions_of

EFFORT = ("seconds", "variables", "binaries", "constraints", "nodes", "lp_solves", "simplex_iterations")
AC_EFFORT = ("ac_solves", "ipopt_iterations")
# `cost` and `status` are taken, by units and branches.
_TOTALS = {
    "total_cost": "cost",
    "base_cost": "base_cost",
    "bound": "bound",
    "switching_cost": "switching_cost",
}
_LABELS = ("reference", "job", "group")
_NUMBERS = ("budget", "setting")
_FURTHER_STATS = ("method", "ac_check", "evaluated")
_MAY_DIFFER = ("branch", "unit")


class Stacked:
    """The dataset and its entries: all that a table is made from."""

    def __init__(self, data: xr.Dataset) -> None:
        self.data = data

    @cached_property
    def _entries(self) -> dict[str, Entry]:
        return {entry.name: entry for entry in unstack(self.data)}

    @property
    def objective(self) -> Objective:
        """What the cases' `cost` measures, as in a `Result`."""
        results = (entry.result for entry in self._entries.values() if entry.result is not None)
        return next((result.objective for result in results), Objective.COST)

    @property
    def power_flow(self) -> PowerFlow:
        """The model that the cases come from: ``"dc"`` or ``"ac"``."""
        return PowerFlow(self.data.attrs.get("power_flow", "dc"))

    def _require_prices(self, what: str) -> None:
        if not self.objective.has_prices:
            raise InputError(
                f'{what} needs prices, and objective="{self.objective}" has none, as it counts MW. '
                "Leave that objective out, and price the overloads with overload_cost."
            )

    def _contenders(self, tolerance: float | None = None) -> list[Entry]:
        tolerance = self.data.attrs.get("tolerance", math.inf) if tolerance is None else tolerance
        if not tolerance >= 0:
            raise InputError(f"tolerance must be a fraction of at least 0, not {tolerance!r}.")
        solved = [entry for entry in self._entries.values() if entry.result is not None]
        best = min((entry.objective for entry in solved), default=0.0)
        return [
            entry for entry in solved if math.isinf(tolerance) or is_within(entry.objective, best, tolerance)
        ]


def effort_names(power_flow: PowerFlow) -> tuple[str, ...]:
    return (*EFFORT, *AC_EFFORT) if power_flow.is_ac else EFFORT


def is_within(objective: float, best: float, tolerance: float) -> bool:
    return objective - best <= (tolerance + 1e-9) * abs(best) + 1e-9


def _text(values: list[str]) -> tuple[str, np.ndarray]:
    return "case", np.array(values, dtype=object)


def stack(entries: list[Entry], power_flow: PowerFlow) -> xr.Dataset:
    """An entry with no result is NaN throughout, so flags such as `status` are 1, 0 or NaN."""
    results = [entry.result for entry in entries]

    def figure(read: Any) -> tuple[str, list[float]]:
        return "case", [math.nan if result is None else float(read(result)) for result in results]

    totals = _TOTALS | {"savings": "savings", "gap": "gap"}
    data = xr.Dataset(
        {
            "outcome": _text([entry.outcome for entry in entries]),
            "message": _text([entry.message for entry in entries]),
            **{
                name: figure(lambda result, field=field: getattr(result, field))
                for name, field in totals.items()
            },
            "actions": figure(lambda result: len(actions_of(result))),
            **{
                name: figure(lambda result, name=name: result.stats.get(name, math.nan))
                for name in effort_names(power_flow)
            },
        },
        coords={
            "case": _text([entry.name for entry in entries]),
            **{name: _text([getattr(entry, name) for entry in entries]) for name in _LABELS},
            **{name: ("case", [float(getattr(entry, name)) for entry in entries]) for name in _NUMBERS},
        },
    )
    solved = {entry.name: entry.result for entry in entries if entry.result is not None}
    everything = _side_by_side(solved) if solved else xr.Dataset()
    data["details"] = _text(["" if result is None else _details(result, everything) for result in results])
    if not solved:
        return data
    settlement = pd.DataFrame({name: result.settlement for name, result in solved.items()})
    terms = max((result.settlement.index for result in solved.values()), key=len)
    settlement = settlement.reindex(terms, columns=[entry.name for entry in entries])
    data = data.assign_coords(term=np.array(settlement.index, dtype=object))
    data["settlement"] = (("case", "term"), settlement.to_numpy().T)
    first = next(iter(solved))
    # Coordinates that differ between entries have no NaN to stand in, so one unsolved borrows the first's.
    everything = everything.sel(case=[entry.name if entry.name in solved else first for entry in entries])
    everything = everything.assign_coords(case=data["case"].variable)
    return data.merge(everything.where(data["total_cost"].notnull()), compat="override", join="exact")


def _side_by_side(results: dict[str, Result]) -> xr.Dataset:
    parts = [
        result.data.drop_vars(_of_splits(result.data)).drop_dims("binding", errors="ignore")
        for result in results.values()
    ]
    for dim, what in (("bus", "buses"), ("snapshot", "snapshots")):
        if not all(part.indexes[dim].equals(parts[0].indexes[dim]) for part in parts):
            raise InputError(f"The results have different {what}. Compare results of one network and period.")
    parts = [part.map(lambda values: values.astype(float), keep_attrs=True) for part in parts]
    for dim in _MAY_DIFFER:
        parts = _with_every_element(parts, dim)
    blank = {name: xr.full_like(values, np.nan) for part in parts for name, values in part.data_vars.items()}
    parts = [
        part.assign({name: blank[name].variable for name in blank if name not in part}) for part in parts
    ]
    entries = xr.DataArray(np.array(list(results), dtype=object), dims="case", name="case")
    return xr.concat(parts, entries, data_vars="all", coords="different", compat="equals", join="exact")


def _of_splits(data: xr.Dataset) -> list[str]:
    """The variables that only a result with splits has. Each has busbars of its own, so they do not stack."""
    return [
        str(name)
        for name, values in data.variables.items()
        if "busbar" in values.dims or name in ("unsplit_node", "unit_node")
    ]


def _with_every_element(parts: list[xr.Dataset], dim: str) -> list[xr.Dataset]:
    """A closable branch, say, is only in the results that were allowed to close it."""
    if all(part.indexes[dim].equals(parts[0].indexes[dim]) for part in parts):
        return parts
    described = [part[dim].coords.to_dataset().to_dataframe() for part in parts]
    known = pd.concat(sorted(described, key=len, reverse=True))
    known = known[~known.index.duplicated()]
    widened = []
    for part, present in zip(parts, described, strict=True):
        table = pd.concat([present, known.drop(present.index)]).loc[known.index]
        coordinates = {name: (dim, table[name].to_numpy(), part[name].attrs) for name in table}
        labels = np.array(known.index, dtype=object)
        widened.append(part.drop_vars(list(table)).reindex({dim: labels}).assign_coords(coordinates))
    return widened


def _details(result: Result, everything: xr.Dataset) -> str:
    """What has no place in the arrays, as JSON."""
    data = result.data
    ragged = [name for name, values in data.data_vars.items() if "binding" in values.dims]
    apart = {name: data.variables[name] for name in _of_splits(data)}
    details = {
        "opened": result.opened,
        "closed": result.closed,
        "stats": {name: result.stats[name] for name in _FURTHER_STATS if name in result.stats}
        | result._record(),
        "is_flag": {
            name: values.dtype == bool
            for name, values in data.data_vars.items()
            if name not in (*ragged, *apart)
        },
        "binding": {name: data[name].to_numpy().tolist() for name in ragged},
        "busbars": {
            name: [values.dims, values.to_numpy().tolist(), values.attrs, name in data.coords]
            for name, values in apart.items()
        },
        "elements": {
            dim: data[dim].to_numpy().tolist()
            for dim in _MAY_DIFFER
            if not data.indexes[dim].equals(everything.indexes[dim])
        },
    }
    return json.dumps(details, default=lambda number: number.item())


def unstack(data: xr.Dataset) -> list[Entry]:
    entries = []
    for position in range(data.sizes["case"]):
        one = data.isel(case=position)
        result = _result(one) if one["details"].item() else None
        entries.append(
            Entry(
                name=one["case"].item(),
                **{name: one[name].item() for name in (*_LABELS, *_NUMBERS, "message")},
                result=result,
                failure=one["outcome"].item() if result is None else "",
            )
        )
    return entries


def _result(one: xr.Dataset) -> Result:
    details = migrations.study_case(json.loads(one["details"].item()))
    data = one[list(details["is_flag"])].drop_vars(["case", *_LABELS, *_NUMBERS]).sel(details["elements"])
    # As bare variables: xarray warns where an assigned array brings a MultiIndex of snapshots along.
    data = data.assign(
        {name: data[name].variable == 1 for name, is_flag in details["is_flag"].items() if is_flag}
    )
    for name in {"worst_contingency", "base_worst_contingency"} & set(data):
        data = data.assign({name: data[name].variable.astype(int)})
    kinds = {"binding_step": int, "binding_price": float}
    data = data.assign(
        {
            name: ("binding", np.array(rows, kinds.get(name, object)))
            for name, rows in details["binding"].items()
        }
    )
    for name, (dims, rows, attrs, is_coordinate) in details["busbars"].items():
        values = np.array(rows)
        variable = {name: (dims, values.astype(object) if values.dtype.kind == "U" else values, attrs)}
        data = data.assign_coords(variable) if is_coordinate else data.assign(variable)
    data.attrs = {}
    stats = {name: one[name].item() for name in (*EFFORT, *AC_EFFORT) if name in one} | details["stats"]
    settlement = pd.Series(one["settlement"].to_numpy(), one["term"].to_numpy(), name="settlement")
    if "overload_penalty" not in data:  # another case may have it
        settlement = settlement.drop("overload_penalty", errors="ignore")
    return Result._from_record(
        status=one["outcome"].item(),
        **{field: one[name].item() for name, field in _TOTALS.items()},
        opened=[(table, label) for table, label in details["opened"]],
        closed=[(table, label) for table, label in details["closed"]],
        settlement=settlement,
        data=data,
        stats=stats,
    )
