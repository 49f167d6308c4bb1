"""Coupled snapshots in one run, against enumeration."""

import numpy as np
import pytest
from series import enumeration
from series.enumeration import HOURS, SWITCHABLE, Day, changes, obeys, schedule_of

import pp_switching as pps

pytest.importorskip("pypsa")

EVERYTHING = Day(storage=True, commitment=True, ramps=True)
AC = [("Line", "ac")]
CASES = {
    "free": (Day(), {}),
    "change_cost": (Day(), {"change_cost": 260.0}),
    "max_changes": (Day(), {"max_changes": 2}),
    "min_duration": (Day(), {"min_duration": 2}),
    "initial_open": (Day(), {"initial_open": AC, "max_changes": 2}),
    "switching_cost": (Day(), {"switching_cost": 900.0, "change_cost": 10.0}),
    "storage": (Day(storage=True), {"max_changes": 3}),
    "ramps": (Day(ramps=True), {"change_cost": 40.0}),
    "everything": (
        EVERYTHING,
        {"max_changes": 3, "min_duration": 2, "change_cost": 15.0, "initial_open": AC},
    ),
}


def solve(day, **options):
    return pps.run_ots(day.network(), switchable=SWITCHABLE, threads=1, time_limit=None, **options)


@pytest.mark.slow
def test_each_feature_changes_the_optimum():
    for case, (day, rules) in CASES.items():
        if case != "everything":
            for left_out in rules:
                others = {name: value for name, value in rules.items() if name != left_out}
                assert day.best(**others) != pytest.approx(day.best(**rules)), (case, left_out)
            assert day == Day() or day.best(**rules) != pytest.approx(Day().best(**rules))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "auto"])
@pytest.mark.parametrize("case", CASES)
def test_per_snapshot_equals_enumeration(case, method):
    day, rules = CASES[case]
    result = solve(day, topology="per_snapshot", method=method, **rules)
    best, schedule = day.best(**rules), schedule_of(result.data["status"].to_pandas())
    initial = frozenset(name for _, name in rules.get("initial_open", ()))
    assert result.status == "optimal"
    assert result.cost + result.switching_cost == pytest.approx(best)
    assert result.bound <= best + 1e-6
    assert result.cost == pytest.approx(day.cost(schedule))
    assert result.base_cost == pytest.approx(day.cost((frozenset(),) * HOURS))
    assert obeys(schedule, initial, rules.get("max_changes", np.inf), rules.get("min_duration", 1))
    assert result.switching_cost == pytest.approx(
        rules.get("change_cost", 0) * len(changes(schedule, initial))
        + rules.get("switching_cost", 0) * len(result.opened)
    )


@pytest.mark.slow
@pytest.mark.parametrize("day", [Day(storage=True), EVERYTHING], ids=["storage", "everything"])
def test_more_freedom_is_never_dearer(day):
    shared, free = solve(day), solve(day, topology="per_snapshot", method="search", work_limit=300)
    assert shared.cost == pytest.approx(day.best(shared=True))
    assert day.best() - 1e-6 <= free.cost <= shared.cost + 1e-6
    assert shared.cost <= shared.base_cost + 1e-6


@pytest.mark.slow
def test_a_branch_that_cannot_be_reclosed_stays_open():
    """Then not switching is no choice, and the result may cost more than it."""
    result = solve(Day(), topology="per_snapshot", initial_open=AC, max_changes=0)
    assert result.cost == pytest.approx(Day().cost((frozenset({"ac"}),) * HOURS))
    assert result.cost > result.base_cost


@pytest.mark.slow
def test_make_whole_covers_what_prices_leave_unpaid():
    import pypsa

    n = pypsa.Network()
    n.set_snapshots(range(3))
    n.snapshot_weightings.loc[:, :] = 2.0
    n.add("Bus", ["a", "b"], v_nom=100.0)
    n.add("Line", ["one", "two"], bus0="a", bus1="b", x=10.0, s_nom=500.0)
    n.add("Load", "town", bus="b", p_set=[60.0, 110.0, 60.0])
    n.add("Generator", "base", bus="a", p_nom=100.0, marginal_cost=10.0)
    unit = {"committable": True, "p_min_pu": 0.5, "start_up_cost": 300.0, "up_time_before": 0}
    n.add("Generator", "peak", bus="b", p_nom=60.0, marginal_cost=40.0, **unit)
    result = pps.run_ots(n, topology="per_snapshot", threads=1)
    # The peak unit runs for one snapshot at its least 30 MW, so the base unit sets every price.
    np.testing.assert_allclose(n.buses_t.marginal_price, 10.0)
    assert result.settlement["make_whole"] == pytest.approx(2 * 30 * (40 - 10) + 300)
    assert result.settlement["generation_cost"] == pytest.approx(result.cost)


@pytest.mark.slow
def test_the_books_close_with_storage_and_commitment():
    n = EVERYTHING.network()
    books = pps.run_ots(
        n, switchable=SWITCHABLE, topology="per_snapshot", max_changes=2, threads=1
    ).settlement
    weights, power = np.array(enumeration.WEIGHTS), n.generators_t.p["mid"]
    margin = weights @ (power * (n.buses_t.marginal_price["c"] - enumeration.GENERATORS["mid"][2]))
    fixed = enumeration.commitment_cost(n.generators_t.status["mid"].round().astype(int).tolist())
    assert books["make_whole"] == pytest.approx(max(fixed - margin, 0.0), abs=1e-6)
    paid = books[["generation_revenue", "congestion_rent", "storage_revenue"]].sum()
    assert books["load_payment"] == pytest.approx(paid)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["max_changes", "min_duration", "initial_open", "everything"])
def test_the_search_alone_keeps_the_rules_with_every_line_switchable(case):
    day, rules = CASES[case]
    result = pps.run_ots(day.network(), topology="per_snapshot", method="search", work_limit=400, **rules)
    schedule = schedule_of(result.data["status"].to_pandas())
    initial = frozenset(name for _, name in rules.get("initial_open", ()))
    assert obeys(schedule, initial, rules.get("max_changes", np.inf), rules.get("min_duration", 1))
    assert result.cost == pytest.approx(day.cost(schedule))
    assert result.bound - 1e-6 <= result.cost + result.switching_cost
    assert result.cost + result.switching_cost <= day.best(shared=True, **rules) + 1e-6
