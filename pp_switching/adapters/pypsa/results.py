"""The result tables: all that `n.optimize()` fills, and those of switching."""

import copy
import logging

import numpy as np
import pandas as pd
from linopy import Model
from pypsa import Network

from pp_switching.adapters.pypsa.ac.tables import element_arrays, node_arrays
from pp_switching.adapters.pypsa.axes import Axes, is_per_element
from pp_switching.adapters.pypsa.busbars import BUSBAR_TABLES
from pp_switching.adapters.pypsa.changes import Changes, with_rows
from pp_switching.adapters.pypsa.decisions import Decisions
from pp_switching.adapters.pypsa.network import (
    BRANCHES,
    CAPACITY,
    DEMANDS,
    DERIVED,
    DISPATCHED,
    output_series,
)
from pp_switching.core.grid import Floats, Solution, Units
from pp_switching.result import REDISPATCH, Result
from pp_switching.runtime.quiet import logging_from

Tables = dict[tuple[str, str], pd.DataFrame]
"""By component and attribute, over the solved snapshots."""

OCCASIONAL = (
    "loss",
    "overload",
    "phase_shift_opt",
    "reactive_marginal_price",
    *REDISPATCH,
    *BUSBAR_TABLES.values(),
)
"""The result tables that only some runs write."""
ADDED = {
    "Bus": (),
    **dict.fromkeys(BRANCHES, ("status", "congestion_rent", "flowgate_price", "admittance_price")),
    **dict.fromkeys(DISPATCHED, ("revenue", "cost", "rent")),
    **dict.fromkeys(DEMANDS, ("payment",)),
}
"""By component, those that every run adds to PyPSA's."""

_PER_UNIT_IMPEDANCES = ("v_nom", "x_pu", "r_pu", "g_pu", "b_pu", "x_pu_eff", "r_pu_eff")
_RUN_SETTINGS = ("_model", "_multi_invest", "_linearized_uc", "_committable_big_m", "_objective_constant")


def result_tables(
    axes: Axes, host_rows: list[str], solution: Solution, units: Units, result: Result
) -> Tables:
    """`host_rows` names PyPSA's blocks of rows: a user's row never overwrites their shadow prices."""
    _store_solution(axes.net.model, solution)
    tables = _primal_tables(axes)
    arrays = _shadow_prices(axes, host_rows, solution.duals) | _bus_arrays(solution, units, result)
    decisions = Decisions(axes.net, result)
    for component in BRANCHES:
        closed = decisions.values(component, "status") * decisions.values(component, "built") > 0
        for side in ("mu_lower", "mu_upper"):
            if (component, side) in arrays:
                arrays[component, side] = np.where(closed, arrays[component, side], 0.0)
        arrays |= _branch_arrays(decisions, component, closed.astype(float))
        if "overload" in result.data or solution.ac is not None:  # PyPSA's own ratings are not in force
            price = arrays[component, "flowgate_price"] * result.data["weight"].to_numpy()[:, None]
            flow = arrays[component, "p0"]
            arrays |= {
                (component, "mu_upper"): -price * (flow > 0),
                (component, "mu_lower"): price * (flow <= 0),
            }
        if "overload" in result.data:
            arrays[component, "overload"] = decisions.or_zero(component, "overload")
    for component in DISPATCHED:
        for attribute in (*ADDED[component], *(name for name in REDISPATCH if name in result.data)):
            arrays[component, attribute] = decisions.or_zero(component, attribute)
    for component in DEMANDS:
        power = axes.series(component, "p_set" if component == "Load" else "g_pu")
        arrays[component, "p"] = np.where(axes.active(component), power, 0.0)
        arrays[component, "payment"] = decisions.or_zero(component, "payment")
    if solution.ac is not None:
        arrays |= element_arrays(decisions)
    if result.taps:
        arrays["Transformer", "phase_shift_opt"] = _phase_shifts(axes, solution, result)
    return tables | {key: axes.frame(key[0], values) for key, values in arrays.items() if values.size}


