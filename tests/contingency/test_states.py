"""The update for an outage and further actions, against a new power flow of the grid that they leave."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_switching.contingency.actions import Equipment
from pp_switching.contingency.catalogue import Catalogue
from pp_switching.contingency.states import Goal, State
from pp_switching.pipeline import read, read_options


def plain_flows(grid, port_node, injection, lost):
    closed = grid.closed & ~np.isin(np.arange(len(grid.closed)), lost)
    incidence = np.eye(grid.node_count)[grid.from_node] - np.eye(grid.node_count)[grid.to_node]
    weight, power = grid.susceptance * closed, np.bincount(port_node, injection, grid.node_count)
    matrix = incidence.T @ (weight[:, None] * incidence)
    angle = np.linalg.lstsq(matrix, power + incidence.T @ (weight * grid.shift[0]))[0]
    return weight * (incidence @ angle - grid.shift[0])


@pytest.fixture(scope="module")
def offered():
    pytest.importorskip("pandapower")
    from operation.split_grids import add_range
    from scheduled import Question, network, random_case

    question = Question(case := random_case(3, ["shift", "tie"]), "overload")
    question = replace(question, contingencies=(*case.n_1()[:4], (("unit", 2),), (("bus", 4),)))
    net = add_range(network("pandapower", question), "Ratio")
    options = read_options(net, question.options("pandapower") | {"splittable": "all", "shiftable": "all"})
    declared = read(net, options).declared
    equipment = Equipment(declared.grid, 0, declared.schedule.port_node, declared.stations, declared.shifters)
    catalogue = Catalogue.of(equipment, declared.yard, declared.switchable, options, np.zeros((2, 99)))
    return catalogue, declared.contingencies, declared.schedule.injection(declared.set_point)[0]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_any_action_follows_any_other(offered, seed):
    (catalogue, contingencies, injection), random = offered, np.random.default_rng(seed)
    equipment, number = catalogue.linear.equipment, int(random.integers(len(contingencies)))
    intact, count = State.intact(catalogue, injection), len(equipment.grid.branches)
    state, actions = intact.after_outage(contingencies.by_snapshot[0], number), []
    goal = Goal(equipment.grid.limit[0], np.ones(count), equipment.grid.limit[0])
    for _ in range(3):
        ranked = list(state.ranked(goal, np.inf, np.ones(len(catalogue.places), dtype=int)))
        assert [one.overload for one in ranked] == sorted(one.overload for one in ranked)
        kind = random.choice(sorted({one.step[0].kind for one in ranked}))
        chosen = random.permutation([at for at, one in enumerate(ranked) if one.step[0].kind == kind])[0]
        state, actions = state.after([ranked[chosen].step]), [*actions, *ranked[chosen].step]
        flow = plain_flows(*equipment.switched(actions), state.injection, state.lost)
        assert state.flow == pytest.approx(flow, abs=1e-6)
        assert ranked[chosen].overload == pytest.approx(goal.judge(flow)[0], abs=1e-5)

    change = random.normal(0, 10, len(injection))
    other = State.intact(catalogue, injection + change - change.mean())
    after = other.after_outage(contingencies.by_snapshot[0], number)
    response, by_flow, by_shift, by_port, constant = state.low_rank()
    flow = plain_flows(*equipment.switched(actions), after.injection, state.lost)
    amounts = by_flow @ other.flow + by_shift @ equipment.grid.shift[0] + by_port @ other.injection + constant
    assert other.flow + amounts @ response == pytest.approx(flow, abs=1e-6)
