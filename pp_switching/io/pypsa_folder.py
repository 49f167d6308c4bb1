"""A PyPSA CSV folder, rewritten as PyPSA itself saves one.

PyPSA reads a table with semicolons, retyped headings or "FALSCH" for False without complaint, and fills in
defaults for all that it did not recognise.
"""

import csv
import io
import re
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pp_switching.core.errors import InputError, warn
from pp_switching.io import pypsa_snapshots
from pp_switching.io.delimited import (
    Rows,
    decimal_mark,
    heading_key,
    is_missing,
    number_in,
    read_rows,
)
from pp_switching.io.source import read_text

_PLAIN_CSV = "Save the table with commas between cells and decimal points."
_TRUTH = {"true": "True", "1": "True", "1.0": "True", "false": "False", "0": "False", "0.0": "False", "": ""}
_FURTHER_PORT = re.compile(r"links-efficiency\d+|processes-rate\d+")
_HEADER_WITHIN = 20  # rows


def import_folder(network: Any, source: Path) -> None:
    """Fills an empty network."""
    with tempfile.TemporaryDirectory() as tidy:
        attributes = {part.list_name: part.defaults for part in network.components.values()}
        numbers = _tidy_folder(source, Path(tidy), attributes)
        network.import_from_csv_folder(tidy, encoding="utf-8")
    if numbers is not None:
        pypsa_snapshots.relabel(network, numbers)


def _tidy_folder(source: Path, target: Path, attributes: Mapping[str, pd.DataFrame]) -> pd.Index | None:
    """Returns the snapshots if they are numbers, which PyPSA cannot be given."""
    types = {table: known["typ"].to_dict() for table, known in attributes.items()}
    types |= {"network": {}} | dict.fromkeys(("snapshots", "investment_periods"), pypsa_snapshots.COLUMNS)
    names: dict[str, dict[str, str]] = {}
    snapshots = numbers = None
    # A series is checked against its table and the snapshots, so those come first.
    for file in sorted(source.iterdir(), key=lambda file: "-" in file.stem):
        stem = file.stem.lower()
        table, _, series = stem.partition("-")
        if file.name.lower() in ("meta.json", "crs.json"):
            (target / file.name.lower()).write_text(read_text(file), encoding="utf-8")
        elif file.suffix.lower() != ".csv" or table not in types:
            continue
        elif table == "shapes" or (series and not (series in types[table] or _FURTHER_PORT.fullmatch(stem))):
            # Geometries, piecewise curves and the user's own series go to PyPSA as they are.
            if series.endswith("-pw") and read_rows(file).separator != ",":
                raise InputError(f"{file}: piecewise curves are read only as PyPSA saves them. {_PLAIN_CSV}")
            (target / f"{file.stem}.csv").write_text(read_text(file), encoding="utf-8")
        else:
            rows = _series(file, names.get(table, {}), snapshots) if series else _table(file, types[table])
            if stem == "snapshots":
                pypsa_snapshots.tidy_snapshots(snapshots := rows)
                rows, numbers = pypsa_snapshots.set_numbers_aside(rows)
            elif stem == "network" and len(rows.cells) != 2 and not any(rows.column(0)[:1]):
                # PyPSA reads only the first row, so later ones do no harm if that one names the network.
                raise InputError(f"{file} has {len(rows.cells) - 1} rows under its headings. Give it one.")
            elif stem in attributes:
                names[table] = _names(rows)
                _warn_of_defaults(rows, attributes[table])
            with (target / file.name.lower()).open("w", encoding="utf-8", newline="") as copy:
                csv.writer(copy).writerows(rows.cells)
    return numbers


def _respell(header: list[str], known: Iterable[str]) -> None:
    """A heading that is known as it stands stays, as some names differ only in case."""
    exact = set(known)
    spelling = {heading_key(name): name for name in exact - set(header)}
    header[:] = [name if name in exact else spelling.get(heading_key(name), name) for name in header]


def _header(rows: Rows, known: Iterable[str]) -> int:
    """The row after the title, unless a later one has more known headings, as under a row of group names."""
    keys, first = set(map(heading_key, known)), rows.first_after_title()
    counts = [len(keys & set(map(heading_key, row))) for row in rows.cells[first : first + _HEADER_WITHIN]]
    return first + counts.index(max(counts)) if max(counts) > 1 else first


