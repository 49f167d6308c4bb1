"""The DC problem that agrees with one AC optimum, so that the DC screens and search can advise the AC search.

At that optimum it has the same flows, the same room below each rating, and the same marginal units:

    shift  = angle_from - angle_to - flow / susceptance
    demand = demand + half of each branch's loss at either end
    rating = rating - (AC loading - |flow|)
    cost of injecting at a node = cost - (AC price - the price that the AC flowgate prices give in DC)

A fixed dispatch has no prices to calibrate, and its hard ratings get a high price, as DC can misjudge them.
"""

from dataclasses import replace

import numpy as np

from pp_switching.contingency.dc import Scan
from pp_switching.core.grid import Floats
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.formulation.ac_snapshots import ac_of
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.reconfigured import with_dispatch
from pp_switching.network.factors import Factors, LinearNetwork
from pp_switching.opf.ac.optimum import AcOptimum, AcSnapshot
from pp_switching.opf.monitoring import lost_branch

_LEAST_RATING = 0.2  # of the true one, where reactive power takes nearly all
_HARD = 10.0  # times the price of overload
_NEAR = 0.5  # of its rating, from which a flow after an outage is calibrated
_ROOM = 1e-4  # MW, lest rounding make the optimum infeasible


def dc_factors(optimum: AcOptimum) -> list[Factors]:
    """For each snapshot."""
    problem, known = optimum.split.problem, {}
    for state in optimum.snapshots:
        if (key := state.ac_grid.closed.tobytes()) not in known:
            network = LinearNetwork(state.ac_grid.graph, problem.grid.susceptance, state.ac_grid.closed)
            known[key] = network.factors(state.ac_grid.closed)
    return [known[state.ac_grid.closed.tobytes()] for state in optimum.snapshots]


def calibrated(problem: Problem, optimum: AcOptimum, factors: list[Factors]) -> Problem:
    """`problem` is the unsplit one, and so is the result."""
    grid = problem.grid
    dispatch = problem.dispatch
    program = problem.dispatch.program
    split = optimum.split.problem
    limits, is_fixed = split.limits, ac_of(problem).is_fixed
    lower, upper, cost = (np.append(values, 0.0) for values in (program.lower, program.upper, program.cost))
    shift, normal, emergency = grid.shift.copy(), limits.normal.copy(), limits.emergency.copy()
    demand, premium = np.zeros((2, len(shift), grid.node_count))
    for at, (state, factor) in enumerate(zip(optimum.snapshots, factors, strict=True)):
        ac_grid, flow = state.ac_grid, state.flow
        has_law = ac_grid.closed & ~grid.is_coupler
        shift[at] += np.where(has_law, state.across - flow / split.grid.susceptance - ac_grid.shift, 0.0)
        beyond = np.where(ac_grid.closed, state.loading.max(axis=0) - np.abs(flow), 0.0)
        normal[at] = np.maximum(normal[at] - beyond, _LEAST_RATING * normal[at]) + _ROOM
        if state.scan is not None and split.contingencies is not None:
            worst, cause = np.abs(state.scan.worst), state.scan.cause
            near = np.flatnonzero((cause != NO_OUTAGE) & (worst > _NEAR * state.scan.rating))
            scan = Scan(split.contingencies, at, factor)
            injection = split.dispatch.port_injection(state.values)[at]
            beyond[near] = worst[near] - np.abs(scan.flows_at(flow, injection, cause[near], near))
        emergency[at] = np.maximum(emergency[at] - beyond, _LEAST_RATING * emergency[at]) + _ROOM
        nodes = slice(at * grid.node_count, (at + 1) * grid.node_count)
        lost_mw = dispatch.injections[nodes] @ state.values[: program.column_count] - dispatch.demand[at]
        demand[at] = lost_mw - flow @ problem.connectivity.graph.incidence
        if is_fixed:  # the units have shared the losses
            held = state.columns[state.columns < program.column_count]
            held = held[lower[held] == upper[held]]
            lower[held] = upper[held] = state.values[held]
        else:
            prices = state.price.real - _congestion_prices(problem, state, factor)
            premium[at] = np.nan_to_num(prices)[: grid.node_count]
    rhs = np.zeros(program.row_count + 1)
    if is_fixed:
        is_hard = limits.hard[1] & ~np.isin(np.arange(len(grid.branches)), limits.relieved[:, 1])
        cost[dispatch.overload[is_hard]] *= _HARD
        limits = replace(limits, hard=np.zeros_like(limits.hard), relieved=limits.relieved[:0])
    for bound, sign in ((lower, -1), (upper, 1)):
        is_rating = bound[dispatch.flow] == sign * limits.normal
        bound[dispatch.flow[is_rating]] = sign * normal[is_rating]
    rhs[dispatch.balance] = demand
    program = replace(
        program,
        cost=cost[:-1] - premium.ravel() @ dispatch.injections,
        lower=lower[:-1],
        upper=upper[:-1],
        row_lower=program.row_lower + rhs[:-1],
        row_upper=program.row_upper + rhs[:-1],
    )
    limits = replace(limits, normal=normal, emergency=emergency)
    problem = replace(problem, grid=replace(grid, shift=shift, limit=normal), limits=limits)
    return with_dispatch(problem, replace(dispatch, program=program))


def _congestion_prices(problem: Problem, state: AcSnapshot, factors: Factors) -> Floats:
    """(N,) ``-PTDF' flowgate prices``, at the level of the AC prices in each island."""
    branch, lost = state.monitored[:, 1], lost_branch(problem, state.monitored)
    price, weights = state.rating_prices.copy(), np.zeros(len(state.flow))
    single = (lost >= 0) & (price > 0)
    lodf, after = factors.lodf(lost[single], branch[single]), state.flow[branch]
    after[single] += lodf * state.flow[lost[single]]
    price *= np.sign(after)
    np.add.at(weights, branch, price)
    np.add.at(weights, lost[single], price[single] * lodf)
    prices = -factors.weighted_ptdf(weights[None])[0, : len(state.price)]
    island = state.ac_grid.graph.islands(state.ac_grid.closed)
    level = np.bincount(island, np.nan_to_num(state.price.real - prices)) / np.bincount(island)
    return prices + level[island]
