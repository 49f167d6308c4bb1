"""The steps that no result skips: undo idle actions, price the topology, and check the answer."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.evaluator import Verifier
from pp_switching.core.grid import Flags
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.topology import EVERY_SNAPSHOT, Topology, by_element, only, place
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.snapshot import decoupled, one_snapshot, snapshot_of_columns
from pp_switching.network.stations import setting_of
from pp_switching.opf.angle_lp import AngleOpf
from pp_switching.opf.dc import DcOpf, allowed
from pp_switching.opf.lp import UnboundedError
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.opf.taps import least_shifted, least_stepped
from pp_switching.opf.verifier import ModelVerifier
from pp_switching.proof.milp import best_dispatch

_LARGE = 3000  # branches times snapshots
_AMPLE = 30  # times the rise that is needed, as other snapshots may get cheaper


def finish(
    problem: Problem, found: Incumbents[Optimum], opf: DcOpf, clock: Clock, solvers: Solvers
) -> Optimum | None:
    """The best candidate that survives; None if there is none."""
    if found.best is None:
        return None
    unswitched = [old for old, _ in found.history if not old.topology][-1:]
    for candidate in [found.best, *found.ranked()[:5], *unswitched]:
        with contextlib.suppress(UnsolvedError):
            optimum = found.best if candidate is found.best else None
            if optimum is None or problem.rules.reconfigures:
                optimum = opf.dispatch(candidate.topology, integers=candidate.integers, near=optimum)
            if optimum is None:
                continue
            if not problem.rules.exact_budget:
                optimum = _without_idle_actions(problem, optimum, opf, found.idle, clock, solvers)
            if problem.rules.reconfigures:
                optimum = _with_fewest_operations(
                    problem, least_stepped(opf, optimum, found.noise), opf, found.noise
                )
            if unswitched and optimum.objective > unswitched[0].objective + found.noise:
                continue
            own = opf.for_topology(optimum.topology)
            if (priced := _priced(own.problem, optimum, own)) is not None:
                return least_shifted(own, priced, opf.problem.rules.continuous_shifters)
    return None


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


def _without_idle_actions(
    problem: Problem, optimum: Optimum, opf: DcOpf, tolerance: float, clock: Clock, solvers: Solvers
) -> Optimum:
    """Goes round the actions until none of them can be undone for free."""
    queue = list(by_element(optimum.topology - problem.rules.decisions.taken).values())
    needed, apart = 0, _SnapshotsApart(problem, optimum, solvers)
    while needed < len(queue) and not clock.was_stopped:
        actions = queue.pop(0)
        topology, simpler = optimum.topology - actions, None
        if allowed(problem, opf, topology):
            decisions, ceiling = problem.rules.decisions, optimum.objective + tolerance
            statuses = decisions.statuses(topology)
            with contextlib.suppress(UnsolvedError):
                if apart.may_rise_less(statuses, ceiling - optimum.cost - decisions.charge(statuses)):
                    simpler = opf.dispatch(topology, integers=optimum.integers, near=optimum, cutoff=ceiling)
                if simpler is None and len(optimum.integers):
                    simpler = _recommitted(topology, ceiling, opf, clock, solvers, len(queue) - needed)
        if simpler is None:
            queue.append(actions)
            needed += 1
        else:
            optimum, needed = simpler, 0
            apart.move_to(simpler)
    return optimum


def _with_fewest_operations(problem: Problem, optimum: Optimum, opf: DcOpf, tolerance: float) -> Optimum:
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


def _recommitted(
    topology: Topology,
    ceiling: float,
    opf: DcOpf,
    clock: Clock,
    solvers: Solvers,
    waiting: int,
) -> Optimum | None:
    """An action can be idle under another commitment; the relaxation rules most of that out."""
    if opf.dispatch(topology, cutoff=ceiling) is None:
        return None
    share = Clock(clock.seconds_left / (waiting + 2))
    optimum = best_dispatch(topology, share, solvers, opf).best
    return optimum if optimum is not None and optimum.objective < ceiling else None


def _priced(problem: Problem, optimum: Optimum, opf: DcOpf) -> Optimum | None:
    """The LP's solution, once the model's rows confirm it; the angle LP's if the PTDFs were rough."""
    verifier: Verifier[Optimum] = ModelVerifier(problem.dispatch)
    priced = opf.solve(optimum.statuses, integers=optimum.integers, near=optimum, precise=True)
    if priced is None or verifier.verify(priced):
        priced = AngleOpf(problem).solve(optimum.statuses, integers=optimum.integers, precise=True)
    return None if priced is None or verifier.verify(priced) else priced
