"""The report's sections on a study's entries as a whole, and on a series."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from pp_switching.operation.names import Names
from pp_switching.report import charts, opening, page, power_flow, relief, sentences, text_tables, wording
from pp_switching.report.wording import counted, figure, money, percent
from pp_switching.series import SeriesResult
from pp_switching.studies import Study
from pp_switching.studies.entry import Entry


def failures(study: Study) -> str:
    failed = [
        (entry.name, entry.failure, entry.message) for entry in study._entries.values() if entry.message
    ]
    return page.table(pd.DataFrame(failed, columns=["case", "outcome", "why"]), left=3)


def of_study(study: Study, leading: Entry) -> Iterator[str]:
    def chart(draw: Callable[..., Any], caption: str, group: str = leading.group) -> str:
        group = group or charts.groups(study)[0]
        return page.figure(
            partial(draw, study, group=group), f"{group.capitalize()}: {caption}" if group else caption
        )

    yield page.heading("All cases")
    changes = study.table("changes").set_index("case").reindex(study.cases)
    entries = text_tables.entries_table(study)
    for place, column in enumerate(("newly_switched", "switched_back"), start=2):
        cells = ["" if pd.isna(text) else text for text in changes[column]]
        entries.insert(place, column.replace("_", " "), cells)
    yield page.table(entries, left=4)
    yield failures(study)
    if study.kind == "load_levels":
        caption = "No topology beats the dispatch with no network."
        if study.power_flow.is_ac:
            caption = "The cost at each level. Reactive demand is scaled with the active."
        if not study.objective.settles_market:
            caption = "The set-points stay as they are, and the slack takes up the change in load."
        yield page.figure(partial(charts.load_levels, study), caption)
        return
    for group in charts.groups(study):
        yield chart(charts.savings, "Savings. Hatching, if any, is what the bound has not ruled out.", group)
        if study.objective.settles_market:
            yield chart(charts.settlement, "The settlement totals against the unswitched grid.", group)
    if study.objective.settles_market:
        yield from _market(study, chart)
    yield page.heading("Solver effort")
    effort = study.table("effort").drop(columns=["outcome", "gap"]).set_index("case")
    effort = effort.apply(lambda column: column.map(partial(figure, digits=int(column.name == "seconds"))))
    yield page.table(
        effort.reset_index().rename(
            columns=lambda name: (
                name.replace("lp_", "LP ").replace("ac_", "AC ").replace("ipopt", "Ipopt").replace("_", " ")
            )
        )
    )
    yield chart(charts.solver_effort, "The effort behind each case.")


def _market(study: Study, chart: Callable[..., str]) -> Iterator[str]:
    is_ac, unit = study.power_flow.is_ac, study.power_flow.rating_unit
    yield chart(charts.load_payment, f"What loads pay{' for active power' * is_ac}, and who receives it.")
    if study.kind == "alternatives":
        yield from _spread(study)
    yield page.heading("Prices")
    yield chart(
        charts.lmp_changes, "Change in LMP over all buses. Buses whose base price is near zero are left out."
    )
    yield chart(charts.lmp_extremes, "The running generator and the load whose LMPs vary most.")
    yield chart(charts.lmp_shifts, "The buses whose LMPs vary most.")
    yield page.heading("Congestion")
    counts = {"at_limit": "branches at their limit", "with_congestion_rent": "branches with a rent"}
    yield page.table(study.table("congestion").rename(columns=counts))
    if is_ac:
        yield page.paragraph("In AC, losses set prices apart too, so a rent needs no congestion.")
    yield chart(
        charts.congestion_rents,
        "The congestion rents that vary most. A negative rent is a flow towards a lower price.",
    )
    yield chart(
        charts.flowgate_prices,
        f"The flowgate prices that vary most: what one more {unit} of rating is worth.",
    )
    if "ftr" in study.tables:
        yield from of_rights(study)
        yield chart(charts.ftr_adequacy, "Rights are paid in full while their claims stay below the rent.")


def _spread(study: Study) -> Iterator[str]:
    yield page.heading("Choosing among near equals")
    fewest, cheapest = study.pick("fewest_openings"), study.pick("load_payment")
    yield page.paragraph(f"The fewest openings: {fewest}. The lowest load payment: {cheapest}.")
    table = study.table("spread").head(10)
    columns = {
        "participant": [wording.participant(*row) for row in table[["kind", "name"]].itertuples(index=False)]
    }
    columns |= {
        name.replace("_", " "): list(table[name].map(money)) for name in ("least_paid", "most_paid", "spread")
    }
    yield page.table(pd.DataFrame(columns))


def of_rights(study: Study) -> Iterator[str]:
    yield page.heading("Financial transmission rights")
    table = study.table("ftr")
    text = (
        "Rights are sold on the unswitched grid and paid from the congestion rent after switching. The worst "
        "shortfall is the largest that any simultaneously feasible portfolio could cause."
    )
    if "feasible" in table:
        verdict = "is" if table["feasible"].all() else "is not"
        text += f" The given portfolio {verdict} simultaneously feasible."
    yield page.paragraph(text)
    labels = {"rent": "congestion rent", "payout": "claims", "shortfall": "shortfall"}
    labels |= {"prorating": "paid share", "worst_shortfall": "worst shortfall"}

    def amount(value: float) -> str:
        return "unbounded" if value == math.inf else money(value)

    columns = {
        label: table[name].map(percent if name == "prorating" else amount)
        for name, label in labels.items()
        if name in table
    }
    yield page.table(pd.DataFrame({"case": table["case"], **columns}))


def series_headline(series: SeriesResult, option: str = power_flow.OPTION) -> Iterator[tuple[str, str]]:
    table, ranking = series.table, series.ranking
    shares = zip(wording.ranked_names(ranking.head(5)), ranking["share"], strict=False)
    best = [f"{name} ({share:.0%} of hours)" for name, share in shares]
    ever = counted(len(ranking), "branch is", "branches are")
    if wording.has_equipment(ranking):
        ever = counted(len(ranking), "element is", "elements are")
    yield (
        "What to switch",
        f"{ever} switched at some time, above all {', '.join(best)}." if best else "Nothing.",
    )
    title = sentences.savings_title(series.objective)
    if math.isnan(series.saved):
        yield title, "Unknown: no snapshot was solved both with and without switching."
    else:
        yield title, _series_savings(series)
        yield from _series_relief(series)
    if alone := int((table["cost"].notna() & table["base_cost"].isna()).sum()):
        how = "solved" if series.power_flow.is_ac else "feasible"
        yield (
            "Not in the totals",
            f"{counted(alone, 'snapshot is', 'snapshots are')} {how} only with switching.",
        )
    counts = ", ".join(f"{count:,} {status}" for status, count in table["status"].value_counts().items())
    gap = table["gap"][table["status"] == "feasible"].max()
    text = f"Snapshots: {counts}." + (f" The largest gap is {percent(gap)}." if math.isfinite(gap) else "")
    if unbounded := int((table["gap"] == math.inf).sum()):
        text += f" {counted(unbounded, 'has', 'have')} no bound."
    for name, words in series.consequences():
        yield (
            "Changes of overloads" if name == "overloads" else name.capitalize(),
            f"{words[0].upper()}{words[1:]}.",
        )
    yield "How sure that is", text
    yield from power_flow.series_facts(series, option)


def _series_savings(series: SeriesResult) -> str:
    span = counted(int(series.table["saved"].notna().sum()), "snapshot", "snapshots")
    unit = series.objective.unit(series.power_flow)
    unit = unit and f" {unit}h"
    what = "an overload of " if unit else "redispatch costs " * series.objective.pays_redispatch
    before, after, savings = series.base_cost, series.cost, series.savings
    penalty = " These figures include the penalty for overload, which nobody pays." * bool(
        series.overload_cost
    )
    if not math.isnan(series.base_bill - series.bill):
        before, after, savings = series.base_bill, series.bill, series.bill_savings
        penalty = sentences.penalty_sentence(series)
    text = f"{money(before - after)}{unit} ({percent(savings)}) over {span}: "
    text += f"{what}{money(after)}{unit} against {money(before)} unswitched."
    if series.switching_cost:
        text += f" Switching itself {'counts as' if unit else 'costs'} {money(series.switching_cost)}{unit}."
    return text + penalty


def _series_relief(series: SeriesResult) -> Iterator[tuple[str, str]]:
    table = series.table[series.table["saved"].notna()]
    if "overload" in table:
        before, after = (int((table[name] > 0).sum()) for name in ("base_overload", "overload"))
        text = (
            f"{money(series.overload)} {series._overload_unit} in {counted(after, 'snapshot', 'snapshots')}"
        )
        text += f", against {money(series.base_overload)} in {before:,} unswitched."
        yield "Overloads", text
    if "redispatch_up" in table:
        up, down = (money(table[name].sum()) for name in ("redispatch_up", "redispatch_down"))
        yield "Redispatch", f"With switching, units move {up} MWh up and {down} down."


def of_series(series: SeriesResult, warned: list[str]) -> Iterator[str]:
    yield page.facts([*series_headline(series), *opening.warning_rows(warned, Names())])
    yield page.heading("Savings")
    yield page.figure(
        partial(relief.savings_duration, series), "The hours, sorted by what switching saves in them."
    )
    if "overload" in series.table:
        yield page.heading("Overloads before and after")
        yield page.figure(
            partial(relief.overload_over_time, series), "The overload in each snapshot, over all branches."
        )
    if len(carriers := series.by_carrier):
        yield from (page.heading("Redispatch"), page.paragraph("By carrier, in MWh and money:"))
        yield page.table(text_tables.carrier_table(carriers))
    one, many = ("element", "elements") if wording.has_equipment(series.ranking) else ("branch", "branches")
    yield page.heading(f"The {many} that matter")
    size = relief.status_size(len(series.ranking))
    yield page.figure(
        partial(relief.branch_status, series),
        f"When each {one} is switched, the most profitable first.",
        size,
    )
    yield page.table(text_tables.ranking_table(series), left=3)
    yield page.paragraph(
        f"{many.capitalize()} that are switched together share the savings equally; alone, each may save "
        "more or less."
    )
    if len(failed := series.failed):
        yield page.heading("Snapshots with no solution")
        yield page.table(
            pd.DataFrame(
                {
                    "snapshot": list(failed.index),
                    "outcome": failed["status"].to_numpy(),
                    "why": failed["message"].to_numpy(),
                }
            ),
            left=3,
        )
