"""check_ac and the option ac_check, against the hosts' AC power flows run by hand."""

import json
import math
import pickle
import signal
from dataclasses import replace

import numpy as np
import pytest
from operation.small_grids import Branch, Case, acted, all_costs, random_case

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings("ignore:n.optimize")


def by_hand(host, case, actions):
    """The result of one topology, with voltages, loadings and losses from the host."""
    net = host.build(case)
    result = pps.evaluate(net, [host.element(case, index) for index in actions])
    pps.apply(net, result)
    return result, *host.ac(case, net)


def two_feeders(least_voltage=0.97):
    """Opening the weak line of either feeder saves money, but bus 1 needs its own to hold the voltage."""
    branches = [Branch(0, 1, 10, 200), Branch(0, 1, 10, 30), Branch(0, 2, 10, 200), Branch(0, 2, 10, 40)]
    generators = [(0, 500, 10), (1, 100, 50), (2, 100, 50)]
    return Case([0, 100, 100], generators, branches, 0.1, {1: 30.0}, least_voltage)


@pytest.mark.slow
@pytest.mark.both_hosts
def test_figures_are_those_of_the_hosts_power_flow(host):
    case = two_feeders()
    net = host.build(case)
    result = pps.run_ots(net)
    check = pps.check_ac(net, result)
    assert acted(result) == {1, 3}
    assert check.converged
    assert not check.passed

    totals = []
    for side, actions in (("unswitched", []), ("switched", [1, 3])):
        own, voltage, loading, loss = by_hand(host, case, actions)
        lmp = own.data["lmp"].to_numpy()[0]
        totals.append(own.cost + loss @ [(lmp[row.start] + lmp[row.end]) / 2 for row in case.branches])
        expected = {
            "min_voltage": voltage.min(),
            "max_loading": loading.max(),
            "overloads": (loading > 100).sum(),
            "voltage_violations": (voltage < 0.97).sum(),
            "losses": loss.sum(),
            "total_cost": totals[-1],
        }
        assert check.summary.loc[side, list(expected)].to_dict() == pytest.approx(expected, rel=1e-6)
    assert check.net_savings == pytest.approx(1 - totals[1] / totals[0])
    assert check.net_savings < check.savings == result.savings
    found = {(row.kind, int(row.element[1]), row.change) for row in check.violations.itertuples()}
    assert found == {("undervoltage", 1, "new"), ("overload", 1, "resolved"), ("overload", 3, "resolved")}
    assert "new undervoltage" in str(check)
    assert pps.check_ac(net, result, voltage_tolerance=0.02).passed

    pps.apply(net, result)
    assert pps.check_ac(net, result).violations.equals(check.violations)


def test_old_violations_pass_unless_they_grow(host):
    case = two_feeders(least_voltage=0.99)
    net = host.build(case)
    check = pps.check_ac(net, pps.evaluate(net, [host.element(case, 1)]))
    changes = {(row.kind, int(row.element[1])): row.change for row in check.violations.itertuples()}
    assert (changes["undervoltage", 1], changes["overload", 3], check.passed) == ("worse", "existing", False)
    assert pps.check_ac(net, pps.evaluate(net)).passed


@pytest.mark.slow
@pytest.mark.both_hosts
def test_a_dc_optimum_that_fails_in_ac_gives_way_to_one_that_passes(host):
    case = two_feeders()
    net = host.build(case)
    result = pps.run_ots(net, ac_check=True)
    costs, report = all_costs(case, 2), result.stats["ac_check"]
    assert acted(result) == {3}
    assert (result.cost, result.base_cost) == pytest.approx((costs[frozenset({3})], costs[frozenset()]))
    assert (result.status, result.bound) == ("feasible", pytest.approx(min(costs.values())))
    assert by_hand(host, case, [1, 3])[1].min() < 0.97 < by_hand(host, case, [3])[1].min()
    assert pps.check_ac(net, result).passed

    assert json.loads(json.dumps(report)) == report
    assert [{int(label) for _, label in row["opened"]} for row in report["rejected"]] == [{1, 3}, {1}]
    assert all("undervoltage" in row["reasons"][0] for row in report["rejected"])
    written = net.res_line.in_service if hasattr(net, "res_line") else net.lines_t.status.iloc[0]
    assert written.astype(bool).tolist() == [True, True, True, False]


