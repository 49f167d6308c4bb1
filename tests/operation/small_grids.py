"""Small grids as plain lists, built in either host, and their optimum by brute force.

Nothing here imports the package: an outage is a further copy of the angles in one dense LP.
"""

import copy
import functools
import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

KV = 100.0


@dataclass(frozen=True)
class Branch:
    start: int
    end: int
    ohm: float
    limit: float
    closed: bool = True
    shift: float = 0.0  # degrees; a branch with a shift is a transformer


@dataclass(frozen=True)
class Case:
    demand: list[float]
    generators: list[tuple[int, float, float]]  # bus, MW, cost; the first is the slack
    branches: list[Branch]
    resistance: float = 0.0  # as a share of the reactance
    reactive: dict[int, float] = field(default_factory=dict)  # bus -> Mvar drawn
    least_voltage: float = 0.0

    def with_branch(self, index, **changes):
        branches = list(self.branches)
        branches[index] = replace(branches[index], **changes)
        return replace(self, branches=branches)

    @property
    def closed(self):
        return frozenset(index for index, branch in enumerate(self.branches) if branch.closed)

    @property
    def ties(self):
        return [index for index, branch in enumerate(self.branches) if not branch.closed]


def random_case(seed, ties=0, shift=0.0, chords=5):
    """A ring of five with chords and one spur. Dear generators keep most topologies feasible."""
    rng = np.random.default_rng(seed)
    ends = [(bus, (bus + 1) % 5) for bus in range(5)] + [(2, 5)]
    ends += [tuple(rng.choice(5, 2, replace=False).tolist()) for _ in range(chords)]
    branches = [Branch(*pair, rng.uniform(4, 30), rng.uniform(15, 90)) for pair in ends]
    branches[6] = replace(branches[6], shift=shift)
    for index in range(len(branches) - ties, len(branches)):
        branches[index] = replace(branches[index], closed=False)
    generators = [(0, 400.0, 10.0), (3, 60.0, rng.uniform(15, 30))]
    generators += [(bus, rng.uniform(30, 90), rng.uniform(40, 90)) for bus in (1, 2, 4, 5)]
    return Case([0.0, *rng.uniform(15, 70, 5)], generators, branches)


def is_connected(case, closed):
    adjacency = np.zeros((len(case.demand),) * 2)
    for index in closed:
        adjacency[case.branches[index].start, case.branches[index].end] = 1
    return connected_components(adjacency, directed=False)[0] == 1


def outages_of(case):
    """Every branch that is no bridge as the grid stands."""
    return [index for index in range(len(case.branches)) if is_connected(case, case.closed - {index})]


def cost_of(case, closed, outages=(), rating=1.0, reclose=None, relaxed=None):
    """inf if infeasible. `relaxed` is (outage, branch, MW): more room for that one pair."""
    states = [None, *(outage for outage in outages if outage in closed)]
    if not all(is_connected(case, closed - {outage}) for outage in states):
        return math.inf
    buses, units = len(case.demand), len(case.generators)
    width = units + buses * len(states)
    balances, demands, rows, room = [], [], [], []
    for position, outage in enumerate(states):
        balance, demand = np.zeros((buses, width)), np.array(case.demand)
        balance[[bus for bus, _, _ in case.generators], range(units)] = 1
        for index, branch in enumerate(case.branches):
            across = np.zeros(width)
            across[units + buses * position + np.array([branch.start, branch.end])] = 1, -1
            shift, susceptance = math.radians(branch.shift), KV**2 / branch.ohm
            if index in closed and index != outage:
                for bus, sign in ((branch.start, 1), (branch.end, -1)):
                    balance[bus] -= sign * susceptance * across
                    demand[bus] -= sign * susceptance * shift
                factor = rating.get(index, 1.0) if isinstance(rating, dict) else rating
                limit = branch.limit * (1 if outage is None else factor)
                limit += relaxed[2] if relaxed and relaxed[:2] == (outage, index) else 0
                rows += [susceptance * across, -susceptance * across]
                room += [limit + susceptance * shift, limit - susceptance * shift]
            elif outage is None and reclose is not None:
                rows += [across, -across]
                room += [reclose + shift, reclose - shift]
        balances.append(balance)
        demands.append(demand)
    costs = np.zeros(width)
    costs[:units] = [cost for _, _, cost in case.generators]
    bounds = [(0, most) for _, most, _ in case.generators] + [(None, None)] * (width - units)
    answer = linprog(costs, np.array(rows), room, np.vstack(balances), np.concatenate(demands), bounds)
    assert answer.status in (0, 2), answer.message
    return answer.fun if answer.status == 0 else math.inf


def all_costs(case, most_actions, **conditions):
    """By the set of branches switched."""
    return {
        frozenset(acted): cost_of(case, case.closed ^ set(acted), **conditions)
        for count in range(most_actions + 1)
        for acted in itertools.combinations(range(len(case.branches)), count)
    }


@functools.cache
def _empty_net():
    return pytest.importorskip("pandapower").create_empty_network()


