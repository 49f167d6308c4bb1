"""Small grids with set-points, and their overload, redispatch and priced cost the slow and plain way.

Nothing here imports the package. A contingency is a power flow of its own, on what is left of the grid.
"""

import copy
import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

KV = 100.0
HOSTS = ("pandapower", "pypsa")
BOTH = ("pandapower", pytest.param("pypsa", marks=pytest.mark.slow))  # a PyPSA model takes a second to build


def close_to(value):
    return pytest.approx(value, rel=1e-6, abs=1e-5)


@dataclass(frozen=True)
class Branch:
    start: int
    end: int
    ohm: float  # 0 for a coupler
    limit: float
    shift: float = 0.0  # degrees; a branch with a shift is a transformer
    winding: str = ""  # of the one three-winding transformer, whose star point is the last bus
    closed: bool = True
    circuits: int = 1  # `ohm` and `limit` are those of all together


@dataclass(frozen=True)
class Unit:
    """Injects p at `bus`. A link draws p there, and delivers `kept` of it at `to`."""

    kind: str  # "gen", "load", "storage" or "link"
    bus: int
    set_point: tuple  # by snapshot; negative for a load
    lower: float = 0.0
    upper: float = 0.0
    cost: float = 0.0
    up: float = math.nan
    down: float = math.nan
    slack_weight: float = 0.0
    to: int = -1
    kept: float = 1.0

    @property
    def ports(self):
        return {self.bus: -1.0, self.to: self.kept} if self.kind == "link" else {self.bus: 1.0}


@dataclass(frozen=True)
class Case:
    """Unit 0 is the slack. Elements are ("branch", i), ("unit", i), ("bus", i) and ("trafo3w", 0)."""

    buses: int
    branches: tuple
    units: tuple
    weights: tuple = (1.0,)
    unscheduled: tuple = (0.0,)  # MW of load that the slack's set-point leaves out

    def with_unit(self, index, **changes):
        return replace(self, units=_changed(self.units, index, changes))

    def with_branch(self, index, **changes):
        return replace(self, branches=_changed(self.branches, index, changes))

    def where(self, kind):
        return [index for index, unit in enumerate(self.units) if unit.kind == kind]

    @property
    def windings(self):
        return {index for index, branch in enumerate(self.branches) if branch.winding}

    def closed(self, switched=()):
        return {index for index, branch in enumerate(self.branches) if branch.closed} ^ set(switched)

    def parts(self, closed):
        """For each bus, the lowest bus that it is connected to."""
        part = list(range(self.buses))
        for index in closed:
            low, high = sorted((part[self.branches[index].start], part[self.branches[index].end]))
            part = [low if member == high else member for member in part]
        return part

    def bridges(self, closed):
        return {index for index in closed if self.parts(closed - {index}) != self.parts(closed)}

    def n_1(self):
        single = sorted(set(range(len(self.branches))) - self.bridges(self.closed()) - self.windings)
        return [(("branch", index),) for index in single] + [(("trafo3w", 0),)] * bool(self.windings)

    def every_outage(self):
        """As ``"n-1"`` has them."""
        branches = [(index, branch) for index, branch in enumerate(self.branches) if not branch.winding]
        single = [(("circuit" if branch.circuits > 1 else "branch", index),) for index, branch in branches]
        return (*single, *[(("trafo3w", 0),)] * bool(self.windings))

    def kept(self, lost):
        """(branches,) the share of its circuits that each keeps."""
        return np.array([1 - (("circuit", i) in lost) / one.circuits for i, one in enumerate(self.branches)])

    def left(self, switched, lost):
        """The branches, buses and units that are still in use after the loss."""
        closed = self.closed(switched) - (self.windings if ("trafo3w", 0) in lost else set())
        closed = {
            index
            for index in closed
            if not {("branch", index), ("bus", self.branches[index].start), ("bus", self.branches[index].end)}
            & set(lost)
        }
        part = self.parts(closed)
        left = [i for i in self.where("gen") if not {("unit", i), ("bus", self.units[i].bus)} & set(lost)]
        main = max((part[self.units[i].bus] for i in left), key=part.count)
        live = {bus for bus, label in enumerate(part) if label == main}
        units = [
            i for i, unit in enumerate(self.units) if ("unit", i) not in lost and set(unit.ports) <= live
        ]
        return {index for index in closed if self.branches[index].start in live}, live, units

    def flows(self, switched=(), lost=()):
        """(branches, units + 1): the flows are this times (p, 1)."""
        closed, live, units = self.left(switched, lost)
        injection = np.zeros((self.buses, len(self.units) + 1))
        for index in units:
            for bus, gain in self.units[index].ports.items():
                injection[bus, index] = gain
        share = np.zeros(self.buses)
        for index in units:
            share[self.units[index].bus] += self.units[index].slack_weight
        if not share.any():
            share[self.units[units[0]].bus] = 1.0
        injection -= np.outer(share / share.sum(), injection.sum(axis=0))
        count = len(self.branches)
        matrix, right = np.eye(count + self.buses), np.zeros((count + self.buses, injection.shape[1]))
        balanced = sorted(live)[1:]
        matrix[count + np.array(balanced, dtype=int)] = 0.0
        right[count + np.array(balanced, dtype=int)] = injection[balanced]
        for index in closed:
            branch = self.branches[index]
            ohm = branch.ohm / self.kept(lost)[index]
            matrix[index, [index, count + branch.start, count + branch.end]] = ohm / KV**2, -1, 1
            right[index, -1] = -math.radians(branch.shift)
            for bus, sign in ((branch.start, 1), (branch.end, -1)):
                if bus in balanced:
                    matrix[count + bus, index] = sign
        return np.linalg.solve(matrix, right)[:count]

    def set_points(self):
        """(snapshots, units), with the slack's that balances them."""
        p = np.array([unit.set_point for unit in self.units]).T
        p[:, 0] -= p @ [sum(unit.ports.values()) for unit in self.units] + self.unscheduled
        return p

    @property
    def limits(self):
        return np.array([branch.limit for branch in self.branches])


