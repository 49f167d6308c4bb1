"""The proofs where stations may be split or taps set: enumeration, and the MILP of a node-breaker model."""

import contextlib
import itertools
import math
from collections.abc import Iterator

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.topology import Action, Topology
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.node_breaker import NodeBreaker
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.rules import Rules
from pp_switching.network.stations import MOST_LISTED_BAYS, setting_of
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.milp import Proof, enumerate_topologies


def prove_by_node_breaker(
    problem: Problem, found: Incumbents[Optimum], clock: Clock, solvers: Solvers, gap: float, threads: int = 1
) -> None:
    model, opf = NodeBreaker(problem), solvers.opf(problem)
    own = solvers.incumbents(model.problem, clock)
    own.raise_bound(found.bound)
    with contextlib.suppress(UnsolvedError):
        if (best := found.best) is not None:
            statuses, integers = model.state_of(best.topology, best.integers)
            own.offer(solvers.opf(model.problem).solve(statuses, integers=integers))
        if not (proof := Proof(model.problem, own, clock, solvers, gap)).has_big_m:
            enumerate_reconfigurations(problem, found, clock, solvers)
            return
        proof.run(threads)
    with contextlib.suppress(UnsolvedError):
        if (
            own.best is not None
            and (topology := model.topology_of(own.best.statuses, own.best.values)) is not None
        ):
            found.offer(opf.dispatch(topology, integers=own.best.values[problem.dispatch.integers].round()))
    found.raise_bound(own.bound)


def enumerate_reconfigurations(
    problem: Problem, found: Incumbents[Optimum], clock: Clock, solvers: Solvers
) -> None:
    """Each way to split and to set the taps, with all the openings and closings that are left."""
    if any(len(station.movable) > MOST_LISTED_BAYS for station in problem.rules.stations):
        return
    opf, bound = solvers.opf(problem), math.inf
    for topology in reconfigurations(problem.rules):
        if clock.expired or found.within(0.0):
            return
        own = opf.for_topology(topology)
        if own.problem.connectivity.holds_together(own.problem.rules.may_close):
            part = solvers.incumbents(own.problem, clock, found)
            enumerate_topologies(own.problem, part, clock, solvers, own, lambda: found.objective)
            bound = min(bound, part.bound)
    found.raise_bound(min(bound, found.objective))


def reconfigurations(rules: Rules) -> Iterator[Topology]:
    """Those with the fewest splits first."""
    taps = [
        [[], *([Action(position, "tap", setting=row)] for row in range(1, len(shifter.positions)))]
        for position, shifter in enumerate(rules.shifters)
    ]
    splits = [
        [[Action(position, "split", setting=setting_of(moved))] for moved in station.assignments]
        for position, station in enumerate(rules.stations if rules.most_splits else ())
    ]
    for count in range(min(rules.most_splits, rules.spare_actions) + 1):
        for chosen in itertools.combinations(splits, count):
            yield from (frozenset(itertools.chain(*parts)) for parts in itertools.product(*chosen, *taps))
