"""Prices, rents and payments per bus, branch and unit, as one xarray Dataset."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core.grid import Floats, Grid, Ints, Solution, Units, element_id
from pp_switching.core.limits import Contingency, group_id
from pp_switching.core.schedule import Schedule
from pp_switching.core.values import same
from pp_switching.network.stations import Station

_ROUNDING, _AC_ROUNDING = 1e-7, 1e-4  # MW; an interior-point method stops a little short of each bound


def build_dataset(grid: Grid, solution: Solution, units: Units, flowgate: Floats, loss: Floats) -> xr.Dataset:
    """`flowgate` and `loss` are (S, K). Money is per hour; `weight` turns it into totals."""
    data = xr.Dataset(_variables(grid, solution, units, flowgate, loss), coords=_coordinates(grid, units))
    if isinstance(grid.snapshots, pd.MultiIndex):
        return data.assign_coords(xr.Coordinates.from_pandas_multiindex(grid.snapshots, "snapshot"))
    return data.assign_coords(snapshot=grid.snapshots.rename("snapshot"))


class DatasetBuilder:
    """`build_dataset` for a series. Its datasets share their coordinates, which are slow to make."""

    def __init__(self) -> None:
        self._last: tuple[Grid, Units, xr.Dataset] | None = None

    def __call__(
        self, grid: Grid, solution: Solution, units: Units, flowgate: Floats, loss: Floats
    ) -> xr.Dataset:
        if (
            (last := self._last) is not None
            and same(grid, last[0], "limit")
            and same(units, last[1], "cost", "injection")
        ):
            variables = _variables(grid, solution, units, flowgate, loss)
            return last[2].copy(data={name: variable[1] for name, variable in variables.items()})
        self._last = grid, units, build_dataset(grid, solution, units, flowgate, loss)
        return self._last[2].copy()


def with_security(
    data: xr.Dataset,
    emergency_limit: Floats,
    listed: Sequence[Contingency],
    binding: Ints,
    prices: Floats,
    curative: Collection[int] | None = None,
) -> xr.Dataset:
    """Adds the outages respected, and the binding limits as (snapshot, branch, contingency) rows.

    `curative` are the contingencies that have actions, where any are allowed.
    """
    if curative is not None:
        is_before = np.isin(binding[:, 2], list(curative))
        data = data.assign(binding_stage=("binding", _text(np.where(is_before, "before", "after").tolist())))
    branches = data["branch"].to_numpy()
    names = _text([group_id(contingency.elements) for contingency in listed])
    is_listed = pd.Index(branches).isin(names)
    return data.assign(
        emergency_limit=(("snapshot", "branch"), emergency_limit, {"units": "MW"}),
        is_contingency=("branch", is_listed),
        binding_step=("binding", binding[:, 0]),
        binding_branch=("binding", branches[binding[:, 1]]),
        binding_outage=("binding", names[binding[:, 2] % max(len(names), 1)]),
        binding_price=("binding", prices, {"units": "currency/MWh"}),
    )


def with_overloads(
    data: xr.Dataset, worst: tuple[Floats, Floats, Ints], base: tuple[Floats, Floats, Ints], price: float
) -> xr.Dataset:
    """From each branch's worst flow, its limit and its contingency, each (S, K). `base` is unswitched."""
    dims, mw = ("snapshot", "branch"), {"units": "MVA" if "voltage" in data else "MW"}
    variables: dict[str, tuple] = {}
    for side, (flow, limit, contingency) in (("", worst), ("base_", base)):
        excess = np.abs(flow) - limit
        variables |= {
            f"{side}overload": (dims, np.where(excess <= _ROUNDING, 0.0, excess), mw),
            f"{side}worst_flow": (dims, flow, mw),
            f"{side}worst_limit": (dims, limit, mw),
            f"{side}worst_contingency": (dims, contingency),
        }
    penalty = price * variables["overload"][1]
    return data.assign(variables | {"overload_penalty": (dims, penalty, {"units": "currency/h"})})


def with_redispatch(
    data: xr.Dataset, schedule: Schedule, set_point: Floats, price: Floats | None
) -> xr.Dataset:
    """Adds the set-points and, where moving has a `price`, the MW moved, their cost and the curtailment."""
    dims, mw, count = ("snapshot", "unit"), {"units": "MW"}, len(schedule.elements)

    def padded(values: Floats, fill: float = 0.0) -> Floats:
        return np.pad(values, ((0, 0), (0, data.sizes["unit"] - count)), constant_values=fill)

    data = data.assign(scheduled=(dims, padded(set_point) + 0.0, mw))
    if price is None:
        return data
    moved = (schedule.p_of(data["power"].to_numpy()[:, :count]) - set_point) * schedule.has_variable
    least = _AC_ROUNDING if "voltage" in data else _ROUNDING
    up, down = (np.where(way > least, way, 0.0) for way in (moved, -moved))
    cost = data["cost"].copy(data=padded(price[0] * up + price[1] * down))
    rent = data["rent"].copy(data=data["revenue"].to_numpy() - cost.to_numpy())
    in_mw = np.abs(schedule.gain[:, schedule.first_port])  # PyPSA's sign may put a unit's p in kW
    if schedule.is_curtailable.any():
        unused = schedule.power_range[1] - data["power"].to_numpy()[:, :count]
        unused = np.where(schedule.is_curtailable, np.where(unused > least, unused, 0.0), np.nan)
        data = data.assign(curtailment=(dims, padded(unused, np.nan), mw))
    carriers = _text([*schedule.carriers, *data["unit_table"].to_numpy()[count:]])
    return data.assign(
        cost=cost.variable,
        rent=rent.variable,
        redispatch_up=(dims, padded(in_mw * up), mw),
        redispatch_down=(dims, padded(in_mw * down), mw),
    ).assign_coords(carrier=("unit", carriers))


