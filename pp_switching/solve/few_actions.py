"""The same problem with smaller budgets: the frontier, and the fewest actions for `keep_savings`."""

import contextlib
from dataclasses import dataclass, replace

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.topology import action_count
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.problem import Problem
from pp_switching.opf.optimum import Optimum
from pp_switching.proof.milp import enumerate_reconfigurations, enumerate_topologies
from pp_switching.solve.searches import Searches
from pp_switching.solve.stages import Stages
from pp_switching.solve.strategy import (
    FEW_TOPOLOGIES,
    FEWER_SHARE,
    FRONTIER_FLOWS,
    FRONTIER_TOPOLOGIES,
    LEAN_SHARE,
    RESTART_SHARE,
)


@dataclass(frozen=True, eq=False)
class FewActions:
    problem: Problem
    found: Incumbents[Optimum]
    stages: Stages
    base_cost: float

    def _within(self, budget: int) -> tuple[Problem, Incumbents[Optimum]]:
        """The problem with a smaller budget, and the best topology known for it."""
        return self._start_with(
            budget, replace(self.problem, rules=replace(self.problem.rules, budget=budget))
        )

    def _start_with(self, actions: int, part: Problem) -> tuple[Problem, Incumbents[Optimum]]:
        """The problem, and as its start the best topology known with at most so many actions."""
        found = self.stages.solvers.incumbents(part, self.stages.clock, self.found)
        known = [candidate for count, candidate in self.found.by_count.items() if count <= actions]
        if (best := min(known, key=lambda candidate: candidate.objective, default=None)) is not None:
            with contextlib.suppress(UnsolvedError):
                found.offer(self.stages.opf.dispatch(best.topology, integers=best.integers))
        return part, found

    def trace_frontier(self, clock: Clock) -> None:
        problem, best = self.problem, self.found.best
        all_were_tried = problem.rules.topology_count() <= FEW_TOPOLOGIES and not problem.rules.reconfigures
        if best is None or all_were_tried:
            return
        Searches(problem, self.found, self.stages.opf, self.stages.solvers).trace_frontier(clock)
        if problem.dispatch.flow.size <= FRONTIER_FLOWS and not len(problem.dispatch.integers):
            for budget in range(action_count(best.topology) - 1, 0, -1):
                part = replace(problem, rules=replace(problem.rules, budget=budget))
                if part.rules.topology_count() <= FRONTIER_TOPOLOGIES:
                    found = self.stages.solvers.incumbents(part, self.stages.clock, self.found)
                    if not part.rules.reconfigures:
                        # It goes from few actions to many, so it settles the smaller budgets too.
                        enumerate_topologies(part, found, clock, self.stages.solvers)
                        return
                    enumerate_reconfigurations(part, found, clock, self.stages.solvers)

    def _enough(self) -> tuple[int, float]:
        """The fewest actions known that keep the share of the savings, and the cost that does."""
        by_count = dict(self.found.by_count)
        least = min((known.cost for known in by_count.values()), default=self.base_cost)
        given_up = 1 - (self.stages.solvers.options.keep_savings or 0)
        cost = least + given_up * max(self.base_cost - least, 0.0) + self.found.noise
        return min((count for count, known in by_count.items() if known.cost <= cost), default=0), cost

    def reduce(self) -> None:
        """Looks for the fewest actions that keep the share, then makes the most of those that are needed."""
        searching = self.stages.searching
        if not self.found.within(self.stages.solvers.options.mip_gap):
            # The share is of the best found, a local optimum that a search from fewer actions often beats.
            self._ask_for_fewer(searching.part(LEAN_SHARE))
            if count := self._enough()[0]:
                self.stages.run(*self._start_with(count, self.problem), searching.part(RESTART_SHARE))
                self.trace_frontier(searching.part(0.1))
        self._ask_for_fewer(searching.part(FEWER_SHARE))
        if (count := self._enough()[0]) and not searching.expired:
            self.stages.run(*self._within(count), searching)

    def _ask_for_fewer(self, clock: Clock) -> None:
        """One action fewer at a time, until that fails."""
        count, cost = self._enough()
        while count > 1 and not clock.expired:
            part, found = self._within(count - 1)
            found.goal = cost + self.stages.solvers.options.switching_cost * (count - 1)
            self.stages.run(part, found, clock)
            if self._enough()[0] >= count:
                break
            self.stages.searches(*self._within(count - 1)).trace_frontier(clock.part(0.1))
            count, cost = self._enough()

    def keeping_savings(self) -> Incumbents[Optimum] | None:
        found = self._within(self._enough()[0])[1]
        return None if found.best is None else found
