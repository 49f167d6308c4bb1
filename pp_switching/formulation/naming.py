"""Between a `Topology` and the user's names for its openings, closings, splits and taps."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pp_switching.core.equipment import Split
from pp_switching.core.grid import Element, element_id
from pp_switching.core.topology import Action, Topology, by_element, only
from pp_switching.errors import InputError
from pp_switching.formulation.problem import Problem
from pp_switching.network.stations import setting_of


def topology_named(
    problem: Problem,
    branches: Iterable[Element],
    splits: Iterable[Split] = (),
    taps: Mapping[Element, Any] | None = None,
    option: str = "opened",
) -> Topology:
    """A continuous shift is no part of a topology, so only whole `taps` are read."""
    grid, rules = problem.grid, problem.rules
    actions = set(
        rules.decisions.topology(rules.decisions.unswitched ^ grid.find_switchable(branches, option))
    )
    positions = {station.node: position for position, station in enumerate(rules.stations)}
    for split in splits:
        node = grid.bus_node[grid.buses.get_loc(split.bus)] if split.bus in grid.buses else -1
        if (position := positions.pop(node, None)) is None:
            raise InputError(
                f"{option} splits bus {split.bus!r} twice, or it is not splittable. A station is split once, "
                "and only if splittable names it."
            )
        moved = rules.stations[position].assignment_of(
            grid.whole.get(element, element) for element in split.moved
        )
        actions.add(Action(position, "split", setting=setting_of(moved)))
    for position, shifter in enumerate(rules.shifters):
        if shifter.has_taps and taps and shifter.element in taps:
            if np.ndim(wanted := taps[shifter.element]) or not (there := shifter.positions == wanted).any():
                raise InputError(
                    f"{element_id(shifter.element)} has no tap position {wanted!r}. Give a whole number from "
                    f"{shifter.positions[1:].min():g} to {shifter.positions[1:].max():g}."
                )
            actions |= {Action(position, "tap", setting=int(there.argmax()))} if not there[0] else set()
    return frozenset(actions)


def switched_branches(problem: Problem, topology: Topology) -> tuple[list[Element], list[Element]]:
    """The branches opened and those closed, in a snapshot in which they are built."""
    grid = problem.grid
    acted = [
        key.position
        for key, actions in by_element(only(topology, "open", "close")).items()
        if any(action.snapshot < 0 or grid.present[action.snapshot, key.position] for action in actions)
    ]
    return [grid.branches[k] for k in acted if grid.closed[k]], [
        grid.branches[k] for k in acted if not grid.closed[k]
    ]


def splits_of(problem: Problem, topology: Topology) -> list[Split]:
    """In the order of their new busbars."""
    pairs = [
        (problem.rules.stations[split.position], split.setting) for split in sorted(only(topology, "split"))
    ]
    return [station.as_split(station.moved(setting)) for station, setting in pairs]


def tap_positions(problem: Problem, topology: Topology) -> dict[Element, float]:
    """Of all shifters that have taps."""
    rows = {tap.position: tap.setting for tap in only(topology, "tap")}
    positions = {
        shifter.element: float(shifter.positions[rows.get(position, 0)])
        for position, shifter in enumerate(problem.rules.shifters)
        if shifter.has_taps
    }
    return {element: int(value) if value.is_integer() else value for element, value in positions.items()}
