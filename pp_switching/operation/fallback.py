"""The option `ac_check`: from the DC optimum back to the cheapest topology that adds no AC violation."""

import heapq
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pp_switching.core.errors import NoSolutionError, logger, warn
from pp_switching.core.grid import Element, Flags, element_id
from pp_switching.core.options import plain
from pp_switching.model import SwitchingModel
from pp_switching.operation.ac import AcCheck, AcChecker
from pp_switching.operation.comparison import ADDED
from pp_switching.operation.topologies import Priced, Topologies
from pp_switching.runtime.clock import Clock

_AC_SHARE = 0.3  # of the time
_FEW_ACTIONS = 3  # up to here, a topology close to the optimum is likely to pass
_FIRST_CHECKS = 8
_MOST_CHECKS = 200
_FEW_TOPOLOGIES = 400
_FEW_BRANCHES = 300


def solve_with_ac_check(built: SwitchingModel, clock: Clock, searching: Clock) -> Priced:
    """`clock` covers the whole call. `searching` is a part of it, which Ctrl-C stops."""
    fallback = _Fallback(built, clock, searching)
    return fallback.run(built.solve(clock, _Earlier(searching, 1 - _AC_SHARE)))


class _Earlier(Clock):
    """Runs out before the whole does, but a request to stop either stops both."""

    def __init__(self, whole: Clock, share: float) -> None:
        self._stops_with = whole
        super().__init__(share * whole.seconds_left, whole=whole)

    @property
    def was_stopped(self) -> bool:
        return self._stops_with.was_stopped

    @was_stopped.setter
    def was_stopped(self, stopped: bool) -> None:
        self._stops_with.was_stopped |= stopped


