"""What pandapower makes of a column, we make of it too: checked against its own solvers."""

import copy

import numpy as np
import pandas as pd
import pytest
from adapters.pandapower.nets import (
    KV,
    add_gen,
    add_line,
    add_trafo,
    assert_power_flow_confirms,
    dc_opf,
    pp,
    triangle,
)

import pp_switching as pps


def assert_equals_rundcopp(net):
    reference, result = dc_opf(net), pps.run_ots(net, max_open=0)
    assert result.cost == pytest.approx(reference.res_cost, rel=1e-6)
    for column in ("p_from_mw", "loading_percent"):
        np.testing.assert_allclose(net.res_line[column], reference.res_line[column], atol=1e-3)
    return result


def test_apply_keeps_the_reactive_power_of_scaled_units():
    net = triangle()
    scaled = {"q_mvar": 8.0, "scaling": 0.25, "controllable": True, "min_p_mw": 0.0, "max_p_mw": 5.0}
    pp.create_load(net, 1, 20.0, **scaled)
    pp.create_sgen(net, 1, 20.0, **scaled)
    pp.create_storage(net, 1, 20.0, 10.0, **scaled)
    result = pps.run_ots(net, max_open=0)
    pps.apply(net, result)
    pps.apply(net, result)
    pp.runpp(net, numba=False)
    assert [net[f"res_{table}"].q_mvar.iloc[-1] for table in ("load", "sgen", "storage")] == [2, 2, 2]


@pytest.mark.slow
@pytest.mark.parametrize("unit", [None, "load", "gen", "shunt"])
def test_fused_buses_of_different_voltages(unit):
    net = triangle()
    busbar = pp.create_bus(net, 120.0)
    pp.create_switch(net, 1, busbar, "b")
    if unit == "gen":
        add_gen(net, busbar, 45.0, 5.0)
    elif unit:
        {"load": pp.create_load, "shunt": pp.create_shunt}[unit](net, busbar, p_mw=5.0, q_mvar=0.0)
    with pytest.warns(pps.SwitchingWarning, match="fuse bus 1, 3, which differ in vn_kv"):
        assert_power_flow_confirms(net, assert_equals_rundcopp(net))


def with_two_infeeds(first, second, three_winding=False):
    """A 20 kV line that is fed at both ends, through transformers with these shifts."""
    net = triangle()
    left, right = pp.create_buses(net, 2, 20.0)
    add_trafo(net, 0, left, shift_degree=first)
    if three_winding:
        data = (KV, 20.0, 10.0, 60.0, 40.0, 25.0, 10.0, 11.0, 12.0, 0.3, 0.3, 0.3, 30.0, 0.1)
        spare = pp.create_bus(net, 10.0)
        pp.create_transformer3w_from_parameters(net, 1, right, spare, *data, shift_mv_degree=second)
    else:
        add_trafo(net, 1, right, shift_degree=second)
    add_line(net, left, right, 0.4, 200.0)
    pp.create_load(net, right, 20.0)
    return net


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "three_winding"), [(330, -30, False), (0, 722, False), (-210, 150, True)]
)
def test_a_full_turn_round_a_loop_is_no_shift(first, second, three_winding):
    net = with_two_infeeds(first, second, three_winding)
    reference = dc_opf(with_two_infeeds(first, first + (second - first) % 360, three_winding))
    with pytest.warns(pps.SwitchingWarning, match="trafo .: the phase shifts round a loop"):
        result = pps.run_ots(net, max_open=0)
    assert result.cost == pytest.approx(reference.res_cost, rel=1e-6)
    np.testing.assert_allclose(net.res_trafo.p_hv_mw, reference.res_trafo.p_hv_mw, atol=1e-3)
    assert_power_flow_confirms(net, result)


@pytest.mark.filterwarnings("error::pp_switching.SwitchingWarning")
def test_equal_shifts_above_half_a_turn_stay_as_they_are():
    net = with_two_infeeds(330, 330)
    replay = assert_power_flow_confirms(net, assert_equals_rundcopp(net))
    assert replay.trafo.shift_degree.tolist() == [330, 330]


def with_tabulated_trafo():
    net = triangle()
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 3, "tap_changer_type": "Tabular"}
    add_trafo(net, 0, 2, 20.0, tap_dependency_table=True, id_characteristic_table=0, **tap)
    net.trafo[["vk_percent", "vkr_percent"]] = np.nan
    steps = {"id_characteristic": 0, "step": [2, 3], "voltage_ratio": [1.02, 1.04], "angle_deg": [0.0, 0.5]}
    net["trafo_characteristic_table"] = pd.DataFrame(steps | {"vk_percent": [5, 7.0], "vkr_percent": 0.3})
    return net


def test_a_tabulated_trafo_needs_no_impedance_of_its_own():
    net = with_tabulated_trafo()
    assert_power_flow_confirms(net, assert_equals_rundcopp(net))
    net.trafo_characteristic_table.loc[1, "vk_percent"] = np.nan
    with pytest.raises(pps.InputError, match=r"trafo 0: vk_percent is missing .* for its tap position"):
        pps.run_ots(net)


def test_values_that_are_not_used_are_not_checked():
    net = triangle()
    add_line(net, 0, 1, in_service=False)
    pp.create_switch(net, 0, add_line(net, 0, 2), "l", closed=False)
    add_line(net, *pp.create_buses(net, 2, KV))
    add_trafo(net, 0, 1, in_service=False)
    pp.create_load(net, 1, 1.0, in_service=False)
    cost = dc_opf(net).res_cost
    net.line.loc[3:, "x_ohm_per_km"] = net.load.loc[1, "p_mw"] = np.nan
    net.trafo[["vk_percent", "sn_mva"]] = net.gen[["p_mw", "scaling"]] = np.nan
    net.load[["min_p_mw", "max_p_mw"]] = 2.0, 1.0
    assert pps.run_ots(net, max_open=0).cost == pytest.approx(cost, rel=1e-6)


def test_a_dcline_that_is_out_of_service_reports_as_in_the_power_flow():
    net = triangle()
    pp.create_dcline(net, 0, 2, 5.0, 1.0, 0.1, 1.0, 1.0, max_p_mw=8.0, in_service=False)
    reference = copy.deepcopy(net)
    pp.rundcpp(reference)
    pps.run_ots(net, max_open=0)
    columns = ["p_from_mw", "p_to_mw", "pl_mw", "va_from_degree", "va_to_degree"]
    np.testing.assert_allclose(net.res_dcline[columns], reference.res_dcline[columns])
