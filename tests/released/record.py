"""Wrote the records of this folder. They are the truth about release 0.1.1, so run it on no other code:

PYTHONPATH=RELEASE:tests python tests/released/record.py
"""

import json
import pickle
import re
import tempfile
from pathlib import Path

from released import interface
from released.networks import weak_lines
from released.problems import PROBLEMS, answer, solve
from released.test_command_line import SAMPLE, sample_command
from released.test_manual import BLOCK

import pp_switching as pps
from pp_switching.cli import main

HERE = Path(__file__).parent
RELEASE = Path(pps.__file__).parents[1]
CLASSES = ["api:EditableModel", "result:Result", "series:SeriesResult", "studies:Study"]
OTHER_SEEDS = range(2, 7)


def write(name, content):
    (HERE / name).write_text(json.dumps(content, indent=1) + "\n")


def public_paths():
    named = re.findall(r"^::: (\S+)\.(\w+)$", (RELEASE / "docs/api.md").read_text(), re.MULTILINE)
    paths = {f"{module}:{name}" for module, name in named} | {"pp_switching.adapters.files:read_table"}
    for module in (pps, pps.studies, pps.report, pps.series, pps.operation):
        paths |= {f"{module.__name__}:{name}" for name in module.__all__}
    for path in (f"pp_switching.{each}" for each in CLASSES):
        paths |= {f"{path}.{name}" for name in vars(interface.find(path)) if not name.startswith("_")}
    return sorted(paths | {"pp_switching:__version__", "pp_switching.cli:main"})


def record_interface():
    found = {path: interface.find(path) for path in public_paths()}
    # Users are handed the other classes, and do not construct them.
    called = {
        path: thing
        for path, thing in found.items()
        if callable(thing) and (thing is pps.Result or not isinstance(thing, type))
    }
    content = {
        "paths": list(found),
        "__all__": {module.__name__: module.__all__ for module in (pps, pps.studies, pps.report)},
        "parameters": {path: interface.parameters(thing) for path, thing in called.items()},
        "flags": {command: interface.flags(command) for command in interface.COMMANDS},
        "pandapower": interface.of_pandapower(),
        "pypsa": interface.of_pypsa(),
    }
    write("interface.json", content)


def record_manual():
    for page in [RELEASE / "README.md", *RELEASE.glob("docs/*.md")]:
        if code := "\n".join(BLOCK.findall(page.read_text("utf-8"))):
            (HERE / "manual" / f"{page.stem}.txt").write_text(code, "utf-8")


def record_stored():
    with tempfile.TemporaryDirectory() as folder:
        assert main([*sample_command(Path(folder)), "--json", str(SAMPLE), "--overwrite"]) == 0
    (SAMPLE.parent / "result_0.1.1.pickle").write_bytes(pickle.dumps(pps.run_ots(weak_lines()), protocol=4))


def record_answers():
    answers = {name: answer(solve(name)) for name in PROBLEMS}
    for name, found in answers.items():
        if found["status"] != "optimal":
            others = [answer(solve(name, seed=seed)) for seed in OTHER_SEEDS]
            found["objectives_of_other_seeds"] = [each["cost"] + each["switching_cost"] for each in others]
            found["least_bound"] = min(each["bound"] for each in [found, *others])
    write("answers.json", answers)


if __name__ == "__main__":
    assert (RELEASE / "pp_switching/solve/walker.py").exists(), "Put release 0.1.1 on PYTHONPATH."
    record_interface()
    record_manual()
    record_stored()
    record_answers()
