"""What takes part and what may be switched, and grids of unusual shape."""

import numpy as np
import pandas as pd
import pytest
from adapters.pypsa.networks import (
    AC,
    BC,
    IS_NEW,
    applied,
    assert_books_close,
    assert_power_flow_agrees,
    enumerated,
    set_value,
    triangle,
)

import pp_switching as pps


@pytest.mark.slow
def test_inactive_elements_take_no_part():
    """PyPSA 1.2.4 gives 45000 for an inactive ac, as it ties the angles at its ends."""
    n = set_value(triangle(), "Line", "ac", active=False, x=np.nan)
    set_value(n, "Generator", "cheap", ramp_limit_up=0.5)
    n.add("Generator", "mothballed", bus="c", p_nom=99.0, marginal_cost=1.0, committable=True, active=False)
    n.add("Link", "planned", bus0="a", bus1="c", p_nom=99.0, active=False)
    n.add("StorageUnit", "drained", bus="c", p_nom=9.0, state_of_charge_initial=9.0, active=False)
    n.add("Load", "closed works", bus="b", p_set=30.0, active=False)
    n.add("Bus", "spare")
    result = pps.run_ots(n)
    assert (result.cost, result.opened) == (pytest.approx(16200), [])
    assert n.lines_t.status.iloc[0].tolist() == [1, 1, 0]
    assert n.loads_t.p["closed works"].tolist() == n.generators_t.rent["mothballed"].tolist() == [0, 0]
    assert n.buses_t.marginal_price["spare"].isna().all()
    assert_books_close(result)


def test_a_closable_line_is_put_in():
    n = set_value(triangle(), "Line", "bc", active=False)
    result = pps.run_ots(n, closable=[BC])
    assert (result.opened, result.closed) == ([AC], [BC])
    assert [result.base_cost, result.cost] == pytest.approx([6 * (40 * 10 + 110 * 50), 16200])
    assert n.lines.active.tolist() == [True, False, True]
    assert assert_power_flow_agrees(n, result).lines.active.tolist() == [True, True, False]


def test_a_switchable_column():
    n = triangle()
    n.lines["switchable"] = pd.Series({"ab": True, "ac": False})
    assert pps.run_ots(n).cost == pytest.approx(30600)


def test_a_radial_grid():
    n = triangle()
    n.remove("Line", "ac")
    result = pps.run_ots(n)
    assert (result.cost, result.opened, result.status) == (pytest.approx(16200), [], "optimal")


def test_a_network_without_branches():
    n = triangle()
    n.remove("Line", n.lines.index)
    result = pps.run_ots(n)
    assert result.cost == pytest.approx(45000)
    assert applied(n, result).generators_t.p_set["dear"].tolist() == pytest.approx([150, 150])


def test_a_bus_with_many_attachments():
    """PyPSA keeps the balance of such a bus in a block of its own."""
    n = triangle()
    n.add("Generator", [f"roof {number}" for number in range(40)], bus="c", p_nom=0.5, marginal_cost=1.0)
    result = pps.run_ots(n)
    assert result.cost == pytest.approx(6 * (20 + 120 * 10 + 10 * 50))
    np.testing.assert_allclose(n.buses_t.marginal_price, [[10, 50, 50]] * 2)
    assert_books_close(result)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_meshes(seed):
    random = np.random.default_rng(seed)
    n = triangle(load=random.uniform(80, 200, 2))
    n.add("Bus", "d", v_nom=100.0)
    n.add("Load", "works", bus="d", p_set=random.uniform(20, 60))
    n.add("Generator", "reserve", bus="d", p_nom=300.0, marginal_cost=90.0)
    for name, (bus0, bus1) in {"ad": "ad", "bd": "bd", "ab2": "ba"}.items():
        n.add("Line", name, bus0=bus0, bus1=bus1, x=random.uniform(3, 30), s_nom=random.uniform(15, 70))
    n.add("Line", "capacitor", bus0="c", bus1="d", x=-random.uniform(60, 90), s_nom=np.inf)
    if IS_NEW:
        n.add("Transformer", "t", bus0="a", bus1="d", x=0.1, s_nom=50.0, phase_shift=random.uniform(-4, 4))
    # Without these two, no pair of openings can cut a bus off.
    switchable = [("Line", name) for name in n.lines.index if name not in ("bc", "bd")]
    best = min(solved.objective for solved in enumerated(n, switchable, most=2).values())
    result = pps.run_ots(n, switchable=switchable, max_open=2, mip_gap=1e-7)
    assert result.cost == pytest.approx(best, rel=1e-6)
    assert_power_flow_agrees(n, result)
