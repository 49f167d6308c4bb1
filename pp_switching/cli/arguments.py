"""The commands' flags, and the options of `run_ots` that they stand for."""

import argparse
import re
from typing import Any

from pp_switching import __version__
from pp_switching.cli.flags import OPTIONS, SWITCHED
from pp_switching.errors import InputError
from pp_switching.operation.hours import Hours

_FILE = (
    "the network: CGMES (a .zip or a folder), UCTE-DEF (.uct), PSS/E (.raw), XIIDM (.xiidm), MATPOWER (.m or "
    ".mat), pandapower (.json or .xlsx) or PyPSA (.nc or a CSV folder)"
)
_HOURS = "further files, one for each hour; or give a folder of them as FILE"
_ELEMENTS = (
    "Give an element by its name or identifier, or with its table, as line:NAME, line:7 or, for PyPSA, "
    "Line:a. A list may also be the path of a file. Put FILE before these lists."
)
_EXIT_CODES = (
    "exit codes: 0 done, 2 bad input, 3 infeasible, 4 nothing feasible found in time, 130 interrupted"
)
_USAGE = {
    "demo": "",
    "solve": " FILE",
    "remedies": " FILE ...",
    "study": " [FILE] --out DIR",
    "series": " [FILE ...] --out DIR",
}
_OF_REMEDIES = (
    *("switchable", "closable", "splittable", "max_splits", "shiftable", "permitted", "new_bridges"),
    *("contingencies", "propagate_faults", "distributed_slack", "emergency_rating", "rating_factor"),
    *("tolerate_existing", "monitored", "allow_new_overloads", "power_flow", "ac_limit", "reactive_limits"),
    "snapshots",
)
# The words that stand in place of a list, and their values.
_WORDS: dict[str, dict[str, Any]] = {
    "contingencies": {"n-1": "n-1", "n-1-meshed": "n-1-meshed"},
    "switchable": {"none": []},
    "splittable": {"all": "all"},
    "shiftable": {"all": "all"},
    "closable": {"all": "all"},
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pp-switching",
        description="Find the switching actions that relieve a power grid, or make it cheaper to run. "
        "pp-switching COMMAND --help lists the flags of a command.",
        epilog=_EXIT_CODES,
        add_help=False,
    )
    commands = parser.add_subparsers(title="commands", dest="command", required=True, metavar="COMMAND")
    about = parser.add_argument_group("about this program")
    about.add_argument("-h", "--help", action="help", help="show this help")
    about.add_argument(
        "--version", action="version", version=f"pp-switching {__version__}", help="show the version"
    )
    for name, add_flags, text in (
        (
            "demo",
            _add_demo,
            "relieve a built-in 118-bus grid and write a report; options ask your own question",
        ),
        ("solve", _add_solve, "find the best actions for the network in a file"),
        ("remedies", _add_remedies, "list the best actions after each outage that overloads the grid"),
        ("study", _add_study, "solve for each number of actions up to --max-open (default: 5), and report"),
        ("series", _add_series, "solve a series of time steps, one by one or in windows, and report"),
    ):
        command = commands.add_parser(
            name,
            help=text,
            description=f"{text[0].upper()}{text[1:]}.",
            epilog=_EXIT_CODES,
            allow_abbrev=False,
            add_help=False,
        )
        files = command.add_argument_group("input and output")
        add_flags(command, files)
        if name != "demo":
            files.add_argument(
                "--encoding", metavar="NAME", help="that of the input text, such as cp1250 (default: UTF-8)"
            )
            files.add_argument(
                "--csv-encoding",
                metavar="NAME",
                help="that of lists, profiles or a portfolio, if not that of FILE",
            )
        files.add_argument("--overwrite", action="store_true", help="replace output files that exist")
        _add_options(command, _OF_REMEDIES if name == "remedies" else None)
        _add_messages(command)
        command.usage = f"%(prog)s{_USAGE[name]} [flags]"
    return parser


