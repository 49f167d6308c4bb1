"""The proof for one action of any kind: each is solved, unless `action_bounds` shows that it cannot win."""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pp_switching.contingency.update import barred_cuts, columns_by_bay, holds_together, scale_of
from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Ints
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.topology import UNSWITCHED, Action, Topology
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.rules import Rules
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.network.stations import MOST_LISTED_BAYS, Station, setting_of
from pp_switching.opf.dc import DcOpf, allowed
from pp_switching.opf.lp import UnboundedError
from pp_switching.opf.monitoring import NONE_MONITORED
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.action_bounds import ActionBounds, Group, Prices, Tables
from pp_switching.proof.relaxation import relax_large_stations

_MOST_SETTINGS, _MOST_SCANNED = 2000, 70  # of the taps: in all, and with room for another action
_OPENINGS_AT_ONCE = 100
_MOST_FLOWS = 50_000


def suits_one_action(problem: Problem) -> bool:
    """At most one opening, closing or split from the unswitched grid, and few ways to set the taps."""
    rules, unswitched = problem.rules, problem.rules.decisions.unswitched
    if not (
        rules.spare_actions <= 1
        and len(rules.free) == 1
        and problem.dispatch.flow.size <= _MOST_FLOWS
        and problem.suits_ptdf
        and problem.curative_states is None
        and not (len(problem.dispatch.integers) or rules.decisions.taken)
        and (rules.nearest_allowed == unswitched).all()
        and problem.connectivity.holds_together(unswitched)
    ):
        return False
    settings = _tap_settings(rules)
    return bool(settings) and sum(_leaves_room(rules, taps) for taps in settings) <= _MOST_SCANNED


def _tap_settings(rules: Rules) -> list[Topology]:
    """Those that `permitted` allows, with the fewest steps first. None at all if there are too many."""
    settings = {UNSWITCHED: 0}
    for position, shifter in enumerate(rules.shifters):
        for taps, steps in list(settings.items()):
            if shifter.has_taps and rules.within_usage(
                rules.decisions.unswitched, taps | {Action(position, "tap")}
            ):
                for row in range(1, len(shifter.positions)):
                    settings[taps | {Action(position, "tap", setting=row)}] = steps + shifter.steps(row)
            if len(settings) > _MOST_SETTINGS:
                return []
    return sorted(settings, key=settings.__getitem__)


def _leaves_room(rules: Rules, taps: Topology) -> bool:
    """For an opening, a closing or a split."""
    if (usage := rules.usage) is None or not rules.spare_actions:
        return bool(rules.spare_actions)
    left = usage.most - usage.by_shifter[:, [tap.position for tap in taps]].sum(axis=1)
    needed = np.hstack([usage.by_branch[:, rules.free[0]], usage.by_station])
    return bool((needed <= left[:, None]).all(axis=0).any())


def prove_one_action(problem: Problem, found: Incumbents[Optimum], clock: Clock, solvers: Solvers) -> None:
    opf, bound = solvers.opf(problem), math.inf
    with contextlib.suppress(UnsolvedError, UnboundedError, SingularNetworkError):
        for taps in _tap_settings(problem.rules):
            if found.within(0.0):
                return
            actions = _Actions(opf, taps, found, clock)
            if _leaves_room(problem.rules, taps):
                bound = min(bound, actions.go_through())
            else:
                actions.solve(UNSWITCHED)
            if clock.expired:
                return
        found.raise_bound(min(bound, found.objective))


