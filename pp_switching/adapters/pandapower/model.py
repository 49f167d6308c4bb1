"""The dispatch model of a net in linopy: power, flows, nodal balance and cost, with no voltage law.

Expressions are assembled from arrays of variable labels, which is far faster than linopy's arithmetic.
"""

from dataclasses import dataclass

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy.constants import FACTOR_DIM, TERM_DIM

from pp_switching.adapters.pandapower.costs import Costs
from pp_switching.adapters.pandapower.injections import Injections
from pp_switching.core.grid import Dispatch, Floats, Grid, Ints, Parameters, element_id


@dataclass(frozen=True, eq=False)
class Variables:
    """linopy's labels."""

    power: Ints  # (U,) -1 for a unit with no variable
    segment: Ints  # (G,)


def build_dispatch(grid: Grid, units: Injections, costs: Costs) -> tuple[Dispatch, Variables]:
    model = linopy.Model()
    unit_ids = np.array([element_id(unit) for unit in units.elements], dtype=object)
    power = np.full(len(unit_ids), -1)
    free = units.in_model
    power[free] = _add_variables(
        model, "p", _index("unit", unit_ids[free]), units.lower[free], units.upper[free]
    )
    branches = _index("branch", [element_id(branch) for branch in grid.branches])
    flow = _add_variables(model, "flow", branches, -grid.limit[0], grid.limit[0])
    balance = _define_balance(model, grid, units, power, flow)
    variables = Variables(power, _define_segments(model, costs, unit_ids, power))
    _define_objective(model, costs, variables)
    dispatch = Dispatch(
        model=model,
        flow=flow[None],
        balance=balance[None],
        rating_rows=np.zeros(0, dtype=int),
        constant_cost=float(costs.constant.sum()),
    )
    return dispatch, variables


def read_parameters(
    grid: Grid, units: Injections, costs: Costs, dispatch: Dispatch, variables: Variables
) -> Parameters:
    """The numbers that `build_dispatch` writes, for a model that it has built from the same elements."""
    free, flow = units.in_model, dispatch.flow[0]
    return Parameters(
        variables=np.concatenate([variables.power[free], variables.segment, flow]),
        lower=np.concatenate([units.lower[free], costs.segment_lower, -grid.limit[0]]),
        upper=np.concatenate([units.upper[free], costs.segment_upper, grid.limit[0]]),
        cost=np.concatenate([costs.linear[free], costs.segment_slope, np.zeros(len(flow))]),
        square=np.concatenate([costs.quadratic[free], np.zeros(len(variables.segment) + len(flow))]),
        equations=dispatch.balance[0],
        right_side=_fixed_demand(grid, units),
        constant_cost=float(costs.constant.sum()),
    )


def _fixed_demand(grid: Grid, units: Injections) -> Floats:
    """(N,) MW"""
    injection = units.offset + units.gain * np.where(units.in_model, 0.0, units.lower)[units.port_unit]
    return -np.bincount(grid.bus_node[units.port_bus], injection, minlength=grid.node_count).astype(float)


def _define_balance(model: linopy.Model, grid: Grid, units: Injections, power: Ints, flow: Ints) -> Ints:
    """At each node, in MW: dispatched injections - flows leaving + flows arriving = fixed demand."""
    port_node = grid.bus_node[units.port_bus]
    free = units.in_model[units.port_unit]
    between = grid.from_node != grid.to_node
    ones = np.ones(between.sum())
    return _add_equations(
        model,
        "balance",
        pd.RangeIndex(grid.node_count, name="node"),
        row=np.r_[port_node[free], grid.from_node[between], grid.to_node[between]],
        variable=np.r_[power[units.port_unit[free]], flow[between], flow[between]],
        coefficient=np.r_[units.gain[free], -ones, ones],
        right_side=_fixed_demand(grid, units),
    )


def _define_segments(model: linopy.Model, costs: Costs, unit_ids: np.ndarray, power: Ints) -> Ints:
    """For each unit with a piecewise-linear cost, in MW: p = sum of its segments."""
    if not len(costs.segment_unit):
        return np.zeros(0, dtype=int)
    owners, first, row = np.unique(costs.segment_unit, return_index=True, return_inverse=True)
    ids = [f"{unit_ids[unit]} #{index - first[row[index]]}" for index, unit in enumerate(costs.segment_unit)]
    segment = _add_variables(
        model, "p_segment", _index("segment", ids), costs.segment_lower, costs.segment_upper
    )
    _add_equations(
        model,
        "segment_sum",
        _index("piecewise_unit", unit_ids[owners]),
        row=np.r_[np.arange(len(owners)), row],
        variable=np.r_[power[owners], segment],
        coefficient=np.r_[np.ones(len(owners)), -np.ones(len(segment))],
        right_side=np.zeros(len(owners)),
    )
    return segment


def _define_objective(model: linopy.Model, costs: Costs, variables: Variables) -> None:
    """Per hour: the sum of quadratic * p**2 + linear * p + slope * segment."""
    free, curved = variables.power >= 0, costs.quadratic != 0
    labels = np.r_[variables.power[free], variables.segment]
    coefficients = np.r_[costs.linear[free], costs.segment_slope]
    if not curved.any():
        terms = xr.Dataset({"coeffs": (TERM_DIM, coefficients), "vars": (TERM_DIM, labels)})
        model.add_objective(linopy.LinearExpression(terms, model))
        return
    squared = variables.power[curved]
    factors = np.array([np.r_[labels, squared], np.r_[np.full(len(labels), -1), squared]])
    coefficients = np.r_[coefficients, costs.quadratic[curved]]
    terms = xr.Dataset({"coeffs": (TERM_DIM, coefficients), "vars": ((FACTOR_DIM, TERM_DIM), factors)})
    model.add_objective(linopy.QuadraticExpression(terms, model))


def _index(name: str, ids: list[str] | np.ndarray) -> pd.Index:
    return pd.Index(ids, dtype=object, name=name)


def _add_variables(model: linopy.Model, name: str, index: pd.Index, lower: Floats, upper: Floats) -> Ints:
    bounds = (xr.DataArray(np.array(bound), coords=[index]) for bound in (lower, upper))
    return model.add_variables(next(bounds), next(bounds), name=name).labels.to_numpy()


def _add_equations(
    model: linopy.Model,
    name: str,
    index: pd.Index,
    *,
    row: Ints,
    variable: Ints,
    coefficient: Floats,
    right_side: Floats,
) -> Ints:
    """One equation per entry of `index`, from (row, variable, coefficient) triplets."""
    order = np.argsort(row, kind="stable")
    row = row[order]
    place = np.arange(len(row)) - np.searchsorted(row, row)
    labels = np.full((len(index), place.max() + 1), -1)
    coefficients = np.zeros(labels.shape)
    labels[row, place], coefficients[row, place] = variable[order], coefficient[order]
    dims = (index.name, TERM_DIM)
    terms = xr.Dataset({"coeffs": (dims, coefficients), "vars": (dims, labels)}, coords={index.name: index})
    left_side = linopy.LinearExpression(terms, model)
    equations = model.add_constraints(left_side, "=", xr.DataArray(right_side, coords=[index]), name=name)
    return equations.labels.to_numpy()
