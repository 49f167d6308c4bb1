import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from study_networks import ANY_HOST, HOSTS, assert_books_close, costs, dear_generator, line, network

import pp_switching as pps
from pp_switching import studies
from pp_switching.adapters import host_of
from pp_switching.studies import entry

pytestmark = pytest.mark.filterwarnings("error::pp_switching.SwitchingWarning")


@pytest.mark.parametrize("host", HOSTS)
def test_a_sweep_of_the_triangle_gives_the_figures_worked_by_hand(host):
    net = network(host)
    untouched = host_of(net).copy_network(net)
    study = studies.sweep(net, [1])
    assert costs(study) == pytest.approx({"J=0": 3900, "J=1": 1500})
    assert study.result("J=1").opened == [line(host, "ac")]
    percent = study.table("settlement").set_index(["case", "term"])["percent_of_base"]["J=1"]
    assert percent["load_payment"] == pytest.approx(100 * 1500 / 7500)
    assert np.isnan(percent["generation_rent"]), "its base is 0"
    assert study.table("lmp_changes").iloc[1, 1:4].tolist() == pytest.approx([-(200 / 3 + 80) / 3, -80, 0])
    variance = study.table("lmp_variance")
    assert dict(zip(variance["name"], variance["variance"], strict=True)) == pytest.approx(
        {"c": 400, "b": 100, "a": 0}
    )
    assert study.table("congestion").iloc[:, 1:].to_numpy().tolist() == [[1, 3], [0, 0]]
    top = study.table("branch_volatility").iloc[0]
    assert (top["name"], top["rent_max"], top["flowgate_max"]) == (
        "ac",
        pytest.approx(2400),
        pytest.approx(60),
    )
    assert_books_close(study)
    if host == "pypsa":
        assert net.equals(untouched)
    else:
        assert pytest.importorskip("pandapower.toolbox").nets_equal(net, untouched)


@pytest.mark.slow
def test_the_118_bus_sweep_equals_the_reference():
    pytest.importorskip("pandapower")
    study = studies.sweep(
        pps.cases.ieee118_congested(), range(4), method="search", work_limit=3000, threads=1
    )
    assert list(costs(study).values()) == pytest.approx([2075.714, 1946.897, 1839.353, 1762.322], rel=1e-6)
    assert study.table("congestion").iloc[0, 1:].tolist() == [2, 160]
    last = study.table("changes").iloc[-1]
    assert (last["kept"], last["newly_switched"], last["switched_back"]) == (
        1,
        "77-80 [line 131]; 94-96",
        "95-96",
    )
    assert_books_close(study)


@pytest.mark.slow
def test_the_118_bus_sweeps_to_five_equal_the_reference():
    pytest.importorskip("pandapower")
    study = studies.angle_limits(pps.cases.ieee118_congested(), range(6), method="search", work_limit=20000)
    box = [2075.714, 1946.897, 1839.353, 1773.014, 1749.063, 1730.466]
    free = [2075.714, 1946.897, 1839.353, 1762.322, 1731.711, 1722.589]
    assert list(costs(study).values()) == pytest.approx(box + free, rel=1e-6)
    assert_books_close(study)


@pytest.mark.parametrize("host", HOSTS)
def test_an_infeasible_case_is_recorded_and_the_rest_go_on(host):
    study = studies.sweep(network(host, local=10.0), [1, 2], exact=True)
    assert study.table()["outcome"].tolist() == ["infeasible", "optimal", "infeasible"]
    assert study.data["lmp"].sel(case="J=0").isnull().all()
    assert study.table("settlement")["percent_of_base"].isna().all()
    assert all(isinstance(study.table(name), pd.DataFrame) for name in study.tables)
    with pytest.raises(pps.InputError, match="infeasible"):
        study.result("J=0")


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
def test_load_levels_have_the_merit_order_as_their_floor(host):
    study = studies.load_levels(network(host), [0.5, 2, 4])
    # Unswitched, a sends at most 90 MW; switched, 200; with no limits, its whole 300.
    expected = [750, 750, 750, np.nan, 2000 + 5000, 3000, np.nan, np.nan, np.nan]
    assert list(costs(study).values()) == pytest.approx(expected, nan_ok=True)
    assert_books_close(study)


@pytest.mark.parametrize("host", HOSTS)
def test_scaled_costs_touch_only_the_chosen_generator(host):
    study = studies.generator_costs(network(host), [dear_generator(host)], [0.5], [1])
    assert list(costs(study).values()) == pytest.approx([900 + 60 * 25, 1500])
    with pytest.raises(pps.InputError, match="not a generator"):
        studies.generator_costs(network(host), [line(host, "ab")])


