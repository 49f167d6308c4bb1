"""A small PyPSA network with a station that is worth splitting, and that split made by hand."""

import functools

import pandas as pd
from adapters.pypsa.networks import copy_network, pypsa

BUSBAR = "hub busbar 2"
MOVED = [("Line", "hc"), ("Line", "hd"), ("Generator", "local"), ("Load", "works")]


def station():
    """Four lines meet at the hub, and the weak line hc holds the cheap unit back."""
    return copy_network(_station())


@functools.cache
def _station():
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.snapshot_weightings["objective"] = [3.0, 2.0]
    n.add("Carrier", ["AC", "DC", "heat"])
    n.add("Bus", ["a", "hub", "b", "c", "d"], v_nom=100.0, x=[0.0, 1.0, 2.0, 2.0, 0.0], y=[0.0, 1, 0, 2, 2])
    n.add(
        "Line",
        ["ah", "hb", "hc", "hd", "ab", "bc", "ad"],
        bus0=["a", "hub", "hub", "hub", "a", "b", "a"],
        bus1=["hub", "b", "c", "d", "b", "c", "d"],
        x=[4.0, 9.0, 6.0, 11.0, 13.0, 7.0, 8.0],
        r=[0.5, 0.8, 0.7, 1.0, 1.1, 0.6, 0.9],
        s_nom=[200.0, 90.0, 35.0, 100.0, 110.0, 120.0, 100.0],
    )
    n.add(
        "Generator",
        ["cheap", "local", "dear"],
        bus=["a", "hub", "c"],
        p_nom=[400.0, 15.0, 300.0],
        marginal_cost=[10.0, 4.0, 50.0],
    )
    n.add("Load", "town", bus="c", p_set=[170.0, 60.0])
    n.add("Load", ["works", "mill"], bus="hub", p_set=pd.Series({"works": 22.0, "mill": 9.0}))
    return n


def split_by_hand(n, moved=MOVED, bus="hub"):
    n = copy_network(n)
    n.add("Bus", f"{bus} busbar 2", v_nom=100.0, carrier=n.buses.carrier[bus])
    for component, name in moved:
        static = n.c[component].static
        for column in static.filter(regex=r"^bus\d*$"):
            if static.at[name, column] == bus:
                static.at[name, column] = f"{bus} busbar 2"
    return n


def split_of(moved=MOVED):
    return [{"bus": "hub", "moved": moved}]
