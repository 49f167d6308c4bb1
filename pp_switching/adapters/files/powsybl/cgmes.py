"""A set of CGMES files: whether it is complete, as pypowsybl passes over what is missing, and its places."""

from collections import Counter
from pathlib import Path
from typing import Any
from urllib.parse import unquote_plus

import pandas as pd

from pp_switching.adapters.files.powsybl.markup import ANGLE_REFERENCE, Outline
from pp_switching.adapters.files.powsybl.tables import warn_of
from pp_switching.adapters.files.powsybl.unpacking import Document
from pp_switching.errors import InputError

# The first match counts. pypowsybl tells the files apart by these abbreviations in their names.
_PROFILES = {
    "EquipmentBoundary": "EQ_BD",
    "TopologyBoundary": "TP_BD",
    "EquipmentCore": "EQ",
    "CoreEquipment": "EQ",
    "SteadyStateHypothesis": "SSH",
    "Topology": "TP",
    "StateVariables": "SV",
    "Operation": "OP",
}
_BRANCHES = ("ACLineSegment", "PowerTransformer", "SeriesCompensator", "EquivalentBranch")
_UNITS = (
    *("SynchronousMachine", "AsynchronousMachine", "ExternalNetworkInjection", "EnergySource"),
    *("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply", "PowerElectronicsConnection"),
)
_WGS84 = ":4326"
_CONVERTERS = ("VsConverter", "CsConverter")


def cgmes_files(path: Path, parts: list[tuple[Document, Outline]]) -> dict[str, bytes]:
    """Those that describe the network, by the names that pypowsybl is to see."""
    parts = list({document.content: (document, found) for document, found in parts}.values())
    kinds = [_profile(found) for _, found in parts]
    by_kind = {
        kind: [found for (_, found), its_kind in zip(parts, kinds, strict=True) if its_kind == kind]
        for kind in _PROFILES.values()
    }
    _check_profiles(path, by_kind)
    _check_references(path, [found for _, found in parts])
    return {
        f"part{number}_{kind}.xml": document.content
        for number, ((document, _), kind) in enumerate(zip(parts, kinds, strict=True))
        if kind
    }


def _profile(found: Outline) -> str | None:
    stated = " ".join(found.profiles)
    return next((kind for word, kind in _PROFILES.items() if word in stated), None)


def _check_profiles(path: Path, by_kind: dict[str, list[Outline]]) -> None:
    def lacks(profile: str, content: str) -> InputError:
        return InputError(
            f"{path} lacks the CGMES profile {profile}, which holds {content}. Give one zip or one folder "
            "with the EQ, SSH and TP files of the network, and its boundary files."
        )

    if not by_kind["EQ"]:
        raise lacks("EQ", "the equipment")
    if not by_kind["SSH"]:
        raise lacks("SSH", "the set-points and the states of the switches")
    for kind in ("EQ", "SSH"):
        if _repeats(by_kind[kind], kind):
            raise InputError(
                f"{path} holds several {kind} files for the same equipment, as for several hours or "
                "versions. Give the files of one of them."
            )
    set_points = set().union(*(found.described for found in by_kind["SSH"]))
    placed = set().union(*(found.described for found in by_kind["TP"]))
    for found in by_kind["EQ"]:
        units, terminals = _objects(found, _UNITS), _objects(found, ("Terminal",))
        if units and not units & set_points:
            raise lacks("SSH", f"the set-point of {min(units)} and of the other units in its EQ file")
        if terminals and not terminals & placed and "Terminal.ConnectivityNode" not in found.references:
            raise lacks("TP", "the buses")


def _repeats(outlines: list[Outline], kind: str) -> bool:
    described = (
        _objects(found, _BRANCHES + _UNITS) if kind == "EQ" else found.described for found in outlines
    )
    return any(count > 1 for count in Counter(name for names in described for name in names).values())


def _objects(found: Outline, classes: tuple[str, ...]) -> set[str]:
    return {name for name, class_name in found.classes.items() if class_name in classes}


def _check_references(path: Path, outlines: list[Outline]) -> None:
    known = set().union(*(found.classes.keys() | found.described for found in outlines))
    for found in outlines:
        for name, targets in found.references.items():
            if name != ANGLE_REFERENCE and (missing := targets - known):
                raise InputError(
                    f"{path} refers to the {name.partition('.')[2]} {min(missing)}, which none of its files "
                    "defines. Most likely the boundary set is missing or of another version. Put its EQ_BD "
                    "and TP_BD files into the same zip or folder."
                )


def angle_references(outlines: list[Outline]) -> list[str]:
    return sorted(name for found in outlines for name in found.references.get(ANGLE_REFERENCE, ()))


def add_positions(network: Any, outlines: list[Outline]) -> None:
    """Of the substations. pypowsybl's own reading of the profile GL loses every set-point of CGMES 3."""
    values = {name: row for found in outlines for name, row in found.geography.items()}
    aliases = network.get_aliases()["alias"]
    ids = dict(
        zip(aliases, aliases.index, strict=True)
    )  # pypowsybl merges substations that share a transformer
    substations, places = set(network.get_substations(attributes=[]).index), {}
    for point in values.values():
        location = values.get(point.get("PositionPoint.Location", ""), {})
        system = values.get(location.get("Location.CoordinateSystem", ""), {})
        name = unquote_plus(location.get("Location.PowerSystemResources", ""))
        if (
            system.get("CoordinateSystem.crsUrn", "").strip().endswith(_WGS84)
            and ids.get(name, name) in substations
        ):
            places[ids.get(name, name)] = [point.get(f"PositionPoint.{axis}Position") for axis in "xy"]
    rows = pd.DataFrame(places, index=["longitude", "latitude"]).T.apply(pd.to_numeric, errors="coerce")
    if len(rows := rows.dropna().astype(float)):
        network.create_extensions("substationPosition", rows.rename_axis("id"))


def warn_of_lost_equipment(path: Path, network: Any, outlines: list[Outline]) -> None:
    known = {*network.get_identifiables().index, *network.get_aliases()["alias"]}
    wanted = {name for found in outlines for name in _objects(found, _BRANCHES + _UNITS + _CONVERTERS)}
    warn_of(
        path,
        sorted(name for name in wanted - known if unquote_plus(name) not in known),
        "pypowsybl cannot convert this equipment, so it is left out. Its reasons go to the logger powsybl.",
    )
