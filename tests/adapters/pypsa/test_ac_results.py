"""AC results on PyPSA networks, against `n.pf()` and finite differences."""

import warnings

import numpy as np
import pandas as pd
import pytest
from adapters.pypsa.ac_networks import SPARE, assert_pf_agrees, flowed, in_ac, meshed
from adapters.pypsa.networks import (
    AC,
    applied,
    assert_same,
    contents,
    copy_network,
    needs_new_pypsa,
    pypsa,
    set_value,
    triangle,
    with_transformer,
)
from adapters.pypsa.stations import BUSBAR, split_by_hand, split_of, station
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_switching as pps
from pp_switching.adapters.pypsa import ac_power_flow

pytest.importorskip("casadi")
SWITCHED = {"opened": [AC], "closed": [SPARE]}
NEW_TABLES = {"Bus": ["reactive_marginal_price", "v_mag_pu", "q"], "Line": ["q0", "q1", "loss"]}


@pytest.fixture(scope="module")
def solved_once():
    n = meshed()
    return n, in_ac(pps.evaluate, n, **SWITCHED)


@pytest.fixture
def solved_in_ac(solved_once):
    return copy_network(solved_once[0]), solved_once[1]


def assert_check_agrees(n, result):
    """The power flow behind `check_ac` finds the result's own state."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pps.SwitchingWarning)
        flow = ac_power_flow(n, result, {})
        assert pps.check_ac(n, result).passed
    voltage = [result.data[name] for name in ("voltage", "busbar_voltage") if name in result.data]
    assert flow.converged.all()
    np.testing.assert_allclose(flow.voltage, np.hstack(voltage), atol=1e-6)
    np.testing.assert_allclose(np.nansum(flow.loss, axis=1), result.data["loss"].sum("branch"), atol=1e-3)


def test_the_power_flow_repeats_an_opening_and_a_closing(solved_in_ac):
    n, result = solved_in_ac
    own = assert_pf_agrees(n, result)
    assert (result.opened, result.closed) == ([AC], [SPARE])
    assert_same(n.buses_t.v_ang, own.buses_t.v_ang, 1e-6)
    assert applied(n, result).generators.control.equals(meshed().generators.control)
    assert n.meta["switching"]["power_flow"] == "ac"
    p = own.generators_t.p
    hourly = (p * n.generators.marginal_cost + p**2 * n.generators.marginal_cost_quadratic).sum(axis=1)
    assert result.cost == pytest.approx(hourly @ n.snapshot_weightings["objective"], rel=1e-6)


@pytest.mark.slow
def test_apply_needs_only_the_result_and_leaves_the_same_problem(solved_in_ac):
    n, result = solved_in_ac
    once = applied(meshed(), result)
    assert contents(applied(once, result)) == contents(once)
    assert_same(once.buses_t.v_mag_pu_set, n.buses_t.v_mag_pu[list("abcde")], 1e-12)
    assert in_ac(pps.evaluate, once).cost == pytest.approx(result.cost, rel=1e-7)


@pytest.mark.slow
def test_a_dc_run_clears_the_ac_tables(solved_in_ac):
    n, _ = solved_in_ac
    with pytest.warns(pps.SwitchingWarning, match="counts as demand"):
        pps.evaluate(n, snapshots=n.snapshots[:1])
    assert n.meta["switching"]["power_flow"] == "dc"
    for component, attributes in (NEW_TABLES | {"Generator": ["q"], "ShuntImpedance": ["q"]}).items():
        for attribute in attributes:
            table = n.c[component].dynamic[attribute]
            assert table.iloc[0].isna().all() and table.iloc[1].notna().all()


@pytest.mark.slow
def test_a_moved_generator_holds_its_busbar():
    n = set_value(station(), "Generator", "local", control="PV", q_min=-9.0, q_max=9.0)
    n.loads["q_set"] = 4.0
    result = in_ac(pps.evaluate, n, splits=split_of())
    own = assert_pf_agrees(n, result)
    assert own.buses.control[BUSBAR] == "PV"
    assert_same(
        n.buses_t.busbar_v_mag_pu.rename(columns={"hub": BUSBAR}), own.buses_t.v_mag_pu[[BUSBAR]], 1e-6
    )


@pytest.mark.slow
def test_a_split_may_move_the_slack():
    n = set_value(station(), "Generator", "local", control="Slack")
    result = in_ac(pps.evaluate, n, splits=split_of())
    assert assert_pf_agrees(n, result).buses.control[BUSBAR] == "Slack"
    assert_check_agrees(applied(n, result), result)


@pytest.mark.slow
def test_a_split_has_the_prices_of_one_made_by_hand():
    n, by_hand = station(), split_by_hand(station())
    result = in_ac(pps.evaluate, n, splits=split_of())
    assert result.cost == pytest.approx(in_ac(pps.evaluate, by_hand).cost, rel=1e-6)
    for table in ("marginal_price", "reactive_marginal_price"):
        assert_same(applied(n, result).buses_t[table], by_hand.buses_t[table], 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid.nc", "folder"])
def test_the_tables_survive_files(name, tmp_path):
    n = station()
    n.add("Bus", "warm", carrier="heat")
    n.add("Generator", "boiler", bus="warm", p_nom=1.0)
    n.generators_t["q_max"] = pd.DataFrame({"local": [1.0, 2.0]}, index=n.snapshots)
    result = in_ac(pps.evaluate, n, splits=split_of())
    (n.export_to_netcdf if name.endswith("nc") else n.export_to_csv_folder)(tmp_path / name)
    back = pypsa.Network(tmp_path / name)
    busbars = [f"busbar_{attribute}" for attribute in NEW_TABLES["Bus"]]
    for component, attributes in (NEW_TABLES | {"Bus": NEW_TABLES["Bus"] + busbars}).items():
        for attribute in attributes:
            # PyPSA leaves out the columns that hold only their default.
            table = n.c[component].dynamic[attribute].drop(columns=["warm"], errors="ignore")
            assert_same(back.c[component].dynamic[attribute], table.loc[:, table.any()], 1e-9)
    assert back.meta["switching"]["power_flow"] == "ac"
    assert in_ac(pps.evaluate, back, splits=split_of()).cost == pytest.approx(result.cost, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("attribute", "table"), [("p_set", "marginal_price"), ("q_set", "reactive_marginal_price")]
)
def test_prices_are_finite_differences(attribute, table):
    n, step, costs = meshed(), 0.01, []
    in_ac(pps.evaluate, n)
    for change in (-step, step):
        moved = meshed()
        moved.add("Load", "probe", bus="d", **{attribute: [change, 0.0]})
        costs.append(in_ac(pps.evaluate, moved).cost)
    price = n.buses_t[table]["d"].iloc[0]
    assert abs(price) > 0.01
    assert (costs[1] - costs[0]) / (2 * step) / 3.0 == pytest.approx(price, rel=1e-2)


@pytest.mark.slow
def test_a_ratings_shadow_price_is_a_finite_difference():
    n, wider = triangle(), set_value(triangle(), "Line", "ac", s_nom=40.01)
    saved = in_ac(pps.evaluate, n).cost - in_ac(pps.evaluate, wider).cost
    assert -n.lines_t.mu_upper["ac"].sum() == pytest.approx(saved / 0.01, rel=1e-2)


@pytest.mark.slow
def test_a_topology_for_each_snapshot():
    n = triangle(load=(150.0, 30.0))
    result = in_ac(pps.run_ots, n, topology="per_snapshot")
    assert n.lines_t.status["ac"].tolist() == [0, 1]
    for snapshot in n.snapshots:
        assert_pf_agrees(n, result, snapshot)
    assert_check_agrees(n, result)


@pytest.mark.slow
def test_storage_and_signs_in_one_snapshot():
    n = meshed()
    n.add("StorageUnit", "fixed", bus="d", p_nom=4.0, state_of_charge_initial=3.0, q_set=1.5)
    n.add("Store", "free", bus="d", e_nom=2.0, e_initial=2.0, q_min=-1.0, q_max=2.0)
    n.add("Generator", "shed", bus="d", sign=1e-3, p_nom=2e3, marginal_cost=0.01, q_min=0.0, q_max=500.0)
    n.add("Generator", "off", bus="d", active=False, control="PV", p_nom=50.0)
    result = in_ac(pps.evaluate, n, snapshots=n.snapshots[:1])
    own = flowed(n, result)
    for component, name, q in [
        ("StorageUnit", "fixed", 1.5),
        ("Store", "free", 2),
        ("Generator", "shed", 500),
    ]:
        assert n.c[component].dynamic["q"][name].iloc[0] == pytest.approx(q, rel=1e-3)
    assert_same(n.buses_t.v_mag_pu, own.buses_t.v_mag_pu.iloc[:1], 1e-6)
    assert own.generators_t.q["off"].iloc[0] == pytest.approx(0, abs=1e-3)


def scheduled():
    n = set_value(meshed(), "Bus", "c", v_mag_pu_set=1.01)
    n.generators["p_set"], n.generators["q_set"], n.links["p_set"] = (
        [90.0, 30.0, 5.0, 1.0],
        [0, 0, 1.0, 0],
        2.0,
    )
    return n


@pytest.mark.slow
def test_overload_is_that_of_the_power_flow_at_the_set_points():
    n, own = scheduled(), scheduled()
    result = in_ac(pps.evaluate, n, objective="overload", reactive_limits=False)  # `pf` has none
    own.pf(x_tol=1e-8)
    for table in ("v_mag_pu", "v_ang"):
        assert_same(n.buses_t[table], own.buses_t[table], 1e-6)
    for table in ("p", "q"):
        assert_same(n.generators_t[table], own.generators_t[table], 1e-3)
    power = np.maximum(*(np.hypot(own.lines_t[f"p{end}"], own.lines_t[f"q{end}"]) for end in "01"))
    assert_same(n.lines_t.overload, (power - n.lines.s_nom).clip(lower=0), 1e-3)
    assert result.overload > 1


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["overload", "redispatch"])
def test_the_power_flow_repeats_other_objectives(objective):
    n = scheduled()
    assert_pf_agrees(n, in_ac(pps.evaluate, n, objective=objective, **SWITCHED))


@pytest.mark.slow
def test_a_split_for_overload_leaves_the_voltage_set_points():
    n = set_value(set_value(station(), "Generator", "local", control="PV"), "Bus", "hub", v_mag_pu_set=1.01)
    n.generators["p_set"] = [100.0, 10.0, 20.0]
    result = in_ac(pps.evaluate, n, objective="overload", splits=split_of())
    own = assert_pf_agrees(n, result)
    assert own.buses_t.v_mag_pu_set.empty
    assert own.buses_t.v_mag_pu[BUSBAR].tolist() == [1.01, 1.01]


@pytest.mark.slow
def test_what_the_power_flow_misreads_is_named_and_kept_out_of_the_check():
    n = meshed()
    n.remove("Generator", "boiler")
    n.add("ShuntImpedance", "idle", bus="b", b=1e-2, active=False)
    result = in_ac(pps.evaluate, n, **SWITCHED)
    assert_check_agrees(n, result)
    n.loads_t.q_set["town"] += 1.0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pps.apply(n, result)
    notes = [str(warning.message) for warning in caught]
    assert not any("lpf" in note for note in notes)
    named = [note.partition(":")[0] for note in notes if "n.optimize()" not in note]
    assert named == ["Load 'town'", "Bus 'warm'", "ShuntImpedance 'idle'"]


@pytest.mark.slow
def test_scenarios():
    n = triangle()
    n.set_scenarios({"low": 0.25, "high": 0.75})
    n.loads_t.p_set["low", "town"] = 60.0
    result = in_ac(pps.evaluate, n, [AC])
    alone = [in_ac(pps.evaluate, triangle(load=(load, load)), [AC]).cost for load in (60.0, 150.0)]
    assert result.cost == pytest.approx(np.dot([0.25, 0.75], alone), rel=1e-6)
    own = applied(n, result).get_scenario("low")
    own.pf()
    assert_same(n.lines_t.q0["low"], own.lines_t.q0, 1e-3)
    assert_check_agrees(n, result)


@pytest.mark.slow
def test_a_unit_gives_no_reactive_power_before_it_is_built():
    n = triangle(periods=(2030, 2040))
    n.add("Generator", "late", bus="b", build_year=2040, lifetime=30, q_set=9.0, q_min=5.0, q_max=8.0)
    result = in_ac(pps.evaluate, n, [AC], multi_investment_periods=True)
    before, after = n.generators_t.q["late"]
    assert before == 0 and 5 - 1e-6 <= after <= 8 + 1e-6
    assert_same(applied(n, result).generators_t.q_set, n.generators_t.q, 1e-9)


@pytest.mark.slow
@needs_new_pypsa
def test_a_variable_phase_shift():
    n = with_transformer(triangle(load=[150.0]), phase_shift_min=-20.0, phase_shift_max=20.0)
    result = in_ac(pps.evaluate, n)
    assert assert_pf_agrees(n, result).transformers.phase_shift["t"] > 1


@pytest.mark.slow
def test_a_series_has_the_cost_of_each_snapshot():
    n = triangle(load=(150.0, 30.0, 100.0))
    whole = in_ac(pps.run_ots, copy_network(n), topology="per_snapshot")
    in_ac(pps.evaluate, n)  # its tables are no input
    series = in_ac(pps.run_series, n)
    assert series.cost == pytest.approx(whole.cost, rel=1e-6)


@pytest.mark.slow
def test_a_series_carries_storage_from_one_snapshot_to_the_next():
    n = triangle()
    n.add("StorageUnit", "dam", bus="c", p_nom=10.0, max_hours=2.0, state_of_charge_initial=14.0)
    with pytest.raises(pps.InputError, match=r"StorageUnit 'dam'.*window=1, rolling=True"):
        in_ac(pps.run_series, n)
    series = in_ac(pps.run_series, n, window=1, rolling=True)
    without = in_ac(pps.run_ots, triangle(load=(140.0, 146.0)))
    assert series.cost == pytest.approx(without.cost, rel=1e-6)


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_the_power_flow_repeats_any_answer(seed):
    rng, n = np.random.default_rng(seed), meshed()
    untyped = n.transformers.index[:3]
    n.transformers.loc[untyped, "tap_ratio"] = rng.uniform(0.975, 1.025, 3)
    n.transformers.loc[untyped, "phase_shift"] = rng.uniform(-2, 2, 3)
    n.transformers.loc[untyped, "tap_side"] = rng.integers(0, 2, 3)
    n.transformers.loc[untyped, "model"] = rng.choice(["t", "pi"], 3)
    n.generators["control"] = rng.choice(["PQ", "PV", "Slack"], 4)
    n.shunt_impedances["b"] = rng.uniform(-0.01, 0.02)
    n.loads_t.p_set["town"] *= rng.uniform(0.6, 1.1, 2)
    result = in_ac(pps.run_ots, n, closable=[SPARE], max_open=2)
    own = assert_pf_agrees(n, result)
    assert result.cost <= result.base_cost
    assert own.buses_t.v_mag_pu.stack().between(0.94 - 1e-6, 1.06 + 1e-6).all()
    for branches in (own.c["Line"], own.c["Transformer"]):
        for end in "01":
            power = np.hypot(branches.dynamic[f"p{end}"], branches.dynamic[f"q{end}"])
            assert (power <= branches.static.s_nom + 1e-3).all().all()
