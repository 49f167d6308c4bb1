"""Outages, overloads and remedies in AC, beside plain power flows and an OPF with a copy for each outage."""

import numpy as np
import pytest
from ac_oracle import AcGrid, ac_cost, build_ac
from checks import HOST, OTHER_HOST_SLOW, by_branch
from oracle import Branch, Case, Generator, indices, label, random_case

import pp_switching as pps

AC = {"power_flow": "ac", "ac_limit": "power", "threads": 1}
ENDS = [(0, 1, 70.0), (0, 2, 90.0), (0, 3, 90.0), (1, 2, 12.0), (2, 3, 60.0), (1, 3, 60.0), (0, 2, 90.0)]
MESH = Case(
    demand=(0.0, 40.0, 110.0, 30.0),
    branches=tuple(
        Branch(start, end, 900.0 + 150 * at, limit) for at, (start, end, limit) in enumerate(ENDS)
    ),
    generators=(Generator(0, ((400.0, 10.0),)), Generator(2, ((200.0, 40.0),))),
)
POWER, HELD = [0.0, 5.0], [1.0, 1.0]


def scheduled(host, case=MESH):
    net = build_ac(host, case)
    if host == "pandapower":
        net.gen["p_mw"] = POWER[1]
    else:
        net.generators["p_set"] = POWER
    return net


def excess(opened, case=MESH, power=POWER, held=HELD):
    grid = AcGrid(case, opened)
    return np.maximum(grid.loading(grid.power_flow(power, held)).max(axis=0) - grid.limit, 0.0)


def overload(opened):
    return np.max([excess((*opened, lost)) for lost in range(-1, len(ENDS))], axis=0).sum()


def is_secure(opened):
    return all(MESH.islands((*opened, lost)) == MESH.islands() for lost in range(len(ENDS)))


@pytest.mark.slow
@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
def test_the_least_overload_is_that_of_enumeration(host):
    overloads = {opened: overload(opened) for opened in MESH.topologies(max_open=1) if is_secure(opened)}
    options = AC | {"objective": "overload", "contingencies": "n-1-meshed", "allow_new_overloads": True}
    result = pps.run_ots(scheduled(host), max_open=1, **options)
    assert result.base_cost == pytest.approx(overloads[()], abs=1e-4) == result.base_overload
    assert result.cost == pytest.approx(min(overloads.values()), abs=1e-4) == result.overload
    assert result.cost < result.base_cost - 1
    assert result.checked_outages["check"].tolist() == ["checked"] * 6
    assert "6 of 6 checked in AC" in repr(result)


def test_the_price_of_overload_is_its_finite_difference():
    def solved(mw):
        net = scheduled(HOST)
        table, column = (net.load, "p_mw") if HOST == "pandapower" else (net.loads, "p_set")
        table.loc[table.index[1], column] += mw
        return pps.evaluate(net, objective="overload", contingencies="n-1-meshed", **AC)

    slope = (solved(0.01).cost - solved(-0.01).cost) / 0.02
    assert solved(0).data["lmp"].to_numpy()[0, 1] == pytest.approx(slope, rel=1e-3)
    assert abs(slope) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
@pytest.mark.parametrize(("emergency", "price"), [(1.02, None), (1.0, 150.0)])
def test_a_secure_dispatch_costs_what_a_copy_for_each_outage_does(host, emergency, price):
    net, lost = build_ac(host, MESH), (1, 6)
    outages = [label(host, MESH, index) for index in lost]
    result = pps.evaluate(net, contingencies=outages, emergency_rating=emergency, overload_cost=price, **AC)
    assert result.cost == pytest.approx(ac_cost(MESH, (), "power", lost, emergency, price), rel=1e-4)
    assert result.cost > 1.01 * ac_cost(MESH, price=price)
    assert len(result.binding_outages)
    assert pps.check_security(net, result).secure == (result.overload < 1e-3)


def test_the_security_check_takes_every_outage_in_ac():
    net = build_ac(HOST, MESH)
    result = pps.evaluate(net, **AC)
    data = result.data.isel(snapshot=0)
    state = data["power"][data["kind"] == "generator"].to_numpy(), data["voltage"].to_numpy()[[0, 2]]
    expected = {
        (lost, branch): 100 * (1 + mva / MESH.branches[branch].limit)
        for lost in range(len(ENDS))
        for branch, mva in enumerate(excess((lost,), MESH, *state))
        if mva > 0
    }
    rows = pps.check_security(net, result).violations.itertuples()
    found = {(int(row.outage[1]), int(row.branch[1])): row.switched for row in rows}
    assert found == pytest.approx(expected, abs=1e-3)
    assert expected


