"""Writes a net in the format of the operator's file that it came from, as that file with the net's settings.

The net's changes are made on pypowsybl's network of the file. What is written is read back, and must give
that network again.
"""

import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters.files.powsybl import editing
from pp_switching.adapters.files.powsybl.loading import Loaded, digest, load, zipped
from pp_switching.adapters.files.powsybl.markup import outline
from pp_switching.adapters.files.powsybl.settings import TAPS, connected_alike, nodes, settings
from pp_switching.adapters.files.powsybl.tables import default_parameters
from pp_switching.adapters.files.powsybl.unpacking import COMPRESSORS, Document, unpack
from pp_switching.adapters.files.source import as_path, import_for
from pp_switching.errors import InputError, warn
from pp_switching.runtime.quiet import quietly

_SUFFIXES = {
    "XIIDM": (".xiidm", ".iidm", ".xml"),
    "JIIDM": (".jiidm",),
    "UCTE": (".uct", ".ucte"),
    "PSS/E": (".raw", ".rawx"),
    "CGMES": (".zip",),
}
_ROUNDING = 1e-4  # UCTE-DEF has room for five digits
_LISTED = 10


def original_documents(net: Any, path: Path) -> list[Document]:
    """Refuses a path at which the net cannot be written in its own format."""
    if not (kind := net.get("origin_format")) or not net.get("origin_file"):
        raise InputError(
            f"Cannot write {path}. An operator's format is written only as a changed copy of the file that "
            "the net came from, and this net names none. Read that file with read_network, or write .json."
        )
    original = as_path(net["origin_file"]).resolve()
    if not original.exists() or digest(documents := unpack(original)) != net.get("origin_digest"):
        raise InputError(
            f"Cannot write {path}, as it starts from {original}, which has gone or changed since the net was "
            'read. Put the path of the unchanged file, with its extension, in net["origin_file"].'
        )
    if path.resolve().parent == original:
        raise InputError(
            f"Cannot write {path} into the folder that the net came from, which would then hold two "
            "networks. Choose a path outside it."
        )
    if path.resolve() == original and path.suffix.lower() == ".zip":
        raise InputError(
            f"Cannot write {path} over the archive that the net came from, as the copy would hold only the "
            "network's own files. Choose another path."
        )
    suffixes = _SUFFIXES[kind]
    if kind == "PSS/E":
        suffixes = tuple(one.suffix for one in documents if one.suffix in suffixes)
    if (path.with_suffix("") if path.suffix.lower() in COMPRESSORS else path).suffix.lower() not in suffixes:
        raise InputError(
            f"Cannot write {path}. The net came from a {kind} file, and is not converted to another "
            f"operator's format. Give a path that ends in {' or '.join(suffixes)}."
        )
    return documents


def write_operator_file(net: Any, draft: Path, target: Path) -> None:
    pypowsybl = import_for(target, "pypowsybl", "powsybl")
    from pp_switching.adapters.files.powsybl.changes import carry_over, unwritten_voltages

    documents, encoding = original_documents(net, target), net["origin_encoding"]
    with quietly():  # the user has had the warnings of reading
        loaded = load(as_path(net["origin_file"]), documents, encoding)
        original, before = loaded.to_net(), settings(loaded.network)
        _refuse(target, carry_over(net, original, loaded.network))
        after = settings(loaded.network)
        changes = pd.DataFrame({"before": before, "after": after})[~np.isclose(before, after, 0, 0, True)]
        if loaded.kind.endswith("IIDM"):
            documents, encoding = [_exported(pypowsybl, loaded, documents, encoding, target)], None
        else:
            documents = _edited(loaded, documents, encoding, changes, after)
        _refuse(target, _not_held(loaded, after, load(target, documents, encoding).network))
    if generators := unwritten_voltages(net, original):
        warn(
            f"{target}: vm_pu of {generators} is not written, as the file's set-point is for the bus in "
            "regulated_bus_name. To change that voltage, set target_vm_pu."
        )
    if loaded.kind == "CGMES" and "switches" in changes.index:
        warn(
            f"{target}: only the SSH profile has changed, so TP and SV show the switches as they were. "
            "If your tool takes its buses from TP, let it process the topology again."
        )
    content = documents[0].content
    if loaded.kind == "CGMES":
        names = pd.Index([one.name for one in documents])
        names = names.where(~names.duplicated(), [f"{at}_{name}" for at, name in enumerate(names)])
        content = zipped(
            {name: one.content for name, one in zip(names, documents, strict=True)}, zipfile.ZIP_DEFLATED
        ).getvalue()
    with COMPRESSORS.get(target.suffix.lower(), open)(draft, "wb") as file:
        file.write(content)


