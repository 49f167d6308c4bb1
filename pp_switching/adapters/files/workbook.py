"""pandapower's Excel format, as it is after someone has edited it in a spreadsheet."""

import ast
from pathlib import Path
from typing import Any

import pandas as pd
from pandapower import convert_format
from pandapower.io_utils import from_dict_of_dfs

from pp_switching.adapters.pandapower.tables import Net
from pp_switching.errors import InputError

_TRUTH = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}


def read_workbook(path: Path) -> Net:
    sheets = pd.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl")
    if not {"bus", "parameters", "dtypes"} <= sheets.keys():
        raise InputError(
            f"{path} is not a pandapower workbook: it needs the sheets bus, parameters and dtypes. "
            "Save one with pandapower.to_excel, or save a PyPSA network as .nc."
        )
    sheets = {
        name: sheet[sheet.index.notna() | sheet.notna().any(axis=1)].copy() for name, sheet in sheets.items()
    }
    for table, column, dtype in sheets["dtypes"][["element", "column", "dtype"]].itertuples(index=False):
        if table not in sheets:
            raise InputError(
                f"{path}: the sheet {table} is listed in the sheet dtypes but missing. Restore it."
            )
        _restore_column(path, table, sheets[table], column, dtype)
    net = from_dict_of_dfs(sheets)
    convert_format(net)
    net.pwl_cost["points"] = net.pwl_cost["points"].map(_points)
    return net


def _restore_column(path: Path, table: str, sheet: pd.DataFrame, column: str, dtype: str) -> None:
    """pandapower would lose a column whose heading is retyped, and read "FALSE" or an empty cell as True."""
    if column not in sheet:
        retyped = [heading for heading in sheet if str(heading).strip().lower() == str(column).lower()]
        if not retyped:
            raise InputError(
                f"{path}, sheet {table}: the first row has no heading {column}. "
                "Restore it, or remove its row from the sheet dtypes."
            )
        sheet.rename(columns={retyped[0]: column}, inplace=True)
    if dtype == "bool":
        values = sheet[column].map(lambda cell: _TRUTH.get(str(cell).strip().lower()))
        fault, expected = values.isna(), "TRUE or FALSE"
    elif dtype.startswith(("float", "int", "uint")):
        values = pd.to_numeric(sheet[column], errors="coerce")
        fault, expected = values.isna() & sheet[column].notna(), "a number"
    else:
        return
    if fault.any():
        raise InputError(
            f"{path}: {column} of {table} {fault.idxmax()} must be {expected}. Correct the cell."
        )
    sheet[column] = values


def _points(cell: Any) -> Any:
    """pandapower saves a cost curve as the text of a list, and does not read it back."""
    return (
        ast.literal_eval(cell.replace("np.float64", "").replace("np.int64", ""))
        if isinstance(cell, str)
        else cell
    )
