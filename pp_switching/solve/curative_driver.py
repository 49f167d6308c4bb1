"""The steps of the driver where curative actions may follow each contingency.

The preventive search is the usual one, on ratings that stand for the curative actions. Each topology that it
proposes then gets its own actions and dispatch. On the temporary ratings, it gives a bound.
"""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import E, Evaluation, Incumbents
from pp_switching.core.limits import Limits
from pp_switching.core.options import Options
from pp_switching.core.topology import UNSWITCHED, Curative, Topology, action_count, only, place
from pp_switching.errors import InfeasibleError, NoSolutionError, UnsolvedError
from pp_switching.formulation.problem import Problem
from pp_switching.network.stations import MOST_LISTED_BAYS
from pp_switching.opf.ac.curative import AcCurativeOpf
from pp_switching.opf.ac.optimum import AcOptimum
from pp_switching.opf.curative import CurativeOpf, DcCurativeOpf
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.optimum import Optimum
from pp_switching.proof.curative import CurativeTree
from pp_switching.screening.curative import CurativeScreen
from pp_switching.solve.ac_driver import FixedAcDriver
from pp_switching.solve.curative_search import CurativeSearch, Worth
from pp_switching.solve.dc_driver import DcDriver
from pp_switching.solve.driver import Driver, allowed_topologies, without_idle_actions
from pp_switching.solve.strategy import FINE_GAP

_LISTED_TOPOLOGIES = 1000  # up to these, each is a root of the tree
_FIRST_PROOF = 5e5  # its nodes times the square of the branches: a small grid is proven before it is searched
_KEPT_NUMBERS = 2e7  # branches squared times the topologies that are kept
_KICKS, _ROUNDS = 25, 2  # without a gain
_NEAR = 0.7  # of its rating, from which the relief of a flow is worth noting
_PRICED = 1e3  # times a usual cost, for limits that no strategy is known to meet
_FINISH_SHARE, _LEAST_FINISH = 0.3, 2.0  # of the time, and seconds


