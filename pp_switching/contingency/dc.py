"""The DC scan: the flows after contingencies, from the flows f before them.

A contingency is a few `Transfers` t. With Z the angle across each branch per MW of each transfer,

    f' = f + b Z t        t[j] = sign[j] * flow or power, or    t[j] / sign[j] - b Z[j] t = f[j]  if j removes

For one branch alone that is the LODF. Z of the factorised topology is kept. That of any other, with openings,
closings and splits, is ``Z + U V``, so its flows take no solve. `contingency.kernels` goes through them in
float32. That only picks each branch's worst contingency, whose flow is then computed exactly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pp_switching.contingency.analysis import Flows, OperatingPoint, entries, spans, worst_by_branch
from pp_switching.contingency.losses import Contingencies, Losses
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.limits import NO_OUTAGE, Ratings
from pp_switching.network.factorisation import Factorisation
from pp_switching.network.factors import Factors, LinearNetwork

_SOLVED_NUMBERS = 1_000_000
_KEPT_NUMBERS = 60_000_000  # a larger Z is computed anew for each topology
_ROUGH = 0.999  # what float32 may leave of a flow
_SINGULAR = 1e-10  # less than this share of a transfer can go round the branches


class DcAnalysis:
    """The `ContingencyAnalysis` in DC. The contingencies must have been read for the point's topology."""

    def __init__(self, contingencies: Contingencies) -> None:
        self._contingencies = contingencies

    def flows(self, point: OperatingPoint, contingencies: Ints) -> Iterator[Flows]:
        network = LinearNetwork(self._contingencies.graph, point.grid.susceptance, point.closed)
        scan = Scan(self._contingencies, point.snapshot, network.factors(point.closed))
        return scan.flows(point.flow, point.injection, contingencies)


class _Pattern:
    """Where the transfers inject, among the unknowns of one factorisation."""

    def __init__(self, losses: Losses, base: Factorisation, port_node: Ints) -> None:
        self._losses, transfers, graph = losses, losses.transfers, base.graph
        branch, removes = transfers.branch, transfers.removes
        ends = (
            np.array([graph.from_node, graph.to_node])[:, branch]
            if len(base.closed)
            else np.zeros((2, 1), int)
        )
        # A coupler's transaction is an angle across it, unless other couplers tie its ends anyway.
        self.is_transfer = removes & ~base.in_loop[branch]
        end = np.where(transfers.side, ends[1], ends[0])
        self.start = np.where(transfers.port >= 0, np.append(port_node, 0)[transfers.port], end)
        self.start[self.is_transfer] = base.starts[branch[self.is_transfer]]
        self.end = np.where(self.is_transfer, base.ends[branch], ends[1])
        self.takers = port_node[losses.takers]

    def injections(self, columns: Ints, size: int) -> Floats:
        """(columns, size) per MW."""
        injection, rows = np.zeros((len(columns), size)), np.arange(len(columns))
        injection[rows, self.start[columns]] = 1.0
        injection[rows, self.end[columns]] -= self._losses.transfers.removes[columns]
        np.subtract.at(injection.T, self.takers, self._losses.shares[self._losses.share_row[columns]].T)
        return injection

    def angles(self, base: Factorisation, columns: Ints) -> Floats:
        """(columns, X) per MW."""
        if (cached := self.is_transfer[columns]).all():
            return base.transfers(self._losses.transfers.branch[columns])
        angles = np.empty((len(columns), base.size))
        angles[cached] = base.transfers(self._losses.transfers.branch[columns[cached]])
        angles[~cached] = base.solve(self.injections(columns[~cached], base.size))
        return angles

    def along(self, angles: Floats, rows: Ints, columns: Ints) -> Floats:
        """For pairs, which may be broadcast: one of the (rows, X) `angles` times a transfer's injections."""
        losses = self._losses
        product = angles[rows, self.start[columns]]
        if not len(self.takers):
            return product - angles[rows, self.end[columns]] * losses.transfers.removes[columns]
        used, which = np.unique(losses.share_row[columns], return_inverse=True)
        at_slacks = (angles[:, self.takers] @ losses.shares[used].T)[rows, which.reshape(np.shape(columns))]
        return product - np.where(
            losses.transfers.removes[columns], angles[rows, self.end[columns]], at_slacks
        )


