import json

import numpy as np
import pandas as pd
import pytest
from ac_triangle import AC, ac_network, ac_over_time, in_power_flow
from study_networks import ANY_HOST, HOSTS, line, over_time, scheduled

import pp_switching as pps
from pp_switching.series import load_series

LOADS, WEIGHTS = [50.0, 150.0], [2.0, 0.5]


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
def test_each_snapshot_is_its_own_ac_run(host):
    net, arguments = ac_over_time(host, LOADS, WEIGHTS)
    series = pps.run_series(net, **arguments)
    assert series.power_flow == "ac" and series.opened(1) == [line(host, "ac")]
    for step, (load, weight) in enumerate(zip(LOADS, WEIGHTS, strict=True)):
        alone, row = ac_network(host, load=load), series.table.loc[step]
        result = pps.evaluate(alone, series.opened(step), **AC)
        losses, voltage = in_power_flow(ac_network(host, load=load), result)
        expected = weight * np.array([result.cost, result.base_cost, losses])
        assert list(row[["cost", "base_cost", "losses"]]) == pytest.approx(expected, rel=1e-4)
        assert list(series.frames["voltage"].loc[step]) == pytest.approx(voltage, abs=1e-4)
        assert (row["min_voltage"], row["max_voltage"]) == pytest.approx(
            (min(voltage), max(voltage)), abs=1e-4
        )
    assert f"{series.table['losses'].sum():.2f} MWh" in repr(series) and "DC" not in repr(series)


def test_a_folder_resumes_in_ac_and_keeps_a_snapshot_without_a_solution(tmp_path):
    net, arguments = ac_over_time(ANY_HOST, [150.0, 150.0], [1.0, 1.0])
    if ANY_HOST == "pandapower":  # no voltage within the limits carries so much reactive power
        arguments["profiles"]["load.q_mvar"] = pd.Series([30.0, 190.0])
        net.gen["min_q_mvar"] = np.nan
    else:
        net.loads_t.q_set["town"] = [30.0, 190.0]
        net.generators["q_min"] = np.nan
    arguments |= {"folder": tmp_path, "keep": ["reactive_lmp"], "max_open": 0}
    with pytest.warns(pps.SwitchingWarning) as caught:
        whole = pps.run_series(net, **arguments)
    assert any("1 of 2 snapshots have no solution" in str(one.message) for one in caught)
    assert list(whole.failed["status"]) == ["no solution"] and "Ipopt" in whole.failed["message"].iloc[0]
    assert list(whole.frames) == ["reactive_lmp"] and whole.assumed
    (tmp_path / "chunk-000000.npz").unlink()
    with pytest.warns(pps.SwitchingWarning):
        resumed = pps.run_series(net, **arguments)
    for again in (resumed, load_series(tmp_path)):
        pd.testing.assert_frame_equal(again.table, whole.table)
        assert (again.power_flow, again.assumed) == ("ac", whole.assumed)
    for other in ({"power_flow": "dc"}, {"ac_limit": "power"}):
        with pytest.raises(pps.InputError, match=f"differs in: {next(iter(other))}"):
            pps.run_series(net, **arguments | other)


def test_a_dc_series_says_so_and_has_no_digest_of_the_power_flow(tmp_path):
    net, arguments = over_time(ANY_HOST, [150.0], [1.0])
    series = pps.run_series(net, folder=tmp_path, power_flow="dc", max_open=0, **arguments)
    assert "DC" in repr(series) and 'power_flow="ac"' in repr(series) and "losses" not in series.table
    assert not {"power_flow", "ac_limit"} & json.loads((tmp_path / "series.json").read_text())["input"].keys()


@pytest.mark.slow
def test_overloads_and_outages_are_those_of_the_ac_run():
    options = {"objective": "overload", "contingencies": "n-1-meshed", "max_open": 0}
    net, arguments = ac_over_time(ANY_HOST, [150.0], [2.0])
    series = pps.run_series(scheduled(net), **arguments, **options)
    alone = pps.run_ots(scheduled(ac_network(ANY_HOST)), **AC, **options)
    assert series.overload == pytest.approx(2 * alone.overload) and "MVAh" in repr(series)
    assert list(series.table[["outages_checked", "outages_diverged"]].iloc[0]) == [3, 0]


