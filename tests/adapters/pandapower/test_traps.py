"""Nets on which rundcopp, or a neighbouring tool, goes wrong. Expected values are worked out by hand."""

import numpy as np
import pytest
from adapters.pandapower.nets import (
    KV,
    add_gen,
    add_line,
    add_trafo,
    assert_power_flow_confirms,
    copper_plate,
    empty,
    pp,
    triangle,
)

import pp_switching as pps
from pp_switching.errors import SwitchingWarning

pytestmark = pytest.mark.filterwarnings("error::pp_switching.errors.SwitchingWarning")


def cost_of(net, **options):
    result = pps.run_ots(net, **{"max_open": 0} | options)
    assert_power_flow_confirms(net, result)
    return result.cost


def test_a_fixed_gen_is_scaled():
    net = copper_plate()
    add_gen(net, 1, 30.0, p_mw=40.0, scaling=0.5, controllable=False)
    assert cost_of(net) == pytest.approx(20 * 30 + 80 * 10)


def test_a_fixed_sgen_is_held_within_its_limits():
    net = copper_plate()
    pp.create_sgen(net, 1, 50.0, scaling=0.5, min_p_mw=0.0, max_p_mw=30.0)
    assert cost_of(net) == pytest.approx(85 * 10)


@pytest.mark.slow
@pytest.mark.parametrize("direction", [1, -1])
def test_dcline_losses_are_the_power_flows(direction):
    net = triangle()
    net.line.loc[0, "max_i_ka"] /= 4
    pp.create_dcline(net, *(0, 2)[::direction], direction, 10.0, 1.0, 1.0, 1.0, max_p_mw=40.0)
    assert cost_of(net) == pytest.approx((15 + 40) * 10 + (85 - 35) * 50)
    assert net.res_dcline.loc[0, ["p_from_mw", "p_to_mw"]].tolist()[::direction] == pytest.approx([40, -35])
    assert net.res_dcline.rent[0] == pytest.approx(35 * 50 - 40 * 10)


def test_an_idle_dcline_keeps_its_direction_through_apply():
    net = triangle()
    pp.create_dcline(net, 2, 0, 5.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=40.0)
    pps.apply(net, pps.run_ots(net, max_open=0))
    assert cost_of(net) == pytest.approx(2600)


def test_dclines_in_and_out_of_service_with_any_gen_index():
    net = triangle()
    net.gen.index, net.poly_cost["element"] = [7], [0, 7]
    pp.create_dcline(net, 0, 2, 1.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=30.0, in_service=False)
    pp.create_dcline(net, 0, 2, 1.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=10.0)
    pp.create_poly_cost(net, 1, "dcline", 2.0)
    assert cost_of(net) == pytest.approx(2600 - 10 * (50 - 10 - 2))


@pytest.mark.slow
@pytest.mark.parametrize("table", ["load", "storage"])
def test_piecewise_willingness_to_pay(table):
    net = copper_plate()
    limits = {"controllable": True, "min_p_mw": 0.0, "max_p_mw": 80.0}
    unit = (
        pp.create_load(net, 1, 0.0, **limits)
        if table == "load"
        else pp.create_storage(net, 1, 0.0, 9.0, **limits)
    )
    pp.create_pwl_cost(net, unit, table, [[0, 30, -20], [30, 80, -5]])
    assert cost_of(net) == pytest.approx(130 * 10 - 30 * 20)
    assert net[f"res_{table}"].loc[unit, ["p_mw", "cost"]].tolist() == pytest.approx([30, -600])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lower", "upper", "power", "cost"),
    [
        (0, 200, 40, 40 * 4 + 20 * 4),
        (50, 200, 50, 240 + 10 * 12),
        (-9, 5, 5, 5 * 4),
        (70, 70, 70, 240 + 30 * 12),
    ],
)
def test_piecewise_curve_extends_to_the_limits(lower, upper, power, cost):
    net = copper_plate()
    gen = pp.create_gen(net, 1, 0.0, min_p_mw=lower, max_p_mw=upper, controllable=True)
    pp.create_pwl_cost(net, gen, "gen", [[10, 20, 4], [20, 40, 8], [40, 45, 12]])
    assert cost_of(net) == pytest.approx(cost + (100 - power) * 10)


def test_piecewise_quadratic_and_constant_costs_mix():
    net = copper_plate()
    net.poly_cost.loc[0, ["cp0_eur", "cp2_eur_per_mw2"]] = 5.0, 0.1
    pp.create_pwl_cost(
        net, pp.create_gen(net, 1, 0.0, min_p_mw=0, max_p_mw=99), "gen", [[0, 20, 4], [20, 99, 22]]
    )
    assert cost_of(net) == pytest.approx(5 + 600 + 360 + 80 + 20 * 22)


def test_cost_rows_of_units_that_are_not_dispatched_touch_no_other():
    net = copper_plate()
    add_gen(net, 1, 1.0, in_service=False)
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 0.0), "sgen", 2.0, cp0_eur=99.0)
    assert cost_of(net) == pytest.approx(1000)


def test_an_earlier_run_leaves_nothing_that_misleads():
    net = copper_plate()
    cheap = add_gen(net, 1, 1.0)
    pp.rundcopp(net)
    net.gen.loc[cheap, "in_service"] = False
    assert cost_of(net) == pytest.approx(1000)


def test_ext_grid_that_is_not_controllable_with_any_index():
    net = triangle()
    net.ext_grid.index, net.poly_cost["element"] = [4], [4, 0]
    net.ext_grid["controllable"] = False
    assert cost_of(net) == pytest.approx(2600)


