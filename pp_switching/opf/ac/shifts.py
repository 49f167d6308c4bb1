"""The continuous phase shifts that leave the least overload at a fixed dispatch, by one LP after another.

    minimise price' overload + IDLE * sum |shift + step|    with    |flow + slopes step| <= rating + overload

The slopes are finite differences of the AC power flows. A step that gains nothing shortens the next.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pp_switching.core.grid import Floats, Ints
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.opf.ac.states import State

_ROUNDS = 15
_DIFFERENCE, _SETTLED = 1e-2, 1e-4  # degrees
_IDLE, _HARD = 1e-4, 100.0  # the prices of a degree and of a MVA beyond a hard rating, beside 1 for any other
_NEAR = 0.9  # of its rating, from which a loading is in the LP


def best_shifts(
    start: State,
    bounds: Floats,
    shifted: Callable[[Floats, bool], State | None],
    is_allowed: Callable[[State], bool],
) -> State:
    """The best state that is allowed, or else `start`. `bounds` are (2, K) degrees.

    `shifted` gives the state at other shifts: with all outages if asked, or else with none taken yet.
    """
    free, radius = np.flatnonzero(bounds[0] < bounds[1]), float(np.ptp(bounds, axis=0).max())
    at, best, limits = start, start if is_allowed(start) else None, _near(start)
    for _ in range(_ROUNDS):
        steps = _DIFFERENCE * (np.arange(len(at.shift)) == free[:, None])
        flow, *beside = (_flows(one, limits) for one in [at, *(shifted(at.shift + h, False) for h in steps)])
        room = np.clip(bounds - at.shift, -radius, radius)[:, free]
        step = _step(at, limits, flow, (np.transpose(beside) - flow[:, None]) / _DIFFERENCE, free, room)
        if (length := np.abs(step).max()) < _SETTLED:
            break
        if (trial := shifted(at.shift + step, True)) is None:
            radius = length / 2
            continue
        limits, allowed = np.unique(np.vstack([limits, _near(trial)]), axis=0), is_allowed(trial)
        if allowed and (best is None or _merit(trial) < _merit(best)):
            best = trial
        is_mendable = allowed or (trial.loadings.excess[trial.loadings.hard] > 0).any()
        at, radius = (trial, radius) if is_mendable and _merit(trial) < _merit(at) else (at, length / 2)
    return best or start


def _near(state: State) -> Ints:
    """Rows of a contingency and a branch."""
    loadings = state.loadings
    return np.column_stack(loadings[:2])[np.abs(loadings.flow) > _NEAR * loadings.rating]


def _merit(state: State) -> float:
    hard = np.maximum(state.loadings.excess[state.loadings.hard], 0.0)
    return float(state.overload.sum() + _HARD * hard.sum() + _IDLE * np.abs(state.shift).sum())


def _flows(state: State | None, limits: Ints) -> Floats:
    """NaN without convergence."""
    flows = np.full(len(limits), np.nan)
    for number in np.unique(limits[:, 0]).tolist():
        if state and (flow := state.scan.before if number == NO_OUTAGE else state.scan.after(number)):
            flows[limits[:, 0] == number] = flow.flow[limits[limits[:, 0] == number, 1]]
    return flows


def _step(state: State, limits: Ints, flow: Floats, slopes: Floats, free: Ints, room: Floats) -> Floats:
    """(K,) The columns are the steps, the sizes of the shifts, and the overloads, priced and hard."""
    known, count = np.isfinite(slopes).all(axis=1), len(state.shift)
    (contingency, branch), flow, slopes = limits[known].T, flow[known], slopes[known]
    at = np.full(len(branch), state.snapshot), branch, contingency
    rating, hard = state.problem.limits.rating(*at), state.problem.limits.is_hard(*at)
    overload, one = -sparse.eye_array(2 * count, format="csr")[branch + count * hard], np.eye(len(free))
    rows = [[sign * slopes, None, overload] for sign in (1, -1)] + [
        [sign * one, -one, None] for sign in (1, -1)
    ]
    solved = linprog(
        np.repeat([0.0, _IDLE, 1.0, _HARD], [len(free), len(free), count, count]),
        sparse.block_array(rows),
        np.concatenate([rating - flow, rating + flow, -state.shift[free], state.shift[free]]),
        bounds=[*room.T, *[(0, None)] * (len(free) + 2 * count)],
    )
    step = np.zeros(count)
    step[free] = solved.x[: len(free)] if solved.success else 0.0
    return step
