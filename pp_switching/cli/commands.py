"""What each command does."""

import argparse
import contextlib
import json
import math
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pp_switching as pps
from pp_switching import report, studies
from pp_switching.adapters import host_of
from pp_switching.adapters.files import check_destination
from pp_switching.adapters.files.reading import networks_in
from pp_switching.adapters.files.source import as_input_error, as_path, import_for
from pp_switching.adapters.files.writing import is_operators_format
from pp_switching.cli import demo as built_in
from pp_switching.cli import printing
from pp_switching.cli.arguments import options_of
from pp_switching.cli.destinations import OutputFolder, action_targets, check_files
from pp_switching.errors import InfeasibleError, InputError, NoSolutionError, SwitchingError, warn
from pp_switching.market.figures import is_switched_at_all
from pp_switching.operation.action_files import write_remedies
from pp_switching.operation.hours import Hours, are_hours
from pp_switching.operation.names import Names
from pp_switching.operation.remedies import recurring, remedies_by_hour
from pp_switching.pipeline import read_options
from pp_switching.report import document, power_flow, text_tables
from pp_switching.report.sections import series_headline
from pp_switching.runtime.atomic import drafted
from pp_switching.studies.choices import against_unswitched
from pp_switching.studies.entry import INFEASIBLE, for_unswitched, run_unswitched
from pp_switching.studies.rights import check_portfolio
from pp_switching.studies.study import TABLE_NAMES

_BUILT_IN = "The 118-bus case of Hedman, O'Neill, Fisher and Oren (2008)"
_CHECKS = {"check_security": "check_security", "check_ac": "check_ac", "plan": "switching_plan"}
_SERIES_TABLES = {
    "snapshots": "table",
    "ranking": "ranking",
    "status": "status",
    "duration": "duration_curve",
}
_USUAL_BUDGET = 5
_DEMO_SECONDS = 15.0


def _network(arguments: argparse.Namespace, **implied: Any) -> tuple[Any, str, dict[str, Any]]:
    net: Any
    if arguments.file is None:
        net, title = pps.cases.ieee118_congested(), _BUILT_IN
    else:
        net, title = _read(arguments), Path(arguments.file).resolve().name
    if isinstance(net, Hours):
        net.as_flags, last = True, [Path(file).name for file in arguments.hours[-1:]]
        return net, " to ".join([title, *last]), options_of(arguments, net)
    arguments.names = Names(net)
    options = options_of(arguments, net)
    read_options(net, options | implied)
    if getattr(arguments, "reoptimize", False):
        read_options(net, {"power_flow": "ac"})  # a missing solver is named before the run
    return net, title, options


def _read(arguments: argparse.Namespace) -> Any:
    """A folder is one network if it can be read as one, as those of CGMES and PyPSA can."""
    file, encoding = arguments.file, arguments.encoding
    if further := getattr(arguments, "hours", None):
        return Hours.read([file, *further], encoding)
    try:
        return pps.read_network(file, encoding=encoding)
    except InputError as error:
        if further is None or not are_hours(file) or len(networks_in(as_path(file))) < 2:
            raise
        try:
            return Hours.read(file, encoding)
        except InputError as other:
            raise InputError(
                f"Read as a file for each hour: {other}\nRead as one network: {error}"
            ) from other


@contextlib.contextmanager
def _executor(arguments: argparse.Namespace, usual: int | None) -> Iterator[Any]:
    if (address := arguments.scheduler) is None:
        yield usual if arguments.workers is None else arguments.workers
        return
    if not address.strip():
        raise InputError("--scheduler is empty. Give the scheduler's address, as tcp://HOST:8786.")
    distributed = import_for("--scheduler", "distributed", "dask")
    with as_input_error(f"Cannot reach a Dask scheduler at {address}", "Start it, or correct the address."):
        client = distributed.Client(address, set_as_default=False)
    with client:
        if not client.nthreads():
            warn(f"The scheduler at {address} has no worker yet, so the run waits for one.")
        yield client


def _csv_encoding(arguments: argparse.Namespace) -> str | None:
    return arguments.csv_encoding or arguments.encoding


def _unswitched(net: Any, result: pps.Result, options: dict[str, Any]) -> pps.Result | None:
    if math.isnan(result.base_cost):
        return None
    if not is_switched_at_all(result):
        return result
    return run_unswitched(host_of(net).copy_network(net), for_unswitched(options))


class _Errors(list[SwitchingError]):
    """Those of checks and files, which wait until the rest of the answer is out."""

    @contextlib.contextmanager
    def waiting(self, flag: str) -> Iterator[None]:
        try:
            yield
        except SwitchingError as error:
            self.append(type(error)(f"{flag}: {error}"))

    def exit_code(self, is_interrupted: bool) -> int:
        if self:
            raise type(self[0])("\n".join(map(str, self)))
        if is_interrupted:
            raise KeyboardInterrupt
        return 0


def _show(arguments: argparse.Namespace, text: str, end: str = "\n\n") -> None:
    """At once, so that nothing that goes wrong later can lose it."""
    if text and getattr(arguments, "json", None) != "-":
        print(text, end=end, flush=True)


