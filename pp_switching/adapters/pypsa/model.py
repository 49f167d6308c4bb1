"""PyPSA's own optimisation model, without the rows that hold only while a branch is closed."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
from linopy import LinopySemanticsWarning, Model
from pypsa import Network

from pp_switching.adapters.pypsa.axes import Axes
from pp_switching.adapters.pypsa.checks import refuse
from pp_switching.adapters.pypsa.initial_conditions import starting_at
from pp_switching.adapters.pypsa.network import CAPACITY, DEMANDS, DISPATCHED, VERSION, listing, port_columns
from pp_switching.adapters.pypsa.passive import Branches
from pp_switching.core.grid import Dispatch, Floats, Ints
from pp_switching.core.options import Options
from pp_switching.errors import InfeasibleError, InputError, warn
from pp_switching.runtime.quiet import ignoring

_VOLTAGE_ROWS = re.compile(r"Kirchhoff-Voltage-Law|(Line|Transformer)-v_ang-.*")
_RATING_ROWS = re.compile(r"(Line|Transformer)-(fix|ext)-s-(lower|upper)")
_BALANCE_ROWS = re.compile(r"Bus(-meshed.*)?-nodal_balance")


def build_dispatch(branches: Branches, options: Options) -> Dispatch:
    axes = branches.axes
    _check_supply(axes)
    if options.transmission_losses:
        _check_lossy(branches)
    model = _create_model(axes, options)
    model.remove_constraints([name for name in model.constraints if _VOLTAGE_ROWS.fullmatch(name)])
    refuse_special_sets(model)
    _add_shunts(axes, model, is_linear=not options.power_flow.is_ac)

    def variable(attribute: str) -> Ints:
        return branches.gather(lambda component: axes.variable(model, component, attribute))

    def if_any(labels: Ints) -> Ints | None:
        return labels if (labels >= 0).any() else None

    ratings = [
        rows.labels.values.ravel() for name, rows in model.constraints.items() if _RATING_ROWS.match(name)
    ]
    rating_rows = np.concatenate([np.empty(0, dtype=int), *ratings])
    flow = variable("s")
    return Dispatch(
        model=model,
        flow=flow,
        balance=axes.rows(model, balance_blocks(model), axes.names("Bus")),
        rating_rows=rating_rows[rating_rows >= 0],
        shift_degrees=if_any(np.where(flow >= 0, variable("phase_shift"), -1)),
        loss=if_any(variable("loss")),
        rating=if_any(variable("s_nom")[0]),
    )


def balance_blocks(model: Model) -> list[str]:
    return [name for name in model.constraints if _BALANCE_ROWS.fullmatch(name)]


def demand_injection(axes: Axes, component: str) -> Floats:
    """(S, n) MW into the grid from loads or shunt impedances."""
    power = axes.series(component, "p_set" if component == "Load" else "g_pu")
    return np.where(axes.active(component), power * axes.series(component, "sign"), 0.0)


def sum_at_buses(axes: Axes, component: str, values: Floats, column: str = "bus") -> Floats:
    """(S, B) sums of an (S, n) array over the elements at each bus."""
    buses = axes.names("Bus")
    position = buses.get_indexer(axes.static(component, column))
    total = np.zeros((len(buses), axes.size))
    np.add.at(total, position[position >= 0], values.T[position >= 0])
    return total.T


def refuse_special_sets(model: Model) -> None:
    """The solver works on the model's matrices, which do not show these."""
    names = list(model.variables.sos)
    if names:
        raise InputError(
            f"{listing('Variable', names)}: special ordered sets cannot be modelled. Give a piecewise curve "
            "strictly increasing breakpoints, or express the set with binary variables."
        )


