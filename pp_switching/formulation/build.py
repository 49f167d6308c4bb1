"""The switching model, as a list of its parts.

`declare` adds the switching variables to a host's dispatch model, so that users can write rows on them.
`problem_of` reads that model into a `Problem`. `build` lists the equations that make it the MILP.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Protocol

import numpy as np

from pp_switching.contingency.actions import Equipment
from pp_switching.contingency.dc import Scan
from pp_switching.contingency.listing import (
    curative_factors,
    emergency_factors,
    list_contingencies,
    unswitched_bridges,
)
from pp_switching.contingency.losses import Contingencies
from pp_switching.contingency.ratings import on_operators_terms, rating_factors, with_circuits
from pp_switching.core.ac import AcNetwork
from pp_switching.core.equipment import Shifter, Switchgear
from pp_switching.core.grid import ANGLE, STATUS, Dispatch, Flags, Floats, Grid, Ints, element_id
from pp_switching.core.limits import NO_OUTAGE, Limits
from pp_switching.core.options import Options
from pp_switching.core.schedule import Schedule
from pp_switching.core.values import same
from pp_switching.errors import InputError, warn
from pp_switching.formulation import equations, objective
from pp_switching.formulation.big_m import BigM
from pp_switching.formulation.curative import CurativeRules
from pp_switching.formulation.problem import DispatchProgram, Problem, flow_range, rated_couplers_in_loops
from pp_switching.formulation.program import ModelMatrices, Rows
from pp_switching.formulation.rules import TOLERANCE, Decisions, Rules, as_permitted
from pp_switching.network.balancing import (
    balanced_set_points,
    unswitched_network,
    with_slack_distributed,
)
from pp_switching.network.connectivity import Connectivity
from pp_switching.network.permitted import PermittedAction, permitted_actions, read_openings
from pp_switching.network.stations import Station, find_stations
from pp_switching.network.switchyard import Switchyard


def build(problem: Problem, big_m: BigM) -> dict[str, Rows]:
    """By name, every row that switching adds. Outages enter one at a time, by `equations.define_outage`."""
    network = equations.NetworkColumns.normal(problem)
    rows = {
        "law": equations.define_voltage_law(
            problem, network, ~problem.rules.may_open[problem.connectivity.group]
        ),
        **equations.define_switched_voltage_law(problem, network, big_m, problem.limits.open_angle),
        **equations.define_switched_flow_limits(problem, network, big_m),
        "loss": equations.define_switched_losses(problem),
        **equations.define_priced_limits(problem, network),
        **equations.define_angle_limits(problem, big_m),
        **equations.define_budget(problem.rules),
        **equations.define_usage(problem.rules),
    }
    return {name: block for name, block in rows.items() if len(block)}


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


def problem_of(
    declared: Declared,
    matrices: ModelMatrices,
    options: Options,
    network_angles: bool,
    earlier: Problem | None = None,
) -> Problem:
    """`network_angles` says whether the network's own angle limits hold. An `earlier` problem saves time."""
    grid, dispatch, contingencies = declared.grid, declared.dispatch, declared.contingencies
    decisions = _decisions(declared, matrices, options)
    shift, loss = (
        np.full(grid.shift.shape, -1) if labels is None else matrices.columns(labels)
        for labels in (dispatch.shift_degrees, dispatch.loss)
    )
    schedule = declared.schedule
    priced = options.overload_price is not None
    no_ports = np.zeros((len(grid.snapshots), 0))
    overload = objective.overload_labels(dispatch.model, grid) if priced else np.full(grid.shift.shape, -1)
    ports = (
        np.array([no_ports] * 2, dtype=int)
        if schedule is None
        else schedule.variables[:, :, schedule.port_unit]
    )
    program = DispatchProgram(
        program=matrices.program,
        flow=matrices.columns(dispatch.flow),
        angle=matrices.columns(dispatch.model.variables[ANGLE].labels.to_numpy()),
        balance=matrices.rows(dispatch.balance),
        shift=shift,
        loss=loss,
        decisions=decisions.columns,
        overload=matrices.columns(overload),
        port_node=np.zeros(0, dtype=int) if schedule is None else schedule.port_node,
        port_columns=matrices.columns(ports),
        port_gain=no_ports if schedule is None else schedule.gain,
        port_fixed=no_ports if schedule is None else schedule.fixed,
    )
    if earlier is not None:
        _share_structure(earlier.dispatch, program)
    _refuse_loose_balance(grid, dispatch, program)
    most = options.angle_diff_limit or np.inf
    stored_range = np.where(network_angles, grid.angle_range, [[-np.inf], [np.inf]])
    closed_angle = np.array([np.maximum(stored_range[0], -most), np.minimum(stored_range[1], most)])
    if options.changes_ratings:
        grid = replace(grid, limit=grid.limit * rating_factors(grid, options))
    if contingencies is not None and options.objective.fixed_dispatch:
        assert schedule is not None and declared.set_point is not None
        contingencies = contingencies.at_fixed_dispatch(schedule.injection(declared.set_point))
    factor = curative_factors(grid, options)
    limits = Limits(
        flow=np.zeros((2, *grid.limit.shape)),
        normal=grid.limit,
        emergency=grid.limit * factor,
        emergency_factor=factor,
        priced=priced,
        hard=np.full((2, *grid.limit.shape), not priced),
        closed_angle=closed_angle,
        open_angle=options.reclose_angle_limit or np.inf,
        angle_box=options.angle_limit is not None,
        by_margin=options.objective.is_margin,
    )
    curative = None
    if options.curative and contingencies:
        program, curative = _with_curative(program, limits, declared, contingencies, options)
    limits = _with_terms(limits, declared, contingencies, options)
    if options.changes_ratings and not priced:
        rated = program.program.with_bounds(program.flow, -limits.normal, limits.normal)
        program = replace(program, program=rated)
    if limits.by_margin:
        program = _with_widest_margin(program, limits)
    limits = replace(limits, flow=flow_range(grid, program, limits))
    rules = _rules(program, decisions, declared.connectivity, options)
    rules = replace(
        rules,
        may_open=rules.may_open & declared.yard.opens_alone,
        stations=_with_idle_bays(declared, program),
        max_splits=options.max_splits,
        shifters=declared.shifters,
    )
    if options.permitted is not None and declared.permitted is not None:
        rules = as_permitted(rules, declared.permitted, options.permitted.limits)
    return Problem(grid, declared.connectivity, program, limits, contingencies, rules, declared.ac, curative)


