"""A worker's task: the windows of one chunk, each started from the one before."""

import threading
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pp_switching.adapters.timeline import InitialConditions, Template
from pp_switching.core.grid import STATUS, STEP, Element, Flags, Floats, element_id
from pp_switching.core.options import Options
from pp_switching.core.tables import branch_name
from pp_switching.core.values import plain, suggest
from pp_switching.errors import InfeasibleError, InputError, NoSolutionError
from pp_switching.market.figures import ac_figures
from pp_switching.pipeline import Runs, start_clocks, with_taps_held
from pp_switching.result import REDISPATCH, Result
from pp_switching.series.record import FIGURES, Block, Record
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
            try:
                handover = _WindowRun(setup, task, window, handover, runs).add_to(record)
            except InputError as error:
                raise InputError(f"At snapshot {label}: {error}") from error
    record.handover = handover.stored() if setup.rolling else {}
    return record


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
        if setup.rolling or (count > 1 and may_differ):
            base = self._attempt(switching=False)
            if base.result is not None:
                base_cost = template.costs(base.net, base.result)[:count]
        after = replace(self.before, held=self.before.held_after(count, [], np.zeros((0, 0), bool), 1))
        if result is not None:
            cost, gap = template.costs(switched.net, result)[:count], np.full(count, result.gap)
            if base is None:
                base_cost = np.array([result.base_cost]) if count == 1 else cost
            charge, after = self._add_topology(record, result)
            self._add_equipment(record, result)
            self._add_kept(record, result, base)
            record.assumed = list(dict.fromkeys([*record.assumed, *result.assumed]))
        record.windows.append((self.window.number, switched.status, switched.message))
        figures = dict(zip(FIGURES, (cost * self.hours, base_cost * self.hours, charge, gap), strict=True))
        figures |= self._further_figures(result, base)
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

    def _attempt(self, switching: bool) -> _Attempt:
        window = self.window
        conditions = self.before.conditions if switching else self.before.base_conditions
        attempt = self._solve_until(window.end, conditions, switching)
        if attempt.result is None and window.end > window.stop:
            # The fault may lie in the snapshots that belong to the next window.
            return self._solve_until(window.stop, conditions, switching)
        return attempt

    def _solve_until(self, end: int, conditions: InitialConditions, switching: bool) -> _Attempt:
        template, first = self.setup.template, self.task.windows[0].start
        net, selection = template.network(
            self.task.section, self.window.start - first, end - first, conditions
        )
        options = replace(
            self.setup.options, **selection, **(self._own_options(net) if switching else {"ac_check": False})
        )
        if not switching:
            options = with_taps_held(net, options)
        clock, searching = start_clocks(options)
        # A rolling window depends on the handover alone, which is stored, so that `chunk` has no effect.
        runs = self.runs if switching and not self.setup.rolling else Runs()
        try:
            result = runs.run(
                net, options, (clock, searching), None if switching else (), template.needs_tables
            )
        except (InfeasibleError, NoSolutionError) as error:
            status = "infeasible" if isinstance(error, InfeasibleError) else "no solution"
            attempt = _Attempt(net, None, status, str(error))
        else:
            attempt = _Attempt(net, result, result.status)
        if searching.was_stopped:
            raise KeyboardInterrupt  # a window that Ctrl-C cut short must not pass for a finished one
        return attempt

    def _own_options(self, net: Any) -> dict[str, Any]:
        setup, before = self.setup, self.before
        is_first = self.task.handover is None and self.window is self.task.windows[0]
        # A charge is paid once, however long the snapshot lasts.
        changed: dict[str, Any] = {
            name: getattr(setup.options, name) / self.hours for name in ("switching_cost", "change_cost")
        }
        actions = [*before.switched, *before.splits]
        if actions and not (is_first and setup.options.start is not None):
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

    def _add_kept(self, record: Record, result: Result, base: _Attempt | None) -> None:
        data, keep = result.data.variables, self.setup.keep
        offered = [str(name) for name in data if data[name].ndim == 2 and data[name].dims[0] == "snapshot"]
        of_splits = (*_ONLY_WITH_SPLITS, *(_ONLY_WITH_AC_SPLITS if result.power_flow.is_ac else ()))
        for name in _USUALLY_KEPT if keep is None else keep:
            comes_and_goes = name in of_splits and self.setup.options.splittable is not None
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
