"""A PyPSA CSV folder: read by PyPSA from a tidied copy, and written so that no text is a formula.

PyPSA reads a table with semicolons, retyped headings or "FALSCH" for False without complaint, and fills in
defaults for all that it did not recognise. It also reads the name 007 as 7, and NA as no name.
"""

import csv
import io
import json
import re
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pp_switching.adapters.files.delimited import (
    TRUTH,
    Rows,
    heading_key,
    is_missing,
    is_total,
    letters,
    look_alike,
    number,
    read_rows,
    respelt,
    tidy_text,
)
from pp_switching.adapters.files.pypsa.notes import (
    NOTES,
    Notes,
    default_series,
    from_text,
    notes_on,
    parts,
    restore_gaps,
)
from pp_switching.adapters.files.pypsa.tidying import (
    PLAIN_CSV,
    REDISPATCH,
    SNAPSHOT_COLUMNS,
    attributes,
    relabel,
    series_rows,
    set_labels_aside,
    table_rows,
    tidy_series,
    tidy_snapshots,
    tidy_table,
    warn_of_defaults,
    warn_of_unused_columns,
    warn_of_unused_series,
)
from pp_switching.adapters.files.source import read_text
from pp_switching.errors import InputError, warn

_AXES = ("snapshots", "investment_periods")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods", "")
_REFERENCE = re.compile(r"bus\d*|type")
_MARK = "\ue000"  # of Unicode's private range; it keeps pandas from taking a text for something else
_NOT_TEXT = re.compile(rf"[-+]?(\.?\d.*|inf(inity)?|nan)|true|false|<na>|#n/?a.*|{_MARK}.*", re.I | re.S)
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]|#\s")  # and what would be taken for a comment
_NEEDS_QUOTES = re.compile(r'[,;|\t"\n\r]|^\s')


