"""The order in which to take a result's actions, and what the grid carries after each."""

import heapq
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Element, Floats, Ints, element_id
from pp_switching.core.options import Options
from pp_switching.core.tables import describe_tap
from pp_switching.core.topology import RECONFIGURING, Action, Topology, only
from pp_switching.errors import InputError, NoSolutionError
from pp_switching.network.sequence import operations_of
from pp_switching.operation.names import Names
from pp_switching.operation.origin import Origin
from pp_switching.operation.switching_order import named, why_no_order
from pp_switching.result import Result, snapshot_position
from pp_switching.results.ac_check import Printed
from pp_switching.results.ac_flows import AcFlows
from pp_switching.results.pricing import Pricer, pricer_for, shift_of
from pp_switching.runtime.quiet import keeping_warning_filters

_STEP_COLUMNS = ["step", "action", "branch", "name", "together", "cost", "savings", "redispatch", "loading"]
_STEP_COLUMNS += ["worst_branch", "loading_before_redispatch", "angle", "switches", "position", "description"]
_STEP_COLUMNS += ["loading_before_switching"]
_REDISPATCH_COLUMNS = ["step", "snapshot", "unit", "change", "power"]
_IDLE_MW = 1e-6
_SAME_OVERLOAD = 1e-3  # MW
_ALLOWANCE = 0.01  # of its limit, by which a standing overload may rise on the way
_MOST_ORDERS = 50  # that are tried for one which adds no overload
_SPARE_TOPOLOGIES = 4096  # beyond those of one pass: enough to see every topology of twelve actions
Taken = frozenset[int]  # the actions so far, by their numbers


@dataclass(frozen=True, eq=False, repr=False)
class SwitchingPlan(Printed):
    """The actions of a result in order. After each step the grid has a feasible dispatch.

    Attributes:
        steps: A row for each action; those with the same `step` must go `together`. With the figures after
            the step: `cost`, `savings` so far, `redispatch` (MW moved), the highest `loading` (percent of
            the limit) and its `worst_branch`, the highest `loading_before_redispatch` and, if the units move
            first, the highest `loading_before_switching`, and the `angle` in degrees across the breaker once
            opened, or just before it is closed. `switches` lists those between buses that the action
            operates, in order. A ``"split"`` has its bus as `branch`, and a ``"tap"`` has its new
            `position`. Each has a `description`.
            With `overload_cost`, `cost` is also split into the `bill` and the `penalty`.
        redispatch: `step`, `snapshot`, `unit`, the `change` of its injection and its new `power`, in MW.
        proven: False if the search was cut short, so that an order with smaller steps may exist.
    """

    steps: pd.DataFrame
    redispatch: pd.DataFrame
    proven: bool

    @property
    def together(self) -> list[list[Element]]:
        """The groups of branches, buses and shifters that must be switched at once."""
        joint = self.steps[self.steps["together"].astype(bool)]
        return [list(group) for _, group in joint.groupby("step")["branch"]]

    def _parts(self) -> tuple[list[str], pd.DataFrame]:
        steps = self.steps
        lines = [f"Switching plan: {len(steps)} action{'s' * (len(steps) != 1)}"]
        verb = "must go together" if self.proven else "go together, as no order was found in time"
        lines += [f"{', '.join(map(element_id, group))} {verb}" for group in self.together]
        shown = steps.set_index("step").assign(
            branch=[element_id(branch) for branch in steps["branch"]],
            savings=[f"{share:.2%}" for share in steps["savings"]],
        )
        money = ["bill", "penalty"] if "bill" in steps else ["savings"]
        shown = shown[["action", "branch", "name", *money, "redispatch", "loading", "angle"]]
        return lines, shown.round(1)


