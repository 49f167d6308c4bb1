"""Each feature of a PyPSA line or transformer, against enumeration with n.remove and n.optimize."""

import numpy as np
import pytest
from adapters.pypsa.networks import (
    AC,
    BC,
    IS_NEW,
    TRANSFORMER,
    applied,
    assert_power_flow_agrees,
    assert_same,
    needs_new_pypsa,
    optimized,
    set_value,
    switch_and_enumerate,
    triangle,
    with_transformer,
)

import pp_switching as pps


@pytest.mark.slow
def test_flows_between_dc_buses_follow_resistance():
    n = triangle()
    n.buses["carrier"] = "DC"
    n.lines["x"], n.lines["r"] = 0.0, [1.0, 2.0, 4.0]
    result, _ = switch_and_enumerate(n)
    assert result.base_cost == pytest.approx(6 * (150 * 50 - 40 * 40 * 7 / 3))
    assert_power_flow_agrees(n, result)


@pytest.mark.slow
@pytest.mark.parametrize(
    "losses",
    [
        pytest.param({"atol": 0.01}, id="secants"),
        pytest.param({"mode": "tangents", "segments": 3}, id="tangents", marks=pytest.mark.slow),
    ],
)
def test_losses(losses):
    n = triangle()
    n.add("Bus", "d", v_nom=20.0)
    n.add("Transformer", "t", bus0="c", bus1="d", x=0.1, r=0.02, s_nom=30.0)
    n.add("Load", "village", bus="d", p_set=20.0)
    result, reference = switch_and_enumerate(n, transmission_losses=losses)
    assert result.opened == [AC]
    assert n.lines_t.loss["ac"].tolist() == n.lines_t.p0["ac"].tolist() == [0, 0]
    assert_same(n.lines_t.p1, reference.lines_t.p1)
    assert_same(n.buses_t.marginal_price, reference.buses_t.marginal_price)
    assert_same(n.transformers_t.p0 + n.transformers_t.p1, reference.transformers_t.loss)
    assert result.settlement["loss_rent"] < 0
    with pytest.warns(pps.SwitchingWarning, match="no losses"):
        applied(n, result)


@pytest.mark.slow
def test_extendable_lines_switch_only_when_named():
    n = triangle()
    set_value(n, "Line", "ac", s_nom_extendable=True, s_nom_max=50.0, capital_cost=20.0)
    set_value(n, "Line", "ab", s_nom_extendable=True, s_nom_max=140.0, capital_cost=5.0, s_max_pu=0.9)
    assert pps.run_ots(n.copy()).opened == []
    result, _ = switch_and_enumerate(n)
    assert result.opened == [AC]
    assert n.lines.s_nom_opt.tolist() == pytest.approx([140, 200, 0], abs=1e-6)
    assert_power_flow_agrees(n, result)


@pytest.mark.slow
def test_an_enlarged_transformer_keeps_its_impedance():
    n = with_transformer(triangle(), s_nom_extendable=True, s_nom_max=80.0, capital_cost=1.0)
    result = pps.evaluate(n, [])
    assert assert_power_flow_agrees(n, result).transformers.s_nom["t"] == pytest.approx(80)


def test_a_fixed_phase_shift_counts_on_every_version():
    n = with_transformer(triangle(), phase_shift=3.0)
    result = pps.evaluate(n, [])
    # The shift drives (3 degrees / 0.003 rad/MW) round the loop, against the transformer's flow.
    cheap = 1.5 * (40 + np.radians(3) / 0.003)
    assert result.cost == pytest.approx(6 * (150 * 50 - 40 * cheap))
    flowed = assert_power_flow_agrees(n, result)
    assert_same(n.buses_t.v_ang, flowed.buses_t.v_ang, 1e-9)


@pytest.mark.slow
@needs_new_pypsa
def test_a_variable_phase_shifter():
    n = with_transformer(triangle(load=(170.0, 190.0)), phase_shift_min=-20.0, phase_shift_max=20.0)
    n.lines_t.s_max_pu["ab"] = [1.0, 0.8]
    result, reference = switch_and_enumerate(n, [TRANSFORMER])
    assert result.opened == []
    assert_same(n.transformers_t.phase_shift_opt, reference.transformers_t.phase_shift_opt)
    assert_power_flow_agrees(n, result, n.snapshots[1])
    with pytest.warns(pps.SwitchingWarning, match="'t': the phase shift differs"):
        applied(n, result)


