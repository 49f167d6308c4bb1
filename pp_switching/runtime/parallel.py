"""Work in other processes: many tasks on one network, on any executor, or one worker beside a run.

Local processes are loky's. Unlike multiprocessing, it does not run the user's script again in each.
"""

import contextlib
import io
import itertools
import math
import multiprocessing
import numbers
import operator
import os
import pickle
import re
import signal
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import cloudpickle
import loky
import numpy as np
import pandas as pd

from pp_switching.errors import InputError, SwitchingError, intercepting, logger, warn
from pp_switching.runtime.quiet import ignoring, keeping_warning_filters
from pp_switching.runtime.threads import in_thread

_ONE_THREAD = dict.fromkeys(
    (f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "NUMEXPR", "NUMBA")), "1"
) | {"POLARS_MAX_THREADS": "1"}
_JOBS_KEPT = 2  # a worker may serve two callers at a time
_POLL = 0.02  # seconds
_WORTH_A_PROCESS, _CHUNK_SECONDS = 10.0, 0.2
Answer = TypeVar("Answer")


class _Job(NamedTuple):
    function: Callable[[Any, Any], Any]
    shared: Any


class _Reply(NamedTuple):
    outcome: Any
    warnings: list[str]


_own_jobs: dict[tuple[int, str], _Job] = {}  # by the process that started them, whose threads need no copy
_received_jobs: dict[str, _Job] = {}
_receiving = threading.Lock()


def solver_threads(executor: Any, task_count: int | None = None) -> int | None:
    """The `threads` option for one task: 1 wherever tasks run side by side."""
    return None if _process_count(executor, task_count) == 1 else 1


