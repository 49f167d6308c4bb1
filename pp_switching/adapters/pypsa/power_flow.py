"""PyPSA's AC power flow of a result, on a copy of the network. See `AcFlow`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pp_switching.adapters.protocol import AcFlow, no_impedance_error, refuse_unknown
from pp_switching.adapters.pypsa.ac.applying import at_buses, make_solvable
from pp_switching.adapters.pypsa.applying import apply
from pp_switching.adapters.pypsa.axes import Axes
from pp_switching.adapters.pypsa.busbars import set_busbars
from pp_switching.adapters.pypsa.decisions import Decisions
from pp_switching.adapters.pypsa.network import BRANCHES, copy_network, listing
from pp_switching.adapters.pypsa.passive import islands, slack_buses
from pp_switching.adapters.pypsa.shifters import restore_shifts
from pp_switching.core.grid import Flags, Floats
from pp_switching.errors import InputError
from pp_switching.result import Result, snapshot_position
from pp_switching.runtime.quiet import quietly

_OPTIONS = ("x_tol", "use_seed", "distribute_slack", "slack_weights")


def as_solved(net: Network, result: Result) -> tuple[Network, dict[str, Any]]:
    """A copy with the statuses, buses and shifts from before `apply`, and the snapshots that were solved."""
    net = copy_network(net)
    decisions = Decisions(net, result)
    axes = decisions.axes
    for component in BRANCHES:
        was_closed = decisions.values(component, "was_closed")
        varies = (decisions.values(component, "status") != was_closed).any(axis=0) & ~np.isnan(was_closed)
        active = np.where(varies, was_closed > 0, axes.static(component, "active").astype(bool))
        net.c[component].static["active"] = axes.column(component, active)
    set_busbars(net, result)
    restore_shifts(axes, result)
    return net, {"snapshots": axes.snapshots}


def limits(net: Network, result: Result) -> Floats:
    """(S, K) MW, with the capacity that was chosen for an extendable branch."""
    decisions, limit = Decisions(net, result), result.data["limit"].to_numpy().copy()
    for component in BRANCHES:
        capacity = decisions.values(component, "branch_capacity")
        chosen = ~np.isnan(capacity)
        rating = capacity * decisions.axes.series(component, "s_max_pu")
        limit[:, decisions.positions(component, "branch")[chosen]] = rating[:, chosen]
    return limit


def ac_power_flow(net: Network, result: Result, options: Mapping[str, Any]) -> AcFlow:
    refuse_unknown(options, _OPTIONS)
    net = copy_network(net)
    set_busbars(net, result)
    split_bus = dict(
        zip(set_busbars(net, result, result.splits), (s.bus for s in result.splits), strict=True)
    )
    axes = Decisions(net, result).axes
    _refuse_direct_current(axes)
    data = result.data
    settings = np.hstack([data["status"].to_numpy(), data["phase_shift"].to_numpy()])
    # A network has one status and one phase shift per branch, and its power flow knows no scenarios.
    at_once = (settings == settings[0]).all() and not net.has_scenarios
    with quietly("pypsa.network.power_flow"):
        if at_once:
            parts = [_solved(net, result, None, axes.snapshots, options)]
        else:
            parts = [
                _solved(net, result, label, axes.snapshots[[row % len(axes.snapshots)]], options)
                for row, label in enumerate(axes.index)
            ]
    converged = np.concatenate([part[0] for part in parts])
    loading, loss, voltage = (
        np.where(converged[:, None], np.vstack([part[position] for part in parts]), np.nan)
        for position in (1, 2, 3)
    )
    buses = axes.names("Bus")
    ends = [np.concatenate([axes.static(c, end) for c in BRANCHES]) for end in ("bus0", "bus1")]
    return AcFlow(
        converged=converged,
        branches=[(component, name) for component in BRANCHES for name in axes.names(component)],
        ends=np.column_stack([buses.get_indexer(end) for end in ends]),
        loading=loading,
        most_loading=100 * np.hstack([axes.series(component, "s_max_pu") for component in BRANCHES]),
        loss=loss,
        buses=[("busbar", split_bus[name]) if name in split_bus else ("Bus", name) for name in buses],
        voltage=voltage,
        voltage_range=np.array([axes.series("Bus", f"v_mag_pu_{end}") for end in ("min", "max")]),
    )


def _refuse_direct_current(axes: Axes) -> None:
    direct = axes.names("Bus")[axes.static("Bus", "carrier") == "DC"]
    for component in BRANCHES:
        faulty = np.isin(axes.static(component, "bus0"), direct) & axes.static(component, "active").astype(
            bool
        )
        if faulty.any():
            raise InputError(
                f"{listing(component, axes.names(component)[faulty])}: PyPSA's AC power flow cannot solve "
                "branches between DC buses. Model them as links, or go without the AC check."
            )


def _seed(net: Network, result: Result, label: Any, snapshots: pd.Index) -> None:
    """Start from DC angles: from a flat start, Newton's method fails on large phase shifts."""
    if np.isfinite(result.data["susceptance"].to_numpy()).all():
        net.lpf(snapshots)
        return
    # n.lpf() fails on a branch without reactance.
    net.calculate_dependent_values()
    axes = Axes(net, snapshots)
    for component in BRANCHES:
        is_ideal = (axes.static(component, "x_pu") == 0) & (axes.static(component, "r_pu") == 0)
        if (is_ideal := is_ideal & axes.static(component, "active").astype(bool)).any():
            raise no_impedance_error(listing(component, axes.names(component)[is_ideal][:1]), "PyPSA")
    angle = result.data["angle"].sel(bus=axes.names("Bus")[: result.data.sizes["bus"]].to_numpy()).to_numpy()
    if result.splits:  # their busbars are the last buses
        angle = np.hstack([angle, result.data["busbar_angle"].to_numpy()])
    if label is not None:
        angle = angle[[snapshot_position(result.data.indexes["snapshot"], label)]]
    for name, values in (("v_ang", angle), ("v_mag_pu", np.ones_like(angle))):
        net.c["Bus"].dynamic[name] = axes.frame("Bus", values).reindex(net.snapshots)


