"""Results as text for a terminal, and as JSON."""

import json
import math
import re
import textwrap
from typing import Any

import pandas as pd

from pp_switching.adapters.elements import TRANSFORMERS
from pp_switching.core import values
from pp_switching.core.grid import element_id
from pp_switching.core.tables import branch_name
from pp_switching.errors import listing
from pp_switching.market.figures import (
    ac_state,
    bus_name,
    busbar_prices,
    contingency_id,
    is_switched_at_all,
    moved_units,
    with_label,
)
from pp_switching.operation import ActionList, SwitchingPlan
from pp_switching.operation.names import Names
from pp_switching.report import overloaded, power_flow, sentences, text_tables, wording
from pp_switching.report.ratings import Ratings
from pp_switching.report.remedies import basis, percent, summary
from pp_switching.result import SUMMARY_FIGURES, Result

JSON_VERSION = 1
_WIDTH = 100
_ONE_PER_LINE = 12
_MOST_ROWS = 10
_NO_NAMES = Names()
# The keys of the JSON's rows that hold elements, and the keys that their names get.
_NAME_KEYS = {
    key: f"{key}_name"
    for key in ("branch", "worst_branch", "worst_branch_after", "element", "outage", "contingency")
}
_NAME_KEYS |= {key: f"{key}_names" for key in ("moved", "opened", "closed", "switches")}


