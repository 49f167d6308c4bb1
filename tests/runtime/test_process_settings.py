"""No call leaves a setting of the process changed, and no thread silences another."""

import contextlib
import logging
import signal
import warnings
from concurrent import futures

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from series.five_bus import OPTIONS, five_bus
from threadpoolctl import threadpool_info

import pp_switching as pps
from pp_switching.errors import intercepting, warn
from pp_switching.runtime.quiet import ignoring, keeping_warning_filters, quietly
from pp_switching.runtime.threads import in_thread, one_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


class Thread:
    """Does one step at a time, so that a test decides how threads interleave."""

    def __init__(self):
        self.pool, self.blocks = futures.ThreadPoolExecutor(1), []

    def do(self, function, *arguments):
        return self.pool.submit(function, *arguments).result()

    def enter(self, block):
        self.do(block.__enter__)
        self.blocks.append(block)

    def leave(self):
        self.do(self.blocks.pop().__exit__, None, None, None)


@contextlib.contextmanager
def a_librarys_block():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def test_a_quiet_thread_silences_only_itself(caplog):
    def speak(who):
        warn(f"ours {who}")
        warnings.warn(f"host {who}", stacklevel=1)
        logging.getLogger("a_host").warning(f"log {who}")

    other = Thread()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with quietly("a_host"):
            speak("quiet")
            other.do(speak, "other")
        speak("after")
    assert [str(each.message) for each in caught] == ["ours other", "host other", "ours after", "host after"]
    assert caplog.messages == ["ours other", "log other", "ours after", "log after"]
    assert logging.getLogger("a_host").filters == []


def test_only_the_named_warnings_are_ignored():
    with pytest.warns(pps.SwitchingWarning) as caught, ignoring("dull"), ignoring(category=FutureWarning):
        warn("dull news")
        warn("big news")
    assert [str(each.message) for each in caught] == ["big news"]


@given(st.permutations([0, 1, 2] * 4), st.lists(st.sampled_from([quietly, a_librarys_block]), min_size=3))
def test_no_order_of_threads_leaves_a_filter_behind(order, inner):
    threads, steps = [Thread() for _ in range(3)], [0, 0, 0]
    with warnings.catch_warnings():
        before = list(warnings.filters)
        for number in order:
            if steps[number] < 2:
                threads[number].enter([keeping_warning_filters, inner[number]][steps[number]]())
            else:
                threads[number].leave()
            steps[number] += 1
        assert warnings.filters == before


def test_a_filter_left_by_a_librarys_race_does_not_swallow_our_warning():
    first, second = Thread(), Thread()
    with pytest.warns(pps.SwitchingWarning, match="load is cut off"):
        for thread in (first, second):
            thread.enter(keeping_warning_filters())
            thread.enter(a_librarys_block())
        first.leave(), second.leave()
        first.do(warn, "A load is cut off.")
        first.leave(), second.leave()


def test_a_filter_that_the_user_sets_during_a_lone_call_stays():
    with warnings.catch_warnings():
        with keeping_warning_filters():
            warnings.filterwarnings("ignore", "mine")
        assert warnings.filters[0][1].pattern == "mine"


def test_blas_is_limited_until_the_last_thread_leaves():
    first, second = Thread(), Thread()
    before = blas_threads()
    first.enter(one_blas_thread), second.enter(one_blas_thread)
    first.leave()
    assert blas_threads() == {1}
    second.leave()
    assert blas_threads() == before


@pytest.mark.slow
def test_runs_in_threads_change_no_setting():
    def settings():
        loggers = [logging.root, logging.getLogger("pp_switching")]
        return (
            list(warnings.filters),
            [(each.level, list(each.filters), list(each.handlers)) for each in loggers],
            blas_threads(),
            signal.getsignal(signal.SIGINT),
            np.geterr(),
            dict(xr.get_options()),
            pd.get_option("future.infer_string"),
        )

    net, loads = five_bus(4)
    pps.run_ots(net, ac_check=True, **OPTIONS)  # imports may add filters
    before = settings()
    with futures.ThreadPoolExecutor(2) as pool:
        pps.run_series(net, {"load.p_mw": loads}, chunk=1, executor=pool, ac_check=True, **OPTIONS)
        assert settings() == before
        list(pool.map(lambda net: pps.run_ots(net, **OPTIONS), [five_bus(1)[0] for _ in range(2)]))
    assert settings() == before


def test_a_solver_threads_warning_goes_where_its_callers_do():
    taken = []
    with intercepting(lambda message: not taken.append(message)):
        in_thread(warn, "From the search.").result()
    assert taken == ["From the search."]
