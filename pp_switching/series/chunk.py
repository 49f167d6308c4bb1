"""A worker's task: the windows of one chunk, each started from the one before."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import astuple, dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from pp_switching.adapters.timeline import InitialConditions, Template
from pp_switching.core.grid import STATUS, STEP, Element, Flags, Floats, element_id
from pp_switching.core.options import Options
from pp_switching.core.tables import OVERLOADED, branch_name, carrier_figures, changed_overloads
from pp_switching.core.values import plain, suggest
from pp_switching.errors import InfeasibleError, InputError, NoSolutionError
from pp_switching.market.figures import ac_figures
from pp_switching.operation.hours import about_hour
from pp_switching.operation.names import Names
from pp_switching.pipeline import Named, Runs, start_clocks, with_taps_held
from pp_switching.result import REDISPATCH, Result
from pp_switching.results.held import Held
from pp_switching.results.in_service import InService
from pp_switching.series.hourly import HourTemplate, by_identifiers
from pp_switching.series.record import FIGURES, NEW_FAULTS, OF_THE_HOST, OVERLOAD_COUNTS, Block, Record
from pp_switching.series.windows import Window

_STORED_AS = ("switched", "held", "state", "base_state", "splits")  # keys in a chunk's file
_USUALLY_KEPT: tuple[str, ...] = (
    "lmp",
    "busbar_lmp",
    "flow",
    "power",
    "energy",
    "commitment",
    "overload",
    *REDISPATCH,
    "curtailment",
)
_USUALLY_KEPT += ("voltage", "busbar_voltage", "loading", "reactive_power", "reactive_lmp")
_ONLY_WITH_SPLITS = ("busbar_lmp", "busbar_angle", "busbar_power")
_ONLY_WITH_AC_SPLITS = ("busbar_voltage", "busbar_reactive_lmp")


@dataclass(frozen=True)
class Handover:
    switched: list[Element]  # in the last snapshot, against the network as it stands
    held: dict[str, int] = field(default_factory=dict)  # branch id -> snapshots until it may change again
    conditions: InitialConditions = field(default_factory=dict)
    base_conditions: InitialConditions = field(default_factory=dict)  # of the horizon without switching
    splits: list[dict[str, Any]] = field(default_factory=list)  # only for the search to start from

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Handover":
        switched = [(table, label) for table, label in stored["switched"]]
        return cls(switched, *(stored[key] for key in _STORED_AS[1:]))

    def stored(self) -> dict[str, Any]:
        return dict(zip(_STORED_AS, astuple(self), strict=True))

    def held_after(self, count: int, ids: list[str], changes: Flags, min_duration: int) -> dict[str, int]:
        """`held` after `count` snapshots with these (count, ids) changes of status."""
        held = {branch: left - count for branch, left in self.held.items()}
        for step, branch in np.argwhere(changes).tolist():
            held[ids[branch]] = step + min_duration - count
        return {branch: left for branch, left in held.items() if left > 0}

    def holding(self, options: Options) -> Callable[..., Any] | None:
        """The user's `extra_functionality`, and rows that keep the held branches as they are."""
        user = options.extra_functionality
        if not self.held:
            return user
        assert not isinstance(options.closable, str), "refused together with min_duration"
        switched, closable = (
            set(map(element_id, listed or ())) for listed in (self.switched, options.closable)
        )

        def hold(net: Any, snapshots: Any) -> None:
            status = net.model[STATUS]
            for number, (branch, left) in enumerate(self.held.items()):
                first = status.sel(branch=branch, drop=True).isel({STEP: slice(left)})
                is_closed = (branch in switched) == (branch in closable)
                net.model.add_constraints(first == int(is_closed), name=f"ots_held_{number}")
            if user is not None:
                user(net, snapshots)

        return hold


@dataclass(frozen=True, eq=False)
class Setup:
    """What all chunks of a run share."""

    template: Template
    options: Options
    rolling: bool
    keep: tuple[str, ...] | None
    hold: Held | Result | None = None  # a result with curative actions, whose equipment `options` has
    host_tables: Callable[[Any], dict[str, pd.DataFrame]] | None = None  # for `write_back`

    @property
    def is_hourly(self) -> bool:
        return isinstance(self.template, HourTemplate)


@dataclass(frozen=True, eq=False)
class Task:
    windows: list[Window]
    labels: list[str]  # each window's first snapshot, for messages
    section: Any
    weights: Floats  # from the first window's start
    handover: Handover | None  # None unless a rolling horizon is under way


