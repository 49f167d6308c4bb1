"""The DC scan: the flows after contingencies, from the flows f before them.

A contingency is a few `Transfers` t. With Z the angle across each branch per MW of each transfer,

    f' = f + b Z t        t[j] = sign[j] * flow or power, or    t[j] / sign[j] - b Z[j] t = f[j]  if j removes

For one branch alone that is the LODF. Z is that of the factorised topology, from `contingency.sensitivities`,
plus ``left' right`` of low rank for the openings, closings and splits of any other.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from pp_switching.contingency.analysis import Flows, OperatingPoint, entries, spans, worst_by_branch
from pp_switching.contingency.losses import Contingencies, Losses
from pp_switching.contingency.sensitivities import Sensitivities, blocks
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.limits import NO_OUTAGE, Ratings
from pp_switching.network.factors import Factors, LinearNetwork

if TYPE_CHECKING:
    from pp_switching.contingency.shortlist import Shortlist

_SOLVED_NUMBERS = 700_000
_KEPT_NUMBERS = 30_000_000  # for all the snapshots of one factorisation
_LARGE = 10_000_000  # transfers times branches; then threads make the shortlist, and factorisations share it
_SINGULAR = 1e-10  # less than this share of a transfer can go round the branches


@dataclass(eq=False)
class _Kept:
    """What the scans of one factorisation have in common."""

    z: Sensitivities
    coupling: list[Floats] = field(default_factory=list)  # for `Losses.coupled`
    shortlist: "Shortlist | None" = None


# Each step of a run and each thread factorises the unswitched grid for itself.
_latest: WeakKeyDictionary[Losses, tuple[list[np.ndarray], list[Floats], "Shortlist"]] = WeakKeyDictionary()


class DcAnalysis:
    """The `ContingencyAnalysis` in DC. The contingencies must have been read for the point's topology."""

    def __init__(self, contingencies: Contingencies) -> None:
        self._contingencies = contingencies

    def flows(self, point: OperatingPoint, contingencies: Ints) -> Iterator[Flows]:
        network = LinearNetwork(self._contingencies.graph, point.grid.susceptance, point.closed)
        scan = Scan(self._contingencies, point.snapshot, network.factors(point.closed))
        return scan.flows(point.flow, point.injection, contingencies)


