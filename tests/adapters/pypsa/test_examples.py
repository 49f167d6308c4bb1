"""PyPSA's example networks."""

import numpy as np
import pytest
from adapters.pypsa.networks import (
    assert_books_close,
    assert_power_flow_agrees,
    assert_same,
    optimized,
    pypsa,
)

import pp_switching as pps


def results_of(n):
    """The names of the time series that hold results."""
    return {
        (component.name, attribute)
        for component in n.components
        for attribute, table in component.dynamic.items()
        if not table.empty and component.defaults["status"].get(attribute, "").startswith("Output")
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "hours", "cost"),
    [
        ("ac-dc-meshed", None, 18441021.48),
        ("storage-hvdc", None, 15881838.61),
        ("scigrid-de", 1, 332383.51),
    ],
)
def test_no_switching_equals_optimize(shared_data, name, hours, cost):
    n = pypsa.Network(shared_data / f"{name}.nc")
    n.set_snapshots(n.snapshots[:hours])
    for component, attribute in results_of(n):
        n.c[component].dynamic[attribute] = n.c[component].dynamic[attribute].iloc[:, :0]
    reference = optimized(n)
    result = pps.run_ots(n, max_open=0)

    assert [result.cost, n.objective, reference.objective] == pytest.approx([cost] * 3, rel=1e-7)
    assert results_of(n) >= results_of(reference)
    assert_books_close(result)
    flowed = assert_power_flow_agrees(n, result)
    is_ac = n.buses.index[n.buses.carrier == "AC"]
    assert_same(n.buses_t.v_ang, flowed.buses_t.v_ang[is_ac], 1e-7)
    assert_same(n.loads_t.p, reference.loads_t.p)
    assert_same(n.buses_t.marginal_price, reference.buses_t.marginal_price, 1e-3)
    np.testing.assert_allclose(
        n.global_constraints.mu, reference.global_constraints.mu.astype(float), rtol=1e-6
    )
    for component, nominal in {"Generator": "p_nom_opt", "Line": "s_nom_opt", "Link": "p_nom_opt"}.items():
        expected = reference.c[component].static[nominal]
        np.testing.assert_allclose(n.c[component].static[nominal], expected, rtol=1e-6, atol=1e-3)


@pytest.mark.slow
def test_a_stochastic_network_equals_optimize(shared_data):
    n = pypsa.Network(shared_data / "stochastic-network.nc")
    snapshots = n.snapshots[:24]
    result = pps.run_ots(n, snapshots=snapshots)
    assert result.cost == pytest.approx(optimized(n, snapshots=snapshots).objective)
    assert result.settlement["generation_cost"] == pytest.approx(result.cost)
    assert_books_close(result)


@pytest.mark.slow
def test_switching_on_derated_scigrid(shared_data):
    n = pypsa.Network(shared_data / "scigrid-de.nc")
    n.lines["s_max_pu"] = 0.7
    n.lines.loc[["316", "527", "602"], "s_nom"] = 1715
    result = pps.run_ots(n, snapshots=n.snapshots[:1], method="search", work_limit=1500, threads=1)
    assert result.base_cost == pytest.approx(449315.02)
    assert result.savings >= 0.18
    assert_books_close(result)
    assert_power_flow_agrees(n, result)
