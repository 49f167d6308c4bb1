"""The table of `remedies` in words, and as a page with a section for each outage."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from pp_switching.market.figures import contingency_id
from pp_switching.operation.names import Names
from pp_switching.report import page, power_flow, wording

_ORDER = {"number": "No.", "description": "Operation", "station": "Station", "part_of": "Part of"}


def summary(table: pd.DataFrame, with_snapshots: bool) -> str:
    if not len(first := table[table["rank"] == 1]):
        return "No outage overloads a branch."
    diverged = int((first["overload"] == math.inf).sum())
    text = wording.counted(len(first) - diverged, "outage overloads", "outages overload")
    text += f" the grid{', counted in each snapshot' * with_snapshots}."
    text += f" After {diverged:,} more, the AC power flow does not converge." * bool(diverged)
    helped, cleared = first["action"].notna().sum(), first["cleared"].sum()
    return f"{text} A remedy helps after {helped:,}, and clears {cleared:,}."


def basis(table: pd.DataFrame) -> str:
    """In which power flow the remedies were checked, and against which ratings."""
    ratings = "permanent ratings" if table.attrs["emergency_rating"] == 1 else "ratings after an outage"
    model = "These figures are those of the AC model."
    if not table.attrs["power_flow"].is_ac:
        model = power_flow.dc_sentence(power_flow.FLAG)
    return f"Loadings are those of the most loaded branch, in percent of the {ratings}. {model}"


def percent(loading: float) -> str:
    return "no convergence" if math.isnan(loading) else f"{loading:.1f} %"


def sections(table: pd.DataFrame, with_snapshots: bool, names: Names) -> Iterator[str]:
    def title(row: Any) -> str:
        outage = names.reworded(contingency_id(row.outage))
        return f"{outage} at {wording.moment(row.snapshot)}" if with_snapshots else outage

    yield page.facts([("Outages", summary(table, with_snapshots)), ("Basis", basis(table))])
    overview = [
        (
            title(row),
            "yes" if row.cleared else "no",
            row.actions,
            *map(percent, (row.loading, row.loading_after)),
        )
        for row in table[table["rank"] == 1].itertuples()
    ]
    yield page.table(
        pd.DataFrame(overview, columns=["Outage", "Cleared", "Actions", "Loading", "Afterwards"]), 2
    )
    row: Any
    for row in table.itertuples():
        if row.rank == 1:
            yield page.heading(f"Outage of {title(row)}")
        if not row.operations:
            yield page.paragraph(f"{row.description}.")
            continue
        yield page.paragraph(
            f"Remedy {row.rank} {'clears' if row.cleared else 'does not clear'} the outage. The loading goes "
            f"from {percent(row.loading)} to {percent(row.loading_after)}."
            + f" Between the actions, it reaches {percent(row.loading_between)}."
            * (row.loading_between > 0)
        )
        order = pd.DataFrame(row.operations)[list(_ORDER)].dropna(axis=1, how="all").fillna("")
        yield page.table(order.rename(columns=_ORDER), len(_ORDER), folds=False)
