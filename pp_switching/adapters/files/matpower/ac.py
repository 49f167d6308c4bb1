"""What a MATPOWER case holds for AC alone, and pandapower's tables have no ready place for.

Nothing is refused here, as the case still solves in DC. What cannot be kept is named in a column of the
generator's table, and ``power_flow="ac"`` refuses it.
"""

from typing import Any, TypeAlias

import numpy as np
import pandapower as pp
import pandas as pd

from pp_switching.adapters.files.matpower.case import PIECEWISE, POLYNOMIAL, MatpowerCase
from pp_switching.core.grid import Flags, Floats

Net: TypeAlias = Any

_COST_COLUMNS = ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2")


def add_charging(net: Net, case: MatpowerCase) -> None:
    """A ward at each end of a trafo, whose own magnetising branch is inductive and changes its reactance.

    Wards, not shunts, so that ``net.shunt`` stays the file's bus shunts.
    """
    if not len(net.trafo):
        return
    branch = case.branch.iloc[net.trafo["matpower_row"].to_numpy() - 1]
    charged = (branch["b"] != 0).to_numpy()
    if not charged.any():
        return
    trafo, branch = net.trafo[charged], branch[charged]
    half = branch["b"].to_numpy() * case.base_mva / 2
    drawn = -np.column_stack([half / branch["tap"].replace(0.0, 1.0).to_numpy() ** 2, half]).ravel()
    buses, zeros = trafo[["hv_bus", "lv_bus"]].to_numpy(), np.zeros(len(drawn))
    conducts = trafo["in_service"].to_numpy() & np.isin(buses, net.bus.index[net.bus["in_service"]]).all(
        axis=1
    )
    pp.create_wards(
        net,
        buses.ravel(),
        ps_mw=zeros,
        qs_mvar=zeros,
        pz_mw=zeros,
        qz_mvar=drawn,
        name=[f"charging of {name}" for name in trafo["name"].repeat(2)],
        in_service=conducts.repeat(2),
    )
    net.ward["matpower_row"] = trafo["matpower_row"].to_numpy().repeat(2)
    net.ward["trafo_side"] = np.array(["hv", "lv"] * len(trafo), dtype=object)


def add_reactive_data(net: Net, case: MatpowerCase, units: pd.DataFrame) -> None:
    """`units` has the table (``et``) and label (``element``) of each generator."""
    left_out = np.full(len(units), "", dtype=object)
    if len(case.reactive_cost):
        terms = np.array([_polynomial(row) for row in case.reactive_cost])
        left_out[np.isnan(terms).any(axis=1)] = "a reactive cost that is no polynomial of degree 2 or less"
        for table, model in (("poly_cost", POLYNOMIAL), ("pwl_cost", PIECEWISE)):
            if (coefficients := np.nan_to_num(terms[case.gencost[:, 0] == model])).any():
                net[table][list(_COST_COLUMNS)] = coefficients
    left_out[_has_capability_curve(case)] = "a PQ capability curve"
    for table in units["et"][left_out != ""].unique():
        net[table]["matpower_left_out"] = left_out[units["et"] == table]


def _polynomial(row: Floats) -> Floats:
    """The constant, linear and quadratic term of a row of gencost, or NaN if it is no such polynomial."""
    model, count, figures = row[0], row[3], row[4:]
    terms = np.full(3, np.nan)
    if model == POLYNOMIAL and count in range(len(figures) + 1):
        rising = np.r_[figures[: int(count)][::-1], 0, 0, 0]
        terms = terms if rising[3:].any() else rising[:3]
    elif model == PIECEWISE and count in range(2, len(figures) // 2 + 1):
        power, cost = figures[: 2 * int(count)].reshape(-1, 2).T
        with np.errstate(all="ignore"):
            slope = np.diff(cost) / np.diff(power)
            if np.allclose(slope, slope[0], rtol=1e-9, atol=0):
                terms = np.array([cost[0] - slope[0] * power[0], slope[0], 0.0])
    return terms if np.isfinite(terms).all() else np.full(3, np.nan)


def _has_capability_curve(case: MatpowerCase) -> Flags:
    """By generator: whether a line of its curve cuts off a corner of its limits, as MATPOWER asks."""
    first, second, first_min, first_max, second_min, second_max = np.nan_to_num(case.capability).T
    with np.errstate(all="ignore"):
        along = (case.gen[["pmin", "pmax"]].to_numpy().T - first) / (second - first)
        above = first_max + along * (second_max - first_max) < case.gen["qmax"].to_numpy()
        below = first_min + along * (second_min - first_min) > case.gen["qmin"].to_numpy()
    cuts = (above & (first_max != second_max)) | (below & (first_min != second_min))
    return (first != second) & cuts.any(axis=0)
