"""pandapower nets with profiles, and the summary of a run."""

import copy

import numpy as np
import pandas as pd
import pytest
from series.five_bus import OPTIONS, assert_same, five_bus

import pp_switching as pps

pp = pytest.importorskip("pandapower")


def run(net, profiles, **options):
    return pps.run_series(net, profiles, **{**OPTIONS, "executor": 1, **options})


def opf(net, loads, opened=()):
    net = copy.deepcopy(net)
    net.load["p_mw"] = loads
    net.line.loc[list(opened), "in_service"] = False
    try:
        pp.rundcopp(net)
    except pp.OPFNotConverged:
        net.res_cost = np.inf
    return net


@pytest.fixture(scope="module")
def solved():
    net, loads = five_bus(4)
    return net, loads, run(net, {("load", "p_mw"): loads}, chunk=2)


@pytest.mark.slow
def test_each_hour_is_the_best_that_rundcopp_finds(solved):
    net, loads, series = solved
    for hour, row in series.table.iterrows():
        costs = [opf(net, loads.loc[hour], lines).res_cost for lines in [[], *([i] for i in net.line.index)]]
        assert [row["base_cost"], row["cost"]] == pytest.approx([costs[0], min(costs)])
        replay = opf(net, loads.loc[hour], [label for _, label in series.opened(hour)])
        np.testing.assert_allclose(series.frames["flow"].loc[hour], replay.res_line["p_from_mw"], atol=1e-3)
        np.testing.assert_allclose(series.frames["lmp"].loc[hour], replay.res_bus["lam_p"], atol=1e-3)
    assert pp.toolbox.nets_equal(net, five_bus(1)[0])


def test_the_summary_follows_from_the_hours(solved):
    net, loads, hourly = solved
    weights = np.array([1.0, 3.0, 0.5, 2.0])
    series = run(net, {"load.p_mw": loads}, weights=weights)
    saved = (hourly.table["base_cost"] - hourly.table["cost"]).to_numpy()
    assert series.saved == pytest.approx(weights @ saved)
    assert series.savings == pytest.approx(weights @ saved / (weights @ hourly.table["base_cost"]))
    curve = series.duration_curve
    assert curve.tolist() == pytest.approx(sorted(saved, reverse=True))
    assert np.diff(curve.index, prepend=0) @ curve.to_numpy() == pytest.approx(series.saved)
    assert series.ranking["saved"].sum() == pytest.approx(series.saved)
    for branch, row in series.ranking.iterrows():
        is_open = (series.status[branch] == 0).to_numpy()
        expected = [weights @ is_open, weights @ is_open / 6.5, weights @ (saved * is_open)]
        assert row[["hours", "share", "saved"]].tolist() == pytest.approx(expected)
    assert f"{series.savings:.2%}" in repr(series)


@pytest.mark.slow
def test_a_charge_is_paid_once_however_long_the_step():
    net, _ = five_bus(1)
    profiles = {"load.scaling": pd.Series([1.0, 1.0])}  # opening a line saves 2559.83 an hour
    series = run(net, profiles, weights=[0.25, 2.0], switching_cost=1000.0)
    assert series.table["switching_cost"].tolist() == [0.0, 1000.0]


def test_quarter_hours_count_as_such(solved):
    net, loads, hourly = solved
    quarters = loads.set_axis(pd.date_range("2030-01-01", periods=4, freq="15min"))
    assert run(net, {"load.p_mw": quarters}).cost == pytest.approx(hourly.cost / 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels",
    [
        ["01.01.2030 00:00", "01.01.2030 00:15"],
        ["47484", "47484,01042"],
        ["20300101_0000_FO2_FR0", "20300101_0015_FO2_FR0"],
        ["grid 2030-01-01T00-00", "grid 2030-01-01T00-15"],
    ],
)
def test_quarter_hours_that_are_not_read_as_times_warn(labels, tmp_path):
    (tmp_path / "load.csv").write_text("time;load.0.p_mw\n" + "".join(f"{label};250\n" for label in labels))
    with pytest.warns(pps.SwitchingWarning, match="shorter than an hour"):
        run(five_bus(1)[0], tmp_path / "load.csv")


