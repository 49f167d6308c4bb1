"""The option `ac_check`: from the DC optimum back to the cheapest topology that adds no AC violation."""

import contextlib
import heapq
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.evaluator import Rejection, Verifier
from pp_switching.core.grid import element_id
from pp_switching.core.topology import (
    UNSWITCHED,
    Action,
    Topology,
    action_count,
    by_element,
    by_snapshot,
    joined,
    only,
    place,
)
from pp_switching.core.values import plain
from pp_switching.errors import NoSolutionError, logger, warn
from pp_switching.formulation.naming import topology_named
from pp_switching.opf.taps import with_tap
from pp_switching.proof.milp import reconfigurations
from pp_switching.result import Result
from pp_switching.results.ac_check import AcVerifier
from pp_switching.results.assembly import Posed, Priced
from pp_switching.results.pricing import Pricer

_AC_SHARE = 0.3  # of the time
_FEW_ACTIONS = 3  # up to here, a topology close to the optimum is likely to pass
_FIRST_CHECKS = 8
_MOST_CHECKS = 200
_FEW_TOPOLOGIES = 400
_FEW_BRANCHES = 300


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


def _parts(topology: Topology) -> dict[Action, Topology]:
    """`by_element`, and the taps likewise."""
    taps = only(topology, "tap")
    return by_element(topology) | {
        place(tap): frozenset(own for own in taps if own.position == tap.position) for tap in sorted(taps)
    }


