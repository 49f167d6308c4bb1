"""The AC OPF of one snapshot and one topology, with the ratings after contingencies.

Those ratings hold for linearised power flows, which are linearised again at each solution until the two
agree. A step that gains less than it promised is taken back, and the next ones are damped. Ratings and
overloads are judged by the power flows alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pp_switching.core.grid import Floats, Ints
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.formulation.ac_model import NONE_MONITORED, RELIEF_PRICE, AcModel
from pp_switching.formulation.program import pick
from pp_switching.opf.ac.optimum import AcSnapshot
from pp_switching.opf.ac.outages import ANY_VOLTAGE, Fault, Outages, Scan
from pp_switching.opf.ac.snapshot import SnapshotOpf, Solved

_LINEARISATIONS = 25
_AGREES, _AGREES_MW = 1e-5, 1e-4  # of a rating, and at least
_KEPT_PROMISE = 0.3
_DAMPING, _GROWTH = 0.01, 5.0  # the first, in times the highest price of a rating; and its factor
_SURELY_DEARER = 0.3  # of the last step's error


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
        error, (_, branch, lost) = (
            (self._excess - self._allowed) / self._tolerance,
            self.solved.model.monitored.T,
        )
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
    """Any fault but the `tolerated` is a failure, unless `lenient`. What it returns has had all outages."""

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
