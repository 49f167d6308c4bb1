"""The AC OPF of one topology after another, over all snapshots and on several cores."""

import math
import threading
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Ints
from pp_switching.core.topology import RECONFIGURING, Topology, action_count, only
from pp_switching.formulation.ac_model import AcModel, Scale, Watched
from pp_switching.formulation.ac_snapshots import SplitGrid, ac_of, parts_of
from pp_switching.formulation.problem import Problem
from pp_switching.opf.ac.ipopt import Pool, Solver
from pp_switching.opf.ac.optimum import AcOptimum, AcSnapshot
from pp_switching.opf.ac.outages import ANY_VOLTAGE, Fault
from pp_switching.opf.ac.snapshot import SecureOpf, SnapshotOpf, first_limits, near_limits

FEW_OUTAGES = 60  # are all taken at once
_KEPT_GRIDS = 16


class AcOpf:
    def __init__(self, problem: Problem, pool: Pool, elastic: bool = False) -> None:
        self.problem, self.pool, self.elastic = problem, pool, elastic
        self.parts, self.scale = parts_of(problem), Scale.of(problem)
        self.solves = self.iterations = 0
        self.seconds_per_topology = 0.0  # of late
        self.seconds_per_scan = 0.0  # that all outages take beyond that
        self.has_bounds = False  # whether `lower_bound` is quicker than `dispatch`
        self.tolerated: list[set[Fault]] = [set() for _ in self.parts]
        """By snapshot, what may go wrong after a contingency, as it does in the unswitched grid."""
        self._lock = threading.Lock()
        self._watched: Watched | None = None
        self._split = lru_cache(_KEPT_GRIDS)(lambda taken: SplitGrid.of(self.problem, taken))

    def split(self, topology: Topology) -> SplitGrid:
        return self._split(only(topology, *RECONFIGURING))

    def tolerate(self, faults: Sequence[Iterable[Fault]] | None) -> None:
        """By snapshot. None stands for all."""
        every: list[Fault] = [*range(len(self.problem.contingencies or ())), ANY_VOLTAGE]
        for at, tolerated in enumerate(self.tolerated):
            tolerated.update(every if faults is None else faults[at])

    def accept(self, optimum: AcOptimum) -> None:
        """What goes wrong after a contingency there is no failure anywhere."""
        self.tolerate([one.scan.faults if one.scan else [] for one in optimum.snapshots])

    def elastic_twin(self) -> "AcOpf":
        return AcOpf(self.problem, self.pool, elastic=True)

    def adopted(self, topology: Topology, solution: AcSnapshot, columns: Ints) -> AcOptimum | None:
        """A snapshot's solution in a larger problem, of which this one has these `columns`."""
        assert solution.warm is not None
        warm = solution.warm.renumbered("dispatch", columns).renumbered("user", columns[:0])
        self._watched = near_limits(self.problem, 0, solution)
        solution = replace(solution, values=solution.values[columns], warm=warm)
        return self._optimum(topology, [solution], self._fixed_cost(topology))

    def lower_bound(self, topology: Topology, clock: Clock, near: AcOptimum | None, cutoff: float) -> float:
        """On the objective. Only where it `has_bounds`. It may stop short beyond `cutoff`."""
        return -math.inf

    def new_faults(self, optimum: AcOptimum) -> tuple[Ints, Ints]:
        """The contingencies that diverge, and the nodes that pass a voltage limit, only after switching."""
        faults: set[Fault] = set()
        for solution, tolerated in zip(optimum.snapshots, self.tolerated, strict=True):
            if solution.scan is not None and ANY_VOLTAGE not in tolerated:
                faults |= solution.scan.faults - tolerated
        diverged = [fault for fault in faults if isinstance(fault, int)]
        nodes = [fault[1] for fault in faults if isinstance(fault, tuple)]
        return np.unique(diverged).astype(int), np.unique(nodes).astype(int)

    def priced(self, optimum: AcOptimum) -> AcOptimum:
        """With its prices, which an OPF has already."""
        return optimum

    def dispatch(
        self,
        topologies: Sequence[Topology],
        clock: Clock,
        near: AcOptimum | None = None,
        cutoff: float = math.inf,
        lenient: bool = False,
    ) -> list[AcOptimum | None]:
        """None where no solution was found, or none with an objective below `cutoff`.

        A new `Fault` after a contingency is such a failure, unless `lenient`.
        """
        # One topology keeps the cores busy with its snapshots, and several do with themselves.
        every, watched = range(len(self.parts)), self._watched
        apart = len(topologies) == 1
        jobs = [
            (topology, part)
            for topology in topologies
            for part in ([[at] for at in every] if apart else [every])
        ]
        seen: list[Watched] = []
        fixed_cost = cache(self._fixed_cost)

        def solve(solver: Solver, job: tuple[Topology, Sequence[int]]) -> list[AcSnapshot]:
            topology, split, found = job[0], self.split(job[0]), []
            statuses = split.problem.rules.decisions.statuses(topology)
            ceiling = cutoff - fixed_cost(topology) if len(every) == 1 else math.inf
            for at in job[1]:
                start = None if near is None else near.snapshots[at]
                model = partial(
                    AcModel, split, self.parts[at], at, statuses, self.scale, elastic=self.elastic
                )
                limits = first_limits(self.problem, at) if watched is None or start is None else watched
                run = SnapshotOpf(model, solver, clock, start, limits, thorough=math.isinf(cutoff))
                if self.problem.contingencies is None or self.elastic:
                    solution = run.solve(ceiling)
                else:
                    solution = SecureOpf(run, self.tolerated[at], lenient).solve(ceiling)
                self._count(run.solves, run.iterations, clock)
                seen.extend([run.watched] * (watched is not None and start is not None))
                if solution is None:
                    break
                seen.append(near_limits(self.problem, at, solution))
                found.append(solution)
            return found

        started, parts = time.monotonic(), self.pool.map(solve, jobs)
        if topologies and clock.seconds_left > 0:
            seconds = (time.monotonic() - started) / len(topologies)
            self.seconds_per_topology += 0.25 * (seconds - self.seconds_per_topology)
        for limits in seen:
            self._watched = limits if self._watched is None else self._watched | limits
        if apart:
            parts = [[snapshot for part in parts for snapshot in part]]
        optima = [
            self._optimum(topology, part, fixed_cost(topology))
            for topology, part in zip(topologies, parts, strict=True)
        ]
        return [optimum if optimum and optimum.objective < cutoff else None for optimum in optima]

    def _fixed_cost(self, topology: Topology) -> float:
        """What the objective holds beyond the programs that Ipopt solves, with the charges."""
        decisions = self.split(topology).problem.rules.decisions
        if self.elastic:
            return 0.0
        program, statuses = self.problem.dispatch.program, decisions.statuses(topology)
        held = np.where(program.lower == program.upper, program.lower, 0.0)
        held[decisions.columns] = decisions.values(statuses)
        ac = ac_of(self.problem)
        least, most = ac.reactive_range
        fixed = np.where(least == most, least, 0.0)
        reactive = ac.reactive_cost[0] + fixed * (ac.reactive_cost[1] + ac.reactive_cost[2] * fixed)
        weighted = float(self.problem.grid.weights @ reactive.sum(axis=1))
        return program.objective(held) + weighted + decisions.charge(statuses)

    def _optimum(
        self, topology: Topology, snapshots: list[AcSnapshot], fixed_cost: float
    ) -> AcOptimum | None:
        if len(snapshots) < len(self.parts):
            return None
        split = self.split(topology)
        statuses = split.problem.rules.decisions.statuses(topology)
        charge = 0.0 if self.elastic else split.problem.rules.decisions.charge(statuses)
        cost = fixed_cost - charge + sum(solution.cost for solution in snapshots)
        return AcOptimum(
            topology, cost, charge, action_count(topology), np.zeros(0), statuses, split, snapshots
        )

    def _count(self, solves: int, iterations: int, clock: Clock) -> None:
        with self._lock:
            self.solves, self.iterations = self.solves + solves, self.iterations + iterations
            clock.count(max(solves, 1))
