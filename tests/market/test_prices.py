"""Prices against finite differences of the oracle's cost, and the books."""

import math

import numpy as np
import pytest
from checks import (
    AWKWARD,
    HOST,
    OTHER_HOST_SLOW,
    QUICK,
    add_rules,
    by_branch,
    close_to,
    first_case,
    gains_by_switching,
    opf_of,
    optimum,
)
from oracle import TRIANGLE, Case, Opf, Rule, build, indices, label

import pp_switching as pps

STEP = 0.02


def assert_is_slope(price, cost_at):
    """Equal to the slope where there is one, and between the two slopes at a kink. True in the first case."""
    less, here, more = (cost_at(change) for change in (-STEP, 0.0, STEP))
    low, high = sorted([(here - less) / STEP, (more - here) / STEP])
    assert low - 2e-3 <= price <= high + 2e-3
    return high - low < 0.1


def check_prices(result, case, options=(), rules=()):
    opened, options = indices(result.opened), dict(options)

    def cost(changed):
        return opf_of(changed, options, rules).cost(opened)

    unique = [
        assert_is_slope(lmp, lambda mw, bus=bus: cost(case.with_more_demand(bus, mw)))
        for bus, lmp in enumerate(result.data["lmp"].to_numpy()[0])
    ]
    for index, (branch, price) in enumerate(
        zip(case.branches, by_branch(result, "flowgate_price"), strict=True)
    ):
        assert_is_slope(-price, lambda mw, k=index, b=branch: cost(case.with_branch(k, limit=b.limit + mw)))
    assert np.mean(unique) > 0.5


def assert_books_close(result):
    books = result.settlement
    assert books["generation_cost"] == close_to(result.cost)
    assert books["generation_revenue"] == close_to(books["generation_cost"] + books["generation_rent"])
    assert books["load_payment"] == close_to(books["generation_revenue"] + books["congestion_rent"])


def stays_congested(case):
    cost, opened = optimum(case, {"max_open": 1})
    unlimited = Opf(Case(case.demand, tuple(type(b)(b.start, b.end) for b in case.branches), case.generators))
    return bool(opened) and cost > 1.02 * unlimited.cost()


@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
@pytest.mark.parametrize("features", [AWKWARD, ("quadratic",), ("piecewise", "islands")], ids=str)
def test_lmps_and_flowgate_prices_are_slopes_of_the_cost(host, features):
    case = first_case(features, stays_congested)
    result = pps.run_ots(build(host, case), max_open=1, **QUICK)
    assert by_branch(result, "flowgate_price").max() > 0.1
    check_prices(result, case)
    assert_books_close(result)
    assert result.settlement["load_payment"] == close_to(result.data["lmp"].to_numpy()[0] @ case.demand)


@pytest.mark.slow
@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
@pytest.mark.parametrize("options", [{"angle_limit": 0.03}, {"angle_diff_limit": 0.06}], ids=str)
def test_an_angle_limit_moves_lmps_but_is_no_flowgate(host, options):
    case = first_case([], lambda case: 1.01 * Opf(case).cost() < Opf(case, **options).cost() < math.inf)
    result = pps.evaluate(build(host, case), **options)
    check_prices(result, case, options)
    assert_books_close(result)


@pytest.mark.slow
@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
@pytest.mark.parametrize("flow", [{1: 1.0}, {1: 0.5, 2: 0.5}], ids=str)
def test_an_added_row_moves_lmps_but_is_no_flowgate(host, flow):
    rules = [Rule(80.0, flow=flow)]
    built = pps.build_model(build(host, TRIANGLE), **QUICK)
    add_rules(built.model, host, TRIANGLE, rules)
    result = built.solve()
    assert result.cost == close_to(80 * 10 + 20 * 50)
    check_prices(result, TRIANGLE, rules=rules)


@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
def test_the_admittance_price_is_the_slope_in_the_susceptance(host):
    """Raising a susceptance by a share e changes the cost by e * |flow| * admittance price."""
    case = first_case(["negative", "shift"], stays_congested)
    result = pps.run_ots(build(host, case), max_open=1, **QUICK)
    opened, price, flow = (
        indices(result.opened),
        by_branch(result, "admittance_price"),
        by_branch(result, "flow"),
    )
    assert np.flatnonzero(np.isnan(price)).tolist() == list(opened)
    assert np.nanmax(np.abs(price)) > 0.1
    for index, branch in enumerate(case.branches):
        less, more = (
            Opf(case.with_branch(index, susceptance=branch.susceptance * share)).cost(opened)
            for share in (0.9999, 1.0001)
        )
        assert (more - less) / 2e-4 == pytest.approx(
            np.nan_to_num(price[index] * abs(flow[index])), rel=1e-4, abs=1e-3
        )


@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
def test_the_triangle_by_hand(host):
    result = pps.evaluate(build(host, TRIANGLE))
    np.testing.assert_allclose(result.data["lmp"][0], [10, 30, 50])
    np.testing.assert_allclose(by_branch(result, "flowgate_price"), [60, 0, 0], atol=1e-9)
    np.testing.assert_allclose(by_branch(result, "admittance_price"), [20, -20, -20])
    np.testing.assert_allclose(by_branch(result, "congestion_rent"), [1600, 400, 400])
    totals = ["generation_cost", "generation_revenue", "generation_rent", "congestion_rent", "load_payment"]
    np.testing.assert_allclose(result.settlement[totals], [2600, 2600, 0, 2400, 5000], atol=1e-9)


def test_without_shifts_the_congestion_rent_is_ratings_times_flowgate_prices():
    case = first_case(["negative"], stays_congested)
    result = pps.run_ots(build(HOST, case), max_open=1, **QUICK)
    assert result.settlement["congestion_rent"] == close_to(
        by_branch(result, "flowgate_price") @ by_branch(result, "limit")
    )


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-3, 1e6])
def test_the_currency_does_not_matter(factor):
    case = first_case(["quadratic", "shift"], gains_by_switching)
    generators = tuple(
        type(unit)(
            unit.bus, tuple((mw, price * factor) for mw, price in unit.blocks), unit.quadratic * factor
        )
        for unit in case.generators
    )
    scaled = pps.run_ots(
        build(HOST, Case(case.demand, case.branches, generators)), method="exact", max_open=2, **QUICK
    )
    assert (scaled.cost / factor, scaled.status) == (close_to(optimum(case, {"max_open": 2})[0]), "optimal")
    plain = pps.evaluate(build(HOST, case), scaled.opened)
    np.testing.assert_allclose(scaled.data["lmp"] / factor, plain.data["lmp"], atol=1e-3)


@pytest.mark.slow
def test_the_books_close_with_storage_links_losses_and_weights():
    net = build("pypsa", TRIANGLE)
    net.set_snapshots(range(2))
    net.snapshot_weightings["objective"] = [1.5, 0.5]
    net.loads_t.p_set["2"] = [60.0, 220.0]
    net.lines["r"] = 2.0
    net.add("StorageUnit", "battery", bus="2", p_nom=10.0, max_hours=2.0, marginal_cost=0.1)
    net.add("Link", "cable", bus0="0", bus1="2", p_nom=15.0, efficiency=0.95)
    result = pps.evaluate(
        net, [label("pypsa", TRIANGLE, 0)], transmission_losses={"mode": "tangents", "segments": 3}
    )
    books = result.settlement
    paid = books[["generation_cost", "generation_rent", "congestion_rent", "storage_revenue", "link_revenue"]]
    assert (books[["storage_revenue", "link_revenue", "loss_rent"]].abs() > 1).all()
    assert books["load_payment"] == close_to(paid.sum() + books["loss_rent"])
