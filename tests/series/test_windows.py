"""PyPSA networks in `run_series`: single snapshots, independent windows and the rolling horizon."""

import numpy as np
import pandas as pd
import pytest
from series.enumeration import CHOICES, HOURS, SWITCHABLE, WEIGHTS, Day, changes, obeys, schedule_of

import pp_switching as pps

pytest.importorskip("pypsa")

EVERYTHING = Day(storage=True, commitment=True, ramps=True)
UNSWITCHED = (frozenset(),) * HOURS


def run(n, **options):
    return pps.run_series(n, **{"switchable": SWITCHABLE, "executor": 1, "threads": 1, **options})


@pytest.mark.slow
def test_single_snapshots_equal_enumeration_and_leave_the_network_alone():
    n = Day().network()
    series = run(n)
    assert series.cost == pytest.approx(Day().best())
    assert series.base_cost == pytest.approx(Day().cost(UNSWITCHED))
    assert series.cost == pytest.approx(Day().cost(schedule_of(series.status)))
    assert series.table["weight"].tolist() == list(WEIGHTS)
    assert n.generators_t.p.empty


@pytest.mark.slow
def test_independent_windows_equal_runs_of_their_own():
    n = EVERYTHING.network()
    with pytest.warns(pps.SwitchingWarning, match="StorageUnit 'battery'.*initial conditions"):
        series = run(n, window=3, switching_cost=5.0)
    for number, hours in enumerate([[0, 1, 2], [3]]):
        alone = pps.run_ots(EVERYTHING.network(), snapshots=hours, switchable=SWITCHABLE, switching_cost=5.0)
        totals = series.table.loc[hours, ["window", "cost", "base_cost", "switching_cost"]].sum()
        assert totals.tolist() == pytest.approx(
            [number * len(hours), alone.cost, alone.base_cost, alone.switching_cost]
        )


@pytest.mark.slow
def test_rolling_with_full_foresight_reaches_the_optimum_of_the_day():
    """It does only if every state passes on exactly, and each cost is counted once."""
    rules = {"min_duration": 2, "change_cost": 15.0, "initial_open": [("Line", "ac")]}
    series = run(
        EVERYTHING.network(), window=1, overlap=HOURS, rolling=True, topology="per_snapshot", **rules
    )
    assert series.cost + series.switching_cost == pytest.approx(EVERYTHING.best(**rules))
    assert series.base_cost == pytest.approx(EVERYTHING.cost(UNSWITCHED))
    assert series.switching_cost == 15.0 * len(changes(schedule_of(series.status), frozenset({"ac"})))


@pytest.mark.slow
def test_time_in_a_state_counts_across_windows():
    seen = []
    series = run(
        Day().network(),
        window=1,
        rolling=True,
        topology="per_snapshot",
        min_duration=3,
        extra_functionality=lambda n, snapshots: seen.extend(snapshots),
    )
    schedule = ()
    for hour in range(HOURS):  # the best for each hour in turn, with no foresight
        allowed = [(*schedule, choice) for choice in CHOICES if obeys((*schedule, choice), min_duration=3)]
        schedule = min(allowed, key=lambda start: Day().cost(start + UNSWITCHED[hour + 1 :]))
    assert schedule_of(series.status) == schedule
    assert series.cost > Day().best() + 1
    assert seen == [0, 0, 1, 1, 2, 2, 3, 3]


@pytest.mark.slow
def test_a_rolling_run_resumes_with_its_state(tmp_path):
    options = {
        "window": 2,
        "rolling": True,
        "topology": "per_snapshot",
        "min_duration": 3,
        "folder": tmp_path,
    }
    n = Day(storage=True, ramps=True).network()
    whole = run(n, **options)
    (tmp_path / "chunk-000001.npz").unlink()
    pps.run_ots(n, max_open=0)  # results on the network are not other input
    resumed = run(n, **options)
    pd.testing.assert_frame_equal(resumed.table, whole.table)
    pd.testing.assert_frame_equal(resumed.frames["energy"], whole.frames["energy"])
    assert np.abs(whole.frames["power"]["Generator cheap"].diff()).max() == pytest.approx(25.0)
    n.loads_t.p_set.iloc[3, 0] += 1
    with pytest.raises(pps.InputError, match=r"differs in: n\.loads_t\.p_set\. "):
        run(n, **options)


@pytest.mark.slow
def test_a_rolling_run_goes_on_after_an_infeasible_window():
    n = Day(storage=True).network()
    n.loads_t.p_set.loc[2, "d"] = 5000.0
    with pytest.warns(pps.SwitchingWarning, match="1 of 3 snapshots"):
        series = run(n, window=1, overlap=1, rolling=True, snapshots=[1, 2, 3])
    assert series.table["status"].tolist() == ["optimal", "infeasible", "optimal"]


def add_limit(n):
    n.add("GlobalConstraint", "co2", sense="<=", constant=10.0)


def change(component, name, **values):
    def apply(n):
        for attribute, value in values.items():
            n.c[component].static.loc[name, attribute] = value

    return apply


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (lambda n: n.add("Store", "tank", bus="a", e_nom=5.0), {}, "Store 'tank'.*rolling=True"),
        (change("Generator", "mid", committable=True, start_up_cost=1.0), {}, r"'mid' \(commitment"),
        (change("Generator", "mid", ramp_limit_down=0.1), {}, r"'mid' \(ramp limit"),
        (change("Generator", "mid", e_sum_max=9.0), {}, r"'mid' \(energy sum"),
        (add_limit, {}, "GlobalConstraint 'co2'"),
        (change("Line", "ab", s_nom_extendable=True), {"window": 2}, r"Line 'ab' \(extendable"),
        (lambda n: n.set_scenarios({"wet": 0.5, "dry": 0.5}), {}, "scenarios"),
        (change("Line", "ab"), {"topology": "per_snapshot", "max_changes": 1}, "max_changes.*rolling=True"),
        (change("Line", "ab"), {"window": 2, "overlap": 1}, "overlap belongs"),
        (change("Line", "ab"), {"rolling": True}, "needs a window"),
        (change("Line", "ab"), {"window": 0}, "window must be"),
        (change("Line", "ab"), {"profiles": {}}, "for pandapower"),
    ],
)
def test_what_windows_would_cut_is_refused(edit, options, message):
    n = Day().network()
    edit(n)
    with pytest.raises(pps.InputError, match=message):
        run(n, **options)


@pytest.mark.slow
def test_a_solved_network_and_a_lambda_reach_other_processes():
    n = Day().network()
    pps.run_ots(n, max_open=0)
    series = run(
        n,
        executor=2,
        window=1,
        extra_functionality=lambda n, _: n.model.add_constraints(
            n.model["Generator-p"].sel(name="dear") >= 33
        ),
    )
    assert series.table["status"].tolist() == ["optimal"] * HOURS
    assert series.frames["power"]["Generator dear"].min() == pytest.approx(33)
