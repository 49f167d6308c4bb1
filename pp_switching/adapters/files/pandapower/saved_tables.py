"""A net's tables on their way to and from a file, whether JSON or a workbook."""

import copy
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.network_structure import get_structure_dict

from pp_switching.adapters.files.delimited import (
    TRUTH,
    inferred,
    is_missing,
    number,
    respelt,
    shown_mark,
    warn_of_unused,
)
from pp_switching.errors import InputError, warn

_RANGE = dict.fromkeys(("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"), "float64") | {
    "controllable": "bool"
}
_VOLTAGE = dict.fromkeys(("min_vm_pu", "max_vm_pu"), "float64")
_BRANCH = dict.fromkeys(("max_loading_percent", "min_angle_degree", "max_angle_degree"), "float64") | {
    "switchable": "bool"
}
_SLACK = {"slack_weight": "float64"}
_REDISPATCH = dict.fromkeys(("redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"), "float64")
_OPTIONAL = {
    "bus": _VOLTAGE,
    "gen": _RANGE | _VOLTAGE | _SLACK,
    "ext_grid": _RANGE | _SLACK,
    "xward": _SLACK,
    "poly_cost": _REDISPATCH,
    **dict.fromkeys(("sgen", "load", "storage"), _RANGE),
    "trafo3w": {"max_loading_percent": "float64"},
    **dict.fromkeys(("line", "trafo", "impedance"), _BRANCH),
}
"""Columns that count if they are there, but that an empty net may lack."""
_HOMES = {
    "switchable": "in line, trafo and impedance",
    "slack_weight": "in gen, ext_grid and xward",
    **dict.fromkeys(_REDISPATCH, "in poly_cost"),
    "redispatch_up_cost": "in PyPSA networks; poly_cost takes redispatch_up_eur_per_mw",
    "redispatch_down_cost": "in PyPSA networks; poly_cost takes redispatch_down_eur_per_mw",
}
BASES = ("f_hz", "sn_mva")
_KEYWORDS = ("et", "tap_side", "tap_changer_type", "power_type")


@functools.cache
def standard_tables() -> dict[str, dict[str, str]]:
    """The dtype of each column that pandapower or this package knows, by table."""
    return {
        table: {column: str(pd.api.types.pandas_dtype(dtype)) for column, dtype in columns.items()}
        | _OPTIONAL.get(table, {})
        for table, columns in get_structure_dict().items()
        if isinstance(columns, dict) and not table.startswith(("_", "res_"))
    }


def for_saving(net: Any) -> Any:
    """The net, or a shallow copy in which each generator says whether it is controllable.

    pandapower takes NaN there as True and None as False, and a file keeps no difference between the two.
    """
    if "controllable" not in net.gen or not net.gen["controllable"].hasnans:
        return net
    spelt_out = [(value is not None) if pd.isna(value) else value for value in net.gen["controllable"]]
    saved = copy.copy(net)
    saved["gen"] = net.gen.assign(controllable=spelt_out)
    return saved


def with_known_headings(
    place: str, table: str, cells: pd.DataFrame, saved: Mapping[Any, str]
) -> pd.DataFrame:
    """`saved` has the dtype of each column that the file was first written with."""
    known = standard_tables().get(table, {})
    headings = respelt(place, list(cells.columns), [*known, *saved])
    if known:
        # SimBench, for one, leaves empty columns in tables where they mean nothing.
        empty = [name for name, (_, column) in zip(headings, cells.items(), strict=True) if _is_empty(column)]
        warn_of_unused(place, headings, [*known, *empty], _OPTIONAL.get(table, {}), _HOMES)
    return cells.set_axis(headings, axis="columns")


def dtype_of(table: str, column: Any, saved: Mapping[Any, str]) -> str | None:
    """What the cells must be. None for a new column of unknown meaning."""
    known = standard_tables().get(table, {}).get(column)
    is_optional = column in _OPTIONAL.get(table, {})
    if column in saved:
        if saved[column] != "object" or not (is_optional or known == "bool"):
            return saved[column]
        return "bool or None" if known == "bool" else known
    return "bool or NaN" if is_optional and known == "bool" else known


