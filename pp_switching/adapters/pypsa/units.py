"""Injections and costs of generators, storage, links and loads.

Both are read from the model's own balance rows and objective. So they follow whatever PyPSA puts there:
signs, efficiencies, delays, piecewise curves, and the changes made by `extra_functionality`.
"""

import numpy as np
import pandas as pd
from linopy import Model
from linopy.constants import FACTOR_DIM, TERM_DIM

from pp_switching.adapters.pypsa.axes import Axes, is_per_element
from pp_switching.adapters.pypsa.model import balance_blocks, demand_injection
from pp_switching.adapters.pypsa.network import COMMITTABLE, DEMANDS, DISPATCHED, port_columns
from pp_switching.core.grid import Dispatch, Element, Flags, Floats, Grid, Ints, Solution, Units

KINDS = {
    "Generator": "generator",
    "StorageUnit": "storage",
    "Store": "storage",
    "Link": "link",
    "Process": "link",
    "Load": "load",
    "ShuntImpedance": "load",
    "Bus": "link",  # what `extra_functionality` adds to a bus's balance
}
_PER_EVENT = ("start_up", "shut_down")
_NEGLIGIBLE_MW = 1e-6


class UnitIndex:
    """The active units of a network, numbered component by component."""

    def __init__(self, axes: Axes) -> None:
        self.axes = axes
        self.elements: list[Element] = []
        self.number: dict[str, Ints] = {}  # (n,) for each component, -1 where inactive
        for component in (*DISPATCHED, *DEMANDS):
            active = axes.static(component, "active").astype(bool)
            self.number[component] = np.where(active, len(self.elements) + np.cumsum(active) - 1, -1)
            self.elements += [(component, name) for name in axes.names(component)[active]]

    def ports(self) -> tuple[Ints, Ints]:
        """(P,) each port's unit and bus. Ports of one unit at the same bus count as one."""
        buses = self.axes.names("Bus")
        pairs = np.concatenate(
            [
                [number, buses.get_indexer(self.axes.static(component, column))]
                for component, number in self.number.items()
                for column in port_columns(self.axes.net, component)
            ],
            axis=1,
        )
        pairs = pairs[:, (pairs >= 0).all(axis=0)]
        pairs = pairs[:, ~pd.Index(pairs[0] * len(buses) + pairs[1]).duplicated()]
        unit, bus = pairs[:, np.argsort(pairs[0], kind="stable")]
        return unit, bus

    def committable(self) -> Flags:
        flags = np.zeros(len(self.elements), dtype=bool)
        for component in COMMITTABLE:
            number = self.number[component]
            flags[number[self.axes.static(component, "committable").astype(bool) & (number >= 0)]] = True
        return flags


def read_units(index: UnitIndex, grid: Grid, dispatch: Dispatch, solution: Solution) -> Units:
    owner, hour = _owners(index, dispatch.model, len(solution.values))
    port_unit, port_bus = index.ports()
    injection, unowned = _injections(index, dispatch, solution, owner, port_unit, port_bus)
    cost, lump_cost = _costs(
        dispatch.model, solution.values, owner, hour, (index.axes.size, len(index.elements))
    )
    weights = grid.weights[:, None]
    cost = np.divide(cost, weights, out=np.full_like(cost, np.nan), where=weights != 0)

    extra = np.flatnonzero((np.abs(unowned) > _NEGLIGIBLE_MW).any(axis=0))
    elements = index.elements + [("Bus", bus) for bus in grid.buses[extra]]
    return Units(
        elements=elements,
        names=[str(name) for _, name in elements],
        kinds=[KINDS[component] for component, _ in elements],
        cost=np.pad(cost, ((0, 0), (0, len(extra)))),
        lump_cost=np.pad(lump_cost, (0, len(extra))),
        committable=np.pad(index.committable(), (0, len(extra))),
        port_unit=np.concatenate([port_unit, len(index.elements) + np.arange(len(extra))]),
        port_bus=np.concatenate([port_bus, extra]),
        injection=np.concatenate([injection, unowned[:, extra]], axis=1),
    )


