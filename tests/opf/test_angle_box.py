"""The angle box in the LP by PTDFs, against the oracle and the LP by angles."""

import math

import numpy as np
import pytest
import scheduled
from checks import HOST, close_to, first_case, posed, statuses_of
from oracle import Opf
from series.enumeration import Day

from pp_switching.core.options import Options
from pp_switching.core.topology import Action
from pp_switching.network.stations import setting_of
from pp_switching.opf import dense_lp
from pp_switching.opf.angle_lp import AngleOpf
from pp_switching.opf.ptdf_lp import PtdfOpf
from pp_switching.opf.solvers import Solvers
from pp_switching.pipeline import read

pytestmark = pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")

FEATURES = [("unrated", "shift", "chain"), ("islands", "piecewise"), ("negative", "parallel"), ("quadratic",)]


def binds(case, box):
    return Opf(case).cost() + 1 < Opf(case, angle_limit=box).cost() < math.inf


@pytest.mark.slow
@pytest.mark.parametrize("dense", [False, True], ids=["sparse", "dense"])
@pytest.mark.parametrize("features", FEATURES, ids=str)
def test_cost_flows_angles_and_prices_equal_the_oracle(features, dense, monkeypatch):
    monkeypatch.setattr(dense_lp, "FEWEST_COLUMNS", 0 if dense else math.inf)
    box = 0.009 if "islands" in features else 0.025
    case = first_case(features, lambda case: binds(case, box))
    (problem, positions), oracle = posed(case, angle_limit=box), Opf(case, angle_limit=box)
    opf = Solvers().opf(problem)
    assert isinstance(opf, PtdfOpf)
    topologies = list(case.topologies(max_open=1 if "quadratic" in features else 2))
    for number, opened in enumerate(topologies[:1] + topologies[:0:-2]):
        cost, point = oracle.cost(opened), opf.solve(statuses_of(positions, opened), precise=True)
        if math.isinf(cost):
            assert point is None
            continue
        assert point.cost == close_to(cost)
        angle = point.angle[0]
        assert np.abs(angle).max() <= box + 1e-8
        law = [
            (index not in opened)
            * br.susceptance
            * (angle[br.start] - angle[br.end] - math.radians(br.shift))
            for index, br in enumerate(case.branches)
        ]
        assert point.flow[0] == close_to(np.array(law)[positions])
        for bus in range(len(angle)) if number == 0 else [number % len(angle)]:
            less, more = (Opf(case.with_more_demand(bus, mw), box).cost(opened) for mw in (-0.05, 0.05))
            assert (cost - less) / 0.05 - 1e-3 <= point.price[0, bus] <= (more - cost) / 0.05 + 1e-3


def assert_both_lps_agree(problem, topologies):
    """Each LP starts from the last feasible topology."""
    compact, by_angles, near, bound = Solvers().opf(problem), AngleOpf(problem), None, []
    assert isinstance(compact, PtdfOpf)
    for topology in topologies:
        own = compact.for_topology(topology).problem
        if not own.connectivity.holds_together(own.rules.decisions.statuses(topology)):
            continue
        point, other = compact.dispatch(topology, near=near), by_angles.dispatch(topology)
        assert (point is None) == (other is None)
        if point is not None:
            assert point.cost == close_to(other.cost)
            lower, upper = own.dispatch.bounds(own.dispatch.angle)
            assert (np.abs(point.angle - point.angle.clip(lower, upper)) < 1e-8).all()
            np.testing.assert_allclose(point.price, other.price, atol=1e-4)
            near = point
            bound += point.monitored_angles[:, 1].tolist()
    assert bound
    return bound


def single_flips(problem):
    return [frozenset(), *(frozenset([action]) for action in problem.rules.free_actions)]


def scheduled_problem(seed, features, question, **options):
    question = scheduled.Question(scheduled.random_case(seed, features), **question)
    options = Options(**question.options(HOST), **options)
    return read(scheduled.network(HOST, question), options).problem


LOST = ((("branch", 0),), (("branch", 7),), (("unit", 1),), (("bus", 2),))
QUESTIONS = {
    "coupler": (("coupler", "tie"), {}),
    "contingencies": (("shift",), {"contingencies": LOST, "rating": 3.0}),
    "priced": (("coupler", "shift"), {"contingencies": LOST, "price": 20.0}),
    "redispatch": (("prices",), {"objective": "redispatch", "price": 45.0}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
def test_both_lps_agree_in_the_box(name):
    problem = scheduled_problem(1, *QUESTIONS[name], angle_limit=0.025)
    assert_both_lps_agree(problem, single_flips(problem))


@pytest.mark.slow
def test_both_lps_agree_over_a_day():
    pytest.importorskip("pypsa")
    problem = read(Day(storage=True, ramps=True).network(), Options(angle_limit=0.032)).problem
    assert_both_lps_agree(problem, single_flips(problem))


def test_a_limit_on_a_new_busbar_is_not_carried_to_a_grid_without_it():
    problem = scheduled_problem(1, (), {"price": 150.0}, angle_limit=0.025, splittable="all")
    splits = [
        frozenset([Action(position, "split", setting=setting_of(moved))])
        for position, station in enumerate(problem.rules.stations)
        for moved in station.assignments[:4]
    ]
    bound = assert_both_lps_agree(problem, [own for split in splits for own in (split, frozenset())])
    assert problem.grid.node_count in bound
