"""The moves of a search over one topology: flips, descents, kicks and restricted MILPs."""

import math
from collections.abc import Sequence

import numpy as np

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.incumbents import Incumbents
from pp_switching.formulation.cuts import reconnected
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.factors import Factors
from pp_switching.opf.dc import Evaluator, Point
from pp_switching.opf.reduced_model import closed_flow
from pp_switching.opf.restricted_milp import propose
from pp_switching.opf.screening import Screen, first_order
from pp_switching.runtime.clock import Clock

_SCREENED = 60
_MISSES = 3  # flips that the screen misjudged before it is run again
_MOST_UNDONE = 8
_NEIGHBOURHOOD = 14, 28
_MILP_ROUNDS = 3
_ADVERSE_APPEAL = 0.1  # of a flip that the duals speak against, beside one that they favour as much
_STALE_PROMISE = 0.3  # the share of its screened gain that a flip must still bring after another
_TOLLS_TO_GO_ON = 3  # a pass of a descent that gains less is its last
_FADING = 1.5  # the power of the distance from a kick by which flips lose their appeal
_HARMLESS, _RUINOUS = 0.01, 0.5  # a kick's damage is told apart only between these shares of the stakes
_DAMPING = 0.7  # the power on the weights of a draw, which gives the lesser ones a chance


