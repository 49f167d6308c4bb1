"""One window of snapshots after another."""

import numpy as np
import pytest
from adapters.pypsa.networks import AC, optimized, set_value, triangle

import pp_switching as pps
from pp_switching.adapters.pypsa import carry_over


def with_slow_unit(n):
    """Once started for the first hour's load, the dear unit runs for four hours at 15 MW or more."""
    settings = {"committable": True, "p_min_pu": 0.05, "min_up_time": 4, "up_time_before": 0}
    return set_value(n, "Generator", "dear", down_time_before=9, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("carries", [True, False])
def test_minimum_up_time_spans_windows(carries):
    n = with_slow_unit(triangle(load=(150.0, 90.0, 90.0, 90.0, 90.0)))
    for window in (n.snapshots[:1], n.snapshots[1:3], n.snapshots[3:]):
        result = pps.evaluate(n, [AC], snapshots=window)
        if carries:
            carry_over(n, result)
    np.testing.assert_allclose(n.generators_t.p["dear"], [30, 15, 15, 15, 0], atol=1e-6)


@pytest.mark.slow
def test_time_up_before_the_first_snapshot_counts():
    n = with_slow_unit(triangle(load=(90.0, 90.0, 90.0)))
    set_value(n, "Generator", "dear", up_time_before=2, down_time_before=0)
    carry_over(n, pps.evaluate(n, [AC], snapshots=n.snapshots[:1]))
    assert n.generators.up_time_before["dear"] == 3
    pps.evaluate(n, [AC], snapshots=n.snapshots[1:])
    assert n.generators_t.status["dear"].tolist() == [1, 1, 0]


@pytest.mark.slow
def test_a_window_after_unsolved_snapshots_starts_from_the_static_state():
    n = with_slow_unit(triangle(load=(90.0,) * 4, periods=(2030, 2040)))
    set_value(n, "Generator", "cheap", ramp_limit_up=0.01)
    pps.evaluate(n, [AC], snapshots=n.snapshots[:1])
    pps.evaluate(n, [AC], snapshots=n.snapshots[3:])
    np.testing.assert_allclose(n.generators_t.p, [[90, 0], [0, 0], [0, 0], [90, 0]], atol=1e-6)
    assert n.generators_t.revenue.iloc[1:3].isna().all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("by_pypsa", [True, False])
def test_a_window_after_a_snapshot_without_load_ramps_from_nothing(by_pypsa):
    n = set_value(triangle(load=(0.0, 90.0)), "Generator", "cheap", ramp_limit_up=0.01)
    if by_pypsa:
        n = optimized(n, [], snapshots=n.snapshots[:1])
    else:
        pps.evaluate(n, snapshots=n.snapshots[:1])
    pps.evaluate(n, [AC], snapshots=n.snapshots[1:])
    np.testing.assert_allclose(n.generators_t.p, [[0, 0], [3, 87]], atol=1e-6)


@pytest.mark.slow
def test_ramps_and_storage_continue_from_the_kept_snapshot():
    n = triangle(load=(50.0, 60.0, 150.0))
    set_value(n, "Generator", "cheap", ramp_limit_up=0.1)
    n.add("Bus", "cavern")
    n.add("Store", "tank", bus="cavern", e_nom=100.0, e_initial=80.0, standing_loss=0.1)
    n.add("StorageUnit", "battery", bus="c", p_nom=5.0, max_hours=9.0, state_of_charge_initial=7.0)
    n.storage_units_t.p_set["battery"] = [2.0, 1.0, np.nan]
    first = pps.evaluate(n, [AC], snapshots=n.snapshots[:2])
    carry_over(n, first, snapshot=n.snapshots[0])
    n.loads_t.p_set["town"] = [50.0, 140.0, 150.0]
    pps.evaluate(n, [AC], snapshots=n.snapshots[1:])
    np.testing.assert_allclose(n.generators_t.p["cheap"], [48, 78, 108])
    np.testing.assert_allclose(n.stores_t.e["tank"], [80, 72, 64.8])
    np.testing.assert_allclose(n.storage_units_t.state_of_charge["battery"], [5, 4, 0], atol=1e-6)


@pytest.mark.slow
def test_carrying_ends_cyclic_storage_and_reports_limits_per_window():
    n = set_value(triangle(load=(50.0, 150.0, 150.0)), "Generator", "dear", e_sum_max=500.0)
    n.add("Store", "tank", bus="c", e_nom=20.0, e_cyclic=True)
    result = pps.evaluate(n, [AC], snapshots=n.snapshots[:2])
    with pytest.warns(pps.SwitchingWarning, match="Generator 'dear'.*each window"):
        carry_over(n, result, snapshot=n.snapshots[0])
    assert (n.stores.e_initial["tank"], n.stores.e_cyclic["tank"]) == (pytest.approx(20), False)


@pytest.mark.slow
def test_a_later_window_keeps_the_annuities_of_the_whole_horizon():
    n = set_value(triangle(load=(150.0,) * 3), "Generator", "cheap", ramp_limit_up=0.5)
    investment = {"overnight_cost": 1e5, "discount_rate": 0.05, "lifetime": 20.0}
    n.add("Generator", "solar", bus="c", p_nom_extendable=True, p_nom_max=9.0, **investment)
    expected = optimized(n, [AC], snapshots=n.snapshots[1:]).objective
    assert pps.evaluate(n, [AC], snapshots=n.snapshots[1:]).cost == pytest.approx(expected)


def test_a_delay_cannot_be_carried(solved):
    n, result = solved
    n.add("Link", "barge", bus0="a", bus1="c", p_nom=10.0, delay=1)
    with pytest.raises(pps.InputError, match=r"Link 'barge'.*delay"):
        carry_over(n, result)