class CurativeDriver(Driver[E]):
    """It comes before the driver of a power flow among the bases."""

    appraises = True  # whether to find out what given curative actions are worth
    _preventive_bounds = True

    def __init__(
        self, problem: Problem, options: Options, clock: Clock, searching: Clock, *more: Any
    ) -> None:
        super().__init__(problem, options, clock, searching)
        kept = int(np.clip(_KEPT_NUMBERS // len(problem.grid.branches) ** 2, 2, 200))
        self.curative_opf, self._floors = lru_cache(kept)(self._curative_opf), dict[Topology, E | None]()
        self._starts: Sequence[Topology] = ()
        self._random, self._worth = np.random.default_rng(options.seed), dict[Any, Worth]()
        self._most_to_finish = _FINISH_SHARE * clock.seconds_left

    @abstractmethod
    def _curative_opf(self, topology: Topology) -> CurativeOpf[E]: ...

    @abstractmethod
    def _preventive(self, problem: Problem, options: Options, clock: Clock) -> Driver[E]:
        """The power flow's own driver."""

    @abstractmethod
    def _seconds_to_solve(self) -> float: ...

    def _dispatch_unswitched(self) -> None:
        super()._dispatch_unswitched()  # type: ignore[safe-super]
        self.found.bound = -math.inf  # that of a grid without curative actions

    def _try_starts(self, starts: Sequence[Topology]) -> None:
        self._starts = starts

    def _settle_without_search(self) -> bool:
        return False

    def _allows(self, problem: Problem, topology: Topology) -> bool:
        statuses = problem.rules.decisions.statuses(topology)
        return problem.rules.admit(statuses, topology) and self._holds_together(topology)

    def _holds_together(self, topology: Topology) -> bool:
        opf = self.curative_opf(topology)
        return opf.problem.connectivity.holds_together(opf.statuses)

    def _search(self, problem: Problem, found: Incumbents[E], clock: Clock) -> None:
        rules, method, gap = problem.rules, self.options.method, self.options.mip_gap
        chooses = bool(rules.spare_actions or rules.has_taps)
        first = found.best.topology if found.best else rules.nearest_topology
        for topology in dict.fromkeys([first, *self._starts]):
            self._plan(topology, found, clock.part(0.5 if chooses else 0.8), thorough=True)
        tree = CurativeTree(filter(self._holds_together, allowed_topologies(rules)), self.curative_opf, found)
        is_listed = rules.topology_count() <= _LISTED_TOPOLOGIES or method == "exact"
        is_listed &= not rules.most_splits or all(one.free_bays <= MOST_LISTED_BAYS for one in rules.stations)
        if is_listed:
            nodes = min(_FIRST_PROOF / len(problem.grid.branches) ** 2, 0.3 * clock.work_left)
            tree.grow(Clock(0.3 * clock.seconds_left, nodes, clock), min(gap, FINE_GAP))
        in_vain, is_first = 0, True
        while in_vain < _ROUNDS and not (clock.expired or found.within(gap)):
            before = found.objective
            if chooses:
                self._switch_preventively(problem, found, clock, is_first)
            self._kick(found, clock.part(0.2 if chooses else 1.0))
            in_vain, is_first = (in_vain + 1) * (found.objective >= before - found.idle), False
        if is_listed and method != "search" and not found.within(gap):
            tree.grow(clock, gap)

    def _floor(self, topology: Topology, near: E | None) -> E | None:
        if topology not in self._floors:
            self._floors = dict(list(self._floors.items())[-20:])
            self._floors[topology] = self.curative_opf(topology).floor(Clock(), near)
        return self._floors[topology]

    def _plan(
        self, topology: Topology, found: Incumbents[E], clock: Clock, thorough: bool = False
    ) -> E | None:
        """Offers the topology with the best curative actions in sight, starting from the incumbent's."""
        if clock.expired or not self._holds_together(topology):
            return None
        search, best = CurativeSearch(self.curative_opf(topology), found, clock), found.best
        with contextlib.suppress(UnsolvedError):
            if (
                floor := self._floor(topology, best)
            ) is None or floor.objective >= found.objective - found.noise:
                return None
            at = search.solved(best.curative if best else {}, best)
            at = at and search.descend(at, floor, thorough)
            if (thorough or at is None) and not clock.expired:
                other = search.solved(
                    search.from_floor(floor) if at else search.from_floor(floor, None), floor
                )
                if other is None and at is None:
                    other = search.solved(self._nearly_feasible(topology, clock), floor)
                other = other and search.descend(other, floor, thorough)
                at = other if other and (at is None or other.objective < at.objective) else at
            return at
        return None

    def _nearly_feasible(self, topology: Topology, clock: Clock) -> Curative:
        """The best actions if hard ratings could be passed after a contingency, at a high price."""
        problem, limits = self.problem, self.problem.limits
        if limits.priced:
            return {}
        hard = np.array([limits.hard[0], np.zeros_like(limits.hard[1])])
        price = _PRICED * problem.dispatch.program.typical_cost
        priced = type(self)(
            replace(problem, limits=replace(limits, hard=hard)).with_overloads(price),
            self.options,
            self.clock,
            clock,
        )
        at = priced._plan(topology, priced.found, clock.part(0.5), thorough=True)
        return {} if at is None else at.curative

    def _kick(self, found: Incumbents[E], clock: Clock) -> None:
        if (at := found.best) is None or clock.expired:
            return
        with contextlib.suppress(UnsolvedError):
            if (floor := self._floor(at.topology, at)) is None:
                return
            search, in_vain = CurativeSearch(self.curative_opf(at.topology), found, clock), 0
            at = search.descend(at, floor)
            while in_vain < _KICKS and not clock.expired and at.objective > floor.objective + found.idle:
                before, at = at, search.kick(at, floor, self._random)
                in_vain = (in_vain + 1) * (at is before)

    def _switch_preventively(
        self, problem: Problem, found: Incumbents[E], clock: Clock, is_first: bool
    ) -> None:
        """On the ratings of the incumbent, while that pays. At first, also on the highest and the lowest."""
        assert problem.curative is not None
        if is_first:
            relaxed = self._explore(
                problem,
                problem.curative.relaxed(problem.limits),
                found,
                clock.part(0.2),
                self._preventive_bounds,
            )
            found.raise_bound(min(relaxed, found.objective))
        before = math.inf
        while (best := found.best) and best.objective < before - found.idle and not clock.expired:
            before = best.objective
            self._explore(problem, self._as_relieved(best), found, clock.part(0.3))
        if is_first:
            self._explore(problem, problem.limits, found, clock.part(0.3))

    def _as_relieved(self, at: E) -> Limits:
        """The curative ratings, raised by what the actions take off each flow at this dispatch."""
        opf, limits = self.curative_opf(at.topology), self.problem.limits
        screen, extra = CurativeScreen(opf, at), []
        for snapshot in opf.snapshots:
            ratings, temporary = limits.after_outage(snapshot), opf.rules.temporary.after_outage(snapshot)
            matrix = sparse.lil_array((len(opf.contingencies), len(ratings.usual)))
            for number in at.curative:
                before = screen.search(screen.present, number, snapshot).unaided.flow.size
                if before is not None and len(near := np.flatnonzero(before > _NEAR * ratings.usual)):
                    room = temporary.after(number)[near] - ratings.after(number)[near]
                    matrix[number, near] = np.clip((before - screen.size(number, snapshot))[near], 0.0, room)
            extra.append(matrix.tocsr() if ratings.extra is None else matrix.tocsr() + ratings.extra)
        return replace(limits, extra=extra)

    def _explore(
        self, problem: Problem, limits: Limits, found: Incumbents[E], clock: Clock, proves: bool = False
    ) -> float:
        """Searches on these limits without curative actions, plans what it finds, and returns its bound."""
        if clock.expired or found.within(self.options.mip_gap):
            return -math.inf
        method, seed = self.options.method if proves else "search", int(self._random.integers(2**31))
        options = replace(self.options, method=method, keep_savings=None, seed=seed, threads=1)
        driver = self._preventive(replace(problem, limits=limits, curative=None), options, clock.part(0.5))
        start = found.best.topology if found.best else frozenset()
        with contextlib.suppress(NoSolutionError, UnsolvedError):
            driver.explore([start] if start else [])
        if (proposed := driver.found.best) is not None and proposed.topology != start:
            self._plan(proposed.topology, found, clock.part(0.5))
            # The actions may pay one by one where they do not all together.
            steps = [frozenset(one.topology) for one, _ in driver.found.history]
            for action in dict.fromkeys(
                one for step in steps for one in sorted(step ^ start) if one in proposed.topology ^ start
            ):
                now = found.best.topology if found.best else start
                others = frozenset(one for one in now if place(one) != place(action))
                changed = others | {action} if action in proposed.topology else now - {action}
                if changed != now and self._allows(problem, changed):
                    self._plan(changed, found, clock.part(0.5))
        return driver.found.bound if proves else -math.inf

    def _held(self, at: Evaluation, topology: Topology, clock: Clock, cutoff: float = math.inf) -> E | None:
        """With the curative actions of `at`, as far as that topology allows them."""
        opf = self.curative_opf(topology)
        with contextlib.suppress(UnsolvedError):
            return opf.solve(opf.applicable(at.curative), clock, self.found.best, cutoff)
        return None

    def _dispatch_again(self, candidate: Evaluation, clock: Clock) -> E | None:
        return self._held(candidate, candidate.topology, Clock())

    def _trace_frontier(self, problem: Problem, found: Incumbents[E], clock: Clock) -> None:
        at = found.best
        while at is not None and action_count(at.topology) > 1 and not clock.expired:
            fewer = (at.topology - {action} for action in sorted(at.topology - only(at.topology, "tap")))
            reached = [
                self._held(at, one, clock)
                for one in fewer
                if not clock.expired and self._allows(problem, one)
            ]
            found.offer(at := min(filter(None, reached), key=lambda one: one.objective, default=None))

    def _seconds_to_finish(self) -> float:
        best = self.found.best
        solves = 6 + (2 * sum(map(len, best.curative.values())) + 2 * len(best.topology) if best else 0)
        return self._to_price + min(solves * self._seconds_to_solve(), self._most_to_finish)

    def _last_search(self, at: E) -> CurativeSearch[E]:
        """Its strategies are not offered, as the tolerances of its steps add up."""
        seconds = (
            0.0 if self.clock.was_stopped else max(self.clock.seconds_left - self._to_price, _LEAST_FINISH)
        )
        apart = self._incumbents(self.problem)
        apart.best = at
        return CurativeSearch(self.curative_opf(at.topology), apart, Clock(seconds))

    def _pruned(self, problem: Problem, optimum: E, found: Incumbents[E], clock: Clock) -> E | None:
        def undo(at: E, topologies: list[Topology]) -> E | None:
            allowed = (one for one in topologies if not clock.was_stopped and self._allows(problem, one))
            return next(
                filter(None, (self._held(at, one, Clock(), at.objective + found.idle) for one in allowed)),
                None,
            )

        actions = [frozenset({one}) for one in sorted(optimum.topology)]
        return self._without_idle_steps(without_idle_actions(optimum, actions, undo))

    def _without_idle_steps(self, optimum: E) -> E:
        search = self._last_search(optimum)
        optimum, worth = search.appraised(search.shared(search.lean(optimum)), drops=True)
        self._worth[optimum.topology, *sorted(optimum.curative.items())] = worth
        return optimum

    def worth(self, at: E) -> Worth:
        key = at.topology, *sorted(at.curative.items())
        if key in self._worth or not self.appraises:
            return self._worth.get(key, {})
        return self._last_search(at).appraised(at, drops=False)[1]

    def evaluate_strategy(self, topology: Topology, curative: Curative | None) -> E:
        """Without `curative` actions, with the best that can be found for the topology."""
        self._dispatch_unswitched()
        opf = self.curative_opf(topology)
        found = self.found = self._incumbents(opf.problem.only(opf.statuses))
        if curative is not None:
            found.offer(opf.solve(opf.applicable(curative), Clock()))
            found.raise_bound(found.objective)
        else:
            with self.searching.keeping_back(self._seconds_to_finish):
                self._plan(topology, found, self.searching.part(0.7), thorough=True)
                self._kick(found, self.searching.part(0.5))
                CurativeTree([topology], self.curative_opf, found).grow(self.searching, self.options.mip_gap)
        answer = found.best
        if answer is not None and curative is None:
            answer = self._without_idle_steps(answer)
        if answer is None or (answer := self._confirmed(answer)) is None:
            raise self._failure()
        return answer

    def _failure(self) -> Exception:
        if self.found.best is None and self.found.bound == math.inf:
            return InfeasibleError(
                "No dispatch meets the ratings before and after the curative actions. Pass overload_cost "
                "to see which are passed. Or raise the ratings after an outage, or allow more actions."
            )
        return NoSolutionError(
            "The run found no curative actions with which a dispatch meets all ratings. Pass overload_cost "
            "to get an answer with priced overloads, or raise time_limit."
        )


class DcCurativeDriver(CurativeDriver[Optimum], DcDriver):
    def _curative_opf(self, topology: Topology) -> DcCurativeOpf:
        return DcCurativeOpf(self.opf, topology)

    def _preventive(self, problem: Problem, options: Options, clock: Clock) -> DcDriver:
        driver = DcDriver(problem, options, self.clock, clock)
        driver.opf.carry_on(self.opf.networks, self.base if not problem.rules.shifters else None)
        self.solvers.tallies.append(driver.opf.tally)
        return driver

    def _seconds_to_solve(self) -> float:
        return 1.5 * self.opf.tally.seconds

    def opf_of(self, optimum: Optimum) -> DcOpf:
        opf = self.curative_opf(optimum.topology)
        assert isinstance(opf, DcCurativeOpf)
        return opf.opf(optimum.curative)

    def _confirmed(self, optimum: Optimum) -> Optimum | None:
        rows = np.unique(optimum.monitored, axis=0, return_index=True)[1]
        once = replace(
            optimum,
            monitored=optimum.monitored[rows],
            monitored_duals=optimum.monitored_duals[rows],
            basis=None,
        )
        return (priced := super()._confirmed(once)) and replace(priced, curative=optimum.curative)


class AcCurativeDriver(CurativeDriver[AcOptimum], FixedAcDriver):
    """What the preventive search finds is no bound, as it judges harm without the curative actions."""

    _preventive_bounds = False
    _evaluates = False

    def _dispatch_unswitched(self) -> None:
        super()._dispatch_unswitched()
        self.problem = self.opf.problem  # on the operator's terms
        self.found.raise_bound(-math.inf if self.problem.limits.by_margin else 0.0)

    def _curative_opf(self, topology: Topology) -> AcCurativeOpf:
        return AcCurativeOpf(self.opf, topology)

    def _preventive(self, problem: Problem, options: Options, clock: Clock) -> FixedAcDriver:
        driver = FixedAcDriver(problem, replace(options, threads=self.options.threads), self.clock, clock)
        driver.opf.has_terms = True
        return driver

    def _seconds_to_solve(self) -> float:
        return self.opf.seconds_per_topology

    def evaluate_strategy(self, topology: Topology, curative: Curative | None) -> AcOptimum:
        """The harm that the given actions do is reported, and not refused."""
        with self._running():
            opf = self.curative_opf(topology)
            assert isinstance(opf, AcCurativeOpf)
            if (unaided := opf.unaided(Clock())) is None:
                raise FixedAcDriver._failure(self, topology)
            self.opf.accept(unaided)
            self._evaluates, opf.lenient = True, curative is not None
            return self.opf.priced(super().evaluate_strategy(topology, curative))

    def _failure(self, topology: Topology = UNSWITCHED) -> Exception:
        if self._evaluates and self.found.best is None and self.base is not None:
            return NoSolutionError(
                "The AC power flow does not converge after these curative actions. Run again."
            )
        return FixedAcDriver._failure(self, topology)
