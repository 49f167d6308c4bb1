"""Runs the stages that `strategy` lists, on a problem or on a part of it."""

from dataclasses import replace

from pp_switching.core.clock import Clock
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.reconfigured import with_free_taps
from pp_switching.proof.covers import CoverTree, suits_covers
from pp_switching.proof.milp import (
    enumerate_reconfigurations,
    enumerate_topologies,
    prove,
    prove_by_node_breaker,
)
from pp_switching.proof.one_action import prove_one_action, suits_one_action
from pp_switching.proof.overload import enumerate_overloads
from pp_switching.proof.relaxation import relax, relax_cuts, relax_regionally
from pp_switching.runtime.threads import core_count, in_thread
from pp_switching.solve.searches import Searches
from pp_switching.solve.strategy import (
    Size,
    Stage,
    strategy,
)


def run_stages(searches: Searches, clock: Clock, searching: Clock, insecure: bool) -> None:
    """`searching` is what Ctrl-C stops. An `insecure` grid has no topology yet that survives its outages."""
    found = searches.found
    beside, gave_up = [], False
    for stage in strategy(
        _size(searches.problem, clock, insecure),
        searches.solvers.options,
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
            _run_one(stage, searches, share)
        else:
            beside.append((stage, share, in_thread(_run_one, stage, searches, share)))
        gave_up = not share.expired
    for stage, share, running in () if searching.was_stopped else beside:
        if stage.method != "relaxation":
            share.stop()
        running.result()


def _run_one(stage: Stage, searches: Searches, clock: Clock) -> None:
    problem, found, solvers = searches.problem, searches.found, searches.solvers
    enumeration, milp = (
        (enumerate_reconfigurations, prove_by_node_breaker)
        if problem.rules.reconfigures
        else (enumerate_topologies, prove)
    )
    match stage.method:
        case "relaxation":
            relax(with_free_taps(problem), found, clock)
        case "cuts":
            relax_cuts(problem, found, searches.opf, clock)
        case "one_action":
            prove_one_action(problem, found, clock, solvers)
        case "regional":
            relax_regionally(problem, found, clock, solvers, stage.gap)
        case "search":
            searches.run(stage, clock)
        case "greedy":
            searches.greedy(clock)
        case "pairs":
            searches.pairs(clock)
        case "enumeration":
            enumeration(problem, found, clock, solvers)
        case "overloads":
            enumerate_overloads(problem, found, clock, solvers, stage.threads)
        case "repair":
            searches.repair(clock)
        case "covers" if found.best is not None:
            CoverTree(problem, found, clock, solvers).prove(stage.threads)
        case "milp":
            milp(problem, found, clock, solvers, stage.gap, stage.threads)
        case "milp_and_search":
            share, rest = clock.part(), replace(stage, threads=stage.threads - 1)
            search = in_thread(searches.run, rest, share) if rest.threads else None
            try:
                milp(problem, found, clock, solvers, stage.gap)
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
        suits_one_action=suits_one_action(problem),
        outages=problem.contingencies is not None,
        severing=bool(problem.connectivity.severing),
        splits=rules.most_splits > 0,
        taps=rules.has_taps,
        reconfigurations=sum(rules.reconfiguration_counts()),
        insecure=insecure,
        endless=clock.is_endless,
    )
