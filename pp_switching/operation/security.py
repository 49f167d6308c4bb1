"""The N-1 report: every outage in turn, in the result's power flow, without and with switching."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.contingency.ac import NEWLY_PASSED, WITHIN_VOLTAGE
from pp_switching.contingency.listing import (
    list_contingencies,
    no_longer_bridges,
    unswitched_bridges,
)
from pp_switching.contingency.losses import Contingencies
from pp_switching.contingency.ratings import (
    describe_ratings,
    on_operators_terms,
)
from pp_switching.core.grid import Element, Flags, Floats, Grid, element_id
from pp_switching.core.limits import NO_OUTAGE, Contingency
from pp_switching.core.objective import Objective, PowerFlow
from pp_switching.core.options import N_1, Options
from pp_switching.core.tables import WORSE_LOADING, lost_load_words
from pp_switching.errors import InputError
from pp_switching.network.balancing import with_slack_distributed
from pp_switching.operation.origin import Origin
from pp_switching.operation.security_side import Side
from pp_switching.pipeline import resolved
from pp_switching.result import Result
from pp_switching.results import ac_check as comparison
from pp_switching.results.ac_check import SIDES, Printed
from pp_switching.results.model import Model
from pp_switching.runtime.quiet import keeping_warning_filters, quietly

_IN_AC = ("distributed_slack", "reactive_limits", "ac_limit")
_TERMS = (
    "power_flow",
    "rating_factor",
    "tolerate_existing",
    "monitored",
    "propagate_faults",
    "encoding",
    *_IN_AC,
)
_OF_STATES = {"propagate_faults", "distributed_slack"}  # curative actions were chosen for them
_AT_ONCE = 256  # contingencies


@dataclass(frozen=True, eq=False, repr=False)
class SecurityCheck(Printed):
    """What each outage does to a result, beside the unswitched grid. Loadings are percent of `limit`.

    Attributes:
        summary: A row each for ``"unswitched"`` and ``"switched"``: the counts of `outages` taken, of those
            that cut off a bus (`islanding`), of those that do so or overload a branch (`insecure_outages`)
            and of `overloads`, and `max_loading`. In AC, the outages whose power flow has `diverged` are
            counted too, and are insecure.
        violations: `snapshot`, `outage`, `branch`, its emergency `limit` in MW, its loading `unswitched` and
            `switched`, and the `change`: ``"new"``, ``"worse"``, ``"existing"`` or ``"resolved"``; or
            ``"diverged"`` where the AC power flow of that outage no longer converges.
        bridges: Those that ``"n-1-meshed"`` leaves out, as they split the grid with and without switching.
        new_bridges: Outages that cut off a bus only after switching.
        lost_load: Each `snapshot` and `outage` that loses load, with those MW `unswitched` and `switched`.
        voltage_violations: In AC, `snapshot`, `bus`, its `limit`, its voltage `unswitched` and `switched`,
            and the `change`: with all in, where `outage` is None, and after the worst `outage`.
        newly_diverged: In AC, the outages whose power flow converges only without switching.
        power_flow: ``"dc"`` or ``"ac"``.
        ratings: In words, those that applied and for how long they may last.
    """

    summary: pd.DataFrame
    violations: pd.DataFrame
    bridges: list[Element]
    new_bridges: list[Element]
    lost_load: pd.DataFrame
    voltage_violations: pd.DataFrame
    newly_diverged: list[Element]
    power_flow: PowerFlow
    ratings: str

    @property
    def secure(self) -> bool:
        """Once switched, no outage overloads a branch, cuts off more, diverges or passes a voltage limit."""
        return not self.summary.at["switched", "insecure_outages"]

    def _parts(self) -> tuple[list[str], pd.DataFrame]:
        lines = [
            f"N-1 check: {'secure' if self.secure else 'not secure'} in the {self.power_flow.upper()} model"
        ]
        lines.append(f"overloads: {comparison.tally(self.violations)}")
        lines.append(f"ratings: {self.ratings}")
        if self.power_flow.is_ac:
            lines.append(f"voltage violations: {comparison.tally(self.voltage_violations)}")
        lines.append(f"lost load: {lost_load_words(self.lost_load['outage'], self.lost_load['switched'])}")
        if self.new_bridges:
            shown = ", ".join(map(element_id, self.new_bridges[:5]))
            lines.append(f"outages that now cut off a bus: {len(self.new_bridges)}, first {shown}")
        if "diverged" in self.summary and (count := self.summary.at["switched", "diverged"]):
            lines.append(f"outages after which the AC power flow does not converge: {count}")
            lines[-1] += f", {len(self.newly_diverged)} only after switching" * bool(self.newly_diverged)
        if self.bridges:
            lines.append(f"bridges left out: {len(self.bridges)}")
        return lines, comparison.sideways(self.summary)


@keeping_warning_filters()
def check_security(
    net: Any,
    result: Result,
    contingencies: str | Iterable[Element] | None = None,
    emergency_rating: float | Mapping[Element, float] | None = None,
    **terms: Any,
) -> SecurityCheck:
    """Takes each outage in turn with the dispatch held, unswitched and switched.

    Each side has its own best dispatch under the result's options. Where the unswitched grid has none, it
    takes the result's. After an outage with curative actions, the emergency rating holds before them, and
    the curative rating after them.

    Args:
        net: The network that was solved, before or after `apply`. It stays as it is.
        result: From `run_ots` or `evaluate`, with or without contingencies.
        contingencies: ``"n-1"`` or a list, as in `run_ots`. By default the result's own, else ``"n-1"``.
        emergency_rating: The factor on limits after an outage, or a dict of factors by branch. By default
            the result's own.
        **terms: In place of the result's own: `power_flow="ac"`, `rating_factor`, `tolerate_existing`,
            `propagate_faults`, `distributed_slack`, `reactive_limits` and `ac_limit`. And `monitored`.
    """
    origin = Origin(net, result)
    usual = origin.options
    for name in sorted(terms.keys() - (set(_TERMS) - (_OF_STATES if origin.curative else set()))):
        if name not in vars(usual) or terms[name] != getattr(usual, name):
            raise InputError(
                f"check_security cannot change {name}. Pass it to evaluate, and check that result."
            )
    given = terms | {
        "power_flow": terms.get("power_flow") or usual.power_flow,
        "contingencies": next(one for one in (contingencies, usual.contingencies, N_1) if one is not None),
        "emergency_rating": usual.emergency_rating if emergency_rating is None else emergency_rating,
    }
    given = resolved(
        net, {name: value for name, value in given.items() if name in _TERMS or name not in terms}
    )
    if usual.power_flow.is_ac and given["power_flow"] == PowerFlow.DC:
        raise InputError(
            "check_security takes an AC result only in AC. Leave power_flow out, or check the result of "
            'evaluate with power_flow="dc".'
        )
    return checked(origin, None, **given)


def checked(origin: Origin, model: Model | None, **given: Any) -> SecurityCheck:
    """`model` is `Origin.in_ac`, where that is at hand."""
    usual = {
        name: getattr(origin.options, name)
        for name in (*_TERMS, "emergency_rating", "curative", "curative_rating")
        if name not in ("monitored", "encoding")
    }
    options = Options(objective=Objective.OVERLOAD, allow_new_overloads=True, **usual | given)
    if options.power_flow.is_ac:
        model = model or origin.in_ac(**{name: getattr(options, name) for name in _IN_AC})
    model = model or origin.pricer.model
    grid, declared = model.problem.grid, model.declared
    with quietly():
        schedule = cache(lambda: with_slack_distributed(model.adapter.schedule(), options.distributed_slack))
        bridges = unswitched_bridges(grid, declared.connectivity)
        switched = origin.pricer.problem_of(origin.topology).grid
        left_out = list_contingencies(declared.yard, options, schedule, bridges)[1]
        looped = no_longer_bridges(switched, origin.result.data["status"].to_numpy(), left_out).max(axis=0)
        listed, left_out = list_contingencies(declared.yard, options, schedule, bridges & ~looped)
        unswitched = Contingencies.of(listed, grid, schedule)
        sides = before, after = [
            Side(origin, model, result, unswitched, schedule, options, looped)
            for result in (origin.unswitched(), origin.result)
        ]
    for side in sides:
        side.limits = on_operators_terms(side.limits, grid, listed, options, before.intact, before.flows)
    if origin.curative:
        after.temporary = on_operators_terms(
            after.temporary, grid, listed, options, before.intact, before.flows
        )
    violations = _violations(grid, listed, before, after)
    lost_load = pd.DataFrame(
        [
            (grid.snapshots[snapshot], listed[number].name, *loads[:, snapshot, number])
            for loads in [np.array([before.lost_load, after.lost_load])]
            for snapshot, number in np.argwhere(loads.any(axis=0))
        ],
        columns=["snapshot", "outage", *SIDES],
    )

    def names(flags: Flags) -> list[Element]:
        return [listed[number].name for number in np.flatnonzero(flags.any(axis=0))]

    return SecurityCheck(
        summary=pd.DataFrame([before.summary(), after.summary()], index=SIDES),
        violations=violations,
        bridges=left_out,
        new_bridges=names(after.islanding),
        lost_load=lost_load,
        voltage_violations=_voltage_violations(
            grid, origin.pricer.model.declared.yard.gear.bus_table, listed, before, after
        ),
        newly_diverged=names(after.diverged & ~before.diverged),
        power_flow=options.power_flow,
        ratings=describe_ratings(declared.grid, options),
    )


def _violations(grid: Grid, listed: Sequence[Contingency], before: Side, after: Side) -> pd.DataFrame:
    """It takes the outages, on both sides together."""
    limits = [np.zeros((0, 3), dtype=int)]
    loadings: list[Floats] = [np.zeros((2, 0))]
    for snapshot, first in product(range(len(grid.snapshots)), range(0, len(listed), _AT_ONCE)):
        numbers = np.arange(first, min(first + _AT_ONCE, len(listed)))
        loading = np.array([side.take(snapshot, numbers) for side in (before, after)])
        # An outage that now cuts off a bus has resolved nothing: it is reported as a new bridge.
        passed = (loading > after.overloaded).any(axis=0) & ~after.islanding[snapshot, numbers, None]
        rows, branches = np.nonzero(passed)
        limits.append(np.column_stack([np.full(len(rows), snapshot), numbers[rows], branches]))
        loadings.append(loading[:, passed])
    (snapshots, outage, branch), (was, now) = np.vstack(limits).T, np.hstack(loadings)
    change = comparison.changes(was, now, after.overloaded, WORSE_LOADING)
    table = pd.DataFrame(
        {
            "snapshot": list(grid.snapshots[snapshots]),
            "outage": [listed[number].name for number in outage],
            "branch": [grid.branches[index] for index in branch],
            "limit": after.rating(snapshots, outage, branch),
            "unswitched": was,
            "switched": now,
            "change": np.where(after.diverged[snapshots, outage], "diverged", change).tolist(),
        }
    )
    return comparison.gravest_first(table, now)


def _voltage_violations(
    grid: Grid, table: str, listed: Sequence[Contingency], before: Side, after: Side
) -> pd.DataFrame:
    """A station that is split has the voltage of its worse busbar."""
    rows, gravity = [], []
    bus = dict(zip(grid.bus_node[::-1].tolist(), grid.buses[::-1], strict=True))
    for snapshot, limits in after.voltage_limits.items():
        (was, cause), (now, worst) = before.voltages[snapshot], after.voltages[snapshot]
        excess = [(voltage - limits) * [[-1], [1]] for voltage in (was, now)]
        excess[1][~(excess[0] > WITHIN_VOLTAGE) & (excess[1] <= NEWLY_PASSED)] = 0.0
        change = comparison.changes(excess[0], excess[1], WITHIN_VOLTAGE, comparison.WORSE_VOLTAGE).astype(
            object
        )
        is_unknown = np.append(after.diverged[snapshot], after.diverged[snapshot].all())[cause]
        change[(change == "resolved") & is_unknown] = "diverged"
        for at in map(tuple, np.argwhere(change != "")):
            outage = (cause if change[at] in ("resolved", "diverged") else worst)[at]
            if not at[0] or outage != NO_OUTAGE:
                where = None if outage == NO_OUTAGE else listed[outage].name, (table, bus[at[2]])
                rows.append((grid.snapshots[snapshot], *where, limits[at[1:]], was[at], now[at], change[at]))
                gravity.append(excess[1][at])
    columns = ["snapshot", "outage", "bus", "limit", *SIDES, "change"]
    return comparison.gravest_first(pd.DataFrame(rows, columns=columns), np.array(gravity))
