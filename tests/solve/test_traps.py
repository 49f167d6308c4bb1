"""Faults that switching and OPF tools are known for."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from checks import (
    HOST,
    OTHER_HOST_SLOW,
    QUICK,
    assert_finds_optimum,
    assert_host_confirms,
    close_to,
    first_case,
    gains_by_switching,
)
from oracle import HOSTS, TRIANGLE, Branch, Case, Generator, Opf, build, indices, label

import pp_switching as pps


@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
def test_opening_a_line_never_drops_a_load(host):
    case = Case(
        (*TRIANGLE.demand, 80.0), (*TRIANGLE.branches, Branch(2, 3), Branch(2, 3)), TRIANGLE.generators
    )
    result = assert_finds_optimum(host, case, method="exact")
    assert result.data["power"].where(result.data["kind"] == "load").sum() == close_to(-180)


def test_load_shedding_in_a_grid_of_islands():
    short = Case(
        (0.0, 60.0), (Branch(3, 4, limit=25.0), Branch(3, 4, 250.0, 40.0)), (Generator(3, ((50.0, 5.0),)),)
    )
    net = build("pandapower", Case(*(getattr(TRIANGLE, name) + getattr(short, name) for name in vars(short))))
    net.load["controllable"], net.load["min_p_mw"], net.load["max_p_mw"] = True, 0.0, net.load.p_mw
    pytest.importorskip("pandapower").create_poly_costs(net, net.load.index, "load", -1000.0)
    result = pps.run_ots(net, **QUICK)
    assert net.res_load.p_mw.tolist() == close_to([0, 0, 100, 0, 40])
    assert (result.cost, net.res_bus.lam_p[4]) == (close_to(1000 + 200 - 140_000), close_to(1000))


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["auto", *(name for name in ("search", "exact", "sequential"))],
)
def test_commitment_is_chosen_with_the_topology_and_has_prices(method):
    case = first_case([], gains_by_switching)
    net = build("pypsa", case)
    net.generators.loc[["g1", "g2"], ["committable", "p_min_pu", "stand_by_cost"]] = [True, 0.3, 150.0]
    least = math.inf
    for running in itertools.product([False, True], repeat=2):
        units = [
            replace(unit, minimum=0.3 * unit.blocks[0][0])
            for unit in itertools.compress(case.generators[1:], running)
        ]
        committed = Opf(replace(case, generators=(case.generators[0], *units)))
        least = min(least, committed.best(max_open=2)[0] + 150 * len(units))
    result = pps.run_ots(net, method=method, max_open=2, **QUICK)
    assert result.bound - 1e-3 <= least <= result.cost + 1e-3
    if method in ("auto", "exact"):
        assert (result.cost, result.status) == (close_to(least), "optimal")
    assert result.data["lmp"][0, 0] == close_to(case.generators[0].blocks[0][1])
    assert pps.evaluate(net, result.opened).cost == close_to(result.cost)


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
def test_150_degree_transformers_change_nothing_but_angles(host):
    case = TRIANGLE.with_branch(0, shift=150.0).with_branch(2, shift=150.0)
    net = build(host, case)
    result = pps.run_ots(net, method="exact", **QUICK)
    assert (result.base_cost, result.cost, indices(result.opened)) == (close_to(2600), close_to(1000), (0,))
    assert_host_confirms(host, net, result)


@pytest.mark.slow
def test_more_freedom_never_costs_more_with_negative_reactances():
    case = first_case(["negative", "unrated"], gains_by_switching)
    costs = [assert_finds_optimum(HOST, case, method="exact", max_open=budget).cost for budget in range(5)]
    assert (np.diff(costs) <= 1e-6).all()


@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
def test_no_hidden_angle_bound_on_a_long_thin_grid(host):
    """The cheap unit is 20 rad from the load once the weak direct line is open."""
    chain = tuple(Branch(bus, bus + 1, 100.0) for bus in range(20))
    generators = (Generator(0, ((500.0, 10.0),)), Generator(20, ((500.0, 50.0),)))
    case = Case((0.0,) * 20 + (100.0,), (*chain, Branch(0, 20, 1000.0, 10.0)), generators)
    result = pps.run_ots(build(host, case), method="exact", **QUICK)
    assert (result.cost, result.opened) == (close_to(1000), [label(host, case, 20)])
    assert np.ptp(result.data["angle"].to_numpy()) == close_to(20)


def test_a_piecewise_bid_of_a_load_and_the_cost_of_a_unit_out_of_service():
    pp = pytest.importorskip("pandapower")
    net = build("pandapower", TRIANGLE)
    absent = pp.create_gen(net, 2, 0.0, min_p_mw=0.0, max_p_mw=500.0, controllable=True, in_service=False)
    pp.create_poly_cost(net, absent, "gen", 1.0, cp0_eur=999.0)
    bidder = pp.create_load(net, 2, 0.0, min_p_mw=0.0, max_p_mw=90.0, controllable=True)
    pp.create_pwl_cost(net, bidder, "load", [[0, 30, -40.0], [30, 90, -5.0]])
    result = pps.run_ots(net, **QUICK)
    assert net.res_load.p_mw[bidder] == close_to(30)
    assert (result.base_cost, result.cost) == (close_to(2600), close_to(130 * 10 - 30 * 40))