def plain(text: object) -> str:
    """Names from a file must not steer the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(text))


def paragraph(text: str) -> str:
    return textwrap.fill(plain(text), _WIDTH, break_on_hyphens=False)


def columns(table: pd.DataFrame, left: int = 1) -> str:
    """The first `left` columns are aligned to the left, the rest to the right."""
    rows = [[plain(cell) for cell in row] for row in [table.columns, *table.itertuples(index=False)]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = [str.ljust if place < left else str.rjust for place in range(len(widths))]
    lines = (
        "   ".join(side(cell, width) for side, cell, width in zip(sides, row, widths, strict=True))
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def _actions(result: Result, names: Names) -> str:
    parts = [_branches(result)] if result.opened or result.closed else []
    parts += [
        textwrap.fill(
            plain(words), _WIDTH, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False
        )
        for words in _split_sentences(result, names)
    ]
    if len(taps := text_tables.tap_table(result)):
        if names.are_identifiers:
            taps["name"] = [names.name(element) for element, _, _ in result.moved_taps]
        parts.append(textwrap.indent(columns(taps, left=2), "  "))
    if result.curative_actions:
        table = text_tables.curative_table(result, names.reworded)
        parts.append(textwrap.indent(columns(table, left=2), "  "))
    return "\n".join(parts)


def _split_sentences(result: Result, names: Names) -> list[str]:
    by_label = result.actions.query("action == 'split'")["description"]
    return sentences.split_sentences(result, list(map(names.described, result.splits, by_label)))


def _branches(result: Result) -> str:
    table = text_tables.action_table(result)
    cells = [
        plain(with_label(row["name"], row["branch"]))
        + (f" in {row['snapshots']} snapshots" if "snapshots" in row else "")
        for row in table.to_dict("records")
    ]
    if result.closed or result.splits:
        cells = [f"{action} {cell}" for action, cell in zip(table["action"], cells, strict=True)]
    width = max(map(len, cells)) + 3
    across = 1 if len(cells) <= _ONE_PER_LINE else max(_WIDTH // width, 1)
    rows = (cells[start : start + across] for start in range(0, len(cells), across))
    return "\n".join("  " + "".join(cell.ljust(width) for cell in row).rstrip() for row in rows)


def answer(before: Result | None, after: Result, names: Names = _NO_NAMES) -> str:
    parts = [
        f"{sentences.action_sentence(after)}:\n{_actions(after, names)}"
        if is_switched_at_all(after)
        else f"{sentences.action_sentence(after)}.",
        f"{paragraph(sentences.savings_sentence(after))}\n{paragraph(sentences.certainty_sentence(after))}",
    ]
    (_, model), *assumed = power_flow.facts(after, power_flow.FLAG)
    parts.append("\n".join(map(paragraph, [model, *(f"{name}: {text}" for name, text in assumed)])))
    if len(frontier := text_tables.frontier_table(after)) > 2:
        parts.append(f"The best found with at most so many actions:\n{columns(frontier, left=0)}")
    if "overload" in after.data:
        parts.append(_overloads(after, Ratings(after, names)))
    if after.objective.pays_redispatch:
        sentence, table = (
            sentences.redispatch_sentence(before, after),
            text_tables.redispatch_table(before, after),
        )
        parts.append(_introduced(sentence, table.head(_MOST_ROWS), 1, len(table)))
    if len(after.by_carrier) > 1:
        parts.append(carriers(after.by_carrier))
    if after.power_flow.is_ac:
        parts.append(columns(power_flow.state_table(before, after)))
    if after.objective.settles_market:
        parts.append(columns(text_tables.settlement_table(before, after)))
    if after.outages is not None:
        binding = wording.counted(len(after.binding_outages), "limit binds", "limits bind")
        text = power_flow.outage_sentence(after)
        if "overload" not in after.data:
            text += f" After {'the outages' if after.power_flow.is_ac else 'them'}, {binding}."
        if bridges := after.outages.bridges_left_out:
            listed = listing(list(map(names.words, bridges)), _MOST_ROWS // 2)
            text += f" The outages of bridges, whose loss splits the unswitched grid, are left out: {listed}."
        parts.append(paragraph(text))
    if screening := after.stats.get("ac_check"):
        parts.append(_rejections(screening["rejected"], after, names))
    return "\n\n".join(parts)


def _overloads(result: Result, ratings: Ratings) -> str:
    table, count = overloaded.text_table(result, ratings, _MOST_ROWS)
    sentence = sentences.overload_sentence(result) + overloaded.currents_sentence(result, ratings) * (
        count > 0
    )
    return _introduced(sentence, table, table.shape[1] - 2, count)


def carriers(table: pd.DataFrame) -> str:
    return f"The redispatch by carrier, in MWh and money:\n{columns(text_tables.carrier_table(table))}"


def checks(made: dict[str, Any], names: Names) -> str:
    texts = (
        repr(check) if isinstance(check, SwitchingPlan) else names.reworded(repr(check))
        for check in made.values()
    )
    return "\n\n".join("\n".join(map(plain, text.split("\n"))) for text in texts)


def where_written(written: ActionList) -> str:
    lines = [plain(f"The actions are in {written.path}.")]
    if written.powsybl_path is not None:
        lines.append(plain(f"PowSyBl's action list is in {written.powsybl_path}."))
    return "\n".join([*lines, paragraph(written.note)])


def _introduced(sentence: str, shown: pd.DataFrame, left: int, count: int) -> str:
    """`shown` has the first of `count` entries."""
    lines = [paragraph(sentence)]
    if count:
        lines.append(columns(shown, left))
    if count > _MOST_ROWS:
        lines.append(f"and {count - _MOST_ROWS:,} more, which --json lists")
    return "\n".join(lines)


def remedies(table: pd.DataFrame, with_snapshots: bool, names: Names = _NO_NAMES) -> str:
    """Each outage is named in its first row only."""
    words = "\n".join(map(paragraph, (summary(table, with_snapshots), basis(table))))
    if not len(table):
        return words
    is_first, helps = table["rank"] == 1, table["action"].notna()
    text = {"snapshot": table["snapshot"].map(wording.moment).where(is_first, "")} if with_snapshots else {}
    text["outage"] = table["outage"].map(contingency_id).map(names.reworded).where(is_first, "")
    worst = [names.reworded(element_id(branch)) if branch else "" for branch in table["worst_branch"]]
    text["most loaded"] = pd.Series(worst, table.index).where(is_first, "")
    text["cleared"] = table["cleared"].map({True: "yes", False: "no"})
    text["loading"] = table["loading"].map(percent).where(is_first, "")
    text["after"] = table["loading_after"].map(percent).where(helps, "")
    text[f"overload ({table.attrs['power_flow'].rating_unit})"] = (
        table["overload"].map(_overload).where(is_first, "")
    )
    text["left"] = table["overload_after"].map(_overload).where(helps, "")
    lines = columns(pd.DataFrame(text), len(text) - 4).split("\n")
    width, described = max(map(len, lines)), ["remedy", *map(plain, table["description"])]
    rows = (f"{line:<{width}}   {remedy}" for line, remedy in zip(lines, described, strict=True))
    return "\n".join([*rows, "", words])


def recurring(table: pd.DataFrame) -> str:
    """Of the remedies for several hours."""
    steps = [
        frozenset(
            (one["name"] or one["label"], one["action"], one["action"] == "tap" and one["after"])
            for one in row
        )
        for row in table["operations"]
    ]
    rows = table.assign(steps=steps)[table["hours_listed"] > 1].drop_duplicates(["outage", "steps"])
    if not len(rows):
        return "No remedy is listed for the same outage in more than one hour."
    rows = rows.sort_values(["hours_cleared", "hours_listed"], ascending=False, kind="stable")
    text = {"outage": rows["outage"].map(contingency_id), "remedy": rows["operations"].map(_operations)}
    text |= {name: rows[f"hours_{name}"] for name in ("overloaded", "listed", "cleared")}
    return _introduced(
        "These remedies recur, in so many hours:", pd.DataFrame(text).head(_MOST_ROWS), 2, len(rows)
    )


def _operations(rows: list[dict[str, Any]]) -> str:
    return ", ".join(
        f"{row['action']} {row['name'] or element_id((row['table'], row['label']))}" for row in rows
    )


def _overload(value: float) -> str:
    return "no convergence" if value == math.inf else wording.money(value)


def _rejections(rejected: list[dict[str, Any]], result: Result, names: Names) -> str:
    text = f"The AC check rejected {wording.counted(len(rejected), 'topology', 'topologies')}."
    for cheapest in rejected[:1]:
        text += f" The best, at {wording.amount(cheapest['cost'], result)}: {'; '.join(cheapest['reasons'])}."
    return paragraph(names.reworded(text))


def _records(table: pd.DataFrame) -> Any:
    return json.loads(table.to_json(orient="records", date_format="iso", default_handler=str))


def _checks_as_json(result: Result, checks: dict[str, Any]) -> dict[str, Any]:
    found = {}
    if result.outages is not None:
        found["binding_outages"] = _records(result.binding_outages)
    if screening := result.stats.get("ac_check"):
        found["ac_rejected"] = _records(pd.DataFrame(screening["rejected"]))
    if (ac := checks.get("check_ac")) is not None:
        verdict = {"passed": bool(ac.passed), "net_savings": number(ac.net_savings)}
        if "ac_cost" in ac.summary:
            before, after = map(number, ac.summary["ac_cost"])
            verdict |= {"ac_savings": number(ac.ac_savings), "ac_cost": after, "base_ac_cost": before}
        found["check_ac"] = verdict | {"violations": _records(ac.violations)}
    if (security := checks.get("check_security")) is not None:
        found["check_security"] = {
            "secure": bool(security.secure),
            "power_flow": security.power_flow,
            "violations": _records(security.violations),
            "voltage_violations": _records(security.voltage_violations),
        }
    if (plan := checks.get("plan")) is not None:
        found["plan"] = _records(plan.steps)
    return found


def number(value: float) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else None


def _with_names(value: Any, names: Names) -> Any:
    """Each key that holds an element, or a list of them, gains a key with the names."""
    if isinstance(value, list):
        return [_with_names(part, names) for part in value]
    if not isinstance(value, dict):
        return value
    named = {
        _NAME_KEYS[key]: names.nested(part)
        for key, part in value.items()
        if key in _NAME_KEYS and (part is None or isinstance(part, list | tuple))
    }
    return {key: _with_names(part, names) for key, part in value.items()} | named


def remedies_as_json(table: pd.DataFrame, names: Names = _NO_NAMES) -> dict[str, Any]:
    rows = _records(table)
    for row, action in zip(rows, table["action"], strict=True):
        row["action"], row["name"] = _action_as_json(action, names)
    heading = {"format_version": JSON_VERSION, "power_flow": table.attrs["power_flow"]}
    return heading | {"remedies": _with_names(rows, names)}


def _action_as_json(action: Any, names: Names) -> tuple[Any, Any]:
    """With the name of its element. JSON has no pairs as keys, which taps and redispatch have."""
    if isinstance(action, list):
        parts = [_action_as_json(part, names) for part in action]
        return [part for part, _ in parts], [name for _, name in parts]
    if not isinstance(action, dict):
        return values.plain(action), names.nested(action)
    if "bus" in action:
        return values.plain(action), names.name(("bus", action["bus"]))
    is_tap = next(iter(action))[0] in TRANSFORMERS
    settings = [
        {"table": table, "label": label, "position" if is_tap else "p_mw": value}
        for (table, label), value in action.items()
    ]
    named = list(map(names.name, action))
    return (values.plain(settings[0]), named[0]) if is_tap else (values.plain(settings), named)


def _equipment(result: Result, names: Names) -> dict[str, Any]:
    def one_or_all(numbers: list[float]) -> Any:
        return numbers[0] if len(numbers) == 1 else numbers

    splits = [
        {**split, "name": bus_name(result.data, split.bus)}
        | {"lmp": None if not result.objective.has_prices else list(map(number, prices))}
        for split, prices in zip(result.splits, busbar_prices(result), strict=True)
    ]
    taps = [
        {
            "table": table,
            "label": label,
            "name": names.name((table, label)) or branch_name(result.data, (table, label)),
        }
        | {"before": one_or_all(before), "position": one_or_all(after)}
        for (table, label), before, after in result.tap_settings
    ]
    return {"splits": splits, "taps": taps}


def _in_ac(before: Result | None, after: Result) -> dict[str, Any]:
    if not after.power_flow.is_ac:
        return {}
    return {
        **{name: number(value) for name, value in ac_state(after).items()},
        "base_losses": before and number(before.settlement["losses"]),
        "assumed": list(after.assumed),
        "checked_outages": _records(after.checked_outages),
    }


def as_json(
    before: Result | None,
    after: Result,
    checks: dict[str, Any],
    names: Names = _NO_NAMES,
    written: ActionList | None = None,
) -> dict[str, Any]:
    branches = [*after.opened, *after.closed]
    rows = text_tables.action_table(after).to_dict("records")
    actions = [
        {"table": table, "label": label, "name": row["name"]}
        for (table, label), row in zip(branches, rows, strict=True)
    ]

    def settlement(result: Result | None) -> dict[str, float | None] | None:
        if result is None or not result.objective.has_prices:
            return None
        return {str(term): number(value) for term, value in result.settlement.items()}

    moved = {}
    if after.objective.pays_redispatch:
        moved = {
            "redispatch": _records(moved_units(after)),
            "by_carrier": _records(after.by_carrier.reset_index()),
            "base_redispatch": before and _records(moved_units(before)),
        }
    content = {
        "format_version": JSON_VERSION,
        "status": after.status,
        "objective": after.objective,
        "power_flow": after.power_flow,
        **{name: number(getattr(after, name)) for name in SUMMARY_FIGURES},
        "opened": actions[: len(after.opened)],
        "closed": actions[len(after.opened) :],
        **_equipment(after, names),
        "actions": _records(_action_rows(after, names)),
        "frontier": _records(_frontier_rows(after, names)),
        "overloads": _records(after.overloads),
        "lost_load": _records(after.lost_load),
        "ratings": after.ratings,
        **({"curative": _records(after.curative)} if after.options and after.options.curative else {}),
        **moved,
        **_in_ac(before, after),
        "settlement": settlement(after),
        "base_settlement": settlement(before),
        "seconds": after.stats["seconds"],
        "interrupted": bool(after.stats["interrupted"]),
        **_checks_as_json(after, checks),
    }
    if written is not None:
        content["action_list"] = {"path": str(written.path), "order": written.order, "note": written.note}
        content["action_list"]["powsybl_path"] = written.powsybl_path and str(written.powsybl_path)
    return {key: _with_names(value, names) for key, value in content.items()}


def _action_rows(result: Result, names: Names) -> pd.DataFrame:
    table = result.actions
    splits = table.index[table["action"] == "split"]
    for row, split in zip(splits, result.splits, strict=True):
        table.at[row, "description"] = names.described(split, str(table.at[row, "description"]))
    return table


def _frontier_rows(result: Result, names: Names) -> pd.DataFrame:
    def name(action: Any) -> str | None:
        return names.name(("bus", action["bus"]) if isinstance(action, dict) else action)

    table = result.frontier.reset_index()
    return table.assign(action_names=pd.Series([list(map(name, actions)) for actions in table["actions"]]))
