"""Splits in the names of their elements. Only the network knows those of switches and idle elements."""

from collections.abc import Callable

import xarray as xr

from pp_switching.core.grid import Element, element_id
from pp_switching.errors import InputError
from pp_switching.operation.names import Names
from pp_switching.report import wording
from pp_switching.result import Result
from pp_switching.studies.tables import bus_name


def require_own_network(result: Result, names: Names) -> None:
    """The names of another network would look right and be wrong."""
    for bus, name in zip(*(result.data[own].to_numpy().tolist() for own in ("bus", "bus_name")), strict=True):
        if (names.name(("bus", bus)) or str(bus)) != name:
            raise InputError(
                f"net is not the network of this result, as it has no bus {bus!r} named {name!r}. Pass the "
                "network that was solved, or leave net out."
            )


def labelled_namer(data: xr.Dataset, of_net: Names | None = None) -> Callable[[Element], str]:
    """Gives an element's name with its label, as in ``North 1 [line 7]``, or the label alone."""
    names = wording.trafo3w_names(data)
    for kind in ("unit", "branch"):
        names |= zip(data[kind].to_numpy(), data[f"{kind}_name"].to_numpy(), strict=True)

    def name(element: Element) -> str:
        label = element_id(element)
        own = names.get(label) or (of_net.name(element) if of_net else None) or label
        return label if label == own or label.endswith(f" {own}") else f"{own} [{label}]"

    return name


def described_splits(result: Result, of_net: Names) -> list[str]:
    name, described = labelled_namer(result.data, of_net), []

    def listed(elements: list[Element]) -> str:
        *first, last = map(name, elements)
        return f"{', '.join(first)} and {last}" if first else last

    for split in result.splits:
        bus = bus_name(result.data, split.bus)
        words = f"Split bus {split.bus}" + f", named {bus}" * (bus != str(split.bus))
        words += f": move {listed(split.moved)} to a second busbar"
        switches = (("closing", split.closed), ("opening", split.opened))
        steps = ", then ".join(f"{verb} {listed(own)}" for verb, own in switches if own)
        described.append(f"{words}, by {steps}" if steps else words)
    return described
