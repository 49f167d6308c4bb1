"""The commands' flags, and the options of `run_ots` that they stand for."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from pp_switching import __version__
from pp_switching.core.errors import InputError
from pp_switching.core.grid import Element

_FILE = "MATPOWER .m or .mat, pandapower .json or .xlsx, PyPSA .nc or CSV folder"
_EXIT_CODES = (
    "exit codes: 0 done, 2 bad input, 3 infeasible, 4 nothing feasible found in time, 130 interrupted"
)
_DEMO_SECONDS = 15.0


def branch(text: str) -> Element:
    """``line:7`` or ``Line:a``. pandapower's tables are in lower case and have whole numbers as labels."""
    match = re.fullmatch(r"([A-Za-z]\w*)[: ](.+)", text)
    if match is None or (match[1].islower() and not re.fullmatch(r"-?\d+", match[2])):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a branch. "
            "Write TABLE:LABEL, as line:7 (pandapower, MATPOWER) or Line:a (PyPSA)."
        )
    return match[1], int(match[2]) if match[1].islower() else match[2]


def _branch_or(word: str) -> Callable[[str], str | Element]:
    def read(text: str) -> str | Element:
        try:
            return word if text.lower() == word else branch(text)
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentTypeError(f"{error} Or write {word}.") from None

    return read


def _outage(text: str) -> str | Element | list[Element]:
    """Elements that are lost together are joined by ``+``, which a PyPSA name may hold too."""
    if text.lower() == "n-1":
        return "n-1"
    try:
        lost = [
            branch(part) for part in re.split(r"\+" if text[:1].islower() else r"\+(?=[A-Z][A-Za-z]+:)", text)
        ]
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a contingency. Write n-1, or a branch, a unit or a bus as line:7, gen:3 or "
            "Bus:a. Join those that are lost together with +, as line:7+line:8."
        ) from None
    return lost if len(lost) > 1 else lost[0]


def _positions(text: str) -> range:
    match = re.fullmatch(r"(\d+)(?::(\d+))?", text)
    if match is None or (match[2] and int(match[2]) <= int(match[1])):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a range. Write 0 for the first, or 0:24 for the first 24."
        )
    return range(int(match[1]), int(match[2] or int(match[1]) + 1))


def _flag(kind: Any, metavar: str | None, text: str, **more: Any) -> dict[str, Any]:
    return {"type": kind, "metavar": metavar, "help": text, **more}


def _switch(text: str) -> dict[str, Any]:
    return {"action": "store_const", "const": True, "help": text}


def _branches(text: str, kind: Callable[[str], Any] = branch) -> dict[str, Any]:
    return _flag(kind, "BRANCH", text, nargs="+", action="extend")


