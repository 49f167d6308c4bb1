"""The dense simplex against scipy's linprog, and whole runs on it against enumeration."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scheduled
from checks import AWKWARD, HOST, assert_finds_optimum, close_to, first_case, gains_by_switching
from oracle import Opf, build, indices
from scipy import sparse
from scipy.optimize import linprog

import pp_switching as pps
from pp_switching.formulation.program import Program
from pp_switching.opf import dense_lp
from pp_switching.opf.dense_lp import DenseBasis, DenseLp
from pp_switching.opf.lp import DenseRows

COLUMNS = 14


def random_rows(random, count, inside, whole):
    """Small whole numbers make ties, and rows that are empty or equal. Some rows miss the point `inside`."""
    matrix = random.integers(-1, 2, (count, COLUMNS)) * 1.0 if whole else random.normal(size=(count, COLUMNS))
    if whole and count > 2:
        matrix[0], matrix[1] = 0.0, matrix[2]
    middle = matrix @ inside + 60 * (random.random(count) < 0.04)
    lower, upper = middle + [[-1], [1]] * random.choice([0.0, 1.0, 3.0, math.inf], (2, count))
    return DenseRows([(matrix, np.arange(COLUMNS))], lower, upper)


def random_program(random, whole):
    lower = random.integers(-5, 3, COLUMNS) * 1.0
    upper = lower + random.integers(0, 8, COLUMNS)
    inside = np.round(random.uniform(lower, upper), 0 if whole else 6)
    own, cost = (
        random_rows(random, 2, inside, whole),
        np.round(random.normal(0, 2, COLUMNS), 0 if whole else 6),
    )
    program = Program(
        cost=cost,
        square=np.zeros(COLUMNS),
        offset=7.0,
        lower=lower,
        upper=upper,
        integer=np.zeros(COLUMNS, dtype=bool),
        matrix=sparse.csr_array(own.parts[0][0]),
        row_lower=own.lower,
        row_upper=own.upper,
    )
    return program, inside


def stacked(program, blocks):
    """The matrix, the two sides and the penalty of all rows; a hard row's is infinite."""
    parts = [(program.matrix.toarray(), program.row_lower, program.row_upper, None)]
    parts += [(rows.parts[0][0], rows.lower, rows.upper, penalty) for rows, penalty in blocks]
    parts = [(*part[:3], np.full(len(part[0]), math.inf) if part[3] is None else part[3]) for part in parts]
    return [np.concatenate(own) for own in zip(*parts, strict=True)]


def reference(program, blocks):
    matrix, lower, upper, penalty = stacked(program, blocks)
    give, sides = -np.eye(len(matrix))[:, np.isfinite(penalty)], np.append(upper, -lower)
    answer = linprog(
        np.append(program.cost, penalty[np.isfinite(penalty)]),
        np.block([[matrix, give], [-matrix, give]])[np.isfinite(sides)],
        sides[np.isfinite(sides)],
        bounds=[*zip(program.lower, program.upper, strict=True), *[(0, None)] * give.shape[1]],
    )
    assert answer.status in (0, 2)
    return math.inf if answer.status else answer.fun + program.offset


def assert_solves(lp, blocks):
    """The values are feasible at linprog's cost, and the duals prove that cost."""
    program, vertex = lp.program, lp.solve()
    best = reference(program, blocks)
    assert (vertex is None) == math.isinf(best)
    if vertex is None:
        return best
    matrix, lower, upper, penalty = stacked(program, blocks)
    beyond, soft = (
        np.abs(matrix @ vertex.values - (matrix @ vertex.values).clip(lower, upper)),
        penalty < math.inf,
    )
    assert beyond[~soft].max() < 1e-6
    assert vertex.values == close_to(vertex.values.clip(program.lower, program.upper))
    assert vertex.objective + penalty[soft] @ beyond[soft] == close_to(best)
    duals = np.append(vertex.row_duals, vertex.added_duals)
    assert vertex.reduced_costs == close_to(program.cost - duals @ matrix)
    assert (np.abs(duals) <= penalty + 1e-7).all()
    by_rows = duals @ np.where(np.abs(duals) < 1e-9, 0.0, np.where(duals > 0, lower, upper))
    by_columns = vertex.reduced_costs @ np.where(vertex.reduced_costs > 0, program.lower, program.upper)
    assert by_rows + by_columns + program.offset == close_to(best)
    return best


@pytest.fixture
def fallbacks(monkeypatch):
    calls, by_highs = [], DenseLp._by_highs
    monkeypatch.setattr(DenseLp, "_by_highs", lambda *given: calls.append(1) or by_highs(*given))
    return calls


