"""The state of the grid after an outage, as columns and rows of the MILP."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pp_switching.formulation.kirchhoff import Reach, State, switched_law
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Program


def with_outage(program: Program, problem: Problem, reach: Reach, snapshot: int, outage: int) -> Program:
    """Adds flows and angles that carry the snapshot's injections without the lost branch, within `reach`."""
    grid, graph = problem.grid, problem.scope.graph
    present = grid.present[snapshot]
    there = present & (np.arange(len(present)) != outage)
    first, flow_count = program.column_count, int(there.sum())
    flow = np.where(there, first + np.cumsum(there) - 1, -1)
    angle = first + flow_count + np.arange(grid.node_count)
    spread = np.full(grid.node_count, np.inf)
    spread[np.unique(problem.islands[problem.scope.stage[snapshot]], return_index=True)[1]] = 0.0
    program = program.with_columns(flow_count, reach.flow[0, snapshot, there], reach.flow[1, snapshot, there])
    program = program.with_columns(grid.node_count, -spread, spread)

    # What leaves each node is what left it before.
    before, after = (graph.incidence[np.flatnonzero(mask)].tocoo() for mask in (present, there))
    columns = np.concatenate([problem.flow[snapshot, present][before.row], flow[there][after.row]])
    entries = np.concatenate([-before.data, after.data]), (np.concatenate([before.col, after.col]), columns)
    balance = sparse.csr_array(entries, shape=(grid.node_count, program.column_count))
    program = replace(
        program,
        matrix=sparse.vstack([program.matrix, balance], format="csr"),
        row_lower=np.append(program.row_lower, np.zeros(grid.node_count)),
        row_upper=np.append(program.row_upper, np.zeros(grid.node_count)),
    )
    state = State(np.array([snapshot]), flow[None], angle[None])
    own_reach = Reach(reach.flow[:, [snapshot]], reach.angle[:, [snapshot]])
    return program.with_rows(*switched_law(problem, state, own_reach).values())
