"""Checked columns of a net's tables, as arrays. A fault is reported with its element."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.errors import InputError

Net: TypeAlias = Any
"""A ``pandapowerNet``, which has no usable annotations."""

_LISTED = 5


def listing(table: str, labels: Any) -> str:
    """``"line 3, 4 and 17 more"``."""
    shown = ", ".join(str(label) for label in labels[:_LISTED])
    return f"{table} {shown}" + (f" and {len(labels) - _LISTED} more" if len(labels) > _LISTED else "")


def refuse(net: Net, table: str, faulty: Flags, fault: str) -> None:
    """Raise for the rows marked `faulty`, if there are any."""
    if faulty.any():
        name = names(net, table)[int(faulty.argmax())]
        which = "" if faulty.sum() == 1 else "the first "
        known_as = f" ({which}named {name!r})" if name else ""
        raise InputError(f"{listing(table, net[table].index[faulty])}{known_as}: {fault}")


def _column(net: Net, table: str, column: str) -> pd.Series:
    if column not in net[table]:
        raise InputError(f"net.{table} has no column {column!r}, which is needed. Add it.")
    return net[table][column]


def numbers(net: Net, table: str, column: str, default: float | None = None) -> Floats:
    """A fresh array. `default` stands for a missing column or value; without one, gaps stay NaN."""
    frame = net[table]
    if not len(frame) or (default is not None and column not in frame):
        return np.full(len(frame), default, dtype=float)
    given = _column(net, table, column)
    if given.dtype.kind not in "fiub":
        parsed = pd.to_numeric(given, errors="coerce")
        refuse(
            net, table, (parsed.isna() & given.notna()).to_numpy(), f"{column} is not a number. Enter one."
        )
        given = parsed
    values = given.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return values if default is None else np.where(np.isnan(values), default, values)


def finite(net: Net, table: str, column: str, used: Flags) -> Floats:
    """A column that the `used` rows cannot do without. Other rows read 1, which is safe to divide by."""
    values = numbers(net, table, column)
    remedy = "Give it a value, or take the element out of service."
    refuse(net, table, used & ~np.isfinite(values), f"{column} is missing or not finite. {remedy}")
    return np.where(used, values, 1.0)


def flags(net: Net, table: str, column: str, default: bool | None = None) -> Flags:
    """A fresh array. `default` stands for a missing column or value; without one, gaps are refused."""
    frame = net[table]
    if not len(frame) or (default is not None and column not in frame):
        return np.full(len(frame), bool(default))
    given = _column(net, table, column)
    if given.dtype == bool:
        return given.to_numpy(copy=True)
    values = given.to_numpy(dtype=object, copy=True)
    values[given.isna().to_numpy()] = default
    valid = np.array([value in (0, 1) for value in values])
    refuse(net, table, ~valid, f"{column} must be True or False. Set it for every row.")
    return values.astype(bool)


def put(net: Net, table: str, column: str, rows: Ints | Flags, values: Floats | Flags | float) -> None:
    if len(net[table]):
        is_flag = np.asarray(values).dtype == bool
        updated = flags(net, table, column, False) if is_flag else numbers(net, table, column)
        updated[rows] = values
        net[table][column] = updated


def bus_positions(net: Net, table: str, column: str, rows: Flags | None = None) -> Ints:
    """Where the buses that a column names are in ``net.bus``. Only `rows` have to name one."""
    if not len(net[table]):
        return np.zeros(0, dtype=int)
    positions = net.bus.index.get_indexer(_column(net, table, column))
    unknown = (positions < 0) if rows is None else (positions < 0) & rows
    if unknown.any():
        label = net[table][column].to_numpy()[unknown][0]
        refuse(net, table, unknown, f"{column} {label} is not in net.bus. Correct it, or drop the element.")
    return positions


def labels(net: Net, table: str) -> list[int]:
    return [int(label) for label in net[table].index.tolist()]


def names(net: Net, table: str) -> list[str]:
    """The ``name`` column as text, and an empty string where there is none."""
    frame = net[table]
    if "name" not in frame:
        return [""] * len(frame)
    missing = frame["name"].isna().tolist()
    return ["" if gap else str(name) for name, gap in zip(frame["name"].tolist(), missing, strict=True)]
