"""The AC OPF of one topology after another.

Only the ratings and angle limits that have come near binding are in the program. A solution that breaks
another is solved again with it, so every solution that is returned keeps them all. After contingencies the
ratings hold for linearised power flows, which are linearised again at each solution until the two agree.
"""

import contextlib
import math
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.core.topology import Topology, action_count, only
from pp_switching.formulation.ac_model import NONE_MONITORED, AcModel, Linearised, Scale, Watched
from pp_switching.formulation.ac_snapshots import SplitGrid, ac_of, parts_of
from pp_switching.formulation.nlp import Point
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.network.factors import LinearNetwork
from pp_switching.opf.ac.optimum import AcOptimum, AcSnapshot, monitored_after_outages, read_snapshot
from pp_switching.opf.ac.outages import Outages, Scan
from pp_switching.opf.ac.pool import Pool, Solver

_WATCHED = 0.8  # the share of a limit beyond which it enters the program
_SMALL = 60  # branches; up to so many, all limits are in the program and all outages are taken
_KEPT_GRIDS = 16
_LINEARISATIONS = 20
_AGREES, _AGREES_MW = 1e-5, 1e-4  # of a rating, and at least
_UNDAMPED, _DAMPING, _GROWTH = 3, 0.02, 2.0  # rounds; then the first price on moving, and its factor


class AcOpf:
    """`slack_ports` balance the islands after a contingency."""

    def __init__(self, problem: Problem, slack_ports: Ints, pool: Pool, elastic: bool = False) -> None:
        self.problem, self.pool, self.slack_ports, self.elastic = problem, pool, slack_ports, elastic
        self.parts, self.scale = parts_of(problem), Scale.of(problem)
        self.solves = self.iterations = 0
        self.seconds_per_topology = 0.0  # of late
        self.unsolvable: list[set[int]] = [set() for _ in self.parts]
        """By snapshot, the contingencies that are left out, as the unswitched grid has no power flow then."""
        self.is_small, self._lock = len(problem.grid.branches) <= _SMALL, threading.Lock()
        self._rated = np.isfinite(problem.limits.normal) & ~ac_of(problem).is_ideal
        self._limited = np.isfinite(problem.limits.closed_angle).max(axis=0)
        self._watched: Watched | None = None
        self._split = lru_cache(_KEPT_GRIDS)(partial(SplitGrid.of, problem))

    def split(self, topology: Topology) -> SplitGrid:
        return self._split(only(topology, "split"))

    def elastic_twin(self) -> "AcOpf":
        return AcOpf(self.problem, self.slack_ports, self.pool, elastic=True)

    def adopted(self, topology: Topology, solution: AcSnapshot, columns: Ints) -> AcOptimum | None:
        """A snapshot's solution in a larger problem, of which this one has these `columns`."""
        warm = solution.warm.renumbered("dispatch", columns).renumbered("user", columns[:0])
        self._watched = self._near_limits(solution, 0)
        return self._optimum(topology, [replace(solution, values=solution.values[columns], warm=warm)])

    def dispatch(
        self,
        topologies: Sequence[Topology],
        clock: Clock,
        near: AcOptimum | None = None,
        cutoff: float = math.inf,
        lenient: bool = False,
    ) -> list[AcOptimum | None]:
        """None where no solution was found, or none with an objective below `cutoff`.

        A contingency whose power flow diverges is such a failure, unless `lenient`.
        """
        watched, count = self._watched, len(self.parts)
        if len(topologies) == 1 and count > 1:
            jobs = [(topologies[0], at, math.inf) for at in range(count)]
        else:
            jobs = [(topology, -1, cutoff) for topology in topologies]
        seen: list[Watched] = []

        def solve(solver: Solver, job: tuple[Topology, int, float]) -> list[AcSnapshot]:
            topology, snapshot, ceiling = job
            found: list[AcSnapshot] = []
            for at in range(count) if snapshot < 0 else [snapshot]:
                start = None if near is None else near.snapshots[at]
                room = ceiling - self._fixed_cost(topology) if count == 1 else math.inf
                run = _Run(self, solver, clock, topology, at, start, watched, lenient)
                solution = run.solve(room, math.isinf(cutoff))
                seen.append(
                    run.watched if solution is None else run.watched | self._near_limits(solution, at)
                )
                if solution is None:
                    break
                found.append(solution)
                if watched is None:
                    seen[-1] = self._near_limits(solution, at)
            return found

        started, parts = time.monotonic(), self.pool.map(solve, jobs)
        if topologies and clock.seconds_left > 0:
            seconds = (time.monotonic() - started) / len(topologies)
            self.seconds_per_topology += 0.25 * (seconds - self.seconds_per_topology)
        if watched is not None or all(parts):
            for own in seen:
                self._watched = own if self._watched is None else self._watched | own
        if len(jobs) > len(topologies):
            parts = [[snapshot for part in parts for snapshot in part]]
        optima = [self._optimum(*pair) for pair in zip(topologies, parts, strict=True)]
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

    def _optimum(self, topology: Topology, snapshots: list[AcSnapshot]) -> AcOptimum | None:
        if len(snapshots) < len(self.parts):
            return None
        split = self.split(topology)
        statuses = split.problem.rules.decisions.statuses(topology)
        charge = 0.0 if self.elastic else split.problem.rules.decisions.charge(statuses)
        cost = self._fixed_cost(topology) - charge + sum(own.cost for own in snapshots)
        return AcOptimum(
            topology, cost, charge, action_count(topology), np.zeros(0), statuses, split, snapshots
        )

    def all_limits(self, snapshot: int) -> Watched:
        return Watched(np.tile(self._rated[snapshot], (2, 1)), self._limited)

    def beyond(self, solution: AcSnapshot, snapshot: int, share: float) -> Watched:
        """The limits of which the solution uses more than this share."""
        (least, most), across = self.problem.limits.closed_angle, solution.across
        room = (1 - share) * np.minimum(np.where(self._limited, most - least, 0.0) / 2, 1.0)
        angles = ((across > most - room) | (across < least + room)) & solution.circuit.closed
        ends = solution.loading > share * self.problem.limits.normal[snapshot]
        return Watched(ends & self._rated[snapshot], angles)

    def _near_limits(self, solution: AcSnapshot, snapshot: int) -> Watched:
        return self.all_limits(snapshot) if self.is_small else self.beyond(solution, snapshot, _WATCHED)

    def count(self, iterations: int, clock: Clock) -> None:
        with self._lock:
            self.solves, self.iterations = self.solves + 1, self.iterations + iterations
            clock.count()


