"""The fields of a MATPOWER case, from a .m or a .mat file. Arithmetic is evaluated; other code is refused."""

import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from pp_switching.adapters.files.matpower.arithmetic import (
    CONTINUED,
    NAME,
    SAVE_AGAIN,
    STRING,
    CodeError,
    Evaluator,
    StatementError,
    is_matrix,
)
from pp_switching.adapters.files.source import read_text
from pp_switching.errors import InputError, warn

Fields = dict[str, Any]
"""Numbers are two-dimensional arrays, and text is a string. Other values only show that a field exists."""

_BEFORE_COMMENT = re.compile(rf"(?:{STRING}|[^%#.]|\.(?!\.\.))*+")
_FUNCTION = re.compile(r"function\b\s*+(?:(?P<outputs>\[[\w\s,]*+\]|\w++)\s*+=)?[^\n;,(]*+(?:\([^\n()]*+\))?")
_OUTPUTS = re.compile(r"\[[\w\s,~]*+\]")
_NO_ARGUMENTS = re.compile(r"\(\s*+\)")
_GAP = re.compile(r"[\s;,]*+")
# Control codes, and the quotes, dashes and invisible marks of word processors.
_ODD_CHARACTER = re.compile(r"[^\S\n]*+([\x01-\x08\x0e-\x1b\u200b-\u201f\u2212\ufeff])")
_END_OF_STATEMENT = re.compile(r"[;,\n]")
_LAST_STATEMENTS = re.compile(r"(?:(?:return|endfunction|end)[^\S\n]*+[;,\n][\s;,]*+)++")
# What MATPOWER's functions return, in order: the numbers of types and of columns.
_INDEX_FUNCTIONS = {
    "idx_bus": (1, 2, 3, 4, *range(1, 18)),
    "idx_brch": (*range(1, 12), *range(14, 20), 12, 13, 20, 21),
    "idx_gen": (*range(1, 11), *range(22, 26), *range(11, 22)),
    "idx_cost": (1, 2, *range(1, 6)),
}
_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_AS_V7 = "Save it with save(..., '-v7'), in MATLAB or Octave, or as a .m file."


def read_m(path: Path, encoding: str | None = None) -> Fields:
    # Only numbers are taken from the file, so a comment or a name may be in any code page.
    code = _without_comments(path, read_text(path, encoding, errors="replace"))
    reader = Evaluator(code)
    reader.take(_GAP)
    outputs = []
    if header := _FUNCTION.match(code, reader.position):
        reader.position, outputs = header.end(), re.findall(r"\w+", header["outputs"] or "")
        reader.take(_GAP)
    while reader.position < len(code) and not reader.take(_LAST_STATEMENTS):
        start = reader.position
        try:
            _assign(reader)
        except StatementError as error:
            _refuse_odd_character(path, code, reader.position)
            raise InputError(f"{_place(path, code, reader.position)}: {error}") from None
        except (CodeError, RecursionError):
            _refuse_odd_character(path, code, reader.position)
            raise _not_data(path, code, start, bool(header or reader.variables)) from None
        reader.take(_GAP)
    if reader.position < len(code):
        warn(
            f"{_place(path, code, reader.position)}: the rest of the file is not read, as it follows a "
            "return or an end. Move it up if it belongs to the case."
        )
    # A variable that went into another has served its purpose.
    variables = {
        name: value
        for name, value in reader.variables.items()
        if name not in reader.used or name in outputs or (not outputs and name in _VERSION_1_OUTPUTS)
    }
    return _returned(path, variables, outputs) if outputs else _case_among(path, variables)


def _assign(reader: Evaluator) -> None:
    if outputs := reader.take(_OUTPUTS):
        _assign_indices(reader, re.findall(r"\w+|~", outputs))
    else:
        reader.target = reader.take(NAME)
        if not reader.target:
            raise CodeError
        (_assign_part if reader.take("(") else _assign_whole)(reader, reader.target)
    if not reader.take(_END_OF_STATEMENT) and reader.position < len(reader.code):
        raise CodeError