def with_busbars(
    data: xr.Dataset, solution: Solution, units: Units, stations: list[Station], unsplit: Grid
) -> xr.Dataset:
    """Adds the new busbar of each split station. The first keeps the station's node."""
    dims, nodes, port_node = (
        ("snapshot", "busbar"),
        unsplit.node_count + np.arange(len(stations)),
        solution.nodes_of(units),
    )
    labels = [station.bus for station in stations]
    return data.assign(
        busbar_lmp=(dims, solution.lmp[:, nodes], {"units": "currency/MWh"}),
        busbar_angle=(dims, solution.angle[:, nodes], {"units": "rad"}),
        busbar_power=(dims, units.injection @ (port_node[:, None] == nodes), {"units": "MW"}),
    ).assign_coords(
        busbar=("busbar", pd.Index(labels).to_numpy()),
        busbar_table=("busbar", _text([station.gear.bus_table for station in stations])),
        busbar_node=("busbar", nodes),
        busbar_origin=("busbar", [station.node for station in stations]),
        unsplit_node=("bus", unsplit.bus_node),
        unit_node=("unit", port_node[_first_ports(units)]),
    )


def _at_buses(grid: Grid, by_node: Floats) -> Floats:
    return _at_nodes(by_node, grid.bus_node)


def _at_nodes(by_node: Floats, nodes: Ints) -> Floats:
    return np.where(nodes >= 0, by_node[:, nodes], np.nan)


def _variables(
    grid: Grid, solution: Solution, units: Units, flowgate: Floats, loss: Floats
) -> dict[str, tuple]:
    by_branch = _branch_variables(grid, solution, flowgate, loss)
    return _bus_variables(grid, solution) | by_branch | _unit_variables(solution, units)


def _bus_variables(grid: Grid, solution: Solution) -> dict[str, tuple]:
    dims = ("snapshot", "bus")
    return {
        "weight": ("snapshot", grid.weights),
        "lmp": (dims, _at_buses(grid, solution.lmp), {"units": "currency/MWh"}),
        "angle": (dims, _at_buses(grid, solution.angle), {"units": "rad"}),
    }


def _branch_variables(grid: Grid, solution: Solution, flowgate: Floats, loss: Floats) -> dict[str, tuple]:
    dims = ("snapshot", "branch")
    closed, flow = solution.closed, solution.flow
    lmp_from, lmp_to = solution.lmp[:, grid.from_node], solution.lmp[:, grid.to_node]
    spread = lmp_to - lmp_from
    # A branch rated 0 MW has no direction of flow; it would carry power towards the higher price.
    direction = np.where(np.abs(flow) > 1e-9, np.sign(flow), np.where(spread < 0, -1.0, 1.0))
    across = solution.angle[:, grid.from_node] - solution.angle[:, grid.to_node]
    return {
        "status": (dims, closed),
        "flow": (dims, flow, {"units": "MW"}),
        "limit": (dims, grid.limit, {"units": "MW"}),
        "loss": (dims, loss, {"units": "MW"}),
        "shift": (dims, grid.shift, {"units": "rad"}),
        "angle_difference": (dims, across, {"units": "rad"}),
        "congestion_rent": (dims, np.where(closed, spread * flow, 0.0), {"units": "currency/h"}),
        "loss_rent": (
            dims,
            np.where(loss != 0, -loss * (lmp_from + lmp_to) / 2, 0.0),
            {"units": "currency/h"},
        ),
        "flowgate_price": (dims, np.where(closed, flowgate, 0.0), {"units": "currency/MWh"}),
        "admittance_price": (
            dims,
            np.where(closed, flowgate - direction * spread, np.nan),
            {"units": "currency/MWh"},
        ),
    }


def _first_ports(units: Units) -> np.ndarray:
    return np.unique(units.port_unit, return_index=True)[1]


