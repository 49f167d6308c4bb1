"""Exchanges of actions under a full budget, for evaluators that are too slow for many random kicks."""

from pp_switching.core.incumbents import E
from pp_switching.core.topology import action_count
from pp_switching.search import tuning
from pp_switching.search.local import LocalSearch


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
