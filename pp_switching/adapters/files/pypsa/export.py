"""Write a PyPSA CSV folder in which no text is a formula, and from which every text can be restored."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from pp_switching.adapters.files.delimited import is_total, number, tidy_text
from pp_switching.adapters.files.pypsa.notes import NOTES, default_series, notes_on, parts

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]|#\s")  # and what would be taken for a comment
_NEEDS_QUOTES = re.compile(r'[,;|\t"\n\r]|^\s')


def write_folder(network: Any, folder: Path) -> None:
    notes = notes_on(network)
    folder.mkdir()
    texts = set(_texts(network))
    written = _spellings(texts)
    network.export_to_csv_folder(folder, encoding="utf-8")
    for table, name, frame in default_series(network):
        frame.reset_index(drop=True).to_csv(folder / f"{table}-{name}.csv", encoding="utf-8")
    names = {part.list_name: set(part.static.index) for part in parts(network)}
    is_plain = not any(_NEEDS_QUOTES.search(text) or written[text] != text for text in texts)
    for file in folder.glob("*.csv"):
        table, _, series = file.stem.partition("-")
        owners = names[table] if series and not series.endswith("-pw") else None
        if not is_plain or (owners and not owners.issuperset(_read(file, 1).iloc[0, 1:])):
            _rewrite(file, written, owners)
    notes.texts = {
        tidy_text(cell): text for text, cell in written.items() if tidy_text(cell) != text or is_total(text)
    }
    (folder / f"{NOTES}.json").write_text(notes.to_json(), encoding="utf-8")


def _texts(network: Any) -> Iterable[str]:
    frames = [network.snapshot_weightings.reset_index(), pd.DataFrame({"name": [network.name]})]
    frames += [part.static.reset_index(allow_duplicates=True) for part in parts(network)]
    frames += [frame for part in parts(network) for frame in part.dynamic.values()]
    for frame in frames:
        yield from map(str, frame.columns)
        for _, column in frame.items():
            if column.dtype.kind == "O":
                yield from (cell for cell in column if isinstance(cell, str))


def _spellings(texts: set[str]) -> dict[str, str]:
    """What to write for each text: never a formula, and unlike every other once its cell is trimmed."""
    written = {text: text for text in texts if text == tidy_text(text) and not _is_formula(text)}
    taken = {"", *written}
    for text in sorted(texts - set(written)):
        cell = f"'{tidy_text(text)}" if _is_formula(text) or _is_formula(tidy_text(text)) else text
        while tidy_text(cell) in taken:
            cell = f"'{tidy_text(cell)}"
        written[text] = cell
        taken.add(tidy_text(cell))
    return written


def _is_formula(text: str) -> bool:
    return bool(_FORMULA.match(text)) and not (text[-1].isdigit() and number(text, ".") is not None)


def _read(file: Path, rows: int | None = None) -> pd.DataFrame:
    return pd.read_csv(file, header=None, dtype=str, na_filter=False, nrows=rows, skip_blank_lines=False)


def _rewrite(file: Path, written: dict[str, str], owners: set[str] | None) -> None:
    cells = _read(file)
    if owners is not None:  # a series may have outlived its component
        cells = cells[[at for at, heading in cells.iloc[0].items() if not at or heading in owners]]
    with file.open("w", encoding="utf-8", newline="") as output:
        for row in cells.itertuples(index=False):
            output.write(",".join(_quoted(written.get(cell, cell)) for cell in row) + "\n")


def _quoted(cell: str) -> str:
    """Also around semicolons and tabs, at which a spreadsheet may split the cell."""
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell
