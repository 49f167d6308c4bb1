"""The AC OPF of one snapshot and one topology, as a list of its parts.

It keeps the units, the costs and the user's rows of the dispatch program, and replaces the flows by those of
`network.ac_grid`. A status only changes parameters and bounds. Inside, powers are in units of `Scale.power`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.formulation.ac_snapshots import Part, SplitGrid, ac_of, users_flow_bounds
from pp_switching.formulation.nlp import Blocks, Entries, Nlp, Terms
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.ac_grid import AcGrid

NONE_MONITORED: Ints = np.zeros((0, 3), dtype=int)
"""A monitored limit is a row of (side, branch, contingency)."""
RELIEF_PRICE = 1e3  # times `Scale.price`, for a hard rating that gives way after a contingency
_HOLDS = 1e-6  # MW


@dataclass(frozen=True)
class Scale:
    """Brings powers and marginal costs to the size that Ipopt's tolerances are made for."""

    power: float
    price: float

    @classmethod
    def of(cls, problem: Problem) -> "Scale":
        dispatch, program = problem.dispatch, problem.dispatch.program
        demand = np.abs(dispatch.demand[dispatch.demand != 0])
        power = 10.0 ** round(np.log10(demand.mean())) if demand.size else 100.0
        slopes = np.append(np.abs(program.cost) + program.square * power, 0.0)
        slopes[dispatch.overload] = 0.0
        return cls(power, float(np.median(slopes[slopes > 0])) if slopes.any() else program.typical_cost)


@dataclass(frozen=True, eq=False)
class Watched:
    """The limits in the program. The others enter once a solution has come near them."""

    ends: Flags  # (2, K) ratings
    angles: Flags  # (K,)

    def passes(self, other: "Watched") -> bool:
        """It has a limit that the other lacks."""
        return bool((self.ends > other.ends).any() or (self.angles > other.angles).any())

    def __or__(self, other: "Watched") -> "Watched":
        return Watched(self.ends | other.ends, self.angles | other.angles)


@dataclass(frozen=True, eq=False)
class Linearised:
    """The MW, Mvar and voltage of C ends after contingencies, as ``constant + slopes @ controls``.

    The controls are each node's MW, Mvar and voltage, and then the MW and Mvar of each port.
    """

    monitored: Ints  # (C, 3)
    slopes: Floats  # (C, 3, controls)
    constant: Floats  # (C, 3)


