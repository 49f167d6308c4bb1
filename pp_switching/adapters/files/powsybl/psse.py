"""What pypowsybl reads from a PSS/E file and then leaves out of its network.

It keeps most records of a RAW file, and writes them back with commas and with a title for each section,
however the file was laid out. They are taken from that copy.
"""

import csv
import json
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from pp_switching.adapters.files.powsybl.tables import warn_of
from pp_switching.errors import InputError

Records: TypeAlias = dict[str, list[dict[str, Any]]]  # by the names that RAWX gives tables and fields

_SECTIONS = {
    "LOAD": "load",
    "BRANCH": "acline",
    "NON-TRANSFORMER BRANCH": "acline",
    "TRANSFORMER": "transformer",
    "IMPEDANCE CORRECTION": "impcor",
    "MULTI-TERMINAL DC": "ntermdc",
    "FACTS CONTROL DEVICE": "facts",
    "INDUCTION MACHINE": "indmach",
}
_FIELDS = {
    "load": "ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt dgenp dgenq dgenm",
    "acline": "ibus jbus ckt rpu xpu bpu name rate1 rate2",
    "transformer": "ibus jbus kbus ckt",
    "facts": "name ibus jbus",
}
_UNREAD = {
    "ntermdc": "multi-terminal DC lines",
    "gne": "general network elements",
    "indmach": "induction machines",
}
_SIDES = ("ONE", "TWO", "THREE")
_FEWEST_SECTIONS = 16  # those before the switched shunts in versions 32 and 33
_SWITCHING_DEVICES = 6  # the position of their section in version 35


def check_raw(place: str, text: str) -> None:
    """pypowsybl takes the end of the file for the end of the data."""
    if len(_sections(text)) <= _FEWEST_SECTIONS and not re.search(r"^ *Q\b", text, flags=re.MULTILINE):
        raise InputError(
            f"{place} is cut short or not a PSS/E RAW file, as it ends early and without the line Q. "
            "Save or download it again."
        )


def _sections(text: str) -> list[str]:
    records = re.sub(r"^@!.*\n", "", text, flags=re.MULTILINE).split("\n", 3)[-1]
    return re.split(r"^[ \t]*0[ \t]*(?:/.*)?$", records, flags=re.MULTILINE)


def psse_records(network: Any, files: dict[str, bytes]) -> Records:
    ((name, content),) = files.items()
    if name.endswith(".rawx"):
        return {
            key: [dict(zip(table["fields"], row, strict=False)) for row in table["data"]]
            for key, table in json.loads(content)["network"].items()
            if key in {*_SECTIONS.values(), *_UNREAD, "sysswd"}
        }
    with zipfile.ZipFile(network.save_to_binary_buffer("PSS/E", {"psse.export.update": "true"})) as archive:
        text = archive.read(archive.namelist()[0]).decode(errors="replace")
    is_35 = float(text.split(",", 3)[2]) >= 35
    pieces = re.split(r"^0 / END OF [^,\n]*(?:, BEGIN (.*) DATA)?$", text, flags=re.MULTILINE)
    records = {
        _SECTIONS[title]: list(_rows(_SECTIONS[title], body.strip().splitlines(), is_35))
        for title, body in zip(pieces[1::2], pieces[2::2], strict=True)
        if title in _SECTIONS
    }
    # These two are missing from the copy.
    original = content.decode()
    if is_35 and (devices := "".join(_sections(original)[_SWITCHING_DEVICES:][:1]).strip()) not in ("", "Q"):
        records["sysswd"] = [dict(zip(("ibus", "jbus"), re.findall(r"\d+", devices), strict=False))]
    if re.search(r"BEGIN GNE.*\n(@!.*\n)*(?!@!|\s*[0Q]\b|\s*\Z)", original):
        records["gne"] = [{}]
    return records


def _rows(table: str, lines: list[str], has_names: bool) -> Iterator[dict[str, Any]]:
    fields = _FIELDS.get(table, "first").split()
    if table == "acline" and not has_names:
        fields.remove("name")
    rows = csv.reader(lines, quotechar="'")
    for row in rows:
        record = dict(zip(fields, row, strict=False))
        if table == "transformer":  # then a line of impedances, and one for each winding
            windings = [next(rows) for _ in range(4 if _number(record, "kbus") else 3)][1:]
            for at, winding in enumerate(windings, 1):
                record |= dict(zip((f"wdg{at}rate1", f"wdg{at}rate2"), winding[3:5], strict=False))
        yield record


def _number(record: dict[str, Any], field: str) -> float:
    return float(record.get(field) or 0)


def _id(prefix: str, record: dict[str, Any]) -> str:
    """pypowsybl's, without blanks."""
    buses = [str(abs(int(bus))) for field in ("ibus", "jbus", "kbus") if (bus := _number(record, field))]
    return "-".join([prefix, *buses, str(record.get("ckt") or "1")]).replace(" ", "")


def second_ratings(records: Records) -> dict[tuple[str, str], float]:
    """RATEB over RATEA, by branch and side."""
    sources = [(_id("L", row), row, ["", ""]) for row in records.get("acline", ())]
    for row in records.get("transformer", ()):
        windings = ["wdg1", "wdg2", "wdg3"] if _number(row, "kbus") else ["wdg1", "wdg1"]
        sources.append((_id("T", row), row, windings))
    return {
        (name, side): _number(row, f"{winding}rate2") / first
        for name, row, windings in sources
        for side, winding in zip(_SIDES, windings, strict=False)
        if (first := _number(row, f"{winding}rate1")) > 0
    }


def check_unread_records(path: Path, records: Records) -> None:
    for device in records.get("sysswd", [])[:1]:
        raise InputError(
            f"{path} has system switching devices, as between the buses {device.get('ibus')} and "
            f"{device.get('jbus')}. pypowsybl leaves them out, so the grid would come apart there. Save the "
            "file as version 33, in which they are branches."
        )
    unread = [words for table, words in _UNREAD.items() if records.get(table)]
    if any(_number(row, "jbus") for row in records.get("facts", ())):
        unread.append("FACTS devices in series")
    if any(_number(row, "dgenp") and _number(row, "dgenm") for row in records.get("load", ())):
        unread.append("distributed generation of loads")
    warn_of(path, unread, "pypowsybl leaves these out. Replace them by loads, generators or branches.")
    if records.get("impcor"):
        warn_of(
            path,
            ["impedance correction tables"],
            "pypowsybl leaves these out, so each transformer has its nominal impedance at every tap.",
        )
