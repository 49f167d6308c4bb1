"""The DC problem that agrees with one AC optimum, so that the DC screens and search can advise the AC search.

At that optimum it has the same flows, the same room below each rating, and the same marginal units:

    shift  = angle_from - angle_to - flow / susceptance
    demand = demand + half of each branch's loss at either end
    rating = rating - (AC loading - |flow|)
    cost of injecting at a node = cost - (AC price - the price that the AC flowgate prices give in DC)
"""

from dataclasses import replace

import numpy as np

from pp_switching.core.grid import Floats
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.reconfigured import with_dispatch
from pp_switching.network.factors import Factors, LinearNetwork
from pp_switching.opf.ac.optimum import AcOptimum, AcSnapshot
from pp_switching.opf.monitoring import lost_branch

_LEAST_RATING = 0.2  # of the true one, where reactive power takes nearly all
_ROOM = 1e-4  # MW, lest rounding make the optimum infeasible


def dc_factors(optimum: AcOptimum) -> list[Factors]:
    """For each snapshot."""
    problem, known = optimum.split.problem, {}
    for own in optimum.snapshots:
        if (key := own.ac_grid.closed.tobytes()) not in known:
            network = LinearNetwork(own.ac_grid.graph, problem.grid.susceptance, own.ac_grid.closed)
            known[key] = network.factors(own.ac_grid.closed)
    return [known[own.ac_grid.closed.tobytes()] for own in optimum.snapshots]


def calibrated(problem: Problem, optimum: AcOptimum, factors: list[Factors]) -> Problem:
    """`problem` is the unsplit one, and so is the result."""
    grid, dispatch, program, limits = problem.grid, problem.dispatch, problem.dispatch.program, problem.limits
    shift, normal, emergency = grid.shift.copy(), limits.normal.copy(), limits.emergency.copy()
    demand, premium = np.zeros((2, len(shift), grid.node_count))
    for at, (own, factor) in enumerate(zip(optimum.snapshots, factors, strict=True)):
        ac_grid, flow = own.ac_grid, own.flow
        has_law = ac_grid.closed & ~grid.is_coupler
        shift[at] += np.where(has_law, own.across - flow / grid.susceptance - ac_grid.shift, 0.0)
        beyond = np.where(ac_grid.closed, own.loading.max(axis=0) - np.abs(flow), 0.0)
        normal[at] = np.maximum(normal[at] - beyond, _LEAST_RATING * normal[at]) + _ROOM
        if own.scan is not None and problem.contingencies is not None:
            lost = problem.contingencies.branch[own.scan.cause]
            lost = lost[single := np.flatnonzero(lost >= 0)]
            after = flow[single] + factor.lodf(lost, single) * flow[lost]
            beyond[single] = np.abs(own.scan.worst[single]) - np.abs(after)
        emergency[at] = np.maximum(emergency[at] - beyond, _LEAST_RATING * emergency[at]) + _ROOM
        nodes = slice(at * grid.node_count, (at + 1) * grid.node_count)
        lost_mw = dispatch.injections[nodes] @ own.values[: program.column_count] - dispatch.demand[at]
        demand[at] = lost_mw - flow @ problem.connectivity.graph.incidence
        premium[at] = np.nan_to_num(own.price.real - _congestion_prices(problem, own, factor))[
            : grid.node_count
        ]
    lower, upper, rhs = (
        np.append(program.lower, 0.0),
        np.append(program.upper, 0.0),
        np.zeros(program.row_count + 1),
    )
    for bound, sign in ((lower, -1), (upper, 1)):
        is_rating = bound[dispatch.flow] == sign * limits.normal
        bound[dispatch.flow[is_rating]] = sign * normal[is_rating]
    rhs[dispatch.balance] = demand
    program = replace(
        program,
        cost=program.cost - (not problem.dispatch_is_fixed) * (premium.ravel() @ dispatch.injections),
        lower=lower[:-1],
        upper=upper[:-1],
        row_lower=program.row_lower + rhs[:-1],
        row_upper=program.row_upper + rhs[:-1],
    )
    limits = replace(limits, normal=normal, emergency=emergency)
    problem = replace(problem, grid=replace(grid, shift=shift, limit=normal), limits=limits)
    return with_dispatch(problem, replace(dispatch, program=program))


def _congestion_prices(problem: Problem, own: AcSnapshot, factors: Factors) -> Floats:
    """(N,) ``-PTDF' flowgate prices``, at the level of the AC prices in each island."""
    branch, lost = own.monitored[:, 1], lost_branch(problem, own.monitored)
    price, weights = own.rating_prices.copy(), np.zeros(len(own.flow))
    single = (lost >= 0) & (price > 0)
    lodf, after = factors.lodf(lost[single], branch[single]), own.flow[branch]
    after[single] += lodf * own.flow[lost[single]]
    price *= np.sign(after)
    np.add.at(weights, branch, price)
    np.add.at(weights, lost[single], price[single] * lodf)
    prices = -factors.weighted_ptdf(weights[None])[0, : len(own.price)]
    island = own.ac_grid.graph.islands(own.ac_grid.closed)
    level = np.bincount(island, np.nan_to_num(own.price.real - prices)) / np.bincount(island)
    return prices + level[island]
