"""The N-1 report: every outage in turn, in the result's power flow, without and with switching."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters import host_of
from pp_switching.contingency.ac import NEWLY_PASSED, WITHIN_VOLTAGE, outermost, voltage_limits
from pp_switching.contingency.analysis import Flows, OperatingPoint
from pp_switching.contingency.curative_ac import ActedScan
from pp_switching.contingency.dc import DcAnalysis
from pp_switching.contingency.listing import (
    curative_factors,
    emergency_factors,
    list_contingencies,
    no_longer_bridges,
    unswitched_bridges,
)
from pp_switching.contingency.losses import Contingencies
from pp_switching.contingency.ratings import describe_ratings, on_operators_terms, rating_factors
from pp_switching.core.grid import Element, Flags, Floats, Grid, Ints, element_id
from pp_switching.core.limits import NO_OUTAGE, Contingency
from pp_switching.core.objective import Objective, PowerFlow
from pp_switching.core.options import N_1, Options
from pp_switching.core.schedule import Schedule
from pp_switching.core.tables import WORSE_LOADING, lost_load_words
from pp_switching.errors import InputError
from pp_switching.network.balancing import with_slack_distributed
from pp_switching.operation.origin import Origin
from pp_switching.pipeline import resolved
from pp_switching.result import Result
from pp_switching.results import ac_check as comparison
from pp_switching.results.ac_check import LOADING_NOISE, SIDES, Printed
from pp_switching.results.ac_flows import ac_scans, by_unit, switched_problem, with_actions
from pp_switching.results.model import Model
from pp_switching.results.pricing import distinct_rows
from pp_switching.runtime.quiet import keeping_warning_filters, quietly

_IDLE_MW = 1e-6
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


class Side:
    """The outages of one topology and dispatch, in DC or in AC.

    `looped` are bridges that count only in a loop. Its figures are complete once all outages are taken.
    """

    def __init__(
        self,
        origin: Origin,
        model: Model,
        result: Result,
        unswitched: Contingencies,
        schedule: Callable[[], Schedule],
        options: Options,
        looped: Flags,
    ) -> None:
        problem, data, listed = switched_problem(model.problem, result), result.data, unswitched.listed
        grid, closed, first = problem.grid, data["status"].to_numpy(), unswitched.grid
        normal = host_of(origin.net).limits(origin.net, result) * rating_factors(first, options)
        normal /= rating_factors(first, origin.options)
        self.limits, self.temporary = (
            replace(problem.limits, normal=normal, emergency=normal * factors(first, options), extra=())
            for factors in (curative_factors, emergency_factors)
        )
        is_armed = result is origin.result and bool(origin.curative)
        self._after_actions = origin.after_actions if is_armed and not options.power_flow.is_ac else {}
        self._acted: dict[int, ActedScan] = {}
        self._listed, self._early = listed, set[tuple[int, ...]]()  # the limits passed before the actions
        self._is_ac, self._origin, shape = options.power_flow.is_ac, grid.origin, (len(closed), len(listed))
        self.overloaded = 100 + LOADING_NOISE * (10 if self._is_ac else 1)  # the AC OPF is less exact
        self.islanding, self.diverged, self._taken, self._insecure = np.zeros((4, *shape), dtype=bool)
        self.lost_load, self._overloads, self._highest = np.zeros(shape), 0, np.nan
        self.intact = data["flow"].to_numpy().copy()  # (S, K) as in `Flows`
        self._scans: dict[int, Callable[[Ints], Iterator[Flows]]] = {}
        alone = [contingency.branches[0] if len(contingency.branches) == 1 else -1 for contingency in listed]
        for statuses, snapshots in distinct_rows(closed):
            port_node = problem.dispatch.port_node if result.splits else None
            read = Contingencies.of(listed, replace(grid, closed=statuses), schedule, port_node)
            power: Floats = np.zeros((len(closed), 0))
            if (units := read.schedule) is not None:
                power = units.injection(units.p_of(by_unit(result, "power", units)))
                read = read if self._is_ac else read.at_fixed_dispatch(power)
            for at in snapshots.tolist():
                losses, was = read.by_snapshot[at], unswitched.by_snapshot[at].cut_off[:, grid.origin]
                self._taken[at] = np.append(statuses & ~(looped & read.graph.bridges(statuses)), True)[alone]
                self.islanding[at] = ((losses.cut_off > was).sum(axis=1) > 0) & self._taken[at]
                if units is not None:
                    load = -power[at] * units.is_load[units.port_unit]
                    self.lost_load[at] = losses.ports @ load * self._taken[at]
                point = OperatingPoint(grid, at, statuses, read.port_node, power[at], self.intact[at])
                self._scans[at] = partial(DcAnalysis(read).flows, point)
        self.voltage_limits: dict[int, Floats] = {}  # by snapshot, (2, N) of the unswitched grid's nodes
        self.voltages: dict[int, tuple[Floats, Ints]] = {}
        """(2, 2, N) with all in and in any state, the lowest and the highest; and their contingencies."""
        for at, scan in enumerate(ac_scans(model, result) if self._is_ac else ()):
            assert problem.ac is not None
            self.voltage_limits[at] = voltage_limits(first, problem.ac, at)
            magnitude = np.full(grid.node_count, np.nan) if scan is None else scan.before.magnitude
            voltages = self._by_station(magnitude[None]).repeat(2, axis=0)
            self.voltages[at] = voltages, np.full(voltages.shape, NO_OUTAGE)
            self.intact[at] = 0.0 if scan is None else scan.before.flow
            self._scans[at] = self._diverging if scan is None else replace(scan, listed=listed).flows
            if is_armed and scan is not None:
                self._acted[at] = with_actions(replace(scan, listed=listed), model, result, at)

    def _diverging(self, numbers: Ints) -> Iterator[Flows]:
        branches = np.arange(self.intact.shape[1])
        yield Flows(numbers, branches, np.full((len(numbers), len(branches)), np.nan))

    def _by_station(self, voltage: Floats) -> Floats:
        """(c, nodes and busbars) to (c, 2, N): the lowest and the highest of each station."""
        extremes = np.full((2, self._origin.max() + 1, len(voltage)), np.nan)
        for side, outer in enumerate((np.fmin, np.fmax)):
            outer.at(extremes[side], self._origin, voltage.T)
        return extremes.transpose(2, 0, 1)

    def flows(self, snapshot: int, numbers: Ints | None = None) -> Iterator[Flows]:
        """By default after all outages. Those that newly cut off a bus are passed over."""
        numbers = np.arange(self._taken.shape[1]) if numbers is None else numbers
        numbers = numbers[(self._taken & ~self.islanding)[snapshot, numbers]]
        return self._scans[snapshot](numbers) if len(numbers) else iter(())

    def take(self, snapshot: int, numbers: Ints) -> Floats:
        """(c, K) percent of the ratings after these ascending outages; NaN where there is no power flow."""
        ratings = self.limits.after_outage(snapshot)
        loading = np.full((len(numbers), self.intact.shape[1]), np.nan)
        for block in self.flows(snapshot, numbers):
            taken, size = block.contingencies, np.abs(block.flow)
            limit = ratings.usual + (0.0 if ratings.extra is None else ratings.extra[taken].toarray())
            rows = np.searchsorted(numbers, taken)
            loading[rows] = _percent(size, limit)
            self.diverged[snapshot, taken] = ~block.converged
            if block.voltage is not None:
                self._note_voltages(snapshot, taken, self._by_station(block.voltage))
            for row, number, early in zip(rows, taken.tolist(), size, strict=True):
                if (late := self._late(snapshot, number)) is not None:
                    early = _percent(early, self.temporary.after_outage(snapshot).after(number))
                    loading[row] = _percent(late, ratings.after(number))
                    branches = np.flatnonzero(early > np.fmax(loading[row], self.overloaded))
                    loading[row, branches] = early[branches]
                    self._early.update((snapshot, number, branch) for branch in branches.tolist())
        passed = loading > self.overloaded
        self._insecure[snapshot, numbers] |= passed.any(axis=1)
        self._overloads += int(passed.sum())
        self._highest = np.fmax.reduce(loading, axis=None, initial=self._highest)
        return loading

    def _late(self, snapshot: int, number: int) -> Floats | None:
        """(K,) the sizes of the flows after that outage's curative actions, if it has any."""
        if (acted := self._acted.get(snapshot)) is None or number not in acted.curative:
            return self._after_actions.get((snapshot, frozenset(self._listed[number].elements)))
        (block,) = acted.flows(np.array([len(self._listed) + number]))
        assert block.voltage is not None
        self.diverged[snapshot, number] |= not block.converged[0]
        self._note_voltages(snapshot, np.array([number]), self._by_station(block.voltage))
        return np.abs(block.flow[0])

    def rating(self, snapshot: Ints, outage: Ints, branch: Ints) -> Floats:
        """Those to which the loadings of `take` refer."""
        is_early = [limit in self._early for limit in zip(snapshot, outage, branch, strict=True)]
        return np.where(
            is_early, *(one.rating(snapshot, branch, outage) for one in (self.temporary, self.limits))
        )

    def _violated(self, snapshot: int, voltages: Floats) -> Flags:
        return (voltages - self.voltage_limits[snapshot]) * [[-1], [1]] > WITHIN_VOLTAGE

    def _note_voltages(self, snapshot: int, numbers: Ints, voltages: Floats) -> None:
        self._insecure[snapshot, numbers] |= self._violated(snapshot, voltages).any(axis=(1, 2))
        known, cause = self.voltages[snapshot]
        causes = np.broadcast_to(numbers[:, None, None], voltages.shape)
        known[1], cause[1] = outermost(np.vstack([known[1:], voltages]), np.vstack([cause[1:], causes]))

    def summary(self) -> dict[str, float]:
        figures = {
            "outages": int(self._taken.any(axis=0).sum()),
            "islanding": int(self.islanding.any(axis=0).sum()),
            "insecure_outages": int((self.islanding | self.diverged | self._insecure).any(axis=0).sum()),
            "overloads": self._overloads,
            "max_loading": float(self._highest),
        }
        if self._is_ac:
            figures["diverged"] = int(self.diverged.any(axis=0).sum())
            violated = (self._violated(at, known[1]).sum() for at, (known, _) in self.voltages.items())
            figures["voltage_violations"] = int(sum(violated))
        return figures


def _percent(size: Floats, limit: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(size <= _IDLE_MW, 0.0, 100 * size / limit)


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
