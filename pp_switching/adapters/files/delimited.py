"""Tables as people type and spreadsheets save them: any separator, any locale, and retyped headings."""

import csv
import difflib
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters.files.source import AnyPath, as_path, read_text
from pp_switching.errors import InputError, warn

# A comma comes last, since it may be the decimal mark between any of the others.
_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE_ROWS = 50
HEADER_WITHIN = 20  # rows
_DECLARED = re.compile(r'"?sep=(.)"?[^\S\n]*(?=\n)', re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_WORDS = dict.fromkeys(("", "nan", "na", "n/a", "#n/a", "null", "none"), math.nan)
TRUTH = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
_ALIKE = 0.82  # "swichable" is like "switchable", but "v_nom" is not like "s_nom"
_CODE = re.compile(r"0\d+|\d{16,}")


_WORDS |= {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf}
_TOTALS = ("total", "totals", "grand total", "sum", "summe", "gesamt")
_MINUS = "\N{MINUS SIGN}"
_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER_MARK = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[-+{_MINUS}]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}(?:[{other}{_SPACERS}]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER_MARK.items()
}
_TO_PLAIN = {
    mark: str.maketrans({mark: ".", _MINUS: "-"} | dict.fromkeys(other + _SPACERS))
    for mark, other in _OTHER_MARK.items()
}
_SETTLE_THE_MARK = 'Pass decimal="." or decimal=",", or save it with commas between cells.'


@dataclass(frozen=True)
class Rows:
    """The rows that hold something, with their cells trimmed."""

    path: Path
    separator: str
    lines: list[int]  # where each row is in the file, from 1
    cells: list[list[str]]

    def from_header(self, header: int, names: Collection[str] = ()) -> "Rows":
        """The header and what follows, at the header's width and without a row of totals.

        A row that starts with one of the `names` is no row of totals.
        """
        width = _width(self.cells[header])
        for line, row in zip(self.lines[header:], self.cells[header:], strict=True):
            if _width(row) > width or len(row) < width:
                found = max(_width(row), min(len(row), width))
                hint = (
                    "Check for decimal commas, stray separators, a missing heading or two rows of headings."
                    if found > width
                    else "Complete or delete the row; the file may be cut short."
                )
                values = "1 value" if found == 1 else f"{found} values"
                raise InputError(f"{self.path}, line {line}: {values} under {width} headings. {hint}")
        cells = [row[:width] for row in self.cells[header:]]
        if cells[-1][0] not in names and _ends_in_totals(cells[1:]):
            warn(
                f"{self.path}, line {self.lines[-1]}: the row {cells.pop()[0]!r} holds the sum of those "
                "above it, so it is left out. If it is not a row of totals, give it another name."
            )
        return Rows(self.path, self.separator, self.lines[header : header + len(cells)], cells)

    def column(self, at: int) -> list[str]:
        """The cells under a heading."""
        return [row[at] for row in self.cells[1:]]

    def check_labels(self, columns: list[int], kind: str) -> None:
        """The cells in these columns must tell the rows apart."""
        seen: dict[tuple[str, ...], int] = {}
        for line, row in zip(self.lines[1:], self.cells[1:], strict=True):
            label = tuple(row[at] for at in columns)
            if not all(label):
                raise InputError(f"{self.path}, line {line}: the {kind} is empty. Give each row its own.")
            if seen.setdefault(label, line) != line:
                raise InputError(
                    f"{self.path}, line {line}: the {kind} {' '.join(label)!r} is also on line "
                    f"{seen[label]}. Give each row its own."
                )

    def check_headings(self, headings: list[str]) -> None:
        if twice := [heading for heading, count in Counter(headings).items() if heading and count > 1]:
            raise InputError(f"{self.path}, line {self.lines[0]}: {twice[0]!r} heads two columns. Keep one.")

    def first_after_title(self) -> int:
        """A title or a comment fills only its first cell, or starts with #."""
        is_title = (_width(row) == 1 or row[0].startswith("# ") for row in self.cells)
        return next((position for position, skip in enumerate(is_title) if not skip), 0)


def _width(row: list[str]) -> int:
    return next((width for width in range(len(row), 0, -1) if row[width - 1]), 0)


def tidy_text(text: str) -> str:
    """What `read_rows` makes of a cell."""
    return _normal(text.replace("\r\n", "\n").replace("\r", "\n")).strip()


def _normal(text: str) -> str:
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE))


def read_rows(path: Path, encoding: str | None = None) -> Rows:
    text = _normal(read_text(path, encoding))
    declared = _DECLARED.match(text)
    text = text[declared.end() :] if declared else text
    lines, cells = [], []
    try:
        separator = declared[1] if declared else _separator(text)
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        for row in reader:
            if any(trimmed := [cell.strip() for cell in row]):
                lines.append(reader.line_num)
                cells.append(trimmed)
    except csv.Error as error:
        raise InputError(
            f"{path} is not a CSV table ({error}). Check its quotes, and save it as CSV."
        ) from error
    if not cells:
        raise InputError(f"{path} holds no rows. Save it again.")
    return Rows(path, separator, lines, cells)