def test_an_optimum_that_passes_stays_optimal(host):
    result = pps.run_ots(host.build(two_feeders()), ac_check={"voltage_tolerance": 0.02})
    assert (acted(result), result.status, result.stats["ac_check"]["rejected"]) == ({1, 3}, "optimal", [])


@pytest.mark.slow
def test_falls_back_to_no_switching_where_the_power_flow_diverges(host):
    branches = [Branch(0, 1, 90, 200), Branch(0, 1, 10, 60)]
    case = Case([0, 100], [(0, 500, 10), (1, 100, 50)], branches)
    net = host.build(case)
    check = pps.check_ac(net, pps.run_ots(net))
    assert (check.converged, check.passed, check.violations.empty) == (False, False, True)
    assert check.summary.loc["switched", ["overloads", "losses", "total_cost"]].isna().all()
    assert math.isnan(check.net_savings)
    result = pps.run_ots(net, ac_check=True)
    assert (result.opened, result.cost, result.status) == ([], result.base_cost, "feasible")
    assert "no convergence" in result.stats["ac_check"]["rejected"][0]["reasons"][0]
    with pytest.raises(pps.NoSolutionError, match="not allowed"):
        pps.run_ots(net, ac_check=True, exact_open=1, switchable=[host.element(case, 1)])


def test_a_line_without_a_limit_still_has_its_rating(pandapower_host):
    net = pandapower_host.build(two_feeders(least_voltage=0.0).with_branch(0, limit=90))
    net.line.loc[0, "max_loading_percent"] = np.nan
    result = pps.run_ots(net, ac_check=True)
    assert acted(result) == {3}
    assert "new overload of line 0" in result.stats["ac_check"]["rejected"][0]["reasons"][0]


def test_a_grid_that_never_converges_is_not_switched_in_silence(pandapower_host):
    net = pandapower_host.build(replace(two_feeders(), reactive={1: 3000.0}))
    with pytest.warns(pps.SwitchingWarning, match="even without switching"):
        result = pps.run_ots(net, ac_check=True)
    assert (result.opened, result.stats["ac_check"]["converged"]) == ([], False)


def test_an_infeasible_unswitched_grid_is_compared_at_the_same_dispatch(host):
    case = Case([0, 100], [(0, 500, 10)], [Branch(0, 1, 10, 200), Branch(0, 1, 10, 30)], 0.1)
    net = host.build(case)
    check = pps.check_ac(net, pps.run_ots(net, ac_check=True))
    assert check.passed
    assert check.violations["change"].tolist() == ["resolved"]
    assert check.violations["unswitched"][0] == pytest.approx(100 * 50 / 30, rel=0.02)
    assert math.isnan(check.net_savings)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_no_cheaper_topology_passes(pandapower_host, seed):
    case = replace(
        random_case(seed, chords=2), resistance=0.1, reactive={1: 10.0, 4: 15.0}, least_voltage=0.97
    )
    result = pps.run_ots(pandapower_host.build(case), max_open=2, ac_check={"loading_tolerance": 3})
    _, voltage, loading, _ = by_hand(pandapower_host, case, [])
    least = np.where(voltage < 0.97, voltage - 0.002, 0.97)
    most = np.where(loading > 103, loading + 1, 103)
    for actions, cost in sorted(all_costs(case, 2).items(), key=lambda item: item[1]):
        _, voltage, loading, _ = by_hand(pandapower_host, case, actions)
        if (voltage >= least).all() and (loading <= most).all():
            assert result.cost == pytest.approx(cost)
            return
    pytest.fail("not switching always passes")


