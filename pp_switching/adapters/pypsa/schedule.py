"""A network's units as a `Schedule`, and the changes to a private copy that the objectives need."""

import numpy as np
import pandas as pd
from linopy import Model

from pp_switching.adapters.pypsa.axes import Axes
from pp_switching.adapters.pypsa.checks import optional_series, refuse
from pp_switching.adapters.pypsa.model import demand_injection
from pp_switching.adapters.pypsa.network import (
    BRANCHES,
    CAPACITY,
    COMMITTABLE,
    DEMANDS,
    DISPATCHED,
    STORAGE,
    listing,
    port_columns,
)
from pp_switching.adapters.pypsa.passive import islands
from pp_switching.adapters.pypsa.units import UnitIndex
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.objective import Objective
from pp_switching.core.options import Options
from pp_switching.core.schedule import Schedule
from pp_switching.errors import InputError, warn

_IN_A_POWER_FLOW = ("p", "s", "p_dispatch", "p_store")


def take_set_points(axes: Axes, objective: Objective) -> dict[str, Floats]:
    """Returns ``p_set``, and clears it, as it would pin the units. Costs get a stand-in."""
    net, set_points = axes.net, {component: axes.series(component, "p_set") for component in DISPATCHED}
    for component, nominal in CAPACITY.items():
        static, dynamic = net.c[component].static, net.c[component].dynamic
        if objective.pays_redispatch:
            extendable = axes.static(component, f"{nominal}_extendable").astype(bool) & axes.active(component)
            problem = (
                f'objective="redispatch" has no price for new capacity. Set {nominal}_extendable to False.'
            )
            refuse(axes, component, extendable, problem)
            _warn_of_signs(axes, component)
        elif component in BRANCHES:
            _warn_of_unused_capacity(axes, component)
        values = {
            "p_set": np.nan,
            "marginal_cost": 1.0,
            "marginal_cost_quadratic": 0.0,
            f"{nominal}_extendable": False,
        }
        if objective.fixed_dispatch:
            values |= {"committable": False} if component in COMMITTABLE else {}
            values |= {"phase_shift_min": 0.0, "phase_shift_max": 0.0}
        for attribute in values.keys() & set(static.columns):
            static[attribute] = values[attribute]
            if attribute in dynamic:
                dynamic[attribute] = dynamic[attribute].iloc[:, :0]
    return set_points


def _warn_of_signs(axes: Axes, component: str) -> None:
    if "sign" not in axes.net.c[component].defaults.index:
        return
    if (odd := ((axes.series(component, "sign") != 1) & axes.active(component)).any(axis=0)).any():
        warn(
            f"{listing(component, axes.names(component)[odd])}: its sign is not 1, and redispatch counts its "
            "own p. So up means a higher p, and its prices and set-points are in the unit of p. "
            "To price MW into the grid, convert it to sign 1."
        )


def _warn_of_unused_capacity(axes: Axes, component: str) -> None:
    given, chosen = (axes.series(component, name) for name in ("s_nom", "s_nom_opt"))
    extendable = axes.static(component, "s_nom_extendable").astype(bool) & axes.active(component)
    if (differs := (extendable & (chosen > 0) & ~np.isclose(chosen, given)).any(axis=0)).any():
        warn(
            f"{listing(component, axes.names(component)[differs])}: at a fixed dispatch its rating is s_nom, "
            "and not the s_nom_opt that was chosen. To use that, run n.optimize.fix_optimal_capacities()."
        )


def keep_only_power(model: Model) -> None:
    """A power flow knows no state of charge, so none must be reported."""
    for name in list(model.variables):
        if name.partition("-")[2] not in _IN_A_POWER_FLOW:
            _remove(model, name)


