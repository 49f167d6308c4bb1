"""PyPSA networks with AC data, and the comparison of a result with `n.pf()`."""

import functools
import warnings

import numpy as np
import pandas as pd
from adapters.pypsa.networks import applied, assert_same, copy_network, pypsa

import pp_switching as pps

SPARE = ("Line", "spare")
STATE = {
    "Bus": ("v_mag_pu", "p", "q"),
    "Line": ("p0", "q0", "p1", "q1"),
    "Transformer": ("p0", "q0", "p1", "q1"),
    "Link": ("p0", "p1"),
    **dict.fromkeys(("Generator", "StorageUnit", "Store", "Load", "ShuntImpedance"), ("p", "q")),
}


def in_ac(call, n, *arguments, **options):
    """What is assumed has its own test."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is assumed", pps.SwitchingWarning)
        return call(n, *arguments, power_flow="ac", **options)


def meshed():
    """Two voltages joined by every kind of transformer, with shunts, links and heat, in two snapshots."""
    return copy_network(_meshed())


@functools.cache
def _meshed():
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.snapshot_weightings["objective"] = [3.0, 2.0]
    n.add("Carrier", ["AC", "heat"])
    limits = {"v_mag_pu_min": 0.94, "v_mag_pu_max": 1.06}
    n.add("Bus", ["a", "b", "c", "d", "e"], v_nom=[110.0, 110.0, 110.0, 20.0, 20.0], **limits)
    n.add("Bus", "warm", carrier="heat")
    n.add(
        "Line",
        ["ab", "ac", "de", "spare"],
        bus0=["a", "a", "d", "b"],
        bus1=["b", "c", "e", "c"],
        x=[10.0, 12.0, 0.9, 20.0],
        r=[1.0, 2.0, 0.4, 3.0],
        b=[1e-4, 2e-4, 3e-4, 1e-4],
        g=[2e-6, 0.0, 0.0, 1e-6],
        s_nom=[150.0, 45.0, 40.0, 80.0],
        active=[True, True, True, False],
    )
    n.add("Line", "bc", bus0="b", bus1="c", type="243-AL1/39-ST1A 110.0", length=30.0, s_nom=120.0)
    n.add(
        "Transformer",
        ["t0", "t1", "pi1"],
        bus0=["b", "c", "c"],
        bus1=["d", "e", "d"],
        model=["t", "t", "pi"],
        tap_side=[0, 1, 1],
        tap_ratio=[1.02, 0.98, 1.015],
        phase_shift=[1.0, 0.0, -1.5],
        x=[0.11, 0.12, 0.1],
        r=0.006,
        g=[0.002, 0.003, 0.001],
        b=[-0.02, -0.03, -0.01],
        s_nom=[40.0, 50.0, 30.0],
    )
    plate = {"s_nom": 40.0, "vsc": 16.2, "vscr": 0.34, "pfe": 31.0, "i0": 0.08, "tap_step": 1.5}
    n.add("TransformerType", "own", **plate)
    n.add("Transformer", "typed", bus0="b", bus1="e", type="own", tap_position=-1)
    n.add(
        "Generator",
        ["cheap", "dear", "small", "boiler"],
        bus=["a", "c", "e", "warm"],
        control=["Slack", "PV", "PQ", "PQ"],
        p_nom=[300.0, 200.0, 8.0, 20.0],
        marginal_cost=[10.0, 50.0, 20.0, 70.0],
        marginal_cost_quadratic=[0.01, 0.02, 0.0, 0.0],
        q_min=[-60.0, -30.0, -2.0, np.nan],
        q_max=[60.0, 40.0, 3.0, np.nan],
    )
    n.add("Link", "hvdc", bus0="a", bus1="c", p_nom=10.0, efficiency=0.96)
    n.add("Link", "pump", bus0="d", bus1="warm", p_nom=3.0, efficiency=2.5)
    n.add("Load", "town", bus="c", p_set=[130.0, 70.0], q_set=[30.0, 12.0])
    n.add(
        "Load", ["homes", "heat"], bus=["d", "warm"], p_set=_by(homes=32, heat=6), q_set=_by(homes=9, heat=0)
    )
    n.add("ShuntImpedance", "bank", bus="d", g=5e-4, b=1e-2)
    return n


def _by(**values):
    return pd.Series(values, dtype=float)


def flowed(n, result, snapshot=None, **options):
    """`n.pf()` on a copy with the result applied, and with no results left from before."""
    n = applied(n, result, **({} if snapshot is None else {"snapshot": snapshot}))
    for component, attributes in (STATE | {"Bus": (*STATE["Bus"], "v_ang")}).items():
        for attribute in attributes:
            n.c[component].dynamic[attribute] = n.c[component].dynamic[attribute].iloc[:, :0]
    rows = list(result.data.indexes["snapshot"]) if snapshot is None else [snapshot]
    assert n.pf(n.snapshots[n.snapshots.get_indexer(rows)], x_tol=1e-8, **options)["converged"].all().all()
    return n


def assert_pf_agrees(n, result, snapshot=None):
    """`n.pf()` repeats every table that the run wrote on `n`, and `apply` moved to the busbars."""
    written = applied(n, result, **({} if snapshot is None else {"snapshot": snapshot}))
    own = flowed(n, result, snapshot)
    rows = result.data.indexes["snapshot"] if snapshot is None else [snapshot]
    rows = n.snapshots[n.snapshots.get_indexer(rows)]
    for component, attributes in STATE.items():
        for attribute in attributes if len(n.c[component].static) else ():
            expected = own.c[component].dynamic[attribute].loc[rows]
            assert_same(
                written.c[component].dynamic[attribute], expected, 1e-6 if "v_" in attribute else 1e-3
            )
    lines = own.lines[own.lines.active]
    across = [
        m.buses_t.v_ang.loc[rows, lines.bus0].values - m.buses_t.v_ang.loc[rows, lines.bus1].values
        for m in (own, written)
    ]
    np.testing.assert_allclose(*across, atol=1e-6)
    return own
