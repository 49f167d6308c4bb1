"""The N-1 report, against outages taken in turn in the host's linear power flow."""

import json

import numpy as np
import pytest
from operation.small_grids import Branch, Case, acted, is_connected, outages_of, random_case
from study_networks import network, scheduled

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings("ignore:n.optimize")


def test_loadings_are_those_of_the_hosts_power_flow(host):
    case = random_case(4, shift=2.0, chords=2)
    net, unswitched = host.build(case), host.build(case)
    result = pps.run_ots(net, max_open=2)
    check = pps.check_security(net, result, "n-1-meshed", 1.1)
    pps.apply(net, result)
    pps.apply(unswitched, pps.evaluate(unswitched))
    limits = 1.1 * np.array([branch.limit for branch in case.branches])
    closed = case.closed - acted(result)
    cutting = [lost for lost in outages_of(case) if not is_connected(case, closed - {lost})]
    assert cutting
    assert sorted(int(label) for _, label in check.new_bridges) == cutting
    assert check.bridges == [host.element(case, 5)]
    assert not check.secure

    for side, solved, outages in (
        ("unswitched", unswitched, outages_of(case)),
        ("switched", net, (closed & set(outages_of(case))) - set(cutting)),
    ):
        loading = {lost: 100 * np.abs(host.flows(case, solved, lost)) / limits for lost in outages}
        over = {(lost, at) for lost in outages for at in np.flatnonzero(loading[lost] > 100.001)}
        listed = {
            (int(row.outage[1]), int(row.branch[1])): getattr(row, side)
            for row in check.violations.dropna(subset=side).itertuples()
        }
        assert over
        assert {pair for pair in over if pair[0] not in cutting} <= set(listed)
        assert listed == pytest.approx({(lost, at): loading[lost][at] for lost, at in listed}, abs=1e-5)
        assert check.summary.at[side, "overloads"] == len(over)
        assert check.summary.at[side, "max_loading"] == pytest.approx(np.max(list(loading.values())))
    assert pps.check_security(net, result, "n-1-meshed", 1.1).violations.equals(check.violations)


def test_by_default_a_secure_result_is_checked_as_it_was_made(host):
    case = random_case(0)
    net = host.build(case)
    rating = {host.element(case, index): 1.3 for index in range(len(case.branches))}
    result = pps.run_ots(net, contingencies="n-1-meshed", emergency_rating=rating, max_open=2)
    result.stats["options"] = json.loads(json.dumps(result.stats["options"]))
    check = pps.check_security(net, result)
    assert check.secure
    assert check.violations.empty
    assert check.summary["max_loading"].tolist() == pytest.approx([100, 100])
    assert "not secure" in str(pps.check_security(net, result, emergency_rating=1.0))
    assert pps.check_security(net, result, [host.element(case, 0)]).summary.at["unswitched", "outages"] == 1
    with pytest.raises(pps.InputError, match="contingencies names"):
        pps.check_security(net, result, [("line", 99)])


def test_changes_are_told_apart(host):
    case = Case([0, 90], [(0, 200, 10), (1, 200, 50)], [Branch(0, 1, 10, limit) for limit in (80, 80, 20)])
    net = host.build(case)
    violations = pps.check_security(net, pps.run_ots(net)).violations
    rows = [(int(row.outage[1]), int(row.branch[1]), row.change) for row in violations.itertuples()]
    assert rows == [(0, 1, "new"), (1, 0, "new"), (0, 2, "resolved"), (1, 2, "resolved")]
    assert violations["switched"].tolist() == pytest.approx([112.5, 112.5, 0, 0])


@pytest.mark.slow
def test_an_extendable_branch_has_the_capacity_that_was_chosen(pypsa_host):
    net = pypsa_host.build(Case([0, 90], [(0, 200, 10)], [Branch(0, 1, 10, 100), Branch(0, 1, 10, 1)]))
    net.lines.loc["1", ["s_nom_extendable", "capital_cost"]] = True, 1.0
    result = pps.evaluate(net)
    (row,) = pps.check_security(net, result).violations.itertuples()
    assert (row.limit, row.switched) == pytest.approx((45, 200))
    with pytest.raises(pps.InputError, match="Line 1 is extendable"):
        pps.switching_plan(net, result)


def test_other_terms_than_the_results():
    net = scheduled(network("pandapower"))
    pytest.importorskip("pandapower").create_gen(net, 1, 50.0, max_p_mw=100.0, name="middle")
    asked, terms = (
        {"objective": "overload", "rating_factor": 2.0},
        {"rating_factor": 0.5, "distributed_slack": True},
    )
    plain, lost = pps.evaluate(net, **asked), ["middle"]
    loading = pps.check_security(net, plain, lost, **terms).summary.at["switched", "max_loading"]
    # a makes up 300 / 500 of the 50 MW, and a-c takes two thirds of all that a sends.
    assert loading == pytest.approx(100 * (100 + 30) * 2 / 3 / 30)
    with pytest.raises(pps.InputError, match="cannot change angle_limit"):
        pps.check_security(net, plain, angle_limit=0.5)
