"""From the solver's last LP to a `Solution` for the adapter and a `Result` for the user."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.core.grid import Element, Flags, Floats, Solution
from pp_switching.core.incumbents import Candidate
from pp_switching.core.result import Result
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import ModelMatrices, pick
from pp_switching.hosts import Adapter
from pp_switching.market.dataset import build_dataset, with_security
from pp_switching.market.settlement import settle
from pp_switching.opf.dc import NO_OUTAGE, Point
from pp_switching.solve.driver import Solver


def _per_hour(problem: Problem, duals: Floats) -> Floats:
    weights = problem.grid.weights
    return duals / np.where(weights != 0, weights, np.nan)[:, None] + 0.0


def _model_prices(problem: Problem, point: Point) -> Floats:
    """The reduced costs, without those of flows that an angle limit holds back and not the model's bounds."""
    program, flow = problem.program, problem.flow
    reduced = np.append(point.reduced_costs, 0.0)
    bound = np.where(reduced[flow] > 0, pick(program.lower, flow), pick(program.upper, flow))
    reduced[flow[~np.isclose(point.flow, bound, rtol=1e-6, atol=1e-4)]] = 0.0
    return reduced[:-1]


def solution(problem: Problem, matrices: ModelMatrices, point: Point) -> Solution:
    closed = problem.closed_in_snapshots(point.topology)
    return Solution(
        closed=closed,
        flow=np.where(closed, point.flow, 0.0) + 0.0,
        angle=point.angle,
        lmp=np.where(problem.balance >= 0, _per_hour(problem, point.price), np.nan),
        values=matrices.values_by_label(point.values),
        duals=matrices.duals_by_label(point.row_duals, _model_prices(problem, point)),
        cost=point.cost,
    )


def result(
    adapter: Adapter, matrices: ModelMatrices, solver: Solver, point: Point, priced: Solution
) -> Result:
    problem, grid, security = solver.problem, adapter.grid, solver.problem.scope.security
    rating_duals = matrices.duals_of(
        adapter.dispatch.rating_rows, point.row_duals, _model_prices(problem, point)
    )
    flowgate = np.abs(pick(rating_duals, problem.flow, 0.0))
    binding = (point.limits[:, 2] != NO_OUTAGE) & (
        np.abs(point.limit_duals) > 1e-9 * problem.program.typical_cost
    )
    limits, prices = point.limits[binding], np.abs(point.limit_duals[binding])
    place = limits[:, 0], limits[:, 1]
    if security is not None:
        # One more MW of rating is that many more of emergency rating.
        rating = grid.limit[place]
        np.add.at(
            flowgate,
            place,
            prices * np.divide(security.limit[place], rating, out=np.ones(len(rating)), where=rating > 0),
        )
    loss = pick(point.values, problem.loss, 0.0)
    data = build_dataset(grid, priced, adapter.units(priced), _per_hour(problem, flowgate), loss)
    if security is not None:
        hourly = prices / np.where(grid.weights != 0, grid.weights, np.nan)[limits[:, 0]]
        data = with_security(data, security.limit, security.outages, limits, hourly)

    charge = problem.charge(point.topology)
    objective, noise = point.cost + charge, solver.found.noise
    bound = objective if objective - solver.found.bound <= 10 * noise else solver.found.bound
    unswitched = (point.topology == problem.unswitched).all()
    opened, closed = _actions(problem, point.topology)
    return Result(
        status="optimal" if objective - bound <= problem.options.mip_gap * abs(objective) else "feasible",
        cost=point.cost,
        base_cost=point.cost if unswitched else solver.base_cost,
        bound=bound,
        switching_cost=charge,
        opened=opened,
        closed=closed,
        settlement=settle(data),
        data=data,
        stats=_stats(solver),
    )


def _actions(problem: Problem, topology: Flags) -> tuple[list[Element], list[Element]]:
    grid = problem.grid
    acted = ((topology[problem.scope.group] != grid.closed) & grid.present).any(axis=0)
    opened, closed = (
        [grid.branches[i] for i in np.flatnonzero(acted & side)] for side in (grid.closed, ~grid.closed)
    )
    return opened, closed


def _table(problem: Problem, candidates: list[Candidate], **more: list[float]) -> pd.DataFrame:
    rows = [(found.seconds, found.cost, *_actions(problem, found.topology)) for found in candidates]
    return pd.DataFrame(rows, columns=["seconds", "cost", "opened", "closed"]).assign(**more)


def _stats(solver: Solver) -> dict[str, Any]:
    problem, effort, history = solver.problem, solver.effort, solver.found.history
    binaries = int(problem.free.sum())
    # A switchable branch has four big-M rows where a fixed one has the voltage law.
    rows = problem.program.row_count + int(
        problem.grid.present.sum() + 3 * problem.free[problem.scope.group].sum()
    )
    columns, rows = effort.milp_size or (problem.program.column_count, rows)
    security = problem.scope.security
    stats = {
        "method": problem.options.method,
        "seconds": solver.clock.elapsed,
        "work": solver.searching.work_done,
        "interrupted": solver.searching.was_stopped,
        "variables": columns,
        "binaries": binaries,
        "constraints": rows,
        "nodes": effort.nodes,
        "lp_solves": effort.lp_solves,
        "simplex_iterations": effort.simplex_iterations,
        "history": _table(
            problem, [found for found, _ in history], bound=[bound for _, bound in history]
        ).replace(-math.inf, math.nan),
        "candidates": _table(problem, solver.found.ranked()),
    }
    if problem.options.method == "sequential":
        stats["steps"] = _table(problem, solver.steps)
    if security is not None:
        stats |= {
            "outages": int((security.outages & problem.grid.closed).sum()),
            "bridges_left_out": security.left_out,
        }
    return stats
