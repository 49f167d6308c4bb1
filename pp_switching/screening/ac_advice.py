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

from pp_switching.contingency.update import Bays, pivot
from pp_switching.core.clock import Clock
from pp_switching.core.evaluator import Evaluator
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.topology import Action
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.problem import Problem
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.network.factors import Factors, LinearNetwork, Update
from pp_switching.network.stations import Station, setting_of
from pp_switching.opf.ac.optimum import AcOptimum, AcSnapshot, worth
from pp_switching.opf.ac.snapshot import SMALL
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.screening.calibration import calibrated, dc_factors
from pp_switching.screening.openings import first_order
from pp_switching.screening.station_evaluator import evaluator_of

_LISTED_BAYS, _SAMPLES = 10, 500  # beyond so many bays, a station's splits are sampled
_BLOCK = 256  # branches at a time
_NEW_OVERLOAD = 0.5  # the price of a MW beyond a rating, as a share of the highest flowgate price
_SCREENED = 240  # branches
_RANKED_STATIONS = 30
_KEPT = 40  # splits of a station
_RANKED_SNAPSHOTS = 6


class Ranking:
    """What the AC duals say about each action, with the flows that it moves taken from the DC power flow.

    With w the price of what an end draws, a status s that scales a branch's four flows has the slope ``sum of
    Re(conj(w) S)``. An action also turns the angles, as the grid takes over the flow. The cost rises by
    `law_price` for each MW of such a transaction t (see `network.factors`), and the losses by ``price *
    resistance * (change in flow)**2`` on every branch.

    For one snapshot of one optimum, on its own `problem`.
    """

    def __init__(self, problem: Problem, snapshot: int, at: AcSnapshot, factors: Factors) -> None:
        self._problem, self._snapshot, self._at, self._factors = problem, snapshot, at, factors
        ac_grid, (near, far) = at.ac_grid, at.ac_grid.parts(at.voltage, as_if_closed=True)
        self._closed_power = near + far
        torque = worth(at.end_price, 1j * far * [[1], [-1]])
        self._law_price = np.where(ac_grid.ac.is_ideal, 0.0, torque / problem.grid.scaled_susceptance)
        price = np.abs(np.nan_to_num(at.price.real))[ac_grid.graph.from_node]
        self._loss_price = price * np.maximum(ac_grid.ac.impedance[0].real, 0.0)

    def slopes(self, branches: Ints) -> Floats:
        """The change in cost by the slope of each status alone, which best ranks small steps in voltage."""
        sign = np.where(self._at.ac_grid.closed[branches], -1.0, 1.0)
        return sign * worth(self._at.end_price, self._closed_power)[branches]

    def flips(self, branches: Ints, with_losses: bool) -> Floats:
        """The change in cost by opening or closing each."""
        parts = np.array_split(branches, len(branches) // _BLOCK + 1)
        return np.concatenate(
            [self._flips(part, with_losses) for part in parts if len(part)] or [np.zeros(0)]
        )

    def _flips(self, branches: Ints, with_losses: bool) -> Floats:
        at, power, update = self._at, self._closed_power, Update(self._factors, branches)
        sign = np.where(at.ac_grid.closed[branches], -1.0, 1.0)
        slope = pivot(update.slope)
        flow = (power[0] - power[1]).real[branches] / 2
        beyond = -flow / slope - sign * flow
        change = self.slopes(branches) + self._law_price[branches] * beyond
        if with_losses:
            moved = self._factors.across(update.response) * self._factors.susceptance
            moved[np.arange(len(branches)), branches] = 0.0
            change += moved**2 @ self._loss_price * (flow / slope) ** 2
        return np.where(np.isinf(slope) | ~at.ac_grid.energised[branches], 0.0, change)

    @cached_property
    def _room(self) -> Floats:
        """(K,) the MW that each branch may carry."""
        at = self._at
        spare = self._problem.limits.normal[self._snapshot] - at.loading.max(axis=0)
        return np.abs(at.flow) + np.maximum(spare, 0.0)

    def splits(self, station: Station, moved: Flags) -> Floats:
        """The same for (C, G) assignments, with a price on the ratings that they would pass."""
        at, dispatch = self._at, self._problem.dispatch
        bays = Bays(station, self._factors, at.flow, dispatch.port_injection(at.values)[self._snapshot])
        transaction = bays.transaction(1.0 * moved)
        change = (moved @ bays.change) * transaction[:, None]
        overload = np.maximum(np.abs(at.flow + change) - self._room, 0.0).sum(axis=1)
        penalty = _NEW_OVERLOAD * at.rating_prices.max(initial=0.0) * overload
        total = change @ self._law_price + change**2 @ self._loss_price + penalty
        return np.where(np.isinf(bays.slope(1.0 * moved)), np.inf, total)


def some_assignments(station: Station, random: np.random.Generator) -> Flags:
    """(C, G) all of a small station's."""
    if station.free_bays <= _LISTED_BAYS:
        return station.assignments
    if station.busbars is not None:
        return random.permutation(station.listed[0])[:_SAMPLES]
    moved = np.zeros((_SAMPLES, len(station.idle)), dtype=bool)
    moved[:, station.movable] = random.random((_SAMPLES, len(station.movable))) < random.random((_SAMPLES, 1))
    return moved[station.allows(moved)]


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
                return evaluator_of(problem, opf, None, seed), optimum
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
