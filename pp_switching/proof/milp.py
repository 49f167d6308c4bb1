"""The proof: the MILP with valid big-Ms, given more rows until its answer survives the true LP."""

import contextlib
import itertools
import math
from collections.abc import Iterator

import numpy as np

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.incumbents import Incumbents
from pp_switching.formulation import cuts
from pp_switching.formulation.big_m import derive_reach, unbounded_branches
from pp_switching.formulation.kirchhoff import Reach
from pp_switching.formulation.milp import Tangents, switching_program
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.formulation.security import with_outage
from pp_switching.opf.dc import NO_LIMITS, NO_OUTAGE, Evaluator, Point, outage_overloads
from pp_switching.opf.effort import Effort
from pp_switching.opf.lp import UnsolvedError
from pp_switching.proof.solvers import Request, solve_milp
from pp_switching.proof.tighten import tightened
from pp_switching.runtime.clock import Clock

_OUTAGES_PER_ROUND = 3
_WORTH_TIGHTENING = 30  # binaries


def prove(
    problem: Problem, found: Incumbents, clock: Clock, effort: Effort, gap: float, threads: int = 1
) -> None:
    """Improves `found` and its bound until they are within `gap` or the clock runs out."""
    with contextlib.suppress(UnsolvedError):
        proof = _Proof(problem, found, clock, effort, gap)
        if proof.has_big_m:
            proof.run(threads)
        else:
            enumerate_topologies(problem, found, clock, effort)


def dispatch(
    problem: Problem, topology: Flags, clock: Clock, effort: Effort, evaluator: Evaluator
) -> Incumbents:
    """The best dispatch of one topology, its own integers included, whether or not the rules allow it."""
    fixed = problem.only(topology)
    found = Incumbents(fixed, clock)
    if len(problem.integers):
        prove(fixed, found, clock, effort, min(problem.options.mip_gap / 10, 1e-6))
        return found
    point = evaluator.evaluate(topology, clock)
    if point is not None:
        found.offer(point)
    found.raise_bound(found.objective)
    return found


def _topologies(problem: Problem) -> Iterator[Flags]:
    places = np.flatnonzero(problem.free)
    for size in range(min(problem.spare_actions * problem.scope.group_count, len(places)) + 1):
        for flipped in itertools.combinations(places.tolist(), size):
            topology = problem.nearest_allowed.copy()
            topology.flat[list(flipped)] ^= True
            yield topology


def enumerate_topologies(problem: Problem, found: Incumbents, clock: Clock, effort: Effort) -> None:
    """The proof for few topologies, and the only one where no big-M is valid."""
    evaluator, bound = effort.evaluator(problem), math.inf
    with contextlib.suppress(UnsolvedError):
        for topology in _topologies(problem):
            if clock.expired or found.within(0.0):
                return
            if not problem.allows(topology):
                continue
            cutoff = found.objective + found.noise - problem.charge(topology)
            point = evaluator.evaluate(topology, clock, cutoff=cutoff)
            if point is not None and len(problem.integers):
                committed = dispatch(problem, topology, clock, effort, evaluator)
                point, bound = committed.best_point, min(bound, committed.bound)
            if point is not None:
                found.offer(point)
        found.raise_bound(min(bound, found.objective))


