"""Results as text for a terminal, and as JSON."""

import math
import re
import textwrap
from typing import Any

import pandas as pd

from pp_switching.report import wording
from pp_switching.result import Result

JSON_VERSION = 1
_WIDTH = 100
_ONE_PER_LINE = 12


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


def _actions(result: Result) -> str:
    table = wording.action_table(result)
    cells = [
        plain(
            (
                row["branch"]
                if row["branch"].endswith(f" {row['name']}")
                else f"{row['name']} [{row['branch']}]"
            )
            + (f" in {row['snapshots']} snapshots" if "snapshots" in row else "")
        )
        for row in table.to_dict("records")
    ]
    if result.closed:
        cells = [f"{action} {cell}" for action, cell in zip(table["action"], cells, strict=True)]
    width = max(map(len, cells)) + 3
    across = 1 if len(cells) <= _ONE_PER_LINE else max(_WIDTH // width, 1)
    rows = (cells[start : start + across] for start in range(0, len(cells), across))
    return "\n".join("  " + "".join(cell.ljust(width) for cell in row).rstrip() for row in rows)


def answer(before: Result | None, after: Result) -> str:
    acts = bool(after.opened or after.closed)
    parts = [
        f"{wording.action_sentence(after)}:\n{_actions(after)}"
        if acts
        else f"{wording.action_sentence(after)}.",
        f"{paragraph(wording.savings_sentence(after))}\n{paragraph(wording.certainty_sentence(after))}",
        columns(wording.settlement_table(before, after)),
    ]
    return "\n\n".join(parts)


def number(value: float) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else None


def as_json(before: Result | None, after: Result) -> dict[str, Any]:
    branches = [*after.opened, *after.closed]
    rows = wording.action_table(after).to_dict("records")
    actions = [
        {"table": table, "label": label, "name": row["name"]}
        for (table, label), row in zip(branches, rows, strict=True)
    ]

    def settlement(result: Result) -> dict[str, float | None]:
        return {str(term): number(value) for term, value in result.settlement.items()}

    figures = ("cost", "base_cost", "savings", "switching_cost", "bound", "gap")
    return {
        "format_version": JSON_VERSION,
        "status": after.status,
        **{name: number(getattr(after, name)) for name in figures},
        "opened": actions[: len(after.opened)],
        "closed": actions[len(after.opened) :],
        "settlement": settlement(after),
        "base_settlement": None if before is None else settlement(before),
        "seconds": after.stats["seconds"],
        "interrupted": bool(after.stats["interrupted"]),
    }