def _assign_indices(reader: Evaluator, names: list[str]) -> None:
    reader.expect("=")
    numbers = _INDEX_FUNCTIONS.get(reader.take(NAME), ())
    reader.take(_NO_ARGUMENTS)
    if not 0 < len(names) <= len(numbers):
        raise CodeError
    for name, number in zip(names, numbers, strict=False):
        reader.variables[name] = np.array([[number]], dtype=float)
    reader.used.update(names)


def _assign_whole(reader: Evaluator, name: str) -> None:
    reader.expect("=")
    value = reader.value()
    *parents, field = name.split(".")
    struct = reader.variables
    for parent in parents:
        if parent not in struct or (is_matrix(struct[parent]) and not struct[parent].size):
            struct[parent] = {}
        struct = struct[parent]
        if not isinstance(struct, dict):
            raise CodeError
    struct[field] = value
    reader.used.discard(name)


def _assign_part(reader: Evaluator, name: str) -> None:
    matrix = reader.matrix_named(name)
    index = reader.subscripts(name, matrix)
    reader.expect("=")
    value, shape = reader.value(), matrix[index].shape
    if not is_matrix(value) or not value.size:  # [] would delete rows
        raise CodeError
    if value.size > 1 and value.shape != shape and not (1 in shape and value.shape == shape[::-1]):
        raise StatementError(
            f"{value.shape[0]} by {value.shape[1]} numbers do not fit {shape[0]} by {shape[1]} places "
            f"of {name}. Correct the statement."
        )
    matrix[index] = value.reshape(shape) if value.size > 1 else value
    reader.used.discard(name)


def _place(path: Path, code: str, position: int) -> str:
    line = 1 + code.count("\n", 0, position) + code.count(CONTINUED, 0, position)
    return f"{path}, line {line}"


def _without_comments(path: Path, text: str) -> str:
    lines: list[str] = []
    depth = opened = 0
    for line in text.replace(CONTINUED, " ").split("\n"):
        mark = line.strip()
        if not depth:
            opened = len(lines) + 1
        depth += mark in ("%{", "#{")
        if depth or mark.startswith(("%", "#")):
            depth -= depth > 0 and mark in ("%}", "#}")
            # A comment does not end a continued line.
            lines.append(CONTINUED if lines and lines[-1].endswith(CONTINUED) else "\n")
        elif any(sign in line for sign in ("'", '"', "#", "...")):
            code = _BEFORE_COMMENT.match(line)
            end = code.end() if code else 0
            lines.append(line[:end] + (CONTINUED if line.startswith("...", end) else "\n"))
        else:
            lines.append(line.partition("%")[0] + "\n")
    if depth:
        warn(
            f"{path}, line {opened}: this block comment is never closed, so the rest of the file is not "
            "read. Close it with %} on a line of its own."
        )
    return "".join(lines)


def _refuse_odd_character(path: Path, code: str, position: int) -> None:
    if odd := _ODD_CHARACTER.match(code, position):
        raise InputError(
            f"{_place(path, code, position)}: MATLAB does not allow the character {odd[1]!r} here. "
            "Delete it, or type the plain quote or minus sign that it stands for."
        ) from None


def _not_data(path: Path, code: str, position: int, looks_like_a_case: bool) -> InputError:
    place = _place(path, code, position)
    statement = code[position : position + 70].partition("\n")[0].replace(CONTINUED, " ").strip()
    if not looks_like_a_case and "baseMVA" not in code and not statement.startswith("mpc"):
        return InputError(
            f"{place}: this is not a MATPOWER case, as it starts with {statement!r}. Check that it is the "
            "right file, and put % before any line of text."
        )
    return InputError(
        f"{place}: {statement!r} is code that is not run: only numbers, text and plain arithmetic are read. "
        f"Complete it if it is cut short, or put % before it if it changes no table. {SAVE_AGAIN}"
    )


