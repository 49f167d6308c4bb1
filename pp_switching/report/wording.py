"""How figures, units and elements are written, the same in the terminal and in the report."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd
import xarray as xr

from pp_switching.core.grid import Element, element_id
from pp_switching.core.objective import Objective
from pp_switching.market.figures import (
    bus_name,
    distinct_names,
    unit_names,
    with_label,
)
from pp_switching.operation.names import Names
from pp_switching.result import Result

TERMS = {
    "generation_cost": "Generation cost",
    "generation_revenue": "Generation revenue",
    "generation_rent": "Generation rent",
    "congestion_rent": "Congestion rent",
    "load_payment": "Load payment",
}
FURTHER_TERMS = {
    "storage_revenue": "Storage revenue",
    "link_revenue": "Link revenue",
    "loss_rent": "Rent on losses",
    "make_whole": "Make-whole payments",
    "overload_penalty": "Penalty for overload, not paid",
    "reactive_payment": "Reactive load payment",
    "reactive_revenue": "Reactive revenue",
    "reactive_rent": "Reactive rent",
}


def money(value: float, sign: str = "") -> str:
    return "n/a" if math.isnan(value) else f"{round(value, 2) + 0.0:{sign},.2f}"


def percent(fraction: float, sign: str = "") -> str:
    return f"{round(100 * fraction, 2) + 0.0:{sign}.2f} %" if math.isfinite(fraction) else "n/a"


def counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def figure(value: float, digits: int = 1) -> str:
    return "n/a" if pd.isna(value) else f"{round(value, digits) + 0.0:,.{digits}f}"


def moment(snapshot: object) -> str:
    return " / ".join(map(str, snapshot)) if isinstance(snapshot, tuple) else str(snapshot)


def participant(kind: str, name: str) -> str:
    says_so = name.lower().startswith(("line", "tra") if kind == "branch" else kind[:3])
    return name if says_so or kind == "operator" else f"{kind} {name}"


def period(data: xr.Dataset) -> str:
    """What a total of money covers."""
    count = data.sizes.get("snapshot", 1)
    if count == 1 and ("weight" not in data or float(data["weight"].max()) == 1):
        return "per hour"
    return f"over {counted(count, 'weighted snapshot', 'snapshots')}"


def power_unit(data: xr.Dataset) -> str:
    """Of MW that are summed over the snapshots, with their weights."""
    return "MW" if period(data) == "per hour" else "MWh"


def overload_unit(data: xr.Dataset) -> str:
    """As `power_unit`, but in AC a rating limits apparent power."""
    return power_unit(data).replace("MW", "MVA") if "voltage" in data else power_unit(data)


def unit(objective: Objective, data: xr.Dataset) -> str:
    if not objective.has_prices:
        return overload_unit(data)
    return "currency/h" if period(data) == "per hour" else f"currency {period(data)}"


def measure(objective: Objective, data: xr.Dataset | pd.DataFrame) -> str:
    """What the `cost` of a result, a study or a series' table is called."""
    return objective.measure + " plus penalty" * (objective.has_prices and "overload" in data)


def axis_label(objective: Objective, data: xr.Dataset) -> str:
    return f"{measure(objective, data).capitalize()} ({unit(objective, data)})"


def heading(objective: Objective, data: xr.Dataset) -> str:
    """Of a column that holds the objective."""
    return measure(objective, data) + f" ({overload_unit(data)})" * (not objective.has_prices)


def amount(value: float, result: Result) -> str:
    """A figure of the result's objective."""
    return money(value) + (f" {overload_unit(result.data)}" if not result.objective.has_prices else "")


def element_namer(data: xr.Dataset) -> Callable[[Any], str]:
    """Names a branch, a unit, a bus or a split, or several that are lost together."""
    names = dict(zip(data["unit"].to_numpy(), unit_names(data), strict=True))
    names |= {
        element_id((table, bus)): f"bus {name}"
        for bus, name in zip(data["bus"].to_numpy(), data["bus_name"].to_numpy(), strict=True)
        for table in ("bus", "Bus")
    }
    names |= trafo3w_names(data) | distinct_names(data).to_dict()

    def name(element: Any) -> str:
        if isinstance(element, dict):
            return f"split of bus {bus_name(data, element['bus'])}"
        if not isinstance(element, tuple | list):
            return "n/a"
        if not isinstance(element[0], str):
            return " with ".join(map(name, element))
        return names.get(label := element_id((element[0], element[1])), label)

    return name


def trafo3w_names(data: xr.Dataset) -> dict[str, str]:
    """By id. A result has only the names of their windings, which are the branches."""
    branches = zip(data["branch"].to_numpy(), data["branch_name"].to_numpy(), strict=True)
    return {
        branch.replace("_hv", "", 1): name.removesuffix(" (hv)")
        for branch, name in branches
        if branch.startswith("trafo3w_hv ")
    }


def action_count(result: Result) -> int:
    """As a budget counts them: in the snapshot that has most."""
    return int(is_switched(result.data).sum("branch").max()) + len(result.splits)


def is_switched(data: xr.Dataset) -> xr.DataArray:
    """By snapshot and branch. A branch that is not built counts as not switched."""
    return (data["status"] != data["was_closed"]) & data.get("built", True)


def has_equipment(ranking: pd.DataFrame) -> bool:
    """Whether a series' ranking holds more than branches."""
    return bool(ranking["action"].isin(["split", "tap"]).any())


def ranked_names(ranking: pd.DataFrame) -> list[str]:
    """Of the rows of a series' ranking."""
    starts = ranking["action"].map({"split": "split of bus ", "tap": "tap of "}).fillna("")
    return [f"{start}{name}" for start, name in zip(starts, ranking["name"], strict=True)]


def labelled_namer(data: xr.Dataset, of_net: Names | None = None) -> Callable[[Element], str]:
    """Gives an element's name with its label, as in ``North 1 [line 7]``, or the label alone."""
    names = trafo3w_names(data)
    for kind in ("unit", "branch"):
        names |= zip(data[kind].to_numpy(), data[f"{kind}_name"].to_numpy(), strict=True)

    def name(element: Element) -> str:
        label = element_id(element)
        return with_label(names.get(label) or (of_net.name(element) if of_net else None) or label, label)

    return name
