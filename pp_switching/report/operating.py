"""The report's sections on outages, the AC power flow and the order of actions."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from pp_switching.errors import InputError
from pp_switching.operation.ac import AcCheck
from pp_switching.operation.plan import SwitchingPlan
from pp_switching.operation.security import SecurityCheck
from pp_switching.report import page, power_flow, wording
from pp_switching.report.overloaded import linker, place_id
from pp_switching.report.ratings import Ratings
from pp_switching.report.wording import counted, figure, money, percent
from pp_switching.result import Result

Check = AcCheck | SecurityCheck | SwitchingPlan
_SUMMARY = {
    "converged": ("Converged", None),
    "outages": ("Outages taken", 0),
    "islanding": ("Outages that cut off a bus", 0),
    "insecure_outages": ("Outages with a violation", 0),
    "diverged": ("Outages without convergence", 0),
    "overloads": ("Overloads", 0),
    "voltage_violations": ("Voltage violations", 0),
    "max_loading": ("Highest loading (%)", 1),
    "min_voltage": ("Lowest voltage (pu)", 3),
    "max_voltage": ("Highest voltage (pu)", 3),
    "losses": ("Losses (MWh)", 1),
    "loss_cost": ("Cost of the losses", 2),
    "total_cost": ("Cost with losses", 2),
    "penalty": ("Penalty for overload, not paid", 2),
    "ac_cost": ("Optimised in AC", 2),
}


def require_checks(checks: list[Any]) -> None:
    for check in checks:
        if not isinstance(check, Check):
            raise InputError(
                f"checks takes results of check_ac, check_security or switching_plan, "
                f"not {type(check).__name__}. Call the check, and pass what it returns."
            )


def verdict(result: Result, checks: list[Check]) -> str:
    """What was checked beyond the power flow of the intact grid, and what was not."""
    outages = [] if result.outages is None else [power_flow.outage_sentence(result)]
    ac = "No AC power flow was run." if not result.power_flow.is_ac else ""
    if screening := result.stats.get("ac_check"):
        ac = (
            "It adds no violation in an AC power flow."
            if screening["converged"]
            else "The AC power flow does not converge."
        )
    for check in checks:
        if isinstance(check, SecurityCheck):
            before, after = check.summary["insecure_outages"]
            model = f"the {check.power_flow.upper()} model"
            ac = "" if check.power_flow.is_ac and ac.startswith("No AC") else ac
            outages.append(
                f"It passes the N-1 check in {model}."
                if check.secure
                else f"It fails the N-1 check in {counted(int(after), 'outage', 'outages')} "
                f"of {model} (the unswitched grid in {before:,.0f})."
            )
        elif isinstance(check, AcCheck):
            ac = "It adds no violation in an AC power flow." if check.passed else "It fails the AC check."
            ac = f"{ac} {_reoptimized(check)}".rstrip()
    said = " ".join(outages) or "Outages were not checked."
    return f"Flows are those of the {result.power_flow.upper()} model. {said} {ac}".rstrip()


def sections(result: Result, checks: list[Check], ratings: Ratings) -> Iterator[str]:
    name, link = wording.element_namer(result.data), linker(result.data)

    def shown(table: pd.DataFrame, elements: list[str], digits: dict[str, int]) -> pd.DataFrame:
        text = {column: table[column].map(link) for column in elements}
        text |= {
            column: table[column].map(lambda value, d=d: figure(value, d)) for column, d in digits.items()
        }
        table = table.assign(**text)
        return (
            table.drop(columns="snapshot", errors="ignore") if result.data.sizes["snapshot"] == 1 else table
        )

    is_money, unit = result.objective.has_prices, result.power_flow.rating_unit
    if result.outages is not None and is_money:
        yield page.heading("Limits that bind after an outage")
        binding = shown(
            result.binding_outages.sort_values("price", ascending=False), ["outage", "branch"], {"price": 2}
        )
        yield page.table(
            binding.rename(columns={"price": f"price per {unit}h"}), binding.shape[1] - 1
        ) or page.paragraph("None.")
    if (screening := result.stats.get("ac_check")) and screening["rejected"]:
        yield page.heading("Topologies that the AC check rejected")
        rows = [
            (
                ", ".join(
                    [
                        *map(name, [*each["opened"], *each["closed"], *each.get("splits", ())]),
                        *(f"tap of {name(element)}" for element, _ in each.get("taps", ())),
                    ]
                ),
                "; ".join(each["reasons"]),
                money(each["cost"]),
            )
            for each in screening["rejected"]
        ]
        yield page.table(
            pd.DataFrame(rows, columns=["switched", "why", wording.heading(result.objective, result.data)]),
            left=2,
        )
    for check in checks:
        if isinstance(check, SwitchingPlan):
            yield from _plan(check, shown, "overload" in result.data)
        elif isinstance(check, SecurityCheck):
            yield from (page.heading(f"N-1 check in {check.power_flow.upper()}"), _summary(check.summary))
            if check.new_bridges:
                yield page.paragraph(
                    f"Outages that now cut off a bus: {', '.join(map(name, check.new_bridges))}."
                )
            units = {"unswitched": "unswitched (%)", "switched": "switched (%)", "limit": "limit"}
            table = shown(check.violations, ["outage", "branch"], {"unswitched": 1, "switched": 1})
            table = table.assign(limit=ratings.of_check(check)).rename(columns=units)
            yield page.table(table, table.shape[1] - 3)
            table = shown(check.voltage_violations, ["outage", "bus"], dict.fromkeys(units, 3))
            yield page.table(
                table.rename(columns={name: f"{name} (pu)" for name in units}), table.shape[1] - 4
            )
        else:
            yield page.heading("AC check")
            if not check.converged:
                yield page.paragraph("The power flow of the switched grid does not converge.")
            elif result.objective.settles_market and not result.power_flow.is_ac:
                yield page.paragraph(_after_losses(check))
            if optimised := _reoptimized(check):
                yield page.paragraph(optimised)
            unpriced = ["loss_cost", "total_cost"] * bool(check.summary["total_cost"].isna().all())
            yield _summary(check.summary.drop(columns=unpriced))
            table = shown(
                check.violations, ["element"], dict.fromkeys(("limit", "unswitched", "switched"), 3)
            )
            if len(table):
                yield page.paragraph("Violations, with loadings in percent and voltages per unit:")
                yield page.table(table, table.shape[1] - 4)


def _after_losses(check: AcCheck) -> str:
    before, after = map(figure, check.summary["losses"])
    text = (
        f"The losses go from {before} to {after} MWh. Each branch's loss is priced at the mean LMP of its "
        "ends, in the grid in which it occurs, and the dispatch is not solved again. "
    )
    if not math.isnan(check.net_savings):
        lossless, lossy = percent(check.savings), percent(check.net_savings)
        return f"{text}The savings are then {lossless} before losses and {lossy} after."
    if "penalty" in check.summary and (check.summary["penalty"] > 0).any():
        text += "Where a branch is overloaded, the LMPs hold its penalty and are no price of energy. "
    return f"{text}The savings after losses are not known. check_ac with reoptimize=True gives those in AC."


def _reoptimized(check: AcCheck) -> str:
    if "ac_cost" not in check.summary:
        return ""
    if unsolved := " or the ".join(check.summary.index[check.summary["ac_cost"].isna()]):
        return f"The AC OPF finds no solution for the {unsolved} grid."
    loss = ", so switching does harm" * bool(check.ac_savings < 0)
    scope = " in cost plus penalty" * ("penalty" in check.summary)
    return f"With the dispatch optimised in AC, the savings{scope} are {percent(check.ac_savings)}{loss}."


def _summary(summary: pd.DataFrame) -> str:
    rows = [
        (
            label + ", with the penalty" * (column == "ac_cost" and "penalty" in summary),
            *(
                ("yes" if value else "no") if digits is None else figure(value, digits)
                for value in summary[column]
            ),
        )
        for column, (label, digits) in _SUMMARY.items()
        if column in summary
    ]
    return page.table(pd.DataFrame(rows, columns=["", *summary.index]))


def _plan(plan: SwitchingPlan, shown: Any, is_priced: bool) -> Iterator[str]:
    if not len(plan.steps):
        return
    yield page.heading("Order of actions")
    joint = " Actions with the same step number must go together." if plan.together else ""
    promise = "After each step and its redispatch the grid is within its limits."
    if is_priced:
        promise = "Ratings may be passed in this run, so a step can leave branches overloaded."
    yield page.paragraph(promise + joint)
    figures = {"redispatch": "redispatch (MW)", "loading_before_redispatch": "loading before it (%)"}
    figures |= {"loading": "after it (%)", "angle": "angle across the breaker (°)"}
    steps = shown(plan.steps, [], dict.fromkeys(figures, 1)).assign(
        savings=plan.steps["savings"].map(percent)
    )
    steps["name"] = [
        page.link(name, place_id(one)) for name, one in zip(steps["name"], steps["branch"], strict=True)
    ]
    labels = {"savings": "savings so far", **figures}
    if "bill" in steps:
        steps = steps.assign(bill=steps["bill"].map(money), penalty=steps["penalty"].map(money))
        labels = {"bill": "cost after it", "penalty": "penalty after it", **figures}
    yield page.table(steps[["step", "action", "name", *labels]].rename(columns=labels), left=3)
