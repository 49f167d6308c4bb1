"""Writes answers.json. It is the truth about a release, so run it on no other code:

PYTHONPATH=RELEASE:tests python tests/released/record.py
"""

import json
from pathlib import Path

from released.problems import PROBLEMS, answer, solve

import pp_switching as pps

HERE = Path(__file__).resolve().parent
OTHER_SEEDS = range(2, 7)


def record_answers():
    answers = {name: answer(solve(name)) for name in PROBLEMS}
    for name, found in answers.items():
        if found["status"] != "optimal":
            others = [answer(solve(name, seed=seed)) for seed in OTHER_SEEDS]
            found["objectives_of_other_seeds"] = [each["cost"] + each["switching_cost"] for each in others]
            found["least_bound"] = min(each["bound"] for each in [found, *others])
    (HERE / "answers.json").write_text(json.dumps(answers, indent=1) + "\n")


if __name__ == "__main__":
    assert Path(pps.__file__).resolve().parents[1] != HERE.parents[1], "Put the release on PYTHONPATH."
    record_answers()
