"""Make a result a net's input: statuses and set-points with which a power flow gives its flows."""

import copy
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from pandapower.pypower.idx_brch import BR_STATUS, F_BUS, SHIFT, T_BUS
from pandapower.pypower.idx_bus import BUS_TYPE, NONE

from pp_switching.adapters.pandapower.ac.ports import port_admittances
from pp_switching.adapters.pandapower.ac.setpoints import set_reactive, set_settled_voltages
from pp_switching.adapters.pandapower.charging import follow_trafos
from pp_switching.adapters.pandapower.injections import (
    Injections,
    dcline_terms,
    power_limits,
    read_injections,
)
from pp_switching.adapters.pandapower.inputs import (
    SWITCH_TYPES,
    Net,
    check_tables,
    flags,
    listing,
    numbers,
    put,
)
from pp_switching.adapters.pandapower.network import SHIFT_COLUMNS, SWITCHABLE_TABLES, Network, read_network
from pp_switching.adapters.pandapower.reverting import applied_tables, set_tables
from pp_switching.adapters.pandapower.splitting import added_buses, by_bus, foreign, set_splits, set_taps
from pp_switching.adapters.pandapower.switches import read_switches
from pp_switching.core.grid import Floats, Grid, Ints, element_id
from pp_switching.errors import InputError, warn
from pp_switching.network.graph import Graph
from pp_switching.network.switches import SwitchState
from pp_switching.result import Result

_IDLE_MW = 1e-9  # keeps the direction of an idle dcline, which pandapower takes from the sign of p_mw
_SAME_MW, _SAME_MW_IN_AC = 1e-6, 1e-3


def apply(net: Net, result: Result, *, dispatch: bool | None = True, **where: object) -> None:
    """Everything is tried on copies of the tables first, so a refusal changes nothing."""
    if where:
        raise InputError(
            f"A pandapower net holds one snapshot, so apply takes no {', '.join(where)}. Leave it out."
        )
    check_tables(net)
    data, buses = result.data, set(net.bus.index).difference(added_buses(net, result))
    if data.sizes["snapshot"] != 1 or set(data["bus"].to_numpy().tolist()) != buses:
        raise foreign("its buses or snapshots differ")
    data, trial = data.isel(snapshot=0), copy.copy(net)
    dict.update(trial, {name: table.copy() for (name,), table in applied_tables(net).items()})

    set_splits(trial, result)
    set_taps(trial, result)
    notes = _set_statuses(trial, data)
    network = read_network(trial)
    grid = network.grid
    node = by_bus(trial, result, "node")
    _set_shifts(trial, network, _matching_branches(grid, data, node)["shift"].to_numpy())
    if dispatch is not False:
        notes += _set_dispatch(trial, network, result, data)
    notes += _detach_dead_buses(trial, network)
    follow_trafos(trial)
    if len(ideal := np.flatnonzero(np.isinf(grid.susceptance))):
        remedy = (
            'runpp starts from it, so pass init="flat"'
            if result.power_flow.is_ac
            else "Read the flows from the result"
        )
        notes.append(
            f"{element_id(grid.branches[ideal[0]])} has no reactance, and rundcpp cannot solve a "
            f"net with such a branch. {remedy}."
        )
    for note in notes:
        warn(note)
    set_tables(net, applied_tables(trial))


def _set_dispatch(net: Net, network: Network, result: Result, data: xr.Dataset) -> list[str]:
    grid, notes = network.grid, []
    limited, ac = not result.objective.fixed_dispatch, result.power_flow.is_ac
    units = read_injections(net, grid.bus_node >= 0, network.case.base_kv, limited, ac)
    data = _matching_units(grid, units, data, added_buses(net, result))
    if limited and ac:
        notes += _set_ac_dispatch(net, network, units, data, by_bus(net, result, "voltage"))
    elif limited:
        notes += _set_power(net, units, data["power"].to_numpy(), _SAME_MW)
    else:
        if _writes_shares(net, result):
            _set_shares(net, units, data["power"].to_numpy())
        if ac:
            set_settled_voltages(net, units, by_bus(net, result, "voltage"))
    if limited or ac:  # a power flow would go on feeding the live end of a dcline whose other end is dead
        idle = ~np.isin(np.arange(len(net.dcline)), units.position[units.table == "dcline"])
        put(net, "dcline", "in_service", idle, False)
    return notes + _set_slack_angles(net, grid, units, by_bus(net, result, "angle"))


