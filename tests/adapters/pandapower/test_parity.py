"""With nothing opened, the result is rundcopp's."""

import numpy as np
import pytest
from adapters.pandapower.nets import add_gen, assert_power_flow_confirms, bundled, dc_opf, pp, triangle, zoo

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings("ignore::pp_switching.errors.SwitchingWarning")

UNIQUE = ["case5", "case9", "case14", "case30", "case39", "case57", "case118", "case300"]
UNIQUE += ["case24_ieee_rts", "mv_oberrhein", "iceland"]
# Units of equal cost share the load in any way.
DEGENERATE = ["GBreducednetwork", "example_simple", "example_multivoltage", "create_cigre_network_hv"]
QUICK = ["case5", "case24_ieee_rts", "case300", "mv_oberrhein", "example_simple", "example_multivoltage"]


def assert_same_results(net, reference, atol=2e-3):
    tables = [
        key for key in reference if key.startswith("res_") and key != "res_cost" and len(reference[key])
    ]
    assert "res_bus" in tables
    for table in tables:
        assert net[table].index.equals(reference[table].index)
        for column, expected in reference[table].items():
            actual = net[table][column]
            np.testing.assert_allclose(
                actual, expected.astype(float), 1e-5, atol, err_msg=f"{table}.{column}"
            )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in UNIQUE + DEGENERATE],
)
def test_bundled_net_equals_rundcopp(name):
    net = bundled(name)
    reference = dc_opf(net)
    result = pps.run_ots(net, max_open=0)
    assert result.cost == net.res_cost == pytest.approx(reference.res_cost, rel=1e-6)
    np.testing.assert_allclose(net.res_bus.lam_p, reference.res_bus.lam_p, atol=1e-3)
    assert (net.OPF_converged, net.converged) == (reference.OPF_converged, reference.converged)
    if name in UNIQUE:
        assert_same_results(net, reference)
    assert_power_flow_confirms(net, result)


def test_every_element_equals_rundcopp():
    net = zoo()
    reference = dc_opf(net)
    result = pps.run_ots(net, max_open=0)
    assert net.res_bus.lam_p.max() > net.res_bus.lam_p.min() + 1
    assert result.cost == pytest.approx(reference.res_cost, rel=1e-6)
    assert_same_results(net, reference)
    assert_power_flow_confirms(net, result)


@pytest.mark.slow
def test_switching_every_element_equals_rundcopp_on_each_topology():
    net = zoo()
    costs = {}
    for table, label in [("line", 0), ("line", 1), ("line", 2), ("line", 40), ("trafo", 6), ("impedance", 3)]:
        changed = zoo()
        changed[table].loc[label, "in_service"] = False
        costs[table, label] = dc_opf(changed).res_cost
        result = pps.evaluate(net, [(table, label)])
        assert result.cost == pytest.approx(costs[table, label], rel=1e-6)
        assert_power_flow_confirms(net, result)
    assert pps.run_ots(net, max_open=1).opened == [min(costs, key=costs.get)]


def test_books_close_with_every_element():
    net = zoo()
    books = pps.run_ots(net, max_open=0).settlement
    paid = books[["generation_cost", "generation_rent", "congestion_rent", "storage_revenue", "link_revenue"]]
    assert books["load_payment"] == pytest.approx(paid.sum())
    tables = [net[key] for key in net if key.startswith("res_") and key not in ("res_cost", "res_switching")]
    for column, total in {
        "payment": books["load_payment"],
        "congestion_rent": books["congestion_rent"],
    }.items():
        assert sum(table[column].sum() for table in tables if column in table) == pytest.approx(total)
    assert sum(table["cost"].sum() for table in tables if "cost" in table) == pytest.approx(net.res_cost)
    surplus = (net.res_bus.p_mw * net.res_bus.lam_p).sum()
    assert surplus == pytest.approx(books["congestion_rent"] + books["link_revenue"])


