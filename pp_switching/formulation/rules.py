"""Which topologies the options allow, and what switching is charged. Statuses are (G, K) masks."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_switching.core.equipment import Shifter
from pp_switching.core.grid import Flags, Floats, Ints, element_id
from pp_switching.core.permitted import UsageLimit
from pp_switching.core.topology import (
    EVERY_SNAPSHOT,
    RECONFIGURING,
    UNSWITCHED,
    Action,
    Topology,
    action_count,
    only,
    place,
)
from pp_switching.errors import InputError
from pp_switching.formulation.program import Program
from pp_switching.network.permitted import PermittedAction, with_permitted_splits, with_permitted_taps
from pp_switching.network.stations import Station

TOLERANCE = 1e-6
_VAST = 40  # actions, beyond which topologies are not counted


@dataclass(frozen=True, eq=False)
class Decisions:
    """The columns whose values follow from the topology, and -1 where there is none."""

    status: Ints  # (G, K)
    change: Ints  # (G, K)
    acted: Ints  # (K,)
    unswitched: Flags  # (G, K)
    initial: Flags  # (K,) statuses before the first snapshot
    switching_cost: float
    change_cost: float
    max_changes: int | None
    counted: Flags | bool = True  # (K,) the statuses whose change is an action
    taken: Topology = UNSWITCHED  # the splits and taps that the grid has already

    @cached_property
    def columns(self) -> Ints:
        return np.concatenate([columns[columns >= 0] for columns in (self.status, self.change, self.acted)])

    def values(self, statuses: Flags) -> Floats:
        changed = statuses != np.vstack([self.initial, statuses[:-1]])
        acted = (statuses != self.unswitched).any(axis=0)
        parts = statuses[self.status >= 0], changed[self.change >= 0], acted[self.acted >= 0]
        return np.concatenate(parts).astype(float)

    @cached_property
    def charges(self) -> tuple[float, Floats]:
        """The charges for switching: a constant, and a coefficient for each of `columns`."""
        # Without a column for having acted, a status itself says whether its branch is switched.
        signs = (np.where(self.unswitched, -1.0, 1.0) * self.counted)[self.status >= 0] * (
            self.acted < 0
        ).all()
        changes, acts = np.count_nonzero(self.change >= 0), np.count_nonzero(self.acted >= 0)
        parts = signs * self.switching_cost, [self.change_cost] * changes, [self.switching_cost] * acts
        constant = np.count_nonzero(signs < 0) + action_count(self.taken)
        return constant * self.switching_cost, np.concatenate(parts)

    def charge(self, statuses: Flags) -> float:
        if not (self.switching_cost or self.change_cost):
            return 0.0
        constant, coefficients = self.charges
        return max(0.0, float(constant + coefficients @ self.values(statuses)))

    def action(self, branch: int, snapshot: int = EVERY_SNAPSHOT) -> Action:
        return Action(branch, "open" if self.unswitched[0, branch] else "close", snapshot)

    def statuses(self, topology: Topology) -> Flags:
        statuses = self.unswitched.copy()
        for branch, kind, snapshot, _ in only(topology, "open", "close"):
            statuses[slice(None) if snapshot == EVERY_SNAPSHOT else snapshot, branch] = kind == "close"
        return statuses

    def topology(self, statuses: Flags) -> Topology:
        acted = statuses != self.unswitched
        always = acted.all(axis=0)
        snapshots, branches = np.divmod(np.flatnonzero(acted & ~always), len(always))
        sometimes = map(self.action, branches.tolist(), snapshots.tolist())
        return frozenset([*map(self.action, np.flatnonzero(always).tolist()), *sometimes, *self.taken])


@dataclass(frozen=True, eq=False)
class Usage:
    """L limits on the actions of `permitted`, with what each action adds to each."""

    by_branch: Floats  # (L, K)
    by_station: Floats  # (L, stations)
    by_shifter: Floats  # (L, shifters)
    most: Floats  # (L,)


@dataclass(frozen=True, eq=False)
class Rules:
    decisions: Decisions
    may_close: Flags  # (G, K)
    may_open: Flags  # (G, K)
    budget: int | None  # most actions in each snapshot
    exact_budget: bool
    rows: Program | None  # on the decisions alone: limits on changes, and the user's own
    stations: Sequence[Station] = ()  # that may be split
    max_splits: int | None = None
    shifters: Sequence[Shifter] = ()
    usage: Usage | None = None
    barred: Sequence[Topology] = ()  # no topology may act at all the places of one of these

    @property
    def most_splits(self) -> int:
        return min(most for most in (len(self.stations), self.max_splits, self.budget) if most is not None)

    @property
    def has_taps(self) -> bool:
        return any(shifter.has_taps for shifter in self.shifters)

    @property
    def continuous_shifters(self) -> Ints:
        """Their branches."""
        return np.array([shifter.branches[0] for shifter in self.shifters if not shifter.has_taps], dtype=int)

    @property
    def binary_count(self) -> int:
        by_station = sum(len(station.movable) + 1 for station in self.stations if self.most_splits)
        return int(self.free.sum()) + by_station + sum(len(shifter.positions) for shifter in self.shifters)

    @property
    def reconfigures(self) -> bool:
        """Something can change that is more than a status; see `formulation.reconfigured`."""
        return bool(self.most_splits) or self.has_taps

    def after(self, topology: Topology) -> "Rules":
        """Those on the statuses, once the splits and taps of the topology are taken."""
        taken = only(topology, *RECONFIGURING)
        budget = None if self.budget is None else self.budget - action_count(taken)
        return replace(
            self, decisions=replace(self.decisions, taken=taken), budget=budget, stations=(), shifters=()
        )

    @cached_property
    def free(self) -> Flags:
        """(G, K) statuses that are left to choose."""
        return self.may_close & self.may_open

    @cached_property
    def free_actions(self) -> list[Action]:
        """Of the branches that are free in every snapshot."""
        branches = np.flatnonzero(self.free.min(axis=0))
        kinds = np.where(self.decisions.unswitched[0, branches], "open", "close")
        return list(map(Action, branches.tolist(), kinds.tolist()))

    @cached_property
    def nearest_allowed(self) -> Flags:
        """The unswitched statuses, but for those that are forced."""
        return np.where(self.free, self.decisions.unswitched, self.may_close)

    @property
    def nearest_topology(self) -> Topology:
        return self.decisions.topology(self.nearest_allowed)

    @cached_property
    def spare_actions(self) -> int:
        """The most actions of one snapshot that are left to choose."""
        forced = int((self.nearest_allowed != self.decisions.unswitched).sum(axis=1).min())
        most = int(self.free.sum(axis=1).max()) + self.most_splits
        return most if self.budget is None else max(0, min(most, self.budget - forced))

    def within_usage(self, statuses: Flags, topology: Topology) -> bool:
        """With the splits and taps of the topology."""
        if (usage := self.usage) is None:
            return True
        used = (statuses != self.decisions.unswitched) @ usage.by_branch.T
        for action in only(topology | self.decisions.taken, "split", "tap"):
            used += {"split": usage.by_station, "tap": usage.by_shifter}[action.kind][:, action.position]
        return bool((used <= usage.most).all())

    def obeyed(self, statuses: Flags, topology: Topology = UNSWITCHED) -> bool:
        """The budget aside."""
        if self.barred:
            places = set(map(place, self.decisions.topology(statuses) | only(topology, "split")))
            if any(places.issuperset(map(place, actions)) for actions in self.barred):
                return False
        if not (
            np.where(statuses, self.may_close, self.may_open).all() and self.within_usage(statuses, topology)
        ):
            return False
        if (rows := self.rows) is None:
            return True
        activity = rows.matrix @ self.decisions.values(statuses)
        return bool(
            np.all((activity >= rows.row_lower - TOLERANCE) & (activity <= rows.row_upper + TOLERANCE))
        )

    def may_take(self, topology: Topology) -> bool:
        """It keeps the rules, but may have fewer actions than an exact budget."""
        splits = only(topology, "split")
        return (
            (self.budget is None or action_count(topology) <= self.budget)
            and len(splits) <= self.most_splits
            and all(split.setting for split in splits)
            and self.obeyed(self.decisions.statuses(topology), topology)
        )

    def admit(self, statuses: Flags, topology: Topology = UNSWITCHED) -> bool:
        """With the budget, in which the splits of the topology count too."""
        splits = len(only(topology, "split") - self.decisions.taken)
        if self.budget is not None:
            actions = ((statuses != self.decisions.unswitched) & self.decisions.counted).sum(axis=1) + splits
            if not (actions == self.budget if self.exact_budget else actions <= self.budget).all():
                return False
        return splits <= self.most_splits and self.obeyed(statuses, topology)

    def reconfiguration_counts(self) -> list[float]:
        """Upper limits on the ways to set the taps and split 0, 1, ... stations."""
        counts = [float(math.prod(len(shifter.positions) or 1 for shifter in self.shifters[:_VAST]))]
        for station in self.stations if self.most_splits else ():
            counts = [
                same + station.most_assignments * fewer
                for same, fewer in zip([*counts, 0], [0, *counts], strict=True)
            ]
            del counts[min(self.most_splits, self.spare_actions, _VAST) + 1 :]
        return counts

    def topology_count(self) -> float:
        """An upper limit on the number of topologies, or inf if it is vast."""
        free, spare = int(self.free.sum(axis=1).max()), self.spare_actions
        if spare * len(self.free) > _VAST:
            return math.inf
        return sum(
            count * float(math.comb(free, size))
            for splits, count in enumerate(self.reconfiguration_counts())
            for size in ([spare - splits] if self.exact_budget else range(spare - splits + 1))
        ) ** len(self.free)

    def all_statuses(self) -> Iterator[Flags]:
        """Every allowed topology and some more, those with the fewest actions first."""
        places = np.flatnonzero(self.free).tolist()
        for size in range(min(self.spare_actions * len(self.free), len(places)) + 1):
            for flipped in itertools.combinations(places, size):
                statuses = self.nearest_allowed.copy()
                statuses.flat[list(flipped)] ^= True
                yield statuses

    def pinned(self, statuses: Flags, where: Flags | bool = True) -> "Rules":
        """With some statuses held as given."""
        may_close = np.where(where, statuses, self.may_close)
        may_open = np.where(where, ~statuses, self.may_open)
        return replace(self, may_close=may_close, may_open=may_open)


def as_permitted(rules: Rules, permitted: Sequence[PermittedAction], limits: Sequence[UsageLimit]) -> Rules:
    """Only the preventive actions that are one each. Here a tap counts in the budget too."""
    usable = [one for one in permitted if one.named.preventive and len(one.actions) == 1]
    stations = with_permitted_splits(rules.stations, usable)
    shifters = with_permitted_taps(rules.shifters, usable)
    limits, budget = [limit for limit in limits if not limit.curative], rules.budget
    if shifters and budget is not None:
        limits.append(UsageLimit(False, budget, {one.named.name: 1 for one in usable}))
    closed = rules.decisions.unswitched
    may_change = np.zeros(closed.shape[1], dtype=bool)
    weights = {
        kind: np.zeros((len(limits), count))
        for kind, count in (
            ("open", closed.shape[1]),
            ("split", len(rules.stations)),
            ("tap", len(rules.shifters)),
        )
    }
    for one in usable:
        at, kind = one.actions[0].position, one.actions[0].kind.replace("close", "open")
        if kind == "open":
            may_change[at] = True
        if kind in weights:
            added = [limit.weights.get(one.named.name, 0) for limit in limits]
            weights[kind][:, at] = np.maximum(weights[kind][:, at], added)
    most = np.array([limit.most for limit in limits], dtype=float)
    binds = sum(by_kind.sum(axis=1) for by_kind in weights.values()) > most
    for at, shifter in shifters.items():
        if rules.exact_budget or (not shifter.has_taps and weights["tap"][binds, at].any()):
            raise InputError(
                f"permitted has the tap of {element_id(shifter.element)}, which "
                f"{'exact_open' if rules.exact_budget else 'is continuous, and which max_open or a limit'} "
                "cannot count. Leave one of them out."
            )
    for limit in limits if not rules.exact_budget else ():  # the search makes more of a budget
        if usable and all(limit.weights.get(one.named.name) for one in usable):
            budget = limit.most if budget is None else min(budget, limit.most)
    by_station, by_shifter = weights["split"][:, list(stations)], weights["tap"][:, list(shifters)]
    usage = Usage(*(values[binds] for values in (weights["open"], by_station, by_shifter, most)))
    return replace(
        rules.pinned(closed, ~may_change),
        budget=budget,
        stations=list(stations.values()),
        shifters=list(shifters.values()),
        usage=usage if binds.any() else None,
    )
