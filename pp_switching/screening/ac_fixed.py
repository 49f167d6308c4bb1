"""The AC power flows of a fixed dispatch as the search sees them. See `core.evaluator`.

The DC screens rank all flips, on a problem that is calibrated to the AC flows. The best of them get a
`lower_bound` from their likeliest outages in AC, so that few need all outages.
"""

import math
import time
from functools import cached_property

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.topology import Action, Topology, action_count, place
from pp_switching.opf.ac.optimum import AcOptimum
from pp_switching.screening.ac_advice import Advice
from pp_switching.screening.ac_evaluator import AcEvaluator
from pp_switching.screening.station_evaluator import StationEvaluator

_SPLITS = 12  # of a station
_UNPROMISING = 20  # topologies of one screen that are tried though DC sees no gain
_OPTIMISM = 1.5  # times the gain in DC that AC may show
_SPARE = 1.3  # times the seconds of a scan that are kept for it
_STEPS = 3  # further actions, at most, for which time is kept


class DcAdvice(Advice):
    """Power flows give no duals, so DC alone advises."""

    @cached_property
    def sensitivities(self) -> Floats:
        rules = self._problem.rules
        count = len(self._branches) + len(rules.stations) * bool(rules.most_splits)
        return np.zeros(count) if self.dc is None else self.dc[0].sensitivities(self.dc[1])[:count]

    def changes(self, positions: Ints, cutoff: float) -> Floats:
        return (
            np.zeros(len(positions)) if self.dc is None else self.dc[0].screen(self.dc[1], positions, cutoff)
        )

    def ranked_splits(self, position: int) -> list[tuple[float, Action]]:
        if self.dc is None or not isinstance(evaluator := self.dc[0], StationEvaluator):
            return super().ranked_splits(position)
        return [pair for pair in evaluator.choice.ranked(self.dc[1], position) if pair[0] < math.inf]


class FixedAcEvaluator(AcEvaluator):
    _advice_kind = DcAdvice

    def potential(self, at: AcOptimum) -> float:
        return at.cost

    def _promise(self, topology: Topology) -> float:
        """One that has not been tried comes after those that have, unless they do harm."""
        return self._trials.least.get(topology, np.finfo(float).max)

    def _queue(self, at: AcOptimum, positions: Ints, cutoff: float) -> list[tuple[float, int, Topology]]:
        """The change that is expected, the place among the `positions`, and the topology; the best first.

        What a flip has done in AC from another topology says more than DC does, so a gain goes first.
        """
        advice, taken, queue = self.advice(at), {place(action) for action in at.topology}, []
        assert isinstance(advice, DcAdvice)
        by_dc = advice.changes(positions, cutoff)
        for index in np.flatnonzero(by_dc < math.inf).tolist():
            changes, action = [by_dc[index]], self.actions[positions[index]]
            if action.kind == "split" and action not in taken:
                changes = [change for change, _ in advice.ranked_splits(action.position)[:_SPLITS]]
            variants = zip(changes, self._variants(at, positions[index]), strict=False)
            for rank, (change, topology) in enumerate(variants, 1):
                seen = self._trials.changes.get(topology - at.topology)
                order = max(change, change / rank) if seen is None else seen
                is_later = seen is None or seen >= cutoff
                queue.append(((is_later, order), change if seen is None else seen, index, topology))
        return [entry[1:] for entry in sorted(queue, key=lambda entry: entry[:3])]

    def screen(self, at: AcOptimum, positions: Ints, cutoff: float) -> Floats:
        """Lower bounds for the flips that have been tried, and inf for the others."""
        trials, clock, scan = self._trials, self._clock, self._trials.opf.seconds_per_scan
        changes, started = np.full(len(positions), np.inf), time.monotonic()
        if clock.seconds_left < scan + trials.seconds_per_screen:
            clock.stop()
            return changes
        queue, unpromising = self._queue(at, positions, cutoff), 0
        trials.seconds_per_screen = time.monotonic() - started
        steps = int(np.clip(self.budget - action_count(at.topology), 1, _STEPS))
        rest = Clock(clock.seconds_left - _SPARE * scan, whole=clock)
        spare = clock.seconds_left - steps * _SPARE * scan - (steps - 1) * trials.seconds_per_screen
        share = Clock(spare / (steps + 0.2), clock.work_left / (steps + 0.2), clock)
        for expected, index, topology in queue:
            to_beat = min(cutoff, changes.min())
            if rest.expired or (to_beat < cutoff and share.expired):
                break
            if min(expected, _OPTIMISM * expected) >= to_beat:
                unpromising += 1
                if unpromising > _UNPROMISING:
                    continue
            if self.allows(topology):
                present = at.objective + self.switching_cost * (len(topology) - len(at.topology))
                change = trials.lower_bound(topology, clock, at, present + cutoff) - present
                changes[index] = min(changes[index], change)
                trials.changes |= {topology - at.topology: change} if topology > at.topology else {}
        return changes
