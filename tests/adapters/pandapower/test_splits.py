"""Splits and couplers, against pandapower's own power flow and OPF."""

import copy
import itertools
import math

import numpy as np
import pandas as pd
import pytest
from adapters.pandapower.nets import KV, add_line, add_trafo, assert_same_net, dc_opf, pp, zoo
from adapters.pandapower.stations import (
    BAYS,
    HUB,
    assert_tables_confirmed,
    hub,
    power_flow,
    split_by_hand,
    station,
)
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_switching as pps
from pp_switching.adapters.pandapower import previous_topology
from pp_switching.core.options import Options

ONLY_SPLITS = {"switchable": [], "splittable": "all"}
MOVED = [("line", 1), ("line", 2), ("load", 0), ("gen", 0)]
SPLIT = [{"bus": HUB, "moved": MOVED}]
LAYOUTS = ["bus", "double", "spare", "ring", "breaker and a half"]


def subsets(items):
    return [list(own) for size in range(len(items) + 1) for own in itertools.combinations(items, size)]


@pytest.fixture(scope="module")
def costs():
    """rundcopp's for each split of the hub, by what leaves line 0."""
    found = {}
    for lines, units in itertools.product(subsets(BAYS[1:4])[1:], subsets(BAYS[4:])):
        try:
            found[frozenset([*lines, *units])] = dc_opf(split_by_hand([*lines, *units])).res_cost
        except pp.OPFNotConverged:
            found[frozenset([*lines, *units])] = math.inf
    return found


def is_possible(layout, moved):
    """A ring parts into two arcs. With switches, a busbar may have one line if it has a unit too."""
    if len(moved & set(BAYS[:4])) != 2 and (layout == "bus" or len(moved) in (1, len(BAYS) - 1)):
        return False
    ring = [BAYS[at] in moved for at in (0, 4, 2, 1, 5, 3)]
    return layout != "ring" or (ring != np.roll(ring, 1)).sum() == 2


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_best_split_is_found_and_made(layout, costs):
    net = station(layout)
    before = copy.deepcopy(net)
    result = pps.run_ots(net, **ONLY_SPLITS)
    assert result.cost < result.base_cost - 1
    if layout != "breaker and a half":
        assert result.cost == pytest.approx(min(costs[own] for own in costs if is_possible(layout, own)))
    assert_same_net(
        {key: net[key] for key in before},
        before,
        ["OPF_converged", *(k for k in net if k.startswith("res_"))],
    )
    replay = assert_tables_confirmed(net, result)
    assert len(replay.bus) == len(net.bus) + (layout == "bus")
    assert net.res_switch.closed.tolist() == replay.switch.closed[net.switch.index].tolist()
    assert dc_opf(replay).res_cost == pytest.approx(result.cost)

    (split,) = result.splits
    coupler = split.opened[-1][1] if split.opened else replay.switch.index[-1]
    assert replay.switch.type[coupler] == "CB"
    replay.switch.loc[coupler, "closed"] = True
    before.gen["p_mw"] = replay.gen.p_mw
    np.testing.assert_allclose(power_flow(replay).res_line.p_from_mw, power_flow(before).res_line.p_from_mw)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["double", "ring"])
def test_the_milp_has_the_splits_that_the_switches_allow(layout, costs):
    result = pps.run_ots(station(layout), method="exact", switchable=[], splittable=[HUB], threads=1)
    least = min(costs[moved] for moved in costs if is_possible(layout, moved))
    assert (result.cost, result.bound) == pytest.approx((least, least), rel=1e-4)


def test_both_busbars_are_in_the_tables():
    net, by_hand = hub(), dc_opf(split_by_hand(MOVED))
    pps.evaluate(net, splits=SPLIT)
    assert net.res_busbar[["bus", "busbar"]].to_numpy().tolist() == [[HUB, 1], [HUB, 2]]
    columns = ["va_degree", "lam_p", "p_mw"]
    np.testing.assert_allclose(net.res_busbar[columns], by_hand.res_bus.loc[[HUB, 5], columns], atol=1e-3)
    np.testing.assert_allclose(net.res_bus[columns], by_hand.res_bus[columns][:5], atol=1e-3)
    assert net.res_line.from_busbar.tolist() == [1, 2, 2, 1, 0, 0, 0, 0]
    assert net.res_load.busbar.tolist() == net.res_gen.busbar.tolist() == [2, 0, 0]
    assert net.res_load.payment[0] == pytest.approx(35 * by_hand.res_bus.lam_p[5], rel=1e-4)
    assert net.res_switching.splits[0] == 1
    pps.evaluate(net)
    assert net.res_busbar.empty and "busbar" not in net.res_load


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_the_tables_survive_a_file(suffix, tmp_path):
    net = station("double")
    result = pps.evaluate(net, splits=SPLIT)
    pps.write_network(net, tmp_path / f"net.{suffix}")
    loaded = pps.read_network(tmp_path / f"net.{suffix}")
    for table in ("res_busbar", "res_bus", "res_line", "res_switch", "res_switching"):
        pd.testing.assert_frame_equal(loaded[table], net[table], check_index_type=False)
    assert previous_topology(loaded, Options(splittable="all")) == result.splits
    assert previous_topology(loaded, Options(splittable=[3])) == previous_topology(loaded) == []


