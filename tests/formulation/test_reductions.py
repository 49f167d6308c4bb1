"""No big-M, tightening or cut removes a topology that it should keep."""

import math

import numpy as np
import pytest
from checks import (
    AWKWARD,
    HOST,
    assert_finds_optimum,
    close_to,
    first_case,
    gains_by_switching,
    opf_of,
    optimum,
    posed,
    statuses_of,
)
from oracle import FEATURES, TRIANGLE, Branch, Case, Generator, Opf, random_case

from pp_switching.core.clock import Clock
from pp_switching.formulation import cuts
from pp_switching.formulation.big_m import derive_big_m, unbounded_branches
from pp_switching.opf.angle_lp import AngleOpf
from pp_switching.proof.milp import tightened


def assert_within(values, limits, slack):
    assert limits[0] - slack <= min(values)
    assert max(values) <= limits[1] + slack


def check_big_m(case, **options):
    """The extremes of every flow that the rating does not bound, and of every angle across an open branch."""
    problem, positions = posed(case, **options)
    for index, shift in zip(positions.tolist(), np.degrees(problem.grid.shift[0]), strict=True):
        # The oracle would count the full turns that the adapters take out of a loop.
        given = case.branches[index].shift
        case = case.with_branch(index, shift=given + 360 * round((shift - given) / 360))
    opf, random = opf_of(case, options), np.random.default_rng(0)
    typical = [None, random.normal(0, 0.03, len(case.demand))]
    big_ms = [derive_big_m(problem, angles=angles) for angles in typical]
    narrowest = np.min([np.abs(big_m.flow).min(axis=0)[0] for big_m in big_ms], axis=0)
    feasible = 0
    for opened in case.topologies(options.get("max_open"), switchable=options.get("switchable")):
        if math.isinf(opf.cost(opened)):
            continue
        feasible += 1
        for place, index in enumerate(positions.tolist()):
            if index in opened:
                extremes = opf.extremes(opf.across(index), opened)
                for big_m in big_ms:
                    assert_within(extremes, big_m.angle[:, 0, place], 1e-7)
            elif narrowest[place] < case.branches[index].limit - 1e-9:
                extremes = opf.extremes(opf.unit[opf.flow[index]], opened)
                for big_m in big_ms:
                    assert_within(extremes, big_m.flow[:, 0, place], 1e-5)
    return feasible, len(unbounded_branches(problem, big_ms[0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "options"),
    [
        (["unrated", "shift"], {}),
        (["unrated", "negative"], {"max_open": 2}),
        (["unrated", "negative_unrated", "shift"], {"max_open": 2}),
        (["vector_group", "parallel", "chain"], {"max_open": 1}),
        (["lone_150", "unrated", "islands"], {"max_open": 2}),
        (["unrated"], {"switchable": (0, 1, 4)}),
        (["unrated", "shift"], {"max_open": 2, "angle_limit": 0.05}),
        (["unrated", "negative", "shift"], {"max_open": 2, "angle_diff_limit": 0.08}),
    ],
    ids=str,
)
def test_every_allowed_topology_lies_within_big_m(features, options):
    feasible, _ = check_big_m(random_case(3, features, buses=4, loops=3), **options)
    assert feasible


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_big_m_on_many_networks(seed):
    features = ["unrated", *np.random.default_rng(seed).choice(FEATURES[:9], 3).tolist()]
    assert (
        check_big_m(random_case(seed, features, buses=4), max_open=1 + seed % 4)[0] or "lone_150" in features
    )


def test_an_unrated_series_capacitor_has_a_valid_big_m():
    branches = (Branch(0, 3, 500.0), Branch(3, 2, -900.0), *TRIANGLE.branches)
    case = Case((*TRIANGLE.demand, 0.0), branches, TRIANGLE.generators)
    feasible, unbounded = check_big_m(case)
    assert feasible
    assert not unbounded


@pytest.mark.slow
@pytest.mark.parametrize("features", [["unrated", "shift"], ["unrated", "negative", "parallel"]], ids=str)
def test_flows_after_an_outage_lie_within_big_m(features):
    case, checked = random_case(2, features, buses=4, loops=5), 0
    problem, positions = posed(case, max_open=2, contingencies="n-1-meshed", emergency_rating=3.0)
    big_m, opf = derive_big_m(problem, after_outage=True), Opf(case)
    limit = 3 * np.array([branch.limit for branch in case.branches])
    for opened in case.topologies(max_open=2):
        if (x := opf.solve(opened)[1]) is None:
            continue
        injection = opf.balance[:, opf.power] @ x[opf.power] - case.demand
        for lost in set(range(len(positions))) - set(opened):
            if case.islands((*opened, lost)) != case.islands():
                continue
            flow, angle = case.power_flow(injection, (*opened, lost))
            for place, index in enumerate(positions.tolist() if (np.abs(flow) <= limit).all() else []):
                branch, checked = case.branches[index], checked + 1
                if index in opened:
                    assert_within([angle[branch.start] - angle[branch.end]], big_m.angle[:, 0, place], 1e-7)
                else:
                    assert_within([flow[index]], big_m.flow[:, 0, place], 1e-5)
    assert checked > 100


def test_haste_only_widens_the_big_m():
    problem, _ = posed(random_case(0, [], buses=8, loops=8), max_open=2)
    patient, hasty = derive_big_m(problem), derive_big_m(problem, in_a_hurry=lambda: True)
    assert (hasty.angle[0] <= patient.angle[0]).all()
    assert (hasty.angle[1] >= patient.angle[1]).all()
    assert np.ptp(hasty.angle, axis=0).sum() > np.ptp(patient.angle, axis=0).sum()


def test_a_budget_shortens_the_big_m():
    case = random_case(0, [], buses=8, loops=8)
    widths = [
        np.ptp(derive_big_m(posed(case, **budget)[0]).angle, axis=0) for budget in ({"max_open": 1}, {})
    ]
    assert (widths[0] <= widths[1] + 1e-12).all()
    assert widths[0].sum() < 0.5 * widths[1].sum()


@pytest.mark.slow
@pytest.mark.parametrize("features", [AWKWARD, ["quadratic", "unrated"], ["piecewise", "islands"]], ids=str)
def test_tightening_keeps_every_topology_as_cheap_as_the_incumbent(features):
    case = first_case(features, gains_by_switching)
    (problem, positions), opf = posed(case, max_open=2, switching_cost=1.0), Opf(case)
    cost, opened = optimum(case, {"max_open": 1})
    incumbent = AngleOpf(problem).solve(statuses_of(positions, opened))
    wide = derive_big_m(problem)
    narrow = tightened(problem, wide, incumbent, cost + 2.01, Clock())
    assert np.ptp(narrow.flow, axis=0).sum() < np.ptp(wide.flow, axis=0).sum()
    for opened in case.topologies(max_open=2):
        if (x := opf.solve(opened, cutoff=cost + 1e-3)[1]) is not None:
            for place, index in enumerate(positions.tolist()):
                if index in opened:
                    assert_within([opf.across(index) @ x], narrow.angle[:, 0, place], 1e-6)
                else:
                    assert_within([x[opf.flow[index]]], narrow.flow[:, 0, place], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_network_large_enough_to_be_tightened(method):
    def wanted(case):
        return 0.99 * Opf(case).cost() > optimum(case, {"max_open": 1})[0] > optimum(case, {"max_open": 2})[0]

    case = first_case(["unrated", "shift", "parallel"], wanted, buses=16, loops=19)
    assert assert_finds_optimum(HOST, case, method=method, max_open=2).stats["binaries"] > 30


def satisfies(problem, blocks, topology):
    x = np.zeros(problem.dispatch.program.column_count)
    x[problem.dispatch.decisions] = problem.rules.decisions.values(topology)
    activities = [(block.matrix(len(x)) @ x, block) for block in blocks]
    return all(((block.lower <= row) & (row <= block.upper)).all() for row, block in activities)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"contingencies": "n-1-meshed"}, {"switchable": (0, 1, 2, 4, 6, 7)}], ids=str
)
def test_connectivity_cuts_remove_only_split_grids(options):
    case = random_case(1, ["chain", "islands"], buses=4, loops=4)
    problem, positions = posed(case, **options)
    whole, everything = case.islands(), range(len(positions))
    outages = [k for k in everything if "contingencies" in options and case.islands([k]) == whole]
    allowed = {
        opened
        for opened in case.topologies(switchable=options.get("switchable"))
        if all(case.islands((*opened, lost)) == whole for lost in outages)
    }
    random, blocks = np.random.default_rng(0), cuts.connectivity_rows(problem)
    for _ in range(40):
        opened = tuple(k for k in options.get("switchable", everything) if random.random() < 0.35)
        topology = statuses_of(positions, opened)
        assert problem.allows(topology) == (opened in allowed)
        if opened not in allowed:
            violated = cuts.violated_connectivity(problem, topology)
            assert not satisfies(problem, violated, topology)
            blocks += violated
    assert len(allowed) > 1
    for opened in allowed:
        assert problem.allows(statuses_of(positions, opened))
        assert satisfies(problem, blocks, statuses_of(positions, opened))


