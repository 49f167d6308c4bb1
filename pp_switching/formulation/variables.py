"""The variables that switching adds to a dispatch model, and the rules on how statuses change over time."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core.errors import InputError
from pp_switching.core.grid import Flags, Floats, Grid, element_id
from pp_switching.core.options import Options
from pp_switching.formulation.scope import Scope, find_branches

if TYPE_CHECKING:
    import linopy

ANGLE, STATUS, CHANGE, ACTED = "ots_angle", "ots_status", "ots_change", "ots_acted"
STEP = "step"
"""The position of a snapshot; the hosts' own `snapshot` dimension may be a MultiIndex."""


def define_angles(model: "linopy.Model", grid: Grid, scope: Scope, options: Options) -> None:
    """Voltage angles in rad: all within the box, or else one per island fixed at its reference."""
    shape = len(grid.snapshots), grid.node_count
    upper: Floats = np.full(shape, options.angle_limit or np.inf)
    lower = -upper
    for stage, present in enumerate(scope.stages if options.angle_limit is None else ()):
        island = scope.graph.islands(present & grid.closed)
        nodes = np.concatenate([list(grid.reference_angles), np.arange(grid.node_count)]).astype(int)
        anchors = nodes[np.unique(island[nodes], return_index=True)[1]]
        place = np.ix_(scope.stage == stage, anchors)
        lower[place] = upper[place] = [grid.reference_angles.get(node, 0.0) for node in anchors]
    coords = [pd.RangeIndex(shape[0], name=STEP), pd.RangeIndex(shape[1], name="node")]
    model.add_variables(xr.DataArray(lower, coords), xr.DataArray(upper, coords), name=ANGLE)


def define_statuses(model: "linopy.Model", grid: Grid, scope: Scope, options: Options) -> None:
    """One binary per switchable branch, 1 where closed; one per snapshot too if topologies may differ."""
    if not scope.candidates.any():
        return
    ids = [element_id(grid.branches[index]) for index in np.flatnonzero(scope.candidates)]
    coords = [pd.Index(ids, name="branch", dtype=object)]
    if options.topology == "per_snapshot":
        coords.insert(0, pd.RangeIndex(len(grid.snapshots), name=STEP))
    status = model.add_variables(coords=coords, binary=True, name=STATUS)
    if options.topology == "per_snapshot":
        _refuse_changes_across_scenarios(grid, options)
        _define_changes(model, status, initial_status(grid, scope, options)[scope.candidates], options)
        if options.switching_cost:
            _define_acted(model, status, grid.closed[scope.candidates])


def initial_status(grid: Grid, scope: Scope, options: Options) -> Flags:
    """(K,) the statuses before the first snapshot."""
    switched = find_branches(grid, options.initial_open or (), "initial_open")
    for index in np.flatnonzero(switched & ~scope.candidates):
        raise InputError(f"initial_open names {grid.branches[index]!r}, which is not switchable. Make it so.")
    return grid.closed ^ switched


def _rules_on_changes(options: Options) -> list[str]:
    given = {
        "change_cost": options.change_cost > 0,
        "max_changes": options.max_changes is not None,
        "min_duration": options.min_duration > 1,
    }
    return [name for name, is_given in given.items() if is_given]


def _refuse_changes_across_scenarios(grid: Grid, options: Options) -> None:
    """Snapshots of different scenarios follow one another in the index, but not in time."""
    if "scenario" in grid.snapshots.names and len(grid.snapshots.unique("scenario")) > 1:
        for name in _rules_on_changes(options):
            raise InputError(
                f"{name} counts changes along one line of time, and this network has several scenarios. "
                f'Leave {name} out, use topology="shared", or solve each n.get_scenario(name) by itself.'
            )


def _define_changes(
    model: "linopy.Model", status: "linopy.Variable", initial: Flags, options: Options
) -> None:
    """``change[t] >= |status[t] - status[t-1]|``, capped in total and in any `min_duration` snapshots."""
    if not _rules_on_changes(options):
        return
    change = model.add_variables(0, 1, coords=status.coords, name=CHANGE)
    before = np.zeros(status.shape)
    before[0] = initial
    step = status - status.shift({STEP: 1}).fillna(0) - xr.DataArray(before, status.coords)
    model.add_constraints(change - step >= 0, name="ots_change_up")
    model.add_constraints(change + step >= 0, name="ots_change_down")
    if options.max_changes is not None:
        model.add_constraints(change.sum() <= options.max_changes, name="ots_max_changes")
    if options.min_duration > 1:
        window = min(options.min_duration, status.sizes[STEP])
        model.add_constraints(change.rolling({STEP: window}).sum() <= 1, name="ots_min_duration")


def _define_acted(model: "linopy.Model", status: "linopy.Variable", was_closed: Flags) -> None:
    """``acted >= |status[t] - as it stands|``: `switching_cost` is paid once per branch."""
    coords = [status.indexes["branch"]]
    acted = model.add_variables(0, 1, coords=coords, name=ACTED)
    sign = xr.DataArray(np.where(was_closed, 1.0, -1.0), coords)
    model.add_constraints(
        acted + sign * status >= xr.DataArray(1.0 * was_closed, coords), name="ots_acted_on"
    )
