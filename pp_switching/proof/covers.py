"""The proof for a small budget on a small grid, with no LP solver and no big-M: branching on covers.

If the voltage law on a set of branches alone forces a cost no lower than the incumbent's, every better
topology opens one of them. The tree branches on which is the first. Its last levels are compiled.
"""

import math
from dataclasses import dataclass
from queue import LifoQueue
from typing import TYPE_CHECKING

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats
from pp_switching.core.incumbents import Incumbents
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.problem import DispatchProgram, Problem
from pp_switching.network.factors import Factors
from pp_switching.opf.angle_box import MILLIRAD
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.runtime.threads import in_thread

if TYPE_CHECKING:
    from pp_switching.proof.cover_kernels import Levels

_COMPILED_LEVELS = 3  # they take milliseconds, and start again after a better topology
_FAR = 1e9  # MW, for a branch without a rating


@dataclass(frozen=True, eq=False)
class MeritOrder:
    """One snapshot in which each column is MW of net injection, and only their sum is constrained."""

    cost: Floats
    width: Floats
    by_node: Floats  # (columns + 1, N) injections per MW of each column; last, those at the lower bounds
    constant: float  # the cost at the lower bounds

    @classmethod
    def of(cls, dispatch: DispatchProgram) -> "MeritOrder | None":
        """None where the dispatch is more than a merit order."""
        program, injections = dispatch.program, dispatch.injections.tocsc()
        columns = np.flatnonzero(np.diff(injections.indptr))
        net = injections.sum(axis=0)[columns]
        if len(dispatch.local_rows) or program.square.any() or (np.abs(net) < 1e-3).any():
            return None
        if np.delete(program.cost, columns).any():
            return None
        lower, upper = np.sort([program.lower[columns] * net, program.upper[columns] * net], axis=0)
        demand = dispatch.demand.sum()
        if np.isinf(lower).sum() == 1 and np.isfinite(rest := upper[np.isfinite(lower)].sum()):
            lower = np.where(np.isinf(lower), demand - rest, lower)
        if not np.isfinite(lower).all():
            return None
        width = np.minimum(upper - lower, demand - lower.sum())
        per_mw, cost = (injections[:, columns].toarray() / net).T, program.cost[columns] / net
        varying = width > 0
        by_node = np.vstack([per_mw[varying], lower @ per_mw - dispatch.demand[0]])
        return cls(cost[varying], width[varying], by_node, program.offset + cost @ lower)


def suits_covers(problem: Problem) -> bool:
    """Whether they apply at all. `solve.strategy` knows at what size they pay."""
    return bool(
        len(problem.dispatch.flow) == 1
        and problem.rules.budget is not None
        and problem.rules.spare_actions > 0
        and problem.suits_ptdf
        and not (
            problem.rules.exact_budget or len(problem.dispatch.rule_rows) or len(problem.dispatch.integers)
        )
        and problem.contingencies is None
        and not (problem.limits.priced or problem.connectivity.protected.any())
        and (problem.grid.present & problem.grid.closed & ~problem.grid.is_coupler).all()
        and not problem.connectivity.islands[0].any()
        and (problem.limits.flow[0] <= 0).all()
        and (problem.limits.flow[1] >= 0).all()
        and MeritOrder.of(problem.dispatch) is not None
    )


@dataclass(frozen=True, eq=False)
class _Node:
    closed: Flags
    undecided: Flags
    left: int  # openings
    opened: int  # the last branch
    table: Floats | None  # its parent's, as are the next two
    basis: Floats
    width: Floats


