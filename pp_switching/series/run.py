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
from pp_switching.adapters.timeline import Timeline
from pp_switching.core.options import Options
from pp_switching.errors import InputError, warn
from pp_switching.migrations import SETTINGS, older_call
from pp_switching.pipeline import continued_outages, read_options
from pp_switching.runtime.atomic import check_folder
from pp_switching.runtime.parallel import Workers, solver_threads
from pp_switching.runtime.supervise import wants_bar
from pp_switching.series.chunk import Handover, Setup, Task, solve_chunk
from pp_switching.series.fingerprint import fingerprint, refuse_unknown_inputs, settings_digest
from pp_switching.series.folder import Folder
from pp_switching.series.record import Record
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
    **options: Any,
) -> SeriesResult:
    """Switching over many snapshots: one by one, in independent windows, or as a rolling horizon.

    Args:
        net: A PyPSA Network, or a pandapower net with `profiles`. It stays as it is.
        profiles: For pandapower: ``{("load", "p_mw"): table}`` with a row per time step and a column per
            element, or one table with headings such as ``load.3.p_mw``. A table is a DataFrame or a CSV file.
        window: For PyPSA: the number of snapshots solved together. Without it snapshots are solved one by
            one, and a network that ties them together is refused.
        overlap: Further snapshots that a rolling window looks ahead to, and leaves to the next.
        rolling: Start each window from the storage, commitment and topology that the one before ends in.
        weights: For pandapower: the hours that a time step stands for; one number, or one per step.
        encoding: That of the profiles' CSV files, if it is not UTF-8.
        folder: Where finished chunks are stored. The same call with the same folder resumes.
        executor: None for a local process per core, a number of local processes (1 is this process), a
            `concurrent.futures.Executor` or a `dask.distributed.Client`.
        chunk: The number of windows in one task and one file.
        keep: The variables of `Result.data` to keep for each snapshot, beside statuses and costs.
        progress: Whether to show a bar; by default in a terminal or a notebook.
        trust_function: Resume with `extra_functionality`, on your word that all it reads is as it was.
        **options: Those of `run_ots`. Limits such as `time_limit` hold for each window.
    """
    checked = read_options(net, options | {"encoding": encoding})
    host = host_of(net)
    if host.NAME == "pandapower":  # PyPSA refuses profiles, whatever they hold
        profiles = with_files_read(profiles, encoding)
    timeline = host.read_timeline(net, profiles, weights, checked)
    plan = make_plan(len(timeline.snapshots), window, overlap, rolling, chunk)
    timeline.check_windows(window, plan.rolling)
    check_options(plan, checked, window is not None)
    kept = _names(keep)
    most_at_once = 1 if plan.rolling else plan.chunk_count
    threads = checked.threads or solver_threads(executor, most_at_once)
    each = replace(checked, threads=threads, progress=False, snapshots=None)
    called = checked
    if folder is not None and (begun := Folder.of_format_1(folder)) is not None:
        each = replace(each, contingencies=continued_outages(net, checked, begun.power_flow, begun.path))
        called = Options(**older_call(vars(checked)))
    setup = Setup(timeline.template, each, plan.rolling, kept)

    store, records = None, {}
    if folder is not None:
        digests = _digests(timeline, plan, called, kept) | {SETTINGS: settings_digest(net)}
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
    return series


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
