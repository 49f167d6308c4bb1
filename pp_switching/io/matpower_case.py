"""The tables of a MATPOWER case, named and checked. Rows are counted from 1, as in MATPOWER."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pp_switching.core.errors import InputError, warn
from pp_switching.core.grid import Floats
from pp_switching.io.matlab import Fields

PV, REFERENCE, ISOLATED = 2, 3, 4
PIECEWISE, POLYNOMIAL = 1, 2

_COLUMNS = {
    "bus": "number type pd qd gs bs area vm va kv zone vmax vmin",
    "gen": "bus pg qg qmax qmin vg mbase status pmax pmin",
    "branch": "from_bus to_bus r x b rate_a rate_b rate_c tap shift status angmin angmax",
}
_OPTIONAL = ("angmin", "angmax")
_FINITE = {"bus": "number type pd gs", "gen": "bus status", "branch": "from_bus to_bus r x tap shift status"}
_MAY_BE_INFINITE = {"bus": "", "gen": "pmax pmin", "branch": "rate_a angmin angmax"}
# MATPOWER's own OPF honours these, so leaving them out would give another optimum.
_USER_MODEL = ("A", "N", "H", "Cw", "userfcn", "user_constraints")
# These describe equipment or limits, but count in MATPOWER only once switched on, or belong to other tools.
_EXTENSIONS = (
    *("dcline", "if", "reserves", "softlims", "storage", "switch", "ne_branch", "branch_currents"),
    *("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch", "vsc", "tcsc", "branch_dc", "bus3p"),
)


@dataclass(frozen=True, eq=False)
class MatpowerCase:
    path: Path
    base_mva: float
    bus: pd.DataFrame
    gen: pd.DataFrame
    branch: pd.DataFrame
    gencost: Floats  # a row for each generator, or none at all

    def refuse(self, table: str, faulty: pd.Series | np.ndarray, fault: str) -> None:
        if faulty.any():
            raise InputError(f"{self.path}, {table} row {np.argmax(faulty) + 1}: {fault}")


def checked_case(path: Path, fields: Fields) -> MatpowerCase:
    _check_other_fields(path, fields)
    tables = {name: _table(path, fields, name) for name in _COLUMNS}
    base = _numbers(path, fields, "baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{path}: baseMVA must be one number above 0.")
    case = MatpowerCase(path, base.item(), gencost=_costs(path, fields, len(tables["gen"])), **tables)
    for name, table in tables.items():
        for column in _FINITE[name].split():
            case.refuse(name, ~np.isfinite(table[column]), f"{column} is not a finite number. Correct it.")
        for column in _MAY_BE_INFINITE[name].split():
            case.refuse(name, table[column].isna(), f"{column} is not a number. Correct it.")
    number = case.bus["number"]
    case.refuse("bus", (number < 1) | (number % 1 != 0), "a bus number must be a whole number of at least 1.")
    case.refuse(
        "bus", number.duplicated(), "this bus number is used by an earlier row. Give each bus its own."
    )
    case.refuse("bus", ~case.bus["type"].isin([1, PV, REFERENCE, ISOLATED]), "type must be 1, 2, 3 or 4.")
    for name, column in (("gen", "bus"), ("branch", "from_bus"), ("branch", "to_bus")):
        if (unknown := ~tables[name][column].isin(number)).any():
            missing = tables[name][column][unknown].iloc[0]
            case.refuse(
                name, unknown, f"bus {missing:.15g} is not in the bus table. Add it, or drop the row."
            )
    case.refuse("branch", case.branch["rate_a"] < 0, "rate_a is negative. Use 0 for no limit.")
    case.refuse("branch", case.branch["tap"] < 0, "the tap ratio is negative. Use 0 for a line.")
    case.refuse(
        "branch", ~case.branch["status"].isin([0, 1]), "status must be 0 or 1. Check the row's columns."
    )
    return case


def _check_other_fields(path: Path, fields: Fields) -> None:
    filled = {name.partition(".")[0] for name, value in fields.items() if np.prod(np.shape(value))}
    if found := [name for name in _USER_MODEL if name in filled]:
        raise InputError(
            f"{path}: its own constraints or costs ({', '.join(found)}) cannot be read. "
            "Remove them from the file, and add them to build_model(net).model."
        )
    if found := [name for name in _EXTENSIONS if name in filled]:
        warn(
            f"{path}: {', '.join(found)} left out, as in MATPOWER's DC OPF with no extension switched on. "
            "Add what you need to the net after reading it."
        )


def _numbers(path: Path, fields: Fields, name: str) -> Floats:
    if name not in fields:
        raise InputError(f"{path} has no {name}: it is cut short or is not a MATPOWER case.")
    value = fields[name]
    if not (isinstance(value, np.ndarray) and value.dtype == float and value.ndim == 2):
        raise InputError(f"{path}: {name} must hold numbers only.")
    return value


def _table(path: Path, fields: Fields, name: str) -> pd.DataFrame:
    values, columns = _numbers(path, fields, name), _COLUMNS[name].split()
    if not values.size:
        if name != "branch":
            raise InputError(f"{path}: the {name} table is empty. A case needs a bus and a generator.")
        values = np.zeros((0, len(columns)))
    needed = [column for column in columns if column not in _OPTIONAL]
    if values.shape[1] < len(needed):
        raise InputError(
            f"{path}: {name} has {values.shape[1]} columns but needs {len(needed)}: {' '.join(needed)}."
        )
    given = columns if values.shape[1] >= len(columns) else needed
    return pd.DataFrame(values[:, : len(given)], columns=given).reindex(columns=columns, fill_value=0.0)


def _costs(path: Path, fields: Fields, generators: int) -> Floats:
    costs = _numbers(path, fields, "gencost") if "gencost" in fields else np.zeros((0, 0))
    # A second block of rows prices reactive power.
    if len(costs) not in (0, generators, 2 * generators):
        raise InputError(
            f"{path}: gencost has {len(costs)} rows for {generators} generators. Give each one row."
        )
    if len(costs) and costs.shape[1] < 4:
        raise InputError(
            f"{path}: gencost needs the columns model, startup, shutdown, n and the cost's figures."
        )
    return costs[:generators]
