"""Iterated local search: descend, kick, descend again, and start afresh from part of the best when stuck."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from pp_switching.opf.dc import Point
from pp_switching.opf.lp import UnsolvedError
from pp_switching.search.moves import Walker

_WORK_OF_A_MILP = 30
_WORK_OF_A_ROUND = 0.1  # a round that finds no move still has to end a limit on work
_FIRST_TOLLS, _LAST_TOLLS = 30, 1 / 50  # for the first descent, and the one that leaves a peak
_GAP_USED = 0.9  # the rest is left for undoing idle actions at the end
_LEAD_TO_FOLLOW = 0.01  # of the stakes; for less, a search that starts afresh keeps to its own way
_FEWEST_ACTIONS = 5  # a peak with fewer gets as many kicks as one with these
_UNDOING, _FORCING = 0.5, 0.6  # the shares of kicks that undo and that force an action; some do both


@dataclass(frozen=True)
class Temperament:
    """Amounts of money are shares of the stakes: what lies between the start and the bound."""

    toll: float
    tolerance: float  # the typical loss at which a kick is still accepted
    milp_share: float  # of the rounds
    kicks_per_action: float  # without a gain, before starting afresh


EXPLORER = Temperament(toll=1e-4, tolerance=1e-3, milp_share=0.0, kicks_per_action=3)
REFINER = Temperament(toll=1e-5, tolerance=1e-4, milp_share=0.5, kicks_per_action=math.inf)
ALL_ROUND = Temperament(toll=5e-5, tolerance=1e-3, milp_share=0.06, kicks_per_action=3)


def search(walker: Walker, start: Point, temperament: Temperament, patience: float, gap: float) -> None:
    """Runs until the clock ends, the bound is met, or `patience` rounds have brought nothing."""
    with contextlib.suppress(UnsolvedError):
        _search(walker, start, temperament, patience, gap)


def _stakes(walker: Walker, start: Point) -> float:
    found = walker.found
    first = max(start.cost, found.history[0][0].cost) if found.history else start.cost
    if math.isfinite(found.bound):
        return max(first - found.bound, found.noise)
    return max(float(np.abs(start.push_price * start.flow).max(initial=0.0)), found.noise)


def _search(walker: Walker, start: Point, temperament: Temperament, patience: float, gap: float) -> None:
    found, clock, random = walker.found, walker.clock, walker.random
    point = start
    # The first descent takes only large gains. By its end the bound, and so the stakes, are known better.
    for toll in (_FIRST_TOLLS * temperament.toll, temperament.toll):
        stakes = _stakes(walker, start)
        walker.toll = max(toll * stakes, found.idle)
        point = peak = walker.descend(point, breadth=2)
    since_peak = since_best = 0
    best, seen = found.objective, found.best_point
    while not (clock.expired or since_best >= patience or found.within(_GAP_USED * gap)):
        clock.count(_WORK_OF_A_ROUND)
        shared = found.best_point
        if shared is not seen and shared is not None and walker.problem.obeys_rules(shared.topology):
            seen, lead = shared, walker.merit(peak) - walker.merit(shared)
            if lead > (0.0 if math.isinf(temperament.kicks_per_action) else _LEAD_TO_FOLLOW * stakes):
                point = peak = shared
                since_peak = 0
        if since_peak > temperament.kicks_per_action * max(int(walker.acted(peak).sum()), _FEWEST_ACTIONS):
            point = peak = _fresh_start(walker, peak, stakes)
            since_peak = 0
        elif random.random() < temperament.milp_share and clock.work_left > _WORK_OF_A_MILP:
            if (better := walker.recombine(point)) is not None:
                point = walker.descend(better)
        else:
            trial = _kicked(walker, point, stakes)
            if (
                walker.merit(trial)
                < walker.merit(point) + temperament.tolerance * stakes * random.exponential()
            ):
                point = trial
        since_peak, since_best = since_peak + 1, since_best + 1
        if walker.merit(point) < walker.merit(peak) - found.noise:
            since_peak *= walker.merit(point) > walker.merit(peak) - temperament.tolerance * stakes
            peak = point
        if found.objective < best - walker.toll:
            best, since_best = found.objective, 0


def _kicked(walker: Walker, point: Point, stakes: float) -> Point:
    draw = walker.random.random()
    kicked = walker.undo_some(point) if draw < _UNDOING else point
    if draw > 1 - _FORCING:
        kicked = walker.force_action(kicked, stakes)
    return point if kicked is point else walker.descend(kicked, kicked.topology[0] != point.topology[0])


def _fresh_start(walker: Walker, peak: Point, stakes: float) -> Point:
    """Squeezes the last out of the peak, then keeps a random part of it or of the best."""
    toll, walker.toll = walker.toll, max(_LAST_TOLLS * walker.toll, walker.found.idle)
    peak = walker.descend(peak, breadth=2)
    walker.toll = toll
    best = walker.found.best_point
    origin = best if best is not None and walker.random.random() < 0.5 else peak
    acted = np.flatnonzero(walker.acted(origin))
    for share in (walker.random.uniform(0.4, 1.0), 0.3, 0.1):
        undone = acted[walker.random.random(len(acted)) < share]
        if len(undone) and (point := walker.flipped(origin, undone)) is not None:
            return walker.descend(point, point.topology[0] != origin.topology[0])
    return _kicked(walker, origin, stakes)
