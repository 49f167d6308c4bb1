"""From the last LP to a `Solution` for the adapter and a `Result` for the user. The LMPs are read here."""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.contingency.listing import unswitched_bridges
from pp_switching.contingency.ratings import describe_ratings
from pp_switching.core.equipment import Split, TapSetting
from pp_switching.core.grid import Element, Floats, Grid, Ints, Solution, Units
from pp_switching.core.incumbents import Candidate, E, Evaluation
from pp_switching.core.limits import NO_OUTAGE, group_id
from pp_switching.core.options import Options
from pp_switching.core.tables import OVERLOADED, Outages
from pp_switching.core.topology import Topology, action_count, only
from pp_switching.core.values import plain
from pp_switching.errors import warn
from pp_switching.formulation.naming import splits_of, switched_branches, tap_positions
from pp_switching.formulation.problem import Problem, per_normal_rating
from pp_switching.formulation.program import Program, pick
from pp_switching.market.dataset import (
    build_dataset,
    with_ac,
    with_busbars,
    with_overloads,
    with_redispatch,
    with_security,
)
from pp_switching.market.settlement import settle
from pp_switching.opf.ac.optimum import AcOptimum, gathered, worst_limits
from pp_switching.opf.monitoring import after_contingencies, is_flow_range
from pp_switching.opf.optimum import Optimum
from pp_switching.result import Result
from pp_switching.results.curative import curative_actions
from pp_switching.results.model import Model
from pp_switching.solve.ac_driver import AcDriver
from pp_switching.solve.curative_driver import CurativeDriver
from pp_switching.solve.dc_driver import DcDriver

Priced = tuple[Solution, Result]
_NO_SETTLEMENT = pd.Series(dtype=float, name="settlement")


def price(model: Model, driver: DcDriver, optimum: Optimum) -> Priced:
    """``LMP = dual of the nodal balance / weight of the snapshot``; a flowgate price is a rating's dual."""
    problem, matrices, adapter = driver.opf_of(optimum).problem, model.matrices, model.adapter
    grid, dispatch = _grid_as_switched(model.problem, problem, optimum.topology), problem.dispatch
    # A split adds columns and rows to those of the linopy model.
    columns, rows = slice(matrices.program.column_count), slice(matrices.program.row_count)
    weights = np.where(grid.weights != 0, grid.weights, np.nan)[:, None]
    closed = problem.connectivity.closed(optimum.statuses)
    reduced_costs, by_changed_rating = _reduced_costs(problem, matrices.program, optimum)
    splits = splits_of(model.problem, optimum.topology)
    solution = Solution(
        grid=grid,
        port_node=dispatch.port_node if splits else None,
        closed=closed,
        flow=np.where(closed, optimum.flow, 0.0) + 0.0,
        angle=optimum.angle,
        lmp=np.where(dispatch.balance >= 0, optimum.price / weights + 0.0, np.nan),
        values=matrices.values_by_label(optimum.values[columns]),
        duals=matrices.duals_by_label(optimum.row_duals[rows], reduced_costs),
        cost=optimum.cost,
    )
    rating_duals = matrices.duals_of(adapter.dispatch.rating_rows, optimum.row_duals[rows], reduced_costs)
    flowgate = np.abs(pick(rating_duals, dispatch.flow, 0.0) + by_changed_rating) / weights
    duals = np.abs(optimum.monitored_duals)
    binds = ~is_flow_range(optimum.monitored) & (duals > 1e-9 * dispatch.program.typical_cost)
    binding, contingencies = optimum.monitored[binds], problem.contingencies
    prices, after = duals[binds] / weights[binding[:, 0], 0], binding[:, 2] != NO_OUTAGE
    # One more MW of rating is that many more of emergency rating.
    flowgate = np.where(closed, flowgate, 0.0)
    np.add.at(flowgate, (binding[:, 0], binding[:, 1]), prices * per_normal_rating(problem, binding))
    units = adapter.units(solution)
    data = model.build_dataset(grid, solution, units, flowgate, pick(optimum.values, dispatch.loss, 0.0))
    if optimum.curative:  # an action may close a branch again
        data = data.assign(flowgate_price=data["flowgate_price"].variable.copy(data=flowgate))
    data = _with_busbars(data, model, solution, units, optimum.topology)
    worst_outages = cache(partial(_worst_outages, driver))
    if contingencies is not None:
        acted = None if problem.curative is None else optimum.curative
        emergency = problem.limits.emergency
        data = with_security(data, emergency, contingencies.listed, binding[after], prices[after], acted)
        if not model.brief:
            data = _with_worst_outages(data, *worst_outages(optimum))
    data = _with_objective(data, model, optimum, driver.base, partial(_worst_limits, problem, worst_outages))
    return solution, _result(
        model, problem, driver, optimum, data, _taps(model.problem, optimum.topology, optimum.values)
    )


