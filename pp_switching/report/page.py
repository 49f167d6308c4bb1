"""The parts of a self-contained HTML page. Each escapes the text that it is given."""

import base64
import hashlib
import io
import json
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pp_switching import __version__
from pp_switching.report.style import SIZE

_SHOWN_ROWS, _MOST_ROWS = 15, 300
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
_PLOT = '<figure class="plot">'
# The buttons are listed so that none offers to send the figure anywhere.
_DRAW = """
for (const source of document.querySelectorAll(".plot script")) {
  const {data, layout} = JSON.parse(source.textContent), target = source.previousElementSibling;
  const modeBarButtons = [["pan2d", "zoom2d", "zoomIn2d", "zoomOut2d", "resetScale2d"]];
  const config = {modeBarButtons, displayModeBar: true, displaylogo: false, scrollZoom: true,
    doubleClick: "reset", responsive: true, showTips: false};
  Plotly.newPlot(target, data, layout, config).then(() => target.classList.add("drawn"));
}
"""
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.25rem; margin-top: 2.5rem; border-bottom: 1px solid #ddd }
dl { background: #f1f7fb; border-left: 4px solid #0072b2; padding: 1rem 1.25rem; display: grid;
  grid-template-columns: max-content 1fr; gap: .5rem 1.25rem }
dt { font-weight: 600 } dd { margin: 0 }
@media (max-width: 40rem) { dl { display: block } dd { margin-bottom: .5rem } }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums;
  overflow-wrap: normal }
th, td { padding: .25rem .75rem; text-align: left; border-bottom: 1px solid #e6e6e6; vertical-align: top }
th { border-bottom-color: #888; vertical-align: bottom } .number { text-align: right }
td.number { white-space: nowrap }
figure { margin: 1.5rem 0; break-inside: avoid } img { max-width: 100%; height: auto }
figcaption, footer, summary { color: #555; font-size: .9rem } summary { cursor: pointer }
.plot > div { border: 1px solid #ddd; margin-bottom: .5rem; overflow-wrap: normal }
.updatemenu-item-rect[style*="244, 250, 255"] { fill: #cde6f7 !important } /* the chosen button */
footer { margin-top: 3rem }
"""


def document(title: str, parts: Iterable[str]) -> str:
    """The browser may load nothing, and run no script but those that draw a `plot`, known by their hashes."""
    parts, policy, scripts = list(parts), _POLICY, []
    if any(part.startswith(_PLOT) for part in parts):
        from plotly.offline import get_plotlyjs

        # A browser hashes a script after it has unified the line ends.
        scripts = [get_plotlyjs().replace("\r\n", "\n"), _DRAW]
        hashes = (base64.b64encode(hashlib.sha256(code.encode()).digest()).decode() for code in scripts)
        policy += "; script-src " + " ".join(f"'sha256-{digest}'" for digest in hashes)
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    )
    footer = f"<footer>Made with pp_switching {__version__}. Money is in the network's own currency.</footer>"
    tags = [f"<script>{code}</script>" for code in scripts]
    body = "\n".join([f"<h1>{escape(title)}</h1>", *parts, footer, *tags])
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def facts(rows: Iterable[tuple[str, str]]) -> str:
    return (
        "<dl>" + "".join(f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>" for name, text in rows) + "</dl>"
    )


def table(frame: pd.DataFrame, left: int = 1, folds: bool = True) -> str:
    """The first `left` columns hold text, the rest figures. A long table `folds` later rows away."""
    if not len(frame):
        return ""

    def row(cells: Iterable[object], tag: str) -> str:
        sides = (tag if place < left else f'{tag} class="number"' for place in range(frame.shape[1]))
        return (
            "<tr>"
            + "".join(f"<{s}>{escape(str(c))}</{tag}>" for s, c in zip(sides, cells, strict=True))
            + "</tr>"
        )

    def block(part: pd.DataFrame) -> str:
        body = "".join(row(cells, "td") for cells in part.itertuples(index=False))
        return f'<div class="table"><table>{row(frame.columns, "th")}{body}</table></div>'

    if len(frame) <= _SHOWN_ROWS + 5 or not folds:
        return block(frame)
    rest = frame.iloc[_SHOWN_ROWS:_MOST_ROWS]
    summary = f"{len(rest)} more rows" + (f", of {len(frame):,} in all" if len(frame) > _MOST_ROWS else "")
    return f"{block(frame.iloc[:_SHOWN_ROWS])}<details><summary>{summary}</summary>{block(rest)}</details>"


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


def plot(drawn: Any, caption: str) -> str:
    """A plotly figure. Its JSON holds no ``<``, so nothing in it can end the element."""
    source = json.dumps(drawn.to_dict(), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return (
        f'{_PLOT}<div style="min-height: {drawn.layout.height}px"></div>'
        f'<script type="application/json">{source}</script><noscript>The map needs JavaScript.</noscript>'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
