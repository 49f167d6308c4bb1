"""The benchmark's own reading of each case, its LP and the textbook MILP. No code of the product is used."""

import math
import time
from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg


@dataclass
class Plain:
    """Branches and units in MW and rad, on buses numbered from 0."""

    demand: np.ndarray
    start: np.ndarray
    end: np.ndarray
    susceptance: np.ndarray
    shift: np.ndarray
    rating: np.ndarray
    keys: list
    bus: np.ndarray
    least: np.ndarray
    most: np.ndarray
    price: np.ndarray
    constant: float = 0.0

    @property
    def incidence(self):
        count = len(self.start)
        entries = (
            np.repeat([1.0, -1.0], count),
            (np.tile(np.arange(count), 2), np.append(self.start, self.end)),
        )
        return sparse.csr_array(entries, shape=(count, len(self.demand)))

    @property
    def placement(self):
        count = len(self.bus)
        return sparse.csr_array(
            (np.ones(count), (self.bus, np.arange(count))), shape=(len(self.demand), count)
        )

    def islands(self, closed):
        incidence = abs(self.incidence[np.flatnonzero(closed)])
        return csgraph.connected_components(incidence.T @ incidence)


def from_matpower(path):
    """Branches are keyed by their row in the file, from 1."""
    from matpowercaseframes import CaseFrames

    case = CaseFrames(str(path))
    place = {number: row for row, number in enumerate(case.bus.BUS_I)}
    branch, on = case.branch[case.branch.BR_STATUS > 0], (case.gen.GEN_STATUS > 0).to_numpy()
    gen, cost = case.gen[on], case.gencost.to_numpy()[on]
    if (cost[:, 0] != 2).any() or (cost[:, 3] != 3).any() or cost[:, 4].any():
        raise ValueError(f"{path} has costs that are not linear, which the textbook MILP cannot take")
    return Plain(
        (case.bus.PD + case.bus.GS).to_numpy(),
        branch.F_BUS.map(place).to_numpy(),
        branch.T_BUS.map(place).to_numpy(),
        (case.baseMVA / branch.BR_X / branch.TAP.replace(0, 1)).to_numpy(),
        np.radians(branch.SHIFT.to_numpy()),
        branch.RATE_A.replace(0, np.inf).to_numpy(),
        (np.flatnonzero(case.branch.BR_STATUS > 0) + 1).tolist(),
        gen.GEN_BUS.map(place).to_numpy(),
        gen.PMIN.to_numpy(),
        gen.PMAX.to_numpy(),
        cost[:, 5],
        cost[:, 6].sum(),
    )


def from_pandapower(net):
    """For a net of lines, loads, gens and external grids with linear costs."""
    line, place = net.line, net.bus.index.get_indexer
    kv = net.bus.vn_kv[line.from_bus].to_numpy()
    units = [net[row.et].loc[row.element] for row in net.poly_cost.itertuples()]
    return Plain(
        np.bincount(place(net.load.bus), net.load.p_mw, len(net.bus)),
        place(line.from_bus),
        place(line.to_bus),
        kv**2 / (line.x_ohm_per_km * line.length_km).to_numpy(),
        np.zeros(len(line)),
        math.sqrt(3) * kv * line.max_i_ka.to_numpy(),
        [("line", label) for label in line.index],
        place([unit.bus for unit in units]),
        np.array([unit.min_p_mw for unit in units]),
        np.array([unit.max_p_mw for unit in units]),
        net.poly_cost.cp1_eur_per_mw.to_numpy(),
    )


def from_pypsa(n):
    """For one snapshot of lines, transformers, loads, generators and storage units that start empty."""
    n.calculate_dependent_values()
    branch, place, gen, storage = (
        n.passive_branches(),
        n.buses.index.get_indexer,
        n.generators,
        n.storage_units,
    )
    load = n.get_switchable_as_dense("Load", "p_set").iloc[0]
    available = n.get_switchable_as_dense("Generator", "p_max_pu").iloc[0] * gen.p_nom
    return Plain(
        np.bincount(place(n.loads.bus), load[n.loads.index], len(n.buses)),
        place(branch.bus0),
        place(branch.bus1),
        1 / branch.x_pu_eff.to_numpy(),
        np.zeros(len(branch)),
        (branch.s_nom * branch.s_max_pu).to_numpy(),
        list(branch.index),
        place([*gen.bus, *storage.bus]),
        np.append(np.zeros(len(gen)), -storage.p_nom),
        np.append(available[gen.index], np.zeros(len(storage))),
        np.append(gen.marginal_cost, np.zeros(len(storage))),
    )


def _highs(case, cost, lower, upper, matrix, row_lower, row_upper, binaries=0):
    highs, matrix = highspy.Highs(), sparse.csc_array(matrix)
    highs.silent()
    kinds = (np.arange(len(cost)) >= len(cost) - binaries).astype(np.int32)
    sizes = len(cost), len(row_lower), matrix.nnz, 1, 1, case.constant
    highs.passModel(
        *sizes, cost, lower, upper, row_lower, row_upper, matrix.indptr, matrix.indices, matrix.data, kinds
    )
    return highs


def _closed(case, opened):
    """The closed branches, and one bus of each island. Raises if the topology cuts off a bus."""
    opened = set(opened)
    closed = np.array([key not in opened for key in case.keys])
    count, island = case.islands(closed)
    if np.count_nonzero(~closed) != len(opened) or count != case.islands(closed | True)[0]:
        raise AssertionError("the topology names an unknown branch or splits the grid")
    return closed, np.unique(island, return_index=True)[1]


def dispatch_cost(case, opened=(), voltage_law=True, angle_limit=None):
    """NaN if infeasible. With an `angle_limit` on every bus, no reference angle is fixed."""
    closed, references = _closed(case, opened)
    incidence, susceptance = case.incidence[np.flatnonzero(closed)], case.susceptance[closed]
    angle = np.full(len(case.demand), angle_limit or np.inf)
    if angle_limit is None:
        angle[references] = 0.0
    matrix = sparse.block_array(
        [
            [case.placement, -incidence.T, None],
            [None, sparse.eye_array(len(susceptance)), -sparse.diags_array(susceptance) @ incidence],
        ],
        format="csr",
    )
    rows = slice(None if voltage_law else len(case.demand))
    target = np.append(case.demand, -susceptance * case.shift[closed])[rows]
    lower = np.concatenate([case.least, -case.rating[closed], -angle])
    upper = np.concatenate([case.most, case.rating[closed], angle])
    cost = np.append(case.price, np.zeros(len(lower) - len(case.price)))
    highs = _highs(case, cost, lower, upper, matrix[rows], target, target)
    for solver in ("choose", "ipm"):
        highs.setOptionValue("solver", solver)
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            return highs.getObjectiveValue()
    return math.nan


def power_flow_cost(case, opened, output):
    """The cost of the units' `output`. Raises unless it meets the demand within all limits."""
    closed, references = _closed(case, opened)
    incidence, susceptance = case.incidence[np.flatnonzero(closed)], case.susceptance[closed]
    injection, shifted = case.placement @ output - case.demand, susceptance * case.shift[closed]
    others = np.delete(np.arange(len(case.demand)), references)
    reduced = incidence[:, others]
    matrix = sparse.csc_array(reduced.T @ sparse.diags_array(susceptance) @ reduced)
    flow = susceptance * (reduced @ linalg.spsolve(matrix, injection[others] + reduced.T @ shifted)) - shifted
    excess = {
        "a nodal balance": np.abs(incidence.T @ flow - injection) / case.demand.sum(),
        "a rating": np.abs(flow) / case.rating[closed] - 1,
        "a unit's limit": np.maximum(case.least - output, output - case.most) / np.maximum(abs(output), 1),
    }
    for limit, fraction in excess.items():
        if not fraction.max() <= 1e-6:
            raise AssertionError(f"the dispatch breaks {limit} by a fraction of {fraction.max():.1e}")
    return case.price @ output + case.constant


