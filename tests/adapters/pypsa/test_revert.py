"""The topology alone, the way back from `apply`, and results that a later optimisation makes stale."""

import pickle

import numpy as np
import pandas as pd
import pytest
from adapters.pypsa.ac_networks import in_ac, meshed
from adapters.pypsa.networks import (
    AC,
    TRANSFORMER,
    contents,
    copy_network,
    pypsa,
    set_value,
    triangle,
    with_transformer,
)
from adapters.pypsa.stations import BUSBAR, split_of, station

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")


def assert_same_network(n, before):
    assert n.meta == before.meta
    for name in n.all_components:
        ours, theirs = n.c[name], before.c[name]
        pd.testing.assert_frame_equal(ours.static, theirs.static, check_exact=True)
        assert ours.dynamic.keys() == theirs.dynamic.keys()
        for key, table in theirs.dynamic.items():
            pd.testing.assert_frame_equal(ours.dynamic[key], table, check_exact=True)


def optimize(n):
    n.optimize(include_objective_constant=False, solver_options={"output_flag": False})


def closing():
    n = set_value(triangle(load=(150.0, 90.0, 120.0)), "Line", "ac", active=False)
    set_value(n, "Generator", "dear", p_set=45.0)
    return n, pps.evaluate(n, closed=[AC], snapshots=n.snapshots[1:2])


def splitting():
    n = station()
    return n, pps.evaluate(n, [("Line", "ab")], splits=split_of())


def shifting_and_building():
    n = with_transformer(triangle(), phase_shift=0.5)
    n.transformers["phase_shift_min"], n.transformers["phase_shift_max"] = -1.0, 2.0
    set_value(n, "Generator", "dear", p_nom_extendable=True, capital_cost=1.0)
    return n, pps.evaluate(n, taps={TRANSFORMER: 2.0})


def with_scenarios():
    n = station()
    n.set_scenarios({"wet": 0.5, "dry": 0.5})
    return n, pps.evaluate(n, splits=split_of())


def with_voltages():
    n = meshed()
    return n, in_ac(pps.evaluate, n)


@pytest.mark.slow
@pytest.mark.parametrize("solve", [closing, splitting, shifting_and_building, with_scenarios, with_voltages])
def test_revert_gives_back_the_tables(solve):
    n, result = solve()
    before = copy_network(n)
    for snapshot in result.data.indexes["snapshot"]:
        pps.apply(n, result, snapshot=snapshot)
    assert contents(n)["Generator", "p_set"] != contents(before).get(("Generator", "p_set"))
    for each in (copy_network(n), n):
        pps.revert(each, result)
        assert_same_network(each, before)


@pytest.mark.slow
def test_revert_keeps_later_changes_and_leaves_no_trace_of_the_busbar(tmp_path):
    n, result = splitting()
    pps.apply(n, result, dispatch=True)
    n.export_to_csv_folder(tmp_path)
    n.lpf()
    n.generators_t.p_set.loc[n.snapshots[1], "dear"] = 5.0
    n.add("Load", "new", bus=BUSBAR)
    with pytest.raises(pps.InputError, match="Load 'new': it was put at a busbar"):
        pps.revert(n, result)
    n.remove("Load", "new")
    pps.revert(n, result)
    assert n.generators_t.p_set.columns.tolist() == ["dear"]
    np.testing.assert_array_equal(n.generators_t.p_set["dear"], [np.nan, 5.0])
    saved = pypsa.Network(tmp_path)
    with pytest.warns(pps.SwitchingWarning, match="no record"):
        pps.revert(saved, result)
    for each in (n, saved):
        assert BUSBAR not in str(contents(each)) and each.lines.active.all()


def test_set_points_are_warned_of_unless_they_are_asked_for(solved, recwarn):
    n, result = solved
    for dispatch, is_warned_of in ((False, False), (True, False), (None, True)):
        pps.apply(n, result, dispatch=dispatch)
        assert n.lines.active.tolist() == [True, True, False]
        assert n.generators_t.p_set.empty == (dispatch is False)
        assert any("holds every unit there" in str(one.message) for one in recwarn) == is_warned_of


@pytest.mark.slow
def test_a_later_optimisation_is_free_and_removes_the_added_tables():
    n, plain = triangle(), triangle(load=(100.0, 100.0))
    pps.apply(n, result := pps.evaluate(n, [AC]), dispatch=True)
    pps.revert(n, result)
    n.loads_t.p_set["town"] = 100.0
    copied = copy_network(n)
    assert b"pp_switching" not in pickle.dumps(copied) and copied.equals(pickle.loads(pickle.dumps(copied)))
    optimize(plain)
    for each in (copied, n):
        assert "congestion_rent" in each.lines_t and each.meta["switching"]["converged"]
        optimize(each)
        assert each.objective == pytest.approx(plain.objective) and not each.meta["switching"]["converged"]
        assert {key for key in contents(each).keys() - contents(plain).keys() if key[1][:3] != "mu_"} == set()


@pytest.mark.slow
@pytest.mark.parametrize("is_series", [False, True])
def test_an_optimisation_removes_the_added_tables_of_a_loaded_network(is_series, tmp_path):
    n = triangle()
    if is_series:
        pps.run_series(n, max_open=0, executor=1, write_back=True)
    else:
        pps.evaluate(n, [AC])
    pps.write_network(n, tmp_path / "n.nc")
    loaded = pps.read_network(tmp_path / "n.nc")
    assert "congestion_rent" in loaded.lines_t and "revenue" in loaded.generators_t
    optimize(loaded)
    assert "congestion_rent" not in loaded.lines_t and "revenue" not in loaded.generators_t
    assert is_series or loaded.meta["switching"]["converged"] is False


@pytest.mark.slow
def test_a_series_that_is_written_back_keeps_the_record_of_busbars_and_the_users_notes():
    n, result = splitting()
    pps.apply(n, result, dispatch=False)
    n.meta["switching_notes"] = "mine"
    kept = {key: value for key, value in n.meta.items() if key != "switching"}
    pps.run_series(n, max_open=0, executor=1, write_back=True)
    assert n.meta == kept and BUSBAR in kept["switching_busbars"]
    pps.apply(n, result, dispatch=False)
    assert list(n.buses.index).count(BUSBAR) == 1 and len(n.buses) == len(station().buses) + 1