def _changed(items, index, changes):
    return tuple(replace(item, **changes) if at == index else item for at, item in enumerate(items))


@dataclass(frozen=True)
class Question:
    case: Case
    objective: str = "cost"
    contingencies: tuple = ()  # of tuples of the elements that are lost together
    rating: float = 1.0
    price: float | None = None
    new_bridges: bool = True

    def allows(self, switched):
        case = self.case
        if not self.new_bridges and case.bridges(case.closed(switched)) - case.bridges(case.closed()):
            return False
        return all(
            case.left(switched, lost)[1] >= case.left((), lost)[1] for lost in ((), *self.contingencies)
        )

    def _states(self, switched):
        limits = self.case.limits
        return [(self.case.flows(switched), limits)] + [
            (self.case.flows(switched, lost), limits * self.rating * self.case.kept(lost))
            for lost in self.contingencies
        ]

    def overloads(self, switched, p):
        """(snapshots, branches) MW at the (snapshots, units) dispatch."""
        p = np.column_stack([p, np.ones(len(p))])
        return np.max([np.abs(p @ flows.T) - limits for flows, limits in self._states(switched)], 0).clip(0)

    def value(self, switched=()):
        """inf where no dispatch is feasible."""
        case = self.case
        if self.objective == "overload":
            return float(np.array(case.weights) @ self.overloads(switched, case.set_points()).sum(axis=1))
        states = self._states(switched)
        return sum(w * self._least(states, p) for w, p in zip(case.weights, case.set_points(), strict=True))

    def _least(self, states, set_point):
        """Over p, up, down and each branch's overload."""
        units, rated = self.case.units, np.isfinite(self.case.limits)
        count, slack = len(units), -np.eye(len(rated))[rated]
        rows, room = [], []
        for (flows, limits), sign in itertools.product(states, (1, -1)):
            rows.append(np.hstack([sign * flows[rated, :-1], np.zeros((len(slack), 2 * count)), slack]))
            room.append((limits - sign * flows[:, -1])[rated])
        moved = np.hstack([np.eye(count), -np.eye(count), np.eye(count), np.zeros((count, len(rated)))])
        balance = np.pad([sum(unit.ports.values()) for unit in units], (0, 2 * count + len(rated)))
        bounds = [
            (p, p) if u.kind == "load" else (u.lower, u.upper) for u, p in zip(units, set_point, strict=True)
        ]
        prices = np.array([unit.up for unit in units] + [unit.down for unit in units])
        costs = [unit.cost for unit in units] + [0.0] * len(prices)
        if self.objective == "cost" or np.isnan(prices).all():
            prices = np.ones(len(prices))
        if self.objective == "redispatch":
            costs = [0.0] * count + np.nan_to_num(prices).tolist()
        bounds += [(0, 0 if math.isnan(price) else None) for price in prices]
        bounds += [(0, None if self.price else 0)] * len(rated)
        costs += [self.price or 0.0] * len(rated)
        equations = np.vstack([moved, balance]), np.append(set_point, 0.0)
        answer = linprog(costs, np.vstack(rows), np.concatenate(room), *equations, bounds)
        assert answer.status in (0, 2), answer.message
        return answer.fun if answer.status == 0 else math.inf

    def values(self, budget):
        """By the allowed sets of branches to switch."""
        free = sorted(set(range(len(self.case.branches))) - self.case.windings)
        sets = (own for size in range(budget + 1) for own in itertools.combinations(free, size))
        return {own: value for own in sets if (value := _value_if_allowed(self, own)) is not None}

    def best(self, budget):
        return min(self.values(budget).values())

    def options(self, host):
        named = [[element(host, self.case, item) for item in lost] for lost in self.contingencies]
        listed = [lost[0] if len(lost) == 1 else lost for lost in named] or None
        ties = sorted(set(range(len(self.case.branches))) - self.case.closed())
        return {
            "objective": self.objective,
            "contingencies": "n-1" if self.contingencies == self.case.every_outage() else listed,
            "emergency_rating": self.rating if named else 1.0,
            "overload_cost": self.price,
            "new_bridges": self.new_bridges,
            "allow_new_overloads": True,
            "threads": 1,
        } | ({"closable": [element(host, self.case, ("branch", tie)) for tie in ties]} if ties else {})


