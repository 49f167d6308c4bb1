"""The snapshots of a PyPSA CSV folder: their labels, their weightings and the order of a series' rows."""

import re
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import pandas as pd

from pp_switching.adapters.files.columns import warn_of_unused
from pp_switching.adapters.files.delimited import Rows
from pp_switching.errors import InputError, warn

AXES = ("period", "snapshot", "timestep")
_WEIGHTS = ("objective", "stores", "generators")
COLUMNS = dict.fromkeys(AXES, str) | dict.fromkeys((*_WEIGHTS, "weightings", "years"), float)

_LOCAL_DATE = re.compile(r"\d{1,2}[./-]\d{1,2}[./-]\d{2,4}\b")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?", re.ASCII)
_SERIAL_EPOCH = date(1899, 12, 30)
_SERIAL_DAYS = (20_000, 80_000)  # the years 1954 to 2119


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
        str(rows.path), [name for name in header[1:] if name], COLUMNS, [*_WEIGHTS, "weightings"], {}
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