def _checks(arguments: argparse.Namespace, net: Any, result: pps.Result, errors: _Errors) -> dict[str, Any]:
    made = {}
    keywords = (
        {"check_ac": {"reoptimize": True, "ac_limit": arguments.ac_limit}} if arguments.reoptimize else {}
    )
    for flag, function in _CHECKS.items():
        if getattr(arguments, flag) or flag in keywords:
            with errors.waiting(f"--{flag.replace('_', '-')}"):
                made[flag] = getattr(pps, function)(net, result, **keywords.get(flag, {}))
    return made


def _write_json(arguments: argparse.Namespace, content: Callable[[], dict[str, Any]]) -> None:
    if arguments.json is None:
        return
    text = json.dumps(content(), indent=2, allow_nan=False)
    if arguments.json == "-":
        print(text, flush=True)
        return
    with drafted(arguments.json, arguments.overwrite) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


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
    return _solve(arguments, net, built_in.TITLE, built_in.OPTIONS | options, is_demo=True)


def _solve(
    arguments: argparse.Namespace, net: Any, title: str, options: dict[str, Any], is_demo: bool = False
) -> int:
    check_files(arguments, net)
    _show(arguments, printing.plain(title))
    result, names, errors = pps.run_ots(net, **options), arguments.names, _Errors()
    before = written = None
    with errors.waiting("The unswitched grid"):
        before = _unswitched(net, result, options)
    if not is_demo:
        _show(arguments, printing.answer(before, result, names))
    if arguments.out:
        with errors.waiting("--out"):
            saved = net
            if is_operators_format(arguments.out):  # which has no place for result tables
                pps.apply(saved := host_of(net).copy_network(net), result)
            pps.write_network(saved, arguments.out, overwrite=arguments.overwrite)
    checks = _checks(arguments, net, result, errors)
    _show(arguments, built_in.answer(result, checks, names) if is_demo else printing.checks(checks, names))
    if is_demo and before is not None and arguments.json != "-" and not result.stats["interrupted"]:
        with errors.waiting("The outages in AC"):
            checks["outages_in_ac"] = in_ac = pps.check_security(net, result, power_flow="ac")
            _show(arguments, built_in.outages_in_ac(net, before, in_ac, names))
    if arguments.actions is not None:
        with errors.waiting("--actions"):
            written = pps.write_actions(net, result, arguments.actions, overwrite=arguments.overwrite)
            _show(arguments, printing.where_written(written))
    with errors.waiting("--json"):
        _write_json(arguments, partial(printing.as_json, before, result, checks, names, written))
    if arguments.report:
        with errors.waiting("--report"):
            compared = against_unswitched(before, result)
            about = {"title": title, "checks": checks.values(), "net": net, "warnings": arguments.warnings}
            report.write_report(compared, arguments.report, overwrite=arguments.overwrite, **about)
            if is_demo:
                _show(
                    arguments,
                    printing.plain(f"The report, with a map to explore, is {arguments.report}."),
                    "\n",
                )
    return errors.exit_code(result.stats["interrupted"])


def remedies(arguments: argparse.Namespace) -> int:
    net, title, options = _network(arguments, objective="overload")
    if isinstance(net, Hours):
        net = Hours.read(net, chosen=options.get("snapshots"))
    check_files(arguments, net)
    _show(arguments, printing.plain(title))
    wanted = {name: getattr(arguments, name) for name in ("top", "max_actions", "redispatch")}
    if isinstance(net, Hours):
        table = recurring(net, tables := remedies_by_hour(net, **wanted, keywords=options))
    else:
        tables = [table := pps.remedies(net, **wanted, **options)]
    names, errors = arguments.names, _Errors()
    several = (
        len(options.get("snapshots", getattr(net, "snapshots", ()))) > 1 or table["snapshot"].nunique() > 1
    )
    _show(arguments, printing.remedies(table, several, names), "\n")
    if isinstance(net, Hours):
        _show(arguments, f"\n{printing.recurring(table)}", "\n")
    if arguments.actions is not None:
        with errors.waiting("--actions"):
            targets = zip(action_targets(net, arguments.actions), tables, strict=True)
            paths = [
                path
                for (one, target), own in targets
                for path in write_remedies(one, own, target, arguments.overwrite)
            ]
            _show(
                arguments, printing.plain(f"The switching orders are in {', '.join(map(str, paths))}."), "\n"
            )
    with errors.waiting("--json"):
        _write_json(arguments, partial(printing.remedies_as_json, table, names))
    if arguments.report:
        with errors.waiting("--report"):
            about = {"title": f"Remedies for {title}", "net": net, "warnings": arguments.warnings}
            report.write_report(table, arguments.report, overwrite=arguments.overwrite, **about)
    return errors.exit_code(False)