def stage_tables(changes: Changes, axes: Axes, tables: Tables) -> None:
    """Replace the solved snapshots' rows in every result table, and keep the other rows."""
    net = changes.net
    outputs = {component: output_series(net, component) for component in ("Bus", *CAPACITY, *DEMANDS)}
    for (component, attribute), table in tables.items():
        old = net.c[component].dynamic.get(attribute)
        # As in PyPSA, whose statistics sum over all snapshots and give 0 if one is NaN.
        is_pypsas = attribute.startswith("mu_") or attribute in outputs[component]
        table = with_rows(net, old, table, 0.0 if is_pypsas else np.nan)
        if attribute in BUSBAR_TABLES.values():
            table = table.dropna(axis="columns", how="all")
        changes.table(component, attribute, table)
    for component, declared in outputs.items():
        prices = [name for name in net.c[component].dynamic if name.startswith("mu_")]
        for attribute in dict.fromkeys([*declared, *prices, *OCCASIONAL]):
            old = net.c[component].dynamic.get(attribute)
            if (component, attribute) in tables or old is None or old.empty:
                continue
            # An earlier run or power flow left these, and they do not fit the new dispatch.
            rest = with_rows(net, old, pd.DataFrame(np.nan, index=axes.snapshots, columns=old.columns))
            changes.table(component, attribute, rest.dropna(axis="columns", how="all"))


def stage_derived(changes: Changes, work: Network) -> None:
    """The capacities and the derived columns of a private copy."""
    for component in (*CAPACITY, "ShuntImpedance"):
        static = work.c[component].static
        if component in CAPACITY:
            # A fixed dispatch chooses no capacity, so one that was chosen before stays.
            optimum, extendable = (f"{CAPACITY[component]}_{end}" for end in ("opt", "extendable"))
            own = changes.net.c[component].static
            stays = own[extendable].astype(bool) & ~static[extendable].astype(bool) & (own[optimum] > 0)
            static = static.assign(**{optimum: static[optimum].mask(stays, own[optimum])})
        derived = (*_PER_UNIT_IMPEDANCES, DERIVED.get(component))
        for attribute in static.columns if len(static) else ():
            if attribute in derived or str(attribute).endswith("_opt"):
                changes.column(component, attribute, static[attribute].copy())


def stage_static_results(changes: Changes, axes: Axes, solution: Solution) -> None:
    """Capacities, derived columns, the prices of global constraints, the objective and the model."""
    work = axes.net
    stage_derived(changes, work)
    if len(axes.names("GlobalConstraint")):
        changes.column("GlobalConstraint", "mu", _global_prices(axes, solution.duals))
    for name in _RUN_SETTINGS:
        changes.attribute(name, getattr(work, name))
    changes.attribute("_objective", float(solution.cost))
    if (window := getattr(work, "_optimize_window", None)) is not None:
        window = copy.copy(window)
        window._n = changes.net
        changes.attribute("_optimize_window", window)


def _by_label(values: Floats, labels: np.ndarray) -> Floats:
    return values[np.where(labels < len(values), labels, -1)]


def _store_solution(model: Model, solution: Solution) -> None:
    """Leave the model as a solver would."""
    model.status, model.termination_condition = "ok", "optimal"
    model.objective.set_value(solution.cost)
    for _, variable in model.variables.items():
        labels = variable.labels
        variable.solution = labels.copy(data=_by_label(solution.values, labels.to_numpy()))
    for _, rows in model.constraints.items():
        labels = rows.labels
        rows.dual = labels.copy(data=_by_label(solution.duals, labels.to_numpy()))


