"""Investment periods and scenarios."""

import numpy as np
import pytest
from adapters.pypsa.networks import (
    AC,
    applied,
    assert_books_close,
    assert_power_flow_agrees,
    assert_same,
    optimized,
    set_value,
    switch_and_enumerate,
    triangle,
    unit_costs,
)

import pp_switching as pps


@pytest.mark.slow
def test_investment_periods():
    n = triangle(load=(150.0, 140.0, 260.0, 270.0), periods=(2030, 2040))
    n.investment_period_weightings["objective"] = [10.0, 4.0]
    n.add("Line", "ab2", bus0="a", bus1="b", x=10.0, s_nom=60.0, build_year=2040, lifetime=40.0)
    solar = {"p_nom_extendable": True, "p_nom_max": 10.0, "capital_cost": 9.0, "lifetime": 20.0}
    n.add("Generator", "solar", bus="c", build_year=2040, **solar)
    result, reference = switch_and_enumerate(n, multi_investment_periods=True)
    assert_same(n.buses_t.marginal_price, reference.buses_t.marginal_price)
    assert n.lines_t.status["ab2"].tolist() == [0, 0, 1, 1]
    assert unit_costs(result) == pytest.approx(result.cost)
    with pytest.raises(pps.InputError, match=r"Line ab2 .* snapshot="):
        pps.apply(n, result)
    assert_power_flow_agrees(n, result, (2030, 1))
    assert_power_flow_agrees(n, result, (2040, 0))


@pytest.mark.slow
def test_scenarios():
    n = triangle(load=(150.0, 100.0))
    n.add("Generator", "solar", bus="c", p_nom_extendable=True, p_nom_max=10.0, capital_cost=9.0)
    n.set_scenarios({"calm": 0.25, "tight": 0.75})
    n.generators.loc[("tight", "dear"), "marginal_cost"] = 80.0
    n.lines.loc[("tight", "ab"), "s_max_pu"] = 0.9
    by_topology = [optimized(n), optimized(without_ac(n))]
    result = pps.run_ots(n)
    assert result.opened == [AC]
    assert [result.base_cost, result.cost] == pytest.approx([solved.objective for solved in by_topology])
    # PyPSA leaves its prices multiplied by the probability.
    np.testing.assert_allclose(n.buses_t.marginal_price["calm"], [[10, 50, 50], [10, 10, 10]])
    np.testing.assert_allclose(n.buses_t.marginal_price["tight"], [[10, 80, 80], [10, 10, 10]])
    assert_same(n.generators_t.p, by_topology[1].generators_t.p)
    assert result.settlement["generation_cost"] == pytest.approx(result.cost)
    assert_books_close(result)
    flowed = applied(n, result).get_scenario("tight")
    flowed.lpf()
    assert_same(n.lines_t.p0["tight"], flowed.lines_t.p0[["ab", "bc"]])
    assert_same(n.buses_t.v_ang["tight"], flowed.buses_t.v_ang, 1e-9)


def without_ac(n):
    """n.remove does not take a name out of every scenario on all versions."""
    n = n.copy()
    n.c["Line"].static = n.c["Line"].static.drop("ac", level="name")
    return n


@pytest.mark.slow
def test_periods_and_scenarios_under_a_global_constraint():
    n = triangle(load=(150.0, 140.0, 130.0, 160.0), periods=(2030, 2040))
    n.investment_period_weightings["objective"] = [5.0, 2.0]
    n.add("Carrier", "coal", co2_emissions=1.0)
    set_value(n, "Generator", "cheap", carrier="coal")
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=200.0)
    n.set_scenarios({"wet": 0.3, "dry": 0.7})
    n.generators.loc[("dry", "dear"), "marginal_cost"] = 70.0
    reference = optimized(n, multi_investment_periods=True)
    result = pps.run_ots(n, max_open=0, multi_investment_periods=True)
    assert result.cost == pytest.approx(reference.objective)
    np.testing.assert_allclose(n.buses_t.marginal_price.xs("c", axis=1, level="name"), [[50, 70]] * 4)
    assert n.global_constraints.mu.tolist() == pytest.approx([-0.3 * 2 * 3 * 40, -0.7 * 2 * 3 * 60])