def _with_terms(
    limits: Limits, declared: Declared, contingencies: Contingencies | None, options: Options
) -> Limits:
    """`on_operators_terms`, from the DC flows of the unswitched grid. In AC, `FixedAcOpf` applies them."""
    grid, schedule, listed = declared.grid, declared.schedule, contingencies.listed if contingencies else []
    if options.power_flow.is_ac or not (
        options.forbids_harm or options.tolerate_existing is not None or options.monitored is not None
    ):
        return with_circuits(limits, grid, listed)
    assert schedule is not None and declared.set_point is not None
    connectivity, power = declared.connectivity, schedule.injection(declared.set_point)
    injection = np.array([np.bincount(schedule.port_node, row, grid.node_count) for row in power])
    by_period = [unswitched_network(grid, connectivity, at) for at in range(len(connectivity.built))]
    factors = [by_period[at].factors(connectivity.built[at] & grid.closed) for at in connectivity.period]
    flow = np.vstack([one.power_flow(injection[[at]], grid.shift[[at]])[0] for at, one in enumerate(factors)])

    scans = [Scan(contingencies, *pair) for pair in enumerate(factors)] if contingencies else []
    return on_operators_terms(
        limits,
        grid,
        listed,
        options,
        flow,
        lambda at, branches: scans[at].flows(flow[at], power[at], branches=branches),
        lambda at, ratings: scans[at].worst(flow[at], power[at], ratings, np.full(flow.shape[1], -np.inf)),
    )


def _with_curative(
    dispatch: DispatchProgram,
    limits: Limits,
    declared: Declared,
    contingencies: Contingencies,
    options: Options,
) -> tuple[DispatchProgram, CurativeRules]:
    """With the columns that set continuous shifters after each contingency."""
    grid, schedule, factor = declared.grid, declared.schedule, emergency_factors(declared.grid, options)
    if len(dispatch.integers) or len(declared.connectivity.built) > 1:
        what = (
            "committable units or other integers"
            if len(dispatch.integers)
            else "branches that differ by period"
        )
        raise InputError(
            f"curative does not work together with {what}. Fix those first, or leave curative out."
        )
    if (factor == limits.emergency_factor).all():
        warn(
            "No curative action can help, as the ratings right after an outage are no higher than those "
            "after the actions. Pass emergency_rating, such as 1.2."
        )
    temporary = replace(limits, emergency=limits.normal * factor, emergency_factor=factor)
    continuous = sum(not shifter.has_taps for shifter in declared.shifters)
    shape = (
        len(grid.snapshots),
        len(contingencies),
        continuous if declared.permitted else min(options.curative, continuous),
    )
    columns = dispatch.program.column_count + np.arange(math.prod(shape)).reshape(shape)
    equipment = Equipment(
        grid,
        0,
        dispatch.port_node,
        _with_idle_bays(declared, dispatch),
        declared.shifters,
        () if options.splittable is None else declared.yard.moves,
        [] if schedule is None else [schedule.elements[unit] for unit in schedule.port_unit],
    )
    rules = CurativeRules(
        options,
        _with_terms(temporary, declared, contingencies, options),
        equipment,
        declared.yard,
        declared.switchable,
        declared.permitted,
        dispatch.bounds(dispatch.shift).swapaxes(0, 1),
        columns,
    )
    if columns.size:
        dispatch = replace(dispatch, program=dispatch.program.with_columns(columns.size, 0.0, 1.0))
    return dispatch, rules


