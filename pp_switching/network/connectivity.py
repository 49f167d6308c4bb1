"""Which branches exist in which snapshot, and whether a topology keeps the grid in one piece.

*Statuses* are a topology as a (G, K) mask of the closed branches. G is 1 where all snapshots share one
topology, and else their number.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_switching.core.grid import Flags, Grid, Ints, element_id
from pp_switching.core.limits import Contingency, group_id
from pp_switching.errors import InputError
from pp_switching.network.graph import Graph, added_islands


@dataclass(frozen=True, eq=False)
class Severing:
    """A contingency that must cut off no more than it does in the unswitched grid."""

    name: str
    period: int
    branches: list[int]  # that trip
    cut_off: Flags  # (N,)
    parts: int  # how many more islands it makes
    near: Ints  # the branches that trip or touch what is cut off
    near_closed: Flags

    @classmethod
    def of(
        cls, graph: Graph, period: int, closed: Flags, labels: np.ndarray, lost: Contingency, cut_off: Flags
    ) -> "Severing":
        """`labels` are the `Graph.cut_classes`."""
        branches = list(lost.branches)
        near = np.union1d(branches, np.flatnonzero(cut_off[graph.from_node] | cut_off[graph.to_node]))
        parts = added_islands(labels[branches][closed[branches]])
        return cls(group_id(lost.elements), period, branches, cut_off, parts, near, closed[near])

    def supplied_parts(self, graph: Graph, closed: Flags) -> tuple[Ints, Ints]:
        """(N,) the islands that it leaves, and one node of each that has a node which must stay supplied."""
        closed = closed.copy()
        closed[self.branches] = False
        part, nodes = graph.islands(closed), np.flatnonzero(~self.cut_off)
        return part, nodes[np.unique(part[nodes], return_index=True)[1]]

    def cuts_off_more(self, graph: Graph, closed: Flags, labels: np.ndarray, island: Ints) -> bool:
        tripped = labels[self.branches][closed[self.branches]]
        if added_islands(tripped) == self.parts and (closed[self.near] == self.near_closed).all():
            return False
        return bool(np.bincount(island[self.supplied_parts(graph, closed)[1]]).max(initial=0) > 1)


@dataclass(frozen=True, eq=False)
class Connectivity:
    graph: Graph
    group: Ints  # (S,) which of the G rows of statuses a snapshot has
    period: Ints  # (S,) the snapshots of one period have the same branches built
    built: Flags  # (periods, K) those branches
    islands: Ints  # (periods, N) of the unswitched grid
    protected: Flags  # (K,) branches that must not become bridges
    severing: Sequence[Severing] = ()

    @classmethod
    def of(cls, grid: Grid, per_snapshot: bool = False) -> "Connectivity":
        graph = Graph(grid.node_count, grid.from_node, grid.to_node)
        built, period = np.unique(grid.present, axis=0, return_inverse=True)
        islands = np.array([graph.islands(present & grid.closed) for present in built])
        for _, index in np.argwhere(built & (islands[:, grid.from_node] != islands[:, grid.to_node])):
            raise InputError(
                f"Closing {element_id(grid.branches[index])} would join two islands, and switching keeps the "
                "islands as they are. Take it out of closable, or put it in service."
            )
        group = np.arange(len(grid.snapshots)) * per_snapshot
        return cls(graph, group, period.ravel(), built, islands, np.zeros_like(grid.closed))

    @property
    def group_count(self) -> int:
        return int(self.group[-1]) + 1

    @cached_property
    def configurations(self) -> list[tuple[int, int, Ints]]:
        """(group, period, snapshots) for each set of snapshots that always have the same branches closed."""
        pairs, which = np.unique([self.group, self.period], axis=1, return_inverse=True)
        return [(int(g), int(p), np.flatnonzero(which.ravel() == i)) for i, (g, p) in enumerate(pairs.T)]

    def closed(self, statuses: Flags) -> Flags:
        """(S, K) the branches that conduct in each snapshot."""
        return statuses[self.group] & self.built[self.period]

    def holds_together(self, statuses: Flags) -> bool:
        """No island is split, no protected branch is a bridge, and no contingency cuts off more."""
        for group, period, _ in self.configurations:
            closed = statuses[group] & self.built[period]
            if self.graph.island_count(closed) != self.islands[period].max(initial=-1) + 1:
                return False
            if not (self.protected.any() or self.severing):
                continue
            labels, island = self.graph.cut_classes(closed), self.islands[period]
            if (closed & self.protected & (labels == 0)).any() or any(
                one.period == period and one.cuts_off_more(self.graph, closed, labels, island)
                for one in self.severing
            ):
                return False
        return True

    def refuse_islanding(self, grid: Grid, statuses: Flags, outages: Flags | None, new_bridges: bool) -> None:
        """`outages` marks the (K,) branches that are contingencies."""
        if self.holds_together(statuses):
            return
        names = ", ".join(element_id(grid.branches[k]) for k in np.flatnonzero(grid.closed & ~statuses[0]))
        for built, unswitched in zip(self.built, self.islands, strict=True):
            island = self.graph.islands(statuses[0] & built)
            for branch in np.flatnonzero(built & (island[grid.from_node] != island[grid.to_node])):
                ends = grid.from_node[branch], grid.to_node[branch]
                bus = grid.describe_node(min(ends, key=lambda end: (island == island[end]).sum()))
                raise InputError(f"Opening {names} cuts off {bus}. Keep one of its branches closed.")
            if island.max() > unswitched.max():
                parted = np.flatnonzero(
                    [len(set(island[unswitched == old])) > 1 for old in unswitched]
                ).tolist()
                bus = grid.describe_node(min(parted, key=lambda node: (island == island[node]).sum()))
                raise InputError(
                    f"A split cuts off a part of the grid, with {bus}. Give each busbar a branch to the rest."
                )
        closed = [statuses[0] & built for built in self.built]
        bridges = np.any([self.graph.bridges(each) for each in closed], axis=0) & self.protected
        lost = [element_id(grid.branches[k]) for k in np.flatnonzero(bridges)]
        groups = [
            one.name
            for one in self.severing
            for each in [closed[one.period]]
            if one.cuts_off_more(self.graph, each, self.graph.cut_classes(each), self.islands[one.period])
        ]
        remedies = ["pass new_bridges=True"] * bool(lost and not new_bridges)
        if groups or (outages is not None and (bridges & outages).any()):
            remedies.append("give contingencies as a list without those outages")
        state = f"With {names} open" if names else "After the split"
        raise InputError(
            f"{state}, one more outage would cut off a bus: "
            f"that of {' or '.join(dict.fromkeys([*lost, *groups]))}. "
            f"Switch less, or {' and '.join(remedies)}."
        )

    def never_opened(self, statuses: Flags | None = None) -> Flags:
        """(G, K) bridges, and branches whose opening would make a bridge of a protected one.

        By default with all branches closed.
        """
        fixed = np.zeros((self.group_count, len(self.protected)), dtype=bool)
        known: dict[bytes, Flags] = {}
        for group, period, _ in self.configurations:
            closed = self.built[period] if statuses is None else self.built[period] & statuses[group]
            if (key := closed.tobytes()) not in known:
                classes, protected = self.graph.cut_classes(closed), closed & self.protected
                members = np.unique(classes, return_inverse=True)[1]
                known[key] = closed & (
                    (classes == 0) | (np.bincount(members, protected)[members] > protected)
                )
            fixed[group] |= known[key]
        return fixed

    def reconnected(self, statuses: Flags, may_close: Flags) -> Flags:
        """Closes one tie between islands that were split: it carries no flow, so the dispatch still holds."""
        statuses = statuses.copy()
        for group, period, _ in self.configurations:
            built = self.built[period]
            statuses[group, self.graph.ties(statuses[group] & built, may_close[group] & built)] = True
        return statuses
