"""The two LPs of a topology against the oracle and each other, and the screen against real LPs."""

import math

import numpy as np
import pytest
from checks import AWKWARD, close_to, first_case, gains_by_switching, posed, statuses_of
from oracle import Opf

import pp_switching as pps
from pp_switching.core.options import Options
from pp_switching.opf.angle_lp import AngleOpf
from pp_switching.opf.fixed_dispatch import FixedOpf
from pp_switching.opf.ptdf_lp import PtdfOpf
from pp_switching.pipeline import read
from pp_switching.screening.openings import OverloadScreen, Screen

FEATURES = [AWKWARD, ("quadratic", "islands"), ("piecewise", "negative_unrated"), ("tight",)]


@pytest.mark.parametrize("features", FEATURES, ids=str)
def test_warm_evaluators_equal_the_oracle(features):
    case = first_case(features, gains_by_switching)
    (problem, positions), opf = posed(case), Opf(case)
    evaluators = PtdfOpf(problem), AngleOpf(problem)
    for opened in case.topologies(max_open=2):
        cost, topology = opf.cost(opened), statuses_of(positions, opened)
        compact, by_angles = (evaluator.solve(topology, precise=True) for evaluator in evaluators)
        if math.isinf(cost):
            assert compact is by_angles is None
            continue
        assert (compact.cost, by_angles.cost) == (close_to(cost), close_to(cost))
        for name in ("flow", "angle", "price", "law_price"):
            np.testing.assert_allclose(
                getattr(compact, name), getattr(by_angles, name), atol=5e-3, err_msg=name
            )
        for evaluator in evaluators:
            assert evaluator.solve(topology, cutoff=cost - 0.01) is None
            assert evaluator.solve(topology, cutoff=cost + 0.01) is not None


def test_evaluators_agree_under_outages():
    case = first_case(["shift", "negative"], gains_by_switching, loops=6)
    problem, positions = posed(case, contingencies="n-1-meshed", emergency_rating=2.0)
    evaluators, costs = (PtdfOpf(problem), AngleOpf(problem)), []
    for opened in case.topologies(max_open=2):
        if problem.allows(topology := statuses_of(positions, opened)):
            points = [evaluator.solve(topology) for evaluator in evaluators]
            costs.append([math.inf if point is None else point.cost for point in points])
    assert np.isfinite(costs).any()
    np.testing.assert_allclose(*np.transpose(costs), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("features", [(), AWKWARD, ("islands", "unrated")], ids=str)
def test_the_screen_predicts_real_lps(features):
    """It watches only the limits near binding and caps the change of flow, so a few figures are off."""
    case = first_case(features, gains_by_switching, buses=6, loops=5)
    (problem, positions), opf = posed(case), Opf(case)
    evaluator, screen, exact = PtdfOpf(problem), Screen(problem), []
    for opened in case.topologies(max_open=1):
        if (point := evaluator.solve(statuses_of(positions, opened))) is None:
            continue
        flips = {place: set(opened) ^ {index} for place, index in enumerate(positions.tolist())}
        flips = {
            place: flipped for place, flipped in flips.items() if case.islands(flipped) == case.islands()
        }
        changes = screen.changes(point, evaluator.factors(point.statuses), np.array(list(flips)), math.inf)
        for flipped, change in zip(flips.values(), changes, strict=True):
            if (real := opf.cost(flipped) - point.cost) < math.inf:
                exact.append(abs(change - real) < 1e-3)
    assert np.mean(exact) > 0.8


def test_of_too_many_flips_at_a_fixed_dispatch_the_best_are_still_screened(monkeypatch):
    pytest.importorskip("pandapower")
    net = pps.cases.ieee118_congested()
    pps.apply(net, pps.run_ots(net, max_open=0))
    problem = read(net, Options(objective="overload", contingencies="n-1")).problem
    opf, branches = FixedOpf(problem), np.flatnonzero(problem.rules.free[0])
    at = opf.solve(problem.rules.decisions.unswitched)
    every = OverloadScreen(problem).changes(at, opf.factors(at.statuses), branches, 0.0)
    monkeypatch.setattr("pp_switching.screening.openings._SCREENED_NUMBERS", 30 * problem.grid.node_count)
    some = OverloadScreen(problem).changes(at, opf.factors(at.statuses), branches, 0.0)
    assert np.isfinite(some).sum() == 30
    assert some[np.isfinite(some)] == close_to(every[np.isfinite(some)])
    assert some.min() == close_to(every.min()) and every.min() < 0
