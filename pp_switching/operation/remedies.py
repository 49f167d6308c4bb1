"""For each contingency that overloads the grid, the best actions to take afterwards."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.contingency.ac import AcAnalysis, AcScan, voltage_limits
from pp_switching.contingency.actions import Equipment
from pp_switching.contingency.analysis import OperatingPoint, sum_by_outage
from pp_switching.contingency.catalogue import Catalogue, Step
from pp_switching.contingency.curative import Remedy, Search, Terms, dc_power_flow
from pp_switching.contingency.curative_ac import AcTrials, anchored
from pp_switching.contingency.dc import DcAnalysis
from pp_switching.contingency.listing import emergency_factors
from pp_switching.contingency.ratings import monitored_limits, rating_factors, tolerated
from pp_switching.contingency.redispatch import Movable, with_redispatch
from pp_switching.contingency.states import SAME, State
from pp_switching.core.grid import Floats
from pp_switching.core.limits import Ratings
from pp_switching.core.options import Options
from pp_switching.core.values import whole_number
from pp_switching.errors import InputError, NoSolutionError
from pp_switching.network.switchyard import Trip
from pp_switching.operation.names import Names, is_from_operator
from pp_switching.operation.switching_order import Row, Rows, switching_order
from pp_switching.pipeline import read, read_options
from pp_switching.results.model import Model
from pp_switching.runtime.quiet import keeping_warning_filters
from pp_switching.runtime.threads import one_blas_thread

_OPTIONS = (
    *("contingencies", "emergency_rating", "switchable", "closable", "new_bridges", "snapshots"),
    *(
        "splittable",
        "max_splits",
        "shiftable",
        "power_flow",
        "ac_limit",
        "rating_factor",
        "tolerate_existing",
    ),
    *("monitored", "allow_new_overloads", "propagate_faults", "distributed_slack", "reactive_limits"),
    *("threads", "progress"),
)
_COLUMNS = ["outage", "overload", "rank", "action", "overload_after", "description", "kind", "snapshot"]
_COLUMNS += [
    "cleared",
    "loading",
    "loading_after",
    "actions",
    "operations",
    "loading_between",
    "redispatch_cost",
]
_SAFETY = 1e-3  # of a limit: more than the AC power flow differs from the operator's own


@keeping_warning_filters()
def remedies(
    net: Any, top: int = 5, *, max_actions: int = 1, redispatch: bool = False, **options: Any
) -> pd.DataFrame:
    """This outage overloads the grid: what can be switched afterwards? The network stays as it is.

    Units start at their set-points, as with ``objective="overload"``, and the network needs no costs.

    Args:
        net: A pandapower net or a PyPSA Network.
        top: The most remedies to list for each outage.
        max_actions: The most openings, closings, splits, moves of a bay and taps in one remedy.
        redispatch: Whether to add the least redispatch where switching alone cannot clear an outage.
        **options: Those of `run_ots` that say what is lost, what may be switched, which limits hold and
            which power flow judges. `contingencies` is ``"n-1"`` by default. On an operator's file,
            `power_flow` is ``"ac"`` and `emergency_rating` is 1.

    Returns:
        A row for each remedy that helps, the worst outage first. An outage that nothing helps has one row,
        whose `action` is None, and one that overloads nothing has none. The manual's page on congestion
        management lists the columns.
    """
    top, max_actions = whole_number("top", top, 1), whole_number("max_actions", max_actions, 0)
    if not isinstance(redispatch, bool | np.bool_):
        raise InputError(f"redispatch must be True or False, not {redispatch!r}.")
    usual: dict[str, Any] = {"objective": "overload", "contingencies": "n-1"}
    usual |= {"power_flow": "ac", "emergency_rating": 1.0} if is_from_operator(net) else {}
    given = {name: value for name, value in options.items() if value is not None or name not in usual}
    for name in sorted(given.keys() & Options.__dataclass_fields__.keys() - set(_OPTIONS)):
        if (name, given[name]) != ("objective", "overload"):
            hint = "Use max_actions" if name == "max_open" else "Leave it out"
            raise InputError(f"{name} has no meaning in remedies. {hint}.")
    model, blocks = read(net, read_options(net, usual | given)), []
    with one_blas_thread:
        for at in range(len(model.declared.grid.snapshots)):
            snapshot = _Snapshot(model, at, redispatch)
            units = snapshot.units
            for number, search in snapshot.searches():
                found = search.best(max_actions, top)
                if units is not None and not any(remedy.cleared for remedy in found):
                    found = sorted([*with_redispatch(search, units, top), *found], key=lambda one: one.rank)
                blocks.append(snapshot.rows(number, search.unaided, found[:top], units))
    blocks.sort(key=lambda block: -block[0][1])
    table = pd.DataFrame([row for block in blocks for row in block], columns=_COLUMNS)
    table.attrs = {"power_flow": model.options.power_flow, "emergency_rating": model.options.emergency_rating}
    return table


class _Snapshot:
    def __init__(self, model: Model, at: int, redispatch: bool) -> None:
        self._declared = declared = model.declared
        assert (
            declared.contingencies is not None
            and declared.schedule is not None
            and declared.set_point is not None
        )
        self._at, self._options, self._names, self._rows = (
            at,
            model.options,
            Names(model.net),
            Rows(model.net),
        )
        power = declared.schedule.injection(declared.set_point)
        self._contingencies, self._injection = declared.contingencies.at_fixed_dispatch(power), power[at]
        schedule, stations = declared.schedule, declared.stations
        if declared.ac is None and not redispatch:
            active = self._injection != 0
            active[self._contingencies.by_snapshot[at].takers] = True
            stations = [station.with_active_ports(active) for station in stations]
        moves = () if model.options.splittable is None else declared.yard.moves
        elements = [schedule.elements[unit] for unit in schedule.port_unit]
        self._equipment = Equipment(
            declared.grid, at, schedule.port_node, stations, declared.shifters, moves, elements
        )
        self._catalogue = Catalogue.of(
            self._equipment, declared.yard, declared.switchable, model.options, model.shift_range(at)
        )
        self.units = (
            Movable.of(schedule, at, model.redispatch_prices, declared.set_point) if redispatch else None
        )
        self._is_operators = is_from_operator(model.net)

    def searches(self) -> Iterator[tuple[int, Search]]:
        """One for each contingency that overloads the grid."""
        grid, ac, at, contingencies = self._declared.grid, self._declared.ac, self._at, self._contingencies
        intact, closed = State.intact(self._catalogue, self._injection), grid.closed & grid.present[at]
        listed = contingencies.listed
        numbers = np.flatnonzero(
            [bool(one.ports or one.nodes or closed[list(one.branches)].any()) for one in listed]
        )
        point = OperatingPoint(grid, at, closed, self._equipment.port_node, self._injection, intact.flow)
        if ac is None:
            terms, losses = self._terms(np.abs(intact.flow)), contingencies.by_snapshot[at]
            lowest = terms(None, None).limit
            suspects = sum_by_outage(DcAnalysis(contingencies).flows(point, numbers), Ratings(lowest)) > SAME
            for number in numbers[
                suspects | np.array([listed[one].one_circuit for one in numbers], bool)
            ].tolist():
                start = intact.after_outage(losses, number)
                search = Search(
                    start, terms(number, np.abs(start.flow)), dc_power_flow, self._operations(number)
                )
                yield from [(number, search)] * (not search.unaided.cleared)
            return
        if (before := AcAnalysis(ac, contingencies.listed).power_flow(point)) is None:
            raise NoSolutionError(
                "The AC power flow does not converge with all branches in. Check the set-points, or pass "
                'power_flow="dc".'
            )
        scan, limits = AcScan(before, contingencies.listed, grid), voltage_limits(grid, ac, at)
        terms, intact = self._terms(np.abs(before.flow)), anchored(intact, before).state
        for number in numbers.tolist():
            size = None if (after := scan.after(number)) is None else np.abs(after.flow)
            if size is None or (size > terms(number, size).limit).any():
                start = intact.after_outage(contingencies.by_snapshot[at], number)
                trials = AcTrials(before, after, contingencies.listed[number], limits)
                search = Search(start, terms(number, size), trials, self._operations(number))
                yield from [(number, search)] * (not search.unaided.cleared)

    def _terms(self, intact: Floats) -> "partial[Terms]":
        """From the sizes of the flows with all in, the terms for a contingency and the sizes after it."""
        grid, options, at, listed = self._declared.grid, self._options, self._at, self._contingencies.listed
        factor, rating = rating_factors(grid, options), grid.limit[at] * emergency_factors(grid, options)
        kept = tolerated(intact, grid.limit[at] * factor, grid, options)
        temporary = grid.limit[at] * emergency_factors(grid, replace(options, emergency_rating=None))
        relieved, pairs = monitored_limits(grid, listed, options)

        def terms(number: int | None, size: Floats | None) -> Terms:
            left = np.ones(len(rating))
            if number is not None and listed[number].one_circuit:
                left[list(listed[number].branches)] -= 1 / grid.circuits[listed[number].elements[0]]
            limit, counts = np.maximum(rating * factor, kept) * left, kept <= rating * factor
            if size is not None:
                stays = (
                    (size > limit)
                    & ~relieved
                    & ~np.isin(np.arange(len(size)), pairs[pairs[:, 0] == number, 1])
                )
                limit, counts = np.where(stays, size, limit), ~stays & (counts | (size > limit))
            return Terms(
                limit,
                np.where(counts & (rating > 0), rating * left, np.inf),
                temporary * left,
                options.allow_new_overloads,
                options.new_bridges,
                math.inf if options.max_splits is None else options.max_splits,
                _SAFETY * (self._is_operators and options.power_flow.is_ac),
            )

        return partial(terms)

    def _operations(self, number: int) -> "partial[list[Row] | None]":
        equipment, yard, lost = self._equipment, self._declared.yard, self._contingencies.listed[number]
        branches, ports = [] if lost.one_circuit else list(lost.branches), list(lost.ports)
        spreads = self._options.propagate_faults and not lost.nodes
        trip = cache(lambda: yard.tripped(branches, ports) if spreads else Trip(branches, ports))

        def operations(steps: Sequence[Step]) -> list[Row] | None:
            return switching_order(
                self._rows,
                yard,
                equipment.stations,
                equipment.shifters,
                [one for step in steps for one in step],
                trip(),
                self._at,
            )

        return partial(operations)

    def rows(
        self, number: int, unaided: Remedy, found: list[Remedy], units: Movable | None
    ) -> list[tuple[Any, ...]]:
        outage, label = self._contingencies.listed[number].name, self._declared.grid.snapshots[self._at]
        reworded, rows = self._names.reworded if self._names.are_identifiers else None, []
        for rank, remedy in enumerate(found or [unaided], 1):
            records = [self._equipment.record(step[0]) for step in remedy.steps]
            kinds, operations = [str(step[0].kind) for step in remedy.steps], list(remedy.operations)
            words = [self._equipment.describe(action, reworded) for step in remedy.steps for action in step]
            if units is not None and remedy.redispatch is not None:
                moved = self._redispatch(units, remedy.redispatch)
                records.append({(row["table"], row["label"]): row["after"] for row in moved})
                kinds, operations = [*kinds, "redispatch"], operations + moved
                words += [row["description"] for row in moved]
            if remedy.between:
                words.append(f"Between the actions, a branch is loaded to {100 * remedy.between:.1f} %")
            if not found:
                words = [
                    "The AC power flow does not converge"
                    if unaided.overload == math.inf
                    else "No action helps"
                ]
            action, kind = (
                (records, "combination") if len(records) > 1 else (*records, *kinds) or (None, None)
            )
            operations = [
                row | {"number": at, "together": bool(remedy.between)} for at, row in enumerate(operations, 1)
            ]
            rows.append(
                (
                    *(outage, unaided.overload, rank, action, remedy.overload, ". ".join(words), kind, label),
                    *(
                        remedy.cleared,
                        100 * unaided.loading,
                        100 * remedy.loading,
                        len(remedy.steps),
                        operations,
                    ),
                    *(100 * remedy.between or math.nan, remedy.cost),
                )
            )
        return rows

    def _redispatch(self, units: Movable, change: Floats) -> list[Row]:
        rows = []
        for unit in np.flatnonzero(change[units.port]).tolist():
            before, after = units.set_point[unit] + np.array([0.0, change[units.port[unit]]])
            words = f"Set {{}} from {before:,.2f} to {after:,.2f} MW"
            rows.append(
                self._rows.row(
                    "redispatch",
                    units.elements[unit],
                    words,
                    before=float(before),
                    after=float(after),
                    unit="MW",
                )
            )
        return rows
