"""Bridges, single circuits, the slack and the operator's terms, against a power flow for each outage."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scheduled
from scheduled import Branch, Question, Unit, close_to

import pp_switching as pps


def radial_case(seed, features=(), snapshots=1):
    """The spur goes on to a bus with a load, a tie leads back from there, and lines have several circuits."""
    case = scheduled.random_case(seed, features, snapshots)
    branches = (
        *case.branches,
        Branch(5, 6, 12.0, 70.0),
        *[Branch(6, 4, 9.0, 60.0, closed=False)] * ("loop" in features),
    )
    case = replace(
        case, buses=7, branches=branches, units=(*case.units, Unit("load", 6, (-18.0,) * snapshots))
    )
    return case.with_branch(0, circuits=2).with_branch(10, circuits=3 if seed % 2 else 1)


def solve(host, question, **options):
    return pps.run_ots(scheduled.network(host, question), **question.options(host) | options)


@pytest.mark.parametrize(
    ("host", "seed", "features", "terms", "method"),
    [
        ("pandapower", 0, ("weights",), {"objective": "overload"}, "auto"),
        ("pandapower", 1, ("loop", "shift"), {"objective": "overload"}, "search"),
        ("pandapower", 2, ("loop",), {"price": 150.0, "rating": 1.1}, "exact"),
        ("pandapower", 3, ("coupler", "prices"), {"objective": "redispatch", "price": 45.0}, "exact"),
        ("pypsa", 5, ("loop",), {"price": 150.0}, "auto"),
    ],
)
def test_two_actions_equal_enumeration(host, seed, features, terms, method):
    case = radial_case(seed, features, snapshots=1 + (host == "pypsa"))
    question = Question(case, contingencies=case.every_outage(), **terms)
    result = solve(host, question, max_open=2, method=method, mip_gap=1e-8)
    assert result.base_cost == close_to(question.value())
    assert result.cost == close_to(question.best(2))
    assert result.bound <= result.cost + 1e-6


def test_hard_ratings_after_the_loss_of_a_circuit_equal_enumeration():
    cases = (radial_case(seed) for seed in range(50))
    questions = (Question(case, contingencies=case.every_outage(), rating=3.0) for case in cases)
    question = next(question for question in questions if question.value() < math.inf)
    result = solve("pandapower", question, max_open=1, method="exact", mip_gap=1e-8)
    assert (result.base_cost, result.cost) == (close_to(question.value()), close_to(question.best(1)))


def test_the_load_that_an_outage_cuts_off_is_reported():
    case = radial_case(0)
    question = Question(case, "overload", case.every_outage())
    net = scheduled.network("pandapower", question)
    result = pps.evaluate(net, **question.options("pandapower"))
    at_five = -next(unit for unit in case.units if (unit.kind, unit.bus) == ("load", 5)).set_point[0]
    expected = {("line", 5): close_to(at_five + 18), ("line", 10): close_to(18)}
    assert dict(zip(result.lost_load["outage"], result.lost_load["load"], strict=True)) == expected
    check = pps.check_security(net, result)
    assert dict(zip(check.lost_load["outage"], check.lost_load["switched"], strict=True)) == expected
    assert (check.bridges, check.new_bridges, check.summary.at["switched", "outages"]) == ([], [], 11)


def excesses(question, switched):
    """(states, branches) MW beyond the ratings: with all in, and after each contingency."""
    p = np.append(question.case.set_points()[0], 1.0)
    return np.array([np.abs(flows @ p) - limits for flows, limits in question._states(switched)])


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_no_action_overloads_a_sound_branch_unless_that_is_allowed(method):
    def harmless(question):
        sound = excesses(question, ()).max(axis=0) <= 0
        values = question.values(2).items()
        return min(value for switched, value in values if (excesses(question, switched)[:, sound] <= 0).all())

    cases = (radial_case(seed) for seed in range(50))
    questions = (Question(case, "overload", case.every_outage(), rating=1.3) for case in cases)
    question = next(one for one in questions if one.best(2) + 1 < harmless(one) < one.value() - 1)
    result = solve("pandapower", question, max_open=2, allow_new_overloads=False, method=method, mip_gap=1e-8)
    assert result.cost == close_to(harmless(question))
    assert (result.overloads["before"] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("by_pair", [False, True])
def test_only_what_is_monitored_is_relieved_and_nothing_else_gets_worse(by_pair):
    def least(question):
        before = excesses(question, ())
        state, branch = np.unravel_index(before[1:].argmax(), before[1:].shape)
        relieved = np.zeros(before.shape, dtype=bool)
        relieved[state + 1 if by_pair else slice(None), branch] = True
        values = [
            max(after[relieved].max(), 0.0)
            for after in (excesses(question, switched) for switched in question.values(2))
            if (after <= np.maximum(before, 0.0) + 1e-6)[~relieved].all()
        ]
        return min(values), before.max(where=relieved, initial=0.0), int(state), int(branch)

    cases = (radial_case(2 * seed).with_branch(0, circuits=1) for seed in range(200))
    questions = (Question(case, "overload", case.every_outage()) for case in cases)
    question = next(one for one in questions if least(one)[0] < least(one)[1] - 1)
    best, before, state, branch = least(question)
    monitored = [(("line", branch), ("line", state)) if by_pair else ("line", branch)]
    result = solve("pandapower", question, max_open=2, allow_new_overloads=False, monitored=monitored)
    assert (result.base_cost, result.cost) == (close_to(before), close_to(best))


@pytest.mark.parametrize("host", scheduled.BOTH)
@pytest.mark.parametrize("terms", [{"objective": "overload"}, {"objective": "cost"}], ids=["priced", "hard"])
def test_a_rating_factor_is_the_same_as_scaled_ratings(host, terms):
    case = scheduled.random_case(4)
    scaled = replace(case, branches=tuple(replace(one, limit=1.6 * one.limit) for one in case.branches))
    result = solve(host, Question(case, **terms), max_open=1, rating_factor=1.6)
    question = Question(scaled, **terms)
    assert (result.base_cost, result.cost) == (close_to(question.value()), close_to(question.best(1)))
    if terms["objective"] == "cost":
        plain = solve(host, question, max_open=1)
        assert result.data["flowgate_price"].max() > 1
        assert result.data["flowgate_price"].to_numpy() == close_to(plain.data["flowgate_price"].to_numpy())


def test_a_standing_overload_may_stay_with_a_share_of_its_rating():
    case = radial_case(2).with_branch(0, circuits=1)
    question = Question(case, "overload", case.every_outage())
    flow = np.abs(case.flows() @ np.append(case.set_points()[0], 1.0))
    limits = np.where(flow > 0.95 * case.limits, flow + 0.02 * case.limits, 0.95 * case.limits)
    branches = tuple(replace(one, limit=limit) for one, limit in zip(case.branches, limits, strict=True))
    result = solve("pandapower", question, max_open=0, rating_factor=0.95, tolerate_existing=0.02)
    assert (flow > case.limits).any()
    assert result.cost == close_to(replace(question, case=replace(case, branches=branches)).value())


def three_plants(host):
    """The slack hangs on one line. Plants of 100 and 300 MW run at 90 and 60, and the town takes 250."""
    branches = [Branch(0, 3, 10.0, 1.0), Branch(1, 3, 10.0, 1.0), Branch(2, 3, 10.0, 1.0)]
    units = [
        Unit("gen", bus, (power,), 0.0, most)
        for bus, power, most in [(0, 0, 400), (1, 90, 100), (2, 60, 300)]
    ]
    case = scheduled.Case(4, tuple(branches), (*units, Unit("load", 3, (-250.0,))))
    return case, scheduled.build(host, case)


@pytest.mark.parametrize("host", scheduled.BOTH)
def test_a_distributed_slack_shares_by_capacity_within_the_limits(host):
    case, net = three_plants(host)
    lost = [scheduled.element(host, case, ("branch", 0))]
    result = pps.evaluate(net, objective="overload", contingencies=lost, distributed_slack=True)
    # Of the 100 MW that are lacking, the small plant can take 10, and the others share the rest as 4 to 3.
    assert result.data["flow"].to_numpy()[0] == close_to([360 / 7, 100, 60 + 270 / 7])
    assert result.data["worst_flow"].to_numpy()[0, 1:] == close_to([100, 150])


def test_the_generators_make_up_for_the_only_slack():
    _, net = three_plants("pandapower")
    result = pps.evaluate(net, objective="overload", contingencies=[("line", 0)])
    assert result.data["worst_flow"].to_numpy()[0] == close_to([100, 90 + 25, 60 + 75])
    assert result.lost_load.empty


def test_all_the_faults_of_a_list_are_named_at_once():
    _, net = three_plants("pandapower")
    with pytest.raises(pps.InputError, match=r"\('line', 7\), \('gen', 9\), which are unknown"):
        pps.evaluate(net, objective="overload", contingencies=[("line", 7), ("line", 0), ("gen", 9)])
    with pytest.raises(pps.InputError, match="monitored names the loss of line 2"):
        pps.run_ots(
            net, objective="overload", contingencies=[("line", 0)], monitored=[(("line", 1), ("line", 2))]
        )
    with pytest.raises(
        pps.InputError, match='tolerate_existing does not work together with objective="cost"'
    ):
        pps.run_ots(net, tolerate_existing=0.02)
