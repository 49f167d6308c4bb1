"""The AC power flow, by Newton's method, and how it answers to the set-points.

The unknowns x are the angles, and the magnitudes that no unit holds at its own joint. There are E more, u:
the MW that each island's slacks add, and the Mvar of the units that hold a voltage from afar. Each of those
has a column of C, and holds one x: the island's reference angle, or that voltage. A step solves

    J dx - C du = injection - drawn(x),    dx[held] = target - x[held]

with the factors of J alone. Between runs of Newton's method, `controls` keeps the units within their limits.
"""

import contextlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from pp_switching.core.grid import Complexes, Flags, Floats, Ints
from pp_switching.network.ac_grid import AcGrid, sum_at
from pp_switching.network.controls import SetPoints, Slacks, VoltageControl
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.network.factors import LinearNetwork

_ITERATIONS, _ROUNDS = 25, 30
_ROUGH, _MISMATCH = 0.05, 1e-5  # MVA, while units may still switch and at the end
_ROUNDING = 1e-14  # of the largest admittance
_FAST = 0.15  # while the mismatch falls by this factor, the factors of the Jacobian are used again
_LONGEST_STEP = 1.0, 0.3  # rad and per unit
_COLLAPSED, _UNREALISTIC = 0.2, 0.5  # per unit, on the way and at the end


