"""The overload in AC of a topology whose dispatch is fixed: power flows alone, and no OPF.

The outages of a topology are taken in turn, the likeliest to matter first. The overload so far is a lower
bound, so most topologies are given up after a few. What is returned has had all.
"""

import math
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib import import_module

import numpy as np

from pp_switching.contingency.ac import AcScan, Extremes
from pp_switching.contingency.ratings import WITHIN, monitored_limits, on_operators_terms
from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.limits import NO_OUTAGE, Ratings
from pp_switching.core.options import Options
from pp_switching.core.topology import UNSWITCHED, Topology
from pp_switching.core.values import same
from pp_switching.errors import InputError
from pp_switching.formulation.ac_snapshots import SplitGrid, ac_of
from pp_switching.formulation.problem import Problem
from pp_switching.network.ac_grid import AcGrid
from pp_switching.network.controls import SetPoints
from pp_switching.network.power_flow import AcPowerFlow
from pp_switching.opf.ac.ipopt import Pool, Solver
from pp_switching.opf.ac.opf import FEW_OUTAGES, AcOpf
from pp_switching.opf.ac.optimum import AcOptimum, AcSnapshot
from pp_switching.opf.ac.outages import Fault
from pp_switching.opf.ac.states import State, best_shifts
from pp_switching.runtime.parallel import Worker

_FIRST, _JOB, _JOBS = 9, 64, 8  # outages of the first batch and of a job, and the jobs of a batch
_TINY = 1e-12  # MVA
_REMEMBERED = 6  # contingencies that have done harm

_scans: deque[tuple[object, Extremes]] = deque(maxlen=8)
"""The latest complete scans, with all that each depends on. The checks of a result ask for them again."""

load_kernels = partial(import_module, "pp_switching.network.jacobian")


class PowerFlows:
    """With all in, at the set-points of the problem's `AcNetwork`. One that does not converge is None."""

    def __init__(self, problem: Problem) -> None:
        split, ac = SplitGrid.of(problem, UNSWITCHED), ac_of(problem)
        injection, statuses = ac.schedule.injection(ac.schedule.set_point), problem.rules.decisions.unswitched
        self._set_points = [SetPoints.of(ac, at, power) for at, power in enumerate(injection)]
        flows = (AcPowerFlow(split.ac_grid(at, statuses), given) for at, given in enumerate(self._set_points))
        self.unswitched = [flow if flow.solve() else None for flow in flows]

    def of(self, grid: AcGrid, snapshot: int, origin: Ints) -> AcPowerFlow | None:
        """From the unswitched state, as the grid itself would, or else from the DC power flow."""
        starts = dict.fromkeys([self.unswitched[snapshot], None])
        flows = (AcPowerFlow(grid, self._set_points[snapshot], start, origin) for start in starts)
        return next((flow for flow in flows if flow.solve()), None)

    def solves_from_dc(self, flow: AcPowerFlow, snapshot: int) -> bool:
        """Whether its grid also converges as a load flow of the switched network would begin."""
        return flow is self.unswitched[snapshot] or AcPowerFlow(flow.grid, self._set_points[snapshot]).solve()


@dataclass(frozen=True, eq=False)
class FixedOptimum(AcOptimum):
    states: list[State]


