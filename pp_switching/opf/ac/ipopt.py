"""An `Nlp` on Ipopt, through casadi, with exact sparse derivatives. A `Pool` has one for each core.

casadi differentiates each kind of term once. The Jacobian and the Hessian are then constant sparse matrices
times those small derivatives, so a solver is set up in a fraction of the time of one solve.
"""

import contextlib
import math
import operator
import queue
import threading
import time
from collections.abc import Callable, Iterable
from concurrent import futures
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Literal, Protocol, TypeVar

import numpy as np
from scipy import sparse

from pp_switching.core.grid import Floats, Ints
from pp_switching.core.options import Options
from pp_switching.errors import InputError
from pp_switching.formulation.nlp import Nlp, Point, Terms
from pp_switching.runtime.parallel import Worker
from pp_switching.runtime.threads import in_thread

_KEPT_SOLVERS = 4
_COMMON = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or a file ipopt.opt in the working folder would count
    "tol": 1e-8,
    "constr_viol_tol": 1e-7,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_compl_inf_tol": 1e-6,
    "acceptable_iter": 4,
    "bound_relax_factor": 1e-10,
    "honor_original_bounds": "yes",
    "max_iter": 300,
    "mumps_permuting_scaling": 0,
    "mumps_mem_percent": 100,
}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_strategy": "adaptive",
    "warm_start_bound_push": 1e-3,
    "warm_start_slack_bound_push": 1e-3,
    "warm_start_mult_bound_push": 1e-3,
}
_WARM_ITERATIONS, _ROWS_PER_ITERATION = 60, 60  # a larger program gets more
# After a first fall, the Lagrangian rises towards the optimum, or without end where there is none.
_HOPELESS = 3  # iterations in a row at which it rises above the cutoff
Job = TypeVar("Job")
Done = TypeVar("Done")
_WORTH_A_WORKER = 1.0  # seconds of solving alone, about what a worker needs to start


@dataclass(frozen=True, eq=False)
class Outcome:
    """Only "solved" has a `point`. "failed" proves nothing: Ipopt looks only near its way."""

    status: Literal["solved", "failed", "dearer", "stopped"]
    iterations: int = 0
    point: Point | None = None


def casadi() -> Any:
    try:
        import casadi
    except ImportError as error:
        raise InputError(
            'power_flow="ac" needs the solver Ipopt, which is not installed. '
            'Install it with: pip install "pp_switching[ac]"'
        ) from error
    return casadi


def check_installed(options: Options) -> None:
    if options.power_flow.is_ac and not options.objective.fixed_dispatch:
        casadi()


@cache
def _functions() -> list[tuple[Any, Any, Any]]:
    """For ends and for limits: the value, the Jacobian, and the Hessian of the weighted outputs."""
    ca = casadi()
    inputs, parameters = ca.SX.sym("u", 3), ca.SX.sym("k", 5)
    (v, w, d), (g_own, b_own, g_far, b_far, shift) = ca.vertsplit(inputs), ca.vertsplit(parameters)
    cos, sin = v * w * ca.cos(d - shift), v * w * ca.sin(d - shift)
    power = ca.vertcat(g_own * v**2 + g_far * cos + b_far * sin, -b_own * v**2 + g_far * sin - b_far * cos)
    kinds = [(inputs, parameters, power)]
    inputs, parameters = ca.SX.sym("u", 4), ca.SX.sym("k", 4)
    (p, q, v, overload), (weight, rating, by_current, by_power) = map(ca.vertsplit, (inputs, parameters))
    allowed = (rating + overload) ** 2 * (by_current * v**2 + by_power)
    kinds.append((inputs, parameters, weight * (p**2 + q**2 - allowed)))
    functions = []
    for inputs, parameters, value in kinds:
        weights = ca.SX.sym("w", value.numel())
        jacobian, hessian = ca.jacobian(value, inputs).T, ca.hessian(ca.dot(weights, value), inputs)[0]
        functions.append(
            (
                ca.Function("value", [inputs, parameters], [value]),
                ca.Function("jacobian", [inputs, parameters], [ca.vec(ca.densify(jacobian))]),
                ca.Function("hessian", [inputs, parameters, weights], [ca.vec(ca.densify(hessian))]),
            )
        )
    return functions


def _constant(matrix: sparse.sparray) -> Any:
    ca, matrix = casadi(), sparse.csc_array(matrix)
    matrix.sum_duplicates()
    return ca.DM(ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist()), matrix.data)


def _outer(left: sparse.csr_array, right: sparse.csr_array, count: int) -> tuple[Ints, Ints, Ints, Floats]:
    """The entries of ``left' D right``, where D has `count` dense blocks: row, column, entry of D, factor."""
    high, wide = left.shape[0] // count, right.shape[0] // count
    entry = np.arange(count * high * wide)
    one, other = entry // wide, entry // (high * wide) * wide + entry % wide
    lengths = np.diff(right.indptr)[other]
    pairs = np.diff(left.indptr)[one] * lengths
    entry = np.repeat(entry, pairs)
    first, second = np.divmod(np.arange(len(entry)) - (np.cumsum(pairs) - pairs)[entry], lengths[entry])
    first, second = first + left.indptr[one[entry]], second + right.indptr[other[entry]]
    return left.indices[first], right.indices[second], entry, left.data[first] * right.data[second]


