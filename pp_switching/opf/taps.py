"""The positions of the taps for a topology, and the least shifts that give the same cost."""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.incumbents import E
from pp_switching.core.topology import Action, Topology, only
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.program import Rows
from pp_switching.formulation.rules import Rules
from pp_switching.opf.angle_lp import AngleOpf
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.optimum import Optimum

_FEW_SETTINGS = 40  # of all taps together, which are simply tried
_MOST_PAIRED = 6  # shifters, up to which two are stepped at once
_SAME_COST = 1e-10


def with_tap(topology: Topology, position: int, row: int) -> Topology:
    """Row 0 is where the tap stands, and needs no action."""
    others = frozenset(action for action in topology if (action.position, action.kind) != (position, "tap"))
    return others | {Action(position, "tap", setting=row)} if row else others


def tap_rows(rules: Rules, topology: Topology) -> dict[int, int]:
    """For each shifter that has taps."""
    rows = {position: 0 for position, shifter in enumerate(rules.shifters) if shifter.has_taps}
    return rows | {tap.position: tap.setting for tap in only(topology, "tap")}


class TapSetter:
    """`free` solves the problem `with_free_taps`. The taps in `held` stay as the topology has them."""

    def __init__(self, opf: DcOpf, free: DcOpf, held: frozenset[int] = frozenset()) -> None:
        self._opf, self._free, self._rules = opf, free, opf.problem.rules
        self._positions = sorted(tap_rows(self._rules, frozenset()).keys() - held)
        self._held = held

    def best(self, topology: Topology, clock: Clock, integers: Floats | None = None) -> Optimum | None:
        """Rounds the free shifts one at a time, then steps the taps while that pays."""
        self._clock, self._integers, shifters = clock, integers, self._rules.shifters
        self._best: Optimum | None = None
        self._seen: set[Topology] = set()
        rows = [range(len(shifters[position].positions)) for position in self._positions]
        with contextlib.suppress(UnsolvedError):
            self._try(topology)
            if math.prod(map(len, rows)) <= _FEW_SETTINGS:
                settings = [dict(zip(self._positions, own, strict=True)) for own in itertools.product(*rows)]
                for setting in sorted(
                    settings, key=lambda own: sum(shifters[at].steps(row) for at, row in own.items())
                ):
                    self._try(self._with(topology, setting))
            else:
                self._try(start := self._rounded(topology))
                few = len(rows) <= _MOST_PAIRED
                while self._stepped(start, 1) or (few and (self._stepped(start, 2) or self._offset())):
                    pass
        return self._best and least_stepped(
            self._opf, self._best, _SAME_COST * abs(self._best.cost), self._held
        )

    def _with(self, topology: Topology, rows: dict[int, int]) -> Topology:
        for position, row in rows.items():
            topology = with_tap(topology, position, row)
        return topology

    def _try(self, topology: Topology) -> bool:
        if topology in self._seen or (self._clock.expired and self._best is not None):
            return False
        self._seen.add(topology)
        if not self._rules.within_usage(self._rules.decisions.statuses(topology), topology):
            return False
        cutoff = (
            math.inf if self._best is None else self._best.objective - _SAME_COST * abs(self._best.objective)
        )
        found = self._opf.dispatch(
            topology, self._clock, integers=self._integers, near=self._best, cutoff=cutoff
        )
        self._best = found or self._best
        return found is not None

    def _stepped(self, start: Topology, count: int) -> bool:
        """Whether it pays to move so many taps by one position each."""
        before = self._best
        for chosen in itertools.combinations(self._positions, count):
            for steps in itertools.product((-1, 1), repeat=count):
                while True:
                    topology = start if self._best is None else self._best.topology
                    rows = tap_rows(self._rules, topology)
                    moved = {
                        row: self._beside(row, rows[row], step)
                        for row, step in zip(chosen, steps, strict=True)
                    }
                    if not self._try(self._with(topology, moved)):
                        break
        return self._best is not before

    def _offset(self) -> bool:
        """Whether it pays to step one tap and round the others anew, which may have to move further."""
        if self._best is None:
            return False
        topology = self._best.topology
        rows = tap_rows(self._rules, topology)
        return any(
            self._try(self._rounded(with_tap(topology, position, row), position))
            for position in self._positions
            for row in (self._beside(position, rows[position], step) for step in (-1, 1))
            if row != rows[position] and not self._clock.expired
        )

    def _beside(self, position: int, row: int, step: int) -> int:
        order = np.argsort(self._rules.shifters[position].positions).tolist()
        return order[min(max(order.index(row) + step, 0), len(order) - 1)]

    def _rounded(self, topology: Topology, also_held: int | None = None) -> Topology:
        """In the free problem a tap is held only by an action, so row 0 gets one too."""
        rows = {
            position: row
            for position, row in tap_rows(self._rules, topology).items()
            if position in self._held or position == also_held
        }
        switched, shifters, near = topology - only(topology, "tap"), self._rules.shifters, None
        while waiting := [position for position in self._positions if position not in rows]:
            taps = {Action(position, "tap", setting=row) for position, row in rows.items()}
            if (near is None or not self._clock.expired) and (
                found := self._free.dispatch(switched | taps, self._clock, integers=self._integers)
            ):
                branches = np.concatenate([shifters[position].branches for position in waiting])
                near = least_shifted(self._free.for_topology(found.topology), found, branches)
            if near is None:
                return topology
            wanted = {
                position: np.radians(
                    near.values[self._free.problem.dispatch.shift[0, shifters[position].branches]]
                )
                for position in waiting
            }
            misses = {own: np.abs(shifters[own].shift - shift).sum(axis=1) for own, shift in wanted.items()}
            # Those that are at a position already go together, and then the one that is nearest to one.
            least = max(min(miss.min() for miss in misses.values()), 1e-9)
            rows |= {own: int(miss.argmin()) for own, miss in misses.items() if miss.min() <= least}
        return self._with(topology, rows)


