"""The proof for a fixed dispatch: enumeration, with the last action bounded for all branches at once."""

import itertools
from dataclasses import replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.topology import UNSWITCHED, Action
from pp_switching.formulation.problem import Problem
from pp_switching.network.stations import MOST_LISTED_BAYS, setting_of
from pp_switching.opf.dc import allowed
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.relaxation import relax_large_stations
from pp_switching.runtime.threads import in_thread
from pp_switching.screening.openings import OverloadScreen
from pp_switching.screening.reduced_model import ReducedModels
from pp_switching.screening.splits import SplitScreen

_SINGLE_PRECISION = 1e-5  # of the flows, which is far more than a scan is off by


def enumerate_overloads(
    problem: Problem, found: Incumbents[Optimum], clock: Clock, solvers: Solvers, threads: int
) -> None:
    """Fewest actions first, so that it proves the frontier too. For one topology in all snapshots."""
    stations = problem.rules.stations if problem.rules.most_splits else ()
    if stations:
        if not _every_split(problem, found, clock, solvers):
            return
        problem = replace(problem, rules=replace(problem.rules, stations=()))
    others = [
        in_thread(_every_nth, problem, found, clock, solvers, first, threads) for first in range(1, threads)
    ]
    if all([_every_nth(problem, found, clock, solvers, 0, threads), *(other.result() for other in others)]):
        found.raise_bound(min(found.objective, relax_large_stations(problem, stations, found, clock)))


def suits_split_scan(problem: Problem) -> bool:
    """The one action may be a split, and the low-rank update covers each."""
    rules = problem.rules
    return bool(
        problem.dispatch_is_fixed
        and rules.most_splits
        and rules.budget == 1
        and not (rules.has_taps or rules.exact_budget or problem.grid.is_coupler.any())
        and problem.allows(rules.decisions.unswitched)
    )


def _every_split(problem: Problem, found: Incumbents[Optimum], clock: Clock, solvers: Solvers) -> bool:
    """Bounded on the monitored limits, then scanned with all outages, and only then solved."""
    opf, models = solvers.opf(problem), ReducedModels(problem)
    if (at := opf.dispatch(UNSWITCHED, clock)) is None:
        return False
    screens = [
        SplitScreen(problem, at, *snapshot, models) for snapshot in enumerate(opf.factors(at.statuses))
    ]
    present = at.cost + problem.rules.decisions.switching_cost
    rounding = (
        _SINGLE_PRECISION
        * float(problem.grid.weights @ np.abs(at.flow).sum(axis=1))
        * problem.dispatch.program.typical_cost
    )
    for position, station in enumerate(problem.rules.stations):
        if station.free_bays > MOST_LISTED_BAYS:
            continue
        assignments, bounds = zip(*(screen.lower_bounds(station) for screen in screens), strict=True)
        for moved, bound in zip(assignments[0], present + np.sum(bounds, axis=0), strict=True):
            if clock.expired:
                return False
            if bound >= (cutoff := found.objective - found.noise):
                continue
            if (
                present + sum(screen.overload_change(station, moved) for screen in screens)
                < cutoff + rounding
            ):
                split = frozenset({Action(position, "split", setting=setting_of(moved))})
                if allowed(problem, opf, split):
                    found.offer(opf.dispatch(split, clock, cutoff=cutoff))
    return True


def _every_nth(
    problem: Problem, found: Incumbents[Optimum], clock: Clock, solvers: Solvers, first: int, step: int
) -> bool:
    """Whether it got to the end."""
    rules, connectivity, opf, screen = (
        problem.rules,
        problem.connectivity,
        solvers.opf(problem),
        OverloadScreen(problem),
    )
    places, only_opens = np.flatnonzero(rules.free[0]), problem.grid.closed.all()
    if problem.allows(rules.nearest_allowed):
        found.offer(opf.solve(rules.nearest_allowed, clock))
    parents = (
        parent
        for size in range(rules.spare_actions)
        for parent in itertools.combinations(places.tolist(), size)
    )
    for parent in itertools.islice(parents, first, None, step):
        statuses, last = rules.nearest_allowed.copy(), places[places > max(parent, default=-1)]
        statuses[0, list(parent)] ^= True
        if clock.expired:
            return False
        together = connectivity.holds_together(statuses)
        if not len(last) or (only_opens and not together):
            continue
        bounds = np.full(len(last), -np.inf)
        if together and (at := opf.solve(statuses, clock)) is not None:
            last = last[~connectivity.never_opened(statuses)[0, last]]
            bounds = screen.lower_bounds(at, opf.factors(statuses), last)
        count = int((statuses != rules.decisions.unswitched).sum()) + 1
        for place in np.argsort(bounds, kind="stable"):
            if bounds[place] >= (cutoff := found.least_with(count) - found.noise):
                break
            if clock.expired:
                return False
            child = statuses.copy()
            child[0, last[place]] ^= True
            if problem.allows(child):
                found.offer(opf.solve(child, clock, cutoff=cutoff))
    return True
