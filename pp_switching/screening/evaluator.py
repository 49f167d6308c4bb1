"""The DC OPF as the search sees it. See `core.evaluator` for what each method promises."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.cluster.hierarchy import linkage

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.topology import Action, Topology, action_count
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.formulation.snapshot import one_snapshot, snapshot_of_columns
from pp_switching.network.factors import Factors
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.screening.continuation import Continuation, suits_continuation
from pp_switching.screening.flips import closed_flow
from pp_switching.screening.openings import OverloadScreen, Screen, first_order, is_crowded, ranked_stretches
from pp_switching.screening.restricted_milp import propose

_NEIGHBOURHOOD = 14, 28  # branches in a restricted MILP
_MILP_ROUNDS = 3
_TIGHT_BUDGET = 3  # actions to spare
_DAMPING = 0.7  # the power on the weights of a draw, which gives the lesser ones a chance


class DcEvaluator:
    """Its actions are the branches that are free in every snapshot. `integers` are held, or else relaxed."""

    has_reduced_model = True

    def __init__(self, problem: Problem, opf: DcOpf, integers: Floats | None = None) -> None:
        self.problem, self._opf, self._integers, rules = problem, opf, integers, problem.rules
        self._decisions, self._free = rules.decisions, rules.free.min(axis=0)
        self._branches = np.flatnonzero(self._free)
        self.actions: Sequence[Action] = rules.free_actions
        self.budget = math.inf if rules.budget is None else rules.budget
        self.exact_budget, self.switching_cost = rules.exact_budget, rules.decisions.switching_cost
        self.screens_all = problem.dispatch_is_fixed
        self._screen = OverloadScreen(problem) if problem.dispatch_is_fixed else Screen(problem)
        self.models = self._screen.models

    @cached_property
    def _meshed(self) -> Flags:
        return ~self.problem.connectivity.graph.bridges(self.problem.connectivity.built.max(axis=0))

    def learn_from(self, other: "DcEvaluator") -> None:
        """Shares what screening finds out about the branches."""
        self._screen.leverage = other._screen.leverage

    def flipped(self, at: Optimum, positions: Ints, kick: bool = False) -> Topology:
        return at.topology ^ {self.actions[position] for position in positions.tolist()}

    def _allows(self, topology: Topology, statuses: Flags, near: Optimum | None) -> bool:
        connectivity = self.problem.connectivity
        if action_count(topology) > self.budget or not self.problem.rules.obeyed(statuses):
            return False
        only_closes = near is not None and not (near.statuses & ~statuses).any()
        return (only_closes and not connectivity.protected.any()) or connectivity.holds_together(statuses)

    def allows(self, topology: Topology) -> bool:
        return self._allows(topology, self._decisions.statuses(topology), None)

    def evaluate(
        self, topology: Topology, clock: Clock, near: Optimum | None = None, cutoff: float = math.inf
    ) -> Optimum | None:
        statuses = self._decisions.statuses(topology)
        reached = (
            self.dispatch(topology, clock, near, cutoff) if self._allows(topology, statuses, near) else None
        )
        if reached is None and near is not None:
            self._screen.missed(near, statuses)
        return reached

    def dispatch(
        self, topology: Topology, clock: Clock, near: Optimum | None, cutoff: float = math.inf
    ) -> Optimum | None:
        """`evaluate`, for a topology that is known to be allowed."""
        return self._opf.dispatch(topology, clock, integers=self._integers, near=near, cutoff=cutoff)

    def sensitivities(self, at: Optimum) -> Floats:
        return (first_order(self.problem, at).sum(axis=0) * self._screen.leverage)[self._branches]

    def screen(self, at: Optimum, positions: Ints, cutoff: float) -> Floats:
        branches = self._branches[positions]
        changes = self._screen.changes(at, self._opf.factors(at.statuses), branches, cutoff)
        if self.problem.connectivity.protected.any() or self.problem.dispatch_is_fixed:
            changes[self.problem.connectivity.never_opened(at.statuses).max(axis=0)[branches]] = np.inf
        return changes

    def hops(self, positions: Ints) -> Floats:
        return self._hops(self._branches[positions])[self._branches]

    def _hops(self, branches: Ints) -> Floats:
        graph = self.problem.connectivity.graph
        return graph.hops_from(np.append(graph.from_node[branches], graph.to_node[branches]))

    def potential(self, at: Optimum) -> float:
        return float(np.abs(at.law_price * at.flow).max(initial=0.0))

    def combinations(
        self, at: Optimum, min_gain: float, random: np.random.Generator, clock: Clock
    ) -> Iterator[Topology]:
        """From restricted MILPs around a bottleneck, each of which watches what the last one overloaded."""
        problem, factors, watch = self.problem, self._opf.factors(at.statuses), np.zeros(0, dtype=int)
        if problem.dispatch_is_fixed or is_crowded(at):
            return
        acted = (at.statuses[0] != problem.grid.closed) & self._free
        branches = self._neighbourhood(at, acted, factors, random)
        prices = np.where(acted[branches], -1, 1) * (min_gain + self.switching_cost)
        for _ in range(_MILP_ROUNDS if len(branches) else 0):
            if (
                proposal := propose(self._screen.models, at, factors, branches, watch, prices, clock)
            ) is None:
                return
            statuses = at.statuses.copy()
            statuses[:, proposal.flipped] ^= True
            yield self._decisions.topology(
                problem.connectivity.reconnected(statuses, problem.rules.may_close)
            )
            if np.isin(proposal.overloaded, watch).all():
                return
            watch = np.union1d(watch, proposal.overloaded)

    def can_continue(self, at: Optimum) -> bool:
        return suits_continuation(self.problem) and not is_crowded(at)

    @cached_property
    def _continuation(self) -> Continuation:
        return Continuation(self.problem, self._opf, self._integers)

    def continuation(
        self, at: Optimum, start: Topology | None, min_gain: float, random: np.random.Generator, clock: Clock
    ) -> Iterator[Topology]:
        price = min_gain + self.switching_cost
        first = None if start is None else self._decisions.statuses(start)
        return map(self._decisions.topology, self._continuation.statuses(at, first, price, random, clock))

    def groups(self, at: Optimum, positions: Ints) -> list[Ints]:
        """By average linkage, on the correlation of the angles that a transfer along each branch causes."""
        factors, branches = self._opf.factors(at.statuses)[0], self._branches[positions]
        ends = np.append(factors.base.starts[branches], factors.base.ends[branches])
        coupling = np.abs(np.subtract(*np.split(factors.transfers_at(branches, ends), 2, axis=1)))
        scale = np.sqrt(coupling.diagonal() + 1e-30)
        distance = -np.log(np.clip(coupling / np.outer(scale, scale), 1e-6, 1.0))
        groups = [np.array([position]) for position in positions]
        for one, other, *_ in linkage(distance[np.triu_indices(len(scale), 1)], "average").astype(int):
            groups.append(np.append(groups[one], groups[other]))
        return sorted(groups[len(positions) :], key=len)

    def _neighbourhood(
        self, at: Optimum, acted: Flags, factors: list[Factors], random: np.random.Generator
    ) -> Ints:
        """Branches that are near one priced limit, or that sway its flow."""
        rent = np.abs(pick(at.reduced_costs, self.problem.dispatch.flow, 0.0))
        np.add.at(rent, (at.monitored[:, 0], at.monitored[:, 1]), np.abs(at.monitored_duals))
        rent = np.where(self._meshed, rent * np.abs(at.flow), 0.0) ** _DAMPING
        if not rent.any():
            rent = np.abs(at.law_price * at.flow) * self._meshed
        if not rent.any():
            return np.zeros(0, dtype=int)
        (snapshot,), target = np.divmod(random.choice(rent.size, 1, p=rent.ravel() / rent.sum()), len(acted))
        snapshot_factors = factors[snapshot]
        sway = np.abs(
            snapshot_factors.across(snapshot_factors.transfers(target)[0])
            * closed_flow(self.problem, at)[snapshot]
        )
        sway *= self._screen.leverage
        blend = random.random()
        appeal = (sway / (sway.max() + 1e-12) + 1e-4) ** blend * (1 + self._hops(target)) ** (3 * blend - 3)
        appeal *= np.exp(0.5 * random.standard_normal(len(acted))) * np.where(acted, 2.0, 1.0) * self._free
        size = random.integers(*_NEIGHBOURHOOD)
        chosen = np.argsort(-appeal)[: min(size, np.count_nonzero(appeal))]
        if self.budget - action_count(at.topology - self._decisions.taken) < _TIGHT_BUDGET:
            # New actions need room in the budget, wherever it is made.
            chosen = np.union1d(chosen, random.permutation(np.flatnonzero(acted))[: size // 2])
        return chosen


class DcSnapshotEvaluator(DcEvaluator):
    def __init__(self, problem: Problem, opf: DcOpf, integers: Floats | None, solvers: Solvers) -> None:
        super().__init__(problem, opf, integers)
        self._solvers, self._owner = solvers, snapshot_of_columns(problem.dispatch, self._decisions.status)
        self.snapshot_count = problem.connectivity.group_count
        self.coupled = problem.rules.rows is not None or self._decisions.change_cost > 0

    def part(self, at: Optimum, snapshot: int) -> Problem:
        return one_snapshot(self.problem, snapshot, self._owner, at.values)

    def alone(self, at: Optimum, snapshot: int, clock: Clock) -> tuple[DcEvaluator, Incumbents[Optimum]]:
        part = self.part(at, snapshot)
        return DcEvaluator(part, self._solvers.opf(part)), self._solvers.incumbents(part, clock)

    def stretches(self, at: Optimum, min_gain: float, refused: set[Topology], clock: Clock) -> list[Topology]:
        return ranked_stretches(self._screen, at, self._opf.factors(at.statuses), min_gain, refused, clock)


class InfeasibilityEvaluator(DcEvaluator):
    """Its objective is the MW by which the voltage law must give way. Each snapshot has its own actions."""

    has_reduced_model = False

    def __init__(self, problem: Problem, elastic: DcOpf) -> None:
        super().__init__(problem, elastic)
        if len(problem.rules.free) > 1:
            self.actions = [self._decisions.action(k, s) for s, k in np.argwhere(problem.rules.free).tolist()]

    def evaluate(
        self, topology: Topology, clock: Clock, near: Optimum | None = None, cutoff: float = math.inf
    ) -> Optimum | None:
        return self.dispatch(topology, clock, near, cutoff)

    def dispatch(
        self, topology: Topology, clock: Clock, near: Optimum | None, cutoff: float = math.inf
    ) -> Optimum | None:
        statuses = self._decisions.statuses(topology)
        optimum = self._opf.for_topology(topology).solve(statuses, clock, near=near, cutoff=cutoff)
        return optimum and replace(optimum, topology=topology, charge=0.0)

    def sensitivities(self, at: Optimum) -> Floats:
        return first_order(self.problem, at)[self.problem.rules.free]
