"""A network's admittances, voltage limits and reactive power as an `AcNetwork`, or why it cannot be one."""

import numpy as np
import pandas as pd
from linopy import Model

from pp_switching.adapters.pypsa.axes import Axes, is_per_element
from pp_switching.adapters.pypsa.checks import optional_series, refuse
from pp_switching.adapters.pypsa.network import BRANCHES, CAPACITY, COMMITTABLE, REACTIVE, listing
from pp_switching.adapters.pypsa.passive import Branches, has_no_admittance, islands
from pp_switching.adapters.pypsa.schedule import has_indirect_ports
from pp_switching.adapters.pypsa.series import check_independent
from pp_switching.adapters.pypsa.units import UnitIndex
from pp_switching.core.ac import ASSUMED_VOLTAGE, AcNetwork
from pp_switching.core.grid import Complexes, Flags, Floats, Grid, Ints
from pp_switching.core.objective import Objective
from pp_switching.core.options import Options
from pp_switching.core.schedule import Schedule
from pp_switching.errors import InputError
from pp_switching.network.balancing import first_slacks
from pp_switching.network.graph import Graph

_NO_LIMITS = np.array([0.0, np.inf])[:, None, None]
_UNLIMITED = np.array([-np.inf, np.inf])[:, None, None]
IN_AC = 'power_flow="ac"'


def read_ac_network(
    branches: Branches, grid: Grid, index: UnitIndex, schedule: Schedule, objective: Objective
) -> AcNetwork:
    """For a network that has passed `check_for_ac`."""
    axes, count, ports = branches.axes, len(grid.branches), len(schedule.port_unit)
    graph = Graph(grid.node_count, grid.from_node, grid.to_node)
    has_branch = np.zeros((axes.size, grid.node_count), dtype=bool)
    for end in (grid.from_node, grid.to_node):
        np.logical_or.at(has_branch.T, end, grid.present.T)
    holds = _holds_voltage(grid, graph, index, schedule)
    assumed: list[str] = []
    port_voltage = np.tile(_NO_LIMITS, (1, axes.size, ports))
    if objective.fixed_dispatch:
        voltage = np.tile(_NO_LIMITS, (1, *has_branch.shape))
        reactive = _reactive_range(index, schedule, has_branch, holds, assumed)
        is_held = np.isinf(reactive[1]) & has_branch[:, schedule.port_node]
        port_voltage = np.where(is_held, _set_voltage(axes, schedule, is_held), port_voltage)
    else:
        voltage = _voltage_range(axes, has_branch, assumed)
        reactive = _reactive_range(index, schedule, has_branch, None, assumed)
    _refuse_unexcited(axes, grid, graph, index, schedule, reactive)
    given = np.array([axes.series("Bus", f"v_mag_pu_{end}") for end in ("min", "max")])
    impedance, charging, ratio = _pi_models(branches)
    return AcNetwork(
        impedance=np.array([impedance, impedance]),
        charging=np.array([charging, charging]),
        ratio=ratio,
        open_admittance=np.zeros((2, count), dtype=complex),
        limits_current=np.zeros(count, dtype=bool),
        current_scale=np.ones((2, count)),
        voltage_range=np.where(has_branch, voltage, 1.0),
        voltage_limits=np.where(has_branch & ~np.isnan(given), given, _NO_LIMITS),
        port_voltage=port_voltage,
        holds_voltage=holds,
        set_voltage=np.where(port_voltage[0] > 0, port_voltage[0], np.nan),
        regulated_node=np.full(ports, -1),
        reactive_limits=_reactive_limits(grid, graph, index, schedule, holds),
        is_compensator=np.zeros(ports, dtype=bool),
        curve_ports=np.zeros(0, dtype=int),
        curves=np.zeros((3, 0, 1)),
        reactive_range=reactive,
        reactive_cost=np.zeros((3, ports)),
        port_admittance=_port_admittance(index, schedule),
        schedule=schedule,
        assumed=assumed,
    )


