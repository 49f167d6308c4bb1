"""From a problem to its best topology: which stages run, in what order and for how long."""

import contextlib
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pp_switching.core.errors import InfeasibleError, NoSolutionError
from pp_switching.core.grid import Flags
from pp_switching.core.incumbents import Candidate, Incumbents
from pp_switching.formulation import cuts
from pp_switching.formulation.milp import transport_program
from pp_switching.formulation.problem import Problem
from pp_switching.opf.dc import Evaluator, Point
from pp_switching.opf.effort import Effort, in_thread, thread_count
from pp_switching.opf.lp import Lp, UnboundedError, UnsolvedError
from pp_switching.proof.covers import CoverTree, suits_covers
from pp_switching.proof.milp import dispatch, enumerate_topologies, prove
from pp_switching.runtime.clock import Clock
from pp_switching.solve.diagnosis import likely_cause, why_infeasible_unswitched
from pp_switching.solve.finish import finish, solves_snapshots_apart
from pp_switching.solve.searches import Searches

_FEW_TOPOLOGIES = 100
_FEW_BINARIES = 40
_FINE_GAP = 1e-7
_PROVABLE_TOPOLOGIES = 1e11
_PROVABLE_FLOWS = 1500  # branches times snapshots; beyond this the MILP's root takes the whole time
_PROBED_FLOWS = 300


