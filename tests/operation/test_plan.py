"""The order of actions, against brute force; and how plans and checks learn what a result was made with."""

import itertools
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from operation.small_grids import Branch, Case, acted, cost_of, outages_of, random_case

import pp_switching as pps
from pp_switching.core.clock import Clock
from pp_switching.operation.plan import order_actions

pytestmark = pytest.mark.filterwarnings("ignore:n.optimize")


def weak_twins(local=40.0):
    """With one of the two weak lines open, the other carries a larger share: 40 MW get through, not 60."""
    branches = [Branch(0, 1, 10, 200), Branch(0, 1, 10, 20), Branch(0, 1, 10, 20)]
    return Case([0, 100], [(0, 200, 10), (1, local, 50)], branches)


def labels(branches):
    return [int(label) for _, label in branches]


@pytest.mark.slow
def test_every_step_is_what_the_host_and_brute_force_give(host):
    case = random_case(6, ties=1)
    net, ties = host.build(case), [host.element(case, index) for index in case.ties]
    conditions = {"outages": outages_of(case), "rating": 1.5}
    options = {"contingencies": "n-1-meshed", "emergency_rating": 1.5}
    result = pps.run_ots(net, closable=ties, max_open=3, **options)
    plan = pps.switching_plan(net, result)
    assert set(labels(plan.steps["branch"])) == acted(result)
    assert set(plan.steps["action"]) == {"open", "close"}
    assert (plan.together, plan.proven) == ([], True)

    done, before = set(), pps.evaluate(host.build(case), **options)
    limits = np.array([branch.limit for branch in case.branches])
    for row in plan.steps.itertuples():
        (index,) = labels([row.branch])
        options_left = [cost_of(case, case.closed ^ (done | {i}), **conditions) for i in acted(result) - done]
        done.add(index)
        assert row.cost == pytest.approx(cost_of(case, case.closed ^ done, **conditions))
        assert row.cost == pytest.approx(min(options_left))
        assert row.savings == pytest.approx(1 - row.cost / result.base_cost)

        state = host.build(case)
        opened, closed = (
            [host.element(case, i) for i in part] for part in (done & case.closed, done - case.closed)
        )
        after = pps.evaluate(state, opened, closed=closed, **options)
        pps.apply(state, after)
        loading = 100 * np.abs(host.flows(case, state)) / limits
        assert row.loading == pytest.approx(loading.max())
        assert loading[int(row.worst_branch[1])] == pytest.approx(loading.max())
        angle = (after if row.action == "open" else before).data["angle"].to_numpy()[0]
        branch = case.branches[index]
        assert row.angle == pytest.approx(math.degrees(abs(angle[branch.start] - angle[branch.end])))
        change = (after.data["power"] - before.data["power"]).to_numpy()[0]
        moves = plan.redispatch[plan.redispatch["step"] == row.step]
        assert moves["change"].tolist() == pytest.approx(change[np.abs(change) > 1e-6].tolist())
        assert row.redispatch == pytest.approx(change[change > 0].sum())
        before = after

    pps.apply(net, result)
    assert pps.switching_plan(net, result).steps["cost"].tolist() == pytest.approx(
        plan.steps["cost"].tolist()
    )


@pytest.mark.slow
@pytest.mark.both_hosts
def test_steps_that_must_go_together(host):
    case = weak_twins()
    assert cost_of(case, {0, 1}) == math.inf
    net = host.build(case)
    plan = pps.switching_plan(net, pps.run_ots(net))
    assert [labels(group) for group in plan.together] == [[1, 2]]
    assert plan.steps["step"].tolist() == [1, 1]
    assert plan.steps["angle"].tolist() == pytest.approx([math.degrees(0.1)] * 2)
    assert "must go together" in str(plan)


def test_a_step_may_cost_money_and_need_its_redispatch_first(host):
    net = host.build(weak_twins(local=100))
    steps = pps.switching_plan(net, pps.run_ots(net)).steps
    assert steps["cost"].tolist() == pytest.approx([3400, 1000])
    assert steps["savings"][0] == pytest.approx(1 - 3400 / 2600)
    assert steps["loading_before_redispatch"].tolist() == pytest.approx([150, 20])


def test_outages_decide_what_must_go_together(pandapower_host):
    branches = [Branch(0, 1, 10, 200), Branch(0, 1, 10, 20), Branch(0, 1, 10, 200, closed=False)]
    case = Case([0, 100], [(0, 200, 10), (1, 60, 50)], branches)
    net = pandapower_host.build(case)
    result = pps.run_ots(net, closable=[("line", 2)], contingencies="n-1-meshed")
    plan = pps.switching_plan(net, result)
    assert math.isnan(result.base_cost)
    assert plan.steps["action"].tolist() == ["close", "open"]
    assert plan.steps["savings"].isna().all()
    assert plan.redispatch.query("step == 1")["power"].tolist() == pytest.approx([40, 60])


