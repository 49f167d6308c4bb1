"""The answer as tables of text, the same in the terminal and in the report."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.core.grid import element_id
from pp_switching.core.objective import Objective
from pp_switching.core.tables import branch_name
from pp_switching.errors import listing
from pp_switching.market.figures import (
    contingency_id,
    unit_names,
)
from pp_switching.market.settlement import total
from pp_switching.report import wording
from pp_switching.report.wording import figure, money, percent
from pp_switching.result import Result
from pp_switching.series import SeriesResult
from pp_switching.studies import Study

_NAMED = 6


def tap_table(result: Result) -> pd.DataFrame:
    """The phase shifters that move, as text. A shift that differs between snapshots shows its range."""

    def span(values: list[float]) -> str:
        low, high = (f"{round(end, 2) + 0.0:g}" for end in (min(values), max(values)))
        return low if low == high else f"{low} to {high}"

    taps, whole = result.moved_taps, wording.trafo3w_names(result.data)
    rows = [
        (element_id(one), whole.get(element_id(one)) or branch_name(result.data, one), span(old), span(new))
        for one, old, new in taps
    ]
    # PyPSA has no taps for the phase, and its tables begin with a capital.
    what = "shift {} (degrees)" if taps and taps[0][0][0][0].isupper() else "tap {}"
    return pd.DataFrame(rows, columns=["transformer", "name", what.format("before"), what.format("after")])


def curative_table(result: Result, reworded: Callable[[str], str]) -> pd.DataFrame:
    """As text. `reworded` puts a file's identifiers in place of labels."""
    table, unit = (
        result.curative,
        "per hour" if result.objective.has_prices else result.power_flow.rating_unit,
    )
    return pd.DataFrame(
        {
            "after the outage of": [reworded(contingency_id(outage)) for outage in table["outage"]],
            "curative action": table["description"].map(reworded),
            f"worth ({unit})": ["needed" if worth == math.inf else money(worth) for worth in table["worth"]],
        }
    )


def action_table(result: Result) -> pd.DataFrame:
    """One row per switched branch. With a topology per snapshot, also in how many it is switched."""
    actions = [(branch, "open") for branch in result.opened] + [(branch, "close") for branch in result.closed]
    data = result.data.sel(branch=[element_id(branch) for branch, _ in actions])
    table = pd.DataFrame(
        {
            "action": [action for _, action in actions],
            "branch": data["branch"].to_numpy(),
            "name": data["branch_name"].to_numpy(),
        }
    )
    switched = wording.is_switched(data)
    if not switched.all():
        table["snapshots"] = switched.sum("snapshot").to_numpy()
    return table


def frontier_table(result: Result, named: bool = False) -> pd.DataFrame:
    """The points at which more actions gain something, as text. `named` adds what changes at each."""
    frontier = result.frontier
    frontier = frontier[frontier["cost"].notna() & (frontier["cost"].diff() != 0)]
    columns: dict[str, Any] = {"actions": frontier.index.to_numpy()}
    if named:
        name, sets = wording.element_namer(result.data), list(frontier["actions"])
        for label, pairs in (
            ("newly switched", zip(sets, [[], *sets], strict=False)),
            ("switched back", zip([[], *sets], sets, strict=False)),
        ):
            columns[label] = [
                listing([name(k) for k in actions if k not in other], _NAMED) for actions, other in pairs
            ]
    columns[wording.heading(result.objective, result.data)] = list(frontier["cost"].map(money))
    columns["fall" if result.overload_cost else "savings"] = list(frontier["savings"].map(percent))
    return pd.DataFrame(columns)


def carrier_table(by_carrier: pd.DataFrame) -> pd.DataFrame:
    """Of a result or a series, as text."""
    return (
        by_carrier.dropna(axis="columns", how="all").map(money, na_action="ignore").fillna("").reset_index()
    )


def redispatch_table(before: Result | None, after: Result) -> pd.DataFrame:
    """The units that move, as text and by their ids, those that move most first."""
    sides = {"": after} if before is None or before is after else {" before": before, " after": after}
    moved = pd.DataFrame(
        {
            f"{way}{side} ({wording.power_unit(after.data)})": pd.Series(
                total(result.data, f"redispatch_{way}"), result.data.indexes["unit"]
            )
            for side, result in sides.items()
            for way in ("up", "down")
        }
    ).reindex(after.data.indexes["unit"])
    volume = moved.sum(axis=1).to_numpy()
    order = np.argsort(-volume, kind="stable")[: np.count_nonzero(volume)]
    table = moved.iloc[order].map(money)
    table.insert(0, "unit", np.array(unit_names(after.data), dtype=object)[order])
    return table


def settlement_table(
    before: Result | None, after: Result, sides: tuple[str, str] = ("unswitched", "switched")
) -> pd.DataFrame:
    """The totals as text. Terms that are zero on this kind of network are left out."""
    rows = []
    for term, label in (wording.TERMS | wording.FURTHER_TERMS).items():
        old = math.nan if before is None else before.settlement.get(term, 0.0)
        new = after.settlement.get(term, 0.0)
        if term in wording.TERMS or abs(new) >= 0.005 or abs(old) >= 0.005:
            change = (new - old) / abs(old) if abs(old) >= 0.005 else math.nan
            rows.append((label, money(old), money(new), percent(change, "+")))
    table = pd.DataFrame(rows, columns=[f"Settlement, {wording.period(after.data)}", *sides, "change"])
    return table if before is not None else table.drop(columns=[sides[0], "change"])


def entries_table(study: Study) -> pd.DataFrame:
    """A study's table of entries, as text."""
    entries = study.table("cases")
    columns = {name: entries[name] for name in ("case", "outcome")}
    columns["switched"] = entries["actions"].map(lambda count: figure(count, 0))
    if "bill" in entries:
        columns[study.objective.measure] = entries["bill"].map(money)
        columns[wording.heading(Objective.OVERLOAD, study.data)] = entries["overload"].map(money)
        columns["penalty"] = entries["penalty"].map(money)
    else:
        columns[wording.heading(study.objective, study.data)] = entries["cost"].map(money)
    if "losses" in entries:
        columns[f"losses ({wording.power_unit(study.data)})"] = entries["losses"].map(money)
    columns["savings"] = entries.get("bill_savings", entries["savings"]).map(percent)
    columns["gap"] = entries["gap"].map(lambda gap: "no bound" if gap == math.inf else percent(gap))
    return pd.DataFrame(columns)


def ranking_table(series: SeriesResult) -> pd.DataFrame:
    """A series' ranking of branches, as text."""
    ranking, share = (
        series.ranking,
        "savings" if series.objective.has_prices else f"relief ({series._overload_unit})",
    )
    if series.overload_cost:
        share = "the fall in cost plus penalty"
    columns = {
        "action": ranking["action"],
        "element" if wording.has_equipment(ranking) else "branch": ranking.index,
        "name": ranking["name"],
        "hours": ranking["hours"].map(figure),
        "share of hours": ranking["share"].map(percent),
        "changes": ranking["changes"],
        f"share of {share}": ranking["saved"].map(money),
    }
    return pd.DataFrame(columns)
