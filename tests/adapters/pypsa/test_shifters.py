"""`shiftable` and `taps`, against PyPSA's power flow and a dispatch worked out from it."""

import numpy as np
import pytest
from adapters.pypsa.networks import (
    IS_NEW,
    TRANSFORMER,
    applied,
    assert_books_close,
    assert_power_flow_agrees,
    contents,
    copy_network,
    optimized,
    set_value,
    triangle,
    with_transformer,
)

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings("ignore:.*differs between snapshots")


def shifted(load=(150.0,), low=-1.0, high=2.0, stands=0.5):
    n = with_transformer(triangle(load), phase_shift=stands)
    n.transformers["phase_shift_min"], n.transformers["phase_shift_max"] = low, high
    return n


def by_hand(degrees, load=150.0):
    """The cost of a snapshot. The transformer carries 2/3 of the cheap unit's power, less the loop flow."""
    loop = np.radians(degrees) / 0.003
    cheap = min(1.5 * (40 + loop), 3 * (120 - loop), load)
    return 3 * (10 * cheap + 50 * (load - cheap))


@pytest.mark.slow
def test_a_shift_goes_to_the_end_of_its_range_and_the_base_cost_leaves_it():
    n = shifted()
    inputs = n.transformers[["phase_shift", "phase_shift_min", "phase_shift_max"]].copy()
    result = pps.run_ots(n, switchable=[], shiftable="all")
    assert result.taps == {TRANSFORMER: pytest.approx(2.0)}
    assert (result.cost, result.base_cost) == pytest.approx((by_hand(2.0), by_hand(0.5)))
    assert n.transformers[inputs.columns].equals(inputs)
    assert_books_close(result)
    assert_power_flow_agrees(n, result)
    if IS_NEW:
        assert result.cost == pytest.approx(optimized(shifted()).objective)


@pytest.mark.slow
def test_each_snapshot_moves_the_shift_no_further_than_it_needs():
    n = shifted((50.0, 90.0), high=20.0)
    result = pps.run_ots(n, switchable=[], shiftable=[TRANSFORMER])
    assert result.taps[TRANSFORMER].tolist() == pytest.approx([0.5, np.degrees(20 * 0.003)], abs=1e-5)
    for snapshot in n.snapshots:
        assert_power_flow_agrees(n, result, snapshot)


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [1.0, [-1.0, 1.5]])
def test_taps_holds_a_shift(degrees):
    result = pps.evaluate(shifted((150.0, 150.0)), taps={TRANSFORMER: degrees})
    assert result.cost == pytest.approx(sum(map(by_hand, np.resize(degrees, 2))))
    assert result.base_cost == pytest.approx(2 * by_hand(0.5))


@pytest.mark.slow
@pytest.mark.parametrize(("objective", "factor"), [("overload", 1.0), ("redispatch", 3.0)])
def test_a_shift_relieves_a_given_dispatch(objective, factor):
    n = shifted()
    n.generators["p_set"] = [149.0, 1.0]
    result = pps.run_ots(n, switchable=[], shiftable="all", objective=objective)

    def excess(degrees):
        flowed = set_value(copy_network(n), *TRANSFORMER, phase_shift=degrees)
        flowed.lpf()
        return 3 * factor * (flowed.transformers_t.p0["t"].item() - 40)

    assert (result.cost, result.base_cost) == pytest.approx((excess(2.0), excess(0.5)))


@pytest.mark.parametrize(
    ("changed", "options", "message"),
    [
        ({"phase_shift_max": -1.0}, {"shiftable": [TRANSFORMER]}, "'t': it has no range"),
        ({"phase_shift_max": np.inf}, {"shiftable": "all"}, "'t': its range .* has no end"),
        ({"active": False}, {"shiftable": [TRANSFORMER]}, "'t': it is not active"),
        ({"type": "40 MVA 110/20 kV"}, {"shiftable": "all"}, "'t': its standard type"),
        ({}, {"shiftable": [("Line", "ab")]}, "'ab'.*not a transformer"),
        ({}, {"taps": {TRANSFORMER: 3.0}}, "from -1 to 2"),
        ({}, {"taps": {TRANSFORMER: [0.0, 1.0]}}, "2 phase shifts"),
    ],
)
def test_a_shift_that_cannot_be_had_is_refused(changed, options, message):
    n = set_value(shifted(), *TRANSFORMER, **changed)
    before = contents(n)
    with pytest.raises(pps.InputError, match=message):
        pps.evaluate(n, **options)
    assert contents(n) == before


@pytest.mark.slow
@pytest.mark.parametrize("make", [triangle, lambda: with_transformer(triangle())])
def test_all_warns_where_no_transformer_has_a_range(make):
    with pytest.warns(pps.SwitchingWarning, match="finds no active transformer"):
        result = pps.evaluate(make(), shiftable="all")
    assert (result.taps, result.cost) == ({}, pytest.approx(2 * by_hand(0.0)))


@pytest.mark.slow
def test_the_tables_hold_the_chosen_shift_until_the_next_run():
    n = shifted((150.0, 150.0))
    pps.evaluate(n, taps={TRANSFORMER: [1.0, 1.5]})
    assert n.transformers_t.phase_shift_opt["t"].tolist() == pytest.approx([1.0, 1.5])
    assert n.meta["switching"]["taps"] == [["Transformer", "t", pytest.approx([1.0, 1.5])]]
    pps.evaluate(set_value(n, *TRANSFORMER, phase_shift_min=0.0, phase_shift_max=0.0))
    assert n.transformers_t.phase_shift_opt.to_numpy().ravel().tolist() == [0.5, 0.5] * IS_NEW
    assert n.meta["switching"]["taps"] == []


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [1.5, [1.0, 1.5]])
def test_the_ac_check_is_the_same_before_and_after_apply(degrees):
    n = shifted((150.0, 140.0))
    result = pps.evaluate(n, taps={TRANSFORMER: degrees})
    before, after = (pps.check_ac(network, result).summary for network in (n, applied(n, result)))
    assert after["cost"].tolist() == pytest.approx([result.base_cost, result.cost])
    np.testing.assert_allclose(after.astype(float), before.astype(float))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*full turns")
def test_a_range_holds_whatever_the_turn_of_the_shift():
    n = shifted(low=359.0, high=362.0, stands=360.5)
    result = pps.evaluate(n, shiftable="all")
    again = pps.evaluate(assert_power_flow_agrees(n, result), shiftable="all")
    assert [result.cost, again.cost, again.base_cost] == pytest.approx([by_hand(2.0)] * 3)
    assert [result.taps[TRANSFORMER], again.taps[TRANSFORMER]] == pytest.approx([362.0] * 2)


@pytest.mark.slow
def test_each_scenario_has_its_own_shift():
    n = shifted((0.0,), high=20.0)
    n.loads_t.p_set = n.loads_t.p_set.iloc[:, :0]
    n.set_scenarios({"low": 0.5, "high": 0.5})
    n.loads["p_set"] = [50.0, 90.0]
    result = pps.evaluate(n, shiftable="all")
    assert result.taps[TRANSFORMER].tolist() == pytest.approx([0.5, np.degrees(20 * 0.003)], abs=1e-5)
    assert result.base_cost == pytest.approx((by_hand(0.5, 50.0) + by_hand(0.5, 90.0)) / 2)
