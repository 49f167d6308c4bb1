"""The steps of the driver in AC at a fixed dispatch, where power flows judge a topology and no OPF does."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.options import Options
from pp_switching.core.topology import UNSWITCHED, Topology
from pp_switching.errors import InfeasibleError, NoSolutionError
from pp_switching.formulation.problem import Problem
from pp_switching.opf.ac.fixed import FixedAcOpf, FixedOptimum, load_kernels
from pp_switching.opf.ac.ipopt import Pool
from pp_switching.opf.ac.optimum import AcOptimum
from pp_switching.runtime.threads import core_count
from pp_switching.solve.ac_driver import AcDriver
from pp_switching.solve.ac_search import FixedAcSearch
from pp_switching.solve.strategy import thread_count

_SCALE = 100.0  # MVA, for which `Incumbents.idle` is above the error of a power flow
_TIED = 1e-4  # MVA
_QUICK_SCAN = 1.0  # seconds
_ALL_LISTED = 10  # bays, up to which enumeration has all splits of a station


def ac_driver(problem: Problem, options: Options, clock: Clock, searching: Clock) -> AcDriver:
    kind = FixedAcDriver if options.objective.fixed_dispatch else AcDriver
    return kind(problem, options, clock, searching)


class FixedAcDriver(AcDriver):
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