class Workers:
    """Calls ``function(shared, task)`` for many tasks, and sends `shared` to each worker once.

    Args:
        function: Must not change `shared`, which later tasks and other threads see.
        shared: What all tasks need, such as the network.
        executor: None for a local process per core, a number of local processes (1 is this process), a
            `concurrent.futures.Executor` or a `dask.distributed.Client`. Those two are left running.
        task_count: No more local processes than this are started.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        executor: Any = None,
        *,
        task_count: int | None = None,
    ) -> None:
        self._job, self._token = _Job(function, shared), uuid.uuid4().hex
        self._given = executor
        self._processes = _process_count(executor, task_count)
        self._executor: futures.Executor | None = None
        self._parcel: Any = None  # the pickled job, or Dask's handle on it
        self._parcels_due = 0.0  # how many of the next tasks carry it unasked
        self._warned: set[str] = set()
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Self:
        if self._processes != 1:
            with contextlib.ExitStack() as self._cleanup:
                self._cleanup.enter_context(keeping_warning_filters())
                self._start()
                self._cleanup = self._cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def map(self, tasks: Iterable[Any]) -> Iterator[tuple[int, Any]]:
        """(position of the task, outcome) as tasks finish. Only a few tasks are drawn ahead."""
        if self._executor is None:
            for position, task in enumerate(tasks):
                yield position, self._outcome(_call(self._job, task))
            return
        waiting = enumerate(tasks)
        running: dict[futures.Future, tuple[int, Any]] = {}
        try:
            while True:
                for position, task in itertools.islice(waiting, max(2 * self._slots() - len(running), 0)):
                    running[self._submit(task)] = position, task
                if not running:
                    return
                done, _ = futures.wait(running, 1.0, futures.FIRST_COMPLETED)
                # Finished work is handed over before a failure ends the loop.
                for future in sorted(done, key=_has_failed):
                    position, task = running.pop(future)
                    if (reply := future.result()) is None:
                        running[self._submit(task, asked=True)] = position, task
                    else:
                        yield position, self._outcome(reply)
        except (futures.BrokenExecutor, loky.BrokenProcessPool) as error:
            raise SwitchingError(
                f"A worker process ended abruptly, perhaps for lack of memory ({error}). Use fewer workers."
            ) from error
        finally:
            for future in running if self._processes is None else ():
                future.cancel()

    def _start(self) -> None:
        given = self._given
        if self._processes is None:
            build_indexes(self._job.shared)
        _own_jobs[os.getpid(), self._token] = self._job
        self._cleanup.callback(_own_jobs.pop, (os.getpid(), self._token))
        if isinstance(given, futures.ThreadPoolExecutor):
            self._executor = given
            return
        self._parcel = _packed(self._job)
        if self._processes is not None:
            self._executor = pool = _local_pool(self._processes, _receive, self._token, self._parcel)
            self._cleanup.callback(pool.shutdown, kill_workers=True)
        elif _is_dask(given):
            # Scattered data is lost with its workers; the outcome of a task is made again.
            with ignoring("Sending large graph"):
                self._parcel = given.submit(bytes, self._parcel, key=f"pp_switching-network-{self._token}")
            self._executor, self._parcels_due = given.get_executor(pure=False), float("inf")
            self._cleanup.callback(self._parcel.release)
        else:
            self._executor, self._parcels_due = given, self._slots()

    def _slots(self) -> int:
        if _is_dask(self._given):
            return max(sum(self._given.nthreads().values()), 2)
        return self._processes or getattr(self._given, "_max_workers", None) or loky.cpu_count()

    def _submit(self, task: Any, asked: bool = False) -> futures.Future:
        assert self._executor is not None
        parcel = self._parcel if asked or self._parcels_due > 0 else None
        self._parcels_due -= 1
        return self._executor.submit(_run_task, self._token, parcel, _packed(task))

    def _outcome(self, reply: _Reply) -> Any:
        for message in reply.warnings:
            # One of a kind is enough where only the figures differ from task to task.
            if (kind := re.sub(r"\d+\.\d+", "", message)) not in self._warned:
                self._warned.add(kind)
                warn(message)
        return reply.outcome


class Worker:
    """One more process for a run, which must be able to do without it. Close it.

    `prepare` runs there first, and its module is imported with it.
    """

    def __init__(self, prepare: Callable[[], object]) -> None:
        self._pool: Any = None
        if not _is_daemon():
            try:
                self._pool = _local_pool(1, _keep_to_itself)
                self._latest = self._pool.submit(_prepare, prepare)
            except Exception as error:  # a system may lack semaphores, or refuse another process
                self._give_up(error)

    @property
    def is_ready(self) -> bool:
        return self._pool is not None and self._latest.done() and not _has_failed(self._latest)

    def wait(self, stopped: Callable[[], bool]) -> bool:
        """Until it is ready. False if it has failed, or if `stopped` says so first."""
        while self._pool is not None and not (futures.wait([self._latest], _POLL).done or stopped()):
            pass
        if self._pool is not None and self._latest.done() and (error := self._latest.exception()):
            self._give_up(error)
        return self.is_ready

    def call(self, job: Callable[[], Answer], stopped: Callable[[], bool]) -> Answer | None:
        """None unless it is ready, and answers before it is `stopped`."""
        if not self.is_ready or stopped():
            return None
        try:
            self._latest = self._pool.submit(job)
        except loky.BrokenProcessPool as error:
            self._give_up(error)
        return self._latest.result() if self.wait(stopped) else None

    def _give_up(self, error: BaseException) -> None:
        logger.info("A worker process failed (%r), so the run goes on without it.", error)
        self.close()

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown(kill_workers=True)


def shared_out(function: Callable[[Any], Answer], tasks: Sequence[Any], processes: int) -> list[Answer]:
    """The answers in order. This process works from the first task on, and others join if it takes long."""
    waiting, answers = deque(enumerate(tasks)), dict[int, Answer]()
    helpers: list[futures.Future] = []
    started, done = math.inf, threading.Event()

    def assist(parcel: bytes) -> None:
        with contextlib.closing(Worker(partial(_receive, "", parcel))) as worker:
            count = 1
            while worker.wait(done.is_set) and (taken := _popped(waiting.pop, count)):
                begun = time.monotonic()
                found = worker.call(partial(_run_received, [task for _, task in taken]), done.is_set)
                answers.update(zip((at for at, _ in taken), found or (), strict=False))
                count = 2 * count if time.monotonic() - begun < _CHUNK_SECONDS else max(count // 2, 1)

    try:
        while taken := _popped(waiting.popleft, 1):
            answers[taken[0][0]] = function(taken[0][1])
            started = min(started, time.monotonic())  # the first task sets things up
            seconds = time.monotonic() - started
            if not helpers and seconds > 1 and seconds * len(waiting) / len(answers) > _WORTH_A_PROCESS:
                parcel = _packed(_Job(operator.call, function)) if processes > 1 else b""
                helpers = [in_thread(assist, parcel) for _ in range(processes - 1)]
        # Whatever a helper has not answered by now, or has failed at, is done here.
        for at, task in enumerate(tasks):
            if at not in answers:
                answers[at] = function(task)
    finally:
        done.set()
        futures.wait(helpers)
    return [answers[at] for at in range(len(tasks))]


def _popped(pop: Callable[[], Any], count: int) -> list[Any]:
    taken: list[Any] = []
    with contextlib.suppress(IndexError):
        while len(taken) < count:
            taken.append(pop())
    return taken


def _run_received(tasks: list[Any]) -> list[Any]:
    return [_call(_received_jobs[""], task).outcome for task in tasks]


def _is_daemon() -> bool:
    """Such a process, as in a `multiprocessing.Pool`, may not start others."""
    return multiprocessing.current_process().daemon


def _process_count(executor: Any, task_count: int | None) -> int | None:
    """How many local processes do the work; None for an executor of the user's."""
    if isinstance(executor, futures.ProcessPoolExecutor | loky.ProcessPoolExecutor):
        _refuse_in_daemon()
    if isinstance(executor, futures.Executor) or _is_dask(executor):
        return None
    is_count = isinstance(executor, numbers.Integral) and not isinstance(executor, bool) and int(executor) > 0
    if executor is not None and not is_count:
        raise InputError(
            "executor must be a number of local processes (1 or more), a concurrent.futures.Executor or a "
            f"dask.distributed.Client, not {executor!r}."
        )
    cores = 1 if _is_daemon() else loky.cpu_count()
    count = cores if executor is None else int(executor)
    return count if task_count is None else max(min(count, task_count), 1)


