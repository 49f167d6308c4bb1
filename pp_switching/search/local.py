"""A local search's moves: flips, descents, kicks and leaps. Arrays run over the evaluator's A actions."""

import contextlib
import math
from collections.abc import Sequence
from typing import Generic, cast

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.evaluator import Continuing, Evaluator
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.incumbents import E, Evaluation, Incumbents
from pp_switching.core.topology import Topology, action_count, only
from pp_switching.errors import UnsolvedError
from pp_switching.search import tuning


class LocalSearch(Generic[E]):
    """Every topology that it reaches is offered to `found`. For one thread."""

    def __init__(
        self, evaluator: Evaluator[E], found: Incumbents[E], clock: Clock, seed: Sequence[int]
    ) -> None:
        self.evaluator, self.found, self.clock = evaluator, found, clock
        self.random = np.random.default_rng(seed)
        self.min_gain = 0.0
        self._position = {action: position for position, action in enumerate(evaluator.actions)}
        self._kicks: tuple[E | None, list[int]] = None, []

    def taken(self, topology: Topology) -> Flags:
        taken = np.zeros(len(self._position), dtype=bool)
        actions = (action._replace(setting=0) if action.setting else action for action in topology)
        taken[[self._position[action] for action in actions if action in self._position]] = True
        return taken

    def merit(self, at: Evaluation) -> float:
        """What the search minimises: the objective, and `min_gain` for each action."""
        return at.objective + self.min_gain * action_count(at.topology)

    def _has_room(self, at: E) -> bool:
        return action_count(at.topology) < self.evaluator.budget

    def _changes(self, at: E, positions: Ints, cutoff: float) -> Floats:
        """In merit, as screened."""
        self.clock.count()
        price = self.min_gain + self.evaluator.switching_cost
        prices = np.where(self.taken(at.topology)[positions], -price, price)
        return self.evaluator.screen(at, positions, cutoff + price) + prices

    def moved(self, at: E, topology: Topology, ceiling: float = math.inf) -> E | None:
        """None unless the topology is allowed, feasible, and of a merit below `ceiling`."""
        if self.clock.expired:
            return None
        reached = self.evaluator.evaluate(
            topology, self.clock, at, ceiling - self.min_gain * action_count(topology)
        )
        self.found.offer(reached)
        return reached

    def flipped(
        self, at: E, positions: Ints | int, ceiling: float = math.inf, kick: bool = False
    ) -> E | None:
        return self.moved(at, self.evaluator.flipped(at, np.atleast_1d(positions), kick), ceiling)

    def _shortlist(self, at: E, movable: Flags, size: int, nearness: Floats | float = 1.0) -> Ints:
        """The flips that the sensitivities favour, and some of the actions taken so far."""
        guess, taken = self.evaluator.sensitivities(at), self.taken(at.topology)
        # A flip that looks bad at first can pay further on, when it has moved the bottleneck.
        appeal = np.where(guess < 0, -guess, tuning.ADVERSE_APPEAL * guess * ~taken) * nearness
        places = np.flatnonzero(movable)
        favoured = places[
            np.argsort(-appeal[places] * np.exp(self.random.standard_normal(len(places))))[:size]
        ]
        places = np.flatnonzero(movable & taken)
        luck = (np.ones(len(taken)) * nearness)[places] * self.random.random(len(places))
        return np.union1d(favoured, places[np.argsort(-luck)[: size // 3]])

    def descend(
        self, at: E, kicked: Topology = frozenset(), breadth: int = 1, share: Clock | None = None
    ) -> E:
        """Takes flips that pay until none is in sight; near the `kicked` actions, which stay as they are.

        No further pass begins once the `share` of the time is up.
        """
        barred = self.taken(kicked)
        nearness = (
            (1 + self.evaluator.hops(np.flatnonzero(barred))) ** -tuning.FADING if barred.any() else 1.0
        )
        while not (share or self.clock).expired:
            movable = (self.taken(at.topology) | self._has_room(at)) & ~barred
            positions = self._shortlist(at, movable, breadth * tuning.SCREENED, nearness)
            if not len(positions):
                break
            changes = self._changes(at, positions, 0.0)
            start, misses = at, 0
            for index in np.argsort(changes)[: np.count_nonzero(changes < 0)]:
                # After one flip the screen is stale: take only those that still do about as promised.
                promised = 0.0 if at is start else tuning.STALE_PROMISE * changes[index]
                reached = self.flipped(at, positions[index], self.merit(at) + promised)
                barred[positions[index]] |= reached is None and at is start
                at, misses = reached or at, misses + (reached is None)
                if misses >= tuning.MISSES:
                    break
            gain = self.merit(start) - self.merit(at)
            if gain <= tuning.GAINS_TO_GO_ON * self.min_gain and (at is not start or not misses):
                break
        return self._with_budget_spent(at) if self.evaluator.exact_budget else at

    def _with_budget_spent(self, at: E) -> E:
        """Adds the most harmless actions until there are as many as `exact_open` asks."""
        barred = self.taken(frozenset())
        while self._has_room(at) and not self.clock.expired:
            places = np.flatnonzero(~barred & ~self.taken(at.topology))
            if not len(places):
                break
            harm = np.abs(self.evaluator.sensitivities(at)[places])
            positions = places[np.argsort(harm, kind="stable")[: tuning.SCREENED]]
            for position in positions[np.argsort(self._changes(at, positions, math.inf))]:
                barred[position] = True
                if (reached := self.flipped(at, position)) is not None:
                    at = reached
                    break
        return at

    def best_flip(self, at: E, undo: bool) -> E | None:
        """The best topology in sight with one action more or, with `undo`, one fewer."""
        taken = self.taken(at.topology)
        if undo or self.evaluator.screens_all:
            positions: Ints = np.flatnonzero(taken == undo)
        else:
            positions = self._shortlist(at, ~taken, tuning.FRONTIER_BREADTH * tuning.SCREENED)
        tries = tuning.EXACT_TRIES if self.evaluator.screens_all else tuning.FRONTIER_TRIES
        if not len(positions):
            return None
        changes, best = self._changes(at, positions, math.inf if undo else 0.0), None
        for tried, index in enumerate(np.argsort(changes)[: tries + tuning.MISSES]):
            if self.clock.expired:
                break
            if best is not None and (tried >= tries or self.merit(at) + changes[index] >= self.merit(best)):
                break
            best = self.flipped(at, positions[index], math.inf if best is None else self.merit(best)) or best
        return best

    def force_action(self, at: E, potential: float) -> E:
        """A kick: takes an action that would relieve a bottleneck, though alone it overshoots."""
        if not self._has_room(at):
            # Pairs that no restricted MILP finds need room for a second action, which the descent adds.
            at = self.undo_some(at, 1 + int(self.evaluator.screens_all and self.random.random() < 0.5))
        if self._kicks[0] is not at or not self._kicks[1]:
            positions = self._shortlist(at, ~self.taken(at.topology), tuning.SCREENED)
            if not len(positions):
                return at
            damage = np.maximum(self._changes(at, positions, tuning.RUINOUS * potential), 0.0)
            appeal = np.abs(self.evaluator.sensitivities(at)[positions]) ** tuning.DAMPING
            appeal /= np.sqrt(damage + tuning.HARMLESS * potential)
            drawn = np.argsort(appeal / self.random.exponential(size=len(positions)))
            self._kicks = at, positions[drawn[appeal[drawn] > 0]].tolist()
        return (self.flipped(at, self._kicks[1].pop(), kick=True) if self._kicks[1] else None) or at

    def undo_some(self, at: E, count: int | None = None) -> E:
        """A kick: undoes a few actions that lie close together."""
        taken = np.flatnonzero(self.taken(at.topology))
        if not len(taken):
            return at
        distance = self.evaluator.hops(self.random.choice(taken, 1))[taken] + 2 * self.random.random(
            len(taken)
        )
        most = min(tuning.MOST_UNDONE, len(taken))
        undone = taken[np.argsort(distance)[: count or self.random.integers(1, most + 1)]]
        if (reached := self.flipped(at, undone)) is not None:
            return reached
        for position in undone[: tuning.MISSES if len(undone) > 1 else 0]:
            at = self.flipped(at, position) or at
        return at

    def combine(self, at: E) -> E | None:
        """A better topology that no single flip leads to, if the evaluator finds one."""
        proposals = self.evaluator.combinations(at, self.min_gain, self.random, self.clock)
        return next(filter(None, (self.moved(at, topology, self.merit(at)) for topology in proposals)), None)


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
