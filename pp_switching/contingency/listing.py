"""The options `contingencies` and `emergency_rating`, on a given grid."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from numbers import Real
from typing import Any

import numpy as np

from pp_switching.core.grid import BUS_TABLES, Element, Flags, Floats, Grid, element_id
from pp_switching.core.limits import Contingency, group_id
from pp_switching.core.options import MESHED, Options
from pp_switching.core.schedule import Schedule
from pp_switching.errors import InputError, logger, warn
from pp_switching.network.connectivity import Connectivity
from pp_switching.network.graph import Graph
from pp_switching.network.switchyard import Switchyard


def list_contingencies(
    yard: Switchyard, options: Options, schedule: Callable[[], Schedule], bridges: Flags
) -> tuple[list[Contingency], list[Element]]:
    """With the (K,) `bridges` that ``"n-1-meshed"`` leaves out. `schedule` is called only for units."""
    listed, left_out = _listed(yard.grid, options, schedule, bridges)
    if options.propagate_faults and yard.gear.switches.unprotected.any():
        listed = [_propagated(yard, contingency, schedule) for contingency in listed]
    return listed, left_out


def _propagated(yard: Switchyard, lost: Contingency, schedule: Callable[[], Schedule]) -> Contingency:
    grid = yard.grid
    named = [at for at in lost.branches if grid.whole.get(one := grid.branches[at], one) in lost.elements]
    buses = [grid.buses.get_loc(label) for table, label in lost.elements if table in BUS_TABLES]
    trip = yard.tripped(named, lost.ports, buses)
    if any(part.node not in lost.nodes for part in trip.parted):
        warn(
            f"After the outage of {group_id(lost.elements)}, the open breakers part the station of "
            f"{grid.describe_node(trip.parted[0].node)}. What is left of it is taken to stay one node."
        )
    branches, ports = tuple(sorted({*lost.branches, *trip.branches})), lost.ports
    if len(trip.ports) > len(ports):  # a link is lost with all its ends
        unit = schedule().port_unit
        ports = tuple(np.flatnonzero(np.isin(unit, unit[trip.ports])).tolist())
    if (branches, ports) == (lost.branches, lost.ports):
        return lost
    return replace(lost, branches=branches, ports=ports, one_circuit=False)


def _listed(
    grid: Grid, options: Options, schedule: Callable[[], Schedule], bridges: Flags
) -> tuple[list[Contingency], list[Element]]:
    assert options.contingencies is not None
    parts: dict[Element, list[int]] = {}
    for index, branch in enumerate(grid.branches):
        parts.setdefault(grid.whole.get(branch, branch), []).append(index)
    if not isinstance(options.contingencies, str):
        return _named(grid, options.contingencies, parts, schedule), []
    is_meshed = options.contingencies == MESHED
    listed, left_out = [], []
    for element, branches in parts.items():
        if is_meshed and bridges[branches].all():
            left_out += [grid.branches[index] for index in branches]
        else:
            has_several = grid.circuits.get(element, 1) >= 2 and not grid.is_coupler[branches[0]]
            listed.append(Contingency((element,), tuple(branches), one_circuit=has_several and not is_meshed))
    if left_out:
        logger.info("%s leaves out these bridges: %s", MESHED, ", ".join(map(element_id, left_out)))
    return listed, left_out


def unswitched_bridges(grid: Grid, connectivity: Connectivity) -> Flags:
    """(K,) in any period."""
    return np.any([connectivity.graph.bridges(built & grid.closed) for built in connectivity.built], axis=0)


def no_longer_bridges(switched: Grid, closed: Flags, left_out: Sequence[Element]) -> Flags:
    """(S, K) the branches that were `left_out` as bridges, but that a closing has put in a loop."""
    found = switched.find_branches(left_out, "contingencies") & closed
    graph = Graph(switched.node_count, switched.from_node, switched.to_node)
    for snapshot, statuses in enumerate(closed):
        found[snapshot] &= (statuses & ~switched.closed).any() and ~graph.bridges(statuses)
    return found


def _named(
    grid: Grid, entries: Iterable[Any], parts: dict[Element, list[int]], schedule: Callable[[], Schedule]
) -> list[Contingency]:
    @cache
    def units() -> dict[Element, int]:
        return {element: unit for unit, element in enumerate(schedule().elements)}

    listed: dict[tuple[Element, ...], Contingency] = {}
    unknown: list[Element] = []
    for entry in entries:
        named = (entry,) if isinstance(entry[0], str) else entry
        group = tuple(dict.fromkeys(grid.whole.get(element, element) for element in named))
        branches, ports, nodes = set[int](), set[int](), set[int]()
        for element in group:
            table, label = element
            is_bus = table in BUS_TABLES and label in grid.buses
            if element in parts:
                branches.update(parts[element])
            elif is_bus and (node := int(grid.bus_node[grid.buses.get_loc(label)])) >= 0:
                nodes.add(node)
                branches.update(np.flatnonzero((grid.from_node == node) | (grid.to_node == node)).tolist())
            elif element in units():
                ports.update(np.flatnonzero(schedule().port_unit == units()[element]).tolist())
            else:
                unknown.append(element)
        listed[group] = Contingency(
            group, tuple(sorted(branches)), tuple(sorted(ports)), tuple(sorted(nodes))
        )
    if unknown:
        example = f", such as {grid.branches[0]!r}" if grid.branches else ""
        raise InputError(
            f"contingencies names {', '.join(map(repr, dict.fromkeys(unknown)))}, which "
            f"{'is' if len(set(unknown)) == 1 else 'are'} unknown or not in service. Name a branch, a unit "
            f"or a bus that is in service and connected{example}."
        )
    return list(listed.values())


def emergency_factors(grid: Grid, options: Options) -> Floats:
    """(K,) on the normal rating. Where the option gives a branch none, the network's own holds."""
    factors = by_branch(grid, "emergency_rating", options.emergency_rating, grid.emergency_factors, 1.0)
    if options.contingencies is None:
        if (factors != by_branch(grid, "emergency_rating", None, grid.emergency_factors, 1.0)).any():
            raise InputError(
                'emergency_rating applies only after an outage. Give contingencies too, such as "n-1".'
            )
        return np.ones_like(factors)
    for index in np.flatnonzero(~((factors >= 1) & (factors < np.inf)))[:1]:
        raise InputError(
            f"{element_id(grid.branches[index])}: its limit after an outage must be finite, and at least "
            "the normal one. Correct max_loading_percent_nminus1 or max_loading_percent."
        )
    return factors