def _owners(index: UnitIndex, model: Model, size: int) -> tuple[Ints, Ints]:
    """By variable label: its unit, and the snapshot in which its cost is a rate. Else -1."""
    axes = index.axes
    owner, hour = np.full(size, -1), np.full(size, -1)
    for name, variable in model.variables.items():
        component, _, attribute = name.partition("-")
        if component not in DISPATCHED or not is_per_element(variable.labels):
            continue
        labels = axes.labels(variable.labels, axes.names(component))
        owner[labels] = index.number[component]
        if "snapshot" in variable.dims and attribute not in _PER_EVENT:
            hour[labels] = np.arange(axes.size)[:, None]
    owner[-1] = hour[-1] = -1
    return owner, hour


def _injections(
    index: UnitIndex, dispatch: Dispatch, solution: Solution, owner: Ints, port_unit: Ints, port_bus: Ints
) -> tuple[Floats, Floats]:
    """(S, P) MW through each port, and (S, B) MW in the balance rows that belongs to no port or branch."""
    axes, model = index.axes, dispatch.model
    bus_count = dispatch.balance.shape[1]
    place = np.full(len(solution.duals), -1)  # by row label: snapshot * B + bus
    place[dispatch.balance.ravel()] = np.arange(dispatch.balance.size)
    is_branch = np.zeros(len(owner), dtype=bool)
    is_branch[dispatch.flow] = True
    if dispatch.loss is not None:
        is_branch[dispatch.loss] = True
    ports = pd.Index(port_unit * bus_count + port_bus)
    injection = np.zeros((axes.size, len(ports)))
    unowned = np.zeros(dispatch.balance.shape)

    for name in balance_blocks(model):
        block = model.constraints[name]
        labels = block.labels
        is_row = labels.to_numpy() >= 0
        variables, coefficients = (
            part.transpose(*labels.dims, TERM_DIM).to_numpy()[is_row] for part in (block.vars, block.coeffs)
        )
        snapshot, bus = np.divmod(place[labels.to_numpy()[is_row]], bus_count)
        unowned[snapshot, bus] -= block.rhs.transpose(*labels.dims).to_numpy()[is_row]
        row, term = np.nonzero((variables >= 0) & ~is_branch[variables] & (np.nan_to_num(coefficients) != 0))
        variable = variables[row, term]
        power = coefficients[row, term] * solution.values[variable]
        port = ports.get_indexer(owner[variable] * bus_count + bus[row])
        has_port = port >= 0
        np.add.at(injection, (snapshot[row[has_port]], port[has_port]), power[has_port])
        np.add.at(unowned, (snapshot[row[~has_port]], bus[row[~has_port]]), power[~has_port])

    for component in DEMANDS:
        number = index.number[component]
        port = np.searchsorted(port_unit, number[number >= 0])
        injection[:, port] = demand_injection(axes, component)[:, number >= 0]
        np.subtract.at(unowned.T, port_bus[port], injection[:, port].T)
    return injection, unowned


def _costs(
    model: Model, values: Floats, owner: Ints, hour: Ints, shape: tuple[int, int]
) -> tuple[Floats, Floats]:
    """The objective's terms by unit: (S, U) weighted running costs and (U,) the rest."""
    objective = model.objective.expression
    factors = objective.vars.transpose(FACTOR_DIM, TERM_DIM, missing_dims="ignore").to_numpy()
    factors = np.atleast_2d(factors)
    terms = np.nan_to_num(objective.coeffs.to_numpy()) * np.where(factors >= 0, values[factors], 1.0).prod(
        axis=0
    )
    variable = factors.max(axis=0)
    unit, snapshot = owner[variable], hour[variable]
    is_running, is_lump = (unit >= 0) & (snapshot >= 0), (unit >= 0) & (snapshot < 0)
    running, lump = np.zeros(shape), np.zeros(shape[1])
    np.add.at(running, (snapshot[is_running], unit[is_running]), terms[is_running])
    np.add.at(lump, unit[is_lump], terms[is_lump])
    return running, lump
