"""From an optimum that a check rejects back to the cheapest topology that passes it."""

import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.topology import (
    EVERY_SNAPSHOT,
    UNSWITCHED,
    Action,
    Topology,
    by_element,
    by_snapshot,
    joined,
    only,
    place,
)
from pp_switching.formulation.problem import Problem
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.taps import with_tap
from pp_switching.solve.driver import allowed_topologies, without_idle_actions

_SHARE = 0.3  # of the time
_FEW_ACTIONS = 3  # up to here, a topology close to the optimum is likely to pass
_FIRST_CHECKS = 8
_MOST_CHECKS = 200
_FEW_TOPOLOGIES = 400
_FEW_BRANCHES = 300


class Rejection(NamedTuple):
    snapshots: frozenset[int]  # where the topology fails


class Passed(NamedTuple):
    topology: Topology
    objective: float


class Check(Protocol):
    shifts: Topology  # the actions that let the continuous phase shifters move

    def cost(self, topology: Topology, seconds: float) -> float:
        """inf if it has no feasible dispatch."""

    def verify(self, topology: Topology) -> Passed | Rejection | None:
        """None if it has no feasible dispatch."""


class _Earlier(Clock):
    """Runs out before the whole does, but a request to stop either stops both."""

    def __init__(self, whole: Clock, share: float) -> None:
        self._stops_with = whole
        super().__init__(share * whole.seconds_left, whole=whole)

    @property
    def was_stopped(self) -> bool:
        return self._stops_with.was_stopped

    @was_stopped.setter
    def was_stopped(self, stopped: bool) -> None:
        self._stops_with.was_stopped |= stopped


def _parts(topology: Topology) -> dict[Action, Topology]:
    """`by_element`, and the taps likewise."""
    taps = only(topology, "tap")
    return by_element(topology) | {
        place(tap): frozenset(one for one in taps if one.position == tap.position) for tap in sorted(taps)
    }