@keeping_warning_filters()
def switching_plan(
    net: Any, result: Result, *, snapshot: Any = None, time_limit: float | None = 60.0
) -> SwitchingPlan:
    """Orders a result's actions, largest saving first, so that every topology on the way is feasible.

    Feasible means under the result's own options: its outages, angle limits and constraints, in all its
    snapshots. If ratings may be passed, no step may overload a branch that is within its rating at the start
    and at the end, load another by over a percent of its rating more than either does, or leave more overload
    in all. Where no order allows that, the plan says which actions must go together.

    Args:
        net: The network that was solved, before or after `apply`. It stays as it is.
        result: From `run_ots` or `evaluate`.
        snapshot: With ``topology="per_snapshot"``, the one whose topology to reach from the unswitched grid.
        time_limit: Seconds in which to look for the best order. After that, any feasible one is taken.
    """
    clock = Clock(Options(time_limit=time_limit).time_limit)
    return planned(origin_of_plan(net, result), snapshot, clock)[0]


class Stage(NamedTuple):
    """The grid after a step. The (K,) loadings are in percent, and NaN where there is no such state."""

    dispatch: Result | None  # None for a start that is infeasible
    loading: Floats
    switched_first: Floats  # after the step's switching, before its redispatch
    moved_first: Floats  # the other way round


def origin_of_plan(net: Any, result: Result) -> Origin:
    # Rules on how often statuses change bind the schedule, not the topologies on the way to one of its rows.
    return Origin(net, result, without=("max_changes", "min_duration"))


def planned(origin: Origin, snapshot: Any, clock: Clock) -> tuple[SwitchingPlan, list[Stage]]:
    """The plan, and a stage for its start and for each of its steps."""
    _refuse_investment(origin.result)
    way = _Way(origin, snapshot)
    steps, proven = _ordered(way, clock)
    start = before = way.dispatch(frozenset())
    rows, moves, done, reached = [], [], Taken(), [way.stage(None, start, Taken(), Taken())]
    switches = way.switches([index for step in steps for index in step])
    for number, step in enumerate(steps, 1):
        earlier, done = done, done | set(step)
        after = way.dispatch(done)
        if after is None:
            raise NoSolutionError(f"The dispatch after step {number} could not be confirmed. Run again.")
        change = way.power(after) - way.power(before)
        figures = _savings(start, after) | {"redispatch": _moved(change)}
        reached.append(stage := way.stage(before, after, earlier, done))
        figures |= {
            "loading": stage.loading.max(),
            "worst_branch": way.grid.branches[int(stage.loading.argmax())],
            "loading_before_redispatch": stage.switched_first.max(),
            "loading_before_switching": stage.moved_first.max(),
        }
        for index in step:
            row = way.described(way.actions[index], before, after) | {"switches": switches[index]}
            rows.append({"step": number, "together": len(step) > 1} | figures | row)
        moves += [(number, *move) for move in way.moves(change, after)]
        before = after
    columns = _STEP_COLUMNS + ["bill", "penalty"] * bool(origin.result.overload_cost)
    tables = pd.DataFrame(rows, columns=columns), pd.DataFrame(moves, columns=_REDISPATCH_COLUMNS)
    return SwitchingPlan(*tables, proven), reached


def _ordered(way: "_Way", clock: Clock) -> tuple[list[list[int]], bool]:
    """A branch's overload takes a full pricing, so only the topologies along an order are tested for it."""
    for _ in range(_MOST_ORDERS):
        steps, proven = order_actions(range(len(way.actions)), way.cost, clock)
        taken = list(accumulate(map(Taken, steps), lambda done, step: done | step))
        if not (harmful := {done for done in taken[:-1] if way.adds_overload(done)}):
            return steps, proven
        way.barred |= harmful
        if clock.expired:
            break
    joined: list[list[int]] = [[]]
    for step, done in zip(steps, taken, strict=True):
        joined[-1] += step
        if done not in harmful:
            joined.append([])
    return joined[:-1], False


def _refuse_investment(result: Result) -> None:
    for name, dim in (("branch_capacity", "branch"), ("capacity", "unit")):
        if name in result.data and (chosen := result.data[name].notnull().to_numpy()).any():
            raise InputError(
                f"{result.data[dim].to_numpy()[chosen][0]} is extendable, so each step would build another "
                "network. Apply the result, set *_nom_extendable to False, and run again with closable."
            )