# Each flag is the option of `run_ots` with the same name.
_OPTIONS: dict[str, dict[str, dict[str, Any]]] = {
    "what is minimised": {
        "objective": _flag(
            str,
            None,
            "the cost (default), that of moving units from their set-points, or the MW above the ratings "
            "with all units at their set-points, which needs no costs",
            choices=("cost", "redispatch", "overload"),
        ),
        "overload_cost": _flag(float, "PRICE", "let ratings be passed, at this price per MW of overload"),
        "keep_savings": _flag(float, "FRACTION", "the fewest actions that keep this share of the savings"),
    },
    "power flow": {
        "power_flow": _flag(
            str,
            None,
            "dc (default), or ac with losses, voltages and reactive power, which needs pp_switching[ac]",
            choices=("dc", "ac"),
        ),
        "ac_limit": _flag(str, None, "what a rating limits in AC", choices=("current", "power")),
    },
    "what may be switched": {
        "max_open": _flag(int, "J", "at most this many openings, closings and splits"),
        "exact_open": _flag(int, "J", "exactly this many"),
        "switchable": _branches(
            "only these, each as line:7 or Line:a, or none (default: all)", _branch_or("none")
        ),
        "closable": _branches("branches out of service that may be put in, and open couplers, as switch:12"),
        "splittable": _flag(
            str, "BUS", "all, or the labels of the buses that may be split", nargs="+", action="extend"
        ),
        "max_splits": _flag(int, "N", "at most this many of the actions are splits"),
        "shiftable": _branches(
            "all, or the phase shifters that may move, as trafo:0 or Transformer:a", _branch_or("all")
        ),
        "switching_cost": _flag(float, "COST", "charge for each action"),
        "new_bridges": {
            "action": argparse.BooleanOptionalAction,
            "help": "whether actions may make a bridge of a branch (default: they may)",
        },
    },
    "limits": {
        "angle_limit": _flag(float, "RAD", "limit on every bus angle"),
        "angle_diff_limit": _flag(float, "RAD", "limit across each closed branch"),
        "reclose_angle_limit": _flag(float, "RAD", "limit across each opened branch"),
        "network_angle_limits": _switch("enforce the angle limits that the file gives"),
        "contingencies": _flag(
            _outage,
            "OUTAGE",
            "n-1 for all branches, or a list of branches, units and buses, as line:7 gen:3 bus:5; "
            "line:7+line:8 are lost together",
            nargs="+",
            action="extend",
        ),
        "emergency_rating": _flag(float, "FACTOR", "factor on ratings after an outage (default: 1)"),
        "ac_check": _switch("accept only topologies that add no violation in an AC power flow"),
    },
    "solving": {
        "method": _flag(str, None, "default: auto", choices=("auto", "search", "exact", "sequential")),
        "step": _flag(int, "K", "openings at a time, with --method sequential"),
        "time_limit": _flag(float, "SECONDS", "for each optimisation (default: 60; demo: 15)"),
        "work_limit": _flag(float, "WORK", "a limit that gives the same answer on any machine"),
        "mip_gap": _flag(float, "FRACTION", "relative gap that counts as optimal (default: 1e-4)"),
        "seed": _flag(int, "N", "of the search"),
        "threads": _flag(int, "N", "for each optimisation"),
        "solver_name": _flag(str, "NAME", "linopy's name of the MILP solver (default: highs)"),
    },
    "PyPSA networks": {
        "snapshots": _flag(_positions, "FROM[:TO]", "by position: 0 is the first, 0:24 the first 24"),
        "topology": _flag(str, None, "default: shared", choices=("shared", "per_snapshot")),
        "change_cost": _flag(float, "COST", "charge for each change of status"),
        "max_changes": _flag(int, "N", "cap on changes of status"),
        "min_duration": _flag(int, "N", "snapshots that a branch keeps a new status"),
        "initial_open": _branches("open before the first snapshot"),
        "transmission_losses": _flag(int, "SEGMENTS", "model losses"),
        "multi_investment_periods": _switch("as in PyPSA"),
        "linearized_unit_commitment": _switch("as in PyPSA"),
    },
}
_OF_REMEDIES: tuple[str, ...] = (
    "switchable",
    "closable",
    "new_bridges",
    "contingencies",
    "emergency_rating",
    "snapshots",
)
_OF_REMEDIES += ("splittable", "max_splits", "shiftable", "power_flow", "ac_limit")
# The word that stands in place of a list, and its value.
_WORDS: dict[str, tuple[str, Any]] = {
    "contingencies": ("n-1", "n-1"),
    "switchable": ("none", []),
    "splittable": ("all", "all"),
    "shiftable": ("all", "all"),
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pp-switching",
        description="Find the branches to open that make a power grid cheapest to run, or relieve it.",
        epilog=_EXIT_CODES,
    )
    parser.add_argument("--version", action="version", version=f"pp-switching {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, epilog=_EXIT_CODES, allow_abbrev=False)

    demo = command("demo", "switch the built-in 118-bus case, in about 20 s")
    demo.set_defaults(file=None)
    solve = command("solve", "switch the network in a file")
    solve.add_argument("file", metavar="FILE", help=_FILE)
    for single in (demo, solve):
        _add_single(single)
    study = command("study", "solve for each number of openings up to --max-open (default: 5), and report")
    _add_study(study)
    series = command("series", "switch snapshot by snapshot, or window by window, and report")
    _add_series(series)
    for checked in (demo, solve, study):
        group = checked.add_argument_group("checks of the answer")
        group.add_argument(
            "--check-ac", action="store_true", help="report an AC power flow, before and after"
        )
        group.add_argument(
            "--reoptimize",
            action="store_true",
            help="--check-ac, and the true savings from an AC dispatch of both topologies; takes --ac-limit",
        )
        group.add_argument(
            "--check-security", action="store_true", help="report each outage, before and after"
        )
        group.add_argument("--plan", action="store_true", help="report a safe order of the actions")
    for long in (study, series):
        long.add_argument(
            "--out", metavar="DIR", required=True, help="for the results; the same command resumes"
        )
        long.add_argument(
            "--workers", metavar="N", type=int, help="processes (study: 1; series: one per core)"
        )
    for each in (demo, solve, study, series):
        _add_common(each)
    remedies = command("remedies", "for each outage (default: n-1) that overloads the grid, what to switch")
    remedies.add_argument("file", metavar="FILE", help=_FILE)
    remedies.add_argument("--top", metavar="N", type=int, default=5, help="actions per outage (default: 5)")
    _add_json(remedies)
    remedies.set_defaults(out=None, report=None)
    _add_common(remedies, _OF_REMEDIES)
    return parser


def _add_single(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="PATH", help="write the network with its results")
    parser.add_argument("--report", metavar="PATH", help="write an HTML report")
    _add_json(parser)


def _add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--json", metavar="PATH", nargs="?", const="-", help="write JSON; with no PATH, print it"
    )


