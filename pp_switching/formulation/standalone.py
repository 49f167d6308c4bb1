"""What the linopy model needs to be solved by itself. The package's own solver derives all of it anew."""

import itertools
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pp_switching.core.grid import STATUS, Ints, element_id
from pp_switching.core.options import Options
from pp_switching.errors import InputError
from pp_switching.formulation.big_m import BigM, derive_big_m, unbounded_branches
from pp_switching.formulation.equations import define_outage
from pp_switching.formulation.milp import switching_rows
from pp_switching.formulation.node_breaker import NodeBreaker
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Program, Rows, add_matrix
from pp_switching.formulation.rules import Decisions
from pp_switching.network.connectivity import Connectivity

if TYPE_CHECKING:
    import linopy

_MOST_FLOWS = 300_000  # after all outages


@dataclass
class Generated:
    """The names of what was added."""

    rows: list[str] = field(default_factory=list)
    variables: list[str] = field(default_factory=list)


def complete_model(
    model: "linopy.Model", problem: Problem, column_labels: Ints, options: Options
) -> Generated:
    """Adds the big-M rows, the budget, the charges and connectivity, and with `curative` the outages."""
    writer, first = _Writer(model, column_labels), problem
    if first.curative is not None:
        _add_program(
            writer, first.dispatch.program, _with_curative(first), "ots_curative", "ots_after_outages"
        )
    elif first.rules.reconfigures:
        problem = _define_splits_and_taps(writer, first)
    for name, rows in switching_rows(problem, _big_m(problem)).items():
        writer.add_rows(f"ots_{name}", rows)
    if options.changes_ratings and not problem.limits.priced:
        rated = np.isfinite(problem.limits.normal) & problem.grid.present
        most = problem.limits.normal[rated]
        writer.add_rows("ots_rating", Rows.of([(1.0, problem.dispatch.flow[rated])], -most, most))
    if STATUS in model.variables:
        status = model.variables[STATUS]
        bounds = np.array([~first.rules.may_open, first.rules.may_close], dtype=float)
        lower, upper = bounds[..., first.rules.decisions.status[0] >= 0].reshape(2, *status.shape)
        status.update(lower=status.lower.copy(data=lower), upper=status.upper.copy(data=upper))
    if (problem.rules.decisions.status >= 0).any():
        _define_charge(writer, problem.rules.decisions)
        _define_connectivity(writer, problem)
        if not options.new_bridges or first.curative is not None:
            _define_no_new_bridges(writer, problem)
    return writer.generated


class _Writer:
    """New columns continue the problem's."""

    def __init__(self, model: "linopy.Model", column_labels: Ints) -> None:
        self.model, self.labels, self.generated = model, column_labels, Generated()

    def add_columns(self, name: str, lower: np.ndarray, upper: np.ndarray, integer: bool = False) -> Ints:
        index = [pd.RangeIndex(len(lower), name=f"{name}_column")]
        added = self.model.add_variables(
            xr.DataArray(lower, index), xr.DataArray(upper, index), name=name, integer=integer
        )
        self.generated.variables.append(name)
        self.labels = np.append(self.labels, added.labels.to_numpy())
        return np.arange(len(self.labels) - len(lower), len(self.labels))

    def add_rows(self, name: str, rows: Rows) -> None:
        self.add_matrix(name, rows.matrix(len(self.labels)), rows.lower, rows.upper)

    def add_matrix(self, name: str, matrix: sparse.csr_array, lower: np.ndarray, upper: np.ndarray) -> None:
        self.generated.rows += add_matrix(self.model, name, matrix, self.labels, lower, upper)


