"""A plain DC OPF on bus angles that shares no code with the package, to check it against."""

import copy
from dataclasses import dataclass, field

import highspy
import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components


@dataclass
class Unit:
    """Injects p at a cost of ``quadratic * p**2`` plus the largest of ``slope * p + intercept``."""

    bus: int
    lower: float
    upper: float
    lines: list = field(default_factory=lambda: [(0.0, 0.0)])
    quadratic: float = 0.0


@dataclass
class ReferenceOpf:
    demand: np.ndarray  # by bus, MW
    units: list
    branches: list  # labels; None for one that cannot be opened
    ends: np.ndarray  # (branches, 2)
    susceptance: np.ndarray  # MW/rad
    shift: np.ndarray  # rad
    limit: np.ndarray  # MW, 0 for none

    def __post_init__(self):
        self.limit = np.where(self.limit > 0, self.limit, np.inf)
        self._lp = self._build()

    def island_count(self, opened=()):
        ends = self.ends[~self._mask(opened)]
        graph = sparse.coo_array((np.ones(len(ends)), ends.T), shape=(len(self.demand),) * 2)
        return connected_components(graph, directed=False)[0]

    def cost(self, opened=()):
        """The least cost with these branches open: inf if there is no dispatch, NaN if the solver fails."""
        lp, is_open = self._lp, self._mask(opened)
        count, units = len(is_open), len(self.units)
        branches = np.arange(count, dtype=np.int32)
        limit, slack = np.where(is_open, 0.0, self.limit), np.where(is_open, np.inf, 0.0)
        lp.changeColsBounds(count, 2 * units + branches, -limit, limit)
        offset = -self.susceptance * self.shift
        lp.changeRowsBounds(count, branches, offset - slack, offset + slack)
        quadratic = np.array([unit.quadratic for unit in self.units])
        for _ in range(200):
            if (status := self._solve()) != highspy.HighsModelStatus.kOptimal:
                return np.inf if status == highspy.HighsModelStatus.kInfeasible else np.nan
            power, charged = np.reshape(lp.getSolution().col_value[: 2 * units], (2, units))
            linear = [
                max(s * p + c for s, c in unit.lines) for unit, p in zip(self.units, power, strict=True)
            ]
            true = quadratic * power**2 + linear
            tolerance = 1e-9 * np.abs(true).sum() + 1e-6 * np.count_nonzero(quadratic) + 1e-7
            if (true - charged).sum() <= tolerance:
                return true.sum()
            for unit in np.flatnonzero(true - charged > tolerance / units):
                self._add_tangent(lp, unit, power[unit])
        return np.nan

    def _solve(self):
        settled = (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible)
        for solver in ("simplex", "ipm"):
            self._lp.setOptionValue("solver", solver)
            self._lp.run()
            if (status := self._lp.getModelStatus()) in settled:
                break
            self._lp.clearSolver()
        return status

    def _mask(self, opened):
        opened = set(opened)
        assert opened <= set(self.branches)
        return np.array([branch in opened for branch in self.branches], dtype=bool)

    def _build(self):
        """Columns: power, cost, flow, angle. Rows: Kirchhoff's law, balance, then the cost lines."""
        buses, units, count = len(self.demand), len(self.units), len(self.branches)
        entries = np.tile([1.0, -1.0], count), (np.repeat(np.arange(count), 2), self.ends.ravel())
        incidence = sparse.csr_array(entries, shape=(count, buses))
        at_bus = sparse.csr_array(
            (np.ones(units), ([u.bus for u in self.units], range(units))), (buses, units)
        )
        kirchhoff = [None, sparse.csr_array((count, units)), sparse.eye_array(count)]
        kirchhoff.append(-sparse.diags_array(self.susceptance) @ incidence)
        rows = sparse.block_array([kirchhoff, [at_bus, None, -incidence.T, None]], format="csr")
        free = np.full(units + count + buses, np.inf)
        free[units + count + self.units[0].bus] = 0.0
        lp = highspy.Highs()
        lp.silent()
        lower, upper = np.array([(unit.lower, unit.upper) for unit in self.units], dtype=float).T
        lp.addVars(rows.shape[1], np.r_[lower, -free], np.r_[upper, free])
        lp.changeColsCost(units, np.arange(units, 2 * units, dtype=np.int32), np.ones(units))
        right = np.r_[np.zeros(count), self.demand]
        lp.addRows(len(right), right, right, rows.nnz, rows.indptr, rows.indices, rows.data)
        for index, unit in enumerate(self.units):
            for power in np.linspace(
                *np.clip([unit.lower, unit.upper], -1e4, 1e4), 9 if unit.quadratic else 1
            ):
                self._add_tangent(lp, index, power)
        return lp

    def _add_tangent(self, lp, index, power):
        unit, columns = self.units[index], np.array([index, len(self.units) + index], dtype=np.int32)
        for slope, intercept in unit.lines:
            gradient = slope + 2 * unit.quadratic * power
            lp.addRow(intercept - unit.quadratic * power**2, np.inf, 2, columns, np.array([-gradient, 1.0]))