class AcModel:
    """`elastic` lets every balance give way, and minimises the MW and Mvar by which they do."""

    def __init__(
        self,
        split: SplitGrid,
        part: Part,
        snapshot: int,
        statuses: Flags,
        scale: Scale,
        watched: Watched,
        after: Linearised | None = None,
        elastic: bool = False,
    ) -> None:
        self.split, self.part, self.snapshot, self.problem = split, part, snapshot, split.problem
        self.ac_grid: AcGrid = split.ac_grid(snapshot, statuses)
        self.scale, self.after, self.elastic = Scale(scale.power, 1.0) if elastic else scale, after, elastic
        self.columns, self.rows, self.is_possible = Blocks(), Blocks(), True
        self._linear, self._outputs, self._limit_inputs = Entries(), Entries(), Entries()
        self._keys = split.key[self.ac_grid.first_node]
        side, branch = np.nonzero(watched.ends)
        intact = np.column_stack([side, branch, np.full(len(side), NO_OUTAGE)])
        self.monitored: Ints = intact if after is None else np.vstack([intact, after.monitored])

        self._define_voltages()
        self._define_dispatch(statuses)
        self._define_reactive_power()
        self._define_capabilities()
        self._define_balances()
        self._define_user_rows()
        self._define_angle_limits(watched.angles)
        self._define_ratings(len(intact))
        self.expansion.resize(self.expansion.shape[0], self.columns.count)
        self._define_contingencies(len(intact))
        self.is_possible &= bool(np.all(np.diff(self.columns.bounds, axis=0) >= 0))

    def _by_joint(self, ends: Floats) -> Floats:
        """(2, N) ranges to the (2, M) ranges that they have in common."""
        joined = np.tile([[-np.inf], [np.inf]], self.ac_grid.size)
        np.maximum.at(joined[0], self.ac_grid.joint, ends[0])
        np.minimum.at(joined[1], self.ac_grid.joint, ends[1])
        return joined

    def _define_voltages(self) -> None:
        """An angle and a magnitude at each joint. Where they change nothing, they are held."""
        ac_grid, dispatch = self.ac_grid, self.problem.dispatch
        angle = self._by_joint(dispatch.bounds(dispatch.angle[self.snapshot]))
        size = self._by_joint(self.split.voltage_range[:, self.snapshot])
        self.is_possible &= bool((size[0] <= size[1]).all())
        angle = np.where(ac_grid.has_branch, angle, np.clip(0.0, *angle))
        size = np.where(ac_grid.has_branch | (ac_grid.shunt != 0), size, np.clip(1.0, *size))
        self.angle = self.columns.add("angle", self._keys, *angle)
        self.voltage = self.columns.add("voltage", self._keys, *size)

    def _define_dispatch(self, statuses: Flags) -> None:
        """``value of a column of the dispatch program = held + expansion @ x``."""
        dispatch, program, power = self.problem.dispatch, self.problem.dispatch.program, self.scale.power
        overload = dispatch.overload[self.snapshot, self.monitored[:, 1]]
        free = np.union1d(self.part.columns, overload[overload >= 0])
        bounds = dispatch.bounds(free)
        if not self.problem.limits.priced:  # the rating is no bound of the user's, and holds elsewhere
            tied = np.searchsorted(free, dispatch.flow[self.snapshot, self.part.tied])
            bounds[:, tied] = users_flow_bounds(self.problem, self.snapshot)[:, self.part.tied]
        self.free, self.column_of = free, np.full(program.column_count + 1, -1)
        self.column_of[free] = self.columns.add("dispatch", free, *(bounds / power))
        self.held = np.where(program.lower == program.upper, program.lower, 0.0)
        self.held[dispatch.decisions] = self.problem.rules.decisions.values(statuses)
        self.held[free] = self.held[dispatch.angle] = 0.0
        entries = Entries()
        entries.add(free, self.column_of[free], power)
        entries.add(dispatch.angle[self.snapshot], self.angle[self.ac_grid.joint])
        self.expansion = entries.matrix(program.column_count, self.columns.count)

    def _define_reactive_power(self) -> None:
        """``Mvar of a port = offset + share * x``. Free ports of one joint act as one, each by its range."""
        ac, power = self.ac_grid.ac, self.scale.power
        least, most = ac.reactive_range[:, self.snapshot]
        free, joint = np.flatnonzero(least < most), self.ac_grid.joint[self.ac_grid.port_node]
        finite = np.isfinite(least) & np.isfinite(most)
        alone = ac.reactive_cost[1:].any(axis=0) | (np.isfinite(least) != np.isfinite(most))
        alone[ac.capability[0].astype(int)] = True
        kind = np.where(alone, -1 - np.arange(len(joint)), 2 * joint + finite)[free]
        _, first, group = np.unique(kind, return_index=True, return_inverse=True)
        lower, upper = (np.bincount(group, end[free], len(first)) for end in (least, most))
        self.port_column, self.port_share = np.full(len(joint), -1), np.zeros(len(joint))
        self.port_column[free] = self.columns.add("reactive", free[first], lower / power, upper / power)[
            group
        ]
        width = np.where(finite, most - least, 1.0)[free]
        share = width / np.bincount(group, width)[group]
        self.port_share[free], self.port_offset = share * power, np.where(finite, least, 0.0)
        self.port_offset[free] -= share * np.where(finite[free], lower[group], 0.0)

    @cached_property
    def _port_active(self) -> tuple[Ints, Floats, Floats]:
        """``MW of a port = gain * scale * x[columns] + fixed``, summed over its (2, P) columns."""
        dispatch = self.problem.dispatch
        columns = dispatch.port_columns[:, self.snapshot]
        gain = dispatch.port_gain[self.snapshot] * [[1.0], [-1.0]]
        fixed = (gain * pick(self.held, columns, 0.0)).sum(axis=0) + dispatch.port_fixed[self.snapshot]
        return self.column_of[columns], gain, fixed

    def _define_capabilities(self) -> None:
        """``a MW + b Mvar + c voltage <= d``, for capability curves and compensators."""
        ac_grid, power, (columns, gain, fixed) = self.ac_grid, self.scale.power, self._port_active
        ports, (a, b, c, d) = ac_grid.ac.capability[0].astype(int), ac_grid.ac.capability[1:]
        room = d - a * fixed[ports] - b * self.port_offset[ports]
        places = self.rows.add("capability", np.arange(len(ports)), upper=room / power)
        self._linear.add(places, columns[:, ports], a * gain[:, ports])
        self._linear.add(places, self.port_column[ports], b * self.port_share[ports] / power)
        self._linear.add(places, self.voltage[ac_grid.joint[ac_grid.port_node[ports]]], c / power)

    @cached_property
    def injections(self) -> sparse.csr_array:
        """(N, columns of the dispatch program) MW"""
        count = self.problem.grid.node_count
        return self.problem.dispatch.injections[self.snapshot * count : (self.snapshot + 1) * count]

    @cached_property
    def demand(self) -> Floats:
        """(N,) MW, without what the ports' admittances draw at 1 per unit."""
        ac_grid, demand = self.ac_grid, self.problem.dispatch.demand[self.snapshot]
        return demand - np.bincount(ac_grid.port_node, ac_grid.port_admittance.real, len(demand))

    def _define_balances(self) -> None:
        """At each joint, in MW and in Mvar: injections - what the ends and the shunts draw = fixed demand."""
        ac_grid, power, size = self.ac_grid, self.scale.power, self.ac_grid.size
        joint, active = ac_grid.joint[ac_grid.port_node], (self.injections @ self.expansion).tocoo()
        target = np.array(
            [
                np.bincount(ac_grid.joint, self.demand - self.injections @ self.held, size),
                -np.bincount(joint, self.port_offset, size),
            ]
        )
        sources = ac_grid.joint[active.row], joint[self.port_column >= 0]
        needed = ac_grid.has_branch | np.array(
            [np.bincount(joints, minlength=size) > 0 for joints in sources]
        )
        needed[0] |= ac_grid.shunt.real != 0
        self.is_possible &= bool((np.abs(target[0, ~needed[0]]) <= _HOLDS).all())
        self.balance, keys = np.full((2, size), -1), (2 * self._keys + [[0], [1]])[needed]
        self.balance[needed] = self.rows.add("balance", keys, *[target[needed] / power] * 2)
        self._linear.add(self.balance[0, sources[0]], active.col, active.data / power)
        self._linear.add(self.balance[1, joint], self.port_column, self.port_share / power)
        self._shunted = np.flatnonzero(ac_grid.shunt)
        at = np.append(ac_grid.ends, self._shunted)
        self._outputs.add(2 * np.arange(len(at)) + [[0], [1]], self.balance[:, at], -1.0)
        if self.elastic:
            slacks = self.columns.add("slack", 2 * keys + [[0], [1]], 0.0)
            self._linear.add(self.balance[needed], slacks, [[1.0], [-1.0]])

    def _define_user_rows(self) -> None:
        """The other rows of the dispatch program, in which ``flow = (p_from - p_to) / 2``."""
        dispatch, program, power = self.problem.dispatch, self.problem.dispatch.program, self.scale.power
        rows = self.part.rows
        terms = program.matrix[rows]
        room = np.array([program.row_lower[rows], program.row_upper[rows]]) - terms @ self.held
        matrix = terms @ self.expansion
        used = np.diff(matrix.indptr) > 0
        self.is_possible &= bool((room[:, ~used] * [[1], [-1]] <= _HOLDS).all())
        self.user_rows, places = rows[used], np.full(len(rows), -1)
        places[used] = self.rows.add("user", rows[used], *(room[:, used] / power))
        self._linear.add_matrix(places, matrix / power)
        tied = np.flatnonzero(self.part.tied)
        places = self.rows.add("flow", tied, 0.0, 0.0)
        self._linear.add(places, self.column_of[dispatch.flow[self.snapshot, tied]])
        self._outputs.add([2 * tied, 2 * (tied + len(self.part.tied))], places, [[-0.5], [0.5]])

    def _define_angle_limits(self, watched: Flags) -> None:
        """On ``angle_from - angle_to`` while closed, and on the same less the shift while open."""
        ac_grid, limits = self.ac_grid, self.problem.limits
        branches = np.flatnonzero(watched | np.isfinite(limits.open_angle))
        reclosing = np.where(ac_grid.energised, limits.open_angle, np.inf) * [[-1.0], [1.0]] + ac_grid.shift
        bounds = np.where(ac_grid.closed, limits.closed_angle, reclosing)[:, branches]
        places = self.rows.add("angle", branches, *bounds)
        self._linear.add(places, self.angle[ac_grid.ends[:, branches]], [[1.0], [-1.0]])
        self._linear.add(places, self._shift_columns[branches], -self._radians * ~ac_grid.closed[branches])

    @property
    def _shift_columns(self) -> Ints:
        return self.column_of[self.problem.dispatch.shift[self.snapshot]]

    @property
    def _radians(self) -> float:
        """Per unit of a column that holds degrees."""
        return float(np.radians(self.scale.power))

    def _define_ratings(self, intact: int) -> None:
        """``p**2 + q**2 <= (rating + overload)**2``, times ``(scale * v)**2`` for a limit on current."""
        ac_grid, (side, branch, contingency) = self.ac_grid, self.monitored.T
        keys = (contingency * len(ac_grid.closed) + branch) * 2 + side
        self._limit_keys, count = 3 * keys[:, None] + np.arange(3), len(keys)
        self.limited = np.full((count, 4), -1)
        self.limited[:intact, :2] = self.columns.add("end", self._limit_keys[:intact, :2])
        self.limited[:intact, 2] = self.voltage[ac_grid.ends[side, branch]][:intact]
        self.limited[intact:, :3] = self.columns.add("end after", self._limit_keys[intact:])
        self.limited[:, 3] = self.column_of[self.problem.dispatch.overload[self.snapshot, branch]]
        if not self.problem.limits.priced:
            # A linearisation can be infeasible where the power flows are not, so hard ratings give way too.
            yielding, place = np.unique(branch[intact:], return_inverse=True)
            self.limited[intact:, 3] = self.columns.add("relief", yielding, 0.0)[place]
        places = self.rows.add("end", self._limit_keys[:intact, :2], 0.0, 0.0)
        self._linear.add(places, self.limited[:intact, :2])
        self._outputs.add(2 * (side * len(ac_grid.closed) + branch)[:intact, None] + [0, 1], places, -1.0)
        self.rating_rows = self.rows.add("rating", keys, upper=np.where(ac_grid.closed[branch], 0.0, np.inf))
        self._limit_inputs.add(np.arange(4 * count).reshape(count, 4), self.limited)

    @cached_property
    def controls(self) -> tuple[sparse.csr_array, Floats]:
        """Those of `Linearised`, as a matrix on x and a constant."""
        ac_grid, count = self.ac_grid, self.problem.grid.node_count
        nodes, entries = np.arange(count), Entries()
        ports = 3 * count + np.arange(2 * len(ac_grid.port_node)).reshape(2, -1)
        entries.add_matrix(nodes, self.injections @ self.expansion)
        entries.add(count + ac_grid.port_node, self.port_column, self.port_share)
        entries.add(2 * count + nodes, self.voltage[ac_grid.joint])
        columns, gain, fixed = self._port_active
        entries.add(ports[0], columns, gain * self.scale.power)
        entries.add(ports[1], self.port_column, self.port_share)
        constant = [
            self.injections @ self.held - self.demand,
            np.bincount(ac_grid.port_node, self.port_offset, count),
            np.zeros(count),
            fixed + ac_grid.port_admittance.real,
            self.port_offset,
        ]
        return entries.matrix(3 * count + ports.size, self.columns.count), np.concatenate(constant)

    def _define_contingencies(self, intact: int) -> None:
        """The p, q and v in a rating after a contingency follow the controls, as last linearised."""
        if self.after is None or not len(self.after.monitored):
            return
        (matrix, constant), (lower, upper) = self.controls, self.columns.bounds
        unit = np.tile([self.scale.power, self.scale.power, 1.0], len(self.after.monitored))
        slopes, held = self.after.slopes.reshape(len(unit), -1), np.where(lower == upper, lower, 0.0)
        target = (self.after.constant.ravel() + slopes @ (constant + matrix @ held)) / unit
        places = self.rows.add("end after", self._limit_keys[intact:].ravel(), target, target)
        moving = np.flatnonzero((lower < upper) & (abs(matrix).sum(axis=0) > 0))
        self._linear.add(places, self.limited[intact:, :3].ravel())
        self._linear.add(places[:, None], moving, -(slopes @ matrix[:, moving]) / unit[:, None])

    def _ends(self) -> Terms:
        """The 2 K ends, and then the shunts, as ends that lead nowhere."""
        ac_grid, count = self.ac_grid, self.ac_grid.ends.size + len(self._shunted)
        inputs, first = Entries(), 3 * np.arange(ac_grid.ends.size).reshape(2, -1)
        inputs.add(3 * np.arange(count), self.voltage[np.append(ac_grid.ends, self._shunted)])
        inputs.add(first + 1, self.voltage[ac_grid.ends[::-1]])
        inputs.add(first + 2, self.angle[ac_grid.ends])
        inputs.add(first + 2, self.angle[ac_grid.ends[::-1]], -1.0)
        inputs.add(first + 2, self._shift_columns, [[-self._radians], [self._radians]])
        none = np.zeros(len(self._shunted))
        near = np.append(ac_grid.admittance[0], ac_grid.shunt[self._shunted]) / self.scale.power
        far = np.append(ac_grid.admittance[1], none) / self.scale.power
        shift = ac_grid.shift + np.radians(pick(self.held, self.problem.dispatch.shift[self.snapshot], 0.0))
        return Terms(
            inputs.matrix(3 * count, self.columns.count),
            self._outputs.matrix(2 * count, self.rows.count),
            np.column_stack(
                [near.real, near.imag, far.real, far.imag, np.concatenate([shift, -shift, none])]
            ),
        )

    def _limits(self) -> Terms:
        ac, limits, (side, branch, contingency) = ac_of(self.problem), self.problem.limits, self.monitored.T
        rating = limits.rating(np.full(len(branch), self.snapshot), branch, contingency)
        rating, current, outputs = rating / self.scale.power, ac.limits_current[branch], Entries()
        rating = np.where(np.isfinite(rating), rating, 0.0)
        outputs.add(np.arange(len(branch)), self.rating_rows)
        parameters = [0.5 / np.maximum(rating, 0.05), rating, current * ac.current_scale[side, branch] ** 2]
        return Terms(
            self._limit_inputs.matrix(4 * len(branch), self.columns.count),
            outputs.matrix(len(branch), self.rows.count),
            np.column_stack([*parameters, ~current]),
        )

    @cached_property
    def nlp(self) -> Nlp:
        program, scale, free = self.problem.dispatch.program, self.scale, self.free
        cost, square = np.zeros((2, self.columns.count + 1))
        if self.elastic:
            cost[self.columns.places["slack"]] = 1.0
        else:
            cost[self.columns.places.get("relief", -1)] = RELIEF_PRICE
            reactive = self.ac_grid.ac.reactive_cost * self.problem.grid.weights[self.snapshot]
            for columns, linear, curved in (
                (self.column_of[free], program.cost[free], program.square[free]),
                (self.port_column, *reactive[1:]),
            ):
                cost[columns], square[columns] = linear / scale.price, curved * scale.power / scale.price
        linear = self._linear.matrix(self.rows.count, self.columns.count)
        (lower, upper), (least, most) = self.columns.bounds, self.rows.bounds
        return Nlp(cost[:-1], square[:-1], lower, upper, linear, least, most, self._ends(), self._limits())