def _writes_shares(net: Net, result: Result) -> bool:
    """An operator's set-points cover the losses, which the shares of a DC power flow would take out."""
    shared = result.options and result.options.distributed_slack
    if "origin_format" in net:
        return result.power_flow.is_ac and (shared is None or bool(shared))
    return bool(shared)


def _set_shares(net: Net, units: Injections, injection: Floats) -> None:
    """pandapower's power flows leave the imbalance to the slack, so they are told how it was shared."""
    for table in ("gen", "sgen", "storage"):
        here = np.flatnonzero(units.table == table)
        rows, power = units.position[here], injection[here] * units.gain[here]
        scaling = numbers(net, table, "scaling")[rows]
        moved = (np.abs(power - numbers(net, table, "p_mw")[rows] * scaling) > _SAME_MW) & (scaling != 0)
        if moved.any():
            put(net, table, "p_mw", rows[moved], power[moved] / scaling[moved])


def _set_statuses(net: Net, data: xr.Dataset) -> list[str]:
    notes = []
    energised = None if data["was_closed"].all() else read_network(net).grid.branch_index
    for table in SWITCHABLE_TABLES:
        here = data["branch_table"].to_numpy() == table
        labels = data["branch_label"].to_numpy()[here]
        closed, was_closed = data["status"].to_numpy()[here], data["was_closed"].to_numpy()[here]
        rows = net[table].index.get_indexer(labels)
        if (rows < 0).any():
            raise foreign(f"the net has no {listing(table, labels[rows < 0])}")
        in_service = flags(net, table, "in_service")[rows]
        switched = (net.switch["et"] == SWITCH_TYPES.get(table)).to_numpy() & ~flags(net, "switch", "closed")
        conducts = in_service & ~np.isin(labels, net.switch["element"][switched])
        if (restored := closed & was_closed & ~conducts).any():
            notes.append(
                f"{listing(table, labels[restored])}: it was opened after the run, and apply has closed it "
                "again, as it is closed in the result. To keep it open, open it and run again."
            )
        if energised is not None:
            conducts &= np.array([(table, label) in energised for label in labels], dtype=bool)
        # A branch that stays open behind its switch keeps its status.
        put(net, table, "in_service", rows, closed | (in_service & ~conducts & ~was_closed))
        put(net, "switch", "closed", switched & net.switch["element"].isin(labels[closed]).to_numpy(), True)
    couplers = (data["branch_table"].to_numpy() == "switch") & ~data["was_closed"].to_numpy()
    labels = data["branch_label"].to_numpy()[couplers]
    if ((rows := net.switch.index.get_indexer(labels)) < 0).any():
        raise foreign(f"the net has no {listing('switch', labels[rows < 0])}")
    closed = data["status"].to_numpy()[couplers]
    if (flags(net, "switch", "closed")[rows] & ~closed).any():
        # A breaker that stands closed behind an open disconnector couples nothing, so it stays as it is.
        state = SwitchState(read_switches(net))
        idle = {state.switches.elements[way.breaker][1] for way in state.couplings}
        closed |= flags(net, "switch", "closed")[rows] & pd.Index(labels).isin(idle)
    put(net, "switch", "closed", rows, closed)
    return notes


def _match(ids: list[str], known: np.ndarray) -> Ints:
    """Where each of the net's `ids` is among the result's, which must be the same in any order."""
    position = pd.Index(known, dtype=object).get_indexer(ids)
    if (position < 0).any():
        raise foreign(f"{ids[int(position.argmin())]} is not in the result")
    if len(ids) != len(known):
        raise foreign(f"{sorted(set(known) - set(ids))[0]} is missing or not connected")
    return position


