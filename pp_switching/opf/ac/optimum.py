"""The solved AC OPF of one topology. Prices are slopes of the weighted objective."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_switching.core.grid import Complexes, Flags, Floats, Ints
from pp_switching.core.incumbents import Evaluation
from pp_switching.formulation.ac_model import RELIEF_PRICE, AcModel
from pp_switching.formulation.ac_snapshots import SplitGrid
from pp_switching.formulation.nlp import Point, WarmStart
from pp_switching.formulation.program import pick
from pp_switching.network.ac_grid import AcGrid
from pp_switching.opf.ac.outages import Scan

_SLACK = 1e-4  # an interior-point method leaves a trace of a price on a limit that is this far from binding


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
