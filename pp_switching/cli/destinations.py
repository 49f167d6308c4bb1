"""Where a command writes. Every place is checked before it starts to solve."""

import argparse
import hashlib
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pp_switching import migrations
from pp_switching.adapters.files import check_destination
from pp_switching.errors import InputError
from pp_switching.operation.action_files import action_paths, curative_paths
from pp_switching.operation.hours import Hours
from pp_switching.runtime.atomic import check_file_destination, check_folder, drafted, make_folder, write_csv

_WRITTEN = b"<!-- written with this report: "


def _resolved(path: str | Path) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _refuse_inputs(outputs: Iterable[str | Path], inputs: Iterable[str | None]) -> None:
    sources = [_resolved(path) for path in inputs if path]
    for output in outputs:
        if any(_resolved(output).is_relative_to(source) for source in sources):
            raise InputError(f"Writing {output} would change the command's own input. Choose another path.")


def _lists(arguments: argparse.Namespace) -> list[str]:
    """The files that flags name in place of elements, and the further hours."""
    given = (text for value in vars(arguments).values() if isinstance(value, list) for text in value)
    files = [text for text in given if isinstance(text, str) and os.path.isfile(os.path.expanduser(text))]
    return files + getattr(arguments, "hours", [])


def action_targets(net: Any, path: str) -> list[tuple[Any, str | Path]]:
    """Each network with its file. An hour has its own, as PowSyBl's lists hold for one network."""
    if not isinstance(net, Hours):
        return [(net, path)]
    main = action_paths(net.nets[0], path)[0]
    names = (re.sub(r"[^\w.-]+", "_", str(label)) for label in net.snapshots)
    return [(one, main.with_stem(f"{main.stem}.{name}")) for one, name in zip(net.nets, names, strict=True)]


def check_files(arguments: argparse.Namespace, net: Any) -> None:
    """Only --out may replace the input, and only with --overwrite."""
    others = [path for path in (arguments.report, arguments.json) if path and path != "-"]
    if arguments.actions is not None:
        for one, target in action_targets(net, arguments.actions):
            others += action_paths(one, target, arguments.command == "remedies")
        if getattr(arguments, "curative", None):
            others += curative_paths(net, arguments.actions)
    outputs = [_resolved(path) for path in (*others, arguments.out) if path]
    if len(set(outputs)) < len(outputs):
        raise InputError(
            "Two of --out, --report, --json and --actions name the same path. Give each its own."
        )
    _refuse_inputs(others, [arguments.file, *_lists(arguments)])
    for path in others:
        check_file_destination(path, arguments.overwrite)
    if arguments.out:
        check_destination(net, arguments.out, overwrite=arguments.overwrite)


class OutputFolder:
    """The folder of `study` or `series`. A repeated command replaces only what an earlier one left there.

    The report ends in a comment with a digest of each such file, so that one of the user's own, or one that
    the user has edited, is told apart.
    """

    def __init__(
        self,
        arguments: argparse.Namespace,
        checkpoint: str,
        tables: Iterable[str],
        inputs: Iterable[str | None],
    ) -> None:
        self.path, self._overwrite = Path(arguments.out).expanduser(), arguments.overwrite
        self.report, self.checkpoint = self.path / "report.html", self.path / checkpoint
        self._files = [self.report, *(self.path / f"{name}.csv" for name in tables)]
        _refuse_inputs([self.checkpoint, *self._files], [*inputs, *_lists(arguments)])
        check_folder(make_folder(self.path))
        self._earlier = self._earlier_files()
        if foreign := [path.name for path in self._files if path.is_file() and not self._may_replace(path)]:
            raise InputError(
                f"A file exists already in {self.path} that is not as this command left it: "
                f"{', '.join(foreign)}. Move each away, or choose another folder."
            )
        for path in self._files:
            check_file_destination(path, overwrite=True)

    def _earlier_files(self) -> dict[str, str]:
        """By name, their digests."""
        if not (os.access(self.report, os.R_OK) and self.report.is_file() and self.checkpoint.exists()):
            return {}
        page, _, listed = self.report.read_bytes().partition(_WRITTEN)
        if not listed and migrations.is_older_report(page):
            return {path.name: _digest(path) for path in self._files}
        return {name.decode(): digest.decode() for name, digest in re.findall(rb"([\w.]+)=(\w+)", listed)}

    def _is_earlier(self, path: Path) -> bool:
        return path.name in self._earlier and self._earlier[path.name] == _digest(path)

    def _may_replace(self, path: Path) -> bool:
        return self._overwrite or self._is_earlier(path)

    def write(self, tables: Mapping[str, pd.DataFrame], write_report: Callable[[Path], None]) -> None:
        """An earlier run's tables that this one lacks are removed."""
        paths = {self.path / f"{name}.csv": table for name, table in tables.items()}
        with drafted(self.report, self._may_replace(self.report)) as draft:
            write_report(draft)
            for path, table in paths.items():
                write_csv(table, path, self._may_replace(path))
            for path in self._files[1:]:
                if path not in paths and self._is_earlier(path):
                    path.unlink(missing_ok=True)
            listed = " ".join(f"{path.name}={_digest(path)}" for path in (draft, *paths))
            with draft.open("ab") as file:
                file.write(_WRITTEN + f"{listed} -->\n".encode())


def _digest(path: Path) -> str:
    """Without the comment that ends a report. Empty if there is no such file to read."""
    if not (os.access(path, os.R_OK) and path.is_file()):
        return ""
    return hashlib.sha256(path.read_bytes().partition(_WRITTEN)[0]).hexdigest()[:16]
