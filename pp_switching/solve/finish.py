"""The steps in DC that no result skips: finding idle actions, simplifying splits, and checking the LP."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats
from pp_switching.core.topology import EVERY_SNAPSHOT, Topology, only, place
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.problem import DispatchProgram, Problem
from pp_switching.formulation.snapshot import decoupled, one_snapshot, snapshot_of_columns
from pp_switching.network.stations import setting_of
from pp_switching.opf.angle_lp import AngleOpf
from pp_switching.opf.dc import DcOpf, allowed
from pp_switching.opf.lp import UnboundedError
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.milp import best_dispatch

_RESIDUAL = 1e-4
_LARGE = 3000  # branches times snapshots
_AMPLE = 30  # times the rise that is needed, as other snapshots may get cheaper


def seconds_to_finish(opf: DcOpf, topology: Topology) -> float:
    """For the pass over idle actions, which may go round more than once, and for pricing."""
    solves = float(len({place(action) for action in topology}))
    if _solves_snapshots_apart(opf.problem):
        # A few branches still need the whole LP, and the others one small LP for each of their snapshots.
        # The latest solves are no guide to either: the search cuts most of its own short.
        share = 1 / len(opf.problem.grid.snapshots)
        small = sum(1 if action.snapshot == EVERY_SNAPSHOT else share for action in topology)
        return (1 + 0.02 * solves + 0.13 * small) * opf.tally.first_seconds
    return (3 + 1.5 * solves) * opf.tally.seconds


class DcUndoing:
    """Takes the first of the topologies that is at most `idle` dearer."""

    def __init__(
        self, problem: Problem, optimum: Optimum, opf: DcOpf, idle: float, clock: Clock, solvers: Solvers
    ) -> None:
        self._problem, self._opf, self._idle, self._clock, self._solvers = problem, opf, idle, clock, solvers
        self._apart = _SnapshotsApart(problem, optimum, solvers)

    def __call__(self, at: Optimum, topologies: list[Topology]) -> Optimum | None:
        for tried, topology in enumerate(topologies, 1):
            with contextlib.suppress(UnsolvedError):
                is_wanted = not self._clock.was_stopped and allowed(self._problem, self._opf, topology)
                if is_wanted and (simpler := self._as_cheap(at, topology, len(topologies) - tried)):
                    self._apart.move_to(simpler)
                    return simpler
        return None

    def _as_cheap(self, at: Optimum, topology: Topology, waiting: int) -> Optimum | None:
        opf, decisions, ceiling = self._opf, self._problem.rules.decisions, at.objective + self._idle
        statuses, simpler = decisions.statuses(topology), None
        if self._apart.may_rise_less(statuses, ceiling - at.cost - decisions.charge(statuses)):
            simpler = opf.dispatch(topology, integers=at.integers, near=at, cutoff=ceiling)
        # An action can be idle under another commitment; the relaxation rules most of that out.
        if simpler or not len(at.integers) or opf.dispatch(topology, cutoff=ceiling) is None:
            return simpler
        simpler = best_dispatch(
            topology, Clock(self._clock.seconds_left / (waiting + 2)), self._solvers, opf
        ).best
        return simpler if simpler is not None and simpler.objective < ceiling else None


def with_fewest_operations(problem: Problem, optimum: Optimum, opf: DcOpf, tolerance: float) -> Optimum:
    """Of the splits that cost the same, those for which the fewest switches are operated."""
    ceiling = optimum.objective + tolerance
    for split in sorted(only(optimum.topology, "split")):
        station, improved = problem.rules.stations[split.position], True
        while improved and station.busbars is not None:
            moved, improved = station.moved(split.setting), False
            others = {
                setting_of(other): station.operation_count(other)
                for other in station.alike(moved, problem.grid)
            }
            for setting in sorted(others, key=others.__getitem__):
                topology = optimum.topology - {split} | {(other := split._replace(setting=setting))}
                if others[setting] < station.operation_count(moved) and allowed(problem, opf, topology):
                    with contextlib.suppress(UnsolvedError):
                        if same := opf.dispatch(
                            topology, integers=optimum.integers, near=optimum, cutoff=ceiling
                        ):
                            optimum, split, improved = same, other, True
                            break
    return optimum


class _SnapshotsApart:
    """Bounds the cost of undoing an action by one small LP per snapshot, where the whole LP is slow."""

    def __init__(self, problem: Problem, optimum: Optimum, solvers: Solvers) -> None:
        self._problem, self._solvers = problem, solvers
        self._relaxed: Problem | None = None
        self._parts: dict[int, tuple[DcOpf, Optimum | None]] = {}
        self._earlier: dict[int, tuple[DcOpf, Optimum | None]] = {}
        if _solves_snapshots_apart(problem):
            self._owner = snapshot_of_columns(problem.dispatch, problem.rules.decisions.status)
        self.move_to(optimum)

    def move_to(self, optimum: Optimum) -> None:
        """Its prices make other small LPs, which start from the solutions of the earlier ones."""
        problem, self._optimum = self._problem, optimum
        self._earlier, self._parts = self._earlier | self._parts, {}
        if _solves_snapshots_apart(problem):
            relaxed = decoupled(problem.dispatch, self._owner, optimum.row_duals)
            self._relaxed = None if relaxed is None else replace(problem, dispatch=relaxed)

    def may_rise_less(self, statuses: Flags, rise: float) -> bool:
        """Most actions save so much that their LPs can be cut short."""
        return all(self.least_rise(statuses, most) < rise for most in (_AMPLE * abs(rise), math.inf))

    def least_rise(self, statuses: Flags, most: float = math.inf) -> float:
        """No snapshot counts for more than `most`."""
        if (problem := self._relaxed) is None:
            return -math.inf
        group, rise = problem.connectivity.group, 0.0
        before, after = self._optimum.statuses[group], statuses[group]
        try:
            for snapshot in np.flatnonzero((before != after).any(axis=1)).tolist():
                if snapshot not in self._parts:
                    opf = self._solvers.opf(
                        one_snapshot(problem, snapshot, self._owner, self._optimum.values)
                    )
                    if snapshot in self._earlier:
                        earlier, near = self._earlier[snapshot]
                        opf.carry_on(earlier.networks, near)
                    self._parts[snapshot] = opf, opf.solve(before[[snapshot]])
                opf, start = self._parts[snapshot]
                if start is None:
                    return -math.inf
                changed = opf.solve(after[[snapshot]], near=start, cutoff=start.cost + most)
                rise += most if changed is None else changed.cost - start.cost
        except (UnboundedError, UnsolvedError):
            return -math.inf
        return rise


def _solves_snapshots_apart(problem: Problem) -> bool:
    return (
        len(problem.dispatch.flow) > 2
        and problem.dispatch.flow.size > _LARGE
        and not problem.rules.reconfigures
    )


def confirmed(opf: DcOpf, optimum: Optimum) -> Optimum | None:
    """The LP's solution, once the model's rows confirm it; the angle LP's if the PTDFs were rough."""
    dispatch = opf.problem.dispatch
    priced = opf.solve(optimum.statuses, integers=optimum.integers, near=optimum, precise=True)
    if priced is None or not satisfies(dispatch, priced.values):
        priced = AngleOpf(opf.problem).solve(optimum.statuses, integers=optimum.integers, precise=True)
    return priced if priced is not None and satisfies(dispatch, priced.values) else None


def satisfies(dispatch: DispatchProgram, values: Floats) -> bool:
    """Whether the values keep the model's rows, which the fast LPs only stand in for."""
    program = dispatch.program
    activity, size = program.matrix @ values, abs(program.matrix) @ np.abs(values)
    by_row = np.maximum(program.row_lower - activity, activity - program.row_upper) - 1e-8 * size
    by_column = np.maximum(program.lower - values, values - program.upper) - 1e-7 * np.abs(values)
    by_row[dispatch.rule_rows] = by_column[dispatch.decisions] = 0.0
    return bool(np.append(by_row, by_column).max(initial=0.0) <= _RESIDUAL)