class Pandapower:
    def __init__(self):
        self.module = pytest.importorskip("pandapower")

    def element(self, case, index):
        return ("trafo" if case.branches[index].shift else "line", index)

    def build(self, case):
        pp, net = self.module, copy.deepcopy(_empty_net())
        count = len(case.demand)
        pp.create_buses(net, count, KV, min_vm_pu=case.least_voltage, max_vm_pu=2.0)
        pp.create_loads(net, range(count), case.demand, [case.reactive.get(bus, 0.0) for bus in range(count)])
        for position, (bus, most, cost) in enumerate(case.generators):
            if position:
                unit = pp.create_sgen(net, bus, 0.0, min_p_mw=0.0, max_p_mw=most, controllable=True)
            else:
                unit = pp.create_ext_grid(net, bus, min_p_mw=0.0, max_p_mw=most)
            pp.create_poly_cost(net, unit, "sgen" if position else "ext_grid", cost)
        for index, branch in enumerate(case.branches):
            common = {"index": index, "in_service": branch.closed, "max_loading_percent": 100.0}
            ends, ohm = (net, branch.start, branch.end), branch.ohm
            if branch.shift:
                percent = 100 * ohm * branch.limit / KV**2
                pp.create_transformer_from_parameters(
                    *ends, branch.limit, KV, KV, 0.0, percent, 0.0, 0.0, branch.shift, **common
                )
            else:
                current = branch.limit / KV / math.sqrt(3)
                pp.create_line_from_parameters(*ends, 1.0, case.resistance * ohm, ohm, 0.0, current, **common)
        return net

    def flows(self, case, net, lost=None):
        """(K,) MW from the host's linear power flow."""
        elements = [self.element(case, index) for index in range(len(case.branches))]
        net = copy.deepcopy(net)
        if lost is not None:
            net[elements[lost][0]].at[lost, "in_service"] = False
        self.module.rundcpp(net, numba=False)
        columns = {"line": "p_from_mw", "trafo": "p_hv_mw"}
        return np.array([net[f"res_{table}"].at[label, columns[table]] for table, label in elements])

    def ac(self, case, net):
        """Bus voltages, line loadings in percent, and line losses in MW."""
        self.module.runpp(net, numba=False)
        return (
            net.res_bus.vm_pu.to_numpy(),
            np.nan_to_num(net.res_line.loading_percent.to_numpy()),
            net.res_line.pl_mw.to_numpy(),
        )


class Pypsa:
    def __init__(self):
        self.module = pytest.importorskip("pypsa")

    def element(self, case, index):
        return ("Transformer" if case.branches[index].shift else "Line", str(index))

    def build(self, case):
        net, buses = self.module.Network(), [str(bus) for bus in range(len(case.demand))]
        net.add("Bus", buses, v_nom=KV, v_mag_pu_min=case.least_voltage)
        reactive = [case.reactive.get(bus, 0.0) for bus in range(len(buses))]
        net.add("Load", buses, bus=buses, p_set=list(case.demand), q_set=reactive)
        at, most, cost = map(list, zip(*case.generators, strict=True))
        names = [f"g{position}" for position in range(len(at))]
        net.add("Generator", names, bus=[str(bus) for bus in at], p_nom=most, marginal_cost=cost)
        for component in ("Line", "Transformer"):
            chosen = {
                str(index): branch
                for index, branch in enumerate(case.branches)
                if self.element(case, index)[0] == component
            }
            rows = list(chosen.values())
            x = np.array([row.ohm * (row.limit / KV**2 if row.shift else 1) for row in rows])
            if rows:
                net.add(
                    component,
                    list(chosen),
                    bus0=[str(row.start) for row in rows],
                    bus1=[str(row.end) for row in rows],
                    x=x,
                    r=case.resistance * x,
                    s_nom=[row.limit for row in rows],
                    active=[row.closed for row in rows],
                    **({"phase_shift": [row.shift for row in rows]} if component == "Transformer" else {}),
                )
        return net

    def flows(self, case, net, lost=None):
        """(K,) MW from the host's linear power flow."""
        elements = [self.element(case, index) for index in range(len(case.branches))]
        was_active = [net.c[table].static.at[name, "active"] for table, name in elements]
        if lost is not None:
            net.c[elements[lost][0]].static.at[str(lost), "active"] = False
        net.lpf()
        flows = [
            net.c[table].dynamic["p0"][name].iloc[0] if net.c[table].static.at[name, "active"] else 0.0
            for table, name in elements
        ]
        if lost is not None:
            net.c[elements[lost][0]].static.at[str(lost), "active"] = was_active[lost]
        return np.array(flows)

    def ac(self, case, net):
        """Bus voltages, line loadings in percent, and line losses in MW."""
        assert net.pf().converged.all().all()
        p0, q0, p1, q1 = (
            (net.lines_t[name].iloc[0] * net.lines.active).fillna(0).to_numpy()
            for name in ("p0", "q0", "p1", "q1")
        )
        loading = 100 * np.maximum(np.hypot(p0, q0), np.hypot(p1, q1)) / net.lines.s_nom.to_numpy()
        return net.buses_t.v_mag_pu.iloc[0].to_numpy(), loading, p0 + p1


def acted(result):
    return frozenset(int(label) for _, label in result.opened + result.closed)