def test_the_loss_of_a_unit_is_made_good_by_the_slack():
    unit = ("gen", 0) if HOST == "pandapower" else ("Generator", "g1")
    case = MESH.with_branch(6, limit=50.0)
    result = pps.evaluate(scheduled(HOST, case), objective="overload", contingencies=[unit], **AC)
    alone = Case(case.demand, case.branches, case.generators[:1])
    expected = np.maximum(excess((), alone, [0.0], [1.0]), excess((), case))
    assert by_branch(result, "overload") == pytest.approx(expected, abs=1e-4)
    assert expected.sum() > excess((), case).sum()


@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
def test_remedies_are_those_of_enumeration(host):
    table = pps.remedies(scheduled(host), top=1, **AC)
    expected = {}
    for lost in range(len(ENDS)):
        if (before := excess((lost,)).sum()) > 0:
            others = [k for k in range(len(ENDS)) if k != lost and MESH.islands((lost, k)) == MESH.islands()]
            expected[lost] = before, min(before, *(excess((lost, k)).sum() for k in others))
    found = {int(row.outage[1]): (row.overload, row.overload_after) for row in table.itertuples()}
    assert found.keys() == expected.keys()
    for lost, pair in expected.items():
        assert found[lost] == pytest.approx(pair, abs=1e-4)
    assert table["action"].notna().any()


def test_an_outage_without_a_power_flow_is_named_and_not_passed_as_secure():
    weak = Case((0.0, 100.0), (Branch(0, 1, 2000.0, 300.0), Branch(0, 1, 100.0, 300.0)), MESH.generators[:1])
    net = build_ac(HOST, weak)
    with pytest.warns(pps.SwitchingWarning, match=r"does not converge after 1 of the contingencies.*ine 0"):
        result = pps.evaluate(net, contingencies="n-1-meshed", **AC)
    assert result.checked_outages["check"].tolist() == ["diverged", "checked"]
    assert not pps.check_security(net, result).secure
    table = pps.remedies(net, **AC)
    assert (indices(table["outage"]), table["overload"].tolist()) == ((0,), [np.inf])


def test_an_answer_has_had_every_outage_in_ac_though_few_come_near_a_rating():
    net = build_ac(HOST, random_case(1, [], buses=12, loops=12))
    result = pps.evaluate(net, overload_cost=100, contingencies="n-1", **AC)
    assert set(result.checked_outages["check"]) == {"checked"}
    assert len(result.checked_outages) == result.data.sizes["branch"]


def test_redispatch_pays_for_the_losses_and_the_congestion():
    result = pps.evaluate(scheduled(HOST), objective="redispatch", **AC)
    data = result.data.isel(snapshot=0)
    moved = (data["power"] - data["scheduled"])[data["kind"] == "generator"].to_numpy()
    assert result.cost == pytest.approx(np.abs(moved).sum(), abs=1e-4)
    assert moved.sum() == pytest.approx(result.settlement["losses"], abs=1e-4)
    assert (by_branch(result, "loading") <= AcGrid(MESH).limit + 1e-4).all()


def fed_by_a_strong_and_a_weak_line(weak_rating, load=110.0):
    """Without the strong line, the weak one cannot carry the whole load at any voltage."""
    units = Generator(0, ((400.0, 10.0),)), Generator(1, ((200.0, 50.0),))
    return Case((0.0, load), (Branch(0, 1, 2000.0, 300.0), Branch(0, 1, 90.0, weak_rating)), units)


def test_an_outage_that_diverges_at_the_cheapest_dispatch_is_secured_by_another():
    case = fed_by_a_strong_and_a_weak_line(50.0, load=140.0)
    result = pps.evaluate(build_ac(HOST, case), contingencies="n-1-meshed", **AC)
    assert result.checked_outages["check"].tolist() == ["checked", "checked"]
    assert result.cost == pytest.approx(ac_cost(case, (), "power", (0, 1)), rel=1e-3)
    assert result.cost > 3 * ac_cost(case)


