"""pandapower's Excel format, as it is after someone has edited it in a spreadsheet."""

import ast
import contextlib
import json
import math
import re
import zipfile
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.utils import get_column_letter
from pandapower import convert_format
from pandapower.io_utils import PPJSONDecoder, from_dict_of_dfs, to_dict_of_dfs

from pp_switching.adapters.files.delimited import HEADER_WITHIN, heading_key, inferred, look_alike, respelt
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
from pp_switching.errors import InputError, warn

_CELL_LIMIT = 32_767  # characters
_LONG_CELLS = "long_cells"
# In quotes, so that pandapower's own reader finds JSON where it expects a controller.
_POINTER = re.compile(rf'"See row (\d+) of the sheet {_LONG_CELLS}\."')
_CONTROL = re.compile(r"_x(00[01][0-9A-F])_")
_FORMULA = re.compile(rb"<(\w+:)?f[ >]")
_LAYOUT = "Headings belong in row 1, with no title above, and the index in column A."
_SETTINGS = ("parameters", "user_pf_options")
_GEODATA = {"bus_geodata": "bus", "line_geodata": "line"}  # of pandapower 2
_JSON_COLUMNS = ("object", "recycle", "geo", "q_max_characteristic", "q_min_characteristic")
_LIST_COLUMNS = (("pwl_cost", "points"), ("group", "element_index"), ("group", "element"))


@dataclass(frozen=True)
class Unknown:
    """A cell whose value is not in the file. Taken as empty, it would lift a limit."""

    text: str
    fault: str


def read_sheets(path: Path) -> dict[str, list[list[Any]]]:
    """The rows of each sheet. An empty cell is None."""
    with closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
        sheets = {sheet.title: [list(map(_value, row)) for row in _rows(sheet)] for sheet in book.worksheets}
    if _has_formulas(path):
        _mark_formulas(path, sheets)
    if long_cells := sheets.pop(_LONG_CELLS, None):
        for row in (row for rows in sheets.values() for row in rows):
            for at, cell in enumerate(row):
                if isinstance(cell, str) and (pointer := _POINTER.fullmatch(cell)):
                    row[at] = "".join(filter(None, long_cells[int(pointer[1]) - 1][1:]))
    return sheets


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some programs save wrong ones
    return sheet.iter_rows()


def _value(cell: Any) -> Any:
    if cell.data_type == "e":
        fault = f"cell {cell.coordinate} holds the error {cell.value}. Correct it, or empty the cell"
        return Unknown(cell.value, fault)
    if isinstance(cell.value, str):
        return _CONTROL.sub(lambda code: chr(int(code[1], 16)), cell.value)
    return "" if cell.data_type == "str" else cell.value  # a formula that gives empty text


