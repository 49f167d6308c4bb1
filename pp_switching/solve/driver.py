"""From a problem to its best topology: runs the stages that `strategy` lists."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.errors import InfeasibleError, NoSolutionError, UnsolvedError
from pp_switching.core.incumbents import Candidate, Incumbents
from pp_switching.core.options import Options
from pp_switching.core.topology import UNSWITCHED, Topology, action_count
from pp_switching.formulation import cuts
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.reconfigured import with_free_taps, with_shifts_held
from pp_switching.opf.dc import allowed
from pp_switching.opf.least_overload import LeastOverload, least_overload
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.opf.taps import TapSetter
from pp_switching.proof.covers import CoverTree, suits_covers
from pp_switching.proof.milp import best_dispatch, enumerate_topologies, prove
from pp_switching.proof.node_breaker import enumerate_reconfigurations, prove_by_node_breaker
from pp_switching.proof.overload import enumerate_overloads
from pp_switching.proof.relaxation import relax, relax_outages
from pp_switching.runtime.threads import core_count, in_thread
from pp_switching.solve.diagnosis import likely_cause, why_infeasible_unswitched
from pp_switching.solve.finish import finish, seconds_to_finish
from pp_switching.solve.searches import Searches
from pp_switching.solve.strategy import (
    BEST_SHARE,
    FEW_TOPOLOGIES,
    FEWER_SHARE,
    FRONTIER_FLOWS,
    FRONTIER_SHARE,
    FRONTIER_TOPOLOGIES,
    Size,
    Stage,
    strategy,
)


class Driver:
    """One call. `clock` covers all of it; stopping `searching` ends the search but not the steps after it."""

    def __init__(self, problem: Problem, options: Options, clock: Clock, searching: Clock) -> None:
        self.problem, self.options, self.clock, self.searching = problem, options, clock, searching
        self._setup_seconds, self.solvers = clock.elapsed, Solvers(options)
        self.found, self.opf = self.solvers.incumbents(problem, clock), self.solvers.opf(problem)
        self.base: Optimum | None = None
        self._least_overload: LeastOverload | None = None
        self.steps: list[Candidate] = []

    @property
    def base_cost(self) -> float:
        return math.nan if self.base is None else self.base.cost

    def solve(self, starts: Sequence[Topology] = (), frontier: bool = True) -> Optimum:
        """The best topology found, without idle actions, and priced. The `frontier` gets some time."""
        problem, rules, found = self.problem, self.problem.rules, self.found
        with self.searching.keeping_back(
            lambda: self._time_for(found.best.topology if found.best else UNSWITCHED)
        ):
            self._dispatch_unswitched()
            held = np.where(rules.free, rules.decisions.initial, rules.may_close)
            for topology in [rules.decisions.topology(held)] * bool(
                (held != rules.decisions.unswitched).any()
            ) + list(starts):
                if allowed(problem, self.opf, topology) and not self.searching.expired:
                    with contextlib.suppress(UnsolvedError):
                        found.offer(self._dispatch(topology, self.searching.part(0.2)).best)
            if rules.has_taps:
                start = (
                    rules.decisions.topology(rules.nearest_allowed)
                    if found.best is None
                    else found.best.topology
                )
                self._searches(problem, found).set_taps(start, self.searching.part(0.3))
            if (
                found.best is None
                and (least := self._explain_insecurity(self.searching.part(0.5))) is not None
            ):
                relax_outages(with_free_taps(problem), found, least.limits, self.searching.part(0.2))
            keeps = self.options.keep_savings is not None and self.base is not None
            if self.options.method == "sequential" and rules.spare_actions:
                self._one_step_at_a_time()
            else:
                traces = (frontier or keeps) and rules.spare_actions > 1 and not rules.exact_budget
                if not found.within(0.0):
                    self._run_stages(
                        problem,
                        found,
                        self.searching.part(BEST_SHARE if keeps else 1 - FRONTIER_SHARE * traces),
                    )
                if traces:
                    self._trace_frontier(self.searching.part(0.2 if keeps else 1.0))
                if keeps:
                    self._fewer_actions()
        return self._finish(self._keeping_savings() if keeps else None)

    def evaluate(self, topology: Topology, explain: bool = True, set_taps: bool = False) -> Optimum:
        """The priced dispatch of a given topology, in which `set_taps` chooses those that no option sets."""
        self._dispatch_unswitched()
        shifters, given = self.problem.rules.shifters, self.options.taps or {}
        if set_taps and self.problem.rules.has_taps:
            held = frozenset(
                position for position, shifter in enumerate(shifters) if shifter.element in given
            )
            setter = TapSetter(self.opf, self.solvers.opf(with_free_taps(self.problem)), held)
            topology = best.topology if (best := setter.best(topology, self.clock)) else topology
        own = self.opf.for_topology(topology).problem
        self.problem = own.only(own.rules.decisions.statuses(topology))
        self.found = self._dispatch(topology, self.clock)
        if self.found.best is None and explain:
            self._explain_insecurity(self.clock)
        return self._finish()

    def _dispatch(self, topology: Topology, clock: Clock) -> Incumbents[Optimum]:
        return best_dispatch(topology, clock, self.solvers, self.opf)

    def _time_for(self, topology: Topology) -> float:
        """The seconds that are needed after the search, if it ends with this topology."""
        return seconds_to_finish(self.opf, topology) + min(0.5 * self._setup_seconds, 1.5)

    def _dispatch_unswitched(self) -> None:
        problem, unswitched = self.problem, self.problem.rules.decisions.unswitched
        nothing_to_choose = not (problem.rules.spare_actions or problem.rules.has_taps) and problem.allows(
            unswitched
        )
        continuous = problem.rules.continuous_shifters
        # Nothing can be returned without the first LP, so the time limit does not cut it short.
        clock = (
            self.clock.part(0.9 if nothing_to_choose else 0.3) if len(problem.dispatch.integers) else Clock()
        )
        try:
            base = standing = self._dispatch(UNSWITCHED, clock)
            if len(continuous):
                held = self.solvers.opf(with_shifts_held(problem, continuous))
                standing = best_dispatch(UNSWITCHED, clock, self.solvers, held)
        except UnsolvedError as error:
            raise NoSolutionError(
                f"HiGHS could not solve the unswitched dispatch ({error}). Look for extreme reactances or "
                "costs."
            ) from error
        if base.best is None and base.bound < math.inf:
            raise NoSolutionError("No commitment of the unswitched grid was found in time. Raise time_limit.")
        self.base = standing.best
        self.found.offer(base.best)
        if nothing_to_choose:
            self.found.raise_bound(base.bound)

    def _explain_insecurity(self, clock: Clock) -> LeastOverload | None:
        if self.problem.contingencies is not None:
            self._least_overload = least_overload(self.problem, self.solvers, clock)
        return self._least_overload

    def _searches(self, problem: Problem, found: Incumbents[Optimum]) -> Searches:
        def affordable(topology: Topology) -> bool:
            return self._time_for(topology) < self.clock.seconds_left

        return Searches(cuts.without_series_twins(problem), found, self.opf, self.solvers, affordable)

    def _run_stages(self, problem: Problem, found: Incumbents[Optimum], clock: Clock) -> None:
        searches = self._searches(problem, found)
        beside, gave_up = [], False
        for stage in strategy(
            _size(searches.problem, clock, found.best is None and self._least_overload is not None),
            self.options,
            core_count(),
        ):
            wanted = {
                "": True,
                "nothing_found": found.best is None,
                "something_found": found.best is not None,
                "last_gave_up": gave_up,
            }[stage.only_if]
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
        enumeration, milp = (
            (enumerate_reconfigurations, prove_by_node_breaker)
            if problem.rules.reconfigures
            else (enumerate_topologies, prove)
        )
        match stage.method:
            case "relaxation":
                relax(with_free_taps(problem), found, clock)
            case "search":
                searches.run(stage, clock)
            case "greedy":
                searches.greedy(clock)
            case "enumeration":
                enumeration(problem, found, clock, self.solvers)
            case "overloads":
                enumerate_overloads(problem, found, clock, self.solvers, stage.threads)
            case "repair":
                searches.repair(clock)
            case "covers" if found.best is not None:
                CoverTree(problem, found, clock, self.solvers).prove()
            case "milp":
                milp(problem, found, clock, self.solvers, stage.gap, stage.threads)
            case "milp_and_search":
                share, rest = clock.part(), replace(stage, threads=stage.threads - 1)
                search = in_thread(searches.run, rest, share) if rest.threads else None
                try:
                    milp(problem, found, clock, self.solvers, stage.gap)
                finally:
                    share.stop()
                if search is not None:
                    search.result()

    def _finish(self, found: Incumbents[Optimum] | None = None) -> Optimum:
        problem, solvers, found = self.problem, self.solvers, found or self.found
        if found.best is None and found.bound == math.inf:
            raise InfeasibleError(likely_cause(problem, solvers, self._least_overload))
        if (optimum := finish(problem, found, self.opf, self.clock, solvers)) is None:
            hint = (
                f" {why_infeasible_unswitched(problem, solvers, self._least_overload)}"
                if self.base is None
                else ""
            )
            raise NoSolutionError(
                f"The run stopped before it found a feasible topology or proved that none exists.{hint} "
                "Raise time_limit, or make fewer branches switchable."
            )
        return optimum

    def _within(self, budget: int) -> tuple[Problem, Incumbents[Optimum]]:
        """The problem with a smaller budget, and the best topology known for it."""
        part = replace(self.problem, rules=replace(self.problem.rules, budget=budget))
        found = self.solvers.incumbents(part, self.clock, self.found)
        known = [candidate for count, candidate in self.found.by_count.items() if count <= budget]
        if (best := min(known, key=lambda candidate: candidate.objective, default=None)) is not None:
            with contextlib.suppress(UnsolvedError):
                found.offer(self.opf.dispatch(best.topology, integers=best.integers))
        return part, found

    def _trace_frontier(self, clock: Clock) -> None:
        problem, best = self.problem, self.found.best
        if best is None or (
            problem.rules.topology_count() <= FEW_TOPOLOGIES and not problem.rules.reconfigures
        ):
            return
        Searches(problem, self.found, self.opf, self.solvers, bool).trace_frontier(clock)
        if problem.dispatch.flow.size <= FRONTIER_FLOWS and not len(problem.dispatch.integers):
            for budget in range(action_count(best.topology) - 1, 0, -1):
                part = replace(problem, rules=replace(problem.rules, budget=budget))
                if part.rules.topology_count() <= FRONTIER_TOPOLOGIES:
                    found = self.solvers.incumbents(part, self.clock, self.found)
                    if not part.rules.reconfigures:
                        # It goes from few actions to many, so it settles the smaller budgets too.
                        enumerate_topologies(part, found, clock, self.solvers)
                        return
                    enumerate_reconfigurations(part, found, clock, self.solvers)

    def _enough(self) -> tuple[int, float]:
        """The fewest actions known that keep the share of the savings, and the cost that does."""
        by_count = dict(self.found.by_count)
        least = min((known.cost for known in by_count.values()), default=self.base_cost)
        cost = (
            least
            + (1 - (self.options.keep_savings or 0)) * max(self.base_cost - least, 0.0)
            + self.found.noise
        )
        return min((count for count, known in by_count.items() if known.cost <= cost), default=0), cost

    def _fewer_actions(self) -> None:
        """Asks for one action fewer until that fails, then makes the most of those that are needed."""
        clock, (count, cost) = self.searching.part(FEWER_SHARE), self._enough()
        while count > 1 and not clock.expired:
            part, found = self._within(count - 1)
            found.goal = cost + self.options.switching_cost * (count - 1)
            self._run_stages(part, found, clock)
            if self._enough()[0] >= count:
                break
            self._searches(*self._within(count - 1)).trace_frontier(clock.part(0.1))
            count, cost = self._enough()
        if (count := self._enough()[0]) and not self.searching.expired:
            self._run_stages(*self._within(count), self.searching)

    def _keeping_savings(self) -> Incumbents[Optimum] | None:
        found = self._within(self._enough()[0])[1]
        return None if found.best is None else found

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


def _size(problem: Problem, clock: Clock, insecure: bool) -> Size:
    rules, integers = problem.rules, len(problem.dispatch.integers)
    return Size(
        flows=problem.dispatch.flow.size,
        topologies=rules.topology_count(),
        binaries=rules.binary_count + integers,
        spare_actions=rules.spare_actions,
        has_integers=integers > 0,
        per_snapshot=len(rules.free) > 1,
        suits_covers=suits_covers(problem),
        fixed_dispatch=problem.dispatch_is_fixed,
        splits=rules.most_splits > 0,
        taps=rules.has_taps,
        reconfigurations=sum(rules.reconfiguration_counts()),
        insecure=insecure,
        endless=clock.is_endless,
    )