class Fallback:
    """`clock` covers the whole call. `searching` is a part of it, which Ctrl-C stops.

    The driver searches on `search_clock`, which leaves time for the checks. `best` has passed already.
    """

    def __init__(
        self, problem: Problem, check: Check, best: Passed | None, clock: Clock, searching: Clock
    ) -> None:
        self._problem, self._rules, self._check = problem, problem.rules, check
        self._clock, self._searching, self.search_clock = clock, searching, _Earlier(searching, 1 - _SHARE)
        self._reserve = 0.0  # seconds
        self.best = best or Passed(self._rules.nearest_topology, math.inf)
        self.verdicts: dict[Topology, bool] = {} if best is None else {best.topology: True}
        self._waiting: list[tuple[float, int, int, Topology]] = []
        self._failures: list[tuple[Topology, Rejection]] = []  # whose simpler topologies are not yet waiting
        self._queued: set[Topology] = set()

    def run(self, optimum: Topology, cost: float, found: Incumbents[Optimum]) -> None:
        """Leaves the cheapest topology that it finds to pass in `best`."""
        started, rules = self._clock.elapsed, self._rules
        self.noise = 1e-7 * abs(cost) + 1e-6 * self._problem.dispatch.program.typical_cost
        if self._passes(optimum):
            return
        self._reserve = min(3 * (self._clock.elapsed - started), self._clock.seconds_left / 2)
        known = list(self._known(found))
        for candidate in known:
            self._queue(*candidate)
        if rules.topology_count() <= _FEW_TOPOLOGIES and not len(self._problem.dispatch.integers):
            for topology in allowed_topologies(rules):
                self._queue(topology | self._check.shifts)
        if len(by_element(optimum)) <= _FEW_ACTIONS:
            self._cheapest_first(_FIRST_CHECKS)
        self._build_up([optimum, *(topology for topology, _ in known)])
        self._cheapest_first(_MOST_CHECKS)
        if self.best.objective < math.inf:
            without_idle_actions(self.best, _parts(self.best.topology).values(), self._undo)

    @property
    def _expired(self) -> bool:
        is_late = self._searching.was_stopped or self._clock.seconds_left <= self._reserve
        return is_late or len(self.verdicts) > _MOST_CHECKS

    def _value(self, topology: Topology, cost: float | None = None) -> float:
        """Cost and charges; inf if the options do not allow the topology."""
        if not self._rules.admit(statuses := self._rules.decisions.statuses(topology), topology):
            return math.inf
        cost = self._check.cost(topology, self._clock.seconds_left / 4) if cost is None else cost
        return cost + self._rules.after(topology).decisions.charge(statuses)

    def _passes(self, topology: Topology) -> bool:
        """Checks a topology that would be an improvement, and keeps it if it passes."""
        if topology not in self.verdicts:
            verdict = self._check.verify(topology)
            self.verdicts[topology] = isinstance(verdict, Passed)
            if isinstance(verdict, Passed):
                self.best = verdict
            elif verdict is not None:
                self._failures.append((topology, verdict))
        return self.verdicts[topology]

    def _known(self, found: Incumbents[Optimum]) -> Iterator[tuple[Topology, float | None]]:
        """What the search has seen, switched in every snapshot."""
        for candidate in [*found.ranked(), *(best for best, _ in found.history)]:
            always = frozenset(action._replace(snapshot=EVERY_SNAPSHOT) for action in candidate.topology)
            yield always | self._check.shifts, candidate.cost if len(self._rules.free) == 1 else None

    def _simpler(self, topology: Topology, rejection: Rejection) -> Iterator[Topology]:
        """With one action fewer, a tap one step back, or no action in the snapshots where it fails."""
        if (count := len(self._rules.free)) > 1:
            parts = enumerate(by_snapshot(topology, count))
            yield joined(
                [UNSWITCHED if snapshot in rejection.snapshots else part for snapshot, part in parts]
            )
        yield from (topology - actions for actions in _parts(topology).values())
        for tap in sorted(only(topology, "tap")):
            if tap.setting:
                positions = self._rules.shifters[tap.position].positions
                back = (positions[tap.setting] - positions) * np.sign(positions[tap.setting] - positions[0])
                yield with_tap(topology, tap.position, int(np.where(back > 0, back, np.inf).argmin()))

    def _queue(self, topology: Topology, cost: float | None = None) -> None:
        if topology not in self._queued and not self._expired:
            self._queued.add(topology)
            if (value := self._value(topology, cost)) < self.best.objective:
                heapq.heappush(self._waiting, (value, len(by_element(topology)), len(self._queued), topology))

    def _cheapest_first(self, checks: int) -> None:
        last = len(self.verdicts) + checks
        while len(self.verdicts) < last and not self._expired:
            while self._failures:
                for simpler in self._simpler(*self._failures.pop()):
                    self._queue(simpler)
            if not self._waiting or self._waiting[0][0] >= self.best.objective - self.noise:
                return
            self._passes(heapq.heappop(self._waiting)[-1])

    def _build_up(self, known: list[Topology]) -> None:
        """Adds one action at a time. The best topologies are alike, so where one fails, often all do."""
        if len(free := np.flatnonzero(self._rules.free.any(axis=0)).tolist()) <= _FEW_BRANCHES:
            known = [*known, frozenset(map(self._rules.decisions.action, free))]
        steps: dict[Action, Topology] = {}
        for topology in known:
            steps |= {branch: part for branch, part in _parts(topology).items() if branch not in steps}

        def taken(branch: Action) -> Topology:
            return steps[branch].union(action for action in self.best.topology if place(action) != branch)

        before = None
        while before != self.best.objective:
            before = self.best.objective
            values = {branch: self._value(taken(branch)) for branch in steps if not self._expired}
            for branch in sorted(values, key=values.__getitem__):
                if self._expired or values[branch] >= before - self.noise:
                    break
                if self._value(topology := taken(branch)) < self.best.objective - self.noise:
                    self._passes(topology)
                    del steps[branch]

    def _undo(self, at: Passed, topologies: list[Topology]) -> Passed | None:
        """An action stays only if it saves something, or if the check fails without it."""
        for topology in topologies:
            is_idle = self._value(topology) <= at.objective + self.noise and self._passes(topology)
            if is_idle and self.best is not at:
                return self.best
        return None