def price_ac(model: Model, driver: AcDriver, optimum: AcOptimum) -> Priced:
    """The same from Ipopt's multipliers."""
    problem, matrices, solved = optimum.split.problem, model.matrices, gathered(optimum)
    columns, rows = slice(matrices.program.column_count), slice(matrices.program.row_count)
    solution = Solution(
        grid=_grid_as_switched(model.problem, problem, optimum.topology),
        port_node=problem.dispatch.port_node if only(optimum.topology, "split") else None,
        closed=solved.closed,
        flow=solved.flow,
        angle=solved.angle,
        lmp=solved.lmp,
        values=matrices.values_by_label(solved.values[columns]),
        duals=matrices.duals_by_label(solved.row_duals[rows], solved.reduced_costs[columns]),
        cost=optimum.cost,
        ac=solved.state,
    )
    units, loss = model.adapter.units(solution), solved.state.power.real.sum(axis=0)
    data = build_dataset(solution.grid, solution, units, solved.flowgate_price, loss)
    data = _with_busbars(data, model, solution, units, optimum.topology)
    data = with_ac(data, solution, units, solved.loading, solved.admittance_price)
    if problem.contingencies is not None:
        data = with_security(
            data,
            problem.limits.emergency,
            problem.contingencies.listed,
            solved.binding,
            solved.binding_prices,
            None if problem.curative is None else optimum.curative,
        )
        if not model.brief:
            data = _with_worst_outages(data, *_worst_ac_outages(optimum, solved.loading))
    data = _with_objective(data, model, optimum, driver.standing, worst_limits)
    result = _result(
        model, problem, driver, optimum, data, _taps(model.problem, optimum.topology, solved.values)
    )
    if any(snapshot.has_rough_prices for snapshot in optimum.snapshots):
        warn(
            "The dispatch did not settle under the contingencies. Its cost and its flows are true, but it "
            "may not be the cheapest, and its prices are approximate. Raise time_limit, or list fewer."
        )
    result = _with_ac_run(result, driver, optimum)
    return solution, result if math.isfinite(result.bound) else replace(result, bound=math.nan)


def _result(
    model: Model,
    problem: Problem,
    driver: DcDriver | AcDriver,
    optimum: Evaluation,
    data: xr.Dataset,
    taps: list[TapSetting],
) -> Result:
    objective, found = optimum.objective, driver.found
    bound = objective if objective - found.bound <= 10 * found.noise else found.bound
    opened, switched_in = switched_branches(model.problem, optimum.topology)
    return Result(
        status="optimal" if objective - bound <= model.options.mip_gap * abs(objective) else "feasible",
        cost=optimum.cost,
        base_cost=driver.base_cost if optimum.topology or taps or optimum.curative else optimum.cost,
        bound=bound,
        switching_cost=optimum.charge,
        opened=opened,
        closed=switched_in,
        settlement=_NO_SETTLEMENT if model.brief else settle(data),
        data=data,
        stats=_stats(driver) | ({} if model.brief else _candidate_tables(driver)),
        splits=[Split(**split) for split in plain(splits_of(model.problem, optimum.topology))],
        closed_switches=model.declared.yard.closed_for(switched_in),
        tap_settings=taps,
        curative_actions=curative_actions(driver, optimum) if isinstance(driver, CurativeDriver) else [],
        outages=_outages(problem, data),
        frontier_points=_frontier(driver, optimum),
        ratings="" if model.brief else describe_ratings(model.declared.grid, model.options),
        new_bridges=_new_bridges(model.problem, problem, data) if optimum.topology else [],
        options=Options.from_record(driver.options.record()),
    )


