"""Small PyPSA networks, and PyPSA's own answers for them."""

import functools
import itertools
import math
import warnings

import numpy as np
import pandas as pd
import pytest

import pp_switching as pps

pypsa = pytest.importorskip("pypsa")
copy_network = pytest.importorskip("pp_switching.adapters.pypsa").copy_network

IS_NEW = tuple(int(part) for part in pypsa.__version__.split(".")[:2]) >= (1, 4)
needs_new_pypsa = pytest.mark.skipif(not IS_NEW, reason="needs PyPSA 1.4")
AB, BC, AC = ("Line", "ab"), ("Line", "bc"), ("Line", "ac")
TRANSFORMER = ("Transformer", "t")


def triangle(load=(150.0, 150.0), periods=()):
    """The weak line ac holds the cheap unit to 60 MW. With ac open, line ab lets 120 MW through."""
    n = copy_network(_unloaded_triangle(len(load), periods))
    n.loads_t.p_set["town"] = np.array(load, dtype=float)
    return n


@functools.cache
def _unloaded_triangle(count, periods):
    n = pypsa.Network()
    if periods:
        n.set_snapshots(pd.MultiIndex.from_product([periods, range(count // len(periods))]))
        n.investment_periods = list(periods)
    else:
        n.set_snapshots(pd.date_range("2030-01-01", periods=count, freq="h"))
    n.snapshot_weightings["objective"] = 3.0
    n.add("Carrier", ["AC", "DC"])
    n.add("Bus", ["a", "b", "c"], v_nom=100.0)
    ends = {"bus0": ["a", "b", "a"], "bus1": ["b", "c", "c"]}
    n.add("Line", ["ab", "bc", "ac"], **ends, x=10.0, r=1.0, s_nom=[120.0, 200.0, 40.0])
    n.add("Generator", ["cheap", "dear"], bus=["a", "c"], p_nom=300.0, marginal_cost=[10.0, 50.0])
    n.add("Load", "town", bus="c")
    return n


def with_transformer(n, **attributes):
    """Line ac replaced by a transformer of the same impedance and rating."""
    n.remove("Line", "ac")
    n.add("Transformer", "t", **{"bus0": "a", "bus1": "c", "x": 0.04, "r": 0.004, "s_nom": 40.0} | attributes)
    return n


def set_value(n, component, name, **values):
    static = n.c[component].static
    for attribute, value in values.items():
        static.loc[static.index.get_level_values("name") == name, attribute] = value
    return n


def optimized(n, opened=(), **keywords):
    """A copy without the opened branches, solved by PyPSA alone; None if it is infeasible."""
    n = copy_network(n)
    for component, name in opened:
        n.remove(component, name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        status, _ = n.optimize(
            include_objective_constant=False,
            assign_all_duals=not n.has_scenarios,
            solver_options={"output_flag": False, "mip_rel_gap": 1e-9},
            **keywords,
        )
    return n if status == "ok" else None


def enumerated(n, switchable, most=1, **keywords):
    """PyPSA's solved network for each feasible choice of at most `most` branches."""
    choices = [choice for size in range(most + 1) for choice in itertools.combinations(switchable, size)]
    solved = {choice: optimized(n, choice, **keywords) for choice in choices}
    return {choice: network for choice, network in solved.items() if network is not None}


def switch_and_enumerate(n, switchable=(AC,), **keywords):
    """The result, and PyPSA's own solution of the best topology."""
    solved = enumerated(n, switchable, **keywords)
    best = min(solved, key=lambda choice: solved[choice].objective)
    result = pps.run_ots(n, switchable=switchable, max_open=1, mip_gap=1e-7, **keywords)
    assert result.opened == list(best)
    assert result.cost == pytest.approx(solved[best].objective, rel=1e-6)
    assert result.base_cost == pytest.approx(solved[()].objective, rel=1e-6)
    assert n.objective == result.cost
    assert_books_close(result)
    return result, solved[best]


def unit_costs(result):
    return float((result.data["cost"] * result.data["weight"]).sum() + result.data["lump_cost"].sum())


def applied(n, result, **keywords):
    """A copy with the result applied. The warning about PyPSA 1.2's optimiser has its own test."""
    n = copy_network(n)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "n.optimize.. would now", pps.SwitchingWarning)
        pps.apply(n, result, **keywords)
    return n


def assert_power_flow_agrees(n, result, snapshot=None):
    """PyPSA's linear power flow on the applied result repeats the flows written on `n`."""
    flowed = applied(n, result, **({} if snapshot is None else {"snapshot": snapshot}))
    rows = result.data.indexes["snapshot"] if snapshot is None else [snapshot]
    rows = n.snapshots[n.snapshots.get_indexer(rows)]
    for component in ("Line", "Transformer"):
        flowed.c[component].dynamic["p0"] = flowed.c[component].dynamic["p0"] * 0
    flowed.lpf(rows)
    for component in flowed.components[["Line", "Transformer"]]:
        if len(component.static):
            flow = component.dynamic["p0"].loc[rows]
            assert_same(flow, n.c[component.name].dynamic["p0"].loc[rows])
            limit = flowed.get_switchable_as_dense(component.name, "s_max_pu", rows) * component.static.s_nom
            assert (flow.abs() <= limit + 1e-4).all().all()
    assert_same(flowed.generators_t.p.loc[rows], n.generators_t.p.loc[rows])
    return flowed


def assert_books_close(result):
    books = result.settlement
    paid = ["generation_cost", "generation_rent", "congestion_rent", "storage_revenue", "link_revenue"]
    assert math.isfinite(books["load_payment"])
    assert books[[*paid, "loss_rent"]].sum(skipna=False) == pytest.approx(books["load_payment"], rel=1e-7)


def assert_same(table, expected, tolerance=1e-4):
    """On the expected table's columns."""
    assert not expected.empty
    values = table.loc[expected.index, expected.columns]
    np.testing.assert_allclose(values, expected, rtol=1e-6, atol=tolerance, equal_nan=False)


def contents(n):
    """Every table of a network and its other attributes, to compare before and after."""
    tables = {"weightings": n.snapshot_weightings.to_csv(), "meta": repr(n.meta)}
    for name in n.all_components:
        tables[name] = n.c[name].static.to_csv()
        tables |= {(name, key): table.to_csv() for key, table in n.c[name].dynamic.items() if not table.empty}
    return tables | {"objective": n._objective, "model": id(n._model)}


def zoo():
    """Every component, with standard types, blank carriers and a unique optimum."""
    n = triangle(load=(150.0, 70.0, 110.0))
    n.snapshot_weightings["generators"] = 2.0
    n.add("Carrier", ["gas", "heat"], co2_emissions=[0.2, 0.0])
    n.add(
        "Bus", ["low", "warm", "p", "q"], v_nom=[20.0, 1.0, 200.0, 200.0], carrier=["AC", "heat", "DC", "DC"]
    )
    n.add("Line", "typed", bus0="b", bus1="c", type="243-AL1/39-ST1A 110.0", length=90.0, s_nom=60.0)
    n.add("Line", ["pq", "qp"], bus0=["p", "q"], bus1=["q", "p"], r=[2.0, 3.0], x=1.0, s_nom=50.0)
    n.add("Transformer", "typed", bus0="b", bus1="low", type="40 MVA 110/20 kV", tap_position=2)
    n.add("Link", "in", bus0="a", bus1="p", p_nom=12.0, efficiency=0.97, marginal_cost=0.1)
    n.add("Link", "out", bus0="q", bus1="c", p_nom_extendable=True, capital_cost=3.0)
    n.add("Link", "chp", bus0="c", bus1="warm", bus2="low", efficiency=0.6, efficiency2=0.2, p_nom=30.0)
    n.add("Generator", "gas", bus="low", carrier="gas", p_nom=25.0, marginal_cost=[21.0, 23.0, 22.0])
    n.add("Store", "tank", bus="warm", e_nom=9.0, e_initial=2.0, standing_loss=0.02)
    n.add(
        "StorageUnit",
        "dam",
        bus="b",
        p_nom=6.0,
        max_hours=1.5,
        inflow=2.0,
        efficiency_store=0.9,
        standing_loss=0.01,
    )
    n.add("Load", ["homes", "heat"], bus=["low", "warm"], p_set=[9.0, 5.0])
    n.add("GlobalConstraint", "co2", sense="<=", constant=11.0)
    return n
