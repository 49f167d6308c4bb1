"""The search for the curative actions of one preventive topology.

Actions that keep the present dispatch feasible cannot raise the cost, so many are taken at once. Where that
stalls, those that need another dispatch are tried one contingency at a time.
"""

import contextlib
import math
from collections import Counter
from itertools import combinations
from typing import Generic

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import E, Incumbents
from pp_switching.core.topology import Curative, Step
from pp_switching.errors import UnsolvedError
from pp_switching.opf.curative import CurativeOpf
from pp_switching.screening.curative import CurativeScreen

Worth = dict[tuple[int, Step], float]
"""By contingency and step, how much more the objective is without it; inf if nothing is feasible then."""

_DEPTHS = 1.0, 0.3, 0.05  # shares of the way to the floor
_AT_ONCE = 150  # contingencies
_SAFE, _RISKY = 30.0, 0.3  # weights of a new overload
_UNLOADED = 0.9  # of the ratings
_TRIED, _KICKED, _SHARED = 4, 8, 12  # choices for one contingency


class CurativeSearch(Generic[E]):
    """Every strategy that it reaches is offered to `found`."""

    def __init__(self, opf: CurativeOpf[E], found: Incumbents[E], clock: Clock) -> None:
        self.opf, self._found, self._clock = opf, found, clock

    def solved(self, curative: Curative, near: E | None, cutoff: float = math.inf) -> E | None:
        with contextlib.suppress(UnsolvedError):
            self._found.offer(
                reached := self.opf.solve(self.opf.applicable(curative), self._clock, near, cutoff)
            )
            return reached
        return None

    def _changed(self, at: E, changes: Curative, rise: float) -> E:
        """With those changes, unless the objective would `rise` by that much."""
        return (changes and self.solved({**at.curative, **changes}, at, at.objective + rise)) or at

    def from_floor(self, floor: E, most: int | None = _AT_ONCE) -> Curative:
        """The actions that come closest to making the floor's dispatch feasible."""
        screen, chosen = CurativeScreen(self.opf, floor), {}
        for number, snapshot in screen.troubled(screen.present, everywhere=True)[:most]:
            if self._clock.seconds_left <= 0:
                break
            for remedy in screen.best(screen.present, number, snapshot, 1)[:1]:
                chosen[number] = screen.steps(remedy)
        return chosen

    def descend(self, at: E, floor: E, singly: bool = True, barred: int | None = None) -> E:
        """The `barred` contingency keeps its actions."""
        before = math.inf
        while at.objective < before - self._found.idle and self._has_room(at, floor):
            before = at.objective
            for depth in _DEPTHS:
                at = self._relieved(at, floor, depth, barred) if self._has_room(at, floor) else at
            if singly and at.objective >= before - self._found.idle:
                at = self._one_by_one(at, floor, barred)
        return self.lean(at)

    def _has_room(self, at: E, floor: E) -> bool:
        return not self._clock.expired and at.objective > floor.objective + self._found.idle

    def _relieved(self, at: E, floor: E, depth: float, barred: int | None) -> E:
        screen, changes, share = CurativeScreen(self.opf, at), {}, self._clock.part(0.5)
        aim = screen.relieving(floor, depth, _SAFE)
        for number, snapshot in screen.troubled(aim)[:_AT_ONCE]:
            if number == barred or share.seconds_left <= 0:
                continue
            limit, weight = screen.limit(aim, snapshot, number)
            most = screen.limit(screen.present, snapshot, number)[0]
            best = screen.best(aim, number, snapshot, 2)  # the last has no action
            if len(best) <= (number not in at.curative):
                continue
            present = best[-1].overload
            if number in at.curative:
                present = float(np.dot(np.maximum(screen.size(number, snapshot) - limit, 0.0), weight))
            for remedy in best:
                size = remedy.flow.size
                if remedy.overload < present - 1e-4 and size is not None and (size <= most).all():
                    changes[number] = screen.steps(remedy)
                    break
        return self._changed(at, changes, self._found.noise)

    def _binding(self, at: E) -> list[tuple[int, int]]:
        """The contingencies, the dearest first, each with its dearest snapshot."""
        rows, duals = self.opf.binding(at)
        snapshots: dict[int, int] = {}
        for snapshot, _, number in rows[np.argsort(-duals, kind="stable")].tolist():
            snapshots.setdefault(number, snapshot)
        return list(snapshots.items())

    def _others(self, at: E, floor: E, number: int, snapshot: int, top: int) -> list[tuple[Step, ...]]:
        """Choices that would relieve a contingency, though they may overload something at this dispatch."""
        screen = CurativeScreen(self.opf, at)
        aims = screen.relieving(floor, 1.0, _RISKY), screen.unloading(_UNLOADED)
        choices = (screen.steps(one) for aim in aims for one in screen.best(aim, number, snapshot, top))
        return [steps for steps in dict.fromkeys(choices) if set(steps) != set(at.curative.get(number, ()))]

    def _one_by_one(self, at: E, floor: E, barred: int | None) -> E:
        for number, snapshot in self._binding(at):
            if number != barred and self._has_room(at, floor):
                for steps in self._others(at, floor, number, snapshot, _TRIED):
                    at = at if self._clock.expired else self._changed(at, {number: steps}, -self._found.idle)
        return at

    def kick(self, at: E, floor: E, random: np.random.Generator) -> E:
        """Forces other actions on one contingency, and descends from there."""
        self._clock.count()
        if not (binding := self._binding(at)):
            return at
        number, snapshot = binding[int(len(binding) * random.random() ** 2)]
        if not (choices := self._others(at, floor, number, snapshot, _KICKED)):
            return at
        kicked = self._changed(at, {number: choices[random.integers(len(choices))]}, math.inf)
        if kicked is not at:
            kicked = self.descend(kicked, floor, False, number)
            if kicked.objective < at.objective - self._found.idle:
                return self.descend(kicked, floor)
        return at

    def lean(self, at: E) -> E:
        """Without the actions that the dispatch does not need."""
        screen, changes = CurativeScreen(self.opf, at), {}
        for number, steps in at.curative.items():
            fewer = (some for size in range(len(steps)) for some in combinations(steps, size))
            if enough := screen.sufficient(number, fewer):
                changes[number] = enough[0]
        return self._changed(at, changes, self._found.idle)

    def shared(self, at: E) -> E:
        """With few different actions: again and again, the choice that serves most contingencies."""
        screen, serving, overloaded = CurativeScreen(self.opf, at), {}, {}
        for number, steps in at.curative.items():
            if not self._clock.expired:
                search = screen.search(screen.present, number, 0)
                overloaded[number] = set(
                    np.flatnonzero(np.abs(search.start.flow) > search.terms.limit).tolist()
                )
                serving[number] = [
                    screen.steps(one) for one in search.best(len(steps), _SHARED) if one.cleared
                ]
        pool = {number: [at.curative[number], *choices] for number, choices in serving.items()}
        for number in serving:
            alike = (other for other in pool if overloaded[other] & overloaded[number])
            choices = Counter(
                steps for other in alike for steps in pool[other] if len(steps) <= len(at.curative[number])
            )
            tried = [steps for steps, _ in choices.most_common(3 * _SHARED) if not self._clock.expired]
            serving[number] = list(dict.fromkeys([at.curative[number], *screen.sufficient(number, tried)]))
        changes: dict[int, tuple[Step, ...]] = {}
        while serving:
            counts = Counter(steps for choices in serving.values() for steps in choices)
            best = min(counts, key=lambda steps: (len(steps), -counts[steps]))
            changes |= {number: best for number, choices in serving.items() if best in choices}
            serving = {number: choices for number, choices in serving.items() if number not in changes}
        return self._changed(
            at, {one: new for one, new in changes.items() if new != at.curative[one]}, self._found.idle
        )

    def appraised(self, at: E, drops: bool) -> tuple[E, Worth]:
        """As far as time allows. Where it `drops` an action that is worth nothing, it starts again."""
        worth: Worth = {}
        while waiting := [
            (number, step)
            for number, steps in at.curative.items()
            for step in steps
            if (number, step) not in worth
        ]:
            binding, start = dict(self._binding(at)), at
            for number, step in sorted(waiting, key=lambda pair: pair[0] in binding):
                if step not in at.curative.get(number, ()):
                    continue
                fewer = {number: tuple(other for other in at.curative[number] if other != step)}
                try:
                    without = self.opf.solve(self.opf.applicable({**at.curative, **fewer}), self._clock, at)
                except UnsolvedError:
                    without = at
                if without is at or self._clock.expired:
                    return at, worth
                if drops and without is not None and without.objective <= at.objective + self._found.idle:
                    at, worth = without, {}
                else:
                    worth[number, step] = math.inf if without is None else without.objective - at.objective
            if at is start:
                break
        return at, worth
