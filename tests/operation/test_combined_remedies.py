"""Remedies of several actions, replayed and enumerated with pandapower's own power flows."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pytest
from network.test_switchyard import Grid
from operation.split_grids import add_range, double_busbar
from scheduled import HOSTS, Question, close_to, element, network, random_case

import pp_switching as pps

KV = 110.0
ENDS = [(0, 1), (0, 2), (1, 2), (2, 3), (2, 4), (3, 4), (1, 3), (0, 4)]
SPARE = len(ENDS) - 1


def add_line(net, one, other, ohm, mva, **more):
    current = mva / KV / 3**0.5
    return pp.create_line_from_parameters(
        net, one, other, 1, ohm / 10, ohm, 10, current, max_loading_percent=100, **more
    )


def mesh(seed):
    """Five buses and a spare line. Bus 2 is a double busbar."""
    random, net = np.random.default_rng(seed), pp.create_empty_network()
    pp.create_buses(net, 5, KV)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=999)
    pp.create_loads(net, [1, 2, 3, 4], random.uniform(10, 40, 4), random.uniform(0, 8, 4))
    for at, ends in enumerate(ENDS):
        mva = random.uniform(60, 110) if 0 in ends else random.uniform(15, 45)
        add_line(net, *ends, random.uniform(4, 20), mva, in_service=at != SPARE)
    return double_busbar(net, 2)


def excess(net, power_flow):
    """MW or MVA by line; None if a load is cut off or the voltage collapses."""
    try:
        (pp.runpp if power_flow == "ac" else pp.rundcpp)(net, numba=False)
    except pp.LoadflowNotConverged:
        return None
    if net.res_bus.va_degree[net.load.bus].isna().any():
        return None
    rating = net.line.max_i_ka * KV * 3**0.5 * net.line.parallel
    return ((net.res_line.loading_percent.fillna(0) / 100 - 1) * rating).clip(lower=0).to_numpy()


def replayed(net, row):
    net = copy.deepcopy(net)
    net.line.loc[row.outage[1], "in_service"] = False
    for operation in row.operations:
        table, label = operation["table"], operation["label"]
        if operation["action"] in ("tap", "redispatch"):
            column = "tap_pos" if table == "trafo" else "p_mw"
            net[table].loc[label, column] = operation["after"]
        else:
            column = "closed" if table == "switch" else "in_service"
            net[table].loc[label, column] = operation["action"] == "close"
    return net


def enumerated(net, lost, power_flow):
    """The overload and the number of actions of the best harmless remedy of up to two."""
    net = copy.deepcopy(net)
    net.line.loc[lost, "in_service"] = False
    lines, switches, before = (
        net.line.in_service.to_numpy(),
        net.switch.closed.to_numpy(),
        excess(net, power_flow),
    )
    splits = [bays for size in (2, 3) for bays in itertools.combinations(range(1, 5), size)]
    flips, found = [line for line in range(len(ENDS)) if line != lost], []
    choices = [(lines, ()) for size in range(3) for lines in itertools.combinations(flips, size)]
    choices += [(lines, bays) for bays in splits for lines in [(), *zip(flips)]]
    for flipped, bays in choices:
        operated = [0] * bool(bays) + [2 * bay + selector for bay in bays for selector in (1, 2)]
        net.line["in_service"] = lines ^ net.line.index.isin(flipped)
        net.switch["closed"] = switches ^ net.switch.index.isin(operated)
        after = excess(net, power_flow)
        if after is not None and net.res_bus.va_degree.notna().all() and not after[before == 0].any():
            found.append((round(after.sum(), 5), len(flipped) + bool(bays)))
    return min(found)


@pytest.mark.slow
@pytest.mark.parametrize(("power_flow", "seed"), [("dc", 3), ("dc", 5), ("ac", 13)])
def test_two_actions_equal_enumeration(power_flow, seed):
    net = mesh(seed)
    options = {"splittable": [2], "closable": [("line", SPARE)], "power_flow": power_flow}
    best = pps.remedies(net, top=1, max_actions=2, **options)
    pairs = best[best["actions"] == 2].head(2)
    assert len(pairs)
    for row in [*pairs.itertuples(), *best.drop(pairs.index).head(1).itertuples()]:
        overload, actions = enumerated(net, row.outage[1], power_flow)
        assert (row.overload_after, row.actions) == (pytest.approx(overload, abs=1e-3), actions)
        assert row.cleared == (overload == 0)
        assert excess(replayed(net, row), power_flow).sum() == pytest.approx(overload, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("power_flow", ["dc", "ac"])
@pytest.mark.parametrize("coupled", [True, False])
def test_the_operations_of_every_kind_of_action_give_the_flows(coupled, power_flow):
    net = Grid(coupled).net
    net.line["max_i_ka"] = np.array([60, 30, 90, 90, 40, 12, 12, 30, 60]) / KV / 3**0.5
    net.line["x_ohm_per_km"] = [10.0, 7, 12, 9, 5, 4, 6, 8, 11]
    options = {"splittable": "all", "closable": "all", "allow_new_overloads": True, "power_flow": power_flow}
    outages = [("line", 2), ("line", 4)]
    table = pps.remedies(net, top=15, max_actions=2, contingencies=outages, **options)
    table = table.dropna(subset="action")
    words = " ".join(table["description"])
    assert all(word in words for word in ("Close line", "Split" if coupled else "Move", "Open line 5"))
    for row in table.itertuples():
        after = replayed(net, row)
        assert excess(after, power_flow).sum() == pytest.approx(row.overload_after, abs=1e-3), row.description
        assert after.res_line.loading_percent.max() == pytest.approx(row.loading_after, abs=1e-2)
        assert [one["number"] for one in row.operations] == list(range(1, len(row.operations) + 1))


def parallel_lines(*ratings, mw=90.0, mvar=0.0, ohm=10.0):
    """The last is spare."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, KV)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=999)
    pp.create_load(net, 1, mw, mvar)
    for at, mva in enumerate(ratings, 1):
        add_line(net, 0, 1, ohm, mva, in_service=at < len(ratings))
    return net


