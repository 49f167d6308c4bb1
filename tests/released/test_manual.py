"""The programs of release 0.1.1's manual run as they stood. `manual` has the Python blocks of each page."""

import re
import warnings
from pathlib import Path

import pytest

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
BLOCK = re.compile(r"(?<!<!-- no-test -->\n)^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
NEEDS = {"pandapower": r"import pandapower|pps\.cases|\.m[\"']", "pypsa": r"import pypsa"}
LONG = {"figures", "pandapower", "time-series"}


def is_in_todays_manual(program):
    page = ROOT / ("" if program.stem == "README" else "docs") / f"{program.stem}.md"
    return page.exists() and "\n".join(BLOCK.findall(page.read_text("utf-8"))) == program.read_text("utf-8")


def programs():
    """The default run leaves out the long ones, and those that the test of today's manual runs anyway."""
    for program in sorted(HERE.glob("manual/*.txt")):
        slow = program.stem in LONG or is_in_todays_manual(program)
        yield pytest.param(program, id=program.stem, marks=[pytest.mark.slow] if slow else [])


@pytest.mark.parametrize("program", list(programs()))
def test_a_released_program_runs(program, tmp_path, monkeypatch):
    code = program.read_text("utf-8")
    for host, sign in NEEDS.items():
        if re.search(sign, code):
            pytest.importorskip(host)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "__main__"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exec(compile(code, program.name, "exec"), names)
    assert any(getattr(value, "__name__", "").startswith("pp_switching") for value in names.values())
