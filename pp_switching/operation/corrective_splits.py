"""The best split of each station after a contingency, by the update of `network.bays`.

With P the (K, K) MW per rad inserted in each branch, a split changes the flows by ``-P d c / (d' P d)``,
where c is its coupler's flow. The loss of the branches L takes ``P[:, L] P[L, L]^-1 P[L, :]`` from P. The
overload falls by at most what the overloaded branches shed in sum, and that takes a few sparse products for
the assignments of all stations at once. Stations are then judged on all branches, the lowest bound first.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import sparse

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.network.bays import ISLANDING, Bays, holds_together
from pp_switching.network.factors import Factors
from pp_switching.network.stations import FEWEST_BRANCHES, Station, setting_of
from pp_switching.operation.aftermath import MW, Aftermath, overload_of

_LISTED_BAYS = 14  # that can move; a larger station is sampled, and searched from the best sample
_SAMPLES = 4096
_LISTED_SETS = 2**20  # assignments times the ways to deal out a station's bare busbars
_AT_ONCE = 512


class SplitFinder:
    def __init__(self, stations: Sequence[Station], branch_count: int, port_count: int) -> None:
        listed = [(station, moved) for station in stations if len(moved := _assignments(station))]
        self._stations, self._moved = [pair[0] for pair in listed], [pair[1] for pair in listed]
        self._first = np.cumsum([0, *map(len, self._moved)])
        self._known: tuple[Factors, Floats, Floats] | None = None
        self._operation_count = cache(
            lambda station, setting: station.operation_count(station.moved(setting))
        )
        if listed:
            self._by_bay = sparse.block_diag([sparse.csr_array(1.0 * own) for own in self._moved], "csr")
            self._ends = sparse.vstack(
                [
                    _by_bay(own, own.end_bay, own.branches, 1.0 - 2 * own.sides, branch_count)
                    for own in self._stations
                ],
                "csr",
            )
            self._ports = sparse.vstack(
                [
                    _by_bay(own, own.port_bay, own.ports, np.ones(len(own.ports)), port_count)
                    for own in self._stations
                ],
                "csr",
            )

    def best(
        self, before: Factors, after: Aftermath, new_bridges: bool, rivals: list[float], top: int
    ) -> list[tuple[Station, Flags, float]]:
        """The splits that are among the `top` beside actions that leave the overloads `rivals`."""

        def ceiling() -> float:
            left = sorted([*rivals, *(own[2] for own in found)])
            return (left[top - 1] if len(left) >= top else after.overload) - MW

        found: list[tuple[Station, Flags, float]] = []
        if not self._stations or ceiling() < 0:
            return found
        bounds = self._bounds(before, after)
        least = np.minimum.reduceat(bounds, self._first[:-1])
        labels = after.cut_classes
        barred = np.unique(np.append(labels[: 0 if new_bridges else None], np.uint64(0)))
        judges = {}
        for at in np.argsort(least, kind="stable").tolist():
            if least[at] >= ceiling():
                break
            station = self._stations[at]
            judge = judges[station] = _Judge(station, after, barred)
            moved, left = judge.best(
                self._moved[at], bounds[self._first[at] : self._first[at + 1]], ceiling()
            )
            if len(moved):
                found.append((station, moved, left))
        found = sorted(found, key=lambda own: own[2])[:top]
        return [(station, *self._improved(judges[station], equals)) for station, equals, _ in found]

    def _improved(self, judge: "_Judge", equals: Flags) -> tuple[Flags, float]:
        """The least work among equals, and from there one bay at a time while that helps or saves work."""
        station = judge.station

        def work(moved: Flags) -> tuple[int, int]:
            return self._operation_count(station, setting_of(moved)), int(moved.sum())

        seen: set[int] = set()
        while True:
            moved = equals[equals.sum(axis=1).argmin()] if station.busbars is None else min(equals, key=work)
            near = moved ^ np.eye(len(moved), dtype=bool)
            near ^= near[:, :1]
            near = np.vstack([moved, near[station.allows(near)]])
            left = judge.overloads(near)
            if setting_of(moved) in seen:
                return moved, float(left[0])
            seen.add(setting_of(moved))
            equals = near[left <= left.min() + MW]

    def _slopes(self, factors: Factors) -> tuple[Floats, Floats]:
        """(C,) ``d' P d``, and the size below which it means islanding."""
        if self._known is None or self._known[0] is not factors:
            nothing = np.zeros(len(factors.closed)), np.zeros(self._ports.shape[1])
            bays = [Bays(station, factors, *nothing) for station in self._stations]
            slopes = [
                own.slope(1.0 * moved) * own.scale for own, moved in zip(bays, self._moved, strict=True)
            ]
            least = ISLANDING * np.repeat([own.scale for own in bays], np.diff(self._first))
            self._known = factors, np.concatenate(slopes), least
        return self._known[1:]

    def _bounds(self, before: Factors, after: Aftermath) -> Floats:
        """(C,) no more than the overload that each assignment leaves."""
        lost = np.flatnonzero(before.closed & ~after.factors.closed)
        if before.base.in_loop[lost].any():  # P has no finite column for such a branch
            before, lost = after.factors, lost[:0]
        slope, least = self._slopes(before)
        if len(lost):
            columns = _flows_by_angle(before, 1.0 * (lost[:, None] == np.arange(len(after.flow))))
            on_lost = self._by_bay @ (self._ends @ columns.T)
            slope = slope - np.einsum("cl,cl->c", on_lost @ np.linalg.inv(columns[:, lost]), on_lost)
        direction = np.sign(after.flow) * (np.abs(after.flow) > after.limit)
        shed = self._by_bay @ (self._ends @ _flows_by_angle(after.factors, direction[None])[0])
        shed *= self._by_bay @ (self._ends @ after.flow - self._ports @ after.ports)
        return np.maximum(after.overload - shed / np.where(np.abs(slope) < least, np.inf, slope), 0.0)


