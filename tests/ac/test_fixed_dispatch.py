"""`objective="overload"` in AC, beside the hosts' own power flows and enumeration."""

import copy
import itertools
import sys
from collections import deque
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import pp_switching as pps
from pp_switching.opf.ac import fixed
from pp_switching.opf.ac.ipopt import Pool
from pp_switching.pipeline import read, read_options

pp = pytest.importorskip("pandapower")

FIXED = {"objective": "overload", "power_flow": "ac", "threads": 1}
MVA_PER_KA = 110 * 3**0.5
LINES = [
    (0, 1, 9, 70),
    (0, 2, 7, 95),
    (0, 3, 8, 62),
    (1, 2, 6, 12),
    (2, 3, 5, 60),
    (1, 3, 9, 60),
    (0, 2, 7, 95),
]


@pytest.fixture(autouse=True)
def without_ipopt(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)


def grid(lines, loads, **voltages):
    net = pp.create_empty_network()
    pp.create_buses(net, len(loads) + 1, 110.0, **voltages)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for bus, (mw, mvar) in enumerate(loads, 1):
        pp.create_load(net, bus, mw, mvar)
    for start, end, ohm, mva in lines:
        pp.create_line_from_parameters(
            net, start, end, 1, 0.5, ohm, 0, mva / MVA_PER_KA, max_loading_percent=100
        )
    return net


def mesh():
    net = grid(LINES, [(40, 10), (110, 35), (30, 5)])
    pp.create_gen(net, 2, 5.0, vm_pu=1.02, min_q_mvar=-10, max_q_mvar=10, min_p_mw=0, max_p_mw=100)
    return net


def loadings(net, opened=(), outages=(), **keywords):
    """(states, lines) MVA at nominal voltage by runpp, first with all in."""
    net, rows = copy.deepcopy(net), []
    for lost in [None, *outages]:
        net.line["in_service"] = ~net.line.index.isin([*opened, lost])
        pp.runpp(net, **{"enforce_q_lims": True, "numba": False, "lightsim2grid": False} | keywords)
        rows.append(net.res_line["i_ka"].fillna(0).to_numpy() * MVA_PER_KA)
    return np.array(rows)


def excess(net, *state, factor=1.0, **keywords):
    limit = factor * net.line["max_i_ka"].to_numpy() * MVA_PER_KA
    return np.maximum(loadings(net, *state, **keywords) - limit, 0.0).max(axis=0)


def lines(*labels):
    return [("line", label) for label in labels]


def test_a_sound_branch_is_overloaded_only_if_that_is_allowed():
    net, options = mesh(), FIXED | {"contingencies": lines(0, 1), "max_open": 1}
    net.line.loc[5, "max_i_ka"] = (loadings(net, [3], [0, 1])[:, 5].max() - 1) / MVA_PER_KA
    found = {at: excess(net, [at], [0, 1]) for at in (2, 3, 4, 5, 6)}
    before, options["switchable"] = excess(net, [], [0, 1]), lines(*found)
    harmless = [before, *(after for after in found.values() if not after[before == 0].any())]
    careful, bold = pps.run_ots(net, **options), pps.run_ots(net, allow_new_overloads=True, **options)
    assert careful.cost == pytest.approx(min(map(sum, harmless)), abs=1e-4)
    assert bold.cost == pytest.approx(min(map(sum, found.values())), abs=1e-4)
    assert bold.cost < careful.cost - 1
    assert (careful.status, careful.base_cost) == ("optimal", pytest.approx(before.sum(), abs=1e-4))


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ({"rating_factor": 0.8}, {"factor": 0.8}),
        ({"reactive_limits": False}, {"enforce_q_lims": False}),
        ({"distributed_slack": True}, {"distributed_slack": True}),
    ],
)
def test_an_option_of_the_power_flow_holds(options, keywords):
    net = mesh()
    net.gen["slack_weight"] = 1.0 * ("distributed_slack" in options)
    result = pps.evaluate(net, lines(5), contingencies=lines(1), **FIXED, **options)
    assert result.data["overload"][0].to_numpy() == pytest.approx(excess(net, [5], [1], **keywords), abs=1e-3)
    assert abs(result.cost - excess(net, [5], [1]).sum()) > 0.5
    ours = net.res_line["i_ka"].fillna(0).to_numpy() * MVA_PER_KA
    pps.apply(net, result)
    assert loadings(net, [5], enforce_q_lims=False)[0] == pytest.approx(ours, abs=1e-3)
    assert len(pps.switching_plan(net, result).steps) == 1


