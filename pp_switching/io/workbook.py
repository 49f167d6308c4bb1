"""pandapower's Excel format, as it is after someone has edited it in a spreadsheet."""

import ast
from contextlib import closing
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd
from pandapower import convert_format
from pandapower.io_utils import from_dict_of_dfs

from pp_switching.core.errors import InputError
from pp_switching.io.delimited import heading_key

_TRUTH = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
_NUMERIC = ("float", "int", "uint")


def read_workbook(path: Path) -> Any:
    sheets = pd.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl")
    if not {"bus", "parameters", "dtypes"} <= sheets.keys():
        raise InputError(
            f"{path} is not a pandapower workbook: it needs the sheets bus, parameters and dtypes. "
            "Save one with pandapower.to_excel, or save a PyPSA network as .nc."
        )
    sheets = {
        name: sheet[sheet.index.notna() | sheet.notna().any(axis=1)].copy() for name, sheet in sheets.items()
    }
    with_gaps: dict[str, set[str]] = {}
    for table, column, dtype in sheets["dtypes"][["element", "column", "dtype"]].itertuples(index=False):
        if table not in sheets:
            raise InputError(
                f"{path}: the sheet {table} is listed in the sheet dtypes but missing. Restore it."
            )
        _restore_column(path, table, sheets[table], column, dtype)
        if dtype.startswith(_NUMERIC) and not table.startswith("res_") and sheets[table][column].hasnans:
            with_gaps.setdefault(table, set()).add(heading_key(str(column)))
    _check_gaps(path, with_gaps)
    net = from_dict_of_dfs(sheets)
    convert_format(net)
    net.pwl_cost["points"] = net.pwl_cost["points"].map(_points)
    return net


def _restore_column(path: Path, table: str, sheet: pd.DataFrame, column: str, dtype: str) -> None:
    """pandapower would lose a column whose heading is retyped, and read "FALSE" or an empty cell as True."""
    if column not in sheet:
        retyped = [heading for heading in sheet if heading_key(str(heading)) == heading_key(str(column))]
        if not retyped:
            raise InputError(
                f"{path}, sheet {table}: the first row has no heading {column}. "
                "Headings belong in row 1, with no title above, and the index in column A. "
                "To drop a column, also remove its row from the sheet dtypes."
            )
        sheet.rename(columns={retyped[0]: column}, inplace=True)
    if dtype == "bool":
        values = sheet[column].map(lambda cell: _TRUTH.get(str(cell).strip().lower()))
        fault, expected = values.isna(), "TRUE or FALSE"
    elif dtype.startswith(_NUMERIC):
        values = pd.to_numeric(sheet[column], errors="coerce")
        fault, expected = values.isna() & sheet[column].notna(), "a number"
    else:
        return
    if fault.any():
        cell = sheet[column][fault].iloc[0]
        found = "an empty cell" if pd.isna(cell) else repr(str(cell)[:40])
        raise InputError(
            f"{path}: {column} of {table} {fault.idxmax()} must be {expected}, not {found}. Correct the cell."
        )
    sheet[column] = values


def _check_gaps(path: Path, columns: dict[str, set[str]]) -> None:
    """pandas reads #REF! and a formula that was never calculated as empty, which in a limit means none."""
    with (
        closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as values,
        closing(openpyxl.load_workbook(path, read_only=True)) as formulas,
    ):
        for table, keys in columns.items():
            rows = zip(values[table].iter_rows(), formulas[table].iter_rows(), strict=True)
            is_checked = [heading_key(str(cell.value)) in keys for cell in next(rows)[0]]
            for row in rows:
                for checked, cell, typed in zip(is_checked, *row, strict=False):
                    is_uncalculated = typed.data_type == "f" and cell.value is None and cell.data_type == "n"
                    if checked and (cell.data_type == "e" or is_uncalculated):
                        fault = (
                            "a formula with no saved value. Open the file in a spreadsheet and save it"
                            if is_uncalculated
                            else f"the error {cell.value}. Correct it, or empty the cell"
                        )
                        raise InputError(f"{path}, sheet {table}: cell {typed.coordinate} holds {fault}.")


def _points(cell: Any) -> Any:
    """pandapower saves a cost curve as the text of a list, and does not read it back."""
    return (
        ast.literal_eval(cell.replace("np.float64", "").replace("np.int64", ""))
        if isinstance(cell, str)
        else cell
    )
