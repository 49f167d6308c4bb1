"""For each contingency that overloads the grid, the best actions to take afterwards."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters.identifiers import Identifiers, mapped
from pp_switching.contingency.actions import Equipment
from pp_switching.contingency.catalogue import Catalogue, Step, in_order
from pp_switching.contingency.curative import Remedy
from pp_switching.contingency.redispatch import Movable, with_redispatch
from pp_switching.contingency.relief import Relief
from pp_switching.core.grid import Floats
from pp_switching.core.limits import Contingency
from pp_switching.core.options import Options
from pp_switching.core.values import whole_number
from pp_switching.errors import InputError
from pp_switching.network.permitted import PermittedAction, within_limits
from pp_switching.operation.hours import Hours, about_hour, are_hours
from pp_switching.operation.names import Names, is_from_operator
from pp_switching.operation.switching_order import Row, Rows, switching_order
from pp_switching.pipeline import read, read_options
from pp_switching.results.in_service import InService
from pp_switching.results.model import Model
from pp_switching.runtime.parallel import shared_out
from pp_switching.runtime.quiet import keeping_warning_filters
from pp_switching.runtime.threads import core_count, one_blas_thread

_OPTIONS = {
    *("contingencies", "propagate_faults", "snapshots", "threads", "progress"),
    *("switchable", "closable", "splittable", "max_splits", "shiftable", "permitted", "new_bridges"),
    *("emergency_rating", "rating_factor", "tolerate_existing", "monitored", "allow_new_overloads"),
    *("power_flow", "ac_limit", "distributed_slack", "reactive_limits"),
}
_COLUMNS = [
    *("outage", "overload", "rank", "action", "overload_after", "description", "kind", "snapshot"),
    *("cleared", "loading", "loading_after", "actions", "operations"),
    *("loading_between", "voltage_excess", "redispatch_cost"),
    *("worst_branch", "rating", "worst_branch_after", "rating_after"),
]
_OF_ELEMENTS = ("outage", "action", "worst_branch", "worst_branch_after")
_PROCESSES = 2  # by default, as each holds a catalogue


@keeping_warning_filters()
def remedies(
    net: Any, top: int = 5, *, max_actions: int = 1, redispatch: bool = False, **options: Any
) -> pd.DataFrame:
    """This outage overloads the grid: what can be switched afterwards? The network stays as it is.

    Units start at their set-points, as with ``objective="overload"``, and the network needs no costs.

    Args:
        net: A pandapower net or a PyPSA Network; or one for each hour, as `run_series` takes them.
        top: The most remedies to list for each outage.
        max_actions: The most openings, closings, splits, moves of a bay and taps in one remedy.
        redispatch: Whether to add the least redispatch where switching alone cannot clear an outage.
        **options: Those of `run_ots` that say what is lost, what may be switched, which limits hold and
            which power flow judges. `contingencies` is ``"n-1"`` by default. On an operator's file,
            `power_flow` is ``"ac"`` and `emergency_rating` is 1.

    Returns:
        A row for each remedy that helps, the worst outage first. An outage that nothing helps has one row,
        whose `action` is None, and one that overloads nothing has none. The manual's page on congestion
        management lists the columns. With a network for each hour, `snapshot` names the hour, all
        elements have identifiers for labels, and three more columns say what recurs: the `hours_overloaded`
        after that outage, the `hours_listed` in which the same operations are among its `top` remedies, and
        of these the `hours_cleared`.
    """
    if not are_hours(net):
        return _remedies(net, read_options(net, _keywords(net, options)), top, max_actions, redispatch)
    hours = Hours.read(net, options.get("encoding"), options.get("snapshots"))
    return recurring(hours, remedies_by_hour(hours, top, max_actions, redispatch, options))


def remedies_by_hour(
    hours: Hours, top: int, max_actions: int, redispatch: bool, keywords: Mapping[str, Any]
) -> list[pd.DataFrame]:
    """Each by the labels of its own network."""
    tables, each = [], hours.options(_keywords(hours.nets[0], keywords))
    for label, net, options in zip(hours.snapshots, hours.nets, each, strict=True):
        with about_hour(label, net):
            table = _remedies(net, InService(net, options).fitted(), top, max_actions, redispatch)
        tables.append(table.assign(snapshot=label))
    return tables


def recurring(hours: Hours, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """One table of all hours, by identifiers."""
    rows, keys = list[Row](), []
    for net, table in zip(hours.nets, tables, strict=True):
        of = Identifiers(net).of
        for row in table.to_dict("records"):
            rows.append(
                {str(name): mapped(one, of) if name in _OF_ELEMENTS else one for name, one in row.items()}
            )
            # A redispatch recurs if the same units move, by whatever amount.
            steps = frozenset(
                (
                    one["action"],
                    of((one["table"], one["label"])),
                    one["after"] if one["action"] == "tap" else None,
                )
                for one in row["operations"]
            )
            keys.append((rows[-1]["outage"], steps))
    overloaded = Counter(row["outage"] for row in rows if row["rank"] == 1)
    listed = {(key, row["snapshot"]): row["cleared"] for key, row in zip(keys, rows, strict=True) if key[1]}
    helps, clears = (
        Counter(key for key, _ in listed),
        Counter(key for (key, _), does in listed.items() if does),
    )
    joined = pd.DataFrame(rows, columns=_COLUMNS).assign(
        hours_overloaded=[overloaded[outage] for outage, _ in keys],
        hours_listed=[helps[key] for key in keys],
        hours_cleared=[clears[key] for key in keys],
    )
    joined.attrs = dict(tables[0].attrs)
    return joined


def _keywords(net: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    usual: dict[str, Any] = {"objective": "overload", "contingencies": "n-1"}
    if is_from_operator(net):
        usual |= {"emergency_rating": 1.0}
    given = {name: value for name, value in options.items() if value is not None or name not in usual}
    for name in (field.name for field in fields(Options) if field.name in given.keys() - _OPTIONS):
        if (name, given[name]) != ("objective", "overload"):
            hint = "Use max_actions" if name == "max_open" else "Leave it out"
            raise InputError(f"{name} has no meaning in remedies. {hint}.")
    return usual | given


def _remedies(net: Any, options: Options, top: int, max_actions: int, redispatch: bool) -> pd.DataFrame:
    top, max_actions = whole_number("top", top, 1), whole_number("max_actions", max_actions, 0)
    if not isinstance(redispatch, bool | np.bool_):
        raise InputError(f"redispatch must be True or False, not {redispatch!r}.")
    model = read(net, options)
    finder = _Finder(model, top, max_actions, bool(redispatch))
    tasks = list(product(range(len(model.declared.grid.snapshots)), range(len(finder.contingencies))))
    with one_blas_thread:
        blocks = shared_out(finder, tasks, model.options.threads or min(core_count(), _PROCESSES))
    blocks = sorted(filter(None, blocks), key=lambda block: -block[0]["overload"])
    table = pd.DataFrame([row for block in blocks for row in block], columns=_COLUMNS)
    table.attrs = {
        name: getattr(model.options, name) for name in ("power_flow", "emergency_rating", "ac_limit")
    }
    return table


class _Finder:
    """Gives the rows for a snapshot and a contingency. It can be sent to another process."""

    def __init__(self, model: Model, top: int, max_actions: int, redispatch: bool) -> None:
        declared, self._top, self._max_actions = model.declared, top, max_actions
        schedule, set_point = declared.schedule, declared.set_point
        assert declared.contingencies is not None and schedule is not None and set_point is not None
        self._net, self._options, self._yard = model.net, model.options, declared.yard
        self._ac, self._switchable, self._permitted = declared.ac, declared.switchable, declared.permitted
        self._power = schedule.injection(set_point)
        self.contingencies = declared.contingencies.at_fixed_dispatch(self._power)
        snapshots, stations = range(len(set_point)), declared.stations
        if declared.ac is None and not redispatch:
            active = np.count_nonzero(self._power, axis=0) > 0
            active[np.concatenate([losses.takers for losses in self.contingencies.by_snapshot])] = True
            stations = [station.with_active_ports(active) for station in stations]
        moves = () if model.options.splittable is None else declared.yard.moves
        elements = [schedule.elements[unit] for unit in schedule.port_unit]
        self._equipment = Equipment(
            declared.grid, 0, schedule.port_node, stations, declared.shifters, moves, elements
        )
        self._shift_range = [model.shift_range(at) for at in snapshots]
        self._units = [
            Movable.of(schedule, at, model.redispatch_prices, set_point) for at in snapshots if redispatch
        ]
        self._ways: dict[Step, list[PermittedAction]] = {}
        for one in sorted(declared.permitted or (), key=lambda one: len(one.operations)):
            self._ways.setdefault(one.actions, []).append(one)
        self._names, self._rows = Names(model.net), Rows(model.net)
        self._reliefs: dict[int, Relief] = {}  # of the last snapshot

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_reliefs": {}}

    def _move_to(self, at: int) -> None:
        self._equipment, self._reliefs = replace(self._equipment, snapshot=at), {}
        catalogue = Catalogue.of(
            self._equipment,
            self._yard,
            self._switchable,
            self._options,
            self._shift_range[at],
            self._permitted,
        )
        self._reliefs[at] = Relief(
            catalogue,
            self.contingencies,
            self._power[at],
            self._ac,
            self._options,
            is_from_operator(self._net),
        )

    def __call__(self, task: tuple[int, int]) -> list[Row]:
        at, number = task
        if at not in self._reliefs:
            self._move_to(at)
        lost = self.contingencies.listed[number]
        search = self._reliefs[at].search(
            number, partial(self._operations, lost), partial(self._permits, lost)
        )
        if search is None:
            return []
        found = search.best(self._max_actions, self._top)
        if self._units and not any(remedy.cleared for remedy in found):
            found += with_redispatch(search, self._units[at])
        found = sorted(found, key=lambda remedy: remedy.rank)[: self._top]
        shared = {
            "outage": lost.name,
            "snapshot": self._equipment.grid.snapshots[at],
            "overload": search.unaided.overload,
            "loading": 100 * search.unaided.loading,
        } | self._worst(search.unaided, search.terms.rating, "")
        return [
            shared | {"rank": rank} | self._row(lost, one) | self._worst(one, search.terms.rating, "_after")
            for rank, one in enumerate(found or [search.unaided], 1)
        ]

    def _worst(self, remedy: Remedy, rating: Floats, suffix: str) -> Row:
        """The branch that has the remedy's `loading`."""
        branch, limit = None, math.nan
        if remedy.flow.size is not None and remedy.loading > 0:
            at = int((remedy.flow.size / rating).argmax())
            branch, limit = self._equipment.grid.branches[at], float(rating[at])
        return {f"worst_branch{suffix}": branch, f"rating{suffix}": limit}

    def _named(self, lost: Contingency, steps: Sequence[Step]) -> list[PermittedAction]:
        """The permitted action behind each step that has one after that contingency."""
        ways = (self._ways.get(self._equipment.as_offered(step), ()) for step in steps)
        return [one for some in ways for one in [one for one in some if one.may_follow(lost.elements)][:1]]

    def _permits(self, lost: Contingency, steps: Sequence[Step]) -> bool:
        if (permitted := self._options.permitted) is None:
            return True
        named = self._named(lost, steps)
        return len(named) == len(steps) and within_limits(permitted.limits, named, curative=True)

    def _operations(self, lost: Contingency, steps: Sequence[Step]) -> list[Row] | None:
        trip = self._yard.outage(lost, self._options.propagate_faults)
        given = {
            action: [] if at else list(one.operations)
            for one in self._named(lost, steps)
            for at, action in enumerate(in_order(one.by_switches))
        }
        actions = [action for step in steps for action in in_order(step)]
        return switching_order(self._rows, self._yard, self._equipment, actions, trip, given)

    def _row(self, lost: Contingency, remedy: Remedy) -> Row:
        equipment, actions = self._equipment, [action for step in remedy.steps for action in in_order(step)]
        reworded = self._names.reworded if self._names.are_identifiers else None
        records = [(equipment.record(action), str(action.kind)) for action in actions]
        for split in (record for record, kind in records if kind == "split"):
            whole = self._rows.whole("split", (self._yard.gear.bus_table, split.bus))
            rows = [row for row in remedy.operations if row["part_of"] == whole]
            for verb, name in (("close", "closed"), ("open", "opened")):
                split[name] = [(row["table"], row["label"]) for row in rows if row["action"] == verb]
        words = [equipment.describe(action, reworded) for action in actions]
        moved = [] if remedy.redispatch is None else self._redispatch(remedy.redispatch)
        if moved:
            records.append(({(row["table"], row["label"]): row["after"] for row in moved}, "redispatch"))
            words += [row["description"] for row in moved]
        if named := self._named(lost, remedy.steps):
            words[0] = f"{', '.join(one.named.name for one in named)}: {words[0]}"
        if remedy.between:
            words.append(f"On the way, a branch is loaded to {100 * remedy.between:.1f} %")
        if excess := remedy.flow.voltage_excess:
            words.append(f"A voltage newly passes its limit by {100 * excess:.2f} %")
        if not records:
            words = ["The AC power flow does not converge" if remedy.flow.size is None else "No action helps"]
        action, kind = records[0] if records else (None, None)
        return {
            "action": [record for record, _ in records] if len(records) > 1 else action,
            "kind": "combination" if len(records) > 1 else kind,
            "description": ". ".join(words),
            "cleared": remedy.cleared,
            "overload_after": remedy.overload,
            "loading_after": 100 * remedy.loading,
            "actions": len(remedy.steps),
            "operations": [row | {"number": at} for at, row in enumerate(remedy.operations + moved, 1)],
            "loading_between": 100 * remedy.between or math.nan,
            "voltage_excess": 100 * excess,
            "redispatch_cost": remedy.cost,
        }

    def _redispatch(self, change: Floats) -> list[Row]:
        units = self._units[self._equipment.snapshot]
        moved = units.set_point + change[units.port]
        # PowSyBl bars a unit from sharing the imbalance if rounding carries it past its limit.
        for limit in units.power_range:
            moved = np.where(np.isclose(moved, limit, rtol=0.0, atol=1e-9), limit, moved)
        return [
            self._rows.redispatch(units.elements[unit], float(units.set_point[unit]), float(moved[unit]))
            for unit in np.flatnonzero(change[units.port]).tolist()
        ]