def _with_busbars(
    data: xr.Dataset, model: Model, solution: Solution, units: Units, topology: Topology
) -> xr.Dataset:
    stations = [model.problem.rules.stations[split.position] for split in sorted(only(topology, "split"))]
    return with_busbars(data, solution, units, stations, model.problem.grid) if stations else data


def _with_objective(
    data: xr.Dataset,
    model: Model,
    optimum: E,
    base: E | None,
    worst: Callable[[E], tuple[Floats, Floats, Ints]],
) -> xr.Dataset:
    declared, options = model.declared, model.options
    if declared.schedule is not None and declared.set_point is not None:
        data = with_redispatch(data, declared.schedule, declared.set_point, declared.redispatch_price)
    if options.overload_price is None:
        return data
    before = after = worst(optimum)
    if optimum.topology or optimum.curative or model.problem.rules.shifters:
        before = (
            (np.nan * after[0], after[1], np.full_like(after[2], NO_OUTAGE)) if base is None else worst(base)
        )
    price = 0.0 if options.objective.is_margin else options.overload_price
    return with_overloads(data, after, before, price)


def _worst_limits(
    problem: Problem, worst_outages: Callable[[Optimum], tuple[Floats, Floats, Ints]], optimum: Optimum
) -> tuple[Floats, Floats, Ints]:
    """(S, K) the flow nearest to its rating or furthest past it, that rating, and the contingency."""
    (worst, rating, cause), flow, normal = worst_outages(optimum), optimum.flow, problem.limits.normal
    with np.errstate(invalid="ignore"):
        after = (cause != NO_OUTAGE) & (np.abs(worst) - rating > np.abs(flow) - normal + 1e-9)
    return np.where(after, worst, flow), np.where(after, rating, normal), np.where(after, cause, NO_OUTAGE)


def _with_worst_outages(data: xr.Dataset, flow: Floats, rating: Floats, contingency: Ints) -> xr.Dataset:
    """Where no contingency raises a branch's flow, or it has no rating, these are NaN and `NO_OUTAGE`."""
    dims, normal = ("snapshot", "branch"), data["loading" if "loading" in data else "flow"]
    usual = data["emergency_limit"].to_numpy()
    counts = (np.abs(flow) > np.abs(normal.to_numpy()) + OVERLOADED) | (rating < usual)
    counts &= (contingency != NO_OUTAGE) & np.isfinite(usual)
    return data.assign(
        outage_flow=(dims, np.where(counts, flow, np.nan), normal.attrs),
        outage_limit=(dims, np.where(counts, rating, np.nan), normal.attrs),
        outage_contingency=(dims, np.where(counts, contingency, NO_OUTAGE)),
    )


def _worst_outages(driver: DcDriver, optimum: Optimum) -> tuple[Floats, Floats, Ints]:
    """(S, K) each branch's worst flow after a contingency, its rating then, and that contingency."""
    opf, flow = driver.opf_of(optimum), optimum.flow
    limits, worst, cause = opf.problem.limits, np.zeros_like(flow), np.full(flow.shape, NO_OUTAGE)
    rating = limits.emergency.copy()
    if opf.problem.contingencies is not None:
        factors, floor = opf.factors(optimum.statuses), np.full(flow.shape, -np.inf)
        rows, flows = after_contingencies(opf.problem, factors, flow, optimum.values, floor)
        ratings = limits.rating(*rows.T[:3])
        order = np.argsort(np.abs(flows) - ratings, kind="stable")  # so that a branch's worst is written last
        at = rows[order, 0], rows[order, 1]
        worst[at], rating[at], cause[at] = flows[order], ratings[order], rows[order, 2]
        cause = np.fmod(cause, max(len(opf.problem.contingencies), 1))
    return worst, rating, cause


