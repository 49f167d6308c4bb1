"""Runs a study's jobs, with a checkpoint, and lets a sweep's runs learn from one another."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from pp_switching import migrations
from pp_switching.adapters import host_of
from pp_switching.errors import InputError, warn
from pp_switching.pipeline import continued_outages, read_options, resolved
from pp_switching.runtime.atomic import check_file_destination
from pp_switching.runtime.parallel import Workers, solver_threads
from pp_switching.runtime.supervise import wants_bar
from pp_switching.series.fingerprint import fingerprint, refuse_unknown_inputs, settings_digest
from pp_switching.studies.entry import NO_SOLUTION, Entry, Job, is_ac, unless_interrupted, without
from pp_switching.studies.study import Study

Checkpoint = str | os.PathLike[str] | None
Finished = Iterator[tuple[Job, list[Entry]]]


def checked(net: Any, options: dict[str, Any], *set_by_study: str) -> dict[str, Any]:
    """The options with their lists read once, so that every entry gets the same."""
    for name in set_by_study:
        if name in options:
            raise InputError(f"This study sets {name} itself. Leave it out.")
    valid = read_options(net, options := resolved(net, options))
    if valid.curative:
        raise InputError("This study does not work together with curative. Use run_ots, and studies.compare.")
    return {name: getattr(valid, name) for name in [*options, *["power_flow"] * valid.power_flow.is_ac]}


def run(
    kind: str,
    net: Any,
    jobs: list[Job],
    executor: Any,
    checkpoint: Checkpoint,
    trust_function: bool,
    **attributes: Any,
) -> Study:
    """After Ctrl-C, the study of the jobs that had finished."""
    net = host_of(net).copy_network(net)
    if is_ac(jobs[0].options):  # also where no case has a result to say so
        attributes["power_flow"] = "ac"
    ledger = _Ledger(kind, net, jobs, checkpoint, attributes)
    if ledger.done:
        refuse_unknown_inputs(jobs[0].options.get("extra_functionality"), trust_function, checkpoint)
    is_hidden = not wants_bar(jobs[0].options.get("progress"))
    with tqdm(
        desc=kind, total=len(jobs), initial=ledger.count, unit="case", leave=False, disable=is_hidden
    ) as bar:
        try:
            for job, entries in _finished(net, ledger, executor, bar):
                ledger.record(job, entries)
                bar.update(ledger.count - bar.n)
        except KeyboardInterrupt:
            if not any(ledger.done.get(job.name) for job in jobs):
                raise
            again = (
                f" Run it again to go on from {checkpoint}."
                if checkpoint
                else " Pass checkpoint= to be able to resume."
            )
            warn(f"The study was interrupted after {ledger.count} of its {len(jobs)} runs.{again}")
            ledger.interrupted = True
    return ledger.study([job.name for job in jobs])


def _finished(net: Any, ledger: "_Ledger", executor: Any, bar: tqdm) -> Finished:
    """Yields each job with its entries. On an executor, jobs do not wait for a good start."""
    ready = [job for job in ledger.jobs if job.name not in ledger.done and not job.must_wait]
    if ready and not (isinstance(executor, int) and executor == 1):
        quiet = {"threads": solver_threads(executor, len(ready))}
        tasks = [replace(job, options={**quiet, **job.options, "progress": False}) for job in ready]
        with Workers(_run_cold, net, executor, task_count=len(tasks)) as workers:
            for position, entries in workers.map(tasks):
                yield ready[position], entries
    for job in ledger.jobs:
        earlier = [entry for name in job.after for entry in ledger.done[name]]
        if job.name not in ledger.done or _is_beaten(job, ledger.done[job.name], earlier):
            bar.set_postfix_str(job.name)
            yield job, job.run(net, earlier)
    bar.set_postfix_str("from other budgets' answers")
    yield from rerun_from_neighbours(net, ledger.jobs, ledger.done)
    yield from share_bounds(ledger.jobs, ledger.done)


def _run_cold(net: Any, job: Job) -> list[Entry]:
    return job.run(net, [])


def _is_beaten(job: Job, entries: list[Entry], earlier: list[Entry]) -> bool:
    """A run that lacked its start, and ended dearer than that start, is run again from it."""
    if job.must_wait or not earlier:
        return False
    return is_dearer(entries[0].objective, min(entry.objective for entry in earlier))


class _Ledger:
    """The finished jobs' entries, kept in the checkpoint if there is one."""

    def __init__(
        self, kind: str, net: Any, jobs: list[Job], path: Checkpoint, attributes: dict[str, Any]
    ) -> None:
        self.jobs, self._kind, self._path, self._attributes = jobs, kind, path, dict(attributes)
        self.done: dict[str, list[Entry]] = {}
        self.interrupted = False  # possibly in a second run of a job, when all have an entry
        self._digests: dict[str, str] = {}
        if path is not None:
            self._attributes["network_digest"] = fingerprint(host_of(net).input_tables(net))
            self._attributes["settings_digest"] = settings_digest(net)
            self._digests = {job.name: _job_digest(job) for job in jobs}
            if os.path.isfile(os.path.expanduser(path)):
                self._resume(net, Path(path))
            if self.count < len(jobs):
                check_file_destination(path, overwrite=True)

    @property
    def count(self) -> int:
        return sum(job.name in self.done for job in self.jobs)

    def _resume(self, net: Any, path: Path) -> None:
        stored, older_digest = Study.load(path), fingerprint(host_of(net).input_tables(net, derived=True))
        attributes = migrations.study_checkpoint(stored.data.attrs, self._attributes, older_digest)
        finished: dict[str, str] = attributes["jobs"]
        if any(digest.startswith(migrations.OLDER_JOB) for digest in finished.values()):
            self._continue_format_1(net, path, stored, finished)
        differences = {
            "another kind of study": stored.kind != self._kind,
            "another network": any(
                attributes.get(name) != self._attributes[name]
                for name in ("network_digest", "settings_digest")
            ),
            "another power_flow": stored.power_flow != self._attributes.get("power_flow", "dc"),
            "other options": any(
                self._digests.get(name, digest) != digest for name, digest in finished.items()
            ),
        }
        for difference in filter(differences.get, differences):
            raise InputError(
                f"{path} comes from {difference}, so it cannot be resumed. Choose another path, or remove it."
            )
        self._digests |= finished
        for name in finished:
            entries = [entry for entry in stored._entries.values() if entry.job == name]
            # Ctrl-C before the first feasible topology looks like a run that found none.
            if not any(entry.failure == NO_SOLUTION for entry in entries):
                self.done[name] = entries

    def _continue_format_1(self, net: Any, path: Path, stored: Study, finished: Mapping[str, str]) -> None:
        """The jobs that were finished then keep their digests, and the others mean what those did."""
        for job in self.jobs:
            older = migrations.older_call(job.options)
            for options in (older, without(older, "power_flow")):
                if finished.get(job.name) == migrations.OLDER_JOB + _job_digest(
                    replace(job, options=options)
                ):
                    self._digests[job.name] = finished[job.name]
        outages = continued_outages(net, read_options(net, self.jobs[0].options), stored.power_flow, path)
        self.jobs = [
            replace(job, options={**job.options, "contingencies": outages})
            if "contingencies" in job.options
            else job
            for job in self.jobs
        ]

    def record(self, job: Job, entries: list[Entry]) -> None:
        for entry in entries:
            if entry.result is not None:
                unless_interrupted(entry.result)
        self.done[job.name] = entries
        if self._path is not None:
            names = [job.name for job in self.jobs]
            self.study(list(dict.fromkeys([*names, *self.done]))).save(self._path, overwrite=True)

    def study(self, names: list[str]) -> Study:
        names = [name for name in names if name in self.done]
        entries = [entry for name in names for entry in self.done[name]]
        stored = {"jobs": json.dumps({name: self._digests[name] for name in names})} if self._path else {}
        complete = self.count == len(self.jobs) and not self.interrupted
        return Study._of(self._kind, entries, complete, **self._attributes, **stored)