class CoverTree:
    """A node's (C, R) table gives the flows, the boxed angles, the balance and the cost per unit of a column.

    The columns are each branch's flow-cancelling transaction, those of the merit order, the offset of the
    angles, and a constant 1.
    """

    def __init__(self, problem: Problem, found: Incumbents[Optimum], clock: Clock, solvers: Solvers) -> None:
        self.problem, self.found, self.clock, self.solvers = problem, found, clock, solvers
        dispatch, merit_order = problem.dispatch, MeritOrder.of(problem.dispatch)
        assert merit_order is not None
        self._merit_order, self._scale = merit_order, dispatch.program.typical_cost
        self._charge = problem.rules.decisions.switching_cost / self._scale
        self._boxed = np.arange(problem.grid.node_count * problem.limits.angle_box)
        box = dispatch.bounds(dispatch.angle[0, self._boxed])
        self._span = float(np.ptp(box) + np.abs(problem.grid.shift).max()) if box.size else math.inf
        self._susceptance = np.abs(problem.grid.susceptance)
        offset = MILLIRAD * np.abs(box).max(initial=0.0)
        columns = (
            np.zeros((2, len(self._susceptance))),
            np.outer([0, 1], merit_order.width),
            [[-offset, 1], [offset, 1]],
        )
        rows = problem.limits.flow[:, 0], MILLIRAD * box, np.zeros((2, 2))
        self._bounds = np.hstack([*columns, *rows]).clip(-_FAR, _FAR)
        self._open: LifoQueue[_Node | None] = LifoQueue()
        self._gave_up = False

    def prove(self, threads: int = 1) -> None:
        rules, basis = self.problem.rules, np.zeros(self._bounds.shape[1])
        start, free = rules.nearest_allowed[0], rules.free[0]
        self._open.put(_Node(start, free, rules.spare_actions, -1, None, basis, self._susceptance))
        workers = [in_thread(self._work) for _ in range(threads)]
        self._open.join()
        for _ in workers:
            self._open.put(None)
        self.solvers.nodes += sum(worker.result() for worker in workers)
        if not self._gave_up:
            self.found.raise_bound(self.found.objective)

    def _work(self) -> int:
        """Takes nodes until there are none, and returns their number. An error is raised only then."""
        nodes, error, tools = 0, None, None
        for node in iter(self._open.get, None):
            try:
                if self.clock.expired:  # never written as False, which could undo another thread's True
                    self._gave_up = True
                if not self._gave_up:
                    tools = tools or (self._levels(), self.solvers.opf(self.problem))
                    taken = self._branch(node, *tools)
                    self.clock.count(taken)
                    nodes += taken
            except Exception as raised:
                self._gave_up, error = True, raised
            finally:
                self._open.task_done()
        if error is not None and not isinstance(error, UnsolvedError):
            raise error
        return nodes

    def _levels(self) -> "Levels":
        from pp_switching.proof.cover_kernels import Levels

        depth, branches, variables = (
            self.problem.rules.spare_actions + 1,
            len(self._susceptance),
            self._bounds.shape[1],
        )
        columns = branches + len(self._merit_order.cost) + 2
        return Levels(
            table=np.zeros((depth, columns, variables - columns)),
            undecided=np.zeros((depth, branches), dtype=bool),
            cover=np.zeros((depth, branches + depth), dtype=np.int64),
            basis=np.zeros((depth, variables)),
            width=np.zeros((depth, branches)),
            dispatch_basis=np.zeros(variables),
        )

    def _table(self, factors: Factors) -> Floats:
        merit_order, count = self._merit_order, len(self._susceptance)
        angles = np.vstack([-factors.transfers(np.arange(count)), factors.angles(merit_order.by_node[:-1])])
        flows = factors.across(angles) * factors.susceptance
        flows[:count] += np.diag(1.0 * factors.closed)
        units = np.column_stack([np.ones(len(merit_order.cost)), merit_order.cost / self._scale])
        flow, angle = factors.power_flow(merit_order.by_node[-1:], self.problem.grid.shift)
        cost = merit_order.constant / self._scale + self._charge * np.count_nonzero(~factors.closed)
        return np.block(
            [
                [flows, MILLIRAD * angles[:, self._boxed], np.pad(units, ((count, 0), (0, 0)))],
                [np.zeros(count), np.ones(len(self._boxed)), np.zeros(2)],
                [flow, MILLIRAD * angle[:, self._boxed], merit_order.by_node[-1].sum(), cost],
            ]
        ).copy(order="C")

    def _branch(self, node: _Node, levels: "Levels", opf: DcOpf) -> int:
        """Settles the node or leaves its children open. Returns the number of nodes that it took."""
        from pp_switching.proof import cover_kernels as kernels

        def bounds() -> "kernels.Bounds":
            lower, upper = self._bounds.copy()
            upper[-1] = (self.found.objective - self.found.noise) / self._scale
            return kernels.Bounds(lower, upper, self._susceptance)

        left, table, nodes = node.left, levels.table[node.left], 1
        if node.table is None or abs(node.table[node.opened, node.opened]) < kernels.TRUSTED:
            table[:] = self._table(opf.factors(node.closed[None])[0])
        else:
            kernels.eliminate(node.table, np.arange(len(table)), node.opened, table)
            table[-1, -1] += self._charge
        undecided = node.undecided & (np.abs(table.diagonal()[: len(node.closed)]) > kernels.BRIDGE)
        levels.undecided[left], levels.basis[left], levels.width[left] = undecided, node.basis, node.width
        if 0 < left <= _COMPILED_LEVELS:
            is_settled, nodes = kernels.settles(levels, left, bounds(), self._span, self._charge)
            if is_settled:
                return nodes
            levels.undecided[left] = undecided
        size = kernels.find_cover(levels, left, bounds(), self._span)
        if size < 0 and self.problem.connectivity.holds_together(node.closed[None]):
            self.found.offer(opf.solve(node.closed[None]))
            size = kernels.find_cover(levels, left, bounds(), self._span)
        if not left:
            return nodes
        cover = levels.cover[left, :size] if size >= 0 else np.flatnonzero(undecided)
        inherited, children = (table.copy(), levels.basis[left].copy(), levels.width[left].copy()), []
        for branch in cover.tolist():
            closed, undecided = node.closed.copy(), undecided.copy()
            closed[branch] = undecided[branch] = False
            children.append(_Node(closed, undecided, left - 1, branch, *inherited))
        for child in reversed(children):
            self._open.put(child)
        return nodes
