"""What the way of searching decides: when the run stops, and how many branches it opens at a time."""

import math
from collections.abc import Iterable
from typing import Any

import linopy

from pp_switching.api import build_model, constant_cost, run_ots
from pp_switching.core.options import Options
from pp_switching.errors import InputError
from pp_switching.result import Result
from pp_switching.studies.entry import (
    NO_SOLUTION,
    UNSWITCHED,
    Entry,
    Job,
    is_ac,
    positive_numbers,
    refuse_keep_savings,
    refuse_options,
    require_one_topology,
    unless_interrupted,
    unswitched_job,
    whole_taps,
)
from pp_switching.studies.runner import Checkpoint, checked, run
from pp_switching.studies.stacking import EFFORT, effort_names
from pp_switching.studies.study import Study

_UNKNOWN_EFFORT: dict[str, Any] = dict.fromkeys(EFFORT, math.nan)


def stopping_times(
    net: Any,
    times: Iterable[float] = (1, 2, 5, 10, 30, 60),
    *,
    cutoff: float | None = None,
    executor: Any = 1,
    checkpoint: Checkpoint = None,
    trust_function: bool = False,
    **options: Any,
) -> Study:
    """The best topology that one run held after each of `times`, in seconds.

    Args:
        cutoff: Only topologies that cost no more than this count. With ``method="exact"`` and linear costs
            it is also a row of the MILP, as in the paper; the other methods cut off at their own best.
    """
    times = sorted(positive_numbers("times", times))
    options = checked(net, options, "time_limit") | {"time_limit": times[-1]}
    _require_plain_run("stopping_times", options)
    if cutoff is not None and not (isinstance(cutoff, int | float) and math.isfinite(cutoff)):
        raise InputError(f"cutoff must be a cost, as a finite number, not {cutoff!r}.")
    parameters = {"times": times, "cutoff": cutoff}
    timed = Job(
        f"{times[-1]:g} s", options, UNSWITCHED, setting=times[-1], solve=_stopped, parameters=parameters
    )
    return run("stopping_times", net, [unswitched_job(options), timed], executor, checkpoint, trust_function)


def sequential(
    net: Any,
    steps: Iterable[int] = (1, 5),
    max_open: int | None = 15,
    *,
    executor: Any = 1,
    checkpoint: Checkpoint = None,
    trust_function: bool = False,
    **options: Any,
) -> Study:
    """Opens the best k further branches again and again, for each k in `steps`. Each iteration is a case.

    `time_limit` is for all the iterations of one k. Bounds are those of `max_open` openings.
    """
    options = options | {"max_open": max_open, "power_flow": options.get("power_flow") or "dc"}
    options = checked(net, options, "method", "step", "exact_open", "start")
    _require_plain_run("sequential", options)
    refuse_options("sequential", options, "splittable", "shiftable")
    if is_ac(options):
        raise InputError(
            'sequential does not work together with power_flow="ac", as a MILP chooses each step. '
            "Use sweep, whose runs each start from the topology of the one before."
        )
    jobs = [unswitched_job(options)]
    for size in positive_numbers("steps", steps):
        step = Options(method="sequential", step=size).step  # type: ignore[arg-type]
        group, given = f"{step} at a time", options | {"method": "sequential", "step": step}
        jobs.append(Job(group, given, UNSWITCHED, group, setting=step, solve=_iterations))
    return run("sequential", net, jobs, executor, checkpoint, trust_function)


def _require_plain_run(study: str, options: dict[str, Any]) -> None:
    require_one_topology(study, options)
    refuse_keep_savings(study, options)
    if options.get("ac_check"):
        raise InputError(
            f"{study} reports topologies that a run only passed through, which no AC check has seen. "
            "Leave ac_check out, and call check_ac on the cases that matter."
        )


def _below_cutoff(net: Any, job: Job) -> Result:
    cutoff = job.parameters["cutoff"]
    if cutoff is None or job.options.get("method") != "exact":
        return run_ots(net, **job.options)
    built = build_model(net, **job.options)
    cost = built.model.objective.expression
    if not isinstance(cost, linopy.QuadraticExpression):
        built.model.add_constraints(cost <= cutoff - constant_cost(built), name="cost_cutoff")
    return built.solve()


def _stopped(net: Any, job: Job, _: list[Entry]) -> list[Entry]:
    final, (*early, last) = unless_interrupted(_below_cutoff(net, job)), job.parameters["times"]
    history, cutoff = final.stats["history"], job.parameters["cutoff"]
    entries, counted = [], effort_names(final.power_flow)
    for seconds in (*early, last):
        held = history[history["seconds"] <= seconds]
        result = None
        if seconds == last or seconds >= final.stats["seconds"]:
            effort = {name: final.stats[name] for name in counted}
            equipment = final.splits, whole_taps(final)
            result = job.priced(net, final.opened, final.closed, final.bound, *equipment, **effort)
        elif len(held):
            row, effort = held.iloc[-1], dict.fromkeys(counted, math.nan) | {"seconds": seconds}
            equipment = row.get("splits", []), row.get("taps")
            result = job.priced(net, row["opened"], row["closed"], row["bound"], *equipment, **effort)
        failed = {}
        if result is None or (cutoff is not None and result.cost > cutoff):
            wanted = (
                "feasible topology"
                if cutoff is None
                else f"topology of {final.objective} {cutoff:,.2f} or less"
            )
            result, failed = None, {"failure": NO_SOLUTION, "message": f"No {wanted} was found in this time."}
        entries.append(job.entry(result, name=f"{seconds:.10g} s", setting=seconds, **failed))
    return entries


def _iterations(net: Any, job: Job, _: list[Entry]) -> list[Entry]:
    final = unless_interrupted(run_ots(net, **job.options))
    entries = []
    for number, step in enumerate(final.stats["steps"].itertuples(), start=1):
        effort = _UNKNOWN_EFFORT | {"seconds": step.seconds}
        result = job.priced(net, step.opened, step.closed, final.bound, **effort)
        entries.append(job.entry(result, name=f"{job.group}, iteration {number}"))
    if not entries or set(entries[-1].actions) != {*final.opened, *final.closed}:
        entries.append(job.entry(final, name=f"{job.group}, final"))
    return entries
