"""The short-circuit voltages that pandapower uses for transformers, and the windings without reactance."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.build_branch import (
    _get_vk_values,
    _get_vk_values_from_table,
    wye_delta_vector,
    z_br_to_bus_vector,
)

from pp_switching.adapters.pandapower.checks import refusing_faults
from pp_switching.adapters.pandapower.tables import Net, flags, numbers, refuse
from pp_switching.core.grid import Flags, Floats

SIDES = ("hv", "mv", "lv")
CHARACTERISTICS = "trafo_characteristic_table"
_SHORT_CIRCUIT = {
    "trafo": ("vk_percent", "vkr_percent"),
    "trafo3w": tuple(f"{part}_{side}_percent" for side in SIDES for part in ("vk", "vkr")),
}
_ROUNDING = 1e-12  # of a transformer's largest reactance


def set_short_circuit_voltages(net: Net, stand_in: Net, table: str, used: Flags) -> Flags:
    """Checks them and puts them in `stand_in`. Returns (windings, rows): which have no reactance.

    The converter fails on such a winding. It is given a reactance here, which the caller sets back to 0.
    """
    frame, columns = stand_in[table], _SHORT_CIRCUIT[table]
    tabulated = flags(net, table, "tap_dependency_table", False)
    values = _at_tap_position(net, table, tabulated)
    for name, column in zip(columns, values, strict=True):
        missing = used & ~np.isfinite(column)
        fault = f"{name} is missing or not finite for its tap position. Complete net.{CHARACTERISTICS}."
        refuse(net, table, missing & tabulated, fault)
        fault = f"{name} is missing or not finite. Give it a value, or take the element out of service."
        refuse(net, table, missing, fault)
    # The converter fails on a characteristic with a gap or no reactance, even in a row that is not used.
    tabulated &= used | (np.abs(values[::2]) > np.abs(values[1::2])).all(axis=0)
    total, resistive = np.where(used, values[::2], 1.0), np.where(used, values[1::2], 0.0)
    for name, too_large in zip(columns[1::2], np.abs(resistive) > np.abs(total), strict=True):
        fault = f"{name} is larger than {name.replace('vkr_', 'vk_')}, of which it is a part. Correct them."
        refuse(net, table, too_large, fault)

    reactive = np.sqrt(total**2 - resistive**2)
    if table == "trafo":
        is_zero = reactive == 0
        added = is_zero * 1.0
    else:
        rating = frame[[f"sn_{side}_mva" for side in SIDES]].to_numpy(float).T
        star = np.abs(wye_delta_vector(z_br_to_bus_vector(reactive, rating), rating) / rating)
        is_zero = star <= _ROUNDING * star.max(axis=0)
        # A winding's reactance is part of two pairs': hv-mv, mv-lv and lv-hv, each on its smaller rating.
        pairs = is_zero * 1.0 + np.roll(is_zero, -1, axis=0)
        added = pairs * np.minimum(rating, np.roll(rating, -1, axis=0)) / rating[0]
    values[::2], values[1::2] = np.where(added > 0, np.hypot(reactive + added, resistive), total), resistive
    frame[list(columns)] = values.T
    if "tap_dependency_table" in frame:
        frame["tap_dependency_table"] = tabulated
        _give_own_steps(stand_in, table, tabulated & is_zero.any(axis=0))
    else:
        frame["tap_dependent_impedance"] = False
    return is_zero


def _at_tap_position(net: Net, table: str, tabulated: Flags) -> Floats:
    """(columns, rows) from a characteristic where a transformer has one, else from its own row."""
    voltages = {name: numbers(net, table, name, np.nan) for name in _SHORT_CIRCUIT[table]}
    frame, kind = net[table].assign(**voltages), "2W" if table == "trafo" else "3W"
    if tabulated.any() and not isinstance(net.get(CHARACTERISTICS), pd.DataFrame):
        fault = f"tap_dependency_table is True, but net.{CHARACTERISTICS} is missing. Add that table."
        refuse(net, table, tabulated, fault)
    unnamed = tabulated & np.isnan(numbers(net, table, "id_characteristic_table", np.nan))
    refuse(net, table, unnamed, "tap_dependency_table is True, but id_characteristic_table is empty. Set it.")
    values: Any = list(voltages.values())
    remedy = "Correct the characteristics until pandapower.rundcpp(net) runs."
    with refusing_faults(f"look up the impedances of net.{table} at their tap positions", remedy):
        if tabulated.any():
            frame["tap_dependency_table"] = tabulated
            values = _get_vk_values_from_table(frame, net[CHARACTERISTICS], kind)
        elif "tap_dependency_table" not in frame:
            values = _get_vk_values(frame, net.get("characteristic"), kind)
        return np.array(values, dtype=float)


def _give_own_steps(stand_in: Net, table: str, chosen: Flags) -> None:
    """Makes the converter find the chosen rows' own short-circuit voltages in the characteristics."""
    frame = stand_in[table]
    for label in frame.index[chosen]:
        steps, row = stand_in[CHARACTERISTICS], frame.loc[label]
        curve = steps[steps["id_characteristic"] == row["id_characteristic_table"]]
        unused = steps["id_characteristic"].max() + 1
        curve = curve.assign(id_characteristic=unused, **row[list(_SHORT_CIRCUIT[table])])
        stand_in[CHARACTERISTICS] = pd.concat([steps, curve], ignore_index=True)
        frame.loc[label, "id_characteristic_table"] = unused
