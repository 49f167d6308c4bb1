"""A redispatch by carrier, with storage at its schedule, and a series that is written back."""

import numpy as np
import pandas as pd
import pytest
from study_networks import network

import pp_switching as pps
from pp_switching.cli import main

WIND, CHARGING, HOURS = (
    np.array([60.0, 150.0, 120.0]),
    np.array([10.0, 0.0, -10.0]),
    np.array([1.0, 2.0, 3.0]),
)
# The wind at a serves the town and the battery at c. Two thirds take a-c, which carries 60 MW at most.
MOVED = np.maximum(WIND - 90.0, 0.0)
HELD = {"objective": "redispatch", "hold_storage": True, "max_open": 0}


def windy():
    n = network("pypsa")
    n.set_snapshots(range(3))
    n.snapshot_weightings.loc[:, :] = HOURS[:, None]
    n.generators["carrier"] = ["wind", "gas"]
    n.generators["redispatch_up_cost"], n.generators["redispatch_down_cost"] = [np.nan, 50.0], [5.0, -45.0]
    n.generators_t.p_max_pu["cheap"] = (WIND + 6.0) / 300.0
    n.generators_t.p_set["cheap"], n.generators_t.p_set["dear"] = WIND, 0.0
    n.loads_t.p_set["town"] = WIND - CHARGING
    n.add("StorageUnit", "battery", bus="c", carrier="battery", p_nom=50.0, max_hours=4.0)
    n.add("Store", "tank", bus="b", e_nom=10.0, p_set=0.0)
    n.storage_units[["state_of_charge_initial", "redispatch_up_cost", "redispatch_down_cost"]] = (
        200.0,
        1.0,
        1.0,
    )
    n.storage_units_t.p_set["battery"] = -CHARGING
    return n


def assert_by_carrier(table):
    moved = MOVED @ HOURS
    assert list(table.index) == ["gas", "wind"]
    expected = [[moved, 0, 50 * moved, np.nan], [0, moved, 5 * moved, moved + 6 * HOURS.sum()]]
    assert table[["up", "down", "cost", "curtailment"]].to_numpy() == pytest.approx(
        np.array(expected), nan_ok=True
    )


@pytest.mark.slow
def test_held_storage_stays_at_its_schedule_and_free_storage_moves():
    n = windy()
    assert_by_carrier(pps.run_ots(n, **HELD).by_carrier)
    assert list(n.storage_units_t.p_store["battery"]) == pytest.approx([10, 0, 0])
    assert list(n.storage_units_t.p_dispatch["battery"]) == pytest.approx([0, 0, 10])
    free = pps.run_ots(windy(), objective="redispatch", max_open=0)
    assert free.by_carrier.at["battery", "up"] > 100


@pytest.mark.slow
def test_a_series_with_held_storage_is_written_back_as_one_run_would_be(tmp_path):
    n, whole = windy(), windy()
    with pytest.raises(pps.InputError, match="hold_storage=True"):
        pps.run_series(n, objective="redispatch")
    pps.run_ots(whole, **HELD)
    series = pps.run_series(n, write_back=True, executor=1, folder=tmp_path, keep=[], **HELD)
    assert_by_carrier(series.by_carrier)
    assert_by_carrier(pps.load_series(tmp_path).by_carrier)
    assert series.frames == {}
    resumed = windy()
    pps.run_series(resumed, write_back=True, executor=1, folder=tmp_path, keep=[], **HELD)
    for written in (n, resumed):
        assert written.statistics.supply()["Generator", "gas"] == pytest.approx(MOVED @ HOURS)
        curtailed = written.statistics.curtailment()["Generator", "wind"]
        assert curtailed == pytest.approx(series.by_carrier.at["wind", "curtailment"])
    pd.testing.assert_frame_equal(n.statistics(), whole.statistics())


@pytest.mark.slow
def test_the_command_writes_back_and_an_unsolved_snapshot_keeps_no_older_result(tmp_path, capsys):
    n = windy()
    n.generators_t.p["dear"] = 999.0
    n.generators.loc["dear", "p_nom"] = 40.0  # too little for the second snapshot
    pps.write_network(n, file := tmp_path / "in.nc")
    flags = ["--objective", "redispatch", "--hold-storage", "--max-open", "0", "--workers", "1"]
    out = ["--out", str(tmp_path / "run"), "--write-back", str(tmp_path / "out.nc")]
    assert main(["series", str(file), *flags, *out]) == 0
    assert list(pps.read_network(tmp_path / "out.nc").generators_t.p["dear"]) == pytest.approx([0, 0, 30])
    assert list(pd.read_csv(tmp_path / "run" / "carriers.csv")["up"]) == pytest.approx([90, 0])
    assert "curtailment" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:The set-points of all")
def test_pandapower_has_carriers_and_holds_its_storage():
    net, pandapower = network("pandapower"), pytest.importorskip("pandapower")
    net.gen["type"] = "gas"
    pandapower.create_storage(net, 2, 0.0, 100.0, min_p_mw=-80.0, max_p_mw=80.0, controllable=True)
    pandapower.create_poly_cost(net, 0, "storage", 0.0)
    net.poly_cost["redispatch_up_eur_per_mw"] = net.poly_cost["redispatch_down_eur_per_mw"] = [5.0, 50.0, 1.0]
    assert pps.run_ots(net, **HELD).by_carrier["up"].to_dict() == pytest.approx({"ext_grid": 0, "gas": 60})
    study = pps.studies.sweep(net, [0], objective="redispatch", executor=1)
    assert dict(study.table("carriers")[["carrier", "up"]].to_numpy()) == pytest.approx(
        {"ext_grid": 0, "storage": 60}
    )
    with pytest.raises(pps.InputError, match="hold_storage does not work"):
        pps.run_ots(net, hold_storage=True)
    with pytest.raises(pps.InputError, match="write_back is for one PyPSA"):
        pps.run_series(net, {"load.p_mw": pd.Series([1.0])}, write_back=True)


@pytest.mark.filterwarnings("ignore:The set-points of all")
def test_a_series_does_not_say_that_held_storage_is_dispatched(recwarn):
    net, pandapower = network("pandapower"), pytest.importorskip("pandapower")
    pandapower.create_storage(net, 2, 0.0, 100.0, min_p_mw=-80.0, max_p_mw=80.0, controllable=True)
    for is_held in (True, False):
        options = HELD | {"hold_storage": is_held}
        pps.run_series(net, {"load.p_mw": pd.Series([150.0, 140.0])}, executor=1, **options)
        assert any("no state of charge" in str(one.message) for one in recwarn) != is_held


def test_a_folder_of_hours_is_not_resumed_with_other_options_of_the_power_flow(tmp_path):
    hours = [network("pandapower")]
    pps.run_series(hours, max_open=0, executor=1, folder=tmp_path)
    hours[0].user_pf_options = {"trafo_model": "pi"}
    with pytest.raises(pps.InputError, match="differs in: the hour 0"):
        pps.run_series(hours, max_open=0, executor=1, folder=tmp_path)
