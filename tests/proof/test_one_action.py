"""The proof of one action, and the bounds through cuts, against enumeration."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import split_by_hand
from scheduled import Question, close_to, network, random_case

import pp_switching as pps
from pp_switching import pipeline
from pp_switching.core.clock import Clock
from pp_switching.core.topology import UNSWITCHED, Action
from pp_switching.opf.dc import allowed
from pp_switching.opf.solvers import Solvers
from pp_switching.proof import one_action
from pp_switching.solve.strategy import Stage

pytestmark = pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")

OBJECTIVES = {
    "cost": {"rating": 2.5},
    "priced cost": {"price": 150.0},
    "redispatch": {"objective": "redispatch", "price": 45.0},
    "overload": {"objective": "overload"},
}
OTHERS = (("unit", 1),), (("unit", 5),), (("bus", 2),), (("branch", 5),), (("branch", 0), ("branch", 7))


def posed(host, objective, losses, seed):
    random = np.random.default_rng(seed)
    features = {name for name in ("prices", "shift", "coupler", "tie") if random.random() < 0.4}
    features |= {"weights"} if host == "pandapower" and seed % 2 else set()
    case = random_case(seed, features, 1 if host == "pandapower" else 2)
    lost = {"none": (), "branches": tuple(map(tuple, case.n_1())), "others": OTHERS}[losses]
    question = Question(case, contingencies=lost, **{"rating": 1.2} | OBJECTIVES[objective])
    return question, question.options(host) | {"splittable": "all", "max_open": 1}


def only(monkeypatch, *methods):
    monkeypatch.setattr("pp_switching.solve.stages.strategy", lambda *_: [Stage(one, 0.0) for one in methods])


def every_limit(problem):
    outages = range(-1, len(problem.contingencies or ()))
    rated = np.argwhere(np.isfinite(problem.limits.normal) & problem.grid.closed).tolist()
    limits = np.array([(*at, outage, side) for at in rated for outage in outages for side in (-1, 1)])
    limits[problem.limits.is_hard(*limits.T[:3]), 3] = 0
    return np.unique(limits, axis=0)


def assert_bounds_are_true_and_tight(net, options):
    """Against the LP of each switched grid, which has no low-rank update of a split's flows."""
    problem = pipeline.read(net, pipeline.read_options(net, options)).problem
    opf, limits, feasible = Solvers().opf(problem), every_limit(problem), []

    actions = one_action._Actions(opf, UNSWITCHED, Solvers().incumbents(problem, Clock()), Clock())
    for group in (one for one in actions._candidates() if not isinstance(one, Action)):
        each = {
            at: frozenset({group.action(at)})
            for at in range(0, len(group.chosen), 1 + len(group.chosen) // 10)
        }
        some = np.array([at for at in each if allowed(problem, opf, each[at])], dtype=int)
        optima = [opf.dispatch(each[at], precise=True) for at in some]
        costs = np.array([math.inf if optimum is None else optimum.cost for optimum in optima])
        for at, cost in zip(some, costs, strict=True):
            group.least[:] = -np.inf
            group.tighten(group.prices(at, limits, Clock()), np.inf)
            assert (group.least[some] <= costs + 1e-4).all()
            if cost < math.inf:
                feasible.append(at)
                assert group.least[at] == pytest.approx(cost, rel=1e-5, abs=1e-3)
    assert feasible


@pytest.mark.parametrize(
    ("host", "objective", "losses", "seed"),
    [
        ("pandapower", "cost", "none", 0),
        ("pandapower", "priced cost", "others", 1),
        ("pandapower", "overload", "others", 3),
        ("pypsa", "redispatch", "branches", 4),
    ],
)
def test_an_actions_prices_give_its_cost_and_bound_the_others(host, objective, losses, seed):
    question, options = posed(host, objective, losses, seed)
    assert_bounds_are_true_and_tight(network(host, question), options)


@pytest.mark.parametrize("objective", ["cost", "margin"])
def test_the_bounds_with_squares_circuits_and_a_margin(objective):
    question, options = posed("pandapower", "priced cost", "none", 5)
    net = network("pandapower", replace(question, case=question.case.with_branch(2, circuits=2)))
    net.poly_cost["cp2_eur_per_mw2"] = 0.2 * (net.poly_cost["et"] == "gen")
    options |= {"contingencies": "n-1", "objective": objective}
    options |= {"overload_cost": None} if objective == "margin" else {}
    assert_bounds_are_true_and_tight(net, options)


def assert_finds_the_best(host, objective, losses, seed):
    question, options = posed(host, objective, losses, seed)
    best = split_by_hand.best(question, 1, range(5), range(10), charge=0.5)
    if best == math.inf:
        with pytest.raises(pps.InfeasibleError):
            pps.run_ots(network(host, question), switching_cost=0.5, **options)
        return
    result = pps.run_ots(network(host, question), switching_cost=0.5, **options)
    charge = 0.5 * len(result.opened + result.closed + result.splits)
    assert (result.status, result.cost + charge) == ("optimal", close_to(best))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("host", "objective", "losses", "seed"),
    [
        ("pandapower", "cost", "none", 2),
        ("pandapower", "cost", "others", 6),
        ("pandapower", "overload", "branches", 7),
        ("pypsa", "redispatch", "none", 8),
    ],
)
def test_it_needs_no_search_to_find_the_best(host, objective, losses, seed, monkeypatch):
    only(monkeypatch, "one_action")
    assert_finds_the_best(host, objective, losses, seed)


