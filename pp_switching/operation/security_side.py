"""One side of the N-1 report: the outages of one topology and dispatch, in DC or in AC."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pp_switching.adapters import host_of
from pp_switching.contingency.ac import WITHIN_VOLTAGE, outermost, voltage_limits
from pp_switching.contingency.analysis import Flows, OperatingPoint
from pp_switching.contingency.curative_ac import ActedScan
from pp_switching.contingency.dc import DcAnalysis
from pp_switching.contingency.listing import curative_factors, emergency_factors
from pp_switching.contingency.losses import Contingencies
from pp_switching.contingency.ratings import rating_factors
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.core.options import Options
from pp_switching.core.schedule import Schedule
from pp_switching.operation.origin import Origin
from pp_switching.result import Result
from pp_switching.results.ac_check import LOADING_NOISE
from pp_switching.results.ac_flows import ac_scans, by_unit, switched_problem, with_actions
from pp_switching.results.model import Model
from pp_switching.results.pricing import distinct_rows

_IDLE_MW = 1e-6


class Side:
    """`looped` are bridges that count only in a loop. Its figures are complete once all outages are taken."""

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
            return self._after_actions.get((snapshot, self._listed[number].elements))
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