class Scan:
    """One topology in one snapshot. Flows are (K,) and injections (P,) MW before any contingency."""

    def __init__(self, contingencies: Contingencies, snapshot: int, factors: Factors) -> None:
        self._contingencies, self._factors = contingencies, factors
        self.losses = contingencies.losses(snapshot, factors.closed)

    @cached_property
    def _kept(self) -> _Kept:
        base, nodes = self._factors.base.whole, self._contingencies.port_node
        if (kept := base.tables.get(self.losses)) is None:
            held = (
                one.z.numbers_held + getattr(one.shortlist, "numbers_held", 0) for one in base.tables.values()
            )
            nodes = nodes if base is self._factors.base else self._contingencies.grid.origin[nodes]
            kept = _Kept(Sensitivities(self.losses, base, nodes))
            if sum(held) <= _KEPT_NUMBERS:
                base.tables[self.losses] = kept
        return kept

    @cached_property
    def _own(self) -> Sensitivities:
        """With the new busbars."""
        base = self._factors.base
        if base is base.whole:
            return self._kept.z
        return Sensitivities(self.losses, base, self._contingencies.port_node)

    @cached_property
    def _right(self) -> Floats:
        """(rank, K)"""
        return self._factors.across(self._factors.low_rank[0])

    def _left(self, columns: Ints) -> Floats:
        """(rank, columns)"""
        response, weights = self._factors.low_rank
        return weights.T @ self._own.along(response, columns)

    def _inverse(self, group: Ints, left: Floats, coupling: Floats | None = None) -> Floats:
        """(n, L, L) the transfers per MW of each one's flow or power.

        What is cut off behind several branches makes the equations singular. Any of their solutions gives the
        same flows in the rest of the grid. `left` is (rank, n, L), and `coupling` that of `Sensitivities`.
        """
        base, transfers = self._factors.base, self.losses.transfers
        branch, sign = transfers.branch[group], transfers.sign[group]
        coupling = self._kept.z.coupling(base.whole, group) if coupling is None else coupling
        right, b = self._right.take(branch, axis=1), base.susceptance[branch]
        acts, carries = self._factors.closed[branch], (~base.fused | base.in_loop)[branch]
        if group.shape[1] == 1:
            slope = carries / sign - b * (coupling[:, 0] + (right * left).sum(axis=0))
            return (acts / np.where(np.abs(slope) > _SINGULAR, slope, np.inf))[:, None]
        coupling, removes = coupling + np.einsum("rni,rnj->nij", right, left), transfers.removes[group]
        acts &= removes
        diagonal = np.where(acts, carries / np.where(removes, sign, 1.0), 1.0)
        matrix = diagonal[:, :, None] * np.eye(group.shape[1]) - (acts * b)[:, :, None] * coupling
        driven = np.where(removes, acts, sign)[:, None, :]
        u, values, v = np.linalg.svd(matrix)
        return (v.mT / np.where(values > _SINGULAR, values, np.inf)[:, None, :]) @ u.mT * driven

    def _given(self, flow: Floats, injection: Floats) -> Floats:
        """(J,) the flow or the power that each transfer follows."""
        transfers = self.losses.transfers
        return np.append(flow, 0.0)[transfers.branch] + np.append(injection, 0.0)[transfers.port]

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
        given, position = self._given(flow, injection), np.zeros(len(transfers.sign), dtype=int)
        solved, right = given * transfers.sign, self._right[:, branches]
        for block in blocks(numbers, _SOLVED_NUMBERS // max(len(branches), 1)):
            columns = spans(transfers.first, block)[0]
            left, position[columns] = self._left(columns), np.arange(len(columns))
            for group in self.losses.coupled_among(block):
                solved[group] = np.einsum(
                    "nij,nj->ni", self._inverse(group, left[:, position[group]]), given[group]
                )
            after = self._kept.z.table(factors.base.whole, columns, branches)
            if len(left):
                after += left.T @ right
            after *= factors.susceptance[branches]
            after *= solved[columns, None]
            after[position[transfers.first[block]] if len(columns) > len(block) else ...] += flow[branches]
            yield self._block(block, branches, after)

    def _shortlist(self, monitored: Ints, given: Floats) -> "Shortlist":
        from pp_switching.contingency.shortlist import Shortlist

        base, kept, losses = self._factors.base.whole, self._kept, self.losses
        if kept.shortlist is not None and np.array_equal(kept.shortlist.monitored, monitored):
            return kept.shortlist
        key = [monitored, base.closed, base.given_susceptance, base.pairs, *kept.z.nodes]
        if (latest := _latest.get(losses)) and all(map(np.array_equal, key, latest[0])):
            kept.coupling, kept.shortlist = latest[1:]
            return kept.shortlist
        kept.coupling = [kept.z.coupling(base, group) for group in losses.coupled]
        # Any scale gives the same answers. This one leaves room for flows that are small now to grow.
        scale = np.abs(given) + max(np.abs(given).mean(), 1.0)
        for group, coupling in zip(losses.coupled, kept.coupling, strict=True):
            unchanged = np.zeros((len(self._right), *group.shape))
            scale[group] *= np.maximum(np.abs(self._inverse(group, unchanged, coupling)).sum(axis=2), 1.0)
        is_large = len(given) * len(monitored) > _LARGE
        threads = self._contingencies.threads if is_large else 1
        kept.shortlist = Shortlist(kept.z, base, losses, monitored, scale, threads)
        if is_large:
            _latest[losses] = key, kept.coupling, kept.shortlist
        return kept.shortlist

    def worst(self, flow: Floats, injection: Floats, ratings: Ratings, floor: Floats) -> tuple[Floats, Ints]:
        """`worst_by_branch` for the rated branches."""
        factors, floor = self._factors, np.where(self._factors.closed, floor, np.inf)
        can_change = factors.graph.meshed | (self._contingencies.branch[:-1] < 0).any()
        monitored = np.flatnonzero(np.isfinite(ratings.usual) & can_change)
        if not len(monitored) or not len(self._contingencies):
            return worst_by_branch([], ratings, floor)
        given, losses = self._given(flow, injection), self.losses
        shortlist, left = self._shortlist(monitored, given), self._left(np.arange(len(given)))
        solved = given * losses.transfers.sign
        for group, coupling in zip(losses.coupled, self._kept.coupling, strict=True):
            inverse = self._inverse(group, left.take(group, axis=1), coupling)
            solved[group] = np.einsum("nij,nj->ni", inverse, given[group])
        formula = np.array(flow, dtype=float), solved, left, self._right
        return shortlist.worst(self._kept.z, factors.base.whole, losses, formula, ratings.extra, floor)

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
        per_transfer = self._own.along(factors.ptdf(distinct), columns, which[rows])
        values = per_transfer * transfers.sign[columns]
        for group in losses.coupled_among(np.unique(numbers)):
            inverse = self._inverse(group, self._left(group.ravel()).reshape(len(self._right), *group.shape))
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
