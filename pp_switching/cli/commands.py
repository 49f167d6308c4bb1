"""What each command does."""

import argparse
import json
import math
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pp_switching as pps
from pp_switching import report, studies
from pp_switching.adapters import host_of
from pp_switching.cli import demo as built_in
from pp_switching.cli import printing
from pp_switching.cli.arguments import options_of
from pp_switching.cli.destinations import check_files, claim_folder
from pp_switching.core.objective import PowerFlow
from pp_switching.errors import InfeasibleError, InputError, NoSolutionError, SwitchingError, warn
from pp_switching.operation import ActionList
from pp_switching.operation.names import Names
from pp_switching.pipeline import read_options
from pp_switching.report import answer, power_flow, wording
from pp_switching.report.sections import series_headline
from pp_switching.runtime.atomic import drafted, write_csv
from pp_switching.studies.choices import against_unswitched
from pp_switching.studies.entry import INFEASIBLE, run_unswitched
from pp_switching.studies.equipment import is_switched_at_all
from pp_switching.studies.portfolio import read_portfolio
from pp_switching.studies.rights import check_portfolio
from pp_switching.studies.settings import for_unswitched
from pp_switching.studies.study import TABLE_NAMES

_BUILT_IN = "The 118-bus case of Hedman, O'Neill, Fisher and Oren (2008)"
_CHECKS = {"check_security": "check_security", "check_ac": "check_ac", "plan": "switching_plan"}
_REPORT, _STUDY, _RUN = "report.html", "study.nc", "run"
_SERIES_TABLES = {
    "snapshots": "table",
    "ranking": "ranking",
    "status": "status",
    "duration": "duration_curve",
}
_USUAL_BUDGET = 5
_DEMO_SECONDS = 15.0


def _network(arguments: argparse.Namespace) -> tuple[Any, str, dict[str, Any]]:
    if arguments.file is None:
        net, title = pps.cases.ieee118_congested(), _BUILT_IN
    else:
        net = pps.read_network(arguments.file, encoding=arguments.encoding)
        title = Path(arguments.file).resolve().name
    arguments.names = Names(net)
    options = options_of(arguments, net)
    read_options(net, options)
    if getattr(arguments, "reoptimize", False):
        read_options(net, {"power_flow": "ac"})  # a missing solver is named before the run
    return net, title, options


def _csv_encoding(arguments: argparse.Namespace) -> str | None:
    return arguments.csv_encoding or arguments.encoding


def _unswitched(net: Any, result: pps.Result, options: dict[str, Any]) -> pps.Result | None:
    if math.isnan(result.base_cost):
        return None
    if not is_switched_at_all(result):
        return result
    return run_unswitched(host_of(net).copy_network(net), for_unswitched(options))


def _checks(
    arguments: argparse.Namespace, net: Any, result: pps.Result
) -> tuple[dict[str, Any], list[Exception]]:
    """The error of a check that cannot be made waits until the answer is written."""
    made, errors = {}, []
    keywords = (
        {"check_ac": {"reoptimize": True, "ac_limit": arguments.ac_limit}} if arguments.reoptimize else {}
    )
    for flag, function in _CHECKS.items():
        if getattr(arguments, flag) or flag in keywords:
            try:
                made[flag] = getattr(pps, function)(net, result, **keywords.get(flag, {}))
            except SwitchingError as error:
                errors.append(type(error)(f"--{flag.replace('_', '-')}: {error}"))
    return made, list(errors)


def _actions(
    arguments: argparse.Namespace, net: Any, result: pps.Result
) -> tuple[ActionList | None, list[Exception]]:
    """As for a check, an error waits until the rest of the answer is written."""
    if arguments.actions is None:
        return None, []
    try:
        return pps.write_actions(net, result, arguments.actions, overwrite=arguments.overwrite), []
    except SwitchingError as error:
        return None, [type(error)(f"--actions: {error}")]


def _exit_code(errors: list[Exception], is_interrupted: bool) -> int:
    if errors:
        raise errors[0]
    if is_interrupted:
        raise KeyboardInterrupt
    return 0


