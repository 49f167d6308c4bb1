"""The AC power flow after a change to the grid, by Newton's method, and how it answers to the set-points.

The unknowns z are the angles, the magnitudes that no port holds, and the MW s that an island's slacks add:

    F(z) = drawn(voltage) - injection - share * s = 0

with its real part at every joint, and its imaginary part where the magnitude is unknown. A function h of the
voltages then changes by ``a`` per MW injected, where ``J' a = dh/dz`` and J is the Jacobian of F.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_switching.core.grid import Complexes, Flags, Floats, Ints
from pp_switching.network.ac_grid import AcGrid, sum_at

_ITERATIONS = 30
_MISMATCH = 1e-7  # MVA
_ROUNDING = 1e-14  # of the largest admittance
_FAST = 0.25  # while the mismatch falls by this factor, the factors of the Jacobian are used again
_COLLAPSED = 0.3  # per unit


@dataclass(frozen=True, eq=False)
class SetPoints:
    """By node. The `voltage` is where Newton's method starts, and its magnitude stays where it is `held`."""

    injection: Complexes  # MVA, apart from what admittances draw
    voltage: Complexes
    held: Flags
    share: Floats  # of what its island lacks
    supplied: Flags


class PowerFlow:
    def __init__(self, circuit: AcGrid, set_points: SetPoints, island: Ints) -> None:
        """`island` is by node. Where none of an island's nodes has a share, its first takes all."""
        self.circuit, size, joint, first = circuit, circuit.size, circuit.joint, circuit.first_node
        self.voltage, self._injection = set_points.voltage[first], sum_at(joint, set_points.injection, size)
        live = np.flatnonzero(circuit.has_branch & set_points.supplied[first])
        _, anchors, own = np.unique(island[first][live], return_index=True, return_inverse=True)
        share = np.bincount(joint, set_points.share, size)[live]
        share[anchors[np.bincount(own, share) == 0]] = 1.0
        held = np.bincount(joint, set_points.held, size)[live] > 0
        held |= (np.bincount(own, held) == 0)[own] & (share > 0)
        self._live, self._free, self._island, self._share = live, live[~held], own, share
        self._beyond: Complexes | None = None
        self._anchors, self._held = anchors, live[held]
        # An island's s takes the place of its first angle. Unknowns and equations have the same positions.
        self._place = np.full((2, size), -1)
        self._place[0, live], self._place[1, self._free] = (
            np.arange(len(live)),
            len(live) + np.arange(sum(~held)),
        )
        self._column = self._place.copy()
        self._column[0, live[anchors]] = -1

    def solve(self) -> bool:
        """Whether it converges."""
        live, free, added = self._live, self._free, np.zeros(len(self._anchors))
        angle, size, before, factors = np.angle(self.voltage), np.abs(self.voltage), np.inf, None
        tolerance = max(_MISMATCH, _ROUNDING * np.abs(self.circuit.admittance).max(initial=0.0))
        for _ in range(_ITERATIONS):
            mismatch = self._mismatch(added)
            if (worst := np.abs(mismatch).max(initial=0.0)) <= tolerance:
                return True
            try:
                factors = self._factorised() if factors is None or worst > _FAST * before else factors
            except RuntimeError:  # singular
                return False
            step, before = factors.solve(mismatch), worst
            added -= step[self._anchors]
            step[self._anchors] = 0.0
            angle[live] -= step[: len(live)]
            size[free] -= step[len(live) :]
            if not (np.isfinite(step).all() and (size[free] > _COLLAPSED).all()):
                return False
            self.voltage = size * np.exp(1j * angle)
        return False

    def _mismatch(self, added: Floats) -> Floats:
        lacking = self.circuit.drawn(self.voltage) - self._injection
        return np.append(
            lacking.real[self._live] - self._share * added[self._island], lacking.imag[self._free]
        )

    def estimate(self) -> bool:
        """In place of `solve`: `power` as one step of Newton's method has it, at the voltages of the start.

        That is linear, as the DC power flow is, so it exists where the voltage collapses.
        """
        try:
            step = self._factorised().solve(self._mismatch(np.zeros(len(self._anchors))))
        except RuntimeError:  # singular
            return False
        change, ends = -np.append(step, 0.0)[self._column], self.circuit.ends
        by_slope = np.array([change[0, ends], change[0, ends[::-1]], change[1, ends], change[1, ends[::-1]]])
        self._beyond = (self.circuit.slopes(self.voltage) * by_slope).sum(axis=0)
        return bool(np.isfinite(step).all())

    @property
    def is_estimate(self) -> bool:
        return self._beyond is not None

    @cached_property
    def power(self) -> Complexes:
        """(2, K) of the solution."""
        return self.circuit.power(self.voltage) + (0.0 if self._beyond is None else self._beyond)

    @cached_property
    def loading(self) -> Floats:
        """(2, K) of the solution."""
        return self.circuit.loading(self.voltage, self.power)

    def _entries(self) -> tuple[Complexes, Ints, Ints, Ints]:
        """The slopes of `drawn`: each with its joint, and by which kind of unknown at which joint."""
        circuit, joints = self.circuit, np.arange(self.circuit.size)
        own, far, count = circuit.ends.ravel(), circuit.ends[::-1].ravel(), circuit.ends.size
        return (
            np.append(circuit.slopes(self.voltage), 2 * np.conj(circuit.shunt) * np.abs(self.voltage)),
            np.concatenate([own, own, own, own, joints]),
            np.repeat([0, 1], [2 * count, 2 * count + len(joints)]),
            np.concatenate([own, far, own, far, joints]),
        )

    def _factorised(self) -> Any:
        slopes, joints, kinds, at = self._entries()
        takers, column = np.flatnonzero(self._share), self._column[kinds, at]
        values = np.concatenate([slopes.real, slopes.imag, -self._share[takers]])
        rows = np.concatenate([self._place[0, joints], self._place[1, joints], takers])
        columns = np.concatenate([column, column, self._anchors[self._island[takers]]])
        used, size = (rows >= 0) & (columns >= 0), len(self._live) + len(self._free)
        matrix = sparse.csc_array((values[used], (rows[used], columns[used])), shape=(size, size))
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, panel_size=1, relax=1)

    def responses(self, sides: Ints, branches: Ints) -> Floats:
        """(E, 3, 3, M): an end's MW, Mvar and voltage, per MW, Mvar and held per unit at each joint."""
        circuit, count = self.circuit, len(branches)
        own, far = circuit.ends[sides, branches], circuit.ends[1 - sides, branches]
        direct, rows = np.zeros((count, 3, 2, circuit.size)), np.arange(count)
        for slope, kind, at in zip(
            circuit.slopes(self.voltage)[:, sides, branches], (0, 0, 1, 1), (own, far) * 2, strict=True
        ):
            direct[rows, 0, kind, at] += slope.real
            direct[rows, 1, kind, at] += slope.imag
        direct[rows, 2, 1, own] = not self.is_estimate
        flat, unknown, equation = direct.reshape(3 * count, 2, -1), self._column >= 0, self._place >= 0
        by_unknown = np.zeros((3 * count, np.count_nonzero(equation)))
        by_unknown[:, self._column[unknown]] = flat[:, unknown]
        response = np.zeros((3 * count, 3, circuit.size))
        response[:, :2][:, equation] = self._factorised().solve(by_unknown.T, "T").T[:, self._place[equation]]
        slopes, joints, kinds, at = self._entries()
        by_size = sparse.csr_array((slopes * kinds, (at, joints)), shape=(circuit.size,) * 2)
        indirect = (by_size @ (response[:, 0] - 1j * response[:, 1]).T).real.T
        response[:, 2, self._held] = (flat[:, 1] - indirect)[:, self._held]
        return response.reshape(count, 3, 3, -1)
