"""Files and folders that hold either all that was written or what they held before, and CSV files."""

import contextlib
import csv
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from pp_switching.errors import InputError


def check_folder(folder: Path, name: str = "results") -> None:
    """Tries to write a file of that name, in a scratch folder: permissions alone do not tell."""
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as scratch:
            (Path(scratch) / name).touch()
    except OSError as error:
        if isinstance(error, FileNotFoundError):
            raise InputError(
                f"Cannot write {name}: the folder {folder} does not exist. Create it."
            ) from error
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Choose another path."
        ) from error


def check_file_destination(path: str | os.PathLike[str], overwrite: bool) -> Path:
    target = Path(os.path.realpath(os.path.expanduser(path)))
    check_folder(target.parent, target.name)
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not a file. Give the name of a file.")
    if target.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another path, or ask to overwrite it.")
    return target


def drafted(path: str | os.PathLike[str], overwrite: bool) -> contextlib.AbstractContextManager[Path]:
    """`replacing`, for a file that the user named."""
    return replacing(check_file_destination(path, overwrite))


def make_folder(path: str | os.PathLike[str]) -> Path:
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {path}: {error.strerror or error}. Choose another path."
        ) from error
    return folder


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path at which to make a file or a folder, which takes the place of `target` if the block ends well.

    Raises:
        InputError: The system refused to write, in the block or afterwards.
    """
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".writing-") as scratch:
            draft = Path(scratch) / target.name
            yield draft
            _move(draft, target)
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror or error}. Make room, or choose another path."
        ) from error


def _move(draft: Path, target: Path) -> None:
    for path in draft.iterdir() if draft.is_dir() else [draft]:
        # Otherwise a power cut can leave the new name on an empty file.
        with path.open("rb+") as file:
            os.fsync(file.fileno())
    if not (draft.is_dir() and target.is_dir()):
        draft.replace(target)
        return
    # A folder cannot be replaced in one step, so the old one steps aside and returns if the new one fails.
    old = target.rename(draft.with_name(f"{draft.name}.replaced"))
    try:
        draft.rename(target)
    except BaseException:
        old.rename(target)
        raise


_MONTH = r"(0?[1-9]|1[0-2])"
_REWRITTEN_BY_SPREADSHEETS = re.compile(
    rf"""\s*[=+\-@].* | [\t\r].*                            # formulas
    | {_MONTH}[-/.]\d{{1,4}} | \d{{1,4}}[-/.]{_MONTH} | \d+([-/.]\d+){{2}}  # dates
    | 0\d+ | \d+[eE]\d+ | \d{{12,}}                           # numbers that lose digits
    """,
    re.VERBOSE | re.DOTALL,
)


def write_csv(table: pd.DataFrame, path: Path, overwrite: bool) -> None:
    """With a byte-order mark, which tells Excel that the text is UTF-8."""
    guarded = table.rename(columns=_as_text)
    for at, (_, column) in enumerate(table.items()):
        if not pd.api.types.is_numeric_dtype(column):
            guarded.isetitem(at, column.map(_as_text))
    with drafted(path, overwrite) as draft:
        guarded.to_csv(draft, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC)


def _as_text(cell: object) -> object:
    """An apostrophe keeps a spreadsheet from running a name as a formula, or turning it into a date."""
    return f"'{cell}" if isinstance(cell, str) and _REWRITTEN_BY_SPREADSHEETS.fullmatch(cell) else cell
