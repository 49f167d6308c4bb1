"""The compiled parts of the proof by covers, against their formulas and SciPy's LP solver."""

import numba
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from pp_switching.proof.certificates import Bounds, certify, margin_of
from pp_switching.proof.cover_kernels import eliminate

BRANCHES, COLUMNS, ROWS = 5, 11, 9
seeds = st.integers(0, 10_000)


@numba.njit
def certified(table, columns, bounds, basis, rounds):
    prices, reduced = np.empty(ROWS), np.empty(COLUMNS)
    certify(table, columns, bounds, basis, np.ones(BRANCHES), rounds, prices)
    return prices, margin_of(table, columns, bounds, prices, reduced), reduced


def least_cost(table, lower, upper):
    rows, (low, high) = table[:, :-1].T, (lower[COLUMNS:-1], upper[COLUMNS:-1])
    within = np.column_stack([lower, upper])[:COLUMNS]
    solved = linprog(table[:, -1], np.vstack([rows, -rows]), np.append(high, -low), bounds=within)
    return solved.fun if solved.status == 0 else np.inf


@settings(derandomize=True, deadline=None, max_examples=150)
@given(seeds, st.sampled_from([0, 1, 3]))
def test_a_certificate_is_found_exactly_if_the_lp_cannot_beat_the_cost(seed, rounds):
    random = np.random.default_rng(seed)
    table, middle = random.normal(size=(COLUMNS, ROWS)), random.normal(size=COLUMNS + ROWS)
    lower, upper = middle - 2 * random.random(len(middle)), middle + 2 * random.random(len(middle))
    lower[COLUMNS:], upper[COLUMNS:] = lower[COLUMNS:] - 2, upper[COLUMNS:] + 2
    lower[:BRANCHES] = upper[:BRANCHES] = 0.0
    lower[-1], upper[-1] = -1e9, random.normal(-2.0, 3.0)
    columns, basis = np.arange(0 if rounds else BRANCHES, COLUMNS), random.integers(0, 2, len(middle)) * 1.0
    basis[-1] = 0.0  # the cost is no limit that could bind
    prices, margin, reduced = certified(
        table, columns, Bounds(lower, upper, np.ones(BRANCHES)), basis, rounds
    )

    cost = least_cost(table, lower, upper)
    assert (margin > 0) == (cost > upper[-1])
    if margin > 0:
        terms = np.append(table @ prices, -prices)
        assert np.isclose(margin, np.minimum(terms * lower, terms * upper).sum(), atol=2e-6)
    if margin > 0 and rounds:
        free = np.flatnonzero(reduced[:BRANCHES] == 0)
        lower[free], upper[free] = -1e3, 1e3
        assert least_cost(table, lower, upper) > upper[-1]
    elif margin > 0 and cost < np.inf:
        assert np.isclose(margin, cost - upper[-1])


@settings(derandomize=True, deadline=None, max_examples=10)
@given(seeds, st.integers(0, BRANCHES - 1))
def test_an_opening_is_one_step_of_elimination(seed, branch):
    table, after = np.random.default_rng(seed).normal(size=(2, COLUMNS, ROWS))
    eliminate(table, np.arange(COLUMNS), branch, after)
    plain = table - np.outer(table[:, branch], table[branch]) / table[branch, branch]
    np.testing.assert_allclose(after, plain, atol=1e-9)