LOSS = {"contingencies": [("line", 0)], "closable": "all"}


def test_no_remedy_overloads_a_sound_branch_unless_allowed():
    net = parallel_lines(60, 60, 40)
    assert pps.remedies(net, **LOSS)["action"].tolist() == [None]
    (row,) = pps.remedies(net, allow_new_overloads=True, **LOSS).itertuples()
    assert (row.action, row.cleared) == (("line", 2), False)
    assert (row.overload, row.overload_after, row.loading, row.loading_after) == close_to((30, 5, 150, 112.5))


def test_one_circuit_of_a_row_is_lost_with_its_rating():
    net = parallel_lines(60, 50)
    net.line.loc[0, "parallel"] = 2
    (row,) = pps.remedies(net, closable="all").itertuples()
    assert (row.outage, row.action, row.cleared) == (("line", 0), ("line", 1), True)
    assert (row.overload, row.loading, row.loading_after) == close_to((30, 150, 90))


def test_the_operators_terms():
    net = parallel_lines(100, 40, 100, 100, mw=150)
    assert pps.remedies(net, **LOSS)["overload"].tolist() == close_to([35])
    (row,) = pps.remedies(net, rating_factor=0.7, tolerate_existing=0.1, **LOSS).itertuples()
    assert (row.overload, row.cleared) == (close_to(75 - 54 + 5), True)
    assert pps.remedies(net, monitored=[("line", 2)], **LOSS).empty