def _separator(text: str) -> str:
    """The one that splits the most of the first rows alike."""

    def agreement(separator: str) -> int:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        rows = [row for row in islice(reader, _SAMPLE_ROWS) if any(cell.strip() for cell in row[1:])]
        return max(Counter(map(len, rows)).values(), default=0)

    if text.startswith("name\n"):
        return ","  # a single column, whatever its names hold
    best = max(_SEPARATORS, key=agreement)
    return best if agreement(best) else ","


def heading_key(heading: str) -> str:
    """Equal for headings that differ only in case, or in spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", " ", heading.lstrip("#")).strip().casefold()


def number(cell: str, mark: str) -> float | None:
    if _NUMBER[mark].fullmatch(cell):
        return float(cell.translate(_TO_PLAIN[mark]))
    return _WORDS.get(cell.lower())


def is_missing(cell: str) -> bool:
    return math.isnan(_WORDS.get(cell.lower(), 0.0))


def number_in(rows: Rows, line: int, heading: str, cell: str, mark: str) -> float:
    """The cell's value with this decimal mark; NaN where it is empty."""
    if (value := number(cell, mark)) is None:
        fault = f"{cell[:40]!r} under {heading!r} is not a number"
        raise InputError(f"{rows.path}, line {line}: {fault}. Write it like -12.5, with no unit.")
    return value


def is_total(label: str) -> bool:
    return heading_key(label).rstrip(":") in _TOTALS


