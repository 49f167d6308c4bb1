"""The solved AC OPF of one topology, by snapshot and as the arrays of a result.

A snapshot's prices are slopes of the weighted objective. The `Gathered` ones are free of the weights.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_switching.core.grid import AcState, Complexes, Flags, Floats, Ints
from pp_switching.core.incumbents import Evaluation
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.formulation.ac_model import RELIEF_PRICE, AcModel
from pp_switching.formulation.ac_snapshots import SplitGrid, ac_of
from pp_switching.formulation.nlp import Point, WarmStart
from pp_switching.formulation.problem import Problem, per_normal_rating
from pp_switching.formulation.program import pick
from pp_switching.network.ac_grid import AcGrid, sum_at
from pp_switching.opf.ac.outages import Scan

_SLACK = 1e-4  # an interior-point method leaves a trace of a price on a limit that is this far from binding
_IDLE_MW = 1e-4


@dataclass(frozen=True, eq=False)
class AcSnapshot:
    ac_grid: AcGrid  # with the phase shifts as chosen
    cost: float  # of the columns that this snapshot sets free, and of its reactive power
    columns: Ints  # those, in the dispatch program
    values: Floats  # by column of the dispatch program; 0 for the free ones of other snapshots
    reduced_costs: Floats  # of `columns`
    angle: Floats  # (N,)
    size: Floats  # (N,) per unit
    reactive: Floats  # (P,) Mvar, apart from the ports' admittances
    price: Complexes  # (N,) per MW, and per Mvar in the imaginary part; NaN where there is no balance
    end_price: Complexes  # (2, K) the same for what an end draws
    rows: Ints  # of the dispatch program
    row_duals: Floats
    monitored: Ints  # (side, branch, contingency) of each rating in the program
    rating_prices: Floats  # per MW less
    lacking: Complexes  # (N,) in an elastic program, the MVA by which the balances give way
    warm: WarmStart | None = None  # of an OPF
    scan: Scan | None = None
    shared: Floats | float = 0.0  # (P,) MW of the imbalance that units without a column take
    has_rough_prices: bool = False  # the linearised contingencies do not yet agree with the power flows

    @cached_property
    def voltage(self) -> Complexes:
        """(M,)"""
        return (self.size * np.exp(1j * self.angle))[self.ac_grid.first_node]

    @cached_property
    def power(self) -> Complexes:
        """(2, K)"""
        return self.ac_grid.power(self.voltage)

    @cached_property
    def loading(self) -> Floats:
        """(2, K)"""
        return self.ac_grid.loading(self.voltage, self.power)

    @cached_property
    def flow(self) -> Floats:
        """(K,) MW, the mean of both ends; 0 for an ideal switch."""
        return (self.power[0] - self.power[1]).real / 2 * self.ac_grid.closed

    @property
    def across(self) -> Floats:
        """(K,) rad"""
        return self.ac_grid.graph.incidence @ self.angle


@dataclass(frozen=True, eq=False)
class AcOptimum(Evaluation):
    statuses: Flags  # (G, K)
    split: SplitGrid
    snapshots: list[AcSnapshot]


def read_snapshot(model: AcModel, point: Point) -> AcSnapshot:
    """The multiplier of a row is minus the change in Ipopt's objective per unit of its bound."""
    assert point.multipliers is not None and point.row_multipliers is not None
    ac_grid, nlp, scale, x = model.ac_grid, model.nlp, model.scale, point.x
    dispatch, duals = model.problem.dispatch, -scale.price * point.row_multipliers
    values, count = model.held + model.expansion @ x, len(ac_grid.joint)
    prices = pick(duals, model.balance, np.nan)[:, ac_grid.joint]
    if model.after is not None and len(model.after.monitored):
        unit = np.tile([1.0, 1.0, scale.power], len(model.after.monitored))
        slopes = model.after.slopes[:, :, : 2 * count].reshape(len(unit), -1)
        prices -= ((duals[model.rows.places["end after"]] * unit) @ slopes).reshape(2, -1)
    price = prices[0].astype(complex)
    price.imag = prices[1]
    p, q, v, overload = pick(x, model.limited, 0.0).T
    weight, rating, by_current, by_power = nlp.limits.parameters.T
    per_rating = (rating + overload) * (by_current * v**2 + by_power)
    binds = weight * (p**2 + q**2 - (rating + overload) * per_rating) > -_SLACK
    relief = x[model.columns.places.get("relief", slice(0))] * (not model.elastic)
    lacking = np.zeros((2, ac_grid.size))
    if model.elastic:
        lacking[model.balance >= 0] = scale.power * np.subtract(*x[model.columns.places["slack"]])
    shift = ac_grid.shift + np.radians(pick(values, dispatch.shift[model.snapshot], 0.0))
    return AcSnapshot(
        ac_grid=ac_grid if (shift == ac_grid.shift).all() else replace(ac_grid, shift=shift),
        cost=float(x @ (nlp.cost + nlp.square * x) - RELIEF_PRICE * relief.sum()) * scale.power * scale.price,
        columns=model.free,
        values=values,
        reduced_costs=-scale.price * point.multipliers[model.column_of[model.free]],
        angle=x[model.angle][ac_grid.joint],
        size=x[model.voltage][ac_grid.joint],
        reactive=model.port_offset + model.port_share * pick(x, model.port_column, 0.0),
        price=price,
        end_price=-(nlp.ends.outputs @ duals)[: 2 * ac_grid.ends.size].reshape(2, -1, 2) @ [1, 1j],
        rows=model.user_rows,
        row_duals=duals[model.rows.places["user"]],
        monitored=model.monitored,
        rating_prices=np.maximum(-duals[model.rating_rows], 0.0) * 2 * weight * per_rating * binds,
        lacking=([1, 1j] @ lacking)[ac_grid.joint],
        warm=WarmStart.of(point, model.columns, model.rows),
    )


