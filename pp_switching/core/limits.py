"""What the flows must keep to, and the contingencies that they must survive. Shapes: `core.grid`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from pp_switching.core.grid import Element, Flags, Floats, Ints, element_id

NO_OUTAGE = -1
"""In place of a contingency's number, which is its position among the C that are listed."""


@dataclass(frozen=True)
class Contingency:
    """What trips together. What that cuts off depends on the topology: see `contingency.losses`."""

    elements: tuple[Element, ...]  # as the user knows it
    branches: tuple[int, ...] = ()
    ports: tuple[int, ...] = ()  # of the `Schedule`
    nodes: tuple[int, ...] = ()  # with all their busbars; their branches are in `branches`
    one_circuit: bool = False  # its one branch loses one of its `Grid.circuits`

    @property
    def name(self) -> Any:
        """An element, or a tuple of the elements that are lost together."""
        return self.elements[0] if len(self.elements) == 1 else self.elements


def group_id(elements: Iterable[Element]) -> str:
    """As one string, for coordinates and messages."""
    return " with ".join(map(element_id, elements))


@dataclass(frozen=True, eq=False)
class Ratings:
    """Those after a contingency, in one snapshot."""

    usual: Floats  # (K,)
    extra: sparse.csr_array | None = None  # (C, K) what a branch may carry beyond that after one contingency

    def at(self, contingencies: Ints, branches: Ints) -> Floats:
        """For each pair."""
        if self.extra is None or not len(branches):
            return self.usual[branches]
        return self.usual[branches] + self.extra[contingencies, branches]

    def after(self, contingency: int) -> Floats:
        """(K,)"""
        branches = np.arange(len(self.usual))
        return self.at(np.full(len(branches), contingency), branches)


@dataclass(frozen=True, eq=False)
class Limits:
    """Ratings are in MW in DC. In AC they are in MVA, and `AcNetwork` says which limit the current."""

    flow: Floats  # (2, S, K) MW while closed: the model's bounds, the angle limits, and ratings that are hard
    normal: Floats  # (S, K) the rating with all in
    emergency: Floats  # (S, K) after a contingency
    emergency_factor: Floats  # (K,) what one more MW of normal rating adds to that
    priced: bool  # ratings that are not `hard` may be passed, by a branch's overload
    hard: Flags  # (2, S, K) with all in, and after a contingency
    closed_angle: Floats  # (2, K) rad, range of angle_from - angle_to while closed
    open_angle: float  # rad, limit on angle_from - angle_to - shift while open
    angle_box: bool  # every angle is bounded, and none is fixed
    extra: Sequence[sparse.csr_array] = ()  # by snapshot, as in `Ratings`
    relieved: Ints = field(default_factory=lambda: np.zeros((0, 2), dtype=int))
    """(contingency, branch) pairs that are priced, though the branch's other limits are hard."""
    by_margin: bool = False  # the branches of a snapshot share one overload, which may be negative
    final: "Limits | None" = None  # after curative actions: see `formulation.curative`

    def after_outage(self, snapshot: int) -> Ratings:
        return Ratings(self.emergency[snapshot], self.extra[snapshot] if self.extra else None)

    def rating(self, snapshots: Ints, branches: Ints, contingencies: Ints) -> Floats:
        """For each triple."""
        if self.final is not None and (late := contingencies >= self.extra[0].shape[0]).any():
            listed = contingencies - late * self.extra[0].shape[0]
            return np.where(late, *(one.rating(snapshots, branches, listed) for one in (self.final, self)))
        after = contingencies != NO_OUTAGE
        rating = np.where(after, self.emergency[snapshots, branches], self.normal[snapshots, branches])
        for snapshot in np.unique(snapshots[after]).tolist() if self.extra else ():
            rows = after & (snapshots == snapshot)
            rating[rows] = self.after_outage(snapshot).at(contingencies[rows], branches[rows])
        return rating

    def is_hard(self, snapshots: Ints, branches: Ints, contingencies: Ints) -> Flags:
        """For each triple."""
        hard = self.hard[(contingencies != NO_OUTAGE).astype(int), snapshots, branches]
        if len(self.relieved):
            if self.final is not None:
                contingencies = np.fmod(contingencies, self.extra[0].shape[0])
            key = np.array([self.normal.shape[1], 1])
            hard &= ~np.isin(np.column_stack([contingencies, branches]) @ key, self.relieved @ key)
        return hard

    @property
    def highest_emergency(self) -> Floats:
        """(S, K) over all contingencies."""
        most = [np.maximum(extra.max(axis=0).toarray().ravel(), 0.0) for extra in self.extra]
        return self.emergency + (np.array(most) if most else 0.0)

    def of_snapshot(self, snapshot: int) -> "Limits":
        return replace(
            self,
            flow=self.flow[:, [snapshot]],
            normal=self.normal[[snapshot]],
            emergency=self.emergency[[snapshot]],
            hard=self.hard[:, [snapshot]],
            extra=self.extra[snapshot : snapshot + 1],
        )
