"""Restricted MILPs: the best combination of flips among a few branches, in the reduced model."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Program
from pp_switching.network.factors import Factors
from pp_switching.opf.lp import WITHOUT_HEURISTICS, cost_scale, pass_program, quiet_highs
from pp_switching.opf.optimum import Optimum
from pp_switching.screening.reduced_model import ReducedModel, ReducedModels

_NODES = 300
_NEGLIGIBLE = 1e-4
_NODES_PER_WORK = 10  # they are far cheaper than an LP of the whole grid


@dataclass(frozen=True, eq=False)
class Proposal:
    flipped: Ints
    overloaded: Ints  # branches that the reduced model did not watch, and should have


def propose(
    models: ReducedModels,
    optimum: Optimum,
    factors: list[Factors],
    branches: Ints,
    watch: Ints,
    price: Floats,
    clock: Clock,
) -> Proposal | None:
    """The flips that save most at a `price` for each; None if none save anything. The big-Ms are guesses."""
    problem, count = models.problem, len(branches)
    snapshots, to_all = models.snapshots(optimum)
    local = [models.around(optimum, snapshot, factors[snapshot], branches, watch) for snapshot in snapshots]
    blocks = [_block(problem, model, factors[model.snapshot]) for model in local]
    acted = optimum.statuses[0, branches] != problem.grid.closed[branches]
    spare = (
        np.inf
        if problem.rules.budget is None
        else problem.rules.budget - (optimum.statuses[0] != problem.grid.closed).sum()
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
    allowed = ~np.any([model.flips.is_bridge for model in local], axis=0)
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
    scale = cost_scale(problem.dispatch.program)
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
        _overloaded(models, optimum, model, factors[model.snapshot], part)
        for model, part in zip(local, parts, strict=False)
    ]
    return Proposal(branches[flipped], np.flatnonzero(np.any(overloaded, axis=0))) if flipped.any() else None


def _block(problem: Problem, model: ReducedModel, factors: Factors) -> Program:
    """One snapshot's columns (redispatch, transactions, flips) and rows."""
    flips, count = model.flips, len(model.flips.branches)
    branches, identity = flips.branches, np.eye(count)
    opening = factors.closed[branches]
    limits = np.hstack([model.matrix, model.by_transaction, model.offset])
    cost = np.concatenate([model.redispatch.cost, model.law_price, np.zeros(count)])
    cost[:-count] += model.duals @ limits[:, :-count]

    # Each flip's equation holds where it is flipped; where not, its transaction is zero.
    rating = np.minimum(problem.grid.limit[model.snapshot, branches], model.largest_flow)
    swing = np.outer([-2, 2], np.abs(flips.flow) + rating * np.where(opening, 1.0, np.abs(flips.slope)))
    transaction_range = np.where(opening, swing / np.abs(flips.slope), model.transaction_range)
    unflipped = np.where(opening, np.clip(model.flow_range[:, branches], *swing), swing)
    equations = [np.hstack([model.by_redispatch, flips.update.coupling, np.diag(side)]) for side in unflipped]
    transactions = [
        np.hstack([np.zeros_like(model.by_redispatch), identity, -np.diag(side)])
        for side in transaction_range
    ]
    matrix = np.vstack([limits, *equations, *transactions])
    matrix[np.abs(matrix) < _NEGLIGIBLE * np.minimum(np.abs(matrix).max(axis=0), 1.0)] = 0.0
    endless, zeros = np.full(count, np.inf), np.zeros(count)
    return Program(
        0.0,
        cost,
        np.zeros(len(cost)),
        np.concatenate([model.redispatch.lower, np.minimum(transaction_range[0], 0.0), zeros]),
        np.concatenate([model.redispatch.upper, np.maximum(transaction_range[1], 0.0), zeros + 1]),
        np.zeros(len(cost), dtype=bool),
        sparse.csr_array(matrix),
        np.concatenate([model.room[0], unflipped[0] - flips.flow, -endless, zeros, -endless]),
        np.concatenate([model.room[1], endless, unflipped[1] - flips.flow, endless, zeros]),
    )


def _overloaded(
    models: ReducedModels, optimum: Optimum, model: ReducedModel, factors: Factors, values: Floats
) -> Flags:
    redispatch, transactions = np.split(values, [len(model.redispatch.cost)])
    injector = model.redispatch.injector
    injection = models.injectors[model.snapshot].matrix[:, injector] @ redispatch[: len(injector)]
    angles = factors.angles(injection[None])[0] - transactions @ model.flips.response
    flow = optimum.flow[model.snapshot] + factors.susceptance * factors.across(angles)
    flow[model.flips.branches] += transactions * model.flips.update.carries
    lower, upper = model.flow_range
    return factors.closed & (np.maximum(flow - upper, lower - flow) > 0.01 * np.abs(flow) + 0.1)