def worth(price: Complexes, power: Complexes) -> Floats:
    """(2, K) ends to (K,) branches."""
    return (price.conj() * power).real.sum(axis=0)


@dataclass(frozen=True, eq=False)
class Gathered:
    state: AcState
    closed: Flags  # (S, K)
    flow: Floats  # (S, K)
    loading: Floats  # (S, K)
    angle: Floats  # (S, N)
    lmp: Floats  # (S, N)
    flowgate_price: Floats  # (S, K)
    admittance_price: Floats  # (S, K)
    values: Floats  # by column of the dispatch program
    reduced_costs: Floats  # weighted, as the row duals are
    row_duals: Floats
    binding: Ints  # (snapshot, branch, contingency) of the ratings that bind after a contingency
    binding_prices: Floats


def gathered(optimum: AcOptimum) -> Gathered:
    problem, snapshots = optimum.split.problem, optimum.snapshots
    grid, dispatch, program, ac = problem.grid, problem.dispatch, problem.dispatch.program, ac_of(problem)
    weights = np.where(grid.weights != 0, grid.weights, np.nan)[:, None]
    closed = np.array([solution.ac_grid.closed for solution in snapshots])
    size, angle, reactive, price = (
        np.array([getattr(solution, name) for solution in snapshots])
        for name in ("size", "angle", "reactive", "price")
    )
    power = np.stack([_power(problem, at, solution) for at, solution in enumerate(snapshots)], axis=1)
    flow, squared = (power[0] - power[1]).real / 2, size[:, dispatch.port_node] ** 2
    state = AcState(
        voltage=size,
        reactive_lmp=price.imag / weights + 0.0,
        power=power,
        reactive=reactive + ac.port_admittance.imag * squared + 0.0,
        active_change=ac.port_admittance.real * (1 - squared)
        + [np.broadcast_to(solution.shared, squared.shape[1]) for solution in snapshots],
        reactive_cost=ac.reactive_cost[0] + reactive * (ac.reactive_cost[1] + ac.reactive_cost[2] * reactive),
        stub_power=np.conj(ac.stub_admittance) * size[:, ac.stub_node] ** 2,
        stub_node=ac.stub_node,
    )

    values, row_duals = np.append(snapshots[0].values, 0.0), np.zeros(program.row_count + 1)
    for at, solution in enumerate(snapshots):
        mine = np.append(solution.columns, dispatch.overload[at][dispatch.overload[at] >= 0])
        values[mine], row_duals[solution.rows] = solution.values[mine], solution.row_duals
    values[dispatch.flow], values[dispatch.angle] = flow, angle
    row_duals[dispatch.balance] = np.nan_to_num(price.real)
    values, row_duals = values[:-1], row_duals[:-1]
    reduced = np.append(program.cost + 2 * program.square * values - program.matrix.T @ row_duals, 0.0)
    for solution in snapshots:
        reduced[solution.columns] = solution.reduced_costs
    flowgate, binding, binding_prices = _rating_prices(problem, snapshots)
    reduced[dispatch.flow] = -np.sign(flow) * flowgate
    slope = np.array([worth(solution.end_price, solution.power) for solution in snapshots])
    per_mw = np.divide(slope, np.abs(flow), out=np.zeros_like(slope), where=np.abs(flow) > _IDLE_MW)
    return Gathered(
        state=state,
        closed=closed,
        flow=flow + 0.0,
        loading=np.array(
            [
                solution.ac_grid.loading(solution.voltage, power[:, at]).max(axis=0)
                for at, solution in enumerate(snapshots)
            ]
        ),
        angle=angle,
        lmp=price.real / weights + 0.0,
        flowgate_price=flowgate / weights,
        admittance_price=np.where(closed & (problem.contingencies is None), per_mw / weights, np.nan),
        values=values,
        reduced_costs=reduced[:-1],
        row_duals=row_duals,
        binding=binding,
        binding_prices=binding_prices / weights[binding[:, 0], 0],
    )


