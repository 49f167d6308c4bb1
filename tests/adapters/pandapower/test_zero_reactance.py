"""Branches without reactance: couplers, jumpers and windings."""

import numpy as np
import pandas as pd
import pytest
from adapters.pandapower.nets import KV, add_line, add_trafo, assert_power_flow_confirms, pp, triangle

import pp_switching as pps
from pp_switching.adapters.pandapower.network import read_network


def with_jumper(kind):
    """The triangle, with its 40 MW line 0 replaced by a branch without reactance. Returns both."""
    net = triangle()
    net.line.loc[0, "in_service"] = False
    if kind in ("x", "length"):
        label = add_line(net, 0, 2, 10.0, 40.0)
        net.line.loc[label, "x_ohm_per_km" if kind == "x" else "length_km"] = 0.0
        return net, ("line", label)
    if kind == "impedance":
        return net, (kind, pp.create_impedance(net, 0, 2, 0.0, 0.0, 40.0))
    add_trafo(net, 0, 2, 40.0)
    net.trafo[["vk_percent", "vkr_percent"]] = 0.3 if kind == "resistive" else 0.0
    if kind == "tabulated":
        steps = {"id_characteristic": 0, "step": [1], "voltage_ratio": 1.0, "angle_deg": 0.0}
        net["trafo_characteristic_table"] = pd.DataFrame(steps | {"vk_percent": 0.0, "vkr_percent": 0.0})
        columns = ["vk_percent", "tap_dependency_table", "id_characteristic_table", "tap_pos", "tap_side"]
        net.trafo[columns] = 12.0, True, 0, 1, "hv"
    return net, ("trafo", 0)


KINDS = ["x", "length", "impedance", "trafo", "resistive", "tabulated"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_it_keeps_its_rating_and_can_switch(kind):
    net, jumper = with_jumper(kind)
    table, label = jumper
    closed = pps.evaluate(net, [])
    # With no angle across the jumper, the path beside it carries nothing.
    assert closed.cost == pytest.approx(40 * 10 + 60 * 50)
    row = net[f"res_{table}"].loc[label]
    assert row["p_hv_mw" if table == "trafo" else "p_from_mw"] == pytest.approx(40)
    assert row.get("loading_percent", 100) == pytest.approx(100)
    assert [row.flowgate_price, row.congestion_rent] == pytest.approx([40, 1600])
    assert net.res_bus.lam_p.tolist() == pytest.approx([10, 30, 50])
    assert net.res_bus.va_degree.tolist() == pytest.approx([0, 0, 0], abs=1e-9)
    with pytest.warns(pps.SwitchingWarning, match=f"{table} {label} has no reactance"):
        pps.apply(net, closed)
    assert net.gen.p_mw.tolist() == pytest.approx([60])

    result = pps.run_ots(net)
    assert (result.opened, result.cost) == ([jumper], pytest.approx(1000))
    if kind in ("trafo", "tabulated"):  # rundcpp fails on these even when they are out of service
        pps.apply(net, result)
        assert not net.trafo.in_service[label]
    else:
        assert_power_flow_confirms(net, result)


def test_the_ac_check_of_a_line_with_only_a_resistance():
    net, (_, label) = with_jumper("x")
    net.gen["in_service"] = False  # equal voltages at both ends would drive nothing through it
    net.load["p_mw"] = 30.0
    check = pps.check_ac(net, pps.evaluate(net, []))
    pp.runpp(net, init="flat", numba=False)
    summary = check.summary.loc["switched"]
    assert summary["max_loading"] == pytest.approx(net.res_line.loading_percent[label], rel=1e-6)
    assert summary["min_voltage"] == pytest.approx(net.res_bus.vm_pu.min())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["length", "impedance", "trafo", "tabulated"])
def test_the_ac_check_names_a_branch_without_impedance(kind):
    net, (table, label) = with_jumper(kind)
    with pytest.raises(pps.InputError, match=f"{table} {label} has no impedance"):
        pps.check_ac(net, pps.evaluate(net, []))


@pytest.mark.parametrize("winding", range(3))
def test_a_winding(winding):
    net = triangle()
    star = np.array([0.1, 0.2, 0.4])  # percent per MVA
    star[winding] = 0.0
    pairs = (star + np.roll(star, -1)) * [40, 25, 25]
    pp.create_transformer3w_from_parameters(
        net, 0, 1, 2, KV, KV, KV, 60.0, 40.0, 25.0, *pairs, 0.0, 0.0, 0.0, 0.0, 0.0, shift_lv_degree=3.0
    )
    grid = read_network(net).grid
    np.testing.assert_allclose(1 / grid.susceptance[3:], star / 100, rtol=1e-9)
    assert np.degrees(grid.shift[0, 3:]) == pytest.approx([0, 0, 3])