def _pi_models(branches: Branches) -> tuple[Complexes, Complexes, Floats]:
    """(K,) series impedance, charging at each end, and ratio. PyPSA has made its T models pi models."""
    axes = branches.axes
    r, x, g, b = (branches.static(f"{part}_pu").astype(float) for part in "rxgb")
    tap, side = axes.static("Transformer", "tap_ratio").astype(float), axes.static("Transformer", "tap_side")

    def ratio_at(end: int) -> Floats:
        ratio = np.where((side == end) & (tap != 0), tap, 1.0)  # n.pf() reads 0 as 1, like MATPOWER
        return branches.gather(lambda c: ratio if c == "Transformer" else np.ones(len(axes.names(c))))

    # A tap at the to end is its inverse at the from end, with the impedances referred across it.
    at_from, at_to = ratio_at(0), ratio_at(1)
    return (r + 1j * x) * at_to**2, (g + 1j * b) / 2 / at_to**2, at_from / at_to


def _port_admittance(index: UnitIndex, schedule: Schedule) -> Complexes:
    axes, number = index.axes, index.number["ShuntImpedance"]
    shunts = axes.series("ShuntImpedance", "g_pu") + 1j * axes.series("ShuntImpedance", "b_pu")
    admittance = np.zeros(schedule.gain.shape, dtype=complex)
    admittance[:, schedule.first_port[number[number >= 0]]] = shunts[:, number >= 0]
    return admittance


def _holds_voltage(grid: Grid, graph: Graph, index: UnitIndex, schedule: Schedule) -> Flags:
    """(P,) the PV generators and each island's slack. `n.pf()` makes every further slack a PV generator."""
    number, control = index.number["Generator"], index.axes.by_scenario("Generator", "control")[0]
    units = np.append(
        number[(number >= 0) & np.isin(control, ["PV", "Slack"])], _slacks(grid, graph, schedule)
    )
    return np.isin(schedule.port_unit, units)


def _slacks(grid: Grid, graph: Graph, schedule: Schedule) -> Ints:
    built = np.unique(grid.present, axis=0)
    return np.concatenate([first_slacks(schedule, graph.islands(grid.closed & row)) for row in built])


def _reactive_limits(grid: Grid, graph: Graph, index: UnitIndex, schedule: Schedule, holds: Flags) -> Floats:
    """(2, S, P) those of the PV generators. As in pandapower, a slack has none."""
    axes, number = index.axes, index.number["Generator"]
    limits = np.full((2, *schedule.gain.shape), np.nan)
    if (used := (number >= 0) & ~np.isin(number, _slacks(grid, graph, schedule))).any():
        port, sign = schedule.first_port[number], axes.series("Generator", "sign")
        given = _own_limits(axes, "Generator", axes.active("Generator") & used & holds[port], [])[1]
        limits[:, :, port[used]] = np.sort(given * np.where(sign == 0, 1.0, sign), axis=0)[:, :, used]
    return limits


def _set_voltage(axes: Axes, schedule: Schedule, is_held: Flags) -> Floats:
    """(S, P)"""
    voltage = axes.series("Bus", "v_mag_pu_set")
    is_read = np.isin(np.arange(voltage.shape[1]), schedule.port_node[is_held.any(axis=0)])
    problem = f"v_mag_pu_set is not a positive number, and {IN_AC} holds the bus at it. Correct it."
    refuse(axes, "Bus", is_read & ~(np.isfinite(voltage) & (voltage > 0)), problem)
    return voltage[:, schedule.port_node]


def _voltage_range(axes: Axes, has_branch: Flags, assumed: list[str]) -> Floats:
    """(2, S, B)"""
    low, high = axes.series("Bus", "v_mag_pu_min"), axes.series("Bus", "v_mag_pu_max")
    missing = ~(low > 0), ~(high < np.inf)
    for name, is_missing, value in zip(("min", "max"), missing, ASSUMED_VOLTAGE, strict=True):
        if len(buses := axes.names("Bus")[(is_missing & has_branch).any(axis=0)]):
            assumed.append(f"{listing('Bus', buses)}: there is no v_mag_pu_{name}, so {value} is assumed.")
    low, high = np.where(missing[0], ASSUMED_VOLTAGE[0], low), np.where(missing[1], ASSUMED_VOLTAGE[1], high)
    problem = (
        f"v_mag_pu_min is above v_mag_pu_max, for which {IN_AC} takes {ASSUMED_VOLTAGE[0]} and "
        f"{ASSUMED_VOLTAGE[1]} where they are missing. Give it both, in that order."
    )
    refuse(axes, "Bus", (low > high) & has_branch, problem)
    return np.array([low, high])


