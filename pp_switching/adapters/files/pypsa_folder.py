"""A PyPSA CSV folder, rewritten as PyPSA itself saves one.

PyPSA reads a table with semicolons, retyped headings or "FALSCH" for False without complaint, and fills in
defaults for all that it did not recognise.
"""

import csv
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from pp_switching.adapters.files.delimited import Rows, decimal_mark, heading_key, number_in, read_rows
from pp_switching.adapters.files.source import read_text
from pp_switching.errors import InputError

_PLAIN_CSV = "Save the table with commas between cells and decimal points."
_WEIGHTS = ("objective", "stores", "generators", "weightings", "years")
_TIME_AXES = ("snapshot", "timestep", "period")
_TIME_COLUMNS = {name: float if name in _WEIGHTS else str for name in (*_TIME_AXES, *_WEIGHTS)}
_LOCAL_DATE = re.compile(r"\d{1,2}[./-]\d{1,2}[./-]\d{2,4}\b")
_TRUTH = {"true": "True", "1": "True", "1.0": "True", "false": "False", "0": "False", "0.0": "False", "": ""}


def tidy_folder(source: Path, target: Path, components: Mapping[str, Mapping[str, type]]) -> None:
    """`components`: the type of each attribute, by the name of its table."""
    types = {**components, "network": {}, "snapshots": _TIME_COLUMNS, "investment_periods": _TIME_COLUMNS}
    tables: dict[str, Rows] = {}
    # A series is checked against its table and the snapshots, so those come first.
    for file in sorted(source.iterdir(), key=lambda file: "-" in file.stem):
        table, _, series = file.stem.lower().partition("-")
        if file.name.lower() in ("meta.json", "crs.json"):
            (target / file.name.lower()).write_text(read_text(file), encoding="utf-8")
        elif file.suffix.lower() != ".csv" or table not in types:
            continue
        elif table == "shapes" or (series and series not in types[table]):
            # Geometries and the user's own series may hold anything.
            (target / f"{file.stem}.csv").write_text(read_text(file), encoding="utf-8")
        else:
            rows = read_rows(file)
            rows = rows.from_header(rows.first_after_title())
            if series:
                _tidy_series(rows, tables.get(table), tables.get("snapshots"))
            else:
                tables[table] = _tidy_table(rows, types[table])
            with (target / file.name.lower()).open("w", encoding="utf-8", newline="") as copy:
                csv.writer(copy).writerows(rows.cells)


def _respell(header: list[str], known: Iterable[str]) -> None:
    """A heading that is known as it stands stays, as some names differ only in case."""
    exact = set(known)
    spelling = {heading_key(name): name for name in exact - set(header)}
    header[:] = [name if name in exact else spelling.get(heading_key(name), name) for name in header]


def _tidy_table(rows: Rows, types: Mapping[str, type]) -> Rows:
    header = rows.cells[0]
    _respell(header, types)
    if header[0] != "name" and "name" in header and types:
        raise InputError(f"{rows.path}: PyPSA takes names from the first column. Move name to the front.")
    _tidy_numbers(rows, [at for at, heading in enumerate(header) if types.get(heading) in (float, int)])
    for at, heading in enumerate(header):
        for line, row in zip(rows.lines[1:], rows.cells[1:], strict=True):
            if types.get(heading) is bool:
                if row[at].lower() not in _TRUTH:
                    raise InputError(
                        f"{rows.path}, line {line}: write {heading} as True or False, not {row[at]!r}."
                    )
                row[at] = _TRUTH[row[at].lower()]
            elif (heading in _TIME_AXES or (at == 0 and "snapshot" in types)) and _LOCAL_DATE.match(row[at]):
                raise InputError(
                    f"{rows.path}, line {line}: {row[at]} is ambiguous. Write dates as YYYY-MM-DD."
                )
    return rows


def _tidy_series(rows: Rows, table: Rows | None, snapshots: Rows | None) -> None:
    names = [row[0] for row in table.cells[1:]] if table else []
    index, *headings = rows.cells[0]
    _respell(headings, names)
    if unknown := sorted(set(headings) - set(names)):
        owner = f"{rows.path.stem.partition('-')[0].lower()}.csv"
        raise InputError(
            f"{rows.path}: the heading {unknown[0]!r} is no name in {owner}. Correct or drop it."
        )
    if snapshots and len(rows.cells) != len(snapshots.cells):
        counts = f"{len(rows.cells) - 1} rows for {len(snapshots.cells) - 1} snapshots"
        raise InputError(f"{rows.path} has {counts}. Give each snapshot one row.")
    rows.cells[0] = [index, *headings]
    _tidy_numbers(rows, range(1, len(headings) + 1))


def _tidy_numbers(rows: Rows, columns: Iterable[int]) -> None:
    columns, body = list(columns), list(zip(rows.lines[1:], rows.cells[1:], strict=True))
    if rows.separator == "," and _are_plain(row[at] for _, row in body for at in columns):
        return
    mark = decimal_mark(rows, ((line, row[at]) for line, row in body for at in columns), _PLAIN_CSV)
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
