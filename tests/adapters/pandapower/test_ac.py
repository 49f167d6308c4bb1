"""A result in AC is a state of pandapower's own AC model, and the optimum that runopp finds."""

import copy

import numpy as np
import pandas as pd
import pytest
from adapters.pandapower.ac_nets import ac_station, ac_triangle, ac_zoo, assert_runpp_confirms, power_flow
from adapters.pandapower.nets import add_line, bundled, pp
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings("error::pp_switching.SwitchingWarning")


def evaluate(net, opened=(), **options):
    return pps.evaluate(net, list(opened), power_flow="ac", **options)


@pytest.mark.parametrize(
    "opened", [pytest.param([], marks=pytest.mark.slow), [("line", 0), ("impedance", 3)]]
)
def test_runpp_gives_every_result_column_and_a_second_run_the_same_cost(opened):
    net = ac_zoo()
    result = evaluate(net, opened)
    assert net.res_switching.power_flow[0] == "ac" and net.res_line.q_from_mvar[11] < -1
    replay = assert_runpp_confirms(net, result)
    assert evaluate(replay).cost == pytest.approx(result.cost, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("closed", [[], [("line", 11), ("trafo", 2), ("switch", 10)], [("switch", 11)]])
def test_a_closable_branch_draws_its_charging_until_it_is_closed(closed):
    net = ac_zoo()
    pp.create_switch(net, 17, 2, "b", closed=False, z_ohm=6.0, index=10)
    pp.create_switch(net, 0, 1, "b", closed=False, index=11)
    net.dcline["in_service"] = False  # runpp would share reactive power with the ext_grid in its own way
    closable = [("line", 11), ("trafo", 2), ("switch", 10), ("switch", 11)]
    result = (
        evaluate(net, closed=closed)
        if closed
        else pps.run_ots(net, power_flow="ac", closable=closable, max_open=0)
    )
    assert sorted(result.closed) == sorted(closed)
    assert_runpp_confirms(net, result)


@pytest.mark.parametrize("bus", [2, pytest.param(12, marks=pytest.mark.slow), 5])
def test_an_open_winding_stays_magnetised(bus):
    net = ac_zoo()
    pp.create_switch(net, bus, 4, "t3", closed=False)
    net.trafo3w["i0_percent"] = 1.5
    for table in ("load", "motor"):
        net[table].loc[net[table].bus == 5, "bus"] = 12
    assert_runpp_confirms(net, evaluate(net))


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["bus", "double"])
def test_a_split_takes_shunts_and_open_lines_along(layout):
    net = ac_station(layout)
    moved = [("line", 1), ("line", 2), ("load", 0), ("shunt", 0), ("line", 8)]
    result = evaluate(net, splits=[{"bus": 0, "moved": moved}])
    replay = assert_runpp_confirms(net, result)
    second = net.res_busbar.iloc[1]
    assert abs(net.res_busbar.vm_pu.diff()[1]) > 1e-3
    assert second.vm_pu == pytest.approx(replay.res_shunt.vm_pu[0], abs=1e-6)
    assert second.q_mvar == pytest.approx(replay.res_shunt.q_mvar[0] + replay.res_load.q_mvar[0], abs=1e-4)


def test_several_slacks_keep_their_powers():
    net = ac_triangle()
    limits = {"min_p_mw": 0.0, "max_p_mw": 25.0, "min_q_mvar": -20.0, "max_q_mvar": 20.0}
    pp.create_poly_cost(net, pp.create_ext_grid(net, 1, controllable=True, **limits), "ext_grid", 5.0)
    assert_runpp_confirms(net, evaluate(net, [("line", 0)]))
    assert net.res_ext_grid.p_mw[1] == pytest.approx(25.0, abs=1e-4)


def test_overload_is_that_of_runpp_at_the_set_points():
    net = ac_zoo()
    before, expected = copy.deepcopy(net), power_flow(net)
    result = evaluate(net, objective="overload", reactive_limits=False)
    np.testing.assert_allclose(net.res_bus.vm_pu, expected.res_bus.vm_pu, atol=1e-6)
    assert_runpp_confirms(net, result)
    pps.apply(expected, result)
    for table in ("gen", "sgen", "load", "ext_grid", "dcline"):
        pd.testing.assert_frame_equal(expected[table], before[table])


