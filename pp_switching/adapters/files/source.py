"""From a path to its text: existence, size and encoding are settled here and nowhere else."""

import codecs
import contextlib
import importlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from pp_switching.errors import InputError, SwitchingError, SwitchingWarning, warn

AnyPath: TypeAlias = str | os.PathLike[str]

MEGABYTE = 10**6
SIZE_LIMIT = 250 * MEGABYTE
"""About nine times the largest PGLib-OPF case."""

# UTF-32 comes first, as its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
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


def read_text(path: Path, encoding: str | None = None, *, names_matter: bool = True) -> str:
    """The file's text, with Unix line ends. Where `names_matter`, a guessed code page is warned of."""
    check_file(path)
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    return decode(path, raw, encoding, names_matter=names_matter)


def decode(path: AnyPath, raw: bytes, encoding: str | None = None, *, names_matter: bool = True) -> str:
    """As `read_text`, for the content of a file that has been read."""
    try:
        text = raw.decode(encoding or _marked_encoding(raw) or _unmarked_encoding(path, raw, names_matter))
    except (UnicodeError, LookupError) as error:
        raise InputError(f"Cannot decode {path} ({error}). Save it as UTF-8.") from error
    if "\0" in text:
        line = 1 + text.partition("\0")[0].count("\n")
        raise InputError(
            f"{path} is not a text file, as line {line} holds a NUL character. Check that its extension "
            "matches its format, or delete the character."
        )
    # \x1a is the end-of-file mark of DOS tools.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(raw: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), None)


def _unmarked_encoding(path: AnyPath, raw: bytes, names_matter: bool) -> str:
    head = raw[:400]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4 and not head[1 - start :: 2].count(0):
            return encoding
    if b"\0" in raw:
        return "latin-1"  # decodes anything; the caller then refuses it as not text
    if _decodes(raw, "utf-8"):
        return "utf-8"
    if names_matter:
        warn(f"{path} is not UTF-8, so it is read as Western European. If names look wrong, save as UTF-8.")
    return "cp1252" if _decodes(raw, "cp1252") else "latin-1"


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


@contextlib.contextmanager
def as_input_error(fault: str, remedy: str) -> Iterator[None]:
    """The hosts' readers raise whatever their parsers do."""
    try:
        yield
    except (SwitchingError, SwitchingWarning, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{fault} ({type(error).__name__}: {str(error)[:200]}). {remedy}") from error


def import_for(path: Path, module: str, extra: str) -> Any:
    """A library that this file needs and that may not be installed."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        remedy = f'Install it with: pip install "pp_switching[{extra}]"'
        raise InputError(f"{path} needs {module}, which cannot be imported ({error}). {remedy}") from error
