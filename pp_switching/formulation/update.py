"""The next snapshot's model from the last one's, where only bounds, costs and right sides differ.

That saves building a linopy model, which takes longer than a short search. The linopy model is then out of
date, and serves only to look up labels.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from pp_switching.core.grid import Parameters
from pp_switching.core.options import Options
from pp_switching.core.values import same
from pp_switching.formulation import objective
from pp_switching.formulation.declare import Declared, Source, read_equipment
from pp_switching.formulation.program import ModelMatrices
from pp_switching.network.balancing import able_to_balance, balanced_set_points, with_slack_distributed


class Updated(Source, Protocol):
    """An adapter that shares the linopy model of an earlier one."""

    def parameters(self) -> Parameters: ...


def same_model(first: Options, second: Options) -> bool:
    """A charge's size is read when the problem is built; only whether there is one shapes the model."""
    charges = "switching_cost", "change_cost"
    return same(first, second, "start", *charges) and all(
        bool(getattr(first, name)) == bool(getattr(second, name)) for name in charges
    )


def update(
    declared: Declared, matrices: ModelMatrices, before: Parameters, source: Updated, options: Options
) -> tuple[Declared, ModelMatrices] | None:
    """What `declare` and `ModelMatrices` would make of `source`; None if they have to be run.

    `before` are the parameters of the adapter that `declared` came from.
    """
    # If the old numbers do not give the old matrices, the model has parts that this function does not know.
    if (
        declared.ac is not None
        or declared.permitted is not None
        or not matrices.holds(_as_declared(before, declared, options))
    ):
        return None
    schedule, set_point = None if declared.schedule is None else source.schedule(), None
    schedule = schedule and with_slack_distributed(schedule, options.distributed_slack)
    if not same(schedule, declared.schedule, "set_point", "fixed", "power_range", "capacity"):
        return None
    contingencies = declared.contingencies
    if contingencies is not None and schedule is not None and contingencies.schedule is not None:
        if not same(able_to_balance(schedule), able_to_balance(contingencies.schedule)):
            return None
        contingencies = contingencies.with_schedule(schedule)
    stations, shifters = read_equipment(
        source, declared.yard, declared.connectivity, declared.contingencies, options
    )
    if schedule is not None and declared.set_point is not None:
        set_point = balanced_set_points(source.grid, declared.connectivity, schedule)
    declared = replace(
        declared,
        grid=source.grid,
        dispatch=source.dispatch,
        contingencies=contingencies,
        schedule=schedule,
        set_point=set_point,
        stations=stations,
        shifters=shifters,
    )
    updated = matrices.with_parameters(_as_declared(source.parameters(), declared, options))
    return None if updated is None else (declared, updated)


def _as_declared(parameters: Parameters, declared: Declared, options: Options) -> Parameters:
    """The host's parameters, with what `objective` changes in them."""
    bounds = np.zeros((2, parameters.variables.max(initial=0) + 2))  # by label; the last entry is for -1
    bounds[:, parameters.variables] = parameters.lower, parameters.upper
    schedule, set_point = declared.schedule, declared.set_point
    if options.overload_price is not None or options.changes_ratings:
        bounds[0, declared.dispatch.flow], bounds[1, declared.dispatch.flow] = -np.inf, np.inf
    if schedule is not None and set_point is not None:
        if options.objective.pays_redispatch:
            rows = declared.dispatch.model.constraints[objective.REDISPATCH].labels.to_numpy()
            parameters = replace(
                parameters,
                equations=np.append(parameters.equations, rows),
                right_side=np.append(parameters.right_side, set_point[schedule.has_variable]),
            )
        else:
            bounds[:, schedule.variables] = objective.fixed_bounds(schedule, set_point, declared.connectivity)
    return replace(parameters, lower=bounds[0, parameters.variables], upper=bounds[1, parameters.variables])
