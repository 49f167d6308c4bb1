"""The answer in words, the same in the terminal and in the report."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core.grid import Element, element_id
from pp_switching.core.objective import Objective
from pp_switching.core.tables import OVERLOADED, branch_name, overload_changes
from pp_switching.core.totals import Totals
from pp_switching.market.figures import (
    bus_name,
    busbar_prices,
    contingency_id,
    distinct_names,
    is_switched_at_all,
    unit_names,
    with_label,
)
from pp_switching.market.settlement import total
from pp_switching.operation.names import Names
from pp_switching.result import REDISPATCH, Result, listing
from pp_switching.series import SeriesResult
from pp_switching.studies import Study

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
_NAMED = 6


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


def action_sentence(result: Result) -> str:
    parts = [
        f"{verb} {counted(len(elements), *nouns)}"
        for verb, elements, nouns in (
            ("open", result.opened, ("branch", "branches")),
            ("close", result.closed, ("branch", "branches")),
            ("split", result.splits, ("bus", "buses")),
            ("move", result.moved_taps, ("phase shifter", "phase shifters")),
            ("arm", result.curative_actions, ("curative action", "curative actions")),
        )
        if elements
    ]
    *first, last = parts or ["switch nothing"]
    return (f"{', '.join(first)} and {last}" if first else last).capitalize()


def split_sentences(result: Result, described: list[str] | None = None) -> list[str]:
    """What to do for each split, by default as `Result.actions` describes it, and the prices that follow."""
    actions, prices = result.actions, busbar_prices(result)
    sentences = [f"{words}." for words in described or actions["description"][actions["action"] == "split"]]
    if not result.objective.has_prices:
        return sentences
    lmp = "LMP" if result.data.sizes["snapshot"] == 1 else "mean LMP"
    return [
        f"{words} The {lmp} is {money(first)} on the first busbar and {money(second)} on the second."
        for words, (first, second) in zip(sentences, prices, strict=True)
    ]


def tap_table(result: Result) -> pd.DataFrame:
    """The phase shifters that move, as text. A shift that differs between snapshots shows its range."""

    def span(values: list[float]) -> str:
        low, high = (f"{round(end, 2) + 0.0:g}" for end in (min(values), max(values)))
        return low if low == high else f"{low} to {high}"

    taps, whole = result.moved_taps, trafo3w_names(result.data)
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


def savings_title(objective: Objective) -> str:
    return "What it relieves" if not objective.has_prices else "What it saves"


def savings_sentence(result: Result) -> str:
    """Of the bill. A penalty for overload has a sentence of its own."""
    name, is_money, span = result.objective.measure, result.objective.has_prices, period(result.data)
    before, after = (result.base_bill, result.bill) if is_money else (result.base_cost, result.cost)
    cost = amount(after, result) + (f" {span}" if is_money or span != "per hour" else "")
    if math.isnan(before):
        verb = "it costs" if result.objective.settles_market else f"the {name} is"
        text = "The grid is infeasible as it stands."
        if result.power_flow.is_ac:  # which proves nothing
            text = "No AC solution was found for the grid as it stands."
        return f"{text} Switched, {verb} {cost}.{penalty_sentence(result)}"
    if not is_switched_at_all(result):
        return f"The {name} stays at {cost}.{penalty_sentence(result)}{_kept_savings(result)}"
    saved, savings = before - after, result.bill_savings if is_money else result.savings
    share = "" if math.isnan(savings) else f" ({percent(abs(savings))})"
    verb, noun = ("falls", "a saving of") if saved >= 0 else ("rises", "a loss of")
    text = f"The {name} {verb} from {money(before)} to {cost}, "
    text += f"{noun if is_money else 'by'} {amount(abs(saved), result)}{share}."
    if result.overload_cost and money(before) == money(after):
        text = f"The {name} stays at {cost}."
    if result.switching_cost:
        verb = "costs" if is_money else "counts as"
        text += f" Switching itself {verb} {amount(result.switching_cost, result)}."
    return text + penalty_sentence(result) + _kept_savings(result)


def penalty_sentence(totals: Totals) -> str:
    """To follow another, or empty."""
    if not totals.overload_cost:
        return ""
    before, after = money(totals.base_penalty), money(totals.penalty)
    change = (
        f"is {after}"
        if before == after or math.isnan(totals.base_penalty)
        else f"goes from {before} to {after}"
    )
    return f" The penalty for overload, which nobody pays, {change}. The run minimises cost plus penalty."


def _kept_savings(result: Result) -> str:
    if (share := result.options.keep_savings if result.options else None) is None:
        return ""
    frontier = result.frontier
    if not frontier["savings"].max() > result.savings + 1e-9:
        return ""
    best, scope = int(frontier["savings"].idxmax()), " in cost plus penalty" * bool(result.overload_cost)
    return (
        f" These are the fewest actions found that keep {100 * share:.4g} % of the best savings found"
        f"{scope}, which are {percent(frontier['savings'].max())} with {counted(best, 'action', 'actions')}."
    )


def certainty_sentence(result: Result) -> str:
    if result.status == "optimal":
        within = f", to within {100 * result.gap:.2g} %" if result.gap > 1e-8 else ""
        return f"Proven optimal among the topologies allowed{within}."
    if not math.isfinite(result.bound):
        if result.power_flow.is_ac:
            return "Feasible, but not proven optimal: the run has no bound that holds in AC."
        return "Feasible, but not proven optimal: the run ended before it had a bound."
    left = result.cost + result.switching_cost - result.bound
    if not result.objective.has_prices:
        return (
            f"Not proven optimal: no allowed topology leaves less than {amount(result.bound, result)}, so a "
            f"better one could relieve at most {amount(left, result)} more (a gap of {percent(result.gap)})."
        )
    verb = "has a cost plus penalty of" if result.overload_cost else "costs"
    return (
        f"Feasible, but not proven optimal: no allowed topology {verb} less than {money(result.bound)}, "
        f"so a better one could save at most {money(left)} more (a gap of {percent(result.gap)})."
    )


def overload_sentence(result: Result) -> str:
    """For a result with priced limits."""
    data = result.data

    def side(name: str, overload: float) -> str:
        if not (count := int((data[name] > OVERLOADED).any("snapshot").sum())):
            return "no branch is overloaded"
        branches = counted(count, "branch is", "branches are")
        return f"{branches} overloaded, by {money(overload)} {overload_unit(data)} in all"

    after = side("overload", result.overload)
    if result.overload == result.base_overload == 0 and is_switched_at_all(result):
        return "No branch is overloaded, with or without switching."
    if math.isnan(result.base_overload) or not is_switched_at_all(result):
        return f"{after[0].upper()}{after[1:]}."
    before = side("base_overload", result.base_overload)
    return f"Unswitched, {before}. Switched, {after}: {overload_changes(data)}."


def redispatch_sentence(before: Result | None, after: Result) -> str:
    def side(result: Result) -> str:
        up, down = (total(result.data, name).sum() for name in REDISPATCH)
        if not up + down:
            return "no unit moves"
        return f"units move {money(up)} {power_unit(result.data)} up and {money(down)} down"

    if before is None or before is after:
        return f"For this topology, {side(after)}."
    return f"Before switching, {side(before)}. After it, {side(after)}."


def is_switched(data: xr.Dataset) -> xr.DataArray:
    """By snapshot and branch. A branch that is not built counts as not switched."""
    return (data["status"] != data["was_closed"]) & data.get("built", True)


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
    switched = is_switched(data)
    if not switched.all():
        table["snapshots"] = switched.sum("snapshot").to_numpy()
    return table


def frontier_table(result: Result, named: bool = False) -> pd.DataFrame:
    """The points at which more actions gain something, as text. `named` adds what changes at each."""
    frontier = result.frontier
    frontier = frontier[frontier["cost"].notna() & (frontier["cost"].diff() != 0)]
    columns: dict[str, Any] = {"actions": frontier.index.to_numpy()}
    if named:
        name, sets = element_namer(result.data), list(frontier["actions"])
        for label, pairs in (
            ("newly switched", zip(sets, [[], *sets], strict=False)),
            ("switched back", zip([[], *sets], sets, strict=False)),
        ):
            columns[label] = [
                listing([name(k) for k in actions if k not in other], _NAMED) for actions, other in pairs
            ]
    columns[heading(result.objective, result.data)] = list(frontier["cost"].map(money))
    columns["fall" if result.overload_cost else "savings"] = list(frontier["savings"].map(percent))
    return pd.DataFrame(columns)


def overload_table(result: Result) -> pd.DataFrame:
    """`Result.overloads` as text. The outage, the flow and the limit are those after switching."""
    table, name = result.overloads, element_namer(result.data)
    columns = {"snapshot": table["snapshot"].map(moment)} if result.data.sizes["snapshot"] > 1 else {}
    columns["branch"] = table["branch"].map(name)
    if result.outages is not None:
        columns["worst outage"] = table["contingency"].map(
            lambda lost: "none" if lost is None else name(lost)
        )
    mw = result.power_flow.rating_unit
    columns |= {f"flow ({mw})": table["flow"].abs().map(money), f"limit ({mw})": table["limit"].map(money)}
    columns |= {f"overload {side} ({mw})": table[side].map(money) for side in ("before", "after")}
    return pd.DataFrame(columns)


def redispatch_table(before: Result | None, after: Result) -> pd.DataFrame:
    """The units that move, as text and by their ids, those that move most first."""
    sides = {"": after} if before is None or before is after else {" before": before, " after": after}
    moved = pd.DataFrame(
        {
            f"{way}{side} ({power_unit(after.data)})": pd.Series(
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
    for term, label in (TERMS | FURTHER_TERMS).items():
        old = math.nan if before is None else before.settlement.get(term, 0.0)
        new = after.settlement.get(term, 0.0)
        if term in TERMS or abs(new) >= 0.005 or abs(old) >= 0.005:
            change = (new - old) / abs(old) if abs(old) >= 0.005 else math.nan
            rows.append((label, money(old), money(new), percent(change, "+")))
    table = pd.DataFrame(rows, columns=[f"Settlement, {period(after.data)}", *sides, "change"])
    return table if before is not None else table.drop(columns=[sides[0], "change"])


def entries_table(study: Study) -> pd.DataFrame:
    """A study's table of entries, as text."""
    entries = study.table("cases")
    columns = {name: entries[name] for name in ("case", "outcome")}
    columns["switched"] = entries["actions"].map(lambda count: figure(count, 0))
    if "bill" in entries:
        columns[study.objective.measure] = entries["bill"].map(money)
        columns[heading(Objective.OVERLOAD, study.data)] = entries["overload"].map(money)
        columns["penalty"] = entries["penalty"].map(money)
    else:
        columns[heading(study.objective, study.data)] = entries["cost"].map(money)
    if "losses" in entries:
        columns[f"losses ({power_unit(study.data)})"] = entries["losses"].map(money)
    columns["savings"] = entries.get("bill_savings", entries["savings"]).map(percent)
    columns["gap"] = entries["gap"].map(lambda gap: "no bound" if gap == math.inf else percent(gap))
    return pd.DataFrame(columns)