def import_folder(network: Any, source: Path, encoding: str | None) -> None:
    """Fills an empty network."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = _TidyFolder(network, source, Path(scratch), encoding)
        folder.fill()
        network.import_from_csv_folder(scratch, encoding="utf-8")
    folder.finish(network)


def _marked(text: str) -> str:
    return _MARK + text if text and (is_missing(text) or _NOT_TEXT.fullmatch(text)) else text


class _TidyFolder:
    def __init__(self, network: Any, source: Path, target: Path, encoding: str | None) -> None:
        self.source, self.target, self.encoding = source, target, encoding
        self.parts = {part.list_name: part for part in network.components.values()}
        self.notes = Notes()
        self.names: dict[str, set[str]] = {}
        self.row_names: dict[str, list[str]] = {}
        self.added_columns: dict[str, dict[str, pd.Series]] = {}
        self.snapshots: Rows | None = None
        self.labels: pd.Index | None = None  # of the snapshots, where PyPSA would misread them

    def fill(self) -> None:
        files: dict[tuple[str, str], Path] = {}
        for file in sorted(self.source.iterdir()):
            table, _, series = file.stem.partition("-")
            table = heading_key(table).replace(" ", "_")
            if file.name.lower() in ("meta.json", "crs.json", f"{NOTES}.json"):
                self._json(file)
            elif file.suffix.lower() != ".csv" or not (
                table in self.parts or (table in ("network", *_AXES) and not series)
            ):
                self._warn_if_meant(file)
            else:
                if table in self.parts:
                    series = respelt(str(file), [series], attributes(self.parts[table], [series]).index)[0]
                if (other := files.setdefault((table, series), file)) != file:
                    raise InputError(f"{other} and {file.name} stand for the same table. Keep one of them.")
        # Other tables refer to buses, and a series is checked against its table and the snapshots.
        for table, series in sorted(files, key=lambda key: (key[1], key[0] != "buses")):
            if series:
                self._series(files[table, series], table, series)
            elif table == "shapes":
                self._shapes(files[table, series])
            elif table in self.parts:
                self._components(files[table, series], table)
            else:
                self._frame(files[table, series], table)

    def _json(self, file: Path) -> None:
        """The encoding that is given is that of the tables, as no spreadsheet saves these files."""
        try:
            text = json.dumps(json.loads(file.read_bytes()))
        except ValueError as error:
            raise InputError(
                f"{file} is not valid JSON ({error}). Correct it and save it as UTF-8, or delete it."
            ) from error
        if file.stem.lower() == NOTES:
            self.notes = Notes.from_json(text, str(file))
        else:
            (self.target / file.name.lower()).write_text(text, encoding="ascii")

    def _warn_if_meant(self, file: Path) -> None:
        if file.name.startswith((".", "~")) or file.suffix.lower() not in _TABLE_SUFFIXES or file.is_dir():
            return
        tables, stem = [*self.parts, *_AXES], letters(file.stem)
        words = [word for word in re.split(r"[\W_]+", file.stem) if word]
        starts = [table for table in tables if stem.startswith(letters(table))]
        alike = (look_alike(name, tables) for name in (stem, "".join(words[:2]), *words))
        singular = (table for table, part in self.parts.items() if letters(part.name) in map(letters, words))
        if table := next(filter(None, (*starts, *alike, *singular)), None):
            series = ""
            if table in self.parts:
                known = attributes(self.parts[table], words)
                varying = known.index[known["varying"].astype(bool) & known["status"].str.startswith("Input")]
                found = [name for name in varying if stem.endswith(letters(name))] or list(varying[:1])
                series = (
                    f", and a series from a file such as {table}-{max(found, key=len)}.csv" if found else ""
                )
            warn(
                f"{file} is not read, because PyPSA takes the table {table} only from {table}.csv{series}. "
                "Rename the file if it should count, or else move it out of the folder."
            )

    def _write(self, name: str, cells: Iterable[Sequence[str]]) -> None:
        with (self.target / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(cells)

    def _frame(self, file: Path, table: str) -> None:
        """The network's name and settings, its snapshots or its periods."""
        types = SNAPSHOT_COLUMNS if table in _AXES else {}
        rows = table_rows(read_rows(file, self.encoding), types, self.notes.texts)
        tidy_table(rows, types)
        if table == "snapshots":
            tidy_snapshots(rows, self.notes.snapshots_are_text)
            self.snapshots = rows
            rows, self.labels = set_labels_aside(rows, self.notes.snapshots_are_text)
        elif table == "network" and len(rows.cells) != 2 and not any(rows.column(0)[:1]):
            # PyPSA reads only the first row, so later ones do no harm if that one names the network.
            raise InputError(f"{file} has {len(rows.cells) - 1} rows under its headings. Give it one.")
        elif table == "network" and rows.cells[0][0] == "name":
            rows.cells[1][0] = _marked(rows.cells[1][0])
        self._write(table, rows.cells)

    def _components(self, file: Path, table: str) -> None:
        part, saved = self.parts[table], self.notes.dtypes.get(table, {})
        rows = table_rows(read_rows(file, self.encoding), attributes(part).index, self.notes.texts)
        header = rows.cells[0]
        header[:] = map(self._text, header)
        known = attributes(part, header)
        mark = tidy_table(rows, known["typ"].to_dict(), saved, part.name)
        if table != "carriers":  # published networks have a carrier with no name
            rows.check_labels([0], "name")
        self.names[table] = set(rows.column(0))
        warn_of_unused_columns(str(file), part, [heading for heading in header[1:] if heading])
        warn_of_defaults(rows, known, [*self.notes.gaps.get(table, {}), *saved])
        self.row_names[table] = list(map(_marked, rows.column(0)))
        columns = [["name", *self.row_names[table]]]
        for at, heading in list(enumerate(header))[1:]:
            cells = rows.column(at)
            if not heading:
                if any(cells):
                    warn(
                        f"{file}: column {at + 1} has values but no heading, so it is not read. Give it one."
                    )
            elif heading not in known.index:
                values = from_text([self._text(cell) for cell in cells], saved.get(heading), mark)
                self.added_columns.setdefault(table, {})[heading] = values
            elif heading in REDISPATCH:
                prices = [TRUTH.get(cell.lower(), cell or "nan") for cell in cells]
                self.added_columns.setdefault(table, {})[heading] = pd.Series(map(float, prices), dtype=float)
            elif heading == "switchable":
                self.added_columns.setdefault(table, {})[heading] = from_text(cells, saved.get(heading))
            if heading in known.index and known.at[heading, "typ"] is str:
                columns.append([heading, *(self._reference(heading, cell) for cell in cells)])
            elif heading in known.index:
                columns.append([heading, *cells])
        self._write(table, zip(*columns, strict=True))

    def _reference(self, heading: str, cell: str) -> str:
        """Where a bus or a type is asked for, n/a means none, unless there is a bus of that name."""
        is_none = _REFERENCE.fullmatch(heading) and is_missing(cell) and cell not in self.names["buses"]
        return "" if is_none else _marked(cell)

    def _shapes(self, file: Path) -> None:
        """Read by pandas, as a geometry can be longer than the csv module allows."""
        cells = pd.read_csv(
            io.StringIO(read_text(file, self.encoding)), header=None, dtype=str, na_filter=False
        )
        if "geometry" not in cells.iloc[0].tolist():
            raise InputError(f"{file} has no column geometry, as it is read only with commas. {PLAIN_CSV}")
        for at, heading in cells.iloc[0].items():
            if not at or heading == "idx":
                cells.iloc[1:, at] = [_marked(tidy_text(cell)) for cell in cells.iloc[1:, at]]
        self._write("shapes", cells.itertuples(index=False))

    def _series(self, file: Path, table: str, name: str) -> None:
        def read() -> Rows:
            rows = read_rows(file, self.encoding)
            return series_rows(rows, table, self.names.get(table, {}), self.snapshots)

        if name.endswith("-pw"):
            rows = read_rows(file, self.encoding)
            if rows.separator != ",":
                raise InputError(f"{file}: piecewise curves are read only as PyPSA saves them. {PLAIN_CSV}")
        elif name in attributes(self.parts[table], [name]).query("varying == True").index:
            tidy_series(rows := read())
        else:
            try:
                rows = read()
            except InputError as error:
                warn(f"{file} is not read, as it is neither one of PyPSA's series nor fits as one. {error}")
                return
            warn_of_unused_series(str(file), self.parts[table], name)
            try:
                tidy_series(rows)
            except InputError:  # the user's own series may hold text
                rows = read()
        rows.cells[0][1:] = map(_marked, rows.cells[0][1:])
        self._write(f"{table}-{name}", rows.cells)

    def _text(self, cell: Any) -> Any:
        """The text that a cell of the tidied copy stands for."""
        if not isinstance(cell, str):
            return cell
        cell = cell.removeprefix(_MARK)
        return self.notes.texts.get(cell, cell)

    def finish(self, network: Any) -> None:
        """Give the network what PyPSA was not trusted with."""
        network.name = self._text(network.name)
        if self.labels is not None:
            relabel(network, self.labels.map(self._text))
        for part in parts(network):
            static = part.static
            for name, column in static.items():
                if column.dtype.kind == "O" and name != "geometry":
                    static[name] = column.map(self._text).astype(column.dtype)
            labels = self.row_names.get(part.list_name, [])
            for name, column in self.added_columns.get(part.list_name, {}).items():
                column.index = labels
                static[name] = column[~column.index.duplicated()].reindex(static.index)
            static.index = self._texts(static.index)
            for frame in (*part.dynamic.values(), *getattr(part, "piecewise", {}).values()):
                frame.columns = self._texts(frame.columns)
        restore_gaps(network, self.notes)

    def _texts(self, labels: pd.Index) -> pd.Index:
        if isinstance(labels, pd.MultiIndex):
            return labels.set_levels(self._texts(labels.levels[0]), level=0)
        return pd.Index([self._text(label) for label in labels], labels.dtype, name=labels.name)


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
