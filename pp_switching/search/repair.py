"""A feasible topology for a grid that is infeasible as it stands."""

from dataclasses import replace

import numpy as np

from pp_switching.core.grid import Flags
from pp_switching.formulation.problem import Problem
from pp_switching.opf.dc import Evaluator, Point
from pp_switching.opf.effort import Effort
from pp_switching.opf.screening import first_order
from pp_switching.runtime.clock import Clock

_FEASIBLE = 1e-6  # MW
_TRIED_PER_STEP = 12
_MOST_STEPS_WITHOUT_GAIN = 60


def repair(problem: Problem, evaluator: Evaluator, clock: Clock, effort: Effort) -> Flags | None:
    """A tabu search on the MW by which the voltage law must give way. Finding nothing proves nothing."""
    problem = replace(problem, exact_budget=False)
    topology = problem.nearest_allowed
    if not problem.allows(topology):
        return None
    if evaluator.evaluate(topology, clock) is not None:
        return topology
    elastic = effort.evaluator(problem, elastic=True)
    point = elastic.evaluate(topology, clock)
    random = np.random.default_rng(problem.options.seed)
    barred_until, least, step, last_gain = np.zeros(topology.shape), np.inf, 0, 0
    while point is not None and step - last_gain < _MOST_STEPS_WITHOUT_GAIN and not clock.expired:
        if point.cost <= _FEASIBLE:
            return point.topology
        if point.cost < least - _FEASIBLE:
            least, last_gain = point.cost, step
        step += 1
        moved = _best_flip(problem, elastic, point, problem.free & (barred_until < step), clock)
        if moved is not None:
            barred_until[moved.topology != point.topology] = step + random.integers(2, 12)
            point = moved
    return None


def _best_flip(
    problem: Problem, elastic: Evaluator, point: Point, movable: Flags, clock: Clock
) -> Point | None:
    acted = point.topology != problem.unswitched
    if problem.budget is not None:
        movable = movable & (acted | (acted.sum(axis=1, keepdims=True) < problem.budget))
    places = np.flatnonzero(movable)
    best, tried = None, 0
    for place in places[np.argsort(first_order(problem, point).flat[places], kind="stable")]:
        topology = point.topology.copy()
        topology.flat[place] ^= True
        if not problem.allows(topology):
            continue
        best = (
            elastic.evaluate(topology, clock, near=point, cutoff=np.inf if best is None else best.cost)
            or best
        )
        tried += 1
        if clock.expired or (best is not None and (best.cost <= _FEASIBLE or tried >= _TRIED_PER_STEP)):
            break
    return best