def _job_digest(job: Job) -> str:
    return fingerprint([without(job.options, "progress", "threads"), asdict(job.variant), job.parameters])


def is_dearer(objective: float, other: float) -> bool:
    return objective > other + 1e-7 * abs(other)


def rerun_from_neighbours(net: Any, jobs: list[Job], done: Mapping[str, list[Entry]]) -> Finished:
    """Runs a budget again where another met a cheaper topology that fits it. The caller updates `done`.

    It goes down the budgets and then up, so that no cost is left above that of a smaller budget.
    """
    jobs = [job for job in jobs if job.neighbours]
    tried = dict.fromkeys((job.name for job in jobs), math.inf)
    for job in [*reversed(jobs), *jobs]:
        (first,) = done[job.name]
        objective, start = _best_known(job, [done[name][0] for name in job.neighbours])
        if first.outcome == "optimal" or not is_dearer(min(first.objective, tried[job.name]), objective):
            continue
        tried[job.name] = objective
        (again,) = replace(job, options={**job.options, "start": start}).run(net, [])
        if again.result is not None:
            unless_interrupted(again.result)
        # A start holds no taps or commitment, so the run can still end above the first.
        best = min(again, first, key=lambda entry: entry.objective)
        _raise_bound(job, best, [first, again])
        yield job, [best]


def share_bounds(jobs: list[Job], done: Mapping[str, list[Entry]]) -> Finished:
    """A larger budget allows every topology that a smaller one does, so its bound holds there too."""
    for job in (job for job in jobs if job.neighbours):
        others = [done[name][0] for name in job.neighbours]
        if _raise_bound(job, done[job.name][0], [other for other in others if other.budget > job.budget]):
            yield job, done[job.name]


def _best_known(job: Job, others: list[Entry]) -> tuple[float, list[Any]]:
    """The objective and the actions of the best topology on their frontiers that is within the budget."""
    charge = job.options.get("switching_cost", 0.0)
    known = [
        (cost + charge * len(actions), actions)
        for frontier in (other.result.frontier for other in others if other.result is not None)
        for cost, actions in zip(frontier["cost"], frontier["actions"], strict=True)
        if 0 < len(actions) <= job.budget and not math.isnan(cost)
    ]
    return min(known, key=lambda each: each[0], default=(math.inf, []))


def _raise_bound(job: Job, entry: Entry, others: list[Entry]) -> bool:
    bounds = [other.result.bound for other in others if other.result is not None]
    bound = min(max(filter(math.isfinite, bounds), default=-math.inf), entry.objective)
    if entry.result is None or bound == -math.inf or entry.result.bound >= bound:
        return False
    job.set_bound(entry.result, bound)
    return True
