"""The transformers that the options `shiftable` and `taps` name. In PyPSA their shifts are continuous."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.adapters.pypsa.axes import Axes
from pp_switching.adapters.pypsa.changes import Changes, stage_series
from pp_switching.adapters.pypsa.checks import optional_series, refuse
from pp_switching.adapters.pypsa.network import listing
from pp_switching.core.equipment import Shifter
from pp_switching.core.grid import STEP, Dispatch, Element, Flags, Floats, Grid, element_id
from pp_switching.core.options import Options
from pp_switching.errors import InputError, refuse_all, warn
from pp_switching.result import Result

CHANGE = "ots_shift"

_TABLE = "Transformer"
_ENDS = ("phase_shift_min", "phase_shift_max")
_ROUNDING = 1e-6  # degrees

Ranges = dict[Element, Floats]
"""By transformer, (2, S) its least and its greatest shift in degrees."""


def take_ranges(axes: Axes, options: Options) -> Ranges:
    """Returns the ranges of the named transformers, and clears them, so that PyPSA gives them no variable."""
    if options.shiftable is None and not options.taps:
        return {}
    names, takes_all = axes.names(_TABLE), isinstance(options.shiftable, str)
    listed = [*(() if takes_all else options.shiftable or ()), *(options.taps or ())]
    is_listed = names.isin([name for _, name in listed])
    low, high = ends = np.array([_end(axes, attribute) for attribute in _ENDS])
    has_range, active = (low < high).any(axis=0), axes.static(_TABLE, "active").astype(bool)
    remedy = "Give it a phase_shift_min below its phase_shift_max, in degrees"
    faults = [
        f"shiftable or taps names {(table, name)!r}, which is not a transformer of the network. "
        "Write one as ('Transformer', name), with its name as a string."
        for table, name in listed
        if table != _TABLE or name not in names
    ]
    for is_bad, problem in (
        (~has_range, f"it has no range of phase shifts. {remedy}."),
        (~active, "it is not active, so its phase shift does nothing. Leave it out of shiftable and taps."),
    ):
        faults += [f"{listing(_TABLE, [name])}: {problem}" for name in names[is_listed & is_bad]]
    refuse_all(faults)
    if takes_all and not (has_range & active).any():
        warn(f'shiftable="all" finds no active transformer with a range of phase shifts. {remedy}.')
    chosen = is_listed | (takes_all & has_range & active)
    _check_chosen(axes, chosen, ends)
    static = axes.net.c[_TABLE].static
    for attribute in _ENDS if chosen.any() else ():
        static[attribute] = static[attribute].mask(axes.column(_TABLE, chosen), 0.0)
    return {(_TABLE, names[column]): ends[:, :, column] for column in np.flatnonzero(chosen)}


def define_shifts(
    axes: Axes, grid: Grid, dispatch: Dispatch, ranges: Ranges, options: Options
) -> tuple[Dispatch, list[Shifter]]:
    """Gives each transformer a variable for the change of its shift, in degrees."""
    position = {branch: index for index, branch in enumerate(grid.branches)}
    if not (elements := [element for element in ranges if element in position]):
        return dispatch, []
    branches = np.array([position[element] for element in elements])
    columns = axes.names(_TABLE).get_indexer([name for _, name in elements])
    ends = np.stack([ranges[element] for element in elements], axis=-1)
    standing = axes.series(_TABLE, "phase_shift")[:, columns]
    ends = np.where(ends[0] < ends[1], ends, standing)
    # `apply` may have taken a full turn out of the shift, and it leaves the range alone.
    is_outside = (standing < ends[0]) | (standing > ends[1])
    standing = standing + 360 * is_outside * np.round((ends.mean(axis=0) - standing) / 360)
    for column, element in enumerate(elements):
        if options.taps and element in options.taps:
            given = options.taps[element]
            ends[:, :, column] = _held(axes, element, given, ends[:, :, column], standing[:, column])

    ids = pd.Index([element_id(element) for element in elements], name="shifter", dtype=object)
    coords = [pd.RangeIndex(axes.size, name=STEP), ids]
    least, most = (xr.DataArray(end - standing, coords) for end in ends)
    change = dispatch.model.add_variables(
        least, most, name=CHANGE, mask=xr.DataArray(grid.present[:, branches], coords)
    )
    labels = (
        np.full(grid.shift.shape, -1) if dispatch.shift_degrees is None else dispatch.shift_degrees.copy()
    )
    labels[:, branches] = change.labels.to_numpy()
    no_taps = np.zeros(0), np.zeros((0, 1)), np.zeros((0, 1))
    return replace(dispatch, shift_degrees=labels), [
        Shifter(element, branches[[column]], standing[:, column], *no_taps)
        for column, element in enumerate(elements)
    ]


def restore_shifts(axes: Axes, result: Result) -> None:
    """On a private copy, put the shifts that the result chose back where they stood."""
    names = axes.names(_TABLE)
    standing = np.full((axes.size, len(names)), np.nan)
    for (_, name), degrees, _ in result.tap_settings:
        standing[:, names == name] = np.array(degrees)[:, None]
    if not (is_moved := np.abs(standing - axes.series(_TABLE, "phase_shift")) > 0).any():
        return
    changes, first = Changes(axes.net), standing[:: len(axes.snapshots)]
    static = np.where(is_moved.any(axis=0), first, axes.by_scenario(_TABLE, "phase_shift"))
    changes.column(_TABLE, "phase_shift", axes.column(_TABLE, static))
    if "phase_shift" in axes.net.c[_TABLE].dynamic:
        stage_series(changes, axes, _TABLE, "phase_shift", standing)
    changes.commit()


def _end(axes: Axes, attribute: str) -> Floats:
    """(S, n) NaN where there is none. Before PyPSA 1.4 the column is the user's own."""
    if attribute not in axes.net.c[_TABLE].static:
        return np.full((axes.size, len(axes.names(_TABLE))), np.nan)
    return optional_series(axes, _TABLE, attribute)


