"""Each feature of a PyPSA model, against enumeration with n.remove and n.optimize."""

import numpy as np
import pandas as pd
import pytest
from pypsa_host.networks import (
    AC,
    BC,
    IS_NEW,
    TRANSFORMER,
    applied,
    assert_books_close,
    assert_power_flow_agrees,
    assert_same,
    enumerated,
    needs_new_pypsa,
    optimized,
    set_value,
    triangle,
    with_transformer,
)

import pp_switching as pps


def switch_and_enumerate(n, switchable=(AC,), **keywords):
    """The result, and PyPSA's own solution of the best topology."""
    solved = enumerated(n, switchable, **keywords)
    best = min(solved, key=lambda choice: solved[choice].objective)
    result = pps.run_ots(n, switchable=switchable, max_open=1, mip_gap=1e-7, **keywords)
    assert result.opened == list(best)
    assert result.cost == pytest.approx(solved[best].objective, rel=1e-6)
    assert result.base_cost == pytest.approx(solved[()].objective, rel=1e-6)
    assert n.objective == result.cost
    assert_books_close(result)
    return result, solved[best]


def unit_costs(result):
    return float((result.data["cost"] * result.data["weight"]).sum() + result.data["lump_cost"].sum())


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


def test_quadratic_costs():
    """HiGHS solves no MIQP, and linopy then reports success."""
    n = set_value(triangle(), "Generator", "dear", marginal_cost_quadratic=0.1)
    result, _ = switch_and_enumerate(n)
    np.testing.assert_allclose(n.buses_t.marginal_price["c"], 50 + 2 * 0.1 * 30, rtol=1e-5)
    assert result.settlement["generation_cost"] == pytest.approx(result.cost)


def test_flows_between_dc_buses_follow_resistance():
    n = triangle()
    n.buses["carrier"] = "DC"
    n.lines["x"], n.lines["r"] = 0.0, [1.0, 2.0, 4.0]
    result, _ = switch_and_enumerate(n)
    assert result.base_cost == pytest.approx(6 * (150 * 50 - 40 * 40 * 7 / 3))
    assert_power_flow_agrees(n, result)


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


@needs_new_pypsa
def test_angle_limits_hold_only_while_closed():
    """PyPSA's own rows would forbid zero flow through this transformer."""
    n = with_transformer(triangle(), phase_shift=2.0, v_ang_max=1.5)
    set_value(n, "Line", "ab", v_ang_max=6.0)
    result, _ = switch_and_enumerate(n, [TRANSFORMER])
    assert result.opened == [TRANSFORMER]
    np.testing.assert_allclose(n.lines_t.p0["ab"], np.radians(6) / 0.001)


@pytest.mark.skipif(IS_NEW, reason="PyPSA 1.4 enforces the limit")
def test_an_angle_limit_that_pypsa_ignores_is_reported():
    n = set_value(triangle(), "Line", "ab", v_ang_max=6.0)
    with pytest.warns(pps.SwitchingWarning, match="angle limits.*Line ab"):
        assert pps.run_ots(n).cost == pytest.approx(16200)
    pps.run_ots(n, network_angle_limits=True)
    np.testing.assert_allclose(n.lines_t.p0["ab"], np.radians(6) / 0.001)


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


def test_a_shunt_conductance_is_demand():
    n = triangle()
    n.add("ShuntImpedance", "leak", bus="b", g=5e-4)
    with pytest.warns(pps.SwitchingWarning, match="'leak'.*n.optimize"):
        result = pps.run_ots(n)
    assert result.cost == pytest.approx(16200 + 6 * 5 * 50)
    np.testing.assert_allclose(n.shunt_impedances_t.payment["leak"], 5 * 50)
    assert_books_close(result)
    assert_power_flow_agrees(n, result)


def test_inactive_elements_take_no_part():
    """PyPSA 1.2.4 gives 45000 for an inactive ac, as it ties the angles at its ends."""
    n = set_value(triangle(), "Line", "ac", active=False, x=np.nan)
    set_value(n, "Generator", "cheap", ramp_limit_up=0.5)
    n.add("Generator", "mothballed", bus="c", p_nom=99.0, marginal_cost=1.0, committable=True, active=False)
    n.add("Link", "planned", bus0="a", bus1="c", p_nom=99.0, active=False)
    n.add("StorageUnit", "drained", bus="c", p_nom=9.0, state_of_charge_initial=9.0, active=False)
    n.add("Load", "closed works", bus="b", p_set=30.0, active=False)
    n.add("Bus", "spare")
    result = pps.run_ots(n)
    assert (result.cost, result.opened) == (pytest.approx(16200), [])
    assert n.lines_t.status.iloc[0].tolist() == [1, 1, 0]
    assert n.loads_t.p["closed works"].tolist() == n.generators_t.rent["mothballed"].tolist() == [0, 0]
    assert n.buses_t.marginal_price["spare"].isna().all()
    assert_books_close(result)


def test_a_closable_line_is_put_in():
    n = set_value(triangle(), "Line", "bc", active=False)
    result = pps.run_ots(n, closable=[BC])
    assert (result.opened, result.closed) == ([AC], [BC])
    assert [result.base_cost, result.cost] == pytest.approx([6 * (40 * 10 + 110 * 50), 16200])
    assert n.lines.active.tolist() == [True, False, True]
    assert assert_power_flow_agrees(n, result).lines.active.tolist() == [True, True, False]


