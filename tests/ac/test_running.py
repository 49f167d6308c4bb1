"""How a run in AC behaves: its refusals, its checks, its clock, its silence and its worker."""

import math
import os
import signal
import sys

import pytest
from ac_oracle import AcGrid, ac_cost, build_ac
from checks import HOST, kill, worker_processes
from oracle import TRIANGLE, Branch, Case, Generator, build, indices, label, random_case

import pp_switching as pps
from pp_switching.core.clock import Clock
from pp_switching.opf.ac import ipopt

AC = {"power_flow": "ac", "ac_limit": "power", "threads": 1}
MESH = random_case(3, ["quadratic", "shift"])


@pytest.mark.parametrize(
    "options",
    [
        {"ac_check": True},
        {"transmission_losses": 2},
        {"linearized_unit_commitment": True},
        {"method": "exact"},
        {"method": "sequential"},
        {"solver_options": {"threads": 1}},
        {"change_cost": 1, "topology": "per_snapshot"},
        {"switching_cost": 1, "topology": "per_snapshot"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_what_does_not_work_in_ac_is_refused_by_name(options):
    with pytest.raises(pps.InputError, match=f'{next(iter(options))}.*power_flow="ac"'):
        pps.run_ots(build_ac(HOST, TRIANGLE), **AC | options)


def test_the_options_are_checked():
    net = build_ac(HOST, TRIANGLE)
    for options, words in (
        ({"power_flow": "AC"}, "Unknown power_flow"),
        ({"power_flow": "ac", "ac_limit": "mva"}, "Unknown ac_limit"),
        ({"ac_limit": "power"}, 'belongs to power_flow="ac"'),
    ):
        with pytest.raises(pps.InputError, match=words):
            pps.run_ots(net, **options)


@pytest.mark.slow
def test_a_row_that_ties_snapshots_is_refused():
    net = build_ac("pypsa", TRIANGLE)
    net.set_snapshots(range(2))

    def in_sum(n, _):
        n.model.add_constraints(n.model.variables["Generator-p"].sel(name="g0").sum() <= 90, name="energy")

    with pytest.raises(pps.InputError, match="ties snapshot"):
        pps.run_ots(net, extra_functionality=in_sum, **AC)


def test_a_missing_extra_names_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(pps.InputError, match=r'pip install "pp_switching\[ac\]"'):
        pps.run_ots(build_ac(HOST, TRIANGLE), **AC)


def test_an_answer_says_which_power_flow_it_has():
    assert 'DC, without voltages; power_flow="ac"' in repr(pps.run_ots(build(HOST, TRIANGLE)))
    assert repr(pps.run_ots(build_ac(HOST, TRIANGLE), **AC)).endswith("AC")


def test_missing_limits_are_assumed_aloud():
    with pytest.warns(pps.SwitchingWarning) as caught:
        result = pps.evaluate(build(HOST, TRIANGLE), **AC)
    assert set(result.stats["assumed"]) <= {str(warning.message) for warning in caught}
    assert all(word in " ".join(result.stats["assumed"]) for word in ("0.9", "1.1", "reactive"))


@pytest.mark.slow
def test_the_ac_check_shows_a_dc_saving_to_be_a_loss():
    """The way round the small line is long, and loses more than the little dearer unit costs."""
    lines = Branch(0, 2, 1000.0, 70.0), Branch(0, 1, 600.0, 300.0), Branch(1, 2, 600.0, 300.0)
    case = Case(TRIANGLE.demand, lines, (Generator(0, ((500.0, 10.0),)), Generator(2, ((200.0, 11.0),))))
    net = build_ac(HOST, case)
    result = pps.run_ots(net)
    assert indices(result.opened) == (0,)
    assert math.isnan(pps.check_ac(net, result).ac_savings)
    pps.apply(net, result)
    check = pps.check_ac(net, result, reoptimize=True, ac_limit="power")
    assert check.ac_savings == pytest.approx(1 - ac_cost(case, (0,)) / ac_cost(case), abs=1e-6)
    assert check.ac_savings < 0 < result.savings
    assert f"savings {check.ac_savings:.2%}" in repr(check)
    assert pps.run_ots(build_ac(HOST, case), **AC).opened == []


@pytest.mark.slow
def test_an_ac_answer_passes_the_hosts_check_and_has_a_plan():
    net = build_ac(HOST, TRIANGLE)
    result = pps.run_ots(net, power_flow="ac")
    check = pps.check_ac(net, result, reoptimize=True)
    assert check.passed
    assert check.ac_savings == check.net_savings == result.savings > 0.5
    (step,) = pps.switching_plan(net, result).steps.itertuples()
    assert (step.branch, step.cost) == (label(HOST, TRIANGLE, 0), result.cost)
    before, grid = pps.evaluate(net, power_flow="ac").data.isel(snapshot=0), AcGrid(TRIANGLE, (0,))
    voltage = grid.power_flow(before["power"][before["kind"] == "generator"], before["voltage"][[0, 2]])
    loading = grid.loading(voltage, "current" if HOST == "pandapower" else "power") / grid.limit
    assert step.loading_before_redispatch == pytest.approx(100 * loading.max(), abs=1e-4)


def test_a_check_refuses_a_network_that_has_changed():
    result = pps.run_ots(build_ac(HOST, TRIANGLE), **AC)
    with pytest.raises(pps.InputError, match="not the one that the result was made for"):
        pps.check_security(build_ac(HOST, TRIANGLE.with_more_demand(1, 5.0)), result)


def test_ipopt_prints_nothing_and_reads_no_file(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("print_level 5\nmax_iter 1\n")
    assert pps.run_ots(build_ac(HOST, MESH), max_open=1, **AC).opened
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_a_limit_on_work_gives_the_same_answer_each_time():
    case = random_case(2, ["quadratic"], buses=8, loops=7)
    first, second = (
        pps.run_ots(build_ac(HOST, case), work_limit=40, overload_cost=900, **AC) for _ in range(2)
    )
    assert (first.opened, first.cost, first.stats["work"]) == (
        second.opened,
        second.cost,
        second.stats["work"],
    )
    assert first.opened


def during_a_solve(monkeypatch, number, act):
    """Acts in the second iteration of that solve, and returns the outcomes of all."""
    solve, outcomes = ipopt.Ipopt.solve, []

    def watched(self, nlp, start, cutoff, stopped):
        calls = iter(range(10_000))

        def asked():
            if len(outcomes) == number and next(calls) == 2:
                act(stopped)
            return stopped()

        outcomes.append(solve(self, nlp, start, cutoff, asked))
        return outcomes[-1]

    monkeypatch.setattr(ipopt.Ipopt, "solve", watched)
    return outcomes


def press_ctrl_c(stopped):
    os.kill(os.getpid(), signal.SIGINT)
    while not stopped():
        pass


def test_ctrl_c_ends_a_solve_and_returns_the_best_so_far(monkeypatch):
    outcomes = during_a_solve(monkeypatch, 1, press_ctrl_c)
    result = pps.run_ots(build_ac(HOST, MESH), **AC)
    assert [outcome.status for outcome in outcomes] == ["solved", "stopped"]
    assert outcomes[1].iterations == 2
    assert (result.stats["interrupted"], result.cost) == (True, result.base_cost)


def test_the_time_limit_ends_even_the_first_solve(monkeypatch):
    outcomes = during_a_solve(monkeypatch, 0, lambda _: monkeypatch.setattr(Clock, "elapsed", 61.0))
    with pytest.raises(pps.NoSolutionError, match="Raise time_limit"):
        pps.run_ots(build_ac(HOST, MESH), **AC)
    assert [(outcome.status, outcome.iterations) for outcome in outcomes] == [("stopped", 2)]


@pytest.mark.slow
@pytest.mark.parametrize("dies", [False, True])
def test_a_worker_shares_the_solves_and_does_not_outlive_the_run(dies, monkeypatch):
    start, solve, answered = ipopt.IpoptWorker.__init__, ipopt.IpoptWorker.solve, []

    def started(self, prepare):
        start(self, prepare)
        self.wait(lambda: False)

    def counted(self, *arguments):
        if dies:
            kill(self)
        answered.append(solve(self, *arguments))
        return answered[-1]

    for name, value in (("__init__", started), ("solve", counted)):
        monkeypatch.setattr(ipopt.IpoptWorker, name, value)
    monkeypatch.setattr(ipopt, "_WORTH_A_WORKER", 0.0)
    before = worker_processes()
    result = pps.run_ots(build_ac(HOST, MESH), max_open=1, **AC | {"threads": 2})
    assert result.cost == pytest.approx(
        min(ac_cost(MESH, own) for own in MESH.topologies(max_open=1)), rel=1e-6
    )
    assert any(outcome.status == "solved" for outcome in answered)
    assert worker_processes() == before


@pytest.mark.parametrize(
    ("options", "words"),
    [({"exact_open": 2, "work_limit": 1}, "Raise work_limit"), ({"exact_open": 5}, "Ask for fewer")],
)
def test_a_run_without_an_allowed_topology_says_why(options, words):
    with pytest.raises(pps.NoSolutionError, match=words):
        pps.run_ots(build_ac(HOST, MESH), **options, **AC)
