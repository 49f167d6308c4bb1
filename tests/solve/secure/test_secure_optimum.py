"""Outages, closing and the reclosing angle in the optimisation, against brute force and the hosts."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest
from operation.small_grids import Branch, Case, acted, all_costs, cost_of, outages_of, random_case

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings("ignore:n.optimize")

# name: how the grid is drawn, which outages count, emergency rating, reclosing angle
VARIANTS = {
    "n-1-meshed": ({}, "n-1-meshed", 1.3, None),
    "listed": ({}, [0, 3, 5, 7], {1: 1.5, 4: 1.2, 8: 2.0}, None),
    "shifter": ({"shift": 2.0}, "n-1-meshed", 1.3, None),
    "closable": ({"ties": 2}, None, 1.0, None),
    "closable n-1": ({"ties": 2}, "n-1-meshed", 1.2, None),
    "reclose": ({}, None, 1.0, 0.06),
    "reclose shifter": ({"shift": -4.0}, None, 1.0, 0.06),
    "everything": ({"ties": 1}, "n-1-meshed", 1.4, 0.05),
}


@functools.cache
def brute_force(variant, seed, budget):
    drawn, listed, rating, reclose = VARIANTS[variant]
    case = random_case(seed, **drawn)
    outages = [index for index in outages_of(case) if listed == "n-1-meshed" or index in (listed or ())]
    return case, all_costs(case, budget, outages=outages, rating=rating, reclose=reclose)


def options_for(host, case, variant):
    _, listed, rating, reclose = VARIANTS[variant]
    if isinstance(listed, list):
        listed = [host.element(case, index) for index in listed]
    if isinstance(rating, dict):
        rating = {host.element(case, index): factor for index, factor in rating.items()}
    return {
        "contingencies": listed,
        "emergency_rating": rating,
        "reclose_angle_limit": reclose,
        "closable": [host.element(case, index) for index in case.ties],
        "threads": 1,
    }


def compare_with_brute_force(host, variant, seed, budget):
    case, costs = brute_force(variant, seed, budget)
    net, options, best = host.build(case), options_for(host, case, variant), min(costs.values())
    for method in ("auto", "exact"):
        if best == math.inf:
            with pytest.raises(pps.InfeasibleError):
                pps.run_ots(net, max_open=budget, method=method, **options)
            continue
        result = pps.run_ots(net, max_open=budget, method=method, **options)
        assert result.status == "optimal"
        assert result.cost == pytest.approx(best, rel=1e-6)
        assert result.cost == pytest.approx(costs[acted(result)], rel=1e-6)
        assert result.bound <= best * (1 + 1e-7)
        base = costs[frozenset()]
        assert result.base_cost == pytest.approx(base if base < math.inf else math.nan, rel=1e-6, nan_ok=True)
        assert result.closed == [host.element(case, index) for index in case.ties if index in acted(result)]
        assert all(costs[acted(result) - {index}] > result.cost for index in acted(result))


@pytest.mark.parametrize("variant", VARIANTS)
def test_optimum_equals_enumeration(host, variant):
    compare_with_brute_force(host, variant, seed=list(VARIANTS).index(variant), budget=2)


@pytest.mark.slow
def test_optimum_of_a_pypsa_network_equals_enumeration(pypsa_host):
    compare_with_brute_force(pypsa_host, "everything", seed=6, budget=2)


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_optimum_equals_enumeration_with_more_actions(host, variant):
    compare_with_brute_force(host, variant, seed=10, budget=4)


def test_reclosing_angle_is_that_across_the_breaker(host):
    """Beside a twin with the same vector group, 150 degrees between the buses are none across the breaker."""
    branches = [Branch(0, 1, 10, 200, shift=150), Branch(0, 1, 10, 20, shift=150)]
    case = Case([0, 100], [(0, 200, 10), (1, 200, 50)], branches)
    for method in ("auto", "exact"):
        result = pps.run_ots(host.build(case), reclose_angle_limit=0.08, method=method)
        assert acted(result) == {1}
        assert result.cost == pytest.approx(80 * 10 + 20 * 50)


@pytest.mark.slow
@pytest.mark.both_hosts
def test_no_outage_overloads_the_hosts_power_flow(host):
    case = random_case(2, shift=2.0)
    net = host.build(case)
    result = pps.run_ots(net, contingencies="n-1-meshed", emergency_rating=1.3, threads=1)
    assert result.opened
    assert result.stats["bridges_left_out"] == [host.element(case, 5)]
    pps.apply(net, result)
    limits = np.array([branch.limit for branch in case.branches])
    assert (np.abs(host.flows(case, net)) <= limits + 1e-5).all()
    worst = max((np.abs(host.flows(case, net, lost)) / limits).max() for lost in outages_of(case))
    assert worst == pytest.approx(1.3, abs=1e-6)


@pytest.mark.slow
def test_unswitched_cost_is_that_of_pypsas_secure_optimisation(pypsa_host):
    case = random_case(0)
    net = pypsa_host.build(case)
    net.set_snapshots(range(2))
    net.snapshot_weightings["objective"] = [2.0, 3.0]
    net.loads_t.p_set = net.get_switchable_as_dense("Load", "p_set").mul([1.0, 0.7], axis=0)
    theirs = net.copy()
    result = pps.run_ots(net, contingencies="n-1-meshed", max_open=0)
    outages = [str(index) for index in outages_of(case)]
    theirs.optimize.optimize_security_constrained(branch_outages=outages, log_to_console=False)
    assert len(result.binding_outages)
    assert result.cost == pytest.approx(theirs.objective, rel=1e-7)
    np.testing.assert_allclose(result.data["lmp"], theirs.buses_t.marginal_price, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"angle_limit": 3.0}], ids=["shift factors", "angles"])
def test_prices_are_finite_differences_and_the_books_close(host, more):
    case, step = random_case(0), 1e-3
    result = pps.run_ots(
        host.build(case), contingencies="n-1-meshed", emergency_rating=1.3, max_open=2, **more
    )
    closed, conditions = case.closed ^ acted(result), {"outages": outages_of(case), "rating": 1.3}
    cost, data = cost_of(case, closed, **conditions), result.data.isel(snapshot=0)

    for bus, demand in enumerate(np.array(case.demand) + step * np.eye(len(case.demand))):
        slope = (cost_of(replace(case, demand=demand), closed, **conditions) - cost) / step
        assert data["lmp"][bus] == pytest.approx(slope, abs=1e-3)
    assert result.opened
    assert len(result.binding_outages)
    for row in result.binding_outages.itertuples():
        relaxed = int(row.outage[1]), int(row.branch[1]), step
        assert row.price == pytest.approx(
            (cost - cost_of(case, closed, relaxed=relaxed, **conditions)) / step, abs=1e-3
        )
    for index in closed:
        wider = case.with_branch(index, limit=case.branches[index].limit + step)
        slope = (cost - cost_of(wider, closed, **conditions)) / step
        assert data["flowgate_price"][index] == pytest.approx(slope, abs=1e-3)

    books = result.settlement
    assert books.generation_cost == pytest.approx(result.cost)
    assert books.load_payment == pytest.approx(
        books.generation_cost + books.generation_rent + books.congestion_rent
    )
    assert books.congestion_rent == pytest.approx(float((data["flowgate_price"] * data["limit"]).sum()))


def test_a_branch_behind_an_open_switch_can_be_closed(pandapower_host):
    case = Case([0, 100], [(0, 200, 10), (1, 200, 50)], [Branch(0, 1, 10, 60), Branch(0, 1, 10, 60)])
    net = pandapower_host.build(case)
    pandapower_host.module.create_switch(net, 1, 1, "l", closed=False)
    result = pps.run_ots(net, closable=[("line", 1)])
    assert (result.closed, result.base_cost, result.cost) == ([("line", 1)], 2600, pytest.approx(1000))
    assert pps.run_ots(net, closable=[("line", 1)], max_open=0).closed == []
    pps.apply(net, result)
    np.testing.assert_allclose(pandapower_host.flows(case, net), [50, 50])


def test_an_applied_result_can_be_taken_back(host):
    case = random_case(0)
    net = host.build(case)
    first = pps.run_ots(net, max_open=2)
    pps.apply(net, first)
    assert first.opened
    again = pps.run_ots(net, closable=first.opened, switchable=[], contingencies=[host.element(case, 0)])
    stands = case.closed - acted(first)
    undone = [part for part in all_costs(case, 2) if part <= acted(first)]
    assert again.cost == pytest.approx(min(cost_of(case, stands | part, outages=[0]) for part in undone))
