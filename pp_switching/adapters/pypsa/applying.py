"""Making a result the network's input: statuses, splits, set-points, phase shifts and capacities."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa
from pypsa import Network

from pp_switching.adapters.pypsa.ac.applying import stage_ac_set_points
from pp_switching.adapters.pypsa.axes import Axes
from pp_switching.adapters.pypsa.busbars import capacity_caveats, set_busbars, stage_busbars
from pp_switching.adapters.pypsa.changes import Changes, stage_series, stage_set_points
from pp_switching.adapters.pypsa.decisions import Decisions, foreign
from pp_switching.adapters.pypsa.model import demand_injection
from pp_switching.adapters.pypsa.network import (
    BRANCHES,
    CAPACITY,
    DEMANDS,
    DISPATCHED,
    VERSION,
    copy_network,
    listing,
    port_columns,
)
from pp_switching.adapters.pypsa.passive import has_no_admittance, per_unit
from pp_switching.adapters.pypsa.schedule import has_indirect_ports
from pp_switching.core.grid import Flags, Floats
from pp_switching.errors import InputError, warn
from pp_switching.result import Result

_FROZEN = (
    "apply writes the dispatch to p_set, and a later n.optimize() holds every unit there. To let it dispatch "
    "freely, pass dispatch=False or call revert first. If you want the set-points, as a power flow needs "
    "them, pass dispatch=True."
)


def apply(net: Network, result: Result, *, dispatch: bool | None = True, snapshot: Any = None) -> None:
    """Set the network so that `n.lpf()`, or in AC `n.pf()`, repeats the result: in `snapshot`, or in all."""
    decisions = Decisions(net, result)
    axes = decisions.axes
    derived = Axes(copy_network(net), axes.snapshots)
    set_busbars(derived.net, result)
    derived.net.calculate_dependent_values()
    _check_belongs(decisions, derived, dispatch is not False)
    rows = _chosen_rows(decisions, snapshot)

    changes = Changes(net)
    stage_busbars(changes, result, result.splits)
    for component in BRANCHES:
        status = (decisions.values(component, "status") * decisions.values(component, "built"))[rows][0]
        changes.column(component, "active", axes.column(component, status > 0))
    is_ac = result.power_flow.is_ac
    solver = "n.pf()" if is_ac else "n.lpf()"
    notes = [
        *_stage_phase_shifts(changes, decisions, rows, solver),
        *_optimizer_caveats(decisions, rows, solver),
        *capacity_caveats(net, result.splits),
    ]
    if dispatch is not False:
        for component in DISPATCHED:
            power = np.where(rows[:, None], decisions.values(component, "set_point"), np.nan)
            stage_set_points(changes, axes, component, power)
        notes += [
            *_stage_capacities(changes, decisions),
            *(
                stage_ac_set_points(changes, result, rows)
                if is_ac
                else _linear_caveats(decisions, derived, rows)
            ),
            *_power_flow_caveats(decisions, rows, solver),
            *[_FROZEN] * (dispatch is None),
        ]
    # Before the commit, so that a warning turned into an error leaves the network alone.
    for note in notes:
        warn(note)
    changes.commit()


def _check_belongs(decisions: Decisions, derived: Axes, with_units: bool) -> None:
    """`derived` has the buses that the run started from."""
    data, axes = decisions.data, decisions.axes
    buses = data["bus"].to_numpy()
    by_node = np.append(buses, data["busbar"].to_numpy()) if "busbar" in data.dims else buses
    if odd := sorted(set(buses) ^ set(derived.names("Bus"))):
        raise foreign(f"only one of them has {listing('Bus', odd)}")

    def require(component: str, is_fine: Flags, problem: str) -> None:
        if not is_fine.all():
            raise foreign(f"{listing(component, axes.names(component)[~is_fine])} {problem}")

    for component in (*BRANCHES, *DISPATCHED, *DEMANDS) if with_units else BRANCHES:
        position = decisions.positions(component, "branch" if component in BRANCHES else "unit")
        absent, active = position < 0, axes.static(component, "active").astype(bool)
        is_dead = has_no_admittance(derived, component) if component in BRANCHES else np.zeros_like(active)
        require(component, ~(absent & active) | is_dead, "is active, and not in the result")
        if absent.all():
            continue
        if component in BRANCHES:
            ends = {
                "bus0": by_node[data["from_node"].to_numpy()],
                "bus1": by_node[data["to_node"].to_numpy()],
            }
            impedance = 1 / decisions.values(component, "susceptance")
            fits = [np.isclose(per_unit(derived, component, part), impedance, atol=0) for part in "xr"]
            require(component, absent | is_dead | fits[0] | fits[1], "has another impedance")
        else:
            ends = {port_columns(axes.net, component)[0]: data["unit_bus"].to_numpy()}
            require(component, absent | active, "is in the result, and not active")
        for column, bus in ends.items():
            require(
                component, absent | (derived.static(component, column) == bus[position]), "is at another bus"
            )


def _chosen_rows(decisions: Decisions, snapshot: Any) -> Flags:
    """(S,) the result's snapshots that are applied."""
    count = decisions.axes.size
    if snapshot is not None:
        return np.arange(count) == decisions.row(snapshot)
    status = decisions.data["status"].to_numpy() & decisions.data["built"].to_numpy()
    varies = (status != status[0]).any(axis=0)
    if varies.any():
        raise InputError(
            f"{decisions.data['branch'].to_numpy()[varies][0]} is in service in only some of the result's "
            "snapshots, and a PyPSA branch has one `active` flag. Choose one with apply(n, result, "
            f"snapshot=...), such as {decisions.index[0]!r}."
        )
    return np.ones(count, dtype=bool)


