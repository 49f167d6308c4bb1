"""A result's curative actions as switching orders, in the form of the rows of `remedies`."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from pp_switching.contingency.actions import undone
from pp_switching.core.limits import Contingency
from pp_switching.core.tables import CurativeAction
from pp_switching.core.topology import Action, Step
from pp_switching.errors import InputError
from pp_switching.operation.origin import Origin
from pp_switching.operation.switching_order import Row, Rows, named, numbered, switching_order

_OPPOSITE = {"open": "close", "close": "open"}


def curative_orders(origin: Origin) -> pd.DataFrame:
    """They start from the grid with the preventive actions taken."""
    result, problem, found = origin.result, origin.pricer.problem, list[tuple[Any, ...]]()
    if origin.curative:
        assert problem.contingencies is not None and result.outages is not None
        writer, sizes, labels = _Writer(origin), origin.after_actions, result.data.indexes["snapshot"]
        for number, steps in origin.curative.items():
            lost = problem.contingencies.listed[number]
            rows = [
                row for row in result.curative_actions if result.outages.listed[row.outage] == lost.elements
            ]
            is_timed = any(isinstance(row.setting, list) for row in rows)
            group = frozenset(lost.elements)
            within = [
                bool((sizes[at, group] <= problem.limits.after_outage(at).after(number) + 1e-4).all())
                for at in range(len(labels))
            ]
            for at in range(len(labels) if is_timed else 1):
                operations = numbered(list(writer.rows(lost, steps, rows, at)))
                cleared, label = (within[at], labels[at]) if is_timed else (all(within), None)
                found.append((lost.name, 1, cleared, operations, label))
    table = pd.DataFrame(found, columns=["outage", "rank", "cleared", "operations", "snapshot"], dtype=object)
    table.attrs["power_flow"] = result.power_flow
    return table


class _Writer:
    def __init__(self, origin: Origin) -> None:
        rules = origin.pricer.problem.curative
        assert rules is not None
        self._rules, self._rows, self._result = rules, Rows(origin.net), origin.result
        switched = frozenset(action for action in origin.topology if action.kind != "tap")
        self._taken = sorted(rules.in_equipment(origin.pricer.problem.rules, switched))

    def rows(
        self, lost: Contingency, steps: Sequence[Step], described: list[CurativeAction], at: int
    ) -> Iterator[Row]:
        rules, rows = self._rules, iter(described)
        back = {action: undone(action, self._taken) for step in steps for action in step}
        done = [action for action in self._taken if action not in back.values()]
        for step in steps:
            ways = [
                one for one in rules.permitted or () if one.actions == step and one.may_follow(lost.elements)
            ]
            permitted = min(ways, key=lambda one: len(one.operations), default=None)
            for verb, switch in named(rules.yard, permitted.operations if permitted else ()):
                yield self._rows.operate(verb, switch)
            for action, row in zip(step, rows, strict=False):
                if action.kind == "tap":
                    yield self._tap(action, row, at)
                elif (earlier := back[action]) is not None:
                    yield from map(_reversed, self._order([earlier], None)[::-1])
                elif not (permitted and action in permitted.by_switches):
                    legs = [
                        one for one in step if one.kind != "tap" and back[one] is None and one not in done
                    ]
                    if action in legs:  # those that share their breakers have an order only together
                        yield from self._order([*done, *legs], lost)[len(self._order(done, lost)) :]
                        done += legs

    def _order(self, actions: list[Action], lost: Contingency | None) -> list[Row]:
        rules, equipment = self._rules, self._rules.equipment
        trip = None if lost is None else rules.yard.outage(lost, rules.options.propagate_faults)
        if (rows := switching_order(self._rows, rules.yard, equipment, actions, trip)) is None:
            raise InputError(
                "The switches cannot carry out the curative actions after the preventive ones. Run again."
            )
        return rows

    def _tap(self, action: Action, row: CurativeAction, at: int) -> Row:
        shifter = self._rules.equipment.shifters[action.position]
        positions = next(
            (after for one, _, after in self._result.tap_settings if one == row.element), shifter.standing
        )
        before = float(positions[min(at, len(positions) - 1)])
        after = row.setting[at] if isinstance(row.setting, list) else row.setting
        return self._rows.tap(row.element, before, after, shifter.has_taps)


def _reversed(row: Row) -> Row:
    verb, words = str(_OPPOSITE.get(row["action"], row["action"])), row["description"].partition(" ")[2]
    words = f"{verb.capitalize()} {words}".replace("to the second busbar", "back to the first busbar")
    return row | {
        "action": verb,
        "description": words,
        "part_of": row["part_of"] and f"undoing of the {row['part_of']}",
    }
