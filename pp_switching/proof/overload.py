"""The proof for a fixed dispatch: enumeration, with the last action bounded for all branches at once."""

import itertools

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import Incumbents
from pp_switching.formulation.problem import Problem
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.runtime.threads import in_thread
from pp_switching.screening.openings import OverloadScreen


def enumerate_overloads(
    problem: Problem, found: Incumbents[Optimum], clock: Clock, solvers: Solvers, threads: int
) -> None:
    """Fewest actions first, so that it proves the frontier too. For one topology in all snapshots."""
    others = [
        in_thread(_every_nth, problem, found, clock, solvers, first, threads) for first in range(1, threads)
    ]
    if all([_every_nth(problem, found, clock, solvers, 0, threads), *(other.result() for other in others)]):
        found.raise_bound(found.objective)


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