def _worst_ac_outages(optimum: AcOptimum, loading: Floats) -> tuple[Floats, Floats, Ints]:
    """The same in MVA."""
    worst, cause = np.zeros_like(loading), np.full(loading.shape, NO_OUTAGE)
    rating = optimum.split.problem.limits.emergency.copy()
    for at, snapshot in enumerate(optimum.snapshots):
        if snapshot.scan is not None:
            worst[at], rating[at], cause[at] = snapshot.scan.worst, snapshot.scan.rating, snapshot.scan.cause
    return worst, rating, cause


def _frontier(driver: DcDriver | AcDriver, optimum: Evaluation) -> list[list[Any]]:
    """(Number of actions, cost, actions). Only `keep_savings` leaves some beyond the answer."""
    count, cuts = action_count(optimum.topology), driver.options.keep_savings is not None
    known = [
        (actions, found)
        for actions, found in sorted(driver.found.by_count.items())
        if actions < count or (cuts and actions > count)
    ]
    points = [
        [actions, found.cost, plain(_actions(driver.opf.problem, found.topology))]
        for actions, found in [*known, (count, optimum)]
    ]
    return [[0, driver.base_cost, []]] * (count > 0) + points


def _reduced_costs(problem: Problem, declared: Program, optimum: Optimum) -> tuple[Floats, Floats]:
    """Those that come from the bounds of the `declared` program, and (S, K) those from a changed rating.

    A flow that an angle limit holds back has neither.
    """
    flow, reduced = problem.dispatch.flow, np.append(optimum.reduced_costs[: declared.column_count], 0.0)
    bound = np.where(reduced[flow] > 0, *problem.dispatch.bounds(flow))
    own = np.where(reduced[flow] > 0, pick(declared.lower, flow, 0.0), pick(declared.upper, flow, 0.0))
    at_bound = np.where(np.isclose(optimum.flow, bound, rtol=1e-6, atol=1e-4), reduced[flow], 0.0)
    reduced[flow] = np.where(bound == own, at_bound, 0.0)
    return reduced[:-1], at_bound - reduced[flow]


def _actions(problem: Problem, topology: Topology) -> list[Any]:
    return [*operator.add(*switched_branches(problem, topology)), *splits_of(problem, topology)]


def _grid_as_switched(first: Problem, split: Problem, topology: Topology) -> Grid:
    """Where switches split a station, some of the host's own buses are on the new busbar."""
    bus_node = first.grid.bus_node.copy()
    for node, action in enumerate(sorted(only(topology, "split")), first.grid.node_count):
        if (station := first.rules.stations[action.position]).busbars is not None:
            going = station.moved(action.setting)
            stay, go = station.busbars.buses_after(going, station.operations(going))
            bus_node[bus_node == station.node] = -1
            bus_node[stay], bus_node[go] = station.node, node
    return split.grid if split is first else replace(split.grid, bus_node=bus_node)


def _taps(problem: Problem, topology: Topology, values: Floats) -> list[TapSetting]:
    positions, rows = tap_positions(problem, topology), []
    for shifter in problem.rules.shifters:
        if shifter.has_taps:
            rows.append([shifter.element, shifter.standing, [positions[shifter.element]]])
        else:
            change = pick(values, problem.dispatch.shift[:, shifter.branches[0]], 0.0)
            rows.append([shifter.element, shifter.standing, shifter.standing + change])
    return [TapSetting(tuple(element), *positions) for element, *positions in plain(rows)]


def _table(problem: Problem, candidates: list[Candidate], **more: list[float]) -> pd.DataFrame:
    rows = [(found.seconds, found.cost, *switched_branches(problem, found.topology)) for found in candidates]
    table = pd.DataFrame(rows, columns=["seconds", "cost", "opened", "closed"]).assign(**more)
    if problem.rules.stations:
        table["splits"] = [splits_of(problem, found.topology) for found in candidates]
    if problem.rules.has_taps:
        table["taps"] = [tap_positions(problem, found.topology) for found in candidates]
    return table


def _candidate_tables(driver: DcDriver | AcDriver) -> dict[str, pd.DataFrame]:
    problem, history = driver.opf.problem, driver.found.history
    bounds = [bound if math.isfinite(bound) else math.nan for _, bound in history]
    tables = {
        "history": _table(problem, [found for found, _ in history], bound=bounds),
        "candidates": _table(problem, driver.found.ranked()),
    }
    if driver.options.method == "sequential":
        tables["steps"] = _table(problem, driver.steps)
    return tables


