"""Each kind of unit and of cost in a PyPSA model, against enumeration with n.remove and n.optimize."""

import numpy as np
import pytest
from adapters.pypsa.networks import (
    AC,
    applied,
    assert_books_close,
    assert_power_flow_agrees,
    assert_same,
    needs_new_pypsa,
    set_value,
    switch_and_enumerate,
    triangle,
    unit_costs,
)

import pp_switching as pps


@pytest.mark.slow
def test_storage_units_and_stores():
    n = triangle(load=(50.0, 200.0, 170.0))
    costs = {"marginal_cost": 1.0, "marginal_cost_storage": 0.1}
    n.add("StorageUnit", "battery", bus="c", p_nom=20.0, max_hours=2.0, efficiency_store=0.9, **costs)
    n.add("StorageUnit", "weir", bus="b", p_nom=5.0, p_min_pu=0.0, inflow=9.0, spill_cost=2.0)
    n.add("Store", "tank", bus="c", e_nom=15.0, standing_loss=0.02, marginal_cost_storage=0.2)
    result, reference = switch_and_enumerate(n)
    assert unit_costs(result) == pytest.approx(result.cost)
    assert_same(n.buses_t.marginal_price, reference.buses_t.marginal_price)
    assert_same(
        n.storage_units_t.state_of_charge[["battery"]], reference.storage_units_t.state_of_charge[["battery"]]
    )
    assert_same(n.stores_t.revenue, reference.stores_t.p.mul(reference.buses_t.marginal_price["c"], axis=0))
    assert_power_flow_agrees(n, result)


@pytest.mark.slow
def test_links_processes_and_signs():
    n = triangle()
    n.add("Bus", ["gas", "heat"])
    n.add("Generator", "well", bus="gas", p_nom=500.0, marginal_cost=12.0)
    n.add("Generator", "in kW", bus="c", p_nom=4000.0, sign=1e-3, marginal_cost=0.02)
    n.add("Link", "chp", bus0="gas", bus1="c", bus2="heat", efficiency=0.4, efficiency2=0.5, p_nom=30.0)
    n.add("Link", "cable", bus0="a", bus1="c", efficiency=0.95, p_nom=5.0, marginal_cost=1.0)
    n.add("Process", "boiler", bus0="gas", bus1="heat", rate0=-2.0, rate1=1.8, p_nom=50.0, marginal_cost=0.5)
    n.add("Load", "homes", bus="heat", p_set=40.0)
    n.add("Load", "roofs", bus="c", p_set=3.0, sign=1.0)
    result, reference = switch_and_enumerate(n)
    assert unit_costs(result) == pytest.approx(result.cost)
    for table in ("p0", "p1", "p2"):
        assert_same(n.links_t[table], reference.links_t[table])
    assert_same(n.buses_t.p, reference.buses_t.p)
    price = reference.buses_t.marginal_price
    ports = {"p0": "gas", "p1": "c", "p2": "heat"}
    revenue = -sum(reference.links_t[table]["chp"] * price[bus] for table, bus in ports.items())
    np.testing.assert_allclose(n.links_t.revenue["chp"], revenue)
    np.testing.assert_allclose(n.generators_t.revenue["in kW"], 4 * 50)
    assert_power_flow_agrees(n, result)


@pytest.mark.slow
def test_a_committable_unit_leaves_true_prices():
    """PyPSA itself reports prices of 0 for any model with a binary variable."""
    n = triangle(load=(100.0, 150.0, 160.0))
    costs = {"stand_by_cost": 2.0, "start_up_cost": 70.0}
    set_value(n, "Generator", "dear", committable=True, p_min_pu=0.05, up_time_before=0, **costs)
    result, reference = switch_and_enumerate(n)
    assert_same(n.generators_t.status, reference.generators_t.status[["dear"]])
    np.testing.assert_allclose(n.buses_t.marginal_price, [[10, 10, 10], [10, 50, 50], [10, 50, 50]])
    np.testing.assert_allclose(n.generators_t.cost["dear"], [0, 30 * 50 + 2, 40 * 50 + 2], atol=1e-6)
    assert result.settlement["generation_cost"] == pytest.approx(result.cost)
    assert result.settlement["make_whole"] == pytest.approx(2 * 3 * 2 + 70)
    assert_power_flow_agrees(n, result)


@pytest.mark.slow
def test_linearized_unit_commitment():
    n = set_value(triangle(), "Generator", "dear", committable=True, p_min_pu=0.5, stand_by_cost=900.0)
    switch_and_enumerate(n, linearized_unit_commitment=True)
    np.testing.assert_allclose(n.generators_t.status["dear"], 0.1)


