"""What a run writes on the network, and what it leaves alone."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import study_networks
from adapters.pypsa.networks import AC, assert_same, contents, optimized, pypsa, set_value, triangle, zoo

import pp_switching as pps
from pp_switching.adapters import pypsa as host
from pp_switching.adapters.pypsa.changes import Changes

STORED = Path(__file__).parents[2] / "stored" / "pypsa_format_1.nc"
TRIANGLE_TABLES = {
    ("Line", "status"): [1, 1, 0],
    ("Line", "p0"): [120, 120, 0],
    ("Line", "p1"): [-120, -120, 0],
    ("Line", "congestion_rent"): [4800, 0, 0],
    ("Line", "flowgate_price"): [40, 0, 0],
    ("Line", "admittance_price"): [0, 0, np.nan],
    ("Bus", "marginal_price"): [10, 50, 50],
    ("Bus", "v_ang"): [0, -0.12, -0.24],
    ("Bus", "p"): [120, 0, -120],
    ("Generator", "p"): [120, 30],
    ("Generator", "revenue"): [1200, 1500],
    ("Generator", "cost"): [1200, 1500],
    ("Generator", "rent"): [0, 0],
    ("Load", "payment"): [7500],
}


def assert_holds_the_switched_triangle(n):
    for (component, attribute), row in TRIANGLE_TABLES.items():
        # An export leaves out the columns that hold only PyPSA's default.
        table = n.c[component].dynamic[attribute].reindex(columns=n.c[component].static.index, fill_value=0)
        np.testing.assert_allclose(table, [row, row], atol=1e-7, err_msg=f"{component} {attribute}")
    summary = n.meta["switching"]
    assert (summary["format_version"], summary["converged"], summary["status"]) == (1, True, "optimal")
    assert [summary["cost"], summary["base_cost"], n.objective] == pytest.approx([16200, 30600, 16200])
    assert summary["opened"] == [["Line", "ac"]]
    assert host.previous_topology(n) == [AC]


def test_tables_of_the_triangle(solved):
    n, _ = solved
    assert_holds_the_switched_triangle(n)
    np.testing.assert_allclose(n.lines_t.mu_upper, [[-3 * 40, 0, 0]] * 2)
    np.testing.assert_allclose(n.lines_t.mu_lower, 0)


@pytest.fixture(scope="module")
def zoos():
    """Every component, solved here and by PyPSA."""
    n = zoo()
    reference = optimized(n)
    pps.run_ots(n, max_open=0)
    return n, reference


@pytest.mark.slow
def test_all_tables_equal_those_of_optimize(zoos):
    n, reference = zoos
    for component in reference.components:
        for attribute, table in component.dynamic.items():
            # PyPSA's angles leave out phase shifts, and a NaN stands for a row that its model lacks.
            if attribute != "v_ang" and table.notna().any(axis=None):
                assert_same(n.c[component.name].dynamic[attribute], table.dropna(axis="columns"), 1e-7)
        outputs = component.defaults.index[component.defaults["status"] == "Output"]
        if not (static := component.static.filter(outputs).select_dtypes("number")).empty:
            assert_same(n.c[component.name].static, static, 1e-7)


def test_statistics_equal_those_after_optimize(zoos):
    n, reference = zoos
    pd.testing.assert_frame_equal(n.statistics(), reference.statistics(), atol=1e-4)
    for carrier in ("AC", "DC"):
        ours, theirs = (net.statistics.transmission(carrier=carrier) for net in zoos)
        assert ("Line", carrier) in theirs.index
        pd.testing.assert_series_equal(ours, theirs, atol=1e-4)


@pytest.mark.parametrize("way", ["netcdf", "csv", "copy"])
def test_results_survive(switched_triangle, tmp_path, way):
    n, _ = switched_triangle
    if way == "netcdf":
        n.export_to_netcdf(tmp_path / "n.nc")
        n = pypsa.Network(tmp_path / "n.nc")
    elif way == "csv":
        n.export_to_csv_folder(tmp_path)
        n = pypsa.Network(tmp_path)
    else:
        n = n.copy()
    assert_holds_the_switched_triangle(n)


def test_results_stored_in_format_1_can_be_read_and_run_again():
    """The file is the triangle after run_ots(n) and n.export_to_netcdf, with PyPSA 1.2.4."""
    n = pypsa.Network(STORED)
    assert_holds_the_switched_triangle(n)
    assert pps.run_ots(n, max_open=0).cost == pytest.approx(30600)


def test_the_summary_is_strict_json_when_the_unswitched_grid_is_infeasible():
    n = set_value(triangle(), "Generator", "dear", p_nom=40.0)
    pps.run_ots(n)
    summary = json.loads(json.dumps(n.meta, allow_nan=False))["switching"]
    assert (summary["base_cost"], summary["cost"]) == (None, pytest.approx(16200))


def test_input_data_is_left_alone():
    def inputs(n):
        return {
            component.name: component.static.drop(
                columns=[*component.defaults.index[component.defaults["status"] == "Output"], "v_nom"],
                errors="ignore",
            ).to_csv()
            for component in n.components
        }

    n = set_value(triangle(), "Line", "ab", type="243-AL1/39-ST1A 110.0", length=30.0)
    n.lines["carrier"] = "AC"  # a blank one is filled in, as by n.optimize()
    before = inputs(n)
    pps.run_ots(n)
    assert inputs(n) == before


@pytest.mark.slow
def test_no_stale_values_remain():
    n = triangle()
    pps.run_ots(n, max_open=0, transmission_losses=True)
    n.lines_t["q0"] = n.lines_t.p0 * 0.1
    set_value(n, "Line", "ac", active=False)
    pps.run_ots(n)
    assert n.lines_t.p0["ac"].tolist() == n.lines_t.mu_upper["ac"].tolist() == [0, 0]
    assert n.lines_t.loss.empty
    assert n.lines_t.q0.empty


@pytest.mark.slow
def test_runs_on_different_snapshots_keep_each_others_results():
    n = triangle(load=(150.0, 50.0, 140.0))
    pps.run_ots(n, snapshots=n.snapshots[:1])
    pps.run_ots(n, snapshots="2030-01-01 02:00", max_open=0)
    np.testing.assert_allclose(n.lines_t.status["ac"], [0, np.nan, 1])
    np.testing.assert_allclose(n.buses_t.marginal_price["c"], [50, 0, 50])
    np.testing.assert_allclose(n.generators_t.p["cheap"], [120, 0, 60])
    assert host.previous_topology(n) == []


def test_a_snapshot_of_weight_zero_has_no_price():
    n = triangle()
    n.snapshot_weightings["objective"] = [3.0, 0.0]
    result = pps.run_ots(n)
    assert result.settlement["generation_cost"] == pytest.approx(8100)
    np.testing.assert_allclose(n.buses_t.marginal_price["c"], [50, np.nan])


@pytest.mark.slow
def test_pypsa_can_optimise_and_report_afterwards(switched_triangle):
    n, _ = switched_triangle
    assert n.statistics.opex().sum() == pytest.approx(16200)
    assert optimized(n).objective == pytest.approx(30600)


def test_copy_of_a_network_that_pypsa_solved():
    n = optimized(triangle())
    copied = host.copy_network(n)
    copied.generators_t.p.iloc[0, 0] = -1.0
    assert n.generators_t.p.iloc[0, 0] == pytest.approx(60)
    assert n.model.solver_model is not None


def too_much_load(n):
    n.loads_t.p_set["town"] = 1000.0
    return {}


def failing_function(n):
    def fail(n, snapshots):
        n.add("Bus", "stray")
        n.generators["p_nom"] = 0.0
        raise pps.InputError("from the user's function")

    return {"extra_functionality": fail}


@pytest.mark.slow
@pytest.mark.parametrize("spoil", [too_much_load, failing_function])
def test_a_failed_call_changes_only_the_converged_flag(solved, spoil):
    n, _ = solved
    keywords = spoil(n)
    before = contents(n)
    with pytest.raises(pps.SwitchingError):
        pps.run_ots(n, **keywords)
    assert n.meta["switching"]["converged"] is False
    assert host.previous_topology(n) == [AC]
    n.meta["switching"]["converged"] = True
    assert contents(n) == before


def test_a_failed_first_call_leaves_no_trace():
    n = set_value(triangle(), "Line", "ab", x=np.nan)
    before = contents(n)
    with pytest.raises(pps.InputError):
        pps.run_ots(n)
    assert contents(n) == before


def test_changes_are_undone_when_one_fails(solved):
    n, _ = solved
    before = contents(n)
    changes = Changes(n)
    changes.table("Line", "p0", n.lines_t.p1)
    changes.table("Line", "new", n.lines_t.p1)
    changes.column("Line", "x", n.lines.r)
    changes.meta("switching", None)
    changes.column("Line", "too short", [1.0])
    with pytest.raises(ValueError, match="Length"):
        changes.commit()
    assert contents(n) == before


def with_fixed_units():
    n = study_networks.network("pypsa")
    n.set_snapshots(range(3))
    n.add("StorageUnit", "s", bus="c", p_nom=20.0, marginal_cost=5.0, p_set=pd.Series([-3.0, -3.0, np.nan]))
    n.add("Generator", "fixed", bus="b", p_nom=20.0, marginal_cost=7.0, p_set=5.0)
    return n


@pytest.mark.slow
def test_statistics_and_shadow_prices_of_some_snapshots_are_pypsas():
    n, host = with_fixed_units(), with_fixed_units()
    pps.run_ots(n, snapshots=[1], max_open=0)
    host.optimize(snapshots=[1], assign_all_duals=True, solver_options={"output_flag": False})
    for name in ("opex", "supply", "withdrawal", "revenue"):
        pd.testing.assert_series_equal(getattr(n.statistics, name)(), getattr(host.statistics, name)())
    for component in ("Generator", "StorageUnit"):
        ours, theirs = (each.c[component].dynamic for each in (n, host))
        assert {name for name in theirs if name.startswith("mu_")} <= set(ours)
        assert ours["mu_p_set"].to_numpy() == pytest.approx(theirs["mu_p_set"].to_numpy())
        assert ours["mu_p_set"].to_numpy().any()
    assert n.lines_t.status.loc[[0, 2]].isna().all(axis=None)