@pytest.mark.slow
@pytest.mark.parametrize(("table", "label"), [("line", 0), ("trafo", 6), ("trafo3w", 4)])
def test_a_binding_limit_is_pandapowers_loading(table, label):
    net = ac_zoo()
    evaluate(net)
    most = net[table].at[label, "max_loading_percent"] = 0.93 * net[f"res_{table}"].loading_percent[label]
    result = evaluate(net)
    loading = assert_runpp_confirms(net, result)[f"res_{table}"].loading_percent[label]
    assert loading == pytest.approx(most, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("ac_limit", [None, "power", "current"])
def test_check_ac_finds_the_limits_kept(ac_limit):
    net = ac_zoo()
    net.impedance["sn_mva"] = 12.0
    result = evaluate(net, ac_limit=ac_limit)
    flow = pps.adapters.host_of(net).ac_power_flow(net, result, {})
    loading = dict(zip(flow.branches, flow.loading[0], strict=True))
    for branch in (("line", 0), ("trafo", 6), ("impedance", 3)):
        own = result.data.isel(snapshot=0).sel(branch=f"{branch[0]} {branch[1]}")
        assert loading[branch] == pytest.approx(100 * float(own["loading"] / own["limit"]), abs=1e-3)


def with_reactive_costs():
    net = ac_triangle()
    net.gen["max_vm_pu"], net.gen["min_vm_pu"] = 0.995, 0.95
    limits = {"min_p_mw": 0.0, "max_p_mw": 10.0, "min_q_mvar": -5.0, "max_q_mvar": 8.0}
    load = pp.create_load(net, 1, 0.0, controllable=True, **limits)
    pp.create_poly_cost(net, load, "load", -40.0, cq0_eur=2.0, cq1_eur_per_mvar=-1.0, cq2_eur_per_mvar2=-0.3)
    net.poly_cost.loc[1, ["cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"]] = 4.0, 0.5, 0.05
    return net


@pytest.mark.parametrize(
    "build", [with_reactive_costs, pytest.param(lambda: bundled("case9"), marks=pytest.mark.slow)]
)
def test_cost_and_prices_are_runopps(build):
    net, reference = build(), build()
    tight = dict.fromkeys(("PDIPM_COSTTOL", "PDIPM_GRADTOL", "PDIPM_COMPTOL"), 1e-9)
    pp.runopp(reference, numba=False, delta=1e-8, **tight)
    assert evaluate(net).cost == pytest.approx(reference.res_cost, rel=1e-5)
    for column, tolerance in (("vm_pu", 1e-4), ("lam_p", 1e-2), ("lam_q", 1e-2)):
        np.testing.assert_allclose(net.res_bus[column], reference.res_bus[column], atol=tolerance)


@pytest.mark.parametrize(("table", "column"), [("load", "q_mvar"), ("ext_grid", "vm_pu")])
def test_apply_warns_of_a_reactive_change_since_the_run(table, column):
    net = ac_triangle()
    result = evaluate(net)
    net[table][column] += 0.02
    with pytest.warns(pps.SwitchingWarning, match=f"voltage of {table} 0 have changed"):
        pps.apply(net, result)


def test_a_series_follows_reactive_profiles():
    values = {
        ("load", "q_mvar"): [5.0, 60.0],
        ("ext_grid", "vm_pu"): [1.05, 0.98],
        ("gen", "max_q_mvar"): [50, 9],
    }
    profiles = {key: pd.DataFrame({0: steps}) for key, steps in values.items()}
    series = pps.run_series(ac_triangle(), profiles, power_flow="ac", max_open=0, executor=1)
    for step in range(2):
        net = ac_triangle()
        for (table, column), steps in values.items():
            net[table][column] = float(steps[step])
        assert series.table["cost"].iloc[step] == pytest.approx(evaluate(net).cost, rel=1e-6)


def test_a_profile_of_a_free_voltage_is_warned_of():
    with pytest.warns(pps.SwitchingWarning, match="gen 0: the profile of vm_pu has no effect"):
        pps.run_series(
            ac_triangle(), {("gen", "vm_pu"): pd.DataFrame({0: [1.0]})}, power_flow="ac", max_open=0
        )


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 2**32 - 1))
def test_runpp_confirms_the_search_on_random_nets(seed):
    random, net = np.random.default_rng(seed), ac_zoo()
    net.sn_mva = random.choice([1.0, 100.0])
    net.trafo.loc[6, ["tap_pos", "tap_step_degree"]] = random.integers(-2, 3), random.choice([0.0, 20.0])
    net.trafo.loc[6, "tap_side"] = random.choice(["hv", "lv"])
    net.line["c_nf_per_km"] *= random.uniform(0, 2, len(net.line))
    net.load["scaling"] *= random.uniform(0.7, 1.1, len(net.load))
    net.ext_grid["controllable"] = random.random() < 0.5
    add_line(net, *random.choice([0, 1, 2, 17], 2, replace=False), random.uniform(8, 30), 50.0, index=50)
    net.switch.loc[net.switch.et != "b", "closed"] = random.random((net.switch.et != "b").sum()) < 0.6
    result = pps.run_ots(
        net, power_flow="ac", max_open=2, splittable="all", overload_cost=500.0, time_limit=4
    )
    assert_runpp_confirms(net, result)
