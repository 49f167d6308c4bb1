"""The objectives other than cost, and the price of overload, written into the dispatch model."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core.grid import STEP, Dispatch, Floats, Grid, Ints, element_id
from pp_switching.core.objective import Objective
from pp_switching.core.schedule import Schedule
from pp_switching.errors import InputError, warn
from pp_switching.formulation.program import Rows, add_matrix, expression
from pp_switching.network.balancing import first_slacks
from pp_switching.network.connectivity import Connectivity

if TYPE_CHECKING:
    import linopy

OVERLOAD, REDISPATCH = "ots_overload", "ots_redispatch"


def check_ratings(grid: Grid) -> None:
    """A network that was made for a power flow has none, or PyPSA's default of 0 MW."""
    if not (grid.present & np.isfinite(grid.limit) & (grid.limit > 0)).any():
        raise InputError(
            "No branch of the network has a rating, so overload has no meaning. Give the branches "
            "max_loading_percent in pandapower, or a finite s_nom above 0 in PyPSA."
        )
    if len(zero := np.flatnonzero(~(grid.present & (grid.limit > 0)).any(axis=0) & grid.present.any(axis=0))):
        more = f" and {len(zero) - 1} more branches are" if len(zero) > 1 else " is"
        warn(
            f"{element_id(grid.branches[zero[0]])}{more} rated 0 MW, so any flow there is an overload. "
            "Give a branch without a limit an s_nom of inf."
        )


def lift_ratings(dispatch: Dispatch) -> None:
    """The `Limits` of the problem take their place."""
    dispatch.model.remove_constraints(_blocks_with(dispatch.model, dispatch.rating_rows))
    _set_bounds(dispatch.model, dispatch.flow, -np.inf, np.inf)


def define_overload(dispatch: Dispatch, grid: Grid, price: float, objective: Objective) -> None:
    """Adds ``weight * price * overload`` to the objective. For a margin, all branches share one overload."""
    model = dispatch.model
    ids = pd.Index([element_id(branch) for branch in grid.branches], name="rated_branch", dtype=object)
    coords = [pd.RangeIndex(len(grid.snapshots), name=STEP), ids]
    if objective.is_margin:
        overload = model.add_variables(coords=coords[:1], name=OVERLOAD)
    else:
        rated = xr.DataArray(np.isfinite(grid.limit) & grid.present, coords)
        overload = model.add_variables(0.0, np.inf, coords=coords, name=OVERLOAD, mask=rated)
    labels = overload.labels.to_numpy().reshape(len(grid.snapshots), -1)
    penalty = _sum(model, labels, price * grid.weights[:, None])
    model.add_objective(
        penalty if objective.fixed_dispatch else model.objective.expression + penalty, overwrite=True
    )


def overload_labels(model: "linopy.Model", grid: Grid) -> Ints:
    """(S, K) -1 for a branch that has no rating."""
    labels = model.variables[OVERLOAD].labels.to_numpy().reshape(len(grid.snapshots), -1)
    return np.where(np.isfinite(grid.limit) & grid.present, labels, -1)


def define_fixed_dispatch(
    dispatch: Dispatch, schedule: Schedule, set_point: Floats, connectivity: Connectivity
) -> None:
    """``p = set-point``, as in a power flow: only the nodal balances remain, and the slacks are free."""
    model = dispatch.model
    model.remove_constraints(sorted(set(model.constraints) - set(_blocks_with(model, dispatch.balance))))
    _set_bounds(model, schedule.variables, *fixed_bounds(schedule, set_point, connectivity))


def fixed_bounds(schedule: Schedule, set_point: Floats, connectivity: Connectivity) -> Floats:
    """(2, 2, S, U) the least and the most of `Schedule.variables` in a fixed dispatch."""
    slacks = np.concatenate([first_slacks(schedule, island) for island in connectivity.islands])
    first, second = schedule.variables >= 0
    values = np.array(
        [
            np.where(second, np.maximum(set_point, 0.0), set_point),
            np.where(first, np.maximum(-set_point, 0.0), -set_point),
        ]
    )
    free = np.zeros(values.shape)
    free[0][:, slacks] = np.inf
    return np.array([values - free, values + free])


