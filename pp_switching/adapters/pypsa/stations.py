"""A network's buses as stations. PyPSA has no switches, so any component can go to either busbar."""

from collections.abc import Hashable, Iterable

import numpy as np

from pp_switching.adapters.pypsa.network import listing
from pp_switching.adapters.pypsa.units import KINDS, UnitIndex
from pp_switching.core.equipment import Switchgear
from pp_switching.core.grid import Grid, Solution, Units, element_id
from pp_switching.core.schedule import Schedule
from pp_switching.errors import InputError
from pp_switching.network.stations import FEWEST_BRANCHES

_NEGLIGIBLE_MW = 1e-6


def read_switchgear(grid: Grid, index: UnitIndex, named: str | Iterable[Hashable] | None) -> Switchgear:
    ends, (port_unit, port_bus) = np.array([grid.from_node, grid.to_node]), index.ports()
    count = np.bincount(ends[:, grid.closed & (ends[0] != ends[1])].ravel(), minlength=grid.node_count)
    is_link = np.array([KINDS[component] == "link" for component, _ in index.elements], dtype=bool)
    # PyPSA counts links among its branches, and a DC bus often has nothing else.
    linked = grid.buses[port_bus[is_link[port_unit] & (count[port_bus] < 2 * FEWEST_BRANCHES)]]
    if named is not None and not isinstance(named, str) and (buses := [b for b in named if b in linked]):
        raise InputError(
            f"{listing('Bus', buses)} cannot be split: each busbar needs {FEWEST_BRANCHES} active lines or "
            "transformers, and links and processes do not count. Leave it out."
        )
    return Switchgear("Bus", ends, port_bus, [])


def refuse_altered_ports(schedule: Schedule, solution: Solution, units: Units) -> None:
    """A split moves the terms that PyPSA gave a unit in the nodal balance, and leaves a user's behind."""
    first, second = np.where(schedule.variables >= 0, solution.values[schedule.variables], 0.0)
    expected = schedule.injection(first - second)
    differs = np.abs(units.injection[:, : expected.shape[1]] - expected) > _NEGLIGIBLE_MW
    for port in np.flatnonzero(differs.any(axis=0) & (solution.port_node != schedule.port_node)):
        raise InputError(
            f"Your constraints change the terms of {element_id(schedule.elements[schedule.port_unit[port]])} "
            f"in the nodal balance of {listing('Bus', solution.grid.buses[[units.port_bus[port]]])}, and a "
            "split cannot move those. Use a variable of your own for that power, or do not split this bus."
        )
