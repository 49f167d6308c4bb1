"""One call of a MILP solver."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import highspy
import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.options import Options
from pp_switching.errors import InputError
from pp_switching.formulation.program import Program, add_matrix, expression
from pp_switching.opf.lp import (
    WITHOUT_HEURISTICS,
    Status,
    UnboundedError,
    cost_scale,
    pass_program,
    quiet_highs,
)
from pp_switching.runtime.threads import in_thread

# Each solver's names for the time limit and the relative gap, and what keeps it from printing.
_DIALECTS: dict[str, tuple[str, str, dict[str, int]]] = {
    "cbc": ("sec", "ratio", {}),
    "copt": ("TimeLimit", "RelGap", {"Logging": 0}),
    "cplex": ("timelimit", "mip.tolerances.mipgap", {}),
    "glpk": ("tmlim", "mipgap", {}),
    "gurobi": ("TimeLimit", "MIPGap", {"OutputFlag": 0}),
    "mindopt": ("MaxTime", "MIP/GapRel", {}),
    "mosek": ("MSK_DPAR_OPTIMIZER_MAX_TIME", "MSK_DPAR_MIO_TOL_REL_GAP", {}),
    "scip": ("limits/time", "limits/gap", {"display/verblevel": 0}),
    "xpress": ("timelimit", "miprelstop", {"outputlog": 0}),
}
_MAY_LOOSEN_THE_GAP = re.compile("gap|ratio|stop|allow", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Request:
    program: Program
    gap: float
    cutoff: float = math.inf  # only cheaper solutions are of interest
    start: tuple[Ints, Floats] | None = None
    threads: int = 1
    enough: Callable[[float], bool] = lambda bound: False
    """Told each new bound; true stops the solver."""
    target: float = -math.inf  # HiGHS has finished once it has a solution as cheap
    only_bound: bool = False  # so that heuristics, which look for solutions, are not worth their time


@dataclass(eq=False)
class Answer:
    bound: float = -math.inf  # inf: nothing is feasible
    finished: bool = False
    solutions: list[Floats] = field(default_factory=list)  # the best last
    nodes: int = 0
    iterations: int = 0


def check_solver(options: Options) -> None:
    """Refuses what would otherwise fail late, or be ignored."""
    if options.solver_name == "highs":
        highs = quiet_highs()
        for name, value in (options.solver_options or {}).items():
            if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise InputError(
                    f"HiGHS does not take {name}={value!r} in solver_options. Check the name and type."
                )
        return
    import linopy

    if options.solver_name not in linopy.available_solvers:
        raise InputError(
            f"The solver {options.solver_name!r} is not installed. "
            f"Choose from {', '.join(linopy.available_solvers)}."
        )


def solve_milp(request: Request, options: Options, clock: Clock) -> Answer:
    solver = _with_highs if options.solver_name == "highs" else _with_linopy
    answer = in_thread(solver, request, options, clock).result()
    answer.bound = min(answer.bound, request.cutoff)
    clock.count(max(answer.nodes, 1))
    return answer


def _with_highs(request: Request, options: Options, clock: Clock) -> Answer:
    scale = cost_scale(request.program)
    settings: dict[str, Any] = {
        "mip_rel_gap": request.gap,
        "mip_abs_gap": 1e-7,
        "objective_bound": request.cutoff * scale,
        "objective_target": request.target * scale,
        "random_seed": options.seed % 2**31,
        "threads": request.threads,
        "mip_max_nodes": int(min(clock.work_left, 2**31 - 1)),
        "mip_improving_solution_save": True,
        "time_limit": clock.seconds_left,
    }
    if request.start or request.only_bound:
        settings |= WITHOUT_HEURISTICS
    highs = quiet_highs(**settings | dict(options.solver_options or {}))
    pass_program(highs, request.program, scale)
    if request.start is not None:
        columns, values = request.start
        highs.setSolution(len(columns), columns.astype(np.int32), values)

    def watch(event: Any) -> None:
        bound = min(event.data_out.mip_dual_bound / scale, request.cutoff)
        if request.enough(bound) or clock.seconds_left <= 0:
            event.interrupt()

    highs.cbMipInterrupt.subscribe(watch)
    highs.run()
    status, info = highs.getModelStatus(), highs.getInfo()
    if status == Status.kUnbounded:
        raise UnboundedError
    answer = Answer(nodes=max(info.mip_node_count, 0), iterations=max(info.simplex_iteration_count, 0))
    if status in (Status.kInfeasible, Status.kObjectiveBound):
        answer.bound, answer.finished = math.inf, True
        return answer
    answer.finished = status in (Status.kOptimal, Status.kObjectiveTarget)
    if not request.program.integer.any():
        answer.bound = info.objective_function_value / scale if status == Status.kOptimal else -math.inf
    elif answer.finished or status in (Status.kTimeLimit, Status.kInterrupt, Status.kSolutionLimit):
        answer.bound = info.mip_dual_bound / scale
    if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
        answer.solutions = [np.array(saved.col_value) for saved in highs.getSavedMipSolutions()[-4:-1]]
        answer.solutions.append(np.array(highs.getSolution().col_value))
    return answer


def _with_linopy(request: Request, options: Options, clock: Clock) -> Answer:
    """Any other solver. It gets no start, and gives a bound only where it reports one or met our gap."""
    import linopy

    program, model = request.program, linopy.Model()
    labels = np.zeros(program.column_count, dtype=int)
    for name, columns in (("continuous", ~program.integer), ("whole", program.integer)):
        if columns.any():
            index = [pd.RangeIndex(int(columns.sum()), name=f"{name}_column")]
            lower, upper = (xr.DataArray(bound[columns], index) for bound in (program.lower, program.upper))
            labels[columns] = model.add_variables(
                lower, upper, name=name, integer=name == "whole"
            ).labels.to_numpy()
    add_matrix(model, "row", program.matrix, labels, program.row_lower, program.row_upper)
    # A variable carries the constant, so that the solver's relative gap is the problem's.
    constant, scale = (
        model.add_variables(program.offset, program.offset, name="constant"),
        cost_scale(program),
    )
    model.add_objective(
        expression(model, labels[None], scale * program.cost[None], "row").sum() + scale * constant
    )
    settings: dict[str, Any] = {}
    if options.solver_name in _DIALECTS:
        seconds, gap, quiet = _DIALECTS[options.solver_name]
        settings = {gap: request.gap, **quiet}
        if math.isfinite(clock.seconds_left):
            settings[seconds] = max(1, math.floor(clock.seconds_left))
    _, condition = model.solve(
        options.solver_name, progress=False, **settings | dict(options.solver_options or {})
    )
    if condition == "infeasible":
        return Answer(math.inf, finished=True)
    answer, objective = Answer(finished=condition == "optimal"), model.objective.value
    if model.status != "ok" or condition == "unknown" or objective is None or not math.isfinite(objective):
        return answer
    answer.solutions = [np.nan_to_num(model.matrices.sol[labels])]
    reported = _reported_bound(model)
    if not program.integer.any():
        answer.bound = objective / scale if answer.finished else -math.inf
    elif reported is not None:
        answer.bound = float(reported) / scale
    elif (
        answer.finished
        and settings
        and not any(map(_MAY_LOOSEN_THE_GAP.search, options.solver_options or {}))
    ):
        answer.bound = (objective - request.gap * abs(objective)) / scale
    return answer


def _reported_bound(model: Any) -> float | None:
    if model.solver_name == "scip":
        return model.solver_model.getDualbound()
    return getattr(getattr(model.solver, "report", None), "dual_bound", None)
