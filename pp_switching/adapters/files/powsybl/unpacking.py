"""The files inside an archive or a folder, in memory and within the size limit."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from pp_switching.adapters.files.source import MEGABYTE, SIZE_LIMIT
from pp_switching.errors import InputError

COMPRESSORS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
ARCHIVES = (".zip", *COMPRESSORS)
DOCUMENTS = (".xiidm", ".iidm", ".xml", ".jiidm", ".uct", ".ucte", ".raw", ".rawx")
_DEEPEST = 4
_MOST_FILES = 10_000
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, ValueError)


@dataclass(frozen=True)
class Document:
    place: str  # for messages
    suffix: str
    content: bytes
    name: str = ""


def unpack(path: Path) -> list[Document]:
    """Nothing is extracted to the disk, so the names in an archive lead nowhere."""
    unpacker, documents = _Unpacker(path), list[Document]()
    try:
        for file in network_files(path) if path.is_dir() else [path]:
            with file.open("rb") as stream:
                documents += unpacker.documents(str(file), PurePosixPath(file.name), stream, 0)
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or path}: {error.strerror}.") from error
    return documents


def network_files(folder: Path) -> list[Path]:
    return sorted(file for file in folder.iterdir() if _is_wanted(file.name) and file.is_file())


def _is_wanted(name: str) -> bool:
    """macOS adds a hidden file for each one that it packs."""
    path = PurePosixPath(name.replace("\\", "/"))
    return path.suffix.lower() in (*ARCHIVES, *DOCUMENTS) and not path.name.startswith(".")


class _Unpacker:
    """Counts the bytes that come out, since the sizes that an archive states may be wrong."""

    def __init__(self, path: Path) -> None:
        self._path, self._files = path, 0
        self._room = {"documents": SIZE_LIMIT, "archives": SIZE_LIMIT}

    def documents(self, place: str, name: PurePosixPath, stream: Any, depth: int) -> Iterator[Document]:
        suffix = name.suffix.lower()
        self._files += 1
        if depth > _DEEPEST or self._files > _MOST_FILES:
            raise InputError(
                f"{self._path} holds more than {_MOST_FILES:,} files, or archives more than {_DEEPEST} deep. "
                "Pack the files of one network into one zip."
            )
        content = self._read(stream, "archives" if suffix in ARCHIVES else "documents")
        if suffix not in ARCHIVES:
            yield Document(place, suffix, content, name.name)
            return
        try:
            if suffix in COMPRESSORS:
                with COMPRESSORS[suffix](io.BytesIO(content)) as inner:
                    if _is_wanted(name.stem):
                        yield from self.documents(place, PurePosixPath(name.stem), inner, depth + 1)
                return
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                for entry in archive.infolist():
                    if _is_wanted(entry.filename) and not entry.is_dir():
                        yield from self._entry(f"{entry.filename} in {place}", archive, entry, depth + 1)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{place} is damaged, cut short, encrypted or not a {suffix} file ({str(error)[:200]}). "
                "Save or download it again."
            ) from error

    def _entry(
        self, place: str, archive: zipfile.ZipFile, entry: zipfile.ZipInfo, depth: int
    ) -> Iterator[Document]:
        # zipfile unpacks the other methods without a bound, however little is asked for.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{place} is packed by an unusual method. Pack it again as an ordinary zip.")
        with archive.open(entry) as stream:
            yield from self.documents(place, PurePosixPath(entry.filename), stream, depth)

    def _read(self, stream: Any, kind: str) -> bytes:
        pieces = []
        while piece := stream.read(MEGABYTE):
            pieces.append(piece)
            self._room[kind] -= len(piece)
            if self._room[kind] < 0:
                raise InputError(
                    f"{self._path} holds more than the limit of {SIZE_LIMIT / MEGABYTE:,.0f} MB when it is "
                    "unpacked. Leave out what is not needed, or reduce the network with pypowsybl."
                )
        return b"".join(pieces)
