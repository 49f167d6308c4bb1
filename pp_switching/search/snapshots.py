"""The search for a topology per snapshot: snapshot by snapshot, and by flips that last for a while."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_switching.core.grid import Flags, Floats
from pp_switching.core.incumbents import Incumbents
from pp_switching.formulation.snapshot import one_snapshot, snapshot_of_columns
from pp_switching.opf.dc import Point
from pp_switching.opf.effort import Effort, in_thread
from pp_switching.opf.lp import UnsolvedError
from pp_switching.opf.screening import Screen, first_order
from pp_switching.runtime.clock import Clock
from pp_switching.search.iterated import ALL_ROUND, search
from pp_switching.search.moves import Walker

_TOLLS = (3e-3, 1e-3, 3e-4, 1e-4)  # shares of a snapshot's stakes: first the few actions that matter most
_SCREENED = 80
_MISSES = 6


def search_periods(
    walker: Walker,
    point: Point,
    effort: Effort,
    threads: int,
    patience: float,
    gap: float,
    affordable: Callable[[Flags], bool],
) -> None:
    """`affordable` tells whether time remains to check a topology for idle actions."""
    problem, found, clock = walker.problem, walker.found, walker.clock
    options = problem.options
    coupled = bool(len(problem.rule_rows) or options.change_cost)
    with contextlib.suppress(UnsolvedError):
        if (point.topology == point.topology[0]).all() and (coupled or problem.flow.size < 2000):
            walker.clock = clock.part(0.3)
            search(walker, point, ALL_ROUND, min(patience, 10 * problem.spare_actions, 200), gap)
            walker.clock, point = clock, found.best_point or point
        for number in range(2**31):
            before = found.objective
            if not coupled:
                toll = _TOLLS[min(number, len(_TOLLS) - 1)]
                share = clock.part(1 / max(len(_TOLLS) - number, 2))
                topology = _snapshot_by_snapshot(
                    walker, point, effort, threads, share, toll, min(patience, 10 * (number + 1))
                )
                if not affordable(topology):
                    return
                point = _jointly(walker, point, topology)
            point = _by_stretches(walker, point, clock if coupled else clock.part(0.1))
            stalled = found.objective >= before - found.idle
            if clock.expired or found.within(gap) or (stalled and (coupled or number >= len(_TOLLS) - 1)):
                return


def _snapshot_by_snapshot(
    walker: Walker, point: Point, effort: Effort, threads: int, clock: Clock, toll: float, patience: float
) -> Flags:
    problem, topology = walker.problem, point.topology.copy()
    owner, seeds = snapshot_of_columns(problem), walker.random.integers(2**31, size=len(topology))

    def improve(snapshots: range) -> None:
        for done, snapshot in enumerate(snapshots):
            share = clock.part(1 / (len(snapshots) - done))
            if share.expired:
                return
            part = one_snapshot(problem, snapshot, owner, point.values)
            evaluator, found = effort.evaluator(part), Incumbents(part, share)
            with contextlib.suppress(UnsolvedError):
                if (start := evaluator.evaluate(topology[[snapshot]], share)) is not None:
                    found.offer(start)
                    own = Walker(part, evaluator, found, share, [seeds[snapshot]])
                    search(
                        own, start, replace(ALL_ROUND, toll=toll, kicks_per_action=math.inf), patience, 0.0
                    )
            if found.best is not None:
                # The best by merit, not by cost: every action has to be checked for idleness later.
                lean = min(found.ranked(), key=lambda seen: seen.objective + own.toll * seen.actions)
                topology[snapshot] = lean.topology[0]

    others = [in_thread(improve, range(first, len(topology), threads)) for first in range(1, threads)]
    improve(range(0, len(topology), threads))
    for other in others:
        other.result()
    return topology


def _jointly(walker: Walker, point: Point, topology: Flags) -> Point:
    """Ramps can set neighbouring snapshots' gains against each other; then every other snapshot has to do."""
    every = np.arange(len(topology))[:, None]
    for taken in (every >= 0, every % 2 == 0, every % 2 == 1):
        trial = np.where(taken, topology, point.topology)
        if (trial != point.topology).any() and (reached := walker.moved(point, trial, walker.merit(point))):
            point = reached
    return point


def _by_stretches(walker: Walker, point: Point, clock: Clock) -> Point:
    """Gives one branch one status over consecutive snapshots, for as long as that pays within the rules."""
    problem, screen = walker.problem, Screen(walker.problem)
    refused: set[bytes] = set()
    while not clock.expired:
        guess = np.where(problem.free, np.minimum(first_order(problem, point), 0.0), 0.0).sum(axis=0)
        acted = ((point.topology != problem.unswitched) & problem.free).any(axis=0)
        branches = np.union1d(
            np.argsort(guess * screen.leverage)[: min(_SCREENED, np.count_nonzero(guess))],
            np.flatnonzero(acted),
        )
        if not len(branches):
            break
        factors, changes = walker.evaluator.factors(point.topology), []
        for snapshot in range(len(factors)):
            if clock.expired:
                return point
            clock.count()
            changes.append(screen.in_snapshot(point, snapshot, factors[snapshot], branches, math.inf))
        stretches = [
            _best_stretch(walker, point, *pair, refused)
            for pair in zip(branches, np.transpose(changes), strict=True)
        ]
        start, misses = point, 0
        for _, branch, statuses in sorted((s for s in stretches if s is not None), key=lambda s: s[0]):
            topology = point.topology.copy()
            topology[:, branch] = statuses
            reached = walker.moved(point, topology, walker.merit(point) - walker.found.idle)
            if reached is None and point is start:
                refused.add(topology.tobytes())
            point, misses = reached or point, misses + (reached is None)
            if misses >= _MISSES or clock.expired:
                break
        if point is start and not misses:
            break
    return point


def _best_stretch(
    walker: Walker, point: Point, branch: int, changes: Floats, refused: set[bytes]
) -> tuple[float, int, Flags] | None:
    """The gain and the branch's statuses, for the best allowed stretch among the most promising."""
    problem, now = walker.problem, point.topology[:, branch]
    count, options = len(now), []
    changes = np.clip(np.where(problem.free[:, branch], changes, np.inf), -1e15, 1e15)
    padded = np.concatenate([[problem.initial[branch]], now])
    switches = np.append(0, np.cumsum(padded[1:] != padded[:-1]))
    first, end = np.triu_indices(count + 1, 1)
    for status in (False, True):
        sums = np.append(0.0, np.cumsum(np.where(now != status, changes, 0.0)))
        after = np.append(now, status)[end] != status
        more = (
            1 * (padded[first] != status) + after - (switches[np.minimum(end + 1, count)] - switches[first])
        )
        gain = sums[end] - sums[first] + problem.options.change_cost * more
        cap = problem.options.max_changes
        if cap is not None:
            made = np.count_nonzero(point.topology != np.vstack([problem.initial, point.topology[:-1]]))
            gain[made + more > cap] = np.inf
        best = np.argsort(gain, kind="stable")[
            : min(4 * count, np.count_nonzero(gain < problem.options.switching_cost))
        ]
        options += [(gain[i], sums[end[i]] - sums[first[i]], first[i], end[i], status) for i in best]
    for _, change, start, stop, status in sorted(options):
        topology = point.topology.copy()
        topology[start:stop, branch] = status
        if topology.tobytes() in refused or not (
            problem.within_budget(topology) and problem.obeys_rules(topology)
        ):
            continue
        gain_in_all = change + problem.charge(topology) - problem.charge(point.topology)
        if gain_in_all < -walker.found.idle:
            return gain_in_all, branch, topology[:, branch]
    return None
