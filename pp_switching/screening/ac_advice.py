"""Which actions are worth an AC solve from one optimum.

The AC duals see losses and voltages, but not the next limit that an action runs into. The DC screens see
that limit, on a problem that is calibrated to the optimum. So the candidates come from both in turn.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.evaluator import Evaluator
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.topology import Action
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.problem import Problem
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.network.factors import LinearNetwork, Update
from pp_switching.network.stations import setting_of
from pp_switching.opf.ac.optimum import AcOptimum
from pp_switching.opf.ac.snapshot import SMALL
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.screening.ac_ranking import Ranking, some_assignments
from pp_switching.screening.calibration import calibrated, dc_factors
from pp_switching.screening.evaluator import DcEvaluator
from pp_switching.screening.openings import first_order
from pp_switching.screening.station_evaluator import StationEvaluator

_SCREENED = 240  # branches
_RANKED_STATIONS = 30
_KEPT = 40  # splits of a station
_RANKED_SNAPSHOTS = 6


class Advice:
    """Positions count the free `branches`, and then the stations. Without `solvers`, DC is not asked."""

    def __init__(
        self,
        problem: Problem,
        at: AcOptimum,
        branches: Ints,
        solvers: Solvers | None,
        clock: Clock,
        networks: dict[int, LinearNetwork],
    ) -> None:
        self._problem, self._at, self._branches, self._networks = problem, at, branches, networks
        self._solvers, self._clock, self._random = solvers, clock, np.random.default_rng(0)
        self._splits: dict[int, list[tuple[float, Action]]] = {}
        self._dc_splits: dict[int, Action] = {}
        try:
            self._factors = dc_factors(at)
        except SingularNetworkError:
            self._factors = []
        rent = [
            (np.abs(state.end_price[0] - state.end_price[1]) * np.abs(state.flow)).sum()
            for state in at.snapshots
        ]
        self._rankings = [
            Ranking(at.split.problem, snapshot, at.snapshots[snapshot], self._factors[snapshot])
            for snapshot in np.argsort(rent)[::-1][: min(_RANKED_SNAPSHOTS, len(self._factors))].tolist()
        ]

    @cached_property
    def dc(self) -> tuple[Evaluator[Optimum], Optimum] | None:
        """The evaluator of the calibrated problem, and its optimum for the same topology."""
        if self._solvers is None or not self._factors:
            return None
        problem = calibrated(self._problem, self._at, self._factors)
        opf, seed = self._solvers.opf(problem), self._solvers.options.seed
        opf.carry_on(self._networks)
        with contextlib.suppress(UnsolvedError):
            if (optimum := opf.dispatch(self._at.topology, self._clock)) is not None:
                self._dc_problem = opf.for_topology(optimum.topology).problem
                if problem.rules.reconfigures:
                    return StationEvaluator(problem, opf, DcEvaluator, seed), optimum
                return DcEvaluator(problem, opf), optimum
        return None

    def _flips(self, branches: Ints, with_losses: bool) -> Floats:
        return sum(
            (ranking.flips(branches, with_losses) for ranking in self._rankings), np.zeros(len(branches))
        )

    @cached_property
    def sensitivities(self) -> Floats:
        """A station's is that of its best branch, as opening one is a split too."""
        by_branch = np.zeros(len(self._problem.grid.branches))
        meshed = np.flatnonzero(self._problem.connectivity.graph.meshed)
        by_branch[meshed] = self._flips(meshed, with_losses=False)
        rules = self._problem.rules
        by_station = [
            -np.abs(by_branch[station.branches]).max() for station in rules.stations if rules.most_splits
        ]
        changes = np.append(by_branch[self._branches], by_station)
        if self._problem.contingencies is not None and self.dc is not None:
            # The AC duals know how a flow after an outage answers to the units, but not to the statuses.
            changes += self.dc[0].sensitivities(self.dc[1])[: len(changes)]
        return changes

    def splits(self, station: int) -> list[Action]:
        """The best first."""
        ranked = [split for _, split in self.ranked_splits(station)]
        return list(
            dict.fromkeys([self._dc_splits[station], *ranked] if station in self._dc_splits else ranked)
        )

    def ranked_splits(self, position: int) -> list[tuple[float, Action]]:
        if position not in self._splits:
            station = self._problem.rules.stations[position]
            moved = some_assignments(station, self._random)
            change = sum((ranking.splits(station, moved) for ranking in self._rankings), np.zeros(len(moved)))
            self._splits[position] = [
                (float(change[index]), Action(position, "split", setting=setting_of(moved[index])))
                for index in np.argsort(change, kind="stable")[:_KEPT]
                if change[index] < math.inf
            ]
        return self._splits[position]

    def order(self, positions: Ints, whole: Ints, cutoff: float) -> Iterator[int]:
        """The flips, the most promising first. `whole` are the stations among them that are not split yet."""
        first = len(self._branches)
        branches = positions[positions < first]
        if len(branches) > _SCREENED:
            branches = branches[np.argsort(self.sensitivities[branches], kind="stable")[:_SCREENED]]
        whole = whole[np.argsort(self.sensitivities[whole], kind="stable")]
        undone = np.setdiff1d(positions[positions >= first], whole)
        best = [min(self.ranked_splits(at - first), default=[np.inf])[0] for at in whole[:_RANKED_STATIONS]]
        positions = np.concatenate([branches, undone, whole])
        by_ac = np.full(len(positions), np.inf)
        by_ac[: len(branches)] = self._flips(self._branches[branches], with_losses=True)
        by_ac[len(branches) :][: len(undone) + len(best)] = [*np.zeros(len(undone)), *best]
        by_slope = by_ac.copy()
        by_slope[: len(branches)] = sum(own.slopes(self._branches[branches]) for own in self._rankings)
        by_slope[: len(branches)][by_ac[: len(branches)] == 0] = np.inf  # a bridge
        estimates = [by_ac, by_slope]
        with contextlib.suppress(UnsolvedError):
            if self.dc is not None:
                by_dc = self._by_dc(positions, whole, cutoff)
                by_both = by_dc.copy()
                by_both[: len(branches)] += by_ac[: len(branches)] - self._dc_first_order(branches)
                estimates = [by_dc, by_both, by_slope, by_dc, by_both, by_ac, by_slope]
        queues = {id(own): iter(np.argsort(own, kind="stable").tolist()) for own in estimates}
        # On a small grid one flip changes too much for any estimate to rule it out.
        is_large = len(self._problem.grid.branches) > SMALL
        listed = set(np.flatnonzero((np.min(estimates, axis=0) > cutoff) & is_large).tolist())
        for own in itertools.islice(itertools.cycle(estimates), len(estimates) * len(positions)):
            if (index := next((one for one in queues[id(own)] if one not in listed), None)) is not None:
                listed.add(index)
                yield int(positions[index])

    def _by_dc(self, positions: Ints, whole: Ints, cutoff: float) -> Floats:
        assert self.dc is not None
        (evaluator, at), first = self.dc, len(self._branches)
        changes = evaluator.screen(at, positions, cutoff)
        for position in np.intersect1d(positions[changes < cutoff], whole).tolist():
            for split in evaluator.flipped(at, np.array([position])) - at.topology:
                if split.setting:
                    self._dc_splits[position - first] = split
        return changes

    def _dc_first_order(self, positions: Ints) -> Floats:
        """The part of the AC estimate that the DC screen has already."""
        assert self.dc is not None
        if self._problem.contingencies is not None or not len(positions):
            return np.zeros(len(positions))
        branches = self._branches[positions]
        slope = np.abs(Update(self._factors[0], branches).slope)
        return first_order(self._dc_problem, self.dc[1])[0, branches] / np.maximum(slope, 1e-6)
