"""The proof by covers reaches the optimum of enumeration, with no search to help it."""

import math

import pytest
from checks import close_to, optimum, posed
from oracle import random_case

from pp_switching.core.clock import Clock
from pp_switching.formulation import cuts
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.covers import CoverTree, suits_covers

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
    "seed", [*range(5), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 60))]
)
def test_covers_find_and_prove_the_optimum(seed):
    options = OPTIONS[seed % len(OPTIONS)]
    case, problem, found = feasible_start(seed, options)
    CoverTree(problem, found, Clock(), Solvers()).prove()
    assert found.objective == close_to(optimum(case, options)[0])
    assert found.bound == found.objective


def test_an_unfinished_tree_proves_nothing():
    _, problem, found = feasible_start(0, {"max_open": 3})
    CoverTree(problem, found, Clock(work=1), Solvers()).prove()
    assert found.bound == -math.inf


@pytest.mark.parametrize("options", [{}, {"exact_open": 2}, {"max_open": 2, "angle_limit": 0.5}], ids=str)
def test_covers_leave_other_problems_to_the_milp(options):
    assert not suits_covers(posed(random_case(0, ()), **options)[0])
