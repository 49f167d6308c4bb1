"""Which parts of the package may know which."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pp_switching

ROOT = Path(pp_switching.__file__).parent
HOSTS = ["pandapower", "pypsa"]
FOLDERS = [path.name for path in ROOT.iterdir() if (path / "__init__.py").exists()]


def own(*names):
    return [f"pp_switching.{name}" for name in names]


FORBIDDEN = {
    **dict.fromkeys(["grid", "options", "result", "errors"], own(*FOLDERS) + HOSTS),
    "adapters": own("solve", "studies", "report"),
    "network": HOSTS + own(*set(FOLDERS) - {"network"}),
    "formulation": HOSTS + own("adapters", "solve"),
    "solve": HOSTS + own("adapters"),
    "market": [*HOSTS, "highspy", *own("solve")],
    "api": HOSTS + own("studies", "report"),
    **dict.fromkeys(["model", "assemble"], HOSTS + own("studies", "report")),
    **dict.fromkeys(["studies", "report", "cli", "cases"], ("highspy", *own("solve", "formulation"))),
}


def imported_by(path):
    """Inside functions too."""
    package = ".".join(path.parent.relative_to(ROOT.parent).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("part", FORBIDDEN)
def test_a_part_keeps_to_its_layer(part):
    files = [*ROOT.glob(f"{part}.py"), *ROOT.glob(f"{part}/**/*.py")]
    assert files
    breaches = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in files
        for name in imported_by(path)
        if f"{name}.".startswith(tuple(f"{forbidden}." for forbidden in FORBIDDEN[part]))
    ]
    assert breaches == []


def test_importing_the_package_loads_no_host():
    script = f"import sys, pp_switching; sys.exit(any(name in sys.modules for name in {HOSTS}))"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT.parent, check=False).returncode == 0
