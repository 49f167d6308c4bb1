"""Which parts of the package may know which."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pp_switching

ROOT = Path(pp_switching.__file__).parent
HOSTS = ["pandapower", "pypsa"]
FOLDERS = [path.name for path in ROOT.iterdir() if (path / "__init__.py").exists()]


TYPES = ["errors", "core", "migrations", "result"]
BELOW_OPF = [*TYPES, "runtime", "network", "contingency", "formulation"]
BELOW_RESULTS = [*BELOW_OPF, "opf", "screening", "search", "proof", "solve", "market", "adapters"]
NO_SOLVER = [*TYPES, "runtime", "network", "contingency", "adapters", "market", "results", "pipeline"]
# The table of docs/architecture.md: what each part may import besides itself.
ALLOWED = {
    "errors": [],
    "core": ["errors"],
    "migrations": ["errors", "core"],
    "result": ["errors", "core", "migrations"],
    "runtime": TYPES,
    "network": TYPES,
    "adapters": [*TYPES, "runtime", "network", *HOSTS],
    "contingency": [*TYPES, "network"],
    "formulation": [*TYPES, "network", "contingency"],
    "opf": [*BELOW_OPF, "highspy"],
    "screening": [*BELOW_OPF, "opf", "highspy"],
    "search": [*TYPES, "runtime"],
    "proof": [*BELOW_OPF, "opf", "screening", "highspy"],
    "solve": [*BELOW_OPF, "opf", "screening", "search", "proof"],
    "market": [*TYPES, "network", "contingency"],
    "results": BELOW_RESULTS,
    "pipeline": [*BELOW_RESULTS, "results"],
    "holding": [*TYPES, "adapters", "results", "pipeline"],
    "api": [*TYPES, "runtime", "adapters", "formulation", "pipeline", "holding"],
    "operation": NO_SOLVER,
    "series": [*NO_SOLVER, "holding", "operation"],
    "studies": [*NO_SOLVER, "api", "series"],
    "report": [*NO_SOLVER, "api", "operation", "series", "studies"],
    "cli": [*NO_SOLVER, "api", "operation", "series", "studies", "report", "cases"],
    "cases": [*TYPES, "pandapower"],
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


def part_of(name):
    """A part of the package, a library that only some parts may use, or None."""
    first, second = [*name.split("."), ""][:2]
    if first == "pp_switching":
        return second if second in ALLOWED else None
    return first if first in [*HOSTS, "highspy"] else None


@pytest.mark.parametrize("part", ALLOWED)
def test_a_part_keeps_to_its_layer(part):
    files = [*ROOT.glob(f"{part}.py"), *ROOT.glob(f"{part}/**/*.py")]
    assert files
    breaches = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in files
        for name in imported_by(path)
        if part_of(name) not in [None, part, *ALLOWED[part]]
    ]
    assert breaches == []


@pytest.mark.slow
def test_no_imports_form_a_circle():
    modules = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.rglob("*.py")
    }
    needs = {
        module: {name if name in modules else name.rpartition(".")[0] for name in imported_by(path)}
        for module, path in modules.items()
        if module != "pp_switching"  # which only hands out the names of its parts
    }
    order = list(TopologicalSorter(needs).static_order())  # raises at a circle
    assert order.index("pp_switching.core.topology") < order.index("pp_switching.pipeline")


def test_every_part_has_a_rule_and_a_row_in_the_manual():
    parts = {*FOLDERS, *(path.stem for path in ROOT.glob("[!_]*.py"))}
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
    first_cells = " ".join(line.split("|")[1] for line in page.splitlines() if line.startswith("| `"))
    assert parts == set(ALLOWED) == set(re.findall(r"`(\w+)(?:\.py|/)`", first_cells))


@pytest.mark.slow
def test_no_module_imports_a_private_name_of_another():
    private = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in ROOT.rglob("*.py")
        for name in imported_by(path)
        if re.match(r"pp_switching.*\._[a-z]", name, re.IGNORECASE)
    ]
    assert private == []


@pytest.mark.parametrize(("host", "other"), [HOSTS, HOSTS[::-1]])
def test_an_adapter_needs_only_its_own_host(host, other):
    names = {name for path in (ROOT / "adapters" / host).rglob("*.py") for name in imported_by(path)}
    assert any(name.partition(".")[0] == host for name in names)
    assert [name for name in names if other in name.split(".")] == []


@pytest.mark.slow
def test_every_public_name_is_listed_and_needs_no_extra():
    script = f"""
import sys
sys.modules.update(dict.fromkeys({[*HOSTS, "distributed", "dask", "openpyxl", "xlsxwriter"]}))
import pp_switching as pps
assert set(pps.__all__) <= set(dir(pps))
assert pps.series.SeriesResult
from pp_switching import *
check_ac, check_security, switching_plan, run_series, load_series, studies.sweep, report.write_report
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT.parent, check=True)


@pytest.mark.slow
def test_importing_the_package_loads_no_host():
    script = f"import sys, pp_switching; sys.exit(any(name in sys.modules for name in {HOSTS}))"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT.parent, check=False).returncode == 0
