"""The records of a PSS/E file of any version, under the names that RAWX gives tables and fields.

pypowsybl takes only some versions and spellings of RAW, so it is handed the records as RAWX.
"""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from pp_switching.adapters.files.source import as_input_error
from pp_switching.errors import InputError

Record: TypeAlias = dict[str, Any]  # "place" says where it stands in the file
Records: TypeAlias = dict[str, list[Record]]
_Line: TypeAlias = tuple[int, list[str | None]]  # its number and its fields

_VERSIONS = range(30, 36)
_WINDING = (
    "windv{0}= nomv{0}=0 ang{0}=0 wdg{0}rate1=0 wdg{0}rate2=0 - " + "-@34+ " * 9 + "cod{0}=0 cont{0}=0 "
    "node{0}=0@35+ rma{0}=1.1 rmi{0}=0.9 vma{0}=1.1 vmi{0}=0.9 ntp{0}=33 tab{0}=0"
)
_BRIDGE = "ip{0} nb{0}=0 anmx{0}=0 anmn{0}=0 rc{0}=0 xc{0}=0 ebas{0}=0 tr{0}=1 tap{0}=1"
_CONVERTER = (
    "ibus{0} type{0} mode{0}=1 dcset{0} acset{0}=1 aloss{0}=0 bloss{0}=0 minloss{0}=0 - - - maxq{0}=9999 "
    "minq{0}=-9999 vsreg{0}=0 nreg{0}=0@35+"
)
# The lines of each record, up to the last field that matters. A field is name=default@versions, or "-" if it
# is passed over. One without "=" must be given.
_LAYOUTS = {
    "caseid": ["ic=0 sbase=100 rev="],
    "bus": ["ibus name= baskv=0 ide=1 gl=0@30 bl=0@30 area=1 - -@31+ vm=1 va=0 nvhi=1.1@33+ nvlo=0.9@33+"],
    "load": [
        "ibus loadid=1 stat=1 - - pl=0 ql=0 ip=0 iq=0 yp=0 yq=0 - - - dgenp=0@34+ dgenq=0@34+ dgenm=0@34+"
    ],
    "fixshunt": ["ibus shntid=1 stat=1 gl=0 bl=0"],
    "generator": [
        "ibus machid=1 pg=0 qg=0 qt=9999 qb=-9999 vs=1 ireg=0 nreg=0@35+ - - - - - - stat=1 - pt=9999 "
        "pb=-9999"
    ],
    "acline": [
        "ibus jbus ckt=1 rpu=0 xpu bpu=0 name=@34+ rate1=0 rate2=0 - " + "-@34+ " * 9 + "gi=0 bi=0 gj=0 bj=0 "
        "stat=1"
    ],
    "sysswd": ["ibus jbus ckt=1 xpu=0.0001 rate1=0 rate2=0 " + "- " * 10 + "stat=1 - - - name="],
    "transformer": [
        "ibus jbus kbus=0 ckt=1 cw=1 cz=1 cm=1 mag1=0 mag2=0 - name= stat=1 " + "- " * 9 + "zcod=0@34+",
        "r1_2=0 x1_2 sbase1_2= r2_3=0 x2_3=0 sbase2_3= r3_1=0 x3_1=0 sbase3_1=",
        *map(_WINDING.format, "123"),
    ],
    "twotermdc": ["name mdc=0 rdc setvl vschd - rcomp=0", *map(_BRIDGE.format, "ri")],
    "vscdc": ["name mdc=1 rdc", *map(_CONVERTER.format, "12")],
    "impcor": ["itable tap refact imfact=0"],  # a point of a table
    "facts": ["name ibus jbus=0 mode=1 - qdes=0 vset=1 shmx=9999 " + "- " * 11 + "fcreg=0@31+ nreg=0@35+"],
    "swshunt": ["ibus shntid=1@35+ - -@32+ stat=1@32+ - - - -@35+ - - binit=0"],
    "sub": ["isub name= lati=0 long=0"],
    "subnode": ["inode name= ibus stat=1 vm= va="],
    "subswd": ["inode jnode swdid=1 name= type=1 stat=1"],
    "subterm": ["ibus inode type jbus=0 kbus=0 eqid=1"],
}
_SECTIONS = (
    "system@34+ bus load fixshunt@31+ generator acline sysswd@34+ transformer area twotermdc vscdc "
    "swshunt@30 impcor ntermdc msline zone iatrans owner facts swshunt@31+ gne@32+ indmach@33+ sub@34+"
)
_OPTIONAL = ("gne", "indmach", "sub")  # older writers end before these, without the line Q
_TEXTS = ("name", "loadid", "shntid", "machid", "ckt", "swdid", "eqid")
_UNESCAPED = str.maketrans('"\\\t', "'/ ")  # pypowsybl does not undo the escapes of JSON
# A quote closes a text only before the next field, as PSS/E writes apostrophes in names as they are.
_FIELD = re.compile(r"""(?:(['"])(.*?)\1(?=\s*(?:[,/]|$)|\s+[-+.\d'"])|([^\s,/]+))\s*,?|,|(/.*)""")


