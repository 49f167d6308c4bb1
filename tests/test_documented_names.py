"""The names, defaults and flags that the manual shows exist as it shows them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from released.networks import mesh, weak_lines

import pp_switching as pps
from pp_switching.cli import main

ROOT = Path(__file__).parents[1]
MANUAL = "\n".join(page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")])
DEFAULTS = {
    **dict.fromkeys(["max_open", "exact_open", "switchable", "closable", "contingencies", "start"]),
    **dict.fromkeys(["angle_limit", "angle_diff_limit", "reclose_angle_limit", "network_angle_limits"]),
    **dict.fromkeys(["work_limit", "threads", "solver_options", "progress", "snapshots"]),
    **dict.fromkeys(["extra_functionality", "max_changes", "initial_open"]),
    **dict.fromkeys(["transmission_losses", "multi_investment_periods", "linearized_unit_commitment"], False),
    "switching_cost": 0,
    "emergency_rating": 1.0,
    "ac_check": False,
    "method": "auto",
    "step": 1,
    "time_limit": 60,
    "mip_gap": 1e-4,
    "seed": 0,
    "solver_name": "highs",
    "topology": "shared",
    "change_cost": 0,
    "min_duration": 1,
}


def test_every_dotted_name_is_there_after_a_bare_import():
    """In a new process, as importing a module anywhere makes it an attribute of its package."""
    headed = re.findall(r"^::: (\S+)\.(\w+)$", MANUAL, re.MULTILINE)
    names = set(re.findall(r"(?<![\w./])pps(?:\.\w+)+", MANUAL)) | {f"pps.{name}" for name in pps.__all__}
    names |= {
        "pps.adapters.files.read_table",
        "pps.result.Result",
        "pps.errors.InputError",
        "pps.api.run_ots",
    }
    assert headed and "pps.report.write_report" in names
    # Last come those whose imports could hide a missing attribute.
    ordered = sorted(names, key=lambda name: any(part in name for part in ("series", "studies", "report")))
    lines = ["import pp_switching as pps", *ordered, *(f"from {home} import {name}" for home, name in headed)]
    run = subprocess.run([sys.executable, "-c", "\n".join(lines)], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_every_flag_of_the_manual_is_a_flag_of_a_command(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    overview = capsys.readouterr().out
    for command in re.findall(r"^ {4}(\w+)", overview, re.MULTILINE):
        with pytest.raises(SystemExit):
            main([command, "--help"])
    flag = re.compile(r"(?<![\w-])--[a-z][a-z-]*[a-z]")
    documented = set(flag.findall((ROOT / "docs" / "command-line.md").read_text("utf-8")))
    assert "--max-open" in documented
    assert documented <= set(flag.findall(overview + capsys.readouterr().out))


def test_errors_are_caught_as_before():
    for error in (pps.InputError, pps.InfeasibleError, pps.NoSolutionError):
        assert issubclass(error, pps.SwitchingError)
    assert issubclass(pps.InputError, ValueError)
    assert issubclass(pps.SwitchingWarning, UserWarning)


@pytest.mark.parametrize("network", [weak_lines, lambda: mesh(side=2)], ids=["pandapower", "pypsa"])
def test_options_and_their_defaults(network):
    """A result records the options that differ from the defaults."""
    assert pps.run_ots(network(), **DEFAULTS).stats["options"] == {}
    assert pps.run_ots(network(), **DEFAULTS | {"seed": 1}).stats["options"] == {"seed": 1}


def test_names_in_the_model_of_a_pandapower_net():
    net = weak_lines()
    net.poly_cost = net.poly_cost[net.poly_cost.et != "ext_grid"]
    pytest.importorskip("pandapower").create_pwl_cost(net, 0, "ext_grid", [[0, 50, 10], [50, 500, 12]])
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, 500.0
    built = pps.build_model(net)
    variables, constraints = built.model.variables, built.model.constraints
    for name, dimension, label in [
        ("ots_status", "branch", "line 1"),
        ("flow", "branch", "line 1"),
        ("p", "unit", "sgen 1"),
        ("p_segment", "segment", "ext_grid 0 #1"),
    ]:
        assert variables[name].dims == (dimension,)
        assert label in variables[name].indexes[dimension]
    assert variables["ots_angle"].dims == ("step", "node")
    assert constraints["balance"].labels.dims == ("node",)
    assert "segment_sum" in constraints
    built.model.add_constraints(built.status(("line", 1)) == 1)
    assert built.solve().opened == [("line", 3)]


@pytest.mark.parametrize(("topology", "over"), [("shared", {"branch"}), ("per_snapshot", {"step", "branch"})])
def test_names_in_the_model_of_a_pypsa_network(topology, over):
    model = pps.build_model(mesh(2, side=2), topology=topology).model
    assert set(model["ots_status"].dims) == over
    assert "Line l0_1" in model["ots_status"].indexes["branch"]
    assert model["ots_angle"].dims == ("step", "node")
    assert {"Generator-p", "Line-s"} <= set(model.variables)
    assert "Kirchhoff-Voltage-Law" not in model.constraints
