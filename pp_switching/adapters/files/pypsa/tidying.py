"""The tables, series and snapshots of a PyPSA CSV folder, checked and spelt as PyPSA spells them."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import pandas as pd

from pp_switching import result
from pp_switching.adapters.files.delimited import (
    HEADER_WITHIN,
    TRUTH,
    Rows,
    decimal_mark,
    heading_key,
    is_missing,
    look_alike,
    number_in,
    respelt,
    shown_mark,
    warn_of_unused,
)
from pp_switching.errors import InputError, warn

PLAIN_CSV = "Save the table with commas between cells and decimal points."
AXES = ("period", "snapshot", "timestep")
_WEIGHTS = ("objective", "stores", "generators")
SNAPSHOT_COLUMNS = dict.fromkeys(AXES, str) | dict.fromkeys((*_WEIGHTS, "weightings", "years"), float)

_LOCAL_DATE = re.compile(r"\d{1,2}[./-]\d{1,2}[./-]\d{2,4}\b")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?", re.ASCII)
_SERIAL_EPOCH = date(1899, 12, 30)
_SERIAL_DAYS = (20_000, 80_000)  # the years 1954 to 2119
REDISPATCH = ("redispatch_up_cost", "redispatch_down_cost")
_DISPATCHED = ("generators", "storage_units", "stores", "links", "processes")
_HOMES = {
    "switchable": "for lines and transformers",
    **dict.fromkeys(REDISPATCH, "for what PyPSA dispatches, such as generators"),
    "redispatch_up_eur_per_mw": "in pandapower nets; a PyPSA network takes redispatch_up_cost",
    "redispatch_down_eur_per_mw": "in pandapower nets; a PyPSA network takes redispatch_down_cost",
}
_PORT_ATTRIBUTES = ("bus1", "p1", "efficiency", "rate1", "delay", "delay1", "cyclic_delay", "cyclic_delay1")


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


def _label_columns(rows: Rows) -> list[int]:
    """PyPSA takes the first column only where no later one has the name of an axis."""
    return [at for at, heading in enumerate(rows.cells[0]) if at and heading in AXES] or [0]


def tidy_snapshots(rows: Rows, are_text: bool) -> None:
    columns = _label_columns(rows)
    if len(rows.cells) == 1:
        raise InputError(f"{rows.path} has headings but no rows under them. Give each snapshot one row.")
    rows.check_labels(columns, "snapshot")
    for at in () if are_text else columns:
        _check_dates(rows, rows.column(at))
    header = rows.cells[0]
    warn_of_unused(
        str(rows.path), [name for name in header[1:] if name], SNAPSHOT_COLUMNS, [*_WEIGHTS, "weightings"], {}
    )
    if 0 < len(missing := [name for name in _WEIGHTS if name not in header]) < len(_WEIGHTS):
        warn(f"{rows.path} has no weighting {' or '.join(missing)}, so it is 1. Add the column to set it.")
        header += missing
        for row in rows.cells[1:]:
            row += ["1.0"] * len(missing)


def _check_dates(rows: Rows, labels: list[str]) -> None:
    numbers = []
    for line, label in zip(rows.lines[1:], labels, strict=True):
        if _LOCAL_DATE.match(label):
            raise InputError(f"{rows.path}, line {line}: {label} is ambiguous. Write dates as YYYY-MM-DD.")
        if _NUMBER.fullmatch(label):
            numbers.append((float(label.replace(",", ".")), line, label))
    if numbers and _SERIAL_DAYS[0] <= min(numbers)[0] and max(numbers)[0] <= _SERIAL_DAYS[1]:
        days, line, label = numbers[0]
        warn(
            f"{rows.path}, line {line}: {label} may be a spreadsheet's serial number for "
            f"{_SERIAL_EPOCH + timedelta(days)}, but is not read as a date. "
            "If the snapshots are dates, write them as YYYY-MM-DD HH:MM."
        )


def check_series_rows(series: Rows, snapshots: Rows) -> None:
    """PyPSA goes by position and ignores a series' labels, so a sorted series would be shuffled in time."""
    if len(series.cells) != len(snapshots.cells):
        counts = f"{len(series.cells) - 1} rows for {len(snapshots.cells) - 1} snapshots"
        raise InputError(f"{series.path} has {counts}. Give each snapshot one row.")
    labels = series.column(0)
    orders = [snapshots.column(at) for at in (0, *_label_columns(snapshots))]
    if labels in orders:
        return
    for order in orders:
        if sorted(order) == sorted(labels):
            at = next(at for at, label in enumerate(labels) if label != order[at])
            raise InputError(
                f"{series.path}, line {series.lines[at + 1]}: the row {labels[at]} stands where "
                f"{snapshots.path.name} has {order[at]}. Sort both files alike."
            )


