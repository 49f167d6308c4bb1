"""What a study reads from a network, and changes on its own copy."""

from collections.abc import Iterable

import numpy as np
from pypsa import Network

from pp_switching.adapters.pypsa.network import BRANCHES, static_table
from pp_switching.core.grid import Element, element_id
from pp_switching.errors import InputError

_RUNNING_COSTS = (
    "marginal_cost",
    "marginal_cost_quadratic",
    "stand_by_cost",
    "start_up_cost",
    "shut_down_cost",
)
_OWN_INPUTS = {"redispatch_up_cost", "redispatch_down_cost", "q_min", "q_max"}


def input_tables(net: Network, derived: bool = False) -> dict[object, object]:
    tables: dict[object, object] = {
        name: getattr(net, name, None)
        for name in ("snapshot_weightings", "investment_period_weightings", "scenario_weightings")
    }
    for component in net.components:
        if component.name in ("SubNetwork", "Shape") or component.static.empty:
            continue
        outputs = set(component.defaults.index[component.defaults["status"].str.startswith("Output")])
        if component.name != "Bus":
            outputs.add("v_nom")  # copied from the buses by any calculation
        declared = set(component.defaults.index) - outputs | _OWN_INPUTS
        static = static_table(net, component.name, derived)
        parts = {
            "static": {name: column for name, column in static.items() if name not in outputs},
            "series": {name: table for name, table in component.dynamic.items() if name in declared},
            "curves": getattr(component, "piecewise", {}),
        }
        for part, values in parts.items():
            tables |= {(component.name, part, name): each for name, each in values.items() if each.size}
    return tables


def scale_loads(net: Network, factor: float) -> None:
    """At a constant power factor."""
    for attribute in ("p_set", "q_set"):
        _scale(net, "Load", net.c["Load"].static.index.get_level_values(-1), attribute, factor)


def scale_costs(net: Network, generators: Iterable[Element], factor: float) -> None:
    """Every cost of running; capital costs stay."""
    tables = net.c["Generator"]
    names = []
    for component, name in generators:
        if component != "Generator" or name not in tables.static.index.get_level_values(-1):
            raise InputError(
                f"{element_id((component, name))} is not a generator of this network. "
                'Name one as ("Generator", name).'
            )
        names.append(name)
    for attribute in _RUNNING_COSTS:
        _scale(net, "Generator", names, attribute, factor)
    curves = getattr(tables, "piecewise", {}).get("marginal_cost")
    if curves is not None and not curves.empty:
        is_cost = curves.columns.get_level_values("attribute") == "marginal_cost"
        curves.loc[:, is_cost & curves.columns.get_level_values("name").isin(names)] *= factor


def lift_limits(net: Network) -> None:
    """Leaves every line and transformer unrated, and none to be paid for. Links keep their limits."""
    for component in BRANCHES:
        tables = net.c[component]
        tables.static["s_nom_extendable"] = False
        tables.static["s_nom"] = tables.static["s_nom"].where(tables.static["s_nom"] != 0, 1.0)
        tables.static["s_max_pu"] = np.inf
        tables.dynamic["s_max_pu"] = tables.dynamic["s_max_pu"].iloc[:, :0]


def _scale(net: Network, component: str, names: Iterable[object], attribute: str, factor: float) -> None:
    static, dynamic = net.c[component].static, net.c[component].dynamic
    static[attribute] = static[attribute] * np.where(
        static.index.get_level_values(-1).isin(names), factor, 1.0
    )
    if attribute in dynamic:
        series = dynamic[attribute]
        dynamic[attribute] = series * np.where(series.columns.get_level_values(-1).isin(names), factor, 1.0)
