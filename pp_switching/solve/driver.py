"""From a problem to its best topology: which stages run, in what order and for how long."""

import contextlib
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pp_switching.errors import InfeasibleError, NoSolutionError
from pp_switching.formulation import cuts
from pp_switching.formulation.milp import transport_program
from pp_switching.formulation.problem import Problem
from pp_switching.grid import Flags
from pp_switching.solve.clock import Clock
from pp_switching.solve.diagnosis import likely_cause
from pp_switching.solve.exact import dispatch, enumerate_topologies, prove
from pp_switching.solve.finish import finish
from pp_switching.solve.incumbents import Candidate, Incumbents
from pp_switching.solve.lp import Lp, UnboundedError, UnsolvedError
from pp_switching.solve.point import Evaluator, Point
from pp_switching.solve.repair import repair
from pp_switching.solve.run import Effort, in_thread, thread_count
from pp_switching.solve.search import ALL_ROUND, EXPLORER, REFINER, search
from pp_switching.solve.walker import Walker

_FEW_TOPOLOGIES = 400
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

    def solve(self) -> Point:
        """The best topology found, without idle actions, and priced."""
        problem, found = self.problem, self.found
        self._dispatch_unswitched()
        for topology in self.starts:
            if problem.allows(topology) and not self.searching.expired:
                with contextlib.suppress(UnsolvedError):
                    self._take(
                        dispatch(problem, topology, self.searching.part(0.2), self.effort, self.evaluator)
                    )
        if problem.options.method == "sequential" and problem.spare_actions:
            self._one_step_at_a_time()
        elif not found.within(0.0):
            self._optimise(cuts.without_series_twins(problem), found, self.searching, problem.options.method)
        return self._finish()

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
            hint = " The grid is infeasible without switching." if math.isnan(self.base_cost) else ""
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
        threads, flows = thread_count(problem), problem.flow.size
        binaries = int(problem.free.sum()) + len(problem.integers)
        gap = (
            min(problem.options.mip_gap, _FINE_GAP) if binaries <= _FEW_BINARIES else problem.options.mip_gap
        )
        self._relax(problem, found, clock.part(0.5))
        count = problem.topology_count()
        if method == "exact":
            prove(problem, found, clock, self.effort, gap, threads)
        elif count <= _FEW_TOPOLOGIES and flows <= _PROVABLE_FLOWS and not len(problem.integers):
            enumerate_topologies(problem, found, clock, self.effort)
        if method == "exact" or found.within(0.0) or clock.expired:
            return
        provable = flows <= _PROVABLE_FLOWS and (
            count <= _PROVABLE_TOPOLOGIES or binaries <= 2 * _FEW_BINARIES
        )
        provable = method == "auto" and (provable or clock.is_endless)
        searches = _Searches(self, problem, found, gap)
        if provable:
            searches.run(clock.part(0.3), threads=1, patience=QUICK * (1 + min(problem.spare_actions, 10)))
        elif method == "search":
            searches.run(clock, threads, patience=20 * min(problem.spare_actions, 300))
        else:
            searches.run(clock.part(0.9) if flows <= _PROBED_FLOWS else clock, threads, patience=math.inf)
        if (method == "auto" or found.best is None) and not (clock.expired or found.within(gap)):
            prove(problem, found, clock, self.effort, gap, threads)
        if method == "auto" and not (clock.is_endless or found.within(problem.options.mip_gap)):
            searches.run(clock, threads, patience=math.inf)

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
            if point is None or found.objective >= before - 100 * found.noise:
                return
            self.found.offer(point)
            topology, step = point.topology, problem.options.step
            self.steps.append(replace(found.best, topology=topology, cost=point.cost))


QUICK = 5


class _Searches:
    """Runs searches side by side, from a feasible start that it finds first if need be."""

    def __init__(self, solver: Solver, problem: Problem, found: Incumbents, gap: float) -> None:
        self.solver, self.problem, self.found, self.gap = solver, problem, found, gap
        self.round = 0

    def run(self, clock: Clock, threads: int, patience: float) -> None:
        with contextlib.suppress(UnsolvedError):
            if len(self.problem.integers):
                self._with_commitment(clock, patience)
            elif (start := self._start(clock)) is not None:
                self._side_by_side(start, clock, threads, patience)

    def _start(self, clock: Clock) -> Point | None:
        problem, solver = self.problem, self.solver
        if (best := self.found.best_point) is not None and problem.obeys_rules(best.topology):
            return best
        topology = repair(problem, solver.evaluator, clock.part(0.5), solver.effort)
        point = None if topology is None else solver.evaluator.evaluate(topology, clock)
        if point is not None and not len(problem.integers):
            self.found.offer(point)
        return point

    def _walker(self, evaluator: Evaluator, found: Incumbents, clock: Clock, integers=None) -> Walker:
        self.round += 1
        return Walker(
            self.problem, evaluator, found, clock, (self.problem.options.seed, self.round), integers
        )

    def _side_by_side(self, start: Point, clock: Clock, threads: int, patience: float) -> None:
        clock = clock.part()
        evaluators = [
            self.solver.evaluator,
            *(self.solver.effort.evaluator(self.problem) for _ in range(threads - 1)),
        ]
        walkers = [self._walker(evaluator, self.found, clock) for evaluator in evaluators]
        others = [
            in_thread(search, walker, start, EXPLORER if number % 2 else REFINER, patience, self.gap)
            for number, walker in enumerate(walkers[1:])
        ]
        try:
            search(walkers[0], start, EXPLORER if others else ALL_ROUND, patience, self.gap)
        finally:
            clock.stop()
        for other in others:
            other.result()

    def _with_commitment(self, clock: Clock, patience: float) -> None:
        """Searches with the integers relaxed, then held, and commits anew after each search."""
        problem, solver, found = self.problem, self.solver, self.found
        integers = None
        while not (clock.expired or found.within(self.gap)) and (start := self._start(clock)) is not None:
            before, trial = (
                found.objective,
                Incumbents(problem, solver.clock, None if integers is None else found),
            )
            point = solver.evaluator.evaluate(start.topology, clock, integers=integers)
            if point is None:
                return
            trial.offer(point)
            walker = self._walker(solver.evaluator, trial, clock.part(0.3), integers)
            search(walker, point, ALL_ROUND, min(patience, 20 * problem.spare_actions), self.gap)
            if trial.best is not None:
                committed = dispatch(
                    problem, trial.best.topology, clock.part(0.4), solver.effort, solver.evaluator
                )
                if committed.best_point is not None:
                    found.offer(committed.best_point)
            if found.best is None or (
                integers is not None and found.objective >= before and patience < math.inf
            ):
                return
            integers = found.best.integers