@functools.cache
def _value_if_allowed(question, switched):
    return question.value(switched) if question.allows(switched) else None


def random_case(seed, features=(), snapshots=1):
    """A ring of five with four chords and a spur to bus 5, three of them too weak for the set-points."""
    random = np.random.default_rng(seed)

    def series(low, high):
        return tuple(random.uniform(low, high, snapshots).tolist())

    def prices():
        return {"up": random.uniform(20, 60), "down": random.uniform(-15, 10)} if "prices" in features else {}

    ends = [(bus, (bus + 1) % 5) for bus in range(5)] + [(2, 5)]
    ends += [tuple(random.choice(5, 2, replace=False).tolist()) for _ in range(4)]
    branches, buses = [Branch(*pair, random.uniform(4, 30), math.inf) for pair in ends], 6
    if "shift" in features:
        branches[6] = replace(branches[6], shift=random.uniform(-3, 3))
    if "coupler" in features:
        branches[3] = replace(branches[3], ohm=0.0)
    if "tie" in features:
        branches[9] = replace(branches[9], closed=False)
    units = [Unit("gen", 0, series(0, 0), -300.0, 500.0, 10.0, **prices())]
    units += [
        Unit("gen", bus, series(5, 30), 0.0, random.uniform(60, 120), random.uniform(20, 80), **prices())
        for bus in (1, 3, 4, 5)
    ]
    if "weights" in features:
        units[:3] = [replace(unit, slack_weight=random.uniform(0.5, 3)) for unit in units[:3]]
    units.append(Unit("link", 1, series(5, 25), 0.0, 40.0, to=4, kept=0.95, **prices()))
    units.append(Unit("storage", 2, series(-10, 10), -12.0, 12.0, **prices()))
    units += [Unit("load", bus, series(-75, -25)) for bus in range(1, 6)]
    if "trafo3w" in features:  # the tertiary alone feeds bus 6
        ends, buses = {"hv": (0, 7), "mv": (7, 3), "lv": (7, 6)}, 8
        branches += [Branch(*pair, random.uniform(4, 12), 45.0, winding=name) for name, pair in ends.items()]
        units.append(Unit("load", 6, series(-20, -10)))
    case = Case(buses, tuple(branches), tuple(units), tuple(random.uniform(0.5, 4, snapshots).tolist()))
    flow = np.abs(case.flows() @ np.append(case.set_points()[0], 1.0))
    weak = random.choice([0, 2, 3, 4, 6, 7, 8, 9], 3, replace=False)
    for index in range(10):
        limit = flow[index] * (0.4 if index in weak else 1.5) + random.uniform(1, 4 if index in weak else 70)
        case = case.with_branch(index, limit=math.inf if index == 1 else limit)
    return case if snapshots > 1 else replace(case, weights=(1.0,))


