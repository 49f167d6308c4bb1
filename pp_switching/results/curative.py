"""Between the curative actions of a strategy and the rows of `Result.curative`."""

import math
from typing import Any

import numpy as np

from pp_switching.contingency.actions import PER_DEGREE
from pp_switching.core.equipment import Split
from pp_switching.core.grid import element_id
from pp_switching.core.incumbents import E
from pp_switching.core.limits import group_id
from pp_switching.core.tables import CurativeAction, describe_tap
from pp_switching.core.topology import Action, Curative, Step
from pp_switching.core.values import plain
from pp_switching.errors import InputError
from pp_switching.formulation.curative import CurativeRules
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.stations import setting_of
from pp_switching.opf.curative import DcCurativeOpf
from pp_switching.opf.optimum import Optimum
from pp_switching.result import Result
from pp_switching.solve.curative_driver import CurativeDriver


def curative_actions(driver: CurativeDriver[E], at: E) -> list[CurativeAction]:
    opf, rows = driver.curative_opf(at.topology), []
    equipment, worth = opf.equipment, driver.worth(at)
    hours, table = float(opf.problem.grid.weights.sum()), opf.rules.yard.gear.bus_table
    for number, steps in sorted(at.curative.items()):
        for order, step in enumerate(steps):
            for action in step:
                setting, words = equipment.record(action), equipment.describe(action)
                if action.kind == "tap":
                    ((element, setting),) = setting.items()
                elif action.kind in ("open", "close"):
                    element, setting = setting, None
                else:
                    element = table, setting["bus"]
                if opf.is_continuous(action):
                    assert isinstance(opf, DcCurativeOpf) and isinstance(at, Optimum)
                    shifter = equipment.shifters[action.position]
                    before = pick(at.values, opf.problem.dispatch.shift[:, shifter.branches[0]], 0.0)
                    before, after = (
                        (shifter.standing + one).tolist() for one in (before, opf.shift(at, number, action))
                    )
                    setting = after[0] if len(after) == 1 else after
                    words = describe_tap(shifter, before, after)
                value = worth.get((number, step), math.nan) / hours
                rows.append(
                    CurativeAction(
                        number, order, action.kind, tuple(plain(element)), plain(setting), words, value
                    )
                )
    return rows


def curative_named(problem: Problem, result: Result, snapshot: int | None = None) -> Curative:
    """The result's curative actions in this problem. Those after a contingency that it lacks are left out.

    Only for one `snapshot` does a continuous shifter have its setting.
    """
    if not result.curative_actions or problem.curative is None or problem.contingencies is None:
        return {}
    assert result.outages is not None
    same_order = {one.elements: number for number, one in enumerate(problem.contingencies.listed)}
    any_order = {frozenset(elements): number for elements, number in same_order.items()}
    found: dict[int, dict[int, Step]] = {}
    for row in result.curative_actions:
        lost = result.outages.listed[row.outage]
        if (number := same_order.get(lost, any_order.get(frozenset(lost)))) is not None:
            if (action := _action(problem.curative, row)) is None:
                raise InputError(
                    f"After the outage of {group_id(lost)}, the result acts on {element_id(row.element)}, "
                    "which this network does not allow. Pass a network that has it in service, or run again."
                )
            if (
                action.kind == "tap"
                and snapshot is not None
                and not problem.curative.equipment.shifters[action.position].has_taps
            ):
                shifter = problem.curative.equipment.shifters[action.position]
                before = np.asarray(result.taps.get(row.element, shifter.standing))
                degrees = np.broadcast_to(np.asarray(row.setting) - before, shifter.standing.shape)[snapshot]
                action = action._replace(setting=round(degrees * PER_DEGREE))
            steps = found.setdefault(number, {})
            steps[row.step] = (*steps.get(row.step, ()), action)
    return {number: tuple(steps.values()) for number, steps in found.items()}


def _action(rules: CurativeRules, row: CurativeAction) -> Action | None:
    equipment, kind = rules.equipment, row.action
    if kind in ("open", "close"):
        return None if (at := equipment.grid.branch_index.get(row.element)) is None else Action(at, kind)
    if kind == "tap":
        for at, shifter in enumerate(equipment.shifters):
            rows = shifter.positions.tolist()
            if shifter.element == row.element and (row.setting in rows or not rows):
                return Action(at, kind, setting=rows.index(row.setting) if rows else 0)
        return None
    if kind == "move":
        moves = (Action(at, kind) for at in range(len(equipment.moves)))
        return next((move for move in moves if plain(equipment.record(move)) == row.setting), None)
    assert kind in ("split", "merge")
    for at, station in enumerate(equipment.stations):
        if station.bus == row.element[1]:
            setting: Any = row.setting
            moved = None if kind == "merge" else station.assignment_of(Split(**setting).moved)
            return Action(at, kind, setting=0 if moved is None else setting_of(moved))
    return None
