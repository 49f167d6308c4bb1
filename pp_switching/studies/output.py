"""Files that hold all that was written or what they held before."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pp_switching.errors import InputError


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
