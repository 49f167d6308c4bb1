"""A CSV table of names and numbers, such as an FTR portfolio or load profiles."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from pp_switching.adapters.files.delimited import Rows, decimal_mark, heading_key, number_in, read_rows
from pp_switching.adapters.files.source import AnyPath, as_path
from pp_switching.errors import InputError

_SETTLE_THE_MARK = 'Pass decimal="." or decimal=",", or save it with commas between cells.'


def read_table(
    path: AnyPath,
    *,
    columns: Sequence[str] = (),
    optional: Sequence[str] = (),
    text: Collection[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a CSV file however a spreadsheet saved it: any separator, decimal mark or title rows.

    Args:
        path: The file.
        columns: Headings that must be there. They match in any case, with spaces, hyphens and underscores
            alike, and come back as spelt here. With none given, the first column is read as text (time
            steps, say) and every other as numbers.
        optional: Headings that may be there, matched in the same way.
        text: Which of these hold text. The rest hold numbers; columns that were not asked for stay text.
        decimal: ``"."`` or ``","``, for a file whose numbers do not show which it uses.
        encoding: That of a file which is not in UTF-8, such as ``"cp1250"`` or ``"utf-16"``.

    Returns:
        The table, indexed by line in the file, for messages. An empty cell is NaN, or ``""`` in text.

    Raises:
        InputError: The file is unreadable or ambiguous, lacks a column, or has text in place of a number.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    rows = read_rows(as_path(path), encoding)
    rows = rows.from_header(_header(rows, columns) if columns else rows.first_after_title())
    spelling = {heading_key(name): name for name in (*columns, *optional)}
    headings = [spelling.get(heading_key(heading), heading) for heading in rows.cells[0]]
    rows.check_headings(headings)
    if len(rows.cells) == 1:
        raise InputError(f"{rows.path} has headings but no rows under them.")

    lines = rows.lines[1:]
    cells = {}
    for position, (heading, *column) in enumerate(zip(headings, *rows.cells[1:], strict=True)):
        if heading or (position == 0 and not columns):
            cells[heading] = column
        elif any(column) and not columns:
            raise InputError(f"{rows.path}: column {position + 1} has values but no heading. Give it one.")
    wanted = [name for name in cells if name in spelling.values()] if columns else list(cells)[1:]
    numeric = [name for name in wanted if name not in text]
    figures = (pair for name in numeric for pair in zip(lines, cells[name], strict=True))
    mark = decimal or decimal_mark(rows, figures, _SETTLE_THE_MARK)
    table = {
        name: _numbers(rows, name, column, mark) if name in numeric else np.array(column, dtype=object)
        for name, column in cells.items()
    }
    return pd.DataFrame(table, index=pd.Index(lines, name="line"))


def _header(rows: Rows, columns: Sequence[str]) -> int:
    for position, row in enumerate(rows.cells):
        if {heading_key(name) for name in columns} <= set(map(heading_key, row)):
            return position
    found = rows.cells[rows.first_after_title()]
    missing = [name for name in columns if heading_key(name) not in map(heading_key, found)]
    raise InputError(
        f"{rows.path} has no column {missing[0]!r}. It needs the headings {', '.join(columns)}, "
        f"but has {', '.join(found[:10])[:200]}."
    )


def _numbers(rows: Rows, heading: str, column: list[str], mark: str) -> np.ndarray:
    cells = zip(rows.lines[1:], column, strict=True)
    return np.array([number_in(rows, line, heading, cell, mark) for line, cell in cells])