def _write_json(arguments: argparse.Namespace, content: dict[str, Any]) -> str:
    """Returns the text, which is written only if --json names a file."""
    text = json.dumps(content, indent=2, allow_nan=False)
    if arguments.json not in (None, "-"):
        with drafted(arguments.json, arguments.overwrite) as draft:
            draft.write_text(text + "\n", encoding="utf-8")
    return text


def solve(arguments: argparse.Namespace) -> int:
    return _solve(arguments, *_network(arguments))


def demo(arguments: argparse.Namespace) -> int:
    """With options, `solve` for the paper's case. Without, a question of its own, with all the checks."""
    net, title, options = _network(arguments)
    if set(options) - {"progress"} or arguments.reoptimize:
        limit = {} if "work_limit" in options else {"time_limit": _DEMO_SECONDS}
        return _solve(arguments, net, title, limit | options)
    net = built_in.network()
    vars(arguments).update(dict.fromkeys(_CHECKS, True), names=Names(net))
    if arguments.report is None and arguments.json != "-":
        arguments.report = built_in.report_path()
    tell = partial(built_in.answer, arguments.report)
    return _solve(arguments, net, built_in.TITLE, built_in.OPTIONS | options, tell)


def _solve(
    arguments: argparse.Namespace,
    net: Any,
    title: str,
    options: dict[str, Any],
    tell: Callable[..., str] = printing.answer,
) -> int:
    check_files(arguments, net)
    if arguments.json != "-":
        print(printing.plain(title), end="\n\n", flush=True)
    result = pps.run_ots(net, **options)
    if arguments.out:
        pps.write_network(net, arguments.out, overwrite=arguments.overwrite)
    before = _unswitched(net, result, options)
    checks, errors = _checks(arguments, net, result)
    written, more_errors = _actions(arguments, net, result)
    text = _write_json(arguments, printing.as_json(before, result, checks, arguments.names, written))
    if arguments.report:
        compared = against_unswitched(before, result)
        report.write_report(
            compared,
            arguments.report,
            title=title,
            checks=checks.values(),
            net=net,
            overwrite=arguments.overwrite,
        )
    print(text if arguments.json == "-" else tell(before, result, checks, arguments.names, written))
    return _exit_code(errors + more_errors, result.stats["interrupted"])


def remedies(arguments: argparse.Namespace) -> int:
    net, title, options = _network(arguments)
    check_files(arguments, net)
    if arguments.json != "-":
        print(printing.plain(title), end="\n\n", flush=True)
    table = pps.remedies(net, arguments.top, **options)
    model = PowerFlow(options.get("power_flow", "dc"))
    text = _write_json(arguments, printing.remedies_as_json(table, model, arguments.names))
    several = len(options.get("snapshots", getattr(net, "snapshots", ()))) > 1
    print(
        text
        if arguments.json == "-"
        else printing.remedies(table, several or table["snapshot"].nunique() > 1, model, arguments.names)
    )
    return 0


