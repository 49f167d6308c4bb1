"""The largest excess as objective, against enumeration."""

from dataclasses import replace

import numpy as np
import pytest
from scheduled import BOTH, Question, close_to, element, indices, network, random_case

import pp_switching as pps
from pp_switching.pipeline import read, read_options
from pp_switching.results.pricing import pricer_for


def excess(question, switched, branches=slice(None)):
    """(snapshots, branches) MW, each in its worst state."""
    p = np.column_stack([question.case.set_points(), np.ones(len(question.case.weights))])
    states = question._states(switched)
    return np.max([np.abs(p @ flows.T) - limits for flows, limits in states], axis=0)[:, branches]


def figures(question, switched):
    weights, passed = np.array(question.case.weights), excess(question, switched)
    return round(weights @ passed.max(axis=1), 6), weights @ passed.clip(0).sum(axis=1)


def asked(seed, room=0.0, snapshots=1):
    case = random_case(seed, ("tie", "shift")[: seed % 3], snapshots)
    case = replace(case, branches=tuple(replace(one, limit=one.limit + room) for one in case.branches))
    lost = (*case.n_1()[:4], (("unit", 2),))
    return Question(case, "overload", lost, rating=1.1)


def run(host, question, **options):
    keywords = question.options(host) | {"objective": "margin", "allow_new_overloads": False}
    return pps.run_ots(network(host, question), **keywords | options)


@pytest.mark.parametrize("host", BOTH)
@pytest.mark.parametrize(("seed", "room"), [(0, 0), (1, 0), (2, 0), (3, 150), (4, 150)])
@pytest.mark.parametrize(("budget", "method"), [(2, "auto"), (3, "auto"), (2, "exact")])
def test_margin_and_then_overload_equal_enumeration(host, seed, room, budget, method):
    question = asked(seed, room, 1 if host == "pandapower" else 2)
    result = run(host, question, max_open=budget, method=method)
    best = min(figures(question, switched) for switched in question.values(budget))
    assert (result.cost < 0) == bool(room)
    assert result.status == "optimal"
    assert (result.cost, result.overload) == close_to(best)
    assert figures(question, indices(result.opened + result.closed)) == close_to(best)
    assert result.base_cost == close_to(figures(question, ())[0])


def test_the_overload_decides_where_nothing_relieves_the_worst_branch():
    question = asked(1, 10)
    spur = question.case.with_unit(len(question.case.units) - 1, set_point=(-200.0,))
    question = replace(question, case=spur.with_branch(5, limit=1.0))
    result = run("pandapower", question, max_open=1)
    best = min(figures(question, switched) for switched in question.values(1))
    assert result.cost == close_to(result.base_cost)
    assert result.overload == close_to(best[1])
    assert result.overload < result.base_overload - 1
    assert "excess, MW" in repr(result)


def test_only_monitored_branches_count():
    question = asked(3, 150)
    named = [element("pandapower", question.case, ("branch", index)) for index in (0, 3)]
    result = run("pandapower", question, max_open=1, monitored=named)
    secure = [switched for switched in question.values(1) if excess(question, switched).max() <= 0]
    assert result.cost == close_to(min(excess(question, switched, [0, 3]).max() for switched in secure))


@pytest.mark.parametrize("room", [0, 150])
def test_a_split_is_found_as_the_milp_finds_it(room):
    options = {"max_open": 1, "splittable": "all"}
    scanned, proven = (run("pandapower", asked(3, room), **options, method=way) for way in ("auto", "exact"))
    assert (scanned.cost, scanned.overload) == close_to((proven.cost, proven.overload))


@pytest.mark.slow
def test_preventive_and_curative_shifts_together_keep_the_margin():
    case = random_case(1, ("shift",)).with_branch(7, shift=0.5)
    question = Question(case, "overload", tuple(case.n_1()[:3]), rating=3.0)
    net = network("pypsa", question)
    net.transformers[["phase_shift_min", "phase_shift_max"]] = -4.0, 4.0
    options = {"objective": "margin", "curative": 1, "max_open": 0, "switchable": [], "shiftable": "all"}
    result = pps.run_ots(net, **question.options("pypsa") | options, work_limit=300)

    def flows(shifts, lost=()):
        shifted = case
        for (_, index), degrees in (result.taps | shifts).items():
            shifted = shifted.with_branch(int(index), shift=np.squeeze(degrees))
        return np.abs(shifted.flows((), lost) @ np.append(case.set_points(), 1.0))

    passed = [flows({}) - case.limits]
    for lost in question.contingencies:
        rows = [row for row in result.curative.itertuples() if row.outage == element("pypsa", case, *lost)]
        passed.append(flows({}, lost) - question.rating * case.limits)
        passed.append(flows({row.element: row.setting for row in rows}, lost) - case.limits)
    assert len(result.curative)
    assert np.max(passed) == close_to(result.cost)
    assert np.max(passed, axis=0).clip(0).sum() == close_to(result.overload)


@pytest.mark.slow
def test_the_estimate_of_a_negative_margin_in_ac_is_a_lower_bound(monkeypatch):
    monkeypatch.setattr("pp_switching.opf.ac.fixed.FEW_OUTAGES", 0)
    question = asked(1, 150)
    net = network("pandapower", question)
    options = question.options("pandapower") | {"objective": "margin", "power_flow": "ac", "max_open": 1}
    result = pps.run_ots(net, **options)
    pricer = pricer_for(read(net, read_options(net, options)), result)
    assert result.opened
    assert pricer.estimate(pricer.topology_of(result)) <= result.cost < 0


@pytest.mark.slow
def test_in_ac_each_snapshot_gets_the_topology_that_it_would_get_alone():
    question, options = asked(3, 0, 2), {"max_open": 1, "power_flow": "ac"}
    result = run("pypsa", question, topology="per_snapshot", **options)
    alone = [run("pypsa", question, snapshots=[at], **options) for at in range(2)]
    assert result.cost < result.base_cost
    assert result.cost == pytest.approx(sum(one.cost for one in alone), abs=1e-3)
    assert result.overload == pytest.approx(sum(one.overload for one in alone), abs=1e-3)
