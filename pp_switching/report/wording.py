"""The answer in words, the same in the terminal and in the report."""

import math

import pandas as pd
import xarray as xr

from pp_switching.core.grid import element_id
from pp_switching.core.result import Result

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
}


def money(value: float, sign: str = "") -> str:
    return "n/a" if math.isnan(value) else f"{round(value, 2) + 0.0:{sign},.2f}"


def percent(fraction: float, sign: str = "") -> str:
    return "n/a" if math.isnan(fraction) else f"{round(100 * fraction, 2) + 0.0:{sign}.2f} %"


def counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def figure(value: float, digits: int = 1) -> str:
    return "n/a" if pd.isna(value) else f"{round(value, digits) + 0.0:,.{digits}f}"


def participant(kind: str, name: str) -> str:
    says_so = name.lower().startswith(("line", "tra") if kind == "branch" else kind[:3])
    return name if says_so or kind == "operator" else f"{kind} {name}"


def period(data: xr.Dataset) -> str:
    """What a total of money covers."""
    count = data.sizes.get("snapshot", 1)
    if count == 1 and ("weight" not in data or float(data["weight"].max()) == 1):
        return "per hour"
    return f"over {counted(count, 'weighted snapshot', 'snapshots')}"


def action_sentence(result: Result) -> str:
    parts = [
        f"{verb} {counted(len(branches), 'branch', 'branches')}"
        for verb, branches in (("open", result.opened), ("close", result.closed))
        if branches
    ]
    return (" and ".join(parts) or "switch nothing").capitalize()


def savings_sentence(result: Result) -> str:
    cost, span = money(result.cost), period(result.data)
    if math.isnan(result.base_cost):
        return f"The grid is infeasible as it stands. Switched, it costs {cost} {span}."
    if not result.opened and not result.closed:
        return f"The cost stays at {cost} {span}."
    saved = result.base_cost - result.cost
    share = "" if math.isnan(result.savings) else f" ({percent(abs(result.savings))})"
    verb, noun = ("falls", "a saving") if saved >= 0 else ("rises", "a loss")
    change = f"The cost {verb} from {money(result.base_cost)} to {cost} {span}"
    text = f"{change}, {noun} of {money(abs(saved))}{share}."
    return text + (
        f" Switching itself costs {money(result.switching_cost)}." if result.switching_cost else ""
    )


def certainty_sentence(result: Result) -> str:
    if result.status == "optimal":
        within = f", to within {100 * result.gap:.2g} %" if result.gap > 1e-8 else ""
        return f"Proven optimal among the topologies allowed{within}."
    if not math.isfinite(result.bound):
        return "Feasible, but not proven optimal: the run ended before it had a bound."
    left = result.cost + result.switching_cost - result.bound
    return (
        f"Feasible, but not proven optimal: no allowed topology costs less than {money(result.bound)}, "
        f"so a better one could save at most {money(left)} more (a gap of {percent(result.gap)})."
    )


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


def settlement_table(
    before: Result | None, after: Result, sides: tuple[str, str] = ("unswitched", "switched")
) -> pd.DataFrame:
    """The totals as text. Terms that are zero on this kind of network are left out."""
    rows = []
    for term, label in (TERMS | FURTHER_TERMS).items():
        old, new = math.nan if before is None else before.settlement[term], after.settlement[term]
        if term in TERMS or abs(new) >= 0.005 or abs(old) >= 0.005:
            change = (new - old) / abs(old) if abs(old) >= 0.005 else math.nan
            rows.append((label, money(old), money(new), percent(change, "+")))
    table = pd.DataFrame(rows, columns=[f"Settlement, {period(after.data)}", *sides, "change"])
    return table if before is not None else table.drop(columns=[sides[0], "change"])


def entries_table(entries: pd.DataFrame) -> pd.DataFrame:
    """A study's table of entries, as text."""
    columns = {
        "case": entries["case"],
        "outcome": entries["outcome"],
        "switched": entries["actions"].map(lambda count: figure(count, 0)),
        "cost": entries["cost"].map(money),
        "savings": entries["savings"].map(percent),
        "gap": entries["gap"].map(lambda gap: "no bound" if gap == math.inf else percent(gap)),
    }
    return pd.DataFrame(columns)


def ranking_table(ranking: pd.DataFrame) -> pd.DataFrame:
    """A series' ranking of branches, as text."""
    columns = {
        "action": ranking["action"],
        "branch": ranking.index,
        "name": ranking["name"],
        "hours": ranking["hours"].map(figure),
        "share of hours": ranking["share"].map(percent),
        "changes": ranking["changes"],
        "share of savings": ranking["saved"].map(money),
    }
    return pd.DataFrame(columns)