def _stage_capacities(changes: Changes, decisions: Decisions) -> list[str]:
    axes, notes = decisions.axes, []
    for component, nominal in CAPACITY.items():
        chosen = decisions.values(component, "branch_capacity" if component in BRANCHES else "capacity")
        if np.isnan(chosen).all():
            continue
        old = axes.by_scenario(component, nominal)
        optimum = np.where(np.isnan(chosen), axes.by_scenario(component, f"{nominal}_opt"), chosen)
        changes.column(component, f"{nominal}_opt", axes.column(component, optimum))
        if component == "Transformer":
            keeps = ~np.isnan(chosen) & ((axes.static(component, "type") != "") | (chosen < 1e-6))
            if keeps.any():
                notes.append(
                    f"{listing(component, axes.names(component)[keeps])}: s_nom stays as it is, as a "
                    "standard type sets it or the chosen capacity is 0. Read that capacity from s_nom_opt."
                )
            chosen = np.where(keeps, np.nan, chosen)
            _stage_rebased_impedance(
                changes, axes, np.nan_to_num(chosen / np.where(old > 0, old, np.nan), nan=1.0)
            )
        changes.column(component, nominal, axes.column(component, np.where(np.isnan(chosen), old, chosen)))
    return notes


def _stage_rebased_impedance(changes: Changes, axes: Axes, growth: Floats) -> None:
    """A transformer's impedance is per unit of s_nom, and the optimiser held it constant in ohms."""
    for attribute, factor in (("x", growth), ("r", growth), ("g", 1 / growth), ("b", 1 / growth)):
        values = axes.by_scenario("Transformer", attribute) * factor
        changes.column("Transformer", attribute, axes.column("Transformer", values))


def _stage_phase_shifts(changes: Changes, decisions: Decisions, rows: Flags, solver: str) -> list[str]:
    axes, component = decisions.axes, "Transformer"
    if not len(axes.names(component)):
        return []
    shift = np.where(rows[:, None], decisions.values(component, "phase_shift"), np.nan)
    first = shift[rows][0]
    varies = (np.abs(shift - first) > 1e-9).any(axis=0)
    has_series = ~np.isnan(axes.table(component, "phase_shift")).all(axis=0)
    if (varies | has_series).any() and "phase_shift" in axes.net.c[component].dynamic:
        stage_series(changes, axes, component, "phase_shift", np.where(varies | has_series, shift, np.nan))
    # The power flow reads the static column only.
    static = axes.by_scenario(component, "phase_shift")
    turns = (first - static) / 360
    is_chosen = has_series | _is_variable_shifter(axes) | np.isclose(turns, np.round(turns), rtol=0)
    is_new = ~varies & (np.abs(first - static) > 1e-9) & is_chosen
    changes.column(component, "phase_shift", axes.column(component, np.where(is_new, first, static)))
    if not varies.any():
        return []
    return [
        f"{listing(component, axes.names(component)[varies])}: the phase shift differs between snapshots, "
        f"and {solver} reads one value. Use apply(n, result, snapshot=...) for one snapshot at a time."
    ]