class AcPowerFlow:
    """It begins at `start`: a solved power flow, (N, 2) angles and magnitudes, or else the DC power flow.

    Of each island of a solved `start`, the largest part that has a slack stays supplied. Otherwise every part
    with a slack is. After splits, `origin` gives each node its node in the `start`.
    """

    def __init__(
        self,
        grid: AcGrid,
        set_points: SetPoints,
        start: "AcPowerFlow | Floats | None" = None,
        origin: Ints | slice = slice(None),
    ) -> None:
        from pp_switching.network import jacobian

        self.grid, self.set_points, self._kernels = grid, set_points, jacobian
        self._pattern, self._port_joint = jacobian.pattern_of(grid.joints), grid.joint[grid.port_node]
        earlier = start if isinstance(start, AcPowerFlow) else None
        self._find_islands(None if earlier is None else earlier.island[origin])
        self._set_units(np.zeros(len(grid.port_node), dtype=int) if earlier is None else earlier.at_limit)
        if start is None:
            self._state = self._dc_start()
        else:
            self._state = (start.state if isinstance(start, AcPowerFlow) else start)[origin][grid.first_node]
        if earlier is not None:
            was = earlier.island + 1
            lacking = np.bincount(
                was[earlier.grid.port_node], earlier._active - self._given.real, was.max() + 1
            )
            self._total += lacking[was[origin][grid.first_node[self._reference]]]
        self.voltage: Complexes = np.empty(grid.size, dtype=complex)  # (M,) of no meaning where not supplied
        self._drawn, self._beyond = np.empty(grid.size, dtype=complex), np.zeros(0, dtype=complex)
        self._follow_limits()
        self._choose_unknowns()

    def changed(
        self, grid: AcGrid, set_points: SetPoints | None = None, origin: Ints | slice = slice(None)
    ) -> "AcPowerFlow":
        """The unsolved power flow after an outage or an action. By default the units start as here."""
        return AcPowerFlow(grid, set_points or self.settled, self, origin)

    def _find_islands(self, before: Ints | None) -> None:
        grid, set_points, size = self.grid, self.set_points, self.grid.size
        self._connected = np.ones(len(grid.port_node), dtype=bool)
        self._connected[grid.lost_ports] = False
        part = self._kernels.islands(size, grid.ends, grid.closed)
        is_electric = grid.joints.is_wired[self._port_joint] | ~np.isnan(set_points.voltage)
        parts = np.unique(
            part[self._port_joint[self._connected & is_electric & np.isfinite(set_points.rank)]]
        )
        if before is not None and len(parts) > 1:
            supplied, was = part[grid.joint[before >= 0]], np.full(size, -1)
            nodes, was[supplied] = np.bincount(supplied, minlength=size)[parts], before[before >= 0]
            order = np.argsort(-nodes, kind="stable")[: np.count_nonzero(nodes)]
            parts = np.sort(parts[order][np.unique(was[parts][order], return_index=True)[1]])
        number = np.full(size, -1)
        number[parts] = np.arange(len(parts))
        self._island, self._total = number[part], np.zeros(len(parts))
        self._is_live = self._island >= 0

    def _set_units(self, at_limit: Ints) -> None:
        grid, set_points, joint, count = self.grid, self.set_points, self._port_joint, len(self._total)
        live = self._connected & self._is_live[joint]
        self._connected &= live | ~grid.joints.is_wired[joint]
        link = grid.ac.schedule.link
        self._has_power = np.bincount(link, ~self._connected)[link] == 0
        self._given = set_points.power * self._has_power
        ports = np.flatnonzero(live & np.isfinite(set_points.rank))
        by_weight, island = set_points.distributed or not self._connected.all(), self._island[joint[ports]]
        self._slacks = slacks = Slacks(set_points, self._given.real, ports, island, count, by_weight)
        ports = np.flatnonzero(live & ~np.isnan(set_points.voltage))
        self._control = control = VoltageControl(grid, set_points, ports, self._island, at_limit)
        self._given.imag[control.ports] = 0.0
        self._fixed = sum_at(joint, self._given, grid.size)
        if np.ndim(set_points.other_power):
            self._fixed += np.bincount(grid.joint, set_points.other_power, grid.size)
        first = np.full(count, len(joint))
        np.minimum.at(first, slacks.island, slacks.ports)
        self._reference = joint[first]

    def _dc_start(self) -> Floats:
        grid, state = self.grid, np.tile([0.0, 1.0], (self.grid.size, 1))
        live, impedance = self._is_live, grid.ac.impedance[0]
        active = (self._fixed - grid.shunt).real * live
        lacking = -np.bincount(self._island[live], active[live], len(self._total)).astype(float)
        self._total += lacking
        injection = np.zeros((1, grid.graph.node_count))
        injection[0, grid.first_node] = active
        np.add.at(injection[0], grid.port_node[self._slacks.ports], self._slacks.shared(lacking)[0])
        with contextlib.suppress(SingularNetworkError), np.errstate(divide="ignore"):
            susceptance = np.where(impedance.imag < 0, -1.0, 1.0) / np.abs(impedance) / grid.ac.ratio
            factors = LinearNetwork(grid.graph, susceptance, grid.closed).factors(grid.closed)
            state[:, 0] = factors.power_flow(injection, grid.shift[None])[1][0, grid.first_node]
        state[live, 0] -= state[self._reference, 0][self._island[live]]
        return state

    def _follow_limits(self, may_switch: bool = False) -> bool:
        """Sets the injections. True if a joint has reached or left a reactive limit."""
        slacks, control = self._slacks, self._control
        added, self._shares = slacks.shared(self._total)
        self._active = self._given.real.copy()
        self._active[slacks.ports] += added
        control.set_limits(self._active)
        switched = may_switch and control.switch(self._state[:, 1], self._active)
        control.hold_limits()
        self._injection = self._fixed + np.bincount(self._port_joint[slacks.ports], added, self.grid.size)
        self._injection.imag[control.joints] += control.mvar
        self._shunt = self.grid.shunt.copy()
        self._shunt.imag[control.joints] += control.susceptance
        return switched

    def _choose_unknowns(self) -> None:
        control, count = self._control, len(self._total)
        holds = control.at_limit == 0
        self._local, self._remote = holds & ~control.is_remote, np.flatnonzero(holds & control.is_remote)
        self._free = np.repeat(self._is_live[:, None], 2, axis=1)
        self._free[control.joints[self._local], 1] = False
        self._state[control.joints[self._local], 1] = control.target[self._local]
        # Where no unit holds a voltage, a slack keeps the one that it has.
        unheld = np.bincount(self._island[control.joints[holds]], minlength=count) == 0
        self._free[self._reference[unheld], 1] = False
        self._held, self._targets = 2 * self._reference, self._state[self._reference, 0]
        self._keys: Floats = np.zeros(0)
        self._group, self._blocks = self._remote, np.zeros((0, 4))
        if len(remote := self._remote):
            far, first, group = np.unique(control.regulated[remote], return_index=True, return_inverse=True)
            self._held = np.append(self._held, 2 * far + 1)
            self._targets = np.append(self._targets, control.target[remote[first]])
            self._group, self._keys = count + group, control.shares(remote)
            control.mvar[remote] = self._keys * np.bincount(group, control.mvar[remote])[group]
            self._follow_limits()

    def _mismatch(self) -> Floats:
        """(1, M, 2) MW and Mvar."""
        grid = self.grid
        self._kernels.balance(
            self._state, grid.ends, grid.turned_admittance, self._shunt, self.voltage, self._drawn
        )
        return (self._injection - self._drawn).view(float).reshape(1, -1, 2) * self._free

    def _factorise(self) -> None:
        grid, kernels, pattern, slacks = self.grid, self._kernels, self._pattern, self._slacks
        self._blocks = blocks = np.zeros((grid.size + 2 * len(pattern.later), 4))
        arrays = self._state, grid.ends, grid.turned_admittance, self.voltage, self._drawn, self._free
        kernels.assemble(blocks, pattern.place, *arrays)
        # J is singular without a tie to earth. As the reference angle stays, the tie carries nothing.
        tie = np.abs(blocks[self._reference]).sum(axis=1) + 1.0
        blocks[self._reference, 0] += tie
        kernels.factorise(blocks, *pattern[:3])
        self._columns = np.zeros((len(self._held), grid.size, 2))
        np.add.at(self._columns, (slacks.island, self._port_joint[slacks.ports], 0), self._shares)
        self._columns[self._group, self._control.joints[self._remote], 1] = self._keys
        moves = self._columns.copy()
        kernels.solve(blocks, *pattern[:3], moves)
        self._moves = moves.reshape(len(moves), 2 * grid.size)
        self._inverse = np.linalg.inv(self._moves[:, self._held])

    def _step(self, mismatch: Floats) -> tuple[Floats, Floats]:
        """(M, 2) dx and (E,) du."""
        self._kernels.solve(self._blocks, *self._pattern[:3], mismatch)
        step = mismatch.ravel()
        added = (self._targets - self._state.ravel()[self._held] - step[self._held]) @ self._inverse
        return (step + np.dot(added, self._moves)).reshape(-1, 2), added

    def _converges(self, tolerance: float) -> bool:
        before, control, count = np.inf, self._control, len(self._total)
        for _ in range(_ITERATIONS):
            worst = np.abs(mismatch := self._mismatch()).max()
            if worst <= tolerance and (np.abs(self._targets - self._state.ravel()[self._held]) < 1e-9).all():
                control.mvar[self._local] += (self._drawn - self._injection).imag[control.joints[self._local]]
                return True
            if not len(self._blocks) or worst > _FAST * before:
                self._factorise()
            (step, added), before = self._step(mismatch), worst
            length = max(np.abs(step[:, kind]).max() / most for kind, most in enumerate(_LONGEST_STEP))
            if length > 1:
                step, added = step / length, added / length
            self._state += step
            if not (np.isfinite(length) and self._state[:, 1].min() > _COLLAPSED):
                return False
            self._injection += np.dot(added, self._columns.reshape(len(added), -1)).view(complex)
            self._total += added[:count]
            control.mvar[self._remote] += self._keys * added[self._group]
        return False

    def solve(self) -> bool:
        """Whether it converges."""
        exact = max(_MISMATCH, _ROUNDING * self.grid.ac.largest_admittance)
        tolerance = max(_ROUGH, exact)
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(invalid="ignore", over="ignore"):
            for _ in range(_ROUNDS):
                if not self._converges(tolerance):
                    break
                if self._follow_limits(may_switch=True):
                    self._choose_unknowns()
                    tolerance = max(_ROUGH, exact)
                elif tolerance > exact:
                    tolerance = exact
                elif np.abs(self._mismatch()).max() <= 5 * exact:
                    return bool(self._state[self._is_live, 1].min(initial=1.0) > _UNREALISTIC)
        return False

    def estimate(self) -> bool:
        """In place of `solve`: `power` as one step of Newton's method has it, at the voltages of the start.

        That is linear, as the DC power flow is, so it exists where the voltage collapses.
        """
        mismatch, ends = self._mismatch(), self.grid.ends
        try:
            self._factorise()
        except np.linalg.LinAlgError:
            return False
        angle, size = self._step(mismatch)[0].T
        by_slope = np.array([angle[ends], angle[ends[::-1]], size[ends], size[ends[::-1]]])
        self._beyond = (self.grid.slopes(self.voltage) * by_slope).sum(axis=0)
        return bool(np.isfinite(self._beyond).all())

    @property
    def is_estimate(self) -> bool:
        return bool(len(self._beyond))

    @cached_property
    def state(self) -> Floats:
        """(N, 2) angles and magnitudes. A node that is not supplied keeps those of the start."""
        return self._state[self.grid.joint]

    @cached_property
    def island(self) -> Ints:
        """(N,) -1 where the node is not supplied."""
        return self._island[self.grid.joint]

    @cached_property
    def at_limit(self) -> Ints:
        """(P,) -1 or 1 where a port has given up its voltage at its lower or upper reactive limit, else 0."""
        at_limit, control = np.zeros(len(self._given), dtype=int), self._control
        at_limit[control.ports] = control.at_limit[control.of_port]
        return at_limit

    @property
    def connected(self) -> Flags:
        """(P,) the ports that are neither lost nor cut off, nor an end of a link that is."""
        return self._has_power

    @cached_property
    def port_power(self) -> Complexes:
        """(P,) MVA into the grid, apart from what admittances draw."""
        power = self._active + 1j * self._given.imag
        power.imag[self._control.ports] = self._control.by_port(self._state[:, 1])
        return power

    @cached_property
    def settled(self) -> SetPoints:
        """The set-points with what the slacks have added."""
        power = self.set_points.power.copy()
        power.real[self._slacks.ports] = self._active[self._slacks.ports]
        return replace(self.set_points, power=power)

    @property
    def magnitude(self) -> Floats:
        """(N,) per unit; NaN where the node is not supplied."""
        return np.where(self._is_live, self._state[:, 1], np.nan)[self.grid.joint]

    @property
    def flow(self) -> Floats:
        """(K,) the higher `loading` of each branch, with the sign of the MW from its from end."""
        return np.copysign(np.maximum(*self.loading), self.power[0].real)

    @cached_property
    def power(self) -> Complexes:
        """(2, K) MVA into each end; 0 for an ideal switch."""
        power = self.grid.power(self.voltage * self._is_live)
        return power + self._beyond if self.is_estimate else power

    @cached_property
    def loading(self) -> Floats:
        """(2, K) see `AcGrid.loading`."""
        return self.grid.loading(self.voltage, self.power)

    def responses(self, sides: Ints, branches: Ints) -> Floats:
        """(R, 3, 3, M): an end's MW, Mvar and voltage, per MW, Mvar and held per unit at each joint.

        A function h of x changes by ``a`` per MW or Mvar, where ``J' a = dh/dx + b`` and ``C' a = 0``. The
        multipliers b are 0 but at the x that are held.
        """
        grid, count = self.grid, len(branches)
        near, far = grid.ends[sides, branches], grid.ends[1 - sides, branches]
        direct, rows = np.zeros((count, 3, grid.size, 2)), np.arange(count)
        slopes = grid.slopes(self.voltage)[:, sides, branches]
        for slope, kind, at in zip(slopes, (0, 0, 1, 1), (near, far) * 2, strict=True):
            direct[rows, 0, at, kind] += slope.real
            direct[rows, 1, at, kind] += slope.imag
        direct[rows, 2, near, 1] = not self.is_estimate
        self._factorise()
        flat = direct.reshape(3 * count, 2 * grid.size)
        by_target = flat @ self._moves.T @ self._inverse.T
        flat[:, self._held] -= by_target
        blocks, adjoint = self._kernels.transposed(self._blocks, grid.size), flat.reshape(-1, grid.size, 2)
        self._kernels.solve(blocks, *self._pattern[:3], adjoint)
        by_voltage, islands = adjoint[:, :, 1] * (self._is_live & ~self._free[:, 1]), len(self._total)
        by_voltage[:, self._held[islands:] // 2] = by_target[:, islands:]
        response = np.concatenate([adjoint * self._free, by_voltage[:, :, None]], axis=2)
        return response.transpose(0, 2, 1).reshape(count, 3, 3, grid.size)