def _power(problem: Problem, snapshot: int, solution: AcSnapshot) -> Complexes:
    """(2, K) with the flows of ideal switches."""
    ac_grid, dispatch, count = solution.ac_grid, problem.dispatch, problem.grid.node_count
    active = (
        dispatch.injections[snapshot * count : (snapshot + 1) * count] @ solution.values
        - dispatch.demand[snapshot]
    )
    nodes = np.append(ac_grid.port_node, ac_grid.ac.stub_node)
    admittance = sum_at(nodes, np.append(ac_grid.port_admittance, ac_grid.ac.stub_admittance), count)
    ports = sum_at(
        ac_grid.port_node, ac_grid.port_admittance.real + solution.shared + 1j * solution.reactive, count
    )
    return ac_grid.with_switches(solution.power, active + ports - np.conj(admittance) * solution.size**2)


def _rating_prices(problem: Problem, snapshots: list[AcSnapshot]) -> tuple[Floats, Ints, Floats]:
    """Weighted. One more MW of rating is that many more of emergency rating."""
    rows = np.vstack(
        [
            np.column_stack([np.full(len(solution.monitored), at), solution.monitored[:, 1:]])
            for at, solution in enumerate(snapshots)
        ]
    )
    rows, same = np.unique(rows, axis=0, return_inverse=True)
    prices = np.bincount(
        same.ravel(), np.concatenate([solution.rating_prices for solution in snapshots]), len(rows)
    )
    after, flowgate = rows[:, 2] != NO_OUTAGE, np.zeros(problem.grid.limit.shape)
    np.add.at(flowgate, (rows[:, 0], rows[:, 1]), prices * per_normal_rating(problem, rows))
    return flowgate, rows[after & (prices > 0)], prices[after & (prices > 0)]


def worst_limits(optimum: AcOptimum) -> tuple[Floats, Floats, Ints]:
    """(S, K) the worst loading beside its rating, signed as the MW; that rating; and the contingency."""
    limits, snapshots = optimum.split.problem.limits, optimum.snapshots
    loading = np.array([np.copysign(solution.loading.max(axis=0), solution.flow) for solution in snapshots])
    scans = [solution.scan for solution in snapshots if solution.scan is not None]
    if not scans:
        return loading, limits.normal, np.full(loading.shape, NO_OUTAGE)
    worst, rating, cause = (
        np.array([getattr(scan, name) for scan in scans]) for name in ("worst", "rating", "cause")
    )
    with np.errstate(invalid="ignore"):
        normal = np.where(
            limits.hard[0] & limits.priced, np.maximum(limits.normal, np.abs(loading)), limits.normal
        )
        after = (np.abs(worst) - rating > np.abs(loading) - normal) & (cause != NO_OUTAGE)
    return (
        np.where(after, worst, loading),
        np.where(after, rating, normal),
        np.where(after, cause, NO_OUTAGE),
    )
