"""The actions of an earlier run that a net still allows, for a search to start from."""

import contextlib
from collections.abc import Collection, Iterable

import numpy as np

from pp_switching.adapters.pandapower.busbar_results import stored_splits
from pp_switching.adapters.pandapower.injections import read_injections
from pp_switching.adapters.pandapower.network import SWITCHABLE_TABLES, Network, read_network
from pp_switching.adapters.pandapower.schedule import read_schedule
from pp_switching.adapters.pandapower.switchgear import read_switchgear
from pp_switching.adapters.pandapower.tables import Net, flags, numbers
from pp_switching.core.equipment import Split
from pp_switching.core.grid import Element
from pp_switching.core.options import Options
from pp_switching.errors import InputError
from pp_switching.network.stations import find_stations


def previous_topology(net: Net, options: Options | None = None) -> list[Element | Split]:
    """The actions of the last result on the net, as far as the net and the options allow them."""
    options = options or Options()
    closable = tuple(options.closable or ())
    opened = [
        (table, int(label))
        for table in SWITCHABLE_TABLES
        if (results := f"res_{table}") in net
        for label in net[results].index[flags(net, results, "opened", False)]
        if (table, label) not in closable
    ]
    switched = [*opened, *(branch for branch in closable if _conducted(net, branch))]
    if not switched and options.splittable is None:
        return []
    network = read_network(net, closable)
    grid = network.grid
    splits = [] if options.splittable is None else stored_splits(net, grid)
    if isinstance(options.splittable, tuple):
        nodes = grid.bus_node[grid.buses.isin(options.splittable)]
        splits = [split for split in splits if grid.bus_node[grid.buses.get_loc(split.bus)] in nodes]
    return _usable(net, network, [*switched, *splits])


def usable_actions(
    net: Net, actions: Iterable[Element | Split], closable: Collection[Element]
) -> list[Element | Split]:
    return _usable(net, read_network(net, closable), list(actions))


def _conducted(net: Net, branch: Element) -> bool:
    results = f"res_{branch[0]}"
    if results not in net or branch[1] not in net[results].index:
        return False
    row = net[results].index.get_loc(branch[1])
    if branch[0] == "switch":
        return bool(flags(net, results, "closed", False)[row])
    return not np.isnan(numbers(net, results, "admittance_price", np.nan)[row])


def _usable(net: Net, network: Network, actions: list[Element | Split]) -> list[Element | Split]:
    grid, splits = network.grid, [action for action in actions if isinstance(action, Split)]
    usable = [action for action in actions if not isinstance(action, Split) and action in grid.branch_index]
    if not splits:
        return [*usable]
    units = read_injections(net, grid.bus_node >= 0, network.case.base_kv, limited=False)
    gear = read_switchgear(net, network, units)
    schedule = read_schedule(net, grid, units, np.full(len(units.elements), -1), False)
    by_node = {}
    for split in splits:
        with contextlib.suppress(InputError):
            (station,) = find_stations(grid, gear, schedule, [split.bus])
            present = {element for bay in station.elements for element in bay}
            by_node[station.node] = station.as_split(station.assignment_of(present.intersection(split.moved)))
    return [*usable, *by_node.values()]