def _create_model(axes: Axes, options: Options) -> Model:
    net = axes.net
    try:
        with (
            starting_at(net, axes.snapshots),
            _without_cycles(net),
            _without_inactive_units(net),
            # These are about PyPSA's own use of linopy, which no user can change.
            ignoring(category=LinopySemanticsWarning),
        ):
            return net.optimize.create_model(
                axes.snapshots,
                multi_investment_periods=options.multi_investment_periods,
                transmission_losses=options.transmission_losses,
                linearized_unit_commitment=options.linearized_unit_commitment,
                include_objective_constant=False,
            )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"PyPSA cannot build its model of this network ({error}). Correct the network or the options "
            "until n.optimize.create_model() runs."
        ) from error


@contextmanager
def _without_cycles(net: Network) -> Iterator[None]:
    """PyPSA finds the loops of its voltage law with dense matrices, and those rows would be dropped."""
    vars(net)["cycle_matrix"] = lambda *args, **keywords: pd.DataFrame()
    try:
        yield
    finally:
        del vars(net)["cycle_matrix"]


@contextmanager
def _without_inactive_units(net: Network) -> Iterator[None]:
    """PyPSA 1.2 fails on them once there are ramps, commitment or quadratic costs."""
    components = [net.c[name] for name in DISPATCHED if not net.c[name].static["active"].all()]
    hidden = [(c, c.static, dict(c.dynamic)) for c in components if VERSION < (1, 4)]
    for component, static, dynamic in hidden:
        component.static = static[static["active"].astype(bool)].copy()
        for attribute, table in dynamic.items():
            component.dynamic[attribute] = table.loc[:, table.columns.isin(component.static.index)]
    yield
    for component, static, dynamic in hidden:
        component.static = static
        component.dynamic.update(dynamic)


def _check_supply(axes: Axes) -> None:
    demand = sum(sum_at_buses(axes, component, demand_injection(axes, component)) for component in DEMANDS)
    attached = sum(
        sum_at_buses(axes, component, axes.active(component).astype(float), column)
        for component in CAPACITY
        for column in port_columns(axes.net, component)
    )
    is_stranded = np.any((demand != 0) & (attached == 0), axis=0)
    if is_stranded.any():
        raise InfeasibleError(
            f"{listing('Bus', axes.names('Bus')[is_stranded])}: there is demand, but no active branch, link, "
            "generator or storage to supply it. Connect the bus, or deactivate its load."
        )


def _check_lossy(branches: Branches) -> None:
    axes = branches.axes
    for component, active in branches.chosen.items():
        extendable = axes.static(component, "s_nom_extendable").astype(bool)
        largest = np.where(extendable, axes.series(component, "s_nom_max"), axes.series(component, "s_nom"))
        problem = (
            "it has no finite rating, which transmission_losses needs. Give it a finite s_nom, "
            "or a finite s_nom_max if it is extendable."
        )
        refuse(axes, component, ~np.isfinite(largest), problem)
        problem = "the resistance r is negative or NaN, so it has no losses to model. Make it 0 or more."
        refuse(axes, component, ~(axes.series(component, "r_pu_eff") >= 0) & active, problem)


def _add_shunts(axes: Axes, model: Model, is_linear: bool) -> None:
    """PyPSA's power flow draws a shunt's conductance, so a dispatch that left it out would not hold."""
    injection = demand_injection(axes, "ShuntImpedance")
    if not injection.any():
        return
    if is_linear:  # nobody expects the cost of n.optimize() in AC
        shunts = listing("ShuntImpedance", axes.names("ShuntImpedance")[injection.any(axis=0)])
        warn(
            f"{shunts}: the conductance g counts as demand, as in n.lpf(). "
            "n.optimize() leaves it out, so its cost differs. To leave it out here too, set g to 0."
        )
    blocks = balance_blocks(model)
    rows = axes.rows(model, blocks, axes.names("Bus"))
    by_row = np.zeros(rows.max() + 2)
    by_row[rows[rows >= 0]] = -sum_at_buses(axes, "ShuntImpedance", injection)[rows >= 0]
    for name in blocks:
        block = model.constraints[name]
        block.update(rhs=block.rhs + block.labels.copy(data=by_row[block.labels.to_numpy()]))
