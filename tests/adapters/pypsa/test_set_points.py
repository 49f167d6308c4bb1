"""The objectives that start from a network's set-points, against lpf."""

import numpy as np
import pandas as pd
import pytest
from scheduled import Question, build, close_to, network, random_case

import pp_switching as pps

pypsa = pytest.importorskip("pypsa")
pytestmark = pytest.mark.filterwarnings("ignore:n.optimize")
LINES = ["ab", "bc", "cd", "da", "ac"]


def plain_network():
    """As for a power flow: no costs, no capacities, and a slack that is not the first generator."""
    net = pypsa.Network()
    net.set_snapshots(range(2))
    net.snapshot_weightings["objective"] = [2.0, 3.0]
    net.add("Bus", list("abcd"), v_nom=100.0)
    ends = {"bus0": [pair[0] for pair in LINES], "bus1": [pair[1] for pair in LINES]}
    net.add("Line", LINES, **ends, x=[5.0, 9.0, 7.0, 12.0, 8.0], s_nom=10.0, s_max_pu=0.7)
    net.add("Generator", "wind", bus="b", p_set=pd.Series([30.0, 70.0]))
    net.add("Generator", "slack", bus="a", control="Slack")
    net.add("StorageUnit", "pump", bus="d", p_set=pd.Series([-12.0, 9.0]))
    net.add("Store", "battery", bus="c", p_set=4.0)
    net.add("Link", "hvdc", bus0="b", bus1="d", p_set=15.0, efficiency=0.9)
    net.add("Load", "town", bus="c", p_set=pd.Series([90.0, 50.0]))
    return net


def excess(net):
    net.lpf()
    return (net.lines_t.p0.reindex(columns=LINES).abs() - 7.0).clip(lower=0).fillna(0).to_numpy()


@pytest.mark.slow
def test_overloads_equal_lpf_outage_by_outage():
    net = plain_network()
    lost = [
        ("Line", "ab"),
        ("Generator", "wind"),
        ("Link", "hvdc"),
        ("StorageUnit", "pump"),
        ("Load", "town"),
    ]
    result = pps.evaluate(net, [("Line", "ac")], objective="overload", contingencies=lost)
    switched = net.copy()
    pps.apply(switched, result)
    worst = excess(switched.copy())
    for component, name in lost:
        after = switched.copy()
        after.remove(component, name)
        worst = np.maximum(worst, excess(after))
    assert net.lines_t.overload[net.lines.index].to_numpy() == close_to(worst)
    assert result.cost == close_to([2.0, 3.0] @ worst.sum(axis=1))
    assert result.base_overload > 0
    assert net.generators["p_nom"].tolist() == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("s_nom", [0.0, np.inf])
def test_a_network_without_ratings_is_refused(s_nom):
    """PyPSA's default is 0, which would count every MW of flow as overload."""
    net = plain_network()
    net.lines["s_nom"] = s_nom
    with pytest.raises(pps.InputError, match=r"No branch .* has a rating.*s_nom"):
        pps.run_ots(net, objective="overload")


@pytest.mark.slow
def test_a_rating_of_0_among_others_is_pointed_out():
    net = plain_network()
    net.lines.loc["cd", "s_nom"] = 0.0
    with pytest.warns(pps.SwitchingWarning, match="Line cd is rated 0 MW"):
        pps.evaluate(net, objective="overload")


@pytest.mark.slow
def test_a_network_without_set_points_is_refused():
    with pytest.raises(pps.InputError, match=r"there are none for .*p_set"):
        pps.run_ots(network("pypsa", Question(random_case(0))), objective="overload")


@pytest.mark.slow
def test_the_cheapest_dispatch_needs_no_redispatch():
    net = network("pypsa", Question(random_case(1, snapshots=2)))
    pps.apply(net, pps.run_ots(net, max_open=0))
    for objective in ("overload", "redispatch"):
        result = pps.run_ots(net, objective=objective)
        assert (result.cost, result.opened, result.status) == (close_to(0.0), [], "optimal")


@pytest.mark.slow
def test_redispatch_counts_no_other_cost():
    case = random_case(1, ["prices"], 2)
    net = build("pypsa", case)
    costs = {
        "start_up_cost": 500.0,
        "stand_by_cost": 7.0,
        "up_time_before": 0,
        "marginal_cost_quadratic": 0.1,
    }
    for column, value in (costs | {"committable": True}).items():
        net.generators.loc["2", column] = value
    net.storage_units["marginal_cost_storage"] = 3.0
    result = pps.evaluate(net, objective="redispatch", overload_cost=45.0)
    assert result.cost == close_to(Question(case, "redispatch", price=45.0).value())
    assert result.data["lump_cost"].to_numpy() == close_to(0.0)
    assert result.settlement["generation_cost"] == close_to(case.weights @ net.generators_t.cost.sum(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["network.nc", "folder"])
@pytest.mark.filterwarnings("error:.*has no effect")
def test_the_tables_hold_redispatch_and_overload_and_survive_saving(name, tmp_path):
    case = random_case(1, ["prices", "shift"], 2)
    net, options = build("pypsa", case), {"objective": "redispatch", "overload_cost": 45.0}
    net.generators_t["redispatch_up_cost"] = pd.DataFrame({"3": [21.0, 90.0]}, net.snapshots)
    before = net.copy()
    result = pps.run_ots(net, max_open=1, contingencies="n-1-meshed", **options)
    pps.write_network(net, tmp_path / name)
    saved = pps.read_network(tmp_path / name)
    before.lpf()

    def table(network, component, attribute):
        own = network.c[component]
        return own.dynamic[attribute].reindex(columns=own.static.index, fill_value=0.0).to_numpy()

    total = 0.0
    for component, power in (("Generator", "p"), ("StorageUnit", "p"), ("Link", "p0")):
        moved = table(saved, component, power) - table(before, component, power)
        assert table(saved, component, "redispatch_up") == close_to(moved.clip(0))
        assert table(saved, component, "redispatch_down") == close_to((-moved).clip(0))
        total += case.weights @ table(saved, component, "cost").sum(axis=1)
    overload = sum(case.weights @ table(saved, c, "overload").sum(axis=1) for c in ("Line", "Transformer"))
    summary = saved.meta["switching"]
    assert min(total, overload) > 1
    assert (summary["objective"], summary["overload"]) == ("redispatch", close_to(overload))
    assert summary["cost"] == close_to(total + 45 * overload)
    assert pps.evaluate(saved, result.opened, contingencies="n-1-meshed", **options).cost == close_to(
        result.cost
    )

    pps.apply(saved, result)
    saved.lpf()
    active = saved.lines.index[saved.lines.active]
    assert saved.lines_t.p0[active].to_numpy() == close_to(net.lines_t.p0[active].to_numpy())
    pps.evaluate(net, objective="overload")
    assert net.generators_t.redispatch_up.empty