def _matching_branches(grid: Grid, data: xr.Dataset, bus_node: np.ndarray) -> xr.Dataset:
    """The result's closed branches in the grid's order. They must be the same, but for full turns."""
    ends, status = np.array([data["from_node"], data["to_node"]]), data["status"].to_numpy()
    # An ideal switch that the result closes is no branch any more: it fuses its nodes.
    fuses = status & (data["branch_table"].to_numpy() == "switch") & np.isinf(data["susceptance"].to_numpy())
    fused = np.append(Graph(max(bus_node.max(), ends.max(initial=0)) + 1, *ends).islands(fuses), -1)
    closed, has_closable = np.flatnonzero(status & ~fuses), not data["was_closed"].all()
    ids = [element_id(branch) for branch in grid.branches]
    data = data.isel(branch=closed[_match(ids, data["branch"].to_numpy()[closed])])
    same = np.isclose(grid.susceptance, data["susceptance"].to_numpy(), rtol=1e-6, atol=0)
    same &= np.abs(np.exp(1j * grid.shift[0]) - np.exp(1j * data["shift"].to_numpy())) <= 1e-9
    if not same.all():
        raise foreign(f"{ids[int(same.argmin())]} has another reactance or phase shift")
    # Nodes may be numbered differently, but must pair off one to one.
    here = np.r_[grid.bus_node, grid.from_node, grid.to_node]
    there = fused[np.r_[bus_node, data["from_node"], data["to_node"]]]
    if has_closable:  # the result has the buses of their bays dead
        here, there = here[there >= 0], there[there >= 0]
    pairs = np.unique(np.column_stack([here, there]), axis=0)
    if not len(pairs) == len(np.unique(here)) == len(np.unique(there)):
        raise foreign("its buses are connected differently")
    return data


def _set_shifts(net: Net, network: Network, shift: Floats) -> None:
    """Takes out the full turns that the result took out, as rundcpp would count them."""
    turns = np.round((network.case.branch[network.branch_row, SHIFT] - np.rad2deg(shift)) / 360)
    for branch in np.flatnonzero(turns):
        part, label = network.grid.branches[branch]
        table, column = SHIFT_COLUMNS[part]
        row = net[table].index == label
        put(net, table, column, row, numbers(net, table, column)[row] - 360 * turns[branch])


def _matching_units(
    grid: Grid, units: Injections, data: xr.Dataset, added: dict[int, Hashable]
) -> xr.Dataset:
    """The result's units in the net's order."""
    ids = [element_id(unit) for unit in units.elements]
    position = _match(ids, data["unit"].to_numpy())
    buses = [added.get(bus, bus) for bus in grid.buses[units.port_bus[: len(ids)]]]
    moved = data["unit_bus"].to_numpy()[position] != buses
    if moved.any():
        raise foreign(f"{ids[int(moved.argmax())]} is at another bus")
    return data.isel(unit=position)


def _set_ac_dispatch(
    net: Net, network: Network, units: Injections, data: xr.Dataset, bus_voltage: Floats
) -> list[str]:
    voltage, count = bus_voltage[units.port_bus], len(units.elements)
    admittance, squared = port_admittances(net, units, network.case.base_kv)[:count], voltage[:count] ** 2
    notes = _set_power(net, units, data["power"].to_numpy() + admittance.real * (squared - 1), _SAME_MW_IN_AC)
    return notes + set_reactive(
        net, units, data["reactive_power"].to_numpy() - admittance.imag * squared, bus_voltage
    )


