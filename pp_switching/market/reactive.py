"""What an AC result has beyond a DC one: voltages, and reactive power with its prices and payments."""

import numpy as np
import xarray as xr

from pp_switching.core.grid import Floats, Solution, Units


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
