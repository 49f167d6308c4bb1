"""A network for each hour, and actions that are held.

On the triangle of `study_networks`, a load of L puts 2L/3 on a-c, rated 60 MW, or L on a-b with a-c open.
"""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from study_networks import HOSTS, network, over_time, scheduled

import pp_switching as pps
from pp_switching.cli import main

TIGHT = {"ab": 140.0, "bc": 200.0, "ac": 60.0}
OVERLOAD = {"objective": "overload"}
pytestmark = pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")


def hour(host, load, order=("ab", "bc", "ac")):
    return scheduled(network(host, load, lines={name: TIGHT.get(name, 200.0) for name in order}))


def day(host):
    """Each hour has its lines in another order. The last has a spur more, and lacks a-c."""
    return {
        "morning": hour(host, 120.0),
        "noon": hour(host, 150.0, ("ac", "ab", "bc")),
        "evening": hour(host, 105.0, ("bc", "ac", "ab")),
        "night": hour(host, 60.0, ("bd", "bc", "ab")),
    }


@pytest.mark.parametrize("host", HOSTS)
def test_hours_are_matched_by_identifier(host):
    nets, table = day(host), "line" if host == "pandapower" else "Line"
    with pytest.warns(pps.SwitchingWarning, match="At snapshot night: The network lacks 'ac' of switchable"):
        series = pps.run_series(nets, switchable=["ac", "bc"], executor=1, **OVERLOAD)
    assert list(series.table["base_cost"]) == pytest.approx([20, 40, 10, 0])
    assert list(series.table["cost"]) == pytest.approx([0, 40, 0, 0])  # at noon, a-b would be overloaded
    assert series.ranking[["action", "hours", "saved"]].round(6).to_dict("index") == {
        f"{table} ac": {"action": "open", "hours": 2, "saved": 30}
    }
    assert list(series.frames["flow"][f"{table} ab"]) == pytest.approx([120, 50, 105, 60])
    assert pps.evaluate(nets["evening"], series.opened("evening"), **OVERLOAD).cost == pytest.approx(0)
    assert "0 new, 0 worse, 2 cleared, 1 remaining" in repr(series)


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize("hourly", [True, False])
def test_a_held_opening_is_judged_in_every_snapshot(host, hourly):
    result = pickle.loads(pickle.dumps(pps.run_ots(hour(host, 120.0, ("bc", "ab", "ac")), **OVERLOAD)))
    net, arguments = over_time(host, [120.0, 150.0, 105.0, 60.0], [1.0] * 4, lines=TIGHT)
    if hourly:
        series = pps.run_series(day(host), hold=result, executor=1)
    else:
        series = pps.run_series(scheduled(net), hold=result, **arguments)
    assert list(series.table["cost"]) == pytest.approx([0, 10, 0, 0])
    assert list(series.table["base_cost"]) == pytest.approx([20, 40, 10, 0])
    assert list(series.table["new_overloads"]) == [0, 1, 0, 0]
    assert list(series.table["switched"]) == [1, 1, 1, 0 if hourly else 1]
    assert (list(series.table["safe"]), series.safe) == ([True, False, True, True], False)
    assert f"safe in 1 of the snapshots: {'noon' if hourly else 1}" in repr(series)


def test_an_opening_that_would_cut_off_a_bus_is_not_safe(tmp_path):
    net = hour("pandapower", 120.0)
    result = pps.run_ots(net, **OVERLOAD)
    profiles = {"line.in_service": pd.DataFrame({"bc": [1, 0, 1], "ac": [1, 1, 0]})}
    series = pps.run_series(net, profiles, hold=result, executor=1, folder=tmp_path)
    assert list(series.table["safe"]) == list(pps.load_series(tmp_path).table["safe"]) == [True, False, True]
    assert "cuts off bus" in series.failed["message"][1]
    with pytest.raises(pps.InputError, match="differs in: hold"):
        pps.run_series(net, profiles, hold=pps.evaluate(net, **OVERLOAD), folder=tmp_path)