def psse_records(path: Path, files: dict[str, bytes]) -> Records:
    ((name, content),) = files.items()
    if name.endswith(".raw"):
        return _raw_records(str(path), content.decode())
    with as_input_error(f"{path} is damaged or no RAWX file", "Save or download it again."):
        return _rawx_records(str(path), content.decode())


def _raw_records(place: str, text: str) -> Records:
    numbered = [pair for pair in enumerate(text.split("\n"), 1) if not pair[1].lstrip().startswith("@!")]
    start = next((at for at, (_, line) in enumerate(numbered) if _fields(line)), 0)
    number, head = numbered[start] if numbered else (1, "")
    body = [(at, fields) for at, line in numbered[start + 3 :] if (fields := _fields(line))]
    case = _Reader(place, _VERSIONS[-1], []).record("caseid", (number, _fields(head)))
    version = _version(place, case["rev"], head, body)
    return _Reader(place, version, body).sections() | {"caseid": [case]}


def _rawx_records(place: str, text: str) -> Records:
    records: Records = defaultdict(list)
    network = json.loads(text)["network"]
    for table, content in ({"caseid": network["caseid"]} | network).items():
        rows = [content["data"]] if table == "caseid" else content.get("data", [])
        layout = " ".join(_LAYOUTS.get(table, [])) + (" isub" if table[:3] == "sub" else "")
        for number, row in enumerate(rows, 1):
            given = dict(zip(map(str.lower, content["fields"]), row, strict=False))
            records[table].append(_record(f"{place}, {table} record {number}", table, layout.split(), given))
    return records


def as_rawx(records: Records) -> bytes:
    tables: dict[str, Any] = {}
    for table in _LAYOUTS:
        if table != "impcor" and (rows := records.get(table)):
            fields = [name for name in rows[0] if name != "place"]
            data = [[_plain(row[name]) for name in fields] for row in rows]
            tables[table] = {"fields": fields, "data": data[0] if table == "caseid" else data}
    return json.dumps({"network": tables}).encode()


def with_fields(lines: list[str], edits: dict[str, dict[str, Any]]) -> list[str]:
    """The lines of a RAW file with other values, by place and field. A function is given the old value."""
    lines = lines.copy()
    for place, values in edits.items():
        number, table, version = re.findall(r"line (\d+) \((\w+) record of version (\d+)", place)[-1]
        later = range(int(number) - 1, len(lines))
        own = (at for at in later if _fields(lines[at]) and not lines[at].lstrip().startswith("@!"))
        for layout, at in zip(_LAYOUTS[table], own, strict=False):
            names = _Reader(place, int(version), []).names(layout)
            for name in values.keys() & names:
                lines[at] = _with_field(lines[at], names.index(name), values[name])
    return lines


def _with_field(line: str, position: int, value: Any) -> str:
    """A record that ends before the field gets empty ones up to it."""
    fields = [field for field in _FIELD.finditer(line) if not field[4]]
    if position < len(fields):
        field, before = fields[position], ""
        start, end = (
            field.span(3) if field[3] else field.span(2) if field[1] else (field.start(), field.start())
        )
    else:
        start = end = fields[-1].start() + len(last := fields[-1][0].rstrip())
        before = "," * (position - len(fields) + (not last.endswith(",")))
    number = value(float(line[start:end] or 0)) if callable(value) else value
    return f"{line[:start]}{before}{round(number, 10)}{line[end:]}"


def require(record: Record, holds: bool, rule: str) -> None:
    if not holds:
        raise InputError(f"{record['place']}: {rule}. Correct the record.")


def _plain(value: Any) -> Any:
    """pypowsybl refuses 1.0 for an integer."""
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e9 else value


def _fields(line: str) -> list[str | None]:
    """Commas or blanks part them, and a slash starts a comment."""
    return [
        quoted.replace(quote * 2, quote) if quote else bare or None
        for quote, quoted, bare, comment in _FIELD.findall(line)
        if not comment
    ]


