"""The tables and series of a PyPSA CSV folder, checked and with their cells spelt as PyPSA spells them."""

import re
from collections.abc import Collection, Iterable, Mapping

import pandas as pd

from pp_switching.adapters.files.columns import TRUTH, respelt
from pp_switching.adapters.files.delimited import (
    HEADER_WITHIN,
    Rows,
    decimal_mark,
    heading_key,
    is_missing,
    number_in,
    shown_mark,
)
from pp_switching.adapters.files.pypsa.snapshots import AXES, check_series_rows
from pp_switching.errors import InputError, warn

PLAIN_CSV = "Save the table with commas between cells and decimal points."


def table_rows(rows: Rows, known: Iterable[str], names: Collection[str] = ()) -> Rows:
    """From the row after the title, unless a later one has more known headings, as under group names."""
    keys, first = set(map(heading_key, known)), rows.first_after_title()
    counts = [len(keys & set(map(heading_key, row))) for row in rows.cells[first : first + HEADER_WITHIN]]
    is_header = heading_key(rows.cells[first][0]) == "name" and counts[0] > 1
    header = first + counts.index(max(counts)) if max(counts) > 1 and not is_header else first
    return rows.from_header(header, names)


def tidy_table(
    rows: Rows, types: Mapping[str, type], added: Collection[str] = (), kind: str = ""
) -> str | None:
    """Returns the decimal mark, if the table shows one.

    The headings in `added` stay as they are. Older files head the names with the `kind` of component.
    """
    header, file = rows.cells[0], rows.path
    header[:] = respelt(f"{file}, line {rows.lines[0]}", header, [*types, *added])
    if "name" in types and "name" in header and header[0] != kind:
        at = header.index("name")
        for row in rows.cells:
            row.insert(0, row.pop(at))
    elif "name" in types and (header[0] in types or "name" in header):
        raise InputError(
            f"{file}: PyPSA takes names from the first column, which is {header[0]!r}. Put name at the front."
        )
    numeric = [at for at, heading in enumerate(header) if types.get(heading) in (float, int)]
    others = [at for at, heading in enumerate(header) if at and heading not in types]
    marks = (shown_mark(cell for at in columns for cell in rows.column(at)) for columns in (numeric, others))
    mark = next(filter(None, marks), None)
    _tidy_numbers(rows, numeric)
    for at, heading in enumerate(header):
        if types.get(heading) is bool:
            _tidy_flags(rows, at)
        elif types.get(heading) is int:
            _check_whole(rows, at)
    return mark or ("." if rows.separator == "," else None)


def _tidy_flags(rows: Rows, at: int) -> None:
    for line, row in zip(rows.lines[1:], rows.cells[1:], strict=True):
        if (flag := TRUTH.get(row[at].lower().replace(",", "."))) is None and row[at]:
            raise InputError(
                f"{rows.path}, line {line}: write {rows.cells[0][at]} as True or False, not {row[at]!r}."
            )
        row[at] = row[at] and str(flag)


def _check_whole(rows: Rows, at: int) -> None:
    for line, cell in zip(rows.lines[1:], rows.column(at), strict=True):
        if not is_missing(cell) and cell.lower() not in TRUTH and not float(cell).is_integer():
            fault = f"{rows.cells[0][at]} must be a whole number, not {cell}"
            raise InputError(f"{rows.path}, line {line}: {fault}. Correct it.")


def warn_of_defaults(rows: Rows, attributes: pd.DataFrame, meant: Collection[str]) -> None:
    """A gap in p_nom, say, silently becomes 0. The columns in `meant` were written with gaps."""
    inputs = attributes[attributes["status"].str.startswith("Input") & attributes["default"].notna()]
    defaults = inputs["default"][inputs["typ"].isin([float, int, bool])].to_dict()
    header = rows.cells[0]

    def counts(heading: str, row: list[str]) -> bool:
        bus = re.sub(r"^\D+(?=\d+$)", "bus", heading)
        return bus == heading or bus not in header or not is_missing(row[header.index(bus)])

    gaps = [
        (line, heading)
        for at, heading in enumerate(header)
        if heading in defaults and heading not in meant
        for line, row in zip(rows.lines[1:], rows.cells[1:], strict=True)
        if is_missing(row[at]) and counts(heading, row)
    ]
    if gaps:
        line, heading = gaps[0]
        others = f" (one of {len(gaps)} such cells)" if len(gaps) > 1 else ""
        warn(
            f"{rows.path}, line {line}: {heading} has no value{others}, so it gets the default of "
            f"{defaults[heading]}. Write the value that you mean."
        )


def series_rows(rows: Rows, table: str, names: Collection[str], snapshots: Rows | None) -> Rows:
    rows = rows.from_header(rows.first_after_title())
    file, (index, *headings) = rows.path, rows.cells[0]
    spelling = {heading_key(name): name for name in set(names) - set(headings)}
    headings = [name if name in names else spelling.get(heading_key(name), name) for name in headings]
    rows.check_headings(headings)
    if index in names and index not in (*headings, *AXES):
        raise InputError(
            f"{file}: the first column must label the snapshots, but {index!r} is a name in {table}.csv. "
            "Put a column of row numbers at the front."
        )
    rows.cells[0] = [index, *headings]
    for at in [at for at, heading in enumerate(headings, 1) if heading not in names][::-1]:
        heading, *cells = (row.pop(at) for row in rows.cells)
        fault = f"{file}: the heading {heading!r} is no name in {table}.csv"
        if any(character.isdigit() for cell in cells for character in cell):
            raise InputError(f"{fault}. Correct it, or delete the column.")
        if heading or any(cells):
            warn(f"{fault}, so that column is not read. If it holds only remarks, nothing is lost.")
    if snapshots:
        check_series_rows(rows, snapshots)
    elif len(rows.cells) != 2:
        raise InputError(
            f"{file} has {len(rows.cells) - 1} rows, but the folder has no snapshots.csv. "
            "Add that file, with one row for each snapshot."
        )
    return rows


def tidy_series(rows: Rows) -> None:
    _tidy_numbers(rows, range(1, len(rows.cells[0])))


def _tidy_numbers(rows: Rows, columns: Iterable[int]) -> None:
    columns, body = list(columns), list(zip(rows.lines[1:], rows.cells[1:], strict=True))
    if rows.separator == "," and _are_plain(row[at] for _, row in body for at in columns):
        return
    mark = decimal_mark(rows, ((line, row[at]) for line, row in body for at in columns), PLAIN_CSV)
    for line, row in body:
        for at in columns:
            if row[at].lower() not in ("true", "false"):
                row[at] = repr(number_in(rows, line, rows.cells[0][at], row[at], mark))


def _are_plain(cells: Iterable[str]) -> bool:
    """The quick way through a long series that PyPSA wrote."""
    try:
        for cell in filter(None, cells):
            float(cell.encode("ascii"))
    except ValueError:
        return False
    return True
