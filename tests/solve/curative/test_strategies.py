"""One preventive action, and one after each outage, against enumeration."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scheduled import BOTH, Question, by_branch, close_to, element, indices, network, random_case

import pp_switching as pps

TEMPORARY = 1.6


def asked(seed, objective="cost", price=500.0, snapshots=1):
    case = random_case(seed, ("prices", "shift", "tie")[: 1 + seed % 3], snapshots)
    lost = (case.n_1()[seed % 4], case.n_1()[-1 - seed % 3])
    return Question(case, objective, lost, TEMPORARY, price if objective in ("cost", "redispatch") else None)


def value(question, switched, actions):
    """`actions` has the branches to switch after each contingency."""
    case, states = question.case, question._states(switched)
    for lost, more in zip(question.contingencies, actions, strict=True):
        states.append((case.flows(set(switched) ^ set(more), lost), case.limits))
    if question.objective in ("cost", "redispatch"):
        return sum(
            w * question._least(states, p) for w, p in zip(case.weights, case.set_points(), strict=True)
        )
    p = np.column_stack([case.set_points(), np.ones(len(case.weights))])
    excess = np.max([np.abs(p @ flows.T) - limits for flows, limits in states], axis=0)
    return np.array(case.weights) @ (
        excess.max(1) if question.objective == "margin" else excess.clip(0).sum(1)
    )


def least(question, preventive, free):
    case, found = question.case, math.inf
    singles = [(), *((index,) for index in free)]
    for switched in filter(question.allows, singles if preventive else [()]):
        choices = [
            [
                more
                for more in singles
                if not (more and ("branch", *more) in lost)
                and not (more and lost[0][1] not in case.closed(switched))
                and case.left(set(switched) ^ set(more), lost)[1] >= case.left(switched, lost)[1]
            ]
            for lost in question.contingencies
        ]
        found = min(found, *(value(question, switched, actions) for actions in itertools.product(*choices)))
    return found


def keywords(host, question, free=range(10)):
    switchable = [
        element(host, question.case, ("branch", i)) for i in free if question.case.branches[i].closed
    ]
    return question.options(host) | {"curative": 1, "max_open": 1, "switchable": switchable, "mip_gap": 1e-7}


def actions_of(host, question, result):
    table = result.curative
    named = [element(host, question.case, lost) for (lost,) in question.contingencies]
    return [indices(table["element"][[outage == lost for outage in table["outage"]]]) for lost in named]


def check(host, question, free):
    options, best = keywords(host, question, free), least(question, True, free)
    if best == math.inf:
        with pytest.raises(pps.InfeasibleError):
            pps.run_ots(network(host, question), **options)
        return
    result = pps.run_ots(network(host, question), **options)
    switched, actions = indices(result.opened + result.closed), actions_of(host, question, result)
    assert result.status == "optimal"
    assert result.cost == close_to(best)
    assert value(question, switched, actions) == close_to(best)
    rows = [element(host, question.case, lost) for (lost,) in question.contingencies]
    for outage, worth in zip(result.curative["outage"], result.curative["worth"], strict=True):
        without = [() if lost == outage else more for lost, more in zip(rows, actions, strict=True)]
        assert worth > 1e-6 or question.objective == "margin"  # there it may only lower the overload
        assert worth == pytest.approx(
            (value(question, switched, without) - best) / sum(question.case.weights), rel=1e-4
        )


@pytest.mark.parametrize("host", BOTH)
@pytest.mark.parametrize("objective", ["overload", "margin"])
@pytest.mark.parametrize("seed", range(4))
def test_at_a_fixed_dispatch(host, objective, seed):
    check(host, asked(seed, objective, snapshots=1 if host == "pandapower" else 2), range(10))


@pytest.mark.slow
@pytest.mark.parametrize("host", BOTH)
@pytest.mark.parametrize(
    ("objective", "seed", "price"),
    [("cost", 0, 500), ("cost", 2, 500), ("redispatch", 1, 500), ("cost", 5, None), ("cost", 8, None)],
)
def test_with_a_dispatch(host, objective, seed, price):
    check(host, asked(seed, objective, price, 1 if host == "pandapower" else 2), (0, 2, 3, 6, 7, 9))


@pytest.mark.parametrize("host", BOTH)
@pytest.mark.parametrize("seed", [0, 2])
def test_prices_are_finite_differences_and_the_books_close(host, seed):
    question = asked(seed)
    case, result = question.case, pps.run_ots(network(host, question), **keywords(host, question))
    strategy, step = (indices(result.opened + result.closed), actions_of(host, question, result)), 1e-3
    assert any(strategy[1])
    for index in case.where("load"):
        bus, (p,) = case.units[index].bus, case.units[index].set_point
        less, more = (
            value(replace(question, case=case.with_unit(index, set_point=(p + change,))), *strategy)
            for change in (step, -step)
        )
        price = result.data["lmp"].to_numpy()[0, bus]
        assert (result.cost - less) / step - 1e-2 <= price <= (more - result.cost) / step + 1e-2
    books = result.settlement
    received = books[["generation_revenue", "congestion_rent", "storage_revenue", "link_revenue"]]
    assert books["load_payment"] == close_to(received.sum())
    assert set(result.binding_outages["stage"]) <= {"before", "after"}
    for index in np.flatnonzero(np.isfinite(case.limits)):
        tighter, wider = (
            value(
                replace(question, case=case.with_branch(index, limit=case.limits[index] + change)), *strategy
            )
            for change in (-step, step)
        )
        price = by_branch(host, case, result, "flowgate_price")[0, index]
        assert (result.cost - wider) / step - 1e-2 <= price <= (tighter - result.cost) / step + 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(("objective", "seed"), [("cost", 0), ("cost", 2), ("overload", 1), ("margin", 2)])
def test_the_model_holds_the_curative_actions(objective, seed):
    question, free = asked(seed, objective), (0, 2, 3, 6, 7, 9)
    options = keywords("pandapower", question, free)
    model = pps.build_model(
        network("pandapower", question),
        **{k: v for k, v in options.items() if k not in ("threads", "mip_gap")},
    )
    model.model.solve("highs", output_flag=False, mip_rel_gap=0)
    assert model.model.objective.value == pytest.approx(least(question, True, free), rel=1e-5)
