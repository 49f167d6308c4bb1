"""Networks to try the package on."""

import copy
import functools
import importlib.util
import math
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.errors import InputError

__all__ = ["ieee118_congested"]

# The figures in which S. A. Blumsack's dissertation (2006) differs from the IEEE 118-bus case.
# Buses are numbered from 1, and impedances are per unit on 100 MVA.
# fmt: off
_COST_PER_MWH = {
    10: 0.217, 12: 1.052, 25: 0.434, 26: 0.308, 31: 5.882, 46: 3.448, 49: 0.467, 54: 1.724, 59: 0.606,
    61: 0.588, 65: 0.2493, 66: 0.2487, 69: 0.1897, 80: 0.205, 87: 7.142, 92: 10.0, 100: 0.381, 103: 2.0,
    111: 2.173,
}
_LOAD_MW = {90: 440.0}
_USUAL_RATING_MW = 220.0
_RATINGS_MW = {
    440.0: [
        (4, 5), (15, 17), (23, 25), (25, 27), (34, 37), (38, 65), (49, 66), (60, 61), (63, 59), (63, 64),
        (64, 65), (68, 69), (68, 116), (69, 70), (69, 75), (77, 80), (88, 89), (100, 103),
    ],
    660.0: [(26, 30), (30, 17), (38, 37), (89, 90), (90, 91)],
    880.0: [(8, 5)],
    1100.0: [(8, 9), (9, 10)],
}
_WEAKER_CIRCUIT = (77, 80, 0.105)  # from, to, x: has the usual rating, unlike the circuit beside it
_REMOVED = [  # from, to, x
    (12, 14, 0.0707), (12, 16, 0.0834), (17, 18, 0.0505), (28, 29, 0.0943), (89, 90, 0.188),
    (89, 90, 0.0997), (89, 92, 0.1581), (90, 91, 0.0836), (92, 93, 0.0848),
]
_ADDED = [  # from, to, x, r, b
    (12, 15, 0.0707, 0.0215, 0.01816), (12, 17, 0.0834, 0.0212, 0.0214), (17, 19, 0.0505, 0.0123, 0.01298),
    (28, 31, 0.0943, 0.0237, 0.0238), (76, 118, 0.0544, 0.0164, 0.01356), (89, 90, 0.032, 0.0518, 0.032),
    (89, 91, 0.032, 0.0099, 0.065), (90, 91, 0.0505, 0.0254, 0.065), (92, 93, 0.032, 0.0258, 0.0218),
]
# fmt: on
_KV = 138.0


def ieee118_congested() -> Any:
    """The 118-bus case of Hedman, O'Neill, Fisher and Oren (2008), as a new pandapower net.

    It has 186 lines, 19 generators with linear costs and 99 loads. Buses are named 1 to 118 and lines by
    their ends, such as ``"89-91"``. As in the paper, transformers are lines; all buses are at 138 kV.
    The figures are the public ones, which are close to the authors' own but not identical.
    """
    if importlib.util.find_spec("pandapower") is None:
        raise InputError(
            'This case is a pandapower net. Install it with: pip install "pp_switching[pandapower]"'
        )
    return copy.deepcopy(_build_ieee118())


def ieee118_for_ac() -> Any:
    """For the demo. The paper's case drops the synchronous condensers, which hold up the voltages."""
    net = ieee118_congested()

    import pandapower as pp

    units = _case118().gen
    units = units[~units["bus"].isin(net.gen["bus"])]
    pp.create_gens(
        net,
        units["bus"].to_numpy(),
        p_mw=0.0,
        min_p_mw=0.0,
        max_p_mw=0.0,
        controllable=True,
        name=[f"condenser at {bus + 1}" for bus in units["bus"]],
        **{column: units[column].to_numpy() for column in ("vm_pu", "min_q_mvar", "max_q_mvar")},
    )
    for table in ("load", "shunt"):
        net[table]["name"] = [f"{table} at {bus + 1}" for bus in net[table]["bus"]]
    pp.toolbox.create_continuous_bus_index(net, start=1)  # so that labels and names agree
    return net


