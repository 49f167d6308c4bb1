"""What ``power_flow="ac"`` cannot model, refused by name."""

import numpy as np
import pandas as pd
from linopy import Model

from pp_switching.adapters.pypsa.axes import Axes, is_per_element
from pp_switching.adapters.pypsa.checks import refuse
from pp_switching.adapters.pypsa.network import BRANCHES, CAPACITY, COMMITTABLE, listing
from pp_switching.adapters.pypsa.passive import Branches, has_no_admittance
from pp_switching.adapters.pypsa.schedule import has_indirect_ports
from pp_switching.adapters.pypsa.series import check_independent
from pp_switching.core.objective import Objective
from pp_switching.errors import InputError
from pp_switching.network.graph import Graph

IN_AC = 'power_flow="ac"'


def check_for_ac(axes: Axes, objective: Objective) -> None:
    """The network must have its dependent values calculated."""
    branches = Branches(axes)
    _check_carriers(branches)
    _check_branches(branches)
    _check_units(axes)
    if not objective.fixed_dispatch:  # at fixed set-points, nothing ties snapshots together
        check_independent(axes)


def refuse_integers(axes: Axes, model: Model) -> None:
    for name in (*model.binaries, *model.integers):
        component, _, attribute = name.partition("-")
        labels = model.variables[name].labels
        if component in CAPACITY and is_per_element(labels):
            problem = (
                f"its {attribute} is a whole number, which {IN_AC} cannot choose. Make a modular capacity "
                "fixed or continuous, and a piecewise cost convex, or solve in DC."
            )
            refuse(axes, component, axes.labels(labels, axes.names(component)) >= 0, problem)


def _check_carriers(branches: Branches) -> None:
    """As in PyPSA, an island has the carrier of its first bus."""
    axes = branches.axes
    buses, carrier = axes.names("Bus"), axes.static("Bus", "carrier")
    start, end = (buses.get_indexer(branches.static(column)) for column in ("bus0", "bus1"))
    problem = f"it ends at a DC bus, and {IN_AC} has no DC grids. Model it as a link, or solve in DC."
    branches.refuse((carrier[start] == "DC") | (carrier[end] == "DC"), problem)
    island = Graph(len(buses), start, end).islands(np.ones(len(start), dtype=bool))
    first_bus = np.unique(island, return_index=True)[1]
    problem = (
        f"it joins buses whose carrier is not 'AC', where {IN_AC} and n.pf() have no voltages. "
        "Set the buses' carrier to 'AC', or model it as a link."
    )
    branches.refuse(carrier[first_bus[island[start]]] != "AC", problem)


def _check_branches(branches: Branches) -> None:
    axes = branches.axes
    problem = (
        f"it is extendable, and {IN_AC} needs a fixed rating. Set s_nom and make s_nom_extendable False, "
        "for instance with n.optimize.fix_optimal_capacities()."
    )
    branches.refuse(branches.static("s_nom_extendable").astype(bool), problem)
    problem = (
        f"the impedance is infinite, as num_parallel or a transformer's s_nom is 0, and {IN_AC} cannot "
        "model that. Give it a finite impedance, or set active to False."
    )
    branches.refuse(branches.gather(lambda component: has_no_admittance(axes, component)), problem)
    problem = (
        f"it has no impedance, which {IN_AC} needs, as n.pf() does. Give it its real resistance or "
        "reactance, or merge its buses."
    )
    branches.refuse((branches.static("r") == 0) & (branches.static("x") == 0), problem)
    for attribute in ("r", "x", "g", "b", "r_pu", "x_pu", "g_pu", "b_pu"):
        problem = (
            f"{attribute} is NaN or infinite, and {IN_AC} needs it. Check r, x, g and b, the bus's v_nom "
            "and a transformer's s_nom."
        )
        branches.refuse(~np.isfinite(branches.static(attribute).astype(float)), problem)
    ratio = axes.static("Transformer", "tap_ratio").astype(float)
    problem = f"tap_ratio is negative, NaN or infinite, and {IN_AC} needs it. Make it a positive number."
    refuse(
        axes, "Transformer", branches.chosen["Transformer"] & ~(np.isfinite(ratio) & (ratio >= 0)), problem
    )
    _check_lines_are_plain(branches)


def _check_lines_are_plain(branches: Branches) -> None:
    """`n.pf()` reads a transformer's columns on lines too, where `n.lpf()` and the optimiser do not."""
    axes, line = branches.axes, BRANCHES[0]
    given = axes.net.c[line].static.reindex(columns=["phase_shift", "tap_ratio", "tap_side"])
    shift, ratio, side = (pd.to_numeric(given[column], errors="coerce") for column in given)
    acts = (shift.fillna(0) != 0) | (~ratio.fillna(1).isin([0, 1]) & side.isin([0, 1]))
    names = axes.names(line)
    if len(odd := names[names.isin(given.index.get_level_values(-1)[acts]) & branches.chosen[line]]):
        raise InputError(
            f"{listing(line, odd)}: it has a phase_shift or a tap_ratio, which {IN_AC} models only for "
            "transformers. Make it a Transformer, or clear those columns."
        )


def _check_units(axes: Axes) -> None:
    for component in COMMITTABLE:
        problem = (
            f"it is committable, and {IN_AC} commits no units. Choose the commitment in DC, put it into "
            "p_min_pu and p_max_pu, and set committable to False."
        )
        committable = axes.static(component, "committable").astype(bool)
        refuse(axes, component, committable & axes.active(component), problem)
    for component in ("Link", "Process"):
        problem = f"{IN_AC} models no delay and no piecewise efficiency. Remove it, or solve in DC."
        refuse(axes, component, has_indirect_ports(axes, component) & axes.active(component), problem)
    shunt = "ShuntImpedance"
    active, susceptance = axes.active(shunt), axes.series(shunt, "b_pu")
    problem = f"b is NaN or infinite, and {IN_AC} needs it. Give it a number."
    refuse(axes, shunt, active & ~np.isfinite(susceptance), problem)
    problem = (
        f"its sign is not -1, which n.lpf() reads and n.pf() ignores, so {IN_AC} cannot follow both. "
        "Set sign to -1, and give g and b the signs that you mean."
    )
    acts = (susceptance != 0) | (axes.series(shunt, "g_pu") != 0)
    refuse(axes, shunt, active & acts & (axes.series(shunt, "sign") != -1), problem)
