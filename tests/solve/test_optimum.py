"""Every method and option against enumeration."""

import math

import pytest
from checks import (
    AWKWARD,
    HOST,
    OTHER_HOST_SLOW,
    QUICK,
    assert_finds_optimum,
    assert_host_confirms,
    assert_sound,
    close_to,
    first_case,
    for_host,
    gains_by_switching,
    optimum,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import (
    FEATURES,
    TRIANGLE,
    Branch,
    Case,
    Generator,
    Opf,
    build,
    indices,
    label,
    random_case,
)

import pp_switching as pps


@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
@pytest.mark.parametrize("feature", FEATURES)
def test_the_milp_finds_the_optimum(host, feature):
    assert_finds_optimum(host, first_case([feature], gains_by_switching), method="exact")


@pytest.mark.slow
@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_all_awkward_branches_together(host, method):
    assert_finds_optimum(host, first_case(AWKWARD, gains_by_switching), method=method)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"max_open": 0},
        {"max_open": 1},
        {"max_open": 2},
        {"max_open": 50},
        {"exact_open": 0},
        {"exact_open": 3},
        {"exact_open": 4},
        {"switching_cost": 60.0},
        {"switching_cost": 1e5},
        {"switchable": (0, 2, 3, 6)},
        {"switchable": ()},
    ],
    ids=str,
)
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_options_on_the_topology(options, method):
    assert_finds_optimum(HOST, first_case(["unrated", "shift"], gains_by_switching), method=method, **options)


@pytest.mark.slow
@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
@pytest.mark.parametrize("method", ["auto", "exact"])
@pytest.mark.parametrize("options", [{"angle_limit": 0.03}, {"angle_diff_limit": 0.06}], ids=str)
def test_angle_limits_that_bind(host, method, options):
    def binds(case):
        return (
            1.01 * optimum(case, {"max_open": 2})[0] < optimum(case, {"max_open": 2, **options})[0] < math.inf
        )

    assert_finds_optimum(host, first_case(["shift"], binds), method=method, max_open=2, **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "search", "exact", "sequential"])
@pytest.mark.parametrize("features", [AWKWARD, ("tight",), ("lone_150",), ("quadratic", "islands")], ids=str)
def test_too_many_topologies_to_enumerate(method, features):
    def wanted(case):
        return math.isinf(Opf(case).cost()) == (len(features) == 1) and gains_by_switching(case)

    case = first_case(features, wanted, buses=4, loops=6)
    options = {"max_open": 5} if "islands" not in features else {"max_open": 4}
    if method in ("auto", "exact"):
        assert_finds_optimum(HOST, case, method=method, **options)
        return
    result = pps.run_ots(build(HOST, case), method=method, **QUICK, **options)
    assert_sound(result, case, options)
    assert result.cost <= optimum(case, {"max_open": 1})[0] + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 2])
def test_sequential_takes_the_best_step_and_keeps_it(step):
    def needs_three(case):
        return len(optimum(case, {"max_open": 3})[1]) == 3

    case = first_case([], needs_three)
    result = pps.run_ots(build(HOST, case), method="sequential", step=step, max_open=3, **QUICK)
    steps, opf, kept = result.stats["steps"], Opf(case), set()
    assert len(steps) > 1
    for cost, opened in zip(steps["cost"], steps["opened"], strict=True):
        reachable = [t for t in case.topologies(max_open=min(len(kept) + step, 3)) if kept <= set(t)]
        assert cost == close_to(min(map(opf.cost, reachable)))
        kept = set(indices(opened))
    assert_sound(result, case, {"max_open": 3})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "search", "sequential"])
def test_exact_open_opens_that_many_at_a_loss(method):
    case = first_case([], lambda case: Opf(case).cost() < optimum(case, {"exact_open": 4})[0] < math.inf)
    result = pps.run_ots(
        build(HOST, case), method=method, exact_open=4, step=4 if method == "sequential" else 1, **QUICK
    )
    assert_sound(result, case, {"exact_open": 4})
    assert result.savings < 0


@pytest.mark.slow
@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
def test_a_switchable_column(host):
    net = build(host, TRIANGLE)
    (net.line if host == "pandapower" else net.lines)["switchable"] = [False, True, True]
    assert pps.run_ots(net, **QUICK).opened == []
    assert pps.run_ots(net, **for_host(host, TRIANGLE, {"switchable": [0]})).cost == close_to(1000)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_one_topology_serves_weighted_snapshots(method):
    case, factors, weights = first_case(["shift"], gains_by_switching), [1.0, 0.6, 0.9], [1.0, 4.0, 0.5]
    net = build("pypsa", case)
    net.set_snapshots(range(3))
    net.snapshot_weightings["objective"] = weights
    for name, mw in net.loads.p_set.items():
        net.loads_t.p_set[name] = [mw * factor for factor in factors]
    opfs = [Opf(Case(tuple(f * mw for mw in case.demand), case.branches, case.generators)) for f in factors]
    costs = [
        sum(w * opf.cost(t) for w, opf in zip(weights, opfs, strict=True))
        for t in case.topologies(max_open=2)
    ]
    result = pps.run_ots(net, method=method, max_open=2, **QUICK)
    assert (result.cost, result.status) == (close_to(min(costs)), "optimal")


@pytest.mark.slow
@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
@pytest.mark.parametrize("method", ["auto", "search", "exact", "sequential"])
def test_a_grid_without_loops(host, method):
    radial = Case(TRIANGLE.demand, TRIANGLE.branches[1:], TRIANGLE.generators)
    assert assert_finds_optimum(host, radial, method=method).opened == []


@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
def test_a_single_bus(host):
    assert_finds_optimum(host, Case((30.0,), (), (Generator(0, ((50.0, 7.0),)),)))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "exact"}, {"angle_limit": 1.0}], ids=str)
def test_no_topology_is_chosen_where_reactances_cancel(options):
    """With branch 2 open, an LP could send any flow round the other two, which no power flow would."""
    branches = (Branch(0, 1, 1000.0, 500.0), Branch(0, 1, -1000.0, 500.0), Branch(0, 1, 700.0, 500.0))
    case = Case((10.0, 10.0), branches, (Generator(0, ((50.0, 7.0),)), Generator(1, ((50.0, 9.0),))))
    with pytest.raises(pps.InfeasibleError):
        pps.run_ots(build(HOST, case), exact_open=1, switchable=[label(HOST, case, 2)], **QUICK, **options)


def test_reactances_that_cancel_as_the_grid_stands_are_named():
    case = TRIANGLE.with_branch(1, susceptance=700.0).with_branch(0, susceptance=-1 / (1 / 700 + 1 / 1000))
    with pytest.raises(pps.InputError, match=r"(?i)negative reactance.*line 0"):
        pps.run_ots(build(HOST, case), **QUICK)


def check_random_network(host, seed, method, budget):
    case, nets = random_case(seed), []

    def solve(net, **options):
        nets.append(net)
        return pps.run_ots(net, **options)

    if result := assert_finds_optimum(host, case, solve=solve, method=method, **budget):
        assert_host_confirms(host, nets[0], result)


RANDOM = {
    "seed": st.integers(0, 10**6),
    "method": st.sampled_from(["auto", "exact"]),
    "budget": st.sampled_from([{"max_open": 2}, {"exact_open": 2}, {"max_open": 3, "switching_cost": 20.0}]),
}


@pytest.mark.slow
@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
@settings(max_examples=30)
@given(**RANDOM)
def test_random_networks(host, seed, method, budget):
    check_random_network(host, seed, method, budget)