def _unit_variables(solution: Solution, units: Units) -> dict[str, tuple]:
    dims = ("snapshot", "unit")
    price = _at_nodes(solution.lmp, solution.nodes_of(units))
    revenue = np.zeros_like(units.cost)
    np.add.at(revenue.T, units.port_unit, np.where(units.injection != 0, price * units.injection, 0.0).T)
    is_load = np.array(units.kinds) == "load"
    money = {"units": "currency/h"}
    return {
        "power": (dims, units.injection[:, _first_ports(units)], {"units": "MW"}),
        "revenue": (dims, revenue, money),
        "cost": (dims, units.cost, money),
        "rent": (dims, revenue - units.cost, money),
        "payment": (dims, np.where(is_load, -revenue, np.nan), money),
        "lump_cost": ("unit", units.lump_cost, {"units": "currency"}),
    }


def _text(values: list[str]) -> np.ndarray:
    return np.array(values, dtype=object)


def _coordinates(grid: Grid, units: Units) -> dict[str, object]:
    buses = grid.buses.to_numpy()
    return {
        "bus": ("bus", buses),
        "bus_name": ("bus", _text(grid.bus_names)),
        "node": ("bus", grid.bus_node),
        "x": ("bus", grid.bus_xy[:, 0]),
        "y": ("bus", grid.bus_xy[:, 1]),
        "branch": _text([element_id(branch) for branch in grid.branches]),
        "branch_table": ("branch", _text([table for table, _ in grid.branches])),
        "branch_label": ("branch", pd.Index([label for _, label in grid.branches]).to_numpy()),
        "branch_name": ("branch", _text(grid.branch_names)),
        "from_node": ("branch", grid.from_node),
        "to_node": ("branch", grid.to_node),
        "susceptance": ("branch", grid.susceptance, {"units": "MW/rad"}),
        "was_closed": ("branch", grid.closed),
        "unit": _text([element_id(unit) for unit in units.elements]),
        "unit_table": ("unit", _text([table for table, _ in units.elements])),
        "unit_label": ("unit", pd.Index([label for _, label in units.elements]).to_numpy()),
        "unit_name": ("unit", _text(units.names)),
        "unit_bus": ("unit", buses[units.port_bus[_first_ports(units)]]),
        "kind": ("unit", _text(units.kinds)),
        "committable": ("unit", units.committable),
    }


def with_ac(data: xr.Dataset, solution: Solution, units: Units, loading: Floats, slope: Floats) -> xr.Dataset:
    """`loading` and the admittance prices `slope` are (S, K)."""
    grid, state = solution.grid, solution.ac
    assert state is not None
    by_bus, by_branch, by_unit = (("snapshot", name) for name in ("bus", "branch", "unit"))
    mvar, money, per_mvarh = {"units": "Mvar"}, {"units": "currency/h"}, {"units": "currency/Mvarh"}
    ports, price = state.reactive.shape[1], state.reactive_lmp
    reactive = np.pad(state.reactive, ((0, 0), (0, len(units.port_unit) - ports)))
    revenue = np.zeros_like(units.cost)
    # A bus without branches or a free source has no reactive balance, and so no price.
    np.add.at(revenue.T, units.port_unit, (np.nan_to_num(price)[:, solution.nodes_of(units)] * reactive).T)
    ends = np.moveaxis(np.nan_to_num(price)[:, [grid.from_node, grid.to_node]], 1, 0)
    spread = solution.lmp[:, grid.to_node] - solution.lmp[:, grid.from_node]
    stubs = state.stub_power
    variables = {
        "reactive_from": (by_branch, state.power[0].imag + 0.0, mvar),
        "reactive_to": (by_branch, state.power[1].imag + 0.0, mvar),
        "loading": (by_branch, loading, {"units": "MVA"}),
        "admittance_price": (by_branch, slope, {"units": "currency/MWh"}),
        # An open branch with a live end has a flow too.
        "congestion_rent": (by_branch, np.where(solution.flow != 0, spread * solution.flow, 0.0), money),
        "reactive_rent": (by_branch, 0.0 - (ends * state.power.imag).sum(axis=0), money),
        "reactive_power": (by_unit, reactive[:, np.unique(units.port_unit, return_index=True)[1]], mvar),
        "reactive_revenue": (by_unit, revenue, money),
        "stub_loss": ("snapshot", stubs.real.sum(axis=1), {"units": "MW"}),
        "stub_loss_rent": (
            "snapshot",
            0.0 - (solution.lmp[:, state.stub_node] * stubs.real).sum(axis=1),
            money,
        ),
        "stub_reactive_rent": (
            "snapshot",
            0.0 - np.nansum(price[:, state.stub_node] * stubs.imag, axis=1),
            money,
        ),
    }
    for name, values, units_of in (
        ("voltage", state.voltage, {"units": "pu"}),
        ("reactive_lmp", price, per_mvarh),
    ):
        variables[name] = by_bus, np.where(grid.bus_node >= 0, values[:, grid.bus_node], np.nan), units_of
        if "busbar" in data.dims:
            variables[f"busbar_{name}"] = (
                ("snapshot", "busbar"),
                values[:, data["busbar_node"].to_numpy()],
                units_of,
            )
    return data.assign(variables)