def _returned(path: Path, variables: Fields, outputs: list[str]) -> Fields:
    if len(outputs) == 1 or isinstance(variables.get(outputs[0]), dict):
        if not isinstance(fields := variables.pop(outputs[0], None), dict):
            raise InputError(
                f"{path}: its function returns {outputs[0]}, but sets no field such as {outputs[0]}.bus. "
                "Use one name in the first line and for the tables."
            )
    else:
        # Version 1 returns each table by itself, and its order counts where the names are the author's own.
        usual = dict(enumerate(_VERSION_1_OUTPUTS))
        fields = {"version": "1"} | {
            name if name in _VERSION_1_OUTPUTS else usual.get(place, name): variables.pop(name)
            for place, name in enumerate(outputs)
            if name in variables
        }
    _warn_of_outsiders(path, variables)
    return fields


def _case_among(path: Path, variables: Fields) -> Fields:
    """The case in a script or a .mat file: a struct, or else the variables themselves."""
    structs = [name for name, value in variables.items() if isinstance(value, dict)]
    cases = ["mpc"] if "mpc" in structs else [name for name in structs if "bus" in variables[name]]
    if len(cases) > 1:
        raise InputError(
            f"{path} holds several cases ({', '.join(cases)}). Save one of them alone, or as mpc."
        )
    if not cases:
        return variables
    fields = variables.pop(cases[0])
    _warn_of_outsiders(path, variables)
    return fields


def _warn_of_outsiders(path: Path, variables: Fields) -> None:
    names = [
        name
        for name, value in variables.items()
        if isinstance(value, dict) or (is_matrix(value) and (value.size > 1 or name == "baseMVA"))
    ]
    if names:
        warn(
            f"{path}: these variables are outside the case, so they are not read: {', '.join(names[:10])}. "
            "If one belongs to the case, make it a field, as in mpc.gencost, or in version 1 an output."
        )


def read_mat(path: Path) -> Fields:
    try:
        with path.open("rb") as file:
            if file.read(100).startswith((b"# Created by Octave", b"# name:", b"Octave-1-", b"\x89HDF")):
                raise InputError(f"{path} is in one of Octave's own formats, which are not read. {_AS_V7}")
            file.seek(0)
            variables = scipy.io.loadmat(file, struct_as_record=False)
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except NotImplementedError as error:
        raise InputError(f"{path} is a MATLAB 7.3 file, which is not read. {_AS_V7}") from error
    except (scipy.io.matlab.MatReadError, zlib.error, OSError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is cut short or is not a MATLAB file ({error}). {_AS_V7}") from error
    return _case_among(
        path, {name: _variable(path, name, value) for name, value in variables.items() if name[:2] != "__"}
    )


def _variable(path: Path, name: str, value: Any) -> Any:
    holds_objects = isinstance(value, np.ndarray) and value.dtype == object
    items = list(value.flat) if holds_objects else []
    # A cell array wraps each of its structs once more.
    items = [item.item() if isinstance(item, np.ndarray) and item.size == 1 else item for item in items]
    if sum(hasattr(item, "bus") for item in items) > 1:
        raise InputError(f"{path} holds several cases in {name}. Save one of them alone, as mpc.")
    if len(items) == 1 and isinstance(items[0], scipy.io.matlab.mat_struct):
        return {field: _plain(item) for field, item in vars(items[0]).items() if field != "_fieldnames"}
    return _plain(value)


def _plain(value: Any) -> Any:
    """A value as `read_m` would give it."""
    if scipy.sparse.issparse(value) and np.prod(value.shape, dtype=float) <= 100 * value.nnz:
        value = value.toarray()
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.kind in "fiubc" and not np.imag(value).any():
        return np.real(value).astype(float)
    return " ".join(value.flat) if value.dtype.kind == "U" else value