def _table(file: Path, types: Mapping[str, type]) -> Rows:
    rows = read_rows(file)
    rows = rows.from_header(_header(rows, types))
    header = rows.cells[0]
    _respell(header, types)
    rows.check_headings(header)
    if header[0] != "name" and types and ("name" in header or ("name" in types and header[0] in types)):
        raise InputError(
            f"{file}: PyPSA takes names from the first column, which is {header[0]!r}. Put name at the front."
        )
    _tidy_numbers(rows, [at for at, heading in enumerate(header) if types.get(heading) in (float, int)])
    for at in (at for at, heading in enumerate(header) if types.get(heading) is bool):
        for line, row in zip(rows.lines[1:], rows.cells[1:], strict=True):
            if row[at].lower() not in _TRUTH:
                raise InputError(
                    f"{file}, line {line}: write {header[at]} as True or False, not {row[at]!r}."
                )
            row[at] = _TRUTH[row[at].lower()]
    return rows


def _names(rows: Rows) -> dict[str, str]:
    """The name that PyPSA gives each row. It reads a column of 01, 02 as 1, 2, and NA as no name."""
    written = rows.column(0)
    # Published networks have a carrier with no name.
    if rows.path.stem.lower() == "carriers" or not written:
        return {name: name for name in written}
    rows.check_labels([0], "name")
    text = io.StringIO()
    csv.writer(text).writerows([name] for name in written)
    read = pd.read_csv(io.StringIO(text.getvalue()), header=None)[0]
    remedy = "Rename it, or save the network as .nc."
    if (lost := (read.isna() | read.duplicated()).to_numpy()).any():
        at = lost.argmax()
        fault = "a missing value" if read.isna()[at] else "the same as an earlier one"
        place = f"{rows.path}, line {rows.lines[at + 1]}"
        raise InputError(f"{place}: PyPSA reads the name {written[at]!r} as {fault}. {remedy}")
    names = dict(zip(written, read.astype(str), strict=True))
    if changed := [name for name in written if names[name] != name]:
        warn(f"{rows.path}: PyPSA reads a name such as {changed[0]!r} as {names[changed[0]]!r}. {remedy}")
    return names


def _warn_of_defaults(rows: Rows, attributes: pd.DataFrame) -> None:
    """A gap in p_nom, say, silently becomes 0."""
    inputs = attributes[attributes["status"].str.startswith("Input") & attributes["default"].notna()]
    defaults = inputs["default"][inputs["typ"].isin([float, int, bool])].to_dict()
    gaps = [
        (line, heading)
        for at, heading in enumerate(rows.cells[0])
        if heading in defaults
        for line, cell in zip(rows.lines[1:], rows.column(at), strict=True)
        if is_missing(cell)
    ]
    if gaps:
        line, heading = gaps[0]
        others = f" (one of {len(gaps)} such cells)" if len(gaps) > 1 else ""
        warn(
            f"{rows.path}, line {line}: {heading} has no value{others}, so it gets PyPSA's default of "
            f"{defaults[heading]}. Write the value that you mean."
        )


def _series(file: Path, names: Mapping[str, str], snapshots: Rows | None) -> Rows:
    rows = read_rows(file)
    rows = rows.from_header(rows.first_after_title())
    index, *headings = rows.cells[0]
    _respell(headings, names)
    rows.check_headings(headings)
    owner = f"{file.stem.partition('-')[0].lower()}.csv"
    if index in names and index not in (*headings, *pypsa_snapshots.AXES):
        raise InputError(
            f"{file}: the first column must label the snapshots, but {index!r} is a name in {owner}. "
            "Put a column of row numbers at the front."
        )
    if unknown := sorted(set(headings) - set(names)):
        raise InputError(f"{file}: the heading {unknown[0]!r} is no name in {owner}. Correct or drop it.")
    if snapshots:
        pypsa_snapshots.check_series_rows(rows, snapshots)
    _tidy_numbers(rows, range(1, len(headings) + 1))
    rows.cells[0] = [index, *(names[heading] for heading in headings)]
    return rows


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