class _Judge:
    """The overload that assignments of one station leave, or inf where they are not allowed."""

    def __init__(self, station: Station, after: Aftermath, barred: np.ndarray) -> None:
        self.station, self._after, self._barred = station, after, barred
        self._bays = Bays(station, after.factors, after.flow, after.ports)
        graph = after.factors.graph
        counts = (after.live & (graph.from_node != graph.to_node))[station.branches]
        self._branch_count = np.bincount(station.end_bay, counts, len(station.idle))
        self._reach = np.abs(self._bays.change).sum(axis=0)

    def overloads(self, moved: Flags) -> Floats:
        after, count = self._after, moved @ self._branch_count
        allowed = np.minimum(count, self._branch_count.sum() - count) >= FEWEST_BRANCHES
        allowed &= holds_together(self.station, moved, after.cut_classes, self._barred)
        own, left = 1.0 * moved[allowed], np.full(len(moved), np.inf)
        own *= (transaction := self._bays.transaction(own))[:, None]
        at_risk = np.abs(after.flow) + self._reach * np.abs(transaction).max(initial=0.0) > after.limit
        left[allowed] = overload_of(
            after.flow[at_risk] + own @ self._bays.change[:, at_risk], after.limit[at_risk]
        )
        return left

    def best(self, moved: Flags, bounds: Floats, ceiling: float) -> tuple[Flags, float]:
        """Those that leave the least overload, if that is below the ceiling, and that overload."""
        order, left = np.flatnonzero(bounds < ceiling), np.full(len(moved), np.inf)
        order = order[np.argsort(bounds[order], kind="stable")]
        for start in range(0, len(order), _AT_ONCE):
            if bounds[order[start]] > left.min() + MW:
                break
            own = order[start : start + _AT_ONCE]
            left[own] = self.overloads(moved[own])
        return moved[(left < ceiling) & (left <= left.min() + MW)], float(left.min())


def _assignments(station: Station) -> Flags:
    most = _LISTED_SETS
    if 2 ** (count := len(station.movable)) <= min(2**_LISTED_BAYS, most):
        return station.assignments
    random, size = np.random.default_rng(0), min(_SAMPLES, most)
    moved = np.zeros((size, len(station.idle)), dtype=bool)
    moved[:, station.movable] = random.random((size, count)) < random.random((size, 1))
    return np.unique(moved[station.allows(moved)], axis=0)


def _by_bay(station: Station, bays: Ints, columns: Ints, values: Floats, width: int) -> sparse.csr_array:
    return sparse.csr_array((values, (bays, columns)), shape=(len(station.idle), width))


def _flows_by_angle(factors: Factors, angles: Floats) -> Floats:
    """(rows, K) times P."""
    return factors.susceptance * (
        angles * ~factors.base.fused - factors.across(factors.weighted_ptdf(angles))
    )
