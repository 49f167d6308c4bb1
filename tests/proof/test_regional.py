"""The regional relaxation stays below the cost of every allowed topology, whatever the region."""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import scheduled
from checks import AWKWARD, HOST, add_rules, close_to, opf_of, optimum, posed
from oracle import Opf, Rule, build, random_case
from scipy.optimize import Bounds, LinearConstraint, milp
from series.enumeration import CHOICES, HOURS, SWITCHABLE, Day

from pp_switching.core.clock import Clock
from pp_switching.core.options import Options
from pp_switching.formulation import cuts
from pp_switching.formulation.milp import RegionalPrograms, Tangents, transport_program
from pp_switching.formulation.reconfigured import with_free_taps
from pp_switching.opf.solvers import Solvers
from pp_switching.pipeline import read
from pp_switching.proof import milp_solver
from pp_switching.proof.relaxation import relax_regionally
from pp_switching.solve.strategy import Size, strategy

pytestmark = pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")


def seeds(quick, in_all):
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, in_all))]


def least(problem, program, statuses=None):
    """By scipy; over all topologies, or for one."""
    program = Tangents(program).linearised(program, None)
    lower, upper = np.append(program.lower, 0.0), np.append(program.upper, 0.0)
    integer = np.append(program.integer, False)
    if statuses is not None:
        status = problem.rules.decisions.status
        lower[status] = upper[status] = statuses
        integer[status] = False
    answer = milp(
        program.cost,
        constraints=LinearConstraint(program.matrix, program.row_lower, program.row_upper),
        bounds=Bounds(lower[:-1], upper[:-1]),
        integrality=integer[:-1],
        options={"mip_rel_gap": 1e-9},
    )
    assert answer.status in (0, 2), answer.message
    return math.inf if answer.status else answer.fun + program.offset


def at_most(value, limit):
    return value <= limit + 1e-6 * abs(limit) + 1e-5


def statuses_of(problem, switched):
    positions = [int(name) for _, name in problem.grid.branches]
    return problem.rules.decisions.unswitched ^ np.isin(positions, switched)


def grown(problem, start):
    found = Solvers().incumbents(problem, Clock())
    found.offer(Solvers().opf(problem).solve(start))
    assert found.best is not None
    relax_regionally(problem, found, Clock(), Solvers(), 1e-4)
    return found