def _check_chosen(axes: Axes, chosen: Flags, ends: Floats) -> None:
    problem = "its range of phase shifts has no end. Make phase_shift_min and phase_shift_max finite."
    refuse(axes, _TABLE, chosen & np.isinf(ends).any(axis=0), problem)
    problem = (
        "its standard type sets its phase shift, so n.lpf() would take no other. Run "
        "n.calculate_dependent_values() and clear the type, or leave it out of shiftable and taps."
    )
    refuse(axes, _TABLE, chosen & (axes.static(_TABLE, "type") != ""), problem)
    direct = axes.names("Bus")[axes.static("Bus", "carrier") == "DC"]
    problem = "it joins DC buses, which have no phase to shift. Clear its range of phase shifts."
    refuse(axes, _TABLE, chosen & np.isin(axes.static(_TABLE, "bus0"), direct), problem)


def _held(axes: Axes, element: Element, given: Any, ends: Floats, standing: Floats) -> Floats:
    """(S,) degrees. A shift may stay where it stands, even outside its range."""
    degrees = np.atleast_1d(np.asarray(given, dtype=float))
    if len(degrees) not in (1, len(axes.snapshots), axes.size):
        raise InputError(
            f"taps gives {element_id(element)} {len(degrees)} phase shifts. Give it one, or one for each of "
            f"the {axes.size} snapshots."
        )
    degrees = np.resize(degrees, axes.size)
    is_outside = (degrees < ends[0] - _ROUNDING) | (degrees > ends[1] + _ROUNDING)
    for row in np.flatnonzero(is_outside & (np.abs(degrees - standing) > _ROUNDING)):
        raise InputError(
            f"taps sets {element_id(element)} to {degrees[row]:g} degrees. Give it a phase shift from "
            f"{ends[0, row]:g} to {ends[1, row]:g}, or widen phase_shift_min and phase_shift_max."
        )
    return degrees