def _seed_with_state(net: Network, result: Result, label: Any, snapshots: pd.Index) -> None:
    """Start from an AC result itself, as the same set-points can have other solutions."""
    axes = Axes(net, snapshots)
    busbars = list(axes.names("Bus")[result.data.sizes["bus"] :])
    rows = slice(None) if label is None else [snapshot_position(result.data.indexes["snapshot"], label)]
    voltage, angle = (at_buses(axes, result, name, busbars)[rows] for name in ("voltage", "angle"))
    island = islands(axes)
    for slack in slack_buses(axes, island):  # a split may have moved it
        angle[:, island == island[slack]] -= angle[:, [slack]]
    for name, values in (("v_ang", np.nan_to_num(angle)), ("v_mag_pu", np.nan_to_num(voltage, nan=1.0))):
        net.c["Bus"].dynamic[name] = axes.frame("Bus", values).reindex(net.snapshots)


def _solved(
    net: Network, result: Result, label: Any, snapshots: pd.Index, options: Mapping[str, Any]
) -> tuple[Flags, Floats, Floats, Floats]:
    """Convergence, loading, loss and voltage in the result's snapshot `label`, or in all of them."""
    net = copy_network(net)
    apply(net, result, snapshot=label)
    if net.has_scenarios:
        net = net.get_scenario(label[0])
    try:
        if result.power_flow.is_ac:
            make_solvable(net)
            _seed_with_state(net, result, label, snapshots)
        else:
            _seed(net, result, label, snapshots)
        outcome = net.pf(snapshots, **{"use_seed": True, **options})
    except InputError:
        raise
    except (ArithmeticError, LookupError, NotImplementedError, TypeError, ValueError) as error:
        raise InputError(
            f"PyPSA cannot run an AC power flow on the network ({type(error).__name__}: {error}). "
            "Correct the network, or the options, until n.pf() runs."
        ) from error
    axes = Axes(net, snapshots)
    p0, q0, p1, q1 = (
        np.hstack([np.where(axes.active(c), axes.table(c, name), np.nan) for c in BRANCHES])
        for name in ("p0", "q0", "p1", "q1")
    )
    rating = np.hstack([axes.series(component, "s_nom") for component in BRANCHES])
    power = np.maximum(np.hypot(p0, q0), np.hypot(p1, q1))
    loading = np.where(power < 1e-6, 0.0, 100 * power / rating)
    return outcome["converged"].to_numpy(bool).all(axis=1), loading, p0 + p1, axes.table("Bus", "v_mag_pu")
