"""The best combinations of actions after one contingency: a beam search, whose answers a power flow confirms.

Each round ranks the catalogue from the best combinations of the round before. Those include some that only
move the overload elsewhere, as actions often pay only together. On a small grid the beam holds them all.
"""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations, islice, permutations, repeat
from typing import Any, NamedTuple

import numpy as np

from pp_switching.contingency.actions import COUPLED
from pp_switching.contingency.catalogue import Step
from pp_switching.contingency.states import SAME, Candidate, Goal, State
from pp_switching.core.grid import Flags, Floats
from pp_switching.network.graph import Graph

_HARD, _ELSEWHERE = 1e6, 0.1  # weights of a new overload: in an answer, and on the way to one
_BEAM, _DC_WORK, _AC_WORK = 8, 10**6, 4 * 10**5  # see `Search._width`
_DC_TRIALS, _AC_TRIALS, _NEARBY = 2000, 16, 8  # in one round, beyond twice those that are wanted
_ORDERS = 24
_AIM = 1e-4  # of a rating, which an estimate of the AC flow must leave free
_AC_NOISE = 1e-4  # MVA


class Flow(NamedTuple):
    """What a power flow says of some actions."""

    state: State
    size: Floats | None  # (K,) what the ratings limit; None without convergence
    scale: Floats | float = 1.0  # the size is about ``scale * |state.flow| + rest``
    rest: Floats | float = 0.0
    sound: bool = True  # it has no new voltage violation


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


@dataclass(frozen=True, eq=False)
class Remedy:
    steps: tuple[Step, ...]  # in the order in which to take them
    flow: Flow
    overload: float  # inf without convergence
    loading: float
    harmless: bool
    tight: bool = False  # see `Terms.safety`
    operations: list[Any] = field(default_factory=list)
    between: float = 0.0  # the highest loading that a sound branch should not have between steps, else 0
    redispatch: Floats | None = None  # (P,) MW
    cost: float = 0.0

    @property
    def cleared(self) -> bool:
        return self.overload == 0

    @property
    def rank(self) -> tuple[float, ...]:
        overload = round(self.overload / SAME) * SAME if self.overload < math.inf else math.inf
        first = overload, self.redispatch is not None, self.tight, round(self.cost, 6), len(self.steps)
        return *first, self.between > 0, len(self.operations), round(self.loading, 9)


