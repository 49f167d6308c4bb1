"""The dispatch that overloads a topology least, for a problem whose hard ratings cannot be met."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats, Ints
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.opf.lp import UnboundedError
from pp_switching.opf.monitoring import OVERLOAD
from pp_switching.opf.solvers import Solvers

_SMALLEST = 10 * OVERLOAD


@dataclass(frozen=True, eq=False)
class LeastOverload:
    limits: Ints  # (rows, 4) the monitored limits that are passed, the worst first
    excess: Floats  # (rows,) MW
    total: float


def least_overload(problem: Problem, solvers: Solvers, clock: Clock) -> LeastOverload | None:
    """Without switching. None if the ratings are not what is at fault, or if time runs out."""
    limits, statuses = problem.limits, problem.rules.nearest_allowed
    if limits.priced or not problem.suits_ptdf or not problem.connectivity.holds_together(statuses):
        return None
    rated = np.isfinite(limits.normal) & problem.grid.present
    flow = np.where((np.abs(limits.flow) == limits.normal) & rated, [[[-np.inf]], [[np.inf]]], limits.flow)
    soft = replace(limits, flow=flow, hard=np.zeros_like(limits.hard))
    priced = replace(problem, limits=soft).without_costs().with_overloads(1.0)
    with contextlib.suppress(UnsolvedError, UnboundedError):
        optimum = solvers.opf(priced).solve(statuses, clock, precise=True)
        if optimum is not None and optimum.cost > _SMALLEST:
            passed = optimum.monitored[optimum.monitored_duals != 0]
            excess = pick(optimum.values, priced.dispatch.overload[passed[:, 0], passed[:, 1]], 0.0)
            order = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > OVERLOAD)]
            return LeastOverload(passed[order], excess[order], optimum.cost)
    return None
