"""The columns and series of a PyPSA component that have a meaning, to PyPSA or to this package."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from pp_switching import result
from pp_switching.adapters.files.columns import look_alike, warn_of_unused
from pp_switching.errors import warn

REDISPATCH = ("redispatch_up_cost", "redispatch_down_cost")
_DISPATCHED = ("generators", "storage_units", "stores", "links", "processes")
_HOMES = {
    "switchable": "for lines and transformers",
    **dict.fromkeys(REDISPATCH, "for what PyPSA dispatches, such as generators"),
    "redispatch_up_eur_per_mw": "in pandapower nets; a PyPSA network takes redispatch_up_cost",
    "redispatch_down_eur_per_mw": "in pandapower nets; a PyPSA network takes redispatch_down_cost",
}
_PORT_ATTRIBUTES = ("bus1", "p1", "efficiency", "rate1", "delay", "delay1", "cyclic_delay", "cyclic_delay1")


def attributes(part: Any, headings: Iterable[Any] = ()) -> pd.DataFrame:
    """PyPSA's table of attributes, with this package's own and those of the ports that `headings` number."""
    known = part.defaults[["typ", "default", "status", "varying"]]
    more: dict[str, Any] = {}
    if part.list_name in ("lines", "transformers"):
        more["switchable"] = (bool, False, "Input", False)
    if part.list_name in _DISPATCHED:
        more |= dict.fromkeys(REDISPATCH, (float, None, "Input", True))
    if part.list_name in ("links", "processes"):
        for port in {port for heading in headings for port in re.findall(r"\d+", str(heading))} - {"0", "1"}:
            for name in known.index.intersection(_PORT_ATTRIBUTES):
                more[name.rstrip("1") + port] = tuple(known.loc[name])
    added = pd.DataFrame(list(more.values()), list(more), known.columns, dtype=object)
    return pd.concat([known.astype(object), added.drop(known.index, errors="ignore")])


def warn_of_unused_columns(place: str, part: Any, headings: Sequence[Any]) -> None:
    known = attributes(part, headings)
    inputs = known.index[known["status"].str.startswith("Input")].drop("name", errors="ignore")
    warn_of_unused(place, headings, known.index, inputs, _HOMES)
    if part.list_name in ("links", "processes"):
        for heading in headings:
            port = re.fullmatch(r"(?:efficiency|rate)([2-9]|\d\d+)", str(heading))
            if port and f"bus{port[1]}" not in headings:
                warn(
                    f"{place}: {heading} has no effect without the column bus{port[1]}. Add that, or drop it."
                )


def warn_of_unused_series(place: str, part: Any, name: str) -> None:
    known = attributes(part, [name])
    varying = known.index[known["varying"].astype(bool)]
    inputs = known.index[known["status"].str.startswith("Input")]
    if name in varying or name in result.REDISPATCH:  # a run's own tables resemble its prices
        return
    if name in inputs:
        warn(f"{place} has no effect on the result, as {name} cannot vary in time. Set it in the table.")
    elif meant := look_alike(name, varying.intersection(inputs)):
        warn(f"{place} has no effect on the result. If it stands for {meant}, use exactly that name.")
    elif (meant := look_alike(name, _HOMES)) and meant not in known.index:
        warn(f"{place} has no effect on the result, as {meant} is read only {_HOMES[meant]}.")
