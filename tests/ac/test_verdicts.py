"""What is called safe, secure or resolved has been checked, and says in which power flow."""

import pickle

import pytest
from ac.test_fixed_dispatch import FIXED, MVA_PER_KA, excess, grid, lines, loadings, mesh, weak
from operator_files import export, node_breaker_network

import pp_switching as pps

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")

IN_DC = {"objective": "overload", "threads": 1}


def test_a_dc_result_is_checked_in_ac_as_runpp_has_it():
    net = mesh()
    result = pps.evaluate(net, lines(5), **IN_DC)
    check = pps.check_security(net, result, lines(0, 1), power_flow="ac", rating_factor=0.9)
    limit = 0.9 * net.line["max_i_ka"].to_numpy() * MVA_PER_KA
    before, after = (100 * loadings(net, opened, [0, 1])[1:] / limit for opened in ([], [5]))
    assert len(check.violations) == ((before > 100) | (after > 100)).sum() > 1
    for row in check.violations.itertuples():
        at = row.outage[1], row.branch[1]
        assert (row.unswitched, row.switched) == pytest.approx((before[at], after[at]), abs=1e-3)
    assert "not secure in the AC model" in repr(check)
    assert "90 % of the permanent ratings" in repr(check)
    assert "in the DC model" in repr(pps.check_security(net, result))


def test_a_standing_overload_is_tolerated_in_the_check_too():
    net = grid([(0, 1, 10, 300), (0, 1, 10, 300), (1, 2, 5, 20)], [(20, 0), (30, 0)])
    result = pps.evaluate(net, **FIXED)
    assert not pps.check_security(net, result, lines(0)).secure
    assert pps.check_security(net, result, lines(0), tolerate_existing=0.02).secure


@pytest.mark.parametrize("power_flow", ["dc", "ac"])
def test_an_outage_that_now_diverges_is_not_resolved(power_flow, tmp_path):
    net = weak(80)
    result = pps.evaluate(net, lines(2), contingencies=lines(0), power_flow=power_flow, **IN_DC)
    check = pps.check_security(net, result, power_flow="ac")
    assert (check.violations["change"].tolist(), check.newly_diverged) == (["diverged"], lines(0))
    written = pps.write_actions(net, result, tmp_path / "actions.csv")
    assert (written.order, "line 0" in written.note) == ("not safe", True)


@pytest.mark.parametrize("power_flow", ["dc", "ac"])
def test_a_new_voltage_violation_is_listed_and_not_safe(power_flow, tmp_path):
    net = weak(25, min_vm_pu=0.95)
    result = pps.evaluate(net, lines(2), contingencies=lines(0), power_flow=power_flow, **IN_DC)
    check = pps.check_security(net, result, power_flow="ac")
    assert pps.write_actions(net, result, tmp_path / "actions.csv").order == "not safe"
    net.line.loc[[0, 2], "in_service"] = False
    pp.runpp(net, numba=False)
    (row,) = check.voltage_violations.itertuples()
    assert (row.outage, row.bus, row.limit, row.change) == (("line", 0), ("bus", 1), 0.95, "new")
    assert row.switched == pytest.approx(net.res_bus.at[1, "vm_pu"], abs=1e-6)
    assert not check.secure


@pytest.mark.parametrize(
    ("ohm", "mva", "order"), [(10, 150, "safe"), (10, 103, "not safe"), (90, 150, "not safe")]
)
def test_a_dc_order_is_safe_only_if_it_is_in_ac(ohm, mva, order, tmp_path):
    net = grid([(0, 1, ohm, mva), (0, 1, 5, 50)], [(100, 40)])
    result = pps.run_ots(net, **IN_DC)
    assert (result.opened, result.cost) == (lines(1), 0)
    written = pps.write_actions(net, result, tmp_path / "actions.csv")
    assert (written.order, "AC" in written.note) == (order, True)
    assert "1 more of the branches would cut off a bus if lost; no outage was checked" in repr(result)


def test_a_summary_counts_what_changed_and_what_is_lost():
    net = mesh()
    pp.create_load(net, pp.create_bus(net, 110.0), 7.0)
    pp.create_line_from_parameters(net, 1, 4, 1, 0.5, 5, 0, 1.0, max_loading_percent=100)
    net.line.loc[5, "max_i_ka"] = 0.2
    result = pps.evaluate(
        net, lines(3), contingencies=lines(0, 1, 7), emergency_rating={("line", 7): 1.2}, **FIXED
    )
    before, after = excess(net, [], [0, 1, 7]), excess(net, [3], [0, 1, 7])
    new, cleared = ((after > 0) & (before == 0)).sum(), ((before > 0) & (after == 0)).sum()
    text = repr(pickle.loads(pickle.dumps(result)))
    assert cleared
    assert f"{new} new, {((after > before + 1) & (before > 0)).sum()} worse, {cleared} cleared" in text
    assert "up to 7.00 MW, after 1 of the outages" in text
    assert "120 % of these on 1 of the branches, for a time that the network does not give" in text


def test_an_operators_file_is_taken_in_ac_with_its_temporary_limits(tmp_path):
    net = pps.read_network(export(node_breaker_network(), tmp_path))
    net.line.loc[net.line.index[0], ["emergency_rating", "temporary_limit_s"]] = 1.25, 600.0
    result = pps.evaluate(net, objective="overload", contingencies=lines(net.line.index[1]))
    assert result.power_flow == "ac"
    assert "600 s" in repr(result)
    assert pps.run_ots(net, objective="overload", method="exact", max_open=0).power_flow == "dc"
