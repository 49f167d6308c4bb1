"""Splits and taps in a long run, against the hosts' own optimisation of grids changed by hand."""

import math

import pandas as pd
import pytest

import pp_switching as pps
from pp_switching.series import load_series


@pytest.mark.slow
def test_each_time_step_keeps_its_splits_and_taps_through_a_resume(tmp_path):
    pytest.importorskip("pandapower")
    from equipped import OPTIONS, SHIFTER, by_hand, equipped

    net, loads = equipped(), pd.DataFrame({1: [110.0, 5.0]})
    call = {"folder": tmp_path, "executor": 1, "chunk": 1, "switching_cost": 2.0, **OPTIONS}
    pps.run_series(net, {"load.p_mw": loads}, **call)
    (tmp_path / "chunk-000001.npz").unlink()
    assert len(load_series(tmp_path).split_table) == 1
    series = pps.run_series(net, {"load.p_mw": loads}, **call)
    for step, row in series.table.iterrows():
        net.load.loc[1, "p_mw"] = loads.at[step, 1]
        solved = by_hand(net, series.splits(step), series.taps(step)[SHIFTER])
        assert (row.cost, row.base_cost) == pytest.approx((solved.res_cost, by_hand(net).res_cost))
        assert row.switching_cost == 2.0 * row.switched == 2.0 * len(series.splits(step))
    assert set(series.ranking["action"]) == {"split", "tap"}
    assert series.ranking["saved"].sum() == pytest.approx(series.saved)


@pytest.mark.slow
def test_the_unswitched_horizon_leaves_a_continuous_shift_where_it_stands():
    pytest.importorskip("pypsa")
    from adapters.pypsa.networks import TRANSFORMER, triangle, with_transformer

    n = with_transformer(triangle((150.0, 30.0)), phase_shift=0.5)
    n.transformers["phase_shift_min"], n.transformers["phase_shift_max"] = -1.0, 2.0
    series = pps.run_series(n, window=2, shiftable="all", switchable=[], executor=1)

    def cost(degrees):
        """The transformer carries 2/3 of the cheap unit's power, less the loop flow, and at most 40 MW."""
        cheap = 1.5 * (40 + math.radians(degrees) / 0.003)
        return 3 * (10 * cheap + 50 * (150 - cheap))

    assert list(series.table["base_cost"]) == pytest.approx([cost(0.5), 900.0])
    assert list(series.table["cost"]) == pytest.approx([cost(2.0), 900.0])
    assert [series.taps(snapshot)[TRANSFORMER] for snapshot in n.snapshots] == pytest.approx([2.0, 0.5])
