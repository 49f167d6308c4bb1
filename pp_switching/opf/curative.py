"""One preventive topology: which curative actions may be taken, and the dispatch with some of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from itertools import combinations, product
from typing import Any, Generic

import numpy as np

from pp_switching.contingency.actions import undone
from pp_switching.contingency.analysis import Flows
from pp_switching.contingency.catalogue import Catalogue
from pp_switching.contingency.curative import PowerFlow, Search, Terms, dc_power_flow
from pp_switching.contingency.dc import Scan
from pp_switching.contingency.losses import Losses
from pp_switching.contingency.states import State
from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.incumbents import E
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.core.topology import Action, Curative, Step, Topology
from pp_switching.formulation.curative import CurativeStates, LowRank
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.permitted import within_limits
from pp_switching.network.sequence import operations_of
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.optimum import Optimum

_KEPT_NUMBERS = 5e6  # branches times the states that are kept
_MOST_CHOICES = 5000  # after one contingency, up to which they can all be tried


class CurativeOpf(ABC, Generic[E]):
    """`problem` has the splits and taps of the topology, which is one of the `whole` problem."""

    def __init__(self, whole: Problem, problem: Problem, topology: Topology) -> None:
        assert problem.curative is not None and problem.contingencies is not None
        self.problem, self.rules, self.contingencies = problem, problem.curative, problem.contingencies
        self.topology, self.statuses = topology, problem.rules.decisions.statuses(topology)
        self.equipment = self.rules.equipment.after(self.rules.in_equipment(whole.rules, topology))
        self.snapshots, self.closed = (
            range(len(problem.grid.weights)),
            problem.connectivity.closed(self.statuses),
        )
        self._blank, self.allowed = cache(self._without_flows), cache(self._allowed)

    @abstractmethod
    def solve(
        self,
        curative: Curative,
        clock: Clock,
        near: E | None = None,
        cutoff: float = math.inf,
        undecided: Collection[int] = (),
    ) -> E | None:
        """With `allowed` actions. After `undecided` contingencies only the temporary ratings hold."""

    @abstractmethod
    def overload(self, at: E) -> Floats:
        """(S, K) by how much each branch may pass its priced ratings, at no further cost."""

    @abstractmethod
    def binding(self, at: E) -> tuple[Ints, Floats]:
        """The (snapshot, branch, contingency) rows of the curative ratings that bind, and their duals."""

    @abstractmethod
    def flows(self, at: E, snapshot: int, numbers: Ints, branches: Ints) -> Iterator[Flows]:
        """After these contingencies and their actions."""

    @abstractmethod
    def _start(self, at: E, snapshot: int, number: int) -> tuple[State, PowerFlow]:
        """The state right after a contingency, and the power flow that confirms actions."""

    def floor(self, clock: Clock, near: E | None = None, cutoff: float = math.inf) -> E | None:
        """No choice of actions costs less."""
        return self.solve({}, clock, near, cutoff, range(len(self.contingencies)))

    def _without_flows(self, snapshot: int) -> State:
        rules, equipment = self.rules, replace(self.equipment, snapshot=snapshot)
        catalogue = Catalogue.of(
            equipment,
            rules.yard,
            rules.switchable,
            rules.options,
            rules.shift_range[snapshot],
            rules.permitted,
        )
        return State.intact(catalogue, np.zeros(len(equipment.port_node)))

    def _losses(self, snapshot: int) -> Losses:
        return self.contingencies.losses(snapshot, self.closed[snapshot])

    def can_act(self, number: int) -> bool:
        """The loss of a branch that is open is none, and one in a loop of couplers has no update."""
        lost, branches = self.contingencies.listed[number], list(self.contingencies.listed[number].branches)
        is_lost = lost.ports or lost.nodes or self.closed[0, branches].any()
        return bool(is_lost and not self._blank(0).catalogue.linear.factors.base.in_loop[branches].any())

    def search(
        self, at: E, snapshot: int, number: int, limit: Floats, weight: Floats | float = 1.0
    ) -> Search:
        """For the actions that leave the least weighted excess over a (K,) limit."""
        return self._search(number, *self._start(at, snapshot, number), limit, weight)

    def _search(
        self, number: int, start: State, power_flow: PowerFlow, limit: Floats, weight: Floats | float
    ) -> Search:
        options = self.rules.options
        rating = self.problem.limits.emergency[start.catalogue.linear.equipment.snapshot]
        most_splits = math.inf if options.max_splits is None else options.max_splits
        terms = Terms(
            limit,
            np.where(rating > 0, rating, np.inf),
            np.inf,
            True,
            options.new_bridges,
            most_splits,
            weight=weight,
        )
        return Search(start, terms, power_flow, partial(self._operations, number))

    def _operations(self, number: int, steps: Sequence[Step]) -> list[Any] | None:
        """None if the steps are not permitted, or if the switches cannot take them in this order."""
        rules, lost = self.rules, self.contingencies.listed[number]
        if rules.permitted is not None and rules.options.permitted is not None:
            usable = [one for one in rules.permitted if one.may_follow(lost.elements)]
            ways = [[one for one in usable if one.actions == self.as_step(step)] for step in steps]
            limits = rules.options.permitted.limits
            return list(steps) if any(within_limits(limits, way, True) for way in product(*ways)) else None
        if not rules.yard.gear.switches.elements:
            return list(steps)
        actions, taken = [action for step in steps for action in step], sorted(self.equipment.taken)
        pairs = {one for action in actions if (earlier := undone(action, taken)) for one in (action, earlier)}
        left = [action for action in (*taken, *actions) if action not in pairs and action.kind != "tap"]
        if not set(left).intersection(actions):
            return list(steps)
        trip = rules.yard.outage(lost, rules.options.propagate_faults)
        found = operations_of(rules.yard, self.equipment.stations, left, trip)
        return None if found is None else [one for operations in found for one in operations or steps[:1]]

    def is_continuous(self, action: Action) -> bool:
        return action.kind == "tap" and not self.equipment.shifters[action.position].has_taps

    def as_step(self, step: Step) -> Step:
        """The dispatch sets a continuous shifter, so its action has no setting."""
        return tuple(action._replace(setting=0) if self.is_continuous(action) else action for action in step)

    def _allowed(self, number: int, steps: tuple[Step, ...]) -> tuple[Step, ...] | None:
        """In an order in which they can be taken; None if there is none."""
        if not steps:
            return ()
        if not self.can_act(number):
            return None
        start = self._blank(0).after_outage(self._losses(0), number)
        if not start.offers(steps):
            return None
        search = self._search(number, start, dc_power_flow, np.full(len(start.flow), np.inf), 1.0)
        remedy = (remedy := search.outcome(steps)) and search.ordered(remedy)
        return remedy.steps if remedy else None

    def applicable(self, curative: Curative) -> Curative:
        """As many of the actions as this topology allows."""
        kept = {}
        for number, steps in curative.items():
            subsets = (some for size in range(len(steps), 0, -1) for some in combinations(steps, size))
            if found := next(filter(None, (self.allowed(number, some) for some in subsets)), None):
                kept[number] = found
        return kept

    def choices(self) -> list[tuple[Step, ...]] | None:
        """All that may be `allowed` after a contingency, the fewest steps first; None if too many."""
        catalogue, most = self._blank(0).catalogue, self.rules.options.curative
        count = len(catalogue) + len(catalogue.shift_range)
        if not catalogue.is_whole or sum(math.comb(count, size + 1) for size in range(most)) > _MOST_CHOICES:
            return None
        steps = [
            *map(catalogue.step, range(len(catalogue))),
            *((Action(at, "tap"),) for at in catalogue.shift_range),
        ]
        return [some for size in range(most + 1) for some in combinations(steps, size)]


class DcCurativeOpf(CurativeOpf[Optimum]):
    def __init__(self, opf: DcOpf, topology: Topology) -> None:
        self._opf = opf.for_topology(topology)
        super().__init__(opf.problem, self._opf.problem, topology)
        self._low_rank = lru_cache(int(_KEPT_NUMBERS // self.closed.shape[1]))(self._state)
        self._with, self._intact = (
            lru_cache(3)(self._opf_with),
            lru_cache(len(self.snapshots))(self._with_flows),
        )

    def opf(self, curative: Curative, undecided: Collection[int] = ()) -> DcOpf:
        """That of the problem with the states of these actions."""
        return self._with(tuple(sorted(curative.items())), frozenset(undecided))

    def _opf_with(self, pairs: tuple[tuple[int, tuple[Step, ...]], ...], undecided: frozenset[int]) -> DcOpf:
        problem, numbers = self.problem, [number for number, _ in pairs]
        if len(undecided) == len(self.contingencies):
            return self._opf.with_problem(replace(problem, limits=self.rules.relaxed(problem.limits)))
        states = [[self._low_rank(snapshot, *pair) for pair in pairs] for snapshot in self.snapshots]
        limits = self.rules.raised(problem.limits, undecided.union(numbers))
        after = CurativeStates(np.array(numbers, dtype=int), states) if pairs else None
        return self._opf.with_problem(replace(problem, limits=limits, curative_states=after))

    def solve(
        self,
        curative: Curative,
        clock: Clock,
        near: Optimum | None = None,
        cutoff: float = math.inf,
        undecided: Collection[int] = (),
    ) -> Optimum | None:
        cutoff -= self.problem.rules.decisions.charge(self.statuses)
        near = near and self._renumbered(near, curative)
        optimum = self.opf(curative, undecided).solve(self.statuses, clock, near=near, cutoff=cutoff)
        return optimum and replace(optimum, curative=curative)

    def _renumbered(self, near: Optimum, curative: Curative) -> Optimum:
        """A limit that had the curative rating keeps it."""
        count, monitored = len(self.contingencies), near.monitored.copy()
        state, is_acted = monitored[:, 2], np.isin(monitored[:, 2] % count, list(curative))
        gains = is_acted & (state != NO_OUTAGE) & (state < count) & ~np.isin(state, list(near.curative))
        monitored[:, 2] += count * (1 * gains - (~is_acted & (state >= count)))
        return replace(near, monitored=monitored)

    def _state(self, snapshot: int, number: int, steps: tuple[Step, ...]) -> LowRank:
        dispatch, shift = self.problem.dispatch, self.problem.grid.shift[snapshot]
        state = self._blank(snapshot).after_outage(self._losses(snapshot), number).after(steps)
        response, by_flow, by_shift, by_port, constant = state.low_rank()
        constant = constant + by_shift @ shift + by_port @ dispatch.port_fixed[snapshot]
        gain = dispatch.port_gain[snapshot]
        weights = np.hstack([by_flow, np.radians(by_shift), by_port * gain, -by_port * gain])
        columns = np.concatenate(
            [dispatch.flow[snapshot], dispatch.shift[snapshot], *dispatch.port_columns[:, snapshot]]
        )
        for branch, column in self._shifted(snapshot, number, steps):
            least, most = self.rules.shift_range[snapshot, :, branch]
            columns, weights = np.append(columns, column), np.pad(weights, ((0, 1), (0, 1)))
            weights[-1, [len(shift) + branch, -1]] = -1.0, most - least
            response, constant = np.vstack([response, state.per_degree(branch)]), np.append(constant, least)
        used = (columns >= 0) & weights.any(axis=0)
        return LowRank(columns[used], weights[:, used], constant, response)

    def _shifted(self, snapshot: int, number: int, steps: Sequence[Step]) -> list[tuple[int, int]]:
        """The branch of each continuous shifter among the steps, and the column that sets it."""
        taps = sorted(action for step in steps for action in step if self.is_continuous(action))
        branches = [int(self.equipment.shifters[tap.position].branches[0]) for tap in taps]
        return list(zip(branches, self.rules.shift_columns[snapshot, number].tolist(), strict=False))

    def shift(self, at: Optimum, number: int, action: Action) -> Floats:
        """(S,) the degrees that a curative action adds to where a continuous shifter stands."""
        branch = int(self.equipment.shifters[action.position].branches[0])
        columns = [dict(self._shifted(one, number, at.curative[number]))[branch] for one in self.snapshots]
        least, most = self.rules.shift_range[:, :, branch].T
        return least + (most - least) * at.values[columns]

    def overload(self, at: Optimum) -> Floats:
        return pick(at.values, self.problem.dispatch.overload, 0.0)

    def binding(self, at: Optimum) -> tuple[Ints, Floats]:
        rows, duals = at.monitored[:, :3].copy(), np.abs(at.monitored_duals)
        is_final = (rows[:, 2] != NO_OUTAGE) & ~np.isin(rows[:, 2], list(at.curative))
        binds = is_final & (duals > 1e-9 * self.problem.dispatch.program.typical_cost)
        rows[:, 2] %= len(self.contingencies)
        return rows[binds], duals[binds]

    def flows(self, at: Optimum, snapshot: int, numbers: Ints, branches: Ints) -> Iterator[Flows]:
        flow, is_acted = at.flow[snapshot], np.isin(numbers, list(at.curative))
        if len(acted := numbers[is_acted]):
            states = [self._low_rank(snapshot, number, at.curative[number]) for number in acted.tolist()]
            yield Flows(
                acted, branches, CurativeStates(acted, [states]).flows(0, flow, at.values)[:, branches]
            )
        if not is_acted.all():
            scan = Scan(self.contingencies, snapshot, self._opf.factors(self.statuses)[snapshot])
            injection = self.problem.dispatch.port_injection(at.values)[snapshot]
            yield from scan.flows(flow, injection, numbers[~is_acted], branches)

    def _with_flows(self, at: Optimum, snapshot: int) -> State:
        dispatch = self.problem.dispatch
        added = pick(at.values, dispatch.shift[snapshot], 0.0)
        return self._state_of(
            snapshot, at.flow[snapshot], dispatch.port_injection(at.values)[snapshot], added
        )

    def _state_of(self, snapshot: int, flow: Floats, injection: Floats, degrees: Floats) -> State:
        blank = self._blank(snapshot)
        return replace(blank, z=blank.catalogue.linear.z(flow, injection, degrees))

    def after(
        self, snapshot: int, point: tuple[Floats, Floats, Floats], number: int, steps: Sequence[Step]
    ) -> Floats:
        """(K,) MW from the flows, the ports' MW and the added shifts of any dispatch, as in `Linear.z`."""
        return self._state_of(snapshot, *point).after_outage(self._losses(snapshot), number).after(steps).flow

    def _start(self, at: Optimum, snapshot: int, number: int) -> tuple[State, PowerFlow]:
        intact = self._intact(at, snapshot)
        for position in (ranges := intact.catalogue.shift_range):
            branch = self.equipment.shifters[position].branches[0]
            added = pick(at.values, self.problem.dispatch.shift[snapshot, branch], 0.0)
            ranges[position] = tuple(self.rules.shift_range[snapshot, :, branch] - added)
        return intact.after_outage(self._losses(snapshot), number), dc_power_flow
