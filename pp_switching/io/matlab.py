"""The fields of a MATPOWER case, from a .m or a .mat file. A file with code is refused, not run."""

import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from pp_switching.core.errors import InputError
from pp_switching.core.grid import Floats
from pp_switching.io.source import read_text

Fields = dict[str, Any]
"""Numbers are two-dimensional arrays. Other values are kept only to show that the field is there."""

_STRING = r"""'(?:[^'\n]|'')*'|"[^"\n]*\""""
_BEFORE_COMMENT = re.compile(rf"(?:{_STRING}|[^%#.]|\.(?!\.\.))*+")
_CONTINUED = "\x0c"  # stands for a line end after "...": white space that still counts as a line
_FUNCTION = re.compile(r"function\b\s*(?:\[?\s*(\w+)\s*\]?\s*=)?[^\n;]*")
_ASSIGNMENT = re.compile(r"(\w+(?:\.\w+)*)[^\S\n]*=[^\S\n]*")
_VALUE = re.compile(
    rf"\[(?P<matrix>[^\[\]{{}}=]*)\]|\{{(?:{_STRING}|[^{{}}='\"])*+\}}|{_STRING}|(?P<scalar>[-+.\w]+)"
)
_GAP = re.compile(r"[\s;,]*")
_END_OF_STATEMENT = re.compile(r"[^\S\n]*(?:[;,\n]|$)")
_LAST_STATEMENT = re.compile(r"(?:return|endfunction|end)\b")
_DECIMAL_COMMA = re.compile(r"\d,\d")
_SPACE_BETWEEN_NUMBERS = re.compile(r"[\d.]\s+[-+.\d]")
_AS_V7 = "Save it with save(..., '-v7'), in MATLAB or Octave, or as a .m file."
_SAVE_AGAIN = "In MATPOWER, write plain tables with savecase('plain.m', loadcase('{name}'))."


def read_m(path: Path) -> Fields:
    code = _without_comments(read_text(path, names_matter=False))
    position, prefix = _skip(code, 0), "mpc."
    if header := _FUNCTION.match(code, position):
        # Version 1 of the format returns each table as a variable of its own.
        position, prefix = _skip(code, header.end()), f"{header[1]}." if header[1] else ""
    fields: Fields = {}
    while position < len(code) and not _LAST_STATEMENT.match(code, position):
        target = _ASSIGNMENT.match(code, position)
        value = _VALUE.match(code, target.end()) if target else None
        if not (
            target and value and target[1].startswith(prefix) and _END_OF_STATEMENT.match(code, value.end())
        ):
            raise _not_data(path, code, position, bool(header or fields))
        name = target[1].removeprefix(prefix)
        if body := value["matrix"] or value["scalar"]:
            fields[name] = _matrix(path, name, body, _line_at(code, value.start()))
        else:
            fields[name] = np.zeros((0, 0)) if value[0] == "[]" else value[0]
        position = _skip(code, value.end())
    return fields


def _skip(code: str, position: int) -> int:
    gap = _GAP.match(code, position)
    return gap.end() if gap else position


def _line_at(code: str, position: int) -> int:
    return 1 + code.count("\n", 0, position) + code.count(_CONTINUED, 0, position)


def _without_comments(text: str) -> str:
    lines, depth = [], 0
    for line in text.replace(_CONTINUED, " ").split("\n"):
        mark = line.strip()
        depth += mark in ("%{", "#{")
        if depth:
            depth -= mark in ("%}", "#}")
            lines.append("\n")
        elif any(sign in line for sign in ("'", '"', "#", "...")):
            code = _BEFORE_COMMENT.match(line)
            end = code.end() if code else 0
            lines.append(line[:end] + (_CONTINUED if line.startswith("...", end) else "\n"))
        else:
            lines.append(line.partition("%")[0] + "\n")
    return "".join(lines)


def _not_data(path: Path, code: str, position: int, looks_like_a_case: bool) -> InputError:
    place = f"{path}, line {_line_at(code, position)}"
    statement = code[position : position + 70].partition("\n")[0].strip()
    target = _ASSIGNMENT.match(code, position)
    value = code[target.end() :].partition("=")[0] if target else ""
    if target and (closer := {"[": "]", "{": "}"}.get(value[:1])) and closer not in value:
        return InputError(f"{place}: {target[1]} has no closing {closer}. The file may be cut short.")
    if not looks_like_a_case:
        return InputError(f"{place}: this is not a MATPOWER case. It starts with {statement!r}.")
    return InputError(
        f"{place}: {statement!r} is code, which may change the tables and is not run. "
        + _SAVE_AGAIN.format(name=path.stem)
    )


def _matrix(path: Path, name: str, body: str, line: int) -> Floats:
    rows: list[list[float]] = []
    lines = []
    for text in body.split("\n"):
        for row in text.split(";"):
            if "," in row and _DECIMAL_COMMA.search(row) and _SPACE_BETWEEN_NUMBERS.search(row):
                raise InputError(
                    f"{path}, line {line}: {name} seems to have decimal commas. Use decimal points."
                )
            if cells := row.replace(",", " ").split():
                try:
                    rows.append([float(cell) for cell in cells])
                except ValueError as error:
                    culprit = str(error).rpartition(": ")[2]
                    remedy = "Write its value. " + _SAVE_AGAIN.format(name=path.stem)
                    raise InputError(
                        f"{path}, line {line}: {culprit} in {name} is no number. {remedy}"
                    ) from None
                lines.append(line)
        line += 1 + text.count(_CONTINUED)
    widths = np.array([len(row) for row in rows], dtype=int)
    if name == "gencost":
        # Each row states its own length, so it need not be padded.
        rows = [row + [np.nan] * (widths.max() - len(row)) for row in rows]
    elif len(set(widths)) > 1:
        usual = np.bincount(widths).argmax()
        odd = int((widths != usual).argmax())
        raise InputError(
            f"{path}, line {lines[odd]}: this row of {name} has {widths[odd]} numbers where others have "
            f"{usual}. Give every row the same columns."
        )
    return np.array(rows) if rows else np.zeros((0, 0))


def read_mat(path: Path) -> Fields:
    try:
        with path.open("rb") as file:
            variables = scipy.io.loadmat(file, struct_as_record=False)
    except NotImplementedError as error:
        raise InputError(f"{path} is a MATLAB 7.3 file. {_AS_V7}") from error
    except (scipy.io.matlab.MatReadError, zlib.error, OSError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is cut short or is not a MATLAB file ({error}). {_AS_V7}") from error
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    cases = {
        name: vars(value.item())
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.size == 1 and hasattr(value.item(), "bus")
    }
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(
            f"{path} holds several cases ({', '.join(cases)}). Save one of them alone, or as mpc."
        )
    fields = cases.get("mpc") or next(iter(cases.values()), variables)
    return {
        name: np.real(value).astype(float) if _is_numeric(value) else value
        for name, value in fields.items()
        if name != "_fieldnames"
    }


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiubc"