def _add_demo(parser: argparse.ArgumentParser, files: Any) -> None:
    parser.set_defaults(file=None)
    _add_answer(files)
    _add_checks(parser)


def _add_solve(parser: argparse.ArgumentParser, files: Any) -> None:
    files.add_argument("file", metavar="FILE", help=_FILE)
    _add_answer(files)
    _add_checks(parser)


def _add_answer(files: Any) -> None:
    files.add_argument(
        "--actions",
        metavar="PATH",
        help="write the actions to a .csv or .json file, in a safe order; for CGMES, UCTE-DEF, PSS/E and "
        "XIIDM, also write PowSyBl's action list beside it",
    )
    files.add_argument("--report", metavar="PATH", help="write an HTML report with a map")
    files.add_argument(
        "--out",
        metavar="PATH",
        help="write the network with its result tables, or an operator's file with the answer applied",
    )
    _add_json(files)


def _add_json(files: Any) -> None:
    files.add_argument(
        "--json",
        metavar="PATH",
        nargs="?",
        const="-",
        help="write the answer as JSON; with no PATH, print that in place of the text",
    )


def _add_checks(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "checks of the answer", "These report on the answer, and do not change it."
    )
    for flag, text in (
        ("--check-security", "show what each outage does, before and after switching"),
        ("--check-ac", "run an AC power flow before and after switching, and show the violations"),
        ("--reoptimize", "as --check-ac, and find the true savings by dispatching both topologies in AC"),
        ("--plan", "show an order of the actions, with the loading after each step"),
    ):
        group.add_argument(flag, action="store_true", help=text)


class _Refused(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        parser.error(
            "--actions writes the actions of one answer, and this command gives many. Use it with solve."
        )


def _refuse_actions(files: Any) -> None:
    files.add_argument("--actions", action=_Refused, nargs="?", help=argparse.SUPPRESS)


def _add_remedies(parser: argparse.ArgumentParser, files: Any) -> None:
    parser.set_defaults(out=None)
    files.add_argument("file", metavar="FILE", help=_FILE)
    files.add_argument("hours", metavar="...", nargs="*", default=[], help=_HOURS)
    files.add_argument(
        "--actions",
        metavar="PATH",
        help="write the switching orders to a .csv or .json file; for CGMES, UCTE-DEF, PSS/E and XIIDM, also "
        "write PowSyBl's contingencies, actions and operator strategies beside it",
    )
    files.add_argument("--report", metavar="PATH", help="write an HTML page with each outage's remedies")
    _add_json(files)
    group = parser.add_argument_group("the remedies")
    for flag, usual, text in (
        ("--top", 5, "list this many remedies for each outage"),
        ("--max-actions", 1, "take at most this many actions in one remedy"),
    ):
        group.add_argument(flag, metavar="N", type=int, default=usual, help=f"{text} (default: {usual})")
    group.add_argument(
        "--redispatch",
        action="store_true",
        help="add the least redispatch where switching alone cannot clear",
    )


def _add_folder(files: Any) -> None:
    files.add_argument("file", metavar="FILE", nargs="?", help=f"{_FILE}; by default, the 118-bus case")
    files.add_argument(
        "--out",
        metavar="DIR",
        required=True,
        help="the folder for the results; repeat the command to resume an interrupted run",
    )
    _refuse_actions(files)


def _add_study(parser: argparse.ArgumentParser, files: Any) -> None:
    _add_folder(files)
    group = parser.add_argument_group("the cases of the study")
    group.add_argument("--unrestricted", action="store_true", help="add a case with any number of actions")
    group.add_argument(
        "--ftr",
        metavar="CSV",
        help="test a portfolio of financial transmission rights, with the columns source, sink and mw",
    )
    group.add_argument(
        "--ftr-buses", choices=("name", "label"), help="whether the portfolio gives buses by name or by label"
    )
    _add_workers(group, "1")
    _add_checks(parser)


def _add_workers(group: Any, usual: str) -> None:
    either = group.add_mutually_exclusive_group()
    either.add_argument(
        "--workers", metavar="N", type=int, help=f"solve in this many processes (default: {usual})"
    )
    either.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="solve on the Dask cluster of this scheduler, as tcp://HOST:8786",
    )


