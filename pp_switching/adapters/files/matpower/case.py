"""The tables of a MATPOWER case, named and checked. Rows are counted from 1, as in MATPOWER."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from pp_switching.adapters.files.matpower.arithmetic import is_matrix
from pp_switching.adapters.files.matpower.matlab import Fields
from pp_switching.core.grid import Floats
from pp_switching.errors import InputError, listing, warn

PV, REFERENCE, ISOLATED = 2, 3, 4
PIECEWISE, POLYNOMIAL = 1, 2

_COLUMNS = {
    "bus": "number type pd qd gs bs area vm va kv zone vmax vmin",
    "gen": "bus pg qg qmax qmin vg mbase status pmax pmin",
    "branch": "from_bus to_bus r x b rate_a rate_b rate_c tap shift status angmin angmax",
}
_OPTIONAL = ("angmin", "angmax")
# A table is this wide as input, or with the results of a power flow or an OPF.
_WIDTHS = {"bus": (13, 15, 17), "gen": (10, 14, 21, 25), "branch": (11, 13, 17, 21)}
_VERSION_1_BRANCH_WIDTHS = (11, 15, 17)
_LARGEST_BUS_NUMBER = 2**32  # pandapower keeps the buses of elements in 32 bits
_FINITE = {"bus": "number type pd gs", "gen": "bus status", "branch": "from_bus to_bus r x tap shift status"}
_MAY_BE_INFINITE = {"bus": "", "gen": "pmax pmin", "branch": "rate_a angmin angmax"}
# MATPOWER's own OPF honours these, so leaving them out would give another optimum.
_USER_MODEL = ("A", "N", "H", "Cw", "userfcn", "user_constraints")
# These describe equipment or limits, but count in MATPOWER only once switched on, or belong to other tools.
_EXTENSIONS = (
    *("dcline", "if", "reserves", "softlims", "storage", "switch", "ne_branch", "branch_currents", "dcpol"),
    *("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch", "vsc", "tcsc", "branch_dc", "bus3p"),
)
# These change no optimum: descriptions, and what a solved case holds besides its tables.
_DESCRIPTIVE = ("version", "areas", "bus_name", "gen_name", "branch_name", "gentype", "genfuel", "dclinecost")
_RESULTS = "f et success iterations order om x mu raw cost var lin nle nli nln qdc nlc"
_listing = partial(listing, most=10)


@dataclass(frozen=True, eq=False)
class MatpowerCase:
    path: Path
    base_mva: float
    bus: pd.DataFrame
    gen: pd.DataFrame
    branch: pd.DataFrame
    gencost: Floats  # a row for each generator, or none at all
    reactive_cost: Floats  # the second block of gencost, likewise
    capability: Floats  # (generators, 6) Pc1, Pc2, Qc1min, Qc1max, Qc2min, Qc2max; 0 where there are none

    def refuse(self, table: str, faulty: pd.Series | np.ndarray, fault: str) -> None:
        if faulty.any():
            raise InputError(f"{self.path}, {table} row {np.argmax(faulty) + 1}: {fault}")


def checked_case(path: Path, fields: Fields) -> MatpowerCase:
    _check_present(path, fields)
    _check_other_fields(path, fields)
    has_limits = _has_angle_limits(path, fields)
    tables = {name: _table(path, fields, name, has_limits) for name in _COLUMNS}
    base = _numbers(path, fields, "baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{path}: baseMVA must be one number above 0. Correct it; most cases use 100.")
    gen = fields["gen"]
    costs = _costs(path, fields, len(gen))
    case = MatpowerCase(
        path,
        base.item(),
        gencost=costs[: len(gen)],
        reactive_cost=costs[len(gen) :],
        capability=gen[:, 10:16] if gen.shape[1] in _WIDTHS["gen"][2:] else np.zeros((len(gen), 6)),
        **tables,
    )
    for name, table in tables.items():
        for column in _FINITE[name].split():
            case.refuse(name, ~np.isfinite(table[column]), f"{column} is not a finite number. Correct it.")
        for column in _MAY_BE_INFINITE[name].split():
            case.refuse(name, table[column].isna(), f"{column} is not a number. Correct it.")
    number = case.bus["number"]
    case.refuse(
        "bus",
        ~number.between(1, _LARGEST_BUS_NUMBER) | (number % 1 != 0),
        f"a bus number must be a whole number from 1 to {_LARGEST_BUS_NUMBER:,}. Renumber the bus.",
    )
    case.refuse(
        "bus", number.duplicated(), "this bus number is used by an earlier row. Give each bus its own."
    )
    _settle_bus_types(case)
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


def _settle_bus_types(case: MatpowerCase) -> None:
    ends = case.branch.loc[case.branch["status"] != 0, ["from_bus", "to_bus"]].to_numpy().ravel()
    untyped = (case.bus["type"] == 0) & ~case.bus["number"].isin(ends)
    case.refuse(
        "bus",
        ~case.bus["type"].isin([0, 1, PV, REFERENCE, ISOLATED]),
        "type must be 1 (PQ), 2 (PV), 3 (reference) or 4 (isolated). Correct it.",
    )
    if untyped.any():
        numbers = _listing([f"{number:.0f}" for number in case.bus["number"][untyped]])
        warn(
            f"{case.path}: a bus of type 0 with no branch in service is read as isolated, so its load and "
            f"generators are left out: bus {numbers}. Give it type 4."
        )
        case.bus.loc[untyped, "type"] = ISOLATED
    case.bus.loc[case.bus["type"] == 0, "type"] = 1


def _check_present(path: Path, fields: Fields) -> None:
    if missing := [name for name in ("baseMVA", *_COLUMNS) if name not in fields]:
        raise InputError(
            f"{path} has no {' and no '.join(missing)}. It holds {_listing(list(fields)) or 'no data'}. "
            "A MATPOWER case needs baseMVA, bus, gen and branch, spelled so: add or rename what is missing."
        )


def _has_angle_limits(path: Path, fields: Fields) -> bool:
    """Version 1 has none: its branch columns 12 to 15 hold the flows of a solved case."""
    version = fields.get("version", "")
    if is_matrix(version) and np.size(version) == 1:
        version = f"{np.ravel(version)[0]:g}"
    if isinstance(version, str) and version.strip():
        return version.strip() not in ("1", "1.0")
    # MATPOWER goes by the width of gen. Two widths of branch, though, exist only in version 2.
    branch = _numbers(path, fields, "branch")
    if _numbers(path, fields, "gen").shape[1] >= 21 or branch.shape[1] in (13, 21):
        return True
    if branch.shape[1] > 13 and not np.allclose(branch[:, 11], -branch[:, 13], rtol=0.25, atol=1):
        warn(
            f"{path} states no version, so it is read as version 1, as in MATPOWER. If columns 12 and 13 of "
            "branch are angle limits, add mpc.version = '2'."
        )
    return False


def _check_other_fields(path: Path, fields: Fields) -> None:
    filled = {
        name: value
        for name, value in fields.items()
        if (value if isinstance(value, str) else all(np.shape(value)))
    }
    if found := [name for name in _USER_MODEL if name in filled]:
        raise InputError(
            f"{path}: its own constraints or costs ({', '.join(found)}) cannot be read. "
            "Remove them from the file, and add them to build_model(net).model."
        )
    if found := [name for name in _EXTENSIONS if name in filled]:
        warn(
            f"{path}: the net is read with {', '.join(found)} left out, as in MATPOWER's DC OPF with no "
            "extension switched on. Add what you need to the net after reading it."
        )
    known = {"baseMVA", "gencost", *_COLUMNS, *_EXTENSIONS, *_DESCRIPTIVE}
    known.update(_RESULTS.split() if "success" in fields else ())
    if found := [name for name, value in filled.items() if name not in known and not isinstance(value, str)]:
        warn(
            f"{path}: these fields are not read: {_listing(found)}. Check their spelling, or add what you "
            "need of them to the net after reading it."
        )


def _numbers(path: Path, fields: Fields, name: str) -> Floats:
    if not is_matrix(fields[name]):
        raise InputError(
            f"{path}: {name} is not a matrix of real numbers. Write it as numbers between [ and ]."
        )
    return fields[name]


def _table(path: Path, fields: Fields, name: str, has_angle_limits: bool) -> pd.DataFrame:
    values, columns = _numbers(path, fields, name), _COLUMNS[name].split()
    if not values.size:
        if name != "branch":
            raise InputError(f"{path}: the {name} table is empty. A case needs a bus and a generator.")
        values = np.zeros((0, _WIDTHS[name][0]))
    needed = [column for column in columns if column not in _OPTIONAL]
    if values.shape[1] < len(needed):
        raise InputError(
            f"{path}: {name} has {values.shape[1]} columns but needs {len(needed)}: {' '.join(needed)}. "
            "Add those that are missing."
        )
    width = values.shape[1]
    given = columns if has_angle_limits and width >= len(columns) else needed
    if width not in (_WIDTHS[name] if has_angle_limits or name != "branch" else _VERSION_1_BRANCH_WIDTHS):
        warn(
            f"{path}: {name} has {width} columns, which is unusual in a MATPOWER case of version "
            f"{2 if has_angle_limits else 1}. The first {len(given)} are read, as {' '.join(given)}. Put "
            "columns of your own after those, and add what you need of them to the net after reading it."
        )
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
            f"{path}: gencost needs the columns model, startup, shutdown, n and the cost's figures. Add them."
        )
    return costs
