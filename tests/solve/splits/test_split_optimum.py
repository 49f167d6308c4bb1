"""Splits beside openings: the search, the MILP and the linopy model against enumeration."""

import math
from dataclasses import replace

import numpy as np
import pytest
import split_by_hand
from scheduled import HOSTS, Question, by_branch, close_to, dispatch, element, indices, network, random_case

import pp_switching as pps
from pp_switching.solve.strategy import Stage

pytestmark = pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")

OBJECTIVES = {
    "cost": {},
    "priced cost": {"price": 150.0},
    "redispatch": {"objective": "redispatch", "price": 45.0},
    "overload": {"objective": "overload"},
}
LOSSES = {
    "none": [],
    "branches": "n-1-meshed",
    "others": [[("unit", 1)], [("unit", 5)], [("bus", 2)], [("bus", 4)], [("branch", 0), ("branch", 7)]],
}


def posed(host, objective, losses, seed):
    """The question, the two stations with the fewest splits, three branches, and the options for those."""
    random = np.random.default_rng([seed, list(OBJECTIVES).index(objective), list(LOSSES).index(losses)])
    features = {name for name in ("prices", "shift", "coupler", "tie", "weights") if random.random() < 0.4}
    snapshots = 1 if host == "pandapower" else 1 + seed % 2
    case = random_case(
        random.integers(10**6), features - ({"weights"} if host == "pypsa" else set()), snapshots
    )
    lost = case.n_1() if LOSSES[losses] == "n-1-meshed" else LOSSES[losses]
    question = Question(case, contingencies=tuple(map(tuple, lost)), **OBJECTIVES[objective])
    question = replace(
        question, rating=2.5 if objective == "cost" else 1.2, new_bridges=bool(random.random() < 0.7)
    )
    counts = {bus: len(split_by_hand.splits_of(case, bus)) for bus in range(5)}
    buses = sorted(filter(counts.get, counts), key=counts.get)[:2]
    branches = sorted({*random.choice(9, 3, replace=False).tolist(), *{9} - case.closed()})
    options = question.options(host) | {
        "splittable": [element(host, case, ("bus", bus))[1] for bus in buses],
        "switchable": [element(host, case, ("branch", index)) for index in branches],
    }
    return question, buses, branches, options


def assert_sound(host, question, result):
    case, switched = question.case, indices(result.opened + result.closed)
    splits = split_by_hand.from_result(host, case, result)
    assert result.cost == close_to(split_by_hand.value(question, switched, splits))
    p, split = dispatch(host, case, result), split_by_hand.with_splits(question, splits)
    flow = np.column_stack([p, np.ones(len(p))]) @ split.case.flows(switched).T
    assert by_branch(host, case, result, "flow") == close_to(flow)
    assert result.overload == close_to(np.array(case.weights) @ split.overloads(switched, p).sum(axis=1))
    books = result.settlement
    paid = books[["generation_cost", "generation_rent", "congestion_rent", "storage_revenue", "link_revenue"]]
    assert books["load_payment"] == close_to(paid.sum())


def assert_equals_enumeration(host, objective, losses, seed, budget, methods):
    question, buses, branches, options = posed(host, objective, losses, seed)
    best, net = split_by_hand.best(question, budget, buses, branches), network(host, question)
    for method in methods:
        if best == math.inf:
            with pytest.raises(pps.InfeasibleError):
                pps.run_ots(net, max_open=budget, method=method, **options)
            continue
        result = pps.run_ots(net, max_open=budget, method=method, mip_gap=1e-7, time_limit=None, **options)
        assert result.bound <= best + 1e-6 * abs(best) + 1e-5
        assert result.status == "optimal" or method == "search"
        assert_sound(host, question, result)
        assert result.cost == close_to(best), method


