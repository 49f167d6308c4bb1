"""Splits and taps as `remedies`, against every split made by hand and against the host's power flow."""

import copy
import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest
from operation import small_grids
from operation.split_grids import add_range, double_busbar, set_taps
from operation.test_remedies import OTHERS, enumerated, named
from scheduled import HOSTS, Branch, Case, Question, Unit, close_to, element, network, random_case

import pp_switching as pps


def items_at(case, bus):
    branches = [("branch", k) for k, own in enumerate(case.branches) if bus in (own.start, own.end)]
    return branches + [("unit", i) for i, unit in enumerate(case.units) if bus in unit.ports]


def split(case, bus, moved):
    for kind, index in moved:
        own, change = (case.branches, case.with_branch) if kind == "branch" else (case.units, case.with_unit)
        ends = ("start", "end") if kind == "branch" else ("bus", "to")
        case = change(index, **{end: case.buses for end in ends if getattr(own[index], end) == bus})
    return replace(case, buses=case.buses + 1)


def overload_after(question, snapshot, lost, bus, moved):
    """inf where the split is not allowed after that loss."""
    case, after = question.case, split(question.case, bus, moved)
    (closed, live, _), (now_closed, now_live, _) = case.left((), lost), after.left((), lost)
    ends = [end for k in now_closed for end in (after.branches[k].start, after.branches[k].end)]
    if now_live != live | {case.buses} or min(ends.count(bus), ends.count(case.buses)) < 2:
        return np.inf
    if not question.new_bridges and after.bridges(now_closed) - case.bridges(closed):
        return np.inf
    flow = after.flows((), lost) @ np.append(case.set_points()[snapshot], 1.0)
    return (np.abs(flow) - question.rating * case.limits).clip(0).sum()


def best_split(question, snapshot, lost, bus):
    _, *items = items_at(question.case, bus)
    subsets = (own for size in range(2, len(items)) for own in itertools.combinations(items, size))
    return min((overload_after(question, snapshot, lost, bus, own) for own in subsets), default=np.inf)


def items_named(name, case, action):
    def whole(item):
        table, label = element(name, case, item)
        return table.split("_")[0] if table.startswith("trafo3w") else table, label

    return [item for item in items_at(case, int(action.bus)) if whole(item) in action.moved]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seed"),
    [("pandapower", seed) for seed in (0, 2)]
    + [("pypsa", 3)]
    + [(name, seed) for name in HOSTS for seed in range(4, 7)],
)
def test_splits_compete_with_openings_as_in_enumeration(name, seed):
    random = np.random.default_rng(seed)
    possible = ["shift", "tie", "coupler"] + ["weights", "trafo3w"] * (name == "pandapower")
    case = random_case(seed, [f for f in possible if random.random() < 0.6], 1 + (name == "pypsa"))
    outages = [lost for lost in case.n_1()[::2] if lost != (("branch", 9),)]
    question = Question(case, "overload", (*outages, *OTHERS), 1.1, new_bridges=seed % 3 > 0)
    options = question.options(name)
    del options["overload_cost"]
    net = network(name, question)
    few, many = (pps.remedies(net, top=top, splittable="all", **options) for top in (2, 99))
    assert (many["kind"] == "split").any()
    snapshot = len(case.weights) - 1
    for lost, (before, flips) in enumerated(question, snapshot).items():
        splits = [best_split(question, snapshot, lost, bus) for bus in range(5)]
        expected = sorted(mw for mw in [*flips.values(), *splits] if mw < before - 1e-6) or [before]
        for table, top in ((few, 2), (many, 99)):
            rows = table[[own == named(name, case, lost) for own in table["outage"]]]
            rows = rows[rows["snapshot"] == snapshot]
            assert rows["overload_after"].tolist() == close_to(expected[:top])
            for row in rows[rows["kind"] == "split"].itertuples():
                moved = items_named(name, case, row.action)
                mw = overload_after(question, snapshot, lost, int(row.action.bus), moved)
                assert row.overload_after == close_to(mw)


def test_a_large_station_is_searched_and_max_splits_holds():
    random, spokes = np.random.default_rng(0), range(1, 25)
    branches = [Branch(0, bus, random.uniform(4, 30), 22.0) for bus in spokes]
    branches += [Branch(bus, bus % 24 + 1, random.uniform(4, 30), 60.0) for bus in spokes]
    units = [Unit("gen", 1, (0.0,), 0.0, 999.0), *(Unit("load", bus, (-4.0,)) for bus in spokes)]
    question = Question(Case(25, tuple(branches), tuple(units)), "overload")
    net, options = network("pandapower", question), {"contingencies": [("line", 24)], "switchable": []}
    (row,) = pps.remedies(net, splittable=[0], **options).itertuples()
    moved, lost = set(items_named("pandapower", question.case, row.action)), (("branch", 24),)
    assert row.overload_after == close_to(overload_after(question, 0, lost, 0, moved))
    near = [overload_after(question, 0, lost, 0, moved ^ {item}) for item in items_at(question.case, 0)]
    assert row.overload_after < min(*near, row.overload) + 1e-5
    assert pps.remedies(net, splittable=[0], max_splits=0, **options)["action"].tolist() == [None]