def test_a_line_rated_zero_is_not_open():
    result = pps.run_ots(set_value(triangle(), "Line", "ac", s_nom=0.0))
    assert [result.base_cost, result.cost] == pytest.approx([45000, 16200])


@pytest.mark.slow
def test_unrated_lines_and_negative_reactance():
    n = set_value(triangle(), "Line", "bc", s_nom=np.inf, x=-4.0)
    result, _ = switch_and_enumerate(n, [AC, BC])
    assert_power_flow_agrees(n, result)


def test_a_radial_grid():
    n = triangle()
    n.remove("Line", "ac")
    result = pps.run_ots(n)
    assert (result.cost, result.opened, result.status) == (pytest.approx(16200), [], "optimal")


def test_a_network_without_branches():
    n = triangle()
    n.remove("Line", n.lines.index)
    result = pps.run_ots(n)
    assert result.cost == pytest.approx(45000)
    assert applied(n, result).generators_t.p_set["dear"].tolist() == pytest.approx([150, 150])


def test_a_bus_with_many_attachments():
    """PyPSA keeps the balance of such a bus in a block of its own."""
    n = triangle()
    n.add("Generator", [f"roof {number}" for number in range(40)], bus="c", p_nom=0.5, marginal_cost=1.0)
    result = pps.run_ots(n)
    assert result.cost == pytest.approx(6 * (20 + 120 * 10 + 10 * 50))
    np.testing.assert_allclose(n.buses_t.marginal_price, [[10, 50, 50]] * 2)
    assert_books_close(result)


def test_a_switchable_column():
    n = triangle()
    n.lines["switchable"] = pd.Series({"ab": True, "ac": False})
    assert pps.run_ots(n).cost == pytest.approx(30600)


def test_extra_functionality():
    def cap_cheap_unit(n, snapshots):
        power = n.model["Generator-p"].sel(name="cheap", snapshot=snapshots)
        n.model.add_constraints(power <= 100, name="Generator-own-upper")

    n = triangle()
    result, _ = switch_and_enumerate(n, extra_functionality=cap_cheap_unit)
    assert result.cost == pytest.approx(6 * (100 * 10 + 50 * 50))
    np.testing.assert_allclose(n.model.constraints["Generator-own-upper"].dual, -3 * 40)
    np.testing.assert_allclose(n.generators_t.mu_upper, 0)


def test_extra_functionality_can_constrain_statuses():
    def keep_ac_closed(n, snapshots):
        n.model.add_constraints(n.model["ots_status"].sel(branch="Line ac") == 1, name="keep")

    assert pps.run_ots(triangle(), extra_functionality=keep_ac_closed).cost == pytest.approx(30600)


def test_books_close_when_extra_functionality_changes_a_balance():
    def add_imports(n, snapshots):
        balance = n.model.constraints["Bus-nodal_balance"]
        balance.update(rhs=balance.rhs - 10 * (balance.rhs["name"] == "c"))

    result = pps.run_ots(triangle(), extra_functionality=add_imports)
    assert result.cost == pytest.approx(16200 - 6 * 10 * 50)
    assert result.settlement["link_revenue"] == pytest.approx(6 * 10 * 50)
    assert_books_close(result)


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


@pytest.mark.slow
@needs_new_pypsa
def test_a_phase_shift_series():
    n = with_transformer(triangle())
    n.transformers_t.phase_shift["t"] = [3.0, -1.0]
    result = pps.run_ots(n, max_open=0)
    assert result.cost == pytest.approx(optimized(n).objective)
    assert_power_flow_agrees(n, result, n.snapshots[1])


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


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_meshes(seed):
    random = np.random.default_rng(seed)
    n = triangle(load=random.uniform(80, 200, 2))
    n.add("Bus", "d", v_nom=100.0)
    n.add("Load", "works", bus="d", p_set=random.uniform(20, 60))
    n.add("Generator", "reserve", bus="d", p_nom=300.0, marginal_cost=90.0)
    for name, (bus0, bus1) in {"ad": "ad", "bd": "bd", "ab2": "ba"}.items():
        n.add("Line", name, bus0=bus0, bus1=bus1, x=random.uniform(3, 30), s_nom=random.uniform(15, 70))
    n.add("Line", "capacitor", bus0="c", bus1="d", x=-random.uniform(60, 90), s_nom=np.inf)
    if IS_NEW:
        n.add("Transformer", "t", bus0="a", bus1="d", x=0.1, s_nom=50.0, phase_shift=random.uniform(-4, 4))
    # Without these two, no pair of openings can cut a bus off.
    switchable = [("Line", name) for name in n.lines.index if name not in ("bc", "bd")]
    best = min(solved.objective for solved in enumerated(n, switchable, most=2).values())
    result = pps.run_ots(n, switchable=switchable, max_open=2, mip_gap=1e-7)
    assert result.cost == pytest.approx(best, rel=1e-6)
    assert_power_flow_agrees(n, result)
