"""The AC OPF as the search sees it. See `core.evaluator` for what each method promises.

Its actions are the free branches and then the stations. To screen is to solve the few flips that `Advice`
favours, side by side.
"""

import math
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.topology import Action, Topology, action_count, only, place
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.problem import Problem
from pp_switching.network.factors import LinearNetwork
from pp_switching.network.stations import setting_of
from pp_switching.opf.ac.opf import AcOpf
from pp_switching.opf.ac.optimum import AcOptimum
from pp_switching.opf.solvers import Solvers
from pp_switching.screening.ac_advice import Advice
from pp_switching.screening.station_evaluator import StationEvaluator

_SOLVED = 4, 12  # flips of one screen, on the largest and the smallest grids
_SOLVED_FLOWS = 4000  # those flips times branches
_LOOKED, _BATCHES = 4, 2  # times as many flips may be looked at, and be solved while none pays
_MOST_MISSES = 5
_KEPT_NUMBERS, _KEPT = 2e5, (8, 400)  # branches times snapshots times optima, and the fewest and the most
_RUINOUS = 0.05  # of the cost; even a kick that loses more is not solved to the end
_BALANCED = 1e-3  # MW and Mvar; an elastic program with less is tried without giving way
_REASSIGNMENTS = 3
_SPLITS = 12  # of a station
_UNPROMISING = 20  # topologies of one screen that are tried though DC sees no gain
_OPTIMISM = 1.5  # times the gain in DC that AC may show
_SPARE = 1.3  # times the seconds of a scan that are kept for it
_STEPS = 3  # further actions, at most, for which time is kept