@pytest.mark.parametrize(
    ("ohm", "voltages", "column"),
    [(80, {}, "new_divergences"), (25, {"min_vm_pu": 0.95}, "new_voltage_violations")],
)
def test_a_fault_in_ac_is_counted_where_the_load_is_high(ohm, voltages, column):
    pytest.importorskip("pandapower")
    from ac.test_fixed_dispatch import FIXED, weak

    net = weak(ohm, **voltages)
    result = pps.evaluate(net, [("line", 2)], contingencies=[("line", 0)], **FIXED)
    series = pps.run_series(net, {"load.scaling": pd.Series([0.1, 1.0])}, hold=result, executor=1)
    assert list(series.table[column]) == [0, 1]
    assert list(series.table["safe"]) == [True, False]
    assert "new fault      1 more of the" in repr(series)


@pytest.mark.slow
def test_a_held_split_and_tap_cost_what_rundcopp_says():
    pytest.importorskip("pandapower")
    from equipped import OPTIONS, SHIFTER, by_hand, equipped

    result = pps.run_ots(equipped(130.0), **OPTIONS)
    assert result.splits and result.moved_taps
    series = pps.run_series(
        equipped(), {"load.p_mw": pd.DataFrame({1: [110.0, 60.0]})}, hold=result, executor=1
    )
    for load, row in zip((110.0, 60.0), series.table.itertuples(), strict=True):
        held, unswitched = (
            by_hand(equipped(load), result.splits, result.taps[SHIFTER]),
            by_hand(equipped(load)),
        )
        assert (row.cost, row.base_cost) == pytest.approx((held.res_cost, unswitched.res_cost))


def test_a_branch_that_stands_open_in_one_hour_has_both_actions():
    nets = [hour("pandapower", 120.0), hour("pandapower", 60.0), hour("pandapower", 60.0)]
    nets[2].line.loc[2, "in_service"], nets[2].line.loc[0, "max_i_ka"] = False, 0.2
    series = pps.run_series(nets, closable=["ac"], executor=1, **OVERLOAD)
    assert series.ranking["hours"].to_dict() == {"line ac": 1, "closing of line ac": 1}
    assert [series.opened(at) for at in range(3)] == [[("line", "ac")], [], []]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"switchable": [("line", 0)]}, "line 0 only by its label"),
        ({"splittable": ["typo"]}, "'typo', which is unknown"),
        ({"profiles": {"load.p_mw": pd.Series([1.0])}}, "profiles does not work"),
        ({"window": 2}, "solved by itself"),
        ({"start": "previous"}, "start does not work"),
        ({"snapshots": ["dawn"]}, "not a list of the time steps"),
        ({"hold": "ac"}, "hold takes the Result"),
    ],
)
def test_what_hours_cannot_take_is_refused(arguments, message):
    with pytest.raises(pps.InputError, match=message):
        pps.run_series(day("pandapower"), **arguments)


def test_a_foreign_result_and_a_search_are_refused_with_hold():
    result = pps.run_ots(net := network("pandapower", names={"ac": "other"}))
    with pytest.raises(pps.InputError, match="line other, which the network lacks"):
        pps.run_series(day("pandapower"), hold=result)
    with pytest.raises(pps.InputError, match="max_open has no meaning"):
        pps.run_series(day("pandapower"), hold=result, max_open=1)
    pps.apply(net, result)
    with pytest.raises(pps.InputError, match="applied to this network already"):
        pps.run_series(net, {"load.scaling": pd.Series([1.0])}, hold=result)


@pytest.fixture(scope="module")
def operators_day(tmp_path_factory):
    """Three XIIDM files. The second lacks the line that comes first, so that its labels differ."""
    from operator_files import export, node_breaker_network

    folder = tmp_path_factory.mktemp("day")
    for name, load in (("h9", 600.0), ("h10", 590.0), ("h11", 580.0)):
        grid = node_breaker_network()
        grid.update_loads(id="east load", p0=load)
        grid.update_generators(id="west plant", target_p=load - 100.0)
        if name == "h10":
            grid.remove_elements(["hub-north"])
        export(grid, folder, name=name)
    return folder


