"""The N-1 report: every outage in turn, in the result's power flow, without and with switching."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters import host_of
from pp_switching.core.grid import Element, Flags, Floats, Grid, Ints, element_id
from pp_switching.core.limits import contingency_name
from pp_switching.core.options import Options
from pp_switching.core.schedule import Schedule
from pp_switching.core.topology import UNSWITCHED, Topology
from pp_switching.errors import InputError
from pp_switching.network.connectivity import Connectivity
from pp_switching.network.contingencies import moved_to, no_longer_bridges, read_contingencies
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.network.factors import Factors, LinearNetwork
from pp_switching.network.graph import Graph
from pp_switching.network.outages import flows_after
from pp_switching.operation.origin import Origin
from pp_switching.result import Result
from pp_switching.results import ac_check as comparison
from pp_switching.results.ac_check import SIDES, Printed
from pp_switching.results.pricing import AcFlows, distinct_rows
from pp_switching.runtime.quiet import keeping_warning_filters, quietly

_IDLE_MW = 1e-6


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
        bridges: Listed outages that are left out, as they split the grid with and without switching.
        new_bridges: Outages that cut off a bus only after switching.
    """

    summary: pd.DataFrame
    violations: pd.DataFrame
    bridges: list[Element]
    new_bridges: list[Element]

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
    """
    origin = Origin(net, result)
    grid, own = origin.pricer.problem.grid, origin.options
    if contingencies is None:
        contingencies = "n-1" if own.contingencies is None else own.contingencies
    rating = own.emergency_rating if emergency_rating is None else emergency_rating
    options = replace(own, contingencies=contingencies, emergency_rating=rating)
    sides = []
    for side, topology in ((origin.unswitched(), UNSWITCHED), (result, origin.topology)):
        rated = replace(grid, limit=host_of(net).limits(origin.net, side))
        problem = origin.pricer.problem_of(topology)
        with quietly():
            schedule = origin.pricer.posed.adapter.schedule
            arguments = rated, options, side, schedule, problem.grid, problem.dispatch.port_node
            in_ac = result.power_flow.is_ac
            sides.append(_AcSide(origin, topology, side, *arguments) if in_ac else _Side(*arguments))
    before, after = sides
    return SecurityCheck(
        summary=pd.DataFrame([before.summary(), after.summary()], index=SIDES),
        violations=_violations(grid, before, after),
        bridges=after.left_out,
        new_bridges=_named(grid, after, after.numbers(after.islanding)),
    )


class _Side:
    """The outages of one topology and dispatch, with the splits and taps of `switched` and `port_node`.

    They are read on the unswitched `grid`, so that a lost bus takes both its busbars.
    """

    overloaded = 100 + comparison.LOADING_NOISE

    def __init__(
        self,
        grid: Grid,
        options: Options,
        result: Result,
        schedule: Callable[[], Schedule],
        switched: Grid,
        port_node: Ints,
    ) -> None:
        connectivity = Connectivity.of(grid)
        graph = Graph(switched.node_count, switched.from_node, switched.to_node)
        contingencies = read_contingencies(grid, connectivity, options, schedule)
        assert contingencies is not None
        self._contingencies = contingencies
        self.limit = grid.limit * contingencies.emergency_factor
        self._closed: Flags = result.data["status"].to_numpy()
        looped = no_longer_bridges(switched, self._closed, contingencies.left_out)
        self.left_out = [own for own in contingencies.left_out if not looped[:, grid.branch_index[own]].all()]
        self._flow: Floats = result.data["flow"].to_numpy()
        self.others = contingencies.others
        if result.splits:
            beside = np.append(np.arange(grid.node_count), result.data["busbar_origin"].to_numpy())
            island = connectivity.islands[0, beside]
            self.others = [moved_to(other, switched, island, port_node, beside) for other in self.others]
        if self.others:
            units = schedule()
            self._ports = units.injection(
                units.p_of(result.data["power"].to_numpy()[:, : len(units.elements)])
            )
        # By a contingency's number, which counts the others from the end.
        self._listed = np.pad(
            contingencies.outages & self._closed | looped, ((0, 0), (0, len(self.others) + 1))
        )
        self._listed[:, len(grid.branches) : -1] = True
        self.islanding = np.zeros_like(self._listed)
        self._factors = []
        for closed, snapshots in distinct_rows(self._closed):
            try:
                factors = LinearNetwork(graph, switched.susceptance, closed).factors(closed)
            except SingularNetworkError as error:
                raise InputError("Reactances of opposite sign cancel in a loop. Correct them.") from error
            self.islanding[snapshots, : len(closed)] = graph.bridges(closed) & contingencies.outages
            for index, other in enumerate(self.others):
                self.islanding[snapshots, -2 - index] = (
                    graph.islands(other.remaining(closed)).max() > connectivity.islands.max()
                )
            self._factors.append((factors, snapshots))
        self.overloads, self._worst = self._scan()

    def _percent(self, flow: Floats, limit: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(np.abs(flow) > _IDLE_MW, 100 * np.abs(flow) / limit, 0.0)

    def _after_others(self, factors: Factors, snapshots: Ints) -> Iterator[tuple[int, Floats]]:
        for index, other in enumerate(self.others):
            if not self.islanding[snapshots[0], -2 - index]:
                flow = flows_after(other, factors, self._flow[snapshots], self._ports[snapshots])
                yield -2 - index, self._percent(flow, self.limit[snapshots])

    def numbers(self, marked: Flags) -> Ints:
        """Of the contingencies marked in any snapshot."""
        places = np.flatnonzero(marked.any(axis=0))
        return np.where(places < self._flow.shape[1], places, places - marked.shape[1])

    def _scan(self) -> tuple[np.ndarray, float]:
        """(rows, 3) snapshot, outage and branch of each overload, and the highest loading of all."""
        found, worst = [np.zeros((0, 3), dtype=int)], np.nan
        for factors, snapshots in self._factors:
            for number, loading in self._after_others(factors, snapshots):
                rows, branches = np.nonzero(loading > self.overloaded)
                found.append(np.column_stack([snapshots[rows], np.full(len(rows), number), branches]))
                worst = np.fmax(worst, loading.max())
            taken = np.flatnonzero((self._listed & ~self.islanding)[snapshots[0], : len(factors.closed)])
            for outages in factors.outage_blocks(taken):
                lodf = factors.lodf_block(outages)
                for snapshot in snapshots:
                    flow = self._flow[snapshot]
                    loading = self._percent(flow + lodf * flow[outages, None], self.limit[snapshot])
                    rows, branches = np.nonzero(loading > self.overloaded)
                    found.append(np.column_stack([np.full(len(rows), snapshot), outages[rows], branches]))
                    worst = np.fmax(worst, loading.max())
        return np.concatenate(found), float(worst)

    def loading(self, limits: np.ndarray) -> Floats:
        """For (rows, 3) limits; NaN where the outage splits the grid or the lost branch is open anyway."""
        snapshot, outage, _ = limits.T
        loading = np.full(len(limits), np.nan)
        taken = (self._listed & ~self.islanding)[snapshot, outage]
        for factors, snapshots in self._factors:
            here = taken & np.isin(snapshot, snapshots)
            for number, after in self._after_others(factors, snapshots):
                rows = here & (outage == number)
                loading[rows] = after[np.searchsorted(snapshots, snapshot[rows]), limits[rows, 2]]
            here &= outage >= 0
            for outages in factors.outage_blocks(np.unique(outage[here])):
                rows = here & np.isin(outage, outages)
                at, lost, monitored = limits[rows].T
                flow = self._flow[at, monitored] + factors.lodf(lost, monitored) * self._flow[at, lost]
                loading[rows] = self._percent(flow, self.limit[at, monitored])
        return loading

    def summary(self) -> dict[str, float]:
        islanding = self.numbers(self.islanding)
        return {
            "outages": int(self._listed.any(axis=0).sum()),
            "islanding": len(islanding),
            "insecure_outages": len(np.union1d(islanding, self.overloads[:, 1])),
            "overloads": len(self.overloads),
            "max_loading": self._worst,
        }


class _AcSide(_Side):
    overloaded = 100 + 10 * comparison.LOADING_NOISE  # the AC OPF keeps these ratings less exactly

    def __init__(self, origin: Origin, topology: Topology, result: Result, *arguments: Any) -> None:
        self._posed, self._topology, self._result = origin.pricer.posed, topology, result
        self._diverged: set[int] = set()
        super().__init__(*arguments)

    @cached_property
    def _flows(self) -> AcFlows:
        return AcFlows(self._posed, self._result, self._contingencies)

    def _after(self, snapshot: int, numbers: Ints) -> Iterator[tuple[int, Floats]]:
        """Of those that can be taken and converge."""
        outages = self._flows.outages(self._topology, snapshot)
        for number in numbers[(self._listed & ~self.islanding)[snapshot, numbers]].tolist():
            if (flow := outages.after(number)) is None:
                self._diverged.add(number)
            else:
                yield number, self._percent(flow.loading.max(axis=0), self.limit[snapshot])
            outages.voltages.clear()

    def _scan(self) -> tuple[np.ndarray, float]:
        found, worst = [], np.nan
        for snapshot in range(len(self.limit)):
            for number, loading in self._after(snapshot, self.numbers(self._listed)):
                found += [(snapshot, number, branch) for branch in np.flatnonzero(loading > self.overloaded)]
                worst = np.fmax(worst, loading.max())
        return np.array(found, dtype=int).reshape(-1, 3), float(worst)

    def loading(self, limits: np.ndarray) -> Floats:
        loading = np.full(len(limits), np.nan)
        for snapshot in np.unique(limits[:, 0]).tolist():
            here = limits[:, 0] == snapshot
            for number, after in self._after(snapshot, np.unique(limits[here, 1])):
                rows = here & (limits[:, 1] == number)
                loading[rows] = after[limits[rows, 2]]
        return loading

    def summary(self) -> dict[str, float]:
        insecure = {*self.numbers(self.islanding).tolist(), *self.overloads[:, 1].tolist(), *self._diverged}
        return super().summary() | {"insecure_outages": len(insecure), "diverged": len(self._diverged)}


def _named(grid: Grid, side: _Side, numbers: Ints) -> list[Any]:
    groups = [other.elements for other in side.others]
    return [contingency_name(number, grid.branches, groups) for number in numbers.tolist()]


def _violations(grid: Grid, before: _Side, after: _Side) -> pd.DataFrame:
    limits = np.unique(np.concatenate([before.overloads, after.overloads]), axis=0)
    # An outage that now cuts off a bus has resolved nothing: it is reported as a new bridge.
    limits = limits[~after.islanding[limits[:, 0], limits[:, 1]]]
    snapshot, outage, branch = limits.T
    was, now = before.loading(limits), after.loading(limits)
    table = pd.DataFrame(
        {
            "snapshot": list(grid.snapshots[snapshot]),
            "outage": _named(grid, after, outage),
            "branch": [grid.branches[index] for index in branch],
            "limit": after.limit[snapshot, branch],
            "unswitched": was,
            "switched": now,
            "change": comparison.changes(was, now, after.overloaded, comparison.WORSE_LOADING).tolist(),
        }
    )
    return comparison.gravest_first(table, now)
