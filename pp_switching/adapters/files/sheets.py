"""The cells of a workbook, as they are: text stays text, whatever it looks like."""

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

from pp_switching.errors import InputError

_CELL_LIMIT = 32_767  # characters
_LONG_CELLS = "long_cells"
# In quotes, so that pandapower's own reader finds JSON where it expects a controller.
_POINTER = re.compile(rf'"See row (\d+) of the sheet {_LONG_CELLS}\."')
_CONTROL = re.compile(r"_x(00[01][0-9A-F])_")
_FORMULA = re.compile(rb"<(\w+:)?f[ >]")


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