def _define_splits_and_taps(writer: _Writer, first: Problem) -> Problem:
    """Adds what the node-breaker problem has beyond the first, and returns it.

    A station's own balance stays in the model, as the sum of those of all its nodes.
    """
    model = NodeBreaker(first)
    if model.loose:
        raise InputError(
            f"The linopy model cannot hold {model.loose} exactly. Leave that out of splittable or shiftable, "
            "or use run_ots."
        )
    names = "ots_reconfigured", "ots_within_stations", "ots_stations"
    _add_program(writer, first.dispatch.program, model.problem.dispatch.program, *names)
    return model.problem


def _add_program(
    writer: _Writer, before: Program, program: Program, whole: str, continuous: str, rows: str = "ots_outages"
) -> None:
    """The columns and rows that the program has beyond those `before`, under these names."""
    added = np.arange(before.column_count, program.column_count)
    labels = np.append(writer.labels, added)
    for name, integer in ((whole, True), (continuous, False)):
        if len(alike := added[program.integer[added] == integer]):
            columns = writer.add_columns(name, program.lower[alike], program.upper[alike], integer)
            labels[alike] = writer.labels[columns]
    writer.labels, new = labels, slice(before.row_count, None)
    writer.add_matrix(rows, program.matrix[new], program.row_lower[new], program.row_upper[new])


def _with_curative(problem: Problem) -> Program:
    """Two states for each contingency: with the statuses z and the temporary ratings, and with statuses y of
    its own and the curative ratings, where ``sum of |y - z| <= curative``.

    A part that y cuts off is balanced, so one opening fewer gives the same flows. That needs no rows.
    """
    curative, contingencies, rules = problem.curative, problem.contingencies, problem.rules
    assert curative is not None and contingencies is not None
    options, status = curative.options, rules.decisions.status[0]
    refused = {name: getattr(options, name) is not None for name in ("splittable", "shiftable", "permitted")}
    refused["new_bridges=False"] = not options.new_bridges
    refused["branches without breakers of their own"] = not curative.yard.opens_alone.all()
    refused["closings that supply what an outage cuts off"] = bool(contingencies.resupplied.nnz)
    refused["so many contingencies and branches"] = (
        len(contingencies) * problem.dispatch.flow.size > _MOST_FLOWS
    )
    for what in filter(refused.get, refused):
        raise InputError(f"The linopy model cannot hold curative actions together with {what}. Use run_ots.")
    before = replace(problem, limits=curative.relaxed(problem.limits))
    free = (status >= 0) & problem.connectivity.graph.meshed
    budget = None if rules.budget is None else rules.budget + options.curative
    later = replace(rules, may_open=rules.may_open | free, may_close=rules.may_close | free, budget=budget)
    big_m = _big_m(replace(before, rules=later), after_outage=True)
    program, count = problem.dispatch.program, int(free.sum())
    for number in range(len(contingencies)):
        y, changed = program.column_count + np.arange(2 * count).reshape(2, count)
        program = program.with_columns(2 * count, 0.0, 1.0)
        program.integer[y] = True
        program = program.with_rows(
            *(Rows.of([(1.0, changed), (sign, y), (-sign, status[free])], lower=0.0) for sign in (1.0, -1.0)),
            Rows(changed[None], np.ones((1, count)), np.zeros(1), np.array([float(options.curative)])),
        )
        columns = status.copy()
        columns[free] = y
        after = replace(
            problem, rules=replace(later, decisions=replace(rules.decisions, status=columns[None]))
        )
        for snapshot, state in itertools.product(range(len(problem.grid.weights)), (before, after)):
            program = define_outage(program, state, big_m, snapshot, number)
    return program


def _big_m(problem: Problem, after_outage: bool = False) -> BigM:
    big_m = derive_big_m(problem, after_outage=after_outage)
    for branch in unbounded_branches(problem, big_m):
        raise InputError(
            f"No valid big-M exists for {element_id(problem.grid.branches[branch])}: the flows round it have "
            "no limit. Rate the unrated branches, or set angle_limit or angle_diff_limit."
        )
    return big_m


