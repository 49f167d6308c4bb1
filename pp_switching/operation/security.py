"""The N-1 report: every outage in turn, in the result's power flow, without and with switching."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters import host_of
from pp_switching.contingency.analysis import ContingencyAnalysis, Flows, OperatingPoint
from pp_switching.contingency.dc import DcAnalysis
from pp_switching.contingency.listing import (
    emergency_factors,
    list_contingencies,
    no_longer_bridges,
    unswitched_bridges,
)
from pp_switching.contingency.losses import Contingencies
from pp_switching.contingency.ratings import rating_factors, with_circuits
from pp_switching.core.grid import Element, Flags, Floats, Grid, Ints, element_id
from pp_switching.core.limits import Contingency
from pp_switching.core.options import Options
from pp_switching.core.topology import UNSWITCHED, Topology
from pp_switching.errors import InputError
from pp_switching.network.balancing import with_slack_distributed
from pp_switching.operation.origin import Origin
from pp_switching.pipeline import resolved
from pp_switching.result import Result
from pp_switching.results import ac_check as comparison
from pp_switching.results.ac_check import SIDES, Printed
from pp_switching.results.pricing import AcFlows, distinct_rows
from pp_switching.runtime.quiet import keeping_warning_filters, quietly

_IDLE_MW = 1e-6
_TERMS = ("rating_factor", "propagate_faults", "encoding")


@dataclass(frozen=True, eq=False, repr=False)
class SecurityCheck(Printed):
    """What each outage does to a result, beside the unswitched grid. Loadings are percent of `limit`.

    Attributes:
        summary: A row each for ``"unswitched"`` and ``"switched"``: the counts of `outages` taken, of those
            that cut off a bus (`islanding`), of those that do so or overload a branch (`insecure_outages`)
            and of `overloads`, and `max_loading`. In AC, the outages whose power flow has `diverged` are
            counted too, and are insecure.
        violations: `snapshot`, `outage`, `branch`, its emergency `limit` in MW, its loading `unswitched` and
            `switched`, and the `change`: ``"new"``, ``"worse"``, ``"existing"`` or ``"resolved"``.
        bridges: Those that ``"n-1-meshed"`` leaves out, as they split the grid with and without switching.
        new_bridges: Outages that cut off a bus only after switching.
        lost_load: Each `snapshot` and `outage` that loses load, with those MW `unswitched` and `switched`.
    """

    summary: pd.DataFrame
    violations: pd.DataFrame
    bridges: list[Element]
    new_bridges: list[Element]
    lost_load: pd.DataFrame

    @property
    def secure(self) -> bool:
        """After switching, no outage overloads a branch or cuts off a bus, `bridges` aside."""
        return not self.summary.at["switched", "insecure_outages"]

    def _parts(self) -> tuple[list[str], pd.DataFrame]:
        lines = [f"N-1 check: {'secure' if self.secure else 'not secure'}"]
        lines.append(f"overloads: {comparison.tally(self.violations)}")
        if self.new_bridges:
            shown = ", ".join(map(element_id, self.new_bridges[:5]))
            lines.append(f"outages that now cut off a bus: {len(self.new_bridges)}, first {shown}")
        if "diverged" in self.summary and (count := self.summary.at["switched", "diverged"]):
            lines.append(f"outages after which the AC power flow does not converge: {count}")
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
    takes the result's.

    Args:
        net: The network that was solved, before or after `apply`. It stays as it is.
        result: From `run_ots` or `evaluate`, with or without contingencies.
        contingencies: ``"n-1"`` or a list, as in `run_ots`. By default the result's own, else ``"n-1"``.
        emergency_rating: The factor on limits after an outage, or a dict of factors by branch. By default
            the result's own.
        **terms: `rating_factor`, `propagate_faults` and, in DC, `distributed_slack`, for the result's own.
    """
    origin = Origin(net, result)
    grid, own = origin.pricer.problem.grid, origin.options
    if contingencies is None:
        contingencies = "n-1" if own.contingencies is None else own.contingencies
    rating = own.emergency_rating if emergency_rating is None else emergency_rating
    given = resolved(net, terms | {"contingencies": contingencies, "emergency_rating": rating})
    for name in sorted(terms.keys() - {*_TERMS, *["distributed_slack"] * (not own.power_flow.is_ac)}):
        if name not in vars(own) or terms[name] != getattr(own, name):
            raise InputError(
                f"check_security cannot change {name}. Pass it to evaluate, and check that result."
            )
    options, declared = replace(own, **given), origin.pricer.model.declared
    with quietly():
        if options.distributed_slack != own.distributed_slack:
            units = origin.pricer.model.adapter.schedule()
            origin.schedule = with_slack_distributed(units, options.distributed_slack)
        schedule = partial(getattr, origin, "schedule")
        bridges = unswitched_bridges(grid, declared.connectivity)
        switched = origin.pricer.problem_of(origin.topology).grid
        left_out = list_contingencies(declared.yard, options, schedule, bridges)[1]
        looped = no_longer_bridges(switched, result.data["status"].to_numpy(), left_out).max(axis=0)
        listed, left_out = list_contingencies(declared.yard, options, schedule, bridges & ~looped)
        unswitched = Contingencies.of(listed, grid, schedule)
        before, after = (
            _Side(origin, topology, side, unswitched, options, looped)
            for side, topology in ((origin.unswitched(), UNSWITCHED), (result, origin.topology))
        )
    lost_load = pd.DataFrame(
        [
            (grid.snapshots[snapshot], listed[number].name, *loads[:, snapshot, number])
            for loads in [np.array([before.lost_load, after.lost_load])]
            for snapshot, number in np.argwhere(loads.any(axis=0))
        ],
        columns=["snapshot", "outage", *SIDES],
    )
    return SecurityCheck(
        summary=pd.DataFrame([before.summary(), after.summary()], index=SIDES),
        violations=_violations(grid, listed, before, after),
        bridges=left_out,
        new_bridges=[listed[number].name for number in np.flatnonzero(after.islanding.any(axis=0))],
        lost_load=lost_load,
    )