@pytest.mark.slow
def test_a_held_split_gives_the_flows_of_its_switches_in_pypowsybl(operators_day):
    from operator_files import powsybl_flows, pypowsybl

    first = pps.read_network(operators_day / "h9.xiidm")
    moved = {"bus": "hub busbar 1", "moved": ["hub-west", "hub-south"]}
    result = pps.evaluate(first, splits=[moved], power_flow="dc", **OVERLOAD)
    series = pps.run_series(operators_day, hold=result, executor=1)
    assert list(series.table.index) == ["h9", "h10", "h11"]
    for name in series.table.index[[0, 2]]:
        grid = pypowsybl.network.load(operators_day / f"{name}.xiidm")
        for switches, is_open in ((result.splits[0].closed, False), (result.splits[0].opened, True)):
            for _, label in switches:
                grid.update_switches(id=first.switch.at[label, "name"], open=is_open)
        net = pps.read_network(operators_day / f"{name}.xiidm")
        expected = powsybl_flows(grid, net).rename("line {}".format)
        assert series.frames["flow"].loc[name, expected.index].to_numpy() == pytest.approx(
            expected.to_numpy()
        )
        again = pps.evaluate(net, splits=series.splits(name), power_flow="dc", **OVERLOAD)
        assert again.cost == pytest.approx(series.table.at[name, "cost"])
    # Without hub-north, the same switches leave hub-east alone on its busbar.
    assert series.opened("h10") == [("line", "hub-east")]
    alone = pps.evaluate(pps.read_network(operators_day / "h10.xiidm"), result)
    assert alone.cost == pytest.approx(series.table.at["h10", "cost"])
    assert list(alone.actions["name"]) == ["hub-east"]


@pytest.mark.slow
def test_remedies_say_in_how_many_hours_they_recur(operators_day, tmp_path, capsys):
    options = {"contingencies": ["north-west", "north-east"], "power_flow": "dc", "splittable": "all"}
    table = pps.remedies(operators_day, **options)

    def steps(row):
        return frozenset((one["action"], one["name"]) for one in row.operations)

    alone = []
    for file in operators_day.iterdir():
        net = pps.read_network(file)
        for row in pps.remedies(net, **options).itertuples():
            alone.append((("line", net.line.at[row.outage[1], "name"]), steps(row), row.cleared))
    assert len(table) == len(alone) and table["hours_listed"].max() > 1
    for row in table[table["action"].notna()].itertuples():
        same = [cleared for *key, cleared in alone if key == [row.outage, steps(row)]]
        assert (row.hours_listed, row.hours_cleared) == (len(same), sum(same))

    flags = ["--contingencies", *options["contingencies"], "--power-flow", "dc", "--splittable", "all"]
    files = [
        f"--{flag}={tmp_path / name}"
        for flag, name in (("json", "r.json"), ("actions", "a.csv"), ("report", "r.html"))
    ]
    assert main(["remedies", str(operators_day), *flags, *files]) == 0
    assert "These remedies recur" in capsys.readouterr().out
    rows = json.loads((tmp_path / "r.json").read_text())["remedies"]
    assert [row["hours_listed"] for row in rows] == list(table["hours_listed"])
    assert set(pd.read_csv(tmp_path / "a.h10.csv")["snapshot"]) == {"h10"}
    assert "north-west" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.slow
def test_the_command_solves_files_on_a_dask_scheduler_and_notices_a_changed_one(tmp_path, capsys):
    distributed = pytest.importorskip("distributed")
    files = [str(tmp_path / f"{name}.json") for name in day("pandapower")]
    for file, net in zip(files, day("pandapower").values(), strict=True):
        pps.write_network(net, file)
    command = ["series", *files, "--objective", "overload", "--out", str(tmp_path / "out")]
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "scheduler_port": 0, "dashboard_address": None}
    loopback |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, worker_dashboard_address=None, **loopback
    ) as cluster:
        assert main([*command, "--scheduler", cluster.scheduler_address]) == 0
        assert cluster.workers[0].state.executed_count >= len(files)
    assert "ac (50% of hours)" in capsys.readouterr().out
    assert np.allclose(pd.read_csv(tmp_path / "out" / "snapshots.csv")["cost"], [0, 40, 0, 0])
    pps.write_network(hour("pandapower", 121.0), files[0], overwrite=True)
    assert main([*command, "--workers", "1"]) == 2
    assert "differs in: the hour morning." in capsys.readouterr().err


def test_a_scheduler_that_does_not_answer_is_bad_input(tmp_path, capsys, monkeypatch):
    def refuse(*_, **__):
        raise OSError("Timed out")

    monkeypatch.setattr(pytest.importorskip("distributed"), "Client", refuse)
    pps.write_network(network("pandapower"), file := tmp_path / "net.json")
    assert main(["study", str(file), "--out", str(tmp_path / "out"), "--scheduler", "nowhere"]) == 2
    assert "Cannot reach a Dask scheduler at nowhere" in capsys.readouterr().err
