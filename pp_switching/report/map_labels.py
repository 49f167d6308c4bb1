"""What the interactive map says of a branch or a bus under the pointer."""

from collections.abc import Iterable

import pandas as pd

from pp_switching.core.grid import element_id
from pp_switching.report import text_tables, wording
from pp_switching.report.map_state import State, by_state, literal, split_nodes
from pp_switching.result import Result

_MOST_LISTED = 6


def taps(result: Result) -> dict[str, str]:
    """By branch, how its tap moves. That of a three-winding transformer is on all three windings."""
    table, words = text_tables.tap_table(result), {}
    taps = zip(result.moved_taps, table.itertuples(index=False), strict=True)
    for ((kind, label), _, _), (_, _, old, new) in taps:
        what = table.columns[2].replace(" before", "")
        for branch in (kind, *(f"{kind}_{side}" for side in ("hv", "mv", "lv"))):
            words[element_id((branch, label))] = f"change the {what} from {old} to {new}"
    return words


def _sides(states: list[State], texts: Iterable[str]) -> list[str]:
    is_compared = len(states) > 1
    return [
        f"<b>{state.title}:</b> {text}" if is_compared else text
        for state, text in zip(states, texts, strict=True)
        if text
    ]


def labels(
    result: Result, states: list[State], branches: pd.DataFrame, buses: dict[int, list[str]]
) -> tuple[list[str], dict[int, str]]:
    """Of the branches, and by node. They tell of both states, so the buttons leave them alone."""
    named = {node: literal(names[0]) for node, names in buses.items()}
    actions = dict.fromkeys(map(element_id, result.opened), "open it")
    actions |= dict.fromkeys(map(element_id, result.closed), "close it") | taps(result)
    texts, sides = [], by_state(states, branches.index, "text", "open").T
    for (branch, name, *ends), side_texts in zip(branches.itertuples(), sides, strict=True):
        title = f"<b>{literal(name)}</b>" + f" ({literal(branch)})" * (not branch.endswith(f" {name}"))
        start, end = (named.get(node, "the star point") for node in ends)
        lines = [title, f"From {start} to {end}", *_sides(states, side_texts)]
        texts.append("<br>".join(lines + [f"<b>Action:</b> {actions.get(branch)}"] * (branch in actions)))
    name = wording.labelled_namer(result.data)
    splits = dict(zip(split_nodes(result), result.splits, strict=True))
    of_buses = {}
    for node, (_, *fused) in buses.items():
        lines = [f"<b>Bus {named[node]}</b>"]
        lines += _sides(states, (state.node_text[node] for state in states))
        if node in splits:
            lines.append("<b>Action:</b> split it, and move to a second busbar")
            lines += _listed([name(element) for element in splits[node].moved])
        elif fused:
            lines += ["Joined by closed switches to", *_listed(fused)]
        of_buses[node] = "<br>".join(lines)
    return texts, of_buses


def _listed(names: list[str]) -> list[str]:
    rest = len(names) - _MOST_LISTED
    return [f"   {literal(name)}" for name in names[:_MOST_LISTED]] + [f"   and {rest} more"] * (rest > 0)
