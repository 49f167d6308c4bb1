"""Sets searches going: side by side, from a feasible start that is found first if need be."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from pp_switching.core.clock import Clock
from pp_switching.core.evaluator import Evaluator
from pp_switching.core.grid import Floats
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.topology import Topology, only
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.reconfigured import with_free_taps
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.opf.taps import TapSetter
from pp_switching.proof.milp import best_dispatch
from pp_switching.runtime.threads import in_thread
from pp_switching.screening.evaluator import DcEvaluator, DcSnapshotEvaluator, InfeasibilityEvaluator
from pp_switching.screening.station_evaluator import StationEvaluator, evaluator_of
from pp_switching.search.iterated import iterate
from pp_switching.search.local import LocalSearch, greedy, repair, trace_frontier
from pp_switching.search.snapshots import SnapshotSearch
from pp_switching.search.tuning import BALANCED, EXPLORING, REFINING, Settings
from pp_switching.solve.strategy import BEFORE_A_PROCESS, BRIEF_SEARCH, COPIED_FLOWS, WORTH_A_PROCESS, Stage
from pp_switching.solve.workers import Brief, SnapshotWorker, search_beside

_ROUNDED = 3  # of the best topologies with free shifts


@dataclass(eq=False)
class Searches:
    problem: Problem
    found: Incumbents[Optimum]
    opf: DcOpf
    solvers: Solvers
    spare_seconds: Callable[[Topology], float] = lambda _: math.inf
    _numbers: Iterator[int] = field(default_factory=lambda: itertools.count(1))

    def run(self, stage: Stage, clock: Clock) -> None:
        with contextlib.suppress(UnsolvedError):
            if self.problem.rules.has_taps:
                self._with_taps(stage, clock)
            else:
                self._with_taps_held(stage, clock)

    def _with_taps_held(self, stage: Stage, clock: Clock) -> None:
        if len(self.problem.dispatch.integers):
            self._with_commitment(stage, clock)
        elif (start := self._start(clock)) is not None:
            self.found.offer(start)
            self._search(start, self.found, clock.part(), stage)

    def _evaluator(
        self, opf: DcOpf, of_branches: Callable[[Problem, DcOpf], DcEvaluator], problem: Problem | None = None
    ) -> Evaluator[Optimum]:
        problem = problem or self.problem
        if not self.problem.rules.reconfigures:
            return of_branches(problem, opf)
        return StationEvaluator(problem, opf, of_branches, self.solvers.options.seed)

    def _beside(
        self,
        search: LocalSearch[Optimum],
        start: Optimum,
        settings: Settings,
        stage: Stage,
        integers: Floats | None,
    ) -> None:
        """A further search: in another process if there is time to start one, and else in this thread."""
        found, clock, options, gap = search.found, search.clock, self.solvers.options, stage.gap
        if stage.patience < math.inf:
            search.clock = Clock(BRIEF_SEARCH, whole=clock)
            iterate(search, start, settings, math.inf, gap)
            search.clock = clock
        if clock.seconds_left >= WORTH_A_PROCESS and self.problem.dispatch.flow.size <= COPIED_FLOWS:
            waiting = Clock(BEFORE_A_PROCESS, whole=clock)
            while not waiting.expired:
                time.sleep(0.01)
            seed = options.seed, int(search.random.integers(2**31))
            brief = Brief(self.problem, integers, options.mip_gap, settings, seed, found.first_cost)
            if clock.expired or search_beside(brief, search.evaluator, found, clock):
                return
        if not clock.expired:
            iterate(search, start, settings, math.inf, gap)

    @cached_property
    def _free_taps(self) -> DcOpf:
        return self.solvers.opf(with_free_taps(self.problem))

    def set_taps(self, topology: Topology, clock: Clock) -> None:
        """Offers the topology with the best taps for it."""
        if self.problem.connectivity.holds_together(self.problem.rules.decisions.statuses(topology)) and (
            best := TapSetter(self.opf, self._free_taps).best(topology, clock)
        ):
            with contextlib.suppress(UnsolvedError):
                self.found.offer(best_dispatch(best.topology, Clock(), self.solvers, self.opf).best)

    def _with_taps(self, stage: Stage, clock: Clock) -> None:
        """Searches with the shifts free, sets the taps, searches with those held, and sets them again."""
        if not self.problem.rules.spare_actions:
            return
        free = replace(self._free_taps.problem, rules=replace(self.problem.rules, shifters=()))
        trial, found = self.solvers.incumbents(free, clock), self.found
        trial.raise_bound(found.bound)
        if found.best is not None:
            trial.offer(
                self._free_taps.dispatch(found.best.topology - only(found.best.topology, "tap"), clock)
            )
        Searches(free, trial, self._free_taps, self.solvers, self.spare_seconds).run(stage, clock.part(0.5))
        share = clock.part(0.5)
        for candidate in dict.fromkeys([*trial.ranked()[:_ROUNDED], *trial.by_count.values()]):
            if not share.expired:
                self.set_taps(candidate.topology, share)
        self._with_taps_held(stage, clock.part(0.8))
        if found.best is not None:
            self.set_taps(found.best.topology, clock)

    def _from(
        self,
        start: Optimum,
        walk: Callable[[LocalSearch[Optimum], Optimum], None],
        clock: Clock,
        problem: Problem,
    ) -> None:
        evaluator = self._evaluator(self.opf, partial(DcEvaluator, integers=start.integers), problem)
        walk(LocalSearch(evaluator, self.found, clock, (self.solvers.options.seed, 0)), start)

    def greedy(self, clock: Clock) -> None:
        """With stations, first by branches alone, which is quick and which the splits then have to beat."""
        if (start := self.found.best) is None:
            return
        if self.problem.rules.most_splits and self.problem.rules.free.any():
            self._from(
                start,
                greedy,
                clock.part(0.5),
                replace(self.problem, rules=replace(self.problem.rules, max_splits=0)),
            )
        self._from(start, greedy, clock, self.problem)

    def pairs(self, clock: Clock) -> None:
        """A split and another action can pay only together, so that no descent leads to them."""
        evaluator = evaluator_of(self.problem, self.opf, None, self.solvers.options.seed)
        assert isinstance(evaluator, StationEvaluator)
        with contextlib.suppress(UnsolvedError):
            for topology in evaluator.pairs(clock):
                if clock.expired or self.found.within(0.0):
                    return
                self.found.offer(evaluator.evaluate(topology, clock, cutoff=self.found.objective))

    def trace_frontier(self, clock: Clock) -> None:
        if (best := self.found.best) is not None:
            self._from(best, trace_frontier, clock, self.problem)

    def repair(self, clock: Clock) -> None:
        """Only finds a start."""
        with contextlib.suppress(UnsolvedError):
            if (start := self._start(clock, 1.0)) is not None:
                self.found.offer(best_dispatch(start.topology, clock, self.solvers, self.opf).best)

    def _start(self, clock: Clock, fraction: float = 0.5) -> Optimum | None:
        problem, rules, share = self.problem, self.problem.rules, clock.part(fraction)
        if (best := self.found.best) is not None and rules.obeyed(best.statuses):
            return best
        infeasibility = self._evaluator(self.solvers.opf(problem, elastic=True), InfeasibilityEvaluator)
        if not infeasibility.allows(nearest := rules.nearest_topology):
            return None
        start: Topology | None = nearest
        if self.opf.dispatch(nearest, share) is None:
            start = repair(infeasibility, nearest, share, self.solvers.options.seed)
        return None if start is None else self.opf.dispatch(start, clock)

    def _search(
        self,
        start: Optimum,
        found: Incumbents[Optimum],
        clock: Clock,
        stage: Stage,
        integers: Floats | None = None,
    ) -> None:
        def local(evaluator: Evaluator[Optimum]) -> LocalSearch[Optimum]:
            return LocalSearch(evaluator, found, clock, (self.solvers.options.seed, next(self._numbers)))

        problem, gap, seed = self.problem, stage.gap, self.solvers.options.seed
        if problem.connectivity.group_count > 1:
            evaluator = DcSnapshotEvaluator(problem, self.opf, integers, self.solvers)
            mip_gap = self.solvers.options.mip_gap
            workers = [SnapshotWorker(evaluator, mip_gap, clock) for _ in range(stage.threads - 1)]
            try:
                with contextlib.suppress(UnsolvedError):
                    SnapshotSearch(local(evaluator), evaluator, workers, self.spare_seconds).run(
                        start, stage.patience, gap
                    )
            finally:
                for worker in workers:
                    worker.close()
            return
        others = []
        for number in range(stage.threads - 1):
            search = local(evaluator_of(problem, self.solvers.opf(problem), integers, seed))
            others.append(
                in_thread(self._beside, search, start, EXPLORING if number % 2 else REFINING, stage, integers)
            )
        try:
            search = local(evaluator_of(problem, self.opf, integers, seed))
            iterate(search, start, EXPLORING if others else BALANCED, stage.patience, gap)
        finally:
            clock.stop()
        for other in others:
            other.result()

    def _with_commitment(self, stage: Stage, clock: Clock) -> None:
        """Searches with the integers relaxed, then held, and commits anew after each search."""
        problem, found, solvers, integers = self.problem, self.found, self.solvers, None
        brief = Stage("search", stage.gap, patience=min(stage.patience, 20 * problem.rules.spare_actions))
        while not (clock.expired or found.within(stage.gap)) and (start := self._start(clock)) is not None:
            before = found.objective
            trial = solvers.incumbents(problem, clock, None if integers is None else found)
            if (optimum := self.opf.dispatch(start.topology, clock, integers=integers)) is None:
                return
            trial.offer(optimum)
            self._search(optimum, trial, clock.part(0.3), brief, integers)
            if trial.best is not None:
                found.offer(best_dispatch(trial.best.topology, clock.part(0.4), solvers, self.opf).best)
            stalled = integers is not None and found.objective >= before
            if found.best is None or (stalled and stage.patience < math.inf):
                return
            integers = found.best.integers
