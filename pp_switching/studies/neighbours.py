"""What the runs of a sweep learn from one another: better starts, and the bounds of larger budgets."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from pp_switching.studies.entry import Entry, Job, unless_interrupted

Finished = Iterator[tuple[Job, list[Entry]]]


def is_dearer(objective: float, other: float) -> bool:
    return objective > other + 1e-7 * abs(other)


def rerun_from_neighbours(net: Any, jobs: list[Job], done: Mapping[str, list[Entry]]) -> Finished:
    """Runs a budget again where another met a cheaper topology that fits it. The caller updates `done`.

    It goes down the budgets and then up, so that no cost is left above that of a smaller budget.
    """
    jobs = [job for job in jobs if job.neighbours]
    tried = dict.fromkeys((job.name for job in jobs), math.inf)
    for job in [*reversed(jobs), *jobs]:
        (own,) = done[job.name]
        objective, start = _best_known(job, [done[name][0] for name in job.neighbours])
        if own.outcome == "optimal" or not is_dearer(min(own.objective, tried[job.name]), objective):
            continue
        tried[job.name] = objective
        (again,) = replace(job, options={**job.options, "start": start}).run(net, [])
        if again.result is not None:
            unless_interrupted(again.result)
        # A start holds no taps or commitment, so the run can still end above the first.
        best = min(again, own, key=lambda entry: entry.objective)
        _raise_bound(job, best, [own, again])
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
