import numpy as np
import pandas as pd
import pytest
from adapters.pypsa.networks import (
    AC,
    IS_NEW,
    optimized,
    pypsa,
    set_value,
    triangle,
    unit_costs,
    with_transformer,
)

import pp_switching as pps


@pytest.mark.parametrize(
    ("component", "name", "values", "message"),
    [
        ("Line", "ab", {"x": np.nan}, "reactance"),
        ("Line", "ab", {"bus1": "nowhere"}, "bus1 'nowhere'"),
        ("Line", "ab", {"s_nom": np.nan}, "s_nom is NaN"),
        ("Line", "ab", {"s_nom": -1.0}, "negative"),
        ("Line", "ab", {"s_max_pu": np.nan}, "s_max_pu"),
        ("Line", "ab", {"switchable": "perhaps"}, "True or False"),
        ("Line", "ab", {"s_nom_extendable": True, "s_nom_min": 9.0, "s_nom_max": 5.0}, "s_nom_min is above"),
        ("Generator", "dear", {"bus": "nowhere"}, "bus 'nowhere'"),
        ("Generator", "dear", {"p_min_pu": 0.8, "p_max_pu": 0.5}, "minimum .* above"),
        ("Generator", "dear", {"marginal_cost": np.nan}, "marginal_cost"),
        ("Generator", "dear", {"marginal_cost_quadratic": -0.1}, "concave"),
        ("Generator", "dear", {"committable": True, "start_up_cost": np.inf}, "start_up_cost"),
        ("Load", "town", {"bus": "nowhere"}, "bus 'nowhere'"),
        ("Bus", "a", {"carrier": "electricity"}, "'AC' or 'DC'"),
    ],
)
def test_a_bad_value_is_named(solved, component, name, values, message):
    n = set_value(solved[0], component, name, **values)
    with pytest.raises(pps.InputError, match=f"{component} '{name}': .*{message}"):
        pps.run_ots(n)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"snapshots": ["1999-01-01"]}, "no snapshot '1999-01-01'"),
        ({"snapshots": []}, "empty"),
        ({"snapshots": slice(0, 1)}, "slice"),
        ({"snapshots": ["2030-01-01", "2030-01-01"]}, "twice"),
        ({"closable": [("Line", "xy")]}, "'xy'"),
        ({"closable": [AC]}, "'ac' is active already"),
        ({"multi_investment_periods": True}, "investment_periods"),
        ({"transmission_losses": {"mode": "cubic"}}, "cubic"),
        ({"switchable": [("Line", "xy")]}, "xy"),
    ],
)
def test_a_bad_option_is_named(solved, keywords, message):
    with pytest.raises(pps.InputError, match=message):
        pps.run_ots(solved[0], **keywords)


@pytest.mark.slow
def test_values_that_are_not_used_are_not_checked():
    n = triangle(load=(150.0, 40.0))
    n.add("StorageUnit", "battery", bus="c", p_nom=5.0, cyclic_state_of_charge=True)
    n.add("Store", "tank", bus="c", e_nom=7.0, e_cyclic=True)
    cost = optimized(n).objective
    set_value(n, "StorageUnit", "battery", state_of_charge_initial=np.nan, spill_cost=np.nan)
    set_value(n, "Store", "tank", e_initial=np.nan, capital_cost=np.nan)
    set_value(n, "Generator", "dear", start_up_cost=np.nan)
    result = pps.run_ots(n, max_open=0)
    assert (result.cost, unit_costs(result)) == pytest.approx((cost, cost))


def test_a_gap_in_a_load_series(solved):
    """PyPSA would take it for no demand."""
    n, _ = solved
    n.loads_t.p_set.iloc[1] = np.nan
    with pytest.raises(pps.InputError, match="Load 'town': p_set is NaN"):
        pps.run_ots(n)


def test_a_negative_weight(solved):
    n, _ = solved
    n.snapshot_weightings["objective"] = [1.0, -1.0]
    with pytest.raises(pps.InputError, match=r"01:00:00.*weighting"):
        pps.run_ots(n)


def test_a_load_that_nothing_reaches(solved):
    n, _ = solved
    n.add("Bus", "island")
    n.add("Load", "castaway", bus="island", p_set=1.0)
    with pytest.raises(pps.InfeasibleError, match="Bus 'island'"):
        pps.run_ots(n)


def test_losses_on_an_unrated_line(solved):
    with pytest.raises(pps.InputError, match=r"Line 'ab'.*finite s_nom"):
        pps.run_ots(set_value(solved[0], "Line", "ab", s_nom=np.inf), transmission_losses=True)


def test_an_unknown_line_type(solved):
    with pytest.raises(pps.InputError, match="string"):
        pps.run_ots(set_value(solved[0], "Line", "ab", type="string"))


def test_an_empty_network():
    with pytest.raises(pps.InputError, match="no buses"):
        pps.run_ots(pypsa.Network())


def test_a_network_without_costs(solved):
    n, _ = solved
    n.generators["marginal_cost"] = 0.0
    with pytest.raises(pps.InputError, match="costs"):
        pps.run_ots(n)


def test_a_phase_shifter_that_cannot_be_modelled():
    n = with_transformer(triangle(), phase_shift_min=-np.inf, phase_shift_max=10.0)
    with pytest.raises(pps.InputError, match=f"Transformer 't'.*{'finite' if IS_NEW else 'needs PyPSA 1.4'}"):
        pps.run_ots(n)


def test_an_impedance_that_differs_between_scenarios():
    n = triangle()
    n.set_scenarios({"wet": 0.5, "dry": 0.5})
    n.lines.loc[("dry", "ab"), "x"] = 12.0
    with pytest.raises(pps.InputError, match=r"Line 'ab'.*differs between scenarios"):
        pps.run_ots(n)


@pytest.mark.skipif(IS_NEW, reason="PyPSA 1.4 can model it")
def test_commitment_with_scenarios():
    n = set_value(triangle(), "Generator", "dear", committable=True)
    n.set_scenarios({"wet": 0.5, "dry": 0.5})
    with pytest.raises(pps.InputError, match=r"Generator 'dear'.*Use PyPSA 1\.4"):
        pps.run_ots(n)


def test_a_risk_preference():
    n = triangle()
    n.set_scenarios({"wet": 0.5, "dry": 0.5})
    n.set_risk_preference(alpha=0.9, omega=0.5)
    with pytest.raises(pps.InputError, match="risk preference"):
        pps.run_ots(n)


def test_a_special_ordered_set(solved):
    def add_set(n, snapshots):
        weights = n.model.add_variables(0, 1, coords=[pd.RangeIndex(3, name="point")], name="weights")
        n.model.add_sos_constraints(weights, sos_type=2, sos_dim="point")

    with pytest.raises(pps.InputError, match="'weights'"):
        pps.run_ots(solved[0], extra_functionality=add_set)