@functools.cache
def _case118() -> Any:
    from pandapower.networks import case118

    return case118()


@functools.cache
def _build_ieee118() -> Any:
    import pandapower as pp

    net = copy.deepcopy(_case118())
    net.name = "ieee118_congested"
    branches = _branches(net)
    net.bus["vn_kv"] = net.shunt["vn_kv"] = _KV
    for table in ("line", "trafo", "poly_cost", "res_line", "res_trafo"):
        net[table] = net[table].iloc[:0].copy()
    ohm = _KV**2 / net.sn_mva
    pp.create_lines_from_parameters(
        net,
        branches["from"].to_numpy() - 1,
        branches["to"].to_numpy() - 1,
        length_km=1.0,
        r_ohm_per_km=branches["r"].to_numpy() * ohm,
        x_ohm_per_km=branches["x"].to_numpy() * ohm,
        c_nf_per_km=branches["b"].to_numpy() / ohm / (2 * math.pi * net.f_hz) * 1e9,
        max_i_ka=branches["rating"].to_numpy() / (math.sqrt(3) * _KV),
        name=[f"{start}-{end}" for start, end in zip(branches["from"], branches["to"], strict=True)],
        max_loading_percent=100.0,
    )
    for bus, power in _LOAD_MW.items():
        net.load.loc[net.load["bus"] == bus - 1, "p_mw"] = power
    net.gen = net.gen[(net.gen["bus"] + 1).isin(_COST_PER_MWH)].reset_index(drop=True)
    for table in ("ext_grid", "gen"):
        buses = (net[table]["bus"] + 1).tolist()
        net[table]["name"] = [f"generator at {bus}" for bus in buses]
        pp.create_poly_costs(net, net[table].index, table, [_COST_PER_MWH[bus] for bus in buses])
    pp.reset_results(net)
    return net


def _branches(net: Any) -> pd.DataFrame:
    line, trafo = net.line, net.trafo
    ohm = net.bus["vn_kv"].to_numpy()[line["from_bus"]] ** 2 / net.sn_mva
    lines = {
        "from": line["from_bus"] + 1,
        "to": line["to_bus"] + 1,
        "x": line["x_ohm_per_km"] * line["length_km"] / ohm,
        "r": line["r_ohm_per_km"] * line["length_km"] / ohm,
        "b": line["c_nf_per_km"] * line["length_km"] * 1e-9 * 2 * math.pi * net.f_hz * ohm,
    }
    # pandapower turned some lines between voltage levels into transformers, with the higher voltage first.
    turned = (trafo["i0_percent"] != 0) & (trafo["hv_bus"] > trafo["lv_bus"])
    per_unit = net.sn_mva / trafo["sn_mva"] / 100
    trafos = {
        "from": trafo["hv_bus"].mask(turned, trafo["lv_bus"]) + 1,
        "to": trafo["lv_bus"].mask(turned, trafo["hv_bus"]) + 1,
        "x": np.sqrt(trafo["vk_percent"] ** 2 - trafo["vkr_percent"] ** 2) * per_unit,
        "r": trafo["vkr_percent"] * per_unit,
        "b": trafo["i0_percent"].abs() * trafo["sn_mva"] / net.sn_mva / 100,
    }
    original = pd.concat([pd.DataFrame(lines), pd.DataFrame(trafos)]).round(6)
    kept = [row for row in original.itertuples(index=False, name=None) if row[:3] not in _REMOVED]
    rows = sorted(kept + _ADDED, key=lambda row: row[:3])
    rating = {ends: megawatts for megawatts, group in _RATINGS_MW.items() for ends in group}
    ratings = [
        _USUAL_RATING_MW if row[:3] == _WEAKER_CIRCUIT else rating.get(row[:2], _USUAL_RATING_MW)
        for row in rows
    ]
    return pd.DataFrame(rows, columns=list(lines)).assign(rating=ratings)
