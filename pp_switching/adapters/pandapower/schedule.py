"""A net's units as a `Schedule`."""

import numpy as np

from pp_switching.adapters.pandapower.injections import GENERATOR_TABLES, Injections, dcline_terms, is_slack
from pp_switching.adapters.pandapower.tables import Net, finite, numbers, refuse
from pp_switching.core.grid import Floats, Grid, Ints
from pp_switching.core.schedule import Schedule


def read_schedule(net: Net, grid: Grid, units: Injections, power: Ints, with_set_points: bool) -> Schedule:
    """`power` holds the labels of the units' variables."""

    def column(table: str, values: np.ndarray) -> np.ndarray:
        """(U,) with 0 for the units of other tables."""
        return np.where(
            units.table == table, np.append(values, 0)[np.where(units.table == table, units.position, -1)], 0
        )

    count, has_variable = len(units.elements), power >= 0
    runs_back = column("dcline", ~dcline_terms(net)[0]) > 0
    up = np.where(np.isin(units.table, (*GENERATOR_TABLES, "dcline")) & ~runs_back, 1.0, -1.0)
    slack = is_slack(net, units)
    weight = np.zeros(count)
    for table in ("ext_grid", "gen", "xward"):
        given = numbers(net, table, "slack_weight", 0.0)
        refuse(
            net, table, ~np.isfinite(given) | (given < 0), "slack_weight is negative or infinite. Correct it."
        )
        weight += column(table, given)
    set_point = np.zeros(count)
    for table in ("gen", "sgen", "load", "storage", "dcline") if with_set_points else ():
        used = np.isin(
            np.arange(len(net[table])), units.position[(units.table == table) & has_variable & ~slack]
        )
        set_point += column(table, _set_points(net, table, used) * used)
    fixed = units.offset + units.gain * np.where(has_variable, 0.0, units.lower)[units.port_unit]
    return Schedule(
        elements=units.elements,
        variables=np.array([np.where(up > 0, power, -1), np.where(up > 0, -1, power)])[:, None],
        set_point=(up * set_point)[None],
        price=_prices(net, units)[:, None],
        dispatchable=np.flatnonzero(units.controllable),
        slacks=np.flatnonzero(slack),
        angle_holders=int(slack.sum()),
        slack_weight=weight,
        port_unit=units.port_unit,
        port_node=grid.bus_node[units.port_bus],
        gain=(units.gain * (up * has_variable)[units.port_unit])[None],
        fixed=fixed[None],
    )


def _set_points(net: Net, table: str, used: np.ndarray) -> Floats:
    power = finite(net, table, "p_mw", used)
    if table != "dcline":
        return power * finite(net, table, "scaling", used)
    forward, kept, loss = dcline_terms(net)
    return np.where(forward, power, loss + kept * power)


def _prices(net: Net, units: Injections) -> Floats:
    """(2, U)"""
    row_of = {
        element: row
        for row, element in enumerate(zip(net.poly_cost["et"], net.poly_cost["element"], strict=True))
    }
    rows = [row_of.get(element, -1) for element in units.elements]
    columns = (numbers(net, "poly_cost", f"redispatch_{way}_eur_per_mw", np.nan) for way in ("up", "down"))
    return np.array([np.append(prices, np.nan)[rows] for prices in columns])