def hold_storage(axes: Axes, model: Model, set_points: dict[str, Floats]) -> None:
    """Takes out the states of charge. `read_schedule` then lets no storage move."""
    for name in list(model.variables):
        component, _, attribute = name.partition("-")
        if component in STORAGE and attribute not in _IN_A_POWER_FLOW:
            for block in (block for block in _remove(model, name) if block.startswith("GlobalConstraint")):
                raise InputError(
                    f"{block.replace('-', ' ', 1)} counts stored energy, which hold_storage leaves out. "
                    "Remove that constraint, or leave hold_storage out."
                )
    if "StorageUnit-p_store" in model.variables:  # or a unit could charge and discharge at once
        charging = model.variables["StorageUnit-p_store"]
        labels = charging.labels
        by_label = np.zeros(int(labels.max()) + 2)
        by_label[axes.variable(model, "StorageUnit", "p_store")] = np.fmax(-set_points["StorageUnit"], 0.0)
        charging.update(upper=labels.copy(data=by_label[labels.to_numpy()]))


def _remove(model: Model, variable: str) -> list[str]:
    """With the blocks of rows that hold it, whose names are returned."""
    labels = model.variables[variable].labels.to_numpy()
    rows = [name for name, block in model.constraints.items() if block.has_labels(labels[labels >= 0])]
    model.remove_constraints(rows)
    model.remove_variables(variable)
    return rows


def read_schedule(
    index: UnitIndex, model: Model, set_points: dict[str, Floats], options: Options
) -> Schedule:
    axes, count = index.axes, len(index.elements)
    buses, (port_unit, port_bus) = axes.names("Bus"), index.ports()
    ports = pd.Index(port_unit * len(buses) + port_bus)
    variables, set_point = np.full((2, axes.size, count), -1), np.zeros((axes.size, count))
    price, (gain, fixed) = np.full((2, axes.size, count), np.nan), np.zeros((2, axes.size, len(ports)))
    for component, number in index.number.items():
        if not (active := number >= 0).any():
            continue
        units = number[active]
        for column in port_columns(axes.net, component):
            bus = buses.get_indexer(axes.static(component, column))
            port = ports.get_indexer((number * len(buses) + bus)[there := active & (bus >= 0)])
            if component in DEMANDS:
                fixed[:, port] = demand_injection(axes, component)[:, there]
            else:
                gain[:, port] += (_gain(axes, component, column[3:]) * axes.active(component))[:, there]
        if component in DEMANDS:
            continue
        for side, attribute in enumerate(("p_dispatch", "p_store") if component == "StorageUnit" else ("p",)):
            variables[side][:, units] = axes.variable(model, component, attribute)[:, active]
        if set_points:
            set_point[:, units] = set_points[component][:, active]
            price[:, :, units] = [
                optional_series(axes, component, f"redispatch_{way}_cost")[:, active]
                for way in ("up", "down")
            ]
    generators, capacity = index.number["Generator"], np.zeros(count)
    power_range, there = np.multiply.outer([-np.inf, np.inf], np.ones((axes.size, count))), generators >= 0
    nominal = axes.series("Generator", "p_nom") * axes.series("Generator", "sign")
    nominal = np.where(axes.active("Generator") & np.isfinite(nominal), nominal, 0.0)
    if options.distributed_slack and options.contingencies is not None:
        _check_shares(axes, nominal, options.objective)
    elif options.contingencies is not None and axes.net.has_periods:
        _warn_of_unbuilt_slacks(axes)
    ranges = np.sort([nominal * axes.series("Generator", f"p_{end}_pu") for end in ("min", "max")], axis=0)
    power_range[:, :, generators[there]] = ranges[:, :, there]
    capacity[generators[there]] = nominal.max(axis=0).clip(min=0.0)[there]
    follows_weather = axes.keys("Generator").isin(axes.net.c["Generator"].dynamic["p_max_pu"].columns)
    follows_weather = follows_weather.reshape(axes.scenario_count, -1).any(axis=0)
    return Schedule(
        elements=index.elements,
        variables=variables,
        set_point=set_point,
        price=price,
        dispatchable=np.flatnonzero(
            [not (options.hold_storage and table in STORAGE) for table, _ in index.elements]
        ),
        slacks=_slacks(index),
        angle_holders=0,
        slack_weight=np.zeros(count),
        distributed=False,
        power_range=power_range,
        capacity=capacity,
        carriers=[carrier for pair in index.number.items() for carrier in _carriers(axes, *pair)],
        is_curtailable=np.isin(np.arange(count), generators[follows_weather]) & (capacity > 0),
        is_load=np.isin(np.arange(count), index.number["Load"]),
        port_unit=port_unit,
        port_node=port_bus,
        gain=gain,
        fixed=fixed,
    )


