"""Searches that take the best flip at each step: to the frontier, by exchanges, and to a feasible start."""

import contextlib
import math

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.evaluator import Evaluator
from pp_switching.core.grid import Flags
from pp_switching.core.incumbents import E
from pp_switching.core.topology import Topology, action_count, only
from pp_switching.errors import UnsolvedError
from pp_switching.search import tuning
from pp_switching.search.local import LocalSearch


def greedy(search: LocalSearch[E], at: E) -> None:
    """Adds the best action, again and again, while that pays."""
    share = search.clock.part(tuning.GREEDY_SHARE)  # a step that has begun may run on
    with contextlib.suppress(UnsolvedError):
        while action_count(at.topology) < search.evaluator.budget and not share.expired:
            reached = search.best_flip(at, undo=False)
            if reached is None or reached.objective >= at.objective - search.found.idle:
                return
            at = reached


def trace_frontier(search: LocalSearch[E], best: E) -> None:
    """Each step starts from the best topology known for its number of actions."""
    clock, count = search.clock, action_count(best.topology)

    def best_known(at: E | None, actions: int) -> E | None:
        known = search.found.by_count.get(actions)
        if known is None or (at is not None and at.objective <= known.objective):
            return at
        return search.evaluator.evaluate(known.topology, search.clock, at) or at

    with contextlib.suppress(UnsolvedError):
        search.clock = clock.part(0.5)
        at = search.evaluator.evaluate(only(best.topology, "tap"), clock) if count > 1 else None
        for actions in range(1, count):
            if search.clock.expired:
                break
            at = best_known(at and search.best_flip(at, undo=False), actions)
    with contextlib.suppress(UnsolvedError):
        search.clock, at = clock, best
        for actions in range(count - 1, 0, -1):
            if clock.expired:
                break
            at = best_known(at and search.best_flip(at, undo=True), actions)


def exchange(search: LocalSearch[E], at: E) -> None:
    """Adds the best few actions and undoes as many of the least useful, or the other way round.

    The evaluator's budget must be `tuning.MOST_EXCHANGED` wider than that of the incumbents.
    """
    size, found = 1, search.found
    while size <= tuning.MOST_EXCHANGED and not search.clock.expired:
        for undo_first in (False, True):
            reached: E | None = at
            for undo in [undo_first] * min(size, action_count(at.topology)) + [not undo_first] * size:
                reached = reached and search.best_flip(reached, undo)
            if found.best is not None and found.objective < at.objective - found.idle:
                at, size = found.best, 0
                break
        size += 1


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
