"""The answer in sentences, the same in the terminal and in the report."""

import math

from pp_switching.core.objective import Objective
from pp_switching.core.tables import OVERLOADED, overload_changes
from pp_switching.core.totals import Totals
from pp_switching.market.figures import (
    busbar_prices,
    is_switched_at_all,
)
from pp_switching.market.settlement import total
from pp_switching.report import wording
from pp_switching.report.wording import amount, counted, money, percent
from pp_switching.result import REDISPATCH, Result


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


def savings_title(objective: Objective) -> str:
    return "What it relieves" if not objective.has_prices else "What it saves"


def savings_sentence(result: Result) -> str:
    """Of the bill. A penalty for overload has a sentence of its own."""
    name, is_money, span = result.objective.measure, result.objective.has_prices, wording.period(result.data)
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
        return f"{branches} overloaded, by {money(overload)} {wording.overload_unit(data)} in all"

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
        return f"units move {money(up)} {wording.power_unit(result.data)} up and {money(down)} down"

    if before is None or before is after:
        return f"For this topology, {side(after)}."
    return f"Before switching, {side(before)}. After it, {side(after)}."