def _with_widest_margin(dispatch: DispatchProgram, limits: Limits) -> DispatchProgram:
    """A branch that carries nothing has its rating as margin, and the scans leave such branches out."""
    lower = dispatch.program.lower.copy()
    for at, columns in enumerate(dispatch.overload):
        intact = np.column_stack(np.broadcast_arrays(NO_OUTAGE, np.arange(len(columns))))
        changed = [np.column_stack(extra.nonzero()) for extra in limits.extra[at : at + 1]]
        number, branch = np.vstack([intact, limits.relieved, *changed]).T
        limit = np.full(len(branch), at), branch, number
        ratings = limits.rating(*limit)[~limits.is_hard(*limit) & (columns[branch] >= 0)]
        lower[columns[columns >= 0]] = -ratings.min() if len(ratings) else 0.0
    return replace(dispatch, program=replace(dispatch.program, lower=lower))


def _share_structure(earlier: DispatchProgram, dispatch: DispatchProgram) -> None:
    """Hands on the cached properties that follow from the matrix and the places in it alone."""
    if earlier.program.matrix is dispatch.program.matrix and same(earlier, dispatch, "program", "port_fixed"):
        names = "rule_rows", "local_rows", "injections"
        vars(dispatch).update({name: getattr(earlier, name) for name in names})


def _with_idle_bays(declared: Declared, dispatch: DispatchProgram) -> list[Station]:
    """A port is idle if it can inject nothing, not even as a slack after a contingency."""
    varies = dispatch.bounds(dispatch.port_columns).any(axis=(0, 1)) & (dispatch.port_gain != 0)
    active = (varies | (dispatch.port_fixed != 0)).any(axis=0)
    for losses in () if declared.contingencies is None else declared.contingencies.by_snapshot:
        active[losses.takers] = True
    if (ac := declared.ac) is not None:
        active |= ac.reactive_range.any(axis=(0, 1)) | ac.port_admittance.any(axis=0) | ac.holds_voltage
    return [station.with_active_ports(active) for station in declared.stations]


def _decisions(declared: Declared, matrices: ModelMatrices, options: Options) -> Decisions:
    grid, model, count = declared.grid, declared.dispatch.model, declared.connectivity.group_count

    def per_branch(name: str, rows: int) -> Ints:
        labels = np.full((rows, len(grid.branches)), -1)
        if name in model.variables:
            labels[:, declared.switchable] = model.variables[name].labels.to_numpy()
        return matrices.columns(labels)

    return Decisions(
        status=per_branch(STATUS, count),
        change=per_branch(equations.CHANGE, count),
        acted=per_branch(equations.ACTED, 1)[0],
        unswitched=np.tile(grid.closed, (count, 1)),
        initial=equations.initial_status(grid, declared.switchable, options),
        switching_cost=options.switching_cost,
        change_cost=options.change_cost,
        max_changes=options.max_changes,
    )


def _rules(
    dispatch: DispatchProgram, decisions: Decisions, connectivity: Connectivity, options: Options
) -> Rules:
    has_status, (lower, upper) = decisions.status >= 0, dispatch.bounds(decisions.status)
    may_close = np.where(has_status, upper > 1 - TOLERANCE, decisions.unswitched)
    may_open = np.where(has_status, lower < TOLERANCE, ~decisions.unswitched) & ~connectivity.never_opened()
    least, most = dispatch.bounds(dispatch.flow)
    np.logical_and.at(may_open, connectivity.group, (least <= TOLERANCE) & (most >= -TOLERANCE))
    exact = options.exact_open is not None
    return Rules(decisions, may_close, may_open, options.budget, exact, dispatch.rule_program())


def _refuse_loose_balance(grid: Grid, dispatch: Dispatch, found: DispatchProgram) -> None:
    """Prices, big-Ms and PTDFs all rest on these rows."""
    is_equation = np.append(found.program.row_lower == found.program.row_upper, False)[found.balance]
    for _, node in np.argwhere((dispatch.balance >= 0) & ~is_equation):
        raise InputError(
            f"The nodal balance of {grid.describe_node(node)} was removed from the model, or is no equation. "
            "Keep that row, and add terms to its left side instead."
        )


def _refuse_extendable(grid: Grid, dispatch: Dispatch, option: str) -> None:
    for index in () if dispatch.rating is None else np.flatnonzero(dispatch.rating >= 0):
        raise InputError(
            f"{element_id(grid.branches[index])} is extendable, so it has no fixed rating, which {option} "
            f"needs. Fix its capacity, or leave {option} out."
        )