def test_several_ext_grids_are_dispatched_freely():
    net = triangle()
    pp.create_poly_cost(net, pp.create_ext_grid(net, 2, min_p_mw=0.0, max_p_mw=25.0), "ext_grid", 30.0)
    result = pps.run_ots(net, max_open=0)
    assert result.cost == pytest.approx(600 + 25 * 30 + 15 * 50)
    assert assert_power_flow_confirms(net, result).res_ext_grid.p_mw.tolist() == pytest.approx([60, 25])


def test_a_slack_gen_beside_an_ext_grid():
    net = triangle()
    net.gen["slack"] = True
    assert cost_of(net) == pytest.approx(2600)


def test_two_slack_gens_in_one_island():
    net = triangle()
    net.gen["slack"] = True
    add_gen(net, 1, 99.0, slack=True)
    with pytest.warns(SwitchingWarning, match="gen 1: slack is now False"):
        assert cost_of(net) == pytest.approx(2600)


def test_a_switch_with_an_impedance_is_the_power_flows():
    net = triangle()
    pp.create_switch(net, 0, 1, "b", z_ohm=10 * 5**0.5)
    assert cost_of(net) == pytest.approx(2600 - 40 * (40 / 0.6 - 60))


def test_a_line_between_fused_buses_carries_nothing():
    net = triangle()
    pp.create_switch(net, 1, pp.create_bus(net, KV), "b")
    add_line(net, 1, 3, mw=5.0)
    assert cost_of(net, max_open=None) == pytest.approx(1000)
    assert net.res_line.opened.tolist() == [True, False, False, False]


def test_no_supply_passes_through_a_bus_that_is_out_of_service():
    net = triangle()
    between, behind = pp.create_bus(net, 20.0, in_service=False), pp.create_bus(net, 10.0)
    add_trafo(net, 1, between)
    add_trafo(net, between, behind)
    pp.create_load(net, behind, 5.0)
    with pytest.warns(SwitchingWarning, match="bus 4.*not supplied.*load 1"):
        result = pps.run_ots(net, max_open=0)
    assert result.cost == pytest.approx(2600)
    with pytest.warns(SwitchingWarning, match="trafo 0, 1: it ends at a bus that is out of service"):
        assert_power_flow_confirms(net, result)
    assert net.res_load.p_mw.tolist() == [100, 0]
    assert net.res_bus.lam_p.isna().tolist() == [False, False, False, True, True]


def test_a_dcline_into_an_island_with_no_slack_is_left_out():
    net = triangle()
    pp.create_dcline(net, 0, pp.create_bus(net, KV), 5.0, 0.0, 1.0, 1.0, 1.0, max_p_mw=9.0)
    with pytest.warns(SwitchingWarning, match="dcline 0: it is left out"):
        assert cost_of(net) == pytest.approx(2600)


def test_opening_never_drops_a_load():
    net = triangle()
    pp.create_load(net, pp.create_bus(net, KV), 30.0)
    add_line(net, 2, 3)
    assert cost_of(net, max_open=None) == pytest.approx(1300)
    assert net.res_load.p_mw.tolist() == [100, 30]


def test_load_shedding_in_a_grid_broken_into_islands():
    net = triangle()
    near, far = pp.create_buses(net, 2, KV)
    add_line(net, near, far, mw=50.0)
    add_gen(net, near, 20.0, max_mw=25.0, slack=True)
    pp.create_load(net, far, 40.0)
    net.load = net.load.assign(controllable=True, min_p_mw=0.0, max_p_mw=net.load.p_mw)
    pp.create_poly_costs(net, [0, 1], "load", -1000.0)
    assert cost_of(net, max_open=None) == pytest.approx(1000 + 25 * 20 - 125 * 1000)
    assert net.res_bus.lam_p.tolist() == pytest.approx([10, 10, 10, 1000, 1000])


def test_transformers_of_150_degrees_in_a_mesh():
    net = triangle()
    low = pp.create_bus(net, 20.0)
    add_trafo(net, 0, low, 200.0, shift_degree=150.0)
    add_trafo(net, 1, low, 200.0, shift_degree=150.0)
    pp.create_load(net, low, 20.0)
    assert cost_of(net, max_open=None) == pytest.approx(1200)
    assert net.res_bus.va_degree[low] < -150


def test_a_transformer_that_circulates_too_much_is_opened():
    net = copper_plate()
    add_trafo(net, 0, 1, shift_degree=150.0)
    result = pps.run_ots(net, max_open=1, switchable=[("trafo", 0)])
    assert (result.opened, result.cost) == ([("trafo", 0)], pytest.approx(1000))
    assert np.isnan(result.base_cost)
    assert_power_flow_confirms(net, result)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_negative_reactance(method):
    net = triangle()
    net.line["x_ohm_per_km"] = [-5.0, 30.0, -10.0]
    assert cost_of(net) == pytest.approx(30 * 10 + 70 * 50)
    assert cost_of(net, max_open=None, method=method) == pytest.approx(1000)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_no_hidden_angle_bound_on_a_long_thin_grid(method):
    net = triangle()
    net.line.loc[[1, 2], "x_ohm_per_km"] = 600.0
    assert cost_of(net, max_open=None, method=method) == pytest.approx(1000)
    assert net.res_bus.va_degree[2] < -540


def test_a_single_bus():
    net = empty()
    add_gen(net, pp.create_bus(net, KV), 7.0, slack=True)
    pp.create_load(net, 0, 3.0)
    assert pps.run_ots(net).cost == pytest.approx(21)
    assert net.res_bus.lam_p.tolist() == pytest.approx([7])


def test_placeholder_ratings_are_no_limits():
    net = triangle()
    net.line.loc[1, "max_i_ka"] = 99999.0
    pp.create_impedance(net, 0, 1, 0.0, 100.0, 99999.0)
    assert np.isinf(pps.evaluate(net, []).data["limit"][0]).to_numpy().tolist() == [False, True, False, True]
