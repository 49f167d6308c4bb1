"""What a chunk carries from hour to hour, against hours that are read and solved on their own."""

import copy
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from adapters.pandapower import nets
from series.five_bus import assert_same, five_bus

import pp_switching as pps
from pp_switching import pipeline

pp = pytest.importorskip("pandapower")

SEARCH = {"max_open": 1, "method": "search", "work_limit": 5}
SWING = [1.0, 0.8, 1.1]


@nets.fresh
def zoo():
    """With a piecewise-linear cost, whose first segment ends at 12 MW."""
    net = nets.zoo()
    gen = pp.create_gen(net, 1, 4.0, min_p_mw=0.0, max_p_mw=30.0, controllable=True)
    pp.create_pwl_cost(net, gen, "gen", [[0, 12, 15.0], [12, 30, 42.0]])
    net.poly_cost[["redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"]] = 5.0, 2.0
    net.gen["slack_weight"] = 1.0
    return net


def scaled(net, name, factors=SWING):
    table, column = name.split(".")
    return {name: pd.DataFrame(np.outer(factors, net[table][column].fillna(1e3)), columns=net[table].index)}


def numbers_of(problem):
    program, dispatch = problem.dispatch.program, problem.dispatch
    parts = {
        "program": {name: value for name, value in vars(program).items() if name != "matrix"},
        "matrix": program.matrix.toarray(),
        "injections": dispatch.injections.toarray(),
        "places": (dispatch.port_fixed, dispatch.port_gain, dispatch.local_rows, dispatch.rule_rows),
        "grid": (problem.grid.susceptance, problem.grid.shift, problem.grid.branches),
        "limits": vars(problem.limits),
        "rules": (problem.rules.may_open, problem.rules.decisions.charges),
        "stations": [station.idle for station in problem.rules.stations],
        "others": [other.shares for other in getattr(problem.contingencies, "others", ())],
    }
    return copy.deepcopy(parts)


@pytest.fixture
def compare(monkeypatch):
    """Runs a series with updates and with full reads. Returns how many full reads the first took."""

    def run(net, profiles, updating, **options):
        reads, problems, read, driver = [], [], pipeline.read, pipeline.DcDriver
        with monkeypatch.context() as patch, warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", pps.SwitchingWarning)
            patch.setattr(pipeline, "read", lambda *given: reads.append(1) or read(*given))
            patch.setattr(
                pipeline, "DcDriver", lambda *given: problems.append(numbers_of(given[0])) or driver(*given)
            )
            if not updating:
                patch.setattr(pipeline, "_can_update", lambda _: False)
            series = pps.run_series(net, profiles, **{**SEARCH, "executor": 1, "chunk": 9, **options})
        messages = {str(one.message) for one in said if one.category is pps.SwitchingWarning}
        return series, problems, messages, len(reads)

    def both(net, profiles, **options):
        carried, fresh = (run(net, profiles, updating, **options) for updating in (True, False))
        assert_same(carried[0], fresh[0])
        np.testing.assert_equal(carried[1], fresh[1])
        assert carried[2] == fresh[2]
        assert fresh[3] == len(fresh[0].table) > len(fresh[0].failed)
        return carried[3]

    return both


UPDATED = [
    *("load.p_mw", "load.scaling", "load.max_p_mw", "sgen.p_mw", "sgen.max_p_mw", "storage.p_mw"),
    *("storage.min_p_mw", "gen.p_mw", "gen.max_p_mw", "ext_grid.max_p_mw", "dcline.max_p_mw", "ward.ps_mw"),
    *("xward.pz_mw", "shunt.p_mw", "motor.loading_percent", "line.max_i_ka", "trafo.max_loading_percent"),
    *("poly_cost.cp0_eur", "poly_cost.cp1_eur_per_mw", "poly_cost.cp2_eur_per_mw2"),
]


def test_elements_that_come_and_go_need_a_new_model(compare):
    flags = {
        "load.in_service": pd.DataFrame({1: [1, 0, 0, 0]}),
        "line.in_service": pd.DataFrame({8: [0, 0, 0, 1]}),
    }
    assert compare(zoo(), flags) == 3


