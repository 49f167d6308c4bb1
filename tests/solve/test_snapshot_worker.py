"""The search for a topology per snapshot, with a second process and with little time."""

import pytest
from checks import kill, worker_processes
from series.enumeration import CHOICES, SWITCHABLE, Day

import pp_switching as pps
from pp_switching.core.topology import by_snapshot
from pp_switching.runtime.parallel import Worker
from pp_switching.solve import dc_driver, stages, workers

pytest.importorskip("pypsa")

OPTIONS = {"topology": "per_snapshot", "switchable": SWITCHABLE, "method": "search"}


@pytest.mark.slow
@pytest.mark.parametrize("is_killed", [False, True])
def test_a_worker_finds_the_optimum_or_leaves_it_to_a_thread(is_killed, monkeypatch):
    answers = []

    class Started(Worker):
        def __init__(self, prepare):
            super().__init__(prepare)
            self.wait(lambda: False)

        def call(self, job, stopped):
            if is_killed:
                kill(self)
            answers.append(super().call(job, stopped))
            return answers[-1]

    monkeypatch.setattr(workers, "Worker", Started)
    monkeypatch.setattr(workers, "BRIEF_SEARCH", 0.0)
    monkeypatch.setattr(stages, "core_count", lambda: 2)
    before = worker_processes()
    result = pps.run_ots(Day().network(), threads=2, **OPTIONS)
    assert result.cost == pytest.approx(Day().best())
    assert answers
    assert all((answer is None) == is_killed for answer in answers)
    assert worker_processes() == before


@pytest.mark.slow
def test_the_snapshots_that_there_is_time_for_are_kept(monkeypatch):
    def one_hour_only(run, topology):
        return 1e3 if sum(map(bool, by_snapshot(topology, 4))) <= 1 else -1.0

    monkeypatch.setattr(dc_driver.DcDriver, "_spare_seconds", one_hour_only)
    monkeypatch.setattr("pp_switching.search.snapshots.SnapshotSearch._by_stretches", lambda _, at, __: at)
    monkeypatch.setattr("pp_switching.search.tuning.SHARED_FIRST", 0)
    result = pps.run_ots(Day().network(), threads=1, **OPTIONS)
    one_hour = [
        tuple(choice if hour == chosen else frozenset() for hour in range(4))
        for chosen in range(4)
        for choice in CHOICES
    ]
    assert result.cost == pytest.approx(min(map(Day().cost, one_hour)))
    assert Day().best() < result.cost - 1 < result.base_cost - 2