def _assembled(shape: tuple[int, int], parts: list[tuple[Ints, Ints, Ints, Floats, Any]]) -> Any:
    """The sparse matrix in which each part adds ``factor * its vector[entry]`` at a row and a column."""
    ca = casadi()
    keys = [columns.astype(np.int64) * shape[0] + rows for rows, columns, *_ in parts]
    known, places = np.unique(np.concatenate(keys), return_inverse=True)
    values = ca.MX.zeros(len(known))
    for place, (_, _, entry, factor, vector) in zip(
        np.split(places, np.cumsum([len(part) for part in keys])[:-1]), parts, strict=True
    ):
        values += _constant(sparse.coo_array((factor, (place, entry)), (len(known), vector.numel()))) @ vector
    columns, rows = np.divmod(known, max(shape[0], 1))
    starts = np.searchsorted(columns, np.arange(shape[1] + 1))
    return ca.MX(ca.Sparsity(*shape, starts.tolist(), rows.tolist()), ca.densify(values))


def _solver(nlp: Nlp, warm: bool, callback: Any) -> Any:
    ca, (height, width), linear = casadi(), nlp.linear.shape, nlp.linear.tocoo()
    kinds: list[Terms] = [nlp.ends, nlp.limits]
    sizes = np.cumsum([0, width, width, *(terms.parameters.size for terms in kinds)]).tolist()
    x, data = ca.MX.sym("x", width), ca.MX.sym("p", sizes[-1])
    scale, multipliers = ca.MX.sym("s"), ca.MX.sym("y", height)
    cost, square, *parameters = ca.vertsplit(data, sizes)
    objective, rows, diagonal = ca.dot(cost + square * x, x), _constant(linear) @ x, np.arange(width)
    jacobian = [(linear.row, linear.col, 0 * linear.row, linear.data, ca.MX.ones(1))]
    hessian = [(diagonal, diagonal, diagonal, np.full(width, 2.0), scale * square)]
    for terms, given, functions in zip(kinds, parameters, _functions(), strict=True):
        if count := len(terms.parameters):
            value, first, second = (function.map(count) for function in functions)
            inputs, outputs = ca.reshape(_constant(terms.inputs) @ x, -1, count), _constant(terms.outputs)
            given, weights = ca.reshape(given, -1, count), ca.reshape(outputs @ multipliers, -1, count)
            rows += outputs.T @ ca.vec(value(inputs, given))
            jacobian.append((*_outer(terms.outputs, terms.inputs, count), ca.vec(first(inputs, given))))
            row, column, entry, factor = _outer(terms.inputs, terms.inputs, count)
            upper, curvature = row <= column, ca.vec(second(inputs, given, weights))
            hessian.append((row[upper], column[upper], entry[upper], factor[upper], curvature))
    rows = ca.densify(rows)
    options = {
        "grad_f": ca.Function("grad_f", [x, data], [objective, cost + 2 * square * x]),
        "jac_g": ca.Function("jac_g", [x, data], [rows, _assembled((height, width), jacobian)]),
        "hess_lag": ca.Function(
            "hess_l", [x, data, scale, multipliers], [_assembled((width, width), hessian)]
        ),
        "iteration_callback": callback,
        "ipopt": _COMMON
        | (_WARM | {"max_iter": _WARM_ITERATIONS + height // _ROWS_PER_ITERATION} if warm else {}),
        **dict.fromkeys(("print_time", "calc_lam_p", "show_eval_warnings", "inputs_check"), False),
        "no_nlp_grad": True,
    }
    return ca.nlpsol("opf", "ipopt", {"x": x, "p": data, "f": objective, "g": rows}, options)


@cache
def _watcher() -> type:
    ca = casadi()

    class Watcher(ca.Callback):  # type: ignore[name-defined]
        """Called after each iteration with x, the objective, the rows and the multipliers of both."""

        def __init__(self, height: int, width: int) -> None:
            super().__init__()
            self._sizes = width, 1, height, width, height, 0
            self.stops: Callable[..., bool] | None = None
            self.construct("watcher", {})

        def get_n_in(self) -> int:
            return len(self._sizes)

        def get_sparsity_in(self, position: int) -> Any:
            size = self._sizes[position]
            return ca.Sparsity.dense(size, min(size, 1))

        def has_eval_buffer(self) -> bool:
            return True

        def eval_buffer(self, arguments: list[Any], results: list[Any]) -> int:
            arrays = (np.zeros(0) if raw is None else np.frombuffer(raw) for raw in arguments[:5])
            np.frombuffer(results[0])[0] = self.stops is not None and self.stops(*arrays)
            return 0

    return Watcher


def _slack(values: Floats, multipliers: Floats, lower: Floats, upper: Floats) -> float:
    bound = np.where(multipliers > 0, upper, lower)
    return float(multipliers @ np.where(np.isfinite(bound), values - bound, 0.0))


class Ipopt:
    """Keeps its latest solvers. Not for sharing between threads."""

    def __init__(self) -> None:
        self._solvers: dict[tuple[bytes, bool], tuple[Any, Any]] = {}

    def solve(self, nlp: Nlp, start: Point, cutoff: float, stopped: Callable[[], bool]) -> Outcome:
        """A warm start gives up where the objective is not going to end below `cutoff`."""
        warm = start.multipliers is not None
        if (kept := self._solvers.pop((nlp.structure, warm), None)) is None:
            watcher = _watcher()(*nlp.linear.shape)
            kept = _solver(nlp, warm, watcher), watcher
            if len(self._solvers) >= _KEPT_SOLVERS:
                del self._solvers[next(iter(self._solvers))]
        solver, watcher = self._solvers[nlp.structure, warm] = kept
        trail: list[float] = []

        def is_hopeless() -> bool:
            latest = [cutoff, *trail[1:][-_HOPELESS:]]
            return len(latest) > _HOPELESS and all(map(operator.lt, latest, latest[1:]))

        def stops(x: Floats, objective: Floats, rows: Floats, on_x: Floats, on_rows: Floats) -> bool:
            slack = _slack(x, on_x, nlp.lower, nlp.upper) + _slack(
                rows, on_rows, nlp.row_lower, nlp.row_upper
            )
            trail.append(objective[0] + slack if warm else -math.inf)
            return stopped() or is_hopeless()

        if stopped():
            return Outcome("stopped")
        watcher.stops = stops
        data = [nlp.cost, nlp.square, nlp.ends.parameters.ravel(), nlp.limits.parameters.ravel()]
        duals = {"lam_x0": start.multipliers, "lam_g0": start.row_multipliers} if warm else {}
        bounds = {"lbx": nlp.lower, "ubx": nlp.upper, "lbg": nlp.row_lower, "ubg": nlp.row_upper}
        found = solver(x0=start.x, p=np.concatenate(data), **bounds, **duals)
        watcher.stops = None
        if solver.stats()["success"]:
            point = Point(*(found[name].full().ravel() for name in ("x", "lam_x", "lam_g")))
            return Outcome("solved", len(trail), point)
        return Outcome("stopped" if stopped() else "dearer" if is_hopeless() else "failed", len(trail))


class Solver(Protocol):
    def solve(self, nlp: Nlp, start: Point, cutoff: float, stopped: Callable[[], bool]) -> Outcome: ...


_worker_ipopt = cache(Ipopt)  # only ever made in a worker


def _solve(nlp: Nlp, start: Point, cutoff: float) -> Outcome:
    return _worker_ipopt().solve(nlp, start, cutoff, lambda: False)


class IpoptWorker(Worker):
    """Should it fail, its jobs are solved in this process."""

    def __init__(self, prepare: Callable[[], object] = casadi) -> None:
        super().__init__(prepare)
        self._stand_in = Ipopt()

    def solve(self, nlp: Nlp, start: Point, cutoff: float, stopped: Callable[[], bool]) -> Outcome:
        if (outcome := self.call(partial(_solve, nlp, start, cutoff), stopped)) is not None:
            return outcome
        return Outcome("stopped") if stopped() else self._stand_in.solve(nlp, start, cutoff, stopped)


class Pool:
    """One solver in this process, and workers once there has been enough to do. Close it.

    Ipopt and the power flows each take a lock for the whole process, so threads would not do.
    """

    def __init__(self, threads: int, prepare: Callable[[], object] = casadi) -> None:
        self.here, self.threads, self._prepare = Ipopt(), threads, prepare
        self._workers: list[IpoptWorker] = []
        self._to_start, self._busy = threads - 1, 0.0

    def map(self, job: Callable[[Solver, Job], Done], items: Iterable[Job]) -> list[Done]:
        waiting: queue.SimpleQueue[tuple[int, Job]] = queue.SimpleQueue()
        done: dict[int, Done] = {}
        for item in enumerate(items):
            waiting.put(item)
        failed, started = threading.Event(), time.monotonic()

        def work(solver: Solver) -> None:
            with contextlib.suppress(queue.Empty):
                while not failed.is_set():
                    position, item = waiting.get_nowait()
                    done[position] = job(solver, item)

        ready = [worker for worker in self._workers if worker.is_ready]
        others = [in_thread(work, worker) for worker in ready[: max(waiting.qsize() - 1, 0)]]
        try:
            work(self.here)
        finally:
            failed.set()
            futures.wait(others)
        for other in others:
            other.result()
        self._busy += time.monotonic() - started
        while self._to_start and self._busy > _WORTH_A_WORKER:
            self._to_start -= 1
            self._workers.append(IpoptWorker(self._prepare))
        return [done[position] for position in range(len(done))]

    def close(self) -> None:
        while self._workers:
            self._workers.pop().close()