def test_demands_limits_ratings_and_costs_need_no_new_model(compare):
    net = zoo()
    assert compare(net, {name: scaled(net, name)[name] for name in UPDATED}) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "label", "values", "reads"),
    [
        ("load.in_service", 0, [1, 0, 0], 2),
        ("load.controllable", 3, [1, 1, 0], 2),
        ("line.in_service", 8, [0, 0, 1], 2),
        ("line.x_ohm_per_km", 1, [10, 11], 2),
        ("line.max_loading_percent", 0, [100, 0], 2),  # no rating
        ("trafo.tap_pos", 6, [2, 1], 2),
        ("ext_grid.va_degree", 0, [12, 5], 2),
        ("dcline.p_mw", 0, [1, -1], 1),  # turns round, and has no losses
        ("dcline.loss_percent", 0, [0, 3], 2),
        ("dcline.loss_mw", 0, [0, 1], 1),
        ("shunt.p_mw", 0, [0.4, 0], 2),  # is no unit
        ("gen.max_p_mw", 2, [30, 10], 2),  # loses a segment
        ("gen.max_p_mw", 0, [200, np.inf, 0], 1),
        ("gen.min_p_mw", 0, [0, -np.inf], 1),  # with a warning
        ("sgen.min_p_mw", 1, [0, 50], 1),  # its square becomes a constant
        ("poly_cost.cp1_eur_per_mw", 0, [0, 1e-13, -3], 1),
        ("poly_cost.cp2_eur_per_mw2", 0, [0, 1e-13, 0.1], 1),
        ("load.p_mw", 0, [100, 9000, 90], 1),  # infeasible
    ],
)
def test_a_change_of_structure_is_read_in_full(compare, name, label, values, reads):
    assert compare(zoo(), {name: pd.DataFrame({label: values})}) == reads


@pytest.mark.parametrize(
    "options",
    [
        {"objective": "redispatch"},
        {"objective": "overload", "contingencies": "n-1-meshed"},
        {"overload_cost": 80.0, "contingencies": [("gen", 0), ("line", 1)], "emergency_rating": 1.2},
        {"switching_cost": 3.0, "weights": [1.0, 0.5, 2.0], "closable": [("line", 8)], "max_open": 2},
        {"topology": "per_snapshot", "switching_cost": 1.0, "initial_open": [("line", 0)]},
        {"angle_limit": 3.5, "reclose_angle_limit": 0.5, "new_bridges": False},
        {"method": "exact", "start": [("line", 0)], "keep_savings": 0.5},
        {"keep": ["lmp", "limit", "rent", "flowgate_price", "angle"]},
    ],
    ids=lambda options: "-".join(options),
)
def test_options_hold_in_an_updated_problem(compare, options):
    net, names = zoo(), ("load.p_mw", "gen.p_mw", "sgen.max_p_mw", "line.max_i_ka")
    assert compare(net, {name: scaled(net, name)[name] for name in names}, **options) == 1


@pytest.mark.parametrize("name", ["poly_cost.redispatch_up_eur_per_mw", "gen.slack_weight"])
def test_redispatch_prices_and_slack_weights_are_read_in_full(compare, name):
    net = zoo()
    assert compare(net, scaled(net, name, [1, 2]), objective="redispatch", contingencies=[("sgen", 0)]) == 2


def test_splits_and_taps_follow_the_loads(compare):
    from equipped import OPTIONS, equipped

    loads = pd.DataFrame({0: [20.0, 0.0, 30.0], 1: [110.0, 60.0, 100.0]})
    assert compare(equipped(), {"load.p_mw": loads}, **OPTIONS) == 1


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["cost", "overload"])
@pytest.mark.parametrize(
    "tables",
    [
        "ext_grid gen sgen load storage",
        "dcline motor ward xward shunt poly_cost",
        "bus switch line impedance",
        "trafo trafo3w",
    ],
)
def test_every_column_of_a_net_may_have_a_profile(compare, tables, objective):
    net = zoo()
    for table in tables.split():
        flags = net[table].columns.intersection(["in_service", "closed", "controllable"])
        for column in [*flags, *net[table].select_dtypes(float).dropna(axis="columns", how="all")]:
            first = net[table][column].dropna().iloc[-1:]
            other = first == 0 if column in flags else 0.9 * first + 0.01
            profile = {(table, column): pd.DataFrame([first, other], index=[0, 1]).astype(float)}
            try:
                compare(net, profile, objective=objective)
            except pps.InputError as error:  # of the run with updates, which comes first
                changed = copy.deepcopy(net)
                changed[table].loc[other.index, column] = other
                with pytest.raises(pps.InputError) as alone:
                    pps.run_ots(changed, objective=objective, **SEARCH)
                assert str(alone.value) in str(error)


