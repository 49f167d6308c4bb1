"""The steps of the driver in AC: with Ipopt and a relaxation's bound, or at a fixed dispatch."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from concurrent import futures
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import Evaluation, Incumbents
from pp_switching.core.options import Options
from pp_switching.core.topology import UNSWITCHED, Topology, by_snapshot, joined
from pp_switching.errors import InfeasibleError, NoSolutionError
from pp_switching.formulation.ac_model import Scale
from pp_switching.formulation.ac_snapshots import SplitGrid, ac_of
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.reconfigured import with_shifts_held
from pp_switching.formulation.snapshot import one_snapshot, snapshot_of_columns
from pp_switching.opf.ac.fixed import FixedAcOpf, FixedOptimum, load_kernels
from pp_switching.opf.ac.ipopt import Pool
from pp_switching.opf.ac.opf import AcOpf
from pp_switching.opf.ac.optimum import AcOptimum
from pp_switching.proof.ac_relaxation import ac_bound
from pp_switching.runtime.threads import core_count, in_thread
from pp_switching.search.local import trace_frontier
from pp_switching.solve.ac_search import AcSearch, FixedAcSearch
from pp_switching.solve.driver import Driver, Undoing
from pp_switching.solve.strategy import AC_SHARES, thread_count

_BOUND_SHARE, _ENUMERATION = 0.08, 0.7  # of the time
_FINISH_SHARE = 0.15  # at most
_AFTER_INTERRUPT = 1.0  # seconds for undoing idle actions
_POLL = 0.05  # seconds
_LACKING = 1e-3  # MW or Mvar
_SCALE = 100.0  # MVA, for which `Incumbents.idle` is above the error of a power flow
_TIED = 1e-4  # MVA
_QUICK_SCAN = 1.0  # seconds
_ALL_LISTED = 10  # bays, up to which enumeration has all splits of a station


class AcDriver(Driver[AcOptimum]):
    """A driver of one snapshot has a `whole`."""

    _shares = AC_SHARES
    _search_kind = AcSearch

    def __init__(
        self,
        problem: Problem,
        options: Options,
        clock: Clock,
        searching: Clock,
        whole: "AcDriver | None" = None,
    ) -> None:
        super().__init__(problem, options, clock, searching)
        self.opf: AcOpf = self._opf_of(problem, None if whole is None else whole.opf.pool)
        self._whole, self._setup_seconds, self._has_tried_unswitched = whole, clock.elapsed, False
        self._later: float = (whole or self)._to_price  # seconds needed after this driver's answer
        self.solvers = (whole or self).solvers

    def _opf_of(self, problem: Problem, pool: Pool | None) -> AcOpf:
        return AcOpf(problem, pool or Pool(thread_count(self.options, core_count())))

    @property
    def standing(self) -> AcOptimum | None:
        """The unswitched grid with the continuous shifters where they stand, which `base` may have moved."""
        return self._with_shifts_held if len(self.opf.problem.rules.continuous_shifters) else self.base

    @cached_property
    def _with_shifts_held(self) -> AcOptimum | None:
        problem = self.opf.problem
        held = with_shifts_held(problem, problem.rules.continuous_shifters)
        return _unswitched(self._opf_of(held, Pool(1)), Clock())

    @property
    def base_cost(self) -> float:
        return math.nan if self.standing is None else self.standing.cost

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        _refuse_voltage_conflicts(self.problem)
        with contextlib.closing(self.opf.pool):
            yield

    def solve(self, starts: Sequence[Topology] = (), frontier: bool = True) -> AcOptimum:
        with self._running():
            return self._beside_a_fair_base(super().solve(starts, frontier))

    def _beside_a_fair_base(self, answer: AcOptimum) -> AcOptimum:
        """A cheaper local optimum of the unswitched grid would else count as a saving of the actions."""
        if not answer.topology:
            return answer
        cutoff = math.inf if self.base is None else self.base.objective - self.found.idle
        (base,) = self.opf.dispatch([UNSWITCHED], self._unmetered().part(0.5), answer, cutoff)
        if base is None:
            return answer
        self.base = base
        self.found.offer(base)
        is_better = base.objective <= answer.objective and self.problem.rules.admit(base.statuses)
        return base if is_better else answer

    def dispatch(self, topology: Topology, lenient: bool = False) -> AcOptimum | None:
        """The better of a cold start and one from the unswitched optimum."""
        clock = self._unmetered()
        if not self._has_tried_unswitched:
            self.base, self._has_tried_unswitched = _unswitched(self.opf, clock), True
        if not topology:
            return self.base
        (cold,) = self.opf.dispatch([topology], clock, lenient=lenient)
        if self.base is None or (cold is not None and self.problem.contingencies is not None):
            return cold
        cutoff = math.inf if cold is None else cold.objective - 1e-6 * abs(cold.objective)
        return self.opf.dispatch([topology], clock, self.base, cutoff, lenient)[0] or cold

    def evaluate(self, topology: Topology) -> AcOptimum:
        """`dispatch` with a bound, or an error that gives the likely cause."""
        with self._running():
            topology = self.with_taps_set(topology)
            first, split = self.opf.problem, self.opf.split(topology).problem
            statuses = split.rules.decisions.statuses(topology)
            self.problem = split.only(statuses)
            self.found = self._incumbents(self.problem)
            splitting = split.rules.decisions.charges[0] - first.rules.decisions.charges[0]
            with self._bounding(first.only(statuses), splitting):
                self.found.offer(optimum := self.dispatch(topology, lenient=True))
            if optimum is None:
                raise self._failure(topology)
            return self.opf.priced(optimum)

    def with_taps_set(self, topology: Topology) -> Topology:
        """Those that the option `taps` leaves to be chosen."""
        rules, given = self.problem.rules, self.options.taps or {}
        held = frozenset(
            at for at, one in enumerate(rules.shifters) if one.element in given or not one.has_taps
        )
        if len(held) == len(rules.shifters) or (start := self.dispatch(topology, lenient=True)) is None:
            return topology
        self.opf.accept(start)
        search = self._search_kind(self.opf, self.found, self.solvers, start)
        search.problem = replace(self.problem, rules=replace(rules.pinned(start.statuses), rows=None))
        return search.set_taps(start, self._unmetered().part(0.7), held).topology

    @contextlib.contextmanager
    def _bounding(self, problem: Problem, charge: float = 0.0) -> Iterator[None]:
        """Raises the bound, on the second core while the block runs where there is one."""
        bound = partial(ac_bound, problem, clock := self._unmetered(), _BOUND_SHARE)
        running = in_thread(bound) if self.opf.pool.threads > 1 else None
        try:
            yield
            running = running or in_thread(bound)
            while not (futures.wait([running], _POLL).done or clock.expired):
                pass
        finally:
            clock.stop()
        if running.done():
            self.found.raise_bound(float(running.result() + charge))

    def _unmetered(self) -> Clock:
        """Ends with the time or with Ctrl-C. What no result can skip does not end with `work_limit`."""
        return _Unmetered(whole=self.searching)

    def _scale(self, problem: Problem) -> float:
        # Ipopt is less exact than the simplex method, and the linearised contingencies are less exact still.
        size = Scale.of(problem).price * np.abs(problem.dispatch.demand).sum()
        return size * (0.3 if problem.contingencies is None else 100)

    def _dispatch_unswitched(self) -> None:
        with self._bounding(self.problem):
            self.base = _unswitched(self.opf, self._unmetered())
            self.found.offer(self.base)
        if self.found.best is None and self.found.bound == math.inf:
            raise self._failure()

    def _answer(self, starts: Sequence[Topology], frontier: bool) -> AcOptimum | None:
        self._searches = self._search_kind(self.opf, self.found, self.solvers, self.base)
        if self.problem.connectivity.group_count > 1:
            return self._per_snapshot(starts)
        self._most_to_finish = _FINISH_SHARE * max(self.clock.seconds_left - self._later, 0.0)
        return super()._answer(starts, frontier)

    def _try_starts(self, starts: Sequence[Topology]) -> None:
        rules = self.problem.rules
        self._searches.confirm([rules.nearest_topology, *starts], self.searching)
        if rules.has_taps and self.found.best is not None:
            self._searches.set_taps(self.found.best, self.searching.part(0.3 if rules.spare_actions else 0.6))

    def _settle_without_search(self) -> bool:
        rules = self.problem.rules
        return self._tries_all() or not rules.spare_actions

    def _tries_all(self) -> bool:
        rules = self.problem.rules
        has_choice = rules.spare_actions or rules.has_taps
        return not has_choice or self._searches.enumerate(rules, self.searching.part(_ENUMERATION))

    def _search(self, problem: Problem, found: Incumbents[AcOptimum], clock: Clock) -> None:
        self._searches.run(problem, found, clock)

    def _trace_frontier(self, problem: Problem, found: Incumbents[AcOptimum], clock: Clock) -> None:
        if found.best is not None:
            trace_frontier(self._searches.local(problem, found, clock), found.best)

    def _dispatch_again(self, candidate: Evaluation, clock: Clock) -> AcOptimum | None:
        return self._searches.solve(candidate.topology, clock)

    def _seconds_to_finish(self) -> float:
        actions = 0 if self.found.best is None else len(self.found.best.topology)
        return self._later + min(self.opf.seconds_per_topology * (actions + 4), self._most_to_finish)

    @contextlib.contextmanager
    def _finishing(self) -> Iterator[Clock]:
        with self.searching.keeping_back(lambda: self._later):
            yield (self._whole or self)._after_interrupt if self.searching.was_stopped else self._unmetered()

    @cached_property
    def _after_interrupt(self) -> Clock:
        return Clock(_AFTER_INTERRUPT, whole=self.clock)

    def _undoing(self, problem: Problem, optimum: AcOptimum, idle: float, clock: Clock) -> Undoing[AcOptimum]:
        """The topologies are solved side by side, and the cheapest is taken."""
        base, most = self.base, math.inf
        if base is not None and problem.rules.admit(base.statuses):
            most = base.objective + self.found.noise

        def undo(at: AcOptimum, fewer: list[Topology]) -> AcOptimum | None:
            cutoff = min(at.objective + idle, most)
            return None if clock.expired else self._searches.cheapest(fewer, clock, at, cutoff)

        return undo

    def _pruned(
        self, problem: Problem, optimum: AcOptimum, found: Incumbents[AcOptimum], clock: Clock
    ) -> AcOptimum | None:
        pruned = super()._pruned(problem, optimum, found, clock)
        return pruned and self._searches.least_stepped(pruned, clock)

    def _per_snapshot(self, starts: Sequence[Topology]) -> AcOptimum | None:
        """Each snapshot is searched by itself, also from the topology of the one before."""
        count, to_join = len(self.opf.parts), self.clock.elapsed - self._setup_seconds
        topologies: list[Topology] = []
        for at, driver in enumerate(self._snapshot_drivers()):
            left = max(self.clock.seconds_left - to_join - self._to_price, 0.0)
            driver._later += to_join + left * (1 - 1 / (count - at)) if math.isfinite(left) else 0.0
            its_starts = [by_snapshot(start, count)[at] for start in starts] + topologies[-1:]
            if (answer := driver._answer(its_starts, False)) is None:
                return None
            self.opf.solves += driver.opf.solves
            self.opf.iterations += driver.opf.iterations
            topologies.append(answer.topology)
        # All that was found would be lost without this solve, so no clock ends it.
        if topology := joined(topologies):
            self.found.offer(self.opf.dispatch([topology], Clock(), self.base)[0])
        return self.found.best

    def _snapshot_drivers(self) -> Iterator["AcDriver"]:
        problem, program, base = self.problem, self.problem.dispatch.program, self.base
        owner = snapshot_of_columns(problem.dispatch, problem.rules.decisions.status)
        values = np.clip(0.0, program.lower, program.upper) if base is None else base.snapshots[0].values
        for at in range(len(self.opf.parts)):
            part = replace(one_snapshot(problem, at, owner, values), ac=ac_of(problem).of_snapshot(at))
            driver = type(self)(part, self.options, self.clock, self.searching, self)
            if base is None:
                driver.base = _unswitched(driver.opf, self._unmetered())
            else:
                driver.opf.tolerate(self.opf.tolerated[at : at + 1])
                driver.base = driver.opf.adopted(UNSWITCHED, base.snapshots[at], np.flatnonzero(owner == at))
            yield driver

    def _failure(self, topology: Topology = UNSWITCHED) -> Exception:
        if self.found.bound == math.inf:
            return InfeasibleError(
                "No dispatch can supply the demand and the least possible losses within the ratings and the "
                "units' limits, whatever path the power takes. Check those limits, or pass overload_cost."
            )
        if self.searching.seconds_left <= 0 or self.searching.was_stopped:
            return NoSolutionError("The run stopped before Ipopt found an AC solution. Raise time_limit.")
        if self.searching.expired:
            return NoSolutionError("The run stopped before it found an allowed topology. Raise work_limit.")
        if self.base is not None and self.problem is self.opf.problem:
            return NoSolutionError(
                "The unswitched grid has an AC solution, but none was found for a topology with the actions "
                "that exact_open or your constraints ask for. Ask for fewer."
            )
        which = "this topology" if topology or not self.problem.rules.spare_actions else "any topology tried"
        (elastic,) = self.opf.elastic_twin().dispatch([topology], self._unmetered())
        return NoSolutionError(
            f"Ipopt found no AC solution for {which}, which does not prove that there is none. "
            + self._likely_cause(elastic)
        )

    def _likely_cause(self, elastic: AcOptimum | None) -> str:
        if elastic is None:
            return "Check the network until the host's own AC power flow converges."
        if elastic.cost < _LACKING and self.problem.contingencies is not None:
            return (
                "There is one with all branches in, so the contingencies are the likely cause. Pass "
                "overload_cost, raise emergency_rating, or list fewer."
            )
        lacking = np.array([one.lacking for one in elastic.snapshots])
        parts, grid = np.array([lacking.real, lacking.imag]), elastic.split.problem.grid
        kind, snapshot, node = np.unravel_index(np.abs(parts).argmax(), parts.shape)
        if abs(amount := parts[kind, snapshot, node]) < _LACKING:
            return "Look for extreme impedances or costs, or a unit that can sell or buy without limit."
        when = f" in snapshot {grid.snapshots[snapshot]}" * (len(grid.snapshots) > 1)
        return (
            f"At the nearest point that it found, {grid.describe_node(int(elastic.split.origin[node]))} "
            f"{'lacks' if amount > 0 else 'has a surplus of'} {abs(amount):.4g} {('MW', 'Mvar')[kind]}"
            f"{when}. Check the voltage limits, reactive limits and ratings there, or pass overload_cost."
        )


class _Unmetered(Clock):
    @property
    def work_left(self) -> float:
        return math.inf


def _unswitched(opf: AcOpf, clock: Clock) -> AcOptimum | None:
    """No other topology may then diverge, or pass a voltage limit, where this one does not."""
    (base,) = opf.dispatch([UNSWITCHED], clock, lenient=True)
    opf.tolerate(None if base is None else [one.scan.faults if one.scan else [] for one in base.snapshots])
    return base


def _refuse_voltage_conflicts(problem: Problem) -> None:
    least, most = SplitGrid.of(problem, UNSWITCHED).voltage_range
    for snapshot, node in np.argwhere(least > most):
        raise InfeasibleError(
            f"The voltage of {problem.grid.describe_node(node)} must be at least {least[snapshot, node]:g} "
            f"and at most {most[snapshot, node]:g} per unit. Correct its limits, or its units' set-points."
        )


def ac_driver(problem: Problem, options: Options, clock: Clock, searching: Clock) -> AcDriver:
    kind = FixedAcDriver if options.objective.fixed_dispatch else AcDriver
    return kind(problem, options, clock, searching)


class FixedAcDriver(AcDriver):
    """At a fixed dispatch, where power flows judge a topology and no OPF does."""

    _search_kind = FixedAcSearch
    opf: FixedAcOpf

    def _opf_of(self, problem: Problem, pool: Pool | None) -> FixedAcOpf:
        pool = pool or Pool(thread_count(self.options, core_count()), load_kernels)
        return FixedAcOpf(problem, pool, self.options)

    def _scale(self, problem: Problem) -> float:
        return _SCALE * problem.grid.weights.sum()

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        """Only a closing can give a solution to a grid that has none, and the operator's terms need one."""
        options = self.options
        has_terms = options.tolerate_existing is not None or options.monitored is not None
        if self.opf.diverging_snapshots and (has_terms or self.problem.grid.closed.all()):
            raise self._failure()
        with contextlib.closing(self.opf.pool):
            yield

    @contextlib.contextmanager
    def _bounding(self, problem: Problem, charge: float = 0.0) -> Iterator[None]:
        yield
        self.found.raise_bound(-math.inf if problem.limits.by_margin else 0.0)

    def solve(self, starts: Sequence[Topology] = (), frontier: bool = True) -> AcOptimum:
        answer = super().solve(starts, frontier)
        return self.opf.priced(self._with_ties_broken(answer) if self.problem.limits.by_margin else answer)

    def _with_ties_broken(self, answer: AcOptimum) -> AcOptimum:
        assert isinstance(answer, FixedOptimum)
        if (tied := self._among_ties(answer, np.array([state.excess[0] for state in answer.states]))) is None:
            return answer
        driver = type(self)(*tied, self.clock, self.searching)
        with self._running(), contextlib.suppress(NoSolutionError, InfeasibleError):
            driver.found.offer(driver._dispatch_again(answer, self.clock) if answer.curative else None)
            least = driver.solve([answer.topology], False)
            if (
                again := self._dispatch_again(least, self.clock)
            ) and again.objective <= answer.objective + _TIED:
                self.found.offer(again)
                return again
        return answer

    def explore(self, starts: Sequence[Topology]) -> None:
        with self._running():
            self._dispatch_unswitched()
            self._answer(starts, False)

    def _beside_a_fair_base(self, answer: AcOptimum) -> AcOptimum:
        return answer

    def dispatch(self, topology: Topology, lenient: bool = False) -> AcOptimum | None:
        """To the end, whatever the time."""
        if not self._has_tried_unswitched:
            self.base, self._has_tried_unswitched = self.opf.dispatch([UNSWITCHED], Clock())[0], True
        return (
            self.opf.dispatch([topology], Clock(), self.base, lenient=lenient)[0] if topology else self.base
        )

    def evaluate(self, topology: Topology) -> AcOptimum:
        optimum = super().evaluate(topology)
        if self.options.shiftable is None:
            self.found.raise_bound(optimum.objective)
        return optimum

    def _trace_frontier(self, problem: Problem, found: Incumbents[AcOptimum], clock: Clock) -> None:
        """On a large grid, the steps of the search have to do."""
        if self.opf.seconds_per_scan < _QUICK_SCAN or self.options.time_limit is None:
            super()._trace_frontier(problem, found, clock)

    def _tries_all(self) -> bool:
        rules, has_tried_all = self.problem.rules, super()._tries_all()
        is_listed = not rules.most_splits or all(len(one.movable) <= _ALL_LISTED for one in rules.stations)
        if has_tried_all and is_listed and not (len(rules.continuous_shifters) or self.searching.expired):
            self.found.raise_bound(self.found.objective)
        return has_tried_all

    def _failure(self, topology: Topology = UNSWITCHED) -> Exception:
        snapshots = self.problem.grid.snapshots
        for at in self.opf.diverging_snapshots if self.found.best is None else ():
            when = f" in snapshot {snapshots[at]}" * (len(snapshots) > 1)
            return NoSolutionError(
                f"The AC power flow of the unswitched grid does not converge{when}. Correct the set-points "
                "of power and voltage until the network's own tool solves it. Or pass reactive_limits=False, "
                'or power_flow="dc", which has no voltages.'
            )
        if self.searching.expired:
            limit = "work_limit" if self.searching.work_left <= 0 else "time_limit"
            return NoSolutionError(f"The run stopped before it found an allowed topology. Raise {limit}.")
        limits = "the limits on angles and your constraints"
        if topology or not self.problem.rules.spare_actions:
            return NoSolutionError(
                f"The AC power flow of this topology does not converge, or breaks {limits}. Switch less."
            )
        return (InfeasibleError if self.found.bound == math.inf else NoSolutionError)(
            f"No topology was found that keeps {limits}, has the actions that exact_open asks for, and does "
            "no harm in the AC power flow. Ask for less, or pass allow_new_overloads=True."
        )