def test_a_loop_without_reactance_is_refused():
    case = random_case(0)
    case = replace(case, branches=(*case.branches, *[Branch(1, 2, 0.0, np.inf)] * 2))
    with pytest.raises(pps.InputError, match="bus 2 lies in a loop"):
        pps.remedies(network("pandapower", Question(case)), splittable=[2])


def overload_in_host(host, case, net, lost):
    limits = np.array([branch.limit for branch in case.branches])
    return (np.abs(np.nan_to_num(host.flows(case, net, int(lost[1])))) - limits).clip(0).sum()


def test_the_switches_of_a_remedy_give_its_overload(pandapower_host):
    case = small_grids.random_case(1)
    net = pandapower_host.build(case)
    net.sgen["p_mw"] = 10.0
    table = pps.remedies(double_busbar(net, 2), splittable=[2], switchable=[]).dropna(subset="action")
    assert len(table) > 1
    for row in table.head(3).itertuples():
        switched = copy.deepcopy(net)
        for closed, switches in ((True, row.action.closed), (False, row.action.opened)):
            switched.switch.loc[[label for _, label in switches], "closed"] = closed
        assert row.overload_after == close_to(overload_in_host(pandapower_host, case, switched, row.outage))
        assert row.overload_after < row.overload


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Ideal", "Ratio"])
def test_the_best_tap_is_that_of_the_hosts_power_flow(pandapower_host, kind):
    case = small_grids.random_case(2, shift=1.0)
    net = add_range(pandapower_host.build(case), kind)
    net.sgen["p_mw"] = 1.0
    outages = [("line", 0), ("line", 2), ("trafo", 6)]
    table = pps.remedies(net, shiftable="all", switchable=[], contingencies=outages, allow_new_overloads=True)
    assert set(table["kind"]) == {"tap", None}
    for row in table.itertuples():
        left = {
            position: overload_in_host(pandapower_host, case, set_taps(net, position), row.outage)
            for position in sorted(range(-3, 4), key=abs)
        }
        best = min(left, key=lambda position: round(left[position], 6))
        assert row.action == ({("trafo", 6): best} if best else None)
        assert row.overload_after == close_to(left[best])


@pytest.mark.slow
def test_the_best_shift_is_the_least_that_leaves_the_least_overload(pypsa_host):
    case = small_grids.random_case(2, shift=1.0)
    net = add_range(pypsa_host.build(case))
    net.generators["p_set"] = [0.0, 30.0, 20.0, 20.0, 20.0, 20.0]
    table = pps.remedies(net, shiftable="all", switchable=[]).dropna(subset="action")
    limits, shifts = np.array([branch.limit for branch in case.branches]), np.linspace(-3, 3, 6001)
    assert len(table) > 2
    for row in table.iloc[[0, 1, -1]].itertuples():
        start, end = (pypsa_host.flows(case, set_taps(net, own), int(row.outage[1])) for own in (0.0, 1.0))
        left = (np.abs(start + np.outer(shifts, end - start)) - limits).clip(0).sum(axis=1)
        (shift,), best = row.action.values(), shifts[left < left.min() + 1e-6]
        assert shift == pytest.approx(best[np.abs(best - 1.0).argmin()], abs=1e-3)
        assert row.overload_after == close_to((np.abs(start + shift * (end - start)) - limits).clip(0).sum())


@pytest.mark.slow
def test_a_split_names_the_switches_that_it_takes_after_the_outage(tmp_path):
    """The lost line leaves its twin alone on a busbar, so one breaker does what five switches would."""
    pypowsybl = pytest.importorskip("pypowsybl")
    grid = pypowsybl.network.create_metrix_tutorial_six_buses_network()
    limit = {"side": "ONE", "name": "permanent", "type": "CURRENT", "acceptable_duration": -1}
    grid.create_loading_limits(element_id="S_SO_1", value=420.0, **limit)
    grid.save(tmp_path / "grid.xiidm")
    with warnings.catch_warnings(action="ignore"):
        net = pps.read_network(tmp_path / "grid.xiidm")
        table = pps.remedies(net, contingencies=["S_SO_2"], switchable=[], splittable="all", threads=1)
    splits = table[table["kind"] == "split"]
    assert {len(operations) for operations in splits["operations"]} > {1}
    for row in splits.itertuples():
        operated = [(one["table"], one["label"]) for one in row.operations]
        assert sorted(row.action.closed + row.action.opened) == sorted(operated)
        assert "switch" not in row.description
