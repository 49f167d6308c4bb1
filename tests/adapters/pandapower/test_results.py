"""The tables that a run writes, and what becomes of them."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from adapters.pandapower.nets import assert_same_net, pp, triangle, zoo

import pp_switching as pps

STORED = Path(__file__).parents[2] / "stored" / "pandapower_results_v1.json"


def test_prices_and_rents_of_the_triangle():
    net = triangle()
    pps.evaluate(net, [])
    assert net.res_bus.lam_p.tolist() == pytest.approx([10, 30, 50])
    # One more MW on line 0 moves 1.5 MW from the gen at 50 to the ext_grid at 10.
    assert net.res_line.flowgate_price.tolist() == pytest.approx([60, 0, 0])
    assert net.res_line.admittance_price.tolist() == pytest.approx([20, -20, -20])
    assert net.res_line.congestion_rent.tolist() == pytest.approx([1600, 400, 400])
    assert net.res_line.loading_percent[0] == pytest.approx(100)
    assert net.res_gen.loc[0, ["revenue", "cost", "rent"]].tolist() == pytest.approx([2000, 2000, 0])
    assert net.res_load.payment.tolist() == pytest.approx([5000])


def test_the_summary_row():
    net = triangle()
    result = pps.run_ots(net, switching_cost=5.0)
    (row,) = net.res_switching.to_dict("records")
    expected = {"format_version": 1, "status": "optimal", "cost": 1000, "base_cost": 2600, "savings": 16 / 26}
    expected |= {"bound": result.bound, "gap": result.gap, "switching_cost": 5, "opened": 1, "closed": 0}
    expected |= {"objective": "cost", "overload": 0, "base_overload": 0, "splits": 0, "taps_moved": 0}
    expected |= {"bill": 1000, "base_bill": 2600, "bill_savings": 16 / 26, "penalty": 0, "base_penalty": 0}
    expected["power_flow"] = "dc"
    assert row == pytest.approx(expected | result.settlement.to_dict())


def test_a_run_changes_no_input():
    net = zoo()
    net.shunt["vn_kv"] = np.nan
    before = copy.deepcopy(net)
    pps.run_ots(net, max_open=1)
    assert net.pop("res_cost") == net.pop("res_switching").cost[0]
    assert_same_net(net, before, ignore=["OPF_converged", *(key for key in net if key.startswith("res_"))])


def test_nothing_stale_is_left():
    net, untouched = triangle(), triangle()
    pp.runpp(net, numba=False)
    net.res_line["note"] = 1.0
    pps.run_ots(net)
    pps.evaluate(net, [])
    pps.evaluate(untouched, [])
    for table in ("res_bus", "res_line", "res_gen", "res_ext_grid", "res_load"):
        pd.testing.assert_frame_equal(net[table], untouched[table])


@pytest.mark.parametrize("route", ["copy", "json", "xlsx"])
def test_results_survive(route, tmp_path):
    net = zoo()
    pps.run_ots(net, max_open=1)
    path = str(tmp_path / f"net.{route}")
    if route == "copy":
        loaded = copy.deepcopy(net)
    else:
        save, load = (pp.to_json, pp.from_json) if route == "json" else (pp.to_excel, pp.from_excel)
        save(net, path)
        loaded = load(path)
    assert loaded.res_cost == pytest.approx(net.res_cost) and loaded.OPF_converged
    for table in [key for key in net if key.startswith("res_") and key != "res_cost" and len(net[key])]:
        pd.testing.assert_frame_equal(
            loaded[table].sort_index(), net[table].sort_index(), check_index_type=False
        )


def test_a_stored_result_still_means_the_same():
    stored = pps.read_network(STORED)
    summary = stored.res_switching.loc[0, ["format_version", "cost", "base_cost"]]
    assert summary.tolist() == pytest.approx([1, 1000, 2600])
    rerun = copy.deepcopy(stored)
    pps.run_ots(rerun, start="previous")
    for table in ("res_bus", "res_line", "res_gen", "res_ext_grid", "res_load", "res_switching"):
        pd.testing.assert_frame_equal(
            rerun[table][stored[table].columns], stored[table], check_index_type=False, atol=1e-4
        )


def test_user_constraints_name_units_and_branches():
    problem = pps.build_model(triangle())
    variables = problem.model.variables
    problem.model.add_constraints(variables["p"].sel(unit="gen 0") >= 10)
    problem.model.add_constraints(variables["flow"].sel(branch="line 1") <= 80)
    assert problem.solve().cost == pytest.approx(80 * 10 + 20 * 50)