def worst_loading_after_outage(case, opened, flow):
    """A power flow for the loss of each branch that is no bridge of the unswitched grid, in one island."""
    injection, worst = case.incidence.T @ flow, 0.0
    for lost in range(len(case.keys)):
        others = np.arange(len(case.keys)) != lost
        if case.islands(others)[0] > 1:
            continue
        closed = others & ~np.isin(case.keys, opened)
        if case.islands(closed)[0] > 1:
            return math.inf
        incidence, susceptance = case.incidence[np.flatnonzero(closed)][:, 1:], case.susceptance[closed]
        matrix = sparse.csc_array(incidence.T @ sparse.diags_array(susceptance) @ incidence)
        angle = linalg.spsolve(matrix, injection[1:] + incidence.T @ (susceptance * case.shift[closed]))
        after = susceptance * (incidence @ angle - case.shift[closed])
        worst = max(worst, (np.abs(after) / case.rating[closed]).max())
    return worst


def overload(start, end, susceptance, rating, flow, emergency=None):
    """Each branch's worst excess in MW, summed. With an `emergency` factor, also after any one outage."""
    excess, count = np.abs(flow) - rating, len(flow)
    if emergency:
        entries = np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), np.append(start, end))
        incidence = sparse.csc_array(entries)[:, 1:]
        lu = linalg.splu(sparse.csc_array(incidence.T @ sparse.diags_array(susceptance) @ incidence))
        for lost in range(count):
            sent = susceptance * (incidence @ lu.solve(incidence[[lost]].toarray()[0]))
            if abs(1 - sent[lost]) > 1e-7:
                after = flow + sent * flow[lost] / (1 - sent[lost])
                after[lost] = 0.0
                excess = np.maximum(excess, np.abs(after) - emergency * rating)
    return excess.clip(0).sum()


def textbook(case, seconds, max_open=None):
    """The paper's MILP, with angles within pi/2 and M = pi * |b|, on HiGHS with its defaults and no start."""
    count, eye = len(case.start), sparse.eye_array(len(case.start))
    big_m, law = np.abs(case.susceptance) * math.pi, -sparse.diags_array(case.susceptance) @ case.incidence
    rating, target = np.minimum(case.rating, big_m), -case.susceptance * case.shift
    diagonal, endless, zeros = sparse.diags_array, np.full(count, np.inf), np.zeros(count)
    matrix = sparse.block_array(
        [
            [case.placement, -case.incidence.T, None, None],
            [None, eye, law, diagonal(big_m)],
            [None, eye, law, diagonal(-big_m)],
            [None, eye, None, diagonal(-rating)],
            [None, eye, None, diagonal(rating)],
            [None, None, None, sparse.csr_array(np.ones((1, count)))],
        ]
    )
    closed = 0 if max_open is None else count - max_open
    angle = np.full(len(case.demand), math.pi / 2)
    lower, upper = (
        np.concatenate([case.least, -rating, -angle, zeros]),
        np.concatenate([case.most, rating, angle, zeros + 1]),
    )
    row_lower = np.concatenate([case.demand, -endless, target - big_m, -endless, zeros, [closed]])
    row_upper = np.concatenate([case.demand, target + big_m, endless, zeros, endless, [np.inf]])
    cost = np.append(case.price, np.zeros(len(lower) - len(case.price)))
    started = time.monotonic()
    highs = _highs(case, cost, lower, upper, matrix, row_lower, row_upper, count)
    highs.setOptionValue("time_limit", float(seconds))
    highs.run()
    found = highs.getInfo().primal_solution_status == 2
    return {
        "cost": highs.getObjectiveValue() if found else None,
        "proven": highs.getModelStatus() == highspy.HighsModelStatus.kOptimal,
        "seconds": time.monotonic() - started,
    }
