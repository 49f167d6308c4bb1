"""The DC OPF as the search sees it, where stations may be split and taps have been set.

After the branches it has one action for each station. Which split that stands for is decided by screening.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.topology import Action, Topology, action_count, only, place
from pp_switching.formulation.problem import Problem
from pp_switching.network.stations import setting_of
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.evaluator import DcEvaluator
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.split_screening import SplitScreen

_LEVERAGE = 1.0  # puts the stations' sensitivities on the scale of the branches'
_LISTED_BAYS = 10, 14  # up to which all assignments are ranked: usually, and where few stations are screened
_JUDGED = 150, 6, 100  # assignments in the reduced model: in all, and the fewest and the most of a station
_STATIONS_AT_ONCE = 24
_SCREENED_FLOWS = 2e5  # stations times branches, where all are asked for
_SCREENED_STATIONS = 8  # and stations, where some are
_SCANNED_FLOWS, _SCANS = 2e7, (3, 200)  # branches squared times splits, and the fewest and the most splits
_SCREENED_BRANCHES = 240
_KEPT, _CONFIRMED, _REASSIGNMENTS = 16, 12, 4  # splits: of a station, solved in a screening, and proposed
_REMEMBERED = 20_000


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
        self.switching_cost, self.screens_all = (
            first.switching_cost,
            first.screens_all or bool(self._stations),
        )
        self._nodes = np.array([station.node for station in self._stations], dtype=int)
        self._screened: dict[
            int, dict[int, float]
        ] = {}  # by station and setting, the change as last screened
        self._least: dict[Topology, float] = {}  # objectives that splits have turned out to have, or to pass
        self._thorough: set[Topology] = set()  # from which all stations have been screened
        self._screens: tuple[Optimum | None, list[SplitScreen], float] = None, [], 1.0

    def _of_branches(self, at: Optimum) -> DcEvaluator:
        if (opf := self._opf.for_topology(at.topology)) is self._opf:
            return self._unsplit
        if opf is not self._latest[0]:
            self._latest = (
                opf,
                self._make(replace(opf.problem, rules=self.problem.rules.after(at.topology)), opf),
            )
            self._latest[1].learn_from(self._unsplit)
        return self._latest[1]

    def allows(self, topology: Topology) -> bool:
        rules, splits = self.problem.rules, only(topology, "split")
        if action_count(topology) > self.budget or len(splits) > rules.most_splits:
            return False
        statuses = rules.decisions.statuses(topology)
        return (
            all(split.setting for split in splits)
            and rules.obeyed(statuses)
            and self._opf.for_topology(topology).problem.connectivity.holds_together(statuses)
        )

    def evaluate(
        self, topology: Topology, clock: Clock, near: Optimum | None = None, cutoff: float = math.inf
    ) -> Optimum | None:
        if not self.allows(topology):
            reached, cutoff = None, math.inf
        elif self._least.get(topology, -math.inf) >= cutoff:
            return None
        else:
            reached = self._unsplit.dispatch(topology, clock, near, cutoff)
        if len(self._least) > _REMEMBERED:
            self._least.clear()
        self._least[topology] = (
            reached.objective if reached else max(cutoff, self._least.get(topology, cutoff))
        )
        return reached

    def flipped(self, at: Optimum, positions: Ints) -> Topology:
        taken = {place(split): split for split in only(at.topology, "split")}
        flips = [self.actions[position] for position in positions.tolist()]
        return at.topology ^ {
            taken.get(flip) or self._split(at, flip) if flip.kind == "split" else flip for flip in flips
        }

    def _split(self, at: Optimum, action: Action) -> Action:
        """The most promising. Setting 0 stands for none, and is not allowed."""
        if action.position not in self._screened:
            self._screen_splits(at, np.array([action.position]), math.inf)
        return next(iter(self._ranked(at, action.position)), (0.0, action))[1]

    def _ranked(self, at: Optimum, position: int) -> list[tuple[float, Action]]:
        """The station's splits by their change in cost: as screened, unless a solve has shown it worse."""
        ranked = []
        for setting, change in self._screened[position].items():
            split = Action(position, "split", setting=setting)
            least = self._least.get(at.topology | {split}, -math.inf) - at.objective - self.switching_cost
            ranked.append((max(change, least), split))
        return sorted(ranked)

    def _confirmed(self, at: Optimum, positions: Ints) -> Floats:
        """Solves the best of the stations' splits in turn, until the best is one that has been solved."""
        best = {position: self._ranked(at, position)[:1] for position in positions.tolist()}
        for _ in range(_CONFIRMED):
            change, split = min(itertools.chain(*best.values()), default=(0.0, None))
            if split is None or change >= 0 or at.topology | {split} in self._least:
                break
            self.evaluate(at.topology | {split}, Clock(), at, at.objective + self.switching_cost)
            best[split.position] = self._ranked(at, split.position)[:1]
        return np.array([own[0][0] if own else np.inf for own in best.values()])

    def _is_split(self, at: Optimum) -> Flags:
        return np.isin(
            np.arange(len(self._stations)), [split.position for split in only(at.topology, "split")]
        )

    def sensitivities(self, at: Optimum) -> Floats:
        """A coupler carries about what its station's branches do, at about the sum of their law prices."""
        grid = self.problem.grid
        ends, closed = np.append(grid.from_node, grid.to_node), np.tile(at.statuses[0], 2)
        law_price, flow, count = (
            np.bincount(ends, values * closed, grid.node_count)[self._nodes]
            for values in (
                np.tile(np.abs(at.law_price).sum(axis=0), 2),
                np.tile(np.abs(at.flow).mean(axis=0), 2),
                1.0,
            )
        )
        is_split = self._is_split(at)
        may_split = ~is_split & (is_split.sum() < self.problem.rules.most_splits)
        by_station = -_LEVERAGE * law_price * flow / np.maximum(count, 1) * may_split
        return np.append(self._of_branches(at).sensitivities(at), by_station)

    def screen(self, at: Optimum, positions: Ints, cutoff: float) -> Floats:
        changes, is_branch = np.full(len(positions), np.inf), positions < self._first
        if len(branches := np.flatnonzero(is_branch)):
            own = self._of_branches(at)
            if len(branches) > _SCREENED_BRANCHES and not own.screens_all:
                branches = branches[
                    np.argsort(own.sensitivities(at)[positions[branches]])[:_SCREENED_BRANCHES]
                ]
            changes[branches] = own.screen(at, positions[branches], cutoff)
        is_split, whole = self._is_split(at), []
        for index in np.flatnonzero(~is_branch).tolist():
            if not is_split[positions[index] - self._first]:
                whole.append(index)
            elif (
                undone := self._unsplit.dispatch(self.flipped(at, positions[[index]]), Clock(), at)
            ) is not None:
                changes[index] = undone.cost - at.cost
        if whole and is_split.sum() < self.problem.rules.most_splits:
            thorough = (
                len(positions) >= len(self.actions) - len(at.topology) and at.topology not in self._thorough
            )
            most = (
                max(_STATIONS_AT_ONCE, int(_SCREENED_FLOWS / at.flow.shape[1]))
                if thorough
                else _SCREENED_STATIONS
            )
            appeal = self.sensitivities(at)[positions[whole]]
            appeal *= 1.0 if thorough else np.exp(self._random.standard_normal(len(whole)))
            chosen = np.array(whole)[np.argsort(appeal, kind="stable")[:most]]
            for part in np.array_split(chosen, math.ceil(len(chosen) / _STATIONS_AT_ONCE)):
                changes[part] = self._screen_splits(at, positions[part] - self._first, cutoff, thorough)
                cutoff = min(cutoff, changes[part].min()) if thorough else cutoff
            if thorough:
                self._thorough.add(at.topology)
                changes[chosen] = self._confirmed(at, positions[chosen] - self._first)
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

    def _screen_splits(self, at: Optimum, positions: Ints, cutoff: float, thorough: bool = False) -> Floats:
        """The change in cost by the best split of each station, which is then remembered."""
        (screens, to_all), stations = (
            self._screens_at(at),
            [self._stations[own] for own in positions.tolist()],
        )
        size = int(np.clip(_JUDGED[0] * (1 + 3 * thorough) // len(stations), *_JUDGED[1:]))
        listed = _LISTED_BAYS[thorough or len(stations) == 1]
        assignments, rough = zip(
            *(screens[0].shortlist(station, size, listed, self._random) for station in stations), strict=True
        )
        changes = np.concatenate(rough)
        if len(changes) and self._unsplit.has_reduced_model:
            own_cutoff = cutoff if len(screens) == 1 else math.inf
            changes = to_all * np.sum(
                [own.changes(stations, list(assignments), own_cutoff) for own in screens], axis=0
            )
        if self.problem.dispatch_is_fixed and self.problem.contingencies is not None:
            # The monitored limits give a lower bound, so the splits are scanned in full in its order.
            splits = [
                (station, one) for station, moved in zip(stations, assignments, strict=True) for one in moved
            ]
            most = np.clip(_SCANNED_FLOWS * (1 + 3 * thorough) // at.flow.shape[1] ** 2, *_SCANS)
            for index in np.argsort(changes, kind="stable")[: int(most)].tolist():
                if changes[index] >= cutoff:
                    break
                changes[index] = to_all * sum(own.overload_change(*splits[index]) for own in screens)
                cutoff = min(cutoff, changes[index])
        by_station = np.split(changes, np.cumsum([len(moved) for moved in assignments])[:-1])
        for position, moved, own in zip(positions.tolist(), assignments, by_station, strict=True):
            best = np.argsort(own, kind="stable")[:_KEPT]
            self._screened[position] = dict(
                zip(map(setting_of, moved[best]), own[best].tolist(), strict=True)
            )
        return np.array(
            [min(self._ranked(at, position), default=[np.inf])[0] for position in positions.tolist()]
        )

    def hops(self, positions: Ints) -> Floats:
        graph, branches = (
            self.problem.connectivity.graph,
            [action.position for action in self._unsplit.actions],
        )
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
                self._screen_splits(whole, np.array([split.position]), math.inf)
                others = (
                    other
                    for _, other in self._ranked(whole, split.position)
                    if rest | {other} not in self._least
                )
                yield from (rest | {other} for other in itertools.islice(others, _REASSIGNMENTS))
        if self._first:
            yield from self._of_branches(at).combinations(at, min_gain, random, clock)
