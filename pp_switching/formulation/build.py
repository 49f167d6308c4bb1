"""Reads a declared model, with the rows that the user has added to it, into a `Problem`."""

import math
from dataclasses import replace

import numpy as np

from pp_switching.contingency.actions import Equipment
from pp_switching.contingency.dc import Scan
from pp_switching.contingency.listing import (
    curative_factors,
    emergency_factors,
)
from pp_switching.contingency.losses import Contingencies
from pp_switching.contingency.ratings import on_operators_terms, rating_factors, with_circuits
from pp_switching.core.grid import ANGLE, STATUS, Dispatch, Grid, Ints
from pp_switching.core.limits import NO_OUTAGE, Limits
from pp_switching.core.options import Options
from pp_switching.core.values import same
from pp_switching.errors import InputError, warn
from pp_switching.formulation import equations, objective
from pp_switching.formulation.curative import CurativeRules
from pp_switching.formulation.declare import Declared
from pp_switching.formulation.problem import DispatchProgram, Problem, flow_range
from pp_switching.formulation.program import ModelMatrices
from pp_switching.formulation.rules import TOLERANCE, Decisions, Rules, as_permitted
from pp_switching.network.balancing import (
    unswitched_network,
)
from pp_switching.network.connectivity import Connectivity
from pp_switching.network.stations import Station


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
        least, most = program.bounds(program.flow)  # the user's, as `declare` has lifted the ratings
        least, most = np.maximum(least, -limits.normal), np.minimum(most, limits.normal)
        program = replace(program, program=program.program.with_bounds(program.flow, least, most))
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
