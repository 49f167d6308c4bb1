"""What pypowsybl reads from a PSS/E file and then leaves out of its network.

It keeps the records, and writes them back with commas and with a title for each section, however the file
was laid out. They are taken from that copy.
"""

import csv
import json
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from pp_switching.io.powsybl.tables import refuse, warn_of

Records: TypeAlias = dict[str, list[dict[str, Any]]]  # by the names that RAWX gives tables and fields

_SECTIONS = {
    "LOAD": "load",
    "BRANCH": "acline",
    "NON-TRANSFORMER BRANCH": "acline",
    "SYSTEM SWITCHING DEVICE": "sysswd",
    "TRANSFORMER": "transformer",
    "IMPEDANCE CORRECTION": "impcor",
    "MULTI-TERMINAL DC": "ntermdc",
    "FACTS CONTROL DEVICE": "facts",
    "GNE DEVICE": "gne",
    "INDUCTION MACHINE": "indmach",
}
_FIELDS = {
    "load": "ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt dgenp dgenq dgenm",
    "acline": "ibus jbus ckt rpu xpu bpu name rate1 rate2",
    "sysswd": "ibus jbus ckt",
    "transformer": "ibus jbus kbus ckt",
    "facts": "name ibus jbus",
}
_UNREAD = {
    "ntermdc": "multi-terminal DC lines",
    "gne": "general network elements",
    "indmach": "induction machines",
}
_SIDES = ("ONE", "TWO", "THREE")


def psse_records(network: Any) -> Records:
    with zipfile.ZipFile(network.save_to_binary_buffer("PSS/E", {"psse.export.update": "true"})) as archive:
        name = archive.namelist()[0]
        text = archive.read(name).decode(errors="replace")
    if name.endswith(".rawx"):
        tables = json.loads(text)["network"]
        return {
            key: [dict(zip(table["fields"], row, strict=False)) for row in table["data"]]
            for key, table in tables.items()
            if key in _SECTIONS.values()
        }
    has_names = float(text.split(",", 3)[2]) >= 35
    pieces = re.split(r"^0 / END OF [^,\n]*(?:, BEGIN (.*) DATA)?$", text, flags=re.MULTILINE)
    return {
        _SECTIONS[title]: list(_rows(_SECTIONS[title], body.strip().splitlines(), has_names))
        for title, body in zip(pieces[1::2], pieces[2::2], strict=True)
        if title in _SECTIONS
    }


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
    refuse(
        path,
        [_id("switching device", row) for row in records.get("sysswd", ())],
        "pypowsybl does not read system switching devices, so the grid would fall apart there. Export them "
        "as branches, as version 33 does.",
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
