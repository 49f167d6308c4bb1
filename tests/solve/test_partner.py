"""The search in a second process: it finds topologies, may fail, and never outlives the call."""

import threading

import pytest
from checks import HOST, assert_sound, first_case, gains_by_switching, kill, worker_processes
from oracle import Opf, build

import pp_switching as pps
from pp_switching.runtime.parallel import Worker
from pp_switching.solve import searches
from pp_switching.solve.strategy import Stage

PATIENCE = 120  # seconds, after which a test that hangs fails


def refused(_):
    raise OSError("no more processes")


@pytest.fixture
def started(monkeypatch):
    processes, start, before = [], Worker.__init__, worker_processes()

    def noted(worker, prepare):
        start(worker, prepare)
        processes.extend(worker_processes() - before)

    monkeypatch.setattr(Worker, "__init__", noted)
    yield processes
    assert worker_processes() == before


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["works", "cannot start", "killed later", "killed at once"])
def test_a_run_ends_well_whatever_becomes_of_the_process(fate, started, monkeypatch):
    """The run's own search only waits, so any saving comes from the process or the thread in its place."""
    case = first_case((), gains_by_switching)
    net, unswitched = build(HOST, case), Opf(case).cost()
    iterate, search_beside, ask, outcomes, questions = (
        searches.iterate,
        searches.search_beside,
        Worker.call,
        [],
        [],
    )
    pause = threading.Event()

    def waiting(search, start, settings, patience, gap):
        if patience != 1:
            return iterate(search, start, settings, patience, gap)
        while not search.clock.expired and search.found.objective > unswitched - 1:
            pause.wait(0.01)
        return None

    def beside(*given):
        outcomes.append(search_beside(*given))
        return outcomes[-1]

    def asked(worker, question, stopped):
        questions.append(question)
        if len(questions) == {"killed at once": 1, "killed later": 2}.get(fate):
            kill(worker)
        return ask(worker, question, stopped)

    monkeypatch.setattr(
        "pp_switching.solve.stages.strategy", lambda *_: [Stage("search", 0.0, threads=2, patience=1)]
    )
    monkeypatch.setattr(searches, "BRIEF_SEARCH", 0.0)
    monkeypatch.setattr(searches, "iterate", waiting)
    monkeypatch.setattr(searches, "search_beside", beside)
    monkeypatch.setattr(Worker, "call", asked)
    if fate == "cannot start":
        monkeypatch.setattr("loky.backend.process.LokyProcess.start", refused)
    result = pps.run_ots(net, max_open=2, threads=2, time_limit=PATIENCE)
    assert_sound(result, case, {"max_open": 2})
    assert result.cost < unswitched - 1
    assert outcomes == [fate == "works"]
    assert len(started) == (fate != "cannot start")
