"""A PyPSA CSV folder, rewritten as PyPSA itself saves one.

PyPSA reads a table with semicolons, or with headings in another case, without complaint, and fills in
defaults for all that it did not recognise.
"""

import csv
from collections.abc import Collection, Mapping
from pathlib import Path

from pp_switching.adapters.files.delimited import Rows, decimal_mark, plain_number, read_rows
from pp_switching.adapters.files.source import read_text
from pp_switching.errors import InputError

_PLAIN_CSV = "Save the table with commas between cells and decimal points."


def tidy_folder(source: Path, target: Path, attributes: Mapping[str, Mapping[str, bool]]) -> None:
    """`attributes`: for each of PyPSA's static tables, its columns and whether each holds numbers."""
    for file in source.iterdir():
        name = file.name.lower()
        table, _, series = file.stem.lower().partition("-")
        if name in ("meta.json", "crs.json"):
            (target / name).write_text(read_text(file), encoding="utf-8")
        elif name.endswith(".csv") and table in attributes:
            rows = read_rows(file)
            # A file of one of PyPSA's own series is named in lower case; a user's may not be.
            name = name if not series or series in attributes[table] else f"{file.stem}.csv"
            cells = _tidy_table(rows, None if series else attributes[table])
            with (target / name).open("w", encoding="utf-8", newline="") as copy:
                csv.writer(copy).writerows(cells)


def _tidy_table(rows: Rows, columns: Mapping[str, bool] | None) -> list[list[str]]:
    rows = rows.from_header(rows.first_after_title())
    header, *body = rows.cells
    if columns is None:
        numeric: Collection[int] = range(1, len(header))
    else:
        header = [heading.lower() if heading.lower() in columns else heading for heading in header]
        numeric = [position for position, heading in enumerate(header) if columns.get(heading)]
        if header[0] != "name" and "name" in header:
            raise InputError(f"{rows.path}: PyPSA takes names from the first column. Move name to the front.")
    if rows.separator == "," and not any("," in cell for row in body for cell in row):
        return [header, *body]
    cells = ((line, row[at]) for line, row in zip(rows.lines[1:], body, strict=True) for at in numeric)
    mark = decimal_mark(rows, cells, _PLAIN_CSV)
    for row in body:
        for at in numeric:
            row[at] = plain_number(row[at], mark) or row[at]
    return [header, *body]
