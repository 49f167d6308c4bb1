"""The switching MILP, put together from its parts, and its relaxations."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pp_switching.core.grid import Flags, Floats
from pp_switching.formulation import equations
from pp_switching.formulation.big_m import LARGEST_USABLE, BigM, closed_angles, closed_flows
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Program, Rows
from pp_switching.network.detours import longest_simple_path


def switching_rows(problem: Problem, big_m: BigM) -> dict[str, Rows]:
    """By name, every row that switching adds. Outages enter one at a time, by `equations.define_outage`."""
    network = equations.NetworkColumns.normal(problem)
    rows = {
        **equations.define_network(problem, network, big_m, problem.limits.open_angle),
        "loss": equations.define_switched_losses(problem),
        **equations.define_priced_limits(problem, network),
        **equations.define_angle_limits(problem, big_m),
        **equations.define_budget(problem.rules),
        **equations.define_usage(problem.rules),
    }
    return {name: block for name, block in rows.items() if len(block)}


def transport_program(problem: Problem) -> Program:
    """The problem with its charges and the ranges of its statuses and flows, but no voltage law."""
    dispatch, rules, group = problem.dispatch, problem.rules, problem.connectivity.group
    program, (constant, charges) = dispatch.program, rules.decisions.charges
    cost, flow = program.cost.copy(), np.where(rules.may_close[group], problem.limits.flow, 0.0)
    cost[dispatch.decisions] += charges
    program = program.with_bounds(rules.decisions.status, ~rules.may_open, rules.may_close)
    program = program.with_bounds(dispatch.flow, *_or_zero(flow, rules.may_open[group]))
    return replace(program, offset=program.offset + constant, cost=cost)


def _or_zero(flow: Floats, may_open: Flags) -> Floats:
    return np.where(may_open, [np.minimum(flow[0], 0.0), np.maximum(flow[1], 0.0)], flow)


def switching_program(problem: Problem, big_m: BigM) -> Program:
    program, there = transport_program(problem), problem.grid.present
    columns, may_open = problem.dispatch.flow[there], problem.rules.may_open[problem.connectivity.group]
    program.lower[columns], program.upper[columns] = _or_zero(big_m.flow, may_open)[:, there]
    return program.with_rows(*switching_rows(problem, big_m).values())


class Tangents:
    """Underestimates the squares in an objective, which keeps a bound valid and the problem linear."""

    def __init__(self, program: Program) -> None:
        self._curved = np.flatnonzero(program.square)
        self._square = program.square[self._curved]
        self._range = program.lower[self._curved], program.upper[self._curved]
        self._estimates = program.column_count + np.arange(len(self._curved))

    def linearised(self, program: Program, near: Floats | None) -> Program:
        if not len(self._curved):
            return program
        program = replace(program, square=np.zeros(program.column_count))
        program = program.with_columns(len(self._curved), 0.0, np.inf, 1.0)
        centre = np.clip(0.0, *self._range) if near is None else near[self._curved]
        span = np.minimum(self._range[1] - self._range[0], 1e4)
        shares = (-1.0, -0.5, -0.2, -0.05, 0.0, 0.05, 0.2, 0.5, 1.0)
        return program.with_rows(
            *(self._touching(np.clip(centre + share * span, *self._range)) for share in shares)
        )

    def at(self, values: Floats) -> list[Rows]:
        return [self._touching(values[self._curved])] if len(self._curved) else []

    def shortfall(self, values: Floats) -> float:
        """By how much a solution of the MILP underestimates its squares."""
        return float(self._square @ values[self._curved] ** 2 - values[self._estimates].sum())

    def _touching(self, x: Floats) -> Rows:
        """``estimate >= square * (2 x0 x - x0**2)``"""
        slopes = 2 * self._square * x
        return Rows.of([(1.0, self._estimates), (-slopes, self._curved)], lower=-self._square * x**2)


class RegionalPrograms:
    """The MILP with binaries and the voltage law in a region only, for a problem without splits or taps.

    All other flows are free within their ranges. Every allowed topology with its dispatch is a solution, so
    this is a relaxation. The region has angles of its own, and each of its meshes may be offset at will. So
    may each part that openings cut off from a mesh, until one open branch to the rest has no angle across it.
    The big-M therefore spans only the mesh: it is the weight of its heaviest spanning tree, where a branch
    weighs the largest angle across it while it is closed.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self._flow = problem, closed_flows(problem)

    @cached_property
    def _outage_flow(self) -> Floats:
        return closed_flows(self.problem, after_outage=True)

    def branches_among(self, nodes: Flags) -> Flags:
        """(K,) those that lie in a loop among the (N,) nodes: the law binds no others."""
        grid = self.problem.grid
        inside = nodes[grid.from_node] & nodes[grid.to_node] & grid.present.any(axis=0)
        return inside & ~self.problem.connectivity.graph.bridges(inside)

    def program(self, region: Flags, outages: Sequence[tuple[int, int]]) -> Program:
        """With the law on the (K,) branches of the `region`, and flows after each (snapshot, contingency)."""
        problem, status = self.problem, self.problem.rules.decisions.status
        program, normal = transport_program(problem), equations.NetworkColumns.normal(problem)
        integer = program.integer.copy()
        integer[status[(status >= 0) & ~region]] = False
        program = replace(program, integer=integer).with_rows(
            *equations.define_budget(problem.rules).values(),
            *equations.define_priced_limits(problem, normal).values(),
        )
        program = self._with_law(program, normal, *self._big_m(region, after_outage=False))
        big_m = self._big_m(region, after_outage=True) if outages else None
        for snapshot, number in outages:
            program, network = equations.define_outage_flows(program, problem, None, snapshot, number)
            program = self._with_law(program, network, *big_m) if big_m else program
        return program

    def in_zones(self, program: Program, kept: Flags) -> Program:
        """A further relaxation: the nodes that any but the (K,) `kept` branches join share one balance."""
        balance, zone = self.problem.dispatch.balance, self.problem.connectivity.graph.islands(~kept)
        zones = zone + (zone.max() + 1) * np.arange(len(balance))[:, None]
        return program.with_rows_summed(balance[balance >= 0], zones[balance >= 0])

    def _big_m(self, region: Flags, after_outage: bool) -> tuple[Flags, BigM]:
        """Also the region without the branches that have no usable one."""
        problem, flow = self.problem, self._outage_flow if after_outage else self._flow
        length = np.abs(closed_angles(problem, flow, within_limits=not after_outage)).max(axis=(0, 1))
        susceptance = np.abs(problem.grid.scaled_susceptance)
        region = region & (np.abs(flow).max(axis=(0, 1)) < LARGEST_USABLE)
        longest = longest_simple_path(problem.connectivity.graph, region, length)
        region &= susceptance * longest < LARGEST_USABLE
        return region, BigM(flow, np.array([-longest, longest])[:, None].repeat(flow.shape[1], axis=1))

    def _with_law(
        self, program: Program, network: equations.NetworkColumns, region: Flags, big_m: BigM
    ) -> Program:
        problem, grid = self.problem, self.problem.grid
        nodes = np.union1d(grid.from_node[region], grid.to_node[region])
        angle = np.full(network.angle.shape, -1)
        angle[:, nodes] = program.column_count + np.arange(len(angle) * len(nodes)).reshape(len(angle), -1)
        network = replace(network, flow=np.where(region, network.flow, -1), angle=angle)
        program = program.with_columns(len(angle) * len(nodes), -np.inf, np.inf)
        return program.with_rows(*equations.define_network(problem, network, big_m).values())
