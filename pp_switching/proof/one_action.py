"""The proof for one action of any kind: each is solved, unless `action_bounds` shows that it cannot win."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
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
from pp_switching.proof.action_bounds import ActionBounds, FixedBounds, Group, Prices, Tables
from pp_switching.proof.relaxation import relax_station

_MOST_SETTINGS, _MOST_SCANNED = 2000, 70  # of the taps: in all, and with room for another action
_OPENINGS_AT_ONCE = 30
_MOST_FIXED_BAYS = 20  # at a fixed dispatch, a million splits are bounded in seconds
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
    settings = {UNSWITCHED: 0.0}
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
            if clock.expired or found.within(0.0):
                return
            actions = _Actions(opf, taps, found, clock)
            if _leaves_room(problem.rules, taps):
                bound = min(bound, actions.go_through())
            else:
                actions.solve(UNSWITCHED)
        found.raise_bound(min(bound, found.objective))


@dataclass(eq=False)
class _Candidates:
    """C actions that are bounded together."""

    bounds: ActionBounds
    chosen: Flags  # (C, G)
    action: Callable[[int], Action]
    opened: Ints  # (C,) the branch whose limits each takes away, or -1

    def __post_init__(self) -> None:
        self.least = np.full(len(self.chosen), -np.inf)  # inf once it is solved

    def tighten(self, prices: Prices | None, enough: float) -> None:
        if prices is not None:
            served = (self.least < enough) & ~np.isin(self.opened, prices.limits[:, 1])
            if served.any():
                bounds = self.bounds.bounds(prices, self.chosen[served], enough)
                self.least[served] = np.fmax(self.least[served], bounds)

    def prices(self, at: int, limits: Ints, clock: Clock) -> Prices | None:
        return self.bounds.prices(limits[limits[:, 1] != self.opened[at]], self.chosen[at], clock)


class _Actions:
    """The openings, closings and splits, with the taps at one setting."""

    def __init__(self, opf: DcOpf, taps: Topology, found: Incumbents[Optimum], clock: Clock) -> None:
        self._opf, self._taps, self._found, self._clock = opf, taps, found, clock
        self._rules, self._problem = opf.problem.rules, opf.for_topology(taps).problem
        self._stations = self._rules.stations if self._rules.most_splits else ()
        self._base: Optimum | None = None

    def solve(self, actions: Topology) -> Ints:
        """Offers them, and returns the limits that their LP needed."""
        topology, opf = self._taps | actions, self._opf
        if not allowed(opf.problem, opf, topology):
            return NONE_MONITORED
        cutoff = self._found.least_with(len(actions)) - self._found.noise
        self._found.offer(opf.dispatch(topology, self._clock, near=self._base, cutoff=cutoff))
        return opf.for_topology(topology).last_limits

    def go_through(self) -> float:
        """Returns a bound on those that it has not solved. It takes the most promising groups first."""
        clock, groups = self._clock, []
        self._base = base = self._opf.dispatch(self._taps, clock)
        self._found.offer(base)
        limits = self._opf.for_topology(self._taps).last_limits if base is None else base.monitored
        binding = limits if base is None else limits[base.monitored_duals != 0]
        nothing = self._bounds(_of_branches(np.zeros(0, dtype=int)))
        prices = nothing.prices(binding, np.zeros(0, dtype=bool), clock)
        for candidates in self._candidates():
            if clock.expired:
                return -math.inf
            if isinstance(candidates, Action):
                self.solve(frozenset({candidates}))
                continue
            candidates.tighten(prices, self._enough)
            if len(candidates.chosen):
                groups.append(candidates)
        for candidates in sorted(groups, key=lambda one: one.least.min()):
            self._settle(candidates, limits)
        least = min((one.least.min() for one in groups), default=math.inf)
        for station in self._stations:
            if not self._is_listed(station):
                least = min(least, relax_station(self._problem, station, self._found.best, clock))
        return least + self._rules.decisions.switching_cost

    def _is_listed(self, station: Station) -> bool:
        return station.free_bays <= (
            _MOST_FIXED_BAYS if self._problem.dispatch_is_fixed else MOST_LISTED_BAYS
        )

    @property
    def _enough(self) -> float:
        """The cost from which an action cannot win."""
        return self._found.objective - self._found.noise - self._rules.decisions.switching_cost

    @cached_property
    def _tables(self) -> Tables:
        factors = self._opf.for_topology(self._taps).factors(self._rules.decisions.unswitched)
        return Tables(self._problem, factors)

    def _bounds(self, group: Group) -> ActionBounds:
        return (FixedBounds if self._problem.dispatch_is_fixed else ActionBounds)(self._tables, group)

    def _candidates(self) -> Iterator[_Candidates | Action]:
        """A closing comes alone and has no bound. So does an action on a branch without reactance."""
        rules, grid, connectivity = self._rules, self._problem.grid, self._problem.connectivity
        free = (rules.free & ~connectivity.never_opened(rules.decisions.unswitched))[0]
        is_plain = rules.decisions.unswitched[0] & ~grid.is_coupler
        openings = np.flatnonzero(free & is_plain)
        for first in range(0, len(openings), _OPENINGS_AT_ONCE):
            yield self._openings(openings[first : first + _OPENINGS_AT_ONCE])
        yield from map(rules.decisions.action, np.flatnonzero(free & ~is_plain).tolist())
        cuts = barred_cuts(self._tables.factors[0], connectivity.protected)
        for position, station in enumerate(self._stations):
            if self._is_listed(station):
                moved = station.assignments[holds_together(station, station.assignments, *cuts)]
                splits = self._splits(position, station, moved)
                has_coupler = (grid.is_coupler & grid.closed)[station.branches].any()
                yield from map(splits.action, range(len(moved))) if has_coupler else [splits]

    def _openings(self, branches: Ints) -> _Candidates:
        bounds, chosen = self._bounds(_of_branches(branches)), np.eye(len(branches), dtype=bool)
        return _Candidates(bounds, chosen, lambda at: Action(int(branches[at]), "open"), branches)

    def _splits(self, position: int, station: Station, moved: Flags) -> _Candidates:
        def split(at: int) -> Action:
            return Action(position, "split", setting=setting_of(moved[at]))

        branches, signs = columns_by_bay(station, self._problem.grid.closed)
        susceptance = self._problem.grid.scaled_susceptance[branches]
        by_port = -1.0 * (station.port_bay == np.arange(len(signs))[:, None])
        weights = signs * susceptance / scale_of(susceptance)
        group = Group(branches, station.ports, np.hstack([signs, by_port]), weights)
        return _Candidates(self._bounds(group), moved, split, np.full(len(moved), -1))

    def _settle(self, candidates: _Candidates, limits: Ints) -> None:
        """The action with the least bound gets prices of its own, and is solved if they leave it a chance."""
        least, clock = candidates.least, self._clock
        while least[at := int(least.argmin())] < self._enough and not clock.expired:
            candidates.tighten(prices := candidates.prices(at, limits, clock), self._enough)
            if least[at] < self._enough:
                needed, least[at] = self.solve(frozenset({candidates.action(at)})), np.inf
                limits = np.unique(np.vstack([needed, limits if prices is None else prices.limits]), axis=0)
                if len(needed) and not self._problem.dispatch_is_fixed:
                    candidates.tighten(candidates.prices(at, limits, clock), self._enough)


def _of_branches(branches: Ints) -> Group:
    return Group(branches, branches[:0], np.eye(len(branches)), np.eye(len(branches)))