@pytest.mark.slow
@pytest.mark.parametrize(
    ("host", "objective", "losses", "seed"),
    [
        ("pandapower", "cost", "none", 0),
        ("pandapower", "overload", "branches", 0),
        ("pandapower", "overload", "others", 1),
        ("pypsa", "redispatch", "none", 1),
    ],
)
def test_one_action_equals_enumeration(host, objective, losses, seed):
    assert_equals_enumeration(host, objective, losses, seed, 1, ["search", "exact"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3])
@pytest.mark.parametrize("losses", ["none", "branches"])
def test_the_scan_of_all_splits_needs_no_search_to_find_the_best(losses, seed, monkeypatch):
    case = random_case(seed, ["shift"])
    question = Question(case, "overload", tuple(case.n_1()) * (losses == "branches"), 1.2)
    monkeypatch.setattr("pp_switching.solve.stages.strategy", lambda *_: [Stage("one_action", 0.0)])
    options = question.options("pandapower") | {"splittable": "all", "switchable": [], "max_open": 1}
    result = pps.run_ots(network("pandapower", question), **options)
    assert (result.status, result.cost) == (
        "optimal",
        close_to(split_by_hand.best(question, 1, range(5), [])),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("host", "objective", "losses", "seed"),
    [  # the hosts take turns, so that each meets every objective and every kind of loss
        (HOSTS[(row + column) % 2], objective, losses, 1)
        for row, objective in enumerate(OBJECTIVES)
        for column, losses in enumerate(LOSSES)
    ],
)
def test_two_actions_equal_enumeration(host, objective, losses, seed):
    assert_equals_enumeration(host, objective, losses, seed, 2, ["auto", "search", "exact"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_linopy_model_solved_directly_equals_enumeration(seed):
    question, buses, branches, options = posed("pandapower", "overload", "none", seed)
    limits = {"max_open": 2, "max_splits": 1, "switching_cost": 0.5}
    model = pps.build_model(network("pandapower", question), **options, **limits).model
    model.solve("highs", output_flag=False, mip_rel_gap=0.0, mip_feasibility_tolerance=1e-9)
    assert model.objective.value == close_to(split_by_hand.best(question, 2, buses, branches, 1, 0.5))


def test_a_constraint_on_what_only_the_direct_solve_uses_is_refused():
    question, _, _, options = posed("pandapower", "overload", "none", 0)
    editable = pps.build_model(network("pandapower", question), **options)
    editable.model.add_constraints(editable.model.variables["ots_reconfigured"].sum() >= 1, name="mine")
    with pytest.raises(pps.InputError, match="'mine' uses ots_reconfigured"):
        editable.solve()


def test_each_busbar_has_the_price_of_one_more_mw_there():
    question, buses, _, options = posed("pandapower", "priced cost", "branches", 0)
    case, options = (
        question.case,
        {k: v for k, v in options.items() if k not in ("splittable", "switchable", "closable")},
    )
    differences = []
    for bus in buses:
        load = ("unit", next(i for i in case.where("load") if case.units[i].bus == bus)) if bus else None
        for _, moved in split_by_hand.splits_of(case, bus)[::3]:
            if load is None or (cost := split_by_hand.value(question, (), [(bus, moved)])) is None:
                continue
            named = [element("pandapower", case, item) for item in moved]
            result = pps.evaluate(network("pandapower", question), splits=[(bus, named)], **options)
            more = case.with_unit(load[1], set_point=(case.units[load[1]].set_point[0] - 1e-3,))
            price = (split_by_hand.value(replace(question, case=more), (), [(bus, moved)]) - cost) / 1e-3
            on_new = ("load", load[1]) in result.splits[0].moved
            first, second = result.data["lmp"].sel(bus=bus).item(), result.data["busbar_lmp"].item()
            assert (second if on_new else first) == pytest.approx(price, abs=1e-3)
            unit = result.data.sel(unit=f"load {load[1]}")
            assert unit["payment"].item() == pytest.approx(-price * unit["power"].item(), abs=0.1)
            differences.append(abs(first - second))
    assert max(differences) > 1