class _Fallback:
    def __init__(self, built: SwitchingModel, clock: Clock, searching: Clock) -> None:
        self._topologies = Topologies(built)
        self._problem = problem = self._topologies.problem
        self._clock, self._searching = clock, searching
        settings = problem.options.ac_check
        self._checker = AcChecker(built.net, settings if isinstance(settings, Mapping) else {})
        self._reserve = 0.0  # seconds
        self._verdicts: dict[bytes, bool] = {}
        self._rejected: list[dict[str, Any]] = []
        self._waiting: list[tuple[float, int, bytes]] = []
        self._failures: list[tuple[Flags, AcCheck]] = []  # whose simpler topologies are not yet waiting
        self._queued: set[bytes] = set()
        self._best: Priced | None = None
        self._topology, self._objective = problem.nearest_allowed, math.inf

        # First, so that there is an answer whenever the run stops, and a fault in the AC data shows at once.
        self._base = self._topologies.priced(problem.unswitched, clock.seconds_left / 2)
        self._before = None if self._base is None else self._checker.solve(self._base[1])
        self._converged = self._before is None or bool(self._before.flow.converged.all())
        if self._base is not None and problem.allows(problem.unswitched):
            self._keep(problem.unswitched, self._base, self._converged)
            self._verdicts[problem.unswitched.tobytes()] = True

    def run(self, optimum: Priced) -> Priced:
        result = self._topologies.completed(optimum)[1]
        self._optimum = topology = self._topologies.of(result)
        self._noise = 1e-7 * abs(result.cost) + 1e-6 * self._problem.program.typical_cost
        started = self._clock.elapsed
        if not self._passes(topology, optimum):
            self._reserve = min(3 * (self._clock.elapsed - started), self._clock.seconds_left / 2)
            known = list(self._known(result.stats))
            for candidate, cost in known:
                self._queue(candidate, cost)
            for candidate in self._all_if_few():
                self._queue(candidate)
            if len(self._actions(topology)) <= _FEW_ACTIONS:
                self._cheapest_first(_FIRST_CHECKS)
            self._build_up([candidate for candidate, _ in known])
            self._cheapest_first(_MOST_CHECKS)
            self._undo_idle_actions()
        return self._outcome(optimum)

    @property
    def _expired(self) -> bool:
        is_late = self._searching.was_stopped or self._clock.seconds_left <= self._reserve
        return is_late or len(self._verdicts) > _MOST_CHECKS

    def _value(self, topology: Flags) -> float:
        """Cost and charges; inf if the options do not allow the topology."""
        problem = self._problem
        if not (problem.within_budget(topology) and problem.obeys_rules(topology)):
            return math.inf
        return self._topologies.cost(topology, self._clock.seconds_left / 4) + problem.charge(topology)

    def _keep(self, topology: Flags, priced: Priced, converged: bool = True) -> None:
        self._topology, self._best, self._converged = topology, priced, converged
        self._objective = priced[1].cost + priced[1].switching_cost

    def _passes(self, topology: Flags, priced: Priced | None = None) -> bool:
        """Checks a topology that would be an improvement, and keeps it if it passes."""
        if (key := topology.tobytes()) in self._verdicts:
            return self._verdicts[key]
        self._verdicts[key] = False
        try:
            priced = priced or self._topologies.priced(topology, self._clock.seconds_left / 2)
        except NoSolutionError:
            return False
        if priced is None:
            return False
        result = priced[1]
        before = self._before or self._checker.solve(self._topologies.without_switching(result))
        check = self._checker.compare(before, self._checker.solve(result))
        if check.passed:
            self._verdicts[key] = True
            self._keep(topology, priced)
            return True
        logger.info("The AC check rejects %s: %s", _names(result.opened + result.closed), check.reasons[0])
        self._rejected.append(
            plain(
                {
                    "opened": result.opened,
                    "closed": result.closed,
                    "cost": result.cost,
                    "reasons": check.reasons,
                }
            )
        )
        self._failures.append((topology, check))
        return False

    def _actions(self, topology: Flags) -> list[int]:
        return np.flatnonzero((topology != self._problem.unswitched).any(axis=0)).tolist()

    def _undone(self, topology: Flags, branch: int) -> Flags:
        topology = topology.copy()
        topology[:, branch] = self._problem.grid.closed[branch]
        return topology

    def _known(self, stats: Mapping[str, Any]) -> Iterator[tuple[Flags, float | None]]:
        """What the search has seen, switched in every snapshot: its tables do not say in which."""
        problem = self._problem
        for name in ("candidates", "history"):
            for row in stats[name].itertuples():
                topology = problem.unswitched.copy()
                topology[:, [problem.grid.branch_index[branch] for branch in row.opened + row.closed]] ^= True
                yield topology, row.cost if len(topology) == 1 else None

    def _all_if_few(self) -> Iterator[Flags]:
        problem = self._problem
        if problem.topology_count() > _FEW_TOPOLOGIES or len(problem.integers):
            return
        places = np.flatnonzero(problem.free).tolist()
        for size in range(problem.spare_actions * problem.scope.group_count + 1):
            for flipped in itertools.combinations(places, size):
                topology = problem.nearest_allowed.copy()
                topology.flat[list(flipped)] ^= True
                yield topology

    def _simpler(self, topology: Flags, check: AcCheck) -> Iterator[Flags]:
        """A rejected topology with one action fewer, or with none in the snapshots where it fails."""
        if len(topology) > 1:
            failing = {*check.diverged, *check.violations["snapshot"][check.violations["change"].isin(ADDED)]}
            fails = np.array([snapshot in failing for snapshot in self._problem.grid.snapshots])
            yield np.where(fails[:, None], self._problem.unswitched, topology)
        for branch in self._actions(topology):
            yield self._undone(topology, branch)

    def _queue(self, topology: Flags, cost: float | None = None) -> None:
        if (key := topology.tobytes()) in self._queued or self._expired:
            return
        self._queued.add(key)
        value = self._value(topology) if cost is None else cost + self._problem.charge(topology)
        if value < self._objective:
            heapq.heappush(self._waiting, (value, len(self._actions(topology)), key))

    def _cheapest_first(self, checks: int) -> None:
        last = len(self._verdicts) + checks
        while len(self._verdicts) < last and not self._expired:
            while self._failures:
                for simpler in self._simpler(*self._failures.pop()):
                    self._queue(simpler)
            if not self._waiting or self._waiting[0][0] >= self._objective - self._noise:
                return
            key = heapq.heappop(self._waiting)[2]
            self._passes(np.frombuffer(key, dtype=bool).reshape(self._topology.shape).copy())

    def _build_up(self, known: list[Flags]) -> None:
        """Adds one action at a time. The best topologies are alike, so where one fails, often all do."""
        problem = self._problem
        branches = dict.fromkeys(
            branch for topology in (self._optimum, *known) for branch in self._actions(topology)
        )
        if len(free := np.flatnonzero(problem.free.any(axis=0))) <= _FEW_BRANCHES:
            branches |= dict.fromkeys(free.tolist())
        best_actions = self._actions(self._optimum)

        def taken(branch: int) -> Flags:
            topology = self._topology.copy()
            topology[:, branch] = (self._optimum if branch in best_actions else ~problem.unswitched)[
                :, branch
            ]
            return topology

        before = None
        while before != self._objective:
            before = self._objective
            values = {branch: self._value(taken(branch)) for branch in branches if not self._expired}
            for branch in sorted(values, key=values.__getitem__):
                if self._expired or values[branch] >= before - self._noise:
                    break
                if self._value(topology := taken(branch)) < self._objective - self._noise:
                    self._passes(topology)
                    del branches[branch]

    def _undo_idle_actions(self) -> None:
        """An action stays only if it saves something, or if the AC check fails without it."""
        while self._best is not None:
            simpler = (self._undone(self._topology, branch) for branch in self._actions(self._topology))
            ceiling, before = self._objective + self._noise, self._topology
            any(self._value(topology) <= ceiling and self._passes(topology) for topology in simpler)
            if self._topology is before:
                return

    def _outcome(self, optimum: Priced) -> Priced:
        found = optimum[1]
        self._rejected.sort(key=lambda rejected: rejected["cost"])
        if self._best is None:
            raise NoSolutionError(
                f"None of the {len(self._rejected)} topologies checked passes in AC, and not switching is "
                f"infeasible or not allowed. The cheapest has {self._rejected[0]['reasons'][0]}. "
                "Give ac_check a tolerance, or leave it out and look at check_ac."
            )
        if not self._converged:
            warn("The AC power flow does not converge even without switching, so nothing is switched.")
        solution, result = self._best
        if result is not found:
            self._topologies.built.warn_of_broken_angle_limits(solution)
        bound = min(found.bound, self._objective)
        gap = max(self._problem.options.mip_gap * abs(self._objective), self._noise / 10)
        report = {
            "checked": len(self._verdicts),
            "dc_cost": float(found.cost),
            "converged": self._converged,
            "rejected": self._rejected,
        }
        run = {"seconds": self._clock.elapsed, "interrupted": self._searching.was_stopped, "ac_check": report}
        return solution, replace(
            result,
            status="optimal" if self._objective - bound <= gap else "feasible",
            base_cost=math.nan if self._base is None else self._base[1].cost,
            bound=bound,
            stats=found.stats | run,
        )


def _names(branches: list[Element]) -> str:
    return ", ".join(map(element_id, branches))
