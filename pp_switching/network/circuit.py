"""The AC equations of one snapshot and one topology. Units: `core.ac`.

Each of a branch's two *ends* draws from its own node, with ``d = angle_own - angle_far - shift``,

    S = conj(y_own) v_own**2 + conj(y_far) v_own v_far exp(j d)

Nodes that a closed ideal switch joins are one. M counts the nodes that are left, which are called *joints*.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pp_switching.core.ac import AcNetwork
from pp_switching.core.grid import Complexes, Flags, Floats, Ints
from pp_switching.network.graph import Graph


def sum_at(places: Ints, values: Complexes, count: int) -> Complexes:
    places, values = places.ravel(), values.ravel()
    return np.bincount(places, values.real, count) + 1j * np.bincount(places, values.imag, count)


@dataclass(frozen=True, eq=False)
class Circuit:
    graph: Graph
    ac: AcNetwork
    closed: Flags  # (K,)
    energised: Flags  # (K,) False where a branch is lost or not built, so that not even an end is live
    shift: Floats  # (K,) rad
    port_node: Ints  # (P,)
    port_admittance: Complexes  # (P,)

    def without(self, branches: Ints, ports: Ints) -> "Circuit":
        energised, admittance = self.energised.copy(), self.port_admittance.copy()
        energised[branches], admittance[ports] = False, 0.0
        return replace(self, closed=self.closed & energised, energised=energised, port_admittance=admittance)

    @cached_property
    def fuses(self) -> Flags:
        """(K,)"""
        return self.closed & self.ac.is_ideal

    @cached_property
    def joint(self) -> Ints:
        """(N,)"""
        return self.graph.islands(self.fuses) if self.fuses.any() else np.arange(self.graph.node_count)

    @cached_property
    def first_node(self) -> Ints:
        """(M,)"""
        return np.unique(self.joint, return_index=True)[1]

    @property
    def size(self) -> int:
        return len(self.first_node)

    @cached_property
    def ends(self) -> Ints:
        """(2, K) the joint of each end."""
        return self.joint[[self.graph.from_node, self.graph.to_node]]

    @cached_property
    def admittance(self) -> Complexes:
        """(2, 2, K) y_own and y_far of each end."""
        own, far = self.ac.end_admittance
        idle = self.ac.open_admittance * self.energised
        return np.array([np.where(self.closed, own, idle), far * self.closed])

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
        own, far = self.ac.end_admittance if as_if_closed else self.admittance
        here = voltage[self.ends]
        return np.conj(own) * np.abs(here) ** 2, np.conj(far * here[::-1] * self._turn) * here

    @cached_property
    def _turn(self) -> Complexes:
        return np.exp(1j * np.array([self.shift, -self.shift]))

    def power(self, voltage: Complexes) -> Complexes:
        """(2, K) MVA into each end; 0 for an ideal switch."""
        return np.add(*self.parts(voltage))

    def drawn(self, voltage: Complexes) -> Complexes:
        """(M,) MVA into the branches and the shunts."""
        return sum_at(self.ends, self.power(voltage), self.size) + np.conj(self.shunt) * np.abs(voltage) ** 2

    def slopes(self, voltage: Complexes) -> Complexes:
        """(4, 2, K) of S by the own angle, the far angle, the own magnitude and the far magnitude."""
        (own, far), size = self.parts(voltage), np.abs(voltage)[self.ends]
        return np.array([1j * far, -1j * far, (2 * own + far) / size, far / size[::-1]])

    def with_switches(self, power: Complexes, injection: Complexes) -> Complexes:
        """`power` with the flows of the closed ideal switches, which balance the (N,) net `injection`."""
        if not self.fuses.any():
            return power
        graph, power = self.graph, power.copy()
        surplus = injection - sum_at(np.array([graph.from_node, graph.to_node]), power, graph.node_count)
        incidence = sparse.csr_array(graph.incidence[np.flatnonzero(self.fuses)].T)
        real, imaginary = (lsqr(incidence, own, atol=0, btol=0)[0] for own in (surplus.real, surplus.imag))
        power[:, self.fuses] = np.multiply.outer([1, -1], real + 1j * imaginary)
        return power

    def loading(self, voltage: Complexes, power: Complexes) -> Floats:
        """(2, K) what each end's rating is compared with: MVA, or the current as MVA at nominal voltage."""
        ac = self.ac
        by_current = np.abs(voltage)[self.ends] * ac.current_scale
        return np.abs(power) * self.closed / np.where(ac.limits_current, by_current, 1.0)