class Fallback:
    """`clock` covers the whole call. `searching` is a part of it, which Ctrl-C stops."""

    def __init__(self, net: Any, posed: Posed, clock: Clock, searching: Clock) -> None:
        self._pricer, self._problem, self._rules = Pricer(posed), posed.problem, posed.problem.rules
        self._clock, self._searching, self._options = clock, searching, posed.options
        self._reserve = 0.0  # seconds
        self._verdicts: dict[Topology, bool] = {}
        self._rejected: list[dict[str, Any]] = []
        self._waiting: list[tuple[float, int, int, Topology]] = []
        self._failures: list[tuple[Topology, Rejection]] = []  # whose simpler topologies are not yet waiting
        self._queued: set[Topology] = set()
        self._best: Priced | None = None
        self._passed: list[list[Any]] = []  # the points of the frontier
        self._topology, self._objective = (
            self._rules.decisions.topology(self._rules.nearest_allowed),
            math.inf,
        )

        # First, so that there is an answer whenever the run stops, and a fault in the AC data shows at once.
        self._base, settings = (
            self._pricer.priced(UNSWITCHED, clock.seconds_left / 2),
            posed.options.ac_check,
        )
        ac = AcVerifier(
            net, settings if isinstance(settings, Mapping) else {}, self._pricer, self._base and self._base[1]
        )
        self._verifier: Verifier[Result] = ac
        self._converged = ac.converges_unswitched
        if self._base is not None and self._problem.allows(self._rules.decisions.unswitched):
            self._keep(UNSWITCHED, self._base, self._converged)
        self.search_clock = _Earlier(searching, 1 - _AC_SHARE)

    def run(self, optimum: Priced) -> Priced:
        self._pricer.posed.adapter.complete(*optimum)
        result, started = optimum[1], self._clock.elapsed
        topology = self._pricer.topology_of(result)
        self._noise = 1e-7 * abs(result.cost) + 1e-6 * self._problem.dispatch.program.typical_cost
        if not self._passes(topology, optimum):
            self._reserve = min(3 * (self._clock.elapsed - started), self._clock.seconds_left / 2)
            known = list(self._known(result.stats))
            for candidate, cost in known:
                self._queue(candidate, cost)
            if self._rules.topology_count() <= _FEW_TOPOLOGIES and not len(self._problem.dispatch.integers):
                for taken in reconfigurations(self._rules):
                    for statuses in self._rules.after(taken).all_statuses():
                        self._queue(self._rules.decisions.topology(statuses) | taken | self._pricer.shifts)
            if len(by_element(topology)) <= _FEW_ACTIONS:
                self._cheapest_first(_FIRST_CHECKS)
            self._build_up([topology, *(candidate for candidate, _ in known)])
            self._cheapest_first(_MOST_CHECKS)
            self._undo_idle_actions()
        return self._outcome(optimum)

    @property
    def _expired(self) -> bool:
        is_late = self._searching.was_stopped or self._clock.seconds_left <= self._reserve
        return is_late or len(self._verdicts) > _MOST_CHECKS

    def _value(self, topology: Topology, cost: float | None = None) -> float:
        """Cost and charges; inf if the options do not allow the topology."""
        if not self._rules.admit(statuses := self._pricer.statuses(topology), topology):
            return math.inf
        cost = self._pricer.cost(topology, self._clock.seconds_left / 4) if cost is None else cost
        return cost + self._rules.after(topology).decisions.charge(statuses)

    def _keep(self, topology: Topology, priced: Priced, converged: bool = True) -> None:
        self._topology, self._best, self._converged = topology, priced, converged
        self._passed.append(
            [
                action_count(topology),
                priced[1].cost,
                plain([*priced[1].opened, *priced[1].closed, *priced[1].splits]),
            ]
        )
        self._objective, self._verdicts[topology] = priced[1].cost + priced[1].switching_cost, True

    def _passes(self, topology: Topology, priced: Priced | None = None) -> bool:
        """Checks a topology that would be an improvement, and keeps it if it passes."""
        if topology in self._verdicts:
            return self._verdicts[topology]
        self._verdicts[topology] = False
        with contextlib.suppress(NoSolutionError):
            priced = priced or self._pricer.priced(topology, self._clock.seconds_left / 2)
        if priced is None:
            return False
        if (rejection := self._verifier.verify(result := priced[1])) is None:
            self._keep(topology, priced)
            return True
        taps = [(element, after) for element, before, after in result.tap_settings if before != after]
        names = ", ".join(map(element_id, [*result.actions["element"], *(tap[0] for tap in taps)]))
        logger.info("The AC check rejects %s: %s", names, rejection.reasons[0])
        figures = {"opened": result.opened, "closed": result.closed, "cost": result.cost}
        figures |= {name: own for name, own in (("splits", result.splits), ("taps", taps)) if own}
        self._rejected.append(plain(figures | {"reasons": rejection.reasons}))
        self._failures.append((topology, rejection))
        return False

    def _known(self, stats: Mapping[str, Any]) -> Iterator[tuple[Topology, float | None]]:
        """What the search has seen, switched in every snapshot: its tables do not say in which."""
        for name in ("candidates", "history"):
            for row in stats[name].itertuples():
                equipment = getattr(row, "splits", ()), getattr(row, "taps", None)
                topology = topology_named(self._problem, row.opened + row.closed, *equipment)
                yield topology | self._pricer.shifts, row.cost if len(self._rules.free) == 1 else None

    def _simpler(self, topology: Topology, rejection: Rejection) -> Iterator[Topology]:
        """With one action fewer, a tap one step back, or no action in the snapshots where it fails."""
        if (count := len(self._rules.free)) > 1:
            own = enumerate(by_snapshot(topology, count))
            yield joined([UNSWITCHED if snapshot in rejection.snapshots else part for snapshot, part in own])
        yield from (topology - actions for actions in _parts(topology).values())
        for tap in sorted(only(topology, "tap")):
            if tap.setting:
                positions = self._rules.shifters[tap.position].positions
                back = (positions[tap.setting] - positions) * np.sign(positions[tap.setting] - positions[0])
                yield with_tap(topology, tap.position, int(np.where(back > 0, back, np.inf).argmin()))

    def _queue(self, topology: Topology, cost: float | None = None) -> None:
        if topology not in self._queued and not self._expired:
            self._queued.add(topology)
            if (value := self._value(topology, cost)) < self._objective:
                heapq.heappush(self._waiting, (value, len(by_element(topology)), len(self._queued), topology))

    def _cheapest_first(self, checks: int) -> None:
        last = len(self._verdicts) + checks
        while len(self._verdicts) < last and not self._expired:
            while self._failures:
                for simpler in self._simpler(*self._failures.pop()):
                    self._queue(simpler)
            if not self._waiting or self._waiting[0][0] >= self._objective - self._noise:
                return
            self._passes(heapq.heappop(self._waiting)[-1])

    def _build_up(self, known: list[Topology]) -> None:
        """Adds one action at a time. The best topologies are alike, so where one fails, often all do."""
        if len(free := np.flatnonzero(self._rules.free.any(axis=0)).tolist()) <= _FEW_BRANCHES:
            known = [*known, frozenset(map(self._rules.decisions.action, free))]
        steps: dict[Action, Topology] = {}
        for topology in known:
            steps |= {branch: own for branch, own in _parts(topology).items() if branch not in steps}

        def taken(branch: Action) -> Topology:
            return steps[branch].union(action for action in self._topology if place(action) != branch)

        before = None
        while before != self._objective:
            before = self._objective
            values = {branch: self._value(taken(branch)) for branch in steps if not self._expired}
            for branch in sorted(values, key=values.__getitem__):
                if self._expired or values[branch] >= before - self._noise:
                    break
                if self._value(topology := taken(branch)) < self._objective - self._noise:
                    self._passes(topology)
                    del steps[branch]

    def _undo_idle_actions(self) -> None:
        """An action stays only if it saves something, or if the AC check fails without it."""
        while self._best is not None:
            ceiling, before = self._objective + self._noise, self._topology
            simpler = (before - actions for actions in _parts(before).values())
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
        bound = min(found.bound, self._objective)
        gap = max(self._options.mip_gap * abs(self._objective), self._noise / 10)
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
            outages=found.outages,
            frontier_points=self._passed,
            options=found.options,
        )