@pytest.mark.parametrize(("ohm", "mva", "mw", "mvar"), [(60, 200, 90, 30), (5, 50, 0, 70)])
def test_a_closing_mends_a_collapse_and_a_reactive_overload(ohm, mva, mw, mvar):
    net = parallel_lines(mva, mva, mva, mw=mw, mvar=mvar, ohm=ohm)
    (row,) = pps.remedies(net, power_flow="ac", **LOSS).itertuples()
    assert (row.action, row.cleared, row.overload == np.inf) == (("line", 2), True, ohm == 60)


def test_no_remedy_takes_a_voltage_past_its_limit():
    net = parallel_lines(200, 30, 200, 200, mvar=30)
    options = {"contingencies": [("line", 0)], "power_flow": "ac"}
    (row,) = pps.remedies(net, **options).query("cleared").itertuples()
    pp.runpp(after := replayed(net, row), numba=False)
    net.bus["min_vm_pu"] = after.res_bus.vm_pu[1] + 0.002
    assert not pps.remedies(net, **options)["cleared"].any()


def test_an_overload_on_the_way_is_avoided_by_the_order():
    net = parallel_lines(100, 25, 50, 50)
    options = LOSS | {"allow_new_overloads": True}
    row = pps.remedies(net, max_actions=2, **options).iloc[0]
    assert [(one["action"], one["label"]) for one in row.operations] == [("close", 3), ("open", 1)]
    assert row.cleared and np.isnan(row.loading_between)


def test_only_permitted_actions_are_taken_and_each_counts_as_one():
    net = parallel_lines(100, 25, 50, 50)
    swap = {"swap": [("open", ("line", 1)), ("close", ("line", 3))]}
    (row,) = pps.remedies(net, contingencies=[("line", 0)], permitted=swap).itertuples()
    assert (row.cleared, row.actions, row.description[:5]) == (True, 1, "swap:")
    assert [(one["action"], one["label"]) for one in row.operations] == [("close", 3), ("open", 1)]


@pytest.mark.slow
def test_a_tap_in_ac():
    net = parallel_lines(100, 42, 100)
    pp.create_transformer_from_parameters(net, 0, 1, 100, KV, KV, 0.5, 9, 0, 0, max_loading_percent=100)
    options = {"contingencies": [("line", 0)], "switchable": [], "shiftable": "all", "power_flow": "ac"}
    (row,) = pps.remedies(add_range(net, "Ratio"), **options).itertuples()
    assert row.cleared and not excess(after := replayed(net, row), "ac").any()
    assert row.loading_after == pytest.approx(after.res_line.loading_percent.max(), abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no redispatch price")
@pytest.mark.parametrize("name", HOSTS)
def test_the_least_redispatch_is_that_of_a_run_without_the_branch(name):
    case = random_case(4, ["prices"])
    for unit in (5, 6):  # the link and the storage
        case = case.with_unit(unit, up=np.nan, down=np.nan)
    net, compared = network(name, Question(case, "redispatch")), 0
    table = pps.remedies(net, contingencies="n-1-meshed", switchable=[], redispatch=True, emergency_rating=1)
    for index in range(9):
        lost = element(name, case, ("branch", index))
        for row in table[[outage == lost for outage in table["outage"]]].itertuples():
            try:
                cost = pps.evaluate(net, [lost], objective="redispatch").cost / case.weights[0]
            except pps.InfeasibleError:
                assert not row.cleared
            else:
                assert (row.cleared, row.kind, row.redispatch_cost) == (True, "redispatch", close_to(cost))
                compared += 1
    assert compared


def test_redispatch_is_confirmed_in_ac():
    net = parallel_lines(60, 60, 60, mvar=10)
    pp.create_sgen(net, 1, 5.0, min_p_mw=0, max_p_mw=80, controllable=True)
    (row,) = pps.remedies(net, contingencies=[("line", 0)], redispatch=True, power_flow="ac").itertuples()
    assert row.cleared and not excess(after := replayed(net, row), "ac").any()
    assert 99.5 < after.res_line.loading_percent.max() <= 100