def is_checked(dtype: str | None) -> bool:
    return dtype is not None and dtype.lower().startswith(("bool", "float", "int", "uint"))


def typed_column(place: str, table: str, cells: pd.Series, dtype: str | None) -> pd.Series:
    """pandapower would take the text "FALSE" as True, and bus 1.5 as bus 1."""
    if dtype is None:
        texts = [cell.strip() for cell in cells if isinstance(cell, str)]
        mark = shown_mark(texts) if any("," in text for text in texts) else "."
        return inferred(cells.tolist(), mark).set_axis(cells.index)
    if not is_checked(dtype):
        if cells.name in _KEYWORDS:
            cells = _map(cells, lambda cell: cell.strip() if isinstance(cell, str) else cell)
        return cells
    is_gap = _map(cells, _is_gap).to_numpy(dtype=bool)
    if dtype.startswith("bool"):
        values = _map(cells, lambda cell: TRUTH.get(str(cell).strip().lower()))
        faulty = values.isna().to_numpy() & (~is_gap | (dtype == "bool"))
        _refuse(place, table, cells, faulty, "TRUE or FALSE")
        return _flags(place, table, values, dtype)
    values = _map(cells, _number).astype(float)
    _refuse(place, table, cells, values.isna().to_numpy() & ~is_gap, "a number")
    if "int" not in dtype.lower():
        return values.astype(dtype)
    is_unsigned = dtype.lower().startswith("u")
    is_whole = np.isfinite(values) & (values == values.round()) & ((values >= 0) | (not is_unsigned))
    expected = "a whole number from 0 up" if is_unsigned else "a whole number"
    _refuse(place, table, cells, ~is_whole.to_numpy() & ~is_gap, expected)
    return values if is_gap.any() and dtype.islower() else values.astype(dtype)


def base_value(place: str, name: str, cell: Any) -> float:
    """One of the net's `BASES`."""
    value = _number(cell.item() if isinstance(cell, np.generic) else cell)
    if value is None or not 0 < value < math.inf:
        found = "empty" if _is_gap(cell) else repr(cell)
        raise InputError(f"{place}: {name} must be a positive number, but is {found}. Correct it.")
    return value


def _flags(place: str, table: str, values: pd.Series, dtype: str) -> pd.Series:
    if dtype == "boolean" or not values.hasnans:
        return values.astype("boolean" if dtype == "boolean" else bool)
    if (table, values.name) == ("gen", "controllable"):
        meaning = "keeps its p_mw" if dtype == "bool or None" else "is dispatched"
        warn(
            f"{place}: controllable is empty for gen {values.isna().idxmax()}, so it {meaning}, as in "
            "pandapower. Write TRUE or FALSE for every generator."
        )
    return (
        values if dtype == "bool or None" else _map(values, lambda cell: math.nan if cell is None else cell)
    )


def _map(cells: pd.Series, change: Any) -> pd.Series:
    """Unlike `Series.map`, this leaves the types alone."""
    return pd.Series([change(cell) for cell in cells], cells.index, object, cells.name)


def _is_gap(cell: Any) -> bool:
    if isinstance(cell, str):
        return is_missing(cell.strip())
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def _is_empty(cells: pd.Series) -> bool:
    return all(map(_is_gap, cells))


def _number(cell: Any) -> float | None:
    if isinstance(cell, str):
        return None if "," in cell else number(cell.strip(), ".")
    return cell if isinstance(cell, int | float) else None


def _refuse(place: str, table: str, cells: pd.Series, faulty: np.ndarray, expected: str) -> None:
    if faulty.any():
        cell, label = cells[faulty].iloc[0], cells.index[faulty][0]
        found = "an empty cell" if cell is None or cell == "" else repr(str(cell)[:40])
        raise InputError(
            f"{place}: {cells.name} of {table} {label} must be {expected}, not {found}. Correct the cell."
        )
