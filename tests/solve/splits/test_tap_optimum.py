"""Whole taps beside openings, against enumeration with the textbook's formulas for a phase shifter."""

import cmath
import itertools
import math
from dataclasses import replace

import pytest
from scheduled import Question, close_to, element, indices, network, random_case

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")
SHIFTERS, SWITCHABLE = (6, 8), (0, 7)
OBJECTIVES = {"cost": {"price": 150.0}, "overload": {"objective": "overload"}}


def tapped(case, kind, positions):
    """An ideal shifter turns by 0.5 degrees a step. A cross regulator adds 1 % at 60 degrees."""
    for index, position in zip(SHIFTERS, positions, strict=True):
        ratio, branch = cmath.rect(1, math.radians(0.5 * position)), case.branches[index]
        if kind == "Ratio":
            ratio = 1 + cmath.rect(0.01 * position, math.radians(60))
        case = case.with_branch(
            index, ohm=branch.ohm * abs(ratio), shift=branch.shift + math.degrees(cmath.phase(ratio))
        )
    return case


def posed(kind, objective, outages, seed, reach):
    case = random_case(seed).with_branch(6, shift=0.2).with_branch(8, shift=-0.1)
    question = Question(case, contingencies=tuple(case.n_1()) * outages, rating=1.2, **OBJECTIVES[objective])
    net = network("pandapower", question)
    steps = (
        {"tap_step_degree": 0.5} if kind == "Ideal" else {"tap_step_degree": 60.0, "tap_step_percent": 1.0}
    )
    net.trafo = net.trafo.assign(
        tap_side="hv",
        tap_changer_type=kind,
        tap_neutral=0.0,
        tap_pos=0.0,
        tap_min=-reach,
        tap_max=reach,
        **steps,
    )
    switchable = [element("pandapower", case, ("branch", index)) for index in SWITCHABLE]
    return question, net, question.options("pandapower") | {"shiftable": "all", "switchable": switchable}


def values(question, kind, reach, budget):
    return {
        (positions, opened): replace(question, case=tapped(question.case, kind, positions)).value(opened)
        for positions in itertools.product(range(-reach, reach + 1), repeat=2)
        for opened in [(), *zip(SWITCHABLE * budget)]
        if question.allows(opened)
    }


def assert_equals_enumeration(kind, objective, outages, seed, reach, budget, methods):
    question, net, options = posed(kind, objective, outages, seed, reach)
    known = values(question, kind, reach, budget)
    best = min(known.values())
    for method in methods:
        result = pps.run_ots(net, max_open=budget, method=method, mip_gap=1e-7, time_limit=None, **options)
        positions, opened = tuple(result.taps["trafo", index] for index in SHIFTERS), indices(result.opened)
        assert (result.cost, known[positions, opened]) == (close_to(best), close_to(best)), method
        assert result.base_cost == close_to(known[(0, 0), ()])
        assert result.bound <= best + 1e-5
        assert result.status == "optimal" or method == "search"
        equal = [own for (own, others), value in known.items() if others == opened and value < best + 1e-7]
        assert sum(map(abs, positions)) == min(sum(map(abs, own)) for own in equal)
        assert result.frontier["cost"][0] == close_to(min(v for (_, own), v in known.items() if not own))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "objective", "outages"), [("Ideal", "cost", False), ("Ratio", "overload", True)]
)
def test_the_taps_equal_enumeration(kind, objective, outages):
    assert_equals_enumeration(kind, objective, outages, 0, 3, 1, ["search", "exact"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "objective", "outages", "budget"),
    list(itertools.product(["Ideal", "Ratio"], OBJECTIVES, [False, True], [0, 1])),
)
def test_wider_ranges_equal_enumeration(kind, objective, outages, budget):
    assert_equals_enumeration(kind, objective, outages, 1 + budget, 6, budget, ["auto", "search", "exact"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Ideal", "Ratio"])
def test_the_linopy_model_solved_directly_sets_the_taps(kind):
    question, net, options = posed(kind, "overload", False, 0, 3)
    model = pps.build_model(net, max_open=1, **options).model
    model.solve("highs", output_flag=False, mip_rel_gap=0.0, mip_feasibility_tolerance=1e-9)
    assert model.objective.value == close_to(min(values(question, kind, 3, 1).values()))


@pytest.mark.slow
@pytest.mark.parametrize("limit", [{"reclose_angle_limit": 0.02}, {"angle_diff_limit": 0.06}])
def test_the_bound_holds_for_taps_under_limits_on_angles(limit):
    _, net, options = posed("Ratio", "cost", False, 0, 2)
    options |= {"max_open": 1, **limit}
    tried, proven = pps.run_ots(net, **options), pps.run_ots(net, method="exact", **options)
    assert tried.status == "optimal"  # so few topologies are all tried
    assert proven.bound <= tried.cost + 1e-5 < tried.base_cost


def test_evaluate_holds_the_given_taps_and_chooses_the_others():
    question, net, options = posed("Ratio", "overload", False, 0, 3)
    del options["switchable"]
    result = pps.evaluate(net, taps={("trafo", 6): 2}, **options)
    assert result.taps["trafo", 6] == 2
    assert result.cost == close_to(
        min(v for (own, _), v in values(question, "Ratio", 3, 0).items() if own[0] == 2)
    )
    with pytest.raises(pps.InputError, match="trafo 6 has no tap position 4"):
        pps.evaluate(net, taps={("trafo", 6): 4}, **options)
