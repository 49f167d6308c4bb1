"""The flips that unload a fixed dispatch against fresh power flows, and what a continuation proposes."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scheduled
from checks import AWKWARD, HOST, first_case, gains_by_switching, posed, statuses_of
from oracle import TRIANGLE, random_case

from pp_switching.core.clock import Clock
from pp_switching.core.options import Options
from pp_switching.opf.solvers import Solvers
from pp_switching.pipeline import read
from pp_switching.screening.continuation import Transport, WorkingSet, unload
from pp_switching.screening.evaluator import DcEvaluator

pytestmark = pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")


def state(case, injection, opened):
    """By fresh power flows: the response R, and the angles across the branches and at the buses."""
    starts, ends, shift = np.array([(br.start, br.end, math.radians(br.shift)) for br in case.branches]).T
    along = np.eye(len(case.demand))[starts.astype(int)] - np.eye(len(case.demand))[ends.astype(int)]
    angle, idle = (case.power_flow(own, opened)[1] for own in (injection, 0 * injection))
    per_mw = np.array([case.power_flow(own, opened)[1] - idle for own in along])
    return np.hstack([per_mw @ along.T, per_mw]), np.append(along @ angle - shift, angle)


def unloaded(case, injection, opened, price, spare, spread):
    """The open branches after the search, and its response at the end."""
    susceptance, limit = np.array([(branch.susceptance, branch.limit) for branch in case.branches]).T
    room, (response, angle) = np.minimum(np.abs(limit / susceptance), 1e3), state(case, injection, opened)
    work = WorkingSet(
        response=response,
        angle=angle,
        susceptance=susceptance,
        closed=~np.isin(np.arange(len(limit)), opened),
        angle_range=np.array([-room, room]),
        penalty=np.abs(susceptance),
        price=price,
        spare_actions=spare,
        spread=spread,
        box_penalty=1e3,
    )
    closed = unload(work, 20, 1.5, np.random.default_rng(0))
    return tuple(np.flatnonzero(~closed).tolist()), response


def penalties(case, injection, opened, spread):
    flow, angle = case.power_flow(injection, opened)
    overload = np.abs(flow) - [branch.limit for branch in case.branches]
    return overload.clip(0).sum() + 1e3 * max(np.ptp(angle) - spread, 0.0)


@pytest.mark.parametrize("features", [(), ("shift", "negative", "unrated", "parallel")], ids=str)
def test_unloading_keeps_the_rules_and_tracks_the_power_flow(features):
    cleared = 0
    for seed in range(25):
        # The ratings fit this dispatch with two branches open.
        case = random_case(seed, ("tight", *features), buses=6, loops=5)
        injection = -np.array(case.demand)
        for unit, share in zip(case.generators, (0.3, 0.35, 0.35), strict=True):
            injection[unit.bus] += share * sum(case.demand)
        start, spare = ((), (9,))[seed % 2], (1, 2, math.inf)[seed % 3]
        spread = math.inf if seed % 5 else 0.9 * np.ptp(case.power_flow(injection, start)[1])
        price = np.full(len(case.branches), 1e-4)
        price[list(start)], price[0] = -1e-4, math.inf
        opened, response = unloaded(case, injection, start, price, spare, spread)
        assert case.islands(opened) == case.islands()
        assert 0 not in opened
        assert len(opened) <= len(start) + spare
        before, after = (penalties(case, injection, own, spread) for own in (start, opened))
        assert after <= before + 1e-3
        if after < 1e-6 and opened != start:
            cleared += 1
            np.testing.assert_allclose(response, state(case, injection, opened)[0], atol=1e-10)
    assert cleared >= 4


def proposals(problem, runs=4):
    """All keep the rules and the grid together. Returns the least cost among them, and the unswitched one."""
    opf, decisions = Solvers().opf(problem), problem.rules.decisions
    evaluator, at = DcEvaluator(problem, opf), opf.solve(decisions.unswitched)
    assert evaluator.can_continue(at)
    best, random = at, np.random.default_rng(0)
    for _ in range(runs):
        for topology in evaluator.continuation(best, None, 1e-3, random, Clock()):
            statuses = decisions.statuses(topology)
            assert problem.allows(statuses)
            best = opf.solve(statuses, cutoff=best.cost - 1e-6) or best
    return best.cost, at.cost


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "options"),
    [
        ((), {"max_open": 1}),
        (AWKWARD, {"max_open": 2}),
        (("islands", "quadratic"), {}),
        (("negative_unrated", "piecewise"), {"switchable": range(1, 8)}),
        (("unrated",), {"angle_limit": 0.08}),
    ],
    ids=str,
)
def test_a_continuation_proposes_allowed_topologies_that_save(features, options):
    best, unswitched = proposals(posed(first_case(features, gains_by_switching), **options)[0], runs=8)
    assert best < unswitched


@pytest.mark.slow
def test_a_continuation_takes_couplers_and_closable_branches():
    gains = []
    for seed in range(6):
        question = scheduled.Question(scheduled.random_case(seed, ("coupler", "tie", "shift")))
        if question.value() == math.inf:
            continue
        options = Options(max_open=2, **question.options(HOST))
        best, unswitched = proposals(read(scheduled.network(HOST, question), options).problem)
        gains.append(unswitched - best)
    assert max(gains) > 1


@pytest.mark.parametrize(("opened", "exchanged"), [((), None), ((0,), None), ((1,), [1, 0]), ((2,), [2, 0])])
def test_an_opening_that_narrows_a_full_cut_is_exchanged_for_the_full_branch(opened, exchanged):
    problem, positions = posed(TRIANGLE)
    at, transport = Solvers().opf(problem).solve(statuses_of(positions, opened)), Transport(problem)
    assert transport.least_cost == pytest.approx(1000)
    for seed in range(3):
        pair = transport.exchange(at, np.ones(3, dtype=bool), np.random.default_rng(seed))
        assert (pair and positions[list(pair)].tolist()) == exchanged


def test_a_continuation_takes_a_triangle_and_a_grid_without_loops():
    assert proposals(posed(TRIANGLE)[0]) == pytest.approx((1000, 2600))
    radial = replace(TRIANGLE, branches=TRIANGLE.branches[:2])
    assert proposals(posed(radial)[0]) == pytest.approx((3400, 3400))
