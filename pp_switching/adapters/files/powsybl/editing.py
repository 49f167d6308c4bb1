"""Changes single values in the text of a UCTE-DEF, PSS/E or CGMES file, and leaves all else as it is.

pypowsybl's exporters would write these anew from its own model, which lacks some of their content and
misreads some. A setting that has no place here is passed over, as the caller reads the text back.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote_plus
from xml.sax.saxutils import unescape

import pandas as pd

from pp_switching.adapters.files.powsybl.markup import bare
from pp_switching.adapters.files.powsybl.psse import STATUS_WITHOUT, branch_id
from pp_switching.adapters.files.powsybl.raw import Record, Records, with_fields
from pp_switching.adapters.files.powsybl.settings import TAPS, UNITS

_LINE_END = re.compile(r"(?<=\n)|(?<=\r)(?!\n)")
_VOLTAGES = ("local_target_v", "regulation_value")

_UCTE_STATUS = ({"0": "8", "1": "9", "2": "7"}, {"8": "0", "9": "1", "7": "2"})  # to open, and to close
# By column of pypowsybl's: the end of the unit's id, the sign, and where the number stands in its record.
_UCTE_NODE = {
    **dict.fromkeys(_VOLTAGES, ("_generator", 1, 26, 32)),
    "p0": ("_load", 1, 33, 40),
    "q0": ("_load", 1, 41, 48),
    "target_p": ("_generator", -1, 49, 56),
    "local_target_q": ("_generator", -1, 57, 64),
}
_UCTE_TAP = {"ratio_tap_changers": (29, 32), "phase_tap_changers": (54, 57)}

_RAW_POWERS = {"p0": "pl", "q0": "ql", "target_p": "pg", "local_target_q": "qg"}

_CGMES_TOKEN = re.compile(r"""\babout\s*=\s*(["'])(.*?)\1|<(?:\w+:)?(\w+\.\w+)>([^<]*)""")
_CGMES_POWERS = {
    "p": ("p", "activePower"),
    "q": ("q", "reactivePower", "targetQpcc"),
}


def edited_ucte(text: str, changes: pd.DataFrame) -> str:
    """`changes` has the value `before` and `after`, by `Setting`."""
    lines, block, places = _LINE_END.split(text), "", {}
    for at, line in enumerate(lines):
        if found := re.match(r"\ufeff?##(TT|[A-Z])", line):
            block = {"Z": "N", "T": "L"}.get(found[1], found[1])
        else:
            places[block, line[: 8 if block == "N" else 19]] = at

    def put(block: str, name: str, start: int, end: int, value: str) -> None:
        if (at := places.get((block, name))) is not None:
            body = lines[at].rstrip("\r\n")
            lines[at] = (
                body[:start].ljust(start) + value.rjust(end - start) + body[end:] + lines[at][len(body) :]
            )

    for (kind, name, column), value in changes["after"].items():
        if column.startswith(("open", "connected")) and ("L", name) in places:
            status = lines[places["L", name]][20]
            put("L", name, 20, 21, _UCTE_STATUS[bool(value) != (column == "open")].get(status, status))
        elif kind in TAPS:
            put("R", name, *_UCTE_TAP[kind], f"{value:.0f}")
        elif kind in UNITS:
            suffix, sign, start, end = _UCTE_NODE[column]
            spellings = (f"{sign * value + 0.0:.{digits}f}" for digits in range(5, -1, -1))
            if fitting := next((one for one in spellings if len(one) <= end - start), ""):
                put("N", name.removesuffix(suffix), start, end, fitting)
    return "".join(lines)


def edited_psse(text: str, changes: pd.DataFrame, after: pd.Series, records: Records) -> str:
    """`records` are those of the text, corrected. `after` has all settings."""
    edits: dict[str, dict[str, Any]] = defaultdict(dict)  # by place and field, a value or what to add to it
    for record, field, value in _psse_fields(changes, after, records):
        edits[record["place"]][field] = value
    if not text.lstrip("\ufeff \t\r\n").startswith("{"):
        return "".join(with_fields(_LINE_END.split(text), edits))
    content = json.loads(text.lstrip("\ufeff"))
    for place, fields in edits.items():
        name, _, number = place.split()[-3:]
        table = content["network"][name]
        row = table["data"][int(number) - 1]
        for field, value in fields.items():
            if field not in map(str.lower, table["fields"]):
                table["fields"].append(field)
            at = [one.lower() for one in table["fields"]].index(field)
            row += [None] * (at + 1 - len(row))
            row[at] = value(float(row[at] or 0)) if callable(value) else value
    return json.dumps(content, indent=1, ensure_ascii=False)


def _psse_fields(
    changes: pd.DataFrame, after: pd.Series, records: Records
) -> Iterator[tuple[Record, str, Any]]:
    """A power is a function of the one in the file, as a load keeps its parts that depend on the voltage."""
    station = {node["ibus"]: node["isub"] for node in records["subnode"]}
    by_id = {
        **{branch_id("L", row): row for row in records["acline"]},
        **{branch_id("T", row): row for row in records["transformer"]},
        **{f"B{row['ibus']:.0f}-G{row['machid']}": row for row in records["generator"]},
        **{f"B{row['ibus']:.0f}-L{row['loadid']}": row for row in records["load"]},
        **{
            f"{row['isub']}-Sw-{row['inode']:.0f}-{row['jnode']:.0f}-{row['swdid']}": row
            for row in records["subswd"]
        },
    }
    by_id = {name.replace(" ", ""): row for name, row in by_id.items()}
    for (kind, name, column), old, new in changes[["before", "after"]].itertuples():
        key = re.sub(r"^VL(\d+)[-\d]*(?=-Sw)", lambda level: str(station.get(int(level[1]))), name)
        if (record := by_id.get(key.replace(" ", ""))) is None:
            continue
        winding = column[-1] if column[-1].isdigit() else "1"
        if column == "open":
            yield record, "stat", int(not new)
        elif column.startswith("connected") and kind == "3_windings_transformers":
            out = [
                bus
                for at, bus in enumerate(STATUS_WITHOUT, 1)
                if not after.get((kind, name, f"connected{at}"), 1)
            ]
            yield record, "stat", 0 if out[1:] else STATUS_WITHOUT[out[0]] if out else 1
        elif column.startswith("connected"):
            yield record, "stat", int(new)
        elif column in _RAW_POWERS:
            yield record, _RAW_POWERS[column], lambda power, change=new - old: power + change
        elif column in _VOLTAGES:
            yield record, "vs", record["vs"] * new / old
        elif column.startswith("alpha"):
            yield record, f"ang{winding}", record[f"ang{winding}"] - (new - old)
        elif column.startswith("rho"):
            yield record, f"windv{winding}", record[f"windv{winding}"] * old / new


def cgmes_values(changes: pd.DataFrame, network: Any) -> dict[tuple[str, str], str]:
    """By object and the last part of a property's name. CGMES counts power as drawn from the grid."""
    aliases, properties = network.get_aliases(), network.get_elements_properties()
    parts = {
        (name, kind.removeprefix("CGMES.")): alias
        for name, kind, alias in aliases[["alias_type", "alias"]].itertuples()
    }
    parts |= {
        (name, key.removeprefix("CGMES.")): value
        for name, key, value in properties[["key", "value"]].itertuples()
    }
    values = {}

    def put(name: str, part: str, attribute: str, value: str) -> None:
        if (name, part) in parts:
            values[unquote_plus(parts[name, part]), attribute] = value

    for (kind, name, column), value in changes["after"].items():
        if column == "open":
            values[name, "open"] = str(bool(value)).lower()
            # The switch that pypowsybl makes for a disconnected terminal names that one, with no number.
            for end in ("1", "2", "") if not value else ():
                put(name, f"Terminal{end}", "connected", "true")
        elif column.startswith("connected"):
            put(name, f"Terminal{column[9:] or 1}", "connected", str(bool(value)).lower())
        elif kind in TAPS:
            for end in {"": "12", "ONE": "1", "TWO": "2", "THREE": "3"}[column[3:]]:
                put(name, f"{kind[:5].title()}TapChanger{end}", "step", f"{value:.0f}")
        elif column in _VOLTAGES:
            put(name, "RegulatingControl", "targetValue", repr(value))
            values |= {(name, attribute): repr(value) for attribute in ("regulationTarget", "targetUpcc")}
        elif kind in UNITS:
            sign, columns = UNITS[kind]
            attributes = _CGMES_POWERS["p" if column == columns.get("p") else "q"]
            values |= {(name, attribute): repr(0.0 - sign * value) for attribute in attributes}
    return values


def edited_cgmes(text: str, values: dict[tuple[str, str], str]) -> str:
    """Of an SSH file."""
    subject = ""

    def edited(token: re.Match[str]) -> str:
        nonlocal subject
        if token[1]:
            subject = unquote_plus(bare(unescape(token[2])))
        elif (value := values.get((subject, token[3].partition(".")[2]))) is not None:
            return token[0].removesuffix(token[4]) + value
        return token[0]

    return _CGMES_TOKEN.sub(edited, text)