@pytest.mark.parametrize(("losses", "seed"), [("none", 0), ("branches", 1), ("others", 2)])
def test_stations_that_are_too_large_to_list_get_a_true_bound(losses, seed, monkeypatch):
    case = random_case(seed, ["tie"])
    question = replace(posed("pandapower", "overload", losses, seed)[0], case=case)
    question = replace(question, contingencies=question.contingencies[:5])
    bus = min(filter(lambda bus: split_by_hand.splits_of(case, bus), range(5)))
    only(monkeypatch, "one_action")
    monkeypatch.setattr(one_action, "_MOST_FIXED_BAYS", 0)
    options = question.options("pandapower") | {"splittable": [bus], "switchable": [], "max_open": 1}
    result = pps.run_ots(network("pandapower", question), **options)
    assert 0 < result.bound <= split_by_hand.best(question, 1, [bus], [9]) + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("losses", "seed"), [("branches", 0), ("branches", 1), ("others", 2)])
def test_the_cuts_give_a_true_bound(losses, seed, monkeypatch):
    question, options = posed("pandapower", "overload", losses, seed)
    weaker = tuple(replace(branch, limit=branch.limit / 2) for branch in question.case.branches)
    question, bounds = replace(question, case=replace(question.case, branches=weaker)), []
    for stage in ("relaxation", "cuts"):
        only(monkeypatch, "greedy", stage)
        bounds.append(pps.run_ots(network("pandapower", question), **options).bound)
    assert bounds[0] + 1 < bounds[1] <= split_by_hand.best(question, 1, range(5), range(10)) + 1e-6


def test_a_pocket_behind_two_lines_keeps_its_overload_whatever_is_split(monkeypatch):
    """Each line has to bring the whole 100 MW when the other is lost."""
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_buses(net, 7, 100.0)
    mesh = [(*ends, 500.0) for ends in itertools.combinations(range(5), 2)]
    for start, end, mw in [*mesh, (3, 5, 70.0), (4, 6, 80.0), (5, 6, 500.0)]:
        ka = mw / 100 / math.sqrt(3)
        pp.create_line_from_parameters(net, start, end, 1.0, 0.0, 10.0, 0.0, ka, max_loading_percent=100.0)
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, [5, 6], 50.0)
    only(monkeypatch, "relaxation", "cuts")
    result = pps.run_ots(net, objective="overload", contingencies="n-1", splittable="all", max_open=3)
    assert (result.status, result.bound) == ("optimal", close_to(30 + 20))


def test_one_of_many_permitted_taps_is_proven(monkeypatch):
    """Together the two taps have too many settings to try."""
    case = random_case(0).with_branch(6, shift=0.2).with_branch(8, shift=-0.1)
    question = Question(case, price=150.0)
    net = network("pandapower", question)
    taps = {"tap_neutral": 0.0, "tap_pos": 0.0, "tap_min": -25, "tap_max": 25, "tap_step_degree": 0.1}
    net.trafo = net.trafo.assign(tap_side="hv", tap_changer_type="Ideal", **taps)
    costs = [question.value(opened) for opened in ((), (0,), (7,))] + [
        replace(question, case=case.with_branch(at, shift=case.branches[at].shift + 0.1 * step)).value()
        for at, step in itertools.product((6, 8), range(-25, 26))
    ]
    permitted = [("tap", ("trafo", 6)), ("tap", ("trafo", 8)), ("open", ("line", 0)), ("open", ("line", 7))]
    only(monkeypatch, "one_action")
    result = pps.run_ots(net, permitted=permitted, max_open=1, overload_cost=150.0, threads=1)
    assert (result.status, result.cost) == ("optimal", close_to(min(costs)))
    assert min(costs) < min(costs[:3])
