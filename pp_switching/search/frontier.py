"""Good topologies for each number of actions: up from none, and down from the best."""

import contextlib

from pp_switching.core.incumbents import E
from pp_switching.core.topology import action_count, only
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
