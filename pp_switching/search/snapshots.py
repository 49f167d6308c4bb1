"""The search for a topology per snapshot: snapshot by snapshot, and by flips that last for a while."""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic

from pp_switching.core.clock import Clock
from pp_switching.core.errors import UnsolvedError
from pp_switching.core.evaluator import SnapshotEvaluator
from pp_switching.core.incumbents import E
from pp_switching.core.topology import EVERY_SNAPSHOT, Topology, by_snapshot, joined
from pp_switching.runtime.threads import in_thread
from pp_switching.search import tuning
from pp_switching.search.iterated import iterate
from pp_switching.search.leaps import can_continue, continued, crossed
from pp_switching.search.local import LocalSearch


def _start(search: LocalSearch[E], topologies: list[Topology], snapshot: int) -> E | None:
    """The snapshot's own topology, with what is good in those of its neighbours."""
    if (best := search.evaluator.evaluate(topologies[snapshot], search.clock)) is None:
        return None
    search.found.offer(best)
    potential, leaps = search.evaluator.potential(best), can_continue(search, best)
    search.min_gain = tuning.CARRIED_GAIN * potential
    for topology in dict.fromkeys(topologies[max(snapshot - 1, 0) : snapshot + 2]):
        if topology and topology != topologies[snapshot]:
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
    threads: int
    affordable: Callable[[Topology], bool]  # whether time remains to check a topology for idle actions

    def run(self, at: E, patience: float, gap: float) -> None:
        search, evaluator, coupled = self.search, self.evaluator, self.evaluator.coupled
        found, clock, gains = search.found, search.clock, tuning.SNAPSHOT_GAINS
        is_shared = all(action.snapshot == EVERY_SNAPSHOT for action in at.topology)
        if is_shared and (coupled or len(evaluator.actions) * evaluator.snapshot_count < tuning.SHARED_FIRST):
            search.clock, spare = clock.part(0.3), min(evaluator.budget, len(evaluator.actions))
            iterate(search, at, tuning.BALANCED, min(patience, 10 * spare, 200), gap)
            search.clock, at = clock, found.best or at
        for number in itertools.count():
            before = found.objective
            if not coupled:
                settings = replace(
                    tuning.BALANCED, min_gain=gains[min(number, len(gains) - 1)], kicks_per_action=math.inf
                )
                share = clock.part(1 / max(len(gains) - number, 2))
                topologies = self._one_by_one(at, share, settings, min(patience, 10 * (number + 1)))
                if not self.affordable(joined(topologies)):
                    return
                at = self._jointly(at, topologies)
            at = self._by_stretches(at, clock if coupled else clock.part(0.1))
            stalled = found.objective >= before - found.idle
            if clock.expired or found.within(gap) or (stalled and (coupled or number >= len(gains) - 1)):
                return

    def _one_by_one(self, at: E, clock: Clock, settings: tuning.Settings, patience: float) -> list[Topology]:
        count = self.evaluator.snapshot_count
        topologies, seeds = by_snapshot(at.topology, count), self.search.random.integers(2**31, size=count)

        def improve(snapshots: range) -> None:
            for done, snapshot in enumerate(snapshots):
                if (share := clock.part(1 / (len(snapshots) - done))).expired:
                    return
                own = LocalSearch(*self.evaluator.alone(at, snapshot, share), share, [seeds[snapshot]])
                with contextlib.suppress(UnsolvedError):
                    if (start := _start(own, topologies, snapshot)) is not None:
                        iterate(own, start, settings, patience, 0.0)
                if own.found.best is not None:
                    # The best by merit, not by cost: every action has to be checked for idleness later.
                    topologies[snapshot] = min(own.found.ranked(), key=own.merit).topology

        first, *rest = (
            range(count * part // self.threads, count * (part + 1) // self.threads)
            for part in range(self.threads)
        )
        others = [in_thread(improve, snapshots) for snapshots in rest]
        improve(first)
        for other in others:
            other.result()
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
