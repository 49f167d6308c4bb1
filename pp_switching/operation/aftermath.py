"""The grid after each contingency, with the units at their set-points."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pp_switching.contingency.analysis import sum_by_outage
from pp_switching.contingency.dc import Scan
from pp_switching.contingency.losses import Contingencies
from pp_switching.core.grid import Flags, Floats, Grid, Ints
from pp_switching.core.limits import Ratings
from pp_switching.network.connectivity import Connectivity
from pp_switching.network.factors import Factors, LinearNetwork

MW = 1e-6  # less is no overload, and no help


class Remedy(NamedTuple):
    action: Any
    overload_after: float
    description: str
    kind: str | None


def overload_of(flow: Floats, limit: Floats) -> Floats:
    """Summed over the last axis."""
    return np.maximum(np.abs(flow) - limit, 0.0).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Aftermath:
    """One contingency in one snapshot."""

    number: int
    lost: Ints  # the branches that carry nothing, though `factors` may keep some closed as ties
    factors: Factors
    ports: Floats  # (P,) MW, once the slacks have made up for the loss
    flow: Floats  # (K,)
    angle: Floats  # (N,)
    limit: Floats  # (K,) the emergency ratings

    @cached_property
    def overload(self) -> float:
        return float(overload_of(self.flow, self.limit))

    @cached_property
    def live(self) -> Flags:
        """(K,) the branches that are still in service."""
        live = self.factors.closed.copy()
        live[self.lost] = False
        return live

    @cached_property
    def cut_classes(self) -> np.ndarray:
        return self.factors.graph.cut_classes(self.factors.closed)


class Snapshot:
    """`ports` are the (P,) MW of the set-points."""

    def __init__(
        self,
        grid: Grid,
        connectivity: Connectivity,
        contingencies: Contingencies,
        snapshot: int,
        port_node: Ints,
        ports: Floats,
        limit: Floats,
    ) -> None:
        self._contingencies, self._port_node, self._ports = contingencies, port_node, ports
        closed, self._shift = grid.closed & grid.present[snapshot], grid.shift[[snapshot]]
        network = LinearNetwork(connectivity.graph, grid.susceptance, closed)
        self.factors, self._island = network.factors(closed), network.island
        self._limit, self._scan = limit, Scan(contingencies, snapshot, self.factors)

    def overloaded(self) -> Iterator[Aftermath]:
        """After the contingencies that overload something."""
        return (after for after in map(self.after, self._suspects()) if after.overload > MW)

    def after(self, number: int) -> Aftermath:
        losses, graph, closed = self._scan.losses, self.factors.graph, self.factors.closed
        lost, remaining = losses.branches[[number]].indices, closed.copy()
        remaining[lost] = False
        remaining[graph.ties(remaining, closed)] = True
        ports = self._ports
        if losses.ports.shape[1]:
            ports = losses.injection_after(np.array([number]), ports, self._island[self._port_node])[0]
        return self._after(number, lost, remaining, ports)

    def _suspects(self) -> list[int]:
        blocks = self._scan.flows(self._power_flow(self.factors, self._ports)[0], self._ports)
        return np.flatnonzero(sum_by_outage(blocks, Ratings(self._limit)) > MW).tolist()

    def _after(self, number: int, lost: Ints, remaining: Flags, ports: Floats) -> Aftermath:
        factors = self.factors.switched(remaining)
        return Aftermath(number, lost, factors, ports, *self._power_flow(factors, ports), self._limit)

    def _power_flow(self, factors: Factors, ports: Floats) -> tuple[Floats, Floats]:
        injection = np.bincount(self._port_node, ports, factors.graph.node_count).astype(float)
        (flow,), (angle,) = factors.power_flow(injection[None], self._shift)
        return flow, angle