def _reactive_range(
    index: UnitIndex, schedule: Schedule, has_branch: Flags, holds: Flags | None, assumed: list[str]
) -> Floats:
    """(2, S, P) of an optimisation, or of a power flow in which the ports in `holds` hold their voltage."""
    axes, reactive = index.axes, np.zeros((2, *schedule.gain.shape))
    is_electric = has_branch | (axes.static("Bus", "carrier") == "AC")
    for component in REACTIVE:
        number = index.number[component]
        if not (number >= 0).any():
            continue
        port = schedule.first_port[number]  # of no meaning for an inactive unit, which `acts` leaves out
        sign = axes.series(component, "sign")
        acts = axes.active(component) & is_electric[:, schedule.port_node[port]] & (sign != 0)
        if holds is not None or component == "Load":
            is_free = acts & (False if holds is None else holds[port])
            limits = np.tile(_UNLIMITED, (1, *acts.shape))
        else:
            is_free, limits = _own_limits(axes, component, acts, assumed)
        set_point = axes.series(component, "q_set")
        problem = f"q_set is NaN or infinite, and {IN_AC} needs it. Give it a number in every snapshot."
        refuse(axes, component, acts & ~is_free & ~np.isfinite(set_point), problem)
        allowed = np.where(acts, np.where(is_free, limits, set_point), 0.0) * np.where(acts, sign, 1.0)
        reactive[:, :, port[number >= 0]] = np.sort(allowed, axis=0)[:, :, number >= 0]
    return reactive + 0.0


def _own_limits(axes: Axes, component: str, acts: Flags, assumed: list[str]) -> tuple[Flags, Floats]:
    """(S, n) whether `q` is chosen, and its (2, S, n) limits."""
    given = np.array([optional_series(axes, component, name) for name in ("q_min", "q_max")])
    is_free = acts & ((component == "Generator") | ~np.isnan(given).all(axis=0))
    if len(names := axes.names(component)[(is_free & np.isnan(given).any(axis=0)).any(axis=0)]):
        assumed.append(
            f"{listing(component, names)}: q_min or q_max is missing, so the reactive power is assumed to "
            "have no limit there."
        )
    low, high = limits = np.where(np.isnan(given), _UNLIMITED, given)
    problem = f"no reactive power lies between q_min and q_max, which {IN_AC} keeps to. Correct them."
    refuse(axes, component, is_free & ((low > high) | (low == np.inf) | (high == -np.inf)), problem)
    return is_free, limits


def _refuse_unexcited(
    axes: Axes, grid: Grid, graph: Graph, index: UnitIndex, schedule: Schedule, reactive: Floats
) -> None:
    """An island that only links feed has nothing to make up its reactive losses."""
    is_generator = np.isin(schedule.port_unit, index.number["Generator"])
    is_source = is_generator | (reactive[0] < reactive[1]).any(axis=0)
    for present in np.unique(grid.present, axis=0):
        island = graph.islands(present)
        lacking = np.setdiff1d(island[grid.from_node[present]], island[schedule.port_node[is_source]])
        problem = (
            f"nothing in this island gives reactive power, which {IN_AC} needs, and links give none. Add a "
            "generator there, with p_nom=0 for a converter, or set the island's branches inactive."
        )
        refuse(axes, "Bus", np.isin(island, lacking), problem)


def check_for_ac(axes: Axes, options: Options) -> None:
    """The network must have its dependent values calculated."""
    branches = Branches(axes)
    _check_carriers(branches)
    _check_branches(branches)
    _check_units(axes)
    if not options.objective.fixed_dispatch:  # at fixed set-points, nothing ties snapshots together
        check_independent(axes, options.hold_storage)


def refuse_integers(axes: Axes, model: Model) -> None:
    for name in (*model.binaries, *model.integers):
        component, _, attribute = name.partition("-")
        labels = model.variables[name].labels
        if component in CAPACITY and is_per_element(labels):
            problem = (
                f"its {attribute} is a whole number, which {IN_AC} cannot choose. Make a modular capacity "
                "fixed or continuous, and a piecewise cost convex, or solve in DC."
            )
            refuse(axes, component, axes.labels(labels, axes.names(component)) >= 0, problem)


