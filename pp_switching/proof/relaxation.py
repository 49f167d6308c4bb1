"""The bounds that drop the voltage law, everywhere or outside a region: flows may take any path."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from pp_switching.contingency.dc import Scan
from pp_switching.contingency.losses import row_of
from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.errors import UnsolvedError
from pp_switching.formulation import cuts
from pp_switching.formulation.equations import (
    NetworkColumns,
    define_budget,
    define_outage,
    define_outage_flows,
    define_priced_limits,
    define_voltage_law,
)
from pp_switching.formulation.milp import RegionalPrograms, Tangents, transport_program
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Program, pick
from pp_switching.formulation.reconfigured import with_free_taps
from pp_switching.network.stations import Station
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.lp import Lp, UnboundedError
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.milp import binding_outages, is_modelled
from pp_switching.proof.milp_solver import Request, solve_milp

_OUTAGES_TRIED = 1, 6
_MOST_CUT_OUTAGES = 150
_WORTH_A_PRESOLVE = 300  # flows


def relax(problem: Problem, found: Incumbents[Optimum], clock: Clock) -> None:
    found.raise_bound(_least(problem, _without_law(problem), clock))


def _without_law(problem: Problem) -> Program:
    priced = define_priced_limits(problem, NetworkColumns.normal(problem))
    return transport_program(problem).with_rows(*define_budget(problem.rules).values(), *priced.values())


def _least(problem: Problem, program: Program, clock: Clock) -> float:
    lp = Lp(program, presolve=problem.dispatch.flow.size > _WORTH_A_PRESOLVE)
    lp.load()
    with contextlib.suppress(UnsolvedError, UnboundedError):
        vertex = lp.solve(clock.seconds_left, precise=True)
        return math.inf if vertex is None else vertex.objective
    return -math.inf


def _dearest_outages(problem: Problem, best: Optimum | None) -> list[tuple[int, int]]:
    """(snapshot, contingency) of the limits that have a price."""
    pairs = [] if best is None else map(tuple, binding_outages(best)[:, [0, 2]].tolist())
    return [pair for pair in dict.fromkeys(pairs) if is_modelled(problem, pair[1])]


def relax_cuts(problem: Problem, found: Incumbents[Optimum], opf: DcOpf, clock: Clock) -> None:
    """`relax`, and what must cross the cuts that are full after the best topology's dearest outages.

    No action adds to a cut, so this holds for all of them. The ends of a branch with room are merged.
    """
    if (best := found.best) is None or (contingencies := problem.contingencies) is None:
        return
    if not (outages := _dearest_outages(problem, best)[:_MOST_CUT_OUTAGES]):
        return
    opf, relaxed = opf.for_topology(best.topology), with_free_taps(problem)
    factors, injection = opf.factors(best.statuses), problem.dispatch.port_injection(best.values)
    program, graph = _without_law(relaxed), problem.connectivity.graph
    for snapshot, number in outages:
        if clock.expired:
            return
        scan = Scan(opf.problem.contingencies or contingencies, snapshot, factors[snapshot])
        (after,) = scan.flows(best.flow[snapshot], injection[snapshot], np.array([number]))
        has_room = np.abs(after.flow[0]) < _LOADING_KEPT * problem.limits.after_outage(snapshot).after(number)
        has_room[row_of(scan.losses.branches, number)] = False
        zone = graph.islands(has_room & factors[snapshot].closed)
        program = define_outage_flows(program, relaxed, None, snapshot, number, zone)[0]
    found.raise_bound(_least(problem, program, clock))


def relax_station(problem: Problem, station: Station, best: Optimum | None, clock: Clock) -> float:
    """A bound on the cost after any one split of the station: its branches lose their voltage law."""
    grid, unswitched = problem.grid, problem.only(problem.rules.decisions.unswitched)
    outages = _dearest_outages(problem, best)
    if clock.expired or len(outages) * len(grid.branches) > _OUTAGE_FLOWS:
        return -math.inf
    program, networks = _without_law(unswitched), [NetworkColumns.normal(problem)]
    for pair in outages:
        program, network = define_outage_flows(program, unswitched, None, *pair)
        idle = network.flow[(network.flow >= 0) & ~grid.closed]
        program.lower[idle] = program.upper[idle] = 0.0
        networks.append(network)
    elsewhere = grid.closed & ~np.isin(np.arange(len(grid.branches)), station.branches)
    laws = (define_voltage_law(problem, network, elsewhere) for network in networks)
    return _least(problem, program.with_rows(*laws), clock)


def relax_outages(problem: Problem, found: Incumbents[Optimum], passed: Ints, clock: Clock) -> None:
    """Proves that no topology is secure, if even such flows cannot survive the worst `passed` limits."""
    worst = list(dict.fromkeys(map(tuple, passed[passed[:, 2] != NO_OUTAGE][:, [0, 2]].tolist())))
    worst = [pair for pair in worst if is_modelled(problem, pair[1])]
    with contextlib.suppress(UnsolvedError):
        for count in sorted({min(count, len(worst)) for count in _OUTAGES_TRIED} - {0}):
            program = transport_program(problem).without_costs()
            for snapshot, number in worst[:count]:
                program = define_outage(program, problem, None, snapshot, number)
            lp = Lp(program)
            lp.load()
            if lp.solve(clock.seconds_left) is None:
                found.raise_bound(math.inf)
                return


_MOST_BOTTLENECKS, _MOST_BINARIES = 80, 400
_OUTAGE_FLOWS = 20_000  # columns, for all outages together
_FARTHEST = 12
_FEW_BINARIES, _MOST_IN_VAIN = 50, 2  # so many larger regions in a row may leave the bound as it is
_STEP_SHARE = 0.4  # of the time that is left, for a region that has not raised the bound yet
_PAYS = 0.01  # of the gap
_ZONED_FLOWS = 1500  # beyond this the nodes far from the region are merged into zones
_RINGS_KEPT, _LOADING_KEPT = 2, 0.7  # the branches that stay between zones
_FINER = 0.01  # times the gap asked for: the MILP's own


def relax_regionally(
    problem: Problem, found: Incumbents[Optimum], clock: Clock, solvers: Solvers, gap: float
) -> None:
    """The bound of `RegionalPrograms`, for a region that grows around the bottlenecks while that pays.

    A node is in the region if its hops to the two ends of some bottleneck add up to no more than the *reach*.
    So a reach of 1 gives the ends alone, and every two more add a ring of neighbours. The topologies that
    its solutions point to are left in `found.suggested`.
    """
    with contextlib.suppress(UnsolvedError, UnboundedError):
        _Growth(problem, found, solvers, gap).run(clock)


class _Growth:
    def __init__(self, problem: Problem, found: Incumbents[Optimum], solvers: Solvers, gap: float) -> None:
        self.problem, self.found, self.solvers, self.gap = problem, found, solvers, gap
        self._programs = RegionalPrograms(problem)
        self._rent = np.zeros(len(problem.grid.branches))  # the most that each has had in a relaxation
        self._dispatches: list[Floats] = []  # where squares get a tangent

    def run(self, clock: Clock) -> None:
        found, reach, in_vain, solved = self.found, 0, 0, set()
        while reach <= _FARTHEST and not (clock.expired or found.within(self.gap)) and (best := found.best):
            region = self._region(best, reach)
            outages = _dearest_outages(self.problem, best)[: _OUTAGE_FLOWS // len(region)]
            if (binaries := int((self.problem.rules.free & region).sum())) > _MOST_BINARIES:
                return
            before, key = found.bound, (region.tobytes(), frozenset(outages), len(self._dispatches))
            if key not in solved and not self._solve(region, outages, best, clock):
                return
            if found.bound - before > _PAYS * (found.objective - before):
                in_vain = 0  # its solution has bottlenecks of its own, which get a try at the same reach
            else:
                reach, in_vain = reach + 1, in_vain + (key not in solved and binaries > _FEW_BINARIES)
            if in_vain >= _MOST_IN_VAIN:
                return
            solved.add(key)

    def _region(self, best: Optimum, reach: int) -> Flags:
        problem, graph = self.problem, self.problem.connectivity.graph
        price = np.abs(pick(best.reduced_costs, problem.dispatch.flow, 0.0))
        np.add.at(price, (best.monitored[:, 0], best.monitored[:, 1]), np.abs(best.monitored_duals))
        rent = np.maximum(self._rent, (price * np.abs(best.flow)).sum(axis=0)) * graph.meshed
        nodes = np.zeros(graph.node_count, dtype=bool)
        for branch in np.argsort(-rent, kind="stable")[:_MOST_BOTTLENECKS]:
            if reach and rent[branch] > self.found.noise:
                ends = graph.from_node[branch], graph.to_node[branch]
                nodes |= sum(graph.hops_to_nodes(np.array([end]), reach) for end in ends) <= reach
        return self._programs.branches_among(nodes)

    def _solve(self, region: Flags, outages: list[tuple[int, int]], best: Optimum, clock: Clock) -> bool:
        """Whether it finished."""
        problem, found = self.problem, self.found
        program = self._programs.program(region, outages).with_rows(cuts.ordered_parallels(problem))
        tangents = Tangents(program)
        program = tangents.linearised(program, best.values)
        program = program.with_rows(*(rows for values in self._dispatches for rows in tangents.at(values)))
        cutoff, trial = best.objective + 100 * found.noise, clock.part(_STEP_SHARE)
        # A solution as cheap as the bound shows that this region cannot raise it.
        target = found.bound + _FINER * self.gap * abs(best.objective)

        def enough(bound: float) -> bool:
            if bound < cutoff:  # `best` is a solution, so only a numerical failure finds none
                found.raise_bound(bound)
            return found.within(_FINER * self.gap) or (trial.expired and bound <= target)

        zoned, is_large = program, problem.dispatch.flow.size > _ZONED_FLOWS
        # Outages and the user's rows rest on the flows, which a zone leaves open.
        if is_large and region.any() and problem.suits_ptdf and not outages:
            zoned = self._programs.in_zones(program, self._between_zones(region, best))
        request = Request(zoned, _FINER * self.gap, cutoff, enough=enough, target=target, only_bound=is_large)
        # Only HiGHS tells its bound as it goes, and work is counted only when it ends.
        is_watched = self.solvers.options.solver_name == "highs" and math.isinf(clock.work_left)
        answer = solve_milp(request, self.solvers.options, clock if is_watched else trial)
        self.solvers.nodes += answer.nodes
        self.solvers.milp_iterations += answer.iterations
        enough(answer.bound)
        if not answer.solutions:
            return answer.finished
        solution = answer.solutions[-1]
        if found.bound > target and region.any():
            self._suggest(region, solution)
        if tangents.shortfall(solution) > max(10 * _FINER * self.gap * abs(best.objective), found.noise):
            self._dispatches.append(solution)
        self._note_bottlenecks(program, solution, clock)
        return answer.finished

    def _between_zones(self, region: Flags, best: Optimum) -> Flags:
        """(K,) the branches whose ratings may matter: near the region, once a bottleneck, or well loaded."""
        graph, rating = self.problem.connectivity.graph, self.problem.limits.normal
        near = graph.hops_from(np.append(graph.from_node[region], graph.to_node[region])) < _RINGS_KEPT
        return near | (self._rent > 0) | (np.abs(best.flow) > _LOADING_KEPT * rating).any(axis=0)

    def _note_bottlenecks(self, program: Program, solution: Floats, clock: Clock) -> None:
        whole = solution.round()
        lower, upper = (np.where(program.integer, whole, side) for side in (program.lower, program.upper))
        lp = Lp(replace(program, lower=lower, upper=upper))
        lp.load()
        if not clock.expired and (vertex := lp.solve(clock.seconds_left)) is not None:
            rent = np.abs(pick(vertex.reduced_costs * vertex.values, self.problem.dispatch.flow, 0.0))
            self._rent = np.maximum(self._rent, rent.sum(axis=0))

    def _suggest(self, region: Flags, solution: Floats) -> None:
        """The region's statuses, with the best topology's elsewhere as far as the rules allow."""
        problem, rules, best = self.problem, self.problem.rules, self.found.best
        assert best is not None
        chosen = pick(solution, rules.decisions.status, math.nan) > 0.5
        for elsewhere in (best.statuses, rules.nearest_allowed):
            statuses = np.where(rules.free & region, chosen, elsewhere)
            if problem.allows(statuses := problem.connectivity.reconnected(statuses, rules.may_close)):
                self.found.suggested.append(rules.decisions.topology(statuses))
                return
