"""Series under priced limits and the other objectives, on the triangle of `study_networks`.

At loads of 60, 120 and 150 MW from a alone, a-c carries 40, 80 and 100 MW: 0, 20 and 40 too many.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from study_networks import ANY_HOST, HOSTS, dear_generator, line, network, over_time, scheduled

import pp_switching as pps
from pp_switching.series import load_series

LOADS, HOURS, EXCESS = np.array([60.0, 120.0, 150.0]), np.array([1.0, 2.0, 3.0]), np.array([0.0, 20.0, 40.0])
# Opened, a-c leaves 0, 0 and 10 MW too many on a-b.
TIGHT, LEFT = {"ab": 140.0, "bc": 200.0, "ac": 60.0}, np.array([0.0, 0.0, 10.0])
# By column, per hour. Relief by redispatch takes 1.5 MW each way per MW on a-c, and 1 per MW on a-b.
EXPECTED = {
    "overload": (
        {"objective": "overload", "allow_new_overloads": True},
        {"cost": LEFT, "base_cost": EXCESS, "overload": LEFT, "base_overload": EXCESS},
    ),
    "priced": (
        {"overload_cost": 30.0},
        {
            "cost": 10 * LOADS + 30 * LEFT,
            "base_cost": 10 * LOADS + 30 * EXCESS,
            "overload": LEFT,
            "base_overload": EXCESS,
        },
    ),
    "redispatch": (
        {"objective": "redispatch"},
        {"cost": 2 * LEFT, "base_cost": 3 * EXCESS, "redispatch_up": LEFT, "redispatch_down": LEFT},
    ),
}
# The triangle's only set-point is 0, which is rightly warned of.
without_warnings = pytest.mark.filterwarnings("error:(?!The set-points of all):pp_switching.SwitchingWarning")


def run(host, **options):
    net, arguments = over_time(host, LOADS, HOURS, lines=TIGHT)
    return pps.run_series(scheduled(net), **arguments, **options)


def assert_columns(series, expected):
    for column, per_hour in expected.items():
        assert list(series.table[column]) == pytest.approx(HOURS * per_hour, abs=1e-5), column


@pytest.mark.slow
@without_warnings
@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize("name", EXPECTED)
def test_each_snapshot_has_its_figures_and_the_folder_keeps_them(host, name, tmp_path):
    options, expected = EXPECTED[name]
    for series in (run(host, folder=tmp_path, **options), load_series(tmp_path)):
        assert_columns(series, expected)
        assert series.objective == options.get("objective", "cost")
        assert (series.overload, series.base_overload) == pytest.approx(
            (0, 0) if name == "redispatch" else (30, 160)
        )
        by_element = series.frames["redispatch_up" if name == "redispatch" else "overload"]
        assert list(by_element.sum(axis=1)) == pytest.approx(LEFT)
    with pytest.raises(pps.InputError, match=f"differs in: {', '.join(sorted(options))}"):
        run(host, folder=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "windows"),
    [
        ("priced", {"window": 2, "overlap": 1, "rolling": True}),
        ("redispatch", {"window": 3}),
        ("overload", {"window": 2, "rolling": True}),
        ("priced", {"window": 3, "topology": "per_snapshot"}),
    ],
)
def test_in_a_window_each_snapshot_bears_its_own_cost(name, windows):
    options, expected = EXPECTED[name]
    assert_columns(run("pypsa", **options, **windows), expected)


@pytest.mark.slow
@without_warnings
def test_storage_at_its_set_points_ties_no_snapshots_together():
    net, arguments = over_time("pypsa", LOADS[1:], 1.0)
    net.add("StorageUnit", "battery", bus="c", p_nom=30.0, p_set=15.0)
    series = pps.run_series(scheduled(net), objective="overload", max_open=0, **arguments)
    assert list(series.table["overload"]) == pytest.approx([10, 30])


@without_warnings
def test_a_profile_sets_a_generator_and_its_loss_is_a_contingency():
    net, profiles = network("pandapower"), {"gen.p_mw": pd.Series([30.0, 90.0])}
    options = {"objective": "overload", "max_open": 0, "executor": 1}
    assert list(pps.run_series(net, profiles, **options).table["cost"]) == pytest.approx([20, 0])
    lost = pps.run_series(net, profiles, contingencies=[dear_generator("pandapower")], **options)
    assert list(lost.table["cost"]) == pytest.approx([40, 40])
    with pytest.warns(pps.SwitchingWarning, match="max_p_mw has no effect.*stays at its set-point"):
        pps.run_series(net, {"gen.max_p_mw": pd.Series([30.0])}, **options)


@pytest.mark.slow
@pytest.mark.parametrize("option", [{"new_bridges": False}, {"keep_savings": 0.0}])
def test_options_that_hold_actions_back(option):
    net, arguments = over_time(ANY_HOST, [150.0], 1.0)
    assert pps.run_series(net, **arguments).opened(0) == [line(ANY_HOST, "ac")]
    held = pps.run_series(net, **arguments, **option)
    assert (held.opened(0), held.cost) == ([], pytest.approx(3900))
    assert "overload" not in held.table


@pytest.mark.slow
def test_result_tables_on_the_network_do_not_stop_a_run_from_resuming(tmp_path):
    net, arguments = over_time("pypsa", LOADS[1:], 1.0)
    options = {"objective": "redispatch", "overload_cost": 1.0, "max_open": 0}
    first = pps.run_series(scheduled(net), folder=tmp_path, **arguments, **options)
    pps.run_ots(net, **options)
    assert (
        pps.run_series(net, folder=tmp_path, **arguments, **options).cost == first.cost == pytest.approx(60)
    )


def test_the_stored_folder_of_format_1_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored" / "series-v1", tmp_path / "run")
    (folder / "chunk-000000.npz").unlink()
    net = pytest.importorskip("pandapower.networks").case5()
    profiles = {"load.scaling": pd.Series([1.0, 10.0], pd.date_range("2030-01-01", periods=2, freq="h"))}
    with pytest.warns(pps.SwitchingWarning, match="1 of 2 snapshots have no solution"):
        series = pps.run_series(net, profiles, folder=folder, executor=1, max_open=1, work_limit=200)
    assert (series.objective, series.cost, series.overload) == ("cost", pytest.approx(14920.067), 0)
