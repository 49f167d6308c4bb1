"""A search for better topologies that is spread over the snapshots of a series.

Where a start has spent the budget, only an exchange of actions can improve it, and a short search ends before
it gets to one. So each snapshot undoes another of the actions, and takes the best in its place.
"""

import contextlib

from pp_switching.core.incumbents import Incumbents
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.problem import Problem
from pp_switching.opf.dc import allowed
from pp_switching.opf.optimum import Optimum
from pp_switching.solve.stages import Stages
from pp_switching.solve.warm_start import WarmStart


def exchange_one(warm: WarmStart, stages: Stages, problem: Problem, found: Incumbents[Optimum]) -> None:
    """Only for statuses that all snapshots of the problem share, and a dispatch without integers."""
    best, rules, clock = found.best, problem.rules, stages.searching
    if best is None or not warm.solves or clock.expired:
        return
    is_plain = len(rules.free) == 1 and not (rules.reconfigures or len(best.integers))
    if not (is_plain and best.topology and len(best.topology) == rules.budget):
        return
    fewer = best.topology - {sorted(best.topology)[warm.solves % len(best.topology)]}
    if allowed(problem, stages.opf, fewer):
        trial = stages.solvers.incumbents(problem, stages.clock, found)
        with contextlib.suppress(UnsolvedError):
            trial.offer(stages.opf.dispatch(fewer, clock, near=best))
            stages.searches(problem, trial).greedy(clock)
        warm.keep(trial.best)