def _define_charge(writer: _Writer, decisions: Decisions) -> None:
    """``ots_charge = charges for switching``, as a term of the objective."""
    constant, coefficients = decisions.charges
    if not coefficients.any():
        return
    charge = writer.add_columns("ots_charge", np.zeros(1), np.full(1, np.inf))
    columns, target = np.append(charge, decisions.columns), np.array([constant])
    writer.add_rows(
        "ots_charge_sum", Rows(columns[None], np.append(1.0, -coefficients)[None], target, target)
    )
    model = writer.model
    model.add_objective(model.objective.expression + model.variables["ots_charge"].sum(), overwrite=True)


def _define_connectivity(writer: _Writer, problem: Problem) -> None:
    """The first node of each island sends one token to every other, along closed branches only."""
    grid, connectivity = problem.grid, problem.connectivity
    balances, status, most = [], [], []
    for group, period, _ in connectivity.configurations:
        island, branches = connectivity.islands[period], np.flatnonzero(connectivity.built[period])
        balances.append(_tokens_received(connectivity, period))
        status.append(problem.rules.decisions.status[group, branches])
        most.append(np.bincount(island)[island[grid.from_node[branches]]] - 1.0)
    switch, size = np.concatenate(status), np.concatenate(most)
    tokens = writer.add_columns("ots_tokens", -size, size)
    _define_received(writer, "ots_connected", tokens, sparse.block_diag(balances), 1.0)
    free = switch >= 0
    for name, sign in (("lower", -1.0), ("upper", 1.0)):
        writer.add_rows(
            f"ots_tokens_{name}", Rows.of([(sign, tokens[free]), (-size[free], switch[free])], upper=0.0)
        )


def _define_no_new_bridges(writer: _Writer, problem: Problem) -> None:
    """No protected branch is a bridge exactly if those can be given one direction each so that tokens still
    reach every node from the first of its island, and come back (Robbins' theorem).
    """
    grid, connectivity = problem.grid, problem.connectivity
    for number, (group, period, _) in enumerate(connectivity.configurations):
        branches, name = np.flatnonzero(connectivity.built[period]), f"ots_one_way_{number}"
        received = _tokens_received(connectivity, period)
        size, status = float(grid.node_count), problem.rules.decisions.status[group, branches]
        one_way, fixed = connectivity.protected[branches], size * (status < 0)
        forward = writer.add_columns(name, np.zeros(len(branches)), np.ones(len(branches)), integer=True)
        for way, sign in (("out", 1.0), ("back", -1.0)):
            tokens = writer.add_columns(f"{name}_{way}", *np.outer([-size, size], np.ones(len(branches))))
            _define_received(writer, f"{name}_{way}_balance", tokens, received, sign)
            along = Rows.of(
                [(1.0, tokens), (-size, np.where(one_way, forward, status))], upper=fixed * ~one_way
            )
            against = Rows.of([(-1.0, tokens), (size * one_way, forward), (-size, status)], upper=fixed)
            writer.add_rows(f"{name}_{way}_along", along)
            writer.add_rows(f"{name}_{way}_against", against)
        writer.add_rows(f"{name}_closed", Rows.of([(1.0, forward), (-1.0, status)], upper=fixed / size))


def _tokens_received(connectivity: Connectivity, period: int) -> sparse.sparray:
    """By each node but the first of its island, for a token along each branch that is built."""
    island = connectivity.islands[period]
    receivers = np.setdiff1d(np.arange(len(island)), np.unique(island, return_index=True)[1])
    return -connectivity.graph.incidence[np.flatnonzero(connectivity.built[period])][:, receivers].T


def _define_received(writer: _Writer, name: str, tokens: Ints, matrix: sparse.sparray, count: float) -> None:
    """``matrix @ tokens = count``, where the tokens are the last columns."""
    whole = sparse.hstack([sparse.csr_array((matrix.shape[0], tokens[0])), matrix])
    writer.add_matrix(name, sparse.csr_array(whole), *np.full((2, matrix.shape[0]), count))
