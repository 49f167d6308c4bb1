"""Prices where ratings may be passed, and the errors where they may not."""

from dataclasses import replace

import numpy as np
import pytest
from scheduled import BOTH, Question, Unit, by_branch, close_to, element, indices, network, random_case

import pp_switching as pps

STEP = 1e-3  # MW


def assert_between_slopes(price, value_with, weight):
    """At a kink, any price between the two slopes is right."""
    less, here, more = (value_with(step) / weight for step in (-STEP, 0.0, STEP))
    assert (here - less) / STEP - 1e-3 <= price <= (more - here) / STEP + 1e-3


def with_load(question, bus, snapshot, mw):
    """The slack's set-point stays, as a price is that of a change after scheduling."""
    case = question.case
    extra = np.eye(len(case.weights))[snapshot] * mw
    units = (*case.units, Unit("load", bus, tuple(-extra)))
    return replace(question, case=replace(case, units=units, unscheduled=tuple(extra)))


@pytest.mark.parametrize("host", BOTH)
@pytest.mark.parametrize("objective", ["cost", "redispatch"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_prices_equal_finite_differences(host, objective, seed):
    case = random_case(seed, ["prices", "shift"], 1 if host == "pandapower" else 2)
    lost = (*case.n_1(), (("unit", 2),), (("unit", 5),), (("bus", 4),), (("bus", 2),))
    question = Question(case, objective, lost, rating=1.1, price=30.0)
    result = pps.run_ots(network(host, question), max_open=1, **question.options(host))
    assert result.overload > 1
    switched, snapshot = indices(result.opened), len(case.weights) - 1
    weight = case.weights[snapshot]
    for bus, lmp in enumerate(result.data["lmp"].to_numpy()[snapshot]):
        assert_between_slopes(
            lmp, lambda mw, bus=bus: with_load(question, bus, snapshot, mw).value(switched), weight
        )
    prices = np.array(case.weights) @ by_branch(host, case, result, "flowgate_price")
    for index, (branch, price) in enumerate(zip(case.branches, prices, strict=True)):

        def with_rating(mw, index=index, branch=branch):
            return replace(question, case=case.with_branch(index, limit=branch.limit - mw)).value(switched)

        assert_between_slopes(price, with_rating, 1.0)


@pytest.mark.slow
def test_prices_with_quadratic_costs_equal_finite_differences():
    net = pytest.importorskip("pandapower.networks").case9()
    net.line["max_loading_percent"] = 35.0
    options = {"contingencies": [("line", 1), ("line", 4), ("gen", 0)], "overload_cost": 8.0}
    result = pps.evaluate(net, **options)
    assert result.overload > 1
    lmp, costs = net.res_bus.at[net.load.at[1, "bus"], "lam_p"], []
    for step in (-0.01, 0.02):
        net.load.loc[1, "p_mw"] += step
        costs.append(pps.evaluate(net, **options).cost)
    assert lmp == pytest.approx((costs[1] - costs[0]) / 0.02, rel=1e-3)


@pytest.mark.parametrize("host", BOTH)
def test_a_high_price_gives_the_answer_of_hard_limits(host):
    question = Question(random_case(1, ["shift"]))
    net = network(host, question)
    hard, priced = (pps.run_ots(net, max_open=1, overload_cost=price) for price in (None, 1e5))
    assert (priced.cost, priced.overload) == close_to((hard.cost, 0.0))
    assert priced.overloads.empty
    assert priced.data["lmp"].to_numpy() == close_to(hard.data["lmp"].to_numpy())
    assert priced.settlement.drop("overload_penalty").to_dict() == close_to(hard.settlement.to_dict())


@pytest.mark.slow
@pytest.mark.parametrize("host", BOTH)
@pytest.mark.parametrize("objective", ["cost", "redispatch"])
@pytest.mark.parametrize("max_open", [0, 1])
def test_hard_limits_that_cannot_be_met_name_the_branch_and_the_outage(host, objective, max_open):
    """Without its generator, the load at the end of the spur needs 30 MW more than the spur carries."""
    case = random_case(0)
    for index in range(len(case.branches)):
        case = case.with_branch(index, limit=20.0 if index == 5 else 900.0)
    case = case.with_unit(11, set_point=(-50.0,))
    question = Question(case, objective, (*case.n_1(), (("unit", 4),)))
    spur, unit = (" ".join(map(str, element(host, case, item))) for item in (("branch", 5), ("unit", 4)))
    with pytest.raises(
        pps.InfeasibleError, match=f"loss of {unit} overloads {spur} by 30.0 MW.*overload_cost"
    ):
        pps.run_ots(network(host, question), max_open=max_open, **question.options(host))
