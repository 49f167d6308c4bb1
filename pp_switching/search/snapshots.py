"""The search for a topology per snapshot: snapshot by snapshot, and by flips that last for a while."""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple

from pp_switching.core.clock import Clock
from pp_switching.core.evaluator import Evaluator, SnapshotEvaluator
from pp_switching.core.incumbents import E, Incumbents
from pp_switching.core.topology import EVERY_SNAPSHOT, Topology, by_snapshot, joined
from pp_switching.errors import UnsolvedError
from pp_switching.runtime.threads import in_thread
from pp_switching.search import tuning
from pp_switching.search.iterated import iterate
from pp_switching.search.local import LocalSearch, can_continue, continued, crossed


class Task(NamedTuple):
    """The search of one snapshot by itself."""

    snapshot: int
    topology: Topology
    neighbours: list[Topology]  # those of the snapshots before and after
    seed: int
    settings: tuning.Settings
    patience: float


class Improvement(NamedTuple):
    topology: Topology
    savings: float


def improve(evaluator: Evaluator[E], found: Incumbents[E], task: Task, clock: Clock) -> Improvement:
    search = LocalSearch(evaluator, found, clock, [task.seed])
    with contextlib.suppress(UnsolvedError):
        if (start := _start(search, task)) is not None:
            iterate(search, start, task.settings, task.patience, 0.0)
    if found.best is None:
        return Improvement(task.topology, 0.0)
    # The best by merit, not by cost: every action has to be checked for idleness later.
    best = min(found.ranked(), key=search.merit)
    return Improvement(best.topology, found.history[0][0].objective - best.objective)


def _start(search: LocalSearch[E], task: Task) -> E | None:
    """The snapshot's own topology, with what is good in those of its neighbours."""
    if (best := search.evaluator.evaluate(task.topology, search.clock)) is None:
        return None
    search.found.offer(best)
    potential, leaps = search.evaluator.potential(best), can_continue(search, best)
    search.min_gain = tuning.CARRIED_GAIN * potential
    for topology in dict.fromkeys(task.neighbours):
        if topology and topology != task.topology:
            other = search.moved(best, topology)
            if other is None and leaps:
                other = continued(search, best, potential, topology)
            if other is not None:
                best = crossed(search, best, other) if leaps else min(best, other, key=search.merit)
    return best


@dataclass(frozen=True)
class SnapshotSearch(Generic[E]):
    search: LocalSearch[E]
    evaluator: SnapshotEvaluator[E]  # the search's
    workers: Sequence[Callable[[E, Task, Clock], Improvement | None]]  # None leaves the task to a thread
    spare_seconds: Callable[[Topology], float]  # beyond those to dispatch a topology and to finish with it

    def run(self, at: E, patience: float, gap: float) -> None:
        search, evaluator, coupled = self.search, self.evaluator, self.evaluator.coupled
        found, clock = search.found, search.clock
        is_shared = all(action.snapshot == EVERY_SNAPSHOT for action in at.topology)
        if is_shared and (coupled or len(evaluator.actions) * evaluator.snapshot_count < tuning.SHARED_FIRST):
            search.clock, spare = clock.part(0.3), min(evaluator.budget, len(evaluator.actions))
            iterate(search, at, tuning.BALANCED, min(patience, 10 * spare, 200), gap)
            search.clock, at = clock, found.best or at
        for number in itertools.count():
            before, apart = found.objective, not coupled and self.spare_seconds(at.topology) > 0
            if apart:
                at = self._jointly(at, self._round(at, number, patience))
            at = self._by_stretches(at, clock.part(0.1) if apart else clock)
            stalled = found.objective >= before - found.idle
            is_last = not apart or number >= len(tuning.SNAPSHOT_GAINS) - 1
            if clock.expired or found.within(gap) or (stalled and is_last):
                return

    def _round(self, at: E, number: int, patience: float) -> list[Topology]:
        """If little time is left after it, the next one follows without a joint dispatch in between."""
        topologies = by_snapshot(at.topology, self.evaluator.snapshot_count)
        share = self._share(topologies, 1 / max(len(tuning.SNAPSHOT_GAINS) - number, 2))
        topologies = self._affordable(topologies, self._one_by_one(at, topologies, number, patience, share))
        if 0 < self.spare_seconds(joined(topologies)) < share.elapsed:
            improvements = self._one_by_one(
                at, topologies, number + 1, patience, self._share(topologies, 0.7)
            )
            return self._affordable(topologies, improvements)
        return topologies

    def _share(self, topologies: list[Topology], fraction: float) -> Clock:
        clock = self.search.clock
        seconds = min(clock.seconds_left, self.spare_seconds(joined(topologies)))
        return Clock(fraction * seconds, fraction * clock.work_left, clock)

    def _one_by_one(
        self, at: E, topologies: list[Topology], number: int, patience: float, clock: Clock
    ) -> list[Improvement]:
        count, gains, threads = len(topologies), tuning.SNAPSHOT_GAINS, len(self.workers) + 1
        settings = replace(
            tuning.BALANCED, min_gain=gains[min(number, len(gains) - 1)], kicks_per_action=math.inf
        )
        patience, seeds = min(patience, 10 * (number + 1)), self.search.random.integers(2**31, size=count)
        latest = [Improvement(topology, 0.0) for topology in topologies]

        def work(thread: int) -> None:
            snapshots = range(count * thread // threads, count * (thread + 1) // threads)
            for done, snapshot in enumerate(snapshots):
                if (share := clock.part(1 / (len(snapshots) - done))).expired:
                    return
                around = [other.topology for other in latest[max(snapshot - 1, 0) : snapshot + 2]]
                task = Task(snapshot, topologies[snapshot], around, int(seeds[snapshot]), settings, patience)
                answer = self.workers[thread - 1](at, task, share) if thread else None
                latest[snapshot] = answer or improve(*self.evaluator.alone(at, snapshot, share), task, share)

        others = [in_thread(work, thread) for thread in range(1, threads)]
        work(0)
        for other in others:
            other.result()
        return latest

    def _affordable(self, topologies: list[Topology], improvements: list[Improvement]) -> list[Topology]:
        """With the improvements that save most, as far as time remains to check their actions."""
        if self.spare_seconds(joined(every := [new.topology for new in improvements])) > 0:
            return every
        for snapshot, new in sorted(enumerate(improvements), key=lambda pair: -pair[1].savings):
            trial = [*topologies[:snapshot], new.topology, *topologies[snapshot + 1 :]]
            if self.spare_seconds(joined(trial)) > 0:
                topologies = trial
        return topologies

    def _jointly(self, at: E, topologies: list[Topology]) -> E:
        """Ramps can set neighbouring snapshots' gains against each other; then every other one has to do."""
        for taken in (slice(None), slice(0, None, 2), slice(1, None, 2)):
            trial = by_snapshot(at.topology, len(topologies))
            trial[taken] = topologies[taken]
            if (topology := joined(trial)) != at.topology:
                at = self.search.moved(at, topology, self.search.merit(at)) or at
        return at

    def _by_stretches(self, at: E, clock: Clock) -> E:
        search = self.search
        refused: set[Topology] = set()
        while not clock.expired:
            start, misses = at, 0
            for flips in self.evaluator.stretches(at, search.found.idle, refused, clock):
                reached = search.moved(at, at.topology ^ flips, search.merit(at) - search.found.idle)
                if reached is None and at is start:
                    refused.add(at.topology ^ flips)
                at, misses = reached or at, misses + (reached is None)
                if misses >= tuning.STRETCH_MISSES or clock.expired:
                    break
            if at is start and not misses:
                break
        return at