def _primal_tables(axes: Axes) -> Tables:
    """What PyPSA itself makes of the variables' values."""
    work: Network = axes.net
    components = [work.c[name] for name in ("Bus", *CAPACITY, *DEMANDS) if len(work.c[name].static)]
    for component in components:
        for attribute in output_series(work, component.name):
            if attribute in component.dynamic:
                component.dynamic[attribute] = component.dynamic[attribute].iloc[:, :0]
        if component.name in CAPACITY:
            component.static[f"{CAPACITY[component.name]}_opt"] = 0.0
    before = {component.name: dict(component.dynamic) for component in components}
    # PyPSA would report each switching variable that it has no table for.
    with logging_from(logging.WARNING, "pypsa.optimization.optimize"):
        work.optimize.assign_solution()
    return {
        (component.name, attribute): table.reindex(index=axes.snapshots, columns=axes.keys(component.name))
        + 0.0
        for component in components
        for attribute, table in component.dynamic.items()
        if table is not before[component.name].get(attribute) and not table.empty
    }


def _shadow_prices(axes: Axes, host_rows: list[str], duals: Floats) -> dict[tuple[str, str], Floats]:
    """The ``mu_*`` tables, signed and weighted as PyPSA's are."""
    model = axes.net.model
    blocks: dict[tuple[str, str], list[str]] = {}
    for name in host_rows:
        component, attribute = name.partition("-")[0], f"mu_{name.rpartition('-')[2]}"
        if component in CAPACITY and name in model.constraints:
            labels = model.constraints[name].labels
            if "snapshot" in labels.dims and is_per_element(labels):
                blocks.setdefault((component, attribute), []).append(name)
    rows = {key: axes.rows(model, names, axes.names(key[0])) for key, names in blocks.items()}
    return {key: np.where(labels >= 0, duals[labels], 0.0) for key, labels in rows.items()}


def _global_prices(axes: Axes, duals: Floats) -> pd.Series:
    model, names = axes.net.model, axes.names("GlobalConstraint")
    prices = np.full((axes.scenario_count, len(names)), np.nan)
    for column, name in enumerate(names):
        if f"GlobalConstraint-{name}" in model.constraints:
            labels = model.constraints[f"GlobalConstraint-{name}"].labels
            if labels.dims == ("scenario",):
                prices[:, column] = duals[labels.to_series().reindex(axes.net.scenarios, fill_value=-1)]
            elif labels.size == 1:
                prices[:, column] = duals[labels.item()]
    return axes.column("GlobalConstraint", prices)


def _bus_arrays(solution: Solution, units: Units, result: Result) -> dict[tuple[str, str], Floats]:
    injection = np.zeros_like(solution.lmp)
    np.add.at(injection.T, solution.nodes_of(units), units.injection.T)
    nodal = {"p": injection, "v_ang": solution.angle, "marginal_price": solution.lmp}
    if solution.ac is not None:
        nodal |= node_arrays(solution, solution.ac, units)
    arrays = {}
    for name, by_node in nodal.items():
        arrays["Bus", name] = first = by_node[:, solution.grid.bus_node]
        if result.splits:
            arrays["Bus", BUSBAR_TABLES[name]] = second = np.full_like(first, np.nan)
            origin, node = (result.data[f"busbar_{part}"].to_numpy() for part in ("origin", "node"))
            second[:, origin] = by_node[:, node]
    return arrays


def _phase_shifts(axes: Axes, solution: Solution, result: Result) -> Floats:
    """(S, n) degrees. PyPSA knows nothing of the changes that `shiftable` and `taps` made."""
    chosen = solution.values[axes.variable(axes.net.model, "Transformer", "phase_shift")]
    shift = np.where(np.isnan(chosen), axes.series("Transformer", "phase_shift"), chosen)
    for (_, name), _, degrees in result.tap_settings:
        shift[:, axes.names("Transformer").get_loc(name)] = degrees
    return shift


def _branch_arrays(decisions: Decisions, component: str, status: Floats) -> dict[tuple[str, str], Floats]:
    flow, loss = (decisions.or_zero(component, name) for name in ("flow", "loss"))
    return {
        (component, "status"): status,
        (component, "p0"): flow + loss / 2,
        (component, "p1"): -flow + loss / 2,
        (component, "congestion_rent"): decisions.or_zero(component, "congestion_rent"),
        (component, "flowgate_price"): decisions.or_zero(component, "flowgate_price"),
        (component, "admittance_price"): decisions.values(component, "admittance_price"),
    }