def study(arguments: argparse.Namespace) -> int:
    net, title, options = _network(arguments)
    exact = "exact_open" in options
    largest = options.pop("exact_open" if exact else "max_open", _USUAL_BUDGET)
    if arguments.ftr:
        check_portfolio(net, arguments.ftr, arguments.ftr_buses, _csv_encoding(arguments), options)
    folder = OutputFolder(arguments, "study.nc", TABLE_NAMES, [arguments.file, arguments.ftr])
    if arguments.overwrite and folder.checkpoint.is_file():
        folder.checkpoint.unlink()
    _show(arguments, printing.plain(title))
    budgets = [*range(largest + 1), *[None] * arguments.unrestricted]
    with _executor(arguments, 1) as executor:
        swept = studies.sweep(
            net, budgets, exact=exact, executor=executor, checkpoint=folder.checkpoint, **options
        )
    _show(arguments, printing.columns(text_tables.entries_table(swept), left=2))
    errors, checks = _Errors(), {}
    if (entry := document.leading_entry(swept)) is not None:
        best = document.result_of(entry)
        _show(arguments, printing.answer(document.reference_of(swept, entry), best, arguments.names))
        checks = _checks(arguments, net, best, errors)
        _show(arguments, printing.checks(checks, arguments.names))
    elif swept.complete:
        last = swept.table("cases").iloc[-1]
        errors.append(
            (InfeasibleError if last["outcome"] == INFEASIBLE else NoSolutionError)(last["message"])
        )
    with errors.waiting("--ftr"):
        swept = _with_rights(arguments, swept)
    with errors.waiting("--out"):
        if set(studies.Study.load(folder.checkpoint).cases) <= set(swept.cases):  # a longer sweep stays
            swept.save(folder.checkpoint, overwrite=True)
        about = {"title": title, "checks": checks.values(), "net": net, "warnings": arguments.warnings}
        write_report = partial(report.write_report, swept, **about)
        folder.write({name: swept.table(name) for name in swept.tables}, write_report)
        print(f"The report is {folder.report}, beside {folder.checkpoint.name} and the CSV tables.")
    return errors.exit_code(not swept.complete)


def _with_rights(arguments: argparse.Namespace, swept: studies.Study) -> studies.Study:
    if not swept.objective.settles_market or swept.power_flow.is_ac:
        return swept
    try:
        return studies.ftrs(
            swept, arguments.ftr, buses=arguments.ftr_buses, encoding=_csv_encoding(arguments)
        )
    except SwitchingError as error:
        if arguments.ftr:
            raise
        warn(f"The report has no section on FTRs. {error}")
        return swept


def series(arguments: argparse.Namespace) -> int:
    net, title, options = _network(arguments)
    separate = dict(arguments.profile or ())
    if len(separate) < len(arguments.profile or ()):
        raise InputError("Two --profile flags set the same column. Put their columns in one file.")
    inputs = [arguments.file, arguments.profiles, *separate.values()]
    folder = OutputFolder(arguments, "run", [*_SERIES_TABLES, "splits", "taps", "carriers"], inputs)
    if arguments.write_back is not None:
        if isinstance(net, Hours) or host_of(net).NAME != "pypsa":
            raise InputError("--write-back is for one PyPSA network. Leave it out.")
        check_destination(net, arguments.write_back, overwrite=arguments.overwrite)
    _show(arguments, printing.plain(title))
    options["encoding"] = _csv_encoding(arguments)
    windows = {name: getattr(arguments, name) for name in ("window", "overlap", "rolling", "weights")}
    try:
        with _executor(arguments, None) as executor:
            result = pps.run_series(
                net,
                arguments.profiles or separate or None,
                folder=folder.checkpoint,
                executor=executor,
                write_back=arguments.write_back is not None,
                **windows,
                **options,
            )
    except KeyboardInterrupt:
        print(
            f"The finished snapshots are kept in {folder.checkpoint}. Repeat the command to go on.",
            file=sys.stderr,
        )
        raise
    headline = series_headline(result, power_flow.FLAG)
    _show(arguments, "\n".join(printing.paragraph(f"{name}: {text}") for name, text in headline))
    tables = {name: getattr(result, attribute).reset_index() for name, attribute in _SERIES_TABLES.items()}
    if "splittable" in options:
        tables["splits"] = table = result.split_table.reset_index()
        for name in ("moved", "closed", "opened"):
            table[name] = ["; ".join(map(arguments.names.words, elements)) for elements in table[name]]
    if "shiftable" in options:
        tables["taps"] = result.tap_table.reset_index()
    if len(carriers := result.by_carrier):
        tables["carriers"] = carriers.reset_index()
        _show(arguments, printing.carriers(carriers))
    folder.write(tables, partial(report.write_report, result, title=title, warnings=arguments.warnings))
    print(f"The report is {folder.report}, beside the CSV tables.")
    if len(failed := result.failed) == len(result.table):
        kind = InfeasibleError if (failed["status"] == INFEASIBLE).all() else NoSolutionError
        raise kind(f"No snapshot has a solution. For the first, the reason is: {failed['message'].iloc[0]}")
    if arguments.write_back is not None:
        pps.write_network(net, arguments.write_back, overwrite=arguments.overwrite)
    return _Errors().exit_code(not result.complete)


COMMANDS = {"demo": demo, "solve": solve, "study": study, "series": series, "remedies": remedies}
