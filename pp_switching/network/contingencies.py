"""The options `contingencies` and `emergency_rating`, on a given grid."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from numbers import Real
from typing import Any

import numpy as np

from pp_switching.core.grid import BUS_TABLES, Element, Flags, Floats, Grid, Ints, element_id
from pp_switching.core.limits import Contingencies, Contingency, others_id
from pp_switching.core.options import Options
from pp_switching.core.schedule import Schedule
from pp_switching.errors import InputError, logger
from pp_switching.network.connectivity import Connectivity
from pp_switching.network.graph import Graph


def read_contingencies(
    grid: Grid, connectivity: Connectivity, options: Options, schedule: Callable[[], Schedule]
) -> Contingencies | None:
    """`schedule` is called only where something other than single branches is lost."""
    factor = _emergency_factor(grid, options.emergency_rating)
    if options.contingencies is None:
        if (factor != _emergency_factor(grid, None)).any():
            raise InputError(
                'emergency_rating applies only after an outage. Give contingencies too, such as "n-1".'
            )
        return None
    for index in np.flatnonzero(~((factor >= 1) & (factor < np.inf)))[:1]:
        raise InputError(
            f"{element_id(grid.branches[index])}: its limit after an outage must be finite, and at least "
            "the normal one. Correct max_loading_percent_nminus1 or max_loading_percent."
        )
    bridges = np.any(
        [connectivity.graph.bridges(built & grid.closed) for built in connectivity.built], axis=0
    )
    parts: dict[Element, list[int]] = {}
    for index, branch in enumerate(grid.branches):
        parts.setdefault(grid.whole.get(branch, branch), []).append(index)
    listed = np.zeros(len(grid.branches), dtype=bool)
    groups: dict[tuple[Element, ...], None] = {}
    for entry in parts if isinstance(options.contingencies, str) else options.contingencies:
        named: Any = (entry,) if isinstance(entry[0], str) else entry
        group = tuple(dict.fromkeys(grid.whole.get(element, element) for element in named))
        own = parts.get(group[0], []) if len(group) == 1 else []
        if len(own) == 1 or (own and bridges[own].all()):
            listed[own] = True
        else:
            groups[group] = None
    left_out = [grid.branches[index] for index in np.flatnonzero(listed & bridges)]
    if left_out:
        logger.warning(
            "No dispatch survives the loss of a bridge, so these outages are left out: %s",
            ", ".join(map(element_id, left_out)),
        )
    reader = _Reader(grid, connectivity, schedule(), parts) if groups else None
    others = [reader.contingency(group) for group in groups] if reader else []
    return Contingencies(listed & ~bridges, others, factor, left_out)


def no_longer_bridges(switched: Grid, closed: Flags, left_out: list[Element]) -> Flags:
    """(S, K) the branches that were `left_out` as bridges, but that a closing has put in a loop."""
    found = switched.find_branches(left_out, "contingencies") & closed
    graph = Graph(switched.node_count, switched.from_node, switched.to_node)
    for snapshot, own in enumerate(closed):
        found[snapshot] &= (own & ~switched.closed).any() and ~graph.bridges(own)
    return found


class _Reader:
    def __init__(
        self, grid: Grid, connectivity: Connectivity, schedule: Schedule, parts: dict[Element, list[int]]
    ) -> None:
        if len(connectivity.built) > 1:
            raise InputError(
                "contingencies other than single branches need the same branches in all snapshots, and here "
                "they differ between investment periods. List single branches, or choose the snapshots of "
                "one period."
            )
        self._grid, self._graph, self._schedule, self._parts = grid, connectivity.graph, schedule, parts
        self._built, self._island = connectivity.built[0], connectivity.islands[0]
        self._unit = {element: unit for unit, element in enumerate(schedule.elements)}
        self._node = schedule.port_node[schedule.first_port]
        self._islands_without = cache(lambda lost: self._graph.islands(self._without(lost) & grid.closed))

    def _without(self, lost: tuple[int, ...]) -> Flags:
        built = self._built.copy()
        built[list(lost)] = False
        return built

    def _named(self, group: tuple[Element, ...]) -> tuple[list[int], Flags, Flags]:
        """The branches, the (U,) units and the (N,) nodes that it names."""
        grid, branches = self._grid, []
        units, nodes = np.zeros(len(self._unit), dtype=bool), np.zeros(grid.node_count, dtype=bool)
        for element in group:
            table, label = element
            if element in self._parts:
                branches += self._parts[element]
            elif element in self._unit:
                units[self._unit[element]] = True
            elif (
                table in BUS_TABLES
                and label in grid.buses
                and (node := grid.bus_node[grid.buses.get_loc(label)]) >= 0
            ):
                nodes[node] = True
            else:
                example = f", such as {grid.branches[0]!r}" if grid.branches else ""
                raise InputError(
                    f"contingencies names {element!r}, which is unknown or not in service. Name a branch, a "
                    f"unit or a bus that is in service and connected{example}."
                )
        return branches, units, nodes

    def contingency(self, group: tuple[Element, ...]) -> Contingency:
        grid, schedule, name = self._grid, self._schedule, others_id(group)
        branches, lost_units, lost_nodes = self._named(group)
        branches += np.flatnonzero(lost_nodes[grid.from_node] | lost_nodes[grid.to_node]).tolist()
        part = self._islands_without(lost := tuple(sorted(branches)))
        cut_off = lost_nodes | (part != self._surviving(part, lost_units, lost_nodes)[self._island])
        lost_units[schedule.port_unit[cut_off[schedule.port_node]]] = True
        remaining = self._without(lost)
        for branch in np.flatnonzero(remaining & (cut_off[grid.from_node] != cut_off[grid.to_node])):
            raise InputError(
                f"The contingency {name} cuts off a bus that closing {element_id(grid.branches[branch])} "
                "would supply, which cannot be modelled. Take one of them out of contingencies or closable."
            )
        dead = np.flatnonzero(self._built & ~(remaining & ~cut_off[grid.from_node]))
        ports = np.flatnonzero(lost_units[schedule.port_unit] & ~cut_off[schedule.port_node])
        ends = np.concatenate([grid.from_node[dead], grid.to_node[dead], schedule.port_node[ports]])
        # Where only branches are lost and nothing is cut off, the surpluses cancel.
        unbalanced = np.union1d(self._island[cut_off], self._island[schedule.port_node[ports]])
        unbalanced = np.intersect1d(unbalanced, self._island[ends[~cut_off[ends]]])
        share = np.zeros(len(lost_units))
        for island in unbalanced.tolist():
            share += self._take_up(island, lost_units, name)
        takers, none = np.flatnonzero(share), np.zeros((0, 0))
        unplaced = Contingency(
            group,
            dead,
            dead[:0],
            np.flatnonzero(cut_off),
            ports,
            schedule.first_port[takers],
            share[takers],
            dead[:0],
            none,
            none,
        )
        return moved_to(unplaced, grid, self._island, schedule.port_node, np.arange(grid.node_count))

    def _surviving(self, part: Ints, lost_units: Flags, lost_nodes: Flags) -> Ints:
        """For each island, the part that stays supplied: the largest that has a slack, else the largest."""
        schedule, size = self._schedule, np.bincount(part, ~lost_nodes)
        slacks = np.union1d(schedule.slacks, np.flatnonzero(schedule.slack_weight > 0)).astype(int)
        has_slack = np.isin(part, part[self._node[slacks[~lost_units[slacks]]]]) & ~lost_nodes
        order = np.lexsort((-size[part], ~has_slack, self._island))
        return part[order[np.unique(self._island[order], return_index=True)[1]]]

    def _take_up(self, island: int, lost_units: Flags, name: str) -> Floats:
        """(U,) the share of a lost MW that each unit makes good."""
        schedule = self._schedule
        left = ~lost_units & (self._island[self._node] == island)
        weight = schedule.slack_weight * left
        if not weight.any():
            weight[schedule.slacks[left[schedule.slacks]][:1]] = 1.0
        if weight.any():
            return weight / weight.sum()
        if np.count_nonzero(self._island == island) == 1:
            return weight  # no branch feels it
        raise InputError(
            f"After the contingency {name}, no slack is left to balance the island of "
            f"{self._grid.describe_node(int(np.argmax(self._island == island)))}. Leave it out of "
            "contingencies, or give the island another slack: in pandapower a gen with a slack_weight, in "
            "PyPSA a generator."
        )


def moved_to(
    contingency: Contingency, grid: Grid, island: Ints, port_node: Ints, origin: Ints
) -> Contingency:
    """With its surpluses at the nodes of this grid. `origin` gives each the node that it was split from."""
    cut_off, closed = np.isin(origin, contingency.cut_off), grid.present[0] & grid.closed
    within = grid.present[0] & (cut_off[grid.from_node] | cut_off[grid.to_node])
    dead, takers = np.union1d(contingency.branches, np.flatnonzero(within)), port_node[contingency.takers]
    ends = np.concatenate([grid.from_node[dead], grid.to_node[dead], port_node[contingency.ports]])
    felt = ~cut_off & (np.bincount(island)[island] > 1)
    nodes = np.unique(np.concatenate([ends[felt[ends]], takers[felt[takers]]]))
    surplus = 1.0 * (nodes[:, None] == ends)
    share = np.bincount(takers, contingency.shares, grid.node_count)[nodes]
    surplus -= share[:, None] * ((island[nodes, None] == island[nodes]) @ surplus)
    remaining = closed.copy()
    remaining[dead] = False
    # What stays supplied counts as one node, so that no tie hides a part which only a split cuts off.
    merged = np.where(cut_off, np.arange(grid.node_count), grid.node_count + island)
    graph = Graph(2 * grid.node_count, merged[grid.from_node], merged[grid.to_node])
    return replace(
        contingency,
        branches=dead,
        ties=graph.ties(remaining, closed) if cut_off.any() else dead[:0],
        cut_off=np.flatnonzero(cut_off),
        nodes=nodes,
        by_flow=surplus[:, : len(dead)] - surplus[:, len(dead) : 2 * len(dead)],
        by_port=-surplus[:, 2 * len(dead) :],
    )


def _emergency_factor(grid: Grid, rating: float | Mapping[Element, float] | None) -> Floats:
    """Where the option gives a branch no factor, the network's own holds."""
    rating = {} if rating is None else rating
    by_branch = dict(rating.items()) if hasattr(rating, "items") else None
    for value in [rating] if by_branch is None else by_branch.values():
        if not isinstance(value, Real) or not 1 <= float(value) < np.inf:
            raise InputError(
                f"emergency_rating holds {value!r}. Give a factor of at least 1 on the normal rating, "
                "or a dict of such factors by branch."
            )
    if by_branch is None:
        return np.full(len(grid.branches), rating, dtype=float)
    grid.find_branches(by_branch, "emergency_rating")
    by_branch = grid.emergency_factors | by_branch
    return np.array([by_branch.get(branch, 1.0) for branch in grid.branches], dtype=float)
