"""Adds the objective, the angles and the statuses to a host's dispatch model, for users to write rows on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Protocol

import numpy as np

from pp_switching.contingency.listing import (
    list_contingencies,
    unswitched_bridges,
)
from pp_switching.contingency.losses import Contingencies
from pp_switching.core.ac import AcNetwork
from pp_switching.core.equipment import Shifter, Switchgear
from pp_switching.core.grid import Dispatch, Flags, Floats, Grid, element_id
from pp_switching.core.options import Options
from pp_switching.core.schedule import Schedule
from pp_switching.errors import InputError, warn
from pp_switching.formulation import equations, objective
from pp_switching.formulation.problem import rated_couplers_in_loops
from pp_switching.network.balancing import (
    balanced_set_points,
    with_slack_distributed,
)
from pp_switching.network.connectivity import Connectivity
from pp_switching.network.permitted import PermittedAction, permitted_actions, read_openings
from pp_switching.network.stations import Station, find_stations
from pp_switching.network.switchyard import Switchyard


@dataclass(frozen=True, eq=False)
class Declared:
    """A dispatch model that has its switching variables."""

    grid: Grid
    dispatch: Dispatch
    connectivity: Connectivity
    contingencies: Contingencies | None
    switchable: Flags  # (K,) branches with a status variable
    schedule: Schedule | None  # where the objective or a contingency needs it
    set_point: Floats | None  # (S, U) balanced, for an objective other than cost
    redispatch_price: Floats | None  # (2, S, U) up and down
    stations: list[Station]
    shifters: list[Shifter]
    ac: AcNetwork | None
    yard: Switchyard
    permitted: list[PermittedAction] | None = None  # where that option is given, the only actions allowed


class Source(Protocol):
    """What `declare` asks of a host's adapter. The methods are called only where an option needs them."""

    grid: Grid
    dispatch: Dispatch

    def schedule(self) -> Schedule: ...

    def switchgear(self) -> Switchgear: ...

    def shifters(self) -> list[Shifter]: ...

    def ac_network(self, schedule: Schedule) -> AcNetwork: ...


SetPointsOf = Callable[[Schedule], Floats]


def declare(source: Source, options: Options, set_points: SetPointsOf | None = None) -> Declared:
    """`set_points` gives (S, U) in place of the network's own, which `apply` may have changed since a run.

    Whatever is read here from the units' numbers has to be read in `formulation.update` too.
    """

    @cache
    def read_schedule() -> Schedule:
        schedule = with_slack_distributed(source.schedule(), options.distributed_slack)
        return replace(schedule, set_point=set_points(schedule), angle_holders=0) if set_points else schedule

    grid, dispatch = source.grid, source.dispatch
    connectivity = Connectivity.of(grid, options.topology == "per_snapshot")
    yard = Switchyard(grid, source.switchgear())
    switchable = grid.switchable & grid.can_switch & yard.opens_alone
    if options.switchable is not None:
        switchable = grid.find_switchable(options.switchable, "switchable")
        for index in np.flatnonzero(switchable & ~yard.opens_alone)[:1]:
            warn(
                f"{element_id(grid.branches[index])} has no breakers of its own, so opening it would take "
                "out more. No run opens such a branch, and evaluate prices the grid without it alone."
            )
    switchable = (switchable | ~grid.closed) & grid.present.any(axis=0)
    bridges, contingencies = cache(lambda: unswitched_bridges(grid, connectivity)), None
    if options.contingencies is not None:
        listed, left_out = list_contingencies(yard, options, read_schedule, bridges())
        contingencies = Contingencies.of(listed, grid, read_schedule)
        contingencies = replace(contingencies, left_out=left_out, threads=options.threads or 2)
        first = np.unique(connectivity.period, return_index=True)[1].tolist()
        severing = [one for pair in enumerate(first) for one in contingencies.severing(*pair)]
        connectivity = replace(connectivity, protected=contingencies.of_branch >= 0, severing=severing)
        _refuse_extendable(grid, dispatch, "contingencies")
    if not options.new_bridges:
        connectivity = replace(connectivity, protected=~bridges())
    needs_units = options.objective.uses_set_points or bool(contingencies and contingencies.schedule)
    ac = _read_ac(source, read_schedule(), options) if options.power_flow.is_ac else None
    schedule = read_schedule() if needs_units or options.splittable is not None or ac is not None else None
    stations, shifters = read_equipment(source, yard, connectivity, contingencies, options)
    permitted = None
    if options.permitted is not None:
        may_open = grid.can_switch if options.switchable is None else switchable
        permitted = permitted_actions(options.permitted, yard, stations, shifters, may_open)
        switchable = (read_openings(yard, permitted) | ~grid.closed) & grid.present.any(axis=0)
    set_point, price = _define_objective(grid, dispatch, connectivity, schedule, options)
    if ac is not None and set_point is not None and options.objective.fixed_dispatch:
        ac = replace(ac, schedule=replace(ac.schedule, set_point=set_point), is_fixed=True)
    for index in np.flatnonzero(rated_couplers_in_loops(grid, connectivity))[:1]:
        warn(
            f"{element_id(grid.branches[index])} lies in a loop of branches without reactance. Nothing says "
            "how the flow splits there, so it is chosen to fit the ratings. Give them reactances if that "
            "matters."
        )
    equations.define_angles(dispatch.model, grid, connectivity, options.angle_limit)
    if switchable.any():
        status = equations.define_statuses(dispatch.model, grid, switchable, options)
        if options.topology == "per_snapshot":
            equations.define_changes(dispatch.model, grid, status, switchable, options)
            equations.define_acted(dispatch.model, status, grid.closed[switchable], options.switching_cost)
    return Declared(
        grid,
        dispatch,
        connectivity,
        contingencies,
        switchable,
        schedule,
        set_point,
        price,
        stations,
        shifters,
        ac,
        yard,
        permitted,
    )