def _profile(text: str) -> tuple[str, str]:
    if not re.fullmatch(r"\w+\.\w+=.+", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a profile. Write TABLE.COLUMN=FILE, as load.p_mw=loads.csv."
        )
    variable, _, file = text.partition("=")
    return variable, file


def _add_series(parser: argparse.ArgumentParser, files: Any) -> None:
    _add_folder(files)
    files.add_argument("hours", metavar="...", nargs="*", default=[], help=_HOURS)
    files.add_argument("--write-back", metavar="PATH", help="write a PyPSA network with its result tables")
    group = parser.add_argument_group(
        "the time steps",
        "A PyPSA network has its own snapshots, and takes --window, --rolling and --overlap. Every other "
        "network takes its time steps from profiles, or comes as one file for each.",
    )
    either = group.add_mutually_exclusive_group()
    either.add_argument(
        "--profiles",
        metavar="CSV",
        help="a file with a row for each time step, and headings like load.3.p_mw",
    )
    either.add_argument(
        "--profile",
        metavar="TABLE.COLUMN=CSV",
        type=_profile,
        action="append",
        help="a file with a row for each time step and a column for each element; may be repeated",
    )
    group.add_argument("--weights", metavar="HOURS", type=float, help="the length of a profile's time step")
    group.add_argument("--window", metavar="N", type=int, help="solve this many snapshots together")
    group.add_argument("--rolling", action="store_true", help="start each window where the last one ended")
    group.add_argument(
        "--overlap", metavar="N", type=int, default=0, help="look this many snapshots beyond each window"
    )
    _add_workers(group, "one for each core")


def _add_options(parser: argparse.ArgumentParser, only: tuple[str, ...] | None) -> None:
    for title, flags in OPTIONS.items():
        if names := [name for name in flags if only is None or name in only]:
            group = parser.add_argument_group(title, _ELEMENTS if title == SWITCHED else None)
            for name in names:
                group.add_argument(_flag_of(name), **flags[name])


def _add_messages(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("messages")
    group.add_argument("--quiet", action="store_true", help="show no progress bar")
    group.add_argument("--verbose", action="store_true", help="show the log, with that of the libraries used")
    group.add_argument("-h", "--help", action="help", help="show this help")


def _flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def options_of(arguments: argparse.Namespace, net: Any) -> dict[str, Any]:
    """The options that were given, so that the library's defaults hold for the rest."""
    from pp_switching.pipeline import resolved  # here, so that --help need not wait for it

    given = {name: getattr(arguments, name, None) for flags in OPTIONS.values() for name in flags}
    options = {name: value for name, value in given.items() if value is not None}
    for name, words in _WORDS.items():
        if word := next((text.lower() for text in options.get(name, ()) if text.lower() in words), None):
            if len(options[name]) > 1:
                raise InputError(f"--{name} has both {word} and a list of elements. Give one or the other.")
            options[name] = words[word]
    if "snapshots" in options:
        options["snapshots"] = _snapshots(net, options["snapshots"])
    if getattr(arguments, "reoptimize", False) and options.get("power_flow") != "ac":
        options.pop("ac_limit", None)  # it is the check's alone
    if arguments.quiet:
        options["progress"] = False
    encoding = getattr(arguments, "csv_encoding", None) or getattr(arguments, "encoding", None)
    options["encoding"] = encoding
    return options if isinstance(net, Hours) else resolved(net, options, as_flags=True)


def _snapshots(net: Any, positions: range) -> Any:
    if not hasattr(net, "snapshots"):
        raise InputError("--snapshots is for PyPSA networks; this one holds one moment. Leave it out.")
    if positions.stop > len(net.snapshots):
        raise InputError(f"--snapshots goes past the last snapshot. Keep it within 0:{len(net.snapshots)}.")
    return net.snapshots[positions.start : positions.stop]
