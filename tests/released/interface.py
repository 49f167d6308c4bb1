"""What a program can see of the package, as plain data to compare with the release's."""

import contextlib
import importlib
import inspect
import io
import re

import pandas as pd
from released.networks import mesh, weak_lines

import pp_switching as pps
from pp_switching.cli import main

COMMANDS = ["demo", "solve", "study", "series"]
REQUIRED = "required"


def find(path):
    """`module:name`, or `module:class.member`, as an import statement finds it."""
    module, names = path.split(":")
    found = importlib.import_module(module)
    for name in names.split("."):
        found = getattr(found, name)
    return found


def parameters(function):
    """The kind and the default of each, by name and in order."""
    return {
        name: f"{each.kind.name} {REQUIRED if each.default is each.empty else repr(each.default)}"
        for name, each in inspect.signature(function).parameters.items()
    }


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return re.findall(r"^  (?:-\w, )?(--[\w-]+)", text.getvalue(), re.MULTILINE)


def _attributes(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def _keys(stats):
    return [key for key in stats if key != "user_constraints"]  # the package's own note, and in no manual


def _variables(data):
    return [f"{name}({', '.join(variable.dims)})" for name, variable in data.variables.items()]


def _labels(table):
    return [*table.columns, *(f"index {name}" for name in table.index.names if name)]


def _of_result(title, result):
    return {
        f"{title} attributes": _attributes(result),
        f"{title} stats": _keys(result.stats),
        f"{title} history": _labels(pd.DataFrame(result.stats["history"])),
        f"{title} candidates": _labels(pd.DataFrame(result.stats["candidates"])),
        f"{title} settlement": list(result.settlement.index),
        f"{title} data": _variables(result.data),
        f"{title} binding_outages": _labels(result.binding_outages),
    }


def _of_tables(title, thing, *tables):
    found = {f"{title} {name}": _labels(getattr(thing, name)) for name in tables}
    return found | {f"{title} attributes": _attributes(thing)}


def _of_series(series):
    return _of_tables("series", series, "table", "failed", "ranking") | {"series frames": list(series.frames)}


def of_pandapower():
    net = weak_lines()
    sequential = pps.run_ots(net, method="sequential")
    checked = pps.run_ots(net, ac_check=True)
    secure = pps.run_ots(net, contingencies="n-1", emergency_rating=1.2)
    result = pps.run_ots(net)
    tables = ["switching", "bus", "line", "ext_grid", "sgen", "load"]
    ac, security = pps.check_ac(net, result), pps.check_security(net, result)
    study = pps.studies.sweep(net, range(2))
    rights = pps.studies.ftrs(study, pd.DataFrame({"source": [0], "sink": [1], "mw": [10.0]}))
    return {
        **_of_result("result", result),
        **_of_result("secure result", secure),
        "sequential stats": _keys(sequential.stats),
        "sequential steps": _labels(pd.DataFrame(sequential.stats["steps"])),
        "ac_check stats": list(checked.stats["ac_check"]),
        "ac_check rejected": list(checked.stats["ac_check"]["rejected"][0]),
        **{f"res_{name}": list(net[f"res_{name}"].columns) for name in tables},
        **_of_tables("check_ac", ac, "summary", "violations"),
        "check_ac summary rows": list(ac.summary.index),
        **_of_tables("check_security", security, "summary", "violations"),
        "check_security summary rows": list(security.summary.index),
        **_of_tables("plan", pps.switching_plan(net, result), "steps", "redispatch"),
        "study attributes": _attributes(study),
        "study cases": study.cases,
        "study data": _variables(study.data),
        **{f"study table {name}": _labels(rights.table(name)) for name in rights.tables},
        **_of_series(pps.run_series(net, {"load.scaling": pd.Series([1.0, 0.9])}, executor=1)),
    }


def of_pypsa():
    n = mesh(2, storage=True, commitment=True, side=3)
    series = pps.run_series(n, window=2, max_open=0, executor=1)
    result = pps.run_ots(n, switchable=[("Line", "l0_1")])
    tables = ["buses_t", "lines_t", "generators_t", "storage_units_t", "loads_t"]
    return {
        **_of_result("result", result),
        **_of_series(series),
        "meta": list(n.meta["switching"]),
        **{name: [key for key, table in getattr(n, name).items() if not table.empty] for name in tables},
    }
