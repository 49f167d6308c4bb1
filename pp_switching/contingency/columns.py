"""Any action as sparse columns for the update of `contingency.update`.

A column c reads the vector z: the flows of E *links*, the angles across those that are open, and the ports'
MW. The links are the K branches, and an open coupler for each move of a bay. With Q, which is P extended to
the open links, the columns C of some actions take the amounts t that solve

    (C' Q C + diag(m)) t = -(C' z + offset)        and change z by Q C t

| Action | It reads | m | offset |
| opening, split | the breaker's flow, ``d' f - p`` | 0 | 0 |
| closing | the angle across the link | ``-1 / b`` | 0 |
| tap, loss of one circuit | the flow; r is the reactance that it takes away | ``-1 / r`` | ``-shift / r`` |

A move is a split of one bay, and the closing of its link.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pp_switching.contingency.actions import COUPLED, PER_DEGREE, Equipment
from pp_switching.contingency.update import columns_by_bay, respond, scale_of
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.topology import Action
from pp_switching.network.factors import LinearNetwork
from pp_switching.network.graph import Graph
from pp_switching.network.stations import Station

_NO_REACTANCE = 1e-11  # of the branch's own


class Columns(NamedTuple):
    """n alternatives with L columns each, on s entries of z."""

    support: Ints  # (s,)
    values: Floats  # (n, L, s)
    diagonal: Floats  # (n, L) m
    offset: Floats  # (n, L)

    @classmethod
    def of(
        cls,
        support: Iterable[int] | Ints,
        values: Floats,
        diagonal: Floats | float = 0.0,
        offset: Floats | float = 0.0,
    ) -> "Columns":
        """With one column each, from (n, s) `values`."""
        zeros = np.zeros(len(values))
        return cls(
            np.array(support, int), values[:, None], (zeros + diagonal)[:, None], (zeros + offset)[:, None]
        )

    @classmethod
    def together(cls, parts: Sequence["Columns"]) -> "Columns":
        if len(parts) == 1:
            return parts[0]
        support = np.unique(np.concatenate([part.support for part in parts]))
        values = [np.zeros((*part.offset.shape, len(support))) for part in parts]
        for wide, part in zip(values, parts, strict=True):
            wide[..., np.searchsorted(support, part.support)] = part.values
        diagonal = np.hstack([one.diagonal for one in parts])
        offset = np.hstack([one.offset for one in parts])
        return cls(support, np.hstack(values), diagonal, offset)


class Linear:
    """Q of the equipment's topology, and the columns of any further action."""

    def __init__(self, equipment: Equipment) -> None:
        self.equipment, self.port_node, at = equipment, equipment.port_node, equipment.snapshot
        self.grid = grid = equipment.grid
        couplers = np.array(equipment.couplers, int).reshape(-1, 2).T
        self.ends, none = np.hstack([[grid.from_node, grid.to_node], couplers]), np.zeros(couplers.shape[1])
        closed = np.append(grid.closed & grid.present[at], none > 0)
        self._susceptance = np.append(grid.susceptance, none + np.inf)
        network = LinearNetwork(Graph(grid.node_count, *self.ends), self._susceptance, closed)
        self.factors, self.island = network.factors(closed), network.island
        self.shift, self.open = np.append(grid.shift[at], none), np.flatnonzero(~closed)
        self.link = np.append(np.arange(len(closed)), self.open)  # of each entry of z before the ports
        self.size, self._across = len(self.link), len(closed) - 1 + np.cumsum(~closed)
        self._gain = np.append(self.factors.susceptance, np.ones(len(self.open)))

    def power_flow(self, injection: Floats, shifted: bool = True) -> Floats:
        """z for the (P,) MW."""
        by_node, shift = np.bincount(self.port_node, injection, self.grid.node_count), self.shift * shifted
        (flow,), (angle,) = self.factors.power_flow(1.0 * by_node[None], shift[None])
        return np.concatenate([flow, self._open_angles(angle, shift), injection])

    def _open_angles(self, angle: Floats, shift: Floats) -> Floats:
        return (angle[self.ends[0]] - angle[self.ends[1]] - shift)[self.open]

    def z(self, flow: Floats, injection: Floats, degrees: Floats) -> Floats:
        """Of a dispatch with these (K,) flows and (P,) MW, which adds (K,) `degrees` of phase shift."""
        none = np.zeros(len(self.shift) - len(flow))
        flow, shift = np.append(flow, none), self.shift + np.append(np.radians(degrees), none)
        angle = self.factors.power_flow((flow @ self.factors.graph.incidence)[None], shift[None])[1][0]
        return np.concatenate([flow, self._open_angles(angle, shift), injection])

    def in_flows(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """(R, z) weights as weights on the (K,) flows, the (K,) shifts and the (P,) ports.

        The angle across an open link is the sum of ``f / b + shift`` along the paths of a transfer beside it.
        """
        count, across = len(self.grid.branches), rows[:, len(self.shift) : self.size]
        used, by_shift = np.flatnonzero(across.any(axis=0)), np.zeros((len(rows), len(self.shift)))
        if len(used):
            angles = self.factors.base.between(*self.ends[:, self.open[used]])
            by_shift = across[:, used] @ (self.factors.susceptance * self.factors.across(angles))
        by_flow = rows[:, :count] + by_shift[:, :count] / self.grid.susceptance
        by_shift[:, self.open[used]] -= across[:, used]
        return by_flow, by_shift[:, :count], rows[:, self.size :]

    def respond(self, support: Ints, values: Floats) -> Floats:
        """``Q c`` for (n, s) columns. It has no entries for the ports, which no action changes."""
        support, values = support[inside := support < self.size], values[:, inside]
        acts = self._gain[support] != 0
        weights = values[:, acts] * self._gain[support[acts]]
        change, across = respond(self.factors, self.link[support[acts]], weights)
        response = np.hstack([change, across[:, self.open]])
        response[:, self._across[support[~acts]]] += values[:, ~acts]
        return response

    def by_port(self, rows: Floats) -> Floats:
        """(R, P) what (R, z) weights on z read per MW at each port, which the anchors balance."""
        used = np.flatnonzero(rows[:, : self.size].any(axis=0))
        angles = (rows[:, used] * self._gain[used]) @ self.factors.transfers(self.link[used])
        return angles[:, self.port_node] + rows[:, self.size :]

    def _unit(self, link: int) -> float:
        return float(abs(self.factors.base.susceptance[link]) ** -0.5)

    def opening(self, link: int) -> Columns:
        return Columns.of([link], np.array([[self._unit(link)]]))

    def closing(self, link: int) -> Columns:
        value = 1 / self._unit(link)
        return Columns.of([self._across[link]], np.array([[value]]), -(value**2) / self._susceptance[link])

    def retuning(self, branch: int, shift: Floats, susceptance: Floats) -> Columns:
        """For n added shifts and new susceptances."""
        unit, less = self._unit(branch), 1 / self._susceptance[branch] - 1 / susceptance
        less = np.where(np.abs(less) < _NO_REACTANCE * unit**2, _NO_REACTANCE * unit**2, less)
        value = np.minimum(unit, np.sqrt(np.abs(less)))
        return Columns.of([branch], value[:, None], -(value**2) / less, -value * shift / less)

    def splits(self, station: Station, moved: Flags) -> Columns:
        branches, signs = columns_by_bay(station, np.ones_like(self.factors.closed))
        values = np.hstack([moved @ signs, -1.0 * moved[:, station.port_bay]])
        scale = scale_of(self.factors.base.susceptance[branches[self.factors.closed[branches]]])
        return Columns.of(np.append(branches, self.size + station.ports), values / np.sqrt(scale))

    def taps(self, position: int, settings: Ints) -> Columns:
        shifter = self.equipment.shifters[position]
        branches = shifter.branches
        if shifter.has_taps:
            shift = shifter.shift[settings] - shifter.shift[self.equipment.tap_row(position)]
            susceptance = shifter.susceptance[settings]
        else:
            shift = np.radians(settings / PER_DEGREE)[:, None]
            susceptance = np.tile(self._susceptance[branches], (len(settings), 1))
        return Columns.together(list(map(self.retuning, branches.tolist(), shift.T, susceptance.T)))

    def columns(self, actions: Iterable[Action]) -> Columns:
        """One alternative, with those of all the actions."""
        parts, equipment = [], self.equipment
        for at, kind, _, setting in actions:
            if kind == "split":
                parts.append(self.splits(equipment.stations[at], equipment.stations[at].moved(setting)[None]))
            elif kind == "tap":
                parts.append(self.taps(at, np.array([setting])))
            elif kind == "merge":
                parts.append(self.closing(equipment.link(Action(at, kind))))
            elif kind == "move":
                bay, link = equipment.moves[at].bay, len(self.grid.branches) + at
                reads = {link: 1.0} | {branch: 1.0 - 2 * side for side, branch in bay.ends}
                reads |= {self.size + port: -1.0 for port in bay.ports}
                leaving = Columns.of(list(reads), self._unit(link) * np.array([list(reads.values())]))
                parts += [self.closing(link)] if setting == COUPLED else [leaving, self.closing(link)]
            else:
                parts.append({"open": self.opening, "close": self.closing}[kind](at))
        return Columns.together(parts)