def test_the_operators_terms_start_from_the_ac_flows():
    net, options = mesh(), FIXED | {"contingencies": lines(1)}
    intact, after = loadings(net, [], [1])
    limit = net.line["max_i_ka"].to_numpy() * MVA_PER_KA * 0.6
    allowed = np.where(intact > limit, intact + 0.02 * limit / 0.6, limit)
    result = pps.evaluate(net, rating_factor=0.6, tolerate_existing=0.02, **options)
    assert result.cost == pytest.approx(np.maximum(np.maximum(intact, after) - allowed, 0).sum(), abs=1e-3)
    assert (intact > limit).any()
    before = excess(net, [], [1])
    result = pps.run_ots(net, monitored=lines(6), max_open=1, **options)
    assert result.base_cost == pytest.approx(before[6], abs=1e-3) != before.sum()
    assert (excess(net, [label for _, label in result.opened], [1]) <= before + 1e-3).all()


def test_the_operators_terms_are_refused_by_name_in_the_ac_opf():
    with pytest.raises(pps.InputError, match="tolerate_existing does not work together with both"):
        pps.evaluate(mesh(), objective="redispatch", power_flow="ac", tolerate_existing=0.02)


def weak(ohm, **voltages):
    """Opening line 2 relieves it, and leaves line 1 alone after the loss of line 0."""
    return grid([(0, 1, 10, 300), (0, 1, ohm, 300), (0, 1, 10, 40)], [(100, 30)], **voltages)


@pytest.mark.parametrize(
    ("net", "harmless", "words"),
    [
        (lambda: weak(80), lambda: weak(20), "diverges after 1 more of the outages"),
        (
            lambda: weak(25, min_vm_pu=0.95),
            lambda: weak(25, min_vm_pu=0.8),
            "passed at 1 more of the buses, such as bus 1",
        ),
    ],
)
def test_no_action_brings_a_collapse_or_a_voltage_violation(net, harmless, words):
    options = FIXED | {"contingencies": lines(0), "allow_new_overloads": True}
    assert not pps.run_ots(net(), switchable=lines(2), **options).opened
    assert pps.run_ots(harmless(), switchable=lines(2), **options).opened == lines(2)
    with pytest.warns(pps.SwitchingWarning) as warnings:
        result = pps.evaluate(net(), lines(2), **options)
    assert any(words in str(one.message) for one in warnings)
    assert (result.cost == result.base_cost) == ("diverge" in words)


def test_a_grid_without_a_solution_is_told_what_to_do():
    with pytest.raises(pps.NoSolutionError, match=r'unswitched grid does not converge.*power_flow="dc"'):
        pps.run_ots(grid([(0, 1, 100, 50)] * 2, [(300, 100)]), **FIXED)


def test_a_closing_may_give_a_grid_its_solution():
    net = grid([(0, 1, 100, 50), (0, 1, 5, 500)], [(300, 100)])
    net.line.loc[1, "in_service"] = False
    result = pps.run_ots(net, closable="all", **FIXED)
    assert (result.closed, result.cost) == (lines(1), 0)
    assert np.isnan(result.base_cost)


def test_the_limit_on_angles_holds():
    net, options = mesh(), FIXED | {"switchable": lines(3), "rating_factor": {("line", 3): 0.01}}
    net.line.loc[[0, 1, 2, 4, 5, 6], "max_i_ka"] = 9.0
    assert pps.run_ots(net, **options).opened == lines(3)
    across = np.radians(abs(net.res_bus["va_degree"].diff()[2]))
    assert pps.run_ots(net, reclose_angle_limit=1.1 * across, **options).opened
    assert not pps.run_ots(net, reclose_angle_limit=0.9 * across, **options).opened


def shifted():
    net = grid([(0, 1, 10, 60), (2, 1, 4, 75), (0, 1, 20, 60)], [(130, 20), (0, 0)])
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -6, "tap_max": 6}
    taps |= {"tap_step_percent": 1.5, "tap_step_degree": 80, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net, 0, 2, 200, 110, 110, 0.3, 15, 0, 0, max_loading_percent=100, **taps
    )
    return net


