"""Problems that between them take every path through the solver."""

import math
from functools import partial

from released.networks import case, ieee118, ieee118_with_lines_out, mesh, weak_lines

import pp_switching as pps

OUT = [131, 135, 20, 60]
PER_SNAPSHOT = {"topology": "per_snapshot", "work_limit": 300}
PROBLEMS = {
    "enumeration": (partial(case, "case5"), {"work_limit": 500}),
    "unrestricted search": (ieee118, {"method": "search", "work_limit": 500}),
    "unrestricted auto": (ieee118, {"work_limit": 200, "seed": 1}),
    "covers one": (ieee118, {"max_open": 1, "work_limit": 2000}),
    "covers two": (ieee118, {"max_open": 2, "work_limit": 3000}),
    "sequential": (ieee118, {"method": "sequential", "max_open": 3, "work_limit": 1500}),
    "angle_limit": (ieee118, {"angle_limit": 0.6, "max_open": 3, "method": "search", "work_limit": 150}),
    "quadratic": (partial(case, "case30", 0.75), {"max_open": 2, "work_limit": 1500}),
    "quadratic milp": (partial(case, "case30", 0.72), {"method": "exact", "max_open": 1, "work_limit": 1500}),
    "n-1": (
        partial(ieee118, 0.9),
        {
            "contingencies": "n-1-meshed",
            "emergency_rating": 1.5,
            "max_open": 3,
            "method": "search",
            "work_limit": 100,
        },
    ),
    "closable": (
        partial(ieee118_with_lines_out, OUT),
        {"closable": [("line", line) for line in OUT], "max_open": 3, "method": "search", "work_limit": 200},
    ),
    "switching_cost": (ieee118, {"switching_cost": 25.0, "method": "search", "work_limit": 300}),
    "infeasible unswitched": (partial(ieee118, 1.12), {"method": "search", "work_limit": 300}),
    "ac_check": (weak_lines, {"ac_check": True, "work_limit": 500}),
    "pypsa milp": (mesh, {"method": "exact", "work_limit": 5000}),
    "pypsa search then milp": (mesh, {"max_open": 4, "angle_limit": 0.6, "work_limit": 3000}),
    "pypsa exact_open": (mesh, {"exact_open": 6, "work_limit": 3000}),
    "pypsa n-1 milp": (
        mesh,
        {"contingencies": "n-1-meshed", "emergency_rating": 1.5, "max_open": 2, "work_limit": 2000},
    ),
    "pypsa storage": (partial(mesh, 4, storage=True), {"max_open": 3, "work_limit": 1000}),
    "pypsa per_snapshot": (partial(mesh, 3, storage=True), dict(method="search", **PER_SNAPSHOT)),
    "pypsa change rules": (
        partial(mesh, 4),
        dict(change_cost=15.0, max_changes=4, min_duration=2, method="search", **PER_SNAPSHOT),
    ),
    "pypsa commitment": (partial(mesh, 3, commitment=True), {"max_open": 2, "work_limit": 600}),
}


def solve(name, **changes):
    network, options = PROBLEMS[name]
    return pps.run_ots(network(), progress=False, **options | changes)


def answer(result):
    """As plain data. A figure that does not exist is None."""
    figures = {
        name: float(getattr(result, name)) for name in ("cost", "base_cost", "switching_cost", "bound")
    }
    return {
        "status": result.status,
        **{name: value if math.isfinite(value) else None for name, value in figures.items()},
        "opened": [f"{table} {label}" for table, label in result.opened],
        "closed": [f"{table} {label}" for table, label in result.closed],
        "work": float(result.stats["work"]),
    }
