"""The linopy model in users' hands: their rows, their own call of a solver, and other solvers."""

import locale
import math

import numpy as np
import pytest
from checks import (
    AWKWARD,
    HOST,
    OTHER_HOST_SLOW,
    QUICK,
    add_rules,
    assert_finds_optimum,
    close_to,
    first_case,
    for_host,
    gains_by_switching,
    optimum,
)
from oracle import HOSTS, TRIANGLE, Branch, Case, Generator, Opf, Rule, build, label

import pp_switching as pps
from pp_switching.proof import milp_solver as milp

BUDGET = {"max_open": 2}


@pytest.fixture(scope="module")
def case():
    return first_case(["shift"], lambda case: len(optimum(case, BUDGET)[1]) == 2)


def rules_that_bind(case, kind):
    opf, (one, other) = Opf(case), optimum(case, BUDGET)[1]
    x = opf.solve((one, other))[1]
    flow, angle = x[opf.flow], x[opf.angle]
    busiest, second = np.argsort(-np.abs(flow))[:2].tolist()
    sign = np.sign(flow).tolist()
    high, low = int(angle.argmax()), int(angle.argmin())
    return {
        "held closed": [Rule(-1.0, status={one: -1.0})],
        "held open": [Rule(0.0, status={second: 1.0})],
        "not both": [Rule(-1.0, status={one: -1.0, other: -1.0})],
        "one flow": [Rule(0.8 * abs(flow[busiest]), flow={busiest: sign[busiest]})],
        "must carry": [Rule(-1.0, flow={one: np.sign(opf.solve()[1][opf.flow[one]]) * -1.0})],
        "corridor": [
            Rule(0.85 * np.abs(flow[[busiest, second]]).sum(), flow={k: sign[k] for k in (busiest, second)})
        ],
        "angles": [Rule(0.8 * np.ptp(angle), angle={high: 1.0, low: -1.0})],
        "flow by status": [
            Rule(0.7 * abs(flow[busiest]), flow={busiest: sign[busiest]}, status={one: -500.0})
        ],
    }[kind]


def through_build_model(host, case, rules):
    def solve(net, **options):
        built = pps.build_model(net, **options)
        add_rules(built.model, host, case, rules)
        return built.solve()

    return solve


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "exact"])
@pytest.mark.parametrize(
    "kind",
    [
        "held closed",
        "held open",
        "not both",
        "one flow",
        "must carry",
        "corridor",
        "angles",
        "flow by status",
    ],
)
def test_added_rows_hold(case, kind, method):
    rules = rules_that_bind(case, kind)
    assert optimum(case, BUDGET)[0] + 0.01 < optimum(case, BUDGET, rules)[0] < math.inf
    assert_finds_optimum(HOST, case, rules, through_build_model(HOST, case, rules), method=method, **BUDGET)


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [["not both", "corridor"], ["angles", "flow by status"]], ids=str)
def test_extra_functionality_holds(case, kinds):
    rules = [rule for kind in kinds for rule in rules_that_bind(case, kind)]

    def extra(net, snapshots):
        add_rules(net.model, "pypsa", case, rules)

    assert assert_finds_optimum("pypsa", case, rules, extra_functionality=extra, method="exact", **BUDGET)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "search", "sequential"])
def test_the_search_keeps_to_added_rows(method):
    case = first_case([], gains_by_switching, buses=4, loops=6)
    best = optimum(case, {"max_open": 1})[1][0]
    forced = next(k for (k,) in case.topologies(exact_open=1) if k != best and Opf(case).cost([k]) < math.inf)
    rules = [Rule(-1.0, status={best: -1.0}), Rule(0.0, status={forced: 1.0})]
    result = through_build_model(HOST, case, rules)(build(HOST, case), method=method, **QUICK)
    assert label(HOST, case, best) not in result.opened
    assert label(HOST, case, forced) in result.opened
    assert result.bound - 1e-4 <= optimum(case, {}, rules)[0] <= result.cost + 1e-4


@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
def test_a_model_can_be_solved_again_with_more_rows(host):
    built = pps.build_model(build(host, TRIANGLE), switching_cost=100.0, **QUICK)
    first = built.solve()
    assert (first.cost, first.switching_cost) == (close_to(1000), close_to(100))
    built.model.add_constraints(built.status(label(host, TRIANGLE, 0)) == 1)
    assert built.solve().cost == close_to(2600)


def test_a_branch_that_is_not_switchable_has_no_status():
    built = pps.build_model(build(HOST, TRIANGLE), switchable=[label(HOST, TRIANGLE, 0)])
    with pytest.raises(pps.InputError, match="not switchable"):
        built.status(label(HOST, TRIANGLE, 1))


