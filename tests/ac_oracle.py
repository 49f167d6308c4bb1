"""The AC OPF and power flow of the oracle's cases by scipy, sharing no code with the package.

A line gets resistance and charging, each load draws reactive power, and each generator can give some.
"""

import functools
import math
from dataclasses import replace

import numpy as np
from oracle import KV, build
from scipy.optimize import fsolve, minimize

RESISTANCE, CHARGING = 0.15, 3.0  # of the reactance; Mvar of a line at 1 per unit
REACTIVE_DEMAND, MOST_REACTIVE = 0.25, 150.0  # of the MW; Mvar
VOLTAGE = 0.94, 1.06


def build_ac(host, case):
    net = build(host, case)
    if host == "pandapower":
        net.line["r_ohm_per_km"] = RESISTANCE * net.line.x_ohm_per_km
        net.line["c_nf_per_km"] = CHARGING / KV**2 / (2 * math.pi * net.f_hz) * 1e9
        net.load["q_mvar"] = REACTIVE_DEMAND * net.load.p_mw
        net.bus[["min_vm_pu", "max_vm_pu"]] = VOLTAGE
        for table in ("gen", "ext_grid"):
            net[table][["min_q_mvar", "max_q_mvar", "controllable"]] = -MOST_REACTIVE, MOST_REACTIVE, True
        return net
    net.lines["r"], net.lines["b"] = RESISTANCE * net.lines.x, CHARGING / KV**2
    net.loads["q_set"] = REACTIVE_DEMAND * net.loads.p_set
    net.buses[["v_mag_pu_min", "v_mag_pu_max"]] = VOLTAGE
    net.generators[["q_min", "q_max"]] = -MOST_REACTIVE, MOST_REACTIVE
    net.generators["control"] = ["Slack", *["PV"] * (len(net.generators) - 1)]
    return net


def split(case, bus, branches, generators=(), load=False):
    """With those on a new busbar."""
    new, demand = len(case.demand), [*case.demand, 0.0]
    if load:
        demand[bus], demand[new] = 0.0, demand[bus]
    for index in branches:
        case = case.with_branch(index, **{"start" if case.branches[index].start == bus else "end": new})
    units = tuple(
        replace(unit, bus=new) if at in generators else unit for at, unit in enumerate(case.generators)
    )
    return replace(case, demand=tuple(demand), generators=units)


class AcGrid:
    def __init__(self, case, opened=()):
        self.case, closed = case, np.array([k not in opened for k in range(len(case.branches))])
        self.start, self.end, b, self.limit, shift = np.array(
            [list(vars(br).values()) for br in case.branches]
        ).T
        self.start, self.end, is_line = self.start.astype(int), self.end.astype(int), shift == 0
        self.series, self.turn = closed * b / (RESISTANCE * is_line + 1j), np.exp(1j * np.radians(shift))
        self.shunt = 0.5j * CHARGING * is_line * closed
        self.demand = np.array(case.demand) * (1 + 1j * REACTIVE_DEMAND)
        self.bus = np.array([unit.bus for unit in case.generators])

    def ends(self, voltage):
        near, far = voltage[self.start] / self.turn, voltage[self.end]
        current = self.series * (near - far)
        return np.array(
            [near * np.conj(current + self.shunt * near), far * np.conj(self.shunt * far - current)]
        )

    def needed(self, voltage):
        """What the generators of each bus must inject."""
        needed = self.demand.copy()
        np.add.at(needed, np.array([self.start, self.end]), self.ends(voltage))
        return needed

    def loading(self, voltage, limit="power"):
        sizes = np.abs(voltage)[[self.start, self.end]] if limit == "current" else 1.0
        return np.abs(self.ends(voltage)) / sizes

    def power_flow(self, power, held):
        """Each generator holds its voltage, and the first is the slack."""
        count = len(self.demand)
        free, injected = np.setdiff1d(range(count), self.bus), np.bincount(self.bus, power, count)

        def voltage(z):
            size = np.ones(count)
            size[self.bus], size[free] = held, z[count - 1 :]
            return size * np.exp(1j * np.append(0.0, z[: count - 1]))

        def mismatch(z):
            needed = self.needed(voltage(z))
            return np.append((needed.real - injected)[1:], needed.imag[free])

        z = fsolve(
            mismatch, np.append(np.zeros(count - 1), np.ones(len(free))), xtol=1e-12, full_output=True
        )[0]
        assert np.abs(mismatch(z)).max() < 1e-6
        return voltage(z)


@functools.cache
def ac_cost(case, opened=(), limit="power", lost=(), emergency=1.0, price=None):
    """inf if SLSQP finds nothing. After each outage in `lost` the first generator takes up the losses."""
    grids = [AcGrid(case, opened), *(AcGrid(case, (*opened, k)) for k in lost if k not in opened)]
    grid, count, units = grids[0], len(case.demand), len(case.generators)
    most, slope = np.array([unit.blocks[0] for unit in case.generators]).T
    square, rated = np.array([unit.quadratic for unit in case.generators]), np.isfinite(grid.limit)
    cuts = np.cumsum([units, units, rated.sum()])
    free = np.setdiff1d(range(count), grid.bus)

    def parts(x):
        p, q, overload, states = np.split(x, cuts)
        states = states.reshape(len(grids), -1)
        angles = np.pad(states[:, count:], ((0, 0), (1, 0)))
        return 100 * p, 100 * q, 100 * overload, states[:, :count] * np.exp(1j * angles)

    def cost(x):
        p, _, overload, _ = parts(x)
        return (p @ (slope + square * p) + (price or 0) * overload.sum()) / 1e4

    def balances(x):
        p, q, _, voltages = parts(x)
        p, q = np.bincount(grid.bus, p, count), np.bincount(grid.bus, q, count)
        first, *others = (own.needed(voltage) for own, voltage in zip(grids, voltages, strict=True))
        rows = [first.real - p, first.imag - q]
        for needed, voltage in zip(others, voltages[1:], strict=True):
            held = 100 * (abs(voltage) - abs(voltages[0]))[np.unique(grid.bus)]
            rows += [(needed.real - p)[1:], needed.imag[free], held]
        return np.concatenate(rows) / 100

    def room(x):
        _, _, overload, voltages = parts(x)
        rows = [
            (grid.limit[rated] * (emergency if at else 1) + overload) ** 2
            - own.loading(voltage, limit)[:, rated] ** 2
            for at, (own, voltage) in enumerate(zip(grids, voltages, strict=True))
        ]
        return np.ravel(rows) / 1e4

    bounds = [(0, mw / 100) for mw in most] + [(-MOST_REACTIVE / 100, MOST_REACTIVE / 100)] * units
    bounds += [(0, None if price else 0)] * rated.sum()
    for at in range(len(grids)):
        bounds += [(0.5, 1.5) if at else VOLTAGE] * count + [(None, None)] * (count - 1)
    flat = np.tile(np.append(np.ones(count), np.zeros(count - 1)), len(grids))
    start = np.concatenate([most / 300, np.zeros(cuts[-1] - units), flat])
    rows = [{"type": "eq", "fun": balances}, {"type": "ineq", "fun": room}]
    found = minimize(
        cost, start, bounds=bounds, constraints=rows, method="SLSQP", tol=1e-11, options={"maxiter": 200}
    )
    holds = np.abs(balances(found.x)).max() < 1e-6 and room(found.x).min(initial=0.0) > -1e-6
    return 1e4 * found.fun if holds else math.inf
