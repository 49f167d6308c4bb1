"""What the units do in an AC power flow: share the imbalance, and hold voltages within their limits.

The rules are the defaults of PowSyBl's Open Load Flow. The units of a joint act as one. At a reactive limit
they give up their voltage, and they take it back once it has passed its target.
"""

from dataclasses import dataclass

import numpy as np

from pp_switching.core.ac import AcNetwork
from pp_switching.core.grid import Complexes, Flags, Floats, Ints
from pp_switching.network.ac_grid import AcGrid
from pp_switching.network.balancing import able_to_balance

_UNLIMITED = np.array([[-np.inf], [np.inf]])
_MOST_SWITCHES = 3  # a joint that has reached a limit so often stays there
_PLAUSIBLE_MVAR = 1e4
_MVAR, _PER_UNIT = 1e-4, 1e-8  # by which a limit and a target must be passed


@dataclass(frozen=True, eq=False)
class SetPoints:
    """By port."""

    power: Complexes  # MVA, apart from what admittances draw; the Mvar count only where no voltage is held
    voltage: Floats  # per unit that it holds, at its `AcNetwork.regulated_node`; else NaN
    reactive_limits: Floats  # (2, P) as in `AcNetwork`
    rank: Floats  # where none has a `weight`, an island's ports of the lowest rank balance it; inf for never
    capacity: Floats  # by which those share
    weight: Floats  # by which ports make up for lost units
    distributed: bool  # they share every other imbalance too
    power_range: Floats  # (2, P) MW within which they do, for as long as any of them can
    other_power: Floats | float = 0.0  # (N,) MW that belong to no port

    @classmethod
    def of(cls, ac: AcNetwork, snapshot: int, injection: Floats) -> "SetPoints":
        """Those of a fixed dispatch, with the (P,) MW that `Schedule.injection` gives."""
        (least, most), schedule = ac.reactive_range[:, snapshot], ac.schedule
        power = injection + ac.port_admittance[snapshot].real + 1j * np.clip(0.0, least, most)
        rank = np.where(able_to_balance(schedule), len(schedule.slacks), np.inf)
        rank[schedule.slacks] = np.arange(len(schedule.slacks))
        unit, is_first = schedule.port_unit, np.isin(np.arange(len(power)), schedule.first_port)
        return cls(
            power=power,
            voltage=ac.set_voltage[snapshot],
            reactive_limits=ac.reactive_limits[:, snapshot],
            rank=np.where(is_first, rank[unit], np.inf),
            capacity=np.where(schedule.capacity > 0, schedule.capacity, 1.0)[unit],
            weight=schedule.slack_weight[unit] * is_first,
            distributed=schedule.distributed,
            power_range=np.where(schedule.distributed, schedule.power_range[:, snapshot, unit], _UNLIMITED),
        )


class Slacks:
    """``MW = clip(set-point + weight * level)``, with one level for each island."""

    def __init__(
        self, set_points: SetPoints, active: Floats, ports: Ints, island: Ints, count: int, by_weight: bool
    ) -> None:
        """`island` numbers those of the live `ports` from 0 to `count`."""
        weight, lowest = set_points.weight[ports] * by_weight, np.full(count, np.inf)
        np.minimum.at(lowest, island, rank := np.where(weight > 0, -1, set_points.rank[ports]))
        takes = rank == lowest[island]
        self.ports, self.island, self._count = ports[takes], island[takes], count
        self._weight = np.where(weight > 0, weight, set_points.capacity[ports])[takes]
        least, most = set_points.power_range[:, self.ports] - active[self.ports]
        self._least, self._most = np.minimum(least, 0.0), np.maximum(most, 0.0)

    def shared(self, total: Floats) -> tuple[Floats, Floats]:
        """The MW that each adds to give its island's `total`, and its share of one MW more."""
        island, count = self.island, self._count
        room, added = np.where(total[island] < 0, self._least, self._most), np.zeros(len(island))
        weight = self._weight * (room != 0)
        while True:
            has_room = (np.bincount(island, weight, count) > 0)[island]
            share = np.where(has_room, weight, self._weight)
            share = share / np.bincount(island, share, count)[island]
            trial = added + share * (total - np.bincount(island, added, count))[island]
            if not (beyond := has_room & (np.abs(trial) > np.abs(room))).any():
                return trial, share
            added[beyond], weight[beyond] = room[beyond], 0.0