@pytest.mark.slow
def test_expansion_under_a_global_constraint():
    n = triangle(load=(150.0, 130.0))
    n.add("Carrier", "coal", co2_emissions=1.0)
    set_value(n, "Generator", "cheap", carrier="coal")
    wind = {"p_nom_extendable": True, "p_nom_max": 20.0, "capital_cost": 30.0, "p_max_pu": 0.5}
    n.add("Generator", "wind", bus="c", **wind)
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=200.0)
    result, reference = switch_and_enumerate(n)
    assert n.global_constraints.mu["co2"] == pytest.approx(reference.global_constraints.mu["co2"])
    assert n.generators.p_nom_opt.to_dict() == pytest.approx(reference.generators.p_nom_opt.to_dict())
    assert result.settlement["generation_cost"] == pytest.approx(result.cost)
    assert assert_power_flow_agrees(n, result).generators.p_nom["wind"] == pytest.approx(20)


@pytest.mark.slow
def test_quadratic_costs():
    """HiGHS solves no MIQP, and linopy then reports success."""
    n = set_value(triangle(), "Generator", "dear", marginal_cost_quadratic=0.1)
    result, _ = switch_and_enumerate(n)
    np.testing.assert_allclose(n.buses_t.marginal_price["c"], 50 + 2 * 0.1 * 30, rtol=1e-5)
    assert result.settlement["generation_cost"] == pytest.approx(result.cost)


@pytest.mark.slow
@needs_new_pypsa
def test_piecewise_costs():
    n = triangle()
    n.add("Generator", "stepped", bus="c", p_nom=40.0, marginal_cost={0.0: 0.0, 0.5: 20.0, 1.0: 60.0})
    result, reference = switch_and_enumerate(n)
    assert_same(n.generators_t.p, reference.generators_t.p)
    assert result.settlement["generation_cost"] == pytest.approx(result.cost)


@pytest.mark.slow
def test_a_delayed_link():
    n = triangle(load=(100.0, 150.0))
    n.add("Link", "barge", bus0="a", bus1="c", p_nom=10.0, delay=1, cyclic_delay=False, marginal_cost=1.0)
    result = pps.evaluate(n, [AC])
    assert result.cost == pytest.approx(3 * (230 * 10 + 10 + 20 * 50))
    np.testing.assert_allclose(n.links_t.revenue["barge"], [-10 * 10, 10 * 50])
    assert_books_close(result)
    with pytest.warns(pps.SwitchingWarning, match="'barge'.*delays"):
        applied(n, result)


@pytest.mark.slow
def test_modular_committable_expansion():
    n = triangle()
    modules = {"p_nom_extendable": True, "p_nom_mod": 7.0, "p_nom_max": 28.0, "capital_cost": 3.0}
    n.add("Generator", "engines", bus="c", marginal_cost=20.0, committable=True, p_min_pu=0.9, **modules)
    result, _ = switch_and_enumerate(n)
    assert unit_costs(result) == pytest.approx(result.cost)
    assert_power_flow_agrees(n, result)


@pytest.mark.slow
@needs_new_pypsa
def test_maintenance_and_curves_that_need_binaries():
    n = triangle(load=(150.0, 100.0, 170.0))
    set_value(n, "Generator", "dear", maintainable=True, maintenance_duration=1.0, maintenance_pu=0.5)
    n.add("Generator", "stepped", bus="c", p_nom=40.0, marginal_cost={0.0: 0.0, 0.5: 60.0, 1.0: 5.0})
    n.add("Link", "cable", bus0="a", bus1="c", p_nom=10.0, efficiency={0.0: 0.0, 0.5: 0.9, 1.0: 0.7})
    result, _ = switch_and_enumerate(n)
    assert unit_costs(result) == pytest.approx(result.cost)
    with pytest.warns(pps.SwitchingWarning, match="'cable'.*piecewise"):
        applied(n, result)


def test_a_shunt_conductance_is_demand():
    n = triangle()
    n.add("ShuntImpedance", "leak", bus="b", g=5e-4)
    with pytest.warns(pps.SwitchingWarning, match="'leak'.*n.optimize"):
        result = pps.run_ots(n)
    assert result.cost == pytest.approx(16200 + 6 * 5 * 50)
    np.testing.assert_allclose(n.shunt_impedances_t.payment["leak"], 5 * 50)
    assert_books_close(result)
    assert_power_flow_agrees(n, result)
