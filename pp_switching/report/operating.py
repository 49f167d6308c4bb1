"""The report's sections on outages, the AC power flow and the order of actions."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from pp_switching.errors import InputError
from pp_switching.operation.ac import AcCheck
from pp_switching.operation.plan import SwitchingPlan
from pp_switching.operation.security import SecurityCheck
from pp_switching.report import page, power_flow, wording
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
    outages = "Outages were not checked."
    ac = "No AC power flow was run." if not result.power_flow.is_ac else ""
    if result.outages is not None:
        outages = power_flow.outage_sentence(result)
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
            outages = f"It passes the N-1 check in {model}."
            ac = "" if check.power_flow.is_ac and ac.startswith("No AC") else ac
            if not check.secure:
                outages = (
                    f"It fails the N-1 check in {counted(int(after), 'outage', 'outages')} "
                    f"of {model} (the unswitched grid in {before:,.0f})."
                )
        elif isinstance(check, AcCheck):
            ac = "It adds no violation in an AC power flow." if check.passed else "It fails the AC check."
            ac = f"{ac} {_reoptimized(check)}".rstrip()
    return f"Flows are those of the {result.power_flow.upper()} model. {outages} {ac}".rstrip()


def sections(result: Result, checks: list[Check]) -> Iterator[str]:
    name = wording.element_namer(result.data)

    def shown(table: pd.DataFrame, elements: list[str], digits: dict[str, int]) -> pd.DataFrame:
        text = {column: table[column].map(name) for column in elements}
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
    if len(outages := result.checked_outages):
        yield page.heading("Outages in AC")
        yield page.paragraph(power_flow.outage_sentence(result))
        outages = outages.iloc[(outages["check"] != "diverged").argsort(kind="stable")]
        yield page.table(shown(outages, ["outage"], {}), left=3)
    if bridges := result.outages and result.outages.bridges_left_out:
        listed = ", ".join(map(name, bridges))
        yield page.paragraph(f"Outages left out, as they split the unswitched grid too: {listed}.")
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
            yield from (page.heading("N-1 check"), _summary(check.summary))
            if check.new_bridges:
                yield page.paragraph(
                    f"Outages that now cut off a bus: {', '.join(map(name, check.new_bridges))}."
                )
            table = shown(
                check.violations, ["outage", "branch"], dict.fromkeys(("limit", "unswitched", "switched"), 1)
            )
            units = {"unswitched": "unswitched (%)", "switched": "switched (%)"}
            units["limit"] = f"limit ({check.power_flow.rating_unit})"
            yield page.table(table.rename(columns=units), table.shape[1] - 4)
            table = shown(check.voltage_violations, ["outage", "bus"], dict.fromkeys(units, 3))
            yield page.table(
                table.rename(columns={name: f"{name} (pu)" for name in units}), table.shape[1] - 4
            )
        else:
            yield page.heading("AC check")
            lossless, lossy = percent(check.savings), percent(check.net_savings)
            net = f"The savings are {lossless} before losses and {lossy} after."
            if (result.objective.settles_market and not result.power_flow.is_ac) or not check.converged:
                yield page.paragraph(
                    net if check.converged else "The power flow of the switched grid does not converge."
                )
            if optimised := _reoptimized(check):
                yield page.paragraph(optimised)
            yield _summary(check.summary if is_money else check.summary.drop(columns="total_cost"))
            table = shown(
                check.violations, ["element"], dict.fromkeys(("limit", "unswitched", "switched"), 3)
            )
            if len(table):
                yield page.paragraph("Violations, with loadings in percent and voltages per unit:")
                yield page.table(table, table.shape[1] - 4)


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
    labels = {"savings": "savings so far", **figures}
    if "bill" in steps:
        steps = steps.assign(bill=steps["bill"].map(money), penalty=steps["penalty"].map(money))
        labels = {"bill": "cost after it", "penalty": "penalty after it", **figures}
    yield page.table(steps[["step", "action", "name", *labels]].rename(columns=labels), left=3)
