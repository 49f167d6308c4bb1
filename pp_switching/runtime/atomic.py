"""Files and folders that hold either all that was written or what they held before."""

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
