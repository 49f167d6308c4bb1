"""Columns that people added or retyped: which one a heading means, and what its cells hold."""

import difflib
import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import pandas as pd

from pp_switching.adapters.files.delimited import heading_key, is_missing, number
from pp_switching.errors import InputError, warn

TRUTH = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
_ALIKE = 0.82  # "swichable" is like "switchable", but "v_nom" is not like "s_nom"
_CODE = re.compile(r"0\d+|\d{16,}")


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