def test_other_than_excludes_one_topology():
    problem, positions = posed(TRIANGLE)
    row = cuts.other_than(problem.rules, statuses_of(positions, (1,)))
    assert [t for t in TRIANGLE.topologies() if not satisfies(problem, [row], statuses_of(positions, t))] == [
        (1,)
    ]


def test_broken_symmetry_keeps_a_twin_of_every_topology():
    twin, nearly = Branch(0, 1, 1500.0, 30.0), Branch(0, 1, 1500.0, 31.0)
    chain = (Branch(0, 3, 900.0, 70.0), Branch(4, 3, 800.0, 50.0, 2.0), Branch(4, 1, 2000.0, 90.0))
    loaded = (Branch(0, 2, 700.0, 60.0), Branch(2, 1, 600.0, 40.0))
    generators = (Generator(0, ((400.0, 10.0),)), Generator(1, ((400.0, 50.0),)))
    case = Case((0.0, 300.0, 10.0, 0.0, 0.0), (twin, twin, twin, nearly, *chain, *loaded), generators)
    (problem, positions), opf = posed(case), Opf(case)
    reduced = cuts.without_series_twins(problem)
    order = [cuts.ordered_parallels(reduced)]
    every = {opened: (len(opened), round(opf.cost(opened), 4)) for opened in case.topologies()}
    kept = [
        t
        for t in every
        if reduced.allows(topology := statuses_of(positions, t)) and satisfies(reduced, order, topology)
    ]
    assert {every[opened] for opened in kept} == set(every.values())
    assert len(kept) < len(every) / 2


def test_a_chain_whose_angle_limit_needs_a_flow_is_not_reduced():
    """At zero flow the transformer spans 5 degrees, so it must be the one that opens."""
    chain = (Branch(0, 3, 1000.0, 1.0), Branch(3, 2, 1000.0, 100.0, 5.0))
    case = Case((*TRIANGLE.demand, 0.0), TRIANGLE.branches[1:] + chain, TRIANGLE.generators)
    result = assert_finds_optimum(HOST, case, method="exact", angle_diff_limit=0.06)
    assert result.cost == close_to(60 * 10 + 40 * 50)
