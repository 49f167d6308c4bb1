"""The checks and the plan of a result with splits and taps, against grids that are split by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scheduled
from operation.small_grids import Branch, Case, cost_of, is_connected, outages_of, random_case
from operation.split_grids import add_range, double_busbar, is_pypsa, split_by_hand
from operation.test_remedies import OTHERS, named
from operation.test_split_remedies import items_at, split
from scheduled import BOTH, Question, close_to

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings("ignore:n.optimize")


def with_tap(net, case, position):
    """In pandapower an ideal tap adds a degree for each position."""
    return case.with_branch(6, shift=position + (0 if is_pypsa(net) else 1.5))


def at_dispatch(host, case, result):
    """The host's network of the case, with the generators at the result's power."""
    net, power = host.build(case), result.data["power"].to_numpy()[0][result.data["kind"] == "generator"]
    if is_pypsa(net):
        net.generators["p_set"] = power
    else:
        net.sgen["p_mw"] = power[1:]
    return net


def limits_of(case):
    return np.array([branch.limit for branch in case.branches])


def given(host, case):
    """An opening, a split that moves a generator and a load, and a tap."""
    units = (
        [("Generator", "g3"), ("Load", "2")]
        if host.element(case, 0)[0] == "Line"
        else [("sgen", 2), ("load", 2)]
    )
    at_bus = [k for k, branch in enumerate(case.branches) if 2 in (branch.start, branch.end)]
    moved = [*units, *(host.element(case, k) for k in at_bus[1:3])]
    return {"splits": [{"bus": units[1][1], "moved": moved}], "taps": {host.element(case, 6): -2}}


@pytest.mark.slow
def test_the_security_check_is_that_of_the_grid_split_by_hand(host):
    case = random_case(1, shift=1.5)
    net, actions = add_range(host.build(case)), given(host, case)
    result = pps.evaluate(net, **actions, overload_cost=500.0)
    check = pps.check_security(net, result)
    switched = with_tap(net, split_by_hand(case, actions["splits"][0]), -2)
    cutting = [lost for lost in outages_of(case) if not is_connected(switched, case.closed - {lost})]
    assert [int(label) for _, label in check.new_bridges] == cutting != []
    for side, own, priced in (
        ("switched", switched, result),
        ("unswitched", case, pps.evaluate(host.build(case), overload_cost=500.0)),
    ):
        by_hand, expected = at_dispatch(host, own, priced), {}
        for lost in set(outages_of(case)) - set(cutting):
            loading = 100 * np.abs(host.flows(own, by_hand, lost)) / limits_of(case)
            expected |= {(lost, at): loading[at] for at in np.flatnonzero(loading > 100.1).tolist()}
        rows = check.violations[check.violations[side] > 100.1].itertuples()
        assert {(int(row.outage[1]), int(row.branch[1])): getattr(row, side) for row in rows} == close_to(
            expected
        )
        assert expected
    pps.apply(net, result)
    pd.testing.assert_frame_equal(pps.check_security(net, result).violations, check.violations)


@pytest.mark.parametrize("name", BOTH)
def test_units_buses_and_groups_are_lost_from_a_split_grid(name):
    case = scheduled.random_case(4, ["shift"] + ["weights"] * (name == "pandapower"))
    bus = max((1, 3, 4), key=lambda bus: sum(kind == "branch" for kind, _ in items_at(case, bus)))
    branches, units = (
        [item for item in items_at(case, bus) if item[0] == kind] for kind in ("branch", "unit")
    )
    moved = [*branches[1:3], *units[:2]]
    switched = split(case, bus, moved)
    (away,) = (item for item in branches[1:3] if item not in items_at(case, 2))
    isolating = [tuple(branches[1:3]), (("bus", 2), away)]
    others = [*OTHERS, *((unit,) for unit in units[:2]), (("bus", bus),), (branches[0], units[0]), *isolating]
    question = Question(case, "overload", tuple(dict.fromkeys(others)))
    net = scheduled.network(name, question)
    label = scheduled.element(name, case, ("bus", bus))[1]
    splits = [(label, [scheduled.element(name, case, item) for item in moved])]
    result = pps.evaluate(net, splits=splits, objective="overload")
    check = pps.check_security(net, result, question.options(name)["contingencies"])
    p, expected, cutting = np.append(case.set_points()[0], 1.0), {}, set()
    for lost in question.contingencies:
        both = (*lost, ("bus", case.buses)) if ("bus", bus) in lost else lost
        live = case.left((), lost)[1]
        if switched.left((), both)[1] != live | ({case.buses} if bus in live else set()):
            cutting.add(named(name, case, lost))
            continue
        loading = 100 * np.abs(switched.flows((), both) @ p) / case.limits
        for index in np.flatnonzero(loading > 100.1).tolist():
            expected[named(name, case, lost), scheduled.element(name, case, ("branch", index))] = loading[
                index
            ]
    assert set(check.new_bridges) == cutting >= {named(name, case, lost) for lost in isolating}
    rows = check.violations[check.violations["switched"] > 100.1].itertuples()
    assert {(row.outage, row.branch): row.switched for row in rows} == close_to(expected)
    assert named(name, case, (("bus", bus),)) in {outage for outage, _ in expected}


@pytest.mark.slow
@pytest.mark.both_hosts
def test_each_step_of_a_plan_has_the_figures_of_its_own_grid(host):
    case = random_case(1, shift=1.5)
    case = replace(case, generators=[(bus, 2 * most, cost) for bus, most, cost in case.generators])
    net, actions = add_range(host.build(case)), given(host, case)
    result = pps.evaluate(net, [host.element(case, 10)], **actions)
    pps.apply(net, result)
    plan = pps.switching_plan(net, result)
    assert sorted(plan.steps["action"]) == ["open", "split", "tap"]
    assert plan.steps["step"].tolist() == [1, 2, 3]
    before = pps.evaluate(host.build(case))
    by_unit = before.data["power"].to_series().droplevel(0)
    for row in plan.steps.itertuples():
        if row.action == "split":
            case = split_by_hand(case, actions["splits"][0])
        elif row.action == "tap":
            case = with_tap(net, case, row.position)
        else:
            case = case.with_branch(10, closed=False)
        assert row.cost == close_to(cost_of(case, case.closed))
        assert row.savings == close_to(1 - row.cost / before.cost)
        moves = plan.redispatch[plan.redispatch["step"] == row.step]
        for column in ("loading_before_redispatch", "loading"):
            reached = replace(before, data=before.data.assign(power=(("snapshot", "unit"), [by_unit])))
            by_hand = at_dispatch(host, case, reached)
            flows = np.nan_to_num(host.flows(case, by_hand))
            assert getattr(row, column) == close_to(100 * np.abs(flows / limits_of(case)).max())
            by_unit[["{} {}".format(*unit) for unit in moves["unit"]]] = moves["power"].to_numpy()
        if row.action == "split":
            assert row.angle == close_to(abs(angles(host, by_hand)[[2, -1]] @ [1, -1]))


@pytest.mark.slow
def test_a_plan_for_one_snapshot_moves_the_shift_of_that_snapshot_alone(pypsa_host):
    case = shifted_pair(40)
    net = add_range(pypsa_host.build(case))
    net.set_snapshots([0, 1])
    net.loads_t["p_set"] = pd.DataFrame({"1": [200.0, 100.0]}, net.snapshots)
    result = pps.run_ots(net, shiftable="all", switchable=[], topology="per_snapshot")
    shifts = [-3.0, -np.degrees(20 / 1000)]  # the second lets the shifter carry 20 MW more than the line
    assert pps.switching_plan(net, result).steps["position"].item() == close_to(shifts)
    plan = pps.switching_plan(net, result, snapshot=1)
    (row,) = plan.steps.itertuples()
    assert (row.position, row.redispatch) == close_to((shifts[1], 20.0))
    assert row.savings == close_to(1 - result.cost / (result.cost + 20 * (50 - 10)))


def angles(host, net):
    """Degrees."""
    if is_pypsa(net):
        return np.degrees(net.buses_t.v_ang.iloc[0].to_numpy())
    host.module.rundcpp(net, numba=False)
    return net.res_bus["va_degree"].to_numpy()


def test_the_switches_of_a_plan_keep_the_station_whole_until_the_breaker_opens(pandapower_host):
    case = random_case(1, shift=1.5)
    net = double_busbar(pandapower_host.build(case), 2)
    result = pps.evaluate(net, splits=given(pandapower_host, case)["splits"], overload_cost=500.0)
    (switches,) = pps.switching_plan(net, result).steps["switches"]
    net.sgen["p_mw"] = result.data["power"].sel(unit=[f"sgen {label}" for label in net.sgen.index])[0].values
    whole = pandapower_host.flows(case, net)
    for verb, (_, label) in switches:
        assert pandapower_host.flows(case, net) == close_to(whole)
        net.switch.at[label, "closed"] = verb == "close"
    assert net.switch.at[label, "type"] == "CB"
    ids = ["{} {}".format(*pandapower_host.element(case, k)) for k in range(len(case.branches))]
    assert pandapower_host.flows(case, net) == close_to(result.data["flow"].sel(branch=ids)[0].values)


@pytest.mark.slow
def test_the_ac_check_is_that_of_the_grid_split_by_hand(host):
    case = replace(random_case(1, shift=1.5), resistance=0.1, reactive={2: 25.0}, least_voltage=0.999)
    net, actions = add_range(host.build(case)), given(host, case)
    result = pps.evaluate(net, **actions, overload_cost=500.0)
    check = pps.check_ac(net, result)
    switched = replace(with_tap(net, split_by_hand(case, actions["splits"][0]), -2), reactive={6: 25.0})
    was, now = (
        host.ac(own, at_dispatch(host, own, priced))[0]
        for own, priced in ((case, pps.evaluate(host.build(case), overload_cost=500.0)), (switched, result))
    )
    assert check.summary["min_voltage"].tolist() == close_to([was.min(), now.min()])
    (row,) = (row for row in check.violations.itertuples() if row.element[0] == "busbar")
    assert (row.unswitched, row.switched) == close_to((was[2], now[6]))
    pps.apply(net, result)
    pd.testing.assert_frame_equal(pps.check_ac(net, result).summary, check.summary)


def test_a_spare_busbar_is_compared_with_its_station(pandapower_host):
    case = replace(random_case(1, shift=1.5), resistance=0.1)
    net = double_busbar(pandapower_host.build(case), 2)
    net.switch.at[0, "closed"], net.bus["min_vm_pu"] = False, 1.1
    result = pps.evaluate(net, splits=given(pandapower_host, case)["splits"], overload_cost=500.0)
    was = pps.check_ac(net, result).violations.set_index("element")["unswitched"]
    assert was[[("bus", 6)]].item() == was[[("bus", 2)]].item()


def shifted_pair(limit):
    """A weak line beside a shifter. The more that takes, the more the cheap generator can deliver."""
    branches = [Branch(0, 1, 10, limit), Branch(0, 1, 10, 500, shift=1e-9)]
    return Case([0.0, 200.0], [(0, 400, 10), (1, 400, 50)], branches, reactive={1: 20.0})


@pytest.mark.slow
def test_the_ac_check_steps_a_tap_back_until_it_passes(pandapower_host):
    case = shifted_pair(40)
    net, voltage = add_range(pandapower_host.build(case)), {}
    for position in range(-3, 1):
        own = case.with_branch(1, shift=position or 1e-9)
        by_hand = at_dispatch(pandapower_host, own, pps.evaluate(pandapower_host.build(own)))
        voltage[position] = pandapower_host.ac(own, by_hand)[0][1]
    net.bus["min_vm_pu"] = (voltage[-3] + voltage[-2]) / 2
    result = pps.run_ots(net, shiftable="all", switchable=[], ac_check={"loading_tolerance": 50})
    assert result.taps == {("trafo", 1): -2}
    assert (result.cost, result.base_cost) == close_to(
        (cost_of(case.with_branch(1, shift=-2), case.closed), cost_of(case, case.closed))
    )
    assert [own["taps"] for own in result.stats["ac_check"]["rejected"]] == [[[["trafo", 1], [-3]]]]


@pytest.mark.slow
@pytest.mark.parametrize(("least_voltage", "shift"), [(0.0, -3.0), (0.9875, 0.0)])
def test_a_continuous_shift_stays_as_it_stands_unless_its_move_passes(pypsa_host, least_voltage, shift):
    case = replace(shifted_pair(40), least_voltage=least_voltage)
    net = add_range(pypsa_host.build(case))
    result = pps.run_ots(net, shiftable="all", switchable=[], ac_check={"loading_tolerance": 50})
    assert list(result.taps.values()) == close_to([shift])
    assert result.cost == close_to(cost_of(case.with_branch(1, shift=shift), case.closed))
    assert result.base_cost == close_to(cost_of(case, case.closed))
    assert len(result.stats["ac_check"]["rejected"]) == (not shift)


@pytest.mark.slow
def test_the_ac_check_falls_back_to_the_cheapest_split_that_passes(pandapower_host):
    case = replace(random_case(1, chords=3), reactive=dict.fromkeys(range(6), 12.0))
    net, options = pandapower_host.build(case), {"splittable": [2], "switchable": []}
    best = pps.run_ots(net, **options)
    lowest = pps.check_ac(net, best).summary["min_voltage"]
    net.bus["min_vm_pu"] = lowest["switched"] + 1e-4
    result = pps.run_ots(net, **options, ac_check={"loading_tolerance": 500})
    assert best.cost < result.cost < result.base_cost
    own = split_by_hand(case, *result.splits)
    if ("load", 2) in result.splits[0].moved:
        own = replace(own, reactive=case.reactive | {2: 0.0, 6: 12.0})
    assert result.cost == close_to(cost_of(own, own.closed))
    assert pandapower_host.ac(own, at_dispatch(pandapower_host, own, result))[0].min() > lowest["switched"]
    assert result.stats["ac_check"]["rejected"][0]["splits"][0]["bus"] == 2


def test_ftrs_refuse_taps(pandapower_host):
    case = random_case(1, shift=1.5)
    net = add_range(pandapower_host.build(case))
    with pytest.raises(pps.InputError, match=r"FTRs do not work .* taps"):
        pps.studies.ftrs(pps.evaluate(net, taps=given(pandapower_host, case)["taps"], overload_cost=500.0))
    with pytest.raises(pps.InputError, match=r"FTRs do not work .* shiftable"):
        pps.studies.ftrs(net, shiftable="all")
