"""Runs the stages that `strategy` lists, on a problem or on a part of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.topology import Topology
from pp_switching.formulation import cuts
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.reconfigured import with_free_taps
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.covers import CoverTree, suits_covers
from pp_switching.proof.milp import (
    enumerate_reconfigurations,
    enumerate_topologies,
    prove,
    prove_by_node_breaker,
)
from pp_switching.proof.overload import enumerate_overloads, suits_split_scan
from pp_switching.proof.relaxation import relax, relax_regionally
from pp_switching.runtime.threads import core_count, in_thread
from pp_switching.solve.searches import Searches
from pp_switching.solve.strategy import (
    Size,
    Stage,
    strategy,
)


@dataclass(eq=False)
class Stages:
    """`clock` covers the whole call, and `searching` the part of it that can be cut short."""

    opf: DcOpf
    solvers: Solvers
    clock: Clock
    searching: Clock
    spare_seconds: Callable[[Topology], float]  # beyond those to dispatch a topology and to finish with it
    insecure: bool = False  # the unswitched grid cannot meet its limits after contingencies

    def searches(self, problem: Problem, found: Incumbents[Optimum]) -> Searches:
        return Searches(cuts.without_series_twins(problem), found, self.opf, self.solvers, self.spare_seconds)

    def run(self, problem: Problem, found: Incumbents[Optimum], clock: Clock) -> None:
        searches = self.searches(problem, found)
        beside, gave_up = [], False
        for stage in strategy(
            _size(searches.problem, clock, found.best is None and self.insecure),
            self.solvers.options,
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
                self._run_one(stage, searches, share)
            else:
                beside.append((stage, share, in_thread(self._run_one, stage, searches, share)))
            gave_up = not share.expired
        for stage, share, running in () if self.searching.was_stopped else beside:
            if stage.method != "relaxation":
                share.stop()
            running.result()

    def _run_one(self, stage: Stage, searches: Searches, clock: Clock) -> None:
        problem, found = searches.problem, searches.found
        enumeration, milp = (
            (enumerate_reconfigurations, prove_by_node_breaker)
            if problem.rules.reconfigures
            else (enumerate_topologies, prove)
        )
        match stage.method:
            case "relaxation":
                relax(with_free_taps(problem), found, clock)
            case "regional":
                relax_regionally(problem, found, clock, self.solvers, stage.gap)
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
        suits_split_scan=suits_split_scan(problem),
        splits=rules.most_splits > 0,
        taps=rules.has_taps,
        reconfigurations=sum(rules.reconfiguration_counts()),
        insecure=insecure,
        endless=clock.is_endless,
    )
