"""A net's input tables: what must hold for them, and their columns as arrays. A fault names its element."""

import contextlib
import copy
import math
from collections.abc import Iterator
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pp_switching import errors
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.errors import InputError

Net: TypeAlias = Any
"""A ``pandapowerNet``, which has no usable annotations."""

BRANCH_BUSES = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
SWITCH_TYPES = {"line": "l", "trafo": "t", "trafo3w": "t3"}
UNIT_TABLES = ("ext_grid", "gen", "sgen", "load", "storage", "dcline", "motor", "ward", "xward", "shunt")
_AS_DCLINE = "Model the DC link as a dcline"
_NOT_MODELLED = {
    "tcsc": "Replace it by an impedance",
    "vsc": _AS_DCLINE,
    "vsc_stacked": _AS_DCLINE,
    "vsc_bipolar": _AS_DCLINE,
    "line_dc": _AS_DCLINE,
    "load_dc": "Move it to an AC bus as a load",
    "source_dc": "Move it to an AC bus as a gen",
}
# pandapower raises UserWarning where it checks its input, and any of the others where it does not.
_FAULTS = (
    UserWarning,
    ArithmeticError,
    AttributeError,
    LookupError,
    NotImplementedError,
    TypeError,
    ValueError,
)


def listing(table: str, labels: Any) -> str:
    """``"line 3, 4 and 17 more"``."""
    return f"{table} {errors.listing(labels)}"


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


@contextlib.contextmanager
def refusing_faults(task: str, remedy: str) -> Iterator[None]:
    """Turns what pandapower raises on data that these checks let through into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except _FAULTS as error:
        raise InputError(f"pandapower cannot {task} ({type(error).__name__}: {error}). {remedy}") from error


def check_tables(net: Net) -> None:
    for table in ("bus", "switch", *BRANCH_BUSES, *UNIT_TABLES):
        _check_index(net, table)
    if not len(net.bus):
        raise InputError("The net has no buses. Add some with pandapower.create_bus.")
    if not (isinstance(net.sn_mva, Real) and 0 < float(net.sn_mva) < math.inf):
        raise InputError(f"net.sn_mva is {net.sn_mva!r}, which is no base power. Set it to a number above 0.")
    for table, remedy in _NOT_MODELLED.items():
        if table in net:
            fault = f"a {table} cannot be modelled. {remedy}, or take it out of service."
            refuse(net, table, flags(net, table, "in_service", True), fault)
    _check_switches(net)


def _check_index(net: Net, table: str) -> None:
    if not isinstance(net.get(table), pd.DataFrame):
        raise InputError(
            f"net.{table} is missing or is not a DataFrame. Build the net with pandapower's create "
            "functions, or bring an old net up to date with pandapower.convert_format."
        )
    index = net[table].index
    if len(index) and index.inferred_type != "integer":
        raise InputError(
            f"The index of net.{table} holds labels that are not integers. "
            "Number the rows, and put the labels in the name column."
        )
    if not index.is_unique:
        twice = listing(table, index[index.duplicated()].unique())
        raise InputError(f"{twice}: the index is used more than once. Give each row its own.")


def _check_switches(net: Net) -> None:
    if not len(net.switch):
        return
    kind = net.switch["et"].to_numpy()
    known = net.switch["et"].isin(["b", *SWITCH_TYPES.values()]).to_numpy()
    refuse(net, "switch", ~known, 'et names no known kind of element. Set it to "b", "l", "t" or "t3".')
    bus_positions(net, "switch", "element", kind == "b")
    is_open = ~flags(net, "switch", "closed")
    for table, code in SWITCH_TYPES.items():
        rows = is_open & (kind == code)
        if not rows.any():
            continue
        position = net[table].index.get_indexer(net.switch["element"])
        refuse(net, "switch", rows & (position < 0), f"its element is not in net.{table}. Drop the switch.")
        ends = net[table][list(BRANCH_BUSES[table])].to_numpy()[position]
        at_an_end = (ends == net.switch["bus"].to_numpy()[:, None]).any(axis=1)
        refuse(net, "switch", rows & ~at_an_end, f"its bus is at no end of its {table}. Correct the bus.")


def copy_network(net: Net) -> Net:
    return copy.deepcopy(net)
