import warnings

import numpy as np
import pytest
from adapters.pypsa.networks import (
    AC,
    IS_NEW,
    applied,
    assert_power_flow_agrees,
    assert_same,
    contents,
    optimized,
    pypsa,
    set_value,
    triangle,
)

import pp_switching as pps


def test_flows_and_angles_are_those_of_the_power_flow(solved):
    n, result = solved
    assert_same(n.buses_t.v_ang, assert_power_flow_agrees(n, result).buses_t.v_ang, 1e-9)


def test_a_result_applies_to_a_network_that_was_never_solved(solved):
    n = applied(triangle(), solved[1])
    n.lpf()
    assert n.lines.active.tolist() == [True, True, False]
    np.testing.assert_allclose(n.lines_t.p0["ab"], 120)


def test_applying_twice_changes_nothing(solved):
    once = applied(*solved)
    assert contents(applied(once, solved[1])) == contents(once)


@pytest.mark.slow
def test_warns_exactly_where_pypsa_would_solve_wrongly(solved):
    n, result = solved
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pps.apply(n, result)
    has_warned = any("would now solve this network wrongly" in str(warning.message) for warning in caught)
    n.generators_t.p_set = n.generators_t.p_set.iloc[:, :0]
    assert has_warned == (optimized(n).objective != pytest.approx(16200)) == (not IS_NEW)


@pytest.mark.slow
def test_applied_set_points_do_not_pin_a_later_run(solved, tmp_path):
    applied(*solved).export_to_csv_folder(tmp_path)
    n = pypsa.Network(tmp_path)
    n.loads_t.p_set["town"] = [170.0, 170.0]
    n.generators_t.p_set.loc[n.snapshots[1], "cheap"] = 100.0
    result = pps.run_ots(n, closable=[AC])
    np.testing.assert_allclose(n.generators_t.p["cheap"], [120, 100])
    assert result.closed == []


@pytest.mark.slow
def test_the_users_own_set_points_keep_pinning():
    n = set_value(triangle(), "Generator", "dear", p_set=45.0)
    n = applied(n, pps.run_ots(n, snapshots=n.snapshots[:1]))
    pps.run_ots(n)
    np.testing.assert_allclose(n.generators_t.p["dear"], 45)


@pytest.mark.slow
def test_a_topology_per_snapshot_needs_a_snapshot():
    n = triangle(load=(150.0, 150.0))
    n.lines_t.s_max_pu["ac"] = [1.0, 10.0]
    result = pps.run_ots(n, topology="per_snapshot")
    assert n.lines_t.status["ac"].tolist() == [0, 1]
    with pytest.raises(pps.InputError, match=r"Line ac .* snapshot="):
        pps.apply(n, result)
    with pytest.raises(pps.InputError, match="no snapshot 'never'"):
        pps.apply(n, result, snapshot="never")
    for snapshot in n.snapshots:
        assert_power_flow_agrees(n, result, snapshot)


def test_changed_demand_is_reported(solved):
    n, result = solved
    n.loads_t.p_set["town"] = 160.0
    with pytest.warns(pps.SwitchingWarning, match="'town': the demand has changed"):
        applied(n, result)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda n: n.add("Bus", "d"), "Bus 'd'"),
        (lambda n: n.remove("Line", "ac"), "no Line 'ac'"),
        (lambda n: n.add("Line", "new", bus0="a", bus1="b", x=1.0), "'new' is active"),
        (lambda n: set_value(n, "Line", "ab", x=11.0), "'ab' has another impedance"),
        (lambda n: set_value(n, "Line", "ab", bus1="c"), "'ab' is at another bus"),
        (lambda n: set_value(n, "Generator", "dear", bus="b"), "'dear' is at another bus"),
        (lambda n: set_value(n, "Generator", "dear", active=False), "'dear' is in the result"),
        (lambda n: n.set_snapshots(n.snapshots[:1]), "snapshot '2030-01-01 01:00:00'"),
        (lambda n: n.set_scenarios({"wet": 0.5, "dry": 0.5}), "scenarios"),
    ],
)
def test_a_result_of_another_network_is_refused(solved, change, message):
    n, result = solved
    change(n)
    before = contents(n)
    with pytest.raises(pps.InputError, match=f"does not belong.*{message}"):
        pps.apply(n, result)
    assert contents(n) == before
