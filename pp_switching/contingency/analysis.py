"""The one question, "what flows after these contingencies?", and the reductions of its answer.

A `ContingencyAnalysis` yields the flows block by block, so that no table of all of them is ever held.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pp_switching.core.grid import Complexes, Flags, Floats, Grid, Ints
from pp_switching.core.limits import NO_OUTAGE, Ratings


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """One snapshot of one topology, before any contingency."""

    grid: Grid  # with the busbars and the taps of that topology
    snapshot: int
    closed: Flags  # (K,)
    port_node: Ints  # (P,)
    injection: Floats  # (P,) MW into the grid
    flow: Floats  # (K,) as in `Flows`
    voltage: Complexes | None = None  # (N,) per unit, in AC
    reactive: Floats | None = None  # (P,) Mvar into the grid, where they are not the set-points


@dataclass(frozen=True, eq=False)
class Flows:
    """The post-contingency states of a block of c contingencies, on M of the branches."""

    contingencies: Ints  # (c,)
    branches: Ints  # (M,) ascending, and the same in all blocks
    flow: Floats  # (c, M) what the rating limits, signed as the MW from the from end; NaN without convergence
    voltage: Floats | None = None  # (c, N) per unit, in AC; NaN at a node that is cut off

    @property
    def converged(self) -> Flags:
        return ~np.isnan(self.flow.sum(axis=1))

    def sizes(self, ratings: Ratings) -> Floats:
        """(c, M) to be compared with the usual ratings."""
        size = np.abs(self.flow)
        if ratings.extra is not None:
            rows, places, extra = entries(ratings.extra, self.contingencies, self.branches)
            size[rows, places] -= extra
        return size


class ContingencyAnalysis(Protocol):
    """`contingency.dc` and `contingency.ac` fulfil it."""

    def flows(self, point: OperatingPoint, contingencies: Ints) -> Iterator[Flows]:
        """On all K branches, for the contingencies with these numbers."""


class Violations(NamedTuple):
    """A row for each rating that is passed."""

    contingency: Ints
    branch: Ints
    flow: Floats
    rating: Floats


def worst_by_branch(blocks: Iterable[Flows], ratings: Ratings, floor: Floats) -> tuple[Floats, Ints]:
    """(K,) the flow that is nearest to its rating or furthest past it, and that contingency.

    They are 0 and `NO_OUTAGE` where no size is above the (K,) `floor`.
    """
    worst, cause, highest = np.zeros(len(floor)), np.full(len(floor), NO_OUTAGE), None
    for block in blocks:
        size = block.sizes(ratings)
        highest = floor[block.branches].astype(size.dtype) if highest is None else highest
        most = np.fmax.reduce(size, axis=0)
        if len(places := np.flatnonzero(most > highest)):
            highest[places] = most[places]
            rows, branches = (size[:, places] == most[places]).argmax(axis=0), block.branches[places]
            worst[branches], cause[branches] = block.flow[rows, places], block.contingencies[rows]
    return worst, cause


def violations(blocks: Iterable[Flows], ratings: Ratings, tolerance: Floats | float) -> Violations:
    """All that pass their rating by more than the `tolerance`, which may be by branch."""
    found: list[tuple[Ints, Ints, Floats]] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for block in blocks:
        rows, places = np.nonzero(block.sizes(ratings) > (ratings.usual + tolerance)[block.branches])
        found.append((block.contingencies[rows], block.branches[places], block.flow[rows, places]))
    contingency, branch, flow = map(np.concatenate, zip(*found, strict=True))
    return Violations(contingency, branch, flow, ratings.at(contingency, branch))


def sum_by_outage(blocks: Iterable[Flows], ratings: Ratings) -> Floats:
    """For each contingency in turn, the excess of all branches; NaN without convergence."""
    sums = [
        np.maximum(block.sizes(ratings) - ratings.usual[block.branches], 0.0).sum(axis=1) for block in blocks
    ]
    return np.concatenate([np.zeros(0), *sums])


def spans(first: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """The positions from ``first[i]`` up to ``first[i + 1]`` for each chosen i, and whose each is."""
    counts = first[chosen + 1] - first[chosen]
    owners = np.repeat(np.arange(len(chosen)), counts)
    return np.arange(len(owners)) + (first[chosen] - np.cumsum(counts) + counts)[owners], owners


def entries(matrix: sparse.csr_array, rows: Ints, columns: Ints) -> tuple[Ints, Ints, Floats]:
    """Those of ``matrix[rows][:, columns]`` for ascending columns, without the overhead of making it."""
    positions, owners = spans(matrix.indptr, rows)
    places = np.searchsorted(columns, matrix.indices[positions])
    kept = places < len(columns)
    kept[kept] = columns[places[kept]] == matrix.indices[positions[kept]]
    return owners[kept], places[kept], matrix.data[positions[kept]]
