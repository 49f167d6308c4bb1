"""Optimal switching the slow and plain way, sharing no code with the package."""

import copy
import functools
import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

KV = 100.0
HOSTS = ("pandapower", "pypsa")


@dataclass(frozen=True)
class Branch:
    """Carries ``susceptance * (angle[start] - angle[end] - shift)``; a transformer if it has a shift."""

    start: int
    end: int
    susceptance: float = 1000.0  # MW/rad
    limit: float = math.inf  # MW
    shift: float = 0.0  # degrees


@dataclass(frozen=True)
class Generator:
    bus: int
    blocks: tuple  # (MW, price), the cheapest first
    quadratic: float = 0.0  # only with one block
    minimum: float = 0.0


@dataclass(frozen=True)
class Case:
    demand: tuple  # MW by bus
    branches: tuple
    generators: tuple

    def with_branch(self, index, **changes):
        branches = list(self.branches)
        branches[index] = replace(branches[index], **changes)
        return replace(self, branches=tuple(branches))

    def with_more_demand(self, bus, mw):
        return replace(self, demand=tuple(d + mw * (at == bus) for at, d in enumerate(self.demand)))

    def islands(self, opened=()):
        """For each bus, the lowest bus of its island."""
        island = list(range(len(self.demand)))
        for index, branch in enumerate(self.branches):
            low, high = sorted((island[branch.start], island[branch.end]))
            if index not in opened and low != high:
                island = [low if member == high else member for member in island]
        return island

    def topologies(self, max_open=None, exact_open=None, switchable=None):
        """Every set of branches that can be open without cutting off a bus."""
        switchable = range(len(self.branches)) if switchable is None else switchable
        whole = self.islands()
        loops = len(self.branches) - len(self.demand) + len(set(whole))
        sizes = range(min(loops, loops if max_open is None else max_open) + 1)
        for size in sizes if exact_open is None else [exact_open]:
            for opened in itertools.combinations(switchable, size):
                if self.islands(opened) == whole:
                    yield opened

    def power_flow(self, injection, opened=()):
        """Flows and angles; the lowest bus of each island takes up its imbalance."""
        incidence = np.zeros((len(self.branches), len(self.demand)))
        for row, branch in zip(incidence, self.branches, strict=True):
            row[branch.start] += 1
            row[branch.end] -= 1
        b = np.array([br.susceptance * (k not in opened) for k, br in enumerate(self.branches)])
        shift = np.radians([branch.shift for branch in self.branches])
        free = [bus for bus, lowest in enumerate(self.islands(opened)) if bus != lowest]
        matrix, angle = incidence.T @ (b[:, None] * incidence), np.zeros(len(self.demand))
        angle[free] = np.linalg.solve(
            matrix[np.ix_(free, free)], (injection + incidence.T @ (b * shift))[free]
        )
        return b * (incidence @ angle - shift), angle


@dataclass(frozen=True)
class Rule:
    """``sum of coefficient * quantity <= upper``, with coefficients by branch or bus."""

    upper: float
    status: dict = field(default_factory=dict)
    flow: dict = field(default_factory=dict)
    angle: dict = field(default_factory=dict)


