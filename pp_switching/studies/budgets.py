"""The sweep over the number of open branches, and the sensitivities that repeat it."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from pp_switching.core.grid import Element
from pp_switching.core.options import BUDGETS, Options
from pp_switching.core.values import branch_list
from pp_switching.errors import InputError
from pp_switching.studies.entry import (
    UNSWITCHED,
    Job,
    Variant,
    for_unswitched,
    is_ac,
    positive_numbers,
    require_cost_objective,
    solve_once,
    solve_unswitched,
    without,
)
from pp_switching.studies.runner import Checkpoint, checked, run
from pp_switching.studies.study import Study

Budgets = Iterable[int | None]
_ANGLES = ("angle_limit", "angle_diff_limit")
_OF_THE_NETWORK = (
    *_ANGLES,
    "reclose_angle_limit",
    "contingencies",
    "emergency_rating",
    "transmission_losses",
    "overload_cost",
)


def sweep(
    net: Any,
    budgets: Budgets = range(11),
    *,
    exact: bool = False,
    executor: Any = 1,
    checkpoint: Checkpoint = None,
    trust_function: bool = False,
    **options: Any,
) -> Study:
    """The best topology for each number J of open branches, each run starting from the one before.

    An unproven case is run again, at most twice, where another J met a cheaper topology that fits it. It also
    takes the bound of a larger J where that is higher.

    Args:
        net: A pandapower net or a PyPSA Network. It stays as it is.
        budgets: The values of J. ``None`` among them is a run with no budget. J = 0 is always solved,
            and with `shiftable` also ``"unswitched"``, which leaves the taps where they stand.
        exact: Open exactly J branches, as the paper does, and not at most J.
        executor: As in `run_series`. The default, 1, runs the cases one by one in this process.
        checkpoint: A netCDF file that is saved after each case, and that a later call resumes from.
        trust_function: As in `run_series`.
        **options: Those of `run_ots`. `time_limit` is for each run.
    """
    options = checked(net, options, *BUDGETS)
    if exact and options.get("keep_savings") is not None:
        raise InputError("exact=True does not work together with keep_savings. Leave one of them out.")
    jobs = _chain(_sorted(budgets), options, exact=exact)
    return run("sweep", net, jobs, executor, checkpoint, trust_function)


def angle_limits(
    net: Any,
    budgets: Budgets = range(11),
    *,
    limit: float = 0.6,
    executor: Any = 1,
    checkpoint: Checkpoint = None,
    trust_function: bool = False,
    **options: Any,
) -> Study:
    """Two sweeps: with `limit` (rad) on every bus angle, and on the angle across each closed branch."""
    ordered, options = _sorted(budgets), checked(net, options, *BUDGETS, *_ANGLES)
    (limit,) = positive_numbers("limit", [limit])
    groups = zip(("angle box", "angle difference"), _ANGLES, strict=True)
    jobs = [job for group, name in groups for job in _chain(ordered, options | {name: limit}, group, limit)]
    return run("angle_limits", net, jobs, executor, checkpoint, trust_function)


def generator_costs(
    net: Any,
    generators: Iterable[Element],
    factors: Iterable[float] = (1.0, 0.5),
    budgets: Budgets = range(11),
    *,
    executor: Any = 1,
    checkpoint: Checkpoint = None,
    trust_function: bool = False,
    **options: Any,
) -> Study:
    """A sweep for each factor on the running costs of `generators`, such as ``[("gen", 3)]``."""
    ordered, options = _sorted(budgets), checked(net, options, *BUDGETS)
    require_cost_objective("generator_costs", options.get("objective"), "in which running costs play no part")
    if not (generators := branch_list("generators", generators)):
        raise InputError(
            'The list of generators is empty. Name some, as [("gen", 0)] or [("Generator", "gas")].'
        )
    jobs = []
    for factor in positive_numbers("factors", factors):
        variant = Variant(generators=generators, cost_factor=factor)
        jobs += _chain(ordered, options, f"costs at {100 * factor:.10g} %", factor, variant)
    return run("generator_costs", net, jobs, executor, checkpoint, trust_function)


def load_levels(
    net: Any,
    levels: Iterable[float] = (0.8, 0.9, 1.0, 1.1),
    *,
    executor: Any = 1,
    checkpoint: Checkpoint = None,
    trust_function: bool = False,
    **options: Any,
) -> Study:
    """At each factor on the loads: the cost unswitched, switched, and with no branch limits.

    The last is only for the objective ``"cost"``, as the others measure what the limits cause. It is only
    for DC too: in AC an unrated grid still has its losses and voltage limits, and switching can beat it.
    """
    options = checked(net, options)
    unswitched = for_unswitched(options)
    floor = without(unswitched, "closable", *_OF_THE_NETWORK) | {"network_angle_limits": False}
    sides = {"unswitched": unswitched, "switched": options}
    if options.get("objective", Options.objective).settles_market and not is_ac(options):
        sides["no network"] = floor
    jobs = []
    for level in positive_numbers("levels", levels):
        group = f"load at {100 * level:.10g} %"
        for label, given in sides.items():
            variant = Variant(load_factor=level, unrated=given is floor)
            solve = solve_once if given is options else solve_unswitched
            names = f"{group}, {label}", f"{group}, {UNSWITCHED}"
            jobs.append(Job(names[0], given, names[1], group, setting=level, variant=variant, solve=solve))
    return run("load_levels", net, jobs, executor, checkpoint, trust_function)


def _sorted(budgets: Budgets) -> list[float]:
    if isinstance(budgets, str | numbers.Number) or not isinstance(budgets, Iterable):
        raise InputError(f"budgets must be a list such as range(6) or [1, 3, None], not {budgets!r}.")
    valid = (Options(max_open=budget).max_open for budget in budgets)
    return sorted({0, *(math.inf if budget is None else budget for budget in valid)})


def _chain(
    budgets: Iterable[Any],
    options: dict[str, Any],
    group: str = "",
    setting: float = math.nan,
    variant: Variant = Variant(),  # noqa: B008 - frozen
    exact: bool = False,
) -> list[Job]:
    prefix = f"{group}, " if group else ""
    jobs: list[Job] = []
    reference = f"{prefix}J=0"
    if options.get("shiftable") is not None:  # taps move even with no action
        reference = prefix + UNSWITCHED
        jobs.append(
            Job(reference, for_unswitched(options), reference, group, 0, setting, variant, solve_unswitched)
        )
    for budget in budgets:
        if budget == math.inf:
            name, given = "unrestricted", options
        else:
            name = f"J={budget}"
            given = (
                options | {"exact_open" if exact else "max_open": budget}
                if budget
                else for_unswitched(options)
            )
        after = () if exact and budget < math.inf else tuple(job.name for job in jobs)
        jobs.append(Job(prefix + name, given, reference, group, budget, setting, variant, after=after))
    # With these, a frontier holds topologies that the run may not return, or that no start can describe.
    stand_alone = options.get("keep_savings") is not None or options.get("ac_check")
    if exact or stand_alone or options.get("topology") == "per_snapshot":
        return jobs
    names = [job.name for job in jobs if job.budget]
    return [
        replace(job, neighbours=tuple(name for name in names if name != job.name)) if job.budget else job
        for job in jobs
    ]
