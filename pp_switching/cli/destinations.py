"""Checks on where a command will write, made before it starts to solve."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pp_switching.adapters.files import check_destination
from pp_switching.errors import InputError
from pp_switching.operation.action_files import action_paths
from pp_switching.runtime.atomic import check_file_destination, make_folder


def _resolved(path: str | Path) -> Path:
    return Path(path).expanduser().resolve()


def _refuse_inputs(outputs: Iterable[str | Path], inputs: Iterable[str | None]) -> None:
    sources = [_resolved(path) for path in inputs if path]
    for output in outputs:
        if any(_resolved(output).is_relative_to(source) for source in sources):
            raise InputError(f"Writing {output} would change the command's own input. Choose another path.")


def check_files(arguments: argparse.Namespace, net: Any) -> None:
    """Only --out may replace the input, and only with --overwrite."""
    others = [path for path in (arguments.report, arguments.json) if path and path != "-"]
    if arguments.actions is not None:
        others += action_paths(net, arguments.actions)
    outputs = [_resolved(path) for path in (*others, arguments.out) if path]
    if len(set(outputs)) < len(outputs):
        raise InputError(
            "Two of --out, --report, --json and --actions name the same path. Give each its own."
        )
    _refuse_inputs(others, [arguments.file])
    for path in others:
        check_file_destination(path, arguments.overwrite)
    if arguments.out:
        check_destination(net, arguments.out, overwrite=arguments.overwrite)


def claim_folder(
    arguments: argparse.Namespace, checkpoint: str, names: Iterable[str], inputs: Iterable[str | None]
) -> Path:
    """The output folder. Files with the given names are an earlier run's if its `checkpoint` is there too."""
    folder = Path(arguments.out).expanduser()
    outputs = [folder / name for name in names]
    _refuse_inputs([folder / checkpoint, *outputs], inputs)
    make_folder(folder)
    for path in outputs:
        check_file_destination(path, arguments.overwrite or (folder / checkpoint).exists())
    return folder