def _refuse_in_daemon() -> None:
    if _is_daemon():
        raise InputError(
            "executor asks for further processes, but this call runs in a daemon process, such as one of a "
            "multiprocessing.Pool, which may not start any. Leave executor out, or pass executor=1."
        )


def _is_dask(executor: Any) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)


def _has_failed(future: futures.Future) -> bool:
    return future.cancelled() or future.exception() is not None


def _packed(value: Any) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"The network or an option cannot be sent to another process ({error}). "
            "Take out what cannot be pickled, or pass executor=1 to stay in this process."
        ) from error


def _local_pool(count: int, start: Callable[..., object], *arguments: object) -> Any:
    _refuse_in_daemon()
    return loky.ProcessPoolExecutor(
        count, initializer=_start_local_worker, initargs=(os.getpid(), start, *arguments), env=_ONE_THREAD
    )


def _keep_to_itself() -> None:
    """Ctrl-C is the run's to handle, and a solver's output is not for the user."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    # loky would take a search's growing memory for a leak, and replace the process in mid-search.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = math.inf


def _prepare(prepare: Callable[[], object]) -> None:
    prepare()  # what it returns stays here


def _start_local_worker(parent: int, start: Callable[..., object], *arguments: object) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1.0)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=end_with_parent, daemon=True).start()
    start(*arguments)


def _receive(token: str, parcel: bytes | None) -> _Job | None:
    with _receiving:
        if token not in _received_jobs and parcel is not None:
            for old in list(_received_jobs)[: 1 - _JOBS_KEPT]:
                del _received_jobs[old]
            _received_jobs[token] = pickle.loads(parcel)
            if threading.current_thread() is not threading.main_thread():
                build_indexes(_received_jobs[token].shared)
        return _received_jobs.get(token)


def _run_task(token: str, parcel: bytes | None, task: bytes) -> _Reply | None:
    """None asks for the parcel."""
    job = _own_jobs.get((os.getpid(), token)) or _receive(token, parcel)
    return None if job is None else _call(job, pickle.loads(task))


def _call(job: _Job, task: Any) -> _Reply:
    messages: list[str] = []

    def keep(message: str) -> bool:
        messages.append(message)
        return True

    with keeping_warning_filters(), intercepting(keep):
        return _Reply(job.function(job.shared, task), messages)


class _IndexBuilder(cloudpickle.Pickler):
    """Pickling is only the way to reach every index, whatever holds it."""

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, pd.Index):
            for index in (value, *getattr(value, "levels", ())):
                if index.is_unique and len(index):
                    index.get_loc(index[0])
        return "skipped" if isinstance(value, pd.Index | np.ndarray) else None


def build_indexes(holder: Any) -> None:
    """Makes its pandas objects safe for several threads to read. What cannot be pickled is no error here.

    An index builds its hash table at the first lookup, with no lock, and even deep copies of a table share
    it. A second thread can meet it half built, and then finds duplicates or misses labels.
    """
    with contextlib.suppress(pickle.PicklingError, TypeError, AttributeError, KeyError):
        _IndexBuilder(io.BytesIO()).dump(holder)
