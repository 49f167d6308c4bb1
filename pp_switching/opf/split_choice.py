"""Which of a station's many splits the search tries: the best as screened, until a solve says otherwise."""

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.topology import Action, Topology
from pp_switching.formulation.problem import Problem
from pp_switching.network.stations import Station, setting_of
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.split_screening import SplitScreen

_LISTED_BAYS, _LISTED_THOROUGHLY = 10, 14  # up to so many bays, all of a station's splits are ranked
_JUDGED, _JUDGED_OF_A_STATION = 150, (6, 100)  # splits that are screened more closely
_SCANNED_FLOWS, _SCANS = 2e7, (3, 200)  # branches squared times splits, and the fewest and the most splits
_THOROUGHNESS = 4  # times as many are judged and scanned
_KEPT = 40  # splits of a station
_CONFIRMED = 16
_SMALL = 40  # branches times snapshots
_REMEMBERED = 20_000


class SplitChoice:
    """`screens` gives those of an optimum's most congested snapshots, and the factor from these to all."""

    def __init__(
        self,
        problem: Problem,
        screens: Callable[[Optimum], tuple[list[SplitScreen], float]],
        closely: bool,
        seed: int,
    ) -> None:
        self._problem, self._screens, self._closely = problem, screens, closely
        self._random = np.random.default_rng(seed)
        self._screened: dict[int, dict[int, float]] = {}  # change in cost, by station and setting
        self._kicks: Counter[tuple[Topology, Action]] = Counter()
        self._solved: set[Topology] = set()
        self.least: dict[Topology, float] = {}  # objectives that solves have shown, or shown to be passed

    def remember(self, topology: Topology, objective: float, solved: bool) -> None:
        """Unless it was `solved`, the objective is one that it does not get below."""
        if len(self.least) > _REMEMBERED:
            self.least.clear()
            self._kicks.clear()
            self._solved.clear()
        self._solved |= {topology} if solved else set()
        self.least[topology] = max(objective, self.least.get(topology, objective))

    def ranked(self, at: Optimum, position: int) -> list[tuple[float, Action]]:
        """The station's splits with their change in cost, the best first."""
        if position not in self._screened:
            self.screen(at, np.array([position]), math.inf)
        splits = (Action(position, "split", setting=setting) for setting in self._screened[position])
        return sorted((self._change(at, split), split) for split in splits)

    def _change(self, at: Optimum, split: Action) -> float:
        present = at.objective + self._problem.rules.decisions.switching_cost
        shown = self.least.get(topology := at.topology | {split}, -math.inf) - present
        return (
            shown if topology in self._solved else max(shown, self._screened[split.position][split.setting])
        )

    def choose(self, at: Optimum, station: Action, kick: bool) -> Action:
        """Kicks go through the splits in turn. With none, the setting stays 0, which is not allowed."""
        splits = [
            split for change, split in self.ranked(at, station.position) if change < math.inf or not kick
        ]
        if not kick or not splits:
            return splits[0] if splits else station
        split = min(splits, key=lambda own: self._kicks[at.topology, own])
        self._kicks[at.topology, split] += 1
        return split

    def best_changes(self, at: Optimum, positions: Ints) -> Floats:
        return np.array(
            [min(self.ranked(at, position), default=[np.inf])[0] for position in positions.tolist()]
        )

    def confirm(self, at: Optimum, positions: Ints, evaluate: Callable[[Topology], object]) -> None:
        """Solves the stations' best splits in turn, until none promises more than one that is solved.

        On a small grid one split moves much of the flow, which screening misjudges, so it goes on further.
        """
        to_beat = 0.0
        for change, split in sorted(pair for own in positions.tolist() for pair in self.ranked(at, own))[
            :_CONFIRMED
        ]:
            if change >= to_beat and at.flow.size > _SMALL:
                return
            if (topology := at.topology | {split}) not in self.least:
                evaluate(topology)
            to_beat = min(to_beat, self._change(at, split))

    def screen(self, at: Optimum, positions: Ints, cutoff: float, thorough: bool = False) -> None:
        screens, to_all = self._screens(at)
        stations = [self._problem.rules.stations[position] for position in positions.tolist()]
        effort = _THOROUGHNESS if thorough else 1
        size = int(np.clip(effort * _JUDGED // len(stations), *_JUDGED_OF_A_STATION))
        listed = _LISTED_THOROUGHLY if thorough or len(stations) == 1 else _LISTED_BAYS
        shortlists = [screens[0].shortlist(station, size, listed, self._random) for station in stations]
        assignments, changes = (
            [moved for moved, _ in shortlists],
            np.concatenate([own for _, own in shortlists]),
        )
        if len(changes) and self._closely:
            # A loss in one snapshot can be made good in the others.
            own_cutoff = cutoff if len(screens) == 1 else math.inf
            changes = to_all * np.sum(
                [own.changes(stations, assignments, own_cutoff) for own in screens], axis=0
            )
        if self._problem.dispatch_is_fixed and self._problem.contingencies is not None:
            splits = [
                (station, one) for station, own in zip(stations, assignments, strict=True) for one in own
            ]
            self._scan(at, splits, changes, cutoff, effort)
        by_station = np.split(changes, np.cumsum([len(moved) for moved in assignments])[:-1])
        for position, moved, own in zip(positions.tolist(), assignments, by_station, strict=True):
            best = np.argsort(own, kind="stable")[:_KEPT]
            self._screened[position] = {setting_of(moved[index]): float(own[index]) for index in best}

    def _scan(
        self, at: Optimum, splits: list[tuple[Station, Flags]], changes: Floats, cutoff: float, effort: int
    ) -> None:
        """The monitored limits bound an overload from below, so the best are scanned with all outages."""
        screens, to_all = self._screens(at)
        most = int(np.clip(effort * _SCANNED_FLOWS // at.flow.shape[1] ** 2, *_SCANS))
        for index in np.argsort(changes, kind="stable")[:most].tolist():
            if changes[index] >= cutoff:
                return
            changes[index] = to_all * sum(own.overload_change(*splits[index]) for own in screens)
            cutoff = min(cutoff, changes[index])