def _check_carriers(branches: Branches) -> None:
    """As in PyPSA, an island has the carrier of its first bus."""
    axes = branches.axes
    buses, carrier = axes.names("Bus"), axes.static("Bus", "carrier")
    start, end = (buses.get_indexer(branches.static(column)) for column in ("bus0", "bus1"))
    problem = f"it ends at a DC bus, and {IN_AC} has no DC grids. Model it as a link, or solve in DC."
    branches.refuse((carrier[start] == "DC") | (carrier[end] == "DC"), problem)
    island = islands(axes)
    first_bus = np.unique(island, return_index=True)[1]
    problem = (
        f"it joins buses whose carrier is not 'AC', where {IN_AC} and n.pf() have no voltages. "
        "Set the buses' carrier to 'AC', or model it as a link."
    )
    branches.refuse(carrier[first_bus[island[start]]] != "AC", problem)


def _check_branches(branches: Branches) -> None:
    axes = branches.axes
    problem = (
        f"it is extendable, and {IN_AC} needs a fixed rating. Set s_nom and make s_nom_extendable False, "
        "for instance with n.optimize.fix_optimal_capacities()."
    )
    branches.refuse(branches.static("s_nom_extendable").astype(bool), problem)
    problem = (
        f"the impedance is infinite, as num_parallel or a transformer's s_nom is 0, and {IN_AC} cannot "
        "model that. Give it a finite impedance, or set active to False."
    )
    branches.refuse(branches.gather(lambda component: has_no_admittance(axes, component)), problem)
    problem = (
        f"it has no impedance, which {IN_AC} needs, as n.pf() does. Give it its real resistance or "
        "reactance, or merge its buses."
    )
    branches.refuse((branches.static("r") == 0) & (branches.static("x") == 0), problem)
    for attribute in ("r", "x", "g", "b", "r_pu", "x_pu", "g_pu", "b_pu"):
        problem = (
            f"{attribute} is NaN or infinite, and {IN_AC} needs it. Check r, x, g and b, the bus's v_nom "
            "and a transformer's s_nom."
        )
        branches.refuse(~np.isfinite(branches.static(attribute).astype(float)), problem)
    ratio = axes.static("Transformer", "tap_ratio").astype(float)
    problem = f"tap_ratio is negative, NaN or infinite, and {IN_AC} needs it. Make it a positive number."
    refuse(
        axes, "Transformer", branches.chosen["Transformer"] & ~(np.isfinite(ratio) & (ratio >= 0)), problem
    )
    _check_lines_are_plain(branches)


def _check_lines_are_plain(branches: Branches) -> None:
    """`n.pf()` reads a transformer's columns on lines too, where `n.lpf()` and the optimiser do not."""
    axes, line = branches.axes, BRANCHES[0]
    given = axes.net.c[line].static.reindex(columns=["phase_shift", "tap_ratio", "tap_side"])
    shift, ratio, side = (pd.to_numeric(given[column], errors="coerce") for column in given)
    acts = (shift.fillna(0) != 0) | (~ratio.fillna(1).isin([0, 1]) & side.isin([0, 1]))
    names = axes.names(line)
    if len(odd := names[names.isin(given.index.get_level_values(-1)[acts]) & branches.chosen[line]]):
        raise InputError(
            f"{listing(line, odd)}: it has a phase_shift or a tap_ratio, which {IN_AC} models only for "
            "transformers. Make it a Transformer, or clear those columns."
        )


def _check_units(axes: Axes) -> None:
    for component in COMMITTABLE:
        problem = (
            f"it is committable, and {IN_AC} commits no units. Choose the commitment in DC, put it into "
            "p_min_pu and p_max_pu, and set committable to False."
        )
        committable = axes.static(component, "committable").astype(bool)
        refuse(axes, component, committable & axes.active(component), problem)
    for component in ("Link", "Process"):
        problem = f"{IN_AC} models no delay and no piecewise efficiency. Remove it, or solve in DC."
        refuse(axes, component, has_indirect_ports(axes, component) & axes.active(component), problem)
    shunt = "ShuntImpedance"
    active, susceptance = axes.active(shunt), axes.series(shunt, "b_pu")
    problem = f"b is NaN or infinite, and {IN_AC} needs it. Give it a number."
    refuse(axes, shunt, active & ~np.isfinite(susceptance), problem)
    problem = (
        f"its sign is not -1, which n.lpf() reads and n.pf() ignores, so {IN_AC} cannot follow both. "
        "Set sign to -1, and give g and b the signs that you mean."
    )
    acts = (susceptance != 0) | (axes.series(shunt, "g_pu") != 0)
    refuse(axes, shunt, active & acts & (axes.series(shunt, "sign") != -1), problem)
