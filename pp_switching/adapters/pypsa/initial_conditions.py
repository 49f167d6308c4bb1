"""The conditions in which a window of snapshots starts: stored energy, commitment and last dispatch.

PyPSA takes them from static columns for a window at the start of the network, and otherwise from earlier
results, in ways that differ by version. Here they always go through the static columns.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pp_switching.adapters.pypsa.axes import Axes
from pp_switching.adapters.pypsa.changes import Changes
from pp_switching.adapters.pypsa.checks import refuse
from pp_switching.adapters.pypsa.decisions import Decisions
from pp_switching.adapters.pypsa.network import CAPACITY, COMMITTABLE, DISPATCHED, RAMP_LIMITS, listing
from pp_switching.core.grid import Flags, Floats
from pp_switching.errors import warn
from pp_switching.result import Result

_CARRIED = "switching_state_after"  # in meta: the snapshot after which the static columns hold
_STORAGE = {
    "StorageUnit": ("state_of_charge_initial", "cyclic_state_of_charge"),
    "Store": ("e_initial", "e_cyclic"),
}

Conditions = dict[str, Floats]
"""(C, n) values of ``up_time_before``, ``down_time_before`` and ``p_init``."""


@contextmanager
def starting_at(net: Network, window: pd.Index) -> Iterator[None]:
    """While a model is built, make the window the start of a private copy, as things stood before it."""
    snapshots = net.snapshots
    start = snapshots.get_loc(window[0])
    coupled = [component for component in COMMITTABLE if start and _has_memory(Axes(net, window), component)]
    if not coupled:
        yield
        return
    changes = Changes(net)
    for component in coupled:
        _stage_conditions(changes, Axes(net, window), component, _conditions_before(net, component, start))
    changes.commit()
    # Rotated, not cut: annuities depend on the sum of all snapshots' weights.
    _reorder(net, np.roll(np.arange(len(snapshots)), -start))
    yield
    _reorder(net, np.roll(np.arange(len(snapshots)), start))


def carry_over(net: Network, result: Result, *, snapshot: Any = None) -> None:
    """Make the next window start where `result` stands after `snapshot`, by default its last.

    This overwrites the network's initial values and ends cyclic storage, so pass a working copy.
    """
    decisions = Decisions(net, result)
    axes = decisions.axes
    kept = len(axes.snapshots) if snapshot is None else decisions.row(snapshot) % len(axes.snapshots) + 1
    start, last = net.snapshots.get_indexer(axes.snapshots[[0, kept - 1]])
    _check_can_carry(axes)

    def history(component: str, variable: str) -> Floats:
        return _by_scenario(axes, decisions.values(component, variable))[:, :kept]

    changes = Changes(net)
    for component in COMMITTABLE:
        if len(axes.names(component)):
            before = _conditions_before(net, component, start)
            after = _advanced(before, history(component, "commitment"), history(component, "set_point"))
            _stage_conditions(changes, axes, component, after)
    for component in _STORAGE:
        if len(axes.names(component)):
            _stage_energy(changes, axes, component, history(component, "energy")[:, -1], last)
    changes.meta(_CARRIED, str(net.snapshots[last]))
    changes.commit()


def _reorder(net: Network, order: np.ndarray) -> None:
    weightings = net._snapshots_data.iloc[order]
    weightings.index.name = "snapshot"
    net._snapshots_data = weightings
    for component in net.components:
        for attribute, table in component.dynamic.items():
            component.dynamic[attribute] = table.reindex(weightings.index)


def _has_memory(axes: Axes, component: str) -> bool:
    has_ramps = any(not np.isnan(axes.series(component, limit)).all() for limit in RAMP_LIMITS)
    return has_ramps or bool(axes.static(component, "committable").any())


def _by_scenario(axes: Axes, values: Floats) -> Floats:
    """(S, n) as (C, T, n)."""
    return values.reshape(axes.scenario_count, len(axes.snapshots), values.shape[1])


def _conditions_before(net: Network, component: str, start: int) -> Conditions:
    """The static columns, advanced through the solved snapshots that lead up to position `start`."""
    labels = [str(snapshot) for snapshot in net.snapshots[:start]] if _CARRIED in net.meta else []
    first = labels.index(net.meta[_CARRIED]) + 1 if net.meta.get(_CARRIED) in labels else 0
    axes = Axes(net, net.snapshots[first:start])
    given = {
        attribute: axes.by_scenario(component, attribute).astype(float)
        for attribute in ("up_time_before", "down_time_before", "p_init")
    }
    if first == start:
        return given
    status = np.where(
        axes.static(component, "committable").astype(bool), axes.table(component, "status"), np.nan
    )
    power = axes.table(component, "p")
    if component == "Link" and np.isnan(power).all():
        power = axes.table(component, "p0")
    is_unsolved = _never_solved(axes)[:, None]
    return _advanced(
        given, *(_by_scenario(axes, np.where(is_unsolved, np.nan, one)) for one in (status, power))
    )


def _never_solved(axes: Axes) -> Flags:
    """(S,) PyPSA's tables hold 0 in such a snapshot, which is no dispatch unless nothing is demanded."""

    def of_units(*attributes: str) -> Floats:
        return np.hstack([axes.table(component, name) for component in DISPATCHED for name in attributes])

    demand = axes.series("Load", "p_set")
    is_idle = ~demand.any(axis=1) & (demand.size > 0)
    by_us = ~np.isnan(of_units("revenue")).all(axis=1)
    return np.asarray(~(by_us | is_idle | np.nan_to_num(of_units("p", "p0", "status")).any(axis=1)))