def _version(place: str, stated: float | None, head: str, body: list[_Line]) -> int:
    if not stated and (comment := re.search(r"PSS\W*(?:R|TM)?\W*E\W*(\d\d)\b", head, flags=re.IGNORECASE)):
        stated = int(comment[1])
    if not stated:  # Up to version 30, a bus has eleven fields and ends in its owner.
        stated = 30 if body and len(body[0][1]) == 11 and str(body[0][1][10]).isdigit() else 33
    if int(stated) not in _VERSIONS:
        raise InputError(
            f"{place} is a PSS/E RAW file of version {stated:g}, and only the versions {_VERSIONS[0]} to "
            f"{_VERSIONS[-1]} are read. Save it as one of these."
        )
    return int(stated)


def _record(place: str, table: str, layout: list[str], given: dict[str, Any]) -> Record:
    record: Record = {"place": place}
    for field in layout:
        name, has_default, default = field.partition("@")[0].partition("=")
        if name == "-":
            continue
        value = given.get(name)
        if value is None and not has_default:
            raise InputError(f"{place}: {name.upper()} is missing. Complete the record.")
        if name in _TEXTS or (table, name) == ("subterm", "type"):
            record[name] = default if value is None else str(value).translate(_UNESCAPED)
            continue
        try:
            number = math.nan if value is None else float(value)
            record[name] = number if math.isfinite(number) else float(default) if default else None
        except ValueError:
            raise InputError(
                f"{place}: {name.upper()} must be a number, not {str(value)[:40]!r}. Correct the record. "
                "Names with blanks need quotes, and buses must be given by number."
            ) from None
    return record


class _Reader:
    def __init__(self, place: str, version: int, body: list[_Line]) -> None:
        self._place, self._version = place, version
        self._lines = body[::-1]  # those still to read, last first
        self._layouts = {
            table: [(line.split(), self.names(line)) for line in lines] for table, lines in _LAYOUTS.items()
        }

    def sections(self) -> Records:
        records: Records = defaultdict(list)
        for table in self.names(_SECTIONS):
            has_settings = bool(self._lines) and not re.match("[1-9]", self._lines[-1][1][0] or "")
            if (table in _OPTIONAL and not self._lines) or (table == "system" and not has_settings):
                continue
            for record in self._section(table):
                records[table].append(record)
                for part in ("subnode", "subswd", "subterm") if table == "sub" else ():
                    records[part] += [row | {"isub": record["isub"]} for row in self._section(part)]
        return records

    def record(self, table: str, line: _Line) -> Record:
        number, fields = line
        record: Record = {}
        place = f"{self._place}, line {number}"
        if table != "caseid":
            place += f" ({table} record of version {self._version})"
        if table == "subterm" and len(fields) > 3:  # It lists only as many buses as its equipment has.
            fields = [*fields[:-1], None, None][:5] + fields[-1:]
        for at, (layout, names) in enumerate(self._layouts.get(table, [])):
            if table == "transformer" and at == 4 and not record["kbus"]:
                fields = []
            elif at:
                fields = self._next()[1]
            record |= _record(place, table, layout, dict(zip(names, fields, strict=False)))
        return record

    def _section(self, table: str) -> Iterator[Record]:
        while (line := self._next())[1][0] not in ("0", "Q", "q"):
            yield from self._points(line) if table == "impcor" else [self.record(table, line)]
        if line[1][0] != "0":  # It also ends all later sections.
            self._lines = [line]

    def _points(self, line: _Line) -> Iterator[Record]:
        """A factor of 0 ends the table. From version 34, factors are complex and take several lines."""
        number, (table, *rest) = line
        width = 3 if self._version >= 34 else 2
        while len(rest) >= width:
            point, rest = self.record("impcor", (number, [table, *rest[:width]])), rest[width:]
            if not point["refact"] and not point["imfact"]:
                return
            yield point
            if not rest and width == 3 and self._lines and self._lines[-1][1] != ["0"]:
                number, rest = self._next()

    def _next(self) -> _Line:
        if not self._lines:
            raise InputError(
                f"{self._place} is cut short or not a PSS/E RAW file, as it ends early and without the line "
                "Q. Save or download it again, or add that line if the file is whole."
            )
        return self._lines.pop()

    def names(self, layout: str) -> list[str]:
        """Those that this version has."""
        later = [f"{version}+" for version in _VERSIONS if version <= self._version]
        fields = (field.partition("@") for field in layout.split())
        return [name.partition("=")[0] for name, _, at in fields if at in ("", str(self._version), *later)]
