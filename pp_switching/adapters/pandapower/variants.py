"""What a study reads from a net, and changes on its own copy."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pp_switching.adapters.pandapower.charging import is_charging
from pp_switching.adapters.pandapower.injections import GENERATOR_TABLES
from pp_switching.adapters.pandapower.inputs import Net, flags, numbers
from pp_switching.adapters.pandapower.network import PLACEHOLDER_RATING
from pp_switching.core.grid import Element, element_id
from pp_switching.errors import InputError
from pp_switching.migrations import is_from_matpower, tables_to_digest

_REACTIVE_COSTS = ["cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"]


def input_tables(net: Net, derived: bool = False) -> dict[str, object]:
    tables = {
        name: dict(table.items())
        for name, table in tables_to_digest(net, is_charging(net), derived).items()
        if isinstance(table, pd.DataFrame) and len(table) and not name.startswith(("_", "res_"))
    }
    if is_from_matpower(net) and not derived:
        tables["with AC data"] = {}  # lest the older digest of another net equal this one's
    return {**tables, "sn_mva": net.sn_mva, "f_hz": net.f_hz}


def scale_loads(net: Net, factor: float) -> None:
    """Loads and motors. A controllable load has its limits scaled, as `scaling` does not touch them."""
    for table in ("load", "motor"):
        net[table]["scaling"] = numbers(net, table, "scaling") * factor
    for column in ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"):
        if column in net.load:
            net.load[column] = numbers(net, "load", column) * factor


def scale_costs(net: Net, generators: Iterable[Element], factor: float) -> None:
    for table, label in generators:
        name = element_id((table, label))
        if table not in GENERATOR_TABLES or label not in net[table].index:
            raise InputError(
                f'{name} is not a generator of this net. Name one as ("gen", 0) or ("ext_grid", 0).'
            )
        polynomial, piecewise = (
            ((net[costs]["et"] == table) & (net[costs]["element"] == label)).to_numpy()
            for costs in ("poly_cost", "pwl_cost")
        )
        if not (polynomial.any() or piecewise.any()):
            raise InputError(f"{name} has no row in poly_cost or pwl_cost to scale. Leave it out.")
        if table == "sgen" and not flags(net, table, "controllable", False)[net.sgen.index.get_loc(label)]:
            raise InputError(f"{name} is not controllable, so its cost does not count. Leave it out.")
        for column in ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"):
            net.poly_cost[column] = numbers(net, "poly_cost", column) * np.where(polynomial, factor, 1.0)
        for costs, rows, columns in (("poly_cost", polynomial, ()), ("pwl_cost", piecewise, ("cp0_eur",))):
            for column in net[costs].columns.intersection([*columns, *_REACTIVE_COSTS]):
                net[costs][column] = numbers(net, costs, column) * np.where(rows, factor, 1.0)
        for row in net.pwl_cost.index[piecewise]:
            points = net.pwl_cost.at[row, "points"]
            net.pwl_cost.at[row, "points"] = [[start, end, slope * factor] for start, end, slope in points]


def lift_limits(net: Net) -> None:
    """Leaves every passive branch unrated."""
    for table in ("line", "trafo", "trafo3w"):
        net[table]["max_loading_percent"] = np.nan
    net.switch["in_ka"] = np.nan
    # An impedance's rating is also the base of its per-unit values.
    rebased = PLACEHOLDER_RATING / numbers(net, "impedance", "sn_mva")
    for column in ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu"):
        net.impedance[column] = numbers(net, "impedance", column) * rebased
    for column in net.impedance.columns.intersection(["gf_pu", "bf_pu", "gt_pu", "bt_pu"]):
        net.impedance[column] = numbers(net, "impedance", column) / rebased
    net.impedance["sn_mva"] = float(PLACEHOLDER_RATING)
