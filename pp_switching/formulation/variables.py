"""The variables that switching adds to a dispatch model, and the rules on how statuses change over time."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core.grid import ANGLE, STATUS, STEP, Flags, Floats, Grid, element_id
from pp_switching.core.options import Options
from pp_switching.errors import InputError
from pp_switching.network.connectivity import Connectivity

if TYPE_CHECKING:
    import linopy

CHANGE, ACTED = "ots_change", "ots_acted"


def define_angles(model: "linopy.Model", grid: Grid, connectivity: Connectivity, box: float | None) -> None:
    """Voltage angles in rad: all within the box, or else one per island fixed at its reference."""
    shape = len(grid.snapshots), grid.node_count
    upper: Floats = np.full(shape, box or np.inf)
    lower = -upper
    for period, island in enumerate(connectivity.islands if box is None else ()):
        nodes = np.concatenate([list(grid.reference_angles), np.arange(grid.node_count)]).astype(int)
        anchors = nodes[np.unique(island[nodes], return_index=True)[1]]
        place = np.ix_(connectivity.period == period, anchors)
        lower[place] = upper[place] = [grid.reference_angles.get(node, 0.0) for node in anchors]
    coords = [pd.RangeIndex(shape[0], name=STEP), pd.RangeIndex(shape[1], name="node")]
    model.add_variables(xr.DataArray(lower, coords), xr.DataArray(upper, coords), name=ANGLE)


def define_statuses(
    model: "linopy.Model", grid: Grid, switchable: Flags, options: Options
) -> "linopy.Variable":
    """One binary per switchable branch, 1 where closed; one per snapshot too if topologies may differ."""
    ids = [element_id(grid.branches[index]) for index in np.flatnonzero(switchable)]
    coords = [pd.Index(ids, name="branch", dtype=object)]
    if options.topology == "per_snapshot":
        coords.insert(0, pd.RangeIndex(len(grid.snapshots), name=STEP))
    return model.add_variables(coords=coords, binary=True, name=STATUS)


def initial_status(grid: Grid, switchable: Flags, options: Options) -> Flags:
    """(K,) the statuses before the first snapshot."""
    switched = grid.find_branches(options.initial_open or (), "initial_open")
    for index in np.flatnonzero(switched & ~switchable):
        raise InputError(
            f"initial_open names {grid.branches[index]!r}, which is not switchable. Add it to switchable."
        )
    return grid.closed ^ switched


def define_changes(
    model: "linopy.Model", grid: Grid, status: "linopy.Variable", switchable: Flags, options: Options
) -> None:
    """``change[t] >= |status[t] - status[t-1]|``, capped in total and in any `min_duration` snapshots."""
    given = {
        "change_cost": options.change_cost > 0,
        "max_changes": options.max_changes is not None,
        "min_duration": options.min_duration > 1,
    }
    if (name := next(filter(given.get, given), None)) is None:
        return
    # Snapshots of different scenarios follow one another in the index, but not in time.
    if "scenario" in grid.snapshots.names and len(grid.snapshots.unique("scenario")) > 1:
        raise InputError(
            f"{name} counts changes along one line of time, and this network has several scenarios. "
            f'Leave {name} out, use topology="shared", or solve each n.get_scenario(name) by itself.'
        )
    change = model.add_variables(0, 1, coords=status.coords, name=CHANGE)
    before = np.zeros(status.shape)
    before[0] = initial_status(grid, switchable, options)[switchable]
    step = status - status.shift({STEP: 1}).fillna(0) - xr.DataArray(before, status.coords)
    model.add_constraints(change - step >= 0, name="ots_change_up")
    model.add_constraints(change + step >= 0, name="ots_change_down")
    if options.max_changes is not None:
        model.add_constraints(change.sum() <= options.max_changes, name="ots_max_changes")
    if options.min_duration > 1:
        window = min(options.min_duration, status.sizes[STEP])
        model.add_constraints(change.rolling({STEP: window}).sum() <= 1, name="ots_min_duration")


def define_acted(model: "linopy.Model", status: "linopy.Variable", was_closed: Flags, charge: float) -> None:
    """``acted >= |status[t] - as it stands|``: `switching_cost` is paid once per branch."""
    if not charge:
        return
    coords = [status.indexes["branch"]]
    acted = model.add_variables(0, 1, coords=coords, name=ACTED)
    sign = xr.DataArray(np.where(was_closed, 1.0, -1.0), coords)
    model.add_constraints(
        acted + sign * status >= xr.DataArray(1.0 * was_closed, coords), name="ots_acted_on"
    )
