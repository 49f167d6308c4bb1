"""The MILP with binaries and the voltage law in a region only. All other flows are free within their ranges.

Every allowed topology with its dispatch is a solution, so this is a relaxation. The region has angles of its
own, and each of its meshes may be offset at will. So may each part that openings cut off from a mesh, until
one open branch to the rest has no angle across it. The big-M therefore spans only the mesh: it is the weight
of its heaviest spanning tree, where a branch weighs the largest angle across it while it is closed.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pp_switching.core.grid import Flags, Floats
from pp_switching.formulation import equations
from pp_switching.formulation.big_m import LARGEST_USABLE, BigM, closed_angles, closed_flows
from pp_switching.formulation.milp import transport_program
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Program
from pp_switching.network.detours import longest_simple_path


class RegionalPrograms:
    """For a problem without splits or taps."""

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
            *equations.define_priced_limits(problem, normal, problem.limits.normal).values(),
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
        held = ~problem.rules.may_open[problem.connectivity.group[network.snapshots]]
        return program.with_columns(len(angle) * len(nodes), -np.inf, np.inf).with_rows(
            equations.define_voltage_law(problem, network, held),
            *equations.define_switched_voltage_law(problem, network, big_m).values(),
            *equations.define_switched_flow_limits(problem, network, big_m).values(),
        )