def test_a_fault_in_a_later_hour_is_refused():
    profile = {"gen.min_p_mw": pd.DataFrame({0: [0.0, 900.0]})}
    with pytest.raises(pps.InputError, match="At snapshot 1: gen 0: min_p_mw is above max_p_mw"):
        pps.run_series(nets.triangle(), profile, executor=1, chunk=2, **SEARCH)


def test_a_model_with_numbers_that_the_update_does_not_know_is_read_in_full(compare, monkeypatch):
    def halve_ratings(adapter):
        flow = adapter.dispatch.model.variables["flow"]
        flow.update(upper=flow.upper / 2)

    from pp_switching.adapters.pandapower.adapter import PandapowerAdapter

    monkeypatch.setattr(PandapowerAdapter, "add_user_constraints", halve_ratings)
    net = nets.triangle()
    assert compare(net, scaled(net, "load.p_mw")) == 3


def test_warm_starts_leave_costs_and_prices_those_of_rundcopp():
    net, loads = five_bus(6)
    prices = pd.DataFrame({0: [14.0, 14.0, 14.0, 22.0, 33.0, 9.0]}, loads.index)
    profiles = {"load.p_mw": loads, "poly_cost.cp1_eur_per_mw": prices}
    series = pps.run_series(net, profiles, executor=1, chunk=6, **SEARCH)
    assert series.saved > 0
    for hour, row in series.table.iterrows():
        net.load["p_mw"], net.poly_cost.loc[0, "cp1_eur_per_mw"] = loads.loc[hour], prices.at[hour, 0]
        net.line["in_service"] = True
        assert row.base_cost == pytest.approx(nets.dc_opf(net).res_cost)
        net.line.loc[[label for _, label in series.opened(hour)], "in_service"] = False
        solved = nets.dc_opf(net)
        assert row.cost == pytest.approx(solved.res_cost)
        np.testing.assert_allclose(series.frames["lmp"].loc[hour], solved.res_bus["lam_p"], atol=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"contingencies": "n-1-meshed", "overload_cost": 70.0}], ids=["n-0", "n-1-meshed"]
)
def test_warm_starts_in_pypsa_leave_each_snapshot_its_own_optimum(options):
    pytest.importorskip("pypsa")
    from adapters.pypsa.networks import triangle

    n = triangle((150.0, 30.0, 110.0))
    series = pps.run_series(n, executor=1, chunk=3, max_open=1, **options)
    for snapshot, row in series.table.iterrows():
        alone = pps.run_ots(n, snapshots=[snapshot], max_open=1, **options)
        assert (row.cost, row.base_cost) == pytest.approx((alone.cost, alone.base_cost))


def test_an_hour_that_returns_costs_no_more_than_before():
    """The hour in between has no use for switching, so its topology is no start."""
    net = pps.cases.ieee118_congested()
    scaling = pd.Series([1.0] * 4 + [0.1, 1.0])
    series = pps.run_series(net, {"load.scaling": scaling}, executor=1, chunk=6, **SEARCH | {"max_open": 3})
    cost, switched = series.table["cost"], series.table["switched"]
    assert switched[4] < switched[3]
    assert cost[5] <= cost[3] * (1 + 1e-9)


def test_a_short_search_exchanges_the_actions_of_a_poor_start():
    net, options = pps.cases.ieee118_congested(), SEARCH | {"executor": 1, "chunk": 4}
    best = pps.run_ots(net, max_open=1, method="search", time_limit=None, threads=1)
    poor = best.stats["candidates"].query(f"{best.cost + 1} < cost < {best.base_cost - 1}")["opened"].iloc[-1]
    series = pps.run_series(net, {"load.scaling": pd.Series([1.0, 1.0])}, start=poor, **options)
    assert series.table["cost"][0] > series.table["cost"][1] == pytest.approx(best.cost)


def test_a_chunk_does_not_depend_on_those_that_its_worker_had_before(tmp_path):
    net = pps.cases.ieee118_congested()
    factors = np.random.default_rng(3).uniform(0.7, 1.0, (9, len(net.load)))
    profile = {"load.p_mw": pd.DataFrame(factors * net.load["p_mw"].to_numpy(), columns=net.load.index)}
    options = SEARCH | {"max_open": 3, "chunk": 3}
    alone = pps.run_series(net, profile, executor=1, folder=tmp_path, **options)
    (tmp_path / "chunk-000002.npz").unlink()
    assert_same(alone, pps.run_series(net, profile, executor=1, folder=tmp_path, **options))
    with ThreadPoolExecutor(2) as pool:
        assert_same(alone, pps.run_series(net, profile, executor=pool, **options))