def test_the_angle_across_a_transformers_breaker_is_without_its_shift(host):
    branches = [Branch(0, 1, 10, 200, shift=150), Branch(0, 1, 10, 20, shift=150)]
    net = host.build(Case([0, 100], [(0, 200, 10), (1, 200, 50)], branches))
    assert pps.switching_plan(net, pps.run_ots(net)).steps["angle"][0] == pytest.approx(math.degrees(0.1))


def test_no_switching_needs_no_steps(pandapower_host):
    net = pandapower_host.build(weak_twins())
    plan = pps.switching_plan(net, pps.run_ots(net, max_open=0))
    assert (plan.steps.empty, plan.redispatch.empty, plan.together) == (True, True, [])
    assert str(plan) == "Switching plan: 0 actions"


@pytest.mark.slow
def test_constraints_of_extra_functionality_hold_on_the_way(pypsa_host):
    def little_local_power(network, snapshots):
        network.model.add_constraints(network.model["Generator-p"].sel(name="g1") <= 40, name="little")

    net = pypsa_host.build(weak_twins(local=100))
    result = pps.run_ots(net, extra_functionality=little_local_power)
    assert len(pps.switching_plan(net, result).together) == 1
    with pytest.raises(pps.InputError, match="constraints of your own"):
        pps.switching_plan(net, pickle.loads(pickle.dumps(result)))


def test_constraints_added_to_the_model_hold_on_the_way(host):
    case = weak_twins(local=100)
    net = host.build(case)
    built = pps.build_model(net)
    first, second = (built.status(host.element(case, index)) for index in (1, 2))
    built.model.add_constraints(second - first <= 0, name="second_opens_first")
    result = built.solve()
    pps.apply(net, result)
    assert labels(pps.switching_plan(net, result).steps["branch"]) == [2, 1]
    assert pps.check_ac(net, result).passed


@pytest.mark.slow
def test_a_plan_holds_in_every_snapshot_or_is_for_one(pypsa_host):
    net = pypsa_host.build(weak_twins())
    net.set_snapshots(["peak", "day", "night"])
    net.loads_t.p_set = net.get_switchable_as_dense("Load", "p_set").mul([1.0, 0.7, 0.3], axis=0)
    assert len(pps.switching_plan(net, pps.run_ots(net)).together) == 1
    result = pps.run_ots(net, snapshots=["day", "night"])
    assert pps.switching_plan(net, result).together == []
    with pytest.raises(pps.InputError, match="one topology"):
        pps.switching_plan(net, result, snapshot="day")

    result = pps.run_ots(net, topology="per_snapshot", change_cost=1.0, initial_open=[])
    assert net.lines_t.status.loc["peak"].tolist() == [1, 0, 0]
    assert len(pps.switching_plan(net, result, snapshot="peak").together) == 1
    assert pps.switching_plan(net, result, snapshot="day").together == []
    with pytest.raises(pps.InputError, match="no snapshot 'noon'"):
        pps.switching_plan(net, result, snapshot="noon")


@pytest.mark.slow
def test_each_step_commits_units_anew(pypsa_host):
    net = pypsa_host.build(weak_twins(local=100))
    net.generators.loc["g1", ["committable", "p_min_pu", "stand_by_cost"]] = True, 0.5, 7.0
    result = pps.run_ots(net, ac_check=True)
    assert pps.switching_plan(net, result).steps["cost"].tolist() == pytest.approx([3407, 1000])


@pytest.mark.parametrize("call", ["check_ac", "check_security", "switching_plan"])
def test_another_network_is_refused(pandapower_host, call):
    case, check = weak_twins(), getattr(pps, call)
    net = pandapower_host.build(case)
    result = pps.run_ots(net)
    for other, words in (
        (replace(case, demand=[0, 90]), "now costs 900.00, not 1,000.00"),
        (case.with_branch(1, limit=25), "line 1 has another limit"),
        (case.with_branch(0, closed=False), "line 0 is in service in only one"),
    ):
        with pytest.raises(pps.InputError, match=words):
            check(pandapower_host.build(other), result)
    with pytest.raises(pps.InputError, match="does not record"):
        check(net, replace(result, options=None))
    with pytest.raises(pps.InputError, match="not list"):
        check(net, result.opened)


@pytest.mark.parametrize("seed", range(20))
def test_no_order_has_more_steps(seed):
    rng, actions = np.random.default_rng(seed), range(5)
    states = [frozenset(part) for size in range(6) for part in itertools.combinations(actions, size)]
    costs = {state: rng.random() if rng.random() < 0.3 or len(state) == 5 else math.inf for state in states}
    most = max(
        sum(costs[frozenset(order[:end])] < math.inf for end in range(1, 6))
        for order in itertools.permutations(actions)
    )
    for clock in (Clock(), Clock(0.0)):
        steps, proven = order_actions(actions, costs.__getitem__, clock)
        reached = list(itertools.accumulate(map(frozenset, steps), frozenset.union))
        assert reached[-1] == set(actions)
        assert all(costs[state] < math.inf for state in reached)
        assert proven or clock.expired
        assert len(steps) == most or not proven
