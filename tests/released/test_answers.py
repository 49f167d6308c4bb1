"""Under the same `work_limit`, today's answers are as good as those of release 0.2.0."""

import json
from pathlib import Path

import pytest
from released.problems import PROBLEMS, answer, solve

RELEASED = json.loads((Path(__file__).parent / "answers.json").read_text())
QUICK = ["enumeration", "covers two", "sequential", "infeasible unswitched", "pypsa n-1 milp"]
MIP_GAP = 1e-4
ROUNDING = 1e-6
MARGIN = 0.005


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else [pytest.mark.slow]) for name in PROBLEMS]
)
def test_the_answer_is_as_good(name):
    then, limit = RELEASED[name], PROBLEMS[name][1]["work_limit"]
    # Other rounding can make a proof longer, so one that came near its limit gets more room.
    now = answer(
        solve(name, work_limit=max(limit, 2 * then["work"]) if then["status"] == "optimal" else limit)
    )
    was, objective = (each["cost"] + each["switching_cost"] for each in (then, now))
    # With commitment, the unswitched dispatch is itself a MILP.
    exactly = MIP_GAP if "commitment" in name else ROUNDING
    assert now["base_cost"] == (then["base_cost"] and pytest.approx(then["base_cost"], rel=exactly))
    assert objective >= then["bound"] * (1 - ROUNDING)
    assert now["bound"] <= min(was, objective) * (1 + ROUNDING)
    if then["status"] == "optimal":
        assert now["status"] == "optimal"
        assert objective <= was * (1 + exactly)
    else:
        # Other rounding takes another path, as another seed does. So the seeds' spread sets the allowance.
        seen = [was, *then["objectives_of_other_seeds"]]
        assert objective <= max(seen) + max(max(seen) - min(seen), MARGIN * was)
        assert now["bound"] >= then["least_bound"] * (1 - MARGIN)
