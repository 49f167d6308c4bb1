"""Each kind of phase shifter, against pandapower's power flow at every tap position."""

import copy

import numpy as np
import pandas as pd
import pytest
from adapters.pandapower.nets import KV, add_trafo, assert_same_net, dc_opf, fresh, pp, triangle
from adapters.pandapower.stations import assert_tables_confirmed, power_flow
from pandapower.control import DiscreteTapControl

import pp_switching as pps

POSITIONS = range(-3, 4)
RANGE = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -3, "tap_max": 3, "tap_pos": -1}
IDEAL = RANGE | {"tap_changer_type": "Ideal", "tap_step_degree": 2.0}
ANGLED = RANGE | {"tap_changer_type": "Ratio", "tap_step_percent": 4.0, "tap_step_degree": 60.0}
VOLTAGE = RANGE | {"tap_changer_type": "Ratio", "tap_step_percent": 1.5}
TABULAR = RANGE | {"tap_changer_type": "Tabular", "tap_dependency_table": True, "id_characteristic_table": 0}
KINDS = {
    "ideal by degrees": IDEAL,
    "ideal by percent": RANGE
    | {"tap_changer_type": "Ideal", "tap_step_percent": 3.0, "tap_side": "lv", "tap_neutral": 2},
    "ratio": ANGLED,
    "symmetrical": ANGLED | {"tap_changer_type": "Symmetrical", "tap_step_degree": 90.0, "tap_side": "lv"},
    "tabular": TABULAR,
    "second": VOLTAGE | {name.replace("tap", "tap2"): value for name, value in IDEAL.items()},
    "3w": ANGLED | {"tap_side": "mv"},
    "3w at the star point": ANGLED | {"tap_at_star_point": True},
    "3w tabular": TABULAR,
}


@fresh
def shifted(kind):
    """The triangle with a transformer before line 0. Flows of 38 MW there and 58 MW beside it are too few."""
    net = triangle()
    net.gen["p_mw"] = 1.0
    net.line.loc[0, "from_bus"] = behind = pp.create_bus(net, KV)
    net.line["max_i_ka"] = np.array([38.0, 58.0, 150.0]) / KV / np.sqrt(3)
    if kind.startswith("3w"):
        pp.create_load(net, low := pp.create_bus(net, 20.0), 5.0)
        pp.create_transformer3w_from_parameters(
            net, 0, behind, low, KV, KV, 20.0, 100.0, 100.0, 30.0, 12.0, 10.0, 11.0, 0.3, 0.3, 0.3, 0.0, 0.0,
            max_loading_percent=100.0, **KINDS[kind],
        )  # fmt: skip
    else:
        add_trafo(net, 0, behind, **KINDS[kind])
    step = np.array(POSITIONS)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": step, "voltage_ratio": 1 + step / 100, "angle_deg": 2.0 * step}
        | {f"vk{side}_percent": 11.0 + step**2 / 4 for side in ("", "_hv", "_mv", "_lv")}
        | {f"vkr{side}_percent": 0.3 for side in ("", "_hv", "_mv", "_lv")}
    )
    return net


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_tap_with_the_least_overload(kind):
    net, overloads = shifted(kind), {}
    table, column = "trafo3w" if "3w" in kind else "trafo", "tap2_pos" if kind == "second" else "tap_pos"
    trial = copy.deepcopy(net)
    for position in POSITIONS:
        trial[table][column] = float(position)
        pp.rundcpp(trial)
        overloads[position] = np.maximum(trial.res_line.p_from_mw.abs() - [38, 58, 150], 0).sum()
    result = pps.run_ots(net, objective="overload", switchable=[], shiftable="all", allow_new_overloads=True)
    best = min(POSITIONS, key=lambda position: (round(overloads[position], 6), abs(position + 1)))
    assert result.taps == {(table, 0): best} and best != -1
    assert (result.overload, result.base_overload) == pytest.approx((overloads[best], overloads[-1]))
    assert (net[f"res_{table}"][column][0], net[table][column][0]) == (best, -1)
    assert net.res_switching.taps_moved[0] == 1
    assert assert_tables_confirmed(net, result)[table][column][0] == best


@pytest.mark.slow
def test_the_cheapest_tap_is_applied_and_checked():
    net = shifted("ratio")
    result = pps.run_ots(net, switchable=[], shiftable=[("trafo", 0)])
    costs, trial = [], copy.deepcopy(net)
    for position in POSITIONS:
        trial.trafo["tap_pos"] = float(position)
        costs.append(dc_opf(trial).res_cost)
    assert result.cost == pytest.approx(min(costs)) and result.cost < result.base_cost
    before = pps.check_ac(net, result).summary
    pps.apply(net, result)
    once = copy.deepcopy(net)
    pps.apply(net, result)
    assert_same_net(net, once)
    pd.testing.assert_frame_equal(pps.check_ac(net, result).summary, before)
    np.testing.assert_allclose(power_flow(net).res_line.p_from_mw, result.data["flow"][0, :3], atol=1e-6)


def test_shifters_with_different_ranges_are_read_together():
    net = shifted("tabular")
    add_trafo(net, 0, 1, **ANGLED | {"tap_min": -8, "tap_max": 1})
    add_trafo(net, 1, 2, **VOLTAGE)
    taps = {("trafo", 0): 3, ("trafo", 1): -8}
    result = pps.evaluate(net, taps=taps, shiftable="all", objective="overload")
    assert result.taps == taps
    assert_tables_confirmed(net, result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tap_max": np.nan}, "trafo 0 cannot shift the phase: its tap has no range"),
        ({"tap_step_degree": 0.0}, "trafo 0 cannot shift the phase: its tap does not change the angle"),
        ({"in_service": False}, "trafo 0 is not a transformer that is in service"),
    ],
)
def test_a_transformer_that_cannot_shift(change, message):
    net = shifted("ratio")
    net["trafo"] = net.trafo.assign(**change)
    with pytest.raises(pps.InputError, match=message):
        pps.run_ots(net, shiftable=[("trafo", 0)])
    with pytest.warns(pps.SwitchingWarning, match="finds no tap"):
        assert pps.run_ots(net, shiftable="all", max_open=0).taps == {}


def test_characteristics_that_pandapower_would_misread():
    net = shifted("tabular")
    net["trafo_characteristic_table"] = net.trafo_characteristic_table.query("step != 2")
    with pytest.raises(pps.InputError, match="no tap position 2"):
        pps.evaluate(net, taps={("trafo", 0): 2})
    add_trafo(net, 0, 1, **TABULAR)
    with pytest.raises(pps.InputError, match="shares its id_characteristic_table"):
        pps.evaluate(net, taps={("trafo", 0): 1})


def test_a_tap_controller_is_pointed_out():
    net = shifted("ratio")
    DiscreteTapControl(net, 0, 0.98, 1.02)
    with pytest.warns(pps.SwitchingWarning, match="trafo 0: a controller moves its tap"):
        pps.evaluate(net, shiftable="all")