def _savings(start: Result | None, after: Result) -> dict[str, Any]:
    base = math.nan if start is None or not start.cost else start.cost
    parts = {"bill": after.bill, "penalty": after.penalty}
    return {"cost": after.cost, "savings": (base - after.cost) / abs(base), **parts}


def _moved(change: Floats) -> float:
    """MW taken from some units and given to others, in the snapshot where that is most."""
    return float(np.abs(change).sum(axis=1).max() / 2)


class _Way:
    """The topologies between the unswitched grid and the result. Other snapshots keep the result's."""

    def __init__(self, origin: Origin, snapshot: Any) -> None:
        self._origin, self._pricer = origin, pricer_for(origin.pricer.model, like=origin.result)
        self._armed = self._pricer.armed(origin.curative) if origin.curative else self._pricer
        self._problem = problem = origin.pricer.problem
        self.grid = problem.grid
        self._snapshots = self._chosen(snapshot)
        self._groups = np.unique(problem.connectivity.group[self._snapshots])
        acted = (origin.pricer.statuses(origin.topology) != self.grid.closed)[self._groups]
        if (acted != acted[0]).any():
            raise InputError(
                "The result's topology differs between snapshots. Choose one with snapshot=, such as "
                f"{self.grid.snapshots[0]!r}."
            )
        self._shifts = origin.topology & self._pricer.shifts
        unmoved = {
            tap for tap in self._shifts if not self._pricer.moves(tap, origin.result)[self._snapshots].any()
        }
        self.actions: list[Action] = [
            *map(problem.rules.decisions.action, np.flatnonzero(acted[0]).tolist()),
            *sorted(only(origin.topology, *RECONFIGURING) - unmoved),
        ]
        # `evaluate` takes a topology that the rules forbid; then they cannot hold on the way to it either.
        self._has_rules = problem.rules.obeyed(origin.pricer.statuses(origin.topology))
        self.barred: set[Taken] = set()
        self._dispatches: dict[Taken, Result | None] = {}
        self._names = Names(origin.net)

    def _chosen(self, snapshot: Any) -> Ints:
        snapshots = self.grid.snapshots
        if snapshot is None:
            return np.arange(len(snapshots))
        if self._origin.options.topology != "per_snapshot":
            raise InputError(
                "The result has one topology for all snapshots, so one plan. Leave snapshot out."
            )
        return np.array([snapshot_position(snapshots, snapshot)])

    def _topology(self, done: Taken) -> Topology:
        statuses = self._pricer.statuses(self._origin.topology)
        waiting = frozenset(action for index, action in enumerate(self.actions) if index not in done)
        for action in only(waiting, "open", "close"):
            statuses[self._groups, action.position] ^= True
        others = np.setdiff1d(np.arange(len(self.grid.snapshots)), self._snapshots).tolist()
        elsewhere = {tap._replace(snapshot=snapshot) for tap in waiting & self._shifts for snapshot in others}
        taken = only(self._origin.topology, *RECONFIGURING) - waiting
        return self._problem.rules.decisions.topology(statuses) | taken | elsewhere

    def _pricer_of(self, done: Taken) -> Pricer:
        """The curative actions are armed with the first step."""
        return self._armed if done or not self.actions else self._pricer

    def cost(self, done: Taken) -> float:
        if done in self.barred:
            return math.inf
        topology = self._topology(done)
        if done and self._has_rules and not self._problem.rules.obeyed(self._pricer.statuses(topology)):
            return math.inf
        return self._pricer_of(done).estimate(topology, self._origin.options.time_limit)

    def dispatch(self, done: Taken) -> Result | None:
        if len(done) == len(self.actions):
            return self._origin.result
        if self.cost(done) == math.inf:
            return None
        if done not in self._dispatches:
            priced = self._pricer_of(done).priced(self._topology(done), self._origin.options.time_limit)
            self._dispatches[done] = None if priced is None else priced[1]
        return self._dispatches[done]

    def adds_overload(self, done: Taken) -> bool:
        """In any snapshot: beyond what both ends of the way have, on any one branch or in all."""
        result = self._origin.result
        if "overload" not in result.data:
            return False
        if (reached := self.dispatch(done)) is None:  # which an estimate of its cost may not have shown
            return True
        start, end, now = (
            solved.data["overload"].to_numpy()[self._snapshots]
            for solved in (self.dispatch(frozenset()) or result, result, reached)
        )
        is_new = (now > _SAME_OVERLOAD) & (np.maximum(start, end) == 0)
        is_worse = now > np.maximum(start, end) + _ALLOWANCE * self.grid.limit[self._snapshots]
        most = np.maximum(start.sum(axis=1), end.sum(axis=1))
        return bool((is_new | is_worse).any() or (now.sum(axis=1) > most + _SAME_OVERLOAD).any())

    def power(self, reached: Result | None) -> Floats:
        """(snapshots, U); NaN for a start that has no feasible dispatch."""
        power = (reached or self._origin.result).data["power"].to_numpy()[self._snapshots]
        return power * np.nan if reached is None else power

    def moves(self, change: Floats, after: Result) -> list[tuple[Any, Element, float, float]]:
        """Where the change is unknown, the set-point of every unit that is no load."""
        data, power = after.data, self.power(after)
        units = list(zip(data["unit_table"].values.tolist(), data["unit_label"].values.tolist(), strict=True))
        listed = (np.abs(change) > _IDLE_MW) | (np.isnan(change) & (data["kind"].to_numpy() != "load"))
        snapshots = self.grid.snapshots[self._snapshots]
        return [(snapshots[s], units[u], change[s, u], power[s, u]) for s, u in np.argwhere(listed)]

    def _loading(self, flow: Floats) -> Floats:
        """(K,) percent, in each branch's worst snapshot."""
        flow, limit = np.abs(flow[self._snapshots]), self.grid.limit[self._snapshots]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(flow <= _IDLE_MW, 0.0, 100 * flow / limit).max(axis=0)

    def stage(self, before: Result | None, after: Result | None, earlier: Taken, done: Taken) -> Stage:
        unknown = np.full(len(self.grid.branches), np.nan)
        if after is None:
            return Stage(None, unknown, unknown, unknown)
        loading = self._loading(after.data[after.power_flow.rated_variable].to_numpy())
        if before is None:
            return Stage(after, loading, unknown, unknown)
        return Stage(after, loading, self._midway(before, after, done), self._midway(after, before, earlier))

    def _midway(self, units: Result, switches: Result, done: Taken) -> Floats:
        """The loadings with the dispatch of one result, on the topology `done` of the other."""
        topology = self._topology(done)
        if units.power_flow.is_ac and units.objective.fixed_dispatch:
            return self._loading(switches.data["loading"].to_numpy())
        if units.power_flow.is_ac:
            return self._loading(AcFlows(self._pricer.model, units).loading(topology))
        closed = switches.data["status"].to_numpy()
        return self._loading(self._pricer.flows_on(closed, units, topology, shift_of(switches)))

    def switches(self, order: list[int]) -> dict[int, list[tuple[str, Element]]]:
        """What each action operates if they are taken in this order."""
        yard, actions = self._pricer.model.declared.yard, [self.actions[index] for index in order]
        if (operations := operations_of(yard, self._problem.rules.stations, actions)) is None:
            raise InputError(self._names.reworded(why_no_order(yard, actions)))
        return {index: named(yard, steps) for index, steps in zip(order, operations, strict=True)}

    def described(self, action: Action, before: Result | None, after: Result) -> dict[str, Any]:
        """What a row of the plan says of the action itself."""
        row: dict[str, Any] = {"action": action.kind, "angle": math.nan, "position": math.nan}
        if action.kind == "tap":
            return row | self._tap(action)
        if action.kind == "split":
            station = self._problem.rules.stations[action.position]
            element = (station.gear.bus_table, station.bus)
            split = station.as_split(station.moved(action.setting))
            row["angle"] = self._angle_between_busbars(station.node, after)
        else:
            element = self.grid.branches[action.position]
            row["angle"] = self._angle(action.position, {"open": after, "close": before}[action.kind])
        name, words = self._words[element]
        if action.kind == "split":
            words = self._names.described(split, words)
        return row | {"branch": element, "name": name, "description": words}

    @cached_property
    def _words(self) -> dict[Element, tuple[str, str]]:
        return {row.element: (row.name, row.description) for row in self._origin.result.actions.itertuples()}

    def _tap(self, action: Action) -> dict[str, Any]:
        shifter = self._problem.rules.shifters[action.position]
        position = np.broadcast_to(self._origin.result.taps[shifter.element], shifter.standing.shape)
        before, after = shifter.standing[self._snapshots].tolist(), position[self._snapshots].tolist()
        return {
            "branch": shifter.element,
            "name": self.grid.branch_names[shifter.branches[0]],
            "position": after[0] if len(after) == 1 else after,
            "description": self._names.reworded(describe_tap(shifter, before, after)),
        }

    def _angle_between_busbars(self, node: int, reached: Result) -> float:
        data = reached.data
        first = data["angle"].to_numpy()[:, np.argmax(data["node"].to_numpy() == node)]
        second = data["busbar_angle"].to_numpy()[:, np.argmax(data["busbar_origin"].to_numpy() == node)]
        return math.degrees(np.abs(first - second).max())

    def _angle(self, index: int, reached: Result | None) -> float:
        """Degrees across an open branch's breaker, in the snapshot where they are most."""
        if reached is None:
            return math.nan
        across = reached.data["angle_difference"].to_numpy()[:, index] - shift_of(reached)[:, index]
        across = np.where(self.grid.present[:, index], across, 0.0)[self._snapshots]
        return math.degrees(np.abs(across).max())