def read_equipment(
    source: Source,
    yard: Switchyard,
    connectivity: Connectivity,
    contingencies: Contingencies | None,
    options: Options,
) -> tuple[list[Station], list[Shifter]]:
    stations = []
    if options.splittable is not None:
        if len(connectivity.built) > 1:
            raise InputError(
                "splittable needs the same branches in all snapshots, and here they differ between "
                "investment periods. Choose the snapshots of one period."
            )
        listed = contingencies.listed if contingencies is not None and options.propagate_faults else ()
        spreading = (lost for lost in listed if len(lost.branches) + len(lost.ports) > 1 and not lost.nodes)
        gear = yard.keeping(yard.tripped(lost.branches, lost.ports) for lost in spreading)
        stations = find_stations(source.grid, gear, source.schedule(), options.splittable)
    return stations, source.shifters() if options.shiftable is not None or options.taps else []


def _read_ac(source: Source, schedule: Schedule, options: Options) -> AcNetwork:
    ac = source.ac_network(schedule)
    _refuse_extendable(source.grid, source.dispatch, 'power_flow="ac"')
    for sentence in ac.assumed:
        warn(sentence)
    if not options.reactive_limits:
        ac = replace(ac, reactive_limits=np.full_like(ac.reactive_limits, np.nan))
    if options.ac_limit is None:
        return ac
    return replace(ac, limits_current=np.full(len(ac.ratio), options.ac_limit == "current"))


def _define_objective(
    grid: Grid, dispatch: Dispatch, connectivity: Connectivity, schedule: Schedule | None, options: Options
) -> tuple[Floats | None, Floats | None]:
    set_point, redispatch, price = None, None, options.overload_price
    if price is not None or options.objective.uses_set_points:
        objective.check_ratings(grid)
    if schedule is not None and options.objective.uses_set_points:
        set_point = balanced_set_points(grid, connectivity, schedule)
        if options.objective.pays_redispatch:
            redispatch = objective.define_redispatch(dispatch, grid, schedule, set_point)
        else:
            if options.power_flow.is_ac and schedule.distributed:  # the imbalance is shared with the losses
                set_point = np.nan_to_num(schedule.set_point)
            objective.define_fixed_dispatch(dispatch, schedule, set_point, connectivity)
    if price is not None or options.changes_ratings:
        _refuse_extendable(grid, dispatch, "rating_factor" if price is None else "overload_cost")
        objective.lift_ratings(dispatch)
    if price is not None:
        objective.define_overload(dispatch, grid, price, options.objective)
    return set_point, redispatch


def _refuse_extendable(grid: Grid, dispatch: Dispatch, option: str) -> None:
    for index in () if dispatch.rating is None else np.flatnonzero(dispatch.rating >= 0):
        raise InputError(
            f"{element_id(grid.branches[index])} is extendable, so it has no fixed rating, which {option} "
            f"needs. Fix its capacity, or leave {option} out."
        )
