"""PyPSA's netCDF format, with the values that its own writer would drop or could not write."""

import re
import threading
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.adapters.files.pypsa.notes import (
    NOTES,
    Notes,
    as_text,
    default_series,
    from_text,
    notes_on,
    parts,
    restore_gaps,
)
from pp_switching.adapters.files.pypsa.tidying import warn_of_unused_columns, warn_of_unused_series

# PyPSA would take a column of such a name for a series, a curve or the index.
_RESERVED = re.compile(r"t_.*|pw_.*|i")
ONE_AT_A_TIME = threading.RLock()
"""Held while an option of pandas or PyPSA is changed, or threads would put back each other's values."""


def write_netcdf(network: Any, path: Path) -> None:
    notes = notes_on(network)
    data = network.export_to_netcdf()
    for part in parts(network):
        for name, column in part.static.items():
            variable = f"{part.list_name}_{name}"
            if variable not in data.data_vars:
                continue
            if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiubMm"):
                is_added = name in notes.dtypes.get(part.list_name, {})
                if is_added or column.hasnans:
                    data[variable] = _like(data[variable], column, is_added or _holds_text(part, name))
            if _RESERVED.fullmatch(name):
                data = data.rename({variable: f"{part.list_name}__{name}"})
    for table, name, frame in default_series(network):
        variable = f"{table}_t_{name}"
        data = data.drop_vars([variable, f"{variable}_i"], errors="ignore")
        data[variable] = _series(data, f"{variable}_i", frame)
    data.attrs[NOTES] = notes.to_json()
    for name, values in list(data.variables.items()):
        if isinstance(values.dtype, pd.StringDtype):
            data[name] = data[name].astype(object)
    with ONE_AT_A_TIME, pd.option_context("future.infer_string", False):
        data.to_netcdf(path)


def _holds_text(part: Any, name: str) -> bool:
    return name not in part.defaults.index or part.defaults.at[name, "typ"] is str


def _like(array: xr.DataArray, column: pd.Series, is_text: bool) -> xr.Variable:
    """The column in the array's shape and in one type, as netCDF holds no mixed values."""
    values = pd.Series(as_text(column), column.index, object) if is_text else column.astype(float)
    axes = [array.indexes[dim] for dim in array.dims]
    labels = pd.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0]
    return xr.Variable(array.dims, values.reindex(labels).to_numpy().reshape(array.shape))


def _series(data: xr.Dataset, dim: str, frame: pd.DataFrame) -> xr.DataArray:
    names = frame.columns.unique(-1).to_numpy(dtype=object)
    if frame.columns.nlevels == 1:
        return xr.DataArray(frame.to_numpy(), {dim: names}, ("snapshots", dim))
    values = frame.reindex(columns=pd.MultiIndex.from_product([data.indexes["scenario"], names])).to_numpy()
    return xr.DataArray(
        values.reshape(len(frame), -1, len(names)), {dim: names}, ("snapshots", "scenario", dim)
    )


def import_netcdf(network: Any, path: Path, data: xr.Dataset) -> None:
    """Fills an empty network."""
    network.import_from_netcdf(data)
    notes = Notes.from_json(data.attrs.get(NOTES, "{}"), f"The attribute {NOTES} of {path}")
    for part in parts(network):
        for name, dtype in notes.dtypes.get(part.list_name, {}).items():
            if _RESERVED.fullmatch(name):
                part.static.columns = [name if other == f"_{name}" else other for other in part.static]
            if name in part.static and part.static[name].dtype.kind in "OUT":
                part.static[name] = from_text(as_text(part.static[name]), dtype).set_axis(part.static.index)
        given = [
            name
            for name in part.static
            if name not in part.defaults.index or f"{part.list_name}_{name}" in data
        ]
        warn_of_unused_columns(f"{path}, table {part.list_name}", part, given)
        for name, frame in part.dynamic.items():
            if not frame.empty:
                warn_of_unused_series(f"{path}, series {part.list_name}_t.{name}", part, name)
    restore_gaps(network, notes)
