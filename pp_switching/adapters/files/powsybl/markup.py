"""A look at an XML file before pypowsybl gets it: that it is whole, what it is, and that it stands alone."""

from dataclasses import dataclass, field, replace
from xml.parsers import expat

from pp_switching.adapters.files.powsybl.unpacking import Document
from pp_switching.errors import InputError

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_CUT_SHORT = {
    expat.errors.codes[fault]
    for fault in (expat.errors.XML_ERROR_NO_ELEMENTS, expat.errors.XML_ERROR_UNCLOSED_TOKEN)
}
_REFERENCES = ("Terminal.TopologicalNode", "Terminal.ConnectivityNode", "VoltageLevel.BaseVoltage")
_GEOGRAPHY = (
    *("PositionPoint.Location", "PositionPoint.xPosition", "PositionPoint.yPosition"),
    *("Location.PowerSystemResources", "Location.CoordinateSystem", "CoordinateSystem.crsUrn"),
)
ANGLE_REFERENCE = "TopologicalIsland.AngleRefTopologicalNode"


@dataclass
class Outline:
    format: str | None = None  # "XIIDM" or "CGMES"
    encoding: str | None = None  # as declared
    profiles: list[str] = field(default_factory=list)
    classes: dict[str, str] = field(default_factory=dict)  # by the id of each object that is defined
    described: set[str] = field(default_factory=set)  # the ids of the objects that it adds values to
    references: dict[str, set[str]] = field(default_factory=dict)  # by property, the ids that it points to
    geography: dict[str, dict[str, str]] = field(default_factory=dict)  # by id and property, a text or an id


def outline(document: Document) -> Outline:
    found, parser = Outline(), expat.ParserCreate(namespace_separator=" ")
    subject = ""

    def refuse_doctype(*_: object) -> None:
        raise InputError(
            f"{document.place} has a DOCTYPE, which can load other files or expand without limit. No network "
            "format needs one, so delete it."
        )

    def root(tag: str, _: dict[str, str]) -> None:
        if tag.endswith(" network") and "iidm" in tag:
            found.format = "XIIDM"
        elif tag == f"{_RDF} RDF":
            found.format = "CGMES"
        parser.StartElementHandler = element if found.format == "CGMES" else None

    def element(tag: str, attributes: dict[str, str]) -> None:
        nonlocal subject
        name = tag.rpartition(" ")[2]
        parser.CharacterDataHandler = found.profiles.append if name == "Model.profile" else None
        if defined := attributes.get(f"{_RDF} ID"):
            found.classes[subject := bare(defined)] = name
        elif described := attributes.get(f"{_RDF} about"):
            found.described.add(subject := bare(described))
        elif name in _GEOGRAPHY:
            row = found.geography.setdefault(subject, {})
            if other := attributes.get(f"{_RDF} resource"):
                row[name] = bare(other)
            else:
                parser.CharacterDataHandler = lambda text: row.setdefault(name, text)
        elif name in (*_REFERENCES, ANGLE_REFERENCE) and (other := attributes.get(f"{_RDF} resource")):
            found.references.setdefault(name, set()).add(bare(other))

    parser.StartDoctypeDeclHandler, parser.StartElementHandler, parser.buffer_text = (
        refuse_doctype,
        root,
        True,
    )
    parser.XmlDeclHandler = lambda _, encoding, __: setattr(found, "encoding", encoding)
    try:
        parser.Parse(document.content, True)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(
            f"{document.place} is cut short ({error}). Save or download it again."
            if getattr(error, "code", None) in _CUT_SHORT
            else f"{document.place} is not valid XML ({error}). Correct that place. If the fault is a letter "
            'outside ASCII, declare the true encoding in the first line, such as encoding="windows-1250".'
        ) from error
    return found


def in_utf8(document: Document, declared: str | None) -> Document:
    """pypowsybl knows few code pages."""
    if declared is None or declared.upper().startswith("UTF"):
        return document
    text = document.content.decode(declared).replace(declared, "UTF-8", 1)
    return replace(document, content=text.encode())


def bare(identifier: str) -> str:
    """As pypowsybl spells it."""
    return identifier.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_")
