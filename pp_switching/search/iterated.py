"""Iterated local search: descend, kick, descend again, and restart from part of the best when stuck."""

import contextlib
import math

import numpy as np

from pp_switching.core.errors import UnsolvedError
from pp_switching.core.incumbents import E
from pp_switching.core.topology import only
from pp_switching.search import tuning
from pp_switching.search.local import LocalSearch


def iterate(search: LocalSearch[E], start: E, settings: tuning.Settings, patience: float, gap: float) -> None:
    """Runs until the clock ends, the bound is met, or `patience` rounds have brought nothing."""
    with contextlib.suppress(UnsolvedError):
        _iterate(search, start, settings, patience, gap)


def _potential(search: LocalSearch[E], start: E) -> float:
    found = search.found
    first = max(start.cost, found.history[0][0].cost) if found.history else start.cost
    return max(
        first - found.bound if math.isfinite(found.bound) else search.evaluator.potential(start), found.noise
    )


def _iterate(
    search: LocalSearch[E], start: E, settings: tuning.Settings, patience: float, gap: float
) -> None:
    found, clock, random, merit = search.found, search.clock, search.random, search.merit
    current = start
    # The first descent takes only large gains. By its end the bound, and so the potential, is known better.
    for share in (tuning.FIRST_GAINS * settings.min_gain, settings.min_gain):
        potential = _potential(search, start)
        search.min_gain = max(share * potential, found.idle)
        current = own_best = search.descend(current, breadth=2)
    since_own_best = since_best = 0
    best, seen, temperature = found.objective, found.best, settings.temperature * potential
    while not (clock.expired or since_best >= patience or found.within(tuning.GAP_USED * gap)):
        clock.count(tuning.WORK_OF_A_ROUND)
        if (
            (shared := found.best) is not seen
            and shared is not None
            and search.evaluator.allows(shared.topology)
        ):
            seen, lead = shared, merit(own_best) - merit(shared)
            if lead > (0.0 if math.isinf(settings.kicks_per_action) else tuning.LEAD_TO_FOLLOW * potential):
                current = own_best = shared
                since_own_best = 0
        if since_own_best > settings.kicks_per_action * max(len(own_best.topology), tuning.FEWEST_ACTIONS):
            current = own_best = _restart(search, own_best, potential)
            since_own_best = 0
        elif random.random() < settings.combination_share and clock.work_left > tuning.WORK_OF_A_COMBINATION:
            if (better := search.combine(current)) is not None:
                current = search.descend(better)
        elif (
            merit(trial := _kicked(search, current, potential))
            < merit(current) + temperature * random.exponential()
        ):
            current = trial
        since_own_best, since_best = since_own_best + 1, since_best + 1
        if merit(current) < merit(own_best) - found.noise:
            since_own_best *= merit(current) > merit(own_best) - temperature
            own_best = current
        if found.objective < best - search.min_gain:
            best, since_best = found.objective, 0


def _kicked(search: LocalSearch[E], at: E, potential: float) -> E:
    draw = search.random.random()
    kicked = search.undo_some(at) if draw < tuning.UNDOING else at
    held = kicked.topology ^ at.topology
    if draw > 1 - tuning.FORCING:
        kicked = search.force_action(kicked, potential)
        # Beside the forced action, a station that was made whole may be split in another way.
        held = (kicked.topology ^ at.topology) - only(at.topology, "split")
    return at if kicked is at else search.descend(kicked, held)


def _restart(search: LocalSearch[E], own_best: E, potential: float) -> E:
    """Squeezes the last out of this search's best, then keeps a random part of it or of the incumbent."""
    min_gain, search.min_gain = search.min_gain, max(tuning.LAST_GAINS * search.min_gain, search.found.idle)
    own_best = search.descend(own_best, breadth=2)
    search.min_gain, best = min_gain, search.found.best
    origin = best if best is not None and search.random.random() < 0.5 else own_best
    taken = np.flatnonzero(search.taken(origin.topology))
    for share in (search.random.uniform(0.4, 1.0), 0.3, 0.1):
        undone = taken[search.random.random(len(taken)) < share]
        if len(undone) and (reached := search.flipped(origin, undone)) is not None:
            return search.descend(reached, reached.topology ^ origin.topology)
    return _kicked(search, origin, potential)
