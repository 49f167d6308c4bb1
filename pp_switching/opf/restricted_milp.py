"""Restricted MILPs: the best combination of flips among a few branches, in the local model."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Program
from pp_switching.network.factors import Factors
from pp_switching.opf.dc import Point
from pp_switching.opf.lp import cost_scale, pass_program, quiet_highs
from pp_switching.opf.reduced_model import LocalModel, LocalModels
from pp_switching.proof.solvers import WITHOUT_HEURISTICS
from pp_switching.runtime.clock import Clock

_NODES = 300
_NEGLIGIBLE = 1e-4
_NODES_PER_WORK = 10  # they are far cheaper than an LP of the whole grid


@dataclass(frozen=True, eq=False)
class Proposal:
    flipped: Ints
    overloaded: Ints  # branches that the local model did not watch, and should have


def propose(
    models: LocalModels,
    point: Point,
    factors: list[Factors],
    branches: Ints,
    watch: Ints,
    price: Floats,
    clock: Clock,
) -> Proposal | None:
    """The flips that save most at a `price` for each; None if none save anything. The big-Ms are guesses."""
    problem, count = models.problem, len(branches)
    snapshots, to_all = models.snapshots(point)
    local = [models.around(point, snapshot, factors[snapshot], branches, watch) for snapshot in snapshots]
    blocks = [_block(problem, model, factors[model.snapshot]) for model in local]
    acted = point.topology[0, branches] != problem.grid.closed[branches]
    spare = (
        np.inf
        if problem.budget is None
        else problem.budget - (point.topology[0] != problem.grid.closed).sum()
    )
    matrix = sparse.block_array(
        [
            [
                sparse.block_diag([block.matrix[:, :-count] for block in blocks]),
                sparse.vstack([block.matrix[:, -count:] for block in blocks]),
            ],
            [None, sparse.csr_array(np.where(acted, -1.0, 1.0)[None])],
        ],
        format="csr",
    )

    def joined(name: str, last: Floats) -> Floats:
        return np.concatenate([*(getattr(block, name)[:-count] for block in blocks), last])

    cost = joined("cost", price / to_all)
    allowed = ~np.any([model.flips.stuck for model in local], axis=0)
    program = Program(
        0.0,
        cost,
        np.zeros(len(cost)),
        joined("lower", np.zeros(count)),
        joined("upper", 1.0 * allowed),
        np.arange(len(cost)) >= len(cost) - count,
        matrix,
        np.concatenate([*(block.row_lower for block in blocks), [-np.inf]]),
        np.concatenate([*(block.row_upper for block in blocks), [spare]]),
    )
    scale = cost_scale(problem.program)
    highs = quiet_highs(
        **WITHOUT_HEURISTICS,
        objective_bound=-np.abs(price).max() * scale / 2,
        mip_rel_gap=0.05,
        mip_max_nodes=_NODES,
        mip_pscost_minreliable=0,
        mip_allow_cut_separation_at_nodes=False,
        time_limit=clock.seconds_left,
        presolve="off",
    )
    pass_program(highs, program, scale)
    highs.run()
    info = highs.getInfo()
    clock.count(1 + max(info.mip_node_count, 0) / _NODES_PER_WORK)
    if info.primal_solution_status != 2 or info.objective_function_value >= 0:
        return None
    values = np.array(highs.getSolution().col_value)
    flipped = values[-count:] > 0.5
    parts = np.split(values, np.cumsum([block.column_count - count for block in blocks]))
    overloaded = [
        _overloaded(models, point, model, factors[model.snapshot], part)
        for model, part in zip(local, parts, strict=False)
    ]
    return Proposal(branches[flipped], np.flatnonzero(np.any(overloaded, axis=0))) if flipped.any() else None


def _block(problem: Problem, model: LocalModel, factors: Factors) -> Program:
    """One snapshot's columns (moves, pushes, flips) and rows."""
    flips, count = model.flips, len(model.flips.branches)
    branches, identity = flips.branches, np.eye(count)
    opening, susceptance = factors.closed[branches], problem.grid.susceptance[branches]
    limits = np.hstack([model.matrix, model.by_push, model.offset])
    cost = np.concatenate([model.moves.cost, model.push_price, np.zeros(count)])
    cost[:-count] += model.duals @ limits[:, :-count]

    # Each flip's equation holds where it is flipped; where not, its push is zero.
    by_push = (
        np.diag(np.where(opening, 1.0, -1.0))
        - susceptance[:, None] * factors.across(flips.response, branches).T
    )
    rating = np.minimum(problem.grid.limit[model.snapshot, branches], model.largest_flow)
    swing = np.outer([-2, 2], np.abs(flips.flow) + rating * np.where(opening, 1.0, np.abs(flips.slope)))
    push_range = np.where(opening, swing / np.abs(flips.slope), model.push_range)
    unflipped = np.where(opening, np.clip(problem.flow_range[:, model.snapshot, branches], *swing), swing)
    equations = [np.hstack([model.by_move, by_push, np.diag(side)]) for side in unflipped]
    pushes = [np.hstack([np.zeros_like(model.by_move), identity, -np.diag(side)]) for side in push_range]
    matrix = np.vstack([limits, *equations, *pushes])
    matrix[np.abs(matrix) < _NEGLIGIBLE * np.minimum(np.abs(matrix).max(axis=0), 1.0)] = 0.0
    endless, zeros = np.full(count, np.inf), np.zeros(count)
    return Program(
        0.0,
        cost,
        np.zeros(len(cost)),
        np.concatenate([model.moves.lower, np.minimum(push_range[0], 0.0), zeros]),
        np.concatenate([model.moves.upper, np.maximum(push_range[1], 0.0), zeros + 1]),
        np.zeros(len(cost), dtype=bool),
        sparse.csr_array(matrix),
        np.concatenate([model.room[0], unflipped[0] - flips.flow, -endless, zeros, -endless]),
        np.concatenate([model.room[1], endless, unflipped[1] - flips.flow, endless, zeros]),
    )


def _overloaded(
    models: LocalModels, point: Point, model: LocalModel, factors: Factors, values: Floats
) -> Flags:
    moves, pushes = np.split(values, [len(model.moves.cost)])
    injection = models.injectors[model.snapshot].matrix[:, model.moves.injector] @ moves
    angles = factors.angles(injection[None])[0] - pushes @ model.flips.response
    flow = point.flow[model.snapshot] + factors.susceptance * factors.across(angles)
    flow[model.flips.branches] += pushes
    lower, upper = models.problem.flow_range[:, model.snapshot]
    return factors.closed & (np.maximum(flow - upper, lower - flow) > 0.01 * np.abs(flow) + 0.1)