class _Proof:
    def __init__(self, problem: Problem, found: Incumbents, clock: Clock, effort: Effort, gap: float) -> None:
        self.problem, self.found, self.clock, self.effort, self.gap = problem, found, clock, effort, gap
        self.evaluator = effort.evaluator(problem)
        self.incumbent = found.best_point
        angles = None if self.incumbent is None else self.incumbent.angle.mean(axis=0)
        share = clock.part(0.2)
        self.reach = derive_reach(problem, angles=angles, in_a_hurry=lambda: share.seconds_left <= 0)
        self.outage_reach = self.reach
        if problem.scope.security is not None:
            self.outage_reach = derive_reach(
                problem, angles=angles, after_outage=True, in_a_hurry=lambda: share.seconds_left <= 0
            )
        self.has_big_m = not any(
            len(unbounded_branches(problem, reach)) for reach in (self.reach, self.outage_reach)
        )
        self.outages: set[tuple[int, int]] = set()
        self.excluded_bound = math.inf

    def _cutoff(self) -> float:
        return self.found.objective + 100 * self.found.noise

    def _tightened_reach(self) -> Reach:
        """Without a budget the relaxation can drive every flow to its limit, so there is nothing to gain."""
        problem = self.problem
        if self.incumbent is None or problem.budget is None or problem.free.sum() <= _WORTH_TIGHTENING:
            return self.reach
        return tightened(problem, self.reach, self.incumbent, self._cutoff(), self.clock.part(0.1))

    def run(self, threads: int) -> None:
        problem, found = self.problem, self.found
        program = switching_program(problem, self._tightened_reach())
        self.tangents = Tangents(program)
        program = self.tangents.linearised(program, None if self.incumbent is None else self.incumbent.values)
        self.program = program.with_rows(*cuts.connectivity_rows(problem), cuts.ordered_parallels(problem))
        if self.incumbent is not None:
            self._add_outages(_binding(self.incumbent))
        while not (self.clock.expired or found.within(self.gap)):
            start = None
            if (best := found.best) is not None:
                values = np.append(problem.decision_values(best.topology), best.integers)
                start = np.append(problem.decisions, problem.integers), values
            # A slightly smaller gap leaves room for the difference between the MILP and the true LP.
            request = Request(self.program, 0.95 * self.gap, self._cutoff(), start, threads, self._take_bound)
            answer = solve_milp(request, problem.options, self.clock)
            self.effort.nodes += answer.nodes
            self.effort.milp_iterations += answer.iterations
            self.effort.milp_size = self.program.column_count, self.program.row_count
            self._take_bound(answer.bound)
            points = [self._verify(solution) for solution in answer.solutions]
            if not (answer.finished and points and math.isfinite(answer.bound)) or found.within(self.gap):
                return
            if not self._refine(answer.solutions[-1], points[-1]):
                return

    def _take_bound(self, bound: float) -> bool:
        self.found.raise_bound(min(bound, self.excluded_bound))
        return self.found.within(0.95 * self.gap)

    def _topology(self, solution: Floats) -> Flags:
        return np.where(
            self.problem.status >= 0, pick(solution, self.problem.status) > 0.5, self.problem.unswitched
        )

    def _verify(self, solution: Floats) -> Point | None:
        problem = self.problem
        topology = cuts.reconnected(problem, self._topology(solution))
        if not problem.holds_together(topology):
            return None
        # Past the deadline too: a solution that is in hand should not be lost for want of one LP.
        point = self.evaluator.evaluate(topology, integers=solution[problem.integers].round())
        if point is not None:
            self.found.offer(point)
        return point

    def _add_outages(self, limits: Ints) -> bool:
        new = [
            pair for pair in dict.fromkeys(map(tuple, limits[:, [0, 2]].tolist())) if pair not in self.outages
        ]
        for snapshot, outage in new[: _OUTAGES_PER_ROUND * len(self.problem.flow)]:
            self.outages.add((snapshot, outage))
            self.program = with_outage(self.program, self.problem, self.outage_reach, snapshot, outage)
        return bool(new)

    def _refine(self, solution: Floats, point: Point | None) -> bool:
        """Adds rows that cut off a solution which was too good to be true."""
        problem, topology = self.problem, self._topology(solution)
        if (
            broken := cuts.violated_connectivity(problem, topology)
            if not problem.holds_together(topology)
            else []
        ):
            self.program = self.program.with_rows(*broken)
            return True
        if problem.scope.security is not None and problem.holds_together(topology):
            flow = pick(solution, problem.flow, 0.0)
            overloaded = outage_overloads(problem, self.evaluator.factors(topology), flow, NO_LIMITS)
            if self._add_outages(
                overloaded if point is None else np.concatenate([_binding(point), overloaded])
            ):
                return True
        if self.tangents.shortfall(solution) > max(
            0.02 * self.gap * abs(self.found.objective), 5 * self.found.noise
        ) or (self.found.best is None and self.tangents.shortfall(solution) > 1e-6):
            exact = [] if point is None else self.tangents.at(point.values)
            self.program = self.program.with_rows(*self.tangents.at(solution), *exact)
            return True
        # What is left is the solver's tolerance times a big-M: settle this topology alone and exclude it.
        if not problem.free.any():
            return False
        if problem.allows(topology):
            alone = dispatch(problem, topology, self.clock, self.effort, self.evaluator)
            if alone.best_point is not None:
                self.found.offer(alone.best_point)
            self.excluded_bound = min(self.excluded_bound, alone.bound)
        self.program = self.program.with_rows(cuts.other_than(problem, topology))
        return True


def _binding(point: Point) -> Ints:
    """The outage limits with a price, the dearest first."""
    order = np.argsort(-np.abs(point.limit_duals), kind="stable")
    return point.limits[order[(point.limit_duals[order] != 0) & (point.limits[order, 2] != NO_OUTAGE)]]
