"""The grid after each contingency, with the units at their set-points."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pp_switching.core.grid import Flags, Floats, Grid, Ints
from pp_switching.core.limits import Contingencies, Contingency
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
    ) -> None:
        self._contingencies, self._port_node, self._ports = contingencies, port_node, ports
        closed, self._shift = grid.closed & grid.present[snapshot], grid.shift[[snapshot]]
        network = LinearNetwork(connectivity.graph, grid.susceptance, closed)
        self.factors, self._island = network.factors(closed), network.island
        self._limit = grid.limit[snapshot] * contingencies.emergency_factor

    def overloaded(self) -> Iterator[Aftermath]:
        """After the contingencies that overload something."""
        return (after for after in map(self.after, self._suspects()) if after.overload > MW)

    def after(self, number: int) -> Aftermath:
        if number >= 0:
            remaining = self.factors.closed & (np.arange(len(self._limit)) != number)
            return self._after(number, np.array([number]), remaining, self._ports)
        other = self._contingencies.others[-2 - number]
        return self._after(
            number, other.branches, other.remaining(self.factors.closed), self._ports_after(other)
        )

    def _suspects(self) -> Iterator[int]:
        factors, flow = self.factors, self._power_flow(self.factors, self._ports)[0]
        for outages in factors.outage_blocks(np.flatnonzero(self._contingencies.outages & factors.closed)):
            after = flow + factors.lodf_block(outages) * flow[outages, None]
            yield from outages[overload_of(after, self._limit) > MW].tolist()
        yield from (-2 - index for index in range(len(self._contingencies.others)))

    def _after(self, number: int, lost: Ints, remaining: Flags, ports: Floats) -> Aftermath:
        factors = self.factors.switched(remaining)
        return Aftermath(number, lost, factors, ports, *self._power_flow(factors, ports), self._limit)

    def _power_flow(self, factors: Factors, ports: Floats) -> tuple[Floats, Floats]:
        injection = np.bincount(self._port_node, ports, factors.graph.node_count).astype(float)
        (flow,), (angle,) = factors.power_flow(injection[None], self._shift)
        return flow, angle

    def _ports_after(self, contingency: Contingency) -> Floats:
        ports = np.where(np.isin(self._port_node, contingency.cut_off), 0.0, self._ports)
        ports[contingency.ports] = 0.0
        island = self._island[self._port_node]
        ports[contingency.takers] -= (
            np.bincount(island, ports)[island[contingency.takers]] * contingency.shares
        )
        return ports