def test_a_removed_balance_is_refused():
    def remove(net, snapshots):
        net.model.remove_constraints("Bus-nodal_balance")

    with pytest.raises(pps.InputError, match="nodal balance of bus 0"):
        pps.run_ots(build("pypsa", TRIANGLE), extra_functionality=remove)


def solved_directly(host, case, **options):
    model = pps.build_model(build(host, case), **for_host(host, case, options)).model
    _, condition = model.solve("highs", progress=False, output_flag=False, mip_rel_gap=1e-8, threads=1)
    return model.objective.value if condition == "optimal" else math.inf


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize(
    "options", [{"max_open": 3, "switching_cost": 40.0}, {"exact_open": 3, "angle_diff_limit": 2.7}], ids=str
)
def test_linopy_solves_the_model_by_itself(host, options):
    case = first_case(AWKWARD, gains_by_switching)
    assert solved_directly(host, case, **options) == close_to(optimum(case, options)[0])


def test_the_model_by_itself_keeps_the_grid_together():
    """Opening both branches to the idle bus 3 would cost nothing."""
    ties = (Branch(1, 3, limit=5.0), Branch(1, 3, 400.0, 5.0))
    case = Case((*TRIANGLE.demand, 0.0), TRIANGLE.branches + ties, TRIANGLE.generators)
    options = {"exact_open": 2, "switchable": (1, 3, 4)}
    assert solved_directly(HOST, case, **options) == close_to(40 * 10 + 60 * 50)


def test_without_a_valid_big_m_the_model_is_refused_but_the_problem_is_solved():
    branches = (Branch(0, 1, 1000.0), Branch(0, 1, -300.0), Branch(0, 1, 500.0), Branch(0, 1, 900.0, 20.0))
    case = Case((0.0, 90.0), branches, (Generator(0, ((200.0, 10.0),)), Generator(1, ((200.0, 50.0),))))
    with pytest.raises(pps.InputError, match="No valid big-M"):
        pps.build_model(build(HOST, case))
    assert assert_finds_optimum(HOST, case, method="exact").opened


@pytest.fixture
def scip():
    pytest.importorskip("pyscipopt")
    # PySCIPOpt restores C.UTF-8 as en_US.UTF-8, which may not be installed.
    locale.setlocale(locale.LC_NUMERIC, "C")


@pytest.mark.parametrize("features", [AWKWARD, ["quadratic"], ["tight"]], ids=str)
def test_scip_proves_the_same_optimum_without_its_log(scip, features, capfd):
    case = first_case(features, gains_by_switching)
    assert_finds_optimum(HOST, case, method="exact", solver_name="scip", switching_cost=3.0, **BUDGET)
    # SCIP prints this line while linopy reads the problem, before any option is set.
    assert all(line.startswith("original problem has") for line in capfd.readouterr().out.splitlines())


def test_scip_proves_infeasibility(scip):
    case = Case(TRIANGLE.demand, TRIANGLE.branches, TRIANGLE.generators[:1])
    assert not assert_finds_optimum(HOST, case, method="exact", solver_name="scip", switchable=(1, 2))


def test_a_solver_that_reports_no_bound_proves_the_gap_that_it_was_given(scip, case, monkeypatch):
    monkeypatch.setattr(milp, "_reported_bound", lambda model: None)
    assert_finds_optimum(HOST, case, method="exact", solver_name="scip", **BUDGET)
    loose = {"solver_name": "scip", "solver_options": {"limits/absgap": 1e6}}
    assert pps.run_ots(build(HOST, case), method="exact", **loose, **BUDGET, **QUICK).status == "feasible"


@pytest.mark.slow
@pytest.mark.parametrize("option", [{"change_cost": 1.0}, {"max_changes": 1}, {"min_duration": 2}], ids=str)
def test_changes_are_not_counted_across_scenarios(option):
    net = build("pypsa", TRIANGLE)
    net.set_snapshots(range(2))
    net.set_scenarios({"wet": 0.5, "dry": 0.5})
    with pytest.raises(pps.InputError, match=f"{next(iter(option))}.*scenarios"):
        pps.run_ots(net, topology="per_snapshot", **option)


@pytest.mark.parametrize("most", [20.0, 35.0])
def test_a_limit_on_one_flow_holds_beside_a_rating_factor(most):
    """Branch 0 takes two thirds of the cheap power, and its rating becomes 30 MW."""
    built = pps.build_model(build(HOST, TRIANGLE), rating_factor=0.75, max_open=0, **QUICK)
    add_rules(built.model, HOST, TRIANGLE, [Rule(most, flow={0: 1.0})])
    result = built.solve()
    assert result.cost == close_to(100 * 50 - 1.5 * min(most, 30) * (50 - 10))
    flowgate = result.data["flowgate_price"].sel(branch="{} {}".format(*label(HOST, TRIANGLE, 0))).item()
    assert flowgate == close_to(1.5 * (50 - 10) if most > 30 else 0)