def curative_factors(grid: Grid, options: Options) -> Floats:
    """(K,) on the normal rating: what holds in the end after a contingency, with or without actions."""
    emergency = emergency_factors(grid, options)
    if not options.curative and options.curative_rating is None:
        return emergency
    factors = by_branch(grid, "curative_rating", options.curative_rating, {}, 1.0)
    for index in np.flatnonzero(factors > emergency)[:1]:
        raise InputError(
            f"{element_id(grid.branches[index])}: its curative_rating is above its emergency_rating, which "
            "holds only until the curative actions are taken. Lower the first, or raise the second."
        )
    return factors


def by_branch(
    grid: Grid,
    option: str,
    given: float | Mapping[Element, float] | None,
    usual: Mapping[Element, float],
    least: float,
) -> Floats:
    """(K,) the factors of an option that is a number, or a dict by branch."""
    given = {} if given is None else given
    named = dict(given.items()) if hasattr(given, "items") else None
    for value in [given] if named is None else named.values():
        if not isinstance(value, Real) or not (0 < float(value) < np.inf and float(value) >= least):
            hint = " To keep a margin, use rating_factor." if least else ""
            raise InputError(
                f"{option} holds {value!r}. Give a factor {f'of at least {least:g}' if least else 'above 0'} "
                f"on the normal rating, or a dict of such factors by branch.{hint}"
            )
    if named is None:
        return np.full(len(grid.branches), given, dtype=float)
    if not named and not usual:
        return np.ones(len(grid.branches))
    grid.find_branches(named, option)
    return np.array([named.get(branch, usual.get(branch, 1.0)) for branch in grid.branches], dtype=float)
