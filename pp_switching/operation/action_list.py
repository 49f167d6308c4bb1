"""A result as rows that someone can carry out: switches, taps and set-points, in the order of its plan."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Element, Floats, element_id
from pp_switching.errors import InputError, NoSolutionError
from pp_switching.operation.ac import checked_in_ac
from pp_switching.operation.names import Names
from pp_switching.operation.origin import Origin
from pp_switching.operation.plan import Stage, planned
from pp_switching.operation.switching_order import Row, Rows, named, numbered
from pp_switching.result import Result
from pp_switching.results.ac_check import LOADING_NOISE

Order = Literal["safe", "conditional", "not safe", "not checked"]

_SAME_MW = {"dc": 1e-6, "ac": 1e-3}
_SAME_DEGREES = 1e-6
_LISTED = 5


@dataclass(frozen=True, eq=False)
class Ordered:
    """The rows are those of `switching_order`. `note` says what the verdict on their `order` means."""

    rows: list[Row]
    order: Order
    note: str


def list_actions(origin: Origin, clock: Clock) -> Ordered:
    result, data = origin.result, origin.result.data
    switched = (data["status"] != data["was_closed"]) & data.get("built", True)
    is_timed = origin.options.topology == "per_snapshot" and bool((switched != switched[0]).any())
    parts = [_Part(origin, at) for at in (range(data.sizes["snapshot"]) if is_timed else [None])]
    order: Order
    try:
        rows = [row for part in parts for row in part.in_order(clock)]
    except (InputError, NoSolutionError) as error:
        rows = [row for part in parts for row in part.all_at_once()]
        order, note = "not checked", f"The order of the actions is not checked, and may not be safe. {error}"
    else:
        order, note = _verdict(result, rows, parts)
        harm = next(iter(result.new_faults), None)
        if origin.topology and not result.power_flow.is_ac:
            harm, words = checked_in_ac(origin, [step for part in parts for step in part.steps])
            note += f" {words}" * (harm is None)
        if harm is not None:
            fault = Names(origin.net).reworded(f"The order is not safe in the AC model: {harm}.")
            remedy = "" if result.power_flow.is_ac else ' Run again with power_flow="ac" or ac_check=True.'
            order, note = "not safe", fault + remedy + f" {note}" * (order != "safe")
    units = [(row["snapshot"], row["table"], row["label"]) for row in rows if row["action"] == "redispatch"]
    if len(set(units)) < len(units):
        note += " Some units move more than once on the way. A unit's last row gives the answer's set-point."
    if is_timed:
        note += (
            " The rows of each snapshot start from the unswitched grid. The way from one snapshot's topology "
            "to the next is not checked."
        )
    if origin.options.initial_open:
        note += " The rows start from the network's own statuses, and not from initial_open."
    if result.power_flow.is_ac and not result.objective.fixed_dispatch:
        note += (
            " The answer also relies on set-points of voltage and reactive power, which are not among the "
            "rows. apply() sets them on the network."
        )
    if result.curative_actions:
        note += " The answer relies on curative actions, in a separate file. Arm them first."
    return Ordered(numbered(rows), order, note)


def _steps(numbers: set[int]) -> str:
    *first, last = [
        *map(str, sorted(numbers)[:_LISTED]),
        *[f"{len(numbers) - _LISTED} more"] * (len(numbers) > _LISTED),
    ]
    return f"steps {', '.join(first)} and {last}" if first else f"step {last}"


def _verdict(result: Result, rows: list[Row], parts: list["_Part"]) -> tuple[Order, str]:
    model = result.power_flow.upper()
    joint = _steps(numbers) if (numbers := {row["step"] for row in rows if row["together"]}) else ""
    if any(part.has_groups for part in parts):
        start = "No safe order exists" if all(part.proven for part in parts) else "No safe order was found"
        return "not safe", (
            f"{start} for taking the actions one at a time. The rows of {joint} are marked together: within "
            "such a step, they must be carried out at the same time, or the grid may pass a limit."
        )
    if joint:
        note = f"In the {model} model, the order is safe only if, in {joint}, the units move at the same "
        note += "time as the switching."
        if math.isfinite(highest := max(part.highest_midway for part in parts)):
            note += f" Even in the better order, one after the other would load a branch to {highest:,.1f} %."
        return "conditional", f"{note} Those rows are marked together."
    if "overload" in result.data:
        note = (
            f"The order is safe in the {model} model: no step overloads a branch that is within its rating "
            "at the start and at the end, and none leaves more overload than the start or the end has, in "
            "all or, beyond a percent of its rating, on any branch."
        )
        return "safe", note + " The answer itself leaves an overload." * bool(result.overload > 0)
    return "safe", f"The order is safe in the {model} model: after each step, the grid is within its limits."


class _Part:
    """The rows that lead from the unswitched grid to the result, in the snapshot `at` or in all."""

    def __init__(self, origin: Origin, at: int | None) -> None:
        self._origin, self._result, self._at, self.proven = origin, origin.result, at, True
        self.has_groups, self.highest_midway = False, -math.inf
        self.steps: list[tuple[int, Result]] = []  # the grid after each
        self._names, data = Names(origin.net), origin.result.data
        self._rows = Rows(origin.net)
        self._labels = data.indexes["snapshot"]
        self._snapshots = list(range(len(self._labels))) if at is None else [at]
        self._splits = {split.bus: split for split in self._result.splits}
        self._taps = {
            (table, label): (before, after) for (table, label), before, after in self._result.tap_settings
        }

    def in_order(self, clock: Clock) -> list[Row]:
        """Step 0 moves the units to the best dispatch of the unswitched grid, from which the plan starts."""
        plan, reached = planned(self._origin, None if self._at is None else self._labels[self._at], clock)
        self.proven, self.has_groups, power = plan.proven, bool(plan.together), self._set_points()
        self.steps = [
            (number, stage.dispatch) for number, stage in enumerate(reached) if number and stage.dispatch
        ]
        rows = _in_step(0, False, self._redispatch(power, reached[0].dispatch))
        for number, (_, in_step) in enumerate(plan.steps.groupby("step"), 1):
            switching = [
                row
                for one in in_step.itertuples()
                for row in self._switching(one.action, one.branch, one.switches)
            ]
            moves, step = self._redispatch(power, reached[number].dispatch), in_step.iloc[0]
            passed = _highest_passed(reached[number - 1], reached[number])
            switches_first = not moves or passed[0] == 0
            units_first = not switches_first and passed[1] == 0
            together = bool(step["together"]) or not (switches_first or units_first)
            if together:
                self.highest_midway = float(np.fmax(self.highest_midway, min(passed)))
            rows += _in_step(number, together, moves + switching if units_first else switching + moves)
        return rows

    def all_at_once(self) -> list[Row]:
        """Without a plan. Closings come first, as they cut nothing off."""
        result, data = self._result, self._result.data
        switched = (data["status"] != data["was_closed"]) & data.get("built", True)
        acted = switched.isel(snapshot=self._snapshots).any("snapshot").to_series()
        actions: list[tuple[str, Element]] = [
            ("close", one) for one in result.closed if acted[element_id(one)]
        ]
        actions += [("open", one) for one in result.opened if acted[element_id(one)]]
        actions += [("split", ("Bus" if self._names.is_pypsa else "bus", bus)) for bus in self._splits]
        actions += [("tap", element) for element in self._taps]
        rows = [row for action in actions for row in self._switching(*action, self._switches_alone(*action))]
        return _in_step(None, False, rows + self._redispatch(self._set_points(), result))

    def _switches_alone(self, action: str, element: Element) -> list[tuple[str, Element]]:
        """What the action operates from the unswitched grid."""
        yard = self._origin.pricer.model.declared.yard
        if action == "split":
            split = self._splits[element[1]]
            return [("close", one) for one in split.closed] + [("open", one) for one in split.opened]
        if action == "open":
            branch = yard.grid.branch_index[element]
            if yard.takes_more(branch, [yard.grid.branch_index[one] for one in self._result.opened]):
                return []  # those breakers would make another grid than the result's
            return [("open", yard.gear.switches.elements[at]) for at in yard.opening(branch).breakers]
        return named(yard, yard.gear.closings.get(element, [])) if action == "close" else []

    def _snapshot(self, at: int | None) -> Row:
        at = self._at if at is None else at
        label = None if at is None or len(self._labels) == 1 else self._labels[at]
        return {"snapshot": " / ".join(map(str, label)) if isinstance(label, tuple) else _text(label)}

    def _switching(self, action: str, element: Element, switches: list[tuple[str, Element]]) -> Iterable[Row]:
        if action == "tap":
            return self._tap(element)
        moved = self._splits[element[1]].moved if action == "split" else []
        return [row | self._snapshot(None) for row in self._rows.of(action, element, switches, moved)]

    def _tap(self, element: Element) -> Iterator[Row]:
        before, after = self._taps[element]
        if not self._names.is_pypsa:
            if before != after:
                yield self._rows.tap(element, before[0], after[0]) | self._snapshot(None)
            return
        for at in self._snapshots:
            if abs(after[at] - before[at]) > _SAME_DEGREES:
                yield self._rows.tap(element, before[at], after[at], has_taps=False) | self._snapshot(at)

    def _set_points(self) -> Floats:
        """(S, U) MW injected before any action; NaN for the cost objective, which reads no set-points."""
        schedule, data = self._origin.schedule, self._result.data
        if "scheduled" not in data:
            return np.full(self._is_dispatched.shape, math.nan)
        scheduled = data["scheduled"].to_numpy()[:, : len(schedule.elements)]
        return schedule.injection(scheduled)[:, schedule.first_port]

    @property
    def _is_dispatched(self) -> np.ndarray:
        """(S, U)"""
        schedule = self._origin.schedule
        return schedule.has_variable & np.isin(np.arange(len(schedule.elements)), schedule.dispatchable)

    def _redispatch(self, power: Floats, reached: Result | None) -> list[Row]:
        """Moves the units from `power`, which is updated, to their dispatch in `reached`."""
        if reached is None or self._result.objective.fixed_dispatch:
            return []
        wanted, units = reached.data["power"].to_numpy()[:, : power.shape[1]], self._origin.schedule.elements
        moves = self._is_dispatched & ~(np.abs(wanted - power) <= _SAME_MW[self._result.power_flow])
        rows = []
        for at in self._snapshots:
            for unit in np.flatnonzero(moves[at]).tolist():
                old, new = (round(float(table[at, unit]), 6) + 0.0 for table in (power, wanted))
                before = None if math.isnan(old) else old
                rows.append(self._rows.redispatch(units[unit], before, new) | self._snapshot(at))
                power[at, unit] = wanted[at, unit]
        return rows


def _text(label: object) -> str | None:
    return None if label is None else str(label)


def _in_step(step: int | None, together: bool, rows: list[Row]) -> list[Row]:
    return [row | {"step": step, "together": together} for row in rows]


def _highest_passed(before: Stage, after: Stage) -> list[float]:
    """If the switches go first, and if the units do: the highest loading that is too high, or else 0.

    Within a step, each branch may carry its limit, or as much as at either end of the step.
    """
    allowed = np.fmax(np.fmax(before.loading, after.loading), 100.0) + LOADING_NOISE
    return [
        float(way[~(way <= allowed)].max(initial=0.0)) for way in (after.switched_first, after.moved_first)
    ]
