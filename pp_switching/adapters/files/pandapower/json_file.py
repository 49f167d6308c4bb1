"""pandapower's JSON format, with the values that its own writer and reader would change."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from pp_switching.adapters.files.delimited import respelt
from pp_switching.adapters.files.pandapower.saved_tables import (
    BASES,
    base_value,
    dtype_of,
    for_saving,
    is_checked,
    standard_tables,
    typed_column,
    with_known_headings,
)
from pp_switching.errors import InputError

_PARTS = ("columns", "index", "data")


def write_json(net: Any, path: Path) -> None:
    net = for_saving(net)
    content = json.loads(pp.to_json(net))
    for table, entry in _tables(content):
        # pandas writes infinity as missing, rounds to 15 decimals, and misreads its own dates.
        parts = json.loads(entry["_object"])
        for at, (_, column) in enumerate(net[table].items()):
            for row, value in zip(parts["data"], column.tolist(), strict=True):
                if isinstance(value, float) and abs(value) >= sys.float_info.min:
                    row[at] = value
                elif isinstance(value, pd.Timestamp):
                    row[at] = value.isoformat()
        entry["_object"] = json.dumps(parts, separators=(",", ":"))
    path.write_text(json.dumps(content, indent=2), encoding="utf-8")


def read_json(path: Path, content: dict[str, Any]) -> Any:
    if isinstance(tables := content.get("_object"), dict):
        names = respelt(str(path), list(tables), standard_tables())
        bases = {base: base_value(str(path), base, tables[base]) for base in BASES if base in tables}
        content["_object"] = dict(zip(names, tables.values(), strict=True)) | bases
    cells = {table: _cells(f"{path}, table {table}", entry) for table, entry in _tables(content)}
    # The class of a user's own controller may be absent here, and no controller is run.
    net = pp.from_json_string(json.dumps(content), ignore_unknown_objects=True)
    for table, entry in _tables(content):
        if not isinstance(net[table], pd.DataFrame):
            raise InputError(f"{path}: pandapower cannot read the table {table}. Save the net again.")
        if len(cells[table]):
            saved = entry.get("dtype")
            _restore(f"{path}, table {table}", table, net[table], cells[table], saved or {})
    pp.convert_format(net)
    return net


def _tables(content: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    entries = content.get("_object")
    for table, entry in entries.items() if isinstance(entries, dict) else ():
        if isinstance(entry, dict) and (entry.get("_class"), entry.get("orient")) == ("DataFrame", "split"):
            yield table, entry


def _cells(place: str, entry: dict[str, Any]) -> pd.DataFrame:
    """The table's values as the file has them."""
    try:
        parts = json.loads(entry["_object"])
        columns, index, data = (parts[part] for part in _PARTS)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{place} is not JSON text with columns, index and data ({error}). Correct it, or save it again."
        ) from error
    if len(index) != len(data):
        raise InputError(f"{place} has {len(data)} rows but {len(index)} indices. Give each row one.")
    for label, row in zip(index, data, strict=True):
        if len(row) != len(columns):
            raise InputError(
                f"{place}: row {label} has {len(row)} values for {len(columns)} columns. "
                "Give it one for each column, and write null for a missing one."
            )
    return pd.DataFrame(data, index, columns, dtype=object)


def _restore(place: str, table: str, frame: pd.DataFrame, cells: pd.DataFrame, saved: dict[str, str]) -> None:
    cells = with_known_headings(place, table, cells.set_axis(frame.index), saved)
    frame.columns = cells.columns.rename(frame.columns.name)
    for heading, column in cells.items():
        dtype = dtype_of(table, heading, saved)
        if any(isinstance(cell, dict) for cell in column) or heading == "geo":
            continue  # pandapower has made objects of these
        if is_checked(dtype) or dtype == "object":
            frame[heading] = typed_column(place, table, column, dtype)