def test_a_new_bus_takes_along_what_belongs_to_its_elements():
    net = hub()
    idle = [("shunt", pp.create_shunt(net, HUB, 5.0)), ("line", add_line(net, HUB, 2))]
    idle.append(("svc", pp.create_svc(net, HUB, 1.0, -10.0, 1.0, 90.0, controllable=False)))
    pp.create_switch(net, 2, idle[1][1], "l", closed=False)
    here, far = (pp.create_switch(net, bus, 1, "l") for bus in (HUB, 2))
    pp.create_measurement(net, "p", "line", 1.0, 0.1, 1, side=HUB)
    pp.create_measurement(net, "p", "line", 1.0, 0.1, 0, side=HUB)
    net.bus["owner"] = list("vwxyz")
    result = pps.evaluate(net, splits=[{"bus": HUB, "moved": MOVED + idle}])
    replay = assert_tables_confirmed(net, result)
    assert [replay.shunt.bus[0], replay.svc.bus[0], replay.line.from_bus[idle[1][1]]] == [5, 5, 5]
    assert replay.switch.bus[[here, far]].tolist() == [5, 2]
    assert replay.measurement.side.tolist() == [5, HUB]
    assert replay.bus.drop(columns="name").loc[5].equals(net.bus.drop(columns="name").loc[HUB])
    for table in ("bus", "line", "switch", "load"):
        assert replay[table].dtypes.equals(net[table].dtypes)


@pytest.mark.filterwarnings("ignore::pp_switching.errors.SwitchingWarning")
def test_every_kind_of_element_can_move():
    net = zoo()
    add_line(net, 2, 0, 30.0, index=50)
    pp.create_switch(net, 2, 4, "t3")
    net.line["max_i_ka"] *= 2
    moved = [("trafo3w", 4), ("impedance", 3), ("line", 50), ("xward", 0), ("gen", 0)]
    result = pps.evaluate(net, splits=[{"bus": 2, "moved": moved}])
    replay = assert_tables_confirmed(net, result)
    assert replay.trafo3w.hv_bus[4] == replay.switch.bus.iloc[-2] == 31
    assert net.res_trafo3w.hv_busbar[4] == net.res_impedance.to_busbar[3] == 2


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["bus", "spare"])
def test_applying_twice_and_checking_afterwards(layout):
    net = station(layout)
    result = pps.run_ots(net, **ONLY_SPLITS)
    before = pps.check_ac(net, result)
    pps.apply(net, result)
    once = copy.deepcopy(net)
    pps.apply(net, result)
    assert_same_net(net, once)
    pd.testing.assert_frame_equal(pps.check_ac(net, result).summary, before.summary)
    pp.runpp(net, numba=False)
    assert before.summary.losses["switched"] == pytest.approx(net.res_line.pl_mw.sum())


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["bus", "double"])
def test_a_refusal_changes_nothing(layout):
    net = station(layout)
    result = pps.evaluate(net, splits=SPLIT)
    net.line.loc[5, "length_km"] = 2.0
    before = copy.deepcopy(net)
    with pytest.raises(pps.InputError, match="line 5 has another reactance"):
        pps.apply(net, result)
    assert_same_net(net, before)


def test_the_voltage_of_a_new_busbar_counts():
    net = hub()
    net.load.loc[0, "q_mvar"], net.bus.loc[HUB, "min_vm_pu"] = 40.0, 0.995
    moved = [("line", 1), ("line", 2), ("load", 0)]
    result = pps.evaluate(net, splits=[{"bus": HUB, "moved": moved}])
    violations = pps.check_ac(net, result).violations.query("kind == 'undervoltage'")
    pps.apply(net, result)
    pp.runpp(net, numba=False)
    (row,) = violations.to_dict("records")
    assert (row["element"], row["change"]) == (("busbar", HUB), "new")
    assert (row["unswitched"], row["switched"]) == pytest.approx((1.0, net.res_bus.vm_pu[5]))


