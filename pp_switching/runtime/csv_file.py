"""CSV files that a spreadsheet reads as they were written."""

import csv
import re
from pathlib import Path

import pandas as pd

from pp_switching.runtime.atomic import drafted

_MONTH = r"(0?[1-9]|1[0-2])"
_REWRITTEN_BY_SPREADSHEETS = re.compile(
    rf"""\s*[=+\-@].* | [\t\r].*                            # formulas
    | {_MONTH}[-/.]\d{{1,4}} | \d{{1,4}}[-/.]{_MONTH} | \d+([-/.]\d+){{2}}  # dates
    | 0\d+ | \d+[eE]\d+ | \d{{12,}}                           # numbers that lose digits
    """,
    re.VERBOSE | re.DOTALL,
)


def write_csv(table: pd.DataFrame, path: Path, overwrite: bool) -> None:
    """With a byte-order mark, which tells Excel that the text is UTF-8."""
    text = {
        name: column.map(_as_text)
        for name, column in table.items()
        if not pd.api.types.is_numeric_dtype(column)
    }
    with drafted(path, overwrite) as draft:
        guarded = table.assign(**{str(name): column for name, column in text.items()})
        guarded = guarded.rename(columns=_as_text)
        guarded.to_csv(draft, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC)


def _as_text(cell: object) -> object:
    """An apostrophe keeps a spreadsheet from running a name as a formula, or turning it into a date."""
    return f"'{cell}" if isinstance(cell, str) and _REWRITTEN_BY_SPREADSHEETS.fullmatch(cell) else cell
