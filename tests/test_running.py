"""What a run shows, counts and refuses."""

import math
import threading
from dataclasses import replace

import pytest
from checks import HOST, OTHER_HOST_SLOW, QUICK, close_to, first_case, gains_by_switching
from oracle import TRIANGLE, Opf, build, label

import pp_switching as pps
from pp_switching.core.clock import Clock
from pp_switching.network import lu


@pytest.fixture(scope="module")
def large_case():
    return first_case(["shift"], lambda case: Opf(case).cost() < math.inf, buses=30, loops=25)


@pytest.fixture(scope="module")
def result():
    return pps.run_ots(build(HOST, TRIANGLE), switching_cost=25.0, **QUICK)


@pytest.mark.parametrize("host", OTHER_HOST_SLOW)
def test_the_library_prints_nothing(host, capfd):
    net = build(host, first_case(["quadratic"], gains_by_switching))
    capfd.readouterr()
    pps.apply(net, pps.run_ots(net, method="exact", max_open=1, **QUICK))
    assert capfd.readouterr() == ("", "")


def test_the_progress_bar_shows_cost_and_gap(capsys):
    pps.run_ots(build(HOST, TRIANGLE), progress=True)
    printed = capsys.readouterr()
    assert "cost 1,000.00, gap 0.00%" in printed.err
    assert "/60 s" in printed.err
    assert printed.out == ""


@pytest.mark.slow
@pytest.mark.parametrize(("progress", "shown"), [(None, True), (False, False)])
def test_a_terminal_gets_the_bar_unless_it_is_turned_off(progress, shown, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    pps.run_ots(build(HOST, TRIANGLE), progress=progress, **QUICK)
    assert ("Switching" in capsys.readouterr().err) == shown


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "search", "sequential"])
def test_a_work_limit_and_a_seed_give_the_same_run_every_time(large_case, method):
    runs = [pps.run_ots(build(HOST, large_case), method=method, work_limit=150, seed=7) for _ in range(2)]
    assert runs[0].opened
    assert runs[0].opened == runs[1].opened
    assert runs[0].cost == runs[1].cost
    assert runs[0].stats["lp_solves"] == runs[1].stats["lp_solves"]
    assert runs[0].stats["history"]["cost"].tolist() == runs[1].stats["history"]["cost"].tolist()


def test_stats(large_case):
    result = pps.run_ots(build(HOST, large_case), method="exact", max_open=1, **QUICK)
    stats, history = result.stats, result.stats["history"]
    assert history["cost"].iloc[[0, -1]].tolist() == [close_to(result.base_cost), close_to(result.cost)]
    assert history["seconds"].is_monotonic_increasing
    assert history["seconds"].iloc[-1] <= stats["seconds"]
    assert stats["candidates"]["cost"].is_monotonic_increasing
    assert stats["candidates"]["opened"].iloc[0] == result.opened
    assert 0 < stats["binaries"] <= len(large_case.branches)
    assert stats["variables"] >= stats["binaries"] + len(large_case.branches) + len(large_case.demand)
    assert stats["constraints"] > 4 * stats["binaries"]
    assert min(stats["nodes"], stats["lp_solves"], stats["simplex_iterations"], stats["work"]) > 0
    assert (stats["method"], stats["interrupted"]) == ("exact", False)


def test_a_run_from_another_thread():
    costs = []
    worker = threading.Thread(target=lambda: costs.append(pps.run_ots(build(HOST, TRIANGLE)).cost))
    worker.start()
    worker.join()
    assert costs == [close_to(1000)]


def test_a_part_of_a_clock_shares_its_work_and_its_end():
    whole = Clock(work=10)
    part = whole.part(0.5)
    part.count(5)
    assert (part.expired, whole.work_left) == (True, 5)
    rest = whole.part()
    assert not rest.expired
    whole.stop()
    assert rest.expired
    assert Clock().part(0.1).is_endless


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_opn": 1}, "max_open"),
        ({"max_open": -1}, "max_open"),
        ({"max_open": 1.5}, "whole number"),
        ({"max_open": True}, "max_open"),
        ({"max_open": 1, "exact_open": 1}, "not both"),
        ({"method": "exakt"}, "'exact'"),
        ({"step": 2}, "sequential"),
        ({"switching_cost": -1}, "switching_cost"),
        ({"angle_limit": 0}, "angle_limit"),
        ({"time_limit": math.nan}, "time_limit"),
        ({"mip_gap": "1%"}, "mip_gap"),
        ({"switchable": "line"}, "pairs"),
        ({"switchable": [("line", 99)]}, "99"),
        ({"start": [("line", 99)]}, "99"),
        ({"emergency_rating": 1.2}, "contingencies"),
        ({"solver_name": "nonesuch"}, "not installed"),
        ({"solver_options": {"no_such_option": 1}}, "no_such_option"),
    ],
    ids=str,
)
def test_bad_options_are_named(options, message):
    with pytest.raises(pps.InputError, match=message):
        pps.run_ots(build(HOST, TRIANGLE), **options)


