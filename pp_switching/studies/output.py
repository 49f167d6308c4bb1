"""Files that hold all that was written or what they held before."""

import contextlib
import csv
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from pp_switching.core.errors import InputError

_MONTH = r"(0?[1-9]|1[0-2])"
_REWRITTEN_BY_SPREADSHEETS = re.compile(
    rf"""\s*[=+\-@].* | [\t\r].*                            # formulas
    | {_MONTH}[-/.]\d{{1,4}} | \d{{1,4}}[-/.]{_MONTH} | \d+([-/.]\d+){{2}}  # dates
    | 0\d+ | \d+[eE]\d+ | \d{{12,}}                           # numbers that lose digits
    """,
    re.VERBOSE | re.DOTALL,
)


def check_file_destination(path: str | os.PathLike[str], overwrite: bool) -> Path:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not a file. Give the name of a file.")
    if target.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another path, or ask to overwrite it.")
    return target


@contextlib.contextmanager
def drafted(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """A scratch path to write to, which takes the place of `path` once the block has ended well."""
    target = check_file_destination(path, overwrite)
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".writing-") as scratch:
            draft = Path(scratch) / target.name
            yield draft
            draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


def make_folder(path: str | os.PathLike[str]) -> Path:
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {path}: {error.strerror or error}. Choose another."
        ) from error
    return folder


def write_csv(table: pd.DataFrame, path: Path, overwrite: bool) -> None:
    """With a byte-order mark, which tells Excel that the text is UTF-8."""
    text = {
        name: column.map(_as_text)
        for name, column in table.items()
        if not pd.api.types.is_numeric_dtype(column)
    }
    with drafted(path, overwrite) as draft:
        guarded = table.assign(**{str(name): column for name, column in text.items()})
        guarded = guarded.rename(columns=_as_text)
        guarded.to_csv(draft, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC)


def _as_text(cell: object) -> object:
    """An apostrophe keeps a spreadsheet from running a name as a formula, or turning it into a date."""
    return f"'{cell}" if isinstance(cell, str) and _REWRITTEN_BY_SPREADSHEETS.fullmatch(cell) else cell