def test_ctrl_c_leaves_a_topology_that_passes(pandapower_host, monkeypatch):
    pp, calls = pandapower_host.module, []
    net, runpp = pandapower_host.build(two_feeders()), pp.runpp
    pps.check_ac(net, pps.evaluate(net))

    def interrupted(*arguments, **options):
        calls.append(runpp(*arguments, **options))
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(pp, "runpp", interrupted)
    result = pps.run_ots(net, ac_check=True)
    assert (result.opened, result.stats["interrupted"], len(calls)) == ([], True, 2)


def test_added_constraints_hold_in_the_fallback(host):
    case = two_feeders()
    built = pps.build_model(host.build(case), ac_check=True)
    first, second = (built.status(host.element(case, index)) for index in (1, 3))
    built.model.add_constraints(first - second == 0, name="both_or_neither")
    result = built.solve()
    assert (result.opened, len(result.stats["ac_check"]["rejected"])) == ([], 1)


@pytest.mark.slow
def test_only_the_snapshots_that_fail_lose_their_opening(pypsa_host):
    net = pypsa_host.build(two_feeders())
    net.set_snapshots(["heavy", "light"])
    net.loads_t.q_set = net.get_switchable_as_dense("Load", "q_set").mul([1.0, 0.0], axis=0)
    result = pps.run_ots(net, topology="per_snapshot", ac_check=True)
    assert net.lines_t.status.to_numpy().tolist() == [[1, 1, 1, 0], [1, 0, 1, 0]]
    assert pps.check_ac(net, result).passed
    check = pps.check_ac(net, pps.run_ots(net, snapshots=["heavy"]))
    assert set(check.violations["snapshot"]) == {"heavy"}


@pytest.mark.slow
def test_each_scenario_has_its_own_power_flow(pypsa_host):
    net = pypsa_host.build(two_feeders())
    net.set_scenarios({"heavy": 0.5, "light": 0.5})
    net.loads.loc[("light", "1"), "q_set"] = 0.0
    violations = pps.check_ac(net, pps.run_ots(net)).violations
    assert [snapshot[0] for snapshot in violations.query("change == 'new'")["snapshot"]] == ["heavy"]


def test_a_vector_group_does_not_break_the_power_flow(host):
    branches = [Branch(0, 1, 10, 200, shift=150), Branch(0, 1, 10, 20, shift=150)]
    net = host.build(Case([0, 100], [(0, 200, 10), (1, 200, 50)], branches))
    check = pps.check_ac(net, pps.run_ots(net))
    assert check.passed
    assert check.summary.at["switched", "max_loading"] == pytest.approx(50.25, abs=0.1)


def test_the_network_stays_as_it_is(pandapower_host):
    net = pandapower_host.build(two_feeders())
    result = pps.run_ots(net)
    before = pandapower_host.module.to_json(net)
    for call in (pps.check_ac, pps.check_security, pps.switching_plan):
        assert "<table" in call(net, pickle.loads(pickle.dumps(result)))._repr_html_()
    assert pandapower_host.module.to_json(net) == before


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("yes", "True, False or a dict"),
        ({"loading_tolerence": 1}, "Did you mean 'loading_tolerance'"),
        ({"voltage_tolerance": -1}, "at least 0"),
    ],
)
def test_bad_settings_are_refused(host, setting, words):
    with pytest.raises(pps.InputError, match=words):
        pps.run_ots(host.build(two_feeders()), ac_check=setting)


def test_evaluate_points_to_check_ac(pandapower_host):
    with pytest.raises(pps.InputError, match="check_ac"):
        pps.evaluate(pandapower_host.build(two_feeders()), ac_check=True)


@pytest.mark.slow
def test_lines_between_dc_buses_are_refused(pypsa_host):
    net = pypsa_host.build(two_feeders())
    net.buses["carrier"] = "DC"
    with pytest.raises(pps.InputError, match="between DC buses"):
        pps.check_ac(net, pps.run_ots(net))