def _refuse(target: Path, faults: list[str]) -> None:
    if faults:
        more = [f"and {len(faults) - _LISTED} more"] * (len(faults) > _LISTED)
        raise InputError(
            f"Cannot write {target}: {'; '.join(faults[:_LISTED] + more)}. Only the switches, taps and "
            "set-points that the format holds are written. Undo the rest, or save the net as .json."
        )


def _exported(
    pypowsybl: Any, loaded: Loaded, documents: list[Document], encoding: str, target: Path
) -> Document:
    """In the version of the original."""
    kind = loaded.kind
    source = next(
        one for one in documents if (outline(one).format == kind if kind == "XIIDM" else "j" in one.suffix)
    )
    try:
        load(
            loaded.path,
            [source],
            encoding,
            {"iidm.import.xml.throw-exception-if-extension-not-found": "true"},
        )
    except InputError as error:
        raise InputError(
            f"Cannot write {target}, as pypowsybl would drop an extension of the original "
            f"({error.__cause__}). Carry the answer back with write_actions."
        ) from error
    parameters = default_parameters(pypowsybl.network.get_export_parameters(kind))
    pattern = (
        rb"/schema/iidm/(?:equipment/)?(\d+)_(\d+)" if kind == "XIIDM" else rb'"version"\s*:\s*"(\d+)\.(\d+)"'
    )
    if version := re.search(pattern, source.content.replace(b"\0", b"")):
        parameters["iidm.export.xml.version"] = b".".join(version.groups()).decode()
    return replace(source, content=loaded.network.save_to_string(kind, parameters).encode())


def _edited(
    loaded: Loaded, documents: list[Document], encoding: str, changes: pd.DataFrame, after: pd.Series
) -> list[Document]:
    if loaded.kind != "CGMES":
        source = next(one for one in documents if one.suffix in _SUFFIXES[loaded.kind])
        text = source.content.decode(encoding)
        if loaded.kind == "UCTE":
            text = editing.edited_ucte(text, changes)
        else:
            text = editing.edited_psse(text, changes, after, loaded.records)
        return [replace(source, content=text.encode(encoding))]
    values, edited = editing.cgmes_values(changes, loaded.network), []
    for document in documents:
        if "SteadyStateHypothesis" in " ".join((found := outline(document)).profiles):
            text = editing.edited_cgmes(
                document.content.decode(declared := found.encoding or "UTF-8"), values
            )
            document = replace(document, content=text.encode(declared))
        edited.append(document)
    return edited


def _not_held(loaded: Loaded, wanted: pd.Series, written: Any) -> list[str]:
    """A tap counts by what it does, as PSS/E has no positions. UCTE-DEF has no unit where the power is 0."""
    wanted = wanted.drop(list(TAPS), errors="ignore").dropna()
    found = settings(written).reindex(wanted.index)
    found = found.fillna(wanted.where((wanted == 0) | (wanted.index.get_level_values(2) == "connected")))
    differs = ~np.isclose(found, wanted, rtol=_ROUNDING, atol=_ROUNDING)
    faults = [
        f"in {loaded.kind}, {column} of {name!r} would be {value:g} and not {wanted[kind, name, column]:g}"
        for (kind, name, column), value in found[differs].items()
    ]
    alike = connected_alike(nodes(loaded.network), nodes(written))
    return faults or [
        f"in {loaded.kind}, {name!r} would be connected otherwise" for name in alike.index[~alike].unique(0)
    ]