def test_piecewise_costs_and_impedances_follow_the_variants():
    pp = pytest.importorskip("pandapower")
    net = network("pandapower")
    net.poly_cost = net.poly_cost.iloc[:1]
    pp.create_pwl_cost(net, 0, "gen", [[0, 20, 40], [20, 200, 60]])
    halved = studies.generator_costs(net, [("gen", 0)], [0.5], [0])
    assert halved.table()["cost"].item() == pytest.approx(900 + 20 * 20 + 40 * 30)
    assert net.pwl_cost.at[0, "points"][0][2] == 40
    limited = copy.deepcopy(net)
    limited.line = limited.line.iloc[:2]
    pp.create_impedance(limited, 0, 2, 0.0, 0.06, sn_mva=60)
    assert list(costs(studies.load_levels(limited, [1], max_open=0)).values())[::2] == pytest.approx(
        [4100, 1500]
    )


@pytest.mark.slow
def test_time_series_follow_the_variants():
    net = network("pypsa")
    net.set_snapshots(range(2))
    net.loads_t.p_set["town"] = [50.0, 75.0]
    net.generators_t.marginal_cost["dear"] = [50.0, 80.0]
    net.lines_t.s_max_pu["ac"] = [1.0, 0.5]
    assert list(costs(studies.load_levels(net, [2])).values()) == pytest.approx(
        [1400 + 450 + 105 * 80, 2500, 2500]
    )
    halved = studies.generator_costs(net, [("Generator", "dear")], [0.5], [0])
    assert halved.table()["cost"].item() == pytest.approx(500 + 450 + 30 * 40)


def test_pypsa_piecewise_costs_are_scaled():
    pytest.importorskip("pypsa", minversion="1.4")
    net = network("pypsa")
    net.add("Generator", "stepped", bus="c", p_nom=40.0, marginal_cost={0.0: 0.0, 0.5: 20.0, 1.0: 60.0})
    halved = studies.generator_costs(net, [("Generator", "stepped")], [0.5], [0])
    assert halved.table()["cost"].item() == pytest.approx(900 + 20 * 10 + 20 * 30 + 20 * 50)


@pytest.mark.parametrize("host", HOSTS)
def test_the_angle_box_differs_from_a_limit_across_branches(host):
    # A line carries 1,000 MW/rad. The box allows 0.14 rad from end to end, the other 0.07 on each line.
    study = studies.angle_limits(
        network(host, lines={"ab": 200.0, "bc": 200.0, "cd": 200.0}), [0], limit=0.07
    )
    assert list(costs(study).values()) == pytest.approx([700 + 80 * 50] * 2)
    study = studies.angle_limits(network(host, lines={"ac": 200.0}), [0], limit=0.07)
    assert list(costs(study).values()) == pytest.approx([1400 + 10 * 50, 700 + 80 * 50])


def test_an_executor_gives_the_same_study():
    net = network(ANY_HOST)
    with ThreadPoolExecutor(2) as pool:
        study = studies.sweep(net, [1, None], executor=pool)
    assert costs(study) == pytest.approx({"J=0": 3900, "J=1": 1500, "unrestricted": 1500})


@pytest.mark.slow
@pytest.mark.parametrize("host", ["pandapower", "pypsa"])
def test_local_processes_solve_the_cases_and_send_back_whole_results(host, monkeypatch):
    # A worker imports the package afresh, so this stops only a case that is solved here.
    monkeypatch.setattr(entry, "run_ots", lambda *_, **__: pytest.fail("solved in the caller's process"))
    net = network(host)
    study = studies.sweep(net, [1], executor=2)
    assert costs(study) == pytest.approx({"J=0": 3900, "J=1": 1500})
    assert study.result("J=1").opened == [line(host, "ac")]
    assert_books_close(study)
    assert pps.check_security(net, study.result("J=1")).new_bridges


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: studies.sweep(net, 3), "budgets must be a list"),
        (lambda net: studies.sweep(net, [-1]), "whole number"),
        (lambda net: studies.sweep(net, max_open=2), "sets max_open itself"),
        (lambda net: studies.sweep(net, time_limt=2), "time_limit"),
        (lambda net: studies.sweep("case.m"), "read_network"),
        (lambda net: studies.load_levels(net, [0]), "above 0"),
        (lambda net: studies.sequential(net, [1.5]), "whole number"),
        (lambda net: studies.alternatives(net, topology="per_snapshot"), "one topology"),
        (lambda net: studies.stopping_times(net, [1], ac_check=True), "check_ac"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(pps.InputError, match=message):
        call(network(ANY_HOST))