class _Side:
    """The outages of one topology and dispatch. `looped` are bridges that count only in a loop."""

    def __init__(
        self,
        origin: Origin,
        topology: Topology,
        result: Result,
        unswitched: Contingencies,
        options: Options,
        looped: Flags,
    ) -> None:
        problem, data, listed = origin.pricer.problem_of(topology), result.data, unswitched.listed
        grid, closed = problem.grid, data["status"].to_numpy()
        emergency = host_of(origin.net).limits(origin.net, result) * emergency_factors(
            unswitched.grid, options
        )
        emergency *= rating_factors(unswitched.grid, options) / rating_factors(
            unswitched.grid, origin.options
        )
        self.limits = with_circuits(replace(problem.limits, emergency=emergency, extra=()), grid, listed)
        self.is_ac, shape = result.power_flow.is_ac, (len(closed), len(listed))
        # The AC OPF keeps these ratings less exactly.
        self.overloaded = 100 + comparison.LOADING_NOISE * (10 if self.is_ac else 1)
        self.islanding, self.lost_load = np.zeros(shape, dtype=bool), np.zeros(shape)
        self._taken, self._diverged = np.zeros(shape, dtype=bool), np.zeros(shape, dtype=bool)
        self._analyses: dict[int, tuple[ContingencyAnalysis, OperatingPoint]] = {}
        alone = [contingency.branches[0] if len(contingency.branches) == 1 else -1 for contingency in listed]
        for statuses, snapshots in distinct_rows(closed):
            port_node = problem.dispatch.port_node if result.splits else None
            read = Contingencies.of(
                listed, replace(grid, closed=statuses), lambda: origin.schedule, port_node
            )
            power: Floats = np.zeros((len(closed), 0))
            if (units := read.schedule) is not None:
                power = units.injection(units.p_of(data["power"].to_numpy()[:, : len(units.elements)]))
                read = read.at_fixed_dispatch(power)
            analysis = _AcAnalysis(origin, topology, result, unswitched) if self.is_ac else DcAnalysis(read)
            for at in snapshots.tolist():
                losses, was = read.by_snapshot[at], unswitched.by_snapshot[at].cut_off[:, grid.origin]
                self._taken[at] = np.append(statuses & ~(looped & read.graph.bridges(statuses)), True)[alone]
                self.islanding[at] = ((losses.cut_off > was).sum(axis=1) > 0) & self._taken[at]
                if units is not None:
                    self.lost_load[at] = (
                        losses.ports @ (-power[at] * units.is_load[units.port_unit]) * self._taken[at]
                    )
                point = OperatingPoint(
                    grid, at, statuses, read.port_node, power[at], data["flow"].to_numpy()[at]
                )
                self._analyses[at] = analysis, point
        self.overloads, self._worst = self._scan()

    def _loadings(self, snapshot: int, numbers: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Blocks of contingencies, with (c, K) percent. Those that newly cut off a bus are passed over."""
        (analysis, point), ratings = self._analyses[snapshot], self.limits.after_outage(snapshot)
        for block in analysis.flows(point, numbers[(self._taken & ~self.islanding)[snapshot, numbers]]):
            self._diverged[snapshot, block.contingencies] = ~block.converged
            size = np.abs(block.flow)
            limit = ratings.usual + (
                0.0 if ratings.extra is None else ratings.extra[block.contingencies].toarray()
            )
            with np.errstate(divide="ignore", invalid="ignore"):
                yield block.contingencies, np.where(size <= _IDLE_MW, 0.0, 100 * size / limit)

    def _scan(self) -> tuple[np.ndarray, float]:
        """(rows, 3) snapshot, outage and branch of each overload, and the highest loading of all."""
        found, worst = [np.zeros((0, 3), dtype=int)], np.nan
        for snapshot in self._analyses:
            for numbers, loading in self._loadings(snapshot, np.arange(self._taken.shape[1])):
                rows, branches = np.nonzero(loading > self.overloaded)
                found.append(np.column_stack([np.full(len(rows), snapshot), numbers[rows], branches]))
                worst = np.fmax.reduce(loading, axis=None, initial=worst)
        return np.concatenate(found), float(worst)

    def loading(self, limits: np.ndarray) -> Floats:
        """For (rows, 3) limits; NaN where the outage is not taken."""
        loading = np.full(len(limits), np.nan)
        for snapshot in np.unique(limits[:, 0]).tolist():
            here = limits[:, 0] == snapshot
            for numbers, after in self._loadings(snapshot, np.unique(limits[here, 1])):
                rows = here & np.isin(limits[:, 1], numbers)
                loading[rows] = after[np.searchsorted(numbers, limits[rows, 1]), limits[rows, 2]]
        return loading

    def summary(self) -> dict[str, float]:
        islanding, diverged = self.islanding.any(axis=0), self._diverged.any(axis=0)
        return {
            "outages": int(self._taken.any(axis=0).sum()),
            "islanding": int(islanding.sum()),
            "insecure_outages": len(np.union1d(np.flatnonzero(islanding | diverged), self.overloads[:, 1])),
            "overloads": len(self.overloads),
            "max_loading": self._worst,
        } | ({"diverged": int(diverged.sum())} if self.is_ac else {})


class _AcAnalysis:
    def __init__(
        self, origin: Origin, topology: Topology, result: Result, contingencies: Contingencies
    ) -> None:
        self._flows, self._topology = AcFlows(origin.pricer.model, result, contingencies), topology

    def flows(self, point: OperatingPoint, contingencies: Ints) -> Iterator[Flows]:
        outages, branches = self._flows.outages(self._topology, point.snapshot), np.arange(len(point.flow))
        for number in contingencies.tolist():
            flow = outages.after(number)
            loading = np.nan * branches if flow is None else flow.loading.max(axis=0)
            yield Flows(np.array([number]), branches, loading[None])


def _violations(grid: Grid, listed: Sequence[Contingency], before: _Side, after: _Side) -> pd.DataFrame:
    limits = np.unique(np.concatenate([before.overloads, after.overloads]), axis=0)
    # An outage that now cuts off a bus has resolved nothing: it is reported as a new bridge.
    limits = limits[~after.islanding[limits[:, 0], limits[:, 1]]]
    snapshot, outage, branch = limits.T
    was, now = before.loading(limits), after.loading(limits)
    table = pd.DataFrame(
        {
            "snapshot": list(grid.snapshots[snapshot]),
            "outage": [listed[number].name for number in outage],
            "branch": [grid.branches[index] for index in branch],
            "limit": after.limits.rating(snapshot, branch, outage),
            "unswitched": was,
            "switched": now,
            "change": comparison.changes(was, now, after.overloaded, comparison.WORSE_LOADING).tolist(),
        }
    )
    return comparison.gravest_first(table, now)