def order_actions(
    actions: Sequence[int], cost: Callable[[Taken], float], clock: Clock
) -> tuple[list[list[int]], bool]:
    """The actions in steps that each end in a topology of finite cost, and whether no finer steps exist.

    Depth first, cheapest topology first; an infeasible topology is entered only when no path avoids it.
    """
    goal = frozenset(actions)
    most = len(goal) * (len(goal) + 1) // 2 + _SPARE_TOPOLOGIES
    seen: set[Taken] = {frozenset()}
    waiting: list[tuple[int, int, float, tuple[int, ...]]] = [(0, 0, 0.0, ())]
    furthest: tuple[int, ...] = ()
    while len(seen) < most and not clock.expired:
        infeasible, _, _, path = heapq.heappop(waiting)
        done = frozenset(path)
        if done == goal:
            return _steps(path, cost), True
        if len(path) > len(furthest) and cost(done) < math.inf:
            furthest = path
        for action in actions:
            if (taken := done | {action}) not in seen and not clock.expired:
                seen.add(taken)
                value = cost(taken)
                heapq.heappush(
                    waiting, (infeasible + (value == math.inf), -len(taken), value, (*path, action))
                )
    steps = _steps(_completed(furthest, actions, cost), cost)
    return steps, len(steps) == len(goal)


def _completed(
    path: tuple[int, ...], actions: Sequence[int], cost: Callable[[Taken], float]
) -> Sequence[int]:
    """Takes each action that is feasible when its turn comes, and the rest when none is."""
    order, left = list(path), [action for action in actions if action not in path]
    while True:
        count = len(order)
        for action in list(left):
            if cost(frozenset([*order, action])) < math.inf:
                order.append(action)
                left.remove(action)
        if len(order) == count:
            return order + left


def _steps(order: Sequence[int], cost: Callable[[Taken], float]) -> list[list[int]]:
    steps, start = [], 0
    for end in range(1, len(order) + 1):
        if end == len(order) or cost(frozenset(order[:end])) < math.inf:
            steps.append(list(order[start:end]))
            start = end
    return steps