def _add_study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", nargs="?", help=f"{_FILE} (default: the 118-bus case)")
    parser.add_argument("--unrestricted", action="store_true", help="add a case with no budget")
    parser.add_argument("--ftr", metavar="CSV", help="an FTR portfolio to test: source, sink, mw")
    parser.add_argument("--ftr-buses", choices=("name", "label"), help="how the portfolio identifies buses")


def _profile(text: str) -> tuple[str, str]:
    if not re.fullmatch(r"\w+\.\w+=.+", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a profile. Write TABLE.COLUMN=FILE, as load.p_mw=loads.csv."
        )
    variable, _, file = text.partition("=")
    return variable, file


def _add_series(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", nargs="?", help=f"{_FILE} (default: the 118-bus case)")
    either = parser.add_mutually_exclusive_group()
    either.add_argument(
        "--profiles", metavar="CSV", help="pandapower: a row per time step, headed like load.3.p_mw"
    )
    either.add_argument(
        "--profile",
        metavar="TABLE.COLUMN=CSV",
        type=_profile,
        action="append",
        help="pandapower: a row per time step and a column per element; may be repeated",
    )
    parser.add_argument(
        "--weights", metavar="HOURS", type=float, help="pandapower: the length of a time step"
    )
    parser.add_argument("--window", metavar="N", type=int, help="PyPSA: snapshots solved together")
    parser.add_argument(
        "--rolling", action="store_true", help="PyPSA: start each window where the last one ended"
    )
    parser.add_argument("--overlap", metavar="N", type=int, default=0, help="PyPSA: snapshots of look-ahead")


def _add_common(parser: argparse.ArgumentParser, only: tuple[str, ...] | None = None) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace output that exists")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    parser.add_argument("--verbose", action="store_true", help="show the log, the hosts' too")
    for title, flags in _OPTIONS.items():
        group = parser.add_argument_group(title)
        for name, settings in flags.items():
            if only is None or name in only:
                group.add_argument(f"--{name.replace('_', '-')}", **settings)


def options_of(arguments: argparse.Namespace, net: Any) -> dict[str, Any]:
    """The options that were given, so that the library's defaults hold for the rest."""
    given = {name: getattr(arguments, name, None) for flags in _OPTIONS.values() for name in flags}
    options = {name: value for name, value in given.items() if value is not None}
    for name, (word, value) in _WORDS.items():
        if word in options.get(name, ()):
            if len(options[name]) > 1:
                raise InputError(f"--{name} has both {word} and a list of elements. Give one or the other.")
            options[name] = value
    if isinstance(options.get("splittable"), list):
        options["splittable"] = [_bus(net, text) for text in options["splittable"]]
    if "snapshots" in options:
        options["snapshots"] = _snapshots(net, options["snapshots"])
    if arguments.command == "demo" and "work_limit" not in options:
        options.setdefault("time_limit", _DEMO_SECONDS)
    if getattr(arguments, "reoptimize", False) and options.get("power_flow") != "ac":
        options.pop("ac_limit", None)  # it is the check's alone
    if arguments.quiet:
        options["progress"] = False
    return options


def _bus(net: Any, text: str) -> str | int:
    """``7`` or ``bus:7``; for PyPSA, ``a`` or ``Bus:a``."""
    if hasattr(net, "snapshots"):
        return text if text in net.buses.index else re.sub(r"^Bus[: ]", "", text)
    if (match := re.fullmatch(r"(?:bus[: ])?(-?\d+)", text)) is None:
        raise InputError(
            f"--splittable has {text!r}, which is not a bus. Write all, or labels as 7 or bus:7."
        )
    return int(match[1])


def _snapshots(net: Any, positions: range) -> Any:
    if not hasattr(net, "snapshots"):
        raise InputError("--snapshots is for PyPSA networks; this one holds one moment. Leave it out.")
    if positions.stop > len(net.snapshots):
        raise InputError(f"--snapshots goes past the last snapshot. Keep it within 0:{len(net.snapshots)}.")
    return net.snapshots[positions.start : positions.stop]
