"""Runs that find nothing say why."""

import math
from dataclasses import replace

import pytest
from checks import HOST, QUICK, add_rules, first_case, for_host, optimum
from oracle import HOSTS, TRIANGLE, Branch, Case, Generator, Opf, Rule, build, label

import pp_switching as pps

ONE_SOURCE = replace(TRIANGLE, generators=TRIANGLE.generators[:1])
"""Feasible only with branch 0 open."""

CAUSES = {
    "capacity": (TRIANGLE.with_more_demand(1, 650.0), {}, r"Capacity is 50\.0 MW short"),
    "minimum": (
        replace(TRIANGLE, generators=(Generator(0, ((500.0, 10.0),), minimum=130.0),)),
        {},
        r"Minimum generation exceeds the load by 30\.0 MW",
    ),
    "island": (
        Case(
            (*TRIANGLE.demand, 20.0), TRIANGLE.branches, (*TRIANGLE.generators, Generator(3, ((5.0, 1.0),)))
        ),
        {},
        r"15\.0 MW short of the load in the island of bus 3",
    ),
    "pocket": (
        ONE_SOURCE.with_branch(2, limit=35.0),
        {},
        r"pocket of bus 2 cannot feed it: 25\.0 MW .* line 0, line 2",
    ),
    "trapped": (
        replace(
            TRIANGLE.with_more_demand(2, 200.0),
            generators=(Generator(0, ((500.0, 1.0),), minimum=200.0), TRIANGLE.generators[1]),
        ),
        {},
        r"cannot carry its power away: 10\.0 MW",
    ),
    "voltage law": (ONE_SOURCE, {"max_open": 0}, "voltage law forces more flow on line 0"),
    "no relief": (ONE_SOURCE, {"switchable": (1, 2), "angle_limit": 1.0}, "No allowed switching relieves"),
    "too many": (TRIANGLE, {"exact_open": 2}, "At most 1 .* lower exact_open"),
    "shift": (TRIANGLE.with_branch(1, shift=150.0), {"angle_diff_limit": 0.5, "max_open": 0}, "phase shift"),
    "box": (ONE_SOURCE.with_branch(0, limit=100.0), {"angle_limit": 0.01}, "wider angles"),
    "outage": (
        ONE_SOURCE.with_branch(0, limit=90.0),
        {"contingencies": "n-1-meshed"},
        r"loss of line [12].* overloads line 0",
    ),
}


@pytest.mark.parametrize("name", CAUSES)
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_infeasibility_names_its_cause(name, method):
    case, options, message = CAUSES[name]
    with pytest.raises(pps.InfeasibleError, match=f"(?i){message}"):
        pps.run_ots(build(HOST, case), method=method, **for_host(HOST, case, options))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ([Rule(0.0, status={1: 1.0, 2: 1.0})], "added constraints"),
        ([Rule(0.0, status={1: 1.0}), Rule(0.0, status={2: 1.0})], "cut off a bus"),
        ([Rule(-400.0, flow={1: 1.0, 2: 1.0})], "added constraints"),
    ],
)
def test_added_rows_that_nothing_meets(rules, message):
    built = pps.build_model(build(HOST, TRIANGLE), **QUICK)
    add_rules(built.model, HOST, TRIANGLE, rules)
    with pytest.raises(pps.InfeasibleError, match=message):
        built.solve()


def test_evaluate_of_an_infeasible_topology():
    with pytest.raises(pps.InfeasibleError, match=r"cannot feed it: 60\.0 MW"):
        pps.evaluate(build(HOST, ONE_SOURCE), [label(HOST, ONE_SOURCE, 2)])


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
def test_a_grid_that_is_infeasible_until_switched(host):
    result = pps.run_ots(build(host, ONE_SOURCE), **QUICK)
    assert result.cost == pytest.approx(1000)
    assert math.isnan(result.base_cost)
    assert math.isnan(result.savings)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "search", "exact", "sequential"])
def test_running_out_of_time_is_not_called_infeasible(method):
    case = first_case(
        ["tight"], lambda case: optimum(case, {"max_open": 2})[0] < Opf(case).cost() == math.inf
    )
    with pytest.raises(
        pps.NoSolutionError, match=r"infeasible without switching\. The voltage law.*time_limit"
    ):
        pps.run_ots(build(HOST, case), method=method, time_limit=1e-9)


def test_a_cost_without_a_lower_limit():
    generators = (Generator(0, ((math.inf, 10.0),)), Generator(1, ((math.inf, 50.0),), minimum=-math.inf))
    case = Case((0.0, 10.0), (Branch(0, 1), Branch(0, 1, 500.0)), generators)
    with pytest.raises(pps.InputError, match="no lower limit"):
        pps.run_ots(build("pandapower", case))


def test_fixed_units_are_not_told_to_lower_their_minima():
    pytest.importorskip("pandapower")
    net = build("pandapower", TRIANGLE)
    net.gen.loc[0, ["p_mw", "controllable"]] = 130.0, False
    with pytest.raises(pps.InfeasibleError, match=r"fixed exceeds the load by 30\.0 MW.*controllable"):
        pps.run_ots(net)
