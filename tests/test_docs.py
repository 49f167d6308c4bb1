"""The manual's Python blocks run as they stand, page by page."""

import importlib.util
import re
import warnings
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"(?<!<!-- no-test -->\n)^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
NEEDS = {"pandapower": r"import pandapower|pps\.cases|\.m[\"']", "pypsa": r"import pypsa"}
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    code = "\n".join(BLOCK.findall(page.read_text("utf-8")))
    for host, sign in NEEDS.items():
        if re.search(sign, code) and importlib.util.find_spec(host) is None:
            pytest.skip(f"{page.name} needs {host}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "__main__"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exec(compile(code, page.name, "exec"), names)
    assert any(getattr(value, "__name__", "").startswith("pp_switching") for value in names.values())
