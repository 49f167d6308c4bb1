"""The AC OPF of one snapshot and one topology.

Only the ratings and angle limits that have come near binding are in the program. A solution that breaks
another is solved again with it, so every solution that is returned keeps them all.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.formulation.ac_model import NONE_MONITORED, RELIEF_PRICE, AcModel, Linearised, Watched
from pp_switching.formulation.ac_snapshots import ac_of
from pp_switching.formulation.nlp import Nlp, Point
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.network.factors import LinearNetwork
from pp_switching.opf.ac.ipopt import Outcome, Solver
from pp_switching.opf.ac.optimum import AcSnapshot, read_snapshot
from pp_switching.opf.ac.outages import ANY_VOLTAGE, Fault, Outages, Scan

_WATCHED = 0.8  # the share of a limit beyond which it enters the program
SMALL = 60  # branches; up to so many, all limits are in the program and no solve is given up early
_LARGE = 500
_NO_OVERLOAD = 1e-6  # MW
_VOLTAGE_DAMPING = 100  # beside that of a unit's power
_LINEARISATIONS = 25
_AGREES, _AGREES_MW = 1e-5, 1e-4  # of a rating, and at least
_KEPT_PROMISE = 0.3
_DAMPING, _GROWTH = 0.01, 5.0  # the first, in times the highest price of a rating; and its factor
_SURELY_DEARER = 0.3  # of the last step's error


def all_limits(problem: Problem, snapshot: int) -> Watched:
    rated = np.isfinite(problem.limits.normal[snapshot]) & ~ac_of(problem).is_ideal
    return Watched(np.tile(rated, (2, 1)), np.isfinite(problem.limits.closed_angle).max(axis=0))


def first_limits(problem: Problem, snapshot: int) -> Watched:
    """On a large grid, a solve without limits and one with a few take less time than one with all."""
    every, is_large = all_limits(problem, snapshot), len(problem.grid.branches) > _LARGE
    return Watched(every.ends & (not is_large), every.angles & (not is_large))


def near_limits(problem: Problem, snapshot: int, solution: AcSnapshot) -> Watched:
    if len(problem.grid.branches) <= SMALL:
        return all_limits(problem, snapshot)
    return _beyond(problem, snapshot, solution, _WATCHED)


def _beyond(problem: Problem, snapshot: int, solution: AcSnapshot, share: float) -> Watched:
    """The limits of which the solution uses more than this share."""
    (least, most), across, every = problem.limits.closed_angle, solution.across, all_limits(problem, snapshot)
    room = (1 - share) * np.minimum((most - least) / 2, 1.0)
    angles = ((across > most - room) | (across < least + room)) & solution.ac_grid.closed
    return Watched((solution.loading > share * problem.limits.normal[snapshot]) & every.ends, angles)


class Solved(NamedTuple):
    model: AcModel
    x: Floats
    solution: AcSnapshot

    def with_true_overloads(self, after_outages: Floats | float = -np.inf) -> AcSnapshot:
        """Priced overloads are those of the power flows: (K,) MW `after_outages`, or else with all in."""
        problem, at, solution = self.model.problem, self.model.snapshot, self.solution
        if not problem.limits.priced or self.model.elastic:
            return solution
        dispatch, values = problem.dispatch, solution.values.copy()
        excess = np.maximum(solution.loading.max(axis=0) - problem.limits.normal[at], after_outages)
        is_free = (dispatch.overload[at] >= 0) & ~self.model.part.tied_overload
        values[dispatch.overload[at, is_free]] = np.where(excess > _NO_OVERLOAD, excess, 0.0)[is_free]
        cost = solution.cost + float(dispatch.program.cost @ (values - solution.values))
        return replace(solution, cost=cost, values=values)


class SnapshotOpf:
    """It starts from `near`. If `thorough`, a start that fails is followed by a cold one with all limits."""

    def __init__(
        self,
        model: Callable[[Watched, Linearised | None], AcModel],
        solver: Solver,
        clock: Clock,
        near: AcSnapshot | None,
        watched: Watched,
        thorough: bool,
    ) -> None:
        self._model, self._solver, self._clock, self._thorough = model, solver, clock, thorough
        self.near, self.watched, self.solves, self.iterations = near, watched, 0, 0

    def stopped(self) -> bool:
        """Work is counted by the topology, so it cuts no solve short."""
        return self._clock.seconds_left <= 0

    def at_near(self) -> tuple[AcModel, Floats]:
        """The program without contingencies, and the point in it from which it would start."""
        model = self._model(self.watched, None)
        return model, _start(model, self.near).x

    def _solved(self, nlp: Nlp, start: Point, cutoff: float) -> Outcome:
        outcome = self._solver.solve(nlp, start, cutoff, self.stopped)
        self.solves, self.iterations = self.solves + 1, self.iterations + outcome.iterations
        return outcome

    def solve(self, cutoff: float) -> AcSnapshot | None:
        solved = self.within_limits(None, cutoff)
        return None if solved is None else solved.with_true_overloads()

    def within_limits(self, after: Linearised | None, cutoff: float, damping: float = 0.0) -> Solved | None:
        """With `damping`, moving a unit or a voltage away from `near` has a price."""
        near = self.near
        while not self.stopped() and (model := self._model(self.watched, after)).is_possible:
            nlp, start, unit = model.nlp, _start(model, near), model.scale.power * model.scale.price
            if damping:
                weight, centre = np.zeros(len(start.x)), _start(model, self.near).x
                weight[model.column_of[model.part.columns]] = damping
                weight[model.voltage] = _VOLTAGE_DAMPING * damping
                nlp = replace(nlp, cost=nlp.cost - 2 * weight * centre, square=nlp.square + weight)
            ceiling = math.inf if damping or len(model.ac_grid.closed) <= SMALL else cutoff / unit
            outcome = self._solved(nlp, start, ceiling)
            every = all_limits(model.problem, model.snapshot)
            retries = (
                outcome.status == "failed"
                and self._thorough
                and (near is not None or every.passes(self.watched))
            )
            if retries:
                model = self._model(every, after)
                outcome = self._solved(model.nlp, _start(model, None), math.inf)
            if (point := outcome.point) is None:
                return None
            near = read_snapshot(model, point)
            if retries:
                self.watched |= near_limits(model.problem, model.snapshot, near)
            if not _beyond(model.problem, model.snapshot, near, 1.0).passes(self.watched):
                return Solved(model, point.x, near)
            if near.cost >= cutoff:
                return None
            self.watched |= near_limits(model.problem, model.snapshot, near)
        return None


def _start(model: AcModel, near: AcSnapshot | None) -> Point:
    """Cold, all is in the middle of its range, and the angles follow the phase shifts."""
    (lower, upper), ac_grid = model.columns.bounds, model.ac_grid
    bounded = np.isfinite(lower) & np.isfinite(upper)
    guess = np.clip(0.0, lower, upper)
    guess[bounded] = (lower[bounded] + upper[bounded]) / 2
    guess[model.voltage] = np.clip(1.0, lower, upper)[model.voltage]
    guess[model.limited[:, 2]] = np.clip(1.0, lower, upper)[model.limited[:, 2]]
    if near is None or near.warm is None:
        guess[model.angle] = _angles(model)
        return Point(guess)
    origin = model.split.origin[ac_grid.first_node]
    guess[model.angle], guess[model.voltage] = near.angle[origin], near.size[origin]
    point = near.warm.point(model.columns, model.rows, guess)
    intact = len(model.monitored) - (0 if model.after is None else len(model.after.monitored))
    power = ac_grid.power(point.x[model.voltage] * np.exp(1j * point.x[model.angle])) / model.scale.power
    power = power[*model.monitored[:intact].T[:2]]
    point.x[model.limited[:intact, :2]] = np.column_stack([power.real, power.imag])
    if model.after is not None:
        matrix, constant = model.controls
        after = model.after.constant + model.after.slopes @ (matrix @ point.x + constant)
        point.x[model.limited[intact:, :3]] = after / [model.scale.power, model.scale.power, 1.0]
    return point


def _angles(model: AcModel) -> Floats:
    ac_grid, (lower, upper) = model.ac_grid, model.columns.bounds[:, model.angle]
    angle, island = np.zeros(ac_grid.size), ac_grid.graph.islands(ac_grid.closed)[ac_grid.first_node]
    with contextlib.suppress(SingularNetworkError):
        if ac_grid.shift.any():
            network = LinearNetwork(ac_grid.graph, model.problem.grid.susceptance, ac_grid.closed)
            idle = np.zeros((1, len(ac_grid.joint)))
            angle = network.factors(ac_grid.closed).power_flow(idle, ac_grid.shift[None])[1][0]
            angle = angle[ac_grid.first_node]
    offset = np.zeros(island.max() + 1)
    offset[island[lower == upper]] = (lower - angle)[lower == upper]
    return np.clip(angle + offset[island], lower, upper)


@dataclass(frozen=True, eq=False)
class _Step:
    solved: Solved
    outages: Outages
    scan: Scan

    @property
    def _tolerance(self) -> Floats:
        return _AGREES * np.where(np.isfinite(self.scan.rating), self.scan.rating, 0.0) + _AGREES_MW

    @property
    def _excess(self) -> Floats:
        """(K,) MW beyond the ratings in the power flows."""
        return np.abs(self.scan.worst) - self.scan.rating

    @property
    def _allowed(self) -> Floats:
        """(K,) the same in the program."""
        model, allowed = self.solved.model, np.zeros(len(self.scan.rating))
        np.maximum.at(allowed, model.monitored[:, 1], pick(self.solved.x, model.limited[:, 3], 0.0))
        return allowed * model.scale.power

    @property
    def agrees(self) -> bool:
        """The power flows pass no rating by more than the program does, and reach those that bind."""
        error = (self._excess - self._allowed) / self._tolerance
        _, branch, lost = self.solved.model.monitored.T
        binds = (self.solved.solution.rating_prices > 0) & (lost != NO_OUTAGE)
        return bool((error <= 1).all() and (error[branch[binds]] >= -10).all())

    @property
    def solution(self) -> AcSnapshot:
        return replace(self.solved.with_true_overloads(self._excess), scan=self.scan)

    @property
    def is_linearised(self) -> bool:
        return self.solved.model.after is not None

    @property
    def passed(self) -> Ints:
        """The worst limit of each branch that is beyond its rating, as a monitored one."""
        branches = np.flatnonzero((self._excess > 0) & (self.scan.cause != NO_OUTAGE))
        return np.column_stack([self.scan.side[branches], branches, self.scan.cause[branches]])

    @property
    def holds(self) -> bool:
        return self.solved.model.problem.limits.priced or bool((self._excess <= self._tolerance).all())

    def _with_relief(self, cost: float, excess: Floats) -> float:
        model = self.solved.model
        price = RELIEF_PRICE * model.scale.price * (not model.problem.limits.priced)
        return cost + price * float(np.maximum(excess - self._tolerance, 0.0).sum())

    @property
    def promised(self) -> float:
        return self._with_relief(self.solved.solution.cost, self._allowed)

    @property
    def merit(self) -> float:
        return self._with_relief(self.solution.cost, self._excess)


class SecureOpf:
    """The AC OPF of one snapshot and one topology, with the ratings after contingencies.

    Those ratings hold for linearised power flows, which are linearised again at each solution until the two
    agree. A step that gains less than it promised is taken back, and the next ones are damped. Ratings and
    overloads are judged by the power flows alone.

    Any fault but the `tolerated` is a failure, unless `lenient`. What it returns has had all outages.
    """

    def __init__(self, opf: SnapshotOpf, tolerated: set[Fault], lenient: bool) -> None:
        self._opf, self._tolerated, self._lenient = opf, tolerated, lenient
        monitored = NONE_MONITORED if opf.near is None else opf.near.monitored
        self._monitored = monitored[monitored[:, 2] != NO_OUTAGE]
        self._surprises: list[int] = []  # contingencies that mattered, though the LODF did not tell

    def solve(self, cutoff: float) -> AcSnapshot | None:
        if (solved := self._from_near() or self._opf.within_limits(None, cutoff)) is None:
            return None
        if (step := self._step(solved, cutoff)) is None:
            return None
        step = self._improved(step, cutoff)
        if step is None or step.merit >= cutoff or not step.holds or self._collapses(step):
            return None
        return replace(step.solution, has_rough_prices=not step.agrees)

    def _collapses(self, step: _Step) -> bool:
        faults = step.scan.diverged if ANY_VOLTAGE in self._tolerated else step.scan.faults
        return not (self._lenient or self._tolerated.issuperset(faults))

    def _from_near(self) -> Solved | None:
        """Linearised at a neighbour's secure dispatch, which saves the way there from an insecure one."""
        if not len(self._monitored):
            return None
        model, x = self._opf.at_near()
        outages, suspects = self._outages(model, x)
        if (scan := outages.scan(suspects, self._opf.stopped)) is None:
            return None
        return self._linearised(model, outages, scan, 0.0)

    def _outages(self, model: AcModel, x: Floats) -> tuple[Outages, Ints]:
        """With the numbers of the suspects."""
        (matrix, constant), angle = model.controls, x[model.angle][model.ac_grid.joint]
        outages = Outages(model.problem, model.snapshot, model.ac_grid, matrix @ x + constant, angle)
        numbers, suspects = outages.numbers, outages.suspects()
        return outages, numbers[np.isin(numbers, [*suspects, *self._monitored[:, 2], *self._surprises])]

    def _step(self, solved: Solved, cutoff: float) -> _Step | None:
        """All outages are taken once the suspects leave a merit below the `cutoff` and no more to improve."""
        outages, suspects = self._outages(solved.model, solved.x)
        if (scan := outages.scan(suspects, self._opf.stopped)) is None:
            return None
        step = _Step(solved, outages, scan)
        if step.agrees and step.merit < cutoff:
            return self._with_all_outages(step, self._opf.stopped)
        return step

    def _with_all_outages(self, step: _Step, stopped: Callable[[], bool]) -> _Step | None:
        taken = step.scan.checked + step.scan.diverged
        if len(taken) == len(step.outages.numbers):
            return step
        if (scan := step.outages.scan(step.outages.numbers, stopped)) is None:
            return None
        self._surprises += np.setdiff1d(scan.cause[np.abs(scan.worst) > scan.rating], taken).tolist()
        return replace(step, scan=scan)

    def _next(self, step: _Step, damping: float) -> Solved | None:
        self._opf.near = step.solved.solution
        return self._linearised(step.solved.model, step.outages, step.scan, damping)

    def _linearised(self, model: AcModel, outages: Outages, scan: Scan, damping: float) -> Solved | None:
        if (after := outages.linearised(scan, self._monitored, self._opf.stopped)) is None:
            return None
        self._monitored = after.monitored
        return self._opf.within_limits(after, math.inf, damping)

    def _improved(self, step: _Step, cutoff: float) -> _Step | None:
        damping = 0.0
        for _ in range(_LINEARISATIONS):
            if step.agrees:
                return step
            if (solved := self._next(step, damping)) is None or (trial := self._step(solved, cutoff)) is None:
                break
            known = len(self._monitored)
            self._monitored = np.unique(np.vstack([self._monitored, trial.passed]), axis=0)
            is_new, gain = len(self._monitored) > known, step.merit - trial.merit
            if gain < _KEPT_PROMISE * (step.merit - trial.promised) and not is_new:
                highest = solved.solution.rating_prices.max(initial=0.0) / solved.model.scale.price
                damping = max(_GROWTH * damping, _DAMPING * max(highest, 1.0))
            least = trial.promised - _SURELY_DEARER * abs(trial.merit - trial.promised)
            if step.is_linearised and least >= cutoff:
                return None
            if gain > 0 or trial.agrees or is_new or not step.is_linearised:
                step = trial
        # Out of time or rounds, the last step still has a dispatch and its true cost, but only rough prices.
        if not (step.agrees or (self._lenient and step.is_linearised)):
            return None
        return step if step.agrees else self._with_all_outages(step, lambda: False)