class Search:
    """From the `start`, a post-contingency state. `operations` lists those of steps in an order, if any."""

    def __init__(
        self,
        start: State,
        terms: Terms,
        power_flow: PowerFlow = dc_power_flow,
        operations: Callable[[Sequence[Step]], list[Any] | None] = list,
    ) -> None:
        self.start, self.terms, self._power_flow, self._operations = start, terms, power_flow, operations
        self.is_exact, self._catalogue = power_flow is dc_power_flow, start.catalogue
        self._noise = SAME if self.is_exact else _AC_NOISE
        flow = power_flow((), start, None)
        assert flow is not None
        size = np.full(len(terms.limit), np.inf) if flow.size is None else flow.size
        self.hard: Flags = (size <= terms.limit + self._noise) & (not terms.allow_new_overloads)
        self._safe = terms.limit * (1 - terms.safety)
        self._safe = np.where((size > self._safe) & (size <= terms.limit), terms.limit, self._safe)
        aim = self._safe * (1 - _AIM * (not self.is_exact))
        self._aim = np.where(self.hard & (size > aim), terms.limit + self._noise / 2, aim)
        self.unaided = self._judged((), flow)
        self.tried: dict[frozenset[Step], Remedy | None] = {frozenset(): self.unaided}
        self._found: dict[frozenset[Any], Remedy] = {}  # the best at each set of places

    def best(self, max_actions: int, top: int) -> list[Remedy]:
        """The `top` that help, the best first. It takes no more actions than clearing needs."""
        beam = [self.unaided] * (not self.unaided.cleared)
        for count in range(1, max_actions + 1):
            self._list(beam, top)
            is_whole = math.comb(len(self._catalogue), count) <= self._width
            goes_on = count < max_actions and not self._is_cleared
            if goes_on or (not self.is_exact and (is_whole or not self._is_cleared)):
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
    def _width(self) -> int:
        """Of the beam. In DC a combination costs a pass over the catalogue, and in AC a power flow."""
        count = len(self.terms.limit)
        return max(
            _BEAM, _DC_WORK // (len(self._catalogue) + count**2) if self.is_exact else _AC_WORK // count**2
        )

    def goal(self, flow: Flow, new_overload: float = _HARD) -> Goal:
        """The terms, for the flows of that linear state. `new_overload` is the weight of a hard limit."""
        limit = np.maximum((self._aim - flow.rest) / flow.scale, 0.0)
        return Goal(limit, np.where(self.hard, new_overload, 1.0), self.terms.rating / flow.scale)

    def _candidates(
        self, beam: list[Remedy], goal: Callable[[Remedy], Goal], helping: bool, room: int
    ) -> Iterator[tuple[Candidate, Remedy, Any]]:
        """With the remedy that each continues, and that one's room by place."""
        lists, places = [], len(self._catalogue.places) + len(self._catalogue.shift_range)
        for parent in beam:
            ceiling = min(self.unaided.overload, parent.overload if parent.harmless else math.inf)
            rooms = np.full(places, room)
            ranked = parent.flow.state.ranked(goal(parent), ceiling - SAME if helping else math.inf, rooms)
            lists.append(zip(ranked, repeat(parent), repeat(rooms)))
        merged = heapq.merge(*lists, key=lambda one: one[0][:3])
        return (one for one in merged if one[2][one[0].place] > 0)

    def _list(self, beam: list[Remedy], top: int) -> None:
        """Tries the most promising, until the next one promises no place among the `top`."""
        trials, room = (_DC_TRIALS, _DC_TRIALS) if self.is_exact else (max(_AC_TRIALS, self._width // 8), 3)
        candidates = self._candidates(beam, lambda parent: self.goal(parent.flow), True, room)
        for candidate, parent, rooms in islice(candidates, trials + 2 * top):
            steps = (*parent.steps, candidate.step)
            if len(listed := self._listed()) >= top:
                last, operations = listed[top - 1], len(parent.operations) + math.ceil(candidate.operations)
                hope = candidate.overload, False, False, 0.0, len(steps), False, operations
                if (*hope, round(candidate.loading, 9) if self.is_exact else math.inf) >= last.rank:
                    # Taps sort by their distance, and the others of a beam may have fewer operations.
                    if hope[:-1] > last.rank[:6] or (len(beam) == 1 and not candidate.operations % 1):
                        return
                    continue
            rooms[candidate.place] -= 1
            remedy = self._offer(steps)
            if (
                remedy is not None
                and (self.is_exact or self._is_cleared)
                and not (remedy.tight or remedy.between)
            ):
                rooms[candidate.place] = 0

    def _widened(self, beam: list[Remedy], is_whole: bool) -> list[Remedy]:
        """The next beam, whether or not its combinations help or do harm. In AC, some may clear after all."""
        found: dict[frozenset[Step], Remedy | None] = {}

        def take(steps: tuple[Step, ...]) -> None:
            self._offer(steps)
            found[frozenset(steps)] = self.tried[frozenset(steps)]

        def goal(parent: Remedy, elsewhere: float) -> Goal:
            plain = self.goal(parent.flow, 1.0)
            return plain._replace(
                weight=np.where(np.abs(parent.flow.state.flow) > plain.limit, 1.0, elsewhere)
            )

        room = len(self._catalogue) + 1 if is_whole else self._width // 4
        for elsewhere, most in (
            [(1.0, math.inf)] if is_whole else [(1.0, self._width // 2), (_ELSEWHERE, self._width)]
        ):
            for candidate, parent, rooms in self._candidates(
                beam, partial(goal, elsewhere=elsewhere), False, room
            ):
                if frozenset(steps := (*parent.steps, candidate.step)) not in found:
                    take(steps)
                rooms[candidate.place] -= 1
                if len(found) >= most:
                    break
        if not (self.is_exact or is_whole or self._is_cleared) and beam:
            parent = min(beam, key=lambda remedy: remedy.overload)
            for step in self._nearby(parent):
                self._offer((*parent.steps, step))
            tried = [
                one for one in self.tried.values() if one is not None and len(one.steps) > len(parent.steps)
            ]
            found |= {
                frozenset(one.steps): one for one in heapq.nsmallest(2, tried, key=lambda one: one.overload)
            }
        # Where the power flow converges without actions, one that makes it diverge leads nowhere.
        worst = math.inf if self.unaided.flow.size is None else np.finfo(float).max
        return [remedy for remedy in found.values() if remedy is not None and remedy.overload <= worst]

    def _nearby(self, parent: Remedy) -> list[Step]:
        """What the linear update misjudges: closings, and after a collapse of the voltage any action."""
        catalogue, size = self._catalogue, parent.flow.size
        lost = [at for what, at in self.start.used if what == "circuit"]
        trouble = lost if size is None else np.flatnonzero(size > self.terms.limit).tolist()
        ends, first = catalogue.linear.ends, catalogue.first_entry[:-1]
        if not trouble:
            return []
        hops = catalogue.linear.factors.graph.hops_to_nodes(ends[:, trouble].ravel())[ends].min(axis=0)
        order = np.argsort(hops[catalogue.link], kind="stable")
        order = order[catalogue.is_free(parent.flow.state.used)[first[order]]]
        closes = catalogue.closes[order]
        chosen = [*order[closes][:_NEARBY], *order[~closes][: 2 * _NEARBY * (size is None)]]
        return [catalogue.step(first[place]) for place in chosen]

    def outcome(self, steps: Sequence[Step], redispatch: Floats | None = None) -> Remedy | None:
        """By the power flow; None if the steps cut off a bus or are not allowed together."""
        if redispatch is None and (key := frozenset(steps)) in self.tried:
            return self.tried[key]
        state, remedy = self.start.after(steps) if steps else self.start, None
        if (not steps or self._is_allowed(steps, state)) and (
            flow := self._power_flow(steps, state, redispatch)
        ):
            remedy = replace(self._judged(tuple(steps), flow), redispatch=redispatch)
        if redispatch is None and not any(one[1::2] == ("move", COUPLED) for step in steps for one in step):
            self.tried[frozenset(steps)] = remedy
        return remedy

    def _is_allowed(self, steps: Sequence[Step], state: State) -> bool:
        linear, actions = self._catalogue.linear, [action for step in steps for action in step]
        if sum(action.kind == "split" for action in actions) > self.terms.most_splits:
            return False
        if not state.islanded and self.terms.new_bridges:
            return True
        topologies = []
        for taken in ((), actions):
            grid, port_node = linear.equipment.switched(taken)
            closed = grid.closed & grid.present[linear.equipment.snapshot]
            closed[[at for what, at in self.start.used if what == "status"]] = False
            topologies.append((Graph(grid.node_count, grid.from_node, grid.to_node), closed))
        (before, was_closed), (graph, closed) = topologies
        if state.islanded:  # only the middle of a tee may go, with all its legs
            legs = [one.position for step in steps if len(step) > 1 for one in step if one.kind == "open"]
            ends = np.array([graph.from_node, graph.to_node])
            dead = np.setdiff1d(ends[:, legs], np.append(ends[:, closed], port_node))
            if (
                len(np.intersect1d(dead, np.array([before.from_node, before.to_node])[:, was_closed]))
                < state.islanded
            ):
                return False
        return (
            self.terms.new_bridges
            or not (graph.bridges(closed) & was_closed & ~before.bridges(was_closed)).any()
        )

    def _judged(self, steps: tuple[Step, ...], flow: Flow) -> Remedy:
        if flow.size is None:
            return Remedy(steps, flow, math.inf, math.nan, False)
        excess = flow.size - self.terms.limit
        passed, loading = excess > self._noise, float((flow.size / self.terms.rating).max(initial=0.0))
        harmless, tight = (
            flow.sound and not (passed & self.hard).any(),
            (flow.size > self._safe + self._noise).any(),
        )
        return Remedy(
            steps, flow, float(excess[passed].sum()), loading, harmless, bool(tight) and not passed.any()
        )

    def _offer(self, steps: tuple[Step, ...]) -> Remedy | None:
        """Lists them if they help, do no harm, need each of their steps and have an order."""
        remedy = self.outcome(steps)
        for _ in range(3 * (len(steps) > 1 or not self.is_exact)):
            if remedy is not None and remedy.flow.size is not None and (better := self._retuned(remedy)):
                remedy = better
        if remedy is None or not remedy.harmless or remedy.overload >= self.unaided.overload - self._noise:
            return None
        places = frozenset(action[:2] for step in steps for action in step)
        known = self._found.get(places)
        if known is not None and (
            known.overload < remedy.overload - SAME or set(known.steps) == set(remedy.steps)
        ):
            return known
        for fewer in map(self.outcome, combinations(remedy.steps, len(steps) - 1)):
            if (
                fewer
                and fewer.harmless
                and fewer.overload <= remedy.overload + self._noise
                and fewer.tight <= remedy.tight
            ):
                return None
        if (remedy := self.ordered(remedy)) is not None and (known is None or self._is_better(remedy, known)):
            self._found[places] = remedy
        return remedy

    def _is_better(self, remedy: Remedy, known: Remedy) -> bool:
        """At the same places. Of taps that do equally well, those that move least."""
        equipment = self._catalogue.linear.equipment

        def key(one: Remedy) -> tuple[float, ...]:
            taps = [action for step in one.steps for action in step if action.kind == "tap"]
            standing = [equipment.tap_position(tap._replace(setting=0)) for tap in taps]
            moved = np.abs(np.subtract([equipment.tap_position(tap) for tap in taps], standing)).sum()
            return *one.rank[:-1], moved, one.rank[-1]

        return key(remedy) < key(known)

    def _retuned(self, remedy: Remedy) -> Remedy | None:
        """With its continuous shifters set again, from the flows that all its actions give."""
        for at, (action, *others) in enumerate(remedy.steps):
            if action.kind == "tap" and action.position in self._catalogue.shift_range and not others:
                best = remedy.flow.state.best_shift(action, self.goal(remedy.flow))[0]
                again = self.outcome((*remedy.steps[:at], (best,), *remedy.steps[at + 1 :]))
                if again and again.harmless and (again.overload < remedy.overload or not remedy.harmless):
                    return again
        return None

    def ordered(self, remedy: Remedy) -> Remedy | None:
        """In the order with the least harm on the way; None if the switches or the grid allow none."""
        assert remedy.flow.size is not None
        start = remedy.flow.size if self.unaided.flow.size is None else self.unaided.flow.size
        allowed = np.maximum(
            np.maximum(self.terms.limit, self.terms.temporary), np.maximum(start, remedy.flow.size)
        )
        best = None
        for steps in islice(permutations(remedy.steps), _ORDERS):
            between = max(
                map(partial(self._passed, allowed), _stages(steps, remedy.redispatch is not None)),
                default=0.0,
            )
            is_better = between < (math.inf if best is None else best.between)
            if is_better and (operations := self._operations(steps)) is not None:
                best = replace(remedy, steps=steps, operations=operations, between=between)
            if best is not None and not best.between:
                break
        return best

    def _passed(self, allowed: Floats, steps: Sequence[Step]) -> float:
        """The highest loading that is above what is allowed on the way, or else 0."""
        if (stage := self.outcome(steps)) is None:
            return math.inf
        if stage.flow.size is None:
            return 0.0 if self.unaided.flow.size is None else math.inf
        rating = np.where(np.isinf(self.terms.rating), allowed, self.terms.rating)
        passed = stage.flow.size > allowed + self._noise
        return float((stage.flow.size[passed] / rating[passed]).max(initial=0.0))


def _stages(steps: tuple[Step, ...], with_last: bool) -> Iterator[tuple[Step, ...]]:
    """The topologies on the way. While a bay moves, its two busbars are coupled."""
    for count, step in enumerate(steps):
        if moves := tuple(action._replace(setting=COUPLED) for action in step if action.kind == "move"):
            yield (*steps[:count], moves[:1])
        if with_last or count + 1 < len(steps):
            yield steps[: count + 1]
