"""The dispatch and the prices of any topology of one problem, DC or AC. Nothing here writes on a network."""

import contextlib
import math
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.equipment import Split
from pp_switching.core.grid import Element, Flags, Floats, Ints
from pp_switching.core.schedule import Schedule
from pp_switching.core.topology import EVERY_SNAPSHOT, UNSWITCHED, Action, Curative, Topology, only
from pp_switching.errors import InfeasibleError, UnsolvedError
from pp_switching.formulation.naming import topology_named
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.reconfigured import with_dispatch
from pp_switching.network.factors import LinearNetwork
from pp_switching.opf.ac.optimum import AcOptimum
from pp_switching.opf.ac.outages import ANY_VOLTAGE
from pp_switching.opf.curative import DcCurativeOpf
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.milp import best_dispatch
from pp_switching.result import Result
from pp_switching.results.assembly import Priced, price, price_ac
from pp_switching.results.curative import curative_named
from pp_switching.results.model import Model
from pp_switching.runtime.threads import in_thread, one_blas_thread
from pp_switching.solve.ac_driver import AcDriver, ac_driver
from pp_switching.solve.curative_driver import AcCurativeDriver, DcCurativeDriver
from pp_switching.solve.dc_driver import DcDriver

_UNMOVED = 1e-7  # degrees


