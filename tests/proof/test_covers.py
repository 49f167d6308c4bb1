"""The proof by covers reaches the optimum of enumeration, with no search to help it."""

import math

import numpy as np
import pytest
from checks import HOST, assert_finds_optimum, close_to, optimum, posed
from oracle import TRIANGLE, Branch, Case, Opf, random_case

import pp_switching as pps
from pp_switching.core.clock import Clock
from pp_switching.formulation import cuts
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.covers import CoverTree, suits_covers
from pp_switching.solve.searches import Searches

FEATURES = [(), ("unrated", "shift"), ("negative", "parallel", "chain"), ("vector_group", "negative_unrated")]
OPTIONS = [
    {"max_open": 3},
    {"max_open": 2},
    {"max_open": 3, "switching_cost": 40.0},
    {"max_open": 4},
    {"max_open": 1},
]


def feasible_start(seed, options):
    """The first network from this seed on that the proof applies to, with its unswitched dispatch."""
    for attempt in range(100):
        case = random_case(100 * seed + attempt, FEATURES[seed % len(FEATURES)], buses=6, loops=5)
        problem = cuts.without_series_twins(posed(case, **options)[0])
        point = Solvers().opf(problem).solve(problem.rules.decisions.unswitched)
        if point is not None and suits_covers(problem):
            found = Solvers().incumbents(problem, Clock())
            found.offer(point)
            return case, problem, found
    raise AssertionError("no random network suits the proof")


@pytest.mark.parametrize(
    "seed", [*range(5), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 20))]
)
def test_covers_find_and_prove_the_optimum(seed):
    options = OPTIONS[seed % len(OPTIONS)]
    case, problem, found = feasible_start(seed, options)
    CoverTree(problem, found, Clock(), Solvers()).prove()
    assert found.objective == close_to(optimum(case, options)[0])
    assert found.bound == found.objective


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 12))]
)
def test_covers_find_and_prove_the_optimum_in_an_angle_box(seed):
    features = [("shift",), ("parallel", "chain"), ("unrated", "negative")][seed % 3]
    for attempt in range(200):
        case = random_case(200 * seed + attempt, features)
        if (point := Opf(case).solve()[1]) is None:
            continue
        box = 0.45 * np.ptp(point[Opf(case).angle])
        if (boxed := Opf(case, box)).cost() < math.inf and boxed.best(max_open=1)[1]:
            break
    options = OPTIONS[seed % len(OPTIONS)] | {"angle_limit": box}
    problem = cuts.without_series_twins(posed(case, **options)[0])
    assert suits_covers(problem)
    found = Solvers().incumbents(problem, Clock())
    found.offer(Solvers().opf(problem).solve(problem.rules.decisions.unswitched))
    CoverTree(problem, found, Clock(), Solvers()).prove()
    assert found.bound == found.objective == close_to(optimum(case, options)[0])


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "free"), [(0.0, 1), (-8.0, 2)])
def test_in_an_angle_box_a_shift_tells_series_twins_apart(shift, free):
    """Left on the shifter alone, the empty bus 3 is pushed out of the box."""
    chain = Branch(0, 3, 2000.0, 5.0, shift), Branch(3, 2, 2000.0, 5.0)
    case = Case((0.0, 0.0, 50.0, 0.0), (*chain, *TRIANGLE.branches[1:]), TRIANGLE.generators)
    problem, positions = posed(case, angle_limit=0.06)
    assert cuts.without_series_twins(problem).rules.free[0, positions < 2].sum() == free
    costs = [Opf(case, 0.06).cost((index,)) for index in (0, 1)]
    assert (costs[0] == close_to(costs[1])) == (free == 1)
    assert_finds_optimum(HOST, case, angle_limit=0.06)


def test_an_unfinished_tree_proves_nothing():
    _, problem, found = feasible_start(0, {"max_open": 4})
    CoverTree(problem, found, Clock(work=1), Solvers()).prove()
    assert found.bound == -math.inf


@pytest.mark.parametrize(
    "options", [{}, {"exact_open": 2}, {"max_open": 2, "reclose_angle_limit": 0.5}], ids=str
)
def test_covers_leave_other_problems_to_the_milp(options):
    assert not suits_covers(posed(random_case(0, ()), **options)[0])


@pytest.mark.parametrize(
    ("budget", "options", "cost"),
    [
        (4, {}, 1731.711),
        (5, {}, 1722.589),
        (4, {"angle_limit": 0.6}, 1749.063),
        (5, {"angle_limit": 0.6}, 1730.466),
    ],
)
def test_two_threads_find_the_milps_optimum_of_118_buses_with_no_search(budget, options, cost, monkeypatch):
    pytest.importorskip("pandapower")
    monkeypatch.setattr(Searches, "run", lambda *_: None)
    result = pps.run_ots(
        pps.cases.ieee118_congested(), max_open=budget, threads=2, time_limit=None, **options
    )
    assert (result.status, result.cost) == ("optimal", pytest.approx(cost, abs=1e-3))
    assert result.bound == pytest.approx(result.cost)