@dataclass(frozen=True, eq=False)
class _Attempt:
    net: Any
    result: Result | None
    status: str
    message: str = ""


_BY_THREAD: WeakKeyDictionary[Setup, threading.local] = WeakKeyDictionary()


def _runs_for(setup: Setup) -> Runs:
    """A worker keeps its model from chunk to chunk. It keeps no starts, as any worker may get any chunk."""
    return vars(_BY_THREAD.setdefault(setup, threading.local())).setdefault("runs", Runs())


def solve_chunk(setup: Setup, task: Task) -> Record:
    record = Record()
    handover = task.handover or Handover(list(setup.options.initial_open or ()))
    runs = _runs_for(setup)
    with runs.chunk():
        for window, label in zip(task.windows, task.labels, strict=True):
            at = window.start - task.windows[0].start
            with about_hour(label, task.section[at][0]) if setup.is_hourly else _about_window(label):
                handover = _WindowRun(setup, task, window, handover, runs).add_to(record)
    record.handover = handover.stored() if setup.rolling else {}
    return record


@contextlib.contextmanager
def _about_window(label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"At snapshot {label}: {error}") from error


@dataclass(frozen=True, eq=False)
class _WindowRun:
    setup: Setup
    task: Task
    window: Window
    before: Handover
    runs: Runs

    @property
    def count(self) -> int:
        return self.window.stop - self.window.start

    @property
    def hours(self) -> float:
        """What turns the costs of the window's result into totals."""
        if self.setup.template.is_weighted:
            return 1.0
        return float(self.task.weights[self.window.start - self.task.windows[0].start])

    @property
    def carries_topology(self) -> bool:
        return self.setup.rolling and self.setup.options.topology == "per_snapshot"

    def add_to(self, record: Record) -> Handover:
        setup, template, count = self.setup, self.setup.template, self.count
        switched = self._attempt(switching=True)
        result, base = switched.result, None
        cost = base_cost = charge = gap = np.full(count, np.nan)
        # A result knows the unswitched cost only in total, and only from where switching led.
        may_differ = (
            result is None
            or result.opened
            or result.closed
            or result.splits
            or result.taps
            or result.curative_actions
        )
        # Where held actions are refused, the run without them shows whether the input is at fault.
        if setup.rolling or (count > 1 and may_differ) or (result is None and setup.hold is not None):
            base = self._attempt(switching=False)
            if base.result is not None:
                base_cost = template.costs(base.net, base.result)[:count]
        after = replace(self.before, held=self.before.held_after(count, [], np.zeros((0, 0), bool), 1))
        if result is not None:
            cost, gap = template.costs(switched.net, result)[:count], np.full(count, result.gap)
            if base is None:
                base_cost = np.array([result.base_cost]) if count == 1 else cost
            result = by_identifiers(switched.net, result) if setup.is_hourly else result
            charge, after = self._add_topology(record, result)
            self._add_equipment(record, result)
            self._add_kept(record, result, base)
            self._add_tables(record, switched.net, result)
            record.assumed = list(dict.fromkeys([*record.assumed, *result.assumed]))
        record.windows.append((self.window.number, switched.status, switched.message))
        figures = dict(zip(FIGURES, (cost * self.hours, base_cost * self.hours, charge, gap), strict=True))
        figures |= self._further_figures(result, base) | self._consequences(result, base)
        self._add(record, "figures", figures, np.column_stack(list(figures.values())))
        # Units that stay at their set-points have no conditions to hand over.
        if not setup.rolling or base is None or setup.options.objective.fixed_dispatch:
            return after
        conditions, base_conditions = (
            template.conditions_after(run.net, run.result, count) for run in (switched, base)
        )
        return replace(after, conditions=conditions, base_conditions=base_conditions)

    def _further_figures(self, result: Result | None, base: _Attempt | None) -> dict[str, Floats]:
        def total(source: Result | None, name: str) -> Floats:
            if source is None:
                return np.full(self.count, np.nan)
            weighted = source.data["weight"].to_numpy() * source.data[name].to_numpy().sum(axis=1)
            return self.hours * weighted[: self.count]

        options = self.setup.options
        figures: dict[str, Floats] = {}
        if options.overload_price is not None:
            before = total(result, "base_overload") if base is None else total(base.result, "overload")
            figures |= {"overload": total(result, "overload"), "base_overload": before}
        if options.objective.pays_redispatch:
            figures |= {name: total(result, name) for name in REDISPATCH}
        if options.power_flow.is_ac and result is not None:
            figures |= {name: values[: self.count] for name, values in ac_figures(result, self.hours).items()}
        return figures

    def _consequences(self, result: Result | None, base: _Attempt | None) -> dict[str, Floats]:
        """What a single run's summary counts. New faults are those of the window, at its first snapshot."""
        count, is_held = self.count, self.setup.hold is not None
        if result is None:
            return {"safe": np.zeros(count)} if is_held else {}
        data, is_safe = result.data.variables, np.full(count, not result.new_faults)
        figures = {"new_bridges": np.full(count, float(len(result.new_bridges)))}
        if "overload" in data:
            before, after, limit = (
                data[name].values[:count] for name in ("base_overload", "overload", "worst_limit")
            )
            if base is not None:
                before = (
                    after * np.nan if base.result is None else base.result.data["overload"].values[:count]
                )
            is_known, kinds = ~np.isnan(before).any(axis=1), changed_overloads(before, after, limit)
            for name, flags in zip(OVERLOAD_COUNTS, kinds.values(), strict=True):
                figures[name] = np.where(is_known, flags.sum(axis=1), np.nan)
            is_safe &= ~(kinds["new"] | kinds["worse"]).any(axis=1)
        if result.power_flow.is_ac:
            for name, number in zip(NEW_FAULTS, result.new_fault_counts, strict=True):
                figures[name] = np.eye(1, count)[0] * number
        if result.outages is not None:
            lost = np.zeros(data["weight"].size)
            for snapshot, _, load in result.outages.lost_load:
                lost[snapshot] = max(lost[snapshot], load if load > OVERLOADED else 0.0)
            figures["lost_load"] = lost[:count]
        return figures | ({"safe": is_safe.astype(float)} if is_held else {})

    def _attempt(self, switching: bool) -> _Attempt:
        window = self.window
        conditions = self.before.conditions if switching else self.before.base_conditions
        attempt = self._solve_until(window.end, conditions, switching)
        if attempt.result is None and window.end > window.stop:
            # The fault may lie in the snapshots that belong to the next window.
            return self._solve_until(window.stop, conditions, switching)
        return attempt

    def _solve_until(self, end: int, conditions: InitialConditions, switching: bool) -> _Attempt:
        setup, template, first = self.setup, self.setup.template, self.task.windows[0].start
        net, selection = template.network(
            self.task.section, self.window.start - first, end - first, conditions
        )
        options = replace(
            setup.options, **selection | (self._own_options(net) if switching else {"ac_check": False})
        )
        clock, searching = start_clocks(options)
        # A rolling window depends on the handover alone, which is stored, so that `chunk` has no effect.
        runs = self.runs if switching and not (setup.rolling or setup.is_hourly) else Runs()
        held = setup.hold if switching and isinstance(setup.hold, Result) else None
        try:
            options, given = self._question(net, options, switching)
            result = runs.run(net, options, (clock, searching), given, template.needs_tables, held)
        except (InfeasibleError, NoSolutionError, InputError) as error:
            if isinstance(error, InputError) and (setup.hold is None or not switching):
                raise
            status = "no solution" if isinstance(error, NoSolutionError) else "infeasible"
            attempt = _Attempt(net, None, status, Names(net).explained(str(error)))
        else:
            attempt = _Attempt(net, result, result.status)
        if searching.was_stopped:
            raise KeyboardInterrupt  # a window that Ctrl-C cut short must not pass for a finished one
        return attempt

    def _question(self, net: Any, options: Options, switching: bool) -> tuple[Options, Named | None]:
        """The options for this network, and the topology if it is given."""
        hold, varies = self.setup.hold, self.setup.template.state_varies
        given: Named | None = None
        if isinstance(hold, Result):
            given = [*hold.opened, *hold.closed, *hold.splits]
        elif hold is not None and (switching or not varies):
            options, given = hold.in_network(net, options, varies)
        if self.setup.is_hourly:
            options = InService(net, options).fitted()
        return (options, given) if switching else (with_taps_held(net, options), ())

    def _own_options(self, net: Any) -> dict[str, Any]:
        setup, before = self.setup, self.before
        is_first = self.task.handover is None and self.window is self.task.windows[0]
        # A charge is paid once, however long the snapshot lasts.
        changed: dict[str, Any] = {
            name: getattr(setup.options, name) / self.hours for name in ("switching_cost", "change_cost")
        }
        actions = [*before.switched, *before.splits]
        if actions and setup.hold is None and not (is_first and setup.options.start is not None):
            changed["start"] = setup.template.usable(net, actions)
        if self.carries_topology:
            changed |= {"initial_open": before.switched, "extra_functionality": before.holding(setup.options)}
        return changed

    def _add(self, record: Record, name: str, columns: Iterable[Any], values: Floats) -> None:
        positions = np.arange(self.window.start, self.window.stop)
        record.add(name, Block(positions, tuple(columns), values[: self.count].copy()))

    def _add_topology(self, record: Record, result: Result) -> tuple[Floats, Handover]:
        """The charge for switching in each kept snapshot, and the topology to hand over."""
        data, options = result.data.variables, self.setup.options
        ids, tables, labels, names, was_closed = (
            data[name].values.tolist()
            for name in ("branch", "branch_table", "branch_label", "branch_name", "was_closed")
        )
        record.branches |= zip(ids, zip(tables, labels, names, was_closed, strict=True), strict=True)
        status = data["status"].values[: self.count]
        self._add(record, "status", ids, status.astype(np.float32))
        self._add(record, "base_status", ids, np.tile(np.array(was_closed, np.float32), (self.count, 1)))

        switched = status != np.array(was_closed, dtype=bool)
        initial = self.before.switched if self.carries_topology else options.initial_open or ()
        changes = _changes(np.isin(ids, [element_id(branch) for branch in initial]), switched)
        first_actions = _changes(np.zeros(len(ids), bool), np.logical_or.accumulate(switched))
        charge = options.change_cost * changes.sum(axis=1) + options.switching_cost * first_actions.sum(
            axis=1
        )
        charge[0] += options.switching_cost * len(result.splits)
        at_end: list[Element] = [(tables[index], labels[index]) for index in np.flatnonzero(switched[-1])]
        held = self.before.held_after(self.count, ids, changes, options.min_duration)
        return charge, Handover(at_end, held, splits=plain(result.splits))

    def _add_equipment(self, record: Record, result: Result) -> None:
        data, span = result.data, [self.window.start, self.window.stop]
        for split in result.splits:
            table, name = data["busbar_table"].values[0], data["bus_name"].sel(bus=split.bus).item()
            record.splits.append(plain(split) | {"table": table, "name": name, "snapshots": span})
        for *row, worth in result.curative.to_numpy().tolist() if result.curative_actions else ():
            record.curative.append([span, *plain(row), str(worth)])  # JSON has no inf
        if taps := result.tap_settings:
            elements, standing, positions = zip(*taps, strict=True)
            about = {element_id(one): (one[0], one[1], branch_name(data, one)) for one in elements}
            record.shifters |= about
            for name, rows in (("taps", positions), ("base_taps", standing)):
                values = [np.broadcast_to(row, data.sizes["snapshot"]) for row in rows]
                self._add(record, name, about, np.array(values, dtype=float).T)

    def _add_tables(self, record: Record, net: Any, result: Result) -> None:
        if figures := carrier_figures(result.data):
            values = self.hours * np.column_stack(list(figures.values()))
            self._add(record, "carriers", map(" ".join, figures), values)
        for name, table in self.setup.host_tables(net).items() if self.setup.host_tables else ():
            self._add(record, OF_THE_HOST + name, table.columns, table.to_numpy(float))

    def _add_kept(self, record: Record, result: Result, base: _Attempt | None) -> None:
        data, keep = result.data.variables, self.setup.keep
        offered = [str(name) for name in data if data[name].ndim == 2 and data[name].dims[0] == "snapshot"]
        of_splits = (*_ONLY_WITH_SPLITS, *(_ONLY_WITH_AC_SPLITS if result.power_flow.is_ac else ()))
        may_split = self.setup.options.splittable is not None or self.setup.hold is not None
        for name in _USUALLY_KEPT if keep is None else keep:
            comes_and_goes = name in of_splits and may_split
            if name not in offered and keep is not None and not comes_and_goes:
                raise InputError(
                    f"keep names {name!r}, which is not a variable of the results. {suggest(name, offered)}"
                )
            if name not in offered or name == "status":
                continue
            values = data[name].values.astype(float)[: self.count]
            if name == "base_overload" and base is not None:  # of the horizon without switching
                values = values * np.nan if base.result is None else base.result.data["overload"].to_numpy()
            known = ~np.isnan(values).all(axis=0)
            if known.any():
                self._add(record, name, data[data[name].dims[1]].values[known].tolist(), values[:, known])


def _changes(first: Flags, rows: Flags) -> Flags:
    return rows != np.vstack([first, rows[:-1]])