class Walker:
    """A flip holds in all snapshots, and every point reached is offered to `found`. For one thread."""

    def __init__(
        self,
        problem: Problem,
        evaluator: Evaluator,
        found: Incumbents,
        clock: Clock,
        seed: Sequence[int],
        integers: Floats | None = None,
    ) -> None:
        self.problem, self.evaluator, self.found, self.clock = problem, evaluator, found, clock
        self.random = np.random.default_rng(seed)
        self.toll = 0.0
        """What an action must save to be taken, besides its charge; it keeps topologies lean."""
        self._integers = integers
        self._free: Flags = problem.free.min(axis=0)
        self._screen = Screen(problem)
        self._meshed = ~problem.scope.graph.bridges(problem.scope.stages.max(axis=0))
        self._kicks: tuple[Point | None, list[int]] = None, []

    def acted(self, point: Point) -> Flags:
        return (point.topology[0] != self.problem.grid.closed) & self._free

    def merit(self, point: Point) -> float:
        return point.cost + self._surcharge(point.topology)

    def _surcharge(self, topology: Flags) -> float:
        return self.problem.charge(topology) + self.toll * self._actions(topology)

    def _actions(self, topology: Flags) -> int:
        return int((topology != self.problem.unswitched).sum(axis=1).max())

    def _spare(self, topology: Flags) -> float:
        budget = self.problem.budget
        return math.inf if budget is None else budget - self._actions(topology)

    def _prices(self, point: Point, branches: Ints) -> Floats:
        price = self.toll + self.problem.options.switching_cost
        return np.where(self.acted(point)[branches], -price, price)

    def _guess(self, point: Point) -> Floats:
        return first_order(self.problem, point).sum(axis=0) * self._screen.leverage

    def _changes(self, point: Point, branches: Ints, cutoff: float) -> Floats:
        self.clock.count()
        prices, factors = self._prices(point, branches), self.evaluator.factors(point.topology)
        return self._screen.changes(point, factors, branches, cutoff + np.abs(prices).max()) + prices

    def _hops(self, branches: Ints) -> Floats:
        grid = self.problem.grid
        return self.problem.scope.graph.hops_from(np.append(grid.from_node[branches], grid.to_node[branches]))

    def _noise(self, count: int, spread: float = 1.0) -> Floats:
        return np.exp(spread * self.random.standard_normal(count))

    def moved(self, point: Point, topology: Flags, ceiling: float = math.inf) -> Point | None:
        """The topology's point, if it is allowed, feasible, and of a merit below `ceiling`."""
        problem = self.problem
        opens = (point.topology & ~topology).any() or problem.scope.security is not None
        if self.clock.expired or self._spare(topology) < 0 or not problem.obeys_rules(topology):
            return None
        if opens and not problem.holds_together(topology):
            return None
        cutoff = ceiling - self._surcharge(topology)
        reached = self.evaluator.evaluate(
            topology, self.clock, integers=self._integers, near=point, cutoff=cutoff
        )
        if reached is not None:
            self.found.offer(reached)
        return reached

    def flipped(self, point: Point, branches: Ints | int, ceiling: float = math.inf) -> Point | None:
        topology = point.topology.copy()
        topology[:, branches] ^= True
        return self.moved(point, topology, ceiling)

    def _shortlist(self, point: Point, movable: Flags, size: int, nearness: Floats | float = 1.0) -> Ints:
        """The flips that the duals favour, and some of the actions taken so far."""
        guess, acted = self._guess(point), self.acted(point)
        # A flip that looks bad at first can pay further on, when it has moved the bottleneck.
        appeal = np.where(guess < 0, -guess, _ADVERSE_APPEAL * guess * ~acted) * nearness
        places = np.flatnonzero(movable)
        favoured = places[np.argsort(-appeal[places] * self._noise(len(places)))[:size]]
        places = np.flatnonzero(movable & acted)
        luck = (np.ones(len(acted)) * nearness)[places] * self.random.random(len(places))
        return np.union1d(favoured, places[np.argsort(-luck)[: size // 3]])

    def descend(self, point: Point, kicked: Flags | None = None, breadth: int = 1) -> Point:
        """Takes flips that pay until none is in sight; near the `kicked` branches, which stay as they are."""
        barred = np.zeros(len(self._meshed), dtype=bool) if kicked is None else kicked.copy()
        nearness = (1 + self._hops(np.flatnonzero(barred))) ** -_FADING if barred.any() else 1.0
        while not self.clock.expired:
            movable = (self._free if self._spare(point.topology) > 0 else self.acted(point)) & ~barred
            branches = self._shortlist(point, movable, breadth * _SCREENED, nearness)
            if not len(branches):
                break
            changes = self._changes(point, branches, 0.0)
            start, misses = point, 0
            for index in np.argsort(changes)[: np.count_nonzero(changes < 0)]:
                # After one flip the screen is stale: take only those that still do about as promised.
                promised = 0.0 if point is start else _STALE_PROMISE * changes[index]
                reached = self.flipped(point, branches[index], self.merit(point) + promised)
                barred[branches[index]] |= reached is None and point is start
                point, misses = reached or point, misses + (reached is None)
                if misses >= _MISSES:
                    break
            gain = self.merit(start) - self.merit(point)
            if gain <= _TOLLS_TO_GO_ON * self.toll and (point is not start or not misses):
                break
        return self._with_budget_spent(point) if self.problem.exact_budget else point

    def _with_budget_spent(self, point: Point) -> Point:
        """Adds the most harmless actions until there are as many as `exact_open` asks."""
        barred = ~self._free
        while self._spare(point.topology) > 0 and not self.clock.expired:
            places = np.flatnonzero(~barred & ~self.acted(point))
            if not len(places):
                break
            branches = places[np.argsort(np.abs(self._guess(point)[places]), kind="stable")[:_SCREENED]]
            for branch in branches[np.argsort(self._changes(point, branches, math.inf))]:
                barred[branch] = True
                if (reached := self.flipped(point, branch)) is not None:
                    point = reached
                    break
        return point

    def force_action(self, point: Point, stakes: float) -> Point:
        """A kick: takes an action that would relieve a bottleneck, though alone it overshoots."""
        if self._spare(point.topology) <= 0:
            point = self.undo_some(point, 1)
        if self._kicks[0] is not point or not self._kicks[1]:
            branches = self._shortlist(point, self._free & ~self.acted(point), _SCREENED)
            if not len(branches):
                return point
            damage = np.maximum(self._changes(point, branches, _RUINOUS * stakes), 0.0) + _HARMLESS * stakes
            appeal = np.abs(self._guess(point)[branches]) ** _DAMPING / np.sqrt(damage)
            drawn = np.argsort(appeal / self.random.exponential(size=len(branches)))
            self._kicks = point, branches[drawn[appeal[drawn] > 0]].tolist()
        return (self.flipped(point, self._kicks[1].pop()) if self._kicks[1] else None) or point

    def undo_some(self, point: Point, count: int | None = None) -> Point:
        """A kick: undoes a few actions that lie close together."""
        acted = np.flatnonzero(self.acted(point))
        if not len(acted):
            return point
        distance = self._hops(self.random.choice(acted, 1))[acted] + 2 * self.random.random(len(acted))
        most = min(_MOST_UNDONE, len(acted))
        undone = acted[np.argsort(distance)[: count or self.random.integers(1, most + 1)]]
        if (reached := self.flipped(point, undone)) is not None:
            return reached
        for branch in undone[: _MISSES if len(undone) > 1 else 0]:
            point = self.flipped(point, branch) or point
        return point

    def recombine(self, point: Point) -> Point | None:
        """A restricted MILP around a bottleneck; the better point that it leads to, if any."""
        factors = self.evaluator.factors(point.topology)
        branches = self._neighbourhood(point, factors)
        watch = np.zeros(0, dtype=int)
        for _ in range(_MILP_ROUNDS if len(branches) else 0):
            prices = self._prices(point, branches)
            proposal = propose(self._screen.models, point, factors, branches, watch, prices, self.clock)
            if proposal is None:
                break
            topology = point.topology.copy()
            topology[:, proposal.flipped] ^= True
            if (
                reached := self.moved(point, reconnected(self.problem, topology), self.merit(point))
            ) is not None:
                return reached
            if np.isin(proposal.overloaded, watch).all():
                break
            watch = np.union1d(watch, proposal.overloaded)
        return None

    def _neighbourhood(self, point: Point, factors: list[Factors]) -> Ints:
        """Branches that are near one priced limit, or that sway its flow."""
        problem, acted = self.problem, self.acted(point)
        rent = np.abs(pick(point.reduced_costs, problem.flow, 0.0))
        np.add.at(rent, (point.limits[:, 0], point.limits[:, 1]), np.abs(point.limit_duals))
        rent = np.where(self._meshed, rent * np.abs(point.flow), 0.0) ** _DAMPING
        if not rent.any():
            rent = np.abs(point.push_price * point.flow) * self._meshed
        if not rent.any():
            return np.zeros(0, dtype=int)
        snapshot, target = np.divmod(
            self.random.choice(rent.size, 1, p=rent.ravel() / rent.sum()), len(acted)
        )
        state = factors[snapshot[0]]
        sway = np.abs(state.across(state.transfers(target)[0]) * closed_flow(problem, point)[snapshot[0]])
        sway *= self._screen.leverage
        blend = self.random.random()
        appeal = (sway / (sway.max() + 1e-12) + 1e-4) ** blend * (1 + self._hops(target)) ** (3 * blend - 3)
        appeal *= self._noise(len(acted), 0.5) * np.where(acted, 2.0, 1.0) * self._free
        size = self.random.integers(*_NEIGHBOURHOOD)
        chosen = np.argsort(-appeal)[: min(size, np.count_nonzero(appeal))]
        if self._spare(point.topology) < _MISSES:
            # New actions need room in the budget, wherever it is made.
            chosen = np.union1d(chosen, self.random.permutation(np.flatnonzero(acted))[: size // 2])
        return chosen
