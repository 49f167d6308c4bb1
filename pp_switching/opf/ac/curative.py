"""One preventive topology at a fixed dispatch in AC, where a power flow confirms every curative action."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from pp_switching.contingency.ac import Extremes, voltage_limits
from pp_switching.contingency.analysis import Flows
from pp_switching.contingency.curative import PowerFlow
from pp_switching.contingency.curative_ac import ActedScan, AcTrials, anchored
from pp_switching.contingency.states import State as LinearState
from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.core.topology import Curative, Step, Topology
from pp_switching.formulation.ac_snapshots import ac_of
from pp_switching.opf.ac.fixed import FixedAcOpf, FixedOptimum
from pp_switching.opf.ac.optimum import AcOptimum
from pp_switching.opf.ac.states import State
from pp_switching.opf.curative import CurativeOpf

_KEPT_NUMBERS = 5e6  # branches times the states that are kept


class AcCurativeOpf(CurativeOpf[AcOptimum]):
    lenient = False  # whether the actions may do `State.harm`

    def __init__(self, opf: FixedAcOpf, topology: Topology) -> None:
        self._opf, _ = opf, opf.unswitched  # which settles the limits
        super().__init__(opf.problem, opf.split(topology).problem, topology)
        self._acted = lru_cache(int(_KEPT_NUMBERS // self.closed.shape[1]))(self._after_actions)
        self._unaided: list[FixedOptimum | None] = []

    def unaided(self, clock: Clock) -> FixedOptimum | None:
        """With every outage, and no action."""
        if not self._unaided:
            (found,) = self._opf.dispatch([self.topology], clock, lenient=True)
            assert found is None or isinstance(found, FixedOptimum)
            self._unaided = [found] * (found is not None or clock.seconds_left > 0)
        return next(iter(self._unaided), None)

    @cached_property
    def _states(self) -> list[State]:
        return found.states if (found := self.unaided(Clock())) else []

    @cached_property
    def _solves_from_dc(self) -> bool:
        return self._opf.all_solve_from_dc(self._states)

    def can_act(self, number: int) -> bool:
        """Nothing can be done once the grid has collapsed."""
        return super().can_act(number) and not any(number in one.after.diverged for one in self._states)

    def _scan(self, state: State, curative: Curative) -> ActedScan:
        equipment = replace(self.equipment, snapshot=state.snapshot)
        return ActedScan(state.scan.before, state.scan.listed, state.scan.grid, equipment, curative)

    def _after_actions(self, snapshot: int, number: int, steps: tuple[Step, ...]) -> Extremes:
        state, late = self._states[snapshot], len(self.contingencies) + number
        (block,) = self._scan(state, {number: steps}).flows(np.array([late]))
        assert block.voltage is not None
        count, voltage = len(block.branches), block.voltage.repeat(2, axis=0)
        checked, diverged = (block.contingencies[is_so] for is_so in (block.converged, ~block.converged))
        rows = np.full(count, late), block.branches, block.flow[0]
        return Extremes(checked, diverged, *rows, voltage, np.full(voltage.shape, late))

    def solve(
        self,
        curative: Curative,
        clock: Clock,
        near: AcOptimum | None = None,
        cutoff: float = math.inf,
        undecided: Collection[int] = (),
    ) -> AcOptimum | None:
        if (unaided := self.unaided(clock)) is None or not (self.lenient or self._solves_from_dc):
            return None
        clock.count()
        limits, states = self.problem.limits, []
        is_floor = len(undecided) == len(self.contingencies)
        limits = (
            self.rules.relaxed(limits) if is_floor else self.rules.raised(limits, {*undecided, *curative})
        )
        problem = replace(self.problem, limits=limits)
        for state in unaided.states:
            acted = [self._acted(state.snapshot, *pair) for pair in curative.items()]
            state = replace(state, problem=problem, scan=self._scan(state, curative)).with_outages(acted)
            if any(len(one.diverged) for one in acted) or not self._opf.is_allowed(state, self.lenient):
                return None
            states.append(state)
        cost = unaided.cost + sum(
            new.cost - old.cost for new, old in zip(states, unaided.states, strict=True)
        )
        reached = replace(
            unaided,
            cost=cost,
            split=replace(unaided.split, problem=problem),
            snapshots=[state.solution() for state in states],
            states=states,
            curative=curative,
        )
        return reached if reached.objective < cutoff else None

    def overload(self, at: AcOptimum) -> Floats:
        assert isinstance(at, FixedOptimum)
        return np.array([state.excess for state in at.states])

    def binding(self, at: AcOptimum) -> tuple[Ints, Floats]:
        assert isinstance(at, FixedOptimum)
        parts = [
            (
                np.full(len(rows), state.snapshot),
                state.loadings.branch[rows],
                state.loadings.contingency[rows],
            )
            for state in at.states
            for rows in [state.binding]
        ]
        rows = np.hstack(parts).T
        rows = rows[(rows[:, 2] != NO_OUTAGE) & ~np.isin(rows[:, 2], list(at.curative))]
        rows[:, 2] %= len(self.contingencies)
        return rows, self.problem.excess_price[0, rows[:, 0], rows[:, 1]]

    def flows(self, at: AcOptimum, snapshot: int, numbers: Ints, branches: Ints) -> Iterator[Flows]:
        """With 0 for those that cannot matter."""
        for number in np.intersect1d(numbers, list(at.curative)).astype(int).tolist():
            flow = self._acted(snapshot, number, at.curative[number]).flow
            yield Flows(np.array([number]), branches, flow[None, branches])
        after = self._states[snapshot].after
        others = np.setdiff1d(np.intersect1d(numbers, after.checked), list(at.curative)).astype(int)
        for block in after._replace(checked=others).flows(self.closed.shape[1]):
            yield Flows(block.contingencies, branches, block.flow[:, branches])

    @cached_property
    def _intact(self) -> list[LinearState]:
        return [anchored(self._blank(one.snapshot), one.scan.before).state for one in self._states]

    def _start(self, at: AcOptimum, snapshot: int, number: int) -> tuple[LinearState, PowerFlow]:
        scan = self._states[snapshot].scan
        limits = voltage_limits(self.problem.grid, ac_of(self.problem), snapshot)
        trials = AcTrials(scan.before, scan.after(number), scan.listed[number], limits)
        return self._intact[snapshot].after_outage(self._losses(snapshot), number), trials