class Opf:
    """The DC OPF in the columns: blocks of generation, estimates of their squares, flows, angles."""

    def __init__(self, case, angle_limit=None, angle_diff_limit=None, rules=()):
        self.case, self.rules, self.angle_diff_limit = case, rules, angle_diff_limit
        blocks = [
            (unit.bus, unit.minimum * (place == 0), mw, price, unit.quadratic)
            for unit in case.generators
            for place, (mw, price) in enumerate(unit.blocks)
        ]
        bus, least, most, price, self.square = np.array(blocks, dtype=float).T
        sizes = [len(blocks), len(blocks), len(case.branches), len(case.demand)]
        self.power, self.estimate, self.flow, self.angle = np.split(
            np.arange(sum(sizes)), np.cumsum(sizes)[:-1]
        )
        self.unit = np.eye(sum(sizes))
        limit = np.array([branch.limit for branch in case.branches])
        box = np.full(len(case.demand), angle_limit or math.inf)
        if angle_limit is None:
            box[case.islands()] = 0.0
        self.lower = np.r_[least, 0 * least, -limit, -box]
        self.upper = np.r_[most, np.full(len(most), math.inf), limit, box]
        self.price = np.r_[price, np.ones(len(price)), np.zeros(len(limit) + len(box))]
        self.balance = np.zeros((len(case.demand), sum(sizes)))
        self.balance[bus.astype(int), self.power] = 1.0
        for column, branch in zip(self.flow, case.branches, strict=True):
            self.balance[branch.start, column] -= 1.0
            self.balance[branch.end, column] += 1.0

    def across(self, index):
        branch = self.case.branches[index]
        return self.unit[self.angle[branch.start]] - self.unit[self.angle[branch.end]]

    def _rows(self, opened):
        rows = list(zip(self.balance, self.case.demand, self.case.demand, strict=True))
        for index, branch in enumerate(self.case.branches):
            flow = self.unit[self.flow[index]]
            if index in opened:
                rows.append((flow, 0.0, 0.0))
                continue
            pushed = -branch.susceptance * math.radians(branch.shift)
            rows.append((flow - branch.susceptance * self.across(index), pushed, pushed))
            if self.angle_diff_limit:
                rows.append((self.across(index), -self.angle_diff_limit, self.angle_diff_limit))
        for rule in self.rules:
            row = np.zeros(len(self.unit))
            row[self.flow[list(rule.flow)]] = list(rule.flow.values())
            row[self.angle[list(rule.angle)]] = list(rule.angle.values())
            closed = sum(factor for index, factor in rule.status.items() if index not in opened)
            rows.append((row, -math.inf, rule.upper - closed))
        return rows

    def _minimise(self, objective, rows):
        matrix, lower, upper = map(np.array, zip(*rows, strict=True))
        problem = {
            "constraints": LinearConstraint(matrix, lower, upper),
            "bounds": Bounds(self.lower, self.upper),
        }
        for presolve in (False, True):
            answer = milp(objective, options={"presolve": presolve}, **problem)
            if answer.status in (0, 2):  # optimal or infeasible
                return answer.x
        raise AssertionError(answer.message)

    def solve(self, opened=(), cutoff=math.inf):
        """The cost and the columns; inf and None if infeasible or dearer than `cutoff`."""
        rows = self._rows(opened)
        for _ in range(100):
            x = self._minimise(self.price, rows)
            if x is None or self.price @ x > cutoff:
                return math.inf, None
            power = x[self.power]
            missing = self.square * power**2 - x[self.estimate]
            if missing.max() < 3e-7:
                return self.price @ x + missing.sum(), x
            for block in np.flatnonzero(self.square):
                slope = 2 * self.square[block] * power[block]
                tangent = self.unit[self.estimate[block]] - slope * self.unit[self.power[block]]
                rows.append((tangent, -slope * power[block] / 2, math.inf))
        raise AssertionError("the tangents do not converge")

    def cost(self, opened=()):
        return self.solve(opened)[0]

    def extremes(self, quantity, opened):
        """The least and the most of a linear quantity over the feasible dispatches."""
        rows = self._rows(opened)
        return [quantity @ self._minimise(sign * quantity, rows) for sign in (1, -1)]

    def best(self, switching_cost=0.0, **allowed):
        """The least cost plus charges, by enumeration, and its open branches."""
        least, choice = math.inf, None
        for opened in self.case.topologies(**allowed):
            charge = switching_cost * len(opened)
            if (total := self.solve(opened, least - charge)[0] + charge) < least - 1e-7:
                least, choice = total, opened
        return least, choice


FEATURES = ("unrated", "negative", "negative_unrated", "parallel", "chain", "shift", "vector_group")
FEATURES += ("lone_150", "islands", "quadratic", "piecewise", "tight")


