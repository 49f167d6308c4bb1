"""The best combinations of actions after one contingency: a beam search, whose answers a power flow confirms.

Each round ranks the catalogue from the best combinations of the round before. Those include some that only
move the overload elsewhere, as actions often pay only together. On a small grid the beam holds them all.
"""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, islice, permutations, repeat
from typing import Any, NamedTuple

import numpy as np

from pp_switching.contingency.actions import COUPLED
from pp_switching.contingency.catalogue import Step, in_order
from pp_switching.contingency.states import SAME, Candidate, Goal, State
from pp_switching.core.grid import Flags, Floats, Ints

_HARD, _ELSEWHERE = 1e6, 0.1  # weights of a new overload: in an answer, and on the way to one
_BEAM, _DC_WORK, _AC_WORK = 8, 10**6, 4 * 10**5  # see `Search.width`
_DC_TRIALS, _AC_TRIALS = 2000, 12  # in one round, beyond twice those that are wanted
_NEARBY, _ORDERS, _RETUNINGS = 6, 24, 3
_AIM = 1e-4  # of a limit, which an estimate of the AC flow must leave free
_AC_NOISE = 1e-4  # MVA


class Flow(NamedTuple):
    """What a power flow says of some actions."""

    state: State
    size: Floats | None  # (K,) what the ratings limit; None without convergence
    scale: Floats | float = 1.0  # the size is about ``scale * |state.flow| + rest``
    rest: Floats | float = 0.0
    voltage_excess: float = 0.0  # the largest share by which a voltage newly passes its limit


PowerFlow = Callable[[Sequence[Step], State, Floats | None], Flow | None]
"""For steps, the linear state after them, and (P,) MW of redispatch. None if they cut off power."""


def dc_power_flow(steps: Sequence[Step], state: State, redispatch: Floats | None) -> Flow:
    state = state if redispatch is None else state.redispatched(redispatch)
    return Flow(state, np.abs(state.flow))


@dataclass(frozen=True, eq=False)
class Terms:
    """What the actions after a contingency must meet. Arrays are (K,)."""

    limit: Floats
    rating: Floats  # of which loadings are shares; inf for a branch that does not count in them
    temporary: Floats | float = 0.0  # what a branch may carry between two actions, if more than the limit
    allow_new_overloads: bool = False
    new_bridges: bool = True
    most_splits: float = math.inf
    safety: float = 0.0  # a remedy ranks lower if it leaves less than this share of a limit free
    voltage_tolerance: float = 0.0  # the most `Flow.voltage_excess`
    permits: Callable[[Sequence[Step]], bool] = bool  # whether these may be taken together
    weight: Floats | float = 1.0  # of a MW of overload


class Rank(NamedTuple):
    """The least is the best."""

    overload: float
    redispatches: bool = False
    tight: bool = False
    cost: float = 0.0
    actions: int = 0
    cautions: int = 0
    operations: int = 0
    loading: float = 0.0


@dataclass(frozen=True, eq=False)
class Remedy:
    steps: tuple[Step, ...]  # in the order in which to take them
    flow: Flow
    overload: float  # inf without convergence
    loading: float
    harmless: bool
    tight: bool = False  # see `Terms.safety`
    operations: list[Any] = field(default_factory=list)
    between: float = 0.0  # the highest loading that a branch should not have between steps, else 0
    redispatch: Floats | None = None  # (P,) MW
    cost: float = 0.0

    @property
    def cleared(self) -> bool:
        return self.overload == 0

    @property
    def rank(self) -> Rank:
        return Rank(
            overload=float(np.round(self.overload / SAME)) * SAME,
            redispatches=self.redispatch is not None,
            tight=self.tight,
            cost=round(self.cost, 6),
            actions=len(self.steps),
            cautions=2 * (self.between > 0) + (self.flow.voltage_excess > 0),
            operations=len(self.operations),
            loading=round(self.loading, 9),
        )