def _stats(driver: DcDriver | AcDriver) -> dict[str, Any]:
    problem, solvers = driver.problem, driver.solvers
    program, free = problem.dispatch.program, problem.rules.free
    # A switchable branch has four big-M rows where a fixed one has the voltage law.
    rows = program.row_count + int(problem.grid.present.sum() + 3 * free[problem.connectivity.group].sum())
    columns, rows = solvers.milp_size or (program.column_count, rows)
    return {
        "method": driver.options.method,
        "seconds": driver.clock.elapsed,
        "work": driver.searching.work_done,
        "interrupted": driver.searching.was_stopped,
        "variables": columns,
        "binaries": problem.rules.binary_count,
        "constraints": rows,
        "nodes": solvers.nodes,
        "lp_solves": sum(tally.solves for tally in solvers.tallies),
        "simplex_iterations": solvers.milp_iterations + sum(tally.iterations for tally in solvers.tallies),
    }


def _outages(problem: Problem, data: xr.Dataset) -> Outages | None:
    if (contingencies := problem.contingencies) is None:
        return None
    closed = data["status"].to_numpy()
    can_fail = np.append((problem.grid.closed | closed).any(axis=0), True)[contingencies.branch[:-1]]
    listed = [tuple(map(tuple, plain(contingency.elements))) for contingency in contingencies.listed]
    lost_load = []
    if (schedule := contingencies.schedule) is not None:
        load = -data["power"].to_numpy()[:, schedule.port_unit] * schedule.is_load[schedule.port_unit]
        for snapshot, row in enumerate(load):
            lost = contingencies.losses(snapshot, closed[snapshot]).ports @ row
            lost_load += [(snapshot, int(number), float(lost[number])) for number in np.flatnonzero(lost)]
    tripped = [
        (
            number,
            None if one.ports or one.nodes else list(one.branches),
            float(problem.grid.circuits[one.elements[0]]) if one.one_circuit else 1.0,
        )
        for number, one in enumerate(contingencies.listed)
        if one.one_circuit or one.ports or one.nodes or len(one.branches) != 1
    ]
    return Outages(int(can_fail.sum()), list(contingencies.left_out), listed, lost_load, tripped=tripped)


def _with_ac_run(result: Result, driver: AcDriver, optimum: AcOptimum) -> Result:
    scans = [snapshot.scan for snapshot in optimum.snapshots if snapshot.scan is not None]
    checked, diverged = [sorted(scan.checked) for scan in scans], [sorted(scan.diverged) for scan in scans]
    faults = driver.opf.new_faults(optimum)
    return replace(
        result,
        stats=result.stats | {"ac_solves": driver.opf.solves, "ipopt_iterations": driver.opf.iterations},
        assumed=list(optimum.snapshots[0].ac_grid.ac.assumed),
        new_faults=_new_faults(driver.opf.problem, *faults),
        new_fault_counts=tuple(map(len, faults)),
        outages=result.outages and replace(result.outages, checked=checked, diverged=diverged),
    )


def _new_faults(problem: Problem, diverged: Ints, nodes: Ints) -> list[str]:
    found = []
    if len(diverged) and problem.contingencies is not None:
        first = group_id(problem.contingencies.listed[diverged[0]].elements)
        found.append(f"the AC power flow diverges after {len(diverged)} more of the outages, such as {first}")
    if len(nodes):
        first = problem.grid.describe_node(nodes[0])
        found.append(f"a voltage limit is passed at {len(nodes)} more of the buses, such as {first}")
    return found


def _new_bridges(first: Problem, switched: Problem, data: xr.Dataset) -> list[Element]:
    grid, closed = first.grid, np.unique(data["status"].to_numpy(), axis=0)
    now = np.any([switched.connectivity.graph.bridges(row) for row in closed], axis=0)
    return list(compress(grid.branches, now & ~unswitched_bridges(grid, first.connectivity)))
