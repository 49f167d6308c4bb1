"""Small nets for the tests, and checks against pandapower's own solvers."""

import copy
import functools
import math

import numpy as np
import pandas as pd
import pytest

import pp_switching as pps

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")

KV = 110.0
FLOW_COLUMNS = {
    "line": ["p_from_mw"],
    "trafo": ["p_hv_mw"],
    "trafo3w": ["p_hv_mw", "p_mv_mw", "p_lv_mw"],
    "impedance": ["p_from_mw"],
    "dcline": ["p_from_mw", "p_to_mw"],
}


def fresh(build):
    """pandapower takes 0.2 s to make even an empty net, and a tenth of that to copy one."""
    cached = functools.cache(build)
    return functools.wraps(build)(lambda *arguments: copy.deepcopy(cached(*arguments)))


@fresh
def bundled(name):
    return getattr(networks, name)()


@fresh
def empty():
    return pp.create_empty_network(sn_mva=100)


def add_line(net, start, end, x_ohm=10.0, mw=math.nan, **more):
    return pp.create_line_from_parameters(
        net, start, end, 1.0, 0.1, x_ohm, 0.0, mw / KV / math.sqrt(3), max_loading_percent=100.0, **more
    )


def add_trafo(net, hv, lv, mva=100.0, **more):
    voltages = net.bus.vn_kv[hv], net.bus.vn_kv[lv]
    return pp.create_transformer_from_parameters(
        net, hv, lv, mva, *voltages, 0.3, 12.0, 20.0, 0.05, max_loading_percent=100.0, **more
    )


def add_gen(net, bus, price, max_mw=200.0, **more):
    gen = pp.create_gen(
        net, bus, **{"p_mw": 0.0, "min_p_mw": 0.0, "max_p_mw": max_mw, "controllable": True} | more
    )
    pp.create_poly_cost(net, gen, "gen", price)
    return gen


@fresh
def triangle():
    """100 MW at bus 2, from an ext_grid at bus 0 for 10 or a gen at bus 2 for 50.

    Line 0 (0-2) takes two thirds of the transfer and is rated 40 MW, so all closed costs
    60 * 10 + 40 * 50 = 2600. With line 0 open, lines 1 and 2 carry everything for 1000.
    """
    net = empty()
    pp.create_buses(net, 3, KV)
    add_line(net, 0, 2, mw=40.0)
    add_line(net, 0, 1, mw=150.0)
    add_line(net, 1, 2, mw=150.0)
    pp.create_ext_grid(net, 0, min_p_mw=0.0, max_p_mw=500.0)
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    add_gen(net, 2, 50.0)
    pp.create_load(net, 2, 100.0)
    return net


def copper_plate():
    """The triangle with one price, 10."""
    net = triangle()
    net.line["max_i_ka"] = 100.0
    return net


