"""Each objective with each kind of contingency, against enumeration."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scheduled import (
    HOSTS,
    Question,
    by_branch,
    by_unit,
    close_to,
    dispatch,
    element,
    indices,
    network,
    random_case,
)

import pp_switching as pps

OBJECTIVES = {
    "priced cost": {"objective": "cost", "price": 150.0},
    "hard cost": {"objective": "cost"},
    "redispatch": {"objective": "redispatch"},
    "priced redispatch": {"objective": "redispatch", "price": 45.0},
    "overload": {"objective": "overload"},
}
# name: the features that it needs, and the contingencies
LOSSES = {
    "none": ((), []),
    "branches": ((), "n-1-meshed"),
    "units": ((), [[("unit", index)] for index in (1, 2, 6, 8)]),
    "slack": (("weights",), [[("unit", 0)], [("unit", 2)], [("bus", 0)]]),
    "link": ((), [[("unit", 5)]]),
    "buses": ((), [[("bus", index)] for index in (2, 4, 5)]),
    "groups": (
        (),
        [
            [("branch", 0), ("branch", 7)],
            [("branch", 5), ("unit", 1)],
            [("branch", 2), ("unit", 5), ("unit", 3)],
            [("branch", 4)],
        ],
    ),
    "trafo3w": (("trafo3w",), "n-1-meshed"),
}
EXTRAS = ("prices", "shift", "coupler", "tie", "weights")


def question_for(host, objective, losses, seed):
    """The seed also chooses the further features."""
    random = np.random.default_rng([seed, list(OBJECTIVES).index(objective), list(LOSSES).index(losses)])
    needed, lost = LOSSES[losses]
    features = {*needed, *(name for name in EXTRAS if random.random() < 0.5)}
    if host == "pypsa":
        features -= {"weights"}
    case = random_case(random.integers(10**6), features, 1 if host == "pandapower" else 1 + seed % 3)
    lost = case.n_1() if lost == "n-1-meshed" else lost
    rating = 1.2 if "priced" in objective or objective == "overload" else 2.5
    question = Question(case, contingencies=tuple(map(tuple, lost)), rating=rating, **OBJECTIVES[objective])
    return replace(question, new_bridges=bool(random.random() < 0.7))


def assert_sound(host, question, result):
    """The flows, the overloads, the cost and the books, from the dispatch alone."""
    case, switched = question.case, indices(result.opened + result.closed)
    p, weights = dispatch(host, case, result), np.array(case.weights)
    assert question.allows(switched)
    flow = np.column_stack([p, np.ones(len(p))]) @ case.flows(switched).T
    assert by_branch(host, case, result, "flow") == close_to(flow)
    overload = question.overloads(switched, p)
    assert result.overload == close_to(weights @ overload.sum(axis=1))
    books = result.settlement
    if "overload" in result.data:
        assert by_branch(host, case, result, "overload") == close_to(overload)
        assert books["overload_penalty"] == close_to((question.price or 1.0) * result.overload)
    assert result.cost == close_to(
        weights @ result.data["cost"].sum("unit").values + books.get("overload_penalty", 0)
    )
    paid = books[["generation_cost", "generation_rent", "congestion_rent", "storage_revenue", "link_revenue"]]
    assert books["load_payment"] == close_to(paid.sum())
    if question.objective == "overload":
        assert p == close_to(case.set_points())
        assert result.base_overload == close_to(result.base_cost)
    if question.objective == "redispatch":
        up, down = (by_unit(host, case, result, f"redispatch_{way}") for way in ("up", "down"))
        assert up - down == close_to(p - case.set_points())
    names = {element(host, case, ("branch", index)): index for index in range(len(case.branches))}
    lost = dict(
        zip(map(str, question.options(host)["contingencies"] or ()), question.contingencies, strict=True)
    )
    for row in result.overloads.itertuples():
        name = (
            list(row.contingency)
            if row.contingency and isinstance(row.contingency[0], tuple)
            else row.contingency
        )
        after = case.flows(switched, lost[str(name)] if name else ())[names[row.branch]]
        assert row.flow == close_to(after @ np.append(p[row.snapshot], 1.0))
        assert row.after == close_to(max(abs(row.flow) - row.limit, 0.0))
    assert result.overloads["after"].sum() == close_to(overload.sum())


def assert_equals_enumeration(host, question, budget, methods):
    net, options, values = network(host, question), question.options(host), question.values(budget)
    best = min(values.values())
    for method in methods:
        if best == math.inf:
            with pytest.raises(pps.InfeasibleError):
                pps.run_ots(net, max_open=budget, method=method, **options)
            continue
        result = pps.run_ots(net, max_open=budget, method=method, mip_gap=1e-7, **options)
        assert (result.status, result.cost) == ("optimal", close_to(best))
        assert result.cost == close_to(values[indices(result.opened + result.closed)])
        assert result.bound <= best + 1e-6 * abs(best) + 1e-5
        assert (
            math.isnan(result.base_cost)
            if values[()] == math.inf
            else result.base_cost == close_to(values[()])
        )
        assert_sound(host, question, result)


def combinations(seeds):
    """The hosts take turns, so that any two of host, objective and losses meet."""
    return [
        ("pandapower" if losses == "trafo3w" else HOSTS[(row + column) % 2], objective, losses, seed)
        for (row, objective), (column, losses), seed in itertools.product(
            enumerate(OBJECTIVES), enumerate(LOSSES), seeds
        )
    ]


QUICK = [
    ("pandapower", objective, losses, 1)
    for place, losses in enumerate(LOSSES)
    for objective in ("overload", ("priced cost", "priced redispatch")[place % 2])
]
QUICK += [("pypsa", "priced cost", "groups", 1), ("pypsa", "priced redispatch", "buses", 1)]
QUICK += [("pypsa", "overload", "slack", 1)]


@pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")
@pytest.mark.parametrize(("host", "objective", "losses", "seed"), QUICK)
def test_the_optimum_equals_enumeration(host, objective, losses, seed):
    assert_equals_enumeration(host, question_for(host, objective, losses, seed), 2, ["auto"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")
@pytest.mark.parametrize(("host", "objective", "losses", "seed"), combinations([2]))
def test_every_method_equals_enumeration(host, objective, losses, seed):
    assert_equals_enumeration(host, question_for(host, objective, losses, seed), 2, ["auto", "exact"])