def _slacks(index: UnitIndex) -> Ints:
    """In PyPSA's order, but a unit that is not built in some of the periods comes last, or not at all."""
    axes, components = index.axes, ("Generator", *STORAGE)
    number = np.concatenate([index.number[component] for component in components])
    built = np.hstack([axes.active(component) for component in components])
    is_named = np.isin(
        number, index.number["Generator"][axes.by_scenario("Generator", "control")[0] == "Slack"]
    )
    order = np.lexsort((~is_named, ~built.all(axis=0)))
    return number[order][built[:, order].any(axis=0)]


def _warn_of_unbuilt_slacks(axes: Axes) -> None:
    """One order of slacks serves all periods. Two that are always built are enough, as one may be lost."""
    island, built = islands(axes), axes.active("Generator")
    own = island[axes.names("Bus").get_indexer(axes.static("Generator", "bus"))]
    lasting = np.bincount(own, built.all(axis=0))[own]
    is_slack = built.any(axis=0) & ~built.all(axis=0) & (lasting < 2) & (np.bincount(island)[own] > 1)
    if is_slack.any():
        warn(
            f"{listing('Generator', axes.names('Generator')[is_slack])}: it may be taken to make up for what "
            "an outage loses, even in a period in which it is not built. Choose the snapshots of one period."
        )


def _check_shares(axes: Axes, nominal: Floats, objective: Objective) -> None:
    """A generator has one share of what an outage loses. At a fixed dispatch, its limits correct that."""
    if objective.fixed_dispatch:
        return
    extendable = axes.static("Generator", "p_nom_extendable").astype(bool) & axes.active("Generator")
    problem = (
        "distributed_slack shares lost power by p_nom, which is extendable here, or differs between the "
        "periods or scenarios. Fix the capacities and solve one at a time, or leave distributed_slack out."
    )
    refuse(axes, "Generator", extendable | (nominal != nominal[0]), problem)


def _carriers(axes: Axes, component: str, number: Ints) -> list[str]:
    if "carrier" not in axes.net.c[component].static:
        return [component] * int((number >= 0).sum())
    given = axes.by_scenario(component, "carrier")[0][number >= 0]
    return [text if isinstance(text, str) and text else component for text in given]


def has_indirect_ports(axes: Axes, component: str) -> Flags:
    """(n,) the links or processes with a delay or a piecewise efficiency."""
    tables = axes.net.c[component]
    indirect = np.zeros(len(axes.names(component)), dtype=bool)
    for attribute in tables.static.filter(regex=r"^delay\d*$"):
        indirect |= (axes.by_scenario(component, attribute) > 0).any(axis=0)
    for attribute, curves in getattr(tables, "piecewise", {}).items():
        if attribute.startswith(("efficiency", "rate")) and not curves.empty:
            indirect |= axes.names(component).isin(curves.columns.get_level_values("name"))
    return indirect


def _gain(axes: Axes, component: str, port: str) -> Floats:
    """(S, n) MW into the port's bus per MW of p."""
    if component not in ("Link", "Process"):
        return axes.series(component, "sign")
    indirect = has_indirect_ports(axes, component)
    problem = (
        'a delay or a piecewise efficiency works only with objective="cost" and '
        "contingencies that cut nothing off, such as 'n-1-meshed', and not with splits. "
        "Remove it, or leave those options out."
    )
    refuse(axes, component, indirect & axes.active(component), problem)
    if component == "Process":
        return axes.series(component, f"rate{port}")
    if port == "0":
        return np.full((axes.size, len(indirect)), -1.0)
    return axes.series(component, f"efficiency{'' if port == '1' else port}")
