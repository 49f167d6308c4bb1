"""The model that `build_model` returns, solved by linopy alone."""

import pytest
from scheduled import BOTH, Question, close_to, element, network, random_case

import pp_switching as pps

KINDS = {
    "priced cost": {"price": 150.0},
    "redispatch": {"objective": "redispatch", "price": 45.0},
    "overload": {"objective": "overload"},
}


@pytest.mark.slow
@pytest.mark.parametrize("host", BOTH)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_milp_equals_enumeration(host, kind, seed):
    features = ("prices", "shift", "tie", "coupler")[: 2 + seed % 3]
    case = random_case(seed, features, 1 if host == "pandapower" else 2)
    question = Question(case, new_bridges=seed % 2 == 1, **KINDS[kind])
    model = pps.build_model(network(host, question), max_open=2, **question.options(host)).model
    model.solve("highs", output_flag=False, mip_rel_gap=1e-9)
    assert model.objective.value == close_to(question.best(2))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_an_added_row_holds(kind):
    case = random_case(1, ["prices", "shift"])
    question = Question(case, contingencies=((("branch", 0),), (("unit", 2),)), rating=1.2, **KINDS[kind])
    values = question.values(1)
    (best,) = min(values, key=values.get)
    editable = pps.build_model(network("pandapower", question), max_open=1, **question.options("pandapower"))
    editable.model.add_constraints(editable.status(element("pandapower", case, ("branch", best))) == 1)
    assert editable.solve().cost == close_to(min(value for own, value in values.items() if best not in own))
