"""A feasible topology for a grid that is infeasible as it stands."""

import math

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.evaluator import Evaluator
from pp_switching.core.grid import Flags
from pp_switching.core.incumbents import E
from pp_switching.core.topology import Topology
from pp_switching.search import tuning


def repair(infeasibility: Evaluator[E], start: Topology, clock: Clock, seed: int) -> Topology | None:
    """A tabu search for a topology at which the evaluator's objective is 0. Finding none proves nothing."""
    current, random = infeasibility.evaluate(start, clock), np.random.default_rng(seed)
    barred_until, least, step, last_gain = np.zeros(len(infeasibility.actions)), math.inf, 0, 0
    while current is not None and step - last_gain < tuning.MOST_STEPS_WITHOUT_GAIN and not clock.expired:
        if current.objective <= tuning.FEASIBLE:
            return current.topology
        if current.objective < least - tuning.FEASIBLE:
            least, last_gain = current.objective, step
        step += 1
        if (flip := _best_flip(infeasibility, current, barred_until < step, clock)) is not None:
            position, current = flip
            barred_until[position] = step + random.integers(*tuning.TABU_STEPS)
    return None


def _best_flip(evaluator: Evaluator[E], at: E, movable: Flags, clock: Clock) -> tuple[int, E] | None:
    places, best, least, tried = np.flatnonzero(movable), None, math.inf, 0
    for place in places[np.argsort(evaluator.sensitivities(at)[places], kind="stable")].tolist():
        if not evaluator.allows(topology := evaluator.flipped(at, np.array([place]))):
            continue
        if (reached := evaluator.evaluate(topology, clock, at, least)) is not None:
            best, least = (place, reached), reached.objective
        tried += 1
        if clock.expired or least <= tuning.FEASIBLE or (best and tried >= tuning.TRIED_PER_STEP):
            break
    return best
