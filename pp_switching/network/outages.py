"""The flows after contingencies, and each branch's worst.

After the outage of branch o, ``f'[k] = f[k] + b[k] Z[k, o] t[o]`` with ``t[o] = f[o] / (1 - b[o] Z[o, o])``,
where Z (M, O) is the angle across each of M monitored branches per MW sent along each of O lost ones. Z of
the factorised topology is kept. Another topology's is ``Z + U V`` by the update of `factors`, so all M * O
flows take one thin matrix product, in float32 blocks that fit the processor's cache. That only picks each
branch's worst outage; its flow is then computed in full precision.
"""

import weakref
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.limits import NO_OUTAGE, Contingencies, Contingency
from pp_switching.network.factorisation import Factorisation
from pp_switching.network.factors import Factors

_BLOCK_NUMBERS = 60_000
_KEPT_NUMBERS = 60_000_000  # a larger Z is computed anew for each topology
_SOLVED_AT_ONCE = 256
_ROUGH = 0.999  # what float32 may leave of a flow


class OutageScan:
    def __init__(self, base: Factorisation, outages: Ints, monitored: Ints) -> None:
        self._base, self._outages, self._monitored, graph = base, outages, monitored, base.graph
        looped = base.in_loop[outages]
        self._starts = np.where(looped, graph.from_node[outages], base.starts[outages])
        self._ends = np.where(looped, graph.to_node[outages], base.ends[outages])
        self._carries = 1.0 * ~(base.fused & ~base.in_loop)[outages]
        self._itself = np.where(np.isin(monitored, outages), np.searchsorted(outages, monitored), -1)

    @classmethod
    def of(cls, factors: Factors, outages: Ints, monitored: Ints) -> "OutageScan":
        """The one that the factorisation keeps."""
        key, kept = (outages.tobytes(), monitored.tobytes()), factors.base.scans
        if key not in kept:
            # In a cycle, the tables of every split grid would stay until the next full garbage collection.
            kept[key] = cls(weakref.proxy(factors.base), outages, monitored)
        return kept[key]

    def _along_outages(self, angles: Floats) -> Floats:
        return angles.take(self._starts, axis=1) - angles.take(self._ends, axis=1)

    def _solved(self, dtype: type) -> Iterator[tuple[int, Floats]]:
        for start in range(0, len(self._monitored), _SOLVED_AT_ONCE):
            angles = self._base.transfers(self._monitored[start : start + _SOLVED_AT_ONCE])
            yield start, self._along_outages(angles).astype(dtype, copy=False)

    @cached_property
    def _table(self) -> Floats:
        table = np.empty((len(self._monitored), len(self._outages)), dtype=np.float32)
        for start, rows in self._solved(np.float32):
            table[start : start + len(rows)] = rows
        return table

    @cached_property
    def _diagonal(self) -> Floats:
        base, parts = self._base, []
        for start in range(0, len(self._outages), _SOLVED_AT_ONCE):
            own = slice(start, start + _SOLVED_AT_ONCE)
            lost = self._outages[own]
            looped = base.in_loop[lost].any()
            angles = base.between(self._starts[own], self._ends[own]) if looped else base.transfers(lost)
            rows = np.arange(len(lost))
            parts.append(angles[rows, base.starts[lost]] - angles[rows, base.ends[lost]])
        return np.concatenate(parts)

    def slopes(self, factors: Factors) -> Floats:
        """(O,) `Update.slope` for the flip of each."""
        response, transactions = factors.low_rank
        outages, base = self._outages, self._base
        change = np.einsum(
            "ro,ro->o", transactions.T @ self._along_outages(response), factors.across(response, outages)
        )
        sign = np.where(factors.closed[outages], self._carries, -1.0 * ~base.is_coupler[outages])
        return sign - base.susceptance[outages] * (self._diagonal + change)

    def worst(
        self, factors: Factors, flow: Floats, precise: bool, split: tuple[Floats, Floats] | None = None
    ) -> tuple[Floats, Ints]:
        """For (s, K) flows: (s, M) about the largest flow after an outage, and that outage.

        A `split` is one more rank: two (K,) vectors whose outer product it adds to Z.
        """
        outages, monitored, dtype = self._outages, self._monitored, np.float64 if precise else np.float32
        response, transactions = factors.low_rank
        slopes = self.slopes(factors)
        susceptance, right = self._base.susceptance[monitored], transactions.T @ self._along_outages(response)
        left = factors.across(response, monitored).T
        if split is not None:
            slopes -= (self._base.susceptance * split[0] * split[1])[outages]
            left, right = np.column_stack([left, split[0][monitored]]), np.vstack([right, split[1][outages]])
        lost = np.divide(
            flow[:, outages],
            slopes,
            out=np.zeros((len(flow), len(outages))),
            where=factors.closed[outages],
        )
        # f / b rides along as one more rank.
        lefts: list[Floats] = [
            np.column_stack([left, own[monitored] / susceptance]).astype(dtype) for own in flow
        ]
        rights: list[Floats] = [np.vstack([right * own, np.ones(len(own))]).astype(dtype) for own in lost]
        most, culprit = (
            np.empty((len(flow), len(monitored))),
            np.empty((len(flow), len(monitored)), dtype=int),
        )
        is_kept = not precise and len(monitored) * len(outages) <= _KEPT_NUMBERS
        height, lost = max(1, _BLOCK_NUMBERS // len(outages)), lost.astype(dtype)
        for first, table in [(0, self._table)] if is_kept else self._solved(dtype):
            for start in range(0, len(table), height):
                block = table[start : start + height]
                rows, own = np.arange(len(block)), slice(first + start, first + start + len(block))
                itself = self._itself[own]
                for snapshot in range(len(flow)):
                    after = lefts[snapshot][own] @ rights[snapshot]
                    after += block * lost[snapshot]
                    np.abs(after, out=after)
                    after[rows[itself >= 0], itself[itself >= 0]] = 0.0
                    culprit[snapshot, own] = places = after.argmax(axis=1)
                    most[snapshot, own] = after[rows, places]
        return most * np.abs(susceptance) * factors.closed[monitored], outages[culprit]


def change_by(contingency: Contingency, factors: Factors, surplus: Floats) -> Floats:
    """(rows, J) surpluses at its nodes to (rows, K) changes in the flows that remain."""
    after = factors.switched(contingency.remaining(factors.closed)) if len(contingency.branches) else factors
    injection = np.zeros((len(surplus), factors.graph.node_count))
    injection[:, contingency.nodes] = surplus
    return after.susceptance * after.across(after.angles(injection))


def surplus_of(contingency: Contingency, flow: Floats, injection: Floats) -> Floats:
    """(s, J) from the (s, K) flows and the (s, P) injections of the ports."""
    return (
        flow[:, contingency.branches] @ contingency.by_flow.T
        + injection[:, contingency.ports] @ contingency.by_port.T
    )


def flows_after(contingency: Contingency, factors: Factors, flow: Floats, injection: Floats) -> Floats:
    """(s, K)"""
    after = flow + change_by(contingency, factors, surplus_of(contingency, flow, injection))
    after[:, contingency.branches] = 0.0
    return after


def worst_flows(
    contingencies: Contingencies,
    factors: Factors,
    flow: Floats,
    injection: Floats,
    rated: Flags,
    floor: Floats,
    precise: bool,
) -> tuple[Floats, Ints]:
    """(s, K) each `rated` branch's largest flow after a contingency, and its number; 0 if below `floor`."""
    worst, culprit = np.zeros_like(flow), np.full(flow.shape, NO_OUTAGE)
    outages, monitored = np.flatnonzero(contingencies.outages), np.flatnonzero(rated & factors.graph.meshed)
    if len(outages) and len(monitored):
        most, lost = OutageScan.of(factors, outages, monitored).worst(factors, flow, precise)
        snapshot, place = np.nonzero((most > _ROUGH * floor[:, monitored]) & factors.closed[lost])
        branch, lost = monitored[place], lost[snapshot, place]
        worst[snapshot, branch] = flow[snapshot, branch] + factors.lodf(lost, branch) * flow[snapshot, lost]
        culprit[snapshot, branch] = lost
    for index, contingency in enumerate(contingencies.others):
        after = flows_after(contingency, factors, flow, injection)
        higher = np.abs(after) > np.maximum(np.abs(worst), floor)
        worst[higher], culprit[higher] = after[higher], -2 - index
    return worst, culprit