def _set_power(net: Net, units: Injections, injection: Floats, tolerance: float) -> list[str]:
    """`injection` is by unit, in MW at 1 per unit."""
    power = injection * units.gain[: len(injection)] + 0.0  # in the sign of each unit's table
    for table in ("gen", "sgen", "load", "storage"):
        here = (units.table == table) & units.controllable
        put(net, table, "p_mw", units.position[here], power[here])
        if "q_mvar" in net[table]:  # scaling applies to it too
            reactive = numbers(net, table, "q_mvar") * numbers(net, table, "scaling", 1.0)
            put(net, table, "q_mvar", units.position[here], reactive[units.position[here]])
        put(net, table, "scaling", units.position[here], 1.0)
    # rundcopp holds a fixed sgen within its limits and rundcpp does not.
    rows = units.position[(units.table == "sgen") & ~units.controllable]
    put(net, "sgen", "p_mw", rows, np.clip(numbers(net, "sgen", "p_mw"), *power_limits(net, "sgen"))[rows])

    links = units.table == "dcline"
    rows = units.position[links]
    forward, kept, loss = (values[rows] for values in dcline_terms(net))
    sent = np.maximum(np.where(forward, power[links], (loss - power[links]) / kept), _IDLE_MW)
    put(net, "dcline", "p_mw", rows, np.where(forward, sent, -sent))

    changed = np.flatnonzero((power < units.lower - tolerance) | (power > units.upper + tolerance))
    if not len(changed):
        return []
    return [
        f"The power or limits of {element_id(units.elements[changed[0]])} have changed since the result was "
        "computed, so a power flow may differ from it or break a limit. Run run_ots or evaluate again."
    ]


def _detach_dead_buses(net: Net, network: Network) -> list[str]:
    """rundcpp looks for supply through transformers at a bus that is out of service, and then gives NaN."""
    case = network.case
    ends = case.branch[:, [F_BUS, T_BUS]].astype(int)
    followed = (case.branch[:, BR_STATUS] > 0) & ~network.loose_end.any(axis=1)
    island = Graph(len(case.bus), ends[:, 0], ends[:, 1]).islands(followed)
    is_out, live = case.bus[:, BUS_TYPE] == NONE, network.row_node >= 0
    misjudged = np.isin(island, island[live]) & ~live & ~is_out
    causes = followed & is_out[ends].any(axis=1) & np.isin(island[ends[:, 0]], island[misjudged])
    notes = []
    for table in ("trafo", "impedance", "trafo3w"):
        if table not in case.rows:
            continue
        found = causes[case.rows[table]].reshape(-1, len(net[table])).any(axis=0)
        if not found.any():
            continue
        start = f"{listing(table, net[table].index[found])}: it ends at a bus that is out of service"
        if table in SWITCHABLE_TABLES:
            put(net, table, "in_service", found, False)
            notes.append(
                f"{start}, so apply has taken it out of service too, as rundcpp would give NaN. "
                "Put it back when the bus returns."
            )
        else:
            notes.append(f"{start}, so rundcpp may give NaN. Open a switch at that winding.")
    return notes


def _set_slack_angles(net: Net, grid: Grid, units: Injections, bus_angle: Floats) -> list[str]:
    """rundcpp fixes the angle of every slack, so those of one island must differ as they do in the result."""
    bus = units.port_bus[: len(units.elements)]
    node = grid.bus_node[bus]
    island = Graph(grid.node_count, grid.from_node, grid.to_node).islands(grid.closed)[node]
    angle = np.rad2deg(bus_angle[bus])
    gens, ext_grids = np.flatnonzero(units.table == "gen"), np.flatnonzero(units.table == "ext_grid")
    gens = gens[flags(net, "gen", "slack", False)[units.position[gens]]]
    given = numbers(net, "ext_grid", "va_degree")

    # A slack gen is always at 0 degrees, so it anchors its island. Else the first ext_grid keeps its angle.
    anchor: dict[int, tuple[int, float]] = {}
    for unit in gens[~np.isin(node[gens], node[ext_grids])]:
        anchor.setdefault(island[unit], (unit, 0.0))
    for unit in ext_grids.tolist():
        anchor.setdefault(island[unit], (unit, given[units.position[unit]]))
    for unit in ext_grids:
        first, degrees = anchor[island[unit]]
        given[units.position[unit]] = degrees + (angle[unit] - angle[first])
    put(net, "ext_grid", "va_degree", np.ones(len(given), dtype=bool), given)

    surplus = [unit for unit in gens if node[unit] not in (node[anchor[island[unit]][0]], *node[ext_grids])]
    if not surplus:
        return []
    put(net, "gen", "slack", units.position[surplus], False)
    return [
        f"{listing('gen', net.gen.index[units.position[surplus]])}: slack is now False. A power flow holds "
        "every slack gen at 0 degrees, so it gives the result's flows only with one slack gen per island. "
        "To keep them as slacks, apply the result to a copy of the net."
    ]