def test_no_saving_comes_from_an_outage_that_diverges_only_after_switching():
    case = fed_by_a_strong_and_a_weak_line(300.0, load=140.0)
    case = Case(case.demand, (*case.branches, Branch(0, 1, 1000.0, 40.0)), case.generators)
    net, options = build_ac(HOST, case), {"contingencies": [label(HOST, case, 0)], "max_open": 1}
    in_dc = pps.run_ots(net, **options)
    assert indices(in_dc.opened) == (2,)
    assert np.isnan(pps.check_ac(net, in_dc, reoptimize=True).ac_savings)
    assert set(pps.run_ots(net, **options, **AC).checked_outages["check"]) == {"checked"}


def test_several_slacks_share_the_power_as_in_the_hosts_power_flow():
    pp = pytest.importorskip("pandapower")
    net = scheduled("pandapower")
    pp.create_ext_grid(net, 3, vm_pu=1.04)
    with pytest.warns(pps.SwitchingWarning, match="the power that runpp gives it"):
        pps.evaluate(net, objective="overload", **AC)
    ours = net.res_line["loading_percent"].copy()
    pp.runpp(net, numba=False)
    assert ours.tolist() == pytest.approx(net.res_line["loading_percent"].tolist(), abs=1e-4)


def test_no_saving_comes_from_a_voltage_that_is_too_low_only_after_switching():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    plant, town = pp.create_buses(net, 2, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_poly_cost(
        net, pp.create_ext_grid(net, plant, min_q_mvar=-200, max_q_mvar=200), "ext_grid", 10.0
    )
    pp.create_load(net, town, 100.0, 40.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 100.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_poly_cost(net, pp.create_sgen(net, town, 0.0, controllable=True, **limits), "sgen", 50.0)
    for ohm, mva in ((30, 300), (30, 300), (15, 50)):
        pp.create_line_from_parameters(
            net, plant, town, 1, 0.1, ohm, 0, mva / 110 / 3**0.5, max_loading_percent=100
        )
    options = AC | {"contingencies": [("line", 0)], "max_open": 1, "switchable": [("line", 2)]}
    assert not pps.run_ots(net, **options).opened
    net.bus["min_vm_pu"] = 0.75
    assert pps.run_ots(net, **options).opened == [("line", 2)]


def test_one_circuit_of_two_has_half_the_rating():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    plant, town = pp.create_buses(net, 2, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, plant, min_q_mvar=-99, max_q_mvar=99), "ext_grid", 10.0)
    pp.create_load(net, town, 100.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 100.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_poly_cost(net, pp.create_sgen(net, town, 0.0, controllable=True, **limits), "sgen", 50.0)
    pp.create_line_from_parameters(net, plant, town, 1, 0.5, 5, 0, 0.3, parallel=2, max_loading_percent=100)
    pps.apply(net, pps.evaluate(net, contingencies="n-1", power_flow="ac", threads=1))
    net.line["parallel"] = 1
    pp.runpp(net, numba=False)
    assert net.res_line.at[0, "loading_percent"] == pytest.approx(100, abs=0.01)


@pytest.mark.slow
def test_the_opf_chooses_the_tap_of_enumeration_and_keeps_a_margin():
    pp = pytest.importorskip("pandapower")
    from ac.test_fixed_dispatch import shifted

    net, options, costs = shifted(), {"power_flow": "ac", "threads": 1, "rating_factor": 0.9}, {}
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = -200.0, 200.0
    net.line["max_i_ka"] *= 0.7
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 130.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 0.0, controllable=True, **limits), "sgen", 50.0)
    for position in range(-4, 1):
        net.trafo["tap_pos"] = position
        costs[position] = pps.evaluate(net, **options).cost
    result = pps.run_ots(net, shiftable="all", max_open=0, **options)
    assert (result.cost, result.base_cost) == pytest.approx((min(costs.values()), costs[0]), rel=1e-6)
    assert result.taps == {("trafo", 0): min(costs, key=costs.get)} != {("trafo", 0): 0}
    assert len(pps.switching_plan(net, result).steps) == 1
    pps.apply(net, result)
    pp.runpp(net, numba=False)
    assert net.res_line["loading_percent"].max() == pytest.approx(90, abs=1e-3)