def test_taps_are_those_of_enumeration():
    net, options, found = shifted(), FIXED | {"contingencies": lines(2)}, {}
    for position in range(-3, 3):
        net.trafo["tap_pos"] = position
        found[position] = excess(net, [], [2]).sum()
    net, best = shifted(), min(found, key=lambda position: (found[position], abs(position)))
    result = pps.run_ots(net, shiftable="all", max_open=0, **options)
    assert result.taps == {("trafo", 0): best} != {("trafo", 0): 0}
    assert (result.cost, result.base_cost) == pytest.approx((found[best], found[0]), abs=1e-4)
    assert pps.evaluate(net, taps={("trafo", 0): -3}, **options).cost == pytest.approx(found[-3], abs=1e-4)
    assert pps.evaluate(net, shiftable="all", **options).cost == pytest.approx(found[best], abs=1e-4)
    assert pps.switching_plan(net, result).steps["position"].tolist() == [best]


@pytest.mark.slow
def test_a_continuous_shift_is_as_good_as_the_best_on_a_fine_grid():
    n = pytest.importorskip("pypsa").Network()
    n.add("Bus", ["a", "b"], v_nom=110)
    n.add("Generator", "g", bus="a", p_nom=500, p_set=130, control="Slack")
    n.add("Load", "d", bus="b", p_set=130, q_set=20)
    n.add("Line", "l", bus0="a", bus1="b", x=10, r=0.5, s_nom=60)
    n.add(
        "Transformer",
        "t",
        bus0="a",
        bus1="b",
        x=0.12,
        r=0.003,
        s_nom=68,
        phase_shift_min=-9,
        phase_shift_max=9,
    )

    def overload(degrees):
        trial = n.copy()
        trial.transformers["phase_shift"] = float(degrees)
        trial.pf()
        tables = trial.lines_t, trial.transformers_t
        ends = [[np.hypot(t[f"p{end}"], t[f"q{end}"]).iloc[0, 0] for end in "01"] for t in tables]
        return np.maximum(np.max(ends, axis=1) - [60, 68], 0).sum()

    result = pps.run_ots(n, shiftable="all", max_open=0, **FIXED)
    (degrees,) = result.taps.values()
    assert (result.cost, result.base_cost) == pytest.approx((overload(degrees), overload(0)), abs=1e-4)
    assert result.cost <= min(overload(degrees + step) for step in (-0.5, -0.05, 0.05, 0.5)) + 1e-4
    assert result.cost < result.base_cost - 5
    assert pps.evaluate(n, taps={("Transformer", "t"): -1}, **FIXED).cost == pytest.approx(
        overload(-1), abs=1e-4
    )
    assert pps.switching_plan(n, result).steps["position"].tolist() == [degrees]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_search_of_a_larger_grid_returns_what_runpp_finds():
    net = pytest.importorskip("pandapower.networks").case57()
    pp.runpp(net, numba=False)
    net.line["max_i_ka"] = np.maximum(1.6 * net.res_line["i_ka"], 0.15)
    net.trafo["max_loading_percent"] = np.nan
    net.bus[["min_vm_pu", "max_vm_pu"]] = np.nan
    options = FIXED | {"contingencies": "n-1-meshed", "reactive_limits": False}
    result = pps.run_ots(net, max_open=2, splittable="all", work_limit=150, **options)
    assert result.cost < result.base_cost - 1
    assert not result.overloads.query("before == 0").size
    assert "screened" not in set(result.checked_outages["check"])
    pps.apply(net, result)
    for row in itertools.islice(result.overloads.query("after > 0").itertuples(), 5):
        trial = copy.deepcopy(net)
        trial[row.contingency[0]].loc[row.contingency[1], "in_service"] = False
        pp.runpp(trial, numba=False)
        assert trial.res_line.at[row.branch[1], "loading_percent"] == pytest.approx(
            100 * abs(row.flow) / row.limit, abs=1e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("how", ["shared", "per_snapshot", "series"])
def test_several_snapshots_are_those_of_one_run_each(how):
    n = pytest.importorskip("pypsa").Network(snapshots=range(2))
    n.add("Bus", list("0123"), v_nom=110)
    n.add("Generator", "g", bus="0", p_nom=500, control="Slack", p_set=100)
    for bus, mw in zip("123", ([40, 75], [110, 60], [30, 50]), strict=True):
        n.add("Load", bus, bus=bus, p_set=mw, q_set=10)
    for at, (start, end, ohm, mva) in enumerate(LINES):
        n.add("Line", str(at), bus0=str(start), bus1=str(end), x=ohm, r=0.5, s_nom=mva)
    options = FIXED | {"contingencies": [("Line", "0")], "allow_new_overloads": True}
    actions = [[], *([("Line", str(at))] for at in range(len(LINES)))]
    costs = np.array([pps.evaluate(n, one, **options).data["overload"].sum("branch") for one in actions])
    if how == "series":
        result = pps.run_series(n, max_open=1, executor=1, **options)
    else:
        result = pps.run_ots(n, max_open=1, topology=how, **options)
    least = costs.sum(axis=1).min() if how == "shared" else costs.min(axis=0).sum()
    assert (result.cost, result.base_cost) == pytest.approx((least, costs[0].sum()), abs=1e-4)
    assert least < costs[0].sum() - 1


@pytest.mark.slow
def test_a_sweep_has_the_answers_of_single_runs():
    options = FIXED | {"contingencies": lines(0, 1), "rating_factor": 0.8, "allow_new_overloads": True}
    study = pps.studies.sweep(mesh(), [0, 1], **options)
    alone = pps.run_ots(mesh(), max_open=1, **options)
    assert study.table("cases")["cost"].tolist() == pytest.approx([alone.base_cost, alone.cost])
    assert alone.cost < alone.base_cost - 1


def test_a_constraint_on_a_status_holds():
    net = mesh()
    built = pps.build_model(net, contingencies=lines(0, 1), max_open=1, **FIXED)
    assert built.solve().opened == lines(3)
    built.model.add_constraints(built.status(("line", 3)) == 1)
    assert lines(3) != built.solve().opened


def test_a_scan_on_raised_ratings_hides_no_overload_from_the_next(monkeypatch):
    """The search with curative actions first scans a topology as if they relieved some flows."""
    monkeypatch.setattr(fixed, "FEW_OUTAGES", 0)
    monkeypatch.setattr(fixed, "_scans", deque(maxlen=8))
    net, outages = mesh(), [0, 1, 2]
    options = read_options(net, FIXED | {"contingencies": lines(*outages)})
    problem, after = read(net, options).problem, loadings(net, [], outages)[1:]
    raised = replace(problem.limits, extra=[sparse.csr_array(after)])
    for limits in (raised, problem.limits):
        (state,) = fixed.FixedAcOpf(replace(problem, limits=limits), Pool(1), options).unswitched
    kept = np.abs(np.vstack([block.flow for block in state.after.flows(len(LINES))]))
    passed = after > problem.limits.emergency[0]
    assert passed.sum(axis=0).max() > 1
    assert kept[passed] == pytest.approx(after[passed], abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")
def test_no_answer_is_a_grid_that_a_new_load_flow_cannot_solve(shared_data):
    """After this split, the power flow converges from the unswitched state alone."""
    pypowsybl = pytest.importorskip("pypowsybl")
    path, station = shared_data / "france" / "winter-a.xiidm.gz", "SSAVOP6_SSAVO   6"
    busbars = {".ENSD.1": 2, "P.ROS.1": 1, "SUIS5.1": 1, "TR638": 1, "VIGY .1": 2, "ZSAR6.1": 2}
    split = [
        (action, f"{station}{bay:9}SA.{busbar}")
        for bay, to in busbars.items()
        for action, busbar in (("close", to), ("open", 3 - to))
    ] + [("open", f"{station}COUPL.1  DJ")]
    network = pypowsybl.network.load(path)
    for action, switch in split:
        network.update_switches(id=switch, open=action == "open")
    assert pypowsybl.loadflow.run_ac(network)[0].status.name != "CONVERGED"
    net = pps.read_network(path)
    forced = FIXED | {"permitted": {"split": split}, "exact_open": 1, "allow_new_overloads": True}
    for more in ({}, {"curative": 1, "contingencies": ["SSAVOL61SUIS5"]}):
        with pytest.raises((pps.InfeasibleError, pps.NoSolutionError), match="does no harm"):
            pps.run_ots(net, **forced, **more)
