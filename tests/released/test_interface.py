"""All that release 0.1.1 made public is still there. Additions are allowed."""

import importlib
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from released import interface
from released.networks import mesh, weak_lines

import pp_switching as pps

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface.json").read_text())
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


def test_import_paths():
    for path in RELEASED["paths"]:
        found, name = interface.find(path), path.split(":")[1]
        if name in RELEASED["__all__"]["pp_switching"]:
            assert found is getattr(pps, name), path
    for module, names in RELEASED["__all__"].items():
        assert set(names) <= set(importlib.import_module(module).__all__)


def test_paths_are_attributes_after_a_bare_import():
    """In a new process, as importing a module anywhere makes it an attribute of its package."""
    paths = [path.replace(":", ".") for path in RELEASED["paths"] if not path.startswith("pp_switching.cli")]
    # Last come those whose imports could hide a missing attribute.
    paths.sort(key=lambda path: any(part in path for part in ("series", "studies", "report")))
    home = Path(pps.__file__).parents[1]
    code = "\n".join(["import pp_switching", *paths])
    run = subprocess.run([sys.executable, "-c", code], cwd=home, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("path", RELEASED["parameters"])
def test_parameters(path):
    then, now = RELEASED["parameters"][path], interface.parameters(interface.find(path))
    positional = [name for name in then if then[name].startswith("POSITIONAL")]
    assert list(now)[: len(positional)] == positional
    for name, described in then.items():
        kind, default = described.split(" ", 1)
        if kind.startswith("VAR"):
            assert described in now.values()
        elif default == interface.REQUIRED:
            assert now[name].startswith(kind), name
        else:
            assert now[name] == described, name
    for name in now.keys() - then.keys():
        assert now[name].startswith("VAR") or not now[name].endswith(interface.REQUIRED), name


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


@pytest.mark.parametrize("host", ["pandapower", "pypsa"])
def test_attributes_keys_and_columns(host):
    now = getattr(interface, f"of_{host}")()
    lost = {title: set(names) - set(now.get(title, ())) for title, names in RELEASED[host].items()}
    assert {title: names for title, names in lost.items() if names} == {}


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


def test_a_pickled_result_opens():
    result = pickle.loads((HERE.parent / "stored" / "result_0.1.1.pickle").read_bytes())
    assert isinstance(result, pps.Result)
    for name in RELEASED["pandapower"]["result attributes"]:
        assert hasattr(result, name), name
    assert (result.status, result.opened, result.closed) == ("optimal", [("line", 1), ("line", 3)], [])
    assert result.cost == pytest.approx(200 * 10.0)  # the cheap plant serves both loads
    assert "2,000.00" in repr(result)


def test_a_pickled_result_can_be_checked_and_applied():
    net = weak_lines()
    result = pickle.loads((HERE.parent / "stored" / "result_0.1.1.pickle").read_bytes())
    assert not pps.check_ac(net, result).passed
    pps.apply(net, result)
    assert net.line.in_service.tolist() == [True, False, True, False]
