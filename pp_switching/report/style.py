"""What all figures share. The colours are Okabe and Ito's, and no two series differ by colour alone."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
INK, GREY = "#222222", "#9A9A9A"
SIZE = (7.5, 3.8)
_LONGEST_NAME = 32


def axes_or_new(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def line_styles() -> Iterator[dict[str, Any]]:
    """Hollow markers, so that series which coincide both show."""
    colours = itertools.cycle((INK, BLUE, GREEN, ORANGE, RED, PURPLE, SKY))
    for colour, marker in zip(colours, itertools.cycle("os^DvPX*"), strict=False):
        yield {"color": colour, "marker": marker, "markersize": 7, "fillstyle": "none", "linewidth": 1.4}


def literal(name: object) -> str:
    """A name that matplotlib neither reads as a formula nor hides from a legend."""
    text = " ".join(str(name).split())
    text = text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def label_entries(ax: Axes, labels: Sequence[str]) -> None:
    budgets = all(label.startswith("J=") or label == "unrestricted" for label in labels)
    if budgets:
        labels = [label.removeprefix("J=").replace("unrestricted", "any") for label in labels]
    slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(np.arange(len(labels)), labels, **slant if sum(map(len, labels)) > 55 else {})
    ax.set_xlabel("Switched branches allowed, J" if budgets else "Case")


def thousands(axis: Any) -> None:
    axis.set_major_formatter(
        FuncFormatter(lambda value, _: f"{round(value, 9) + 0.0:,.10g}".replace("-", "\N{MINUS SIGN}"))
    )


def finish(ax: Axes, ylabel: str, legend_title: str | None = None) -> Axes:
    ax.set_ylabel(ylabel)
    if ax.get_yscale() == "linear":
        thousands(ax.yaxis)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="#E6E6E6", linewidth=0.8)
    ax.set_axisbelow(True)
    if ax.get_legend_handles_labels()[0]:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "alignment": "left"}
        ax.legend(**place, frameon=False, fontsize="small", title=legend_title, title_fontsize="small")
    return ax


def say(ax: Axes, text: str) -> None:
    """In place of a series that does not exist."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=INK)