@dataclass(frozen=True, eq=False)
class _Table:
    """Z of a factorised topology."""

    monitored: Ints
    flows: Floats  # (J, M) b Z in float32
    coupling: list[Floats]  # for `Losses.coupled`, (n, L, L) across each one's branch per MW of each

    @classmethod
    def of(cls, losses: Losses, base: Factorisation, port_node: Ints, monitored: Ints) -> "_Table":
        pattern, first = _Pattern(losses, base, port_node), losses.transfers.first
        flows = np.empty((first[-1], len(monitored)), dtype=np.float32)
        coupling: dict[int, list[Floats]] = {group.shape[1]: [] for group in losses.coupled}
        for block in _blocks(np.arange(len(first) - 1), _SOLVED_NUMBERS // base.size):
            columns = np.arange(first[block[0]], first[block[-1] + 1])
            angles = pattern.angles(base, columns)
            across = angles.take(base.starts[monitored], axis=1) - angles.take(base.ends[monitored], axis=1)
            flows[columns] = across * base.susceptance[monitored]
            for group in losses.coupled_among(block):
                coupling[group.shape[1]].append(
                    _across_each(base, angles, group - columns[0], losses.transfers.branch[group])
                )
        return cls(monitored, flows, [np.concatenate(parts) for parts in coupling.values()])


def _entries(matrix: sparse.csr_array) -> tuple[Ints, Ints, Floats]:
    """Of one type whatever its size, so that the kernel is compiled once."""
    return matrix.indptr.astype(int, copy=False), matrix.indices.astype(int, copy=False), matrix.data


def _blocks(numbers: Ints, size: int) -> list[Ints]:
    return [numbers[start : start + max(size, 1)] for start in range(0, len(numbers), max(size, 1))]


def _across_each(base: Factorisation, angles: Floats, rows: Ints, branches: Ints) -> Floats:
    """(n, L, L) from the (n, L) `rows` of the angles, across the (n, L) `branches`."""
    rows, branches = rows[:, None, :], branches[:, :, None]
    return angles[rows, base.starts[branches]] - angles[rows, base.ends[branches]]


class Scan:
    """One topology in one snapshot. Flows are (K,) and injections (P,) MW before any contingency."""

    def __init__(self, contingencies: Contingencies, snapshot: int, factors: Factors) -> None:
        self._contingencies, self._factors = contingencies, factors
        self.losses = contingencies.losses(snapshot, factors.closed)

    @cached_property
    def _pattern(self) -> _Pattern:
        return _Pattern(self.losses, self._factors.base, self._contingencies.port_node)

    def _inverse(self, group: Ints, coupling: Floats) -> Floats:
        """(n, L, L) the transfers per MW of each one's flow or power.

        What is cut off behind several branches makes the equations singular. Any of their solutions gives the
        same flows in the rest of the grid.
        """
        base, transfers = self._factors.base, self.losses.transfers
        branch, sign = transfers.branch[group], transfers.sign[group]
        removes = transfers.removes[group]
        acts = removes & self._factors.closed[branch]
        carries = ~base.fused[branch] | base.in_loop[branch]
        diagonal = np.where(acts, carries / np.where(removes, sign, 1.0), 1.0)
        matrix = (
            diagonal[:, :, None] * np.eye(group.shape[1])
            - (acts * base.susceptance[branch])[:, :, None] * coupling
        )
        driven = np.where(removes, acts, sign)[:, None, :]
        if group.shape[1] == 1:
            return driven / np.where(np.abs(matrix) > _SINGULAR, matrix, np.inf)
        left, values, right = np.linalg.svd(matrix)
        return (right.mT / np.where(values > _SINGULAR, values, np.inf)[:, None, :]) @ left.mT * driven

    def _transfers(
        self, flow: Floats, injection: Floats, groups: list[Ints], coupling: Callable[[int], Floats]
    ) -> Floats:
        """(J,) MW; right for the contingencies in `groups`, and for those that remove nothing."""
        transfers = self.losses.transfers
        given = np.append(flow, 0.0)[transfers.branch] + np.append(injection, 0.0)[transfers.port]
        solved = given * transfers.sign
        for index, group in enumerate(groups):
            solved[group] = (self._inverse(group, coupling(index)) @ given[group, None])[:, :, 0]
        return solved

    def _block(self, numbers: Ints, branches: Ints, after: Floats) -> Flows:
        """From a row for each transfer, the first of a contingency with the flows before it."""
        if len(after) > len(numbers):
            sizes = np.diff(self.losses.transfers.first)[numbers]
            after = np.add.reduceat(after, np.cumsum(sizes) - sizes, axis=0)
        rows, places, lost = entries(self.losses.branches, numbers, branches)
        after[rows, places] *= 1 - lost
        return Flows(numbers, branches, after)

    def flows(
        self, flow: Floats, injection: Floats, numbers: Ints | None = None, branches: Ints | None = None
    ) -> Iterator[Flows]:
        """Exactly. By default for all contingencies and all branches."""
        factors, transfers = self._factors, self.losses.transfers
        numbers = np.arange(len(self._contingencies)) if numbers is None else numbers
        branches = np.arange(len(flow)) if branches is None else branches
        position = np.zeros(len(transfers.sign), dtype=int)
        for block in _blocks(numbers, _SOLVED_NUMBERS // max(factors.base.size, len(branches))):
            columns, groups = spans(transfers.first, block)[0], self.losses.coupled_among(block)
            angles, position[columns] = (
                factors.updated(self._pattern.angles(factors.base, columns)),
                range(len(columns)),
            )
            coupling = [
                _across_each(factors.base, angles, position[group], transfers.branch[group])
                for group in groups
            ]
            after = factors.across(angles, branches)
            after *= factors.susceptance[branches]
            after *= self._transfers(flow, injection, groups, coupling.__getitem__)[columns, None]
            after[position[transfers.first[block]] if len(columns) > len(block) else ...] += flow[branches]
            yield self._block(block, branches, after)

    def _table(self, monitored: Ints) -> _Table | None:
        base, losses = self._factors.base.whole, self.losses
        if (table := base.tables.get(losses)) is None or not np.array_equal(table.monitored, monitored):
            held = sum(other.flows.size for key, other in base.tables.items() if key is not losses)
            if held + len(losses.share_row) * len(monitored) > _KEPT_NUMBERS:
                return None
            nodes = self._contingencies.port_node
            nodes = nodes if base is self._factors.base else self._contingencies.grid.origin[nodes]
            table = base.tables[losses] = _Table.of(losses, base, nodes, monitored)
        return table

    def _roughly_worst(
        self, table: _Table, flow: Floats, injection: Floats, extra: sparse.csr_array | None, floor: Floats
    ) -> Ints:
        """(M,) the contingencies of `worst_by_branch`, in float32."""
        from pp_switching.contingency.kernels import worst_contingencies

        factors, losses, monitored = self._factors, self.losses, table.monitored
        (response, weights), first = factors.low_rank, losses.transfers.first
        along = (
            self._pattern.along(response, np.arange(len(response))[:, None], np.arange(first[-1])).T @ weights
        )

        def coupling(index: int) -> Floats:
            group = losses.coupled[index]
            across = factors.across(response, losses.transfers.branch[group])
            return table.coupling[index] + np.einsum("rni,njr->nij", across, along[group])

        solved = self._transfers(flow, injection, losses.coupled, coupling)
        right = (factors.across(response, monitored) * factors.base.susceptance[monitored]).astype(np.float32)
        place, lost = np.full(len(flow), -1), _entries(losses.branches)
        place[monitored] = np.arange(len(monitored))
        return worst_contingencies(
            first,
            flow[monitored].astype(np.float32),
            solved.astype(np.float32),
            table.flows,
            (along * solved[:, None]).astype(np.float32, order="C"),
            right,
            place,
            lost,
            (np.zeros_like(lost[0]), *lost[1:]) if extra is None else _entries(extra),
            floor[monitored].astype(np.float32),
        )

    def worst(
        self, flow: Floats, injection: Floats, ratings: Ratings, floor: Floats, precise: bool = False
    ) -> tuple[Floats, Ints]:
        """`worst_by_branch` for the rated branches. Unless `precise`, a near tie may go either way."""
        factors, floor = self._factors, np.where(self._factors.closed, floor, np.inf)
        can_change = factors.graph.meshed | (self._contingencies.branch[:-1] < 0).any()
        monitored = np.flatnonzero(np.isfinite(ratings.usual) & can_change)
        if not len(monitored) or not len(self._contingencies):
            return worst_by_branch([], ratings, floor)
        if precise or (table := self._table(monitored)) is None:
            return self._worst_of_all(flow, injection, ratings, monitored, floor)
        worst, cause = np.zeros(len(flow)), np.full(len(flow), NO_OUTAGE)
        cause[monitored] = self._roughly_worst(table, flow, injection, ratings.extra, _ROUGH * floor)
        branches = np.flatnonzero(cause != NO_OUTAGE)
        worst[branches] = self.flows_at(flow, injection, cause[branches], branches)
        return worst, cause

    def _worst_of_all(
        self, flow: Floats, injection: Floats, ratings: Ratings, monitored: Ints, floor: Floats
    ) -> tuple[Floats, Ints]:
        """The last is kept whatever the floor, as the results ask again for what the last LP has scanned."""
        factors, base, extra = self._factors, self._factors.base, ratings.extra
        key = (
            self.losses,
            id(extra),
            *(array.tobytes() for array in (factors.closed, flow, injection, monitored)),
        )
        if base.last_scan is None or base.last_scan[0] != key:
            blocks = self.flows(flow, injection, branches=monitored)
            base.last_scan = key, extra, *worst_by_branch(blocks, ratings, np.full(len(flow), -np.inf))
        worst, cause = base.last_scan[2:]
        size = np.abs(worst)
        if extra is not None and len(found := np.flatnonzero(cause != NO_OUTAGE)):
            size[found] -= extra[cause[found], found]
        return np.where(size > floor, worst, 0.0), np.where(size > floor, cause, NO_OUTAGE)

    def flows_at(self, flow: Floats, injection: Floats, numbers: Ints, branches: Ints) -> Floats:
        """For each pair of a contingency and a branch."""
        after, lost = flow[branches], self._contingencies.branch[numbers]
        if (alone := lost >= 0).any():
            after[alone] += self._factors.lodf(lost[alone], branches[alone]) * flow[lost[alone]]
        if (other := ~alone & (numbers != NO_OUTAGE)).any():
            terms = self.terms(numbers[other], branches[other]).tocsr()
            after[other] += terms @ np.append(flow, injection)
        return after

    def terms(self, numbers: Ints, branches: Ints) -> sparse.coo_array:
        """(pairs, K + P) what a contingency adds to a branch's flow, per MW of each flow and each port."""
        factors, losses, transfers = self._factors, self.losses, self.losses.transfers
        distinct, which = np.unique(branches, return_inverse=True)
        columns, rows = spans(transfers.first, numbers)
        per_transfer = self._pattern.along(factors.ptdf(distinct), which[rows], columns)
        values = per_transfer * transfers.sign[columns]
        for group in losses.coupled_among(np.unique(numbers)):
            angles = factors.updated(self._pattern.angles(factors.base, group.ravel()))
            positions = np.arange(group.size).reshape(group.shape)
            inverse = self._inverse(
                group, _across_each(factors.base, angles, positions, transfers.branch[group])
            )
            starts = np.flatnonzero(np.isin(columns, group[:, 0]))
            places = starts[:, None] + np.arange(group.shape[1])
            values[places] = (
                per_transfer[places][:, None] @ inverse[np.searchsorted(group[:, 0], columns[starts])]
            )[:, 0]
        count, inside = len(factors.closed), branches < losses.branches.shape[1]
        lost = np.zeros(len(numbers))
        lost[inside] = losses.branches[numbers[inside], branches[inside]] if inside.any() else 0.0
        source = np.where(transfers.port >= 0, count + transfers.port, np.maximum(transfers.branch, 0))[
            columns
        ]
        where = np.append(rows, np.arange(len(numbers))), np.append(source, branches)
        shape = len(numbers), count + len(self._contingencies.port_node)
        return sparse.coo_array((np.append(values * (1 - lost[rows]), -lost), where), shape=shape)


def surplus(contingencies: Contingencies, snapshot: int, number: int) -> sparse.coo_array:
    """(N, K + P) the MW that a contingency leaves at each node, per MW of each flow and each port before it.

    The loss of one circuit leaves none, as its branch remains.
    """
    grid, losses, port_node = contingencies.grid, contingencies.by_snapshot[snapshot], contingencies.port_node
    transfers, ends, count = losses.transfers, np.array([grid.from_node, grid.to_node]), len(grid.branches)
    matrix = sparse.lil_array((grid.node_count, count + len(port_node)))
    columns = () if contingencies.listed[number].one_circuit else range(*transfers.first[number : number + 2])
    for column in columns:
        branch, port, sign = transfers.branch[column], transfers.port[column], transfers.sign[column]
        injection = -np.bincount(
            port_node[losses.takers], losses.shares[losses.share_row[column]], grid.node_count
        )
        injection = injection.astype(float)
        injection[port_node[port] if port >= 0 else ends[transfers.side[column], branch]] += 1.0
        injection[ends[1, branch]] -= transfers.removes[column]
        nodes, source = np.flatnonzero(injection * sign), count + port if port >= 0 else branch
        for node in nodes.tolist():
            matrix[node, source] += sign * injection[node]
    return matrix.tocoo()
