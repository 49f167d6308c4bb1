"""The proofs by enumeration, and by the MILP, which gets more rows until its answer survives the true LP."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import highspy
import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.core.topology import Action, Topology
from pp_switching.errors import UnsolvedError
from pp_switching.formulation import cuts
from pp_switching.formulation.big_m import BigM, derive_big_m, unbounded_branches
from pp_switching.formulation.equations import define_outage
from pp_switching.formulation.milp import Tangents, switching_program
from pp_switching.formulation.node_breaker import NodeBreaker
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Rows, pick
from pp_switching.formulation.rules import Rules
from pp_switching.network.stations import MOST_LISTED_BAYS, setting_of
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.lp import Status, cost_scale, pass_program, quiet_highs
from pp_switching.opf.monitoring import NONE_MONITORED, outage_overloads
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.milp_solver import Request, solve_milp

_OUTAGES_PER_ROUND = 3
_WORTH_TIGHTENING = 30  # binaries


def prove(
    problem: Problem, found: Incumbents[Optimum], clock: Clock, solvers: Solvers, gap: float, threads: int = 1
) -> None:
    """Improves `found` and its bound until they are within `gap` or the clock runs out."""
    with contextlib.suppress(UnsolvedError):
        proof = Proof(problem, found, clock, solvers, gap)
        if proof.has_big_m:
            proof.run(threads)
        else:
            enumerate_topologies(problem, found, clock, solvers)


def best_dispatch(topology: Topology, clock: Clock, solvers: Solvers, opf: DcOpf) -> Incumbents[Optimum]:
    """The best dispatch of one topology, its own integers included, whether or not the rules allow it."""
    opf = opf.for_topology(topology)
    problem, statuses = opf.problem, opf.problem.rules.decisions.statuses(topology)
    fixed = problem.only(statuses)
    found = solvers.incumbents(fixed, clock)
    if len(problem.dispatch.integers):
        prove(fixed, found, clock, solvers, min(solvers.options.mip_gap / 10, 1e-6))
        return found
    found.offer(opf.solve(statuses, clock))
    found.raise_bound(found.objective)
    return found


def enumerate_topologies(
    problem: Problem,
    found: Incumbents[Optimum],
    clock: Clock,
    solvers: Solvers,
    opf: DcOpf | None = None,
    to_beat: Callable[[], float] = lambda: math.inf,
) -> None:
    """The proof for few topologies, and the only one where no big-M is valid."""
    opf, bound = opf or solvers.opf(problem), math.inf
    with contextlib.suppress(UnsolvedError):
        for statuses in problem.rules.all_statuses():
            if clock.expired or found.within(0.0):
                return
            if not problem.allows(statuses):
                continue
            cutoff = min(found.objective, to_beat()) + found.noise - problem.rules.decisions.charge(statuses)
            optimum = opf.solve(statuses, clock, cutoff=cutoff)
            if optimum is not None and len(problem.dispatch.integers):
                committed = best_dispatch(optimum.topology, clock, solvers, opf)
                optimum, bound = committed.best, min(bound, committed.bound)
            found.offer(optimum)
        found.raise_bound(min(bound, found.objective, to_beat()))


class Proof:
    def __init__(
        self, problem: Problem, found: Incumbents[Optimum], clock: Clock, solvers: Solvers, gap: float
    ) -> None:
        self.problem, self.found, self.clock, self.solvers, self.gap = problem, found, clock, solvers, gap
        self.opf = solvers.opf(problem)
        self.incumbent = found.best
        angles = None if self.incumbent is None else self.incumbent.angle.mean(axis=0)
        share = clock.part(0.2)
        self.big_m = derive_big_m(problem, angles=angles, in_a_hurry=lambda: share.seconds_left <= 0)
        self.outage_big_m = self.big_m
        if problem.contingencies is not None:
            self.outage_big_m = derive_big_m(
                problem, angles=angles, after_outage=True, in_a_hurry=lambda: share.seconds_left <= 0
            )
        self.has_big_m = not any(
            len(unbounded_branches(problem, big_m)) for big_m in (self.big_m, self.outage_big_m)
        )
        self.outages: set[tuple[int, int]] = set()
        self.excluded_bound = math.inf

    def _cutoff(self) -> float:
        return self.found.objective + 100 * self.found.noise

    def _tightened_big_m(self) -> BigM:
        """Without a budget the relaxation can drive every flow to its limit, so there is nothing to gain."""
        problem = self.problem
        if (
            self.incumbent is None
            or problem.rules.budget is None
            or problem.rules.free.sum() <= _WORTH_TIGHTENING
        ):
            return self.big_m
        return tightened(problem, self.big_m, self.incumbent, self._cutoff(), self.clock.part(0.1))

    def run(self, threads: int) -> None:
        problem, found = self.problem, self.found
        program = switching_program(problem, self._tightened_big_m())
        self.tangents = Tangents(program)
        program = self.tangents.linearised(program, None if self.incumbent is None else self.incumbent.values)
        self.program = program.with_rows(*cuts.connectivity_rows(problem), cuts.ordered_parallels(problem))
        if self.incumbent is not None:
            self._add_outages(binding_outages(self.incumbent))
        while not (self.clock.expired or found.within(self.gap)):
            start = None
            if (best := found.best) is not None:
                values = np.append(problem.rules.decisions.values(best.statuses), best.integers)
                start = np.append(problem.dispatch.decisions, problem.dispatch.integers), values
            # A slightly smaller gap leaves room for the difference between the MILP and the true LP.
            request = Request(self.program, 0.95 * self.gap, self._cutoff(), start, threads, self._take_bound)
            answer = solve_milp(request, self.solvers.options, self.clock)
            self.solvers.nodes += answer.nodes
            self.solvers.milp_iterations += answer.iterations
            self.solvers.milp_size = self.program.column_count, self.program.row_count
            self._take_bound(answer.bound)
            optima = [self._dispatch(solution) for solution in answer.solutions]
            if not (answer.finished and optima and math.isfinite(answer.bound)) or found.within(self.gap):
                return
            if not self._refine(answer.solutions[-1], optima[-1]):
                return

    def _take_bound(self, bound: float) -> bool:
        self.found.raise_bound(min(bound, self.excluded_bound))
        return self.found.within(0.95 * self.gap)

    def _statuses(self, solution: Floats) -> Flags:
        decisions = self.problem.rules.decisions
        return np.where(decisions.status >= 0, pick(solution, decisions.status) > 0.5, decisions.unswitched)

    def _dispatch(self, solution: Floats) -> Optimum | None:
        problem = self.problem
        statuses = problem.connectivity.reconnected(self._statuses(solution), problem.rules.may_close)
        if not problem.connectivity.holds_together(statuses):
            return None
        # Past the deadline too: a solution that is in hand should not be lost for want of one LP.
        optimum = self.opf.solve(statuses, integers=solution[problem.dispatch.integers].round())
        self.found.offer(optimum)
        return optimum

    def _add_outages(self, monitored: Ints) -> bool:
        new = [
            pair
            for pair in dict.fromkeys(map(tuple, monitored[:, [0, 2]].tolist()))
            if pair not in self.outages and is_modelled(self.problem, pair[1])
        ]
        for snapshot, outage in new[: _OUTAGES_PER_ROUND * len(self.problem.dispatch.flow)]:
            self.outages.add((snapshot, outage))
            self.program = define_outage(self.program, self.problem, self.outage_big_m, snapshot, outage)
        return bool(new)

    def _refine(self, solution: Floats, optimum: Optimum | None) -> bool:
        """Adds rows that cut off a solution which was too good to be true."""
        problem, statuses = self.problem, self._statuses(solution)
        if not problem.connectivity.holds_together(statuses):
            if broken := cuts.violated_connectivity(problem, statuses):
                self.program = self.program.with_rows(*broken)
                return True
        elif problem.contingencies is not None:
            flow = pick(solution, problem.dispatch.flow, 0.0)
            overloaded = outage_overloads(problem, self.opf.factors(statuses), flow, solution, NONE_MONITORED)
            if self._add_outages(
                overloaded if optimum is None else np.concatenate([binding_outages(optimum), overloaded])
            ):
                return True
        if self.tangents.shortfall(solution) > max(
            0.02 * self.gap * abs(self.found.objective), 5 * self.found.noise
        ) or (self.found.best is None and self.tangents.shortfall(solution) > 1e-6):
            exact = [] if optimum is None else self.tangents.at(optimum.values)
            self.program = self.program.with_rows(*self.tangents.at(solution), *exact)
            return True
        # What is left is the solver's tolerance times a big-M: settle this topology alone and exclude it.
        if not problem.rules.free.any():
            return False
        if problem.allows(statuses):
            alone = best_dispatch(
                problem.rules.decisions.topology(statuses), self.clock, self.solvers, self.opf
            )
            self.found.offer(alone.best)
            self.excluded_bound = min(self.excluded_bound, alone.bound)
        self.program = self.program.with_rows(cuts.other_than(problem.rules, statuses))
        return True


def is_modelled(problem: Problem, contingency: int) -> bool:
    """The MILP leaves out a contingency of which a closing changes what it cuts off, and stays a bound."""
    return problem.contingencies is not None and not problem.contingencies.resupplied[[contingency]].nnz


def binding_outages(optimum: Optimum) -> Ints:
    """The outage limits with a price, the dearest first."""
    order = np.argsort(-np.abs(optimum.monitored_duals), kind="stable")
    return optimum.monitored[
        order[(optimum.monitored_duals[order] != 0) & (optimum.monitored[order, 2] != NO_OUTAGE)]
    ]


_MARGIN = 1e-4  # MW, and relative: leaves the solver's tolerances out of the proof


def tightened(problem: Problem, big_m: BigM, incumbent: Optimum, cutoff: float, clock: Clock) -> BigM:
    """Minimises and maximises each closed branch's flow over the MILP's relaxation, with the cost capped."""
    program = switching_program(problem, big_m).with_rows(*cuts.connectivity_rows(problem))
    program = Tangents(program).linearised(program, incumbent.values)
    priced, scale = np.flatnonzero(program.cost), cost_scale(program)
    ceiling = np.array([(cutoff - program.offset) * scale])
    program = program.with_rows(
        Rows(priced[None], program.cost[priced][None] * scale, np.array([-np.inf]), ceiling)
    )
    highs = quiet_highs(
        simplex_strategy=int(highspy.simplex_constants.kSimplexStrategyPrimal), presolve="off"
    )
    pass_program(
        highs, replace(program, offset=0.0, cost=0 * program.cost, integer=program.integer & False), 1.0
    )

    flow, group = big_m.flow.copy(), problem.connectivity.group
    status, free = problem.rules.decisions.status[group], problem.rules.free[group]
    pending = np.tile(problem.grid.present & problem.rules.may_close[group], (2, 1, 1))
    solving = clock.part(0.8)
    for side, snapshot, branch in np.argwhere(pending).tolist():
        if solving.expired:
            break
        if not pending[side, snapshot, branch]:
            continue
        column, sign, switch = (
            int(problem.dispatch.flow[snapshot, branch]),
            1 - 2 * side,
            int(status[snapshot, branch]),
        )
        highs.changeColCost(column, sign)
        if free[snapshot, branch]:
            highs.changeColBounds(switch, 1.0, 1.0)
        highs.setOptionValue("time_limit", highs.getRunTime() + clock.seconds_left)
        highs.run()
        clock.count()
        if highs.getModelStatus() == Status.kOptimal:
            values: Floats = np.array(highs.getSolution().col_value)
            extreme = values[column] - sign * _MARGIN * (1 + 0.01 * abs(values[column]))
            flow[side, snapshot, branch] = sign * max(sign * extreme, sign * flow[side, snapshot, branch])
            # A flow that sits at its limit here cannot be narrowed on that side.
            pending &= np.abs(values[problem.dispatch.flow] - big_m.flow) > _MARGIN
        highs.changeColCost(column, 0.0)
        if free[snapshot, branch]:
            highs.changeColBounds(switch, 0.0, 1.0)
    narrower = derive_big_m(
        problem, flow, incumbent.angle.mean(axis=0), in_a_hurry=lambda: clock.seconds_left <= 0
    )
    angle = np.maximum(narrower.angle[0], big_m.angle[0]), np.minimum(narrower.angle[1], big_m.angle[1])
    return BigM(narrower.flow, np.array(angle))


def prove_by_node_breaker(
    problem: Problem, found: Incumbents[Optimum], clock: Clock, solvers: Solvers, gap: float, threads: int = 1
) -> None:
    model, opf = NodeBreaker(problem), solvers.opf(problem)
    in_model = solvers.incumbents(model.problem, clock)
    in_model.raise_bound(found.bound)
    with contextlib.suppress(UnsolvedError):
        if (best := found.best) is not None:
            statuses, integers = model.state_of(best.topology, best.integers)
            in_model.offer(solvers.opf(model.problem).solve(statuses, integers=integers))
        if not (proof := Proof(model.problem, in_model, clock, solvers, gap)).has_big_m:
            enumerate_reconfigurations(problem, found, clock, solvers)
            return
        proof.run(threads)
    with contextlib.suppress(UnsolvedError):
        if (
            in_model.best is not None
            and (topology := model.topology_of(in_model.best.statuses, in_model.best.values)) is not None
        ):
            found.offer(
                opf.dispatch(topology, integers=in_model.best.values[problem.dispatch.integers].round())
            )
    found.raise_bound(in_model.bound)


def enumerate_reconfigurations(
    problem: Problem, found: Incumbents[Optimum], clock: Clock, solvers: Solvers
) -> None:
    """Each way to split and to set the taps, with all the openings and closings that are left."""
    if any(station.free_bays > MOST_LISTED_BAYS for station in problem.rules.stations):
        return
    opf, bound = solvers.opf(problem), math.inf
    for topology in reconfigurations(problem.rules):
        if clock.expired or found.within(0.0):
            return
        split = opf.for_topology(topology)
        if split.problem.connectivity.holds_together(split.problem.rules.may_close):
            part = solvers.incumbents(split.problem, clock, found)
            enumerate_topologies(split.problem, part, clock, solvers, split, lambda: found.objective)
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
