"""The tables that a `Result` derives: actions, overloads and the frontier."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core.equipment import Shifter, Split
from pp_switching.core.grid import Element, Flags, Floats, element_id
from pp_switching.core.topology import Kind

OVERLOADED = 1e-6  # MW
WORSE_LOADING = 1.0  # percentage points
CURATIVE_COLUMNS = ["outage", "action", "element", "description", "setting", "worth"]
CARRIER_COLUMNS = {
    "up": "redispatch_up",
    "down": "redispatch_down",
    "cost": "cost",
    "curtailment": "curtailment",
}
"""Each with its variable in `Result.data`."""


@dataclass(frozen=True)
class Outages:
    """The contingencies that a result holds against."""

    count: int
    bridges_left_out: list[Element]
    listed: list[tuple[Element, ...]]  # by number, the elements that each is named for
    lost_load: list[tuple[int, int, float]]  # snapshot, contingency and MW, where any is lost
    # In AC, by snapshot: the contingencies whose power flow converged, and those whose did not.
    checked: list[list[int]] | None = None
    diverged: list[list[int]] | None = None
    # For each contingency that is not the loss of one whole branch: its number, the positions of the branches
    # that trip, which are None if a unit or a bus trips too, and the circuits of which it loses one.
    tripped: list[tuple[int, list[int] | None, float]] = field(default_factory=list)


class CurativeAction(NamedTuple):
    """A row of `Result.curative`, as plain data."""

    outage: int  # its number in `Outages.listed`
    step: int  # rows with the same count as one action
    action: Kind
    element: Element
    setting: Any
    description: str
    worth: float


def curative_table(actions: Sequence[CurativeAction], outages: Outages | None) -> pd.DataFrame:
    table = pd.DataFrame(list(actions), columns=CurativeAction._fields)
    settings = [Split(**one.setting) if one.action == "split" else one.setting for one in actions]
    return table.assign(
        outage=contingencies_of(outages, table["outage"].to_numpy()),
        setting=pd.Series(settings, dtype=object),
    )[CURATIVE_COLUMNS]


def branches_of(data: xr.Dataset) -> list[Element]:
    return list(
        zip(data["branch_table"].to_numpy().tolist(), data["branch_label"].to_numpy().tolist(), strict=True)
    )


def branch_name(data: xr.Dataset, element: Element) -> str:
    """A three-winding transformer is no single branch, so it goes by its label."""
    label = element_id(element)
    return str(data["branch_name"].sel(branch=label).item()) if label in data.indexes["branch"] else label


def contingencies_of(outages: Outages | None, numbers: np.ndarray) -> pd.Series:
    """As users see them: None, an element, or a tuple of the elements that are lost together."""
    listed = [] if outages is None else outages.listed
    groups = (None if number < 0 else listed[int(number)] for number in numbers)
    return pd.Series([group[0] if group and len(group) == 1 else group for group in groups], dtype=object)


def lost_load_table(data: xr.Dataset, outages: Outages | None) -> pd.DataFrame:
    table = pd.DataFrame([] if outages is None else outages.lost_load, columns=["snapshot", "outage", "load"])
    return _with_labels(table.sort_values("load", ascending=False, ignore_index=True), data, outages)


def _with_labels(table: pd.DataFrame, data: xr.Dataset, outages: Outages | None) -> pd.DataFrame:
    return table.assign(
        snapshot=list(data.indexes["snapshot"][table["snapshot"].to_numpy(int)]),
        outage=contingencies_of(outages, table["outage"].to_numpy()),
    )


def describe_action(action: str, element: Element, name: str, ends: list[str]) -> str:
    """As a control room would say it: ``Open line 7 between A and B, named North 1``."""
    words = f"{action.capitalize()} {element_id(element)} between {ends[0]} and {ends[1]}"
    return words if name in (str(element[1]), "-".join(ends)) else f"{words}, named {name}"


def describe_split(split: Split, name: str, called: Callable[[Element], str] = element_id) -> str:
    """``Split bus 7, named North: move line 3 and load 2 to a second busbar``, and by what switches."""

    def listed(elements: list[Element]) -> str:
        *first, last = map(called, elements)
        return f"{', '.join(first)} and {last}" if first else last

    words = f"Split bus {split.bus}" + f", named {name}" * (name != str(split.bus))
    words += f": move {listed(split.moved)} to a second busbar"
    steps = [
        f"{verb} {listed(switches)}"
        for verb, switches in (("closing", split.closed), ("opening", split.opened))
        if switches
    ]
    return f"{words}, by {', then '.join(steps)}" if steps else words


def describe_tap(shifter: Shifter, before: Sequence[float], after: Sequence[float]) -> str:
    """``Move the tap of trafo 2 from 0 to -3``. A continuous shift has degrees for each snapshot."""

    def span(values: Sequence[float]) -> str:
        low, high = (f"{round(end, 2) + 0.0:g}" for end in (min(values), max(values)))
        return low if low == high else f"between {low} and {high}"

    what, unit = ("tap", "") if shifter.has_taps else ("phase shift", " degrees")
    return f"Move the {what} of {element_id(shifter.element)} from {span(before)} to {span(after)}{unit}"


def actions_table(
    data: xr.Dataset, opened: list[Element], closed: list[Element], splits: Sequence[Split] = ()
) -> pd.DataFrame:
    position = {branch: index for index, branch in enumerate(branches_of(data))}
    # Of fused buses, the first gives the node its name.
    bus_name = dict(zip(data["node"].to_numpy()[::-1], data["bus_name"].to_numpy()[::-1], strict=True))
    if splits:
        names = data["bus_name"].sel(bus=data["busbar"].to_numpy()).to_numpy()
        bus_name = dict(zip(data["busbar_node"].to_numpy(), names, strict=True)) | bus_name
    rows = []
    for action, branches in (("open", opened), ("close", closed)):
        for branch in branches:
            statuses = data[["status", "was_closed"]].isel(branch=position[branch])
            name, ends = (
                statuses["branch_name"].item(),
                [bus_name.get(statuses[end].item(), "") for end in ("from_node", "to_node")],
            )
            snapshots = int((statuses["status"].to_numpy() != statuses["was_closed"].item()).sum())
            rows.append((action, branch, name, *ends, snapshots, describe_action(action, branch, name, ends)))
    for split in splits:
        table, name = data["busbar_table"].values[0], data["bus_name"].sel(bus=split.bus).item()
        rows.append(
            (
                "split",
                (table, split.bus),
                name,
                name,
                name,
                data.sizes["snapshot"],
                describe_split(split, name),
            )
        )
    return pd.DataFrame(
        rows, columns=["action", "element", "name", "from_bus", "to_bus", "snapshots", "description"]
    )


def overloads_table(data: xr.Dataset, outages: Outages | None) -> pd.DataFrame:
    if "overload" not in data:
        return pd.DataFrame(columns=["snapshot", "branch", "contingency", "flow", "limit", "before", "after"])
    before, after = data["base_overload"].to_numpy(), data["overload"].to_numpy()
    snapshot, branch = np.nonzero((before > OVERLOADED) | (after > OVERLOADED))
    order = np.lexsort((-before[snapshot, branch], -after[snapshot, branch]))
    at, branches = (snapshot[order], branch[order]), branches_of(data)
    return pd.DataFrame(
        {
            "snapshot": list(data.indexes["snapshot"][at[0]]),
            "branch": [branches[index] for index in at[1]],
            "contingency": contingencies_of(outages, data["worst_contingency"].to_numpy()[at]),
            "flow": data["worst_flow"].to_numpy()[at],
            "limit": data["worst_limit"].to_numpy()[at],
            "before": before[at],
            "after": after[at],
        }
    )


def carrier_figures(data: xr.Dataset) -> dict[tuple[str, str], Floats]:
    """By column of `CARRIER_COLUMNS` and carrier, the (S,) weighted sums over the units that have one."""
    if "redispatch_up" not in data:
        return {}
    figures, carriers = {}, data["carrier"].to_numpy()
    for column, name in CARRIER_COLUMNS.items():
        if name in data:
            values = data["weight"].to_numpy()[:, None] * data[name].to_numpy()
            for carrier in np.unique(carriers[~np.isnan(values).all(axis=0)]):
                figures[column, carrier] = np.nansum(values[:, carriers == carrier], axis=1)
    return figures


def carrier_table(totals: Mapping[tuple[str, str], float]) -> pd.DataFrame:
    """From the sums of `carrier_figures`. A carrier that neither moves nor can be curtailed has no row."""
    carriers = pd.Index(sorted({carrier for _, carrier in totals}), name="carrier", dtype=object)
    rows = [[totals.get((column, carrier), np.nan) for column in CARRIER_COLUMNS] for carrier in carriers]
    table = pd.DataFrame(rows, carriers, list(CARRIER_COLUMNS), dtype=float)
    return table[(table["up"] + table["down"] > 0) | table["curtailment"].notna()]


def overload_kinds(data: xr.Dataset) -> dict[str, Flags]:
    """Of the branches in each snapshot. Empty where limits are hard, or the unswitched flows unknown."""
    if "overload" not in data or data["base_overload"].isnull().any():
        return {}
    return changed_overloads(
        *(data[name].to_numpy() for name in ("base_overload", "overload", "worst_limit"))
    )


def overload_changes(data: xr.Dataset) -> str:
    return ", ".join(f"{int(flags.sum()):,} {name}" for name, flags in overload_kinds(data).items())


def changed_overloads(before: Floats, after: Floats, limit: Floats) -> dict[str, Flags]:
    was, now = before > OVERLOADED, after > OVERLOADED
    worse = was & (after > before + limit * WORSE_LOADING / 100)
    return {"new": now & ~was, "worse": worse, "cleared": was & ~now, "remaining": was & now & ~worse}


def lost_load_words(outages: pd.Series, load: pd.Series) -> str:
    if not (count := outages[load > OVERLOADED].nunique()):
        return "no outage loses any"
    return f"up to {load.max():,.2f} MW, after {count:,} of the outages"


def checked_outages_table(data: xr.Dataset, outages: Outages | None) -> pd.DataFrame:
    if outages is None or outages.checked is None or outages.diverged is None:
        return pd.DataFrame(columns=["snapshot", "outage", "check"])
    rows, position = [], {branch: index for index, branch in enumerate(branches_of(data))}
    lost = [position.get(group[0], -1) if len(group) == 1 else -1 for group in outages.listed]
    for at, closed in enumerate(data["status"].to_numpy()):
        known = dict.fromkeys(outages.checked[at], "checked") | dict.fromkeys(
            outages.diverged[at], "diverged"
        )
        numbers = np.flatnonzero(np.append(closed, True)[lost]).tolist()
        rows += [(at, number, known.get(number, "screened")) for number in numbers]
    return _with_labels(pd.DataFrame(rows, columns=["snapshot", "outage", "check"]), data, outages)


def frontier_table(points: list[Any], last: int) -> pd.DataFrame:
    """From (number of actions, cost, branches) points."""
    rows: list[tuple[float, list[Any]]] = []
    cost, actions = math.nan, []
    for count in range(last + 1):
        for _, objective, branches in (point for point in points if point[0] == count):
            if not objective >= cost - 1e-9 * abs(cost) and not math.isnan(objective):
                cost, actions = (
                    objective,
                    [Split(**one) if isinstance(one, dict) else tuple(one) for one in branches],
                )
        rows.append((cost, list(actions)))
    return pd.DataFrame(rows, columns=["cost", "actions"]).rename_axis("at_most")