_PANDAPOWER = {"gen": "gen", "load": "load", "storage": "storage", "link": "dcline"}
_PYPSA = {"gen": "Generator", "load": "Load", "storage": "StorageUnit", "link": "Link"}


def element(host, case, item):
    """The host's name for it."""
    kind, index = item
    if kind in ("branch", "circuit"):
        branch = case.branches[index]
        if branch.winding:
            return f"trafo3w_{branch.winding}", 0
        kind = (("line", "trafo") if host == "pandapower" else ("Line", "Transformer"))[bool(branch.shift)]
    elif kind == "unit" and host == "pandapower":
        kind = _PANDAPOWER[case.units[index].kind] if index else "ext_grid"
    elif kind == "unit":
        kind = _PYPSA[case.units[index].kind]
    return (kind, index) if host == "pandapower" else (kind.replace("bus", "Bus"), str(index))


def indices(branches):
    return tuple(sorted(int(label) for _, label in branches))


def by_branch(host, case, result, name):
    """(snapshots, branches) of `result.data`, in the case's order."""
    ids = ["{} {}".format(*element(host, case, ("branch", index))) for index in range(len(case.branches))]
    return result.data[name].sel(branch=ids).to_numpy()


def by_unit(host, case, result, name):
    ids = ["{} {}".format(*element(host, case, ("unit", index))) for index in range(len(case.units))]
    return result.data[name].sel(unit=ids).to_numpy()


def dispatch(host, case, result):
    """(snapshots, units) of p."""
    return by_unit(host, case, result, "power") * [unit.ports[unit.bus] for unit in case.units]


def build(host, case):
    return _pandapower_net(case) if host == "pandapower" else _pypsa_network(case)


@functools.cache
def _empty_net():
    return pytest.importorskip("pandapower").create_empty_network(sn_mva=100)


