"""Each objective works with the other options, or the pair is refused by name."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scheduled import Question, close_to, indices, network, random_case

import pp_switching as pps

LOST = ((("branch", 0),), (("branch", 7),), (("unit", 2),), (("bus", 5),))
KINDS = {
    "priced cost": {"price": 150.0},
    "redispatch": {"objective": "redispatch", "price": 45.0},
    "overload": {"objective": "overload"},
}


def question_of(kind, seed=4, snapshots=1):
    return Question(
        random_case(seed, ["prices", "shift"], snapshots), contingencies=LOST, rating=1.2, **KINDS[kind]
    )


def run(question, host="pandapower", **more):
    return pps.run_ots(network(host, question), **question.options(host) | {"mip_gap": 1e-7} | more)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_rules_on_switching(kind):
    question = question_of(kind)
    values = question.values(2)
    assert run(question, exact_open=2).cost == close_to(min(v for own, v in values.items() if len(own) == 2))
    charge = 0.6 * (question.best(0) - question.best(1))
    result = run(question, max_open=2, switching_cost=charge)
    assert result.cost + result.switching_cost == close_to(
        min(v + charge * len(own) for own, v in values.items())
    )
    result = run(question, max_open=2, switchable=[("line", 1), ("line", 8), ("line", 9)])
    assert result.cost == close_to(min(v for own, v in values.items() if set(own) <= {1, 8, 9}))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["search", "sequential"])
def test_methods_without_a_proof(kind, method):
    question = question_of(kind)
    result = run(question, max_open=2, method=method, work_limit=300)
    assert result.cost == close_to(question.value(indices(result.opened)))
    assert result.bound - 1e-5 <= question.best(2) <= result.cost + 1e-5 <= question.best(1) + 2e-5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("limit", ["angle_limit", "angle_diff_limit", "reclose_angle_limit"])
@pytest.mark.slow
def test_angle_limits_stay_hard(kind, limit):
    """Against the MILP, with a limit that the best topology without it breaks."""
    question = replace(question_of(kind), contingencies=())
    free = run(question, max_open=2)
    data = free.data.isel(snapshot=0)
    across = np.abs(data["angle_difference"].to_numpy())
    spans = {
        "angle_limit": np.ptp(data["angle"].to_numpy()) / 2,
        "angle_diff_limit": across[data["status"]].max(),
        "reclose_angle_limit": np.abs(data["angle_difference"] - data["shift"])[~data["status"]].max().item(),
    }
    options = question.options("pandapower") | {"max_open": 2, limit: 0.93 * spans[limit]}
    model = pps.build_model(network("pandapower", question), **options).model
    if model.solve("highs", output_flag=False, mip_rel_gap=1e-9)[1] == "infeasible":
        with pytest.raises(pps.InfeasibleError):
            run(question, **options)
    else:
        assert run(question, **options).cost == close_to(model.objective.value)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_topology_for_each_snapshot(kind):
    question = question_of(kind, snapshots=2)
    case, alone = question.case, []
    for snapshot, weight in enumerate(case.weights):
        units = tuple(replace(unit, set_point=(unit.set_point[snapshot],)) for unit in case.units)
        alone.append(replace(question, case=replace(case, units=units, weights=(weight,))))
    result = run(question, "pypsa", max_open=1, topology="per_snapshot")
    assert result.cost == close_to(sum(own.best(1) for own in alone))
    assert result.frontier["cost"].min() == close_to(result.cost)
    result = run(question, "pypsa", max_open=1, topology="per_snapshot", change_cost=1.0)
    pairs = itertools.product(*(own.values(1).items() for own in alone))
    best = min(first + second + len(a) + len(set(a) ^ set(b)) for (a, first), (b, second) in pairs)
    assert result.cost + result.switching_cost == close_to(best)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_the_ac_check_and_the_plan(kind):
    question = question_of(kind)
    net = network("pandapower", question)
    result = pps.run_ots(net, max_open=2, ac_check=True, **question.options("pandapower"))
    assert result.cost == close_to(question.value(indices(result.opened)))
    result = pps.run_ots(net, max_open=2, **question.options("pandapower"))
    steps = pps.switching_plan(net, result).steps
    assert steps["cost"].iloc[-1] == close_to(result.cost)


@pytest.mark.parametrize(
    "options",
    [
        {"keep_savings": 0.9, "exact_open": 1},
        {"keep_savings": 0.0, "ac_check": True},
        {"overload_cost": 10, "transmission_losses": 2},
        {"overload_cost": 10, "objective": "overload"},
        {"objective": "redispatch", "transmission_losses": 2},
        {"keep_savings": 95},
        {"overload_cost": 0},
        {"new_bridges": "no"},
        {"objective": "overloads"},
    ],
    ids=str,
)
def test_what_does_not_work_is_refused_by_name(options):
    with pytest.raises(pps.InputError) as error:
        pps.run_ots(network("pandapower", question_of("overload")), **options)
    assert all(name in str(error.value) for name in options)


def test_no_losses_go_with_priced_limits():
    question = question_of("priced cost")
    assert run(question, max_open=0, transmission_losses=0).cost == close_to(question.value())
