"""Moves that go far: a penalty continuation, and the crossover of its end with the topology it left."""

from typing import cast

import numpy as np

from pp_switching.core.evaluator import Continuing
from pp_switching.core.incumbents import E
from pp_switching.core.topology import Topology
from pp_switching.search import tuning
from pp_switching.search.local import LocalSearch


def can_continue(search: LocalSearch[E], at: E) -> bool:
    evaluator = search.evaluator
    return (
        isinstance(evaluator, Continuing)
        and evaluator.can_continue(at)
        and evaluator.budget >= tuning.FEWEST_ACTIONS
    )


def continued(search: LocalSearch[E], at: E, potential: float, start: Topology | None = None) -> E | None:
    """The local optimum from the best topology along a continuation, unless that is far worse than `at`."""
    evaluator, best = cast(Continuing[E], search.evaluator), None
    for topology in evaluator.continuation(at, start, search.min_gain, search.random, search.clock):
        ceiling = (
            search.merit(at) + tuning.WORTH_A_DESCENT * potential if best is None else search.merit(best)
        )
        best = search.moved(best or at, topology, ceiling) or best
    return best and search.descend(best)


def crossed(search: LocalSearch[E], one: E, other: E) -> E:
    """The better of the two, with those groups of the other's flips that improve it."""
    better, worse = sorted([one, other], key=search.merit)
    wanted, start = search.taken(worse.topology), better
    if len(positions := np.flatnonzero(search.taken(better.topology) != wanted)) > 2:
        for group in cast(Continuing[E], search.evaluator).groups(better, positions)[:-1]:
            if len(flips := group[search.taken(better.topology)[group] != wanted[group]]):
                better = search.flipped(better, flips, search.merit(better)) or better
    return start if better is start else search.descend(better)