def test_a_spare_busbar_with_something_on_it_stays_dead():
    net = station("spare")
    pp.create_shunt(net, 5, 10.0)
    with pytest.raises(pps.InputError, match="bus 0 cannot be split"):
        pps.run_ots(net, switchable=[], splittable=[HUB])


def test_a_shunt_on_a_busbar_is_not_stranded():
    net = station("breaker and a half")
    pp.create_shunt(net, 5, 10.0)
    result = pps.run_ots(net, **ONLY_SPLITS)
    assert result.splits and not np.isnan(assert_tables_confirmed(net, result).res_bus.va_degree[5])


@pytest.mark.slow
@pytest.mark.parametrize("z_ohm", [0.0, 4.0])
def test_closing_a_coupler(z_ohm):
    net = split_by_hand([("line", 2), ("line", 3), ("load", 0)])
    coupler = ("switch", pp.create_switch(net, HUB, 5, "b", closed=False, z_ohm=z_ohm, index=7))
    result = pps.evaluate(net, closed=[coupler])
    assert result.closed == [coupler] and net.res_switch.closed[7] and not net.switch.closed[7]
    replay = assert_tables_confirmed(net, result)
    assert replay.switch.closed[7]
    into_second = net.res_line.p_from_mw[[2, 3]].sum() + 35.0
    assert net.res_switch.p_from_mw[7] == pytest.approx(into_second)
    assert previous_topology(net, Options(closable=[coupler])) == [coupler]
    pd.testing.assert_frame_equal(pps.check_ac(replay, result).summary, pps.check_ac(net, result).summary)

    best = pps.run_ots(net, switchable=[], closable=[coupler], start="previous")
    assert best.cost == pytest.approx(min(dc_opf(net).res_cost, result.cost))
    assert_tables_confirmed(net, best)


def test_a_coupler_moves_with_a_split():
    net = hub()
    add_trafo(net, 4, beside := pp.create_bus(net, KV))
    coupler = ("switch", pp.create_switch(net, beside, HUB, "b", closed=False))
    result = pps.evaluate(net, closed=[coupler], splits=[{"bus": HUB, "moved": [*MOVED, coupler]}])
    replay = assert_tables_confirmed(net, result)
    assert replay.switch.element.tolist() == [6, 6] and replay.switch.closed.tolist() == [True, False]
    assert pps.check_ac(replay, result).converged


@pytest.mark.parametrize(
    ("label", "message"),
    [
        (0, "closed already"),
        (2, "joined by closed switches"),
        (13, "Name its line 0"),
        (99, "not in net.switch"),
    ],
)
def test_switches_that_cannot_be_closed(label, message):
    net = station("double")
    pp.create_switch(net, 1, 0, "l")
    with pytest.raises(pps.InputError, match=message):
        pps.run_ots(net, closable=[("switch", label)])


def test_time_series_start_from_the_last_split():
    net, demand = station("double"), [75.0, 0.0, 80.0]
    profile = DFData(pd.DataFrame({"demand": demand}))
    ConstControl(net, "load", "p_mw", [1], profile_name=["demand"], data_source=profile)
    log = OutputWriter(net, output_path=None, log_variables=[])
    log.log_variable("res_line", "from_busbar")
    log.log_variable("res_switching", "cost", index=[0])
    run_timeseries(net, range(3), run=pps.run_ots, start="previous", verbose=False, **ONLY_SPLITS)
    assert (log.output["res_line.from_busbar"] == 2).any(axis=1).tolist() == [True, False, True]
    alone = hub()
    alone.load.loc[1, "p_mw"] = demand[2]
    assert log.output["res_switching.cost"][0][2] == pytest.approx(pps.run_ots(alone, **ONLY_SPLITS).cost)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_simbench_is_relieved_by_switches_alone():
    net = pytest.importorskip("simbench").get_simbench_net("1-EHV-mixed--0-sw")
    del net["profiles"]
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 70.0

    def overload(solved):
        line, trafo = solved.line, solved.trafo
        rating = (
            line.max_i_ka * line.df * line.parallel * math.sqrt(3) * solved.bus.vn_kv[line.from_bus].values
        )
        flows = np.r_[solved.res_line.p_from_mw, solved.res_trafo.p_hv_mw]
        return np.maximum(abs(flows) - 0.7 * np.r_[rating, trafo.sn_mva * trafo.df * trafo.parallel], 0).sum()

    result = pps.run_ots(net, objective="overload", max_open=3, method="search", work_limit=60, **ONLY_SPLITS)
    assert result.base_overload == pytest.approx(overload(power_flow(net)))
    replay = assert_tables_confirmed(net, result)
    assert (
        result.overload == pytest.approx(overload(replay)) and result.overload < 0.99 * result.base_overload
    )
    assert replay.bus.equals(net.bus) and replay.line.equals(net.line)