@pytest.mark.slow
@needs_new_pypsa
def test_a_phase_shifter_with_too_little_range_is_opened():
    n = with_transformer(triangle(), phase_shift_min=-1.0, phase_shift_max=1.0)
    assert switch_and_enumerate(n, [TRANSFORMER])[0].opened == [TRANSFORMER]


@pytest.mark.slow
@needs_new_pypsa
def test_a_phase_shift_series():
    n = with_transformer(triangle())
    n.transformers_t.phase_shift["t"] = [3.0, -1.0]
    result = pps.run_ots(n, max_open=0)
    assert result.cost == pytest.approx(optimized(n).objective)
    assert_power_flow_agrees(n, result, n.snapshots[1])


@needs_new_pypsa
def test_angle_limits_hold_only_while_closed():
    """PyPSA's own rows would forbid zero flow through this transformer."""
    n = with_transformer(triangle(), phase_shift=2.0, v_ang_max=1.5)
    set_value(n, "Line", "ab", v_ang_max=6.0)
    result, _ = switch_and_enumerate(n, [TRANSFORMER])
    assert result.opened == [TRANSFORMER]
    np.testing.assert_allclose(n.lines_t.p0["ab"], np.radians(6) / 0.001)


@pytest.mark.slow
@pytest.mark.skipif(IS_NEW, reason="PyPSA 1.4 enforces the limit")
def test_an_angle_limit_that_pypsa_ignores_is_reported():
    n = set_value(triangle(), "Line", "ab", v_ang_max=6.0)
    with pytest.warns(pps.SwitchingWarning, match="angle limits.*Line ab"):
        assert pps.run_ots(n).cost == pytest.approx(16200)
    pps.run_ots(n, network_angle_limits=True)
    np.testing.assert_allclose(n.lines_t.p0["ab"], np.radians(6) / 0.001)


def test_a_line_rated_zero_is_not_open():
    result = pps.run_ots(set_value(triangle(), "Line", "ac", s_nom=0.0))
    assert [result.base_cost, result.cost] == pytest.approx([45000, 16200])


@pytest.mark.slow
def test_unrated_lines_and_negative_reactance():
    n = set_value(triangle(), "Line", "bc", s_nom=np.inf, x=-4.0)
    result, _ = switch_and_enumerate(n, [AC, BC])
    assert_power_flow_agrees(n, result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("component", "attributes"),
    [
        ("Line", {"bus0": "b", "bus1": "b", "x": 10.0, "s_nom": 30.0}),
        ("Line", {"type": "243-AL1/39-ST1A 110.0", "length": 50.0, "num_parallel": 0}),
        ("Transformer", {"x": 0.1, "s_nom": 0.0}),
        ("Line", {"x": np.nan, "active": False}),
    ],
)
def test_a_branch_that_carries_nothing(component, attributes):
    n = triangle()
    n.add(component, "dead", **{"bus0": "a", "bus1": "c"} | attributes)
    result = pps.run_ots(n, max_open=1)
    assert (result.opened, result.base_cost, result.cost) == (
        [AC],
        pytest.approx(30600),
        pytest.approx(16200),
    )
    assert n.c[component].dynamic["p0"]["dead"].tolist() == [0, 0]
    assert_power_flow_agrees(n, result)


def test_a_rated_line_without_circuits_carries_nothing_as_in_the_power_flow():
    n = triangle()
    n.add(
        "Line",
        "dead",
        bus0="a",
        bus1="c",
        type="243-AL1/39-ST1A 110.0",
        length=5.0,
        num_parallel=0,
        s_nom=9.0,
    )
    with pytest.warns(pps.SwitchingWarning, match="Line 'dead': the impedance is infinite"):
        result = pps.run_ots(n, max_open=0)
    assert result.cost == pytest.approx(30600)
    assert_power_flow_agrees(n, result)


@pytest.mark.slow
def test_a_full_turn_round_a_loop_is_no_shift():
    n, reference = (with_transformer(triangle(), phase_shift=shift) for shift in (359.0, -1.0))
    with pytest.warns(pps.SwitchingWarning, match="Transformer 't': the phase shifts round a loop"):
        result = pps.run_ots(n, max_open=0)
    assert result.cost == pytest.approx(pps.run_ots(reference, max_open=0).cost)
    assert assert_power_flow_agrees(n, result).transformers.phase_shift["t"] == pytest.approx(-1)
