"""The steps that no result skips: undo idle actions, price the topology, and check the answer."""

import contextlib
import math

import numpy as np

from pp_switching.core.grid import Flags
from pp_switching.core.incumbents import Incumbents
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.snapshot import decoupled, one_snapshot, snapshot_of_columns
from pp_switching.opf.angle_lp import AngleEvaluator
from pp_switching.opf.dc import Evaluator, Point
from pp_switching.opf.effort import Effort
from pp_switching.opf.lp import UnboundedError, UnsolvedError
from pp_switching.proof.milp import dispatch
from pp_switching.runtime.clock import Clock

_LARGE = 3000  # branches times snapshots
_RESIDUAL = 1e-4


def finish(
    problem: Problem, found: Incumbents, evaluator: Evaluator, clock: Clock, effort: Effort
) -> Point | None:
    """The best candidate that survives; None if there is none."""
    if found.best is None:
        return None
    unswitched = [old for old, _ in found.history if not old.actions][-1:]
    for candidate in [found.best, *found.ranked()[:5], *unswitched]:
        with contextlib.suppress(UnsolvedError):
            near = found.best_point if candidate is found.best else None
            point = evaluator.evaluate(candidate.topology, integers=candidate.integers, near=near)
            if point is None:
                continue
            if not problem.exact_budget:
                point = _without_idle_actions(problem, point, evaluator, found.idle, clock, effort)
            if (
                unswitched
                and point.cost + problem.charge(point.topology) > unswitched[0].objective + found.noise
            ):
                continue
            if (priced := _priced(problem, point, evaluator)) is not None:
                return priced
    return None


def undone(problem: Problem, topology: Flags, branch: int) -> Flags:
    """The topology with one branch as it stands in the network, in every snapshot."""
    topology = topology.copy()
    topology[:, branch] = problem.grid.closed[branch]
    return topology


def _without_idle_actions(
    problem: Problem, point: Point, evaluator: Evaluator, tolerance: float, clock: Clock, effort: Effort
) -> Point:
    """Goes round the actions until none of them can be undone for free."""
    queue = np.flatnonzero((point.topology != problem.unswitched).any(axis=0)).tolist()
    needed, apart = 0, _SnapshotsApart(problem, point, effort)
    while needed < len(queue) and not clock.was_stopped:
        branch = queue.pop(0)
        topology, simpler = undone(problem, point.topology, branch), None
        if problem.allows(topology):
            ceiling = point.cost + problem.charge(point.topology) + tolerance - problem.charge(topology)
            with contextlib.suppress(UnsolvedError):
                integers = point.values[problem.integers].round()
                if point.cost + apart.least_rise(topology) < ceiling:
                    simpler = evaluator.evaluate(topology, integers=integers, near=point, cutoff=ceiling)
                if simpler is None and len(integers):
                    simpler = _recommitted(
                        problem, topology, ceiling, evaluator, clock, effort, len(queue) - needed
                    )
        if simpler is None:
            queue.append(branch)
            needed += 1
        else:
            point, needed, apart = simpler, 0, _SnapshotsApart(problem, simpler, effort)
    return point


class _SnapshotsApart:
    """Bounds the cost of undoing an action by one small LP per snapshot, where the whole LP is slow."""

    def __init__(self, problem: Problem, point: Point, effort: Effort) -> None:
        self._point, self._effort, self._relaxed = point, effort, None
        self._parts: dict[int, tuple[Evaluator, Point | None]] = {}
        if solves_snapshots_apart(problem):
            self._owner = snapshot_of_columns(problem)
            self._relaxed = decoupled(problem, self._owner, point.row_duals)

    def least_rise(self, topology: Flags) -> float:
        if (problem := self._relaxed) is None:
            return -math.inf
        before, after, rise = self._point.topology[problem.scope.group], topology[problem.scope.group], 0.0
        try:
            for snapshot in np.flatnonzero((before != after).any(axis=1)).tolist():
                if snapshot not in self._parts:
                    evaluator = self._effort.evaluator(
                        one_snapshot(problem, snapshot, self._owner, self._point.values)
                    )
                    self._parts[snapshot] = evaluator, evaluator.evaluate(before[[snapshot]])
                evaluator, start = self._parts[snapshot]
                if start is None:
                    return -math.inf
                changed = evaluator.evaluate(after[[snapshot]], near=start)
                rise += math.inf if changed is None else changed.cost - start.cost
        except (UnboundedError, UnsolvedError):
            return -math.inf
        return rise


def solves_snapshots_apart(problem: Problem) -> bool:
    return len(problem.flow) > 2 and problem.flow.size > _LARGE


def _recommitted(
    problem: Problem,
    topology: Flags,
    ceiling: float,
    evaluator: Evaluator,
    clock: Clock,
    effort: Effort,
    waiting: int,
) -> Point | None:
    """An action can be idle under another commitment; the relaxation rules most of that out."""
    if evaluator.evaluate(topology, cutoff=ceiling) is None:
        return None
    share = Clock(clock.seconds_left / (waiting + 2))
    point = dispatch(problem, topology, share, effort, evaluator).best_point
    return point if point is not None and point.cost < ceiling else None


def _priced(problem: Problem, point: Point, evaluator: Evaluator) -> Point | None:
    """The LP's solution, once the model's rows confirm it; the angle LP's if shift factors were rough."""
    integers = point.values[problem.integers].round()
    priced = evaluator.evaluate(point.topology, integers=integers, near=point, precise=True)
    if priced is None or not _satisfies_model(problem, priced):
        priced = AngleEvaluator(problem).evaluate(point.topology, integers=integers, precise=True)
    return priced if priced is not None and _satisfies_model(problem, priced) else None


def _satisfies_model(problem: Problem, point: Point) -> bool:
    program, values = problem.program, point.values
    activity, size = program.matrix @ values, abs(program.matrix) @ np.abs(values)
    by_row = np.maximum(program.row_lower - activity, activity - program.row_upper) - 1e-8 * size
    by_column = np.maximum(program.lower - values, values - program.upper) - 1e-7 * np.abs(values)
    by_row[problem.rule_rows] = by_column[problem.decisions] = 0.0
    return bool((by_row <= _RESIDUAL).all() and (by_column <= _RESIDUAL).all())
