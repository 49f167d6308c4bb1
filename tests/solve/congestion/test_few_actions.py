"""The frontier, `keep_savings`, `new_bridges` and the table of actions."""

import functools
import itertools

import numpy as np
import pytest
from scheduled import BOTH, HOSTS, Question, close_to, indices, network, random_case

import pp_switching as pps

KINDS = {
    "cost": {},
    "priced cost": {"price": 150.0, "contingencies": ((("branch", 0),), (("unit", 2),)), "rating": 1.2},
    "redispatch": {"objective": "redispatch", "price": 45.0},
    "overload": {"objective": "overload", "contingencies": ((("branch", 0),), (("unit", 2),)), "rating": 1.2},
}
BUDGET = 3


@functools.cache
def gaining(kind, skip=0):
    """A question in which the first two actions each pay."""
    questions = (
        Question(random_case(seed, ["prices", "shift"]), **KINDS[kind]) for seed in itertools.count()
    )
    gains = (q for q in questions if np.inf > q.best(0) > 1.01 * q.best(1) > 1.02 * q.best(2) > 0)
    return next(itertools.islice(gains, skip, None))


def run(host, question, **more):
    return pps.run_ots(network(host, question), **question.options(host) | {"mip_gap": 1e-7} | more)


CASES = [("pandapower", kind, 0) for kind in ("cost", "overload")] + [
    pytest.param(host, kind, skip, marks=pytest.mark.slow)
    for host, kind, skip in itertools.product(HOSTS, KINDS, [1])
]


@pytest.mark.slow
@pytest.mark.parametrize(("host", "kind", "skip"), CASES)
def test_the_frontier_equals_enumeration_for_each_budget(host, kind, skip):
    question = gaining(kind, skip)
    result, values = run(host, question, max_open=BUDGET), question.values(BUDGET)
    frontier = result.frontier
    assert frontier.index.tolist() == list(range(BUDGET + 1))
    assert frontier["cost"].tolist() == close_to([question.best(count) for count in frontier.index])
    assert frontier["cost"].is_monotonic_decreasing
    assert frontier["savings"].to_numpy() == close_to(1 - frontier["cost"].to_numpy() / values[()])
    for count, row in frontier.iterrows():
        assert len(row["actions"]) <= count
        assert row["cost"] == close_to(values[indices(row["actions"])])


@pytest.mark.slow
@pytest.mark.parametrize(("host", "kind", "skip"), CASES)
def test_keep_savings_takes_the_fewest_actions_that_keep_the_share(host, kind, skip):
    question = gaining(kind, skip)
    saved = np.array([question.best(0) - question.best(count) for count in range(BUDGET + 1)])
    first = saved[1] / saved[-1]
    for share in (0.0, 0.99 * first, min(1.01 * first, 1.0), 1.0):
        result = run(host, question, max_open=BUDGET, keep_savings=share)
        fewest = int(np.argmax(saved >= share * saved[-1] - 1e-6))
        assert (len(result.actions), result.cost) == (fewest, close_to(question.best(fewest)))
        assert result.bound <= question.best(BUDGET) + 1e-5
        assert result.frontier["cost"].iloc[-1] == close_to(question.best(BUDGET))


@pytest.mark.slow
@pytest.mark.parametrize("host", BOTH)
def test_no_new_bridges(host):
    pairs = (
        [Question(random_case(seed), "overload", new_bridges=allowed) for allowed in (True, False)]
        for seed in itertools.count()
    )
    free, strict = next(pair for pair in pairs if pair[0].best(BUDGET) + 1 < pair[1].best(BUDGET))
    assert run(host, strict, max_open=BUDGET).cost == close_to(strict.best(BUDGET))
    opened = run(host, free, max_open=BUDGET).opened
    with pytest.raises(pps.InputError, match="new_bridges"):
        pps.evaluate(network(host, strict), opened, **strict.options(host))


def test_actions_are_told_in_words():
    question = Question(random_case(0, ["tie"]), "overload")
    net = network("pandapower", question)
    net.bus["name"], net.line.loc[0, "name"] = list("ABCDEF"), "North 1"
    net.line.loc[9, ["from_bus", "to_bus"]] = 1, 3
    actions = pps.evaluate(net, [("line", 0)], closed=[("line", 9)], objective="overload").actions
    assert actions["element"].tolist() == [("line", 0), ("line", 9)]
    assert actions["description"].tolist() == [
        "Open line 0 between A and B, named North 1",
        "Close line 9 between B and D",
    ]