def set_labels_aside(rows: Rows, are_text: bool) -> tuple[Rows, pd.Index | None]:
    """The rows for PyPSA, and the snapshots if they are numbers or were saved as text.

    PyPSA would read numbers as nanoseconds after 1970, and "may" as a date. It gets row numbers.
    """
    at = next((at for at in _label_columns(rows) if rows.cells[0][at] != "period"), 0)
    labels = rows.column(at)
    if not at or not (are_text or all(_NUMBER.fullmatch(label) and "," not in label for label in labels)):
        return rows, None
    body = [[*row[:at], str(number), *row[at + 1 :]] for number, row in enumerate(rows.cells[1:])]
    return replace(rows, cells=[rows.cells[0], *body]), pd.Index(
        labels if are_text else pd.to_numeric(labels)
    )


def relabel(network: Any, snapshots: pd.Index) -> None:
    """Gives the snapshots, or the time steps within the periods, these labels."""
    if network.snapshots.nlevels > 1:
        snapshots = pd.MultiIndex.from_arrays([network.snapshots.get_level_values(0), snapshots])
    # set_snapshots matches rows by label, so the data steps aside meanwhile.
    weightings = network.snapshot_weightings
    series = [
        (part.dynamic, name, frame)
        for part in network.components.values()
        for name, frame in part.dynamic.items()
        if not frame.empty
    ]
    for dynamic, name, frame in series:
        dynamic[name] = frame.iloc[:, :0]
    network.set_snapshots(snapshots)
    network.snapshot_weightings = weightings.set_axis(network.snapshots)
    for dynamic, name, frame in series:
        dynamic[name] = frame.set_axis(network.snapshots)


def attributes(part: Any, headings: Iterable[Any] = ()) -> pd.DataFrame:
    """PyPSA's table of attributes, with this package's own and those of the ports that `headings` number."""
    known = part.defaults[["typ", "default", "status", "varying"]]
    more: dict[str, Any] = {}
    if part.list_name in ("lines", "transformers"):
        more["switchable"] = (bool, False, "Input", False)
    if part.list_name in _DISPATCHED:
        more |= dict.fromkeys(REDISPATCH, (float, None, "Input", True))
    if part.list_name in ("links", "processes"):
        for port in {port for heading in headings for port in re.findall(r"\d+", str(heading))} - {"0", "1"}:
            for name in known.index.intersection(_PORT_ATTRIBUTES):
                more[name.rstrip("1") + port] = tuple(known.loc[name])
    added = pd.DataFrame(list(more.values()), list(more), known.columns, dtype=object)
    return pd.concat([known.astype(object), added.drop(known.index, errors="ignore")])


def warn_of_unused_columns(place: str, part: Any, headings: Sequence[Any]) -> None:
    known = attributes(part, headings)
    inputs = known.index[known["status"].str.startswith("Input")].drop("name", errors="ignore")
    warn_of_unused(place, headings, known.index, inputs, _HOMES)
    if part.list_name in ("links", "processes"):
        for heading in headings:
            port = re.fullmatch(r"(?:efficiency|rate)([2-9]|\d\d+)", str(heading))
            if port and f"bus{port[1]}" not in headings:
                warn(
                    f"{place}: {heading} has no effect without the column bus{port[1]}. Add that, or drop it."
                )


def warn_of_unused_series(place: str, part: Any, name: str) -> None:
    known = attributes(part, [name])
    varying = known.index[known["varying"].astype(bool)]
    inputs = known.index[known["status"].str.startswith("Input")]
    if name in varying or name in result.REDISPATCH:  # a run's own tables resemble its prices
        return
    if name in inputs:
        warn(f"{place} has no effect on the result, as {name} cannot vary in time. Set it in the table.")
    elif meant := look_alike(name, varying.intersection(inputs)):
        warn(f"{place} has no effect on the result. If it stands for {meant}, use exactly that name.")
    elif (meant := look_alike(name, _HOMES)) and meant not in known.index:
        warn(f"{place} has no effect on the result, as {meant} is read only {_HOMES[meant]}.")
