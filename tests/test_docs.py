"""The manual's Python blocks run as they stand, page by page, and print what the guides show.

So do those of release 0.2.0 that the manual no longer has, as users' programs follow them.
"""

import importlib.util
import re
import warnings
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
GUIDES = ROOT / "docs" / "guides"
RELEASED = ROOT / "tests" / "released" / "manual"
# A Python block, and the text block that follows it at once. In a guide, that is its output.
BLOCK = re.compile(
    r"(?<!<!-- no-test -->\n)^```python\n(.*?)^```\n?(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL
)
DECIMAL = re.compile(r"(-?\d[\d,]*\.\d+)")
NEEDS = {
    "pandapower": r"import pandapower|pps\.cases|\.m[\"']|pypowsybl",
    "pypsa": r"import pypsa",
    "pypowsybl": r"pypowsybl|\.(xiidm|uct|raw)[\"']",
    "casadi": r"power_flow=[\"']ac|reoptimize=True",
}
PAGES = [
    pytest.param(page, marks=pytest.mark.slow if page.parent in (GUIDES.parent, RELEASED) else ())
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(RELEASED.glob("*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


def agree(shown, printed):
    """Words and whole numbers must be equal. Spacing is free, and a last decimal may be off by one."""
    ours, theirs = (DECIMAL.split(text) for text in (shown, printed))
    if [part.split() for part in ours[::2]] != [part.split() for part in theirs[::2]]:
        return False
    return all(
        abs(float(our.replace(",", "")) - float(their.replace(",", ""))) < 1.5 * 0.1 ** len(our.split(".")[1])
        for our, their in zip(ours[1::2], theirs[1::2], strict=True)
    )


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("line 7    cost 1,839.36  gap -0.0%\n", True),
        ("line 7 cost 1,839.38 gap 0.0%", False),
        ("line 7 cost -1,839.35 gap 0.0%", False),
        ("line 8 cost 1,839.35 gap 0.0%", False),
        ("line 7 cost 1,839.35", False),
        ("", False),
    ],
)
def test_output_may_differ_only_in_spacing_and_last_digits(printed, expected):
    assert agree("line 7 cost 1,839.35 gap 0.0%", printed) is expected


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    blocks = BLOCK.findall(page.read_text("utf-8"))
    for package, sign in NEEDS.items():
        if any(re.search(sign, code) for code, _ in blocks) and importlib.util.find_spec(package) is None:
            pytest.skip(f"{page.name} needs {package}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setenv("COLUMNS", "200")  # pandas drops the columns that do not fit the terminal
    names = {"__name__": "__main__"}
    for code, shown in blocks:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        if page.parent == GUIDES:
            assert agree(shown, printed), f"{page.name} shows\n{shown}\nbut the code prints\n{printed}"
    assert any(getattr(value, "__name__", "").startswith("pp_switching") for value in names.values())
