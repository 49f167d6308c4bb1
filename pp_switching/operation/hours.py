"""A day as operators keep it: one network for each hour, whose elements and their order may differ."""

import contextlib
import os
import re
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pp_switching.adapters import host_of
from pp_switching.adapters.elements import Elements
from pp_switching.adapters.files.reading import NETWORK_SUFFIXES, networks_in, read_network
from pp_switching.adapters.files.source import as_path
from pp_switching.adapters.identifiers import Identifiers, refuse_labels
from pp_switching.adapters.timeline import chosen_positions
from pp_switching.core.options import Options
from pp_switching.errors import InputError, intercepting, refuse_all, warn
from pp_switching.operation.names import Names
from pp_switching.pipeline import read_options

_OF_ONE_NETWORK = ("start", "initial_open")


def are_hours(source: Any) -> bool:
    """As against one network. A pandapower net is a dict too."""
    is_listed = isinstance(source, Hours | list | tuple) or type(source) is dict
    return is_listed or (isinstance(source, str | os.PathLike) and os.path.isdir(os.path.expanduser(source)))


@contextlib.contextmanager
def about_hour(label: Hashable, net: Any) -> Iterator[None]:
    """Warnings and errors give elements by labels, which mean something only with their hour."""
    messages: list[str] = []
    names = Names(net)

    def keep(message: str) -> bool:
        messages.append(message)
        return True

    try:
        with intercepting(keep):
            yield
    except InputError as error:
        raise InputError(f"At snapshot {label}: {names.explained(str(error))}") from error
    for message in dict.fromkeys(messages):
        warn(f"At snapshot {label}: {names.explained(message)}")


class Hours:
    """The networks, all read. `as_flags` is as in `Elements`."""

    def __init__(self, nets: Mapping[Hashable, Any], as_flags: bool = False) -> None:
        self.snapshots, self.nets, self.as_flags = pd.Index(list(nets)), list(nets.values()), as_flags

    @classmethod
    def read(cls, source: Any, encoding: str | None = None, chosen: Any = None) -> "Hours":
        """From what `are_hours` takes. `chosen` is the option `snapshots`."""
        as_flags = isinstance(source, Hours) and source.as_flags
        given = (
            dict(zip(source.snapshots, source.nets, strict=True))
            if isinstance(source, Hours)
            else _labelled(source)
        )
        labels = pd.Index(list(given))
        nets = {
            label: read_network(one, encoding=encoding) if isinstance(one, str | os.PathLike) else one
            for label in (labels if chosen is None else labels[chosen_positions(labels, chosen)])
            for one in [given[label]]
        }
        if len({host_of(net).NAME for net in nets.values()}) > 1:
            raise InputError("The hours mix pandapower nets and PyPSA networks. Give those of one kind.")
        for label, net in nets.items():
            if len(getattr(net, "snapshots", [label])) > 1 or getattr(net, "has_scenarios", False):
                raise InputError(
                    f"The network of {label} has several snapshots or scenarios. Give each network one, or "
                    "pass a single network that has them all."
                )
        return cls(nets, as_flags)

    def options(self, keywords: Mapping[str, Any]) -> list[Options]:
        """Each hour's, by its own labels. A list goes without what an hour lacks, unless all of them do."""
        given = {name: value for name, value in keywords.items() if name != "snapshots"}
        for name in (name for name in _OF_ONE_NETWORK if given.get(name) is not None):
            raise InputError(f"{name} does not work together with a network for each hour. Leave it out.")
        encoding, identifiers = given.pop("encoding", None), list(map(Identifiers, self.nets))
        finders = [Elements(net, encoding, self.as_flags) for net in self.nets]
        found = [finder.resolved(given) for finder in finders]
        nowhere = set.intersection(*(set(finder.unknown) for finder in finders))
        refuse_all(finders[0].unknown[key] for key in finders[0].unknown if key in nowhere)
        refuse_labels(finders[0].labelled, identifiers)
        options: list[Options] = []
        for label, net, finder, resolved in zip(self.snapshots, self.nets, finders, found, strict=True):
            with about_hour(label, net):
                refuse_all(fault for fault in finder.faults if fault not in finder.unknown.values())
                if lacking := [f"{name} of {option}" for option, name in finder.unknown]:
                    warn(f"The network lacks {', '.join(lacking)}, so the run goes without.")
                first = {"power_flow": options[0].power_flow} if options else {}
                options.append(read_options(net, resolved | first))
        _warn_of_unnamed(identifiers)
        return options


def _labelled(source: Any) -> dict[Hashable, Any]:
    """A file goes by its name without the suffixes, and a network in a list by its position."""
    if isinstance(source, str | os.PathLike):
        folder, source = source, sorted(networks_in(as_path(source)), key=_by_numbers)
        if not source:
            raise InputError(f"{folder} holds no file of a network. Put one there for each hour.")
    if not source:
        raise InputError("There are no hours. Give a network or a file for each.")
    if isinstance(source, Mapping):
        return dict(source)
    if not all(isinstance(one, str | os.PathLike) for one in source):
        return dict(enumerate(source))
    suffixes = f"({'|'.join(map(re.escape, NETWORK_SUFFIXES))})+$"
    stems = [re.sub(suffixes, "", as_path(one).name, flags=re.IGNORECASE) for one in source]
    for labels in (stems, list(map(os.fspath, source))):
        if len(set(labels)) == len(source):
            return dict(zip(labels, source, strict=True))
    raise InputError("The hours name one file twice. List each once.")


def _by_numbers(path: Path) -> list[Any]:
    """So that hour 2 comes before hour 10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", path.name))]


def _warn_of_unnamed(identifiers: list[Identifiers]) -> None:
    first, *others = (names.unnamed() for names in identifiers)
    if tables := [table for table in first if any(other[table] != first[table] for other in others)]:
        warn(
            f"The hours differ in the rows of net.{', net.'.join(tables)}, which are matched by their "
            "labels. To match them by name, give every row there a name of its own."
        )