def _is_variable_shifter(axes: Axes) -> Flags:
    """Before PyPSA 1.4 the range is in columns of the user's own, if anywhere."""
    ends = axes.net.c["Transformer"].static.reindex(columns=["phase_shift_min", "phase_shift_max"])
    low, high = (pd.to_numeric(ends[column], errors="coerce") for column in ends)
    return axes.names("Transformer").isin(ends.index.get_level_values(-1)[low < high])


def _linear_caveats(decisions: Decisions, derived: Axes, rows: Flags) -> list[str]:
    axes, notes = decisions.axes, []
    if (decisions.data["loss"].to_numpy()[rows] > 1e-6).any():
        notes.append(
            "n.lpf() has no losses, so its flows will differ from the result's, which supply them. "
            "Read the flows from the result."
        )
    typed = axes.static("Transformer", "type") != ""
    turned = np.abs(
        decisions.values("Transformer", "phase_shift") - derived.series("Transformer", "phase_shift")
    )
    if (stuck := typed & (turned[rows] > 180).any(axis=0)).any():
        notes.append(
            f"{listing('Transformer', axes.names('Transformer')[stuck])}: the result takes a full turn out "
            "of the phase shift, but the standard type puts it back, so n.lpf() gives other flows. "
            "Run n.calculate_dependent_values(), clear the type, and apply the result again."
        )
    for component in BRANCHES:
        closed = (decisions.values(component, "status")[rows] > 0).any(axis=0)
        if (ideal := closed & np.isinf(decisions.values(component, "susceptance"))).any():
            notes.append(
                f"{listing(component, axes.names(component)[ideal])}: it has no reactance (between DC buses, "
                "no resistance), and n.lpf() cannot solve such a network. Read the flows from the result."
            )
    for component in DEMANDS:
        change = np.abs(demand_injection(derived, component) - decisions.values(component, "power"))
        differs = (change[rows] > 1e-6).any(axis=0)
        if differs.any():
            notes.append(
                f"{listing(component, axes.names(component)[differs])}: the demand has changed since the "
                "run, so the set-points no longer balance it. Run again for the new demand."
            )
    return notes


def _power_flow_caveats(decisions: Decisions, rows: Flags, solver: str) -> list[str]:
    axes, notes = decisions.axes, []
    for component in ("Link", "Process"):
        active = axes.static(component, "active").astype(bool)
        misread = ~active & (np.nan_to_num(axes.series(component, "p_set")[rows]) != 0).any(axis=0)
        misread |= active & has_indirect_ports(axes, component)
        if misread.any():
            notes.append(
                f"{listing(component, axes.names(component)[misread])}: {solver} ignores delays, piecewise "
                "efficiencies and `active` here, so its flows can differ from the result's. Read the flows "
                "from the result."
            )
    if (decisions.data["unit_table"].to_numpy() == "Bus").any():
        notes.append(
            f"extra_functionality changed a bus's balance. {solver} lacks that power, so its flows will "
            "differ from the result's. Read the flows from the result."
        )
    return notes


def _optimizer_caveats(decisions: Decisions, rows: Flags, solver: str) -> list[str]:
    closed = (decisions.data["status"].to_numpy() & decisions.data["built"].to_numpy())[rows][0]
    faults = []
    if VERSION < (1, 4) and not closed.all():
        faults.append("ties the angles at the two ends of an inactive branch")
    if VERSION < (1, 3) and decisions.data["phase_shift"].to_numpy()[rows][:, closed].any():
        faults.append("ignores phase shifts")
    if not faults:
        return []
    return [
        f"n.optimize() would now solve this network wrongly: PyPSA {pypsa.__version__} "
        f"{' and '.join(faults)}. {solver} is right. To optimise, use pp_switching.evaluate or PyPSA 1.4."
    ]