def test_evaluate_takes_no_option_that_chooses_a_topology():
    with pytest.raises(pps.InputError, match="max_open"):
        pps.evaluate(build(HOST, TRIANGLE), max_open=1)


def test_evaluate_opens_a_branch_that_is_not_switchable_within_the_reclose_limit():
    """With branch 0 open, 100 MW over the other two put 0.2 rad across it."""
    net = build(HOST, TRIANGLE)
    (net.line if HOST == "pandapower" else net.lines)["switchable"] = False
    result = pps.evaluate(net, [label(HOST, TRIANGLE, 0)], reclose_angle_limit=0.1)
    assert (result.cost, result.base_cost) == (close_to(50 * 10 + 50 * 50), close_to(2600))


def test_savings_leave_out_the_charges_and_the_bound_includes_them(result):
    assert (result.savings, result.bound, result.gap) == (close_to(1600 / 2600), close_to(1025), 0.0)
    assert replace(result, bound=820.0).gap == close_to(0.2)


def test_a_result_prints_as_a_summary(result):
    lines = [" ".join(line.split()) for line in repr(result).lower().splitlines()]
    assert {
        "status optimal",
        "cost 1,000.00",
        "savings 61.54%",
        "switching cost 25.00",
        "opened line 0",
    } <= set(lines)
    assert "infeasible" in repr(replace(result, base_cost=math.nan))
    many = replace(result, opened=[("line", index) for index in range(500)], ratings="", new_bridges=[])
    assert len(repr(many)) < 500
    assert any(line.startswith("new bridges") and "no outage was checked" in line for line in lines)


def test_names_stay_text_in_a_notebook(result):
    page = replace(result, opened=[("Line", "<b>north</b> & south")])._repr_html_()
    assert "&lt;b&gt;north&lt;/b&gt; &amp; south" in page
    assert "<b>" not in page


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_the_angle_across_an_open_breaker_leaves_out_the_phase_shift(method):
    case = TRIANGLE.with_branch(0, shift=150.0).with_branch(2, shift=150.0)
    result = pps.run_ots(build(HOST, case), method=method, reclose_angle_limit=0.16, **QUICK)
    assert (result.cost, result.opened) == (close_to(80 * 10 + 20 * 50), [label(HOST, case, 0)])


@pytest.mark.slow
def test_each_lu_ends_in_the_thread_that_made_it(monkeypatch):
    """SciPy leaks it in any other, which made the workers of long runs grow."""
    threads, ended, all_ended, splu = [], [], threading.Condition(), lu.splu

    class Watched:
        def __init__(self, *arguments, **options):
            self.made = splu(*arguments, **options)
            self.solve, self.maker = self.made.solve, threading.current_thread()
            threads.append(self.maker)

        def __del__(self):
            with all_ended:
                ended.append(self.maker is threading.current_thread())
                all_ended.notify()

    monkeypatch.setattr(lu, "splu", Watched)
    pps.run_ots(build(HOST, first_case([], gains_by_switching, buses=9, loops=7)), method="search", threads=2)
    with all_ended:
        assert all_ended.wait_for(lambda: len(ended) == len(threads), timeout=30)
    assert len(set(threads)) > 1
    assert all(ended)


def test_a_notebook_shows_a_branch_by_its_name():
    pytest.importorskip("pandapower")
    net = pps.cases.ieee118_congested()
    net.line.loc[7, "name"] = "<i>North</i>"
    assert "&lt;i&gt;North&lt;/i&gt; [line 7]" in pps.evaluate(net, [("line", 7)])._repr_html_()
