"""The choice between topologies: who gains by it, and which others cost nearly the same."""

import math
import numbers
from dataclasses import replace
from typing import Any

from pp_switching import pipeline
from pp_switching.api import build_model
from pp_switching.errors import InfeasibleError, InputError, NoSolutionError, warn
from pp_switching.result import Result
from pp_switching.studies.entry import (
    INFEASIBLE,
    NO_SOLUTION,
    UNSWITCHED,
    Entry,
    Job,
    actions_of,
    refuse_keep_savings,
    require_one_topology,
    solve_once,
    unless_interrupted,
    unswitched_job,
    whole_taps,
)
from pp_switching.studies.runner import Checkpoint, checked, run
from pp_switching.studies.stacking import effort_names, is_within
from pp_switching.studies.study import Study


def compare(before: Result, after: Result) -> Study:
    """Any two results of one network. Its table ``gains`` says who gains and who loses."""
    for result in (before, after):
        if not isinstance(result, Result):
            raise InputError(
                f"compare takes two results of run_ots or evaluate, not {type(result).__name__}. "
                "Solve the network first."
            )
    if before.objective != after.objective:
        raise InputError(
            f'One result has objective="{before.objective}" and the other objective="{after.objective}", so '
            "their figures do not compare. Price both topologies under one objective, with evaluate."
        )
    if before.power_flow != after.power_flow:
        raise InputError(
            f'One result has power_flow="{before.power_flow}" and the other power_flow="{after.power_flow}", '
            "so their figures do not compare. Price both topologies under one power_flow, with evaluate."
        )
    return Study._of(
        "compare", [Entry("before", "before", result=before), Entry("after", "before", result=after)]
    )


def against_unswitched(before: Result | None, after: Result) -> Study:
    """`before` is None where the unswitched grid is infeasible or, in AC, where no solution was found."""
    failure = NO_SOLUTION if after.power_flow.is_ac else INFEASIBLE
    base = Entry(UNSWITCHED, UNSWITCHED, result=before, failure=failure if before is None else "")
    return Study._of("solve", [base, Entry("switched", UNSWITCHED, result=after)])


def alternatives(
    net: Any,
    count: int = 5,
    tolerance: float = 0.01,
    *,
    executor: Any = 1,
    checkpoint: Checkpoint = None,
    trust_function: bool = False,
    **options: Any,
) -> Study:
    """Up to `count` topologies that cost at most the fraction `tolerance` more than the best.

    Each is the best that leaves out at least one action of every earlier one, so none is an earlier one
    with idle openings added. Each is a run of its own, with its own `time_limit`. Choose with `Study.pick`.
    """
    if not isinstance(count, numbers.Integral) or count < 1:
        raise InputError(f"count must be a whole number of at least 1, not {count!r}.")
    if not isinstance(tolerance, numbers.Real) or not 0 <= float(tolerance) < math.inf:
        raise InputError(f"tolerance must be a fraction of at least 0, such as 0.01, not {tolerance!r}.")
    options = checked(net, options)
    require_one_topology("alternatives", options)
    refuse_keep_savings("alternatives", options)
    names = [f"alternative {number}" for number in range(1, count + 1)]
    jobs = [unswitched_job(options)]
    for place, name in enumerate(names):
        parameters = {"tolerance": tolerance, "earlier": place}
        after = tuple(names[:place])
        jobs.append(
            Job(
                name,
                options,
                UNSWITCHED,
                solve=_next_best,
                parameters=parameters,
                after=after,
                must_wait=bool(after),
            )
        )
    return run("alternatives", net, jobs, executor, checkpoint, trust_function, tolerance=float(tolerance))


def _next_best(net: Any, job: Job, earlier: list[Entry]) -> list[Entry]:
    if not job.parameters["earlier"]:
        return solve_once(net, job, [])
    found = [entry.result for entry in earlier if entry.result is not None and entry.actions]
    if len(found) < job.parameters["earlier"]:
        return []
    try:
        result = unless_interrupted(_without_each(net, {**job.options, "start": _start(found)}, found))
    except InfeasibleError:
        return []
    except NoSolutionError as error:
        if found[0].power_flow.is_ac:  # time need not be what it lacked
            warn(f"The run for {job.name} found none, but more alternatives may exist. {error}")
        else:
            warn(
                f"The run for {job.name} stopped before it found one, so more alternatives may exist. "
                "Raise time_limit."
            )
        return []
    names = (*effort_names(result.power_flow), "candidates", "ac_check")
    kept = {name: result.stats[name] for name in names if name in result.stats}
    taps = whole_taps(result)
    entry = job.entry(
        job.priced(net, result.opened, result.closed, found[0].bound, result.splits, taps, **kept)
    )
    best = min(each.objective for each in earlier)
    return [entry] if entry.actions and is_within(entry.objective, best, job.parameters["tolerance"]) else []


def _without_each(net: Any, options: dict[str, Any], found: list[Result]) -> Result:
    """The best that leaves out an action of each. To split a station in another way is the same action."""
    if options.get("splittable") is not None:  # splits have no status that a row could be written on
        read = pipeline.read_options(net, options)
        return pipeline.run(net, read, model=replace(pipeline.read(net, read), barred=found))
    built = build_model(net, **options)
    for number, result in enumerate(found):
        undone = [1 * built.status(branch) for branch in result.opened]
        undone += [-1 * built.status(branch) for branch in result.closed]
        built.model.add_constraints(
            sum(undone[1:], undone[0]) >= 1 - len(result.closed), name=f"differs_{number}"
        )
    return built.solve()


def _start(found: list[Result]) -> list[Any] | None:
    """The cheapest topology seen so far that holds none of those found."""

    def places(actions: list[Any]) -> set[Any]:
        return {action["bus"] if isinstance(action, dict) else action for action in actions}

    taken = [places(actions_of(result)) for result in found]
    seen = [
        (row.cost, [*row.opened, *row.closed, *getattr(row, "splits", ())])
        for result in found
        if "candidates" in result.stats
        for row in result.stats["candidates"].itertuples()
    ]
    allowed = [(cost, actions) for cost, actions in seen if not any(old <= places(actions) for old in taken)]
    return min(allowed, key=lambda each: each[0])[1] if allowed else None