@pytest.mark.slow
@pytest.mark.parametrize("gives_up", [False, True], ids=["dense", "by HiGHS"])
@pytest.mark.parametrize("whole", [False, True], ids=["general", "degenerate"])
def test_added_hard_and_soft_rows_give_the_optimum_of_linprog(whole, gives_up, fallbacks, monkeypatch):
    if gives_up:
        monkeypatch.setattr(dense_lp, "_CONFIRMED", -1.0)
    costs = []
    for seed in range(30):
        random, blocks = np.random.default_rng(seed), []
        program, inside = random_program(random, whole)
        lp = DenseLp(program)
        lp.load()
        for is_soft in (False, True, False):
            rows = random_rows(random, 5, inside + is_soft * random.integers(-2, 3, COLUMNS), whole)
            blocks.append((rows, random.uniform(0.1, 2, 5) if is_soft else None))
            lp.add_soft_rows(*blocks[-1]) if is_soft else lp.add_rows(rows)
            costs.append(assert_solves(lp, blocks))
    assert 0 < np.isinf(costs).mean() < 0.6
    assert bool(fallbacks) == gives_up


@pytest.mark.slow
@pytest.mark.parametrize("whole", [False, True], ids=["general", "degenerate"])
def test_any_warm_basis_leads_to_the_optimum(whole, fallbacks):
    """That of other rows, that of some of the rows, and a random one, which is often singular."""
    for seed in range(25):
        random = np.random.default_rng(seed)
        program, inside = random_program(random, whole)
        lp, basis, variables = DenseLp(program), None, COLUMNS + 3 * 10
        for _ in range(2):
            lp.load(rows := random_rows(random, 8, inside, whole), basis)
            assert_solves(lp, [(rows, None)])
            basis = lp.basis()
        kept = random.permutation(8)[:6]
        fewer = DenseRows([(rows.parts[0][0][kept], np.arange(COLUMNS))], rows.lower[kept], rows.upper[kept])
        lp.load(fewer, lp.basis(kept))
        assert_solves(lp, [(fewer, None)])
        lp.load(rows, DenseBasis(random.permutation(variables)[:10], random.random(variables) < 0.5))
        assert_solves(lp, [(rows, None)])
    assert len(fallbacks) < 5


def test_a_cutoff_drops_only_what_is_dearer():
    dropped = 0
    for seed in range(30):
        random = np.random.default_rng(seed)
        program, inside = random_program(random, seed % 2)
        lp, rows = DenseLp(program), random_rows(random, 8, inside, seed % 2)
        if (best := reference(program, [(rows, None)])) < math.inf:
            lp.load(rows)
            dropped += lp.solve(cutoff=best - 3) is None
            lp.load(rows)
            assert lp.solve(cutoff=best + 1e-4).objective == close_to(best)
    assert dropped > 5


def test_a_row_whose_sides_cross_is_infeasible():
    program, inside = random_program(np.random.default_rng(0), False)
    lp, total = DenseLp(program), np.array([inside.sum()])
    for room, is_feasible in ((0.5, True), (-0.5, False)):
        lp.load(DenseRows([(np.ones((1, COLUMNS)), np.arange(COLUMNS))], total - room, total + room))
        assert (lp.solve() is not None) == is_feasible


@pytest.fixture
def always_dense(monkeypatch):
    calls, solve = [], DenseLp.solve
    monkeypatch.setattr(dense_lp, "FEWEST_COLUMNS", 0)
    monkeypatch.setattr(DenseLp, "solve", lambda *given: calls.append(1) or solve(*given))
    yield
    assert calls


@pytest.mark.slow
@pytest.mark.parametrize("features", [AWKWARD, ("tight", "piecewise", "islands")], ids=str)
def test_a_whole_run_finds_the_optimum_and_its_prices(features, always_dense):
    case = first_case(features, gains_by_switching)
    result = assert_finds_optimum(HOST, case, max_open=3)
    for bus, price in enumerate(result.data["lmp"].to_numpy()[0]):
        less, more = (
            Opf(case.with_more_demand(bus, mw)).cost(indices(result.opened)) for mw in (-0.01, 0.01)
        )
        assert (result.cost - less) / 0.01 - 1e-3 <= price <= (more - result.cost) / 0.01 + 1e-3


@pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")
def test_a_whole_run_meets_the_limits_after_contingencies(always_dense):
    lost = ((("branch", 0),), (("branch", 7),), (("unit", 1),), (("bus", 2),))
    question = scheduled.Question(scheduled.random_case(1, ("shift", "tie")), contingencies=lost, rating=2.5)
    result = pps.run_ots(scheduled.network(HOST, question), max_open=2, **question.options(HOST))
    assert result.cost == close_to(question.best(2))


@pytest.mark.slow
def test_a_whole_run_commits_units(always_dense):
    case = first_case((), gains_by_switching)
    net, unit = build("pypsa", case), case.generators[1]
    net.generators.loc["g1", ["committable", "p_min_pu", "stand_by_cost"]] = True, 0.5, 100.0
    net.generators.loc["g1", ["up_time_before", "down_time_before"]] = 0, 5
    running = replace(unit, minimum=0.5 * unit.blocks[0][0])
    off, on = (
        Opf(replace(case, generators=(*case.generators[::2], *own))).best(max_open=2)[0]
        for own in ([], [running])
    )

    def bounded(n, _):
        """The dense LP needs finite bounds, which PyPSA does not give to a committed unit."""
        n.model["Generator-p"].lower, n.model["Generator-p"].upper = 0.0, 1e3

    result = pps.run_ots(net, max_open=2, threads=1, extra_functionality=bounded)
    assert result.cost == close_to(min(off, on + 100.0))