def random_case(seed, features=None, buses=5, loops=4):
    """A congested mesh. Some topology is feasible; with "tight" or "lone_150" seldom the unswitched one."""
    random = np.random.default_rng(seed)
    if features is None:
        features = [name for name in FEATURES if random.random() < 0.3]

    def between(start, end):
        return Branch(int(start), int(end), float(random.uniform(400, 2500)))

    branches = [between(random.integers(bus), bus) for bus in range(1, buses)]
    branches += [between(*random.choice(buses, 2, replace=False)) for _ in range(loops)]
    demand = [float(random.uniform(20, 100) * (bus == 1 or random.random() < 0.7)) for bus in range(buses)]
    if "parallel" in features:
        branches[-1] = branches[random.integers(len(branches) - 1)]
    if "chain" in features:
        cut = int(random.integers(len(branches)))
        branches.append(between(len(demand), branches[cut].end))
        branches[cut] = replace(branches[cut], end=len(demand))
        demand.append(0.0)
    negative = []
    if {"negative", "negative_unrated"} & set(features):
        negative = random.choice(len(branches), random.integers(1, 3), replace=False).tolist()
    positive = [index for index in range(len(branches)) if index not in negative]
    shifts = np.zeros(len(branches))
    if "shift" in features:
        shifts[random.choice(positive, 2, replace=False)] = random.uniform(-4, 4, 2)
    if "vector_group" in features:
        side = random.random(len(demand)) < 0.4
        for index in negative:
            side[[branches[index].start, branches[index].end]] = False
        shifts += [150.0 * (int(side[branch.start]) - int(side[branch.end])) for branch in branches]
    for index in negative:
        branches[index] = replace(branches[index], susceptance=-float(random.choice([300, 4e3, 3e4])))
    branches = [replace(branch, shift=float(shift)) for branch, shift in zip(branches, shifts, strict=True)]

    def generator(bus, mw, price):
        if "quadratic" in features and random.random() < 0.7:
            return Generator(int(bus), ((mw, price),), float(random.uniform(0.01, 0.1)))
        if "piecewise" in features and random.random() < 0.7:
            return Generator(int(bus), ((0.2 * mw, price), (0.3 * mw, price + 7), (0.5 * mw, price + 19)))
        return Generator(int(bus), ((mw, price),))

    total = sum(demand)
    generators = [generator(0, 1.2 * total, float(random.uniform(5, 15)))]
    generators += [
        generator(bus, float(total * random.uniform(0.5, 0.9)), float(random.uniform(20, 80)))
        for bus in random.choice(np.arange(1, buses), 2, replace=False)
    ]

    # The ratings fit one dispatch of one topology.
    case = Case(tuple(demand), tuple(branches), tuple(generators))
    opened = ()
    if {"tight", "lone_150"} & set(features):
        choices = list(case.topologies(exact_open=2))
        opened = choices[random.integers(len(choices))]
    injection = -np.array(demand)
    for unit, share in zip(generators, (0.3, 0.35, 0.35), strict=True):
        injection[unit.bus] += share * total
    flow = np.abs(case.power_flow(injection, opened)[0])
    limits = flow * random.uniform(1.0, 1.1 if "tight" in features else 2.2, len(flow)) + 2.0
    if "tight" not in features:
        limits += 60.0 * (random.random(len(flow)) < 0.5)
    if "unrated" in features:
        limits[random.choice(positive, 3, replace=False)] = math.inf
    if "negative_unrated" in features:
        limits[negative] = math.inf
    rating = dict(zip(branches, limits.tolist(), strict=True))
    branches = [
        replace(branch, limit=rating[branch] if not opened else limit)
        for branch, limit in zip(branches, limits.tolist(), strict=True)
    ]
    if "lone_150" in features and opened[0] in positive:
        branches[opened[0]] = replace(branches[opened[0]], shift=150.0)
    if "islands" in features:
        first = len(demand)
        demand += [0.0, 50.0]
        branches += [Branch(first, first + 1, 2000.0, 20.0), Branch(first + 1, first, 500.0, 45.0)]
        generators += [generator(first, 80.0, 11.0), generator(first + 1, 80.0, 42.0)]
    return Case(tuple(demand), tuple(branches), tuple(generators))


def label(host, case, index):
    is_transformer = bool(case.branches[index].shift)
    if host == "pandapower":
        return "trafo" if is_transformer else "line", index
    return "Transformer" if is_transformer else "Line", str(index)


def indices(branches):
    """From a result's (table, label) pairs."""
    return tuple(sorted(int(name) for _, name in branches))


def build(host, case):
    return {"pandapower": _pandapower_net, "pypsa": _pypsa_network}[host](case)


@functools.cache
def _empty_net():
    return pytest.importorskip("pandapower").create_empty_network(sn_mva=100)


