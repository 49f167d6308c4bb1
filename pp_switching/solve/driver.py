"""From a problem to its best topology: runs the stages that `strategy` lists."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.errors import InfeasibleError, NoSolutionError, UnsolvedError
from pp_switching.core.grid import Flags
from pp_switching.core.incumbents import Candidate, Incumbents
from pp_switching.core.options import Options
from pp_switching.core.topology import UNSWITCHED, Topology
from pp_switching.formulation import cuts
from pp_switching.formulation.problem import Problem
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.covers import CoverTree, suits_covers
from pp_switching.proof.milp import best_dispatch, enumerate_topologies, prove
from pp_switching.proof.relaxation import relax
from pp_switching.runtime.threads import core_count, in_thread
from pp_switching.solve.diagnosis import likely_cause, why_infeasible_unswitched
from pp_switching.solve.finish import finish, seconds_to_finish
from pp_switching.solve.searches import Searches
from pp_switching.solve.strategy import Size, Stage, strategy


class Driver:
    """One call. `clock` covers all of it; stopping `searching` ends the search but not the steps after it."""

    def __init__(self, problem: Problem, options: Options, clock: Clock, searching: Clock) -> None:
        self.problem, self.options, self.clock, self.searching = problem, options, clock, searching
        self._setup_seconds, self.solvers = clock.elapsed, Solvers(options)
        self.found, self.opf = self.solvers.incumbents(problem, clock), self.solvers.opf(problem)
        self.base_cost = math.nan
        self.steps: list[Candidate] = []

    def solve(self, starts: Sequence[Flags] = ()) -> Optimum:
        """The best topology found, without idle actions, and priced."""
        problem, rules, found = self.problem, self.problem.rules, self.found
        with self.searching.keeping_back(
            lambda: self._time_for(found.best.topology if found.best else UNSWITCHED)
        ):
            self._dispatch_unswitched()
            held = np.where(rules.free, rules.decisions.initial, rules.may_close)
            for statuses in [held] * bool((held != rules.decisions.unswitched).any()) + list(starts):
                if problem.allows(statuses) and not self.searching.expired:
                    with contextlib.suppress(UnsolvedError):
                        found.offer(self._dispatch(statuses, self.searching.part(0.2)).best)
            if self.options.method == "sequential" and rules.spare_actions:
                self._one_step_at_a_time()
            elif not found.within(0.0):
                self._run_stages(problem, found, self.searching)
        return self._finish()

    def evaluate(self, statuses: Flags) -> Optimum:
        """The priced dispatch of a given topology."""
        self._dispatch_unswitched()
        self.problem = self.problem.only(statuses)
        self.found = self._dispatch(statuses, self.clock)
        return self._finish()

    def _dispatch(self, statuses: Flags, clock: Clock) -> Incumbents[Optimum]:
        return best_dispatch(self.problem, statuses, clock, self.solvers, self.opf)

    def _time_for(self, topology: Topology) -> float:
        """The seconds that are needed after the search, if it ends with this topology."""
        return seconds_to_finish(self.opf, topology) + min(0.5 * self._setup_seconds, 1.5)

    def _dispatch_unswitched(self) -> None:
        problem, unswitched = self.problem, self.problem.rules.decisions.unswitched
        nothing_to_choose = not problem.rules.spare_actions and problem.allows(unswitched)
        # Nothing can be returned without the first LP, so the time limit does not cut it short.
        clock = (
            self.clock.part(0.9 if nothing_to_choose else 0.3) if len(problem.dispatch.integers) else Clock()
        )
        try:
            base = self._dispatch(unswitched, clock)
        except UnsolvedError as error:
            raise NoSolutionError(
                f"HiGHS could not solve the unswitched dispatch ({error}). Look for extreme reactances or "
                "costs."
            ) from error
        if base.best is None and base.bound < math.inf:
            raise NoSolutionError("No commitment of the unswitched grid was found in time. Raise time_limit.")
        self.base_cost = math.nan if base.best is None else base.best.cost
        self.found.offer(base.best)
        if nothing_to_choose:
            self.found.raise_bound(base.bound)

    def _run_stages(self, problem: Problem, found: Incumbents[Optimum], clock: Clock) -> None:
        problem = cuts.without_series_twins(problem)
        searches = Searches(
            problem, found, self.opf, self.solvers, lambda t: self._time_for(t) < self.clock.seconds_left
        )
        beside, gave_up = [], False
        for stage in strategy(_size(problem, clock), self.options, core_count()):
            wanted = {"": True, "nothing_found": found.best is None, "last_gave_up": gave_up}[stage.only_if]
            if stage.method != "relaxation" and (clock.expired or found.within(stage.gap) or not wanted):
                continue
            share = clock.part(stage.share)
            if stage.threads:
                self._run(stage, searches, share)
            else:
                beside.append(in_thread(self._run, stage, searches, share))
            gave_up = not share.expired
        for running in () if self.searching.was_stopped else beside:
            running.result()

    def _run(self, stage: Stage, searches: Searches, clock: Clock) -> None:
        problem, found = searches.problem, searches.found
        match stage.method:
            case "relaxation":
                relax(problem, found, clock)
            case "search":
                searches.run(stage, clock)
            case "enumeration":
                enumerate_topologies(problem, found, clock, self.solvers)
            case "covers" if found.best is not None:
                CoverTree(problem, found, clock, self.solvers).prove()
            case "milp":
                prove(problem, found, clock, self.solvers, stage.gap, stage.threads)
            case "milp_and_search":
                share, rest = clock.part(), replace(stage, threads=stage.threads - 1)
                search = in_thread(searches.run, rest, share) if rest.threads else None
                try:
                    prove(problem, found, clock, self.solvers, stage.gap)
                finally:
                    share.stop()
                if search is not None:
                    search.result()

    def _finish(self) -> Optimum:
        if self.found.best is None and self.found.bound == math.inf:
            raise InfeasibleError(likely_cause(self.problem, self.solvers))
        if (optimum := finish(self.problem, self.found, self.opf, self.clock, self.solvers)) is None:
            hint = (
                f" {why_infeasible_unswitched(self.problem, self.solvers)}"
                if math.isnan(self.base_cost)
                else ""
            )
            raise NoSolutionError(
                f"The run stopped before it found a feasible topology or proved that none exists.{hint} "
                "Raise time_limit, or make fewer branches switchable."
            )
        return optimum

    def _one_step_at_a_time(self) -> None:
        """The best `step` further actions, again and again, with the earlier ones kept."""
        problem, rules, clock, step = self.problem, self.problem.rules, self.searching, self.options.step
        relax(problem, self.found, clock.part(0.5))
        statuses, optimum = rules.nearest_allowed, self.found.best
        while not clock.expired:
            acted = statuses != rules.decisions.unswitched
            taken = int(acted.sum(axis=1).max())
            budget = taken + step if rules.budget is None else min(taken + step, rules.budget)
            if budget <= taken or not (rules.free & ~acted).any():
                return
            part = replace(problem, rules=replace(rules.pinned(statuses, acted), budget=budget))
            found = self.solvers.incumbents(part, self.clock, self.found)
            found.offer(optimum)
            before = found.objective
            steps_left = 4 if rules.budget is None else math.ceil((rules.budget - taken) / step)
            self._run_stages(part, found, clock.part(1 / steps_left))
            if not taken and budget == rules.budget:
                self.found.raise_bound(found.bound)
            if found.best is None:
                step += self.options.step  # too few actions make nothing feasible
                if budget >= rules.spare_actions:
                    self.found.raise_bound(found.bound if not taken else -math.inf)
                    return
                continue
            optimum = finish(part, found, self.opf, self.clock, self.solvers)
            if optimum is None or found.objective >= before - found.idle:
                return
            self.found.offer(optimum)
            statuses, step = optimum.statuses, self.options.step
            self.steps.append(replace(found.history[-1][0], topology=optimum.topology, cost=optimum.cost))


def _size(problem: Problem, clock: Clock) -> Size:
    rules, integers = problem.rules, len(problem.dispatch.integers)
    return Size(
        flows=problem.dispatch.flow.size,
        topologies=rules.topology_count(),
        binaries=int(rules.free.sum()) + integers,
        spare_actions=rules.spare_actions,
        has_integers=integers > 0,
        per_snapshot=len(rules.free) > 1,
        suits_covers=suits_covers(problem),
        endless=clock.is_endless,
    )