def test_csv_files_and_names_mean_the_same(solved, tmp_path):
    net, loads, series = solved
    net = copy.deepcopy(net)
    net.load["name"] = ["mill", "St. Ives", "port"]
    named = loads.set_axis(net.load["name"].tolist(), axis="columns").iloc[:, ::-1]
    named.to_csv(tmp_path / "named.csv", sep=";", decimal=",", index_label="time")
    loads.rename(columns="load.{}.p_mw".format).to_csv(tmp_path / "all.csv")
    assert_same(run(net, {"load.p_mw": tmp_path / "named.csv"}, chunk=2), series)
    assert_same(run(net, tmp_path / "all.csv", chunk=2), series)


def test_an_infeasible_hour_is_recorded_and_the_rest_go_on(solved):
    net, loads, whole = solved
    loads = loads.copy()
    loads.iloc[1] *= 10
    with pytest.warns(pps.SwitchingWarning, match="1 of 4 snapshots"):
        series = run(net, {"load.p_mw": loads}, chunk=4)
    hour = loads.index[1]
    assert series.failed["status"].to_dict() == {hour: "infeasible"}
    assert series.failed["message"].iloc[0]
    assert series.status.loc[hour].isna().all()
    assert series.frames["lmp"].loc[hour].isna().all()
    assert series.cost == pytest.approx(whole.table["cost"].drop(hour).sum())
    with pytest.raises(pps.InputError, match="infeasible"):
        series.opened(hour)


@pytest.mark.slow
def test_a_line_may_go_out_of_service_while_it_is_a_start():
    net, _ = five_bus(1)
    series = run(net, {"line.in_service": pd.DataFrame({5: [1, 0, 1]})}, chunk=3)
    np.testing.assert_array_equal(series.status["line 5"], [0, np.nan, 0])
    assert series.table["base_cost"][1] == pytest.approx(opf(net, net.load["p_mw"], [5]).res_cost)


@pytest.mark.slow
def test_a_profile_without_effect_warns_once():
    net, _ = five_bus(1)
    with pytest.warns(pps.SwitchingWarning, match="gen 0.*max_p_mw") as caught:
        run(net, {"gen.p_mw": pd.DataFrame({0: [1.0, 2.0]})})
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("profiles", "options", "message"),
    [
        (lambda loads: None, {}, "needs profiles"),
        (lambda loads: loads, {}, "heading 0 names no table"),
        (lambda loads: {"loads.p_mw": loads}, {}, "Did you mean 'load'"),
        (lambda loads: {"load.p_kw": loads}, {}, "Did you mean 'p_mw'"),
        (lambda loads: {"load.p_mw": loads.rename(columns={2: 9})}, {}, "load 9"),
        (lambda loads: {"load.p_mw": loads.shift()}, {}, "nan for load 0 at time step 2030"),
        (lambda loads: {"load.p_mw": loads, "load.q_mvar": loads[:1]}, {}, "other time steps"),
        (lambda loads: {"load.p_mw": loads.iloc[[0, 0]]}, {}, "twice"),
        (lambda loads: {"load.in_service": loads}, {}, "1 or 0"),
        (lambda loads: {"load.p_mw": loads}, {"window": 2}, "PyPSA"),
        (lambda loads: {"load.p_mw": loads}, {"weights": [1, 2, 3]}, "weights"),
        (lambda loads: {"load.p_mw": loads}, {"snapshots": [5]}, "time steps"),
        (lambda loads: {"load.p_mw": loads}, {"keep": ["lmps"]}, "Did you mean 'lmp'"),
        (lambda loads: {"load.p_mw": loads}, {"executor": "dask"}, "executor must be"),
        (lambda loads: {"load.p_mw": loads}, {"switchable": [("line", 99)]}, "At snapshot 2030.*99"),
    ],
)
def test_bad_input_is_named(profiles, options, message):
    net, loads = five_bus(2)
    with pytest.raises(pps.InputError, match=message):
        run(net, profiles(loads), **options)


@pytest.mark.slow
def test_ac_check_holds_in_each_hour():
    net, _ = five_bus(1)
    series = run(net, {"load.scaling": pd.Series([1.0])}, ac_check=True)
    alone = pps.run_ots(net, ac_check=True, **OPTIONS)
    assert (series.opened(0), series.cost) == (alone.opened, pytest.approx(alone.cost))


def test_a_file_without_time_steps_loses_no_profile(tmp_path):
    (path := tmp_path / "loads.csv").write_text("load.0.p_mw,load.1.p_mw\n10,20\n11,21\n")
    with pytest.raises(pps.InputError, match="is a profile, where the time steps belong"):
        pps.run_series(pps.cases.ieee118_congested(), profiles=path, max_open=0)
