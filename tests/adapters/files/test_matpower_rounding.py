"""A piecewise-linear cost needs to be convex only within the rounding of its points."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_switching as pps
from pp_switching.errors import SwitchingWarning

pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore:The net has no branch limits")


def cost_at(folder, power, cost, load, limits=None):
    points = " ".join(f"{p} {c}" for p, c in zip(power, cost, strict=True))
    (folder / "case.m").write_text(
        f"""mpc.baseMVA = 100;
        mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 {load} 0 0 0 1 1 0 110 1 1.1 0.9];
        mpc.gen = [1 0 0 0 0 1 100 1 {limits or f"{power[-1]} {power[0]}"}];
        mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1];
        mpc.gencost = [1 0 0 {len(power)} {points}];"""
    )
    return pps.evaluate(pps.read_network(folder / "case.m")).cost


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*within the rounding")
@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from([None, "Inf -Inf"]))
def test_a_rounded_straight_line_keeps_its_cost(tmp_path_factory, seed, decimals, limits):
    random = np.random.default_rng(seed)
    lowest, span, slope, offset = random.uniform([0, 20, 5, 0], [400, 200, 90, 900])
    power, load = np.linspace(lowest, lowest + span, 6), lowest + span * random.uniform(0.1, 0.9)
    points = power.round(decimals), (offset + slope * power).round(decimals)
    cost = cost_at(tmp_path_factory.mktemp("line"), *points, load, limits)
    assert cost == pytest.approx(offset + slope * load, abs=(1 + slope) * 10**-decimals / 2 + 1e-6)


def test_limits_beyond_the_points_do_not_magnify_the_rounding(tmp_path):
    points = [250, 251.667, 253.333, 255], [2325, 2340.5, 2356, 2371.5]
    assert cost_at(tmp_path, *points, 900, "2000 0") == pytest.approx(9.3 * 900, rel=1e-4)


def test_a_coarse_curve_becomes_its_envelope_with_a_warning(tmp_path):
    with pytest.warns(SwitchingWarning, match="lowered by 1 per hour at 13.3 MW"):
        cost = cost_at(tmp_path, [10, 13.3, 16.7, 20, 30], [300, 400, 501.5, 600, 1100], 14)
    assert cost == pytest.approx(420)


@pytest.mark.parametrize(
    ("power", "cost"),
    [
        ([0, 100, 200], [0, 2000, 3999]),
        ([0, 50.5, 100], [0, 1010, 1997.525]),
        ([0, 33.33333, 100], [0, 310.01234, 930]),
        ([0, 100, 1e9], [0, 2000, 1e10]),
        ([0, 50.5, 100, 200], [0, 1016.23, 1956.73, 1e6]),
    ],
)
def test_a_bend_beyond_the_rounding_is_refused_however_far_the_limits_are(power, cost, tmp_path):
    with pytest.raises(pps.InputError, match=f"concave cost: its slope falls at {power[1]:g} MW"):
        cost_at(tmp_path, power, cost, 60, "1e9 0")
