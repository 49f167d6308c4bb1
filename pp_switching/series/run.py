"""The call that solves a long series of snapshots."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, fields, replace
from functools import partial
from typing import Any

import pandas as pd
from tqdm.auto import tqdm

from pp_switching.adapters import host_of
from pp_switching.adapters.files import read_table
from pp_switching.adapters.files.source import AnyPath
from pp_switching.adapters.timeline import Timeline, Writable
from pp_switching.core.options import CHOOSING_A_TOPOLOGY, Options
from pp_switching.errors import InputError, warn
from pp_switching.holding import (
    has_same_labels,
    held_in_other_hours,
    held_keywords,
    holding,
    refuse_applied,
    reporting_harm,
)
from pp_switching.migrations import SETTINGS, older_call
from pp_switching.operation.hours import Hours, are_hours
from pp_switching.pipeline import continued_outages, read_options
from pp_switching.result import Result
from pp_switching.results.held import Held
from pp_switching.runtime.atomic import check_folder
from pp_switching.runtime.parallel import Workers, solver_threads
from pp_switching.runtime.supervise import wants_bar
from pp_switching.series.chunk import Handover, Setup, Task, solve_chunk
from pp_switching.series.fingerprint import fingerprint, refuse_unknown_inputs, settings_digest
from pp_switching.series.folder import Folder
from pp_switching.series.hourly import HourTimeline
from pp_switching.series.record import OF_THE_HOST, Record, joined
from pp_switching.series.result import SeriesResult, summarise
from pp_switching.series.windows import Plan, check_options, make_plan

_WITHOUT_EFFECT = ("progress", "threads", "snapshots")  # the snapshots are part of the timeline


def run_series(
    net: Any,
    profiles: Any = None,
    *,
    window: int | None = None,
    overlap: int = 0,
    rolling: bool = False,
    weights: Any = None,
    encoding: str | None = None,
    folder: AnyPath | None = None,
    executor: Any = None,
    chunk: int | None = None,
    keep: Iterable[str] | None = None,
    progress: bool | None = None,
    trust_function: bool = False,
    hold: Result | None = None,
    write_back: bool = False,
    **options: Any,
) -> SeriesResult:
    """Switching over many snapshots: one by one, in independent windows, or as a rolling horizon.

    Args:
        net: A PyPSA Network; a pandapower net with `profiles`; or a network for each hour, as a folder of
            files, or a list or a dict by snapshot of files or networks. The hours may differ in their
            elements and their order, so options and results give elements by identifier, and a list goes
            without those that an hour lacks or has out of service.
        profiles: For pandapower: ``{("load", "p_mw"): table}`` with a row per time step and a column per
            element, or one table with headings such as ``load.3.p_mw``. A table is a DataFrame or a CSV file.
        window: For PyPSA: the number of snapshots solved together. Without it snapshots are solved one by
            one, and a network that ties them together is refused.
        overlap: Further snapshots that a rolling window looks ahead to, and leaves to the next.
        rolling: Start each window from the storage, commitment and topology that the one before ends in.
        weights: For pandapower: the hours that a time step stands for; one number, or one per step.
        encoding: That of the profiles', lists' and hours' files, if it is not UTF-8.
        folder: Where finished chunks are stored. The same call with the same folder resumes.
        executor: None for a local process per core, a number of local processes (1 is this process), a
            `concurrent.futures.Executor` or a `dask.distributed.Client`.
        chunk: The number of windows in one task and one file.
        keep: The variables of `Result.data` to keep for each snapshot, beside statuses and costs.
        progress: Whether to show a bar; by default in a terminal or a notebook.
        trust_function: Resume with `extra_functionality`, on your word that all it reads is as it was.
        hold: A result whose actions are kept in every snapshot, with its options where you give no others.
            Nothing is searched, and `SeriesResult.safe` has the verdict. A split sets the same switches or,
            without any, moves the same elements. A snapshot in which it cannot be held is ``"infeasible"``.
        write_back: For PyPSA: fill the network's result tables, so that ``n.statistics`` works. Without
            it, the network stays as it is.
        **options: Those of `run_ots`. Limits such as `time_limit` hold for each window.
    """
    timeline, checked, held = _read_series(net, profiles, weights, hold, options | {"encoding": encoding})
    if not isinstance(write_back, bool):
        raise InputError(f"write_back must be True or False, not {write_back!r}.")
    writable = timeline if write_back and isinstance(timeline, Writable) else None
    if write_back and writable is None:
        raise InputError(
            "write_back is for one PyPSA network, whose tables have a row for each snapshot. Leave it out, "
            "and use the result's frames."
        )
    if chunk is None and isinstance(timeline, HourTimeline):
        chunk = 1  # an hour takes nothing from the one before
    plan = make_plan(len(timeline.snapshots), window, overlap, rolling, chunk)
    timeline.check_windows(window, plan.rolling)
    check_options(plan, checked, window is not None)
    kept = _names(keep)
    most_at_once = 1 if plan.rolling else plan.chunk_count
    threads = checked.threads or solver_threads(executor, most_at_once)
    each = replace(checked, threads=threads, progress=False, snapshots=None)
    called = checked
    if folder is not None and not are_hours(net) and (begun := Folder.of_format_1(folder)) is not None:
        each = replace(each, contingencies=continued_outages(net, checked, begun.power_flow, begun.path))
        called = Options(**older_call(vars(checked)))
    setup = Setup(
        timeline.template, each, plan.rolling, kept, held, writable.result_tables() if writable else None
    )

    store, records = None, {}
    if folder is not None:
        digests = _digests(timeline, plan, called, kept) | {SETTINGS: settings_digest(net)}
        if hold is not None:
            actions = [hold.opened, hold.closed, hold.splits, hold.tap_settings, hold.curative_actions]
            digests["hold"] = fingerprint([actions, hold.identifiers])
        if write_back:
            digests["write_back"] = fingerprint(True)
        older = partial(_derived_digests, timeline)
        store = Folder.prepare(folder, plan, timeline.snapshots, timeline.weights, checked, digests, older)
        if store.finished():
            refuse_unknown_inputs(checked.extra_functionality, trust_function, store.path)
        records = store.resume()
    left = [number for number in range(plan.chunk_count) if number not in records]

    if store is not None and left:
        check_folder(store.path)

    def task(number: int) -> Task:
        windows = plan.windows(number)
        follows = plan.rolling and number > 0
        return Task(
            windows,
            [str(timeline.snapshots[part.start]) for part in windows],
            timeline.section(windows[0].start, windows[-1].end),
            timeline.weights[windows[0].start : windows[-1].end],
            Handover.from_stored(records[number - 1].handover) if follows else None,
        )

    finished = sum(len(record.windows) for record in records.values())
    with (
        Workers(solve_chunk, setup, executor, task_count=min(most_at_once, len(left))) as workers,
        tqdm(
            desc="Switching",
            total=plan.window_count,
            initial=finished,
            unit=" snapshots" if plan.window == 1 else " windows",
            disable=not wants_bar(progress),
        ) as bar,
    ):
        for number, record in _solved(workers, task, left, plan.rolling):
            if store is not None:
                store.write(number, record)
            records[number] = record
            bar.update(len(record.windows))
    series = summarise(
        plan,
        timeline.snapshots,
        timeline.weights,
        records,
        checked.objective,
        checked.power_flow,
        checked.overload_cost,
    )
    _warn_of_failures(series, plan)
    if hold is not None and len(hold.actions) and series.safe and not len(series.ranking):
        warn("The grid stands as the held actions would leave it in every snapshot, so nothing is compared.")
    if writable is not None and len(series.failed) < plan.snapshot_count:
        solved = [records[number] for number in sorted(records)]
        names = {name for record in solved for name in record.blocks if name.startswith(OF_THE_HOST)}
        tables = {
            name.removeprefix(OF_THE_HOST): joined(solved, name, timeline.snapshots) for name in sorted(names)
        }
        writable.write(tables, float(series.table["cost"].sum()))
    return series


def _read_series(
    net: Any, profiles: Any, weights: Any, hold: Result | None, keywords: dict[str, Any]
) -> tuple[Timeline, Options, Held | Result | None]:
    """With the options, which are those of the first hour if each has its network, and `Setup.hold`."""
    given = keywords if hold is None else _holding(hold, keywords)
    held: Held | Result | None = None
    if are_hours(net):
        hours = Hours.read(net, keywords["encoding"], keywords.get("snapshots"))
        if hold is not None:
            (held := held_in_other_hours(hold)).refuse_strangers(hours.nets)
        each = [one if hold is None else reporting_harm(one) for one in hours.options(given)]
        return HourTimeline(hours, each, profiles, weights), each[0], held
    if hold is not None:
        refuse_applied(net, hold)
    if hold is None:
        checked = read_options(net, given)
    elif hold.curative_actions and has_same_labels(net, hold):
        held, checked = hold, reporting_harm(holding(net, hold, keywords | {"switching_cost": 0}))
    else:
        (held := held_in_other_hours(hold)).refuse_strangers([net])
        checked = reporting_harm(read_options(net, given))
    host = host_of(net)
    if host.NAME == "pandapower":  # PyPSA refuses profiles, whatever they hold
        profiles = with_files_read(profiles, keywords["encoding"])
    return host.read_timeline(net, profiles, weights, checked), checked, held


def _holding(hold: Result, keywords: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(hold, Result):
        raise InputError(f"hold takes the Result of run_ots or evaluate, not {type(hold).__name__}.")
    for name in (*CHOOSING_A_TOPOLOGY, "shiftable", "curative", "switching_cost", "ac_check"):
        if name in keywords:
            raise InputError(
                f"hold takes the result's actions as they are, so {name} has no meaning. Leave it out."
            )
    return held_keywords(hold, keywords) | {"switching_cost": 0}


def _solved(
    workers: Workers, task: Callable[[int], Task], numbers: list[int], in_order: bool
) -> Iterator[tuple[int, Record]]:
    for batch in [[number] for number in numbers] if in_order else [numbers]:
        for position, record in workers.map(map(task, batch)):
            yield batch[position], record


def _names(keep: Any) -> tuple[str, ...] | None:
    if keep is None:
        return None
    names = tuple(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else (keep,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f'keep must be a list of names, such as ["lmp", "flow"], not {keep!r}.')
    return tuple(sorted(set(names)))


def _digests(timeline: Timeline, plan: Plan, options: Options, keep: Any) -> dict[str, str]:
    """Options at their default are left out, so that a new option does not spoil older folders."""
    given = {
        field.name: getattr(options, field.name)
        for field in fields(options)
        if field.name not in _WITHOUT_EFFECT and getattr(options, field.name) is not None
    }
    defaults = Options()
    parts = {name: value for name, value in asdict(plan).items() if name != "snapshot_count"}
    parts |= {"snapshots": timeline.snapshots, "weights": timeline.weights, "keep": keep, **timeline.inputs()}
    digests = {name: fingerprint(value) for name, value in (parts | given).items()}
    if options.time_limit is None:
        digests["time_limit"] = fingerprint(None)
    return {
        name: digest
        for name, digest in digests.items()
        if name not in given or digest != fingerprint(getattr(defaults, name))
    }


def _derived_digests(timeline: Timeline) -> dict[str, str]:
    return {name: fingerprint(value) for name, value in timeline.inputs(derived=True).items()}


def _warn_of_failures(series: SeriesResult, plan: Plan) -> None:
    if failed := len(series.failed):
        after = (
            " The window after a failed one starts where the last solved one ended." if plan.rolling else ""
        )
        warn(
            f"{failed} of {plan.snapshot_count} snapshots have no solution, the first at "
            f"{series.failed.index[0]}, and are left out of the totals.{after} "
            "See the result's table `failed` for the reasons."
        )


def with_files_read(profiles: Any, encoding: str | None) -> Any:
    """The profiles, with a DataFrame in place of each path."""
    if isinstance(profiles, Mapping):
        return {key: _read(source, encoding) for key, source in profiles.items()}
    return _read(profiles, encoding)


def _read(source: Any, encoding: str | None) -> Any:
    if not isinstance(source, str | os.PathLike):
        return source
    table = read_table(source, encoding=encoding)
    if re.fullmatch(r"[a-z]\w*\.\d+\.[a-z]\w*|(load|s?gen|storage)\..+\.\w+", str(table.columns[0])):
        raise InputError(
            f"{source}: the first column, {table.columns[0]!r}, is a profile, where the time steps belong. "
            "Add a first column that labels the rows."
        )
    steps = table.iloc[:, 0]
    if (steps == "").any():
        raise InputError(
            f"{source}, line {steps.index[steps == ''][0]}: the time step is empty. Label the row."
        )
    return table.iloc[:, 1:].set_axis(_steps(source, steps.tolist()), axis="index")


def _steps(source: Any, labels: list[str]) -> pd.Index:
    """Whole numbers and ISO times are read as such. Other labels stay text: 01/02 could be either month."""
    if all(re.fullmatch(r"[+-]?\d{1,18}", label) for label in labels):
        return pd.Index([int(label) for label in labels])
    if not all(re.match(r"\d{4}-\d\d-\d\d", label) for label in labels):
        return pd.Index(labels)
    has_offset = any(re.search(r":\d\d(\.\d+)? ?(Z|[+-]\d\d(:?\d\d)?)$", label) for label in labels)
    times = pd.to_datetime(labels, format="ISO8601", utc=has_offset, errors="coerce")
    if times.hasnans:
        raise InputError(
            f"{source}: {labels[times.isna().argmax()]!r} is not a time. Write it like 2030-01-31 23:00."
        )
    return times
