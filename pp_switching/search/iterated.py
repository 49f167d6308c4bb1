"""Iterated local search: descend, then leap or kick and descend again, and restart when stuck."""

import contextlib
import math
from typing import Generic

import numpy as np

from pp_switching.core.incumbents import E
from pp_switching.core.topology import Topology, action_count, only
from pp_switching.errors import UnsolvedError
from pp_switching.search import tuning
from pp_switching.search.local import LocalSearch, can_continue, continued, crossed


def iterate(search: LocalSearch[E], start: E, settings: tuning.Settings, patience: float, gap: float) -> None:
    """Runs until the clock ends, the bound is met, or `patience` rounds have brought nothing."""
    with contextlib.suppress(UnsolvedError):
        _Iteration(search, start, settings).run(patience, gap)


class _Iteration(Generic[E]):
    def __init__(self, search: LocalSearch[E], start: E, settings: tuning.Settings) -> None:
        self.search = search
        self.settings = settings
        self._first_cost = max(start.cost, search.found.first_cost)
        self.current = self.own_best = start
        self._guess = search.evaluator.potential(start)
        self._continues = search.clock.work_left > 2 * tuning.WORK_OF_A_CONTINUATION and can_continue(
            search, start
        )
        self._credit = 0.0  # the work that continuations may still use
        self._since_own_best, self._seen = 0.0, search.found.best

    def run(self, patience: float, gap: float) -> None:
        search, found, clock = self.search, self.search.found, self.search.clock
        self._first_descent()
        best, since_best = found.objective, 0.0
        early = clock.part(tuning.BEFORE_SQUEEZING) if self._continues else None
        while not (clock.expired or since_best >= patience or found.within(tuning.GAP_USED * gap)):
            before = clock.work_done
            clock.count(tuning.WORK_OF_A_ROUND)
            self._follow()
            if early is not None and early.expired and found.best is not None:
                early = None
                self._squeezed(found.best if search.evaluator.allows(found.best.topology) else self.own_best)
            has_leapt, work = self._move(), clock.work_done - before
            self._credit += (self.settings.continuation_share - has_leapt) * work
            rounds = max(has_leapt * work / tuning.WORK_OF_A_KICK, 1.0)
            since_best += rounds
            self._note_own_best(rounds)
            if found.objective < best - search.min_gain:
                best, since_best = found.objective, 0.0

    def _ask_for_gains(self, share: float) -> None:
        found = self.search.found
        known = math.isfinite(found.bound)
        self.potential = max(self._first_cost - found.bound if known else self._guess, found.noise)
        self.search.min_gain = max(share * self.potential, found.idle)
        self._temperature = self.settings.temperature * self.potential

    def _first_descent(self) -> None:
        """At first for large gains only. By then the bound, and so the potential, is known better."""
        search, clock = self.search, self.search.clock
        self._ask_for_gains(tuning.FIRST_GAINS * self.settings.min_gain)
        share = clock.part(tuning.DESCENT_SHARE) if self._continues else None
        start, self.current = self.current, search.descend(self.current, breadth=2, share=share)
        self._ask_for_gains(self.settings.min_gain)
        # With the budget spent only undoing is left, which pays still less now.
        is_stuck = self.current is start and action_count(start.topology) >= search.evaluator.budget
        if not (self._continues or is_stuck):
            self.current = search.descend(self.current, breadth=2)
        self.own_best, self._seen = self.current, None if self._continues else search.found.best

    def _follow(self) -> None:
        """Takes up what another search has found."""
        search, shared = self.search, self.search.found.best
        if shared is self._seen or shared is None or not search.evaluator.allows(shared.topology):
            return
        if (
            self._continues
            and shared.topology != self.own_best.topology
            and shared.objective < self.own_best.objective
        ):
            shared = crossed(search, self.own_best, shared)
        self._seen, lead = search.found.best, search.merit(self.own_best) - search.merit(shared)
        restarts = math.isfinite(self.settings.kicks_per_action)
        if lead > restarts * tuning.LEAD_TO_FOLLOW * self.potential:
            self.current = self.own_best = shared
            self._since_own_best = 0

    def _move(self) -> bool:
        """One round. True if it was a leap."""
        search, settings, work_left = self.search, self.settings, self.search.clock.work_left
        if self._since_own_best > settings.kicks_per_action * max(
            len(self.own_best.topology), tuning.FEWEST_ACTIONS
        ):
            self.current = self.own_best = self._restart()
            self._since_own_best = 0
        elif (suggested := self._suggestion()) or (
            self._continues and self._credit >= 0 and work_left > tuning.WORK_OF_A_CONTINUATION
        ):
            self._consider(self._leap(suggested))
            return True
        elif search.random.random() < settings.combination_share and work_left > tuning.WORK_OF_A_COMBINATION:
            if (better := search.combine(self.current)) is not None:
                self.current = search.descend(better)
        else:
            self._consider(self._kicked(self.current))
        return False

    def _consider(self, trial: E | None) -> None:
        merit, tolerance = self.search.merit, self._temperature * self.search.random.exponential()
        if trial is not None and merit(trial) < merit(self.current) + tolerance:
            self.current = trial

    def _note_own_best(self, rounds: float) -> None:
        gain = self.search.merit(self.own_best) - self.search.merit(self.current)
        self._since_own_best += rounds
        if gain > self.search.found.noise:
            self._since_own_best *= gain < self._temperature
            self.own_best = self.current

    def _suggestion(self) -> Topology | None:
        with contextlib.suppress(IndexError):
            return self.search.found.suggested.pop()
        return None

    def _leap(self, suggested: Topology | None) -> E | None:
        search, at = self.search, self.current
        if not self._continues:
            reached = search.moved(at, suggested) if suggested else None
            return reached and search.descend(reached)
        reached = continued(search, at, self.potential, suggested)
        return reached and crossed(search, at, reached)

    def _kicked(self, at: E) -> E:
        search = self.search
        draw = search.random.random()
        kicked = search.undo_some(at) if draw < tuning.UNDOING else at
        held = kicked.topology ^ at.topology
        if draw > 1 - tuning.FORCING:
            kicked = search.force_action(kicked, self.potential)
            # Beside the forced action, a station that was made whole may be split in another way.
            held = (kicked.topology ^ at.topology) - only(at.topology, "split")
        return at if kicked is at else search.descend(kicked, held)

    def _squeezed(self, at: E) -> E:
        """With the actions that gain too little to be taken otherwise."""
        search, min_gain = self.search, self.search.min_gain
        search.min_gain = max(tuning.LAST_GAINS * min_gain, search.found.idle)
        at = search.descend(at, breadth=2)
        search.min_gain = min_gain
        return at

    def _restart(self) -> E:
        """Squeezes the last out of this search's best, then keeps a random part of it or of the incumbent."""
        search, own_best, best = self.search, self._squeezed(self.own_best), self.search.found.best
        if self._continues and best is not None and search.evaluator.allows(best.topology):
            crossed(search, own_best, best)
            self._seen = best = search.found.best
        origin = best if best is not None and search.random.random() < 0.5 else own_best
        taken = np.flatnonzero(search.taken(origin.topology))
        for share in (search.random.uniform(0.4, 1.0), 0.3, 0.1):
            undone = taken[search.random.random(len(taken)) < share]
            if len(undone) and (reached := search.flipped(origin, undone)) is not None:
                return search.descend(reached, reached.topology ^ origin.topology)
        return self._kicked(origin)
