"""Closings, lost power and fixed dispatches, on networks with types, periods and extendable components."""

import numpy as np
import pytest
from adapters.pypsa.networks import set_value, triangle

import pp_switching as pps

DEAR = ("Generator", "dear")


@pytest.mark.parametrize(
    ("component", "attributes"),
    [
        ("Transformer", {"type": "160 MVA 380/110 kV"}),
        ("Line", {"x": 5.0, "s_nom": 200.0, "num_parallel": 0}),  # which counts only with a type
    ],
)
def test_closable_all_finds_what_pypsa_gives_an_admittance(component, attributes):
    n = triangle((150.0,))
    n.add(component, "spare", bus0="a", bus1="c", active=False, **attributes)
    result = pps.run_ots(n, closable="all", switchable=[])
    set_value(n, component, "spare", active=True).optimize(include_objective_constant=False)
    assert result.closed == [(component, "spare")]
    assert result.cost == pytest.approx(n.objective)


def with_later_unit():
    """The first generator is built in 2040. Until then, the loss of the dear unit draws on bus a."""
    n = triangle((50.0, 50.0), periods=(2030, 2040))
    n.remove("Generator", ["cheap", "dear"])
    n.add("Generator", "later", bus="c", p_nom=300.0, marginal_cost=5.0, build_year=2040, lifetime=30)
    n.add("Generator", ["cheap", "dear"], bus=["a", "c"], p_nom=300.0, marginal_cost=[10.0, 50.0])
    return n


@pytest.mark.parametrize("count", [1, 2])
def test_a_unit_that_is_not_built_makes_up_for_no_loss(count):
    n = with_later_unit()
    n.loads_t.p_set["town"] = [100.0, 50.0]  # two thirds of 100 MW are too much for line ac
    with pytest.raises(pps.InfeasibleError):
        pps.evaluate(
            n, [], contingencies=[DEAR], snapshots=n.snapshots[:count], multi_investment_periods=True
        )


def test_a_slack_that_is_not_always_built_is_named():
    n = set_value(with_later_unit(), "Generator", "cheap", build_year=2020, lifetime=15)
    with pytest.warns(UserWarning, match="'later', 'cheap': it may be taken to make up"):
        pps.evaluate(n, [], contingencies=[DEAR], multi_investment_periods=True)


def test_distributed_slack_refuses_capacities_that_are_not_fixed():
    terms = {"contingencies": [DEAR], "distributed_slack": True}
    with pytest.raises(pps.InputError, match="'later': distributed_slack shares"):
        pps.evaluate(with_later_unit(), [], multi_investment_periods=True, **terms)
    n = set_value(triangle((50.0,)), "Generator", "cheap", p_nom_extendable=True)
    with pytest.raises(pps.InputError, match="'cheap': distributed_slack shares"):
        pps.evaluate(n, [], **terms)


def test_a_fixed_dispatch_keeps_the_capacities_that_were_chosen():
    n = set_value(triangle((150.0,)), "Line", "ac", s_nom_extendable=True, s_nom_opt=100.0)
    set_value(n, "Generator", "cheap", p_nom_extendable=True, p_nom_opt=140.0)
    n.generators["p_set"] = [120.0, 30.0]
    with pytest.warns(UserWarning, match="'ac': at a fixed dispatch its rating is s_nom"):
        result = pps.evaluate(n, [], objective="overload")
    assert result.overload == pytest.approx(3 * (80 - 40))
    np.testing.assert_allclose(n.lines["s_nom_opt"], [120, 200, 100])
    np.testing.assert_allclose(n.generators["p_nom_opt"], [140, 300])


def test_redispatch_counts_a_unit_in_kilowatts_in_megawatts():
    n = set_value(triangle((150.0,)), "Generator", "dear", sign=1e-3, p_nom=3e5)
    n.generators["p_set"] = [140.0, 1e4]
    with pytest.warns(UserWarning, match="'dear': its sign is not 1"):
        result = pps.evaluate(n, [], objective="redispatch")
    assert result.by_carrier[["up", "down"]].sum().tolist() == pytest.approx([3 * 80, 3 * 80])