class VoltageControl:
    """H ports at C joints hold the voltages of their `regulated` joints. The first port's target counts."""

    def __init__(
        self, grid: AcGrid, set_points: SetPoints, ports: Ints, island: Ints, at_limit: Ints
    ) -> None:
        """`island` is by joint, and `at_limit` by port: -1, 0 or 1."""
        ac, joint, far = grid.ac, grid.joint[grid.port_node[ports]], grid.ac.regulated_node[ports]
        regulated = np.where(far < 0, joint, grid.joint[far])
        reaches = island[regulated] == island[joint]
        self.ports = ports = ports[reaches]
        self.joints, first, self.of_port = np.unique(joint[reaches], return_index=True, return_inverse=True)
        self.regulated, self._island = regulated[reaches][first], island[self.joints]
        leader = np.full(grid.size, len(grid.port_node))
        np.minimum.at(leader, self.regulated, ports[first])
        self.target = set_points.voltage[leader[self.regulated]]
        is_remote = np.zeros(grid.size, dtype=bool)
        is_remote[self.regulated[self.regulated != self.joints]] = True
        self.is_remote = is_remote[self.regulated]  # also those who share a voltage with a remote joint
        self._ac, self._is_compensator, self._given = ac, ac.is_compensator[ports], set_points.reactive_limits
        self._is_unlimited = np.isnan(self._given[0, ports])
        self.at_limit, self._switches = at_limit[ports[first]], np.zeros(len(first), dtype=int)
        self.mvar = np.zeros(len(first))  # at a limit, without that of the compensators
        self.susceptance = np.zeros(len(first))  # of the compensators at a limit

    def _summed(self, values: Floats) -> Floats:
        return np.bincount(self.of_port, values, len(self.joints)).astype(float, copy=False)

    def set_limits(self, active: Floats) -> None:
        """For these (P,) MW. A compensator's are for 1 per unit."""
        limits = self._given.copy()
        limits[:, self._ac.curve_ports] = self._ac.on_curves(active)
        self._limits = limits = np.where(self._is_unlimited, _UNLIMITED, limits[:, self.ports])
        self._fixed = np.array([self._summed(row) for row in np.where(self._is_compensator, 0.0, limits)])
        self._varying = np.array([self._summed(row) for row in np.where(self._is_compensator, limits, 0.0)])

    def hold_limits(self) -> None:
        side, every = (self.at_limit > 0).astype(int), np.arange(len(self.joints))
        self.at_limit[np.isinf(self._fixed + self._varying)[side, every]] = 0
        self.mvar = np.where(self.at_limit, self._fixed[side, every], self.mvar)
        self.susceptance = np.where(self.at_limit, self._varying[side, every], 0.0)

    def switch(self, size: Floats, active: Floats) -> bool:
        """Whether any reaches or leaves a limit, at these (M,) magnitudes and (P,) MW."""
        (least, most), before = self._fixed + self._varying * size[self.joints] ** 2, self.at_limit
        passed = 1 * (self.mvar > most + _MVAR) - (self.mvar < least - _MVAR)
        returns = (before * (size[self.regulated] - self.target) > _PER_UNIT) & (
            self._switches < _MOST_SWITCHES
        )
        after = np.where(before, before * ~returns, passed)
        if (after == before).all():
            return False
        # An island needs a voltage, so the largest of the last to give up keeps theirs.
        for island in set(self._island[before == 0].tolist()) - set(self._island[after == 0].tolist()):
            last = np.flatnonzero((self._island == island) & (before == 0))
            after[last[self._summed(active[self.ports])[last].argmax()]] = 0
        self._switches += (before == 0) & (after != 0)
        self.mvar = self.mvar + self.susceptance * size[self.joints] ** 2
        self.at_limit = after
        return bool((after != before).any())

    def shares(self, joints: Ints) -> Floats:
        """Of the Mvar with which these hold a voltage together: by their widest ranges, or else by units."""
        width, regulated = np.diff(self._given, axis=0)[0], self.regulated[joints]
        width[self._ac.curve_ports] = (self._ac.curves[2] - self._ac.curves[1]).max(axis=1)
        width = self._summed(width[self.ports])[joints]
        lacks_range = np.bincount(regulated, ~((width > 0) & (width < _PLAUSIBLE_MVAR)))[regulated] > 0
        width = np.where(lacks_range, np.bincount(self.of_port)[joints], width)
        return width / np.bincount(regulated, width)[regulated]

    def by_port(self, size: Floats) -> Floats:
        """(H,) Mvar. Those of a joint are equally far along their ranges; one without limits takes all."""
        squared, at = size[self.joints] ** 2, self.of_port
        least, most = self._limits * np.where(self._is_compensator, squared[at], 1.0)
        unlimited: Flags = np.isinf(most - least)
        has_unlimited = self._summed(1.0 * unlimited)[at] > 0
        start = np.where(has_unlimited, np.clip(0.0, least, most), least)
        width = np.where(has_unlimited, unlimited, most - least + 1e-12)
        rest = self.mvar + self.susceptance * squared - self._summed(start)
        return start + width * (rest / self._summed(width))[at]
