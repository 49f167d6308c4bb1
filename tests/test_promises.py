"""What every result promises, for both hosts."""

import math
import signal
import threading
import time

import pandas as pd
import pytest
from checks import (
    AWKWARD,
    OTHER_HOST_SLOW,
    QUICK,
    assert_finds_optimum,
    assert_host_confirms,
    assert_sound,
    close_to,
    first_case,
    gains_by_switching,
    optimum,
)
from oracle import TRIANGLE, Branch, Case, Opf, build, indices, label

import pp_switching as pps
from pp_switching import pipeline
from pp_switching.core.incumbents import Incumbents

pytestmark = pytest.mark.parametrize("host", OTHER_HOST_SLOW)


@pytest.fixture(scope="module")
def case():
    return first_case(AWKWARD, lambda case: gains_by_switching(case) and Opf(case).cost() < math.inf)


@pytest.fixture(scope="module")
def hard_case():
    """Far from proven when the first better topology is found."""
    return first_case(["shift"], lambda case: Opf(case).cost() < math.inf, buses=70, loops=60)


def assert_no_idle_opening(result, case):
    opf, opened = Opf(case), set(indices(result.opened))
    assert result.cost == close_to(opf.cost(opened))
    assert all(opf.cost(opened - {index}) > result.cost + 1e-6 for index in opened)


def test_1_the_hosts_power_flow_gives_the_same_flows_within_limits(host, case):
    net = build(host, case)
    result = pps.run_ots(net, **QUICK)
    assert result.opened
    assert_host_confirms(host, net, result)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_2_no_bus_is_cut_off(host, method):
    """Buses 3 and 4 need no supply, so splitting them off would be the cheapest way to open two branches."""
    pocket = (Branch(1, 3), Branch(1, 4), Branch(3, 4), Branch(3, 4, 300.0))
    case = Case((*TRIANGLE.demand, 0.0, 0.0), TRIANGLE.branches + pocket, TRIANGLE.generators)
    result = assert_finds_optimum(host, case, method=method, exact_open=2, switchable=(1, 3, 4))
    assert case.islands(indices(result.opened)) == case.islands()


def test_2_evaluate_refuses_to_cut_off_a_bus(host):
    with pytest.raises(pps.InputError, match="cuts off bus 1"):
        pps.evaluate(build(host, TRIANGLE), [label(host, TRIANGLE, index) for index in (1, 2)])


@pytest.mark.parametrize(
    "limit", [{"time_limit": 1e-9}, {"work_limit": 12}, {"work_limit": 3, "method": "exact"}], ids=str
)
def test_3_a_run_cut_short_costs_no_more_than_not_switching(host, hard_case, limit):
    result = pps.run_ots(build(host, hard_case), threads=1, **limit)
    assert result.base_cost == close_to(Opf(hard_case).cost())
    assert result.bound <= result.cost <= result.base_cost
    assert result.status == "feasible"
    assert_no_idle_opening(result, hard_case)


def interrupt_at_first_gain(monkeypatch):
    offer, sent = Incumbents.offer, threading.Event()

    def offer_then_interrupt(self, point):
        offer(self, point)
        if self.best is not None and self.best.topology and not sent.is_set():
            sent.set()
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            deadline = time.monotonic() + 30
            while (
                signal.getsignal(signal.SIGINT) is not signal.default_int_handler
                and time.monotonic() < deadline
            ):
                time.sleep(0.01)

    monkeypatch.setattr(Incumbents, "offer", offer_then_interrupt)


@pytest.fixture
def usual_sigint():
    """A shell starts background jobs with SIGINT ignored."""
    if threading.current_thread() is not threading.main_thread() or not hasattr(signal, "pthread_kill"):
        pytest.skip("needs POSIX signals and the main thread")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_3_ctrl_c_returns_the_best_so_far_priced(host, hard_case, monkeypatch, usual_sigint):
    interrupt_at_first_gain(monkeypatch)
    net = build(host, hard_case)
    result = pps.run_ots(net, time_limit=600, threads=1)
    assert result.stats["interrupted"]
    assert result.cost <= result.base_cost
    assert result.data["lmp"].notnull().all()
    assert_no_idle_opening(result, hard_case)
    assert_host_confirms(host, net, result)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_4_no_opening_is_idle(host):
    """Most topologies are as cheap as the start, and the one given has three idle openings."""
    spare = (Branch(1, 2, 900.0), Branch(1, 2, 800.0), Branch(0, 1, 700.0))
    case = Case(TRIANGLE.demand, TRIANGLE.branches + spare, TRIANGLE.generators)
    start = [label(host, case, index) for index in (0, 3, 4, 5)]
    result = pps.run_ots(build(host, case), start=start, method="exact", **QUICK)
    assert indices(result.opened) == (0,)


def test_5_cost_flows_and_prices_are_those_of_the_final_topology(host, case):
    """A sloppy MILP leaks flow through its big-M rows, but none of that reaches the result."""
    sloppy = {"mip_feasibility_tolerance": 0.05}
    result = pps.run_ots(build(host, case), method="exact", solver_options=sloppy, **QUICK)
    alone = pps.evaluate(build(host, case), result.opened)
    assert result.opened
    assert result.cost == close_to(Opf(case).cost(indices(result.opened)))
    for name in ("flow", "lmp", "flowgate_price"):
        assert result.data[name].to_numpy() == close_to(alone.data[name].to_numpy())


@pytest.mark.parametrize(("method", "work"), [("search", 15), ("exact", 3), ("sequential", 30)])
def test_6_the_bound_is_true_wherever_the_run_stops(host, method, work):
    case = first_case(
        ["quadratic"], lambda case: len(optimum(case, {"max_open": 2})[1]) == 2, buses=4, loops=5
    )
    result = pps.run_ots(build(host, case), method=method, work_limit=work, switching_cost=2.0)
    assert math.isfinite(result.bound)
    assert_sound(result, case, {"switching_cost": 2.0})


def tables(host, net):
    if host == "pandapower":
        return {name: table.copy() for name, table in net.items() if isinstance(table, pd.DataFrame)}
    parts = {component.name: component for component in net.components}
    static = {name: part.static.copy() for name, part in parts.items()}
    return static | {
        (name, key): frame.copy() for name, part in parts.items() for key, frame in part.dynamic.items()
    }


def converged(host, net):
    return net.OPF_converged if host == "pandapower" else net.meta["switching"]["converged"]


@pytest.mark.parametrize("failure", [pps.InputError, pps.InfeasibleError, MemoryError])
def test_7_a_failed_call_leaves_the_network_as_it_was(host, failure, monkeypatch):
    net = build(host, TRIANGLE)
    pps.run_ots(net, **QUICK)
    before = tables(host, net)
    assert converged(host, net)

    def run_out_of_memory(*_):
        raise MemoryError

    monkeypatch.setattr(pipeline, "price", run_out_of_memory)
    options = {
        pps.InputError: {"max_open": -1},
        pps.InfeasibleError: {"exact_open": 2},
        MemoryError: {"max_open": 0},
    }
    with pytest.raises(failure):
        pps.run_ots(net, **options[failure])
    after = tables(host, net)
    assert after.keys() == before.keys()
    for name, table in before.items():
        pd.testing.assert_frame_equal(after[name], table, check_exact=True, obj=str(name))
    assert not converged(host, net)