def _has_formulas(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return any(_FORMULA.search(archive.read(name)) for name in archive.namelist() if "sheets/" in name)


def _mark_formulas(path: Path, sheets: dict[str, list[list[Any]]]) -> None:
    with closing(openpyxl.load_workbook(path, read_only=True)) as book:
        for name, rows in sheets.items():
            for row, typed in zip(rows, _rows(book[name]), strict=True):
                for at, cell in enumerate(typed):
                    # pandapower saves a name that starts with = as a formula whose value is 0.
                    is_name = row[at] == 0 and rows[0][at : at + 1] == ["name"]
                    if cell.data_type == "f" and (row[at] is None or is_name):
                        remedy = "Open the file in a spreadsheet and save it"
                        fault = f"cell {cell.coordinate} holds a formula with no saved value. {remedy}"
                        row[at] = Unknown(str(cell.value), fault)


def write_sheets(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """Lays each table out as pandas does, with headings in row 1 and the index in column A."""
    import xlsxwriter  # reading works without it

    long_cells: list[list[Any]] = []
    with path.open("wb") as file, xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        for name, table in tables.items():
            rows = [[table.index.name, *table.columns], *table.itertuples(name=None)]
            _write_rows(book.add_worksheet(name), rows, long_cells)
        if long_cells:
            _write_rows(book.add_worksheet(_LONG_CELLS), [[None, "text"], *long_cells], [])


def _write_rows(sheet: Any, rows: list[Any], long_cells: list[list[Any]]) -> None:
    if len(rows) > sheet.xls_rowmax or len(rows[0]) > sheet.xls_colmax:
        raise InputError(f"The table {sheet.name} is too large for a sheet. Write a .json file.")
    for line, row in enumerate(rows):
        for at, cell in enumerate(map(_plain, row)):
            if isinstance(cell, bool):
                sheet.write_boolean(line, at, cell)
            elif isinstance(cell, int | float) and not math.isinf(cell):
                sheet.write_number(line, at, cell)
            elif cell is not None:
                sheet.write_string(line, at, _fitted(str(cell), long_cells))


def _plain(cell: Any) -> Any:
    """Without numpy's types, which would show in the text of a list."""
    if isinstance(cell, list | tuple | np.ndarray | pd.Index):
        return [_plain(part) for part in cell]
    if isinstance(cell, np.generic):
        cell = cell.item()
    return None if pd.isna(cell) is True else cell


def _fitted(text: str, long_cells: list[list[Any]]) -> str:
    """A controller with its profiles is often longer than a cell may be."""
    if len(text) <= _CELL_LIMIT:
        return text
    parts = [text[start : start + _CELL_LIMIT] for start in range(0, len(text), _CELL_LIMIT)]
    long_cells.append([len(long_cells), *parts])
    return json.dumps(f"See row {len(long_cells) + 1} of the sheet {_LONG_CELLS}.")


def write_workbook(net: Any, path: Path) -> None:
    write_sheets(to_dict_of_dfs(for_saving(net), include_results=True, include_empty_tables=False), path)


def read_workbook(path: Path, sheets: dict[str, list[list[Any]]]) -> Any:
    names = respelt(str(path), list(sheets), [*standard_tables(), *_SETTINGS, "dtypes"])
    if "bus" not in names:
        raise InputError(
            f"{path} is not a pandapower workbook, as it has no sheet named bus. "
            "Save one with pandapower.to_excel, or save a PyPSA network as .nc."
        )
    cells = {
        name: _cells(f"{path}, sheet {name}", name, rows)
        for name, rows in zip(names, sheets.values(), strict=True)
    }
    saved = _saved_dtypes(path, cells.pop("dtypes", None))
    geodata = {table: cells.pop(name) for name, table in _GEODATA.items() if name in cells}
    others = [name for name in cells if name in _SETTINGS or name.endswith(("_std_types", "_profiles"))]
    net = from_dict_of_dfs({name: _setting(path, name, cells.pop(name)) for name in others})
    _check_sheets(path, [*cells, *others], saved, str(net.version))
    for table, frame in cells.items():
        if isinstance(net.get(table, frame), pd.DataFrame):
            net[table] = _table(f"{path}, sheet {table}", table, frame, saved.get(table, {}))
    convert_format(net)
    for table, points in geodata.items():
        net[table]["geo"] = [_geometry(table, points, label) for label in net[table].index]
    return net


def _cells(place: str, name: str, rows: list[list[Any]]) -> pd.DataFrame:
    """A sheet's table, without a title or empty rows and columns."""
    filled = {line: row for line, row in enumerate(rows, 1) if not all(map(_is_blank, row))}
    frame = pd.DataFrame(list(filled.values()), list(filled), dtype=object)
    if frame.empty:
        return frame
    frame = frame.where(frame.notna(), None)
    is_standard = name in standard_tables()
    header = _header(place, name, frame) if is_standard else 0
    headings, body = [_text(cell) for cell in frame.iloc[header]], frame.iloc[header + 1 :]
    first = _index_column(place, name, headings, body) if is_standard else 0
    labels = _labels(place, name, body[first], first) if is_standard else body[first].map(_text)
    headed = [at for at, heading in enumerate(headings) if at != first and not _is_blank(heading)]
    index = pd.Index(labels.tolist(), name=headings[first] or None)
    return body[headed].set_axis([headings[at] for at in headed], axis="columns").set_axis(index)


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _text(cell: Any) -> Any:
    return cell.text if isinstance(cell, Unknown) else cell


def _header(place: str, table: str, frame: pd.DataFrame) -> int:
    """The row near the top with the most known headings."""
    keys = set(map(heading_key, standard_tables()[table]))
    rows = frame.head(HEADER_WITHIN).itertuples(index=False)
    counts = [len(keys & {heading_key(str(cell)) for cell in row}) for row in rows]
    if not max(counts):
        examples = " and ".join(list(standard_tables()[table])[:2])
        raise InputError(f"{place} has none of this table's headings, such as {examples}. Restore their row.")
    return counts.index(max(counts))


def _index_column(place: str, table: str, headings: list[Any], body: pd.DataFrame) -> int:
    """pandapower saves the index in column A with no heading, but someone may have moved it."""
    if body.empty:
        return 0
    filled = [at for at in body if not all(map(_is_blank, body[at]))]
    bare = [at for at in filled if _is_blank(headings[at])]
    first = filled[0]
    if respelt(place, [headings[first]], standard_tables()[table])[0] in standard_tables()[table]:
        if len(bare) != 1:
            raise InputError(
                f"{place} starts with the column {headings[first]!r}, so the index is missing. "
                f"Put a column with no heading at the front, and in it the index of each {table}."
            )
        first = bare[0]
    elif bare and first not in bare:
        raise InputError(
            f"{place}: the index could be the column {headings[first]!r}, or column {_letter(bare[0])}, "
            "which has no heading. Put the index at the front, and give every other column a heading."
        )
    for at in set(bare) - {first}:
        warn(f"{place}: column {_letter(at)} has values but no heading, so it is not read. Give it one.")
    return first


def _letter(at: int) -> str:
    return get_column_letter(at + 1)


def _labels(place: str, table: str, cells: pd.Series, at: int) -> pd.Series:
    labels = inferred([_text(cell) for cell in cells])
    seen: dict[Any, Any] = {}
    for line, label in zip(cells.index, labels, strict=True):
        if not re.fullmatch(r"-?\d+(\.0)?", str(label).strip()):
            found = "is empty" if _is_blank(cells[line]) else f"holds {_text(cells[line])!r}"
            raise InputError(
                f"{place}: cell {_letter(at)}{line} {found}, where the {table}'s index belongs. "
                "Give it a whole number, or delete the row."
            )
        if seen.setdefault(label, line) != line and table != "group":
            raise InputError(
                f"{place}, row {line}: the index {label} is also in row {seen[label]}. Give each row its own."
            )
    return labels


def _saved_dtypes(path: Path, sheet: pd.DataFrame | None) -> dict[str, dict[Any, str]]:
    if sheet is None:
        return {}
    place, needed = f"{path}, sheet dtypes", ["element", "column", "dtype"]
    sheet.columns = respelt(place, list(sheet.columns), needed)
    if not set(needed) <= set(sheet.columns):
        raise InputError(
            f"{place}: the first row must have the headings element, column and dtype. {_LAYOUT}"
        )
    saved: dict[str, dict[Any, str]] = {}
    for table, column, dtype in sheet[needed].dropna().itertuples(index=False):
        saved.setdefault(str(table).strip(), {})[column] = str(dtype).strip()
    return saved


def _setting(path: Path, name: str, cells: pd.DataFrame) -> pd.DataFrame:
    """A sheet that pandapower turns into something other than a table."""
    cells = cells.map(lambda cell: math.nan if cell is None else _text(cell))
    if name == "parameters":
        if "parameter" in cells:  # older versions list them downwards
            cells = cells[["parameter"]].T
        if len(cells) != 1:
            raise InputError(f"{path}, sheet parameters: there must be one row of values. {_LAYOUT}")
        place, known = f"{path}, sheet parameters", [*BASES, "name", "version", "format_version"]
        cells = cells.set_axis([0]).set_axis(respelt(place, list(cells.columns), known), axis="columns")
        for base in cells.columns.intersection(BASES):
            cells[base] = base_value(place, base, cells.at[0, base])
    return cells.astype(object) if name in _SETTINGS else cells


def _check_sheets(path: Path, names: list[str], saved: dict[str, Any], version: str) -> None:
    if missing := [table for table in saved if table not in names and table not in _GEODATA]:
        fault = f"{path}: the sheet {missing[0]} is listed in the sheet dtypes but missing"
        if version.split(".")[0] not in ("1", "2"):
            raise InputError(f"{fault}. Restore it, or remove its rows from the sheet dtypes.")
        # Older versions also list their empty tables.
        warn(f"{fault}, so that table is empty. If it should have rows, restore the sheet.")
    if "parameters" not in names:
        warn(f"{path} has no sheet parameters, so f_hz and sn_mva get pandapower's defaults. Restore it.")
    for name in names:
        is_known = name in saved or name in standard_tables() or name.startswith("res_")
        if not is_known and (meant := look_alike(name, standard_tables())):
            warn(
                f"{path}: the sheet {name!r} has no effect on the result. "
                f"If its rows belong to the table {meant}, put them in a sheet of exactly that name."
            )


def _table(place: str, table: str, cells: pd.DataFrame, saved: dict[Any, str]) -> pd.DataFrame:
    if not saved and table not in standard_tables():
        return cells.map(_text)  # someone's notes
    cells = with_known_headings(place, table, cells, saved)
    if missing := [column for column in saved if column not in cells]:
        raise InputError(
            f"{place} has no heading {missing[0]}, although the sheet dtypes lists that column. "
            "Restore it, or remove its row from the sheet dtypes."
        )
    columns = {name: _column(place, table, cells[name], dtype_of(table, name, saved)) for name in cells}
    return pd.DataFrame({name: column.array for name, column in columns.items()}, cells.index)


def _column(place: str, table: str, cells: pd.Series, dtype: str | None) -> pd.Series:
    values = cells.tolist()
    if is_checked(dtype):
        for cell in (cell for cell in values if isinstance(cell, Unknown)):
            if not table.startswith("res_"):
                raise InputError(f"{place}: {cell.fault}.")
        values = [None if isinstance(cell, Unknown) else cell for cell in values]
    elif (table, cells.name) in _LIST_COLUMNS:
        values = [
            _list(f"{place}: {cells.name} of {table} {row}", _text(cell)) for row, cell in cells.items()
        ]
    elif cells.name in _JSON_COLUMNS and dtype:
        values = [
            _object(f"{place}: {cells.name} of {table} {row}", _text(cell)) for row, cell in cells.items()
        ]
    else:
        values = list(map(_text, values))
    column = typed_column(place, table, pd.Series(values, cells.index, object, cells.name), dtype)
    if dtype and dtype.startswith(("datetime", "timedelta", "category", "string")):
        with contextlib.suppress(TypeError, ValueError):  # edited cells stay as they are
            return column.astype(dtype)
    return column


def _list(place: str, cell: Any) -> Any:
    """pandapower saves a list as its text, and does not read it back."""
    if not isinstance(cell, str):
        return cell
    # literal_eval knows neither numpy's types nor inf.
    text = re.sub(r"\bnp\.(float|int)\d+|(?<![\w'])(inf)(?![\w'])", lambda m: "1e999" if m[2] else "", cell)
    try:
        return ast.literal_eval(text.strip())
    except (SyntaxError, ValueError) as error:
        raise InputError(
            f"{place} must be a list in square brackets, with decimal points, not {cell[:40]!r}. Correct it."
        ) from error


def _object(place: str, cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    try:
        # The class of a user's own controller may be absent here, and no controller is run.
        return json.loads(cell, cls=PPJSONDecoder, ignore_unknown_objects=True)
    except json.JSONDecodeError:
        if cell.startswith(("{", '"{')):
            warn(
                f"{place} is incomplete JSON, so it is kept as text. pandapower cuts a cell short at 32,767 "
                "characters. To keep it whole, save the net with write_network."
            )
        return cell


def _geometry(table: str, points: pd.DataFrame, label: Any) -> str | None:
    """GeoJSON from the columns x and y of a bus, or x0, y0, x1, y1 and so on of a line."""
    row = points.loc[label] if label in points.index else {}
    ends = [""] if table == "bus" else map(str, range(len(row) // 2))
    pairs = [[row.get(f"x{end}"), row.get(f"y{end}")] for end in ends]
    pairs = [pair for pair in pairs if all(isinstance(value, int | float) for value in pair)]
    if not pairs:
        return None
    kind, coordinates = ("Point", pairs[0]) if table == "bus" else ("LineString", pairs)
    return json.dumps({"coordinates": coordinates, "type": kind})