@dataclass(eq=False)
class Solver:
    """One call. `clock` covers all of it; stopping `searching` ends the search but not the steps after it."""

    problem: Problem
    clock: Clock
    searching: Clock
    starts: list[Flags] = field(default_factory=list)
    setup_seconds: float = 0.0
    effort: Effort = field(default_factory=Effort)
    base_cost: float = math.nan
    steps: list[Candidate] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.found = Incumbents(self.problem, self.clock)
        self.evaluator: Evaluator = self.effort.evaluator(self.problem)

    def _seconds_to_finish(self, topology: Flags | None) -> float:
        """For the pass over idle actions, which may go round more than once, then pricing and writing."""
        problem, seconds = self.problem, self.evaluator.tally.seconds
        acted = np.zeros((1, 1), dtype=bool) if topology is None else topology != problem.unswitched
        solves = float(np.count_nonzero(acted.any(axis=0)))
        if solves_snapshots_apart(problem):
            # A few branches still need the whole LP; a snapshot's own is far smaller than its share of that.
            solves = 0.05 * solves + 0.2 * acted.mean(axis=0).sum()
        return (3 + 1.5 * solves) * seconds + min(0.5 * self.setup_seconds, 1.5)

    def _seconds_to_finish_the_best(self) -> float:
        return self._seconds_to_finish(None if (best := self.found.best) is None else best.topology)

    def _affordable(self, topology: Flags) -> bool:
        return self._seconds_to_finish(topology) < self.clock.seconds_left

    def solve(self) -> Point:
        """The best topology found, without idle actions, and priced."""
        with self.searching.keeping_back(self._seconds_to_finish_the_best):
            self._find()
        return self._finish()

    def _find(self) -> None:
        problem, found = self.problem, self.found
        self._dispatch_unswitched()
        held = np.where(problem.free, problem.initial, problem.may_close)
        for topology in [held] * bool((held != problem.unswitched).any()) + self.starts:
            if problem.allows(topology) and not self.searching.expired:
                with contextlib.suppress(UnsolvedError):
                    self._take(
                        dispatch(problem, topology, self.searching.part(0.2), self.effort, self.evaluator)
                    )
        if problem.options.method == "sequential" and problem.spare_actions:
            self._one_step_at_a_time()
        elif not found.within(0.0):
            self._optimise(cuts.without_series_twins(problem), found, self.searching, problem.options.method)

    def evaluate(self, topology: Flags) -> Point:
        """The priced dispatch of a given topology."""
        self._dispatch_unswitched()
        self.problem = self.problem.only(topology)
        self.found = dispatch(self.problem, topology, self.clock, self.effort, self.evaluator)
        return self._finish()

    def _finish(self) -> Point:
        if self.found.best is None and self.found.bound == math.inf:
            raise InfeasibleError(likely_cause(self.problem, self.effort))
        point = finish(self.problem, self.found, self.evaluator, self.clock, self.effort)
        if point is None:
            hint = (
                f" {why_infeasible_unswitched(self.problem, self.effort)}"
                if math.isnan(self.base_cost)
                else ""
            )
            raise NoSolutionError(
                f"The run stopped before it found a feasible topology or proved that none exists.{hint} "
                "Raise time_limit, or make fewer branches switchable."
            )
        return point

    def _take(self, other: Incumbents) -> None:
        if other.best_point is not None:
            self.found.offer(other.best_point)

    def _dispatch_unswitched(self) -> None:
        problem, found = self.problem, self.found
        nothing_to_choose = not problem.spare_actions and problem.allows(problem.unswitched)
        # Nothing can be returned without the first LP, so the time limit does not cut it short.
        clock = self.clock.part(0.9 if nothing_to_choose else 0.3) if len(problem.integers) else Clock()
        try:
            base = dispatch(problem, problem.unswitched, clock, self.effort, self.evaluator)
        except UnsolvedError as error:
            raise NoSolutionError(f"HiGHS could not solve the unswitched dispatch ({error}).") from error
        if base.best is None and base.bound < math.inf:
            raise NoSolutionError("No commitment of the unswitched grid was found in time. Raise time_limit.")
        self.base_cost = math.nan if base.best is None else base.best.cost
        self._take(base)
        if nothing_to_choose:
            found.raise_bound(base.bound)

    def _relax(self, problem: Problem, found: Incumbents, clock: Clock) -> None:
        """The bound that drops the voltage law."""
        program = transport_program(problem)
        lp = Lp(program if problem.budget is None else program.with_rows(problem.budget_rows()))
        lp.load()
        with contextlib.suppress(UnsolvedError, UnboundedError):
            vertex = lp.solve(clock.seconds_left, precise=True)
            found.raise_bound(math.inf if vertex is None else vertex.objective)

    def _optimise(self, problem: Problem, found: Incumbents, clock: Clock, method: str) -> None:
        threads, size, count = thread_count(problem), problem.flow.size, problem.topology_count()
        binaries = int(problem.free.sum()) + len(problem.integers)
        gap = (
            min(problem.options.mip_gap, _FINE_GAP) if binaries <= _FEW_BINARIES else problem.options.mip_gap
        )
        bounding = in_thread(self._relax, problem, found, clock.part(0.8))
        if threads == 1 or size <= _PROVABLE_FLOWS or method == "exact":
            bounding.result()
        if method == "exact":
            prove(problem, found, clock, self.effort, gap, threads)
        elif count <= _FEW_TOPOLOGIES and size <= _PROVABLE_FLOWS and not len(problem.integers):
            enumerate_topologies(problem, found, clock, self.effort)
        elif not found.within(0.0):
            searches = Searches(problem, found, self.evaluator, self.effort, gap, self._affordable)
            if method == "search":
                searches.run(clock, threads, patience=10 * min(problem.spare_actions, 100))
            else:
                self._search_then_prove(searches, clock, threads, binaries)
            if found.best is None and not (clock.expired or found.within(gap)):
                prove(problem, found, clock, self.effort, gap, threads)
        if not self.searching.was_stopped:
            bounding.result()

    def _search_then_prove(self, searches: Searches, clock: Clock, threads: int, binaries: int) -> None:
        """A proof gets only the time that it can use; the search has the rest."""
        problem, found, size = searches.problem, searches.found, searches.problem.flow.size
        count, briefly = problem.topology_count(), 4 * min(problem.spare_actions, 10)

        def unsettled(gap: float = searches.gap) -> bool:
            return not (clock.expired or found.within(gap))

        if suits_covers(problem):
            searches.run(clock.part(0.2), 1, briefly)
            share = clock.part(0.75)
            if found.best is not None and unsettled():
                CoverTree(problem, found, share, self.effort).prove()
            if unsettled() and not share.expired:
                self._prove_while_searching(searches, clock, threads)
        elif problem.spare_actions == 1 and size > _PROVABLE_FLOWS and problem.scope.group_count == 1:
            searches.run(clock.part(0.2), threads, briefly)
            if unsettled() and not len(problem.integers):
                enumerate_topologies(problem, found, clock, self.effort)
        else:
            provable = size <= _PROVABLE_FLOWS and (
                count <= _PROVABLE_TOPOLOGIES or binaries <= 2 * _FEW_BINARIES
            )
            if provable or clock.is_endless:
                searches.run(clock.part(0.3), 1, briefly)
            else:
                searches.run(clock.part(0.8 if size <= _PROBED_FLOWS else 1.0), threads, math.inf)
            if unsettled():
                self._prove_while_searching(searches, clock, threads if binaries > _FEW_BINARIES else 1)
        if unsettled(problem.options.mip_gap) and not clock.is_endless:
            searches.run(clock, threads, math.inf)

    def _prove_while_searching(self, searches: Searches, clock: Clock, threads: int) -> None:
        beside = clock.part()
        search = in_thread(searches.run, beside, threads - 1, math.inf) if threads > 1 else None
        try:
            prove(searches.problem, searches.found, clock, self.effort, searches.gap)
        finally:
            beside.stop()
        if search is not None:
            search.result()

    def _one_step_at_a_time(self) -> None:
        """The best `step` further actions, again and again, with the earlier ones kept."""
        problem, clock, step = self.problem, self.searching, self.problem.options.step
        self._relax(problem, self.found, clock.part(0.5))
        topology, point = problem.nearest_allowed, self.found.best_point
        while not clock.expired:
            acted = topology != problem.unswitched
            taken = int(acted.sum(axis=1).max())
            budget = taken + step if problem.budget is None else min(taken + step, problem.budget)
            if budget <= taken or not (problem.free & ~acted).any():
                return
            part = replace(problem.pinned(topology, acted), budget=budget)
            found = Incumbents(part, self.clock, self.found)
            if point is not None:
                found.offer(point)
            before = found.objective
            steps_left = 4 if problem.budget is None else math.ceil((problem.budget - taken) / step)
            self._optimise(cuts.without_series_twins(part), found, clock.part(1 / steps_left), "auto")
            if not taken and budget == problem.budget:
                self.found.raise_bound(found.bound)
            if found.best is None:
                step += problem.options.step  # too few actions make nothing feasible
                if budget >= problem.spare_actions:
                    self.found.raise_bound(found.bound if not taken else -math.inf)
                    return
                continue
            point = finish(part, found, self.evaluator, self.clock, self.effort)
            if point is None or found.objective >= before - found.idle:
                return
            self.found.offer(point)
            topology, step = point.topology, problem.options.step
            self.steps.append(replace(found.best, topology=topology, cost=point.cost))