def _advanced(before: Conditions, status: Floats, power: Floats) -> Conditions:
    """The conditions after (C, T, n) statuses and powers. A NaN is a snapshot that was never solved."""
    is_known = ~np.isnan(status)
    is_up = status > 0.5
    ends_up = is_up[:, -1]

    def trailing(flags: np.ndarray) -> Floats:
        return np.logical_and.accumulate(flags[:, ::-1], axis=1).sum(axis=1)

    spell = trailing(is_known & (is_up == ends_up[:, None]))
    up, down = before["up_time_before"], before["down_time_before"]
    was_up = (up > 0) & (down == 0)
    earlier = np.where(ends_up, np.where(was_up, up, 0), np.where(was_up, 0, down))
    spell = spell + np.where(spell == trailing(is_known), earlier, 0)
    return {
        "up_time_before": np.where(is_known[:, -1], np.where(ends_up, spell, 0), up),
        "down_time_before": np.where(is_known[:, -1], np.where(ends_up, 0, spell), down),
        "p_init": np.where(np.isnan(power[:, -1]), before["p_init"], power[:, -1]),
    }


def _stage_conditions(changes: Changes, axes: Axes, component: str, conditions: Conditions) -> None:
    # PyPSA 1.2 ignores p_init without time up, even for a unit that is not committable.
    is_running = ~axes.static(component, "committable").astype(bool) & ~np.isnan(conditions["p_init"])
    conditions = conditions | {"up_time_before": np.maximum(conditions["up_time_before"], is_running)}
    for attribute, values in conditions.items():
        typed = values if attribute == "p_init" else values.astype(int)
        changes.column(component, attribute, axes.column(component, typed))


def _stage_energy(changes: Changes, axes: Axes, component: str, energy: Floats, last: int) -> None:
    net = axes.net
    initial, cyclic = _STORAGE[component]
    is_carried = ~np.isnan(energy)
    following = Axes(net, net.snapshots[last + 1 : last + 2])
    if following.size:
        # PyPSA takes standing losses from the previous snapshot's level, but not from the initial one.
        hours = net.snapshot_weightings["stores"].iloc[last + 1]
        energy = energy * (1 - following.series(component, "standing_loss")) ** hours
    values = np.where(is_carried, energy, axes.by_scenario(component, initial))
    changes.column(component, initial, axes.column(component, values))
    for flag in (cyclic, f"{cyclic}_per_period"):
        values = axes.by_scenario(component, flag).astype(bool) & ~is_carried
        changes.column(component, flag, axes.column(component, values))


def _check_can_carry(axes: Axes) -> None:
    net = axes.net
    for component in ("Link", "Process"):
        for attribute in net.c[component].static.filter(regex=r"^delay\d*$"):
            problem = (
                "it has a delay, and the power that is under way at the end of a window cannot be passed to "
                "the next. Solve all snapshots at once with run_ots."
            )
            refuse(axes, component, (axes.series(component, attribute) > 0) & axes.active(component), problem)
    for component in _STORAGE if net.has_periods else ():
        resets = axes.static(component, f"{_STORAGE[component][0]}_per_period").astype(bool)
        problem = (
            "it starts each period from its initial level, so its level cannot be passed to the next "
            "window. Solve each period on its own."
        )
        refuse(axes, component, resets & axes.active(component), problem)

    limits = axes.names("GlobalConstraint")
    per_window = [listing("GlobalConstraint", limits)] if len(limits) else []
    for component, nominal in CAPACITY.items():
        static = net.c[component].static
        spans = static[f"{nominal}_extendable"].astype(bool) | static.get("maintainable", False)
        if component == "Generator":
            spans |= np.isfinite(static["e_sum_min"]) | np.isfinite(static["e_sum_max"])
        if (spans := spans & static["active"]).any():
            per_window.append(listing(component, static.index[spans].unique("name")))
    if per_window:
        warn(
            f"{'; '.join(per_window)}: global constraints, energy sums, maintenance and capacity expansion "
            "hold in each window on its own, not over the whole horizon. Scale them to one window, or "
            "solve all snapshots at once with run_ots."
        )