def stepped_back(
    rules: Rules, at: E, as_cheap: Callable[[Topology, E], E | None], held: frozenset[int] = frozenset()
) -> E:
    """Moves each tap back towards where it stood, for as long as `as_cheap` finds an optimum there."""
    for tap in sorted(only(at.topology, "tap")):
        positions = rules.shifters[tap.position].positions
        share = (positions - positions[0]) / (positions[tap.setting] - positions[0])
        between = np.flatnonzero((share > 0) & (share < 1))
        for row in [] if tap.position in held else [0, *between[np.argsort(-share[between])].tolist()]:
            nearer = as_cheap(with_tap(at.topology, tap.position, row), at)
            at = nearer or at
            if (nearer is None) == bool(row):
                break
    return at


def least_stepped(
    opf: DcOpf, optimum: Optimum, tolerance: float, held: frozenset[int] = frozenset()
) -> Optimum:
    """`stepped_back` in DC, as far as that costs no more than `tolerance`."""
    ceiling = optimum.objective + tolerance + 1e-9 * opf.problem.dispatch.program.typical_cost

    def as_cheap(topology: Topology, near: Optimum) -> Optimum | None:
        with contextlib.suppress(UnsolvedError):
            return opf.dispatch(topology, integers=near.integers, near=near, cutoff=ceiling)
        return None

    return stepped_back(opf.problem.rules, optimum, as_cheap, held)


def least_shifted(opf: DcOpf, optimum: Optimum, branches: Ints) -> Optimum:
    """Of the dispatches that cost no more, the one with the least sum of ``|shift|`` on these branches.

    The duals of one optimal dispatch hold for every other, so they are kept.
    """
    problem, values = opf.problem, optimum.values
    program, count = problem.dispatch.program, problem.dispatch.program.column_count
    columns = problem.dispatch.shift[:, branches]
    if not values[columns := np.unique(columns[columns >= 0])].any():
        return optimum
    held, priced = np.flatnonzero(program.square), np.flatnonzero(program.cost)
    size, scale = count + np.arange(len(columns)), program.typical_cost
    most = program.cost @ values + _SAME_COST * (np.abs(program.cost) @ np.abs(values))
    no_dearer = Rows(
        priced[None], program.cost[priced][None] / scale, np.array([-np.inf]), np.array([most / scale])
    )
    sizes = (Rows.of([(1.0, size), (sign, columns)], lower=0.0) for sign in (1.0, -1.0))
    program = program.with_bounds(held, values[held], values[held]).without_costs()
    program = program.with_columns(len(columns), 0.0, np.inf, 1.0).with_rows(no_dearer, *sizes)
    with contextlib.suppress(UnsolvedError):
        lp = AngleOpf(problem.with_program(program))
        least = lp.solve(optimum.statuses, integers=optimum.integers, precise=True)
        if least is not None:
            return replace(optimum, values=least.values[:count], flow=least.flow, angle=least.angle)
    return optimum