def _pandapower_net(case):
    pp, net = pytest.importorskip("pandapower"), copy.deepcopy(_empty_net())
    pp.create_buses(net, case.buses - bool(case.windings), KV)
    for index, branch in enumerate(case.branches):
        ends, state = (net, branch.start, branch.end), {"index": index, "in_service": branch.closed}
        state["max_loading_percent"] = branch.limit if math.isfinite(branch.limit) else math.nan
        if branch.shift:
            pp.create_transformer_from_parameters(
                *ends, 100, KV, KV, 0, branch.ohm, 0, 0, branch.shift, **state
            )
        elif not branch.winding:
            ohm, ka = branch.ohm * branch.circuits, 1 / math.sqrt(3) / branch.circuits
            pp.create_line_from_parameters(*ends, 1.0, 0.0, ohm, 0.0, ka, parallel=branch.circuits, **state)
    if case.windings:
        hv, mv, lv = case.branches[-3:]
        vk = hv.ohm + mv.ohm, mv.ohm + lv.ohm, hv.ohm + lv.ohm
        pp.create_transformer3w_from_parameters(
            net,
            hv.start,
            mv.end,
            lv.end,
            *[KV] * 3,
            *[100.0] * 3,
            *vk,
            *[0.0] * 5,
            max_loading_percent=hv.limit,
        )
    for index, unit in enumerate(case.units):
        (p,), limits = unit.set_point, {"min_p_mw": unit.lower, "max_p_mw": unit.upper, "index": index}
        if unit.kind == "load":
            pp.create_load(net, unit.bus, -2 * p, scaling=0.5, index=index, controllable=False)
            continue
        if index == 0:
            pp.create_ext_grid(net, unit.bus, slack_weight=unit.slack_weight, **limits)
        elif unit.kind == "gen":
            pp.create_gen(
                net, unit.bus, p / 2, scaling=2.0, controllable=True, slack_weight=unit.slack_weight, **limits
            )
        elif unit.kind == "storage":
            limits |= {"min_p_mw": -unit.upper, "max_p_mw": -unit.lower}
            pp.create_storage(net, unit.bus, -p, 1e4, controllable=True, **limits)
        else:
            loss = 100 * (1 - unit.kept)
            pp.create_dcline(net, unit.bus, unit.to, p, loss, 0.0, 1.0, 1.0, index=index, max_p_mw=unit.upper)
        table, _ = element("pandapower", case, ("unit", index))
        row = pp.create_poly_cost(net, index, table, unit.cost)
        net.poly_cost.loc[row, ["redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"]] = (
            unit.up,
            unit.down,
        )
    return net


def _pypsa_network(case):
    """With ``p_set``, which pins the units where the objective is cost: see `network`."""
    net = pytest.importorskip("pypsa").Network()
    net.set_snapshots(range(len(case.weights)))
    net.snapshot_weightings["objective"] = case.weights
    net.add("Carrier", "AC")
    net.add("Bus", np.arange(case.buses).astype(str), v_nom=KV)

    def add(table, items, **columns):
        names = [str(index) for index in items]
        values = {name: [of(item) for item in items.values()] for name, of in columns.items()}
        if "p_set" in values and names:
            values["p_set"] = pd.DataFrame(np.transpose(values["p_set"]), net.snapshots, names)
        if names:
            net.add(table, names, **values)

    ends = {"bus0": lambda b: str(b.start), "bus1": lambda b: str(b.end), "active": lambda b: b.closed}
    lines, shifters = (
        {i: b for i, b in enumerate(case.branches) if bool(b.shift) == s} for s in (False, True)
    )
    add("Line", lines, **ends, x=lambda b: b.ohm, s_nom=lambda b: b.limit, num_parallel=lambda b: b.circuits)
    add(
        "Transformer",
        shifters,
        **ends,
        x=lambda b: b.ohm * b.limit / KV**2,
        s_nom=lambda b: b.limit,
        phase_shift=lambda b: b.shift,
    )
    of = {kind: {index: case.units[index] for index in case.where(kind)} for kind in _PYPSA}
    add("Load", of["load"], bus=lambda u: str(u.bus), p_set=lambda u: np.negative(u.set_point))
    common = {
        "p_nom": lambda u: u.upper,
        "p_min_pu": lambda u: u.lower / u.upper,
        "marginal_cost": lambda u: u.cost,
        "p_set": lambda u: u.set_point,
        "redispatch_up_cost": lambda u: u.up,
        "redispatch_down_cost": lambda u: u.down,
    }
    add("Generator", of["gen"], **common, bus=lambda u: str(u.bus))
    energy = {"max_hours": lambda u: 100.0, "state_of_charge_initial": lambda u: 50 * u.upper}
    add("StorageUnit", of["storage"], **common, **energy, bus=lambda u: str(u.bus))
    ports = {"bus0": lambda u: str(u.bus), "bus1": lambda u: str(u.to), "efficiency": lambda u: u.kept}
    add("Link", of["link"], **common, **ports)
    return net


def network(host, question):
    net = build(host, question.case)
    for table in ("generators_t", "storage_units_t", "links_t") if host == "pypsa" else ():
        if question.objective == "cost":
            getattr(net, table)["p_set"] = getattr(net, table)["p_set"].iloc[:, :0]
    return net