class _Run:
    """The solves for one snapshot of one topology."""

    def __init__(
        self,
        opf: AcOpf,
        solver: Solver,
        clock: Clock,
        topology: Topology,
        snapshot: int,
        near: AcSnapshot | None,
        watched: Watched | None,
        lenient: bool,
    ) -> None:
        self._opf, self._solver, self._clock, self._lenient = opf, solver, clock, lenient
        self._split, self._snapshot, self._near = opf.split(topology), snapshot, near
        self._problem = problem = self._split.problem
        self._statuses: Flags = problem.rules.decisions.statuses(topology)
        self.watched = opf.all_limits(snapshot) if watched is None or near is None else watched
        self._emergency = problem.limits.emergency[snapshot]

    def _stopped(self) -> bool:
        # Work is counted by the solve, and a solve that has begun is not cut short by it.
        return self._clock.seconds_left <= 0

    def solve(self, cutoff: float, thorough: bool) -> AcSnapshot | None:
        """If `thorough`, a warm start that fails is followed by a cold one."""
        self._thorough = thorough
        if self._problem.contingencies is None or self._opf.elastic:
            solved = self._within_limits(None, cutoff)
            return solved and self._with_true_overloads(solved[1])
        return self._secure(cutoff)

    def _model(self, after: Linearised | None) -> AcModel:
        opf, at = self._opf, self._snapshot
        return AcModel(
            self._split, opf.parts[at], at, self._statuses, opf.scale, self.watched, after, opf.elastic
        )

    def _within_limits(
        self, after: Linearised | None, cutoff: float, damping: float = 0.0
    ) -> tuple[AcModel, AcSnapshot, Floats] | None:
        """With `damping`, moving a unit or a voltage from the last solution has a price."""
        opf, near = self._opf, self._near
        while (model := self._model(after)).is_possible:
            nlp, start, unit = model.nlp, self._start(model, near), model.scale.power * model.scale.price
            if damping:
                weight = np.zeros(len(start.x))
                weight[model.column_of[opf.parts[self._snapshot].columns]] = damping
                weight[model.voltage] = 100 * damping
                nlp = replace(nlp, cost=nlp.cost - 2 * weight * start.x, square=nlp.square + weight)
            ceiling = math.inf if damping else cutoff / unit
            outcome = self._solver.solve(nlp, start, ceiling, self._stopped)
            opf.count(outcome.iterations, self._clock)
            if outcome.status == "failed" and near is not None and self._thorough:
                outcome = self._solver.solve(nlp, self._start(model, None), math.inf, self._stopped)
                opf.count(outcome.iterations, self._clock)
            if outcome.point is None:
                return None
            near = read_snapshot(model, outcome.point)
            broken = opf.beyond(near, self._snapshot, 1.0)
            if not ((broken.ends & ~self.watched.ends).any() or (broken.angles & ~self.watched.angles).any()):
                return model, near, outcome.point.x
            if near.cost >= cutoff and after is None:
                return None
            self.watched |= opf.beyond(near, self._snapshot, _WATCHED)
        return None

    def _start(self, model: AcModel, near: AcSnapshot | None) -> Point:
        """Cold, all is in the middle of its range, and the angles follow the phase shifts."""
        (lower, upper), circuit = model.columns.bounds, model.circuit
        bounded = np.isfinite(lower) & np.isfinite(upper)
        guess = np.clip(0.0, lower, upper)
        guess[bounded] = (lower[bounded] + upper[bounded]) / 2
        guess[model.voltage] = np.clip(1.0, lower, upper)[model.voltage]
        guess[model.limited[:, 2]] = np.clip(1.0, lower, upper)[model.limited[:, 2]]
        if near is None:
            guess[model.angle] = self._angles(model)
            return Point(guess)
        origin = self._split.origin[circuit.first_node]
        guess[model.angle], guess[model.voltage] = near.angle[origin], near.size[origin]
        point = near.warm.point(model.columns, model.rows, guess)
        intact = len(model.monitored) - (0 if model.after is None else len(model.after.monitored))
        power = circuit.power(point.x[model.voltage] * np.exp(1j * point.x[model.angle])) / model.scale.power
        power = power[*model.monitored[:intact].T[:2]]
        point.x[model.limited[:intact, :2]] = np.column_stack([power.real, power.imag])
        if model.after is not None:
            matrix, constant = model.controls
            after = model.after.constant + model.after.slopes @ (matrix @ point.x + constant)
            point.x[model.limited[intact:, :3]] = after / [model.scale.power, model.scale.power, 1.0]
        return point

    def _angles(self, model: AcModel) -> Floats:
        circuit, (lower, upper) = model.circuit, model.columns.bounds[:, model.angle]
        angle, island = np.zeros(circuit.size), circuit.graph.islands(circuit.closed)[circuit.first_node]
        with contextlib.suppress(SingularNetworkError):
            if circuit.shift.any():
                network = LinearNetwork(circuit.graph, self._problem.grid.susceptance, circuit.closed)
                idle = np.zeros((1, len(circuit.joint)))
                angle = network.factors(circuit.closed).power_flow(idle, circuit.shift[None])[1][0]
                angle = angle[circuit.first_node]
        offset = np.zeros(island.max() + 1)
        offset[island[lower == upper]] = (lower - angle)[lower == upper]
        return np.clip(angle + offset[island], lower, upper)

    def _outages(self, model: AcModel, x: Floats) -> Outages:
        (matrix, constant), angle = model.controls, x[model.angle][model.circuit.joint]
        return Outages(self._problem, model.circuit, matrix @ x + constant, angle, self._opf.slack_ports)

    def _scan(self, outages: Outages, monitored: Ints, everything: bool) -> Scan | None:
        numbers = outages.numbers
        if not (everything or self._opf.is_small):
            numbers = numbers[np.isin(numbers, np.append(outages.suspects(self._emergency), monitored[:, 2]))]
        return outages.scan(np.setdiff1d(numbers, [*self._opf.unsolvable[self._snapshot]]), self._stopped)

    def _secure(self, cutoff: float) -> AcSnapshot | None:
        monitored = NONE_MONITORED if self._near is None else monitored_after_outages(self._near)
        after, scan, is_fixed = None, None, self._problem.dispatch_is_fixed
        for round_ in range(_LINEARISATIONS):
            damping = _DAMPING * _GROWTH ** (round_ - _UNDAMPED) * (round_ >= _UNDAMPED)
            if (solved := self._within_limits(after, math.inf if round_ else cutoff, damping)) is None:
                return None
            model, self._near, x = solved
            if is_fixed and scan is not None:  # only the prices were missing
                return self._with_true_overloads(replace(self._near, scan=scan))
            if round_ > 1 and self._near.cost - 1e-3 * abs(self._near.cost) >= cutoff:
                return None
            outages = self._outages(model, x)
            scan = self._scan(outages, monitored, is_fixed and outages.are_few)
            if scan is not None and self._agree(model, x, outages, scan) and outages.are_few:
                scan = self._scan(outages, monitored, True)
            if scan is None or (is_fixed and scan.diverged and not self._lenient):
                return None
            solution = self._with_true_overloads(replace(self._near, scan=scan))
            if self._agree(model, x, outages, scan):
                return solution if self._lenient or not scan.diverged else None
            if is_fixed and solution.cost >= cutoff:
                return None
            if (after := outages.linearised(scan, monitored, self._emergency, self._stopped)) is None:
                return None
            monitored = after.monitored
        return None

    def _agree(self, model: AcModel, x: Floats, outages: Outages, scan: Scan) -> bool:
        """The power flows keep the ratings, and load the branches that bind as the program has it."""
        overload = pick(model.expansion @ x, self._problem.dispatch.overload[self._snapshot], 0.0)
        tolerance = _AGREES * np.where(np.isfinite(self._emergency), self._emergency, 0.0) + _AGREES_MW
        excess = np.abs(scan.worst) - self._emergency - overload
        assert self._near is not None
        binds = (self._near.rating_prices > 0) & (model.monitored[:, 2] != NO_OUTAGE)
        branches = model.monitored[binds, 1]
        return bool((excess <= tolerance).all() and (excess[branches] >= -10 * tolerance[branches]).all())

    def _with_true_overloads(self, solution: AcSnapshot) -> AcSnapshot:
        """Where limits are priced, the cost counts the overloads of the power flows."""
        dispatch, limits, at = self._problem.dispatch, self._problem.limits, self._snapshot
        if not limits.priced or self._opf.elastic:
            return solution
        excess = solution.loading.max(axis=0) - limits.normal[at]
        if solution.scan is not None:
            excess = np.maximum(excess, np.abs(solution.scan.worst) - limits.emergency[at])
        own = (dispatch.overload[at] >= 0) & ~self._opf.parts[at].tied_overload
        columns, values = dispatch.overload[at, own], solution.values.copy()
        values[columns] = np.where(excess > _AGREES_MW / 100, excess, 0.0)[own]
        cost = solution.cost + float(dispatch.program.cost @ (values - solution.values))
        if self._problem.dispatch_is_fixed:  # without the rounding of that difference
            cost = float(dispatch.program.cost @ values)
        return replace(solution, cost=cost, values=values)
