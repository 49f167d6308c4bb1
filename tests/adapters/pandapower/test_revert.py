"""The topology alone, the way back from `apply`, and results that a later power flow makes stale."""

import copy
import pickle
import warnings

import pandas as pd
import pytest
from adapters.pandapower.ac_nets import ac_station
from adapters.pandapower.nets import add_line, pp, triangle, zoo
from adapters.pandapower.stations import HUB, hub, station
from equipped import SHIFTER, equipped

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")
SPLIT = {"splits": [{"bus": HUB, "moved": [("line", 2), ("line", 3), ("load", 0)]}], "overload_cost": 1000}


def inputs(net):
    tables = {name: table for name, table in net.items() if isinstance(table, pd.DataFrame)}
    return {name: table.copy() for name, table in tables.items() if not name.startswith(("res_", "_"))}


def changed(net, before):
    after = inputs(net)
    assert after.keys() == before.keys()
    return {name for name, table in after.items() if not table.equals(before[name])}


def with_spare_line():
    net = triangle()
    pp.create_switch(net, 2, add_line(net, 0, 2, 1.0, 500.0), "l", closed=False)
    net.gen["p_mw"], net.gen["scaling"] = 3, 0.5
    return net


@pytest.mark.parametrize(
    ("build", "asked", "touched"),
    [
        (zoo, {"opened": [("line", 0)]}, {"line", "dcline", "storage"}),
        (with_spare_line, {"closed": [("line", 3)]}, {"switch", "gen"}),
        (hub, SPLIT, {"bus", "switch", "line", "load"}),
        (lambda: station("double"), SPLIT, {"switch"}),
        (equipped, {"taps": {SHIFTER: -1}}, {"trafo"}),
        (lambda: ac_station("bus"), SPLIT | {"power_flow": "ac"}, {"bus", "gen"}),
    ],
)
def test_revert_gives_back_the_tables(build, asked, touched):
    net = build()
    result = pps.evaluate(net, **asked)
    before, keys = inputs(net), set(net)
    pps.apply(net, result)
    pps.apply(net, result)
    assert changed(net, before) >= touched
    for each in (copy.deepcopy(net), net):
        pps.revert(each, pickle.loads(pickle.dumps(result)))
        assert set(each) == keys
        for name, table in before.items():
            pd.testing.assert_frame_equal(each[name], table, check_exact=True)


def test_a_control_loop_keeps_its_buses_and_the_users_changes():
    net = hub()
    before = inputs(net)
    for step in range(3):
        result = pps.evaluate(net, **SPLIT)
        pps.apply(net, result)
        pp.rundcpp(net)
        assert len(net.res_bus) == 6
        net.load.loc[0, "p_mw"] = before["load"].loc[0, "p_mw"] = 36.0 + step
        net.gen.loc[1, "p_mw"] = before["gen"].loc[1, "p_mw"] = 7.0 + step
        pps.revert(net, result)
        assert not changed(net, before)
        assert net.res_bus.index.equals(net.bus.index)


def test_results_are_reverted_latest_first():
    net = hub()
    before = inputs(net)
    pps.apply(net, first := pps.evaluate(net, **SPLIT))
    between = inputs(net)
    with pytest.raises(pps.InputError, match=r"applied to this network already. Call revert"):
        pps.evaluate(net, first)
    pps.apply(net, second := pps.evaluate(net, [("line", 5)], overload_cost=1000))
    with pytest.raises(pps.InputError, match="not the last one"):
        pps.revert(net, first)
    pps.revert(net, second)
    assert not changed(net, between)
    load = pp.create_load(net, 5, 1.0)
    with pytest.raises(pps.InputError, match="load 3: it was put at a busbar"):
        pps.revert(net, first)
    net.load = before["load"].assign(bus=net.load.bus.drop(load))
    pps.revert(net, first)
    assert not changed(net, before)
    assert pps.evaluate(net, first).cost == pytest.approx(first.cost)


def test_the_topology_alone_leaves_the_units_and_a_saved_net_gets_it_back():
    net = equipped()
    result = pps.evaluate(net, [("line", 5)], taps={SHIFTER: -1}, **SPLIT)
    net.gen.loc[2, "in_service"] = False
    before = inputs(net)
    pps.apply(net, result, dispatch=False)
    assert changed(net, before) == {"bus", "switch", "line", "load", "trafo"}
    assert net.load.p_mw.equals(before["load"].p_mw) and net.trafo.tap_pos[0] == -1
    saved = pp.from_json_string(pp.to_json(net))
    with pytest.warns(pps.SwitchingWarning, match="no record"):
        pps.revert(saved, result)
    assert (len(saved.bus), len(saved.switch), saved.trafo.tap_pos[0]) == (5, 0, 1)
    assert saved.line.in_service.all() and saved.line.from_bus.equals(before["line"].from_bus)
    with pytest.raises(pps.InputError, match="does not belong"):
        pps.revert(hub(), pps.evaluate(triangle(), [("line", 0)]))


@pytest.mark.parametrize("solver", ["rundcpp", "rundcopp", "runpp"])
def test_a_solver_of_pandapowers_removes_the_added_results(solver):
    plain, net = hub(), hub()
    net.load["p_mw"] = plain.load["p_mw"] = 10.0
    pps.evaluate(net, **SPLIT)
    pps.apply(net, result := pps.evaluate(net, **SPLIT))
    pps.revert(net, result)
    copied = copy.deepcopy(net)
    assert b"pp_switching" not in pickle.dumps(net)
    for each in (plain, copied, net):
        assert each is plain or ("congestion_rent" in each.res_line and len(each.res_busbar) == 2)
        with warnings.catch_warnings(action="ignore"):
            getattr(pp, solver)(each, numba=False)
        results = {
            name: set(table) for name, table in each.items() if name.startswith("res_") and name != "res_cost"
        }
        if each is plain:
            expected = results
        assert results == expected


@pytest.mark.parametrize("name", ["net.json", pytest.param("net.xlsx", marks=pytest.mark.slow)])
def test_a_loaded_net_loses_the_added_results_at_a_power_flow_and_keeps_the_users(name, tmp_path):
    plain, net = hub(), hub()
    pps.evaluate(net, **SPLIT)
    net.res_line["remark"] = 7.0
    pps.write_network(net, tmp_path / name)
    loaded = pps.read_network(tmp_path / name)
    assert list(loaded.res_line) == list(net.res_line) and len(loaded.res_busbar) == 2
    for each in (plain, loaded):
        pp.rundcpp(each, numba=False)
    assert (loaded.res_line.pop("remark") == 7.0).all()
    assert not {"res_switching", "res_busbar"} & loaded.keys()
    for table in (table for table in plain if table.startswith("res_")):
        assert set(loaded[table]) == set(plain[table]), table