@pytest.mark.slow
@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
def test_open_switch_at_a_winding(side):
    net = zoo()
    net.load.loc[3, ["controllable", "in_service"]] = False
    net.motor["in_service"] = False
    net.poly_cost = net.poly_cost[net.poly_cost.et != "load"]
    pp.create_switch(net, net.trafo3w.at[4, f"{side}_bus"], 4, "t3", closed=False)
    reference = dc_opf(net)
    result = pps.run_ots(net, max_open=0)
    assert result.cost == pytest.approx(reference.res_cost, rel=1e-6)
    np.testing.assert_allclose(
        net.res_trafo3w[reference.res_trafo3w.columns], reference.res_trafo3w, atol=1e-3
    )
    assert_power_flow_confirms(net, result)


@pytest.mark.slow
@pytest.mark.parametrize("controllable", [True, np.nan, False, None])
def test_which_gens_are_dispatched(controllable):
    net = triangle()
    add_gen(net, 2, 20.0, p_mw=55.0)
    net.gen["controllable"] = np.array([True, controllable], dtype=object)
    assert pps.run_ots(net, max_open=0).cost == pytest.approx(dc_opf(net).res_cost, rel=1e-6)


@pytest.mark.parametrize("limit", [0.0, np.nan, None])
def test_a_missing_limit_is_no_limit(limit):
    net = triangle()
    net.line = net.line.drop(columns="max_loading_percent")
    if limit is not None:
        net.line["max_loading_percent"] = limit
    assert pps.run_ots(net, max_open=0).cost == pytest.approx(1000)


def test_tabulated_shunt_steps():
    net = triangle()
    steps = {"id_characteristic": [0, 0], "step": [1, 2], "q_mvar": [0.0, 0.0], "p_mw": [1.0, 7.0]}
    net["shunt_characteristic_table"] = type(net.bus)(steps)
    pp.create_shunt(
        net, 2, 0.0, 99.0, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0
    )
    assert pps.run_ots(net, max_open=0).cost == pytest.approx(2600 + 7 * 50)
    assert dc_opf(net).res_cost == pytest.approx(net.res_cost)


def test_five_bus_case():
    net = bundled("case5")
    closed = pps.evaluate(net, [])
    assert closed.cost == pytest.approx(17479.897, rel=1e-6)
    np.testing.assert_allclose(net.res_bus.lam_p, [16.977, 26.384, 30, 39.943, 10], atol=1e-3)
    assert net.res_line.congestion_rent.sum() == pytest.approx(14957.29, rel=1e-6)
    assert pps.run_ots(net, max_open=1).cost == pytest.approx(14920.0666)  # rundcopp, with line 5 out
    result = pps.run_ots(net, switchable=[("line", label) for label in range(5)])
    assert result.opened == [("line", 4)]
    assert net.res_cost == pytest.approx(14991.25)
    np.testing.assert_allclose(net.res_bus.lam_p, [15, 30, 30, 38.75, 10])
    assert net.res_line.congestion_rent.sum() == pytest.approx(18468.75)
    assert net.res_line.in_service.tolist() == [True, True, True, True, False, True]
    assert net.line.in_service.all()
    assert_power_flow_confirms(net, result)


def test_five_bus_case_with_no_budget_reaches_the_merit_order():
    """Only lines 0 and 5 are rated, and the grid holds together without both."""
    net = bundled("case5")
    result = pps.run_ots(net)
    assert result.cost == pytest.approx(600 * 10 + 40 * 14 + 170 * 15 + 190 * 30)
    assert dc_opf(assert_power_flow_confirms(net, result)).res_cost == pytest.approx(result.cost, rel=1e-6)


def test_the_118_bus_case_matches_the_papers_table():
    net = pps.cases.ieee118_congested()
    assert (len(net.line), len(net.gen) + len(net.ext_grid), len(net.load)) == (186, 19, 99)
    assert net.line.max_i_ka.sum() * 138 * 3**0.5 == pytest.approx(49720)
    assert net.gen.max_p_mw.sum() + net.ext_grid.max_p_mw.sum() == pytest.approx(5859.2)
    assert net.load.p_mw.sum() == 4519
    assert dc_opf(net).res_cost == pytest.approx(2075.714, rel=1e-6)
    net.line.loc[net.line.name == "89-91", "in_service"] = False
    assert dc_opf(net).res_cost == pytest.approx(1946.897, rel=1e-6)
    assert pps.cases.ieee118_congested().line.in_service.all()
