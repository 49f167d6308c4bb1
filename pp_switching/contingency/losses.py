"""What each contingency takes from a topology: what trips, what that cuts off, and who makes up the power.

Of each island, the largest part that has a generator survives. The rest is lost with its units, and a link
that loses one end loses all. C counts the contingencies; other shapes are those of `core.grid`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_switching.contingency.analysis import spans
from pp_switching.core.grid import Element, Flags, Floats, Grid, Ints
from pp_switching.core.limits import Contingency
from pp_switching.core.schedule import Schedule
from pp_switching.network.balancing import able_to_balance, take_up
from pp_switching.network.connectivity import Severing
from pp_switching.network.graph import Graph

_NONE = np.zeros(0, dtype=int)
_KEPT = 8  # topologies in which a closing changes what is cut off


class Transfers(NamedTuple):
    """The J transfers that stand for the contingencies in a linear power flow, contingency by contingency.

    One that *removes* is the flow-cancelling transaction of its branch. Any other injects `sign` times its
    branch's flow, or its port's power, at that branch's end or at that port, and takes it from the slacks.
    They name ends and ports, and no nodes, so they hold after any split.
    """

    first: Ints  # (C + 1,) where each contingency's begin; it has at least one
    removes: Flags  # (J,)
    branch: Ints  # (J,) or -1
    port: Ints  # (J,) or -1
    side: Ints  # (J,) 0 for the from end, 1 for the to end
    sign: Floats  # (J,) for one that removes, the share of its branch that is lost
    island: Ints  # (J,)


@dataclass(frozen=True, eq=False)
class Losses:
    branches: sparse.csr_array  # (C, K) the share of each that is lost: 1, or one of its circuits
    cut_off: sparse.csr_array  # (C, N)
    ports: sparse.csr_array  # (C, P) lost, whether they trip or are cut off
    transfers: Transfers
    takers: Ints = field(default_factory=lambda: _NONE)  # (T,) the ports that make up for lost power
    shares: Floats = field(default_factory=lambda: np.zeros((1, 0)))  # (rows, T); row 0 is empty
    share_row: Ints = field(default_factory=lambda: _NONE)  # (J,)

    def injection_after(self, contingencies: Ints, injection: Floats, port_island: Ints) -> Floats:
        """(c, P) MW from the (P,) before, where those balance each island."""
        lost = self.ports[contingencies].toarray() * injection
        after, (columns, rows) = injection - lost, spans(self.transfers.first, contingencies)
        keys = np.column_stack([rows, self.transfers.island[columns], self.share_row[columns]])
        for row, island, share in np.unique(keys[keys[:, 2] > 0], axis=0).tolist():
            after[row, self.takers] += self.shares[share] * lost[row, port_island == island].sum()
        return after

    @cached_property
    def coupled(self) -> list[Ints]:
        """`coupled_among` all contingencies."""
        return self.coupled_among(np.arange(len(self.transfers.first) - 1))

    def coupled_among(self, contingencies: Ints) -> list[Ints]:
        """For each size L, the (n, L) transfers of the contingencies that remove a branch."""
        first = self.transfers.first
        contingencies = contingencies[self.transfers.removes[first[contingencies]]]
        sizes = np.diff(first)[contingencies]
        return [first[contingencies[sizes == size], None] + np.arange(size) for size in np.unique(sizes)]


@dataclass(frozen=True, eq=False)
class Contingencies:
    """The listed contingencies, with what they take from the topology for which they were read."""

    listed: Sequence[Contingency]
    grid: Grid
    schedule: Schedule | None  # None if no contingency loses any power
    port_node: Ints  # (P,)
    by_snapshot: Sequence[Losses]  # snapshots with the same share one
    branch: Ints  # (C + 1,) the branch, where that is all that is lost; else -1, as for `NO_OUTAGE`
    left_out: Sequence[Element] = ()  # bridges, by ``"n-1-meshed"``
    power: Floats | None = None  # (S, P) MW, where the dispatch is fixed
    threads: int = 1  # for the first scan of a large grid

    @classmethod
    def of(
        cls,
        listed: Sequence[Contingency],
        grid: Grid,
        schedule: Callable[[], Schedule] | None = None,
        port_node: Ints | None = None,
    ) -> "Contingencies":
        """For the topology of `Grid.closed`. `schedule` is called only if some power can be lost."""
        graph = Graph(grid.node_count, grid.from_node, grid.to_node)
        built, period = np.unique(grid.present, axis=0, return_inverse=True)
        bridges = np.any([graph.bridges(present & grid.closed) for present in built], axis=0)
        branch = np.array([*(_alone(contingency, bridges) for contingency in listed), -1])
        loses = any(not one.one_circuit for one, alone in zip(listed, branch, strict=False) if alone < 0)
        units = schedule() if loses and schedule else None
        port_node = _NONE if units is None else units.port_node if port_node is None else port_node
        unread = cls(listed, grid, units, port_node, (), branch)
        losses = [_Finder(unread, present, grid.closed).losses() for present in built]
        return replace(unread, by_snapshot=[losses[at] for at in period.ravel().tolist()])

    def __len__(self) -> int:
        return len(self.listed)

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.grid.node_count, self.grid.from_node, self.grid.to_node)

    @cached_property
    def of_branch(self) -> Ints:
        """(K,) the inverse of `branch`."""
        numbers, alone = np.full(len(self.grid.branches), -1), np.flatnonzero(self.branch >= 0)
        numbers[self.branch[alone]] = alone
        return numbers

    def with_schedule(self, schedule: Schedule) -> "Contingencies":
        """One in which the same units are able to balance, perhaps with other capacities."""
        updated = replace(self, schedule=schedule)
        if self.schedule is not None and np.array_equal(schedule.capacity, self.schedule.capacity):
            return updated
        return updated._with_shares_anew()

    def _with_shares_anew(self) -> "Contingencies":
        return replace(
            self, by_snapshot=[_with_shares(self, one, at) for at, one in enumerate(self.by_snapshot)]
        )

    def moved(self, grid: Grid, port_node: Ints) -> "Contingencies":
        """On the grid with more busbars, or other taps, where no contingency cuts off more."""
        return replace(self, grid=grid, port_node=port_node)

    def at_fixed_dispatch(self, power: Floats) -> "Contingencies":
        """The slacks then keep within their limits, if they are distributed. `power` is (S, P) MW."""
        if self.schedule is None or not self.schedule.distributed:
            return self
        return replace(self, power=power)._with_shares_anew()

    def of_snapshot(self, snapshot: int, grid: Grid) -> "Contingencies":
        """For a `grid` that has only that one."""
        return replace(
            self,
            grid=grid,
            schedule=self.schedule and self.schedule.of_snapshot(snapshot),
            by_snapshot=[self.by_snapshot[snapshot]],
            power=None if self.power is None else self.power[[snapshot]],
        )

    def cut_off(self, snapshot: int, number: int) -> Flags:
        """(N,) with the busbars that have been added since."""
        matrix = self.by_snapshot[snapshot].cut_off
        nodes = np.zeros(self.grid.node_count, dtype=bool)
        nodes[row_of(matrix, number)] = True
        nodes[matrix.shape[1] :] = nodes[self.grid.origin[matrix.shape[1] :]]
        return nodes

    @cached_property
    def resupplied(self) -> sparse.csc_array:
        """(C, K) the open branches that lead into what a contingency cuts off, in any snapshot."""
        grid, found = self.grid, []
        for losses in dict.fromkeys(self.by_snapshot):
            ends = np.array([grid.from_node, grid.to_node])
            ends = np.where(ends < losses.cut_off.shape[1], ends, grid.origin[ends])
            shut = np.flatnonzero(~grid.closed)
            rows, places = (losses.cut_off[:, ends[0, shut]] != losses.cut_off[:, ends[1, shut]]).nonzero()
            pairs = zip(rows.tolist(), shut[places].tolist(), strict=True)
            found += [
                (number, branch) for number, branch in pairs if branch not in self.listed[number].branches
            ]
        rows, branches = np.array(found, dtype=int).reshape(-1, 2).T
        return sparse.csc_array((np.ones(len(rows)), (rows, branches)), (len(self), len(grid.branches)))

    @cached_property
    def _with_closings(self) -> dict[object, Losses]:
        return {}

    def losses(self, snapshot: int, closed: Flags) -> Losses:
        """In a topology where no contingency cuts off more. After a closing, some may cut off less."""
        if not self.resupplied.nnz or not len(numbers := np.flatnonzero(self.resupplied @ closed)):
            return self.by_snapshot[snapshot]
        finder, kept = _Finder(self, self.grid.present[snapshot], closed), self._with_closings
        key = snapshot, *((number, finder.cut_off(number).tobytes()) for number in numbers.tolist())
        if (losses := kept.get(key)) is None:
            if len(kept) >= _KEPT:
                kept.clear()
            losses = kept[key] = finder.losses(snapshot)
        return losses

    def severing(self, period: int, snapshot: int) -> list[Severing]:
        """The contingencies that could come to cut off more, other than by a new bridge."""
        grid, found, is_resupplied = self.grid, [], self.resupplied.sum(axis=1) > 0
        closed = grid.closed & grid.present[snapshot]
        labels = self.graph.cut_classes(closed)
        for number in np.flatnonzero(self.branch[:-1] < 0).tolist():
            branches = list(self.listed[number].branches)
            is_bridge = len(branches) == 1 and closed[branches[0]] and not labels[branches[0]]
            if branches and not self.listed[number].one_circuit and (is_resupplied[number] or not is_bridge):
                found.append(
                    Severing.of(
                        self.graph,
                        period,
                        closed,
                        labels,
                        self.listed[number],
                        self.cut_off(snapshot, number),
                    )
                )
        return found


def row_of(matrix: sparse.csr_array, row: int) -> Ints:
    """The columns of its entries."""
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]


def _alone(contingency: Contingency, bridges: Flags) -> int:
    is_plain = len(contingency.branches) == 1 and not (contingency.ports or contingency.nodes)
    branch = contingency.branches[0] if is_plain and not contingency.one_circuit else -1
    return -1 if branch < 0 or bridges[branch] else branch


def _matrix(rows: Iterable[Sequence[int] | Ints], width: int) -> sparse.csr_array:
    rows = list(rows)
    columns = np.concatenate([_NONE, *(row for row in rows if len(row))]).astype(int)
    first = np.cumsum([0, *map(len, rows)])
    return sparse.csr_array((np.ones(len(columns)), columns, first), shape=(len(rows), width))


class _Finder:
    """The `Losses` in one topology."""

    def __init__(self, contingencies: Contingencies, present: Flags, closed: Flags) -> None:
        self._of, self._graph, self._schedule = contingencies, contingencies.graph, contingencies.schedule
        self._present, self._closed = present, closed & present
        self._island = self._graph.islands(self._closed)
        if (schedule := self._schedule) is not None:
            self._able, self._node = able_to_balance(schedule), contingencies.port_node[schedule.first_port]

    def _worth(self, units: Flags) -> Floats:
        """(3, N) the generators, the nodes and the first slack: summed over a part, they rank it."""
        assert self._schedule is not None
        slacks, count = self._schedule.slacks, self._graph.node_count
        first = slacks[units[slacks]]
        first = first[np.unique(self._island[self._node[first]], return_index=True)[1]]
        generators = np.bincount(self._node, self._able & units, count)
        return np.array([generators, np.ones(count), np.bincount(self._node[first], minlength=count)])

    @cached_property
    def _beyond_bridges(self) -> dict[int, Ints]:
        worth = self._worth(np.ones(len(self._able), dtype=bool))
        whole = np.array([np.bincount(self._island, row) for row in worth])
        found = {}
        for bridge, nodes in self._graph.beyond_bridges(self._closed):
            island = self._island[nodes[0]]
            beyond = worth[:, nodes].sum(axis=1)
            rest = whole[:, island] - beyond
            survives = (beyond[0] > 0, *beyond[1:]) > (rest[0] > 0, *rest[1:])
            found[bridge] = np.setdiff1d(np.flatnonzero(self._island == island), nodes) if survives else nodes
        return found

    def cut_off(self, number: int) -> Ints:
        contingency, schedule = self._of.listed[number], self._schedule
        if self._of.branch[number] >= 0 or contingency.one_circuit or schedule is None:
            return _NONE
        if len(contingency.branches) == 1 and not (contingency.ports or contingency.nodes):
            return self._beyond_bridges.get(contingency.branches[0], _NONE)
        closed, units = self._closed.copy(), np.ones(len(self._able), dtype=bool)
        closed[list(contingency.branches)] = units[schedule.port_unit[list(contingency.ports)]] = False
        part, lost = self._graph.islands(closed), np.isin(self._of.grid.origin, contingency.nodes)
        generators, size, slack = (np.bincount(part, row * ~lost) for row in self._worth(units))
        order = np.lexsort((-slack[part], -size[part], generators[part] == 0, self._island))
        surviving = part[order[np.unique(self._island[order], return_index=True)[1]]]
        return np.flatnonzero(lost | (part != surviving[self._island]))

    def _with_units(self, cut_off: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The lost ports too. An island that loses power and has no generator left goes dark."""
        if (schedule := self._schedule) is None:
            return cut_off, sparse.csr_array((len(self._of), 0))
        node, count = self._of.port_node, len(self._able)
        to_unit = _matrix(schedule.link[:, None], count)
        members = _matrix(self._island[:, None], len(self._island))
        tripped = _matrix((contingency.ports for contingency in self._of.listed), len(node))
        generators = sparse.diags_array(1.0 * self._able) @ members[self._node]
        while True:
            units = ((tripped + cut_off[:, node]) @ to_unit).sign()
            ports = sparse.csr_array(units @ to_unit.T)
            rows, islands = (ports @ members[node]).nonzero()
            left = (
                generators.sum(axis=0)[islands] - (units @ generators)[rows, islands] if len(rows) else rows
            )
            is_dark = (left == 0) & (np.bincount(self._island)[islands] > 1)  # else no branch feels it
            dark = sparse.csr_array((1.0 * is_dark, (rows, islands)), (len(self._of), len(self._island)))
            if (wider := sparse.csr_array(cut_off + dark @ members.T).sign()).sum() == cut_off.sum():
                return cut_off, ports
            cut_off = wider
            cut_off.eliminate_zeros()

    def losses(self, snapshot: int = 0) -> Losses:
        grid, listed = self._of.grid, self._of.listed
        cut_off = _matrix(map(self.cut_off, range(len(listed))), grid.node_count)
        cut_off, ports = self._with_units(cut_off)
        tripped = _matrix((contingency.branches for contingency in listed), len(grid.branches))
        for number, contingency in enumerate(listed):
            if contingency.one_circuit:
                tripped.data[tripped.indptr[number]] = 1 / grid.circuits[contingency.elements[0]]
        within = (cut_off[:, grid.from_node] + cut_off[:, grid.to_node]).sign()
        transfers = self._transfers(tripped, cut_off, ports)
        losses = Losses(sparse.csr_array(tripped.maximum(within)), cut_off, ports, transfers)
        return _with_shares(self._of, losses, snapshot, self._island)

    def _transfers(
        self, tripped: sparse.csr_array, cut_off: sparse.csr_array, ports: sparse.csr_array
    ) -> Transfers:
        """A branch into what is cut off is removed, and what it carried there goes back to the slacks.

        Where it is the only one, it is enough to hand that back at its near end.
        """
        grid, count = self._of.grid, len(self._of)

        def is_cut_off(rows: Ints, nodes: Ints) -> Flags:
            return cut_off[rows, nodes] > 0 if len(rows) else np.zeros(0, dtype=bool)

        owner = np.repeat(np.arange(count), np.diff(tripped.indptr))
        branch = tripped.indices
        share = tripped.data
        lost_ends = np.array([is_cut_off(owner, ends[branch]) for ends in (grid.from_node, grid.to_node)])
        kept = ~lost_ends.all(axis=0) & self._present[branch]
        owner, branch, share, far = owner[kept], branch[kept], share[kept], lost_ends[1, kept].astype(int)
        leads_in = lost_ends[:, kept].any(axis=0)
        is_only = leads_in & (np.bincount(owner, minlength=count)[owner] == 1)
        by_port, port = ports.nonzero()
        is_live = ~is_cut_off(by_port, self._of.port_node[port])
        by_port, port, island = by_port[is_live], port[is_live], self._island[grid.from_node[branch]]
        kinds = [  # the columns are the owner and the fields of `Transfers`
            np.column_stack(np.broadcast_arrays(owner, 1, branch, -1, 0, share, island))[~is_only],
            np.column_stack(np.broadcast_arrays(owner, 0, branch, -1, far ^ is_only, 2 * far - 1, island))[
                leads_in
            ],
            np.column_stack(
                np.broadcast_arrays(by_port, 0, -1, port, 0, -1, self._island[self._of.port_node[port]])
            ),
        ]
        idle = np.setdiff1d(np.arange(count), np.append(owner, by_port))
        table = np.vstack([*kinds, np.column_stack(np.broadcast_arrays(idle, 0, -1, -1, 0, 0, -1))])
        table = table[np.argsort(table[:, 0], kind="stable")]
        owner, removes, branch, port, side, _, island = table.T.astype(int)
        first = np.searchsorted(owner, np.arange(count + 1))
        return Transfers(first, removes > 0, branch, port, side, table[:, 5].astype(float), island)


