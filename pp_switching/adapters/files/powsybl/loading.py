"""From an operator's file to pypowsybl's network, and on to a pandapower net.

pypowsybl never sees the path. It gets a checked copy in memory, so it finds no neighbouring file.
"""

import hashlib
import io
import logging
import os
import re
import zipfile
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pp_switching.adapters.files.powsybl.cgmes import (
    add_positions,
    angle_references,
    cgmes_files,
    warn_of_lost_equipment,
)
from pp_switching.adapters.files.powsybl.markup import Outline, in_utf8, outline
from pp_switching.adapters.files.powsybl.psse import correct_impedances, corrected_rawx, second_ratings
from pp_switching.adapters.files.powsybl.psse_dc import correct_dc_lines
from pp_switching.adapters.files.powsybl.raw import Records, psse_records
from pp_switching.adapters.files.powsybl.tables import default_parameters
from pp_switching.adapters.files.powsybl.unpacking import Document, unpack
from pp_switching.adapters.files.source import as_input_error, decode, import_for
from pp_switching.errors import InputError, warn
from pp_switching.runtime.quiet import ignoring

_SHORTEST_UCTE = {"L": 44, "T": 69, "R": 38}  # characters up to a record's last mandatory field
_BEYOND_TABLES = (b"internalConnection", b"fictitiousP0", b"fictitiousQ0", b"GroupIds", b"detectionKind")
_FORMATS = {
    ".uct": ("UCTE", "network.uct"),
    ".ucte": ("UCTE", "network.uct"),
    ".raw": ("PSS/E", "network.raw"),
    ".rawx": ("PSS/E", "network.rawx"),
    ".jiidm": ("JIIDM", "network.jiidm"),
    ".json": ("JIIDM", "network.jiidm"),
}

# pypowsybl logs while it is imported, and Python prints what no handler takes.
logging.getLogger("powsybl").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Loaded:
    path: Path
    kind: str
    network: Any
    records: Records  # of PSS/E, corrected
    outlines: list[Outline]  # of CGMES
    fits_tables: bool  # pypowsybl's tables show all that is read

    def to_net(self) -> Any:
        from pp_switching.adapters.files.powsybl.conversion import to_net

        with _converting(self.path):
            references, ratings = angle_references(self.outlines), second_ratings(self.records)
            return to_net(self.path, self.kind, self.network, references, ratings, self.fits_tables)


@ignoring("Column .* is deprecated")
def read_operator_file(path: Path, encoding: str | None = None) -> Any:
    documents = unpack(path)
    net = load(path, documents, encoding).to_net()
    # `write_network` starts from the file, as the net holds only a part of it.
    net.update(
        origin_file=str(path.resolve()), origin_digest=digest(documents), origin_encoding=encoding or "UTF-8"
    )
    return net


def digest(documents: list[Document]) -> str:
    return f"sha256:{hashlib.sha256(b''.join(document.content for document in documents)).hexdigest()}"


def load(
    path: Path, documents: list[Document], encoding: str | None, parameters: dict[str, str] | None = None
) -> Loaded:
    kind, files, outlines = _choose(path, documents, encoding)
    pypowsybl = import_for(path, "pypowsybl", "powsybl")
    import_for(path, "pandapower", "powsybl")
    records = psse_records(path, files) if kind == "PSS/E" else {}
    if records:
        files = {"network.rawx": corrected_rawx(path, records)}
    try:
        parameters = _parameters(pypowsybl, kind) | (parameters or {})
        network = pypowsybl.network.load_from_binary_buffers([zipped(files)], parameters)
    except pypowsybl.PyPowsyblError as error:
        fault = "holds a case that pypowsybl refuses"
        if not records:
            fault = f"is damaged, cut short or no {kind} file that pypowsybl reads"
        raise InputError(
            f"{path} {fault} ({str(error)[:300]}). "
            "Correct what the message in brackets names, or export the network again."
        ) from error
    with _converting(path):
        if kind == "CGMES":
            warn_of_lost_equipment(path, network, outlines)
            add_positions(network, outlines)
        if records:
            correct_impedances(path, network, records)
            correct_dc_lines(network, records)
    return Loaded(path, kind, network, records, outlines, _fits_tables(files.get("network.xiidm", b"")))


def _fits_tables(xiidm: bytes) -> bool:
    """The first word is there to tell that the others could be found, which in UTF-16 they cannot."""
    return b"voltageLevel" in xiidm and not any(word in xiidm for word in _BEYOND_TABLES)


def _converting(path: Path) -> AbstractContextManager[None]:
    return as_input_error(
        f"{path} could be opened, but no pandapower net can be made of what it holds",
        "Correct what the message in brackets names, or export the network again with its set-points.",
    )


def _choose(
    path: Path, documents: list[Document], encoding: str | None
) -> tuple[str, dict[str, bytes], list[Outline]]:
    """The format, the files for pypowsybl by name, and the outlines of those in CGMES."""
    cgmes, whole = [], []
    for document in documents:
        if not document.content.strip():
            raise InputError(f"{document.place} is empty. Save or download it again.")
        if document.suffix in _FORMATS:
            kind, name = _FORMATS[document.suffix]
            text = decode(document.place, document.content, encoding)
            if kind == "UCTE":
                _check_ucte(document.place, text)
            whole.append((document.place, kind, {name: text.encode()}))
        elif (found := outline(document)).format == "CGMES":
            cgmes.append((in_utf8(document, found.encoding), found))
        elif found.format:
            content = in_utf8(document, found.encoding).content
            whole.append((document.place, found.format, {"network.xiidm": content}))
    places = [place for place, _, _ in whole] + [document.place for document, _ in cgmes[:1]]
    if not places:
        raise InputError(
            f"{path} holds no network in CGMES, UCTE-DEF, PSS/E RAW or XIIDM. Give another file."
        )
    if len(places) > 1:
        raise InputError(f"{path} holds several networks, such as {places[0]} and {places[1]}. Give one.")
    if cgmes:
        return "CGMES", cgmes_files(path, cgmes), [found for _, found in cgmes]
    return whole[0][1], whole[0][2], []


def _check_ucte(place: str, text: str) -> None:
    """The format has no end mark, and pypowsybl reads what there is."""
    blocks = re.findall(r"^##(TT|[A-Z])", text, flags=re.MULTILINE)
    if not {"N"} < set(blocks) or not {"L", "T"} & set(blocks):
        raise InputError(
            f"{place} is cut short or not a UCTE-DEF file, as it lacks the nodes (##N) or the branches (##L, "
            "##T). Save or download it again."
        )
    last = text.rpartition("\n")[2]
    if not last.strip() or re.match("##[A-Z]", last):
        return
    if len(last) < _SHORTEST_UCTE.get(blocks[-1], 0):
        raise InputError(
            f"{place} is cut short, as its last record is incomplete. Save or download it again."
        )
    warn(f"{place} does not end with a line break, so it may be cut short. Check its last record.")


def zipped(files: dict[str, bytes], method: int = zipfile.ZIP_STORED) -> io.BytesIO:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer


def _parameters(pypowsybl: Any, kind: str) -> dict[str, str]:
    parameters = default_parameters(pypowsybl.network.get_import_parameters(kind))
    if kind == "CGMES":
        parameters["iidm.import.cgmes.boundary-location"] = os.devnull
        parameters["iidm.import.cgmes.post-processors"] = ""
    return parameters