def assert_relaxes(problem, costs, outages=(), is_exact=False):
    """`costs` pairs statuses with their objective. The regions are the whole grid, random and grown."""
    programs, random = RegionalPrograms(problem), np.random.default_rng(0)
    costs = sorted((pair for pair in costs if pair[1] < math.inf), key=lambda pair: pair[1])
    whole, nodes = problem.grid.present.any(axis=0), random.permutation(problem.grid.node_count) > 0
    for region in (whole, whole & (random.random(len(whole)) < 0.8), programs.branches_among(nodes)):
        program = programs.program(region, outages)
        zoned = programs.in_zones(program, random.random(len(whole)) < 0.7)
        assert at_most(least(problem, zoned), costs[0][1])
        for statuses, cost in costs[:: 1 + len(costs) // 8]:
            bound = least(problem, program, statuses)
            assert at_most(bound, cost)
            if is_exact and region is whole:
                assert bound == close_to(cost)
    found = grown(problem, costs[-1][0])
    assert at_most(found.bound, costs[0][1])
    for topology in found.suggested:
        assert problem.allows(problem.rules.decisions.statuses(topology))


FEATURES = [(), AWKWARD, ("quadratic", "parallel"), ("negative_unrated", "shift"), ("tight", "islands")]
OPTIONS = [
    {"max_open": 2},
    {"max_open": 2, "switching_cost": 30.0},
    {"exact_open": 2},
    {"max_open": 2, "angle_limit": 0.04},
    {"max_open": 2, "angle_diff_limit": 0.07},
    {"switchable": (0, 2, 3, 5, 7)},
]


def enumerated(case, options, rules=()):
    opf, charge = opf_of(case, options, rules), options.get("switching_cost", 0.0)
    allowed = {name: options[name] for name in ("max_open", "exact_open", "switchable") if name in options}
    return {opened: opf.cost(opened) + charge * len(opened) for opened in case.topologies(**allowed)}


@pytest.mark.parametrize("seed", seeds(5, 30))
def test_no_region_passes_the_cost_of_a_topology(seed):
    features, options = FEATURES[seed % len(FEATURES)], OPTIONS[seed % len(OPTIONS)]
    if {"angle_limit", "angle_diff_limit"} & set(options):
        features = tuple(name for name in features if name != "vector_group")
    for attempt in range(50):
        case = random_case(100 * seed + attempt, features)
        if min((costs := enumerated(case, options)).values()) < math.inf:
            break
    problem = posed(case, **options)[0]
    assert_relaxes(
        problem,
        [(statuses_of(problem, opened), cost) for opened, cost in costs.items()],
        is_exact="quadratic" not in features and "angle_limit" not in options,
    )


LOSSES = {
    "branches": [[("branch", index)] for index in (0, 2, 6, 7)],
    "others": [[("unit", 1)], [("unit", 5)], [("bus", 2)], [("branch", 0), ("branch", 7)]],
}
PRICES = [{"rating": 2.5}, {"price": 150.0, "rating": 1.1}, {"objective": "redispatch", "price": 45.0}]


@pytest.mark.parametrize("seed", seeds(3, 24))
def test_no_region_passes_the_cost_under_contingencies(seed):
    features = [("shift", "tie"), ("coupler", "prices"), ("weights", "tie", "coupler"), ()][seed // 2 % 4]
    lost = tuple(map(tuple, LOSSES["others" if seed % 2 else "branches"]))
    for attempt in range(50):
        case = scheduled.random_case(100 * seed + attempt, features)
        question = scheduled.Question(case, contingencies=lost, **PRICES[seed % 3])
        if question.value() < math.inf:
            break
    options = Options(max_open=2, **question.options(HOST))
    problem = read(scheduled.network(HOST, question), options).problem
    numbers = range(len(problem.contingencies))
    costs = [(statuses_of(problem, own), cost) for own, cost in question.values(2).items()]
    assert_relaxes(problem, costs, [(0, number) for number in numbers], is_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("day", "topology"),
    [(Day(storage=True, ramps=True), "shared"), (Day(), "per_snapshot")],
    ids=["shared", "per_snapshot"],
)
def test_no_region_passes_the_cost_of_a_day(day, topology):
    pytest.importorskip("pypsa")
    problem = read(day.network(), Options(topology=topology, switchable=SWITCHABLE)).problem
    names, shared, costs = [name for _, name in problem.grid.branches], topology == "shared", []
    for own in itertools.product(CHOICES[:3], repeat=1 if shared else HOURS):
        statuses = np.array([[name not in opened for name in names] for opened in own])
        costs.append((statuses, day.cost(own * HOURS if shared else own)))
    assert_relaxes(problem, costs, is_exact=True)


@pytest.mark.slow
def test_no_region_passes_the_cost_with_a_free_phase_shifter():
    """No fixed shift within the range is cheaper than the relaxation, and the LP's own cost equals it."""
    case = random_case(3, ("shift",))
    net = build("pypsa", case)
    net.transformers[["phase_shift_min", "phase_shift_max"]] = -5.0, 5.0
    problem = with_free_taps(read(net, Options(max_open=2, shiftable="all")).problem)
    assert (problem.dispatch.shift >= 0).any()
    opf, costs, gains = Solvers().opf(problem), [], []
    for opened, fixed in enumerated(case, {"max_open": 2}).items():
        point = opf.solve(statuses := statuses_of(problem, opened))
        costs.append((statuses, cost := math.inf if point is None else point.cost))
        assert at_most(cost, fixed)
        gains.append(cost < fixed - 1)
    assert any(gains)
    assert_relaxes(problem, costs, is_exact=True)


@pytest.mark.slow
def test_no_region_passes_the_cost_under_a_users_rows():
    case, options = random_case(1, ()), {"max_open": 2}
    rules = [Rule(25.0, flow={0: 1.0, 4: -0.5}, status={5: 10.0}), Rule(0.01, angle={0: 1.0, 3: -1.0})]
    costs = enumerated(case, options, rules)
    assert costs != enumerated(case, options)
    problem = posed(
        case, "pypsa", extra_functionality=lambda n, _: add_rules(n.model, "pypsa", case, rules), **options
    )[0]
    assert_relaxes(problem, [(statuses_of(problem, opened), cost) for opened, cost in costs.items()])


@functools.cache
def congested():
    """Networks whose optimum lies above the transport bound, with both figures."""
    found = []
    for seed in itertools.count():
        case = random_case(seed, ("parallel", "chain") if seed % 2 else (), buses=6)
        if Opf(case).cost() == math.inf:
            continue
        problem = cuts.without_series_twins(posed(case, max_open=1)[0])
        best, transport = optimum(case, {"max_open": 1})[0], least(problem, transport_program(problem))
        if best > 1.001 * transport:
            found.append((problem, best, transport))
        if len(found) == 5:
            return found
    raise AssertionError


@pytest.mark.slow
def test_the_whole_grid_as_region_gives_the_optimum():
    for problem, best, _ in congested():
        program = RegionalPrograms(problem).program(problem.grid.closed, [])
        assert least(problem, program.with_rows(*cuts.connectivity_rows(problem))) == close_to(best)


def test_zones_range_from_the_whole_grid_to_a_copper_plate():
    for problem, _, transport in congested():
        programs, every = RegionalPrograms(problem), problem.grid.closed
        program = transport_program(problem)
        assert least(problem, programs.in_zones(program, every)) == close_to(transport)
        unlimited = replace(program, lower=program.lower.copy(), upper=program.upper.copy())
        unlimited.lower[problem.dispatch.flow], unlimited.upper[problem.dispatch.flow] = -np.inf, np.inf
        assert least(problem, programs.in_zones(program, ~every)) == close_to(least(problem, unlimited))


@pytest.mark.parametrize("zoned_flows", [0, math.inf], ids=["in zones", "node by node"])
def test_grown_regions_beat_the_transport_bound_and_suggest_allowed_topologies(monkeypatch, zoned_flows):
    monkeypatch.setattr("pp_switching.proof.relaxation._ZONED_FLOWS", zoned_flows)
    closed_shares, suggestions = [], 0
    for problem, best, transport in congested():
        found = grown(problem, problem.rules.decisions.unswitched)
        assert at_most(found.bound, best)
        closed_shares.append((found.bound - transport) / (best - transport))
        assert all(problem.allows(problem.rules.decisions.statuses(own)) for own in found.suggested)
        suggestions += len(found.suggested)
    assert np.median(closed_shares) > 0.5
    assert suggestions


def test_a_solver_that_wrongly_finds_no_solution_proves_nothing(monkeypatch):
    def failing(request, *_):
        request.enough(request.cutoff)
        return milp_solver.Answer(math.inf, finished=True)

    monkeypatch.setattr(milp_solver, "_with_highs", failing)
    problem = congested()[0][0]
    assert grown(problem, problem.rules.decisions.unswitched).bound == -math.inf


def test_splits_and_taps_never_get_the_regional_bound():
    def has_it(size):
        runs = itertools.product(("auto", "search", "exact"), (1, 2))
        stages = (stage for method, cores in runs for stage in strategy(size, Options(method=method), cores))
        return any(stage.method == "regional" for stage in stages)

    sizes = [
        Size(flows, topologies, flows, spare, insecure=insecure, fixed_dispatch=fixed)
        for flows, topologies, spare, insecure, fixed in itertools.product(
            (50, 200, 3000), (1e4, math.inf), (0, 1, 40), (False, True), (False, True)
        )
    ]
    assert any(map(has_it, sizes))
    for size in sizes:
        assert not has_it(replace(size, splits=True))
        assert not has_it(replace(size, taps=True))
