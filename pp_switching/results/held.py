"""A result's actions, to be taken in other states of the grid."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_switching.adapters.identifiers import Identifiers, identified, refuse_labels
from pp_switching.core.equipment import SAME_TAP, Split
from pp_switching.core.grid import Element, element_id
from pp_switching.core.options import Options
from pp_switching.errors import InputError
from pp_switching.result import Result
from pp_switching.results.in_service import InService


@dataclass(frozen=True)
class Held:
    """The preventive actions, with identifiers in place of labels."""

    opened: list[Element]
    closed: list[Element]
    splits: list[Split]
    taps: dict[Element, float]

    @classmethod
    def of(cls, result: Result) -> "Held":
        """A tap that the result leaves is no action. A continuous shift would be the host's to choose."""
        taps = {}
        for setting in result.tap_settings:
            if np.ptp(setting.after) > SAME_TAP:
                raise InputError(
                    f"The result shifts {element_id(setting.element)} differently in its snapshots, so it "
                    "has no one setting to hold. Pass a result of one snapshot."
                )
            if setting.has_moved or not setting.element[0].islower():
                taps[setting.element] = setting.after[0]
        return cls(*identified([result.opened, result.closed, result.splits, taps], result.identifiers))

    @property
    def elements(self) -> list[Element]:
        """Those that are switched, or moved where a station has no switches."""
        of_splits = ([*split.closed, *split.opened] or split.moved for split in self.splits)
        return [*self.opened, *self.closed, *self.taps, *(one for listed in of_splits for one in listed)]

    def refuse_strangers(self, nets: Iterable[Any]) -> None:
        known = [Identifiers(net) for net in nets]
        refuse_labels(dict.fromkeys(self.elements, "hold"), known)
        for element in self.elements:
            if not any(names.find(element) for names in known):
                raise InputError(
                    f"The result acts on {element_id(element)}, which the network lacks. Pass a result of "
                    "the same grid."
                )

    def in_network(self, net: Any, options: Options, varies: bool) -> tuple[Options, list[Element | Split]]:
        """The options with the equipment that the actions need, and the actions by this network's labels.

        If its state `varies` from the result's, what stands as the actions would leave it is left out.
        """
        names = Identifiers(net)

        def found(element: Element) -> Element:
            if (here := names.find(element)) is None:
                raise InputError(f"The network lacks {element_id(element)}.")
            return here

        def those_found(elements: Iterable[Element]) -> list[Element]:
            return list(filter(None, map(names.find, elements)))

        closed = list(map(found, self.closed))
        taps = {found(one): at for one, at in self.taps.items() if names.find(one)}
        actions: list[Any] = those_found(self.opened)
        splits = [
            Split(
                found(("bus", one.bus))[1],
                those_found(one.moved),
                map(found, one.closed),
                map(found, one.opened),
            )
            for one in self.splits
        ]
        if varies:
            here = InService(net, options)
            closed = [branch for branch in closed if not here.is_closed(branch)]
            taps = {element: at for element, at in taps.items() if element in here.elements}
            actions = [branch for branch in actions if branch in here.elements]
            actions += [action for split in splits for action in here.made_of(split)]
        else:
            actions += splits
        buses = [action.bus for action in actions if isinstance(action, Split)]
        options = replace(options, closable=closed or None, splittable=buses or None, taps=taps or None)
        return options, [*actions, *closed]