def study(arguments: argparse.Namespace) -> int:
    net, title, options = _network(arguments)
    exact = "exact_open" in options
    largest = options.pop("exact_open" if exact else "max_open", _USUAL_BUDGET)
    if arguments.ftr:
        check_portfolio(
            net, read_portfolio(arguments.ftr, _csv_encoding(arguments)), arguments.ftr_buses, options
        )
    tables = [f"{name}.csv" for name in TABLE_NAMES]
    folder = claim_folder(arguments, _STUDY, [_REPORT, *tables], [arguments.file, arguments.ftr])
    if arguments.overwrite and (folder / _STUDY).is_file():
        (folder / _STUDY).unlink()
    print(printing.plain(title), end="\n\n", flush=True)
    budgets = [*range(largest + 1), *[None] * arguments.unrestricted]
    executor = 1 if arguments.workers is None else arguments.workers
    swept = studies.sweep(net, budgets, exact=exact, executor=executor, checkpoint=folder / _STUDY, **options)
    swept, errors = _with_rights(arguments, swept)
    if set(studies.Study.load(folder / _STUDY).cases) <= set(swept.cases):  # an earlier, longer sweep stays
        swept.save(folder / _STUDY, overwrite=True)
    swept.to_csv(folder, overwrite=True)
    for stale in set(TABLE_NAMES) - set(swept.tables):
        (folder / f"{stale}.csv").unlink(missing_ok=True)
    checks: dict[str, Any] = {}
    if (entry := answer.leading_entry(swept)) is not None:
        checks, more_errors = _checks(arguments, net, answer.result_of(entry))
        errors += more_errors
    report.write_report(swept, folder / _REPORT, title=title, checks=checks.values(), net=net, overwrite=True)
    print(printing.columns(wording.entries_table(swept), left=2), end="\n\n")
    if entry is not None:
        before, after = answer.reference_of(swept, entry), answer.result_of(entry)
        print(printing.answer(before, after, checks, arguments.names), end="\n\n")
    elif swept.complete:
        last = swept.table("cases").iloc[-1]
        errors.append(
            (InfeasibleError if last["outcome"] == INFEASIBLE else NoSolutionError)(last["message"])
        )
    print(f"The report is {folder / _REPORT}, beside {_STUDY} and the CSV tables.")
    return _exit_code(errors, not swept.complete)


def _with_rights(
    arguments: argparse.Namespace, swept: studies.Study
) -> tuple[studies.Study, list[Exception]]:
    if not swept.objective.settles_market or swept.power_flow.is_ac:
        return swept, []
    try:
        return studies.ftrs(
            swept, arguments.ftr, buses=arguments.ftr_buses, encoding=_csv_encoding(arguments)
        ), []
    except SwitchingError as error:
        if arguments.ftr:
            return swept, [error]
        warn(f"The report has no section on FTRs. {error}")
        return swept, []


def series(arguments: argparse.Namespace) -> int:
    net, title, options = _network(arguments)
    separate = dict(arguments.profile or ())
    if len(separate) < len(arguments.profile or ()):
        raise InputError("Two --profile flags set the same column. Put their columns in one file.")
    names = [_REPORT, *(f"{name}.csv" for name in (*_SERIES_TABLES, "splits", "taps"))]
    folder = claim_folder(arguments, _RUN, names, [arguments.file, arguments.profiles, *separate.values()])
    print(printing.plain(title), end="\n\n", flush=True)
    windows = {name: getattr(arguments, name) for name in ("window", "overlap", "rolling", "weights")}
    try:
        result = pps.run_series(
            net,
            arguments.profiles or separate or None,
            encoding=_csv_encoding(arguments),
            folder=folder / _RUN,
            executor=arguments.workers,
            **windows,
            **options,
        )
    except KeyboardInterrupt:
        print(
            f"The finished snapshots are kept in {folder / _RUN}. Repeat the command to go on.",
            file=sys.stderr,
        )
        raise
    for name, attribute in _SERIES_TABLES.items():
        write_csv(getattr(result, attribute).reset_index(), folder / f"{name}.csv", overwrite=True)
    if "splittable" in options:
        table = result.split_table.reset_index()
        for name in ("moved", "closed", "opened"):
            table[name] = ["; ".join(map(arguments.names.words, elements)) for elements in table[name]]
        write_csv(table, folder / "splits.csv", overwrite=True)
    if "shiftable" in options:
        write_csv(result.tap_table.reset_index(), folder / "taps.csv", overwrite=True)
    report.write_report(result, folder / _REPORT, title=title, overwrite=True)
    for name, text in series_headline(result, power_flow.FLAG):
        print(printing.paragraph(f"{name}: {text}"))
    print(f"\nThe report is {folder / _REPORT}, beside the CSV tables.")
    if len(failed := result.failed) == len(result.table):
        kind = InfeasibleError if (failed["status"] == INFEASIBLE).all() else NoSolutionError
        raise kind(f"No snapshot has a solution. For the first, the reason is: {failed['message'].iloc[0]}")
    return _exit_code([], not result.complete)


COMMANDS = {"demo": demo, "solve": solve, "study": study, "series": series, "remedies": remedies}