class FixedAcOpf(AcOpf):
    """No topology may do `State.harm`, unless `lenient`."""

    has_terms = False  # whether the problem's limits are on the operator's terms already

    def __init__(self, problem: Problem, pool: Pool, options: Options) -> None:
        super().__init__(problem, pool)
        self._options, self._given = options, problem
        self.has_bounds = len(problem.contingencies or ()) > FEW_OUTAGES
        self._accepted: Sequence[State | None] = [None] * len(self.parts)
        self._harmful: deque[int] = deque(maxlen=_REMEMBERED)
        self._rejected: set[Topology] = set()
        dispatch, program = problem.dispatch, problem.dispatch.program
        known = [dispatch.flow, dispatch.angle, dispatch.shift, dispatch.overload, dispatch.port_columns]
        others = np.ones(program.column_count + 1, dtype=bool)
        others[np.concatenate([dispatch.decisions, *(columns.ravel() for columns in known)])] = False
        has_cost = np.delete(program.cost, dispatch.overload[dispatch.overload >= 0]).any()
        if has_cost or program.square.any() or (program.lower < program.upper)[others[:-1]].any():
            raise InputError(
                f'With objective="{options.objective}", power_flow="ac" runs power flows, which cannot '
                'choose variables or weigh costs of your own. Take those out, or pass power_flow="dc".'
            )
        if len(problem.rules.continuous_shifters) and (options.curative or options.objective.is_margin):
            what = "curative" if options.curative else 'objective="margin"'
            raise InputError(
                f'In AC, {what} takes only shifters with taps. Leave shiftable out, or pass power_flow="dc".'
            )

    def tolerate(self, faults: Sequence[Iterable[Fault]] | None) -> None:
        """It knows those of the unswitched grid itself."""

    def accept(self, optimum: AcOptimum) -> None:
        assert isinstance(optimum, FixedOptimum)
        self._accepted, self._rejected = optimum.states, set()

    def adopted(self, topology: Topology, solution: AcSnapshot, columns: Ints) -> AcOptimum | None:
        return self.dispatch([topology], Clock())[0]

    @cached_property
    def _flows(self) -> PowerFlows:
        return PowerFlows(self._given)

    @property
    def diverging_snapshots(self) -> list[int]:
        """Those in which the unswitched grid has no AC solution."""
        return [at for at, flow in enumerate(self._flows.unswitched) if flow is None]

    @cached_property
    def unswitched(self) -> Sequence[State | None]:
        """By snapshot, with the shifters where they stand. It gives `problem` the operator's terms."""
        problem = self._given
        if self.diverging_snapshots:
            return [None] * len(self.parts)
        split, still = SplitGrid.of(problem, UNSWITCHED), np.zeros(len(problem.grid.branches))
        solved = (self._state(split, UNSWITCHED, at, still) for at in range(len(self.parts)))
        states = [self._completed(state) for state in solved if state is not None]
        on_terms = partial(
            on_operators_terms,
            grid=problem.grid,
            listed=problem.contingencies.listed if problem.contingencies else [],
            options=self._options,
            flow=np.array([state.scan.before.flow for state in states]),
            after=lambda at: states[at].after.flows(len(still)),
        )
        if not self.has_terms:
            curative = problem.curative and replace(
                problem.curative, temporary=on_terms(problem.curative.temporary)
            )
            self.problem = replace(problem, limits=on_terms(problem.limits), curative=curative)
        self._split.cache_clear()
        return [replace(state, problem=self.problem) for state in states]

    def _state(self, split: SplitGrid, topology: Topology, at: int, shift: Floats) -> State | None:
        """With no outage taken; None if it does not converge."""
        problem, flow = split.problem, self._flows.unswitched[at]
        if topology or shift.any():
            grid = split.ac_grid(at, problem.rules.decisions.statuses(topology))
            flow = self._flows.of(replace(grid, shift=grid.shift + np.radians(shift)), at, split.origin)
        if flow is None:
            return None
        listed = problem.contingencies.listed if problem.contingencies else []
        scan = AcScan(flow, listed, problem.grid)
        return State(problem, at, scan, shift, Extremes.none(problem.grid.node_count))

    def _ratings(self, state: State) -> Ratings:
        """The flows beyond these are kept. A margin may come from any that has less room than with all in."""
        problem, ratings = self._given, self._given.limits.after_outage(state.snapshot)
        if not problem.limits.by_margin:
            return ratings
        counts, pairs = monitored_limits(problem.grid, state.scan.listed, self._options)
        room = (problem.limits.normal[state.snapshot] - np.abs(state.scan.before.flow))[counts]
        counts[pairs[:, 1]] = True
        most = np.max(ratings.usual, where=np.isfinite(ratings.usual), initial=0.0)
        return Ratings(ratings.usual - counts * max(room.min(initial=most), 0.0), ratings.extra)

    def _inputs(self, state: State) -> object:
        """What the power flows after outages depend on, with the likeliest difference first."""
        scan, flow, ac = state.scan, state.scan.before, ac_of(state.problem)
        ac_grid = replace(flow.grid, ac=replace(ac, schedule=replace(ac.schedule, angle_holders=0)))
        return (
            flow.state,
            ac_grid,
            flow.settled,
            flow.at_limit,
            scan.listed,
            self._ratings(state).usual,
            scan.grid,
        )

    def _with_outages(self, state: State, numbers: Ints, clock: Clock) -> State:
        def scan(solver: Solver, part: Ints) -> Extremes:
            job = partial(state.scan.extremes, part, self._ratings(state))
            return (
                solver.call(job, lambda: clock.seconds_left <= 0) if isinstance(solver, Worker) else None
            ) or job()

        return state.with_outages(self.pool.map(scan, np.array_split(numbers, -(-len(numbers) // _JOB))))

    def _in_batches(self, state: State, clock: Clock) -> Iterator[State]:
        """With more and more of the outages that are waiting."""
        inputs, waiting, started = self._inputs(state), state.waiting, time.monotonic()
        if len(waiting) > FEW_OUTAGES and (
            known := next((two for one, two in list(_scans) if same(one, inputs)), None)
        ):
            yield replace(state, after=known)
            return
        for first in range(0, len(waiting), _JOB * _JOBS):
            yield (state := self._with_outages(state, waiting[first : first + _JOB * _JOBS], clock))
        if len(waiting) > FEW_OUTAGES:
            self.seconds_per_scan = time.monotonic() - started
            # A scan keeps only the flows beyond its ratings, so one on raised ratings would hide overloads.
            if (extra := self._ratings(state).extra) is None or (extra.data <= WITHIN).all():
                _scans.append((inputs, state.after))

    def _completed(self, state: State) -> State:
        return [state, *self._in_batches(state, Clock())][-1]

    def _likeliest(self, state: State, near: AcOptimum | None, clock: Clock) -> Iterator[State]:
        """With the outages that may do harm, and with those that are the worst for some overload."""
        waiting, unswitched, at = state.waiting, self.unswitched[state.snapshot], state.snapshot
        batches = [waiting]
        if len(waiting) > FEW_OUTAGES and unswitched is not None:
            scans = [unswitched.worst_outages, *([] if near is None else [near.snapshots[at].scan])]
            excess = [(scan.cause, np.abs(scan.worst) - scan.rating) for scan in scans if scan is not None]
            worst = [cause[one >= min(one.max(), _TINY)] for cause, one in excess]
            suspects = state.suspects(unswitched)
            batches = [np.array([*suspects[:_FIRST], *self._harmful]), np.concatenate(worst), suspects]
        for batch in batches:
            if len(numbers := np.intersect1d(state.waiting, batch)):
                yield (state := self._with_outages(state, numbers, clock))

    def _harm(self, state: State) -> Ints:
        known = self.unswitched[state.snapshot], self._accepted[state.snapshot]
        return state.harm([one for one in known if one is not None] if known[0] else [])

    def is_allowed(self, state: State, lenient: bool) -> bool:
        if not lenient and len(harm := self._harm(state)):
            self._harmful.extend(set(harm[harm != NO_OUTAGE][:2].tolist()) - set(self._harmful))
            return False
        return state.keeps_constraints(self.parts[state.snapshot].rows)

    def all_solve_from_dc(self, states: Iterable[State]) -> bool:
        """Near a voltage collapse, a solution may be within reach only from the unswitched state."""
        new = (state for state in states if state is not self._accepted[state.snapshot])
        return all(self._flows.solves_from_dc(state.scan.before, state.snapshot) for state in new)

    def _start(self, topology: Topology, at: int, lenient: bool) -> State | None:
        """With the best continuous shifts, which only all outages can tell."""
        unswitched, split, dispatch = self.unswitched[at], self.split(topology), self.problem.dispatch
        bounds = dispatch.bounds(dispatch.shift[at])
        shift = np.clip(0.0, *bounds)
        state = self._state(split, topology, at, shift) if topology or shift.any() else unswitched
        if state is None or (bounds[0] == bounds[1]).all():
            return state

        def shifted(shift: Floats, complete: bool) -> State | None:
            state = self._state(split, topology, at, shift)
            return self._completed(state) if state and complete else state

        start = self._completed(state)
        lenient &= bool(len(self._harm(start)))
        return best_shifts(start, bounds, shifted, partial(self.is_allowed, lenient=lenient))

    def _states(
        self,
        topology: Topology,
        clock: Clock,
        near: AcOptimum | None,
        cutoff: float,
        lenient: bool,
        complete: bool,
    ) -> tuple[float, list[State] | None]:
        """A lower bound on the objective, which is inf for harm, and the states unless they are given up."""
        if (topology in self._rejected and not lenient) or (topology and clock.seconds_left <= 0):
            return math.inf, None
        self._count(1, 0, clock)
        started, states = time.monotonic(), []
        for at in range(len(self.parts)):
            if (state := self._start(topology, at, lenient)) is None or not self.is_allowed(state, lenient):
                self._rejected.add(topology)
                return math.inf, None
            states.append(state)
        fixed = self._fixed_cost(topology)
        for is_first in (True, False)[: 1 + complete]:
            for at, start in enumerate(states):
                for state in (
                    self._likeliest(start, near, clock) if is_first else self._in_batches(start, clock)
                ):
                    states[at] = state
                    if not self.is_allowed(state, lenient):
                        self._rejected.add(topology)
                        return math.inf, None
                    bound = fixed + sum(one.cost for one in states)
                    if bound >= cutoff or (clock.seconds_left <= 0 and len(state.waiting)):
                        return bound, None
            if is_first:
                self.seconds_per_topology += 0.25 * (time.monotonic() - started - self.seconds_per_topology)
                if complete and not (lenient or self.all_solve_from_dc(states)):
                    self._rejected.add(topology)
                    return math.inf, None
        return fixed + sum(state.cost for state in states), states

    def lower_bound(self, topology: Topology, clock: Clock, near: AcOptimum | None, cutoff: float) -> float:
        return self._states(topology, clock, near, cutoff, False, False)[0]

    def dispatch(
        self,
        topologies: Sequence[Topology],
        clock: Clock,
        near: AcOptimum | None = None,
        cutoff: float = math.inf,
        lenient: bool = False,
    ) -> list[AcOptimum | None]:
        """The unswitched grid is solved to the end, as nothing can be returned without it."""
        optima: list[AcOptimum | None] = []
        for topology in topologies:
            objective, states = self._states(topology, clock, near, cutoff, lenient, True)
            optima.append(self._of_states(topology, states) if states and objective < cutoff else None)
        return optima

    def _of_states(self, topology: Topology, states: list[State]) -> FixedOptimum:
        """An outage that diverges only after switching relieves nothing, so it keeps its unswitched flows."""
        for at, (state, before) in enumerate(zip(states, self.unswitched, strict=True)):
            if before is not None and len(state.after.diverged):
                states[at] = replace(state, after=state.after.with_flows_of(before.after))
        optimum = self._optimum(topology, [state.solution() for state in states], self._fixed_cost(topology))
        assert optimum is not None
        return FixedOptimum(**vars(optimum), states=states)

    def priced(self, optimum: AcOptimum) -> AcOptimum:
        assert isinstance(optimum, FixedOptimum)
        return replace(optimum, snapshots=[state.priced() for state in optimum.states])

    def new_faults(self, optimum: AcOptimum) -> tuple[Ints, Ints]:
        assert isinstance(optimum, FixedOptimum)
        pairs = zip(optimum.states, self.unswitched, strict=True)
        found = [state.new_faults([before]) for state, before in pairs if before is not None]
        none = np.zeros(0, dtype=int)
        diverged = np.concatenate([none, *(numbers for numbers, _ in found)])
        nodes = np.concatenate([none, *(np.flatnonzero(passed.any(axis=(0, 1))) for _, passed in found)])
        return np.unique(diverged), np.unique(optimum.split.origin[nodes])
