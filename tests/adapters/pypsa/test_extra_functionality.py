"""Rows that the user adds to PyPSA's model."""

import numpy as np
import pytest
from adapters.pypsa.networks import (
    assert_books_close,
    switch_and_enumerate,
    triangle,
)

import pp_switching as pps


@pytest.mark.slow
def test_extra_functionality():
    def cap_cheap_unit(n, snapshots):
        power = n.model["Generator-p"].sel(name="cheap", snapshot=snapshots)
        n.model.add_constraints(power <= 100, name="Generator-own-upper")

    n = triangle()
    result, _ = switch_and_enumerate(n, extra_functionality=cap_cheap_unit)
    assert result.cost == pytest.approx(6 * (100 * 10 + 50 * 50))
    np.testing.assert_allclose(n.model.constraints["Generator-own-upper"].dual, -3 * 40)
    np.testing.assert_allclose(n.generators_t.mu_upper, 0)


def test_extra_functionality_can_constrain_statuses():
    def keep_ac_closed(n, snapshots):
        n.model.add_constraints(n.model["ots_status"].sel(branch="Line ac") == 1, name="keep")

    assert pps.run_ots(triangle(), extra_functionality=keep_ac_closed).cost == pytest.approx(30600)


def test_books_close_when_extra_functionality_changes_a_balance():
    def add_imports(n, snapshots):
        balance = n.model.constraints["Bus-nodal_balance"]
        balance.update(rhs=balance.rhs - 10 * (balance.rhs["name"] == "c"))

    result = pps.run_ots(triangle(), extra_functionality=add_imports)
    assert result.cost == pytest.approx(16200 - 6 * 10 * 50)
    assert result.settlement["link_revenue"] == pytest.approx(6 * 10 * 50)
    assert_books_close(result)
