"""The same results wherever the work is done."""

import itertools
import multiprocessing
import os
import signal
import time
from concurrent import futures
from functools import partial

import pandas as pd
import pytest
from checks import kill, worker_processes
from series.five_bus import OPTIONS, assert_same, five_bus

import pp_switching as pps
from pp_switching import pipeline
from pp_switching.errors import warn
from pp_switching.runtime.parallel import Worker, Workers, shared_out


@pytest.mark.slow
def test_threads_give_the_serial_results():
    net, loads = five_bus(6)
    serial = pps.run_series(net, {"load.p_mw": loads}, chunk=2, executor=1, **OPTIONS)
    with futures.ThreadPoolExecutor(3) as pool:
        assert_same(pps.run_series(net, {"load.p_mw": loads}, chunk=2, executor=pool, **OPTIONS), serial)


@pytest.mark.slow
def test_dask_gives_the_serial_results_though_a_worker_dies(tmp_path):
    distributed = pytest.importorskip("distributed")
    pytest.importorskip("pandapower")
    from psutil import Process

    net = pps.cases.ieee118_congested()
    profiles = {"load.scaling": five_bus(24)[1][0].pipe(lambda load: 0.85 + 0.15 * load / load.max())}
    # So little work leaves the search unfinished, and its answers depend on the starts.
    options = {"max_open": 3, "method": "search", "work_limit": 15, "chunk": 2}
    loopback = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    loopback |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    loopback |= {"worker_dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        futures.ThreadPoolExecutor(1) as caller,
    ):
        process_ids = client.run(os.getpid)
        sockets = [s for pid in (os.getpid(), *process_ids.values()) for s in Process(pid).net_connections()]
        assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
        running = caller.submit(pps.run_series, net, profiles, executor=client, folder=tmp_path, **options)
        busy = []
        while not busy and not running.done():
            time.sleep(0.01)
            if any(tmp_path.glob("chunk-*")):
                busy = [address for address, tasks in client.processing().items() if tasks]
        os.kill(process_ids[busy[0]], signal.SIGTERM)
        assert len(list(tmp_path.glob("chunk-*"))) < 12
        spread = running.result()
        assert busy[0] not in client.nthreads()
    assert_same(spread, pps.run_series(net, profiles, executor=1, **options))


@pytest.mark.slow
def test_a_process_pool_gets_the_shared_part_only_until_each_worker_has_it():
    sent = []

    class Watched(futures.ProcessPoolExecutor):
        def submit(self, function, *arguments):
            sent.append(sum(len(argument or "") for argument in arguments))
            return super().submit(function, *arguments)

    def work(shared, task):
        warn(f"off by {task}.5 MW")
        return len(shared) + task

    with (
        Watched(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(pps.SwitchingWarning) as caught,
    ):
        with Workers(work, bytes(100_000), pool) as workers:
            assert dict(workers.map(range(20))) == {task: 100_000 + task for task in range(20)}
            assert sum(size > 100_000 for size in sent) == 1
            for _ in range(2):  # other callers push the job out of the worker, which then asks for it again
                with Workers(work, b"", pool) as others:
                    list(others.map([0]))
            assert list(workers.map([1])) == [(0, 100_001)]
        assert pool.submit(len, "still open").result() == 10
    assert sum(issubclass(found.category, pps.SwitchingWarning) for found in caught) == 3


def test_only_a_few_tasks_are_drawn_ahead():
    endless = itertools.count()
    with futures.ThreadPoolExecutor(2) as pool, Workers(max, 0, pool) as workers:
        assert len(list(itertools.islice(workers.map(endless), 50))) == 50
    assert next(endless) <= 54


@pytest.mark.slow
def squares(executor):
    with Workers(lambda _, task: task**2, None, executor) as workers:
        return dict(workers.map(range(3)))


def test_a_daemon_process_does_the_work_itself_or_says_why_not(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    monkeypatch.setattr("loky.cpu_count", lambda: 4)
    assert squares(None) == {0: 0, 1: 1, 2: 4}
    with futures.ProcessPoolExecutor(2) as pool:
        for executor in (2, pool):
            with pytest.raises(pps.InputError, match=r"daemon process.*executor=1"):
                squares(executor)
    assert not Worker(int).wait(lambda: False)


@pytest.mark.slow
@pytest.mark.parametrize("is_killed", [False, True])
def test_a_worker_closes_while_it_is_busy_or_a_large_job_is_on_its_way(is_killed):
    before, worker, stops = worker_processes(), Worker(int), iter([False, True])
    assert worker.wait(lambda: False)
    assert worker.call(os.getpid, lambda: False) not in (None, os.getpid())
    worker._pool.submit(time.sleep, 3600)
    assert worker.call(partial(len, bytes(20_000_000)), stops.__next__) is None
    if is_killed:
        kill(worker)
    worker.close()
    assert worker_processes() == before


def test_a_local_worker_that_dies_is_reported():
    with (
        pytest.raises(pps.SwitchingError, match="ended abruptly"),
        Workers(lambda *_: os._exit(1), 0, 2) as pool,
    ):
        list(pool.map(range(3)))


@pytest.mark.parametrize(("owner", "name"), [(pipeline.build, "problem_of"), (pipeline.DcDriver, "solve")])
def test_an_hour_cut_short_by_ctrl_c_is_not_stored(owner, name, tmp_path, monkeypatch):
    original, calls = getattr(owner, name), itertools.count()

    def interrupted(*arguments):
        if next(calls) == 1:
            time.sleep(0.3)
            signal.raise_signal(signal.SIGINT)
            time.sleep(0.3)
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupted)
    net, loads = five_bus(3)
    with pytest.raises(KeyboardInterrupt):
        pps.run_series(net, {"load.p_mw": loads}, executor=1, folder=tmp_path, **OPTIONS)
    assert [file.name for file in tmp_path.glob("chunk-*")] == ["chunk-000000.npz"]


def test_threads_never_meet_an_index_whose_hash_table_is_still_to_be_built():
    def is_built(shared, _):
        return shared["table"].copy().index._engine.is_mapping_populated

    shared = {"table": pd.DataFrame({"mw": [1.0, 2.0]}, index=[7, 3])}
    assert not is_built(shared, None)
    with futures.ThreadPoolExecutor(2) as pool, Workers(is_built, shared, pool) as workers:
        assert dict(workers.map(range(2))) == {0: True, 1: True}


@pytest.mark.slow
def test_long_work_is_shared_out_and_comes_back_in_order():
    here = os.getpid()

    def square(task):
        time.sleep(0.1 * (os.getpid() == here))
        return task**2, os.getpid()

    answers = shared_out(square, range(1000), 2)
    assert [value for value, _ in answers] == [task**2 for task in range(1000)]
    assert len({process for _, process in answers}) == 2
