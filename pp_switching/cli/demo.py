"""What `pp-switching demo` solves when it is given no options, and how it tells the answer."""

import copy
import itertools
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import pp_switching as pps
from pp_switching import cases
from pp_switching.cli.printing import columns, paragraph
from pp_switching.operation.names import Names
from pp_switching.operation.plan import SwitchingPlan
from pp_switching.operation.security import SecurityCheck
from pp_switching.report import sentences, wording
from pp_switching.result import Result
from pp_switching.results.ac_check import AcCheck

_LOAD_LEVEL = 0.75
TITLE = f"The congested 118-bus grid at {100 * _LOAD_LEVEL:.0f} % of its load"
OPTIONS: dict[str, Any] = {
    "max_open": 3,
    "splittable": "all",
    "contingencies": "n-1-meshed",
    "overload_cost": 100.0,
    "new_bridges": False,
    "work_limit": 150,  # gives the same answer on any machine
    "time_limit": 15.0,
}
_QUESTION = (
    f"Which {OPTIONS['max_open']} openings or busbar splits make it cheapest to run, if it must survive the "
    f"outage of any one line? Each MW of overload has a penalty of {OPTIONS['overload_cost']:.0f} per hour."
)


def network() -> Any:
    net = cases.ieee118_for_ac()
    net.load[["p_mw", "q_mvar"]] *= _LOAD_LEVEL
    return net


def report_path() -> str:
    """A name that is not taken: in the working folder, or in a temporary one if that is read-only."""
    folder = Path() if os.access(".", os.W_OK) else Path(tempfile.mkdtemp(prefix="pp-switching-"))
    paths = (folder / f"demo-report{f'-{number}' * (number > 1)}.html" for number in itertools.count(1))
    return str(next(path for path in paths if not os.path.lexists(path)))


def answer(after: Result, checks: dict[str, Any], names: Names) -> str:
    parts = [paragraph(_QUESTION)]
    if "plan" in checks:
        parts.append(_steps(names, after, checks["plan"]))
    parts.append(paragraph(f"{sentences.savings_sentence(after)} {sentences.certainty_sentence(after)}"))
    if "check_security" in checks:
        parts.append(paragraph(_after_outages(checks["check_security"])))
    if "check_ac" in checks:
        parts.append(paragraph(_in_ac(checks["check_ac"])))
    return "\n\n".join(parts)


def outages_in_ac(net: Any, before: Result, check: SecurityCheck, names: Names) -> str:
    """What the DC answer does after outages in AC, and the worst outage that one action clears without it."""
    unswitched, switched = check.summary["max_loading"]
    verdict = (
        "After outages, in AC and with the generators' reactive limits: "
        f"{'secure' if check.secure else 'not secure, which the DC model cannot see'}. The highest loading "
        f"goes from {unswitched:.0f} % to {switched:.0f} %, and {len(check.newly_diverged)} outages lose "
        "their AC solution."
    )
    pps.apply(whole := copy.deepcopy(net), before)
    allowed = {name: OPTIONS[name] for name in ("contingencies", "splittable")}
    table = pps.remedies(whole, top=1, power_flow="ac", threads=1, **allowed)
    cleared = table[table["cleared"]]
    counts = (
        f"An operator can also leave the grid whole, and switch after an outage. In AC, {len(table)} outages "
        f"overload the unswitched grid, and a single action clears {len(cleared)} of them."
    )
    parts = [paragraph(verdict), paragraph(counts)]
    for worst in cleared.head(1).to_dict("records"):
        remedy = (
            f"split bus {worst['action']['bus']}, moving {_moved(names, worst['action'])}"
            if worst["kind"] == "split"
            else f"open line {names.name(worst['action'])}"
        )
        parts.append(
            f"Outage: line {names.name(worst['outage'])} trips, and a line is loaded to "
            f"{worst['loading']:.0f} %.\nRemedy: {remedy}. The highest loading falls to "
            f"{worst['loading_after']:.0f} %."
        )
    return "\n\n".join(parts)


def _moved(names: Names, split: Mapping[str, Any]) -> str:
    return ", ".join(str(names.name(element)).split(" at ")[0] for element in split["moved"])


def _steps(names: Names, result: Result, plan: SwitchingPlan) -> str:
    steps, splits = plan.steps, {split.bus: split for split in result.splits}
    if steps.empty:
        return "Switch nothing."

    def action(table: str, label: int) -> tuple[str, str]:
        if table != "bus":
            return f"open line {names.name((table, label))}", ""
        return f"split bus {label}", _moved(names, splits[label])

    words, moved = zip(*(action(*element) for element in steps["branch"]), strict=True)
    worth = steps["cost"].shift(fill_value=result.base_cost) - steps["cost"]
    table = {
        "step": steps["step"],
        "action": words,
        "moved to the second busbar": moved,
        "fall per hour": worth.map(wording.money),
        "cost plus penalty": steps["cost"].map(wording.money),
    }
    return f"{sentences.action_sentence(result)}, in this order:\n{columns(pd.DataFrame(table), left=3)}"


def _after_outages(check: SecurityCheck) -> str:
    before, after = check.summary.to_dict("records")
    return (
        f"After outages, in DC: {'secure' if check.secure else 'not secure'}. Of {after['outages']} line "
        f"outages, {before['insecure_outages']} overload the unswitched grid and "
        f"{after['insecure_outages']} the switched one. The highest loading goes from "
        f"{before['max_loading']:.0f} % to {after['max_loading']:.0f} %. Another {len(check.bridges)} lines "
        "are the only way to some bus, and are left out."
    )


def _in_ac(check: AcCheck) -> str:
    if not check.passed:
        return f"In AC: failed. {'; '.join(check.reasons)}."
    after = check.summary.loc["switched"]
    return (
        "In AC: passed. With all lines in, pandapower's AC power flow of the switched grid shows no new "
        f"violation. The highest loading is {after['max_loading']:.0f} %, and the voltages lie between "
        f"{after['min_voltage']:.3f} and {after['max_voltage']:.3f} pu."
    )