class Pricer:
    """`seconds` limits each unit commitment; a dispatch without integers always runs to its end.

    Here a continuous shifter stays where it stands unless the topology has a tap action for it. Then its
    shift is optimised or, with `like`, is that of this result.
    """

    def __init__(self, model: Model, like: Result | None = None) -> None:
        self.model, self.problem, self.statuses = model, model.problem, model.problem.rules.decisions.statuses
        self._solvers, self._like = Solvers(model.options), like
        self.shifts = frozenset(
            Action(position, "tap")
            for position, shifter in enumerate(self.problem.rules.shifters)
            if not shifter.has_taps
        )
        self._latest: tuple[Topology, DcOpf] | None = None
        self._costs: dict[Topology, float] = {}
        self.curative: Curative = {}

    def topology_of(self, result: Result) -> Topology:
        """A branch that is not built counts as not switched."""
        grid, decisions = self.problem.grid, self.problem.rules.decisions
        acted = np.zeros_like(decisions.unswitched)
        differs = (result.data["status"].to_numpy() != grid.closed) & grid.present
        np.logical_or.at(acted, self.problem.connectivity.group, differs)
        shifted = {tap for tap in self.shifts if self.moves(tap, result).any()}
        named = topology_named(self.problem, (), result.splits, result.taps)
        return decisions.topology(decisions.unswitched ^ acted) | named | shifted

    def moves(self, tap: Action, result: Result) -> Flags:
        """(S,) where the result moves a continuous shifter."""
        return np.abs(self._change(tap, result)) > _UNMOVED

    def _change(self, tap: Action, result: Result) -> Floats:
        shifter = self.problem.rules.shifters[tap.position]
        return np.asarray(result.taps[shifter.element], dtype=float) - shifter.standing

    def _shifts_of(self, topology: Topology) -> Topology:
        return frozenset(one for one in topology if one._replace(snapshot=EVERY_SNAPSHOT) in self.shifts)

    def _parted(self, topology: Topology) -> tuple[DcOpf, Topology]:
        """The OPF with the topology's continuous shifters, and its other actions."""
        shifts = self._shifts_of(topology)
        if self._latest is None or self._latest[0] != shifts:
            self._latest = shifts, self._solvers.opf(self._with_shifts(shifts))
        return self._latest[1], topology - shifts

    def _with_shifts(self, shifts: Topology) -> Problem:
        if not self.shifts:
            return self.problem
        dispatch, program = self.problem.dispatch, self.problem.dispatch.program
        for tap in self.shifts:
            columns = dispatch.shift[:, self.problem.rules.shifters[tap.position].branches[0]]
            moves = np.array(
                [tap in shifts or tap._replace(snapshot=at) in shifts for at in range(len(columns))]
            )
            if self._like is not None:
                change = self._change(tap, self._like)
                program = program.with_bounds(columns, change, change)
            program = program.with_bounds(columns[~moves], 0.0, 0.0)
        return with_dispatch(self.problem, replace(dispatch, program=program))

    def problem_of(self, topology: Topology) -> Problem:
        """With that topology's splits and taps."""
        opf, rest = self._parted(topology)
        return opf.for_topology(rest).problem

    def armed(self, curative: Curative) -> "Pricer":
        """With these curative actions in every topology, as far as it allows them."""
        armed = type(self)(self.model, self._like)
        armed.curative = curative
        return armed

    def after_actions(
        self, result: Result, topology: Topology
    ) -> dict[tuple[int, frozenset[Element]], Floats]:
        """By snapshot and what is lost, the (K,) sizes of the result's flows after its curative actions."""
        opf = DcCurativeOpf(*self._parted(topology))
        data = result.data
        schedule = self.model.declared.schedule
        ports: Floats = np.zeros((len(opf.snapshots), 0))
        if schedule is not None:
            ports = port_power(result, schedule)
        added, flow = np.degrees(shift_of(result) - opf.problem.grid.shift), data["flow"].to_numpy()
        return {
            (at, frozenset(opf.contingencies.listed[number].elements)): np.abs(
                opf.after(at, (flow[at], ports[at], added[at]), number, steps)
            )
            for at in opf.snapshots
            for number, steps in curative_named(self.problem, result, at).items()
        }

    def cost(self, topology: Topology, seconds: float | None = None) -> float:
        """inf if the topology splits the grid, or if no feasible dispatch was found."""
        if topology not in self._costs:
            (opf, rest), problem, best = self._parted(topology), self.problem_of(topology), None
            if problem.connectivity.holds_together(self.statuses(rest)):
                with contextlib.suppress(UnsolvedError):
                    if len(problem.dispatch.integers):
                        best = (
                            in_thread(best_dispatch, rest, Clock(seconds), self._solvers, opf).result().best
                        )
                    elif self.curative:
                        armed = DcCurativeOpf(opf, rest)
                        best = armed.solve(armed.applicable(self.curative), Clock())
                    else:
                        best = opf.dispatch(rest)
            self._costs[topology] = math.inf if best is None else best.cost
        return self._costs[topology]

    def estimate(self, topology: Topology, seconds: float | None = None) -> float:
        """`cost`, or a lower bound on it where that is much quicker."""
        return self.cost(topology, seconds)

    def priced(self, topology: Topology, seconds: float | None = None) -> Priced | None:
        """None if infeasible. Solved from scratch, so that among equal dispatches it is always the same."""
        clock = Clock(seconds if len(self.problem.dispatch.integers) else None)
        opf, rest = self._parted(topology)
        model = self.model.with_problem(opf.problem)
        driver = (DcCurativeDriver if self.curative else DcDriver)(model.problem, model.options, clock, clock)
        job = partial(driver.evaluate, rest, False)
        if isinstance(driver, DcCurativeDriver):
            driver.appraises, job = False, partial(driver.evaluate_strategy, rest, self.curative)
        try:
            priced = price(model, driver, in_thread(job).result())
        except InfeasibleError:
            return None
        model.adapter.complete(*priced)
        return priced

    def flows_on(self, closed: Flags, result: Result, topology: Topology, tapped: Floats) -> Floats:
        """(S, K) MW if the result's dispatch ran on the (S, K) branches `closed`, with the topology's splits
        and taps, and with the (S, K) rad `tapped` as the shifts of the shifters.
        """
        split, first, data = self.problem_of(topology), self.problem, result.data
        grid, graph, shift = split.grid, split.connectivity.graph, shift_of(result).copy()
        for shifter in first.rules.shifters:
            shift[:, shifter.branches] = tapped[:, shifter.branches]
        unsplit, half_loss = first.connectivity.graph.incidence, data["loss"].to_numpy() / 2
        injection = data["flow"].to_numpy() @ unsplit + half_loss @ abs(unsplit)
        injection = np.pad(injection, ((0, 0), (0, grid.node_count - first.grid.node_count)))
        injection -= half_loss @ abs(graph.incidence)
        if (schedule := self.model.declared.schedule) is not None and only(topology, "split"):
            ports = port_power(result, schedule)
            np.add.at(injection.T, split.dispatch.port_node, ports.T)
            np.subtract.at(injection.T, schedule.port_node, ports.T)
        moved = np.zeros_like(shift)
        for mask, snapshots in distinct_rows(closed):
            factors = LinearNetwork(graph, grid.susceptance, mask).factors(mask)
            moved[snapshots] = factors.power_flow(injection[snapshots], shift[snapshots])[0]
        return moved

    def without_switching(self, result: Result) -> Result:
        """The result's own dispatch on the unswitched grid, to compare with where no other is feasible."""
        grid, data, dims = self.problem.grid, result.data, ("snapshot", "branch")
        closed, shift = grid.closed & grid.present, shift_of(result).copy()
        for shifter in self.problem.rules.shifters:
            shift[:, shifter.branches] = grid.shift[:, shifter.branches]
        flow = self.flows_on(closed, result, UNSWITCHED, grid.shift)
        data = data.drop_dims("busbar", errors="ignore").drop_vars(
            ["unsplit_node", "unit_node"], errors="ignore"
        )
        data = data.assign(status=(dims, closed), flow=(dims, flow), shift=(dims, grid.shift))
        if "phase_shift" in data:
            data = data.assign(phase_shift=(dims, np.degrees(shift)))
        data = data.assign_coords(
            {"node": ("bus", grid.bus_node)}
            | {name: ("branch", getattr(grid, name)) for name in ("from_node", "to_node", "susceptance")}
        )
        return replace(
            result,
            cost=math.nan,
            opened=[],
            closed=[],
            splits=[],
            tap_settings=[],
            curative_actions=[],
            data=data,
        )


