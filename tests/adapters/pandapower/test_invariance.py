"""The optimum does not depend on units, order or labels."""

import numpy as np
import pytest
from adapters.pandapower.nets import bundled

import pp_switching as pps

BUS_COLUMNS = ("bus", "from_bus", "to_bus")
TABLES = ("bus", "line", "gen", "sgen", "ext_grid", "load", "shunt")


def scale_costs(factor):
    def change(net):
        net.poly_cost[["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"]] *= factor
        return factor

    return change


def set_base(mva):
    def change(net):
        net.sn_mva = mva
        return 1.0

    return change


def shuffle(net):
    for table in (*TABLES, "poly_cost"):
        net[table] = net[table].sample(frac=1, random_state=1)
    return 1.0


def relabel(net):
    def new(labels):
        return 10**9 - 7 * np.asarray(labels, dtype=np.int64)

    for table in TABLES:
        net[table].index = new(net[table].index)
        for column in net[table].columns.intersection(BUS_COLUMNS):
            net[table][column] = new(net[table][column])
    net.poly_cost["element"] = new(net.poly_cost["element"])
    return 1.0


CHANGES = {
    "costs / 1000": scale_costs(1e-3),
    "costs * 1e6": scale_costs(1e6),
    "1 MVA": set_base(1.0),
    "10,000 MVA": set_base(1e4),
    "row order": shuffle,
    "labels": relabel,
}


def opened_names(net):
    return sorted(net.line.name[net.res_line.opened])


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("curvature", [0.0, 0.01])
def test_five_buses(change, curvature):
    plain, changed = bundled("case5"), bundled("case5")
    for net in (plain, changed):
        net.line["name"] = net.line.index
        net.poly_cost["cp2_eur_per_mw2"] = curvature
    factor = change(changed)
    expected, result = pps.run_ots(plain), pps.run_ots(changed)
    assert result.status == "optimal" and result.savings > 0.05
    assert result.cost == pytest.approx(factor * expected.cost, rel=1e-6)
    assert opened_names(changed) == opened_names(plain)
    assert sorted(changed.res_bus.lam_p / factor) == pytest.approx(sorted(plain.res_bus.lam_p), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_118_buses(change):
    net = pps.cases.ieee118_congested()
    factor = change(net)
    assert pps.run_ots(net, max_open=2).cost == pytest.approx(factor * 1839.353, rel=1e-6)
    assert opened_names(net) == ["89-91", "95-96"]