def from_matpower(path):
    """MATPOWER's DC model of a file. Branches are labelled by their row, from 1."""
    from matpowercaseframes.reader import parse_file

    text = path.read_text(encoding="latin-1")
    base, bus, gen, branch = (
        np.array(parse_file(name, text), float) for name in ("baseMVA", "bus", "gen", "branch")
    )
    bus = bus[bus[:, 1] != 4]
    position = {number: index for index, number in enumerate(bus[:, 0])}
    units = []
    for row, cost in zip(gen, parse_file("gencost", text), strict=False):
        if row[7] > 0 and row[0] in position:
            units.append(Unit(position[row[0]], row[9], row[8]))
            if cost[0] == 2:
                units[-1].quadratic, *line = [0, 0, 0, *cost[4 : 4 + cost[3]]][-3:]
                units[-1].lines = [line]
            else:
                x, y = np.reshape(cost[4 : 4 + 2 * cost[3]], (-1, 2)).T
                slope = np.diff(y) / np.diff(x)
                units[-1].lines = list(zip(slope, y[:-1] - slope * x[:-1], strict=True))
    rows = np.flatnonzero((branch[:, 10] > 0) & np.isin(branch[:, :2], bus[:, 0]).all(axis=1))
    branch = branch[rows]
    return ReferenceOpf(
        demand=bus[:, 2] + bus[:, 4],
        units=units,
        branches=(rows + 1).tolist(),
        ends=np.array([[position[start], position[end]] for start, end in branch[:, :2]]),
        susceptance=base.item() / branch[:, 3] / np.where(branch[:, 8] == 0, 1, branch[:, 8]),
        shift=np.deg2rad(branch[:, 9]),
        limit=branch[:, 5],
    )


def from_pandapower(net):
    """The arrays that rundcopp solves, for a net with polynomial costs or none, and no dclines."""
    from pandapower.auxiliary import _init_rundcopp_options
    from pandapower.pd2ppc import _pd2ppc

    assert not len(net.pwl_cost) and not net.dcline.in_service.any()
    net = copy.deepcopy(net)
    net["_pd2ppc_lookups"] = dict.fromkeys(("bus", "ext_grid", "gen", "branch"))
    _init_rundcopp_options(net, True, 2, 0, "hv")
    _, case = _pd2ppc(net)
    labels = np.full(len(case["internal"]["branch_is"]), None)
    for table, (start, stop) in net._pd2ppc_lookups["branch"].items():
        if table in ("line", "trafo", "impedance"):
            for row in range(start, stop):
                labels[row] = (table, int(net[table].index[row - start]))
    units = []
    for row, cost in zip(case["gen"], case["gencost"], strict=False):
        quadratic, *line = [0, 0, 0, *cost[4 : 4 + int(cost[3])]][-3:]
        lower, upper = (limit if abs(limit) < 1e9 else limit * np.inf for limit in (row[9], row[8]))
        units.append(Unit(int(row[0]), lower, upper, [line], quadratic))
    branch = case["branch"].real
    return ReferenceOpf(
        demand=case["bus"][:, 2] + case["bus"][:, 4],
        units=units,
        branches=labels[case["internal"]["branch_is"]].tolist(),
        ends=branch[:, :2].astype(int),
        susceptance=net.sn_mva / branch[:, 3] / branch[:, 8],
        shift=np.deg2rad(branch[:, 9]),
        limit=branch[:, 5],
    )
