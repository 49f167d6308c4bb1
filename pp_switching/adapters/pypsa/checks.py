"""Input that PyPSA would pass to the solver, or drop, without naming the element."""

import numpy as np
import pandas as pd

from pp_switching.adapters.pypsa.axes import Axes
from pp_switching.adapters.pypsa.network import BRANCHES, CAPACITY, DEMANDS, VERSION, listing, port_columns
from pp_switching.core.grid import Flags, Floats
from pp_switching.errors import InputError

_FINITE = (
    "capital_cost",
    "e_initial",
    "efficiency_dispatch",
    "efficiency_store",
    "inflow",
    "marginal_cost",
    "marginal_cost_quadratic",
    "marginal_cost_storage",
    "phase_shift",
    "sign",
    "spill_cost",
    "standing_loss",
    "state_of_charge_initial",
)
_IF_COMMITTABLE = ("stand_by_cost", "start_up_cost", "shut_down_cost")
_CYCLIC = {"state_of_charge_initial": "cyclic_state_of_charge", "e_initial": "e_cyclic"}
_MAY_BE_INFINITE = ("p_min_pu", "p_max_pu", "e_min_pu", "e_max_pu", "s_max_pu", "max_hours")
_FINITE_IN = {"Load": ("p_set",), "ShuntImpedance": ("g",)}
_TOLERANCE = 1e-9


def refuse(axes: Axes, component: str, is_bad: Flags, problem: str) -> None:
    """Raise for the elements marked in an (n,) or (S, n) array."""
    if is_bad.any():
        names = axes.names(component)[np.atleast_2d(is_bad).any(axis=0)]
        raise InputError(f"{listing(component, names)}: {problem}")


def optional_series(axes: Axes, component: str, attribute: str) -> Floats:
    """(S, n) from a column that the user added, a time series of the same name, or both. Else NaN."""
    static = axes.net.c[component].static
    if attribute not in static:
        return axes.table(component, attribute)
    given = static[attribute].replace("", np.nan)
    static[attribute] = pd.to_numeric(given, errors="coerce").astype(float)
    is_text = (static[attribute].isna() & given.notna()).to_numpy().reshape(axes.scenario_count, -1)
    refuse(axes, component, is_text, f"{attribute} is not a number. Correct it.")
    return axes.series(component, attribute)


def check_network(axes: Axes) -> None:
    net = axes.net
    if net.c["Bus"].static.empty:
        raise InputError("The network has no buses. Add some with n.add('Bus', ...).")
    if net.has_risk_preference:
        raise InputError(
            "The network has a risk preference (CVaR), for which market prices cannot be computed. "
            "Build it without set_risk_preference to minimise the expected cost."
        )
    for component in (*CAPACITY, *DEMANDS):
        if net.c[component].static.empty:
            continue
        active = axes.active(component)
        _check_buses(axes, component)
        _check_numbers(axes, component, active)
        if component in CAPACITY:
            _check_capacity(axes, component, active)
        if component in CAPACITY and component not in BRANCHES:
            _check_operation(axes, component, active)


def _check_buses(axes: Axes, component: str) -> None:
    for column in port_columns(axes.net, component):
        buses = axes.static(component, column)
        unknown = axes.names("Bus").get_indexer(buses) < 0
        if column not in ("bus", "bus0", "bus1"):
            unknown &= buses != ""
        if unknown.any():
            problem = f"{column} {buses[unknown][0]!r} is not in n.buses. Add that bus or correct the name."
            refuse(axes, component, unknown, problem)


def _check_numbers(axes: Axes, component: str, active: Flags) -> None:
    static = axes.net.c[component].static
    declared = axes.net.c[component].defaults.index
    for attribute in (*_FINITE, *_IF_COMMITTABLE, *_FINITE_IN.get(component, ()), *_MAY_BE_INFINITE):
        if attribute in declared and attribute in static:
            values = axes.series(component, attribute)
            is_bad = np.isnan(values) if attribute in _MAY_BE_INFINITE else ~np.isfinite(values)
            if is_bad.any():
                is_bad &= _is_used(axes, component, attribute)
            problem = f"{attribute} is NaN or infinite. Give it a number in every snapshot."
            refuse(axes, component, is_bad & active, problem)
    if component in ("Link", "Process"):
        for column in port_columns(axes.net, component):
            port = column[3:]
            attribute = (
                f"rate{port}" if component == "Process" else f"efficiency{'' if port == '1' else port}"
            )
            if attribute in static:
                is_bad = ~np.isfinite(axes.series(component, attribute)) & (
                    axes.static(component, column) != ""
                )
                refuse(axes, component, is_bad & active, f"{attribute} is NaN or infinite. Give it a number.")


def _is_used(axes: Axes, component: str, attribute: str) -> Flags:
    """(S, n) or (n,) where PyPSA's model reads the attribute."""

    def flag(name: str) -> Flags:
        return np.asarray(axes.by_scenario(component, name).any(axis=0), dtype=bool)

    if attribute in _IF_COMMITTABLE:
        return flag("committable")
    if attribute == "capital_cost":
        return flag(f"{CAPACITY[component]}_extendable")
    if attribute == "spill_cost":
        return axes.series(component, "inflow") > 0
    if attribute in _CYCLIC:
        is_cyclic = axes.by_scenario(component, _CYCLIC[attribute]).astype(bool).all(axis=0)
        return ~is_cyclic | flag(f"{attribute}_per_period")
    return np.ones(len(axes.names(component)), dtype=bool)


def _check_capacity(axes: Axes, component: str, active: Flags) -> None:
    nominal = CAPACITY[component]
    extendable = axes.static(component, f"{nominal}_extendable").astype(bool)
    capacity = axes.series(component, nominal)
    refuse(axes, component, active & ~extendable & np.isnan(capacity), f"{nominal} is NaN. Give it a number.")
    if component in BRANCHES:
        negative = (~extendable & (capacity < 0)) | (axes.series(component, "s_max_pu") < 0)
        refuse(axes, component, active & negative, "s_nom or s_max_pu is negative. Make it 0 or more.")
    ordered = axes.series(component, f"{nominal}_min") <= axes.series(component, f"{nominal}_max")
    problem = f"{nominal}_min is above {nominal}_max, or one of them is NaN. Correct them."
    refuse(axes, component, active & extendable & ~ordered, problem)


def _check_operation(axes: Axes, component: str, active: Flags) -> None:
    concave = axes.series(component, "marginal_cost_quadratic") < 0
    problem = "marginal_cost_quadratic is negative, so the cost is concave. Make it 0 or more."
    refuse(axes, component, active & concave, problem)

    nominal = CAPACITY[component]
    low, high = f"{nominal[0]}_min_pu", f"{nominal[0]}_max_pu"
    # A unit that can be off, or stay unbuilt, has a way out of crossed limits.
    must_run = ~axes.static(component, f"{nominal}_extendable").astype(bool)
    if "committable" in axes.net.c[component].static:
        committable = axes.static(component, "committable").astype(bool)
        must_run &= ~committable
        if axes.net.has_scenarios and VERSION < (1, 3):
            problem = "this version of PyPSA has no unit commitment with scenarios. Use PyPSA 1.4."
            refuse(axes, component, active & committable, problem)
    span = axes.series(component, high) - axes.series(component, low)
    capacity = axes.series(component, nominal)
    crossed = np.sign(capacity) * span < -_TOLERANCE
    problem = f"the minimum ({low} * {nominal}) is above the maximum ({high} * {nominal}). Correct them."
    refuse(axes, component, active & must_run & crossed, problem)
