"""The model behind an answer in words, for the terminal and the report: DC, or AC and its state."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pp_switching.core.tables import OVERLOADED
from pp_switching.errors import listing
from pp_switching.market.figures import ac_state, loading
from pp_switching.report import wording
from pp_switching.report.wording import counted, figure, money
from pp_switching.result import Result
from pp_switching.series import SeriesResult

FLAG = "--power-flow ac"
OPTION = f'power_flow="ac", or {FLAG} on the command line'
_NAMED = 6


def dc_sentence(option: str) -> str:
    """`option` is how the reader would ask for AC."""
    return f"These figures are those of the DC model, which has no voltages. For AC, use {option}."


def _ac_sentence(losses: float, unit: str, least: float, most: float) -> str:
    return (
        f"These figures are those of the AC model. The losses are {money(losses)} {unit}, and the voltages "
        f"lie between {figure(least, 3)} and {figure(most, 3)} per unit."
    )


def facts(result: Result, option: str = OPTION) -> Iterator[tuple[str, str]]:
    if result.power_flow.is_ac:
        losses, least, most = ac_state(result).values()
        yield "Power flow", _ac_sentence(losses, wording.power_unit(result.data), least, most)
    else:
        yield "Power flow", dc_sentence(option)
    for name, words in result._consequences():
        if name != "overloads":  # see `sentences.overload_sentence`
            yield name.capitalize(), f"{words[0].upper()}{words[1:]}."
    if assumed := result.assumed:
        yield "What was assumed", " ".join(assumed)


def series_facts(series: SeriesResult, option: str) -> Iterator[tuple[str, str]]:
    table = series.table
    if not series.power_flow.is_ac:
        yield "Power flow", dc_sentence(option)
    elif "losses" not in table:
        yield "Power flow", "The run was in AC."
    else:
        least, most = table["min_voltage"].min(), table["max_voltage"].max()
        yield "Power flow", _ac_sentence(table["losses"].sum(), "MWh", least, most)
    if "outages_checked" in table:
        checked, diverged = (int(table[f"outages_{name}"].sum()) for name in ("checked", "diverged"))
        text = f"Over all snapshots, an AC power flow checked {counted(checked, 'outage', 'outages')}."
        if diverged:
            flows = "unknown" if series.objective.fixed_dispatch else "a linear estimate"
            text += f" It does not converge after {diverged:,} more, whose flows are {flows}."
        yield "Outages", text
    if series.assumed:
        yield "What was assumed", " ".join(series.assumed)


def outage_sentence(result: Result) -> str:
    if result.power_flow.is_ac:
        return _ac_outage_sentence(result)
    if result.outages is None or not result.outages.count:
        return "No outage was checked."
    outages = counted(result.outages.count, "outage", "outages")
    if result.overload > OVERLOADED:
        return f"The overloads are the worst over normal operation and {outages}."
    return f"In the DC model, the dispatch survives each of {outages}."


def _ac_outage_sentence(result: Result) -> str:
    table = result.checked_outages
    checked, screened = (int((table["check"] == name).sum()) for name in ("checked", "screened"))
    text = f"An AC power flow checked {checked:,} of {counted(len(table), 'outage', 'outages')}"
    text += ", counted in each snapshot." if result.data.sizes["snapshot"] > 1 else "."
    if checked and result.overload > OVERLOADED:
        text += " The overloads are the worst over these and normal operation."
    elif checked:
        text += " The dispatch keeps the ratings after each of these."
    if screened:
        text += f" {counted(screened, 'was', 'were')} screened out in DC."
    if len(diverged := table["outage"][table["check"] == "diverged"]):
        names = list(dict.fromkeys(map(wording.element_namer(result.data), diverged)))
        text += (
            f" The power flow does not converge after the loss of {listing(names, _NAMED)}: the "
            "voltage may collapse, and the flows then are "
            + ("unknown." if result.objective.fixed_dispatch else "a linear estimate.")
        )
    return text


def state_table(
    before: Result | None, after: Result, sides: tuple[str, str] = ("unswitched", "switched")
) -> pd.DataFrame:
    """Of AC results in normal operation, as text."""

    def column(result: Result) -> list[str]:
        losses, least, most = ac_state(result).values()
        is_rated = np.isfinite(result.data["limit"].to_numpy()).any()
        highest = 100 * loading(result.data).max() if is_rated else math.nan
        return [money(losses), figure(least, 3), figure(most, 3), figure(highest)]

    labels = [f"Losses ({wording.power_unit(after.data)})", "Lowest voltage (pu)", "Highest voltage (pu)"]
    known = {
        side: column(result)
        for side, result in zip(sides, (before, after), strict=True)
        if result is not None
    }
    return pd.DataFrame({"AC power flow": [*labels, "Highest loading (%)"], **known})