class Trials:
    """Solves topologies, offers each solution to `found`, and remembers what it has seen."""

    def __init__(self, opf: AcOpf, found: Incumbents[AcOptimum]) -> None:
        self.opf, self.found = opf, found
        self.least: dict[Topology, float] = {}  # its objective, or a cutoff that it did not get below
        self.misses: Counter[Action] = Counter()  # how often in a row taking it has gained nothing
        self.networks: dict[int, LinearNetwork] = {}  # which all calibrated problems share
        self.changes: dict[Topology, float] = {}  # in cost, when that action was last screened
        self.seconds_per_screen = 0.0  # in DC
        self._bounded: set[Topology] = set()
        self._solved: set[Topology] = set()
        self._optima: dict[Topology, AcOptimum] = {}  # the latest last
        self._kept = int(np.clip(_KEPT_NUMBERS // max(opf.problem.dispatch.flow.size, 1), *_KEPT))

    def add(self, optimum: AcOptimum | None) -> None:
        if optimum is not None:
            self.found.offer(optimum)
            self._solved.add(topology := optimum.topology)
            self.least[topology], self._optima[topology] = optimum.objective, optimum
            if len(self._optima) > self._kept:
                del self._optima[next(iter(self._optima))]

    def is_settled(self, topology: Topology, cutoff: float) -> bool:
        """Another solve would not tell whether, or how far, it is below the cutoff."""
        return topology in self._solved or self.least.get(topology, -math.inf) >= cutoff

    def objective(self, topology: Topology) -> float:
        return self.least[topology] if topology in self._solved else math.inf

    def lower_bound(self, topology: Topology, clock: Clock, near: AcOptimum | None, cutoff: float) -> float:
        """From a solve, where there is no quicker way."""
        if not (self.is_settled(topology, cutoff) or topology in self._bounded or clock.seconds_left <= 0):
            if self.opf.has_bounds:
                bound = self.opf.lower_bound(topology, clock, near, cutoff)
                self.least[topology] = max(bound, self.least.get(topology, bound))
                self._bounded |= {topology} if bound < cutoff else set()
            else:
                self.solve([topology], clock, near, cutoff)
        return self.least.get(topology, math.inf)

    def solve(
        self, topologies: Sequence[Topology], clock: Clock, near: AcOptimum | None, cutoff: float = math.inf
    ) -> list[AcOptimum | None]:
        hopeful = [
            candidate
            for candidate in dict.fromkeys(topologies)
            if self.least.get(candidate, -math.inf) < cutoff
        ]
        known = {candidate: self._optima.pop(candidate) for candidate in hopeful if candidate in self._optima}
        self._optima |= known
        new = [candidate for candidate in hopeful if candidate not in known]
        for topology, optimum in zip(new, self.opf.dispatch(new, clock, near, cutoff), strict=True):
            if optimum is not None:
                self.add(known.setdefault(topology, optimum))
            elif clock.seconds_left > 0:
                self.least[topology] = cutoff
                self._solved.discard(topology)
        return [known.get(topology) for topology in topologies]


class AcEvaluator:
    """`problem` has the rules, and `clock` limits the screens. Without `solvers`, DC gives no advice."""

    screens_all = True
    _advice_kind = Advice

    def __init__(self, problem: Problem, trials: Trials, solvers: Solvers | None, clock: Clock) -> None:
        self.problem, self._trials, self._solvers, self._clock = problem, trials, solvers, clock
        rules = problem.rules
        self._branches = np.flatnonzero(rules.free[0])
        self._stations = rules.stations if rules.most_splits else ()
        self.actions: Sequence[Action] = [
            *map(rules.decisions.action, self._branches.tolist()),
            *(Action(position, "split") for position in range(len(self._stations))),
        ]
        self.budget = math.inf if rules.budget is None else rules.budget
        self.exact_budget, self.switching_cost = rules.exact_budget, rules.decisions.switching_cost
        self._batch = int(np.clip(_SOLVED_FLOWS // max(problem.dispatch.flow.size, 1) // 2 * 2, *_SOLVED))
        self._advice: dict[Topology, Advice] = {}
        self._kicks: Counter[Topology] = Counter()

    def advice(self, at: AcOptimum) -> Advice:
        if (advice := self._advice.pop(at.topology, None)) is None:
            advice = self._advice_kind(
                self.problem, at, self._branches, self._solvers, self._clock, self._trials.networks
            )
            if len(self._advice) > 2:
                del self._advice[next(iter(self._advice))]
        self._advice[at.topology] = advice
        return advice

    def allows(self, topology: Topology) -> bool:
        if not (rules := self.problem.rules).may_take(topology):
            return False
        connectivity = self._trials.opf.split(topology).problem.connectivity
        return connectivity.holds_together(rules.decisions.statuses(topology))

    def _ceiling(self, at: AcOptimum | None, cutoff: float) -> float:
        if at is None or self.exact_budget:
            return cutoff
        return min(cutoff, at.objective + max(_RUINOUS * abs(at.objective), self.potential(at)))

    def evaluate(
        self, topology: Topology, clock: Clock, near: AcOptimum | None = None, cutoff: float = math.inf
    ) -> AcOptimum | None:
        if not self.allows(topology):
            return None
        near = near or self._trials.found.best
        return self._trials.solve(
            [topology], clock, near, self._ceiling(near, cutoff) if topology else cutoff
        )[0]

    def _variants(self, at: AcOptimum, position: int) -> list[Topology]:
        """What the flip can stand for: one topology, or a station's splits, the most promising first."""
        action = self.actions[position]
        if action.kind != "split":
            return [at.topology ^ {action}]
        if taken := {split for split in at.topology if place(split) == action}:
            return [at.topology - taken]
        return [at.topology | {split} for split in self.advice(at).splits(action.position)]

    def _promise(self, topology: Topology) -> float:
        return self._trials.objective(topology)

    def flipped(self, at: AcOptimum, positions: Ints, kick: bool = False) -> Topology:
        topology = at.topology
        for position in positions.tolist():
            variants = self._variants(at, position) or [at.topology | {self.actions[position]}]
            chosen = min(variants, key=self._kicks.__getitem__ if kick else self._promise)
            self._kicks[chosen] += kick
            topology ^= chosen ^ at.topology
        return topology

    def sensitivities(self, at: AcOptimum) -> Floats:
        return self.advice(at).sensitivities

    def screen(self, at: AcOptimum, positions: Ints, cutoff: float) -> Floats:
        """The true change in cost of the flips that have been solved, and inf for the others."""
        taken = {place(own) for own in at.topology}
        is_taken = np.array([self.actions[position] in taken for position in positions.tolist()], dtype=bool)
        is_whole = (positions >= len(self._branches)) & ~is_taken
        usable = ~is_whole | (len(only(at.topology, "split")) < self.problem.rules.most_splits)
        order = self.advice(at).order(positions[usable], positions[usable & is_whole], cutoff)
        # A flip that has failed from other topologies mostly fails again, whatever the estimates say.
        misses, ranked = self._trials.misses, [] if self._clock.expired else list(order)
        delay = [self._batch * min(misses[self.actions[own]], _MOST_MISSES) for own in ranked]
        ranked = [ranked[index] for index in np.argsort(np.arange(len(ranked)) + delay, kind="stable")]
        # Flips that are settled leave room in the batch, so each screen of one topology sees further.
        looked = ranked[: _LOOKED * self._batch]
        ceiling = self._ceiling(at, at.objective + cutoff + self.switching_cost)
        for _ in range(_BATCHES):
            batch = self._unsettled(at, looked, ceiling)
            reached = self._trials.solve(batch, self._clock, at, ceiling)
            for topology, optimum in zip(batch, reached, strict=True):
                for action in topology - at.topology:
                    gains = optimum is not None and optimum.objective < at.objective
                    misses[place(action)] = 0 if gains else misses[place(action)] + 1
            if any(reached) or not batch or self._clock.expired:
                break
        changes = np.full(len(positions), np.inf)
        for index in np.flatnonzero(np.isin(positions, looked) | ~is_whole):
            objectives = map(self._trials.objective, self._variants(at, positions[index]))
            changes[index] = min(objectives, default=math.inf) - at.objective
        return changes - np.where(is_taken, -self.switching_cost, self.switching_cost)

    def _unsettled(self, at: AcOptimum, positions: list[int], ceiling: float) -> list[Topology]:
        """A batch of topologies: one for each flip in turn, and then further splits of the same stations."""

        def of_flip(position: int) -> Iterator[Topology]:
            for topology in self._variants(at, position):
                if not self._trials.is_settled(topology, ceiling) and self.allows(topology):
                    yield topology

        batch: list[Topology] = []
        waiting = deque(map(of_flip, positions))
        while waiting and len(batch) < self._batch:
            if (topology := next(variants := waiting.popleft(), None)) is not None:
                batch.append(topology)
                waiting.append(variants)
        return batch

    def hops(self, positions: Ints) -> Floats:
        graph, nodes = self.problem.connectivity.graph, [station.node for station in self._stations]
        ends = np.hstack([[graph.from_node[self._branches], graph.to_node[self._branches]], [nodes] * 2])
        return graph.hops_to_nodes(ends.astype(int)[:, positions].ravel())[ends.astype(int)].min(axis=0)

    def potential(self, at: AcOptimum) -> float:
        return sum(
            float((state.rating_prices * state.loading[*state.monitored.T[:2]]).max(initial=0.0))
            for state in at.snapshots
        )

    def combinations(
        self, at: AcOptimum, min_gain: float, random: np.random.Generator, clock: Clock
    ) -> Iterator[Topology]:
        """First a split station split in another way, then what the calibrated DC problem proposes."""
        if splits := sorted(only(at.topology, "split")):
            split = splits[random.integers(len(splits))]
            station, rest = self._stations[split.position], at.topology - {split}
            beside = random.permutation(station.beside(station.moved(split.setting)))
            others = (rest | {split._replace(setting=setting_of(moved))} for moved in beside)
            yield from [other for other in others if other not in self._trials.least][:_REASSIGNMENTS]
        try:
            if (dc := self.advice(at).dc) is not None and len(self._branches):
                yield from dc[0].combinations(dc[1], min_gain, random, clock)
        except UnsolvedError:
            return


class AcInfeasibilityEvaluator(AcEvaluator):
    """Its objective is the MW and Mvar by which the balances give way, and 0 once `exact` has a solution."""

    def __init__(self, problem: Problem, elastic: Trials, exact: Trials, clock: Clock) -> None:
        super().__init__(problem, elastic, None, clock)
        self._exact = exact

    def evaluate(
        self, topology: Topology, clock: Clock, near: AcOptimum | None = None, cutoff: float = math.inf
    ) -> AcOptimum | None:
        reached = self._trials.solve([topology], clock, near, cutoff)[0]
        if reached is not None and reached.cost < _BALANCED:
            solved = self._exact.solve([topology], clock, reached)[0] is not None
            return replace(reached, cost=0.0 if solved else _BALANCED)
        return reached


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
    """The AC power flows of a fixed dispatch as the search sees them.

    The DC screens rank all flips, on a problem that is calibrated to the AC flows. The best of them get a
    `lower_bound` from their likeliest outages in AC, so that few need all outages.
    """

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