def _columns(case, transformers):
    rows = [
        (index, branch.start, branch.end, branch.susceptance, branch.limit, branch.shift)
        for index, branch in enumerate(case.branches)
        if bool(branch.shift) == transformers
    ]
    columns = np.array(rows, dtype=float).reshape(-1, 6).T
    return *columns[:3].astype(int), *columns[3:]


def _pandapower_net(case):
    pp = pytest.importorskip("pandapower")
    net = copy.deepcopy(_empty_net())
    pp.create_buses(net, len(case.demand), KV)
    pp.create_loads(net, range(len(case.demand)), case.demand, controllable=False)
    index, start, end, b, limit, _ = _columns(case, transformers=False)
    if len(index):
        amperes = np.where(np.isinf(limit), np.nan, limit) / KV / math.sqrt(3)
        pp.create_lines_from_parameters(
            net, start, end, 1.0, 0.0, KV**2 / b, 0.0, amperes, max_loading_percent=100.0, index=index
        )
    index, start, end, b, limit, shift = _columns(case, transformers=True)
    if len(index):
        loading = np.where(np.isinf(limit), np.nan, limit)
        pp.create_transformers_from_parameters(
            net,
            start,
            end,
            100.0,
            KV,
            KV,
            0.0,
            1e4 / b,
            0.0,
            0.0,
            shift,
            max_loading_percent=loading,
            index=index,
        )
    island, supplied = case.islands(), set()
    for unit in case.generators:
        ends = np.cumsum([0.0, *(mw for mw, _ in unit.blocks)]).tolist()
        limits = {"min_p_mw": unit.minimum, "max_p_mw": ends[-1]}
        if island[unit.bus] in supplied:
            element = pp.create_gen(net, unit.bus, 0.0, controllable=True, **limits), "gen"
        else:
            element = pp.create_ext_grid(net, unit.bus, **limits), "ext_grid"
        supplied.add(island[unit.bus])
        if len(unit.blocks) == 1:
            pp.create_poly_cost(net, *element, unit.blocks[0][1], cp2_eur_per_mw2=unit.quadratic)
        else:
            points = [[ends[i], ends[i + 1], price] for i, (_, price) in enumerate(unit.blocks)]
            pp.create_pwl_cost(net, *element, points)
    return net


def _pypsa_network(case):
    net = pytest.importorskip("pypsa").Network()
    buses = np.arange(len(case.demand)).astype(str)
    net.add("Carrier", "AC")
    net.add("Bus", buses, v_nom=KV)
    net.add("Load", buses, bus=buses, p_set=np.array(case.demand, dtype=float))
    index, start, end, b, limit, _ = _columns(case, transformers=False)
    if len(index):
        net.add("Line", index.astype(str), bus0=buses[start], bus1=buses[end], x=KV**2 / b, s_nom=limit)
    index, start, end, b, limit, shift = _columns(case, transformers=True)
    if len(index):
        data = {"x": 100 / b, "s_nom": 100.0, "s_max_pu": limit / 100, "phase_shift": shift}
        net.add("Transformer", index.astype(str), bus0=buses[start], bus1=buses[end], **data)
    blocks = [
        (unit.bus, mw, price, unit.quadratic, unit.minimum / mw if place == 0 and unit.minimum else 0.0)
        for unit in case.generators
        for place, (mw, price) in enumerate(unit.blocks)
    ]
    bus, mw, price, quadratic, least = np.array(blocks, dtype=float).T
    data = {"p_nom": mw, "marginal_cost": price, "marginal_cost_quadratic": quadratic, "p_min_pu": least}
    net.add("Generator", [f"g{i}" for i in range(len(bus))], bus=buses[bus.astype(int)], **data)
    return net


TRIANGLE = Case(
    demand=(0.0, 0.0, 100.0),
    branches=(Branch(0, 2, limit=40.0), Branch(0, 1, limit=150.0), Branch(1, 2, limit=150.0)),
    generators=(Generator(0, ((500.0, 10.0),)), Generator(2, ((200.0, 50.0),))),
)
"""Branch 0 takes two thirds of the transfer: closed it costs 60 * 10 + 40 * 50 = 2600, open 1000."""