def _with_shares(of: Contingencies, losses: Losses, snapshot: int, island: Ints | None = None) -> Losses:
    """Contingencies that leave the same units to make up for them share a row, unless a limit is reached."""
    transfers, schedule = losses.transfers, of.schedule
    share_row = np.zeros(len(transfers.sign), dtype=int)
    if schedule is None:
        return replace(losses, share_row=share_row)
    island = of.graph.islands(of.grid.closed & of.grid.present[snapshot]) if island is None else island
    port_island, owner = island[of.port_node], np.repeat(np.arange(len(of)), np.diff(transfers.first))
    rows: dict[bytes, int] = {bytes(8 * len(schedule.elements)): 0}
    known: dict[tuple[int, int], int] = {}
    for column in np.flatnonzero(~transfers.removes & (transfers.island >= 0)).tolist():
        if (key := (owner[column], transfers.island[column])) not in known:
            lost, left = row_of(losses.ports, key[0]), port_island[schedule.first_port] == key[1]
            left[schedule.port_unit[lost]] = False
            if of.power is None:
                shares = take_up(schedule, left)
            else:
                power = of.power[snapshot]
                lacking = power[lost[port_island[lost] == key[1]]].sum()
                shares = take_up(schedule, left, lacking, power[schedule.first_port], snapshot)
            known[key] = rows.setdefault((shares.round(14) + 0.0).tobytes(), len(rows))
        share_row[column] = known[key]
    table = np.frombuffer(b"".join(rows)).reshape(len(rows), len(schedule.elements))
    takers = np.flatnonzero(table.any(axis=0))
    return replace(losses, takers=schedule.first_port[takers], shares=table[:, takers], share_row=share_row)
