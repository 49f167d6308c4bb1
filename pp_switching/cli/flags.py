"""The flags that stand for options of `run_ots`."""

import argparse
import re
from typing import Any


def _positions(text: str) -> range:
    match = re.fullmatch(r"(\d+)(?::(\d+))?", text)
    if match is None or (match[2] and int(match[2]) <= int(match[1])):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a range. Write 0 for the first, or 0:24 for the first 24."
        )
    return range(int(match[1]), int(match[2] or int(match[1]) + 1))


def _flag(kind: Any, metavar: str | None, text: str, **more: Any) -> dict[str, Any]:
    return {"type": kind, "metavar": metavar, "help": text, **more}


def _choice(choices: tuple[str, ...], text: str) -> dict[str, Any]:
    return _flag(str, None, text, choices=choices)


def _switch(text: str) -> dict[str, Any]:
    return {"action": "store_const", "const": True, "help": text}


def _list(metavar: str, text: str) -> dict[str, Any]:
    return _flag(str, metavar, text, nargs="+", action="extend")


def _branches(text: str) -> dict[str, Any]:
    return _list("BRANCH", text)


def _either(text: str) -> dict[str, Any]:
    return {"action": argparse.BooleanOptionalAction, "help": text}


SWITCHED = "what may be switched"
# Each flag is the option of `run_ots` with the same name.
OPTIONS: dict[str, dict[str, dict[str, Any]]] = {
    "what is minimised": {
        "objective": _choice(
            ("cost", "redispatch", "overload", "margin"),
            "cost is the cost of generation (default); redispatch is the cost of moving units from their "
            "set-points; overload is the MW above the ratings with all units at their set-points, and needs "
            "no costs in the file; margin is the largest excess of any branch there",
        ),
        "overload_cost": _flag(float, "PRICE", "allow overloads, and charge this price for each MW of them"),
        "hold_storage": _switch("in a redispatch, keep storage at its schedule"),
        "switching_cost": _flag(float, "COST", "charge this much for each action"),
        "keep_savings": _flag(
            float,
            "FRACTION",
            "take the fewest actions that keep this share of the best savings, such as 0.95",
        ),
    },
    SWITCHED: {
        "max_open": _flag(int, "J", "take at most this many actions: openings, closings and splits"),
        "exact_open": _flag(int, "J", "take exactly this many actions"),
        "switchable": _branches("the branches that may be opened, or none (default: all)"),
        "closable": _branches("what may be closed, as line:7 or the coupler switch:12, or all"),
        "splittable": _list("BUS", "the buses that may be split into two busbars, or all"),
        "max_splits": _flag(int, "N", "split at most this many buses"),
        "shiftable": _branches("the phase shifters whose taps may move, as trafo:0, or all"),
        "permitted": _list(
            "PATH",
            "the only actions allowed: a CSV file, PowSyBl's action list or an OpenRAO CRAC, and branches or "
            "switches to open",
        ),
        "new_bridges": _either(
            "whether the actions may leave a part of the grid hanging on a single branch (default: they may)"
        ),
    },
    "outages that the grid must survive": {
        "contingencies": _list(
            "OUTAGE",
            "n-1 for the loss of any one branch, n-1-meshed for that of any that is no bridge, or a list of "
            "branches, units and buses, as line:7 gen:3 "
            "bus:5; elements that are joined by +, as line:7+line:8, are lost together",
        ),
        "propagate_faults": _either(
            "whether an outage spreads to the nearest real breakers (default: it does)"
        ),
        "distributed_slack": _either(
            "whether generators share the imbalance and what an outage loses (default: on an operator's file)"
        ),
    },
    "limits": {
        "rating_factor": _flag(float, "FACTOR", "a factor on every rating; 0.95 keeps a margin of 5 percent"),
        "tolerate_existing": _flag(
            float,
            "SHARE",
            "a branch that is overloaded with all in may stay so, by this share of its rating more",
        ),
        "monitored": _branches(
            "the branches to relieve; no other limit may be newly passed, or passed further"
        ),
        "allow_new_overloads": _switch("let an action overload a branch that was within its limits"),
        "emergency_rating": _flag(
            float,
            "FACTOR",
            "after an outage, a branch may carry its rating times this factor (default: the "
            "emergency ratings of an operator's file, else 1)",
        ),
        "curative": _flag(int, "N", "plan at most this many actions after each outage"),
        "curative_rating": _flag(float, "FACTOR", "as --emergency-rating, after those actions (default: 1)"),
    },
    "power flow model": {
        "power_flow": _choice(
            ("dc", "ac"),
            "dc is the linear model; ac adds losses, voltages and reactive power, and is the default at a "
            "fixed dispatch on an operator's file",
        ),
        "ac_limit": _choice(("current", "power"), "whether a rating limits current or apparent power in AC"),
        "reactive_limits": _either(
            "whether a generator at its limit gives up its voltage in AC (default: it does)"
        ),
        "ac_check": _switch("optimise in DC, but reject answers that add a violation in an AC power flow"),
    },
    "limits on voltage angles, in radians": {
        "angle_limit": _flag(float, "RAD", "the largest angle at any bus"),
        "angle_diff_limit": _flag(float, "RAD", "the largest angle across a closed branch"),
        "reclose_angle_limit": _flag(
            float, "RAD", "the largest angle across an opened branch, so that it can be closed again"
        ),
        "network_angle_limits": _switch("enforce the angle limits that the file gives"),
    },
    "how the answer is searched for": {
        "method": _choice(
            ("auto", "search", "exact", "sequential"),
            "auto searches and then tries to prove the answer optimal (default); search only searches; exact "
            "uses the MILP solver; sequential adds a few actions at a time",
        ),
        "step": _flag(int, "K", "the number of actions that --method sequential adds at a time"),
        "time_limit": _flag(
            float, "SECONDS", "stop each optimisation after this long (default: 60; demo: 15)"
        ),
        "work_limit": _flag(
            float, "WORK", "stop after this much work, which gives the same answer on any machine"
        ),
        "mip_gap": _flag(float, "FRACTION", "the relative gap that counts as optimal (default: 1e-4)"),
        "seed": _flag(int, "N", "the seed of the search's random choices"),
        "threads": _flag(int, "N", "the number of threads for each optimisation"),
        "solver_name": _flag(str, "NAME", "the MILP solver, by its name in linopy (default: highs)"),
    },
    "snapshots and other settings of PyPSA networks": {
        "snapshots": _flag(
            _positions, "FROM[:TO]", "the snapshots to use, by position: 0 is the first, 0:24 the first 24"
        ),
        "topology": _choice(
            ("shared", "per_snapshot"), "one topology for all snapshots (default), or one for each"
        ),
        "change_cost": _flag(float, "COST", "charge this much each time that a branch changes its status"),
        "max_changes": _flag(int, "N", "allow at most this many changes of status"),
        "min_duration": _flag(int, "N", "a branch keeps a new status for at least this many snapshots"),
        "initial_open": _branches("the branches that are switched before the first snapshot"),
        "transmission_losses": _flag(int, "SEGMENTS", "model losses, with this many linear segments"),
        "multi_investment_periods": _switch("optimise over the network's investment periods"),
        "linearized_unit_commitment": _switch("let a unit be committed in part"),
    },
}