def _ends_in_totals(body: list[list[str]]) -> bool:
    """Whether the last row is called a total, and a column adds up to it."""
    if len(body) < 3 or not is_total(body[-1][0]):
        return False
    for column in list(zip(*body, strict=True))[1:]:
        for mark in _NUMBER:
            values = [number(cell or "0", mark) for cell in column]
            *parts, total = (math.nan if value is None else value for value in values)
            if total and math.isclose(sum(parts), total, rel_tol=1e-3):
                return True
    return False


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the numbers that can have only one, if they agree."""
    fits = {tuple(mark for mark in _NUMBER if number(cell, mark) is not None) for cell in set(cells)}
    marks = [fit[0] for fit in fits if len(fit) == 1]
    return marks[0] if len(marks) == 1 else None


def decimal_mark(rows: Rows, cells: Iterable[tuple[int, str]], remedy: str) -> str:
    """What the (line, cell) pairs show it to be. ``1.234`` alone shows nothing: it may be 1234."""
    shown: dict[str, tuple[int, str]] = {}
    doubtful = None
    for line, cell in cells:
        if "," in cell or "." in cell:
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                shown.setdefault(fits[0], (line, cell))
            elif fits and not (rows.separator == "," and "." in cell):
                doubtful = doubtful or (line, cell)
            elif fits:
                shown.setdefault(".", (line, cell))
    if len(shown) == 2:
        (line, point), (other_line, comma) = shown["."], shown[","]
        raise InputError(
            f"{rows.path} has a decimal point on line {line} ({point}) and a decimal comma on line "
            f"{other_line} ({comma}). Use one of them throughout."
        )
    if doubtful and not shown:
        line, cell = doubtful
        raise InputError(
            f"{rows.path}, line {line}: {cell} may have a decimal mark or a thousands mark. {remedy}"
        )
    return next(iter(shown), ".")


def read_table(
    path: AnyPath,
    *,
    columns: Sequence[str] = (),
    optional: Sequence[str] = (),
    text: Collection[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a CSV file however a spreadsheet saved it: any separator, decimal mark or title rows.

    Args:
        path: The file.
        columns: Headings that must be there. They match in any case, with spaces, hyphens and underscores
            alike, and come back as spelt here. With none given, the first column is read as text (time
            steps, say) and every other as numbers.
        optional: Headings that may be there, matched in the same way.
        text: Which of these hold text. The rest hold numbers; columns that were not asked for stay text.
        decimal: ``"."`` or ``","``, for a file whose numbers do not show which it uses.
        encoding: That of a file which is not in UTF-8, such as ``"cp1250"`` or ``"utf-16"``.

    Returns:
        The table, indexed by line in the file, for messages. An empty cell is NaN, or ``""`` in text.

    Raises:
        InputError: The file is unreadable or ambiguous, lacks a column, or has text in place of a number.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    rows = read_rows(as_path(path), encoding)
    rows = rows.from_header(_header(rows, columns) if columns else rows.first_after_title())
    spelling = {heading_key(name): name for name in (*columns, *optional)}
    headings = [spelling.get(heading_key(heading), heading) for heading in rows.cells[0]]
    rows.check_headings(headings)
    if len(rows.cells) == 1:
        raise InputError(f"{rows.path} has headings but no rows under them.")

    lines = rows.lines[1:]
    cells = {}
    for position, (heading, *column) in enumerate(zip(headings, *rows.cells[1:], strict=True)):
        if heading or (position == 0 and not columns):
            cells[heading] = column
        elif any(column) and not columns:
            raise InputError(f"{rows.path}: column {position + 1} has values but no heading. Give it one.")
    wanted = [name for name in cells if name in spelling.values()] if columns else list(cells)[1:]
    numeric = [name for name in wanted if name not in text]
    figures = (pair for name in numeric for pair in zip(lines, cells[name], strict=True))
    mark = decimal or decimal_mark(rows, figures, _SETTLE_THE_MARK)
    table = {
        name: _numbers(rows, name, column, mark) if name in numeric else np.array(column, dtype=object)
        for name, column in cells.items()
    }
    return pd.DataFrame(table, index=pd.Index(lines, name="line"))


def _header(rows: Rows, columns: Sequence[str]) -> int:
    for position, row in enumerate(rows.cells):
        if {heading_key(name) for name in columns} <= set(map(heading_key, row)):
            return position
    found = rows.cells[rows.first_after_title()]
    missing = [name for name in columns if heading_key(name) not in map(heading_key, found)]
    raise InputError(
        f"{rows.path} has no column {missing[0]!r}. It needs the headings {', '.join(columns)}, "
        f"but has {', '.join(found[:10])[:200]}."
    )


def _numbers(rows: Rows, heading: str, column: list[str], mark: str) -> np.ndarray:
    cells = zip(rows.lines[1:], column, strict=True)
    return np.array([number_in(rows, line, heading, cell, mark) for line, cell in cells])


def _key(heading: Any) -> str:
    return heading_key(str(heading)).replace(" ", "").rstrip("?:")


def respelt(
    place: str, headings: Sequence[Any], known: Iterable[Any], keep: Collection[Any] = ()
) -> list[Any]:
    """The headings, with the known spelling for those that differ from it only in case and spacing.

    A heading that is known as it stands stays, as some differ only in case. So do those to `keep`.
    """
    exact = list(known)
    spelling = {_key(name): name for name in exact if name not in headings}
    result = [name if name in exact or name in keep else spelling.get(_key(name), name) for name in headings]
    if twice := [name for name in result if name not in ("", None) and result.count(name) > 1]:
        raise InputError(f"{place}: {twice[0]!r} heads two columns. Keep only one of them.")
    return result


def letters(name: Any) -> str:
    """A name without case, punctuation or a unit in brackets."""
    return re.sub(r"[(\[].*?[)\]]|[\W_]", "", str(name).casefold())


def look_alike(name: Any, known: Iterable[str]) -> str | None:
    by_letters = {letters(other): other for other in known}
    close = difflib.get_close_matches(letters(name), by_letters, 1, _ALIKE)
    return by_letters[close[0]] if close else None


def warn_of_unused(
    place: str,
    headings: Sequence[Any],
    known: Collection[str],
    inputs: Collection[str],
    homes: dict[str, str],
) -> None:
    """Warn of the headings that are not `known`, but resemble one of the `inputs` or belong elsewhere.

    `homes` says where each of this package's own columns is read.
    """
    for heading in (heading for heading in headings if heading not in known):
        # Beside the real column, a similar one such as p_nom_old is the user's own.
        candidates = [name for name in inputs if name not in headings or letters(name) == letters(heading)]
        if meant := look_alike(heading, candidates):
            remedy = (
                f"The column {meant} is used instead. Keep only one of them."
                if meant in headings
                else f"If it stands for {meant}, give it exactly that heading."
            )
        elif meant := look_alike(heading, [name for name in homes if name not in known]):
            remedy = (
                f"The column {meant} is read only {homes[meant]}. Put the values there if they should count."
            )
        else:
            continue
        warn(f"{place}: the column {heading!r} has no effect on the result. {remedy}")


def inferred(cells: Sequence[Any], mark: str | None = ".") -> pd.Series:
    """A column of unknown meaning: truth values or numbers if it holds nothing else, or as it is.

    Codes such as 007 stay text, and so do all numbers if the decimal `mark` is not known.
    """
    texts = [cell for cell in cells if isinstance(cell, str) and not is_missing(cell.strip())]
    if all(text.strip().lower() in ("true", "false") for text in texts):
        values: dict[Any, Any] = {text: TRUTH[text.strip().lower()] for text in texts}
    else:
        values = {text: _plain_number(text.strip(), mark) for text in texts}
    if None in values.values():
        return pd.Series(cells, dtype=object)
    read = [values.get(cell, math.nan) if cell is None or isinstance(cell, str) else cell for cell in cells]
    return pd.Series(read, dtype=object).infer_objects()


def _plain_number(text: str, mark: str | None) -> float | None:
    if _CODE.fullmatch(text):
        return None
    if re.fullmatch(r"-?[0-9]+", text):
        return int(text)
    return number(text, mark) if mark else None
