"""Another Python process that answers questions, for work that threads cannot share."""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from pp_switching.runtime.threads import in_thread

# The package is entered without its `__init__`, whose imports would double the time to start.
_START = """
import importlib, pickle, sys, types
sys.path[:], package, folders, module = pickle.load(sys.stdin.buffer)
sys.modules[package] = types.ModuleType(package)
sys.modules[package].__path__ = folders
importlib.import_module(module).serve()
"""


def answer_questions(answer: Callable[[Any], object]) -> None:
    """The worker's side. It ends with its input, so also with a parent that is killed."""
    answers = os.fdopen(os.dup(1), "wb")
    latest: object = True
    os.dup2(2, 1)
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            pickle.dump(latest, answers)
            answers.flush()
            latest = answer(pickle.load(sys.stdin.buffer))


class Process:
    """Runs `serve` of a module, which calls `answer_questions`. Once it has failed, it answers None."""

    def __init__(self, module: str) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
            start_new_session=True,  # Ctrl-C is the parent's to handle
        )
        package = module.partition(".")[0]
        self.latest = in_thread(self._ask, (sys.path, package, list(sys.modules[package].__path__), module))

    @property
    def is_ready(self) -> bool:
        return self.latest.done() and self.latest.result() is not None

    def ask(self, question: object) -> "Future[Any]":
        """One at a time, and only when it is ready."""
        self.latest = in_thread(self._ask, question)
        return self.latest

    def _ask(self, question: object) -> Any:
        assert self._process.stdin is not None and self._process.stdout is not None
        try:
            pickle.dump(question, self._process.stdin)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError, TypeError, AttributeError, pickle.PickleError):
            return None

    def close(self) -> None:
        self._process.kill()
        self.latest.result()
        with contextlib.suppress(OSError), self._process:
            pass  # leaving the block closes the pipes and waits