def distinct_rows(closed: Flags) -> list[tuple[Flags, Ints]]:
    """Each distinct row of an (S, K) mask, with the snapshots that have it."""
    distinct, which = np.unique(closed, axis=0, return_inverse=True)
    return [(row, np.flatnonzero(which.ravel() == number)) for number, row in enumerate(distinct)]


def port_power(result: Result, schedule: Schedule) -> Floats:
    """(S, P) MW, for the schedule of the result's own model."""
    return schedule.injection(schedule.p_of(result.data["power"].to_numpy()[:, : len(schedule.elements)]))


def shift_of(result: Result) -> Floats:
    """(S, K) rad, with what the optimisation chose for a variable phase shifter."""
    data = result.data
    return np.radians(data["phase_shift"].to_numpy()) if "phase_shift" in data else data["shift"].to_numpy()


def pricer_for(model: Model, like: Result | None = None) -> Pricer:
    return (AcPricer if model.options.power_flow.is_ac else Pricer)(model, like)


class AcPricer(Pricer):
    """Each solve runs to its end, and finding no solution counts as infeasible.

    So does a contingency whose power flow diverges, unless it does in the unswitched grid or in `like` too.
    """

    def __init__(self, model: Model, like: Result | None = None) -> None:
        super().__init__(model, like)
        self._driver = cache(self._driver_with)
        self._bounds: dict[Topology, float] = {}

    def _driver_with(self, shifts: Topology) -> AcDriver:
        clock, options, like = Clock(), replace(self.model.options, threads=1), self._like
        driver = (AcCurativeDriver if self.curative else ac_driver)(
            self._with_shifts(shifts), options, clock, clock
        )
        if isinstance(driver, AcCurativeDriver):
            driver.appraises = False
        if like is not None and options.objective.fixed_dispatch:
            if answer := driver.dispatch(self.topology_of(like) - self.shifts, lenient=True):
                driver.opf.accept(answer)
        elif like is not None and (outages := like.outages) and outages.diverged is not None:
            driver.opf.tolerate([[*diverged, ANY_VOLTAGE] for diverged in outages.diverged])
        return driver

    def problem_of(self, topology: Topology) -> Problem:
        driver, rest = self._driver_and_rest(topology)
        return driver.opf.split(rest).problem

    def _driver_and_rest(self, topology: Topology) -> tuple[AcDriver, Topology]:
        shifts = self._shifts_of(topology)
        return self._driver(shifts), topology - shifts

    def _solved(self, topology: Topology) -> AcOptimum | None:
        if not self.problem_of(topology).connectivity.holds_together(self.statuses(topology)):
            return None
        driver, rest = self._driver_and_rest(topology)
        with one_blas_thread:
            if isinstance(driver, AcCurativeDriver):
                driver.dispatch(UNSWITCHED)
                return (opf := driver.curative_opf(rest)).solve(opf.applicable(self.curative), Clock())
            return driver.dispatch(rest)

    @cached_property
    def _frontier(self) -> list[Topology]:
        topologies = []
        for actions in [] if self._like is None else self._like.frontier["actions"]:
            splits = [action for action in actions if isinstance(action, Split)]
            topologies.append(
                topology_named(self.problem, [one for one in actions if one not in splits], splits)
            )
        return topologies

    def estimate(self, topology: Topology, seconds: float | None = None) -> float:
        driver, rest = self._driver_and_rest(topology)
        if topology in self._costs or self.curative or not driver.opf.has_bounds:
            return self.cost(topology)
        if topology in self._frontier and topology:  # first, as the run has had all its outages
            return -math.inf
        if topology not in self._bounds:
            holds = self.problem_of(topology).connectivity.holds_together(self.statuses(topology))
            self._bounds[topology] = (
                driver.opf.lower_bound(rest, Clock(), None, math.inf) if holds else math.inf
            )
        return self._bounds[topology]

    def cost(self, topology: Topology, seconds: float | None = None) -> float:
        if topology not in self._costs:
            self._costs[topology] = math.inf if (optimum := self._solved(topology)) is None else optimum.cost
        return self._costs[topology]

    def priced(self, topology: Topology, seconds: float | None = None) -> Priced | None:
        if (optimum := self._solved(topology)) is None:
            return None
        driver = self._driver_and_rest(topology)[0]
        priced = price_ac(self.model.with_problem(driver.problem), driver, driver.opf.priced(optimum))
        self.model.adapter.complete(*priced)
        return priced
