"""The DC OPF as the search sees it, where stations may be split and taps have been set.

After the branches it has one action for each station. Which split that stands for is decided by screening.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.evaluator import Evaluator
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.topology import Action, Topology, only, place
from pp_switching.formulation.problem import Problem
from pp_switching.network.stations import Station, setting_of
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.optimum import Optimum
from pp_switching.screening.evaluator import DcEvaluator
from pp_switching.screening.splits import SplitScreen

_STATIONS_AT_ONCE = 24
_SCREENED_FLOWS = 2e5  # stations times branches, where all are asked for
_SCREENED_STATIONS = 8  # where only some are
_SCREENED_BRANCHES = 240
_REASSIGNMENTS, _PAIRED = 4, 2
_LISTED_BAYS, _LISTED_THOROUGHLY = 10, 14  # up to so many bays, all of a station's splits are ranked
_JUDGED, _JUDGED_OF_A_STATION = 150, (6, 100)  # splits that are screened more closely
_SCANNED_FLOWS, _SCANS = 2e7, (3, 200)  # branches squared times splits, and the fewest and the most splits
_THOROUGHNESS = 4  # times as many are judged and scanned
_KEPT = 40  # splits of a station
_CONFIRMED = 16
_SMALL = 40  # branches times snapshots
_REMEMBERED = 20_000


class SplitChoice:
    """Which of a station's splits the search tries: the best as screened, until a solve says otherwise.

    `screens` gives those of an optimum's most congested snapshots, and the factor from these to all.
    """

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
        split = min(splits, key=lambda candidate: self._kicks[at.topology, candidate])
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
        for change, split in sorted(
            pair for position in positions.tolist() for pair in self.ranked(at, position)
        )[:_CONFIRMED]:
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
        assignments = [moved for moved, _ in shortlists]
        changes = np.concatenate([own for _, own in shortlists])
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
            changes[index] = to_all * sum(screen.overload_change(*splits[index]) for screen in screens)
            cutoff = min(cutoff, changes[index])


class StationEvaluator:
    """`of_branches` makes the evaluator of the openings and closings in a grid that is split already."""

    def __init__(
        self,
        problem: Problem,
        opf: DcOpf,
        of_branches: Callable[[Problem, DcOpf], DcEvaluator],
        seed: int,
    ) -> None:
        self.problem, self._opf, self._make = problem, opf, of_branches
        self._stations, self._random = problem.rules.stations, np.random.default_rng(seed)
        self._unsplit = first = of_branches(problem, opf)
        self._latest, self._first = (opf, first), len(first.actions)
        self.actions: Sequence[Action] = [
            *first.actions,
            *(Action(position, "split") for position in range(len(self._stations))),
        ]
        self.budget, self.exact_budget = first.budget, first.exact_budget
        self.switching_cost = first.switching_cost
        self.screens_all = first.screens_all or bool(self._stations)
        self._nodes = np.array([station.node for station in self._stations], dtype=int)
        self.choice = SplitChoice(problem, self._screens_at, first.has_reduced_model, seed)
        self._thorough: set[Topology] = set()  # from which all stations have been screened
        self._screens: tuple[Optimum | None, list[SplitScreen], float] = None, [], 1.0

    def _of_branches(self, at: Optimum) -> DcEvaluator:
        if (opf := self._opf.for_topology(at.topology)) is self._opf:
            return self._unsplit
        if opf is not self._latest[0]:
            problem = replace(opf.problem, rules=self.problem.rules.after(at.topology))
            self._latest = opf, self._make(problem, opf)
            self._latest[1].learn_from(self._unsplit)
        return self._latest[1]

    def allows(self, topology: Topology) -> bool:
        if not (rules := self.problem.rules).may_take(topology):
            return False
        connectivity = self._opf.for_topology(topology).problem.connectivity
        return connectivity.holds_together(rules.decisions.statuses(topology))

    def evaluate(
        self, topology: Topology, clock: Clock, near: Optimum | None = None, cutoff: float = math.inf
    ) -> Optimum | None:
        if self.choice.least.get(topology, -math.inf) >= cutoff:
            return None
        if not self.allows(topology):
            self.choice.remember(topology, math.inf, solved=True)
            return None
        reached = self._unsplit.dispatch(topology, clock, near, cutoff)
        self.choice.remember(topology, cutoff if reached is None else reached.objective, reached is not None)
        return reached

    def flipped(self, at: Optimum, positions: Ints, kick: bool = False) -> Topology:
        taken, flips = {place(split): split for split in only(at.topology, "split")}, set()
        for action in (self.actions[position] for position in positions.tolist()):
            if action.kind == "split" and action not in taken:
                action = self.choice.choose(at, action, kick)
            flips.add(taken.get(action, action))
        return at.topology ^ flips

    def _is_split(self, at: Optimum) -> Flags:
        return np.isin(
            np.arange(len(self._stations)), [split.position for split in only(at.topology, "split")]
        )

    def sensitivities(self, at: Optimum) -> Floats:
        """A coupler carries about what its station's branches do, at about the sum of their law prices."""
        grid = self.problem.grid
        ends, closed = np.append(grid.from_node, grid.to_node), np.tile(at.statuses[0], 2)
        by_branch = (
            np.abs(at.law_price).sum(axis=0),
            np.abs(at.flow).mean(axis=0),
            np.ones(len(grid.branches)),
        )
        law_price, flow, count = (
            np.bincount(ends, np.tile(slopes, 2) * closed, grid.node_count)[self._nodes]
            for slopes in by_branch
        )
        is_split = self._is_split(at)
        may_split = ~is_split & (is_split.sum() < self.problem.rules.most_splits)
        by_station = -law_price * flow / np.maximum(count, 1) * may_split
        return np.append(self._of_branches(at).sensitivities(at), by_station)

    def screen(self, at: Optimum, positions: Ints, cutoff: float) -> Floats:
        changes, is_split = np.full(len(positions), np.inf), self._is_split(at)
        branches, of_branches = np.flatnonzero(positions < self._first), self._of_branches(at)
        if len(branches) > _SCREENED_BRANCHES and not of_branches.screens_all:
            branches = branches[
                np.argsort(of_branches.sensitivities(at)[positions[branches]])[:_SCREENED_BRANCHES]
            ]
        if len(branches):
            changes[branches] = of_branches.screen(at, positions[branches], cutoff)
        stations = np.flatnonzero(positions >= self._first)
        undone = is_split[positions[stations] - self._first]
        for index in stations[undone].tolist():
            if whole := self._unsplit.dispatch(self.flipped(at, positions[[index]]), Clock(), at):
                changes[index] = whole.cost - at.cost
        if not undone.all() and is_split.sum() < self.problem.rules.most_splits:
            asks_all = (
                len(positions) >= len(self.actions) - len(at.topology)
                or len(self._stations) <= _SCREENED_STATIONS
            )
            changes[stations[~undone]] = self._screen_stations(
                at, positions[stations[~undone]], cutoff, asks_all
            )
        return changes

    def _screen_stations(self, at: Optimum, positions: Ints, cutoff: float, asks_all: bool) -> Floats:
        """Thoroughly where all are asked for, once for each topology. Otherwise a few, drawn by appeal."""
        thorough, appeal = asks_all and at.topology not in self._thorough, self.sensitivities(at)[positions]
        most = max(_STATIONS_AT_ONCE, int(_SCREENED_FLOWS / at.flow.shape[1]))
        if not thorough:
            most, appeal = _SCREENED_STATIONS, appeal * np.exp(self._random.standard_normal(len(appeal)))
        chosen = np.argsort(appeal, kind="stable")[:most]
        stations, changes = positions[chosen] - self._first, np.full(len(positions), np.inf)
        for part in np.array_split(stations, math.ceil(len(stations) / _STATIONS_AT_ONCE)):
            self.choice.screen(at, part, cutoff, thorough)
            cutoff = min(cutoff, self.choice.best_changes(at, part).min())
        if thorough:
            self._thorough.add(at.topology)
            ceiling = at.objective + self.switching_cost
            self.choice.confirm(at, stations, lambda topology: self.evaluate(topology, Clock(), at, ceiling))
        changes[chosen] = self.choice.best_changes(at, stations)
        return changes

    def _screens_at(self, at: Optimum) -> tuple[list[SplitScreen], float]:
        """For the most congested snapshots, with the factor from those to all."""
        if self._screens[0] is not at:
            opf, models = self._opf.for_topology(at.topology), self._of_branches(at).models
            (snapshots, to_all), factors = models.snapshots(at), opf.factors(at.statuses)
            screens = [
                SplitScreen(opf.problem, at, snapshot, factors[snapshot], models) for snapshot in snapshots
            ]
            self._screens = at, screens, to_all
        return self._screens[1:]

    def pairs(self, clock: Clock) -> Iterator[Topology]:
        """Each split with each opening and closing, and with the best splits of each other station."""
        for position, station in enumerate(self._stations):
            others = np.delete(np.arange(len(self._stations)), position)
            for moved in station.assignments:
                first = frozenset({Action(position, "split", setting=setting_of(moved))})
                yield from (first | {flip} for flip in self._unsplit.actions)
                if len(others) and self.problem.rules.most_splits > 1 and (at := self.evaluate(first, clock)):
                    self.choice.screen(at, others, math.inf)
                    for other in others.tolist():
                        yield from (first | {split} for _, split in self.choice.ranked(at, other)[:_PAIRED])

    def hops(self, positions: Ints) -> Floats:
        graph = self.problem.connectivity.graph
        branches = [action.position for action in self._unsplit.actions]
        ends = np.hstack([[graph.from_node[branches], graph.to_node[branches]], [self._nodes] * 2])
        return graph.hops_to_nodes(ends[:, positions].ravel())[ends].min(axis=0)

    def potential(self, at: Optimum) -> float:
        return self._unsplit.potential(at)

    def combinations(
        self, at: Optimum, min_gain: float, random: np.random.Generator, clock: Clock
    ) -> Iterator[Topology]:
        """First one of the split stations split in another way, then the combinations of branches."""
        if splits := sorted(only(at.topology, "split")):
            split = splits[random.integers(len(splits))]
            if (whole := self._unsplit.dispatch(rest := at.topology - {split}, clock, at)) is not None:
                self.choice.screen(whole, np.array([split.position]), math.inf)
                others = [rest | {other} for _, other in self.choice.ranked(whole, split.position)]
                yield from [other for other in others if other not in self.choice.least][:_REASSIGNMENTS]
            # Screening starts from the whole station, which may be infeasible, or far from this dispatch.
            station = self._stations[split.position]
            beside = random.permutation(station.beside(station.moved(split.setting)))
            others = [rest | {split._replace(setting=setting_of(moved))} for moved in beside]
            yield from [other for other in others if other not in self.choice.least][:_REASSIGNMENTS]
        if self._first:
            yield from self._of_branches(at).combinations(at, min_gain, random, clock)


def evaluator_of(problem: Problem, opf: DcOpf, integers: Floats | None, seed: int) -> Evaluator[Optimum]:
    """For one topology in all snapshots, with stations where they can be split."""
    of_branches = partial(DcEvaluator, integers=integers)
    if problem.rules.reconfigures:
        return StationEvaluator(problem, opf, of_branches, seed)
    return of_branches(problem, opf)
