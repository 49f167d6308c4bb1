"""The parts of a self-contained HTML page. Each escapes the text that it is given."""

import base64
import hashlib
import io
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from importlib import resources
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pp_switching import __version__
from pp_switching.report.style import SIZE

_SHOWN_ROWS, _MOST_ROWS = 15, 300
_NARROW = 4  # the columns that fit a phone, where one of text counts twice
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
_PLOT, _INDEX = '<figure id="map">', '<script type="application/json" id="elements">'
_SEARCH = (
    '<search><input type="search" role="combobox" aria-controls="found" aria-expanded="false" '
    'autocomplete="off" aria-label="Find an element by name" placeholder="Find an element by name">'
    '<ul id="found" role="listbox" tabindex="-1"></ul></search>'
)


@dataclass(frozen=True)
class Html:
    """Markup that this module has made. Anything else in a cell or a paragraph is text."""

    markup: str


def _markup(part: object) -> str:
    return part.markup if isinstance(part, Html) else escape(str(part))


def joined(parts: Iterable[object], separator: str = "") -> Html:
    return Html(escape(separator).join(map(_markup, parts)))


def tag(name: str, *parts: object, **attributes: str) -> Html:
    """``class_`` stands for ``class``, and ``data_id`` for ``data-id``."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(value)}"'
        for key, value in attributes.items()
        if value
    )
    return Html(f"<{name}{pairs}>{joined(parts).markup}</{name}>")


def link(text: object, element: str) -> Html:
    """Leads to the element with that id on the map."""
    return tag("a", text, href="#map", data_id=element)


def listing(parts: Sequence[object], most: int) -> Html:
    return joined([joined(parts[:most], ", "), f" and {len(parts) - most:,} more" * (len(parts) > most)])


def folded(summary: object, *parts: object, **attributes: str) -> Html:
    return tag("details", tag("summary", summary), tag("div", *parts), **attributes)


def document(title: str, parts: Iterable[str]) -> str:
    """The browser may load nothing, and run no script but plotly and page.js, known by their hashes."""
    parts, policy, scripts, files = list(parts), _POLICY, [], resources.files(__package__)
    if any(part.startswith(_PLOT) for part in parts):
        from plotly.offline import get_plotlyjs

        # A browser hashes a script after it has unified the line ends.
        scripts.append(get_plotlyjs().replace("\r\n", "\n"))
    if has_search := any(part.startswith(_INDEX) for part in parts):
        scripts.append((files / "page.js").read_text("utf-8"))
        hashes = (base64.b64encode(hashlib.sha256(code.encode()).digest()).decode() for code in scripts)
        policy += "; script-src " + " ".join(f"'sha256-{digest}'" for digest in hashes)
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>{escape(title)}</title><style>{(files / 'page.css').read_text('utf-8')}</style>"
    )
    footer = f"<footer>Made with pp_switching {__version__}. Money is in the network's own currency.</footer>"
    tags = [f"<script>{code}</script>" for code in scripts]
    body = "\n".join([_SEARCH * has_search, f"<h1>{escape(title)}</h1>", *parts, footer, *tags])
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


def heading(text: str, level: int = 2, anchor: str = "") -> str:
    return tag(f"h{level}", text, id=anchor).markup


def paragraph(text: object) -> str:
    return tag("p", text).markup


def verdict(tone: str, headline: str, *parts: object) -> str:
    """The `tone` is ``"harm"``, ``"caution"``, ``"sound"`` or empty."""
    return tag("p", tag("b", headline, " "), *parts, class_=f"verdict {tone}".strip()).markup


def facts(rows: Iterable[tuple[str, object]]) -> str:
    pairs = [joined([tag("dt", name), tag("dd", text)]) for name, text in rows]
    return tag("dl", *pairs).markup if pairs else ""


def table(frame: pd.DataFrame, left: int = 1, folds: bool = True) -> str:
    """The first `left` columns hold text, the rest figures. A long table `folds` later rows away."""
    if not len(frame):
        return ""
    labels = list(map(str, frame.columns))
    sides = ["number" * (place >= left) for place in range(len(labels))]

    def row(cells: Iterable[object]) -> Html:
        contents = (tag("div", cell) if _markup(cell) else "" for cell in cells)
        columns = zip(contents, sides, labels, strict=True)
        return tag("tr", *(tag("td", cell, class_=side, data_label=label) for cell, side, label in columns))

    def block(part: pd.DataFrame) -> Html:
        head = tag("tr", *(tag("th", label, class_=side) for label, side in zip(labels, sides, strict=True)))
        rows = map(row, part.itertuples(index=False))
        whole = tag("table", head, *rows, class_="wide" * (len(labels) + left > _NARROW))
        return tag("div", whole, class_="table")

    if len(frame) <= _SHOWN_ROWS + 5 or not folds:
        return block(frame).markup
    rest = frame.iloc[_SHOWN_ROWS:_MOST_ROWS]
    summary = f"{len(rest)} more rows" + (f", of {len(frame):,} in all" if len(frame) > _MOST_ROWS else "")
    return joined([block(frame.iloc[:_SHOWN_ROWS]), folded(summary, block(rest))]).markup


def figure(
    draw: Callable[[Any], object], caption: str, size: tuple[float, float] = SIZE, panels: int = 1
) -> str:
    """Drawn without pyplot, so that it needs no screen and leaves no figure open."""
    canvas = Figure(figsize=size, layout="constrained")
    draw(canvas.subplots(1, panels))
    image, dpi = io.BytesIO(), 150
    canvas.savefig(image, format="png", dpi=dpi, facecolor="white", bbox_inches="tight")
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    picture = f'<img src="{source}" width="{round(size[0] * 100)}" alt="{escape(caption)}">'
    return f"<figure>{picture}<figcaption>{escape(caption)}</figcaption></figure>"


def _json(content: Any) -> str:
    """It holds no ``<``, so nothing in it can end its element."""
    return json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def plot(figure: dict[str, Any], caption: str) -> str:
    """A plotly figure, with the places that page.js fills."""
    return (
        f'{_PLOT}<div class="buttons"></div><div class="map" tabindex="0" role="application" '
        'aria-label="Map of the grid. The arrow keys move it, plus and minus zoom, and 0 shows all."></div>'
        '<div class="chosen" aria-live="polite"></div><div class="legend"></div>'
        f'<script type="application/json" id="figure">{_json(figure)}</script>'
        f"<noscript>The map needs JavaScript.</noscript><figcaption>{escape(caption)}</figcaption></figure>"
    )


def index(entries: Iterable[Sequence[object]]) -> str:
    """What the search finds: a name, an id, and either a trace of the map and its point, or a section."""
    return f"{_INDEX}{_json(list(entries))}</script>"