class Search:
    """From the `start`, a post-contingency state. `operations` lists those of steps in an order, if any."""

    def __init__(
        self,
        start: State,
        terms: Terms,
        power_flow: PowerFlow = dc_power_flow,
        operations: Callable[[Sequence[Step]], list[Any] | None] = list,
    ) -> None:
        self.start, self.terms, self._catalogue = start, terms, start.catalogue
        self._power_flow, self._operations = power_flow, operations
        self.is_exact = power_flow is dc_power_flow
        self._noise = SAME if self.is_exact else _AC_NOISE
        flow = power_flow((), start, None)
        assert flow is not None
        size = np.full(len(terms.limit), np.inf) if flow.size is None else flow.size
        is_within = size <= terms.limit + self._noise
        self.hard: Flags = is_within & (not terms.allow_new_overloads)
        # A branch that has less than a margin left may keep what it has.
        safe = terms.limit * (1 - terms.safety)
        aim = safe * (1 - _AIM * (not self.is_exact))
        self._safe = np.where(is_within & (size > safe), terms.limit, safe)
        self._aim = np.where(is_within & (size > aim), terms.limit + self._noise / 2, aim)
        self.unaided = self._judged((), flow)
        self.tried: dict[frozenset[Step], Remedy | None] = {frozenset(): self.unaided}
        self._found: dict[frozenset[Any], Remedy] = {}  # the best at each set of places

    def best(self, max_actions: int, top: int) -> list[Remedy]:
        """The `top` that help, the best first. It takes no more actions than clearing needs."""
        beam = [] if self.unaided.cleared else [self.unaided]
        for count in range(1, max_actions + 1):
            self._list(beam, top)
            is_whole = math.comb(len(self._catalogue), count) <= self.width
            goes_on = count < max_actions and not self._is_cleared
            if beam and (goes_on or (not self.is_exact and (is_whole or not self._is_cleared))):
                beam = self._widened(beam, is_whole)
            if self._is_cleared:
                break
        return self._listed()[:top]

    def _listed(self) -> list[Remedy]:
        return sorted(self._found.values(), key=lambda remedy: remedy.rank)

    @property
    def _is_cleared(self) -> bool:
        return any(remedy.cleared and not remedy.tight for remedy in self._found.values())

    @property
    def width(self) -> int:
        """Of the beam. In DC a combination costs a pass over the catalogue, and in AC a power flow."""
        size = len(self.terms.limit) ** 2
        return max(_BEAM, _DC_WORK // (len(self._catalogue) + size) if self.is_exact else _AC_WORK // size)

    def goal(self, flow: Flow, elsewhere: float | None = None) -> Goal:
        """The terms, for that linear state. With `elsewhere`, a further overload has only that weight."""
        limit = np.maximum((self._aim - flow.rest) / flow.scale, 0.0)
        weight = np.where(self.hard, _HARD, self.terms.weight)
        if elsewhere is not None:
            weight = np.where(np.abs(flow.state.flow) > limit, 1.0, elsewhere)
        return Goal(limit, weight, self.terms.rating / flow.scale)

    def _candidates(
        self, beam: list[Remedy], room: int, elsewhere: float | None = None
    ) -> Iterator[tuple[Candidate, Remedy, Ints]]:
        """Each with the remedy that it continues, and its room by place. See `goal` for `elsewhere`."""
        lists = []
        for parent in beam:
            ceiling = min(self.unaided.overload, parent.overload if parent.harmless else math.inf) - SAME
            rooms = np.full(len(self._catalogue.places) + len(self._catalogue.shift_range), room)
            goal = self.goal(parent.flow, elsewhere)
            ranked = parent.flow.state.ranked(goal, ceiling if elsewhere is None else math.inf, rooms)
            lists.append(zip(ranked, repeat(parent), repeat(rooms)))
        for candidate, parent, rooms in heapq.merge(*lists, key=lambda one: one[0][:3]):
            if rooms[candidate.place] > 0 and self.terms.permits((*parent.steps, candidate.step)):
                rooms[candidate.place] -= 1
                yield candidate, parent, rooms

    def _list(self, beam: list[Remedy], top: int) -> None:
        """Tries the most promising, until the next one promises no place among the `top`."""
        trials, room = (_DC_TRIALS, _DC_TRIALS) if self.is_exact else (max(_AC_TRIALS, self.width // 8), 3)
        for candidate, parent, rooms in islice(self._candidates(beam, room), trials + 2 * top):
            steps = (*parent.steps, candidate.step)
            hope = Rank(
                candidate.overload,
                actions=len(steps),
                operations=len(parent.steps) + math.ceil(candidate.operations),
                loading=round(candidate.loading, 9) if self.is_exact else math.inf,
            )
            if len(listed := self._listed()) >= top and hope >= listed[top - 1].rank:
                if candidate.operations % 1:  # a tap, and those come by their distance
                    continue
                return
            remedy = self._offer(steps)
            is_flawless = remedy is not None and not (remedy.tight or remedy.between)
            if is_flawless and (self.is_exact or self._is_cleared):
                rooms[candidate.place] = 0

    def _widened(self, beam: list[Remedy], is_whole: bool) -> list[Remedy]:
        """The next beam, whether or not its combinations help or do harm. In AC, some may clear after all."""
        found: dict[frozenset[Step], Remedy | None] = {}
        room = len(self._catalogue) + 1 if is_whole else self.width // 4
        shares = [(1.0, math.inf)] if is_whole else [(1.0, self.width // 2), (_ELSEWHERE, self.width)]
        for elsewhere, most in shares:
            for candidate, parent, _ in self._candidates(beam, room, elsewhere):
                if frozenset(steps := (*parent.steps, candidate.step)) not in found:
                    self._offer(steps)
                    found[frozenset(steps)] = self.outcome(steps)
                if len(found) >= most:
                    break
        if not (self.is_exact or is_whole or self._is_cleared):
            parent = min(beam, key=lambda remedy: remedy.overload)
            for steps in filter(self.terms.permits, ((*parent.steps, one) for one in self._nearby(parent))):
                self._offer(steps)
            tried = [one for one in self.tried.values() if one and len(one.steps) > len(parent.steps)]
            for one in heapq.nsmallest(2, tried, key=lambda one: one.overload):
                found[frozenset(one.steps)] = one
        has_collapsed = self.unaided.flow.size is None  # else a step that diverges leads nowhere
        return [one for one in found.values() if one and (has_collapsed or one.flow.size is not None)]

    def _nearby(self, parent: Remedy) -> list[Step]:
        """What the linear update misjudges: closings, and after a collapse of the voltage any action."""
        catalogue, size = self._catalogue, parent.flow.size
        trouble = self.start.lost if size is None else np.flatnonzero(size > self.terms.limit).tolist()
        if not trouble:
            return []
        ends, first = catalogue.linear.ends, catalogue.first_entry[:-1]
        hops = catalogue.linear.factors.graph.hops_to_nodes(ends[:, trouble].ravel())[ends].min(axis=0)
        order = np.argsort(hops[catalogue.link], kind="stable")
        order = order[catalogue.is_free(parent.flow.state.used)[first[order]]]
        closes = catalogue.closes[order]
        chosen = [*order[closes][:_NEARBY], *order[~closes][: 2 * _NEARBY * (size is None)]]
        return [catalogue.step(first[place]) for place in chosen]

    def outcome(self, steps: Sequence[Step], redispatch: Floats | None = None) -> Remedy | None:
        """By the power flow; None if the steps cut off a bus or are not allowed together."""
        if redispatch is not None:
            return self._solved(steps, redispatch)
        if (key := frozenset(steps)) not in self.tried:
            self.tried[key] = self._solved(steps)
        return self.tried[key]

    def _solved(self, steps: Sequence[Step], redispatch: Floats | None = None) -> Remedy | None:
        if sum(action.kind == "split" for step in steps for action in step) > self.terms.most_splits:
            return None
        state = self.start.after(steps) if steps else self.start
        if steps and not state.holds_together(steps, self.terms.new_bridges):
            return None
        flow = self._power_flow(steps, state, redispatch)
        return None if flow is None else replace(self._judged(tuple(steps), flow), redispatch=redispatch)

    def _judged(self, steps: tuple[Step, ...], flow: Flow) -> Remedy:
        if flow.size is None:
            return Remedy(steps, flow, math.inf, math.nan, harmless=False)
        excess = flow.size - self.terms.limit
        passed = excess > self._noise
        return Remedy(
            steps,
            flow,
            overload=float((excess * self.terms.weight)[passed].sum()),
            loading=float((flow.size / self.terms.rating).max(initial=0.0)),
            harmless=flow.voltage_excess <= self.terms.voltage_tolerance and not (passed & self.hard).any(),
            tight=not passed.any() and bool((flow.size > self._safe + self._noise).any()),
        )

    def _offer(self, steps: tuple[Step, ...]) -> Remedy | None:
        """Lists them if they help, do no harm, need each of their steps and have an order."""
        remedy = self.outcome(steps)
        for _ in range(_RETUNINGS if self._catalogue.shift_range else 0):
            remedy = remedy and self._retuned(remedy)
        if remedy is None or not remedy.harmless or remedy.overload >= self.unaided.overload - self._noise:
            return None
        places = frozenset(action[:2] for step in steps for action in step)
        known = self._found.get(places)
        if known and (known.overload < remedy.overload - SAME or set(known.steps) == set(remedy.steps)):
            return known
        for fewer in filter(None, map(self.outcome, combinations(remedy.steps, len(steps) - 1))):
            is_as_good = fewer.overload <= remedy.overload + self._noise and fewer.tight <= remedy.tight
            if is_as_good and fewer.harmless:
                return None
        remedy = self.ordered(remedy)
        if remedy and (known is None or self._rank_in_place(remedy) < self._rank_in_place(known)):
            self._found[places] = remedy
        return remedy

    def _rank_in_place(self, remedy: Remedy) -> tuple[float, ...]:
        """Of taps that do equally well, the one that moves least is best."""
        position = self._catalogue.linear.equipment.tap_position
        taps = [action for step in remedy.steps for action in step if action.kind == "tap"]
        moved = sum(abs(position(tap) - position(tap._replace(setting=0))) for tap in taps)
        return *remedy.rank[:-1], moved, remedy.rank.loading

    def _retuned(self, remedy: Remedy) -> Remedy:
        """With a continuous shifter set again, from the flows that all the actions give."""
        for tap in (action for step in remedy.steps for action in step if action.kind == "tap"):
            if tap.position in self._catalogue.shift_range and remedy.flow.size is not None:
                best = remedy.flow.state.best_shift(tap, self.goal(remedy.flow))[0]
                again = self.outcome([tuple(best if one == tap else one for one in s) for s in remedy.steps])
                if again and again.harmless and (again.overload < remedy.overload or not remedy.harmless):
                    return again
        return remedy

    def ordered(self, remedy: Remedy) -> Remedy | None:
        """In the order with the least harm on the way; None if the switches or the grid allow none.

        Between two steps a branch may carry its limit, its temporary rating, or as much as at either end.
        """
        sizes = [size for size in (self.unaided.flow.size, remedy.flow.size) if size is not None]
        allowed = np.maximum(np.max([self.terms.limit, *sizes], axis=0), self.terms.temporary)
        best = None
        for steps in islice(permutations(remedy.steps), _ORDERS):
            stages = _stages(steps, with_last=remedy.redispatch is not None)
            between = max((self._passed(stage, allowed) for stage in stages), default=0.0)
            is_better = between < (math.inf if best is None else best.between)
            if is_better and (operations := self._operations(steps)) is not None:
                best = replace(remedy, steps=steps, operations=operations, between=between)
            if best is not None and not best.between:
                break
        return best

    def _passed(self, steps: Sequence[Step], allowed: Floats) -> float:
        """The highest loading that is above what is `allowed`, or else 0."""
        if (stage := self.tried.get(frozenset(steps)) or self._solved(steps)) is None:
            return math.inf
        if stage.flow.size is None:
            return 0.0 if self.unaided.flow.size is None else math.inf
        rating = np.where(np.isinf(self.terms.rating), allowed, self.terms.rating)
        passed = stage.flow.size > allowed + self._noise
        return float((stage.flow.size[passed] / np.maximum(rating[passed], SAME)).max(initial=0.0))


def _stages(steps: tuple[Step, ...], with_last: bool) -> Iterator[tuple[Step, ...]]:
    """The topologies on the way. While a bay moves, its two busbars are coupled."""
    for count, step in enumerate(steps):
        for at, action in enumerate(actions := in_order(step)):
            if at:
                yield (*steps[:count], actions[:at])
            if action.kind == "move":
                yield (*steps[:count], (*actions[:at], action._replace(setting=COUPLED)))
        if with_last or count + 1 < len(steps):
            yield steps[: count + 1]
