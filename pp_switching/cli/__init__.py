"""The ``pp-switching`` command."""

import argparse
import contextlib
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence

from pp_switching.cli.arguments import build_parser
from pp_switching.errors import (
    InfeasibleError,
    InputError,
    NoSolutionError,
    SwitchingError,
    SwitchingWarning,
)
from pp_switching.operation.names import Names

__all__ = ["main"]

_EXIT_CODES = {InputError: 2, InfeasibleError: 3, NoSolutionError: 4}
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command and returns its exit code."""
    arguments = build_parser().parse_args(argv)
    arguments.names = Names()  # until a command has read its network
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # names may hold what the console cannot show
    try:
        with _plain_messages(arguments):
            from pp_switching.cli.commands import COMMANDS  # here, so that --help need not wait for it

            code = COMMANDS[arguments.command](arguments)
            sys.stdout.flush()
            return code
    except SwitchingError as error:
        _tell("infeasible" if isinstance(error, InfeasibleError) else "error", error, arguments.names)
        return next((code for kind, code in _EXIT_CODES.items() if isinstance(error, kind)), 1)
    except KeyboardInterrupt:
        print("pp-switching: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes again at exit
        return _BROKEN_PIPE


def _tell(kind: str, message: object, names: Names) -> None:
    """Names from a file must not steer the terminal."""
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", names.explained(str(message)))
    print(f"pp-switching: {kind}: {text}", file=sys.stderr)


@contextlib.contextmanager
def _plain_messages(arguments: argparse.Namespace) -> Iterator[None]:
    """Each of the package's warnings once and on one line. The hosts' chatter only on request."""
    shown, verbose = set[str](), arguments.verbose
    arguments.warnings = []  # for the report

    def show(message: Warning | str, category: type[Warning], *_: object) -> None:
        if (verbose or issubclass(category, SwitchingWarning)) and str(message) not in shown:
            shown.add(str(message))
            arguments.warnings += [message] * issubclass(category, SwitchingWarning)
            _tell("warning", message, arguments.names)

    root = logging.root
    disabled, level, handlers = root.manager.disable, root.level, list(root.handlers)
    if verbose:
        logging.basicConfig(level=logging.INFO)
    else:
        logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", SwitchingWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        logging.disable(disabled)
        root.setLevel(level)
        root.handlers[:] = handlers