def has_equipment(ranking: pd.DataFrame) -> bool:
    """Whether a series' ranking holds more than branches."""
    return bool(ranking["action"].isin(["split", "tap"]).any())


def ranked_names(ranking: pd.DataFrame) -> list[str]:
    """Of the rows of a series' ranking."""
    starts = ranking["action"].map({"split": "split of bus ", "tap": "tap of "}).fillna("")
    return [f"{start}{name}" for start, name in zip(starts, ranking["name"], strict=True)]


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
        "element" if has_equipment(ranking) else "branch": ranking.index,
        "name": ranking["name"],
        "hours": ranking["hours"].map(figure),
        "share of hours": ranking["share"].map(percent),
        "changes": ranking["changes"],
        f"share of {share}": ranking["saved"].map(money),
    }
    return pd.DataFrame(columns)


def labelled_namer(data: xr.Dataset, of_net: Names | None = None) -> Callable[[Element], str]:
    """Gives an element's name with its label, as in ``North 1 [line 7]``, or the label alone."""
    names = trafo3w_names(data)
    for kind in ("unit", "branch"):
        names |= zip(data[kind].to_numpy(), data[f"{kind}_name"].to_numpy(), strict=True)

    def name(element: Element) -> str:
        label = element_id(element)
        return with_label(names.get(label) or (of_net.name(element) if of_net else None) or label, label)

    return name
