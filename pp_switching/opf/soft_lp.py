"""The DC OPF of one snapshot with soft limits, each at a penalty of its own. It guides, and proves nothing:

minimise cost(p) + penalty @ (MW beyond the range of each flow) + box penalty * (mrad beyond the box)
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.network.factors import Factors
from pp_switching.opf.angle_box import NO_ANGLES
from pp_switching.opf.monitoring import NONE_MONITORED, overloads
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.ptdf_lp import PtdfOpf


@dataclass(frozen=True, eq=False)
class SoftOptimum:
    factors: Factors
    flow: Floats  # (K,)
    angle: Floats  # (N,)
    dual: Floats  # (K,) of each flow's range
    angle_dual: Floats  # (N,) per mrad


class SoftOpf(PtdfOpf):
    _monitored: Ints = NONE_MONITORED
    _angles: Ints = NO_ANGLES
    _basis: Any = None
    _near: Floats | None = None

    def start_at(self, at: Optimum) -> None:
        self._monitored, self._angles, self._basis = at.monitored, at.monitored_angles, None
        self._near = at.values[self._columns]

    def softly(
        self, statuses: Flags, penalty: Floats, box_penalty: float, integers: Floats | None, clock: Clock
    ) -> SoftOptimum | None:
        """`penalty` is (K,). None if the dispatch is infeasible even so."""
        problem, lp, factors = self.problem, self.lp, self.factors(statuses)
        closed, (idle_flow, idle_angle) = (
            problem.connectivity.closed(statuses),
            self._power_flow(factors, self._fixed),
        )
        clock.count()
        rows = self._rows(factors, self._monitored, idle_flow)[0]
        if len(self._angles):
            rows = rows.followed_by(self._angle_rows(factors, self._angles, idle_angle))
        lp.load(near=self._near)
        lp.add_soft_rows(rows, np.append(penalty[self._monitored[:, 1]], [box_penalty] * len(self._angles)))
        lp.start_from(self._basis)
        if integers is not None and len(integers):
            lp.set_bounds(self._integers, integers, integers)
        is_angle = [False] * len(self._monitored) + [True] * len(self._angles)
        while (vertex := self._solve_bounded(clock, False, np.inf)) is not None:
            flow, angle = self._power_flow(factors, self._injected(vertex.values))
            broken, angles = overloads(problem, closed, flow, vertex.values, self._monitored), NO_ANGLES
            if self._box is not None:
                angles = self._box.broken(angle := self._box.centred(angle), self._angles)
            if not len(broken) and not len(angles):
                break
            if len(broken):
                lp.add_soft_rows(self._rows(factors, broken, idle_flow)[0], penalty[broken[:, 1]])
            if len(angles):
                lp.add_soft_rows(
                    self._angle_rows(factors, angles, idle_angle), np.full(len(angles), box_penalty)
                )
            self._monitored, self._angles = (
                np.vstack([self._monitored, broken]),
                np.vstack([self._angles, angles]),
            )
            is_angle += [False] * len(broken) + [True] * len(angles)
        else:
            return None
        self._basis, self._near = lp.basis() if is_angle == sorted(is_angle) else None, vertex.values
        dual, angle_dual, of_angles = (
            np.zeros_like(flow[0]),
            np.zeros_like(angle[0]),
            np.array(is_angle, bool),
        )
        dual[self._monitored[:, 1]] = vertex.added_duals[~of_angles]
        angle_dual[self._angles[:, 1]] = vertex.added_duals[of_angles]
        return SoftOptimum(factors[0], flow[0], angle[0], dual, angle_dual)
