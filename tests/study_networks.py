"""A triangle small enough to price by hand, in both hosts.

Equal lines join a, b and c; a-c carries 60 MW at most and the others 200. Power costs 10 at a and 50 at c,
where 150 MW is drawn. Two thirds of what a sends takes a-c, so it sends 90 MW: the cost is 3,900 and the
LMPs are 10, 30 and 50. With a-c open, a supplies it all for 1,500 and every LMP is 10.
"""

import copy
import functools
import importlib.util
import math

import pandas as pd
import pytest

# PyPSA takes far longer to build a model, so its cases are slow ones wherever pandapower can stand in.
ANY_HOST = "pandapower" if importlib.util.find_spec("pandapower") else "pypsa"
HOSTS = ["pandapower", pytest.param("pypsa", marks=[pytest.mark.slow] * (ANY_HOST != "pypsa"))]
LINES = {"ab": 200.0, "bc": 200.0, "ac": 60.0}


@functools.cache
def _empty():
    """Copying it takes a tenth of the time of making it."""
    return pytest.importorskip("pandapower").create_empty_network()


def network(host, load=150.0, local=200.0, lines=LINES, names=None):
    """`lines` maps two bus letters, with any suffix, to a rating. `local` is the capacity at c."""
    module = pytest.importorskip(host)
    names = names or {}
    buses = sorted({bus for line in lines for bus in line[:2]})
    if host == "pypsa":
        net = module.Network()
        net.add("Bus", buses, v_nom=100.0)
        for line, rating in lines.items():
            net.add("Line", names.get(line, line), bus0=line[0], bus1=line[1], x=10.0, r=0.1, s_nom=rating)
        net.add("Generator", "cheap", bus="a", p_nom=300.0, marginal_cost=10.0)
        net.add("Generator", names.get("dear", "dear"), bus="c", p_nom=local, marginal_cost=50.0)
        net.add("Load", "town", bus="c", p_set=load)
        return net
    net = copy.deepcopy(_empty())
    index = {bus: module.create_bus(net, 100.0, name=names.get(bus, bus)) for bus in buses}
    for line, rating in lines.items():
        ends, amperes = (index[line[0]], index[line[1]]), rating / (100 * math.sqrt(3))
        name = names.get(line, line)
        module.create_line_from_parameters(
            net, *ends, 1, 0.1, 10.0, 0, amperes, name=name, max_loading_percent=100
        )
    module.create_ext_grid(net, index["a"], min_p_mw=0, max_p_mw=300, name="cheap")
    module.create_gen(net, index["c"], 0, min_p_mw=0, max_p_mw=local, name=names.get("dear", "dear"))
    module.create_poly_cost(net, 0, "ext_grid", 10.0)
    module.create_poly_cost(net, 0, "gen", 50.0)
    module.create_load(net, index["c"], load, name="town")
    return net


def line(host, name, lines=LINES):
    return ("Line", name) if host == "pypsa" else ("line", list(lines).index(name))


def dear_generator(host):
    return ("Generator", "dear") if host == "pypsa" else ("gen", 0)


def costs(study):
    return dict(zip(study.cases, study.table()["cost"], strict=True))


def assert_books_close(study):
    """Loads pay what the others receive, and all gains add up to the fall in the bill."""
    solved = study.table().dropna(subset="cost").set_index("case")
    books = study.table("settlement").pivot(index="case", columns="term", values="value").loc[solved.index]
    received = ["generation_cost", "generation_rent", "congestion_rent", "storage_revenue", "link_revenue"]
    assert list(books[[*received, "loss_rent"]].sum(axis=1)) == pytest.approx(
        list(books["load_payment"]), rel=1e-6
    )
    objective = solved.get("bill", solved["cost"]) + solved["switching_cost"]
    for case, gain in study.table("gains").groupby("case")["gain"].sum().items():
        assert gain == pytest.approx(
            objective[solved.at[case, "reference"]] - objective[case], rel=1e-6, abs=1e-4
        )


def over_time(host, loads, weights, **changes):
    """The network, and the arguments with which `run_series` gives it these loads."""
    net = network(host, **changes)
    if host == "pandapower":
        return net, {"profiles": {"load.p_mw": pd.Series(loads)}, "weights": weights, "executor": 1}
    net.set_snapshots(range(len(loads)))
    net.loads_t.p_set["town"] = loads
    net.snapshot_weightings["objective"] = weights
    return net, {"executor": 1}


def scheduled(net):
    """With a set-point of 0 at c, so that a supplies it all: 100 MW on a-c, which is 40 too many.

    Moving 60 MW from a to c relieves that. Without a-b or b-c, a-c would carry 150 MW.
    """
    if hasattr(net, "generators"):
        net.generators.loc["dear", "p_set"] = 0.0
    return net
