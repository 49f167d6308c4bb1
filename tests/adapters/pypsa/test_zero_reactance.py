"""Lines and transformers without reactance: couplers and jumpers."""

import numpy as np
import pytest
from adapters.pypsa.networks import (
    AC,
    TRANSFORMER,
    applied,
    assert_power_flow_agrees,
    set_value,
    triangle,
    with_transformer,
)

import pp_switching as pps


def with_jumper(jumper, r=0.0):
    n = triangle() if jumper == AC else with_transformer(triangle())
    return set_value(n, *jumper, x=0.0, r=r)


@pytest.mark.slow
@pytest.mark.parametrize("jumper", [AC, TRANSFORMER])
def test_it_keeps_its_rating_and_can_switch(jumper):
    n, (component, name) = with_jumper(jumper), jumper
    closed = pps.evaluate(n, [])
    # With no angle across the jumper, the path beside it carries nothing.
    assert closed.cost == pytest.approx(6 * (40 * 10 + 110 * 50))
    for attribute, value in {
        "p0": 40,
        "flowgate_price": 40,
        "congestion_rent": 1600,
        "mu_upper": -120,
    }.items():
        np.testing.assert_allclose(n.c[component].dynamic[attribute][name], value, err_msg=attribute)
    np.testing.assert_allclose(n.buses_t.marginal_price, [[10, 30, 50]] * 2)
    np.testing.assert_allclose(n.buses_t.v_ang, 0, atol=1e-9)
    with pytest.warns(pps.SwitchingWarning, match=f"'{name}': it has no reactance"):
        np.testing.assert_allclose(applied(n, closed).generators_t.p_set["dear"], 110)
    with pytest.raises(pps.InputError, match=f"'{name}' has no impedance"):
        pps.check_ac(n, closed)

    result = pps.run_ots(n)
    assert (result.opened, result.cost) == ([jumper], pytest.approx(16200))
    assert_power_flow_agrees(n, result)


@pytest.mark.slow
def test_the_ac_check_of_a_line_with_only_a_resistance():
    n, reference = with_jumper(AC, r=1.0), with_jumper(AC, r=1.0)
    summary = pps.check_ac(n, pps.evaluate(n, [])).summary.loc["switched"]
    set_value(reference, "Generator", "dear", p_set=110.0).pf()
    power = np.hypot(reference.lines_t.p0["ac"], reference.lines_t.q0["ac"]).max()
    assert np.max(summary["max_loading"]) == pytest.approx(100 * power / 40, rel=1e-6)
    assert np.min(summary["min_voltage"]) == pytest.approx(reference.buses_t.v_mag_pu.min(axis=None))
