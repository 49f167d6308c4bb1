"""The result tables that `n.pf()` fills and `n.optimize()` does not."""

import numpy as np

from pp_switching.adapters.pypsa.decisions import Decisions
from pp_switching.adapters.pypsa.network import BRANCHES, REACTIVE
from pp_switching.core.grid import AcState, Floats, Solution, Units


def node_arrays(solution: Solution, state: AcState, units: Units) -> dict[str, Floats]:
    """(S, N) by attribute of the buses. As in `n.pf()`, shunts are part of the grid and inject nothing."""
    is_shunt = np.array([component == "ShuntImpedance" for component, _ in units.elements], dtype=bool)
    power = units.injection.astype(complex)
    power[:, : state.reactive.shape[1]] += 1j * state.reactive
    injection = np.zeros(state.voltage.shape, dtype=complex)
    np.add.at(injection.T, solution.nodes_of(units), np.where(is_shunt[units.port_unit], 0.0, power).T)
    return {
        "p": injection.real,
        "q": injection.imag,
        "v_mag_pu": state.voltage,
        "reactive_marginal_price": state.reactive_lmp,
    }


def element_arrays(decisions: Decisions) -> dict[tuple[str, str], Floats]:
    """(S, n) by component and attribute."""
    shunt = "ShuntImpedance"
    arrays = {(component, "q"): reactive_power(decisions, component) for component in REACTIVE}
    # PyPSA counts a shunt's p as drawn, and its q as given.
    arrays[shunt, "p"] = -decisions.or_zero(shunt, "power")
    arrays[shunt, "q"] = decisions.or_zero(shunt, "reactive_power")
    for component in BRANCHES:
        for attribute, variable in (("q0", "reactive_from"), ("q1", "reactive_to"), ("loss", "loss")):
            arrays[component, attribute] = decisions.or_zero(component, variable)
    return arrays


def reactive_power(decisions: Decisions, component: str) -> Floats:
    """(S, n) PyPSA's `q`, which the unit's `sign` turns into Mvar into the grid."""
    given, sign = decisions.or_zero(component, "reactive_power"), decisions.axes.series(component, "sign")
    return np.divide(given, sign, out=np.zeros_like(given), where=(given != 0) & (sign != 0))