def define_redispatch(dispatch: Dispatch, grid: Grid, schedule: Schedule, set_point: Floats) -> Floats:
    """``p = set-point + up - down`` in MW, at a cost of ``weight * (price_up * up + price_down * down)``.

    Returns those (2, S, U) prices.
    """
    model, has_variable = dispatch.model, schedule.has_variable
    price = redispatch_prices(schedule)
    ids = pd.Index([element_id(unit) for unit in schedule.elements], name="moved_unit", dtype=object)
    coords = [pd.RangeIndex(len(grid.snapshots), name=STEP), ids]
    up, down = (
        model.add_variables(
            0.0,
            xr.DataArray(np.where(np.isnan(bid), 0.0, np.inf), coords),
            name=name,
            mask=xr.DataArray(has_variable, coords),
        ).labels.to_numpy()
        for name, bid in zip(("ots_up", "ots_down"), price, strict=True)
    )
    terms = zip((1.0, -1.0, -1.0, 1.0), (*schedule.variables, up, down), strict=True)
    rows = Rows.of(
        [(sign, labels[has_variable]) for sign, labels in terms],
        set_point[has_variable],
        set_point[has_variable],
    )
    count = int(down.max()) + 1
    add_matrix(model, REDISPATCH, rows.matrix(count), np.arange(count), rows.lower, rows.upper)
    price = np.nan_to_num(price)
    model.add_objective(_sum(model, np.array([up, down]), price * grid.weights[:, None]), overwrite=True)
    return price


def redispatch_prices(schedule: Schedule) -> Floats:
    """(2, S, U) NaN where a unit may not move that way."""
    movable = schedule.has_variable & np.isin(np.arange(len(schedule.elements)), schedule.dispatchable)
    if not np.nan_to_num(schedule.price).any():
        # Nets that release 0.1 converted from MATPOWER have zeros for prices that were never given.
        if not np.isnan(schedule.price).all():
            warn("Every redispatch price is 0, so the cost is the MW moved. Give prices, or set them to NaN.")
        return np.where(movable, 1.0, np.full(schedule.price.shape, np.nan))
    price = np.where(movable, schedule.price, np.nan)
    for unit in np.flatnonzero((np.isinf(price).any(axis=0) | (price.sum(axis=0) < 0)).any(axis=0)):
        raise InputError(
            f"The redispatch prices of {element_id(schedule.elements[unit])} are infinite, or add up to "
            "less than 0, so that moving it up and down at once would earn money. Correct them."
        )
    if len(held := np.flatnonzero((movable & np.isnan(price).all(axis=0)).any(axis=0))):
        more = f" and {len(held) - 1} more units have" if len(held) > 1 else " has"
        warn(
            f"{element_id(schedule.elements[held[0]])}{more} no redispatch price, while others have. A unit "
            "without one stays at its set-point, even if it is the slack. Give it prices to let it move."
        )
    return price


def _sum(model: "linopy.Model", labels: Ints, coefficients: Floats) -> "linopy.LinearExpression":
    used = labels >= 0
    return expression(
        model, labels[used][None], np.broadcast_to(coefficients, labels.shape)[used][None], "sum"
    ).sum()


def _blocks_with(model: "linopy.Model", rows: Ints) -> list[str]:
    return [
        name
        for name, block in model.constraints.items()
        if np.isin(block.labels.to_numpy(), rows[rows >= 0]).any()
    ]


def _set_bounds(model: "linopy.Model", labels: Ints, lower: Floats | float, upper: Floats | float) -> None:
    by_label = np.full((2, model._xCounter + 1), np.nan)
    by_label[0, labels], by_label[1, labels] = lower, upper
    by_label[:, -1] = np.nan
    for _, variable in list(model.variables.items()):
        own = variable.labels
        if not np.isnan(new := by_label[:, own.to_numpy()]).all():
            old = [
                bound.broadcast_like(own).transpose(*own.dims) for bound in (variable.lower, variable.upper)
            ]
            least, most = (own.copy(data=bound) for bound in np.where(np.isnan(new), old, new))
            variable.update(lower=least, upper=most)