def test_what_ties_snapshots_together_is_refused_before_a_folder_is_made(tmp_path):
    net, arguments = ac_over_time("pypsa", [50.0, 150.0, 150.0], [1.0] * 3)
    arguments["folder"] = tmp_path / "run"
    rolling = {"window": 1, "rolling": True}
    for name, options in (
        ("overlap", {"overlap": 1}),
        ("min_duration", {"topology": "per_snapshot", "min_duration": 2}),
    ):
        with pytest.raises(pps.InputError, match=f'{name} does not work together with power_flow="ac"'):
            pps.run_series(net, **arguments, **rolling, **options)
    net.add("StorageUnit", "battery", bus="c", p_nom=10.0)
    with pytest.raises(pps.InputError, match=r'battery.*power_flow="ac"'):
        pps.run_series(net, window=2, rolling=True, **arguments)
    assert not arguments["folder"].exists()


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["shared", "per_snapshot"])
def test_a_window_is_priced_snapshot_by_snapshot(topology):
    net, arguments = ac_over_time("pypsa", LOADS, WEIGHTS)
    table = (series := pps.run_series(net, window=2, topology=topology, **arguments)).table
    for step, (load, weight) in enumerate(zip(LOADS, WEIGHTS, strict=True)):
        alone = pps.evaluate(ac_network("pypsa", load=load), series.opened(step), **AC)
        expected = weight * np.array([alone.cost, alone.base_cost, alone.settlement["losses"]])
        assert list(table.loc[step, ["cost", "base_cost", "losses"]]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["shared", "per_snapshot"])
def test_single_snapshots_hand_over_their_stored_energy(topology):
    net, arguments = ac_over_time("pypsa", [150.0] * 3, [1.0] * 3)
    net.add("StorageUnit", "battery", bus="c", p_nom=10.0, max_hours=2.0, state_of_charge_initial=15.0)
    series = pps.run_series(net, window=1, rolling=True, topology=topology, **arguments)
    assert list(series.frames["energy"]["StorageUnit battery"]) == pytest.approx([5, 0, 0], abs=1e-4)
    last = pps.run_ots(ac_network("pypsa"), **AC)
    assert list(series.table.loc[2, ["cost", "base_cost"]]) == pytest.approx(
        [last.cost, last.base_cost], 1e-3
    )


@pytest.mark.slow
def test_single_snapshots_hand_over_their_dispatch():
    net, arguments = ac_over_time("pypsa", [50.0, 150.0], [1.0] * 2)
    net.generators.loc["cheap", "ramp_limit_up"] = 0.1
    series = pps.run_series(net, window=1, rolling=True, **arguments)
    assert np.diff(series.frames["power"]["Generator cheap"]) == pytest.approx(0.1 * 300, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("host", ["pandapower", "pypsa"])
def test_worker_processes_give_the_same(host):
    net, arguments = ac_over_time(host, LOADS, WEIGHTS)
    del arguments["threads"]
    here, there = (pps.run_series(net, **arguments | {"executor": count}) for count in (1, 2))
    pd.testing.assert_frame_equal(here.table, there.table, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_the_voltage_of_a_new_busbar_is_kept_where_there_is_one():
    from adapters.pandapower.ac_nets import ac_station
    from adapters.pandapower.stations import HUB

    net, options = ac_station("bus"), {"splittable": [HUB], "switchable": [], "work_limit": 30, **AC}
    profiles = {"load.scaling": pd.Series([0.1, 1.0])}
    series = pps.run_series(net, profiles, keep=["busbar_voltage"], executor=1, **options)
    alone = pps.evaluate(net, splits=series.splits(1), **AC)
    assert alone.splits
    assert series.frames["busbar_voltage"].at[1, HUB] == pytest.approx(
        alone.data["busbar_voltage"].item(), 1e-4
    )
