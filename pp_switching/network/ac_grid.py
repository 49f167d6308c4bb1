"""The AC equations of one snapshot and one topology. Units: `core.ac`.

Each of a branch's two *ends* draws from its near node, with ``d = angle_near - angle_far - shift``,

    S = conj(y_near) v_near**2 + conj(y_far) v_near v_far exp(j d)

Nodes that a closed ideal switch joins are one. M counts the nodes that are left, which are called *joints*.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pp_switching.core.ac import AcNetwork
from pp_switching.core.grid import Complexes, Flags, Floats, Grid, Ints
from pp_switching.network.graph import Graph

_NONE: Ints = np.zeros(0, dtype=int)


def sum_at(places: Ints, values: Complexes, count: int) -> Complexes:
    places, values = places.ravel(), values.ravel()
    return np.bincount(places, values.real, count) + 1j * np.bincount(places, values.imag, count)


class Joints:
    """Topologies that differ only in branches with an impedance share these."""

    def __init__(self, graph: Graph, fuses: Flags) -> None:
        self.of_node: Ints = graph.islands(fuses).astype(int) if fuses.any() else np.arange(graph.node_count)
        self.first_node: Ints = np.unique(self.of_node, return_index=True)[1]
        self.ends: Ints = self.of_node[[graph.from_node, graph.to_node]]
        self.is_wired: Flags = np.bincount(self.ends.ravel(), minlength=len(self.first_node)) > 0


@lru_cache(32)
def _joints(graph: Graph, fuses: bytes) -> Joints:
    return Joints(graph, np.frombuffer(fuses, dtype=bool))


@dataclass(frozen=True, eq=False)
class AcGrid:
    """Another topology is a `replace` of this: of `closed`, or of `graph` and `port_node` for a split.

    Keep the same `graph` where you can, as its elimination order is then reused.
    """

    graph: Graph
    ac: AcNetwork
    closed: Flags  # (K,)
    energised: Flags  # (K,) False where a branch is lost or not built, so that not even an end is live
    shift: Floats  # (K,) rad
    port_node: Ints  # (P,)
    port_admittance: Complexes  # (P,)
    lost_ports: Ints = field(default_factory=_NONE.copy)
    share_left: Floats | float = 1.0  # (K,) of a branch's parallel circuits

    @classmethod
    def of(cls, grid: Grid, ac: AcNetwork, snapshot: int, closed: Flags, port_node: Ints) -> "AcGrid":
        graph, present = Graph(grid.node_count, grid.from_node, grid.to_node), grid.present[snapshot]
        return cls(
            graph,
            ac,
            closed & present,
            present,
            grid.shift[snapshot],
            port_node,
            ac.port_admittance[snapshot],
        )

    def held_voltages(self, size: Floats) -> Floats:
        """(P,) the targets with which the ports keep these (N,) magnitudes; NaN for those that hold none."""
        far = self.ac.regulated_node
        return np.where(self.ac.holds_voltage, size[np.where(far < 0, self.port_node, far)], np.nan)

    def without(self, branches: Ints, ports: Ints = _NONE) -> "AcGrid":
        energised, admittance = self.energised.copy(), self.port_admittance.copy()
        energised[branches], admittance[ports] = False, 0.0
        return replace(
            self,
            closed=self.closed & energised,
            energised=energised,
            port_admittance=admittance,
            lost_ports=np.append(self.lost_ports, ports),
        )

    @cached_property
    def fuses(self) -> Flags:
        """(K,)"""
        return self.closed & self.ac.is_ideal

    @cached_property
    def joints(self) -> Joints:
        return _joints(self.graph, self.fuses.tobytes())

    @property
    def joint(self) -> Ints:
        """(N,)"""
        return self.joints.of_node

    @property
    def first_node(self) -> Ints:
        """(M,)"""
        return self.joints.first_node

    @property
    def size(self) -> int:
        return len(self.first_node)

    @property
    def ends(self) -> Ints:
        """(2, K) the joint of each end."""
        return self.joints.ends

    @cached_property
    def admittance(self) -> Complexes:
        """(2, 2, K) y_near and y_far of each end."""
        admittance, opened = self.ac.end_admittance * self.share_left, np.flatnonzero(~self.closed)
        admittance[0][:, opened] = self.ac.open_admittance[:, opened] * self.energised[opened]
        admittance[1][:, opened] = 0.0
        return admittance

    def _turned(self, admittance: Complexes) -> Complexes:
        """With the shift in y_far."""
        admittance, shifted = admittance.copy(), np.flatnonzero(self.shift)
        admittance[1][:, shifted] *= np.exp(np.multiply.outer([1j, -1j], self.shift[shifted]))
        return admittance

    @cached_property
    def turned_admittance(self) -> Complexes:
        """(2, 2, K) each end's current per near and per far voltage."""
        return self._turned(self.admittance)

    @cached_property
    def shunt(self) -> Complexes:
        """(M,) the admittance to earth of ports and stubs."""
        nodes = np.append(self.port_node, self.ac.stub_node)
        return sum_at(self.joint[nodes], np.append(self.port_admittance, self.ac.stub_admittance), self.size)

    @cached_property
    def has_branch(self) -> Flags:
        """(M,)"""
        return np.bincount(self.ends[:, self.closed & ~self.fuses].ravel(), minlength=self.size) > 0

    def parts(self, voltage: Complexes, as_if_closed: bool = False) -> tuple[Complexes, Complexes]:
        """(2, K) the two terms of S, at these (M,) voltages."""
        near, far = self._turned(self.ac.end_admittance) if as_if_closed else self.turned_admittance
        here = voltage[self.ends]
        return np.conj(near * here) * here, np.conj(far * here[::-1]) * here

    def power(self, voltage: Complexes) -> Complexes:
        """(2, K) MVA into each end; 0 for an ideal switch."""
        return np.add(*self.parts(voltage))

    def drawn(self, voltage: Complexes) -> Complexes:
        """(M,) MVA into the branches and the shunts."""
        return sum_at(self.ends, self.power(voltage), self.size) + np.conj(self.shunt) * np.abs(voltage) ** 2

    def slopes(self, voltage: Complexes) -> Complexes:
        """(4, 2, K) of S by the near angle, the far angle, the near magnitude and the far magnitude."""
        (near, far), size = self.parts(voltage), np.abs(voltage)[self.ends]
        return np.array([1j * far, -1j * far, (2 * near + far) / size, far / size[::-1]])

    def with_switches(self, power: Complexes, injection: Complexes) -> Complexes:
        """`power` with the flows of the closed ideal switches, which balance the (N,) net `injection`."""
        if not self.fuses.any():
            return power
        graph, power = self.graph, power.copy()
        surplus = injection - sum_at(np.array([graph.from_node, graph.to_node]), power, graph.node_count)
        incidence = sparse.csr_array(graph.incidence[np.flatnonzero(self.fuses)].T)
        real, imaginary = (lsqr(incidence, part, atol=0, btol=0)[0] for part in (surplus.real, surplus.imag))
        power[:, self.fuses] = np.multiply.outer([1, -1], real + 1j * imaginary)
        return power

    def loading(self, voltage: Complexes, power: Complexes) -> Floats:
        """(2, K) what each end's rating is compared with: MVA, or the current as MVA at nominal voltage."""
        ac = self.ac
        by_current = np.abs(voltage)[self.ends] * ac.current_scale
        return np.abs(power) * self.closed / np.where(ac.limits_current, by_current, 1.0)