class _Actions:
    """The openings, closings and splits, with the taps at one setting."""

    def __init__(self, opf: DcOpf, taps: Topology, found: Incumbents[Optimum], clock: Clock) -> None:
        self._opf, self._taps, self._found, self._clock = opf, taps, found, clock
        self._rules = opf.problem.rules

    def solve(self, actions: Topology) -> Ints:
        """Offers them, and returns the limits that their LP needed."""
        topology, opf = self._taps | actions, self._opf
        if self._clock.expired or not allowed(opf.problem, opf, topology):
            return NONE_MONITORED
        near = self._base if actions else None
        cutoff = self._found.least_with(len(actions)) - self._found.noise
        self._found.offer(opf.dispatch(topology, self._clock, near=near, cutoff=cutoff))
        return opf.for_topology(topology).last_limits

    @cached_property
    def _base(self) -> Optimum | None:
        return self._opf.dispatch(self._taps, self._clock)

    @cached_property
    def _limits(self) -> Ints:
        return self.solve(UNSWITCHED) if self._base is None else self._base.monitored

    @cached_property
    def _tables(self) -> Tables:
        opf = self._opf.for_topology(self._taps)
        return Tables(opf.problem, opf.factors(self._rules.decisions.unswitched))

    @cached_property
    def _base_prices(self) -> Prices | None:
        nothing = ActionBounds(self._tables, self._of_branches(np.zeros(0, dtype=int)))
        return nothing.prices(self._limits, np.zeros(0, dtype=bool), self._clock)

    def go_through(self) -> float:
        """Returns a bound for the splits that are too many to list."""
        rules, problem = self._rules, self._tables.problem
        self._found.offer(self._base)
        stations, closed = rules.stations if rules.most_splits else (), rules.decisions.unswitched
        for position, station in enumerate(stations):
            if station.free_bays <= MOST_LISTED_BAYS and not self._clock.expired:
                self._splits(position, station)
        free = (rules.free & ~problem.connectivity.never_opened(closed))[0]
        is_opening = closed[0] & ~problem.grid.is_coupler
        openings = np.flatnonzero(free & is_opening)
        for first in range(0, len(openings), _OPENINGS_AT_ONCE):
            self._openings(openings[first : first + _OPENINGS_AT_ONCE])
        for branch in np.flatnonzero(free & ~is_opening).tolist():
            self.solve(frozenset({rules.decisions.action(branch)}))
        return relax_large_stations(problem, stations, self._found, self._clock)

    def _of_branches(self, branches: Ints) -> Group:
        return Group(branches, branches[:0], np.eye(len(branches)), np.eye(len(branches)))

    def _openings(self, branches: Ints) -> None:
        group = self._of_branches(branches)
        self._settle(group, group.signs > 0, lambda at: Action(int(branches[at]), "open"), branches)

    @cached_property
    def _cuts(self) -> tuple[np.ndarray, np.ndarray]:
        return barred_cuts(self._tables.factors[0], self._opf.problem.connectivity.protected)

    def _splits(self, position: int, station: Station) -> None:
        grid = self._tables.problem.grid
        moved = station.assignments[holds_together(station, station.assignments, *self._cuts)]
        branches, signs = columns_by_bay(station, grid.closed)

        def split(at: int) -> Action:
            return Action(position, "split", setting=setting_of(moved[at]))

        if grid.is_coupler[branches].any():
            for at in range(len(moved)):
                self.solve(frozenset({split(at)}))
            return
        by_port = -1.0 * (station.port_bay == np.arange(len(signs))[:, None])
        weights = signs * grid.susceptance[branches] / scale_of(grid.susceptance[branches])
        group = Group(branches, station.ports, np.hstack([signs, by_port]), weights)
        self._settle(group, moved, split, np.full(len(moved), -1))

    def _settle(self, group: Group, chosen: Flags, action: Callable[[int], Action], opened: Ints) -> None:
        """The action with the least bound gets prices of its own, and is solved if they leave it a chance.

        `opened` is the (C,) branch that each opens, whose limits are then gone, or -1.
        """
        found, clock, bounds = self._found, self._clock, ActionBounds(self._tables, group)
        least, limits = np.full(len(chosen), -np.inf), self._limits

        def unsettled(prices: Prices | None, left: Ints) -> Ints:
            enough = found.objective - found.noise - self._rules.decisions.switching_cost
            if prices is not None and len(served := left[~np.isin(opened[left], prices.limits[:, 1])]):
                least[served] = np.fmax(least[served], bounds.bounds(prices, chosen[served], enough))
            return left[least[left] < enough]

        def own_prices(at: int) -> Prices | None:
            return bounds.prices(limits[limits[:, 1] != opened[at]], chosen[at], clock)

        left = unsettled(self._base_prices, np.arange(len(chosen)))
        while len(left) and not clock.expired:
            at = int(left[least[left].argmin()])
            if at in (left := unsettled(prices := own_prices(at), left)):
                needed = self.solve(frozenset({action(at)}))
                limits = np.unique(np.vstack([needed, limits if prices is None else prices.limits]), axis=0)
                left = left[left != at]
                left = unsettled(own_prices(at) if len(left) else None, left)