@fresh
def zoo():
    """Every element that rundcopp takes, congested, with a unique optimum and none of rundcopp's faults."""
    net = triangle()
    spur, fused, dead = pp.create_buses(net, 3, KV, index=[17, 9, 30])
    medium, low = pp.create_bus(net, 20.0, index=12), pp.create_bus(net, 10.0, index=5)
    net.bus.loc[dead, "in_service"] = False
    net.ext_grid["va_degree"] = 12.0
    pp.create_switch(net, 1, fused, "b")
    add_line(net, fused, spur, 14.0, 90.0, index=40, parallel=2, df=0.8)
    add_line(net, spur, 0, -2.0, 60.0, index=8, in_service=False)
    pp.create_switch(net, 2, add_line(net, spur, 2, index=11), "l", closed=False)
    pp.create_switch(net, 0, 1, "l")
    add_line(net, dead, 1, index=12)
    pp.create_impedance(net, spur, 2, 0.01, 0.2, 45.0, index=3)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    add_trafo(net, 1, medium, 40.0, shift_degree=150.0, tap_pos=2, index=6, **tap)
    pp.create_switch(net, medium, add_trafo(net, 0, medium, shift_degree=150.0, index=2), "t", closed=False)
    pp.create_transformer3w_from_parameters(
        net, 2, medium, low, KV, 20.0, 10.0, 60.0, 40.0, 25.0, 10.0, 11.0, 12.0, 0.3, 0.3, 0.3, 30.0, 0.1,
        shift_mv_degree=150.0, shift_lv_degree=30.0, max_loading_percent=100.0, index=4,
    )  # fmt: skip
    pp.create_load(net, medium, 20.0, scaling=0.9, controllable=False)
    pp.create_load(net, dead, 7.0, controllable=False)
    flexible = {"controllable": True, "min_p_mw": 0.0}
    bidder = pp.create_load(net, low, 3.0, max_p_mw=15.0, scaling=0.5, **flexible)
    pp.create_poly_cost(net, bidder, "load", -45.0, cp2_eur_per_mw2=-0.9, cp0_eur=3.0)
    pp.create_sgen(net, fused, 9.0, scaling=0.5, min_p_mw=0.0, max_p_mw=6.0, controllable=False)
    plant = pp.create_sgen(net, spur, 1.0, max_p_mw=50.0, **flexible)
    pp.create_poly_cost(net, plant, "sgen", 20.0, cp2_eur_per_mw2=0.4, cp0_eur=7.0)
    battery = pp.create_storage(net, medium, 0.0, 10.0, controllable=True, min_p_mw=-4.0, max_p_mw=4.0)
    pp.create_poly_cost(net, battery, "storage", -22.0)
    pp.create_storage(net, 0, 2.0, 10.0, controllable=False)
    add_gen(net, spur, 33.0, p_mw=5.0, controllable=False)
    pp.create_dcline(net, 0, spur, 1.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=8.0)
    pp.create_poly_cost(net, 0, "dcline", 0.5)
    pp.create_ward(net, 1, 2.0, 0.0, 1.0, 0.0)
    pp.create_xward(net, 2, 1.5, 0.0, 0.5, 0.0, 0.1, 5.0, 1.0)
    pp.create_shunt(net, medium, 1.0, 0.4, vn_kv=21.0, step=2, max_step=3)
    pp.create_motor(net, low, 2.0, 0.9, efficiency_percent=90.0, loading_percent=80.0)
    return net


def with_dead_buses_blank(solved):
    """pandapower 3.4 gives zeros for a bus out of service, where later versions and our tables give NaN."""
    if pp.__version__.startswith("3.4."):
        solved.res_bus.loc[~solved.bus.in_service] = np.nan
    return solved


def dc_opf(net):
    """rundcopp on a copy, as it leaves lookups behind that spoil a later run."""
    solved = copy.deepcopy(net)
    pp.reset_results(solved)
    pp.rundcopp(solved)
    return with_dead_buses_blank(solved)


def assert_power_flow_confirms(net, result):
    """`apply` and a plain rundcpp give the flows and injections on `net`, within the limits."""
    replay = copy.deepcopy(net)
    pps.apply(replay, result)
    pp.reset_results(replay)
    pp.rundcpp(replay)
    with_dead_buses_blank(replay)
    for table, columns in FLOW_COLUMNS.items():
        actual, expected = replay[f"res_{table}"][columns], net[f"res_{table}"][columns]
        np.testing.assert_allclose(actual.fillna(0.0), expected, atol=1e-5, err_msg=table)
    for table in ("gen", "sgen", "load", "storage"):
        np.testing.assert_allclose(replay[f"res_{table}"].p_mw, net[f"res_{table}"].p_mw, atol=1e-5)
    assert replay.res_ext_grid.p_mw.sum() == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-5)
    assert (replay.res_bus.va_degree[net.bus.index].isna() == net.res_bus.va_degree.isna()).all()
    assert (abs(result.data["flow"]) <= result.data["limit"] + result.data.get("overload", 0) + 1e-5).all()
    return replay


def assert_same_net(net, before, ignore=()):
    assert net.keys() == before.keys()
    for key in net.keys() - set(ignore):
        if isinstance(net[key], pd.DataFrame):
            assert net[key].equals(before[key]), key
        else:
            assert repr(net[key]) == repr(before[key]), key
