"""From a path to its text: existence, size and encoding are settled here and nowhere else."""

import contextlib
import importlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from pp_switching.adapters import VERSIONS, check_version
from pp_switching.errors import InputError, SwitchingError, SwitchingWarning

AnyPath: TypeAlias = str | os.PathLike[str]

MEGABYTE = 10**6
SIZE_LIMIT = 250 * MEGABYTE
"""About nine times the largest PGLib-OPF case."""

_NAME_THE_ENCODING = (
    'Save it as UTF-8, or pass its encoding, such as encoding="cp1252" for Western Europe, "cp1250" for '
    'Central Europe or "utf-16". On the command line that is --encoding, or --csv-encoding for lists, '
    "profiles and portfolios alone."
)


def as_path(path: AnyPath) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"Expected the path of a file, not {type(path).__name__ if path else repr(path)}.")
    return Path(path).expanduser()


def check_file(path: Path, limit: int = SIZE_LIMIT) -> None:
    try:
        if not path.is_file():
            raise InputError(
                f"{path} {'is not a file' if path.exists() else 'does not exist'}. Check the path."
            )
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if not size:
        raise InputError(f"{path} is empty. Save or download it again.")
    check_size(path, size, limit)


def check_size(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{path} holds {size / MEGABYTE:,.0f} MB, above the limit of {limit / MEGABYTE:,.0f} MB. "
            "Reduce it, or load it in Python with its own library."
        )


def read_text(path: Path, encoding: str | None = None, errors: str = "strict") -> str:
    """The file's text, with Unix line ends. The default encoding is UTF-8."""
    check_file(path)
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    return decode(path, raw, encoding, errors)


def decode(path: AnyPath, raw: bytes, encoding: str | None = None, errors: str = "strict") -> str:
    """As `read_text`, for the content of a file that has been read."""
    encoding = "UTF-8" if encoding is None else encoding

    def not_text(before: str, fault: str) -> InputError:
        line = len(re.split(r"\r\n?|\n", before))
        return InputError(
            f"{path} is not a text file in {encoding}: line {line} {fault}. {_NAME_THE_ENCODING}"
        )

    try:
        text = raw.decode(encoding, errors)
    except UnicodeDecodeError as error:
        raise not_text(error.object[: error.start].decode(encoding, "replace"), "does not decode") from error
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f'{encoding!r} is not an encoding. Give a name such as "cp1252".') from error
    if "\0" in text:
        raise not_text(text.partition("\0")[0], "holds a NUL character")
    # \x1a is the end-of-file mark of DOS tools.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


@contextlib.contextmanager
def as_input_error(fault: str, remedy: str) -> Iterator[None]:
    """The hosts' readers raise whatever their parsers do."""
    try:
        yield
    except (SwitchingError, SwitchingWarning, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{fault} ({type(error).__name__}: {str(error)[:200]}). {remedy}") from error


def import_for(path: AnyPath, module: str, extra: str) -> Any:
    """A library that this file needs and that may not be installed."""
    try:
        library = importlib.import_module(module)
    except ImportError as error:
        remedy = f'Install it with: pip install "pp_switching[{extra}]"'
        raise InputError(f"{path} needs {module}, which cannot be imported ({error}). {remedy}") from error
    if module in VERSIONS:
        check_version(module)
    return library
